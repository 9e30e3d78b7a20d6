"""The fit of a quantile model at one quantile: its parameters, covariance and remarks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from .._errors import FitError, Remark
from .._typing import Array
from ..base._fit import Fit
from ..base._jackknife import EstimateWithEquations, Jackknife, jackknifed, split_panel
from ..base._specification import rows_for_each_effect
from ..inference._covariance import (
    MODEL_BASED,
    TEXTBOOK,
    Covariance,
    CovarianceRule,
    EffectEquations,
    Equations,
)
from ..numerics._linalg import solve
from ..numerics._statistics import heap_share
from ._density import density_at_zero
from ._equations import Moments, Pooled, mean_loss, profile_loglike, quantile_scores, tau_score
from ._profile import FitAtTau, tau_influence
from ._specification import Estimate, Estimator, QuantileSpecification, Target
from ._textbook import NAMES, textbook_density

_ENOUGH_IN_TAIL = 10  # Rows for each absorbed effect, on the thinner side of the fit.
_HEAP = 0.3  # The kernel then spans only about three steps of a rounded response.


@dataclass(frozen=True, kw_only=True)
class QuantileFit(Fit[QuantileSpecification]):
    tau: float
    sigma: float
    bandwidth: float  # Of the density estimate, in the response's units.
    unique: bool
    tau_bounds: tuple[float, float] | None = None  # Between which tau was sought.
    optimality_gap: float | None
    bound_error: float | None  # Of the logit of a tau on its bound, signed towards the inside.


def _textbook_kernel(
    spec: QuantileSpecification, estimator: Estimator, estimate: Estimate, sigma: float, kind: str
) -> tuple[Array, float]:
    """What `density_at_zero` gives, by one of quantreg's rules."""
    weights = np.ones(spec.nobs) if spec.sample.weights is None else spec.sample.weights
    columns = spec.k_exog + spec.k_absorbed
    density, width = textbook_density(
        kind, estimate.tau, estimate.resid, weights, columns, lambda tau: estimator(tau).resid
    )
    # The floor keeps an absorbed level whose rows all have no density from dividing by zero.
    return np.maximum(density, 1e-9 * np.median(density)) * weights * sigma, width / sigma


def _moments(
    spec: QuantileSpecification,
    estimator: Estimator,
    estimate: Estimate,
    sigma: float,
    free_tau: bool,
    kind: str,
) -> Moments:
    """The equations at the estimate, with any absorbed effects partialled out under the density."""
    resid = estimate.resid / sigma
    weights = spec.sample.weights
    moments = Moments(
        estimate.instruments, estimate.regressors, resid, weights, estimate.tau, free_tau
    )
    design = estimate.grouped
    if kind in TEXTBOOK:
        moments.density = _textbook_kernel(spec, estimator, estimate, sigma, kind)
    elif design is not None:
        moments.density = density_at_zero(resid, estimate.tau, weights, design, induced=True)
    if design is not None and estimate.fixef is not None:
        q = moments.kernel[0] * (1 if weights is None else weights)
        moments.instruments = moments.regressors = design.effects.partial(design.xt, q)[0].T
    return moments


def method_name(kind: str, instrumented: bool = False) -> str:
    """What the summary calls the errors."""
    default = "Powell sandwich" if instrumented else "adaptive Powell sandwich"
    return (NAMES | {"nonrobust": "pooled Powell density"}).get(kind, default)


def _fit_at_tau(
    spec: QuantileSpecification, estimator: Estimator, estimate: Estimate, sigma: float
) -> FitAtTau:
    """Fits at other quantiles, in the coordinates of the estimate's `Moments`."""

    def fit_at(tau: float) -> tuple[Array, float] | None:
        # The estimate's own tau can come back from its logit with a rounding error.
        other = estimate if abs(tau - estimate.tau) < 1e-14 else estimator(tau)
        if not other.converged:
            return None
        scaled = solve(estimate.transform, other.beta) / sigma
        if other.fixef is not None:
            scaled = np.append(scaled, -other.resid / sigma)
        return scaled, tau_score(other.resid, tau, spec.sample.weights)

    return fit_at


