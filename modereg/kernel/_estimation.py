"""The kernel mode estimate, with or without the lasso, its covariance and its remarks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import FitError, Remark
from .._options import check_choice, check_number
from .._typing import Array
from ..base._fit import Fit, optima_table
from ..base._specification import Specification
from ..data._sample import whitener
from ..inference._bootstrap import Refit, RefitBatch
from ..inference._cov_types import CovarianceRule
from ..inference._covariance import Covariance
from ..inference._equations import Equations
from ..numerics._linalg import OuterProducts, invert, rotate
from ..numerics._statistics import QUADRATIC_WIDTH, heap_share, quantile
from ..optimize._lasso import index_lasso
from ..optimize._peaks import LocalMaxima, thinned
from ..selection._selection import LassoOptions, after_selection, penalty_masks, select
from . import _rules
from ._correction import correct, corrected_point, heteroscedasticity, narrowed
from ._criterion import EQUIVALENT, KernelProblem
from ._resampled import MOST_PEAKS, ResampledKernel

_MOST_RIVALS = 5  # Only the highest local maxima are tested, as each needs a pass over the data.
_CUBE_ROOT = (
    "With the rectangular kernel, the estimator is not asymptotically normal and the bootstrap is "
    "inconsistent, so there are no conventional standard errors. Use inference='robust'."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class KernelFit(Fit[Specification], tag="kernel fit"):
    kernel: str
    bandwidth: float
    bandwidth_rule: str
    density: float  # The density of the residuals at zero, which is the maximised criterion.
    local_maxima: pd.DataFrame
    inference: str


def choose_bandwidth(problem: KernelProblem, kernel: str, bandwidth: Any) -> tuple[float, str]:
    if bandwidth is None:
        return problem.default_bandwidth() * EQUIVALENT[kernel], "default"
    if isinstance(bandwidth, str):
        check_choice("bandwidth", bandwidth, ["plugin"])
        return problem.plugin_bandwidth() * EQUIVALENT[kernel], "plugin"
    return check_number("bandwidth", bandwidth), "given"


def _refitter(spec: Specification, kernel: str, h: float, g: float | None) -> Refit:
    """A function that refits a bootstrap sample, with the same bandwidths and a shorter search.

    The estimate is bias-corrected at the pilot bandwidth `g`, unless `g` is None.
    """

    def refit(rows: Array, weights: Array) -> Array:
        x = spec.sample.exog[rows]
        transform = whitener(x, weights, spec.names)
        drawn = KernelProblem(spec.sample.endog[rows], rotate(x, transform), weights)
        # The correction starts from the Gaussian maximum, so skip the rectangular kernel's search.
        peaks = drawn.maximize(
            *(("gaussian", g) if g and kernel == "rectangular" else (kernel, h)), effort=4
        )
        if not peaks.converged[0]:
            raise FitError("The fit did not converge.")
        point = peaks.points[0] if g is None else corrected_point(drawn, peaks.points[0], g)
        return transform @ (drawn.origin + point)

    return refit


def _batch_refitter(
    spec: Specification,
    problem: KernelProblem,
    kernel: str,
    h: float,
    g: float | None,
    peaks: Array,
) -> RefitBatch | None:
    """A function that refits many bootstrap samples at once, or None if that is not possible.

    It requires a problem that Newton's method can search on the full sample.
    """
    whole = isinstance(thinned(spec.nobs), slice) and OuterProducts.fit_in_memory(*problem.x.shape)
    if kernel != "gaussian" or not whole or problem.criterion(kernel).is_wide:
        return None
    if len(peaks) > MOST_PEAKS:
        return None
    products = OuterProducts(problem.x)

    def refit_batch(weights: Array) -> Array:
        points = ResampledKernel(problem, products, weights).points(peaks, h, g)
        return (problem.origin + points) @ spec.sample.whiteners["exog"].T

    return refit_batch


def _rows_near(resid: Array, kernel: str, h: float) -> Array:
    """Flag the observations that inform the Hessian. Those with zero residuals do not."""
    sizes = np.abs(resid)
    return (sizes < QUADRATIC_WIDTH * h / EQUIVALENT[kernel]) & (sizes > 1e-6 * h)


def heap_remarks(spec: Specification, near: Array) -> Iterator[Remark]:
    """A warning if the response is heavily tied among the observations `near` the mode."""
    sample = spec.sample
    share = heap_share(sample.endog[near], None if sample.weights is None else sample.weights[near])
    if share > _rules.HEAP:
        yield Remark.doubt(
            f"One value of {spec.layout.response!r} accounts for {share:.0%} of the observations "
            "near the fitted mode. A count or heavily tied response has no density, so the "
            "estimates are drawn to the tied values and the standard errors are unreliable. Use a "
            "model for discrete outcomes."
        )


def _remarks(spec: Specification, near: Array, inference: str, resampled: bool) -> Iterator[Remark]:
    yield from heap_remarks(spec, near)
    if inference == "robust":
        return
    yield Remark.note(
        "If the disturbances are skewed, smoothing biases the intercept, and its confidence "
        "interval may have less than nominal coverage. Slopes are affected only if the shape of "
        "the disturbances' distribution varies with the regressors. Use inference='robust' to "
        "correct the bias."
    )
    if near.sum() < _rules.ENOUGH_ROWS * spec.k_exog and not resampled:
        yield Remark.note(
            f"Only {near.sum()} observations lie near the fitted mode. With so few, sandwich "
            "standard errors tend to be too small; prefer cov_type='bootstrap'."
        )


def _conventional(
    spec: Specification, problem: KernelProblem, kernel: str, h: float, peaks: Array
) -> Equations:
    best = peaks[0]
    criterion = problem.criterion(kernel)
    bread = invert(problem.curvature(kernel, best, h), "The kernel criterion's Hessian")
    return Equations(
        scores=lambda rows: criterion.scores(best, h, rows),
        bread=spec.sample.whiteners["exog"] @ bread,
        refit=_refitter(spec, kernel, h, None),
        refit_batch=_batch_refitter(spec, problem, kernel, h, None, peaks),
    )


def _log_advice(spec: Specification) -> str:
    """For a positive response, the advice to use a log link, as the end of a remark."""
    if spec.sample.endog.min() <= 0:
        return ""
    return (
        " A parametric model with a log link may suit this response better. Taking its log in the "
        "formula would change the estimand, since the mode of a log is not the log of the mode."
    )


def _remaining_bias(
    spec: Specification, correction: float, resid: Array, weights: Array | None
) -> list[Remark]:
    """A warning if bias may remain after the `correction`, which is in standard errors."""
    ranges = np.diff(quantile(resid, [0.01, 0.1, 0.5, 0.9, 0.99], weights))
    outer, inner = ranges[[0, 1] if ranges[1] < ranges[2] else [3, 2]]
    if correction > _rules.LARGE_CORRECTION:
        finding = f"The bias correction moves the fitted mode by {correction:.1f} standard errors."
    elif outer < _rules.EDGE * inner:
        finding = "The residuals end abruptly on one side."
    else:
        return []
    text = (
        f"{finding} The disturbances are very skewed, or their mode is near the edge of their "
        "support, so the remaining bias may reduce the coverage of the confidence intervals. "
        f"Compare a fit with a smaller bandwidth.{_log_advice(spec)}"
    )
    return [Remark.doubt(text)]


def _robust(
    spec: Specification,
    problem: KernelProblem,
    kernel: str,
    h: float,
    peaks: Array,
    rule: CovarianceRule,
) -> tuple[Array | None, Covariance]:
    """The corrected coefficients, and their covariance."""
    best = peaks[0]
    transform = spec.sample.whiteners["exog"]
    gaussian = h / EQUIVALENT[kernel]
    try:
        # A bandwidth that the user has narrowed already is not narrowed twice.
        suited = narrowed(problem, best, max(gaussian, problem.default_bandwidth(checked=False)))
        g = min(gaussian, suited)
        corrected = correct(problem, best, g)
    except FitError as error:
        return None, Covariance.withheld(spec.k_exog, rule.name, str(error))
    equations = Equations(
        scores=corrected.scores,
        bread=transform @ corrected.bread,
        refit=_refitter(spec, kernel, h, g),
        refit_batch=_batch_refitter(spec, problem, kernel, h, g, peaks),
        method="bias-corrected sandwich",
    )
    covariance = rule.apply(equations)
    scale = heteroscedasticity(problem)
    if scale.ratio > _rules.MOST_SPREAD:
        text = (
            f"The disturbances are heteroskedastic: their scale is at least {scale.ratio:.1f} "
            "times as large in the observations that identify the coefficient of "
            f"{spec.names[scale.column]!r} as in the rest. One bandwidth cannot suit both groups, "
            "so the confidence intervals can be too narrow. Fit the groups separately."
            + _log_advice(spec)
        )
        covariance = covariance.with_remarks(Remark.doubt(text))
    if g < _rules.NARROW * suited:
        text = (
            "The bandwidth is so narrow that the fit follows spurious peaks in the density, and "
            "the confidence intervals are too narrow. For inference, use a bandwidth of "
            f"{suited * EQUIVALENT[kernel]:.2g} or more."
        )
        covariance = covariance.with_remarks(Remark.doubt(text))
    resid = problem.resid - problem.x @ corrected.point
    covariance = covariance.with_remarks(
        *_remaining_bias(spec, corrected.size, resid, problem.weights)
    )
    return transform @ (problem.origin + corrected.point), covariance


def _rival_remarks(
    spec: Specification,
    heights: Callable[[Array], Array],
    peaks: LocalMaxima,
    center: Array,
    covariance: Covariance,
    rule: CovarianceRule,
) -> Iterator[Remark]:
    """A warning of a local maximum outside the intervals that is not significantly lower.

    The confidence intervals describe only the highest maximum, and in another sample the second
    could be higher. The test is Vuong's (1989), one-sided at 5%, applied to the observations'
    weighted kernel values, `heights`.
    """
    shifts = (peaks.points - peaks.points[0]) @ spec.sample.whiteners["exog"].T
    errors = np.sqrt(np.diag(covariance.matrix))
    distances = np.abs(shifts) / np.where(errors > 0, errors, np.inf)
    # The Bonferroni critical value makes the intervals hold jointly for all coefficients.
    outside = distances.max(axis=1) > -special.ndtri(0.025 / spec.k_exog)
    rivals = np.flatnonzero(outside & peaks.converged)
    weights = np.ones(spec.nobs) if spec.sample.weights is None else spec.sample.weights
    advice = "Report both solutions, which are in fit.local_maxima"
    advice += "." if rule.resamples else ", or use cov_type='bootstrap'."
    advice += " If the response has several modes, localmode estimates each of them."
    for rival in rivals[:_MOST_RIVALS]:
        gains = heights(peaks.points[0]) - heights(peaks.points[rival])
        centred = (gains - weights * gains.mean())[:, None]
        variance = rule.sampling.sandwich(Equations(centred.__getitem__, np.eye(1)), 0).item()
        if gains.sum() < -special.ndtri(0.05) * np.sqrt(variance):
            j = int(distances[rival].argmax())
            yield Remark.doubt(
                "A second solution, another local maximum, fits almost as well: its density is "
                f"{1 - peaks.values[rival] / peaks.values[0]:.1%} lower, which is not "
                f"statistically significant. There, the coefficient of {spec.names[j]!r} is "
                f"{center[j] + shifts[rival, j]:.3g}, outside its confidence interval, so the "
                f"intervals understate the uncertainty. {advice}"
            )
            return


def fit_kernel(
    spec: Specification,
    kernel: str,
    bandwidth: Any,
    inference: str,
    rule: CovarianceRule,
    use_t: bool | None,
) -> KernelFit:
    """Search for the maximum. The arguments are those of `KernelMode.fit`."""
    sample = spec.sample
    k = spec.k_exog
    transform = sample.whiteners["exog"]
    problem = KernelProblem(sample.endog, rotate(sample.exog, transform), sample.weights)
    h, bandwidth_rule = choose_bandwidth(problem, kernel, bandwidth)
    peaks = problem.maximize(kernel, h)
    best = peaks.points[0]

    near = _rows_near(problem.resid - problem.x @ best, kernel, h)
    center = None
    if near.sum() <= k + 1:
        reason = (
            f"Only {near.sum()} observations with nonzero residuals lie near the fitted mode: the "
            f"bandwidth {h:.3g} is too small for these data, or the response has ties. Try a "
            "larger bandwidth."
        )
        covariance = Covariance.withheld(k, rule.name, reason)
    elif inference == "robust":
        center, covariance = _robust(spec, problem, kernel, h, peaks.points, rule)
    elif kernel == "rectangular":
        covariance = Covariance.none(k, Remark.note(_CUBE_ROOT))
    else:
        covariance = rule.apply(_conventional(spec, problem, kernel, h, peaks.points))

    coefficients = (problem.origin + peaks.points) @ transform.T
    densities = peaks.values / h
    remarks: list[Remark] = []
    if not covariance.refused:
        remarks += _remarks(spec, near, inference, rule.resamples)
        remarks += _rival_remarks(
            spec,
            lambda point: problem.criterion(kernel).at(point, h)[0] * problem.shares,
            peaks,
            coefficients[0],
            covariance,
            rule,
        )
    return KernelFit(
        spec=spec,
        params=coefficients[0],
        covariance=covariance,
        converged=peaks.converged[0] and (not covariance.refused or covariance.kind == "none"),
        use_t=use_t,
        center=center,
        remarks=remarks,
        inference="conventional" if covariance.refused else inference,
        kernel=kernel,
        bandwidth=float(h),
        bandwidth_rule=bandwidth_rule,
        density=float(densities[0]),
        local_maxima=optima_table(peaks, coefficients, densities, spec.names),
    )


def fit_kernel_lasso(
    spec: Specification,
    bandwidth: Any,
    inference: str,
    request: LassoOptions,
    rule: CovarianceRule,
    use_t: bool | None,
) -> KernelFit:
    """The penalised Gaussian kernel fit, with standard errors from a refit at its bandwidth."""
    sample = spec.sample
    transform = sample.whiteners["exog"]
    problem = KernelProblem(sample.endog, rotate(sample.exog, transform), sample.weights)
    h, bandwidth_rule = choose_bandwidth(problem, "gaussian", bandwidth)
    peaks = problem.maximize("gaussian", h)
    if not peaks.converged[0]:
        raise FitError(
            "The unpenalised fit, which gives the adaptive lasso its weights, did not converge. "
            "Try a larger bandwidth."
        )
    criterion = problem.criterion("gaussian")
    lasso = index_lasso(
        criterion, peaks.points[0], h, transform, transform @ problem.origin, penalty_masks(spec)
    )
    selection = select(lasso, spec, request, rule)
    refit = fit_kernel(spec.restricted(selection.kept), "gaussian", h, inference, rule, use_t)
    point = np.linalg.solve(transform, selection.params) - problem.origin
    density = float(criterion.at(point, h)[0] @ problem.shares) / h
    maximum = pd.DataFrame([[*selection.params, density]], columns=[*spec.names, "objective"])
    fit = after_selection(spec, selection, refit)
    return replace(fit, density=density, local_maxima=maximum, bandwidth_rule=bandwidth_rule)
