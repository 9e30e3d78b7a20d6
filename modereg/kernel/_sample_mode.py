"""The mode of one sample."""

import math
from typing import Any

import numpy as np
import pandas as pd

from .._docs import documented
from .._errors import DataError, DataWarning, warn
from .._options import check_choice, check_number
from .._typing import Array
from ..data._sample import check_finite
from ..data._table import read_options
from ..numerics._statistics import (
    density_peaks,
    effective_rows,
    heap,
    mean,
    quantile,
    silverman,
    std,
)

_BINS = 8  # Bins per bandwidth.
_NEAR_ZERO = 3  # In bandwidths. Nearer to zero, a Gaussian kernel reaches past it.
_FEWEST = 30  # With fewer values, the bandwidth is so wide that any mode seems near zero.
_HEAP_OF_ZEROS = 0.05  # A smaller share of zeros is taken to be rounding, and left out.
_CAPPED = 10  # The number of smallest values whose weights are capped.


def _read(x: Any, weights: Any) -> tuple[Array, Array | None]:
    if np.ndim(x) == 0 or np.shape(x)[1:] not in ((), (1,)):
        raise DataError("x must be one column of numbers.")
    index = x.index if isinstance(x, pd.Series) else None
    arrays = read_options({"x": x, "weights": weights}, None, index, len(x))
    values = arrays["x"]
    sizes = arrays.get("weights")
    keep = ~np.isnan(values) if sizes is None else ~np.isnan(values) & (sizes > 0)
    if not keep.any():
        raise DataError("x has no non-missing values with a positive weight.")
    check_finite(values[keep], ["x"])
    return values[keep], None if sizes is None else sizes[keep] / sizes[keep].mean()


def _default_bandwidth(x: Array, weights: Array | None) -> float:
    """R's ``bw.nrd0``."""
    quartiles = [0.25, 0.75]
    low, high = np.quantile(x, quartiles) if weights is None else quantile(x, quartiles, weights)
    deviation = std(x, weights)
    scale = min(deviation, (high - low) / 1.34) or deviation
    return silverman(scale, effective_rows(len(x), weights))


def _histogram(positions: Array, weights: Array | None) -> tuple[Array, Array]:
    """Linear binning: each value is shared between the two nearest integers."""
    floors = np.floor(positions)
    shares = positions - floors
    sizes = 1.0 if weights is None else weights
    ends = np.append(floors, floors + 1)
    masses = np.append(sizes * (1 - shares), sizes * shares)
    if np.ptp(ends) < 4 * len(ends) + 1000:
        totals = np.bincount((ends - ends.min()).astype(int), masses)
        return np.arange(len(totals)) + ends.min(), totals
    codes, bins = pd.factorize(ends, sort=True)
    return bins, np.bincount(codes, masses)


def _polish(z: Array, weights: Array | None, start: float) -> tuple[float, float]:
    """The nearest peak of the unbinned density estimate with unit bandwidth, and its height."""
    near = np.abs(z - start) < 9  # Farther out the kernel is below 1e-17.
    z = z[near]
    sizes = 1.0 if weights is None else weights[near]
    for _ in range(50):
        u = z - start
        kernel = sizes * np.exp(-u * u / 2)
        height = kernel.sum()
        # Newton's step. Where the estimate is not concave, it is a short step uphill.
        step = kernel @ u / max(height - kernel @ (u * u), 1e-4 * height)
        start += np.clip(step, -0.2, 0.2)
        if abs(step) < 1e-9:
            break
    return float(start), float(height)


def _parzen(
    x: Array, weights: Array | None, bandwidth: Any, prominence: float, floor: float
) -> Array:
    """The peaks at least `floor` as high as the highest, highest first."""
    if bandwidth is not None:
        check_number("bandwidth", bandwidth)
    if x.min() == x.max():
        return x[:1]
    h = bandwidth or _default_bandwidth(x, weights)
    peaks = _peaks(x, weights, h, prominence, floor)
    if bandwidth is None and x.min() >= 0 and peaks[0] < _NEAR_ZERO * h:
        peaks[0] = _nonnegative_mode(x, weights, peaks[0])
    return peaks


def _nonnegative_mode(x: Array, weights: Array | None, usual: float) -> float:
    """The mode of a variable that may have zeros, if the `usual` estimate is near zero."""
    is_positive = x > 0
    if is_positive.sum() < _FEWEST:
        return usual
    of_positive = _mode_near_zero(x[is_positive], None if weights is None else weights[is_positive])
    zeros = 1 - mean(is_positive, weights)
    if zeros < _HEAP_OF_ZEROS:
        return of_positive
    if heap(x, weights)[0] != 0:  # Counts, of which another value is the most frequent.
        return usual
    warn(
        f"{zeros:.0%} of the values are exactly zero, so the mode is zero. The mode of the "
        f"positive values is {of_positive:.3g}; to get it, leave out the zeros.",
        DataWarning,
    )
    return 0.0


