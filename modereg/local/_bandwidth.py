"""Least-squares cross-validation of a conditional density (Hall, Racine and Li 2004)."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..numerics._statistics import quantile, silverman, spread
from ..storage._tagged import tagged_tuple
from ._grid import CellTable, Nodes, bell, gaussian
from ._windows import Factors

_REGRESSOR_WIDTHS = np.geomspace(0.025, 1, 11)  # In units of the regressor's spread.
_STEP = 1.3  # The ratio of neighbouring bandwidths of the response.
_MOST_STEPS = 30
_GOLDEN = (np.sqrt(5) - 1) / 2  # Its multiples are the most evenly spread, modulo one.
# Smoothing flattens a peak much more than it moves it, so a mode needs more smoothing than its
# density does. The factor was chosen on some designs of benchmarks/local_modes.py, and is checked
# on the others.
_WIDER = 1.3


@tagged_tuple("local bandwidths")
class Bandwidths(NamedTuple):
    regressors: Array
    response: float


class Choice(NamedTuple):
    score: float
    regressors: Array
    response: float


def _nearest_gaps(values: Array) -> Array:
    """The distance from each of some sorted values to its nearer neighbour."""
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    return np.minimum(gaps[1:], gaps[:-1])


def _heap_spacings(distinct: Array, counts: Array) -> Array:
    """The distance from each tied value to the nearest that is at least half as common."""
    spacings = np.zeros(len(distinct))
    peers = np.arange(len(distinct))
    for count in np.unique(counts[counts > 1]):
        peers = peers[2 * counts[peers] >= count]
        is_own = counts[peers] == count
        spacings[peers[is_own]] = _nearest_gaps(distinct[peers])[is_own]
    return spacings


def tie_widths(y: Array, weights: Array) -> Array:
    """The range of true values that each tied response stands for; zero for the others.

    For rounded data, that is the unit of rounding. If some values are favoured, such as multiples
    of five, it is their spacing. For a lone heap, it is its share of the sample divided by the
    density near it.
    """
    distinct, codes, counts = np.unique(y, return_inverse=True, return_counts=True)
    masses = np.bincount(codes, weights)
    scale = spread(y, weights)
    reach = np.sqrt(3) * silverman(scale, len(y))  # That of a uniform kernel.
    running = np.append(0, np.cumsum(masses))
    first, last = np.searchsorted(distinct, [distinct - reach, distinct + reach])
    displaced = 2 * reach * masses / (running[last] - running[first])
    spacings = _heap_spacings(distinct, counts)
    # Heaps that are further apart than the response's spread are mass points, not rounding.
    spacings = np.where(spacings <= scale, spacings, _nearest_gaps(distinct))
    return (np.maximum(displaced, spacings) * (counts > 1))[codes]


def recording_unit(y: Array, weights: Array, widths: Array) -> float:
    """A high one of the `tie_widths`, apart from that of the commonest value, a possible limit."""
    distinct, counts = np.unique(y, return_counts=True)
    rest = y != distinct[counts.argmax()]
    return float(quantile(widths[rest], 0.9, weights[rest]))


def untied(x: Array, y: Array, widths: Array) -> Array:
    """Spread tied responses evenly over twice their width, independently of the regressors.

    Ties reward a bandwidth near zero in cross-validation (Silverman 1986, section 3.4.3).
    """
    shares = np.empty(len(y))
    shares[np.lexsort((*x.T, y))] = np.arange(len(y)) * _GOLDEN % 1
    return y + widths * (2 * shares - 1)


def least_width(table: CellTable, unit: float) -> float:
    """The smallest useful bandwidth of the response, given the resolution of the data."""
    cell = float(quantile(table.widths, 0.5, table.weights.sum(axis=0)))
    # Smoothing by 0.6 of a grid's spacing leaves a ripple of 2 exp(-2 pi^2 0.6^2), or 0.2%.
    return max(2 * cell, 0.6 * unit)


class CrossValidation:
    """The sum over i of ``s_i (integral f(y | x_i)^2 dy - 2 f_(-i)(y_i | x_i))``.

    Here s is the factor of the response's bandwidth, which makes all regions count equally. Both
    terms are sums over pairs of response cells: a weight that depends only on the regressors'
    bandwidths, times a kernel that depends only on the response's.
    """

    def __init__(self, nodes: Nodes, table: CellTable, least: float) -> None:
        self._nodes = nodes
        self._table = table
        low, high = quantile(table.locations, [0.05, 0.95], table.weights.sum(axis=0))
        count = np.log(max((high - low) / 4 / least, 1)) / np.log(_STEP)  # Up to a quarter of that.
        self._widths = least * _STEP ** np.arange(min(count + 1, _MOST_STEPS))
        gaps = np.subtract.outer(table.locations, table.locations)
        spreads = [table.spreads(width) for width in self._widths]
        self._kernels = np.array([gaussian(gaps, own).ravel() for own in spreads])
        self._squares = np.array([gaussian(gaps, np.hypot(s, s[:, None])).ravel() for s in spreads])

    def at(self, bandwidths: Array, factors: Factors) -> Choice:
        """The best bandwidth of the response, given those of the regressors."""
        nodes = self._nodes
        used = nodes.weights > 0
        totals, cells = nodes.weights[used], self._table.weights[used]
        distances = nodes.distances(nodes.centers[used], bandwidths)[:, used]
        kernel = bell(distances / factors.regressors[used, None] ** 2)
        smoothed, masses = kernel @ cells, kernel @ totals
        densities = smoothed / masses[:, None]
        others = masses - nodes.squared_weights[used] / totals
        # An observation with no neighbours has no leave-one-out density.
        inverse = np.divide(1, others, np.zeros_like(others), where=others > 1e-6 * masses)
        own = inverse[:, None] * self._table.squared_weights[used]

        count = len(self._widths)
        scores = np.zeros(count)
        shifts = np.round(np.log(factors.response[used]) / np.log(_STEP)).astype(int)
        for shift in np.unique(shifts):
            rows = shifts == shift
            squared = (densities[rows].T * totals[rows]) @ densities[rows]
            left_out = (cells[rows].T * inverse[rows]) @ smoothed[rows]
            left_out -= np.diag(own[rows].sum(axis=0))
            part = self._squares @ squared.ravel() - 2 * self._kernels @ left_out.ravel()
            scores += _STEP**shift * part.take(np.arange(count) + shift, mode="clip")
        return Choice(scores.min(), bandwidths, self._widths[scores.argmin()])

    def best_in_proportion(self, factors: Factors) -> Choice:
        """The best bandwidths that are the same multiple of each regressor's spread."""
        choices = (self.at(width * self._nodes.scales, factors) for width in _REGRESSOR_WIDTHS)
        return min(choices, key=lambda choice: choice.score)

    def best(self, factors: Factors) -> Choice:
        """The best in proportion, after which each of two regressors is improved in turn."""
        best = self.best_in_proportion(factors)
        scales = self._nodes.scales
        for j in range(len(scales)) if len(scales) > 1 else ():
            is_own = np.arange(len(scales)) == j
            tried = [np.where(is_own, w * scales, best.regressors) for w in _REGRESSOR_WIDTHS]
            best = min((self.at(own, factors) for own in tried), key=lambda choice: choice.score)
        return best


def for_modes(choice: Choice, rows: float) -> Bandwidths:
    """Rescale from the optimal rate for a density to that for its derivative.

    With d regressors, these are ``n^(-1/(d+5))`` and ``n^(-1/(d+7))`` (Chen et al. 2016).
    """
    d = len(choice.regressors)
    factor = rows ** (1 / (d + 5) - 1 / (d + 7))
    return Bandwidths(choice.regressors * factor, choice.response * factor * _WIDER)
