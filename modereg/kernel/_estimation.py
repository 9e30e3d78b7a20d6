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

_MOST_RIVALS = 5  # The highest are tested. Each costs a pass over the data.
_CUBE_ROOT = (
    "The rectangular kernel's estimate is not normal in large samples, and the bootstrap fails for "
    "it, so it has no conventional errors. Use inference='robust'."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class KernelFit(Fit[Specification], tag="kernel fit"):
    kernel: str
    bandwidth: float
    bandwidth_rule: str
    density: float  # Of the residuals at zero, which is the maximised criterion.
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
    """The bootstrap's fit of a drawn sample: the same bandwidths, and a shorter search.

    It is corrected at the pilot bandwidth `g`, if there is one.
    """

    def refit(rows: Array, weights: Array) -> Array:
        x = spec.sample.exog[rows]
        transform = whitener(x, weights, spec.names)
        drawn = KernelProblem(spec.sample.endog[rows], rotate(x, transform), weights)
        # The correction starts at the Gaussian maximum, whatever the steps of a rectangular kernel.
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
    """The same for many samples at once, on the designs that are searched whole by Newton."""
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
    """Which rows inform the curvature. Those exactly on the fit do not."""
    sizes = np.abs(resid)
    return (sizes < QUADRATIC_WIDTH * h / EQUIVALENT[kernel]) & (sizes > 1e-6 * h)


def heap_remarks(spec: Specification, near: Array) -> Iterator[Remark]:
    """A warning if the rows `near` the mode are heavily tied."""
    sample = spec.sample
    share = heap_share(sample.endog[near], None if sample.weights is None else sample.weights[near])
    if share > _rules.HEAP:
        yield Remark.doubt(
            f"One value of {spec.layout.response!r} has {share:.0%} of the rows near the fit. A "
            "response with counts or heavy ties has no density, so the estimates follow the "
            "ties and the standard errors are unreliable. Use a model for discrete outcomes."
        )


def _remarks(spec: Specification, near: Array, inference: str, resampled: bool) -> Iterator[Remark]:
    yield from heap_remarks(spec, near)
    if inference == "robust":
        return
    yield Remark.note(
        "With skewed errors, smoothing biases the intercept and its interval can miss the "
        "mode. Slopes are affected only if the errors' shape varies with the regressors."
    )
    if near.sum() < _rules.ENOUGH_ROWS * spec.k_exog and not resampled:
        yield Remark.note(
            f"Only {near.sum()} rows lie near the fit. With so few, sandwich errors tend to be too "
            "small; prefer cov_type='bootstrap'."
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


def _remaining_bias(correction: float, resid: Array, weights: Array | None) -> list[Remark]:
    """A warning if one step is too little. The `correction` is in standard errors."""
    ranges = np.diff(quantile(resid, [0.01, 0.1, 0.5, 0.9, 0.99], weights))
    outer, inner = ranges[[0, 1] if ranges[1] < ranges[2] else [3, 2]]
    if correction > _rules.LARGE_CORRECTION:
        sign = f"The bias correction moves the fit by {correction:.1f} standard errors."
    elif outer < _rules.EDGE * inner:
        sign = "The residuals end abruptly on one side."
    else:
        return []
    text = (
        f"{sign} The errors are very skewed, or their mode is near the edge of their range, so "
        "enough bias can remain for the intervals to miss. Model the log of the response, or "
        "compare a smaller bandwidth."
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
    widest = heteroscedasticity(problem)
    if widest.ratio > _rules.MOST_SPREAD:
        text = (
            f"The errors are at least {widest.ratio:.1f} times as wide in the rows that fix "
            f"{spec.names[widest.column]!r} as in the rest. One bandwidth cannot suit both, so the "
            "intervals can be too narrow. Model the log of the response, or fit those rows apart."
        )
        covariance = covariance.with_remarks(Remark.doubt(text))
    if g < _rules.NARROW * suited:
        text = (
            "At so narrow a bandwidth the fit follows chance bumps, and the intervals are too "
            f"narrow. For inference, use {suited * EQUIVALENT[kernel]:.2g} or more."
        )
        covariance = covariance.with_remarks(Remark.doubt(text))
    resid = problem.resid - problem.x @ corrected.point
    covariance = covariance.with_remarks(*_remaining_bias(corrected.size, resid, problem.weights))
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

    The intervals describe the best maximum alone, and another sample could prefer such a rival. The
    test is Vuong's (1989), one-sided at 5%, on the observations' weighted kernel `heights`.
    """
    shifts = (peaks.points - peaks.points[0]) @ spec.sample.whiteners["exog"].T
    distances = np.abs(shifts) / np.sqrt(np.diag(covariance.matrix))
    # Bonferroni's limit makes the intervals hold for all the coefficients at once.
    outside = distances.max(axis=1) > -special.ndtri(0.025 / spec.k_exog)
    rivals = np.flatnonzero(outside & peaks.converged)
    weights = np.ones(spec.nobs) if spec.sample.weights is None else spec.sample.weights
    advice = "Report both solutions, which are in fit.local_maxima"
    advice += "." if rule.resamples else ", or use cov_type='bootstrap'."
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
            f"Only {near.sum()} rows lie near the fit and not exactly on it: the bandwidth "
            f"{h:.3g} is too small for these data, or the response has ties."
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
    """The penalised fit with a Gaussian kernel, and the errors of a refit at the same bandwidth."""
    sample = spec.sample
    transform = sample.whiteners["exog"]
    problem = KernelProblem(sample.endog, rotate(sample.exog, transform), sample.weights)
    h, bandwidth_rule = choose_bandwidth(problem, "gaussian", bandwidth)
    peaks = problem.maximize("gaussian", h)
    if not peaks.converged[0]:
        raise FitError("The unpenalised fit, which gives the weights, did not converge.")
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
