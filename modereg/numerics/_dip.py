"""Hartigan and Hartigan's (1985) dip test of unimodality, for weighted and rounded data."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from ._statistics import effective_rows, quantile, silverman, spread

# The asymptotic 5% critical value of sqrt(n) times the dip for uniform data, the least favourable
# unimodal distribution. The exact value rises with n, so the test is conservative in small samples.
_CRITICAL = 0.543
# The dip is computed on a grid of _POINTS points of the distribution function and _LEVELS density
# levels, refined by as many levels near the best one. Both approximations can only reduce the dip.
_POINTS = 300
_LEVELS = 30
_TROUGH = 0.9  # The highest allowed ratio of the density at the trough to that at the lower mode.


def dip(x: Array, weights: Array) -> float:
    """Compute the dip statistic of the distinct, sorted values `x`.

    The dip is the distance from the empirical distribution function to the nearest unimodal one. It
    equals half the excess mass statistic of Mueller and Sawitzki (1991): the largest gain in excess
    mass from allowing a second interval, over all density levels.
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
        """For each level, the excess mass of the best two intervals minus that of the best one."""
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
    """Undo rounding by spreading tied values evenly over their rounding intervals.

    `order` sorts y, and determines the position of each tied value. A rounding interval extends
    halfway to the neighbouring values. If the data are heaped, as self-reports are at multiples of
    five, all values are also jittered over twice the distance between heaps. Uniform noise cannot
    add a mode to a unimodal density (Ibragimov 1956).
    """
    values, counts = np.unique(y, return_counts=True)
    if len(values) in (1, len(y)):
        return y
    edges = np.interp(np.arange(len(values) + 1) - 0.5, np.arange(len(values)), values)
    edges[[0, -1]] = 2 * values[[0, -1]] - edges[[1, -2]]
    # Modulo one, any run of multiples of an irrational number fills the unit interval evenly.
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
    """A significant dip statistic, its 5% critical value, and the two highest modes."""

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
    """Return the evidence of multimodality if the dip test rejects at the 5% level, or None.

    A bump that a kernel density estimate smooths away does not count as a mode, however large n is.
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
