"""The kernel mode estimate, with or without the lasso, its covariance and its remarks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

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
from ..numerics._statistics import mass_points
from ..optimize._lasso import index_lasso
from ..optimize._peaks import thinned
from ..selection._selection import LassoOptions, after_selection, penalty_masks, select
from . import _rules
from ._correction import correct, corrected_point, heteroscedasticity, narrowed
from ._criterion import EQUIVALENT, KernelProblem
from ._remarks import (
    heap_remarks,
    narrow_remarks,
    reach_remarks,
    remaining_bias,
    rival_remarks,
    rows_near,
)
from ._resampled import MOST_PEAKS, ResampledKernel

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
        " quantilemode with link='log' may suit this response better. Taking its log in the "
        "formula would change the estimand, since the mode of a log is not the log of the mode."
    )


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
    resid = problem.resid - problem.x @ corrected.point
    y, errors = spec.sample.endog, np.sqrt(np.abs(np.diag(covariance.matrix)))
    covariance = covariance.with_remarks(
        *reach_remarks(y, mass_points(y, spec.sample.weights), equations, errors),
        *narrow_remarks(g * EQUIVALENT[kernel], suited * EQUIVALENT[kernel]),
        *remaining_bias(corrected.size, resid, problem.weights, _log_advice(spec)),
    )
    return transform @ (problem.origin + corrected.point), covariance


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

    near = rows_near(problem.resid - problem.x @ best, kernel, h)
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
        advice = "Report both solutions, which are in fit.local_maxima"
        advice += "." if rule.resamples else ", or use cov_type='bootstrap'."
        remarks += rival_remarks(
            spec,
            lambda point: problem.criterion(kernel).at(point, h)[0] * problem.shares,
            peaks,
            coefficients,
            covariance,
            rule.sampling,
            advice,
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
