"""Bin the data, so that the cost of every later step does not depend on the sample size."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from ..numerics._statistics import quantile, spread

_NODES = {1: 101, 2: 25}  # Per regressor, by the number of regressors.
_RESPONSE_CELLS = 256
# The cells of the response span its central 99%, and a quarter of that span on each side. That
# reaches 3.9 standard deviations of a normal sample, but ignores wild values.
_TAIL, _MARGIN = 0.005, 0.25


def knots(values: Array, weights: Array, count: int) -> Array:
    """Evenly spaced quantiles of an equal mixture of the data and a uniform law on their range.

    The data's half gives resolution where observations are dense, whatever their outliers. The
    uniform half gives resolution in the gaps. A variable with few values keeps just those.
    """
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) <= count // 4:
        return distinct
    masses = np.bincount(codes, weights)
    empirical = np.cumsum(masses) - masses / 2
    mixture = (empirical - empirical[0]) / np.ptp(empirical)
    mixture += (distinct - distinct[0]) / np.ptp(distinct)
    return np.unique(np.interp(np.linspace(0, mixture[-1], count), mixture, distinct))


def nearest(axis: Array, values: Array) -> Array:
    """The position of the knot that is nearest to each value."""
    return np.searchsorted((axis[1:] + axis[:-1]) / 2, values)


def grid_points(axes: Sequence[Array]) -> Array:
    """Every combination of the knots, with a row for each and the last regressor changing first."""
    return np.column_stack([column.ravel() for column in np.meshgrid(*axes, indexing="ij")])


def nearest_node(axes: Sequence[Array], x: Array) -> Array:
    """The row of `grid_points` that is nearest to each row of `x`."""
    positions = [nearest(axis, column) for axis, column in zip(axes, x.T)]
    return np.ravel_multi_index(positions, [len(axis) for axis in axes])


class Nodes(NamedTuple):
    """The points at which modes are estimated, and the observations that are nearest to each."""

    axes: list[Array]
    of_rows: Array  # Each observation's node.
    points: Array
    centers: Array  # The mean of the regressors among a node's observations.
    weights: Array
    squared_weights: Array
    scales: Array  # Each regressor's spread.

    @classmethod
    def of(cls, x: Array, weights: Array, pilot: Array) -> "Nodes":
        """`pilot` holds the rows, including those of the extremes, that place the nodes."""
        axes = [knots(column, weights[pilot], _NODES[x.shape[1]]) for column in x[pilot].T]
        points = grid_points(axes)
        of_rows = nearest_node(axes, x)
        totals = np.bincount(of_rows, weights, len(points))
        centers = points.copy()
        used = totals > 0
        for center, column in zip(centers.T, x.T):
            center[used] = np.bincount(of_rows, weights * column, len(points))[used] / totals[used]
        squares = np.bincount(of_rows, weights**2, len(points))
        scales = np.array([spread(column, weights[pilot]) for column in x[pilot].T])
        return cls(axes, of_rows, points, centers, totals, squares, scales)

    def distances(self, origins: Array, bandwidths: Array) -> Array:
        """Squared distances in bandwidths, from each origin (row) to each node's centre."""
        pairs = zip(origins.T, self.centers.T, bandwidths)
        return sum((np.subtract.outer(a, b) / h) ** 2 for a, b, h in pairs)  # type: ignore[return-value]


class CellTable(NamedTuple):
    """The weights of the observations, by node (row) and by cell of the response (column)."""

    of_rows: Array  # Each observation's position in the flattened table; -1 for a wild value.
    levels: Array  # The knots of the cells.
    locations: Array  # The median of the responses in each cell.
    widths: Array
    weights: Array
    squared_weights: Array

    @classmethod
    def of(cls, nodes: Nodes, response: Array, weights: Array, pilot: Array) -> "CellTable":
        low, high = quantile(response[pilot], [_TAIL, 1 - _TAIL], weights[pilot])
        margin = _MARGIN * (high - low) or np.inf
        inside = (response >= low - margin) & (response <= high + margin)
        shown = pilot[inside[pilot]]
        levels = knots(response[shown], weights[shown], _RESPONSE_CELLS)
        cells = nearest(levels, response)
        of_rows = np.where(inside, nodes.of_rows * len(levels) + cells, -1)
        shape = len(nodes.points), len(levels)
        totals, squares = (
            np.bincount(of_rows + 1, values, np.prod(shape) + 1)[1:].reshape(shape)
            for values in (weights, weights**2)
        )
        widths = np.gradient(levels) if len(levels) > 1 else np.ones(1)
        return cls(of_rows, levels, _medians(levels, response[shown]), widths, totals, squares)

    def spreads(self, bandwidth: float) -> Array:
        """Each cell's bandwidth. A wide cell is smoothed over its width, or it would be a mode."""
        return np.maximum(bandwidth, self.widths)


def _medians(levels: Array, values: Array) -> Array:
    """The median of the values in each cell, or the knot of a cell that has none."""
    ordered = np.sort(values)
    counts = np.bincount(nearest(levels, ordered), minlength=len(levels))
    middle = np.cumsum(counts) - (counts + 1) / 2
    sides = (ordered.take(side(middle).astype(int), mode="clip") for side in (np.floor, np.ceil))
    return np.where(counts > 0, sum(sides) / 2, levels)


def bell(squares: Array) -> Array:
    """The Gaussian kernel, with a height of one, at these squared distances."""
    return np.exp(-np.minimum(squares, 200) / 2)  # The limit avoids slow subnormal numbers.


def gaussian(gaps: Array, spreads: Any) -> Array:
    """The normal density at `gaps`, with these standard deviations."""
    return bell((gaps / spreads) ** 2) / (spreads * np.sqrt(2 * np.pi))
