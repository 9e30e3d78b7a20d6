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
_TAKE_ALL = 0.01  # Rounding and calibration move the weights of a take-all unit, but by less.
_BATCH = 64  # The number of observations that are tried at once as the first members of units.
_MOST_UNITS = 1000  # More units take too long to find. The ACS has 780 patterns of factors.


def recovered_units(factors: Array) -> Array | None:
    """The sampling unit of each observation, or None if there are too many units to find.

    Every replicate reweights the members of a unit alike. So each observation joins the first
    leading observation whose factors are nearly its own. Those of take-all units get the code 0.
    """
    patterns = np.subtract(factors, 1, dtype=np.float32)
    lengths = np.sqrt(np.einsum("ri,ri->i", patterns, patterns))
    keys = np.sqrt(np.arange(2, 2 + len(factors), dtype=np.float32)) @ patterns
    codes = np.zeros(len(lengths), dtype=np.intp)
    left = np.arange(len(lengths))
    is_done = lengths <= _TAKE_ALL * lengths.max()
    tried = found = 0
    while not is_done.all():
        if is_done.any():
            left, patterns = left[~is_done], patterns.compress(~is_done, axis=1)
        # Sorting makes the choice of the leaders independent of the order of the rows.
        chosen = np.argsort(keys[left])[spread_rows(len(left), _BATCH)]
        leaders = patterns[:, chosen] / lengths[left[chosen]]
        first = np.empty(len(left), dtype=np.intp)
        for rows in row_blocks(len(left), 2048):
            is_alike = patterns[:, rows].T @ leaders > _SAME_UNIT * lengths[left[rows], None]
            places = is_alike.argmax(axis=1)
            first[rows] = np.where(is_alike[:, 0] | (places > 0), places, -1)
        is_done = first >= 0
        codes[left[is_done]] = 1 + tried + first[is_done]
        tried += _BATCH
        new = int(np.count_nonzero(np.bincount(first[is_done])))
        if found + new / is_done.mean() > _MOST_UNITS:  # The number of units that this implies.
            return None
        found += new
    return codes


def has_jackknife_pattern(factors: Array) -> bool:
    """Whether one replicate accounts for much of the variation in each observation's weight.

    That share is at least 1/2 in any jackknife, whatever its scales. With R replicates of the other
    kinds, it is a few times 1 / R.
    """
    squares = (factors[:, :: 1 + factors.shape[1] // 2000] - 1) ** 2
    return bool(squares.max(axis=0).sum() > 0.45 * squares.sum())


def odd_columns(weights: Array, full: Array, is_subpopulation: bool) -> Array:
    """The positions of the few replicates, if any, that are plainly some other variable.

    Every replicate estimates the same population total, and follows the `full` weights. In a
    subpopulation a genuine replicate can delete most observations, so only a vast gap counts.
    """
    step = 1 + len(full) // 10_000  # So gross a difference shows in a subsample.
    weights, full = np.ascontiguousarray(weights[:, ::step]), full[::step]
    means = np.maximum(weights.mean(axis=1), 1e-300)
    distances = np.abs(np.log(means / np.median(means)))
    is_odd = distances > max(np.log(100 if is_subpopulation else 3), 10 * np.median(distances))
    if np.ptp(full) and not is_subpopulation:
        squares = np.einsum("ri,ri->r", weights, weights) / len(full)
        deviations = np.sqrt(np.maximum(squares - means**2, 1e-12))
        correlations = weights @ (full - full.mean()) / (len(full) * deviations * full.std())
        is_odd |= (correlations < 0.1) & (np.median(correlations) > 0.4)
    return np.flatnonzero(is_odd & (is_odd.mean() < 0.2))
