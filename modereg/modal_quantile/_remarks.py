"""The warnings about data on which the mode, or its standard errors, cannot be trusted."""

from collections.abc import Iterator

import numpy as np

from .._errors import Remark
from .._typing import Array
from ..base._unimodality import MOST_TESTED, unimodality_remarks
from ..inference._covariance import Covariance
from ..inference._equations import Equations
from ..inference.sampling._structure import Sampling
from ..kernel._remarks import heap_remarks, remaining_bias, rival_remarks, rows_near
from ..numerics._dip import unrounded
from ..numerics._statistics import effective_rows, mass_points, mean, spread_rows
from ..optimize._peaks import LocalMaxima
from ..quantile._tails import is_far_tail, observations_beyond
from ..quantile._tied import limit_remarks, tie_remarks
from ._equations import Linearised
from ._specification import QuantileModeSpecification

_LEAST_RISE = 2.0  # In standard errors; see `_zero_mode_remarks`.


def _tie_remarks(spec: QuantileModeSpecification, linear: Linearised, tau: float) -> list[Remark]:
    resid, h = linear.fit.resid, linear.smoothing.bandwidth
    near = rows_near(linear.peak.scaled, "gaussian", h) | (resid == 0)
    return list(heap_remarks(spec, near)) or tie_remarks(
        resid, spec.nobs, spec.k_exog, 0.0, tau, spec.sample.endog
    )


def _zero_mode_remarks(resid: Array, weights: Array) -> Iterator[Remark]:
    """For the log link, warn unless the density rises significantly from zero to the mode.

    Under a flat density, the ratios of the smaller responses to their modes are uniform on (0, 1).
    """
    below = resid < 0
    ratios, weights = np.exp(resid[below]), weights[below]
    error = (12 * effective_rows(len(ratios), weights)) ** -0.5 if below.any() else np.inf
    if not below.any() or mean(ratios, weights) - 0.5 < _LEAST_RISE * error:
        yield Remark.doubt(
            "The density of the response does not rise significantly between zero and the fitted "
            "mode, so the mode may be at the edge of the support, at zero. The coefficients then "
            "describe an arbitrary low quantile. Report a quantile from zqr instead."
        )


def _edge_remarks(spec: QuantileModeSpecification, linear: Linearised, tau: float) -> list[Remark]:
    resid, weights = linear.fit.resid, linear.problem.weights
    if spec.link == "log" and (remarks := list(_zero_mode_remarks(resid, weights))):
        return remarks
    if is_far_tail(spec, tau):
        text = (
            f"Only about {observations_beyond(spec, tau):.2g} observations lie beyond the fitted "
            "mode, which is near the edge of the data, so the confidence intervals are unreliable. "
            "Report a more central quantile from zqr, or use parametricmode."
        )
        return [Remark.doubt(text)]
    is_positive = spec.link == "identity" and tau < 0.5 and spec.sample.endog.min() > 0
    advice = " For a positive response with a long right tail, use link='log'." * bool(is_positive)
    some = spread_rows(spec.nobs, 20 * MOST_TESTED)
    return remaining_bias(linear.correction.size, linear.peak.scaled[some], weights[some], advice)


def _dip_remarks(spec: QuantileModeSpecification, linear: Linearised, modes: Array) -> list[Remark]:
    some = spread_rows(spec.nobs, MOST_TESTED)
    y, modes = spec.sample.endog[some], modes[some]
    y = unrounded(y, np.lexsort((modes, y)))
    typical = np.median(modes)
    values = typical + (y - modes) / linear.smoothing.scale[some]
    if spec.link == "log":
        values = typical * y / modes
    advice = (
        "Add a regressor that separates the two groups, or use localmode, which estimates every "
        "mode along one or two regressors."
    )
    consequence = "so it describes only one of them"
    weights = linear.problem.weights[some]
    return unimodality_remarks(spec.layout.response, values, weights, advice, consequence)


def _rival_remarks(
    spec: QuantileModeSpecification,
    linear: Linearised,
    beta: Array,
    covariance: Covariance,
    sampling: Sampling,
) -> Iterator[Remark]:
    """Compare the fitted peak of the residuals with any other that a global search finds."""
    kernel, h = linear.peak.kernel, linear.smoothing.bandwidth
    found = kernel.maximize("gaussian", h, effort=4)
    distances = np.linalg.norm(found.points - linear.peak.at_fit, axis=1)
    order = np.argsort(np.arange(len(distances)) != distances.argmin(), kind="stable")
    peaks = LocalMaxima(*(values[order] for values in found))
    per_shift = spec.sample.whiteners["exog"] @ linear.per_shift[: spec.k_exog]
    return rival_remarks(
        spec,
        lambda point: kernel.criterion("gaussian").at(point, h)[0] * kernel.shares,
        peaks,
        beta + (peaks.points - peaks.points[0]) @ per_shift.T,
        covariance,
        sampling,
        "Compare a fit with a larger bandwidth.",
    )


def fit_remarks(
    spec: QuantileModeSpecification,
    linear: Linearised,
    beta: Array,
    equations: Equations,
    covariance: Covariance,
    sampling: Sampling,
) -> list[Remark]:
    """The warnings of a heap, a limit, an edge or a second mode. A heap can mimic the others."""
    y, resid = spec.sample.endog, linear.fit.resid
    tau = float(mean(linear.fit.taus, linear.problem.weights))
    if remarks := _tie_remarks(spec, linear, tau):
        return remarks
    modes = y * np.exp(-resid) if spec.link == "log" else y - resid
    errors = np.sqrt(np.diag(covariance.matrix)[: spec.k_exog])
    heaps = mass_points(y, spec.sample.weights)
    advice = "To allow for it, use parametricmode with upper=."
    remarks += limit_remarks(y, y - modes, heaps, equations, errors, tau, advice)
    remarks += _edge_remarks(spec, linear, tau)
    if remarks:
        return remarks
    return _dip_remarks(spec, linear, modes) or list(
        _rival_remarks(spec, linear, beta, covariance, sampling)
    )
