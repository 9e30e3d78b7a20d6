"""Prediction intervals from the residuals of a fit with no parametric distribution."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, RemovedDataError
from .._typing import Array
from ..base._solution import Solution, rows_of
from ..effects._prediction import check_interval, interval_frame
from ..numerics._statistics import effective_rows, quantile


def _residual_range(resid: Array, weights: Array | None, coverage: float, shortest: bool) -> Array:
    rows = effective_rows(len(resid), weights)
    # Order statistics that are k apart enclose a new observation with probability k / (n + 1).
    share = coverage * (rows + 1) / rows
    if shortest:  # The shortest of many ranges undercovers, so apply Frey's (2013) correction.
        share = coverage + 1.12 * np.sqrt((1 - coverage) / rows)
    if share >= 1:
        raise DataError(
            f"{len(resid)} residuals are too few for a prediction interval with coverage "
            f"{coverage:g}. Use a lower coverage."
        )
    if not shortest:
        return quantile(resid, [(1 - share) / 2, (1 + share) / 2], weights)
    order = np.argsort(resid)
    sizes = np.ones(len(resid)) if weights is None else weights[order]
    up_to = np.cumsum(sizes) / sizes.sum()
    last = up_to.searchsorted(np.append(0, up_to[:-1]) + share - 1e-12)
    first = np.flatnonzero(last < len(resid))
    ranges = resid[order][np.column_stack([first, last[first]])]
    return ranges[np.diff(ranges).argmin()]


def residual_intervals(
    solution: Solution[Any], new: Any, coverage: float, shortest: bool, transform: bool
) -> pd.DataFrame:
    """Prediction intervals that add the same range of residuals to each predicted mode."""
    check_interval(coverage, shortest)
    spec = solution.spec
    if not spec.source.has_rows:
        raise RemovedDataError(
            "prediction_interval needs the residuals of the fit, which remove_data() has removed."
        )
    predictor = solution.predictor
    resid = spec.sample.endog - predictor(rows_of(spec))
    ends = _residual_range(resid, spec.sample.weights, coverage, shortest)
    rows = rows_of(spec, new, transform)
    return interval_frame(predictor(rows)[:, None] + ends, rows.labels)
