"""From a quantile's estimate to the equations from which every covariance type starts."""

from dataclasses import replace

import numpy as np

from .._errors import FitError
from .._typing import Array
from ..inference._bootstrap import RefitBatch
from ..inference._covariance import MODEL_BASED, TEXTBOOK, EffectEquations, Equations
from ..numerics._linalg import solve
from ._concentrated import LevelRule, concentrated
from ._density import density_at_zero
from ._equations import Moments, Pooled, mean_loss, quantile_scores, tau_score, with_floor
from ._profile import TauInfluence, tau_influence
from ._resampled import MOST_COLUMNS, ResampledQuantile
from ._specification import Estimate, Estimator, QuantileSpecification, Target
from ._textbook import NAMES, textbook_density


def method_name(kind: str, instrumented: bool = False, short: bool = False) -> str:
    """What the summary calls the errors."""
    default = "Powell sandwich" if instrumented else "adaptive Powell sandwich"
    default = "concentrated rank scores" if short else default
    return (NAMES | {"nonrobust": "pooled Powell density"}).get(kind, default)


def reported(estimate: Estimate, sigma: float, with_tau: bool) -> Array:
    """The vector in ``params``."""
    return np.append(estimate.beta, [estimate.tau, sigma] if with_tau else [sigma])


class Linearisation:
    """That of an inexact fit, in the user's units. A tau on its bound is held there."""

    def __init__(
        self,
        spec: QuantileSpecification,
        estimator: Estimator,
        target: Target,
        estimate: Estimate,
        sigma: float,
        kind: str,
        levels: LevelRule | None,
    ) -> None:
        """`kind` is the covariance type, and `levels` is given if the panel is short."""
        self.spec = spec
        self.estimator = estimator
        self.target = target
        self.estimate = estimate
        self.kind = kind
        self.weights = np.ones(spec.nobs) if spec.sample.weights is None else spec.sample.weights
        self.sigma = sigma
        self.moments = self._moments(levels)

        k = spec.k_exog
        free_tau = self.moments.free_tau
        # The derivative of the reported parameters in those of `moments`.
        self.units = np.zeros((len(spec.names), k + free_tau + 1))
        self.units[:k, :k] = estimate.transform * self.sigma
        self.units[k, k] = free_tau
        self.units[-1, -1] = self.sigma

        fixed = self.moments.bread()
        self.from_tau: Array | float = 0.0
        self.excess: Array | float = 0.0
        if free_tau:
            part = self._tau_influence(self.moments, fixed)
            self.from_tau = part.bread
            self.excess = self.units[:, :k] @ part.excess @ self.units[:, :k].T
            if part.fitted_rates is not None:
                self.moments = replace(self.moments, fitted_rates=part.fitted_rates)
        self.bread = self.units @ (fixed + self.from_tau)

    def _textbook_density(self) -> tuple[Array, float]:
        """What `density_at_zero` gives, by one of quantreg's rules."""
        density, width = textbook_density(
            self.kind,
            self.estimate.tau,
            self.estimate.resid,
            self.weights,
            self.spec.k_exog + self.spec.k_absorbed,
            lambda tau: self.estimator(tau).resid,
        )
        return with_floor(density) * self.weights * self.sigma, width / self.sigma

    def _moments(self, levels: LevelRule | None) -> Moments:
        """The equations, with any absorbed effects partialled out under the density."""
        estimate = self.estimate
        tau = estimate.tau
        resid = estimate.resid / self.sigma
        weights = self.spec.sample.weights
        free_tau = isinstance(self.target, tuple) and tau not in self.target
        moments = Moments(estimate.instruments, estimate.regressors, resid, weights, tau, free_tau)
        design = estimate.grouped
        if estimate.is_instrumented:
            return self._instrumented(moments)
        if self.kind in TEXTBOOK:
            moments.density = self._textbook_density()
        elif estimate.density is not None:
            moments.density = estimate.density[0] * self.sigma, estimate.density[1] / self.sigma
        elif design is not None:
            density, width = moments.density = density_at_zero(resid, tau, weights, design, True)
            if levels is not None:
                columns = np.arange(self.spec.k_exog)[estimate.slopes]
                slopes = concentrated(
                    design, columns, resid, tau, self.weights, density, width, levels
                )
                if self.kind == "nonrobust":
                    moments.density = np.full(len(resid), slopes.pooled_density), width
                else:
                    moments.slopes = slopes
        if design is not None and estimate.fixef is not None:
            q = moments.kernel[0] * self.weights
            moments.instruments = moments.regressors = design.effects.partial(design.xt, q)[0].T
        return moments

    def _instrumented(self, moments: Moments) -> Moments:
        estimate = self.estimate
        if estimate.smoothing:  # The density is the derivative of the smoothed equations.
            h, window, of_scores = (width / self.sigma for width in estimate.smoothing)
            moments.density = with_floor((np.abs(moments.resid) < window) / (2 * window)), h
            moments.smoothing = of_scores
        if estimate.grouped is None:
            return moments
        effects = estimate.grouped.effects
        q = with_floor(moments.kernel[0]) * self.weights
        solver = effects.solver(q)
        moments.instruments, moments.regressors = (
            effects.partial(columns.T, q, solver)[0].T
            for columns in (moments.instruments, moments.regressors)
        )
        # The effects' own equations enter those of sigma and tau, as dummies' would.
        slopes = self.weights * (moments.tau - (moments.resid < 0))
        moments.sigma_rates = -effects.times(solver(effects.sums(slopes)))
        if moments.free_tau:
            moments.fitted_rates = effects.times(solver(effects.sums(self.weights)))
        return moments

    def _fit_at(self, tau: float) -> tuple[Array, float] | None:
        """A `FitAtTau`, in the coordinates of `moments`."""
        estimate = self.estimate
        # The estimate's own tau can come back from its logit with a rounding error.
        other = estimate if abs(tau - estimate.tau) < 1e-14 else self.estimator(tau)
        if not other.converged:
            return None
        scaled = solve(estimate.transform, other.beta) / self.sigma
        if (other.fixef is not None and not other.is_instrumented) or self.moments.slopes:
            scaled = np.append(scaled, -other.resid / self.sigma)
        return scaled, tau_score(other.resid, tau, self.spec.sample.weights)

    def _tau_influence(self, moments: Moments, fixed: Array) -> TauInfluence:
        assert isinstance(self.target, tuple)
        return tau_influence(moments, fixed, self._fit_at, self.target)

    def logit_error(self) -> float:
        """The standard error that the logit of a tau on its bound would have if it were free."""
        free = replace(self.moments, free_tau=True)
        return self._tau_influence(free, free.bread()).logit_error

    def _refit(self, rows: Array, weights: Array) -> Array:
        target = self.target if self.moments.free_tau else self.estimate.tau
        again = self.spec.estimator(rows, weights)(target)
        if not again.converged:
            raise FitError("The fit did not converge.")
        params = reported(again, mean_loss(again.resid, again.tau, weights), self.spec.tau is None)
        return np.concatenate([params, *(again.fixef or ())])

    def _refit_batch(self) -> RefitBatch | None:
        estimate = self.estimate
        if estimate.basis is None or estimate.is_instrumented or self.moments.free_tau:
            return None
        if len(estimate.basis) > MOST_COLUMNS:
            return None
        return ResampledQuantile(self.spec.outcome, estimate, self.spec.tau is None)

    def _pooled(self) -> Pooled:
        moments = self.moments
        if self.kind in TEXTBOOK:
            squares = None if moments.weights is None else moments.weights**2
            return moments.pooled(self.bread)._replace(weights=squares, tau=moments.tau)
        # Under one density for all rows, absorbed effects are partialled out without it.
        alike = replace(
            moments,
            instruments=self.estimate.instruments,
            regressors=self.estimate.regressors,
            density=moments.kernel,
        )
        return alike.pooled(self.units @ (alike.bread(pooled=True) + self.from_tau))

    def _model_based(self) -> Array:
        alike = self._pooled()
        return alike.covariance(alike)

    def _of_effects(self) -> EffectEquations:
        spec = self.spec
        moments = self.moments
        k = spec.k_exog
        assert self.estimate.grouped is not None
        density = with_floor(moments.kernel[0]) / self.sigma
        if self.kind == "nonrobust":
            density = np.full(spec.nobs, np.average(density, weights=self.weights))
        curvature = self.weights * density
        # The effects take up the part of each column, and of the fit's path in tau, in their span.
        moved = np.zeros((len(spec.names), spec.nobs))
        moved[:k] = -spec.sample.exog.T
        if moments.fitted_rates is not None:
            moved[k] = moments.fitted_rates * self.sigma
        return EffectEquations(
            scores=self.weights * quantile_scores(moments.resid, moments.tau, moments.smoothing),
            curvature=curvature,
            influence=moments.scores(slice(None)) @ self.bread.T,
            rates=self.estimate.grouped.effects.partial(moved, curvature)[1],
            model_based=self._pooled().with_scores() if self.kind in MODEL_BASED else None,
        )

    def equations(self) -> Equations:
        return Equations(
            scores=self.moments.scores,
            bread=self.bread,
            refit=self._refit,
            refit_batch=self._refit_batch(),
            model_based=self._model_based,
            meat=self.moments.meat,
            excess=self.excess,
            absorbed=self.spec.k_absorbed,
            pooled=self._pooled,
            of_effects=self._of_effects,
            method=method_name(
                self.kind, self.estimate.is_instrumented, self.moments.slopes is not None
            ),
        )
