"""What a table of replicate weights reveals of the design that it was made from.

The tables have a row for each replicate and a column for each observation. A *factor* is a
replicate weight divided by the full-sample weight.
"""

import numpy as np

from ..._typing import Array
from ...numerics._linalg import row_blocks
from ...numerics._statistics import spread_rows

# Two units' deviations from one have a cosine of at most 1/2 under successive differences, and less
# under the other methods. Within a unit it is 1, apart from calibration.
_SAME_UNIT = 0.75
_BATCH = 64  # The number of observations that are tried at once as the first members of units.
_MOST_UNITS = 1000  # More units take too long to find. The ACS has 780 patterns of factors.


def recovered_units(factors: Array) -> Array | None:
    """The sampling unit of each observation, or None if there are too many units to find.

    Every replicate reweights the members of a unit alike. So each observation joins the first
    leading observation whose factors are nearly its own.
    """
    patterns = np.subtract(factors.T, 1, dtype=np.float32, order="C")
    lengths = np.sqrt(np.einsum("ir,ir->i", patterns, patterns))
    patterns /= np.maximum(lengths, 1e-6)[:, None]
    codes = np.zeros(len(patterns), dtype=np.intp)  # Zero is for weights that never change.
    # Sorting makes the choice of the leaders independent of the order of the rows.
    keys = patterns @ np.sqrt(np.arange(2, 2 + len(factors), dtype=np.float32))
    left = np.argsort(keys)
    left = left[lengths[left] > 1e-6]
    tried = found = 0
    while len(left):
        leaders = patterns[left[spread_rows(len(left), min(_BATCH, len(left)))]].T
        first = np.empty(len(left), dtype=np.intp)
        for rows in row_blocks(len(left), 4096):
            is_alike = patterns[left[rows]] @ leaders > _SAME_UNIT
            first[rows] = np.where(is_alike.any(axis=1), is_alike.argmax(axis=1), -1)
        joined = first >= 0
        codes[left[joined]] = 1 + tried + first[joined]
        left = left[~joined]
        tried += _BATCH
        new = len(np.unique(first[joined]))
        found += new
        if found + len(left) * new / joined.sum() > _MOST_UNITS:  # The number that this implies.
            return None
    return codes


def has_jackknife_pattern(factors: Array) -> bool:
    """Whether one replicate accounts for much of the variation in each observation's weight.

    That share is at least 1/2 in any jackknife, whatever its scales. With R replicates of the other
    kinds, it is a few times 1 / R.
    """
    squares = (factors[:, :: 1 + factors.shape[1] // 2000] - 1) ** 2
    return bool(squares.max(axis=0).sum() > 0.45 * squares.sum())


def odd_columns(weights: Array, full: Array) -> Array:
    """The positions of the few replicates, if any, that are plainly some other variable.

    Every replicate estimates the same population total, and follows the `full` weights.
    """
    means = weights.mean(axis=1)
    distances = np.abs(np.log(means / np.median(means)))
    is_odd = distances > max(np.log(3), 10 * np.median(distances))
    if np.ptp(full):
        squares = np.einsum("ri,ri->r", weights, weights) / len(full)
        deviations = np.sqrt(np.maximum(squares - means**2, 1e-12 * squares))
        correlations = weights @ (full - 1) / (len(full) * deviations * full.std())
        is_odd |= (correlations < 0.1) & (np.median(correlations) > 0.4)
    # In a small domain, the weights of many genuine replicates differ as much.
    return np.flatnonzero(is_odd & (is_odd.mean() < 0.2))
