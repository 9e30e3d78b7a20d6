"""What a quantile model is fitted on, and how it is solved at one quantile."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._remarks import Remark
from .._typing import Array
from ..base._specification import Specification
from ..data._checks import whitener
from ..inference._covariance import Equations
from ..numerics._linalg import rotate, solve
from ._equations import mean_regression, residuals
from ._search import most_probable
from ._solver import QuantileSolver


class Estimate(NamedTuple):
    """Coefficients at one quantile, and what their covariance needs."""

    tau: float
    beta: Array
    resid: Array
    instruments: Array  # Whitened.
    regressors: Array  # Whitened: the design times `transform`.
    transform: Array
    unique: bool = True
    converged: bool = True
    gap: float | None = None
    remarks: tuple[Remark, ...] = ()


# A tau, or two bounds between which to find the most probable one.
Target = float | tuple[float, float]
Estimator = Callable[[Target], Estimate]


@dataclass(frozen=True, eq=False, repr=False)
class QuantileSpecification(Specification):
    """What ZQR and IV-ZQR share."""

    tau: float | None  # That of a fit at a given quantile; None where it is a parameter.

    @property
    def extra_names(self) -> list[str]:
        return ["tau", "sigma"] if self.tau is None else ["sigma"]

    @property
    def fewest_parameters(self) -> int:
        return self.k_exog + 1

    @property
    def outcome(self) -> Array:
        """The response less any offset."""
        sample = self.sample
        return sample.endog - sample.arrays["offset"] if "offset" in sample.arrays else sample.endog

    def estimator(self, rows: Any = slice(None), weights: Array | None = None) -> Estimator:
        """An estimator for all rows, or for some rows with their own weights."""
        raise NotImplementedError

    def least_squares(self) -> tuple[Array, Equations]:
        """The coefficients of the mean, for the plots."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False)
class ZQRSpecification(QuantileSpecification, tag="zqr specification"):
    has_likelihood = True

    def estimator(self, rows: Any = slice(None), weights: Array | None = None) -> Estimator:
        y = self.outcome[rows]
        x = self.sample.exog[rows]
        if weights is None:
            weights = self.sample.weights
            transform = self.sample.whiteners["exog"]
        else:
            transform = whitener(x, weights, self.coefficient_names)
        whitened = rotate(x, transform)
        solver = QuantileSolver(whitened, weights)

        def estimate(target: Target) -> Estimate:
            gap = None
            if isinstance(target, tuple):
                vertex, gap = most_probable(solver, y, *target)
            else:
                vertex = solver.solve(y, target)
            # Solving in the user's own units keeps round numbers round. Adding 0 turns -0 into 0.
            beta = solve(x[vertex.basis], y[vertex.basis]) + 0.0
            resid = residuals(y, x, beta)
            resid[vertex.basis] = 0
            return Estimate(
                vertex.tau, beta, resid, whitened, whitened, transform, vertex.unique, gap=gap
            )

        return estimate

    def least_squares(self) -> tuple[Array, Equations]:
        sample = self.sample
        whitened = rotate(sample.exog, sample.whiteners["exog"])
        return mean_regression(self.outcome, sample.exog, whitened, sample.weights)