def _peaks(x: Array, weights: Array | None, h: float, prominence: float, floor: float) -> Array:
    middle = float(np.median(x))
    z = (x - middle) / h
    places, heights = density_peaks(*_histogram(z * _BINS, weights), _BINS, prominence)
    peaks = [_polish(z, weights, place / _BINS) for place in places[heights >= floor]]
    return middle + h * np.array([place for place, _ in sorted(peaks, key=lambda peak: -peak[1])])


def _mode_near_zero(x: Array, weights: Array | None) -> float:
    """The mode of a positive variable, from a kernel estimate for its log.

    The density of x is that of log x divided by x, so each observation gets the weight 1 / x. The
    kernel then narrows towards zero, where a fixed one would spill over and move the peak up.
    """
    logs = np.log(x)
    # Without a cap, the weights of the smallest few values would make each of them a peak.
    least = max(np.sort(x)[min(_CAPPED, len(x) // 10)], quantile(x, 0.002, weights))
    sizes = (1 if weights is None else weights) * least / np.maximum(x, least)
    return float(np.exp(_peaks(logs, sizes, _default_bandwidth(logs, weights), 0.0, 0.99)[0]))


def _shortest_half(x: Array) -> Array:
    """The half of sorted values with the least range. Tied halves give their mean position."""
    size = math.ceil(len(x) / 2)
    ranges = x[size - 1 :] - x[: len(x) - size + 1]
    first = int(np.flatnonzero(ranges == ranges.min()).mean())
    return x[first : first + size]


def _half_sample(x: Array) -> float:
    while len(x) > 3:
        x = _shortest_half(x)
    if len(x) == 3:
        lean = 2 * x[1] - x[0] - x[2]
        x = x[:2] if lean < 0 else x[1:] if lean > 0 else x[1:2]
    return float(x.mean())


def mode(
    x: Any, method: str = "parzen", *, bandwidth: float | None = None, weights: Any = None
) -> float:
    """Estimate the mode of a continuous sample.

    Parameters
    ----------
    x : array_like
        The sample. Missing values are dropped.
    method : {"parzen", "hsm", "shorth"}
        The estimator. "parzen" is the maximum of a Gaussian kernel density estimate (Parzen 1962).
        "hsm", or "half_sample", is the half-sample mode (Bickel and Fruehwirth 2006). "shorth" is
        the mean of the shortest half of the sample. The definitions follow R's modeest, but
        "parzen" finds the global maximum where modeest may stop at a local one.
    bandwidth : float, optional
        The kernel's standard deviation; by default Silverman's rule, R's ``bw.nrd0``. By default,
        if a nonnegative sample peaks within three bandwidths of zero, as costs do, the kernel
        smooths its log instead. The result is still the mode of `x` itself. If 5% or more of such
        a sample are zeros, the result is zero, and a warning gives the mode of the rest.
    weights : array_like, optional
        Sampling weights. Only "parzen" supports them.

    Returns
    -------
    float

    Examples
    --------
    >>> from modereg import datasets, mode
    >>> round(mode(datasets.load_bmi()["bmi"]), 1)
    27.2
    """
    method = check_choice("method", method, ("parzen", "hsm", "half_sample", "shorth"))
    values, sizes = _read(x, weights)
    if method == "parzen":
        # Binned heights are approximate, so refine every peak within 1% of the highest.
        return float(_parzen(values, sizes, bandwidth, 0.0, floor=0.99)[0])
    if weights is not None or bandwidth is not None:
        raise ValueError(f"method={method!r} takes no weights and no bandwidth; use 'parzen'.")
    ordered = np.sort(values)
    return float(_shortest_half(ordered).mean()) if method == "shorth" else _half_sample(ordered)


@documented(mode)
def modes(
    x: Any, *, bandwidth: float | None = None, weights: Any = None, prominence: float = 0.05
) -> Array:
    """List the modes of a sample, highest first, from a Gaussian kernel density estimate.

    Parameters
    ----------
    {x, bandwidth, weights}
    prominence : float
        A peak is reported if the density falls by at least this fraction of its maximum between
        that peak and any higher one. Zero lists every local maximum. This is not a significance
        test.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import modes
    >>> x = np.random.default_rng(0).normal(np.repeat([1, 7], [2000, 1000]))
    >>> modes(x).round()
    array([1., 7.])
    """
    if prominence != 0:
        check_number("prominence", prominence, 0, 1)
    return _parzen(*_read(x, weights), bandwidth, prominence, floor=0.0)
