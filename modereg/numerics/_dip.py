"""Hartigan and Hartigan's (1985) dip test of a single mode, for weighted and for rounded data."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from ._statistics import effective_rows, quantile, silverman, spread

# The limit of the root of n times the dip's 95% point for uniform data, the least favourable
# unimodal distribution. It rises with n, so the test is conservative in small samples.
_CRITICAL = 0.543
# The dip is found on this many points of the distribution function, and this many levels of the
# density, and as many again near the best level. Both can only make it smaller.
_POINTS = 300
_LEVELS = 30
_TROUGH = 0.9  # The most that the density between two modes can be, relative to the lower one.


def dip(x: Array, weights: Array) -> float:
    """The distance from the distribution function of distinct, sorted `x` to a unimodal one.

    It is half the excess mass of Mueller and Sawitzki (1991): the most that a second interval adds
    to the probability above any level of the density.
    """
    shares = np.cumsum(weights) / weights.sum()
    points = np.unique(shares.searchsorted(np.linspace(0, 1, _POINTS)).clip(max=len(x) - 1))
    # Each point has the values of the distribution function before and after its jump.
    places = np.repeat(x[points], 2)
    heights = np.column_stack([shares - weights / weights.sum(), shares])[points].ravel()
    reach = max(len(points) // 20, 1)
    masses, widths = (values[2 * reach :] - values[: -2 * reach] for values in (heights, places))
    spread_out = widths > 1e-12 * np.abs(places[2 * reach :])  # Elsewhere the values are tied.
    if not spread_out.any():
        return 0.0
    densities = masses[spread_out] / widths[spread_out]
    centred = places - places[len(places) // 2]

    def gains(levels: Array) -> Array:
        """For each level, the excess mass of the best two intervals less that of the best one."""
        excess = heights - levels[:, None] * centred
        one = np.maximum.accumulate(excess - np.minimum.accumulate(excess, axis=1), axis=1)
        two = excess + np.maximum.accumulate(one - excess, axis=1)
        return two.max(axis=1) - one[:, -1]

    levels = np.append(0, np.quantile(densities, np.linspace(0, 1, _LEVELS)))
    coarse = gains(levels)
    best = int(coarse.argmax())
    neighbours = levels[max(best - 1, 0) : best + 2]
    fine = gains(np.linspace(neighbours[0], neighbours[-1], _LEVELS))
    return float(max(coarse[best], fine.max()) / 2)


def unrounded(y: Array, order: Array) -> Array:
    """The values, with ties spread evenly over the ranges that were rounded to them.

    `order` sorts y, and decides the place of each tied value. A value's range reaches halfway to
    its neighbours. If some values are favoured, as multiples of five are in self-reports, all are
    also spread over twice the distance between those. Uniform noise cannot add a mode to a density
    that has one (Ibragimov 1956).
    """
    values, counts = np.unique(y, return_counts=True)
    if len(values) in (1, len(y)):
        return y
    edges = np.interp(np.arange(len(values) + 1) - 0.5, np.arange(len(values)), values)
    edges[[0, -1]] = 2 * values[[0, -1]] - edges[[1, -2]]
    # Multiples of an irrational number fill the unit interval evenly, in any run of them.
    first, second = np.outer([(5**0.5 - 1) / 2, 2**0.5], np.arange(len(y))) % 1
    codes = np.repeat(np.arange(len(values)), counts)
    spread_out = np.where(
        counts[codes] > 1, np.interp(codes + first, np.arange(len(edges)), edges), y[order]
    )
    neighbours = np.maximum(counts[:-2], counts[2:])
    favoured = values[1:-1][counts[1:-1] - neighbours > 2 * np.sqrt(counts[1:-1] + neighbours)]
    if len(favoured) > 2:  # Two such values could be the modes themselves.
        spread_out += 2 * np.median(np.diff(favoured)) * (second - 0.5)
    result = np.empty(len(y))
    result[order] = spread_out
    return result


class SeveralModes(NamedTuple):
    """A dip above its 5% critical value, and the places of the two highest modes."""

    dip: float
    critical: float
    modes: tuple[float, float]


def _two_modes(x: Array, weights: Array, observations: float) -> tuple[float, float] | None:
    """The two highest modes of a kernel density estimate that have a trough between them."""
    bandwidth = silverman(spread(x, weights), observations)
    grid = np.unique(quantile(x, np.linspace(0.005, 0.995, 100), weights))
    grid = np.sort(np.append(grid, (grid[1:] + grid[:-1]) / 2))
    density = np.exp(-(((grid[:, None] - x) / bandwidth) ** 2) / 2) @ weights
    top = int(density.argmax())
    troughs = np.concatenate(
        [np.minimum.accumulate(density[top::-1])[:0:-1], np.minimum.accumulate(density[top:])]
    )
    rivals = np.where(troughs < _TROUGH * density, density - troughs, 0)
    if not rivals.any():
        return None
    low, high = sorted(grid[[top, int(rivals.argmax())]].tolist())
    return low, high


def several_modes(x: Array, weights: Array) -> SeveralModes | None:
    """The evidence of more than one mode, if the dip test rejects at the 5% level.

    A ripple that a kernel density estimate smooths away is no second mode, however large n is.
    """
    order = np.argsort(x)
    x, weights = x[order], weights[order]
    if len(x) < 10 or x[0] == x[-1]:
        return None
    observations = effective_rows(len(x), weights)
    statistic = dip(x, weights)
    critical = _CRITICAL / np.sqrt(observations)
    modes = _two_modes(x, weights, observations) if statistic > critical else None
    return modes and SeveralModes(statistic, float(critical), modes)
