"""The warnings about data on which the mode, or its standard errors, cannot be trusted."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from .._errors import Remark
from .._typing import Array
from ..base._specification import is_short_panel
from ..base._unimodality import MOST_TESTED, unimodality_remarks
from ..inference._covariance import Covariance
from ..inference._equations import Equations
from ..inference.sampling._structure import Sampling
from ..kernel._criterion import KernelProblem
from ..kernel._remarks import heap_remarks, remaining_bias, rival_remarks, rows_near
from ..numerics._dip import unrounded
from ..numerics._statistics import effective_rows, mass_points, mean, spread_rows
from ..optimize._peaks import LocalMaxima
from ..quantile._tails import is_far_tail, observations_beyond
from ..quantile._tied import limit_remarks, tie_remarks
from ._equations import Linearised
from ._specification import QuantileModeSpecification

_MOST_ROWS = 100_000  # A subsample of this size shows the shape of the density.
_LEAST_RISE = 2.0  # In standard errors; see `_zero_mode_remarks`.
# Observations on the thinner side of the mode, for each fixed effect; see
# ``benchmarks/modal_quantile.py``.
_FEWEST_BEYOND = 5
# Groups for each observation in a group. The bias, in standard errors, grows as the square root of
# this ratio, and is about 0.6 here.
_MOST_GROUPS = 4
# A second peak of less than this relative height is a cluster of outliers, which the mode ignores.
_SECOND_PEAK = 0.5


def _tie_remarks(spec: QuantileModeSpecification, linear: Linearised, tau: float) -> list[Remark]:
    resid, h = linear.fit.resid, linear.smoothing.bandwidth
    near = rows_near(linear.peak.scaled, "gaussian", h) | (resid == 0)
    return list(heap_remarks(spec, near)) or tie_remarks(
        resid, spec.nobs, linear.problem.columns, 0.0, tau, spec.sample.endog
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
    some = spread_rows(spec.nobs, _MOST_ROWS)
    scaled, weights = linear.peak.scaled[some], weights[some]
    error = effective_rows(len(some), weights) ** -0.5  # About that of the tested ratio of ranges.
    return remaining_bias(linear.correction.size, scaled, weights, advice, error)


def _panel_remarks(spec: QuantileModeSpecification, linear: Linearised) -> Iterator[Remark]:
    """Warn of incidental parameters bias, which dummies cause as well as absorbed effects."""
    columns = linear.problem.columns
    length = spec.nobs / columns
    is_thin = length * min(linear.tau, 1 - linear.tau) < _FEWEST_BEYOND
    if (is_thin and is_short_panel(columns, spec.nobs)) or columns > _MOST_GROUPS * length:
        yield Remark.doubt(
            f"There are only {length:.1f} observations for each fixed effect or coefficient. This "
            "biases the mode's rank, and also the slopes if there is heteroskedasticity. The "
            "confidence intervals do not allow for this bias. Compare a fit by parametricmode."
        )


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


def _peaks(linear: Linearised) -> LocalMaxima:
    """The peaks of the residuals' density that a global search finds, with the fitted one first."""
    kernel = linear.peak.kernel
    some = spread_rows(len(kernel.y), _MOST_ROWS)
    part = KernelProblem(kernel.y[some], kernel.x[some], kernel.shares[some])
    found = part.maximize("gaussian", linear.smoothing.bandwidth, effort=4)
    found = found._replace(points=found.points + part.origin - kernel.origin)
    distances = np.linalg.norm(found.points - linear.peak.at_fit, axis=1)
    order = np.argsort(np.arange(len(distances)) != distances.argmin(), kind="stable")
    return LocalMaxima(*(values[order] for values in found))


def _rival_remarks(
    spec: QuantileModeSpecification,
    linear: Linearised,
    peaks: LocalMaxima,
    params: Array,
    covariance: Covariance,
    sampling: Sampling,
) -> Iterator[Remark]:
    kernel, h = linear.peak.kernel, linear.smoothing.bandwidth
    per_peak = linalg.block_diag(linear.problem.transform, spec.rank_design[1]) @ linear.per_peak
    return rival_remarks(
        spec,
        lambda point: kernel.criterion("gaussian").at(point, h)[0] * kernel.shares,
        peaks,
        params + (peaks.points - peaks.points[0]) @ per_peak.T,
        covariance,
        sampling,
        "Compare a fit with a larger bandwidth.",
    )


def fit_remarks(
    spec: QuantileModeSpecification,
    linear: Linearised,
    params: Array,
    equations: Equations,
    covariance: Covariance,
    sampling: Sampling,
) -> list[Remark]:
    """The warnings of a heap, a limit, an edge or a second mode. A heap can mimic the others."""
    y, resid = spec.sample.endog, linear.fit.resid
    tau = linear.tau
    if remarks := _tie_remarks(spec, linear, tau):
        return remarks
    modes = y * np.exp(-resid) if spec.link == "log" else y - resid
    errors = np.sqrt(np.diag(covariance.matrix)[: spec.k_exog])
    heaps = mass_points(y, spec.sample.weights)
    advice = "To allow for it, use parametricmode with upper=."
    remarks += limit_remarks(y, y - modes, heaps, equations, errors, tau, advice)
    remarks += _edge_remarks(spec, linear, tau)
    remarks += _panel_remarks(spec, linear)
    if remarks:
        return remarks
    peaks = _peaks(linear)
    if peaks.values[1:].max(initial=0) > _SECOND_PEAK * peaks.values[0]:
        remarks += _dip_remarks(spec, linear, modes)
    return remarks or list(_rival_remarks(spec, linear, peaks, params, covariance, sampling))
