"""Weighted quantiles, measures of dispersion, and binned kernel density estimates."""

from typing import Any, NamedTuple

import numpy as np

from .._typing import Array

# Fewer tied observations can arise by chance or from duplicated observations.
FEWEST_TIES = 10


def quantile(x: Array, q: Any, weights: Array | None = None) -> Any:
    """Compute weighted quantiles, averaging at jumps so that integer weights act as frequencies."""
    # Look just to each side of q. The two values differ only if q is at a jump.
    if weights is None:
        places = np.add.outer((-1e-9, 1e-9), np.multiply(q, len(x)))
        ranks = np.minimum(places.astype(int), len(x) - 1)
        ordered = np.partition(x, ranks.ravel()) if len(x) > 100_000 else np.sort(x)
        low, high = ordered.take(ranks, mode="clip")
        return (low + high) / 2
    order = np.argsort(x)
    share = np.cumsum(weights[order]) / weights.sum()
    ends = [np.searchsorted(share, np.asarray(q) + slack) for slack in (-1e-12, 1e-12)]
    low, high = (x[order[np.minimum(end, len(x) - 1)]] for end in ends)
    return (low + high) / 2


def mean(x: Array, weights: Array | None = None) -> Any:
    """``numpy.average`` along the last axis, without the checks that take most of its time."""
    return x.sum(axis=-1) / x.shape[-1] if weights is None else x @ weights / weights.sum()


def std(x: Array, weights: Array | None = None) -> float:
    """The weighted standard deviation, with the correction ``n / (n - 1)`` for n observations."""
    deviations = x - np.average(x, weights=weights)
    return float(np.sqrt(np.average(deviations**2, weights=weights) * len(x) / max(len(x) - 1, 1)))


def mad(x: Array, weights: Array | None = None) -> float:
    """The median absolute deviation from the median, unscaled."""
    return float(quantile(np.abs(x - quantile(x, 0.5, weights)), 0.5, weights))


def typical_deviation(x: Array) -> float:
    """The median of the nonzero distances from the median: a scale for tolerances, never zero."""
    deviations = np.abs(x - np.median(x))
    return float(np.median(deviations[deviations > 0])) if deviations.any() else 1.0


def spread(x: Array, weights: Array | None = None) -> float:
    """Silverman's (1986) scale: the smaller of the sd and IQR / 1.349, unless that is zero."""
    low, high = quantile(x, [0.25, 0.75], weights)
    deviation = std(x, weights)
    return min(deviation, float(high - low) / 1.349) or deviation


def spread_rows(rows: int, most: int) -> Array:
    """Select all row positions, or about `most` that are evenly spaced but not periodic."""
    if rows <= most:
        return np.arange(rows)
    stretches = np.arange(most)
    chosen = ((stretches + stretches * np.sqrt(2) % 1) * (rows / most)).astype(np.intp)
    return chosen[np.diff(chosen, prepend=-1) > 0]  # Adjacent blocks can select the same row.


def effective_rows(rows: int, weights: Array | None) -> float:
    """Kish's effective sample size."""
    return float(rows if weights is None else weights.sum() ** 2 / (weights @ weights))


def kaplan_meier(times: Array, event: Array, weights: Array, entry: Array | None = None) -> Array:
    """Return the probability mass of each observation in the Kaplan-Meier (1958) estimate.

    A censored observation has no mass: its share is redistributed to the later observations.
    `weights` can have one row for each of several samples. With `entry`, an observation is at risk
    only after that time (delayed entry).
    """
    order = np.lexsort((~event, times))
    ordered = weights[..., order]
    at_risk = np.cumsum(ordered[..., ::-1], axis=-1)[..., ::-1]
    if entry is not None:
        by_entry = np.argsort(entry)
        waiting = np.append(np.cumsum(weights[by_entry][::-1])[::-1], 0)
        at_risk = np.maximum(at_risk - waiting[entry[by_entry].searchsorted(times[order])], ordered)
    survival = np.cumprod(1 - ordered * event[order] / at_risk, axis=-1)
    masses = np.empty(weights.shape)
    masses[..., order] = -np.diff(survival, prepend=1)
    return masses


def off_grid(values: Array, unit: float) -> Array:
    """Flag the values that are not a whole number of units from the first one."""
    steps = (values - values[:1]) / unit
    return np.abs(steps - np.round(steps)) > 0.01  # This allows for single precision.


def rounding_unit(values: Array) -> float | None:
    """The spacing of the grid on which tied values lie, or None if they lie on no grid."""
    distinct = np.unique(values)
    if len(distinct) in (1, len(values)):
        return None
    gaps = np.diff(distinct)
    span = gaps.sum()
    unit = span / np.round(gaps / gaps.min()).sum()
    return None if off_grid(distinct, unit).any() else float(unit)


