"""The base class of the in-memory estimators of an uncensored quantile.

A subclass solves its optimisation problem and provides the estimating equations at the solution.
The base class adds inference for an estimated tau, the covariance, the jackknife and the remarks.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from .._errors import FitError, Remark
from .._options import track
from .._typing import Array
from ..base._covariances import covariance_rule
from ..base._jackknife import EstimateWithEquations, Jackknife, jackknifed, split_panel
from ..base._specification import is_short_panel, rows_for_each_effect
from ..inference._bootstrap import RefitBatch
from ..inference._cov_types import CovarianceRule
from ..inference._covariance import Covariance
from ..inference._equations import EffectEquations, Equations
from ..inference._intervals import Reference
from ..numerics._effects import Effects
from ..numerics._linalg import solve
from ..numerics._statistics import MassPoint, mass_points
from ..process._joint import JointCovariance, joint_covariance
from . import _rules
from ._equations import Moments, Pooled, mean_loss, profile_loglike, tau_score, with_floor
from ._estimator import (
    Estimate,
    FitOptions,
    QuantileEstimator,
    QuantileFit,
    Target,
    quantile_remarks,
)
from ._linearisation import Linearisation
from ._rank_inversion import RankProfile
from ._specification import QuantileSpecification
from ._tails import inversion_remarks, is_far_tail, refuse_inversion, wald_remarks
from ._textbook import method_name, textbook_density
from ._tied import heap_near_fit, limit_remarks, tied_covariance


def _short_panel(spec: QuantileSpecification, tau: float) -> Iterator[Remark]:
    """A warning of incidental parameters bias, for many fixed effects with small groups."""
    length = rows_for_each_effect(spec)
    if length * min(tau, 1 - tau) < _rules.ENOUGH_IN_TAIL and is_short_panel(
        spec.k_absorbed, spec.nobs
    ):
        target = "the most probable tau and the slopes" if spec.tau is None else "the slopes"
        yield Remark.doubt(
            f"There are only {length:.1f} observations for each fixed effect. This biases sigma, "
            f"and also {target} if there is heteroskedasticity or the weights vary with the "
            "regressors. The confidence intervals do not allow for this bias. Compare the "
            "bias-corrected estimates from jackknife=True."
        )


class ExactEstimator(QuantileEstimator):
    """An estimator for the full sample of a specification, or for a reweighted subsample."""

    spec: QuantileSpecification
    weights: Array | None
    regressors: Array  # Whitened, and net of any absorbed fixed effects.
    transform: Array  # Maps whitened coefficients to the original units.
    effects: Effects | None = None  # The factors that are solved as fixed effects.

    # Methods that each subclass supplies.

    @classmethod
    def of(
        cls, spec: QuantileSpecification, rows: Any = slice(None), weights: Array | None = None
    ) -> "ExactEstimator":
        raise NotImplementedError

    def solve(self, target: Target) -> Estimate:
        """The solution at a quantile, or at the most probable one."""
        raise NotImplementedError

    def _moments(
        self, estimate: Any, sigma: float, free_tau: bool, rule: CovarianceRule
    ) -> Moments:
        """The estimating equations at a solution."""
        raise NotImplementedError

    def _method(self, moments: Moments) -> str:
        """The name of the default standard errors."""
        return "adaptive Powell sandwich"

    def _solve_each(self, taus: list[float], rule: CovarianceRule) -> Iterator[Estimate]:
        return map(self.solve, taus)

    def _refit_batch(self, linear: Linearisation) -> RefitBatch | None:
        """A solver for many bootstrap samples at once, or None if there is none."""
        return None

    def _follows_fitted_values(self, moments: Moments) -> bool:
        """Whether the fitted values' derivative in tau replaces the fixed effects' equations."""
        return False

    def _of_half(self, half: QuantileSpecification) -> "ExactEstimator":
        """The estimator for one half-panel of the split-panel jackknife."""
        return self.of(half)

    def _diagnosed(self, fit: QuantileFit, linear: Linearisation | None) -> QuantileFit:
        """Add the diagnostic tests of this estimator to the fit."""
        return fit

    def _without_ranks(self) -> str:
        """What rules out the rank-score test for this estimator, if anything does."""
        return "fixed effects" if self.effects else "instruments"

    def rank_profiles(self, estimate: Any, contrasts: Array) -> list[RankProfile]:
        """The rank-score statistics of some linear combinations of the coefficients."""
        raise NotImplementedError

    # The influence function.

    @property
    def _sizes(self) -> Array:
        return np.ones(len(self.regressors)) if self.weights is None else self.weights

    def _textbook_density(self, estimate: Estimate, sigma: float, name: str) -> tuple[Array, float]:
        """Densities and a bandwidth like those of `density_at_zero`, by a rule of quantreg."""
        density, width = textbook_density(
            name,
            estimate.tau,
            estimate.resid,
            self._sizes,
            self.spec.k_exog + self.spec.k_absorbed,
            lambda tau: self.solve(tau).resid,
        )
        return with_floor(density) * self._sizes * sigma, width / sigma

    def _linearise(
        self, estimate: Estimate, sigma: float, target: Target, with_tau: bool, rule: CovarianceRule
    ) -> Linearisation:
        free_tau = isinstance(target, tuple) and estimate.tau not in target
        moments = self._moments(estimate, sigma, free_tau, rule)

        def fit_at(tau: float) -> tuple[Array, float] | None:
            """A `FitAtTau`, in the coordinates of `moments`."""
            # Transforming tau to its logit and back can introduce rounding error.
            other = estimate if abs(tau - estimate.tau) < 1e-14 else self.solve(tau)
            if not other.converged:
                return None
            scaled = solve(self.transform, other.beta) / sigma
            if self._follows_fitted_values(moments):
                scaled = np.append(scaled, -other.resid / sigma)
            return scaled, tau_score(other.resid, tau, self.weights)

        return Linearisation(estimate, sigma, moments, self.transform, with_tau, target, fit_at)

    def _pooled(self, linear: Linearisation, rule: CovarianceRule) -> Pooled:
        """The linearisation behind a model-based covariance."""
        return linear.textbook() if rule.textbook else linear.pooled(self.regressors)

    def _model_based(self, linears: list[Linearisation], rule: CovarianceRule) -> Array:
        """The joint model-based covariance of the fits at one or more quantiles."""
        every = [self._pooled(linear, rule) for linear in linears]
        return np.block([[one.covariance(other) for other in every] for one in every])

    def _refit(self, linear: Linearisation, rows: Array, weights: Array) -> Array:
        target = linear.target if linear.moments.free_tau else linear.estimate.tau
        again = self.of(self.spec, rows, weights).solve(target)
        if not again.converged:
            raise FitError("The fit did not converge.")
        params = again.params(mean_loss(again.resid, again.tau, weights), linear.with_tau)
        return np.concatenate([params, *(again.fixef or ())])

    def _equations(self, linear: Linearisation, rule: CovarianceRule) -> Equations:
        return Equations(
            scores=linear.moments.scores,
            bread=linear.bread,
            refit=functools.partial(self._refit, linear),
            refit_batch=self._refit_batch(linear),
            model_based=lambda: self._model_based([linear], rule),
            meat=linear.moments.meat,
            is_smooth=False,
            absorbed=self.spec.k_absorbed,
            method=method_name(rule.name, self._method(linear.moments)),
        )

    def effect_equations(self, target: Target, rule: CovarianceRule) -> EffectEquations:
        """The linearisation of the fixed effects, for the standard errors of predictions."""
        assert self.effects is not None
        estimate = self.solve(target)
        sigma = mean_loss(estimate.resid, estimate.tau, self.weights)
        if not sigma:
            raise FitError(
                "The regressors fit the response exactly (a perfect fit), so the fixed effects "
                "have no standard errors."
            )
        linear = self._linearise(estimate, sigma, target, isinstance(target, tuple), rule)
        moments = linear.moments
        k = self.spec.k_exog
        density = with_floor(moments.kernel[0]) / sigma
        if rule.nonrobust:
            density = np.full(len(density), np.average(density, weights=self._sizes))
        curvature = self._sizes * density
        # The fixed effects absorb the projection, on their dummies, of each regressor and of the
        # derivative of the fitted values with respect to tau.
        moved = np.zeros((len(linear.bread), len(density)))
        moved[:k] = -self.spec.sample.exog.T
        if moments.fitted_rates is not None:
            moved[k] = moments.fitted_rates * sigma
        return EffectEquations(
            scores=self._sizes * moments.quantile_scores(slice(None)),
            curvature=curvature,
            influence=moments.scores(slice(None)) @ linear.bread.T,
            rates=self.effects.partial(moved, curvature)[1],
            model_based=self._pooled(linear, rule).with_scores() if rule.model_based else None,
        )

    # The fit.

    def fit(self, target: Target, options: FitOptions) -> QuantileFit:
        rule = covariance_rule(self.spec, options.errors)
        if isinstance(target, tuple) and rule.textbook:
            raise ValueError(
                f"cov_type={rule.name!r} is for a given tau, not an estimated one. Pass a tau, or "
                "use the default cov_type."
            )
        return self.fit_under(rule, target, options)

    def fit_under(self, rule: CovarianceRule, target: Target, options: FitOptions) -> QuantileFit:
        """Fit with a covariance rule that has already been validated."""
        return self._fit(self.solve(target), target, rule, options)[0]

    def fit_process(
        self, taus: list[float], options: FitOptions
    ) -> tuple[list[QuantileFit], JointCovariance]:
        rule = covariance_rule(self.spec, options.errors).for_process()
        steps = zip(track(taus, "Quantiles", options.errors.progress), self._solve_each(taus, rule))
        found = [self._fit(estimate, tau, rule, options) for tau, estimate in steps]
        fits = [fit for fit, _ in found]
        linears = [linear for _, linear in found if linear]
        model_based = functools.partial(self._model_based, linears, rule)
        return fits, lambda: joint_covariance(fits, model_based if rule.model_based else None)

    def _fit(
        self, estimate: Estimate, target: Target, rule: CovarianceRule, options: FitOptions
    ) -> tuple[QuantileFit, Linearisation | None]:
        """The fit and its linearisation, which is None for a perfect fit."""
        tau = estimate.tau
        k = self.spec.k_exog
        sigma = mean_loss(estimate.resid, tau, self.weights)
        bounds = target if isinstance(target, tuple) else None
        spec = self.spec.at_quantile(None if bounds else tau)
        if bounds:
            self._check_estimated_tau(estimate, sigma)
        linear = equations = bound_error = None
        if sigma == 0:
            fixed = dict.fromkeys(range(k + 1), "exact")
            covariance = Covariance(np.zeros((k + 1, k + 1)), rule.name, "none", {}, rule.sampling)
            bandwidth = 0.0
        else:
            linear = self._linearise(estimate, sigma, target, bool(bounds), rule)
            equations = self._equations(linear, rule)
            covariance = tied_covariance(rule, equations, estimate.resid, k + spec.k_absorbed, tau)
            if linear.moments.free_tau and not rule.resamples:
                covariance = replace(covariance, matrix=covariance.matrix + linear.excess)
            bandwidth = linear.moments.bandwidth * sigma
            bound_error = linear.bound_error()
            fixed = {} if bound_error is None else {k: "on bound"}
        heap = heap_near_fit(spec.outcome, estimate.resid, self.weights, bandwidth)
        remarks = list(quantile_remarks(spec, spec.outcome, estimate, sigma, heap, rule))
        if equations:
            errors = np.sqrt(np.diag(covariance.matrix)[:k])
            y = spec.sample.endog
            remarks += limit_remarks(y, estimate.resid, self._heaps, equations, errors, tau)
        remarks += [] if bound_error is None else [self._on_bound(tau)]
        fit = QuantileFit(
            spec=spec,
            params=estimate.params(sigma, bool(bounds)),
            fixef=estimate.fixef,
            covariance=covariance,
            equations=equations,
            converged=estimate.converged,
            llf=profile_loglike(spec.nobs, tau, sigma) if spec.has_likelihood and sigma else None,
            use_t=options.use_t,
            fixed=fixed,
            remarks=remarks if options.jackknife else [*remarks, *_short_panel(spec, tau)],
            tau=float(tau),
            sigma=sigma,
            bandwidth=bandwidth,
            unique=bool(estimate.unique) or sigma == 0,  # A perfect fit is unique.
            optimality_gap=None if estimate.gap is None else estimate.gap * spec.nobs,
            bound_error=bound_error,
            tau_bounds=bounds,
        )
        if options.jackknife:
            fit = jackknifed(fit, self._jackknife(fit, linear, rule))
            free_tau = linear and linear.moments.free_tau
            corrected_tau = float(fit.params[k]) if free_tau else fit.tau
            fit = replace(fit, tau=corrected_tau, sigma=float(fit.params[-1]))
        if linear:
            fit = self._with_ranks(fit, estimate, rule, options)
        return self._diagnosed(fit, linear), linear

    @functools.cached_property
    def _heaps(self) -> list[MassPoint]:
        return mass_points(self.spec.sample.endog, self.weights)

    def _with_ranks(
        self, fit: QuantileFit, estimate: Estimate, rule: CovarianceRule, options: FitOptions
    ) -> QuantileFit:
        """Add the rank-score test if it was asked for, or if the quantile is in a far tail."""
        spec, tau = fit.spec, estimate.tau
        obstacle = options.obstacle or self._without_ranks()
        obstacle = obstacle or "an estimated tau" * (spec.tau is None)
        if not rule.sampling.independent or rule.resamples or rule.textbook:
            obstacle = obstacle or f"cov_type={rule.name!r}"
        if options.inference == "inversion" and obstacle:
            raise refuse_inversion(obstacle)
        fit = replace(fit, is_far_tail=is_far_tail(spec, tau))
        chosen = options.inference or ("inversion" if fit.is_far_tail else "wald")
        if obstacle or chosen == "wald":
            # A tau on its bound has its own warning.
            doubts = () if fit.bound_error else wald_remarks(spec, tau, obstacle)
            return replace(fit, remarks=[*fit.remarks, *doubts])
        profiles = self.rank_profiles(estimate, np.eye(spec.k_exog))
        fit = replace(fit, profiles=profiles)
        critical = Reference(fit.uses_t, fit.df_resid_inference).critical(0.05)
        return replace(
            fit, remarks=[*fit.remarks, *inversion_remarks(spec, tau, profiles, critical)]
        )

    def _on_bound(self, tau: float) -> Remark:
        panel = ", or each fixed effect has too few observations" * bool(self.effects)
        return Remark.failure(
            f"The estimate of tau ended on its bound, {tau:g}: the disturbances are very "
            f"skewed{panel}. The standard errors are conditional on that tau, and the confidence "
            "interval for tau is one-sided. Consider choosing the quantile yourself, as in "
            "fit(tau=0.5)."
        )

    def _check_estimated_tau(self, estimate: Estimate, sigma: float) -> None:
        """Raise FitError for a perfect fit, or if a short panel drives tau to an extreme.

        A fixed effect can fit one of its T observations exactly, which lowers the scaled loss most
        at an extreme tau. With normal disturbances and T below ten, the likelihood is highest at a
        bound.
        """
        if sigma == 0:
            raise FitError(
                f"The regressors fit {self.spec.layout.response!r} exactly (a perfect fit), so "
                "every quantile is the same line and none is the most probable. Pass a tau."
            )
        groups = self.effects.groups if self.effects else 1
        length = len(estimate.resid) / groups
        short = is_short_panel(groups, len(estimate.resid)) and length < 2 * _rules.ENOUGH_IN_TAIL
        if short and length * min(estimate.tau, 1 - estimate.tau) < 1:
            raise FitError(
                f"The quantile tau cannot be estimated with {length:.1f} observations for each "
                "fixed effect: in so short a panel, the estimate goes to an extreme "
                f"({estimate.tau:.2g}) whatever the data. Choose the quantile yourself, as in "
                "fit(tau=0.5) for the median."
            )

    def _jackknife(
        self, fit: QuantileFit, linear: Linearisation | None, rule: CovarianceRule
    ) -> Jackknife:
        """Apply `split_panel`, correcting logit(tau) and log(sigma) so that both stay in range."""
        if linear is None or fit.equations is None:
            raise FitError(
                "The regressors fit the response exactly (a perfect fit), so the jackknife has no "
                "bias to remove. Omit jackknife=True."
            )
        target = linear.target if linear.moments.free_tau else fit.tau
        with_tau = linear.with_tau

        def unbounded(estimate: Estimate, sigma: float) -> Array:
            return np.append(estimate.beta, [special.logit(estimate.tau), np.log(sigma)])

        def of_half(half: QuantileSpecification) -> EstimateWithEquations:
            estimator = self._of_half(half)
            estimate = estimator.solve(target)
            sigma = mean_loss(estimate.resid, estimate.tau, estimator.weights)
            if not sigma:
                raise FitError("The regressors fit the response exactly (a perfect fit).")
            if isinstance(target, tuple):
                estimator._check_estimated_tau(estimate, sigma)
            own = estimator._linearise(estimate, sigma, target, with_tau, rule)
            return unbounded(estimate, sigma), estimator._equations(own, rule)

        whole = (unbounded(linear.estimate, linear.sigma), fit.equations)
        found = split_panel(fit.spec, whole, of_half, rule.sampling)
        *beta, logit, log_sigma = found.params
        taus = [special.expit(logit)] * with_tau
        return found._replace(params=np.array([*beta, *taus, np.exp(log_sigma)]))
