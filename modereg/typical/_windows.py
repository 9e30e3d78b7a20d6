"""The windows around each group's modes, found from histograms that add up over partitions."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError, listing
from .._typing import Array
from ..data._sample import Sample
from ..formula.terms._factor import sort_levels
from ..numerics._statistics import density_peaks, silverman
from ..storage._tagged import tagged_tuple

_PROMINENCE = 0.15  # Stricter than in `modes`, because a spurious mode would split a window.
_LEAST_ROWS = 20


@tagged_tuple("window")
class Window(NamedTuple):
    """One group's modes and intervals, and a coarse histogram for the plot."""

    modes: tuple[float, ...]
    intervals: tuple[tuple[float, float], ...]
    rows: int
    kept: int
    share: float
    edges: Array
    density: Array


def _groups(sample: Sample) -> tuple[Array, list[tuple[Any, ...]]]:
    """The group code of each observation, and the labels of each group."""
    columns = [array for name, array in sample.arrays.items() if name.startswith("by")]
    codes = np.zeros(len(sample.endog), dtype=np.intp)
    for column in columns:
        column_codes, levels = pd.factorize(column)
        codes = pd.factorize(codes * len(levels) + column_codes)[0]
    first = np.empty(codes.max() + 1, dtype=np.intp)
    first[codes] = np.arange(len(codes))
    labels = [pd.Series(column[first]).tolist() for column in columns]
    return codes, list(zip(*labels)) if columns else [()]


Histograms = dict[tuple[Any, ...], pd.DataFrame]


def histograms(sample: Sample, width: float) -> Histograms:
    """For each group and nonempty bin: the count, sum of weights and sum of squared weights."""
    codes, labels = _groups(sample)
    weights = np.ones(len(codes)) if sample.weights is None else sample.weights
    table = pd.DataFrame({"rows": 1, "weight": weights, "square": weights**2})
    sums = table.groupby([codes, np.floor(sample.endog / width)]).sum()
    return {labels[code]: part.droplevel(0) for code, part in sums.groupby(level=0)}


def add_histograms(parts: list[Histograms]) -> Histograms:
    keys = dict.fromkeys(itertools.chain(*parts))
    return {
        key: pd.concat([p[key] for p in parts if key in p]).groupby(level=0).sum() for key in keys
    }


def _quantiles(table: pd.DataFrame, shares: list[float]) -> Array:
    cumulative = (table["weight"].cumsum() / table["weight"].sum()).to_numpy()
    return table.index.to_numpy()[cumulative.searchsorted(np.array(shares) - 1e-10)]


def _window(table: pd.DataFrame, width: float, coverage: float) -> Window:
    bins = table.index.to_numpy()
    weights = (table["weight"] / table["weight"].sum()).to_numpy()
    deviation = np.sqrt(weights @ (bins - weights @ bins) ** 2)
    scale = min(deviation, np.ptp(_quantiles(table, [0.25, 0.75])) / 1.34) or deviation
    bandwidth = max(silverman(scale, table["weight"].sum() ** 2 / table["square"].sum()), 1.0)
    # Smooth with eight bins per bandwidth, as `mode` does.
    merge = max(bandwidth // 8, 1)
    coarse = pd.Series(weights).groupby(bins // merge).sum()
    peaks = density_peaks(
        coarse.index.to_numpy(), coarse.to_numpy(), bandwidth / merge, _PROMINENCE
    )[0]
    centers = np.round((peaks + 0.5) * merge - 0.5 + 1e-6)

    distances = np.abs(bins[:, None] - centers).min(axis=1)
    order = np.argsort(distances, kind="stable")
    inside = distances <= distances[order[np.cumsum(weights[order]).searchsorted(coverage - 1e-10)]]
    # An interval ends halfway to the first excluded value, which also suits rounded data.
    ends = np.concatenate([[-np.inf], (bins[:-1] + bins[1:] + 1) / 2 * width, [np.inf]])
    changes = ends[np.flatnonzero(np.diff(inside, prepend=False, append=False))].tolist()

    low, high = _quantiles(table, [0.001, 0.995])
    count = int(np.clip(2 * table["rows"].sum() ** (1 / 3), 10, 80))
    masses, edges = np.histogram(
        bins * width, count, (low * width, (high + 1) * width), weights=weights
    )
    modes = tuple(((centers + 0.5) * width).tolist())
    intervals = tuple(zip(changes[::2], changes[1::2]))
    rows = int(table["rows"].sum())
    kept = int(table["rows"][inside].sum())
    return Window(
        modes, intervals, rows, kept, float(weights[inside].sum()), edges, masses / np.diff(edges)
    )


def find_windows(
    count: Callable[[float], Histograms], span: tuple[float, float], coverage: float
) -> dict[tuple[Any, ...], Window]:
    """Each group's window. `count` makes one pass for histograms of a given bin width.

    Widths are powers of two, so observations fall in the same bins however the data are
    partitioned.
    """
    # Start with some 16,000 bins. If outliers leave a group's quartiles under 100 bins apart, count
    # again with narrower ones.
    width = 2.0 ** np.floor(np.log2(span[1] - span[0]) - 14)
    for attempts_left in (2, 1, 0):
        tables = count(width)
        narrowest = min(np.ptp(_quantiles(table, [0.25, 0.75])) for table in tables.values())
        if narrowest >= 100 or not attempts_left:
            break
        width /= 2.0 ** (np.ceil(np.log2(400 / narrowest)) if narrowest else 14)
    for key, table in tables.items():
        if table["rows"].sum() < _LEAST_ROWS or len(table) < 3:
            group = f"The group {listing(key)} of by=" if key else "The sample"
            raise DataError(
                f"{group} has {table['rows'].sum()} observations and {len(table)} distinct "
                "responses, too few to estimate a mode. Merge or drop groups with fewer than "
                f"{_LEAST_ROWS} observations."
            )
    orders = [sort_levels(list(dict.fromkeys(column))) for column in zip(*tables)]
    ranks = [{label: rank for rank, label in enumerate(order)} for order in orders]
    ranked = sorted(tuple(rank[label] for rank, label in zip(ranks, key)) for key in tables)
    keys = [tuple(order[j] for order, j in zip(orders, key)) for key in ranked]
    return {key: _window(tables[key], width, coverage) for key in keys}


@dataclass(frozen=True)
class Selector:
    """Select the observations inside the windows, which become truncation limits if `correct`."""

    intervals: dict[tuple[Any, ...], tuple[tuple[float, float], ...]]
    correct: bool

    def __call__(self, sample: Sample) -> Sample:
        codes, labels = _groups(sample)
        # A group with fewer intervals than another is padded with empty ones.
        table = np.zeros((len(labels), max(map(len, self.intervals.values())), 2))
        for row, key in zip(table, labels):
            row[: len(self.intervals[key])] = self.intervals[key]
        lower = table[codes, :, 0]
        upper = table[codes, :, 1]
        y = sample.endog[:, None]
        inside = np.asarray(((lower <= y) & (y < upper)).any(axis=1))
        kept = sample.take(inside)
        if self.correct:
            kept.arrays |= {"lower": lower[inside], "upper": upper[inside]}
        return kept