def heap(values: Array, weights: Array | None = None) -> tuple[float, float]:
    """Return the tied value with the largest total weight, and that weight.

    Only values shared by at least ten observations count. If there is none, the weight is zero.
    """
    ordered = np.sort(values)
    run = FEWEST_TIES - 1
    if not (ordered[run:] == ordered[:-run]).any():
        return np.nan, 0.0
    distinct, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    masses = np.bincount(codes, weights) * (counts >= FEWEST_TIES)
    return float(distinct[masses.argmax()]), float(masses.max())


class MassPoint(NamedTuple):
    """A value that many observations share, and the range of quantile levels at which it lies."""

    value: float
    below: float
    share: float

    def contains(self, tau: Any) -> Any:
        return (self.below <= tau) & (tau <= self.below + self.share)

    @property
    def is_floor(self) -> bool:
        return self.below == 0

    @property
    def is_top_code(self) -> bool:
        return self.below + self.share > 1 - 1e-9


def mass_points(values: Array, weights: Array | None = None) -> list[MassPoint]:
    """Find a floor, a top code and one other heap, such as a minimum wage, in increasing order.

    Each has ten observations, 1% of the weight, and three times the weight of the values next to
    it. The ties of a rounded variable do not qualify, nor do heaps that recur at round numbers.
    """
    ordered = np.sort(values[:: 1 + len(values) // 20_000])
    # A subsample rules out most variables quickly.
    run = max(len(ordered) // 200, FEWEST_TIES - 1)
    if not (ordered[run:] == ordered[:-run]).any():
        return []
    distinct, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    shares = np.bincount(codes, weights)
    shares = shares / shares.sum()
    padded = np.pad(shares, 1)
    neighbours = np.maximum(padded[:-2], padded[2:])
    stands_out = (counts >= FEWEST_TIES) & (shares >= 0.01) & (shares > 3 * neighbours)
    inner = shares[1:-1]
    places = {0, len(shares) - 1}
    if len(inner) and np.sum(3 * inner > inner.max()) <= 2:
        places.add(1 + int(inner.argmax()))
    below = np.cumsum(padded)
    return [
        MassPoint(float(distinct[j]) + 0, float(below[j]), float(shares[j]))
        for j in sorted(places)
        if stands_out[j]
    ]


def heap_share(values: Array, weights: Array | None = None) -> float:
    """Return the share of the total weight at the value that `heap` finds."""
    mass = heap(values, weights)[1]
    return mass and mass / float(len(values) if weights is None else weights.sum())


# The half-width of Epanechnikov's quadratic kernel that smooths as much as a Gaussian of unit sd.
QUADRATIC_WIDTH = (30 * np.sqrt(np.pi)) ** 0.2
_REACH = 6  # Bandwidths beyond which the Gaussian kernel is cut off.


def density_peaks(
    bins: Array, masses: Array, bandwidth: float, prominence: float
) -> tuple[Array, Array]:
    """Return the locations and relative heights of a smoothed histogram's modes, highest first.

    `bins` holds the increasing positions of the non-empty bins. Both `bins` and `bandwidth` are
    measured in bin widths. A mode must rise above its surroundings by at least `prominence` times
    the maximum height.
    """
    from scipy import ndimage, signal  # Slow to import, and few fits need them.

    margin = int(_REACH * bandwidth) + 2
    # Long empty stretches are shortened, so that an outlier costs no memory.
    gaps = np.minimum(np.diff(bins), 2 * margin + 1).astype(int)
    places = margin + np.concatenate([[0], np.cumsum(gaps)])
    dense = np.zeros(places[-1] + margin + 1)
    dense[places] = masses
    smooth = ndimage.gaussian_filter1d(dense, bandwidth, mode="constant", truncate=_REACH)
    smooth /= smooth.max()
    peaks = signal.find_peaks(smooth, prominence=prominence)[0]
    peaks = peaks[np.argsort(-smooth[peaks].round(12), kind="stable")]
    nearest = np.minimum(places.searchsorted(peaks), len(places) - 1)
    # The vertex of the parabola through a peak's bin and its two neighbours.
    before, at, after = (smooth[peaks + step] for step in (-1, 0, 1))
    bend = np.maximum(2 * at - before - after, 1e-300)
    return bins[nearest] + (peaks - places[nearest]) + (after - before) / (2 * bend), at


def silverman(scale: float, rows: float) -> float:
    """Silverman's (1986, equation 3.31) bandwidth for a Gaussian kernel."""
    return 0.9 * scale * rows**-0.2
