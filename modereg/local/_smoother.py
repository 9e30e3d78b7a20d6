"""Estimate the conditional density and its significant modes at every node."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._typing import Array
from ..inference._intervals import Reference
from ..inference.sampling._sparse import SparseSums
from ..inference.sampling._structure import Sampling
from ..numerics._statistics import quantile
from ._bandwidth import Bandwidths
from ._grid import CellTable, Nodes, bell, gaussian
from ._local_linear import climb, correction
from ._significance import FEWEST_TESTED, Basin, basins, critical_value, valley_positions
from ._windows import Factors, widened

_RUNG = 1.05  # Bandwidths of the response are rounded to its powers, so that nodes share kernels.
_REACH = 4  # Bandwidths beyond which an observation's kernel weight, 0.0003, is ignored.


class Group(NamedTuple):
    """The observations of one group. Their weights have mean one."""

    x: Array
    y: Array
    weights: Array
    rows: Array  # Their positions in the estimation sample.


class Mode(NamedTuple):
    node: int
    value: float
    slopes: Array
    corrected: float
    error: float  # The standard error of `corrected`.
    df: float
    height: float
    probability: float
    bandwidth: float  # That of the response.
    is_significant: bool


class _Kernels(NamedTuple):
    """The response's kernels at one bandwidth, with a row for each cell."""

    spreads: Array
    bumps: Array  # With a column for each level at which the density is evaluated.
    slopes: Array


