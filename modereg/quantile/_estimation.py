"""The fit of a quantile model at one quantile: its parameters, covariance and remarks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._errors import FitError, Remark
from .._typing import Array
from ..base._fit import Fit
from ..base._jackknife import EstimateWithEquations, Jackknife, jackknifed, split_panel
from ..base._specification import rows_for_each_effect
from ..inference._covariance import TEXTBOOK, Covariance, CovarianceRule, Equations
from ..numerics._designs import StackedDesign
from ..numerics._linalg import OuterProducts, row_blocks
from . import _rules
from ._concentrated import LevelRule
from ._density import densities_at_zero
from ._equations import mean_loss, profile_loglike
from ._linearisation import Linearisation, reported
from ._specification import (
    Estimate,
    Estimator,
    QuantileSpecification,
    Target,
    ZQRSpecification,
    short_panel_levels,
)
from ._tied import heap_near_fit, tie_remarks

_BATCH_CELLS = 50_000  # Rows times taus. The arrays of such a batch stay in the processor's cache.


@dataclass(frozen=True, kw_only=True)
class QuantileFit(Fit[QuantileSpecification]):
    tau: float
    sigma: float
    bandwidth: float  # Of the density estimate, in the response's units.
    unique: bool
    resid: Array | None = None
    density: Array | None = None  # Each row's at the fit, up to a common factor.
    tau_bounds: tuple[float, float] | None = None  # Between which tau was sought.
    optimality_gap: float | None
    bound_error: float | None  # Of the logit of a tau on its bound, signed towards the inside.


def quantile_remarks(
    estimate: Estimate, rows: int, sigma: float, heap: float, cov_type: str, on_bound: bool
) -> Iterator[Remark]:
    yield from estimate.remarks
    k = estimate.grouped.columns if estimate.grouped else len(estimate.beta)
    if sigma == 0:
        yield Remark.doubt("The regressors fit the response exactly (a perfect fit); sigma is 0.")
    elif tied := tie_remarks(estimate.resid, rows, k, heap, estimate.tau):
        yield from tied
    elif not estimate.unique:
        yield Remark.note(
            "Other coefficients have the same check loss; no such fit lies above this."
        )
    if cov_type in ("nonrobust", "iid"):
        yield Remark.note("Standard errors assume errors independent of the regressors.")
    if on_bound:
        panel = ", or each fixed effect has too few observations" * bool(estimate.grouped)
        yield Remark.failure(
            f"tau ended on its bound, {estimate.tau:g}: the errors are very skewed{panel}. The "
            "standard errors are conditional on that tau, and its own interval is one-sided."
        )


def _short_panel(spec: QuantileSpecification, tau: float) -> Iterator[Remark]:
    """A warning if each effect rests on few rows, and there are enough effects for that to show."""
    length = rows_for_each_effect(spec)
    if length * min(tau, 1 - tau) < _rules.ENOUGH_IN_TAIL and spec.k_absorbed > length:
        target = "the most probable tau and the slopes" if spec.tau is None else "the slopes"
        yield Remark.doubt(
            f"There are only {length:.1f} rows for each absorbed effect. That biases sigma, and "
            f"also {target} if the errors' spread or the weights vary with the regressors. The "
            "intervals do not allow for it; compare jackknife=True."
        )


def _check_estimated_tau(estimate: Estimate) -> None:
    """Raise if each fixed effect of a short panel has gone to its group's extreme observation.

    An effect can fit one of T observations exactly, which lowers the scaled loss most at an extreme
    tau. With normal errors and T below ten, the likelihood is therefore highest at a bound.
    """
    if estimate.grouped is None:
        return
    groups = estimate.grouped.effects.groups
    length = len(estimate.resid) / groups
    short = length < min(groups, 2 * _rules.ENOUGH_IN_TAIL)
    if short and length * min(estimate.tau, 1 - estimate.tau) < 1:
        raise FitError(
            f"The quantile tau cannot be estimated with {length:.1f} observations for each fixed "
            f"effect: in so short a panel, the estimate goes to an extreme ({estimate.tau:.2g}) "
            "whatever the data. Choose the quantile yourself, as in fit(tau=0.5) for the median."
        )


def _level_rule(estimate: Estimate, rule: CovarianceRule) -> LevelRule | None:
    """None unless there are exogenous slopes, and a factor with short levels."""
    design = estimate.grouped
    if design is None or not len(design.xt) or estimate.is_instrumented:
        return None
    short = design.effects.groups >= short_panel_levels(len(estimate.resid))
    return LevelRule.of(rule, design.effects) if short else None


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
    levels = _level_rule(estimate, rule)

    def unbounded(fitted: Estimate, sigma: float) -> Array:
        return np.append(fitted.beta, [special.logit(fitted.tau), np.log(sigma)])

    def of_half(half: QuantileSpecification) -> EstimateWithEquations:
        estimator = half.estimator()
        fitted = estimator(target)
        if isinstance(target, tuple):
            _check_estimated_tau(fitted)
        sigma = mean_loss(fitted.resid, fitted.tau, half.sample.weights)
        if not sigma:
            raise FitError("The fit is exact.")
        linear = Linearisation(half, estimator, target, fitted, sigma, rule.kind, levels)
        return unbounded(fitted, sigma), linear.equations()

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
    estimate: Estimate | None = None,
) -> QuantileFit:
    """The fit at a tau, or at the most probable one. `estimator` is that of `spec`."""
    estimate = estimate or estimator(target)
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
    if estimated:
        _check_estimated_tau(estimate)
    bound_error = equations = density = None
    if sigma == 0:
        fixed = dict.fromkeys(range(k + 1), "exact")
        covariance = Covariance(np.zeros((k + 1, k + 1)), rule.kind, "none")
        bandwidth = 0.0
    else:
        levels = _level_rule(estimate, rule)
        linear = Linearisation(spec, estimator, target, estimate, sigma, rule.kind, levels)
        fixed = {k: "on bound"} if on_bound else {}
        equations = linear.equations()
        covariance = rule.apply(equations)
        bandwidth = linear.moments.bandwidth * sigma
        density = linear.moments.kernel[0]
        if isinstance(target, tuple) and on_bound:
            bound_error = linear.logit_error() * (1 if tau == target[0] else -1)
    heap = heap_near_fit(spec.outcome, estimate.resid, weights, bandwidth)
    remarks = list(quantile_remarks(estimate, spec.nobs, sigma, heap, rule.kind, on_bound))
    fit = QuantileFit(
        equations=equations,
        spec=spec,
        params=reported(estimate, sigma, estimated),
        covariance=covariance,
        converged=estimate.converged,
        llf=profile_loglike(spec.nobs, tau, sigma) if spec.has_likelihood and sigma > 0 else None,
        use_t=use_t,
        fixed=fixed,
        remarks=remarks if jackknife else [*remarks, *_short_panel(spec, tau)],
        tau=float(tau),
        sigma=sigma,
        bandwidth=bandwidth,
        unique=bool(estimate.unique) or sigma == 0,  # Only one fit passes through every row.
        resid=estimate.resid,
        density=density,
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


def _with_densities(estimates: list[Estimate], weights: Array | None) -> list[Estimate]:
    if len(estimates) < 2:
        return estimates
    resids = np.array([estimate.resid for estimate in estimates])
    taus = [estimate.tau for estimate in estimates]
    densities = densities_at_zero(resids, taus, weights, StackedDesign(estimates[0].regressors))
    return [estimate._replace(density=own) for estimate, own in zip(estimates, densities)]


def fit_quantiles(
    spec: QuantileSpecification,
    taus: list[float],
    rule: CovarianceRule,
    use_t: bool | None,
    jackknife: bool,
) -> Iterator[QuantileFit]:
    """The fits at several taus. On a small dense design, they find their densities together."""
    estimator = spec.estimator()
    small = OuterProducts.fit_in_memory(spec.nobs, spec.k_exog) and rule.kind not in TEXTBOOK
    dense = small and not spec.layout.absorbed and isinstance(spec, ZQRSpecification)
    for batch in row_blocks(len(taus), 1 + dense * _BATCH_CELLS // spec.nobs):
        estimates = [estimator(tau) for tau in taus[batch]]
        if all(own.grouped is None and own.resid.any() for own in estimates):
            estimates = _with_densities(estimates, spec.sample.weights)
        for estimate in estimates:
            yield fit_quantile(spec, estimator, estimate.tau, rule, use_t, jackknife, estimate)