def _equations(
    spec: QuantileSpecification,
    estimator: Estimator,
    target: Any,
    estimate: Estimate,
    moments: Moments,
    sigma: float,
    kind: str,
) -> Equations:
    """The linearisation in the user's units. A tau on its bound is held there."""
    k = spec.k_exog
    reports_tau = spec.tau is None
    # The derivative of the reported parameters in those of `moments`.
    units = np.zeros((len(spec.names), k + moments.free_tau + 1))
    units[:k, :k] = estimate.transform * sigma
    units[k, k] = moments.free_tau
    units[-1, -1] = sigma

    def refit(rows: Array, weights: Array) -> Array:
        again = spec.estimator(rows, weights)(target if moments.free_tau else estimate.tau)
        if not again.converged:
            raise FitError("The fit did not converge.")
        params = _params(again, mean_loss(again.resid, again.tau, weights), reports_tau)
        return np.concatenate([params, *(again.fixef or ())])

    bread = moments.bread()
    from_tau: Array | float = 0.0
    excess: Array | float = 0.0
    if moments.free_tau:
        part = tau_influence(moments, bread, _fit_at_tau(spec, estimator, estimate, sigma), target)
        from_tau = part.bread
        moments = (
            moments
            if part.fitted_rates is None
            else replace(moments, fitted_rates=part.fitted_rates)
        )
        excess = units[:, :k] @ part.excess @ units[:, :k].T

    def pooled() -> Pooled:
        if kind in TEXTBOOK:
            squares = None if moments.weights is None else moments.weights**2
            return moments.pooled(bread)._replace(weights=squares, tau=estimate.tau)
        # Under one density for all rows, absorbed effects are partialled out without it.
        alike = replace(
            moments,
            instruments=estimate.instruments,
            regressors=estimate.regressors,
            density=moments.kernel,
        )
        return alike.pooled(units @ (alike.bread(pooled=True) + from_tau))

    def model_based() -> Array:
        alike = pooled()
        return alike.covariance(alike)

    def of_effects() -> EffectEquations:
        assert estimate.grouped is not None
        weights = np.ones(spec.nobs) if moments.weights is None else moments.weights
        density = moments.kernel[0] / sigma
        curvature = weights * (
            np.average(density, weights=weights) if kind == "nonrobust" else density
        )
        # The effects take up the part of each column, and of the fit's path in tau, in their span.
        moved = np.zeros((len(spec.names), spec.nobs))
        moved[:k] = -spec.sample.exog.T
        if moments.fitted_rates is not None:
            moved[k] = moments.fitted_rates * sigma
        rates = estimate.grouped.effects.partial(moved, curvature)[1]
        influence = moments.scores(slice(None)) @ bread.T
        under_model = pooled().with_scores() if kind in MODEL_BASED else None
        scores = weights * quantile_scores(moments.resid, moments.tau)
        return EffectEquations(scores, curvature, influence, rates, under_model)

    bread = units @ (bread + from_tau)
    return Equations(
        moments.scores,
        bread,
        refit,
        model_based,
        moments.meat,
        excess,
        spec.k_absorbed,
        pooled,
        of_effects,
        method_name(kind, estimate.regressors is not estimate.instruments),
    )


def _params(estimate: Estimate, sigma: float, with_tau: bool) -> Array:
    return np.append(estimate.beta, [estimate.tau, sigma] if with_tau else [sigma])


def _heap(spec: QuantileSpecification, resid: Array, bandwidth: float) -> float:
    """The share of the rows inside the kernel that have its most common response."""
    near = np.flatnonzero(np.abs(resid) <= bandwidth)
    weights = spec.sample.weights
    return heap_share(spec.outcome[near], None if weights is None else weights[near])


def quantile_remarks(
    estimate: Estimate, rows: int, sigma: float, heap: float, cov_type: str, on_bound: bool
) -> Iterator[Remark]:
    yield from estimate.remarks
    ties = int((estimate.resid == 0).sum())
    k = estimate.grouped.columns if estimate.grouped else len(estimate.beta)
    if sigma == 0:
        yield Remark.doubt("The regressors fit the response exactly (a perfect fit); sigma is 0.")
    elif ties > max(min(3 * k, k + 0.1 * rows), 0.05 * rows):  # A continuous response gives k.
        yield Remark.doubt(
            f"{ties} of {rows} rows lie exactly on the fit at tau = {estimate.tau:.4g}. The "
            "standard errors assume a continuous response, and are unreliable with such ties."
        )
    elif heap > _HEAP:
        yield Remark.doubt(
            f"The response is heaped: one value has {heap:.0%} of the rows near the fit at tau = "
            f"{estimate.tau:.4g}. The standard errors assume a continuous response, and are "
            "unreliable with such ties."
        )
    elif not estimate.unique:
        yield Remark.note(
            "Other coefficients have the same check loss; no such fit lies above this."
        )
    if cov_type in ("nonrobust", "iid"):
        yield Remark.note("Standard errors assume errors independent of the regressors.")
    if on_bound:
        yield Remark.failure(
            f"tau ended on its bound, {estimate.tau:g}: the errors are very skewed. The standard "
            "errors are conditional on that tau, and its own interval is one-sided."
        )


