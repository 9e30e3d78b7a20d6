"""Ties in the response: rounding, floors and top codes, and what they do to a quantile."""

import numpy as np

from .._errors import Remark
from .._typing import Array
from ..inference._cov_types import CovarianceRule
from ..inference._covariance import Covariance
from ..inference._equations import Equations
from ..numerics._statistics import MassPoint, heap_share
from . import _rules


def heap_near_fit(y: Array, resid: Array, weights: Array | None, bandwidth: float) -> float:
    """The share of the most common response among the observations within `bandwidth` of a fit."""
    near = np.flatnonzero(np.abs(resid) <= bandwidth)
    return heap_share(y[near], None if weights is None else weights[near])


def is_coarse(resid: Array, columns: int, tau: float) -> bool:
    """Whether ties make the estimate move in steps of more than two standard errors.

    The tied observations then outnumber twice those that cross the fit from one sample to the next.
    """
    excess = int((resid == 0).sum()) - columns
    return excess > max(10, 2 * np.sqrt(tau * (1 - tau) * columns * len(resid)))


def tied_covariance(
    rule: CovarianceRule, equations: Equations, resid: Array, columns: int, tau: float
) -> Covariance:
    """Apply the rule, unless ties would make its refits jump between a few values."""
    if not (rule.resamples and is_coarse(resid, columns, tau)):
        return rule.apply(equations)
    note = Remark.note(
        f"At tau = {tau:.4g}, ties would make the refits jump between a few values of the "
        "response, so the standard errors are linearised instead (Woodruff 1952)."
    )
    return CovarianceRule.apply(rule, equations).with_remarks(note)


def limit_remark(kind: str, limit: MassPoint, tau: float, beyond: float, advice: str) -> Remark:
    return Remark.doubt(
        f"The response has a {kind}: {limit.share:.0%} of the observations equal {limit.value:g}. "
        f"At tau = {tau:.4g} the fitted quantile lies beyond it for {beyond:.1%} of the sample, "
        f"which biases the slopes towards zero. {advice}"
    )


def limit_remarks(
    y: Array,
    resid: Array,
    heaps: list[MassPoint],
    equations: Equations,
    errors: Array,
    tau: float,
    advice: str = "",
) -> list[Remark]:
    """Warn if the fit reaches past a floor or a top code, so far as to bias its coefficients.

    All the observations out there lie on one side of the fit, whatever the true coefficients are.
    Their scores add up to the bias, to first order. `errors` are the coefficients' standard errors.
    """
    remarks = []
    for own in heaps:
        outwards = own.is_top_code - own.is_floor
        is_beyond = outwards * (y - resid - own.value) > 1e-9 * np.abs(resid)
        if not is_beyond.any():
            continue
        bias = (equations.bread @ (is_beyond @ equations.scores(slice(None))))[: len(errors)]
        if (np.abs(bias) > _rules.MOST_BIAS * errors).any():
            kind, remedy = "top code", "Mark the top-coded observations with censored="
            if own.is_floor:
                kind, remedy = "floor", "To allow for it, fit minus the response with censored="
            remedy += f", or use a {'higher' if own.is_floor else 'lower'} tau."
            remarks.append(limit_remark(kind, own, tau, is_beyond.mean(), advice or remedy))
    return remarks


def tie_remarks(
    resid: Array, rows: int, columns: int, heap: float, tau: float, y: Array
) -> list[Remark]:
    """A warning if many residuals are zero, or if the response is heaped near the quantile."""
    ties = int((resid == 0).sum())
    # A continuous response gives as many zeros as there are coefficients.
    many = max(min(3 * columns, columns + 0.1 * rows), _rules.TIES * rows)
    if ties > many or (len(resid) == rows and is_coarse(resid, columns, tau)):
        finding = f"{ties} of {rows} observations have zero residuals"
    elif heap > _rules.HEAP:
        finding = (
            f"The response is heaped: one value accounts for {heap:.0%} of the observations near "
            "the fitted quantile"
        )
    else:
        return []
    advice = (
        "If the response is rounded, add uniform noise within the rounding unit to it, and fit "
        "again."
    )
    for end, kind, way in (y.min(), "floor", "higher"), (y.max(), "top code", "lower"):
        if 2 * np.sum((resid == 0) & (y == end)) > max(ties, 2 * columns):
            advice = f"The quantile lies on the response's {kind} of {end:g}, so use a {way} tau."
    text = (
        f"{finding} at tau = {tau:.4g}. The standard errors assume a continuous response, and are "
        f"unreliable with such ties. {advice}"
    )
    return [Remark.doubt(text)]
