"""Join the modes at neighbouring nodes into branches."""

from collections.abc import Iterator

import numpy as np

from .._typing import Array
from ._grid import grid_points
from ._smoother import Mode

# A Gaussian kernel cannot separate two modes that are less than two bandwidths apart.
_SAME_MODE = 2


def _neighbours(axes: list[Array], widths: Array) -> Iterator[tuple[int, int, int]]:
    """Pairs of nodes along one regressor, after the number of steps between them.

    Pairs up to a bandwidth apart are included, so that a branch survives a few nodes at which it
    is just short of significance.
    """
    numbers = np.arange(np.prod([len(axis) for axis in axes])).reshape([len(a) for a in axes])
    for j, (axis, width) in enumerate(zip(axes, widths)):
        lines = np.moveaxis(numbers, j, 0).reshape(len(axis), -1)
        for steps in range(1, len(axis)):
            for first in np.flatnonzero((axis[steps:] - axis[:-steps] <= width) | (steps == 1)):
                for a, b in zip(lines[first].tolist(), lines[first + steps].tolist()):
                    yield steps, a, b


def branch_numbers(modes: list[Mode], axes: list[Array], widths: Array) -> Array:
    """Number each mode's branch, from zero for the lowest. A branch has one mode at a node.

    Two modes are joined if their tangents nearly meet halfway between their nodes. The closest
    pairs are joined first, so where two branches merge, the one nearer to the merged mode goes on.
    Branches without a significant mode get the last numbers.
    """
    nodes = np.array([mode.node for mode in modes])
    values = np.array([mode.value for mode in modes])
    slopes = np.array([mode.slopes for mode in modes])
    points = grid_points(axes)
    at_node: list[list[int]] = [[] for _ in points]
    for number, node in enumerate(nodes):
        at_node[node].append(number)
    pairs = [
        (steps, first, second)
        for steps, a, b in _neighbours(axes, widths)
        for first in at_node[a]
        for second in at_node[b]
    ]
    steps, first, second = np.array(pairs, dtype=int).reshape(-1, 3).T
    moves = points[nodes[second]] - points[nodes[first]]
    rises = ((slopes[first] + slopes[second]) * moves).sum(axis=1) / 2
    bandwidths = np.array([mode.bandwidth for mode in modes])
    gaps = np.abs(values[first] + rises - values[second]) / bandwidths[first]
    order = np.lexsort((gaps, steps))
    order = order[gaps[order] < _SAME_MODE]

    labels = np.arange(len(modes))
    for a, b in zip(first[order], second[order]):
        if labels[a] != labels[b]:
            ours, theirs = labels == labels[a], labels == labels[b]
            if not set(nodes[ours].tolist()) & set(nodes[theirs].tolist()):
                labels[theirs] = labels[a]
    codes = np.unique(labels, return_inverse=True)[1]
    averages = np.bincount(codes, values) / np.bincount(codes)
    is_doubtful = np.bincount(codes, [mode.is_significant for mode in modes]) == 0
    return np.lexsort((averages, is_doubtful)).argsort()[codes]