def _short_panel(spec: QuantileSpecification, tau: float) -> Iterator[Remark]:
    """A warning if each effect rests on few rows, and there are enough effects for that to show."""
    length = rows_for_each_effect(spec)
    if length * min(tau, 1 - tau) < _ENOUGH_IN_TAIL and spec.k_absorbed > length:
        target = "the most probable tau and the slopes" if spec.tau is None else "the slopes"
        yield Remark.doubt(
            f"There are only {length:.1f} rows for each absorbed effect. That biases sigma, and "
            f"also {target} if the errors' spread varies with the regressors, and the intervals do "
            "not allow for it. Compare jackknife=True."
        )


def _jackknife(
    spec: QuantileSpecification,
    target: Target,
    estimate: Estimate,
    equations: Equations | None,
    rule: CovarianceRule,
) -> Jackknife:
    """See `split_panel`. Tau's logit and sigma's log are corrected, so that they stay in range."""
    if equations is None:
        raise FitError("The fit is exact, so the jackknife has no bias to remove.")

    def unbounded(fitted: Estimate, sigma: float) -> Array:
        return np.append(fitted.beta, [special.logit(fitted.tau), np.log(sigma)])

    def of_half(half: QuantileSpecification) -> EstimateWithEquations:
        estimator = half.estimator()
        fitted = estimator(target)
        sigma = mean_loss(fitted.resid, fitted.tau, half.sample.weights)
        if not sigma:
            raise FitError("The fit is exact.")
        free_tau = isinstance(target, tuple) and fitted.tau not in target
        moments = _moments(half, estimator, fitted, sigma, free_tau, rule.kind)
        return unbounded(fitted, sigma), _equations(
            half, estimator, target, fitted, moments, sigma, rule.kind
        )

    whole = unbounded(estimate, mean_loss(estimate.resid, estimate.tau, spec.sample.weights))
    found = split_panel(spec, (whole, equations), of_half, rule)
    *beta, logit, log_sigma = found.params
    taus = [special.expit(logit)] * (spec.tau is None)
    return found._replace(params=np.array([*beta, *taus, np.exp(log_sigma)]))


def fit_quantile(
    spec: QuantileSpecification,
    estimator: Estimator,
    target: Target,
    rule: CovarianceRule,
    use_t: bool | None,
    jackknife: bool = False,
) -> QuantileFit:
    """The fit at a tau, or at the most probable one. `estimator` is that of `spec`."""
    estimate = estimator(target)
    tau = estimate.tau
    k = spec.k_exog
    weights = spec.sample.weights
    sigma = mean_loss(estimate.resid, tau, weights)
    estimated = isinstance(target, tuple)
    on_bound = isinstance(target, tuple) and tau in target
    spec = replace(spec, tau=None if estimated else tau, fixef=estimate.fixef)
    if sigma == 0 and estimated:
        raise FitError(
            f"The regressors fit {spec.layout.response!r} exactly (a perfect fit), so every "
            "quantile is the same line and none is the most probable. Pass a tau."
        )
    bound_error = equations = None
    if sigma == 0:
        fixed = dict.fromkeys(range(k + 1), "exact")
        covariance = Covariance(np.zeros((k + 1, k + 1)), rule.kind, "none")
        bandwidth = 0.0
    else:
        moments = _moments(spec, estimator, estimate, sigma, estimated and not on_bound, rule.kind)
        fixed = {k: "on bound"} if on_bound else {}
        equations = _equations(spec, estimator, target, estimate, moments, sigma, rule.kind)
        covariance = rule.apply(equations)
        bandwidth = moments.bandwidth * sigma
        if isinstance(target, tuple) and on_bound:
            free = replace(moments, free_tau=True)
            part = tau_influence(
                free, free.bread(), _fit_at_tau(spec, estimator, estimate, sigma), target
            )
            bound_error = part.logit_error if tau == target[0] else -part.logit_error
    heap = _heap(spec, estimate.resid, bandwidth)
    remarks = list(quantile_remarks(estimate, spec.nobs, sigma, heap, rule.kind, on_bound))
    fit = QuantileFit(
        equations=equations,
        spec=spec,
        params=_params(estimate, sigma, estimated),
        covariance=covariance,
        converged=estimate.converged,
        llf=profile_loglike(spec.nobs, tau, sigma) if spec.has_likelihood and sigma > 0 else None,
        use_t=use_t,
        fixed=fixed,
        remarks=remarks if jackknife else [*remarks, *_short_panel(spec, tau)],
        tau=float(tau),
        sigma=sigma,
        bandwidth=bandwidth,
        unique=bool(estimate.unique),
        optimality_gap=None if estimate.gap is None else estimate.gap * spec.nobs,
        bound_error=bound_error,
        tau_bounds=target if isinstance(target, tuple) else None,
        rule=rule.analytic(),
    )
    if not jackknife:
        return fit
    fit = jackknifed(fit, _jackknife(spec, tau if on_bound else target, estimate, equations, rule))
    corrected_tau = float(fit.params[k]) if estimated and not on_bound else fit.tau
    return replace(fit, tau=corrected_tau, sigma=float(fit.params[-1]))
