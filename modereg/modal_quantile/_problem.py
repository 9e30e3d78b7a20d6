"""The data of the estimating equations, in the whitened form that the solvers take."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..data._sample import Within, whitener
from ..numerics._designs import DENSITIES, AnyDesign, DenseDesign, GroupedDesign
from ..numerics._linalg import cross, invert, rotate
from ..numerics._statistics import mean, spread_rows
from ..quantile._density import density_at_zero
from ..quantile._equations import with_floor
from ..quantile.solver._dense import QuantileSolver
from ..quantile.solver._grouped import GroupedSolver

_PILOT_ROWS = 30_000  # A preliminary fit then finds the scale and the bandwidth within 2%.


class Conditions(NamedTuple):
    """The conditions ``sum x scores = 0`` of a quantile regression, and their derivatives."""

    x: Array  # Net of any fixed effects.
    scores: Array
    curvature: Array  # Minus the expected derivative of each score in its fitted value.
    inverse_hessian: Array
    bias: Array | None = None  # The mean squared bias of penalised coefficients.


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

    def quantiles(self, taus: Array, shift: float) -> tuple[Array, Array]:
        """The coefficients and residuals of the regression with a tau for each observation."""
        vertex = self.solver.solve_varying(self.y, taus, shift)
        resid = self.y - self.design.times(vertex.coef)
        resid[np.abs(resid) <= self.rounding_errors] = 0
        resid[vertex.basis] = 0
        return vertex.coef, resid

    def conditions(self, b: Array, resid: Array, taus: Array, scale: Array) -> Conditions:
        """The linearisation of that regression. The disturbances have about this `scale`."""
        weights = self.weights
        unequal = weights if np.ptp(weights) else None  # Unweighted quantiles are much faster.
        tau = float(mean(taus, weights))
        density = density_at_zero(resid / scale, tau, unequal, self.design, True)[0]
        curvature = weights * with_floor(density / scale)
        x = self.partial(self.x, curvature)[0]
        # A zero residual counts as negative if tau is below a half, and otherwise as positive.
        scores = weights * (taus - np.where(taus <= 0.5, resid <= 0, resid < 0))
        return Conditions(x, scores, curvature, invert(cross(x, curvature), DENSITIES))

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
