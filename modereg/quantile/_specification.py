"""What a quantile model is fitted on, and the solver that suits its shape."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._errors import Remark
from .._typing import Array
from ..base._specification import Specification
from ..data._sample import Within, check_rows, whitener
from ..inference._covariance import Equations
from ..numerics._designs import GroupedDesign
from ..numerics._effects import Dummies, Effects, find_dummies
from ..numerics._linalg import rotate, solve
from . import _rules
from ._equations import mean_regression, residuals
from .solver._dense import QuantileSolver, Vertex
from .solver._grouped import GroupedSolver
from .solver._search import most_probable


class Smoothing(NamedTuple):
    """Half-widths in the response's units: the equations' own, and those of the covariance."""

    bandwidth: float
    of_density: float
    of_scores: float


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
    grouped: GroupedDesign | None = None  # The same design, if it has a large factor.
    fixef: list[Array] | None = None  # The effects, if that factor is absorbed.
    slopes: Any = slice(None)  # The columns that are not its dummies.
    smoothing: Smoothing | None = None  # If the estimating equations are smoothed.
    basis: Any = None  # The rows that a dense fit without instruments passes through.
    density: tuple[Array, float] | None = None  # What `density_at_zero` gives, if it is known.

    @property
    def is_instrumented(self) -> bool:
        return self.regressors is not self.instruments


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

    def check_unpenalized(self, with_tau: bool) -> None:
        """Raise unless there are more rows than parameters."""
        check_rows(self.nobs, self.fewest_parameters + with_tau + self.k_absorbed)

    def estimator(self, rows: Any = slice(None), weights: Array | None = None) -> Estimator:
        """An estimator for all rows, or for some rows with their own weights."""
        raise NotImplementedError

    def best_effects(self, params: Array) -> list[Array]:
        sample = self.sample
        effects = sample.effects()
        assert effects is not None
        k = self.k_exog
        solver = GroupedSolver(GroupedDesign(np.zeros((0, self.nobs)), effects), sample.weights)
        tau = params[k] if self.tau is None else self.tau
        return effects.split(solver.solve(self.outcome - sample.exog @ params[:k], tau).coef)

    def within_outcome(self) -> Array:
        """The outcome less what any absorbed effects explain in least squares."""
        sample = self.sample
        effects = sample.effects()
        weights = np.ones(self.nobs) if sample.weights is None else sample.weights
        return self.outcome if effects is None else effects.partial(self.outcome, weights)[0]

    def least_squares(self) -> tuple[Array, Equations]:
        """The coefficients of the mean, for the plots."""
        raise NotImplementedError


def short_panel_levels(rows: int) -> float:
    """The number of levels from which a factor counts as short: more than it has rows for each."""
    return max(np.sqrt(rows + 1), _rules.FEWEST_LEVELS)


def _solved(
    solver: QuantileSolver | GroupedSolver, y: Array, target: Target
) -> tuple[Vertex, float | None]:
    """The solution, and its optimality gap if tau is estimated."""
    if isinstance(target, tuple):
        return most_probable(solver, y, *target)
    return solver.solve(y, target), None


def dense_estimator(y: Array, x: Array, transform: Array, weights: Array | None) -> Estimator:
    whitened = rotate(x, transform)
    solver = QuantileSolver(whitened, weights)

    def estimate(target: Target) -> Estimate:
        vertex, gap = _solved(solver, y, target)
        # Solving in the user's own units keeps round numbers round. Adding 0 turns -0 into 0.
        beta = solve(x[vertex.basis], y[vertex.basis]) + 0.0
        resid = residuals(y, x, beta)
        resid[vertex.basis] = 0
        return Estimate(
            vertex.tau,
            beta,
            resid,
            whitened,
            whitened,
            transform,
            vertex.unique,
            gap=gap,
            basis=vertex.basis,
        )

    return estimate


def _grouped(
    y: Array, within: Within, weights: Array | None
) -> Callable[[Target], tuple[Estimate, Array]]:
    """The slopes' estimate and the effects, in the user's units."""
    design = within.design
    k = len(design.xt)
    solver = GroupedSolver(design, weights)
    whitened = design.xt.T

    def estimate(target: Target) -> tuple[Estimate, Array]:
        vertex, gap = _solved(solver, y, target)
        fitted = design.times(vertex.coef)
        resid = y - fitted
        # Rounding comes from the largest values in a group, which a typical one stands for.
        resid[np.abs(resid) <= 1e-13 * (np.abs(y) + np.median(np.abs(y[:1000])))] = 0
        resid[vertex.basis] = 0
        beta, effects = within.unwhitened(vertex.coef[:k], vertex.coef[k:])
        slopes = Estimate(
            vertex.tau,
            beta,
            resid,
            whitened,
            whitened,
            within.whitener,
            vertex.unique,
            gap=gap,
            grouped=design,
        )
        return slopes, effects

    return estimate


def _absorbed(y: Array, within: Within, weights: Array | None) -> Estimator:
    grouped = _grouped(y, within, weights)

    def estimate(target: Target) -> Estimate:
        slopes, effects = grouped(target)
        return slopes._replace(fixef=within.design.effects.split(effects))

    return estimate


def _with_dummies(
    y: Array, x: Array, dummies: Dummies, weights: Array | None, names: list[str]
) -> Estimator:
    """Solve as if the dummies were absorbed, but give them their coefficients and errors."""
    rest = [names[j] for j in dummies.rest]
    within = Within.of(x[:, dummies.rest], Effects([dummies.codes]), weights, rest)
    grouped = _grouped(y, within, weights)
    transform = dummies.scaling(x, within.whitener)
    scaled = rotate(x, transform)

    def estimate(target: Target) -> Estimate:
        slopes, effects = grouped(target)
        beta = dummies.coefficients(x, slopes.beta, effects)
        return slopes._replace(
            beta=beta,
            instruments=scaled,
            regressors=scaled,
            transform=transform,
            slopes=dummies.rest,
        )

    return estimate


@dataclass(frozen=True, eq=False, repr=False)
class ZQRSpecification(QuantileSpecification, tag="zqr specification"):
    has_likelihood = True
    has_textbook_errors = True

    def estimator(self, rows: Any = slice(None), weights: Array | None = None) -> Estimator:
        y = self.outcome[rows]
        x = self.sample.exog[rows]
        names = self.coefficient_names
        drawn = weights is not None
        weights = weights if drawn else self.sample.weights
        effects = self.sample.effects(rows)
        if effects:
            return _absorbed(y, Within.of(x, effects, weights, names), weights)
        transform = whitener(x, weights, names) if drawn else self.sample.whiteners["exog"]
        dummies = find_dummies(x, self.layout.constant, short_panel_levels(len(x)))
        if dummies:
            return _with_dummies(y, x, dummies, weights, names)
        return dense_estimator(y, x, transform, weights)

    def least_squares(self) -> tuple[Array, Equations]:
        sample = self.sample
        x = sample.within()
        whitened = rotate(x, sample.whiteners["exog"])
        beta, equations = mean_regression(self.within_outcome(), x, whitened, sample.weights)
        return beta, equations._replace(absorbed=self.k_absorbed)
