"""Warnings about ties in the response, which invalidate the standard errors of a quantile."""

import numpy as np

from .._errors import Remark
from .._typing import Array
from ..numerics._statistics import heap_share
from . import _rules


def heap_near_fit(y: Array, resid: Array, weights: Array | None, bandwidth: float) -> float:
    """The share of the most common response among the observations within `bandwidth` of a fit."""
    near = np.flatnonzero(np.abs(resid) <= bandwidth)
    return heap_share(y[near], None if weights is None else weights[near])


def tie_remarks(resid: Array, rows: int, columns: int, heap: float, tau: float) -> list[Remark]:
    """A warning if many residuals are zero, or if the response is heaped near the quantile."""
    ties = int((resid == 0).sum())
    # A continuous response gives as many zeros as there are coefficients.
    if ties > max(min(3 * columns, columns + 0.1 * rows), _rules.TIES * rows):
        finding = f"{ties} of {rows} observations have zero residuals"
    elif heap > _rules.HEAP:
        finding = (
            f"The response is heaped: one value accounts for {heap:.0%} of the observations near "
            "the fitted quantile"
        )
    else:
        return []
    text = (
        f"{finding} at tau = {tau:.4g}. The standard errors assume a continuous response, and are "
        "unreliable with such ties. If the response is rounded, add uniform noise within the "
        "rounding unit to it, and fit again."
    )
    return [Remark.doubt(text)]