class Smoother:
    """Kernel estimates from a binned sample. The response of `table` is net of the `trend`."""

    def __init__(
        self,
        group: Group,
        nodes: Nodes,
        table: CellTable,
        trend: Array,
        bandwidths: Bandwidths,
        factors: Factors,
        sampling: Sampling,
    ) -> None:
        self.nodes, self.table, self.trend, self.bandwidths = nodes, table, trend, bandwidths

        distances = nodes.distances(nodes.points, bandwidths.regressors)
        # A node has estimates if it has observations, or if some are within two bandwidths.
        occupied = nodes.weights > 0
        self.has_data = occupied | (distances[:, occupied].min(axis=1) < 2**2)
        stretches = widened(nodes, distances, factors.regressors)
        # With few observations within a typical window of a node, its estimate is extrapolated.
        is_near = distances < max(quantile(stretches, 0.5, nodes.weights), 1) ** 2
        counts = np.bincount(nodes.of_rows, minlength=len(distances))
        self.is_sparse = is_near @ counts < FEWEST_TESTED
        self.regressor_widths = np.outer(stretches, bandwidths.regressors)
        rungs = np.round(np.log(factors.response) / np.log(_RUNG))
        self.response_widths = bandwidths.response * _RUNG**rungs
        self._distances = distances / stretches[:, None] ** 2
        self._kernel = bell(self._distances)
        self._masses = self._kernel @ nodes.weights
        self._smoothed = self._kernel @ table.weights

        # The density is evaluated at the knots, and for three bandwidths beyond them.
        beyond = np.arange(1, 13) / 4 * self.response_widths[self.has_data].max()
        self.levels = np.concatenate(
            [table.levels[0] - beyond[::-1], table.levels, table.levels[-1] + beyond]
        )
        self.density = np.zeros((len(nodes.points), len(self.levels)))
        for rows, kernels in self._by_bandwidth():
            self.density[rows] = self._smoothed[rows] @ kernels.bumps / self._masses[rows, None]
        self._span = group.y.min(), group.y.max()
        self._collapse(group, sampling)

    def _by_bandwidth(self) -> Iterator[tuple[Array, _Kernels]]:
        """The nodes with data that share each bandwidth of the response, and its kernels."""
        gaps = np.subtract.outer(self.table.locations, self.levels)
        for width in np.unique(self.response_widths[self.has_data]):
            spreads = self.table.spreads(width)
            bumps = gaussian(gaps, spreads[:, None])
            rows = np.flatnonzero(self.has_data & (self.response_widths == width))
            yield rows, _Kernels(spreads, bumps, bumps * gaps / spreads[:, None] ** 2)

    def _collapse(self, group: Group, sampling: Sampling) -> None:
        """Replace the observations in each cell of the table by their mean."""
        table = self.table
        kept = table.of_rows >= 0
        is_occupied = table.weights.ravel() > 0
        cells = (np.cumsum(is_occupied) - 1)[table.of_rows[kept]]
        weights = group.weights[kept]
        self._cell_weights = table.weights.ravel()[is_occupied]
        self._cell_nodes, self._cell_levels = np.nonzero(table.weights)
        columns = [*group.x[kept].T, group.y[kept]]
        means = [np.bincount(cells, weights * column) / self._cell_weights for column in columns]
        self._cell_x, self._cell_y = np.column_stack(means[:-1]), means[-1]
        shape = sampling.nobs, len(self._cell_y)
        self._sums = SparseSums(
            sampling, sparse.csr_array((weights, (group.rows[kept], cells)), shape)
        )
        # A sum over clusters, divided by the root of its sum of squares, has tails no heavier than
        # the normal's (Efron 1969). A survey's variance is centred, so it needs Student's t.
        df = self._sums.degrees(np.ones((shape[1], 1))).item()
        self._reference = Reference(sampling.design_df is not None, df)

    def _of_every_cell(self, cells: Array, values: Array) -> Array:
        """A column with the `values` in some cells, and zero in the others."""
        column = np.zeros((len(self._cell_y), 1))
        column[cells, 0] = values
        return column

    def left_out_densities(self) -> Array:
        """The density in each cell of the table at its own node, without one of its members."""
        table = self.table
        own = table.squared_weights / np.maximum(table.weights, 1e-300)
        own *= np.diag(self._kernel)[:, None]
        totals = np.array([np.interp(table.locations, self.levels, row) for row in self.density])
        totals *= self._masses[:, None]
        totals -= own * gaussian(np.zeros(1), np.maximum.outer(self.response_widths, table.widths))
        return totals / np.maximum(self._masses[:, None] - own, 1e-12)

    def means(self, group: Group) -> Array:
        """The local linear estimate of the conditional mean at each node; NaN without data."""
        nodes = self.nodes
        totals = np.bincount(nodes.of_rows, group.weights * group.y, len(nodes.points))
        means = np.full(len(totals), np.nan)
        for node in np.flatnonzero(self.has_data):
            kernel = self._kernel[node]
            offsets = (nodes.centers - nodes.points[node]) / self.regressor_widths[node]
            design = np.column_stack([np.ones(len(totals)), offsets])
            moments = (design.T * (kernel * nodes.weights)) @ design
            means[node] = np.linalg.lstsq(moments, (kernel * totals) @ design, 1e-10)[0][0]
        return means

    def modes(self) -> list[Mode]:
        """The modes at every node that has data."""
        return [mode for node, found in self._basins() for mode in self._refined(node, found)]

    def _retested(self, node: int, slopes: Array, level: int) -> float:
        """The t ratio of the density's slope, allowing for dependence between observations."""
        scores = self._kernel[node, self._cell_nodes] * slopes[self._cell_levels, level]
        variance = self._sums.variances(scores[:, None]).item()
        return self._cell_weights @ scores / np.sqrt(variance) if variance else 0.0

    def _basins(self) -> Iterator[tuple[int, list[Basin]]]:
        for rows, (spreads, bumps, slopes) in self._by_bandwidth():
            smoothed = self._smoothed[rows]
            squares = self._kernel[rows] ** 2 @ self.table.squared_weights
            sizes = smoothed @ (bumps * spreads[:, None]) * np.sqrt(2 * np.pi)
            is_tested = sizes >= FEWEST_TESTED
            ratios = is_tested * (smoothed @ slopes) / np.sqrt(squares @ slopes**2 + 1e-300)
            at_levels = np.interp(self.levels, self.table.levels, spreads)
            for node, own_sizes, own_ratios, tested in zip(rows.tolist(), sizes, ratios, is_tested):
                critical = critical_value(self.levels, at_levels, tested, self._reference)
                retested = partial(self._retested, node, slopes)
                needed = None if self._sums.sampling.independent else retested
                yield node, basins(self.density[node], own_sizes, own_ratios, critical, needed)

    def _refined(self, node: int, found: list[Basin]) -> Iterator[Mode]:
        """Refine the peak of each basin at a node by a local linear fit."""
        point, widths = self.nodes.points[node], self.regressor_widths[node]
        near = np.flatnonzero(self._distances[node, self._cell_nodes] < _REACH**2)
        offsets = (self._cell_x[near] - point) / widths
        kernel = bell((offsets**2).sum(axis=1))
        detrended = self._cell_y[near] - self._cell_x[near] @ self.trend
        density = self.density[node]
        areas = np.append(0, np.cumsum(np.diff(self.levels) * (density[1:] + density[:-1])))
        areas /= areas[-1]
        spreads = self.table.spreads(self.response_widths[node])
        valleys = self.levels[valley_positions(density)]
        for basin in found:
            start = self.levels[basin.peak]
            b = float(np.interp(start, self.table.levels, spreads))
            y = (detrended - start) / b
            used = np.flatnonzero(np.abs(y) < 3 * _REACH)
            if not len(used):
                continue
            cells, u, k, y = near[used], offsets[used], kernel[used], y[used]
            weights = self._cell_weights[cells]
            design = np.column_stack([np.ones(len(y)), u])
            theta = climb(design, y, weights * k)
            # A line that crosses a valley within one bandwidth runs from one mode to another.
            reach = b * np.linalg.norm(theta[1:])
            if (np.abs(valleys - start - b * theta[0]) < reach).any() or (
                (valleys < start) != (valleys < start + b * theta[0])
            ).any():
                theta = np.append(climb(design[:, :1], y, weights * k), np.zeros(len(point)))
            step, influence = correction(u, y - design @ theta, k, weights)
            variance = self._sums.variances(self._of_every_cell(cells, influence)).item()
            # A design can leave a group no variance but rounding error, as a census does.
            least = 1e-12 * weights @ influence**2
            weighting = self._of_every_cell(cells, k)
            if any(own.is_single.item() for own in self._sums.clusters(weighting)):
                variance = 0.0
            value = point @ self.trend + start + b * theta[0]
            # At the edge of sparse data, a line can leave the range of the responses.
            bounded = np.clip(value, *self._span)
            yield Mode(
                node=node,
                value=bounded,
                slopes=self.trend + b * theta[1:] / widths,
                corrected=value + b * step,
                error=b * np.sqrt(variance) if variance > least else np.nan,
                df=self._sums.degrees(weighting).item(),
                height=density[basin.peak],
                probability=areas[basin.stop] - areas[basin.start],
                bandwidth=b,
                is_significant=basin.is_significant and not self.is_sparse[node],
            )
