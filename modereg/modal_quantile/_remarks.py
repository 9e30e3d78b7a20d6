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
from ..kernel._remarks import heap_remarks, reach_remarks, remaining_bias, rival_remarks, rows_near
from ..numerics._dip import unrounded
from ..numerics._statistics import effective_rows, mass_points, mean, quantile, spread_rows
from ..optimize._peaks import LocalMaxima, newton_ascent
from ..quantile._tails import is_far_tail, observations_beyond
from ..quantile._tied import limit_remarks, tie_remarks
from ._equations import Linearised
from ._specification import QuantileModeSpecification

_MOST_ROWS = 100_000  # A subsample of this size shows the shape of the density.
# The corrected bias, in standard errors, grows with the power 5.5 of the bandwidth. At this
# multiple of the default it is nine times as large.
_WIDE = 1.5
_LEAST_RISE = 2.0  # In standard errors; see `_zero_mode_remarks`.
# Observations between the mode and the nearer end of the distribution, per fixed effect; see
# ``benchmarks/modal_quantile.py``.
_FEWEST_BEYOND = 5
# Groups for each observation in a group. The bias, in standard errors, grows as the square root of
# this ratio, and is about 0.6 here.
_MOST_GROUPS = 4
# A second peak of less than this relative height is a cluster of outliers, which the mode ignores.
_SECOND_PEAK = 0.5
_HIGHER_PEAK = 1.05  # A peak within this factor of the fitted one counts as a second solution.
_BINS = 5  # Of the fitted values.
# A gap in rank at the median, beyond two standard errors. It is a quarter of a normal standard
# deviation. A smaller one is the ordinary error of a linear approximation.
_LARGE_GAP = 0.1


def wide_remarks(bandwidth: float, default: float) -> Iterator[Remark]:
    if bandwidth > _WIDE * default:
        yield Remark.doubt(
            f"The bandwidth is {bandwidth / default:.2g} times its default of {default:.2g}, so "
            "smoothing may bias the mode by more than the confidence intervals allow. With the log "
            "link, the bandwidth is in units of the log. Leave out bandwidth=."
        )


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
            "mode. Either the sample is too small to locate the mode, or the mode is at the edge "
            "of the support, at zero. The coefficients may thus describe an arbitrary low "
            "quantile. Report them as such, or use parametricmode."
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
            + " A smooth term counts with its effective degrees of freedom."
            * bool(spec.curves)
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
    kernel, h = linear.peak.kernel, linear.smoothing.bandwidth
    some = spread_rows(len(kernel.y), _MOST_ROWS)
    part = KernelProblem(kernel.y[some], kernel.x[some], kernel.shares[some])
    found = part.maximize("gaussian", h, effort=4)
    at_fit = linear.peak.at_fit + kernel.origin - part.origin
    own = newton_ascent(part.criterion("gaussian"), at_fit[None], h)
    is_other = np.linalg.norm(found.points - own.points[0], axis=1) > h / 10
    peaks = LocalMaxima(*(np.concatenate([a, b[is_other]]) for a, b in zip(own, found)))
    return peaks._replace(points=peaks.points + part.origin - kernel.origin)


def _higher_peak_remarks(peaks: LocalMaxima) -> Iterator[Remark]:
    ratio = peaks.values.max() / peaks.values[0]
    if ratio > _HIGHER_PEAK:
        yield Remark.doubt(
            f"The residuals' density has another peak that is {ratio:.1f} times as high as the one "
            "at the fitted mode, so the fit is only a local mode. The usual cause is a formula "
            "with the wrong curvature. Plot the residuals against the fitted values, and add "
            "nonlinear terms or change the link."
        )


def _curvature_remarks(linear: Linearised, sampling: Sampling) -> Iterator[Remark]:
    """Warn if the share below the fit is far from the mode's rank in a range of fitted values.

    The test of the rank can miss this, since a density that the fit has left is also flat there.
    """
    fit, weights = linear.fit, linear.problem.weights
    fitted = linear.problem.y - fit.resid
    some = spread_rows(len(fitted), _MOST_ROWS)
    edges = quantile(fitted[some], np.arange(1, _BINS) / _BINS, weights[some])
    # The margin keeps equal fitted values in one bin, whatever their rounding errors.
    bins = (edges + 1e-9 * np.abs(fitted[some]).max()).searchsorted(fitted)
    totals = np.maximum(np.bincount(bins, weights, _BINS), 1e-300)
    excess = weights * ((fit.resid < 0) - fit.taus) * (fit.resid != 0) / totals[bins]
    gaps = np.bincount(bins, excess, _BINS)
    ranks = np.clip(np.bincount(bins, weights * fit.taus, _BINS) / totals, 1e-6, 1 - 1e-6)
    shares = np.clip(ranks + gaps, 0, 1)
    # On the arcsine scale, a gap means the same in the centre and in a tail.
    sizes = np.abs(np.arcsin(shares**0.5) - np.arcsin(ranks**0.5))
    if sizes.max() < _LARGE_GAP:
        return
    centred = excess - weights * (gaps / totals)[bins]
    equations = Equations(
        lambda rows: np.eye(_BINS)[bins[rows]] * centred[rows, None], np.eye(_BINS)
    )
    under_null = np.bincount(bins, weights**2 * fit.taus * (1 - fit.taus), _BINS) ** 0.5 / totals
    errors = np.maximum(np.abs(np.diag(sampling.sandwich(equations, 0))) ** 0.5, under_null)
    sizes -= errors / np.sqrt(ranks * (1 - ranks))  # Two standard errors, on that scale.
    if sizes.max() > _LARGE_GAP:
        below, rank = shares[sizes.argmax()], ranks[sizes.argmax()]
        yield Remark.doubt(
            f"In one range of the fitted values, {below:.0%} of the observations lie below the "
            f"fitted mode, where the model implies {rank:.0%}. The formula has the wrong "
            "curvature, so the fitted modes are biased. Add nonlinear terms, or change the link."
        )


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
        "Look at plot_density().",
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
    of_kernel = equations.bread[: spec.k_exog, -linear.problem.z.shape[1] :]
    pull = Equations(linear.correction.scores, of_kernel)
    remarks = remarks or list(reach_remarks(y, heaps, pull, errors))
    remarks += _edge_remarks(spec, linear, tau)
    remarks += _panel_remarks(spec, linear)
    remarks += _curvature_remarks(linear, sampling)
    if remarks:
        return remarks
    peaks = _peaks(linear)
    if peaks.values[1:].max(initial=0) > _SECOND_PEAK * peaks.values[0]:
        remarks += _dip_remarks(spec, linear, modes) or _higher_peak_remarks(peaks)
    return remarks or list(_rival_remarks(spec, linear, peaks, params, covariance, sampling))
