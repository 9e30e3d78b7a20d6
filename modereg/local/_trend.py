"""A rough linear trend that is subtracted from the response before its density is estimated.

For any function t, the modes of y given x are t(x) plus the modes of y - t(x) given x. The trend
therefore need not be accurate. It only stops a steep slope from blurring the density.
"""

import numpy as np

from .._typing import Array
from ..numerics._statistics import quantile, typical_deviation

_HUBER = 1.345 / 0.6745  # Huber's (1964) constant, in median absolute deviations.
_STEPS = 10


def trend_slopes(x: Array, y: Array, weights: Array) -> Array:
    """The slopes after a few steps of Huber's reweighted least squares."""
    # Leave out extreme regressors, against which Huber's weights give no protection.
    low, high = np.quantile(x, [0.01, 0.99], axis=0)
    weights = weights * ((x >= low) & (x <= high)).all(axis=1)
    scales = np.ptp(x, axis=0)
    design = np.column_stack([np.ones(len(y)), (x - low) / scales])
    resid = y = y - quantile(y, 0.5, weights)
    for _ in range(_STEPS):
        limit = _HUBER * typical_deviation(resid)
        root = np.sqrt(weights * limit / np.maximum(np.abs(resid), limit))
        coefficients = np.linalg.lstsq(design * root[:, None], y * root, rcond=None)[0]
        resid = y - design @ coefficients
    return coefficients[1:] / scales
