"""Adaptive lasso quantile regression (Wu and Liu 2009), including high-dimensional models."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from .._errors import DataError, FitError
from .._typing import Array
from ..base._covariances import covariance_rule
from ..numerics._designs import GroupedDesign
from ..numerics._effects import Effects, renumbered
from ..numerics._statistics import quantile, spread, typical_deviation
from ..optimize._lasso import PathTable, penalty_grid
from ..selection._selection import LassoOptions, after_selection, penalty_masks, select
from ._choice import exact_estimator
from ._concentrated import rank_scores
from ._equations import check_loss, mean_loss, profile_loglike
from ._estimator import FitOptions, QuantileFit
from ._specification import QuantileSpecification
from .solver._grouped import GroupedSolver
from .solver._penalized import PenalizedGroupedSolver, PenalizedSolver

# The ratio of the smallest to the largest penalty in a high-dimensional model, as in glmnet.
_WIDE_RANGE = 0.01


def _best_effects(y: Array, effects: Effects | None, weights: Array, tau: float) -> Array:
    """Fitted values of a quantile regression on the fixed effects alone; zero without any."""
    if effects is None:
        return np.zeros(len(y))
    design = GroupedDesign(np.zeros((0, len(y))), effects)
    vertex = GroupedSolver(design, weights).solve(y, tau)
    fitted = design.times(vertex.coef)
    fitted[vertex.basis] = y[vertex.basis]
    return fitted


def _winsorized(y: Array, fits: Iterable[Array], tau: float, weights: Array) -> Array:
    """Winsorise the response, without changing the differences in loss between the `fits`.

    One outlier can increase the check loss without bound, although the estimates do not change. The
    total loss then masks any improvement from a regressor. Under the asymmetric Laplace
    distribution the loss is exponential, so its median determines its 95th percentile. Each
    observation is winsorised until its smallest loss among the fits is at most that percentile. The
    median comes from the last fit, which is the least penalised.
    """
    lowest, highest = np.full((2, len(y)), [[np.inf], [-np.inf]])
    for fit in fits:
        lowest, highest = np.minimum(lowest, fit), np.maximum(highest, fit)
    losses = check_loss(y - fit, tau)
    nonzero = losses > 1e-9 * min(tau, 1 - tau) * typical_deviation(y)
    if not nonzero.any():
        return y
    most = quantile(losses[nonzero], 0.5, weights[nonzero]) * np.log(20) / np.log(2)
    return np.clip(y, lowest - most / (1 - tau), highest + most / tau)


class _Path:
    """The lasso path on a subsample. The solvers work with standardised regressors."""

    def __init__(self, lasso: "QuantileLasso", rows: Any) -> None:
        spec = lasso.spec
        self.tau = tau = lasso.tau
        self.penalized = lasso.penalized
        self.weights = lasso.weights[rows] / lasso.weights[rows].mean()
        self.effects = spec.sample.effects(rows)
        self.x = spec.sample.exog[rows]
        self.y = spec.outcome[rows]
        self.n = len(self.y)
        self.constant = spec.layout.constant
        self.center = np.zeros(spec.k_exog)
        self.level = 0.0
        if self.constant is not None:
            self.center = np.average(self.x, axis=0, weights=self.weights) * self.penalized
            self.level = float(np.median(self.y))
        x = self.x - self.center
        if self.effects is not None:
            x = self.effects.partial(x.T, self.weights)[0].T
        self.scale = np.sqrt(self.weights @ x**2 / self.n)
        # A regressor that is constant in this subsample varies only by rounding error, and must not
        # be selected.
        self.scale[self.scale <= 1e-10 * np.abs(self.x).max(axis=0)] = np.inf
        x = x / self.scale
        self.solver: PenalizedSolver | PenalizedGroupedSolver
        if self.effects is None:
            self.solver = PenalizedSolver(x, self.y - self.level, self.weights, tau, self.penalized)
            self.null_gradient = self.solver.gradient(np.zeros(spec.k_exog))
        else:
            codes = np.array([renumbered(own) for own in spec.sample.arrays["effects"][rows].T]).T
            self.solver = PenalizedGroupedSolver(x, self.y, self.weights, tau, codes)
            null = self.y - _best_effects(self.y, self.effects, self.weights, tau)
            design = GroupedDesign(x.T[:0], self.effects)
            self.null_gradient = (self.weights * rank_scores(design, null, tau, self.weights)) @ x
        self.unpenalized = None if lasso.is_wide else self._unpenalized(spec, rows)
        sizes = self._pilot_sizes() if self.unpenalized is None else np.abs(self.unpenalized)
        # The floor keeps the weight of an exact zero finite.
        floor = 1e-12 * typical_deviation(self.y) / self.scale
        self.penalty_weights = self.penalized / np.maximum(sizes, floor + 1e-300)

    def _unpenalized(self, spec: QuantileSpecification, rows: Any) -> Array | None:
        try:
            return exact_estimator(spec, rows, self.weights).solve(self.tau).beta
        except DataError:  # A fold may contain no observation of a rare category.
            return None

    def _solve(self, penalty: Array) -> Array:
        """The coefficients in original units, for a penalty on the standardised coefficients."""
        # The gradient is always below 2n, so a larger penalty would only lose precision.
        beta = self.solver.solve(np.minimum(penalty, 2 * self.n) * self.penalized) / self.scale
        if self.constant is not None:
            beta[self.constant] += (self.level - self.center @ beta) / self.x[0, self.constant]
        return beta

    def _pilot_sizes(self) -> Array:
        """Absolute post-lasso coefficients, at the penalty of Belloni and Chernozhukov (2011).

        About one standard error is added, so that a regressor that this pilot drops can still be
        selected.
        """
        count = self.penalized.sum()
        # They simulate a quantile of the largest score; a Bonferroni bound is used here instead.
        largest = np.sqrt(self.tau * (1 - self.tau) * self.n) * -special.ndtri(0.05 / count)
        kept = self._solve(np.full(len(self.scale), largest)) != 0
        refit = self._solve(np.where(kept, 0, np.inf))
        return np.abs(refit) + spread(self.y - self.fitted(refit)) / np.sqrt(self.n) / self.scale

    def fitted(self, beta: Array) -> Array:
        linear = self.x @ beta
        return linear + _best_effects(self.y - linear, self.effects, self.weights, self.tau)

    def top(self) -> float:
        """The smallest penalty that drops every penalised regressor, plus a margin for `nudge`."""
        rates = (self.penalty_weights / self.scale)[self.penalized & np.isfinite(self.scale)]
        gradient = self.null_gradient[self.penalized & np.isfinite(self.scale)]
        top = np.max(np.abs(gradient) / rates, initial=0) / self.n * (1 + 1e-5)
        if not top > 0:
            raise FitError("No regressor lowers the check loss, so there is none to select.")
        return float(top)

    def at(self, alpha: float) -> Array:
        if alpha == 0 and self.unpenalized is not None:
            return self.unpenalized
        with np.errstate(over="ignore"):
            penalty = self.n * alpha * (self.penalty_weights / self.scale)
        return self._solve(np.where(np.isfinite(self.scale), penalty, np.inf))


class QuantileLasso:
    """A `Lasso` whose loss is the mean check loss."""

    def __init__(self, spec: QuantileSpecification) -> None:
        assert spec.tau is not None
        self.spec = spec
        self.tau = spec.tau
        self.penalized = penalty_masks(spec)[1][: spec.k_exog]
        self.weights = np.ones(spec.nobs) if spec.sample.weights is None else spec.sample.weights
        self.room = spec.nobs - spec.k_absorbed
        # With more regressors than this, the unpenalised estimates are too imprecise to provide the
        # adaptive weights.
        self.is_wide = 2 * spec.k_exog > self.room
        self.whole = _Path(self, slice(None))
        self.scored = spec.outcome  # The response that the criteria use. `path` winsorises it.

    def path(self, rows: int, given: float | None) -> PathTable:
        """The lasso path, which stops before there is one regressor for every two observations."""
        whole = self.whole
        alphas = penalty_grid(whole.top(), rows, given, _WIDE_RANGE if self.is_wide else None)
        found: dict[float, Array] = {}
        full = False
        for alpha in alphas:
            if not full or alpha == given:
                beta = whole.at(alpha)
                full = 2 * int(np.count_nonzero(beta)) > self.room
                if not full or alpha == given or not found:
                    found[alpha] = beta
        self.scored = _winsorized(
            whole.y, map(whole.fitted, found.values()), self.tau, self.weights
        )
        losses = [
            [mean_loss(y - fit, self.tau, self.weights) for y in (whole.y, self.scored)]
            for fit in map(whole.fitted, found.values())
        ]
        sigmas, robust_sigmas = np.transpose(losses)
        params = np.column_stack([list(found.values()), sigmas])
        with np.errstate(divide="ignore"):
            deviances = -2 * profile_loglike(rows, self.tau, robust_sigmas)
        if self.is_wide:  # Multiply the criterion's penalty by log(p) (Lee, Noh and Park 2014).
            deviances /= max(np.log(self.spec.k_exog), 1)
        counts = np.count_nonzero(params, axis=1)
        return PathTable(np.array(list(found)), params, counts, deviances, [True] * len(params))

    def held_out(self, fitted: Array, held: Array, alphas: Array) -> Iterator[Array]:
        """Validation losses. Fixed effects are re-estimated on the held-out observations."""
        path = _Path(self, fitted)
        x, y = self.spec.sample.exog[held], self.scored[held]
        effects = self.spec.sample.effects(held)
        for alpha in alphas:
            resid = y - x @ path.at(alpha)
            resid -= _best_effects(resid, effects, self.weights[held], self.tau)
            yield check_loss(resid, self.tau)


def fit_quantile_lasso(
    spec: QuantileSpecification, request: LassoOptions, options: FitOptions
) -> QuantileFit:
    """The penalised fit, with standard errors from an unpenalised refit on the selected model."""
    rule = covariance_rule(spec, options.errors)
    lasso = QuantileLasso(spec)
    selection = select(lasso, spec, request, rule)
    if len(selection.kept) + 1 >= lasso.room:
        raise FitError(
            f"At alpha = {selection.alpha:g} the lasso keeps {len(selection.kept)} regressors for "
            f"{spec.nobs} observations, which gives a perfect fit. Increase alpha."
        )
    refit: Any = exact_estimator(spec.restricted(selection.kept)).fit(lasso.tau, options)
    sigma = float(selection.params[-1])
    llf = profile_loglike(spec.nobs, lasso.tau, sigma) if sigma > 0 else None
    selection = selection._replace(penalty_weights=lasso.whole.penalty_weights)
    return replace(after_selection(spec, selection, refit), sigma=sigma, llf=llf)
