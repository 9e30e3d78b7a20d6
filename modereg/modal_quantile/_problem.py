"""The data of the estimating equations, in the whitened form that the solvers take."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Array
from ..data._sample import Within, whitener
from ..numerics._designs import AnyDesign, DenseDesign, GroupedDesign
from ..numerics._linalg import rotate
from ..numerics._statistics import spread_rows
from ..quantile.solver._dense import QuantileSolver
from ..quantile.solver._grouped import GroupedSolver

_PILOT_ROWS = 30_000  # A preliminary fit then finds the scale and the bandwidth within 2%.


@dataclass
class Problem:
    """The response on the link's scale and net of any offset, and the two whitened designs."""

    y: Array
    x: Array
    z: Array
    weights: Array  # With mean one.
    is_log: bool
    transform: Array  # Maps the coefficients of x to those of the original regressors.

    @cached_property
    def solver(self) -> QuantileSolver | GroupedSolver:
        return QuantileSolver(self.x, self.weights)

    @cached_property
    def design(self) -> AnyDesign:
        return DenseDesign(self.x.T)

    @cached_property
    def rounding_errors(self) -> Array:
        """A bound on each residual's rounding error, which also depends on the other responses."""
        sizes = np.abs(self.y)
        return 1e-12 * (sizes + np.median(sizes[spread_rows(len(sizes), 1000)]))

    def estimates(self, b: Array) -> tuple[Array, list[Array]]:
        """The coefficients of the original regressors, and the fixed effects of each term."""
        return self.transform @ b, []

    def partial(self, values: Array, q: Array) -> tuple[Array, Array]:
        """Regress the columns of `values` on any fixed effects, with weights `q`.

        Returns the residuals, and the coefficients with a row for each column.
        """
        return values, np.zeros((values.shape[1], 0))

    @property
    def columns(self) -> int:
        """The number of coefficients and fixed effects."""
        return self.design.columns

    def pilot(self) -> "Problem":
        """A subsample, which is evenly spaced in the response so that the rows' order is moot."""
        n, size = len(self.y), max(_PILOT_ROWS, 100 * self.columns)
        if n <= 2 * size:
            return self
        # Observations of a rare category have a high leverage. Keeping them keeps the full rank.
        is_kept = np.einsum("ij,ij->i", self.x, self.x) > size / 50
        factors = np.where(is_kept, 1.0, n / size)
        is_kept[np.argsort(self.y)[spread_rows(n, size)]] = True
        y, x, z, weights = (
            own[is_kept] for own in (self.y, self.x, self.z, self.weights * factors)
        )
        weights /= weights.mean()
        transform = whitener(x, weights, ["regressor"] * self.columns)
        return Problem(y, rotate(x, transform), z, weights, self.is_log, self.transform @ transform)


@dataclass
class AbsorbedProblem(Problem):
    """A problem with fixed effects, which are partialled out of x and follow its coefficients."""

    within: Within

    @cached_property
    def solver(self) -> GroupedSolver:
        return GroupedSolver(self.design, self.weights)

    @cached_property
    def design(self) -> GroupedDesign:
        return self.within.design

    def estimates(self, b: Array) -> tuple[Array, list[Array]]:
        beta, effects = self.within.unwhitened(*np.split(b, [self.x.shape[1]]))
        return beta, self.design.effects.split(effects)

    def partial(self, values: Array, q: Array) -> tuple[Array, Array]:
        rest, coefficients = self.design.effects.partial(values.T, q)
        return rest.T, coefficients

    def pilot(self) -> Problem:
        return self
