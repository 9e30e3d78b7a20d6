"""Weighted quantiles and measures of spread."""

from typing import Any

import numpy as np

from .._typing import Array


def quantile(x: Array, q: Any, weights: Array | None = None) -> Any:
    """Quantiles that average at a jump, so that integer weights act like repeated rows."""
    # Look just to each side of q. The two values differ only if q is at a jump.
    if weights is None:
        ranks = [
            np.clip(np.asarray(q) * len(x) + slack, 0, len(x) - 1).astype(int)
            for slack in (-1e-9, 1e-9)
        ]
        ordered = np.partition(x, np.ravel(ranks)) if len(x) > 100_000 else np.sort(x)
        return (ordered[ranks[0]] + ordered[ranks[1]]) / 2
    order = np.argsort(x)
    share = np.cumsum(weights[order]) / weights.sum()
    ends = [np.searchsorted(share, np.asarray(q) + slack) for slack in (-1e-12, 1e-12)]
    low, high = (x[order[np.minimum(end, len(x) - 1)]] for end in ends)
    return (low + high) / 2


def std(x: Array, weights: Array | None = None) -> float:
    """The weighted standard deviation, with ``ddof=1`` counted in rows."""
    deviations = x - np.average(x, weights=weights)
    return float(np.sqrt(np.average(deviations**2, weights=weights) * len(x) / max(len(x) - 1, 1)))


def mad(x: Array, weights: Array | None = None) -> float:
    """The median absolute deviation from the median, unscaled."""
    return float(quantile(np.abs(x - quantile(x, 0.5, weights)), 0.5, weights))


def spread(x: Array, weights: Array | None = None) -> float:
    """Silverman's (1986) scale: the smaller of the sd and IQR / 1.349, unless that is zero."""
    low, high = quantile(x, [0.25, 0.75], weights)
    deviation = std(x, weights)
    return min(deviation, float(high - low) / 1.349) or deviation


def effective_rows(rows: int, weights: Array | None) -> float:
    """Kish's effective sample size."""
    return float(rows if weights is None else weights.sum() ** 2 / (weights @ weights))


def heap_share(values: Array, weights: Array | None = None) -> float:
    """The weighted share of the most common value, or zero if fewer than ten rows have it."""
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    if counts.max(initial=0) < 10:  # So few can be tied by chance, or by copied rows.
        return 0.0
    masses = np.bincount(codes, weights)
    return float(masses[counts >= 10].max() / masses.sum())
