"""Warnings of ties in the response, under which a quantile's standard errors do not hold."""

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
    """A warning if many residuals are zero, or if the `heap_near_fit` is large."""
    ties = int((resid == 0).sum())
    # A continuous response gives as many zeros as there are columns.
    if ties > max(min(3 * columns, columns + 0.1 * rows), 0.05 * rows):
        finding = f"{ties} of {rows} rows lie exactly on the fit"
    elif heap > _rules.HEAP:
        finding = f"The response is heaped: one value has {heap:.0%} of the rows near the fit"
    else:
        return []
    text = (
        f"{finding} at tau = {tau:.4g}. The standard errors assume a continuous response, and are "
        "unreliable with such ties."
    )
    return [Remark.doubt(text)]
