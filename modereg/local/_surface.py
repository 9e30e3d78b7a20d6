"""The estimates of one group at its nodes, and their interpolation to any point."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..inference._intervals import Reference
from ..storage._tagged import Tagged
from ._bandwidth import Bandwidths
from ._grid import grid_points, nearest_node
from ._regions import region


@dataclass(frozen=True, eq=False, repr=False)
class Surface(Tagged, tag="modal surface"):
    """What is kept of a group's fit. It holds no observations."""

    axes: list[Array]
    bandwidths: Bandwidths
    nobs: int
    shares: Array  # The share of the observations that is nearest to each node.
    rival_share: float  # The share at which a distinct peak is not significant.
    typical: Array  # Percentiles of the regressors, at which the summary shows the modes.
    means: Array
    # These have a row for each branch and a column for each node; NaN where a branch is absent.
    values: Array
    slopes: Array
    corrected: Array
    errors: Array
    df: Array
    heights: Array
    probabilities: Array
    # The density of the response minus ``x @ trend``, with a row for each node.
    trend: Array
    levels: Array
    density: Array
    scores: Array  # See `_regions.calibration`.
    # Flags like `values`, for a peak that is not significant or is at a node that `is_sparse`.
    is_doubtful: Any = np.False_
    is_sparse: Any = np.False_  # For each node, whether too few observations are near it.

    @property
    def is_significant(self) -> Array:
        return ~np.isnan(self.values) & ~self.is_doubtful

    @property
    def branch_count(self) -> int:
        """The number of branches with a significant mode, which are the first rows."""
        return int(self.is_significant.any(axis=1).sum())

    def is_dense(self, x: Array) -> Array:
        """Whether enough observations are near each point to draw the estimates there."""
        return ~np.broadcast_to(self.is_sparse, self.shares.shape)[nearest_node(self.axes, x)]

    def covers(self, x: Array) -> Array:
        """Whether each point is within the range of the data, and not in a gap."""
        low, high = np.array([axis[[0, -1]] for axis in self.axes]).T
        slack = 1e-9 * (high - low)
        inside = ((x >= low - slack) & (x <= high + slack)).all(axis=1)
        return inside & ~np.isnan(self.values[:, nearest_node(self.axes, x)]).all(axis=0)

    def _corners(self, x: Array) -> Iterator[tuple[Array, Array]]:
        """The nodes around each point, with their weights in multilinear interpolation."""
        sides = []
        for axis, column in zip(self.axes, x.T):
            left = np.searchsorted(axis[1:-1], column)
            share = np.clip((column - axis[left]) / np.diff(axis)[left], 0, 1)
            sides.append([(left, 1 - share), (left + 1, share)])
        for corner in itertools.product(*sides):
            positions, shares = zip(*corner)
            yield np.ravel_multi_index(positions, [len(a) for a in self.axes]), np.prod(shares, 0)

    def modes(self, x: Array, alpha: float) -> pd.DataFrame:
        """The modes at points that it `covers`, indexed by their positions in `x`.

        A point has the branches of its nearest node. Each is an average of its tangents at the
        surrounding nodes.
        """
        points = grid_points(self.axes)
        critical = Reference(True, np.minimum(self.df, 1e12)).critical(alpha)
        margins = critical * self.errors
        # An interval is centred on the bias-corrected mode, and is stretched to the reported one.
        lower = np.minimum(self.corrected - margins, self.values)
        upper = np.maximum(self.corrected + margins, self.values)
        at_nodes = np.stack([self.values, lower, upper, self.probabilities, self.heights], axis=-1)
        nearest = nearest_node(self.axes, x)
        rows, branches = np.nonzero(~np.isnan(self.values.T)[nearest])
        totals, weights = np.zeros((len(rows), 5)), np.zeros(len(rows))
        for nodes, shares in self._corners(x[rows]):
            tangents = at_nodes[branches, nodes]
            rises = (self.slopes[branches, nodes] * (x[rows] - points[nodes])).sum(axis=1)
            tangents[:, :3] += rises[:, None]
            shares = shares * ~np.isnan(rises)
            totals += np.where(shares[:, None] > 0, tangents, 0) * shares[:, None]
            weights += shares
        names = ["mode", "lower", "upper", "probability", "height"]
        table = pd.DataFrame(totals / weights[:, None], rows, names)
        # Where a branch ends between two nodes, its neighbours share its basin.
        table["probability"] /= np.bincount(rows, table["probability"])[rows]
        table.insert(3, "branch", np.where(branches < self.branch_count, branches + 1, 0))
        table["significant"] = self.is_significant[branches, nearest[rows]]
        table.loc[~table["significant"].to_numpy(), ["lower", "upper"]] = np.nan
        table["curve"] = branches
        return table

    def mean(self, x: Array) -> Array:
        """The conditional mean; NaN in a gap without data."""
        parts = [
            np.where(shares > 0, self.means[nodes], 0) * shares
            for nodes, shares in self._corners(x)
        ]
        return np.sum(parts, axis=0)

    def prediction_sets(self, x: Array, coverage: float) -> pd.DataFrame:
        """The intervals of each point's prediction set, indexed by its position in `x`."""
        nodes, codes = np.unique(nearest_node(self.axes, x), return_inverse=True)
        regions = [region(self.levels, self.density[node], self.scores, coverage) for node in nodes]
        counts = np.array([len(own) for own in regions], dtype=int)
        rows = np.repeat(np.arange(len(x)), counts[codes])
        within = np.arange(len(rows)) - np.searchsorted(rows, rows)
        firsts = np.cumsum(counts) - counts
        ends = np.vstack([np.empty((0, 2)), *regions])[firsts[codes][rows] + within]
        return pd.DataFrame(ends + (x @ self.trend)[rows, None], rows, ["lower", "upper"])
