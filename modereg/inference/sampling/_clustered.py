"""One-way and two-way clustering."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._errors import DataError, Remark
from ..._typing import Array
from ...data._sample import Sample
from ...data._source import Source
from ...data._table import check_levels, warn_if_rounded
from ...numerics._effects import indicators
from ...numerics._linalg import nearest_valid, row_blocks
from .._equations import Equations
from ._structure import MeatFactors, Sampling, T, Task

# A rule of thumb: below a few dozen clusters, clustered standard errors are known to be too small.
_FEW_CLUSTERS = 30


def _group_columns(groups: Any) -> list[Any]:
    """Split `groups` into one entry for each clustering dimension."""
    if groups is None:
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': <column name or array>}.")
    if isinstance(groups, pd.DataFrame):
        ways = [column for _, column in groups.items()]
    elif isinstance(groups, list | tuple) and len(groups) <= 2:
        ways = list(groups)
    else:
        ways = list(np.asarray(groups).T) if np.ndim(groups) == 2 else [groups]
    if not 1 <= len(ways) <= 2:
        raise ValueError("groups must be one column, or two for two-way clustering.")
    return ways


def _check_groups(missing: int, count: int, label: str) -> None:
    """Raise unless every observation has a cluster and there are several clusters."""
    if missing:
        raise DataError(
            f"The cluster groups {label!r} are missing in {missing} rows that the model uses. They "
            "are not dropped automatically, since that would change the estimation sample. Drop "
            "those rows from the data first."
        )
    if count < 2:
        raise DataError(
            f"The cluster groups {label!r} have one value, but clustered standard errors need at "
            "least two clusters."
        )


def cluster_totals(equations: Equations, codes: Array, count: int) -> Array:
    """The sum of the scores in each cluster, with a column for each cluster."""
    sums = np.zeros((equations.scores(slice(0, 1)).shape[1], count))
    for block in row_blocks(len(codes)):
        for total, column in zip(sums, equations.scores(block).T):
            np.add.at(total, codes[block], column)
    return sums


def lie_within(levels: Array, clusters: Array) -> bool:
    """Whether each group in `levels` is nested within one cluster."""
    cluster_of = np.empty(levels.max() + 1, dtype=np.intp)
    cluster_of[levels] = clusters
    return bool((cluster_of[levels] == clusters).all())


@dataclass(frozen=True, eq=False)
class Clustered(Sampling, tag="clustered sampling"):
    """Any dependence within clusters, and none between them (Liang and Zeger 1986).

    The meat is ``sum_g t_g t_g'``, where t is the sum of a cluster's scores. The small-sample
    factor is that of Stata and statsmodels, ``G / (G - 1) * (n - 1) / (n - k)``.
    """

    # For data in memory, `codes` holds each observation's cluster. For Dask data, `columns` names
    # the cluster variables, and `count` is zero until a pass over the data has counted the
    # clusters.
    count: int
    codes: Any = None
    columns: Sequence[str] = ()
    corrects_df: bool = True

    options = frozenset({"groups", "use_correction", "df_correction"})

    @classmethod
    def of(cls, options: dict[str, Any], source: Source) -> Sampling:
        corrects = bool(options.get("use_correction", True))
        ways = [cls._read(way, source, corrects) for way in _group_columns(options.get("groups"))]
        ways = [replace(way, corrects_df=bool(options.get("df_correction", True))) for way in ways]
        return ways[0] if len(ways) == 1 else TwoWay.crossing(*ways)

    @classmethod
    def of_labels(cls, labels: Array) -> "Clustered":
        """The clusters that another structure implies."""
        codes, levels = pd.factorize(labels)
        return cls(len(codes), False, len(levels), codes)

    @classmethod
    def _read(cls, groups: Any, source: Any, corrects: bool) -> "Clustered":
        columns = [groups] if isinstance(groups, str) else []
        if not source.in_memory:
            source.check_column(groups, "groups")
            return cls(source.nobs, corrects, 0, None, columns)
        label = groups if columns else "groups"
        labels = source.sample.column(groups, "groups")
        warn_if_rounded(label, labels)
        codes, levels = pd.factorize(labels)
        _check_groups(int((codes < 0).sum()), len(levels), label)
        check_levels(label, levels.tolist(), declared=True)
        return cls(source.nobs, corrects, len(levels), codes, columns)

    @property
    def label(self) -> str:
        return f"{self.count} clusters"

    @property
    def ways(self) -> Sequence["Clustered"]:
        return (self,)

    def remarks(self, parameters: int) -> list[Remark]:
        if self.count <= parameters:
            text = (
                f"There are {self.count} clusters for {parameters} parameters, so the covariance "
                "is singular and the standard errors are unreliable. Use fewer regressors, or "
                "cluster at a finer level if that is justified."
            )
            return [Remark.doubt(text)]
        text = (
            f"With only {self.count} clusters, the standard errors tend to be too small. Treat "
            "borderline significance with caution."
        )
        return [Remark.note(text)] if self.count < _FEW_CLUSTERS else []

    def factor(self, parameters: int) -> float:
        if not self.corrects:
            return 1.0
        return self.count / (self.count - 1) * (self.nobs - 1) / (self.nobs - parameters)

    def meats(self, equations: Equations) -> list[Array]:
        sums = cluster_totals(equations, self.codes, self.count)
        return [sums @ sums.T]

    def meats_in_parts(
        self, source: Any, task: Task[T], combine: Callable[[list[T]], T]
    ) -> tuple[T, Self, list[Array]]:
        names = self.columns

        def piece(sample: Sample) -> tuple[tuple[T, int], pd.DataFrame]:
            found, scores = task(sample)
            columns = [sample.column(name, "groups") for name in names]
            for name, column in zip(names, columns):
                warn_if_rounded(name, column)
            labels = [column.to_numpy() for column in columns]
            unlabelled = sum(int(column.isna().sum()) for column in columns)
            return (found, unlabelled), pd.DataFrame(scores).groupby(labels, sort=False).sum()

        def add(parts: list[tuple[T, int]]) -> tuple[T, int]:
            return combine([found for found, _ in parts]), sum(count for _, count in parts)

        (found, unlabelled), count, meat = source.total_with_groups(piece, add, names)
        _check_groups(unlabelled, count, names[0])
        return found, replace(self, count=count), [meat]

    def meat_factors(self, parameters: int) -> list[MeatFactors]:
        summing = indicators(self.codes, self.count).T
        return [MeatFactors(summing * self.factor(parameters), summing, self.codes)]

    def units(self) -> Array:
        return self.codes

    def on_rows(self, rows: Array) -> Self:
        codes, levels = pd.factorize(self.codes[rows])
        return replace(self, nobs=len(rows), count=len(levels), codes=codes)


@dataclass(frozen=True, eq=False)
class TwoWay(Sampling, tag="two-way sampling"):
    """Two-way clustering (Cameron, Gelbach and Miller 2011).

    The covariance is the sum of the two one-way covariances, minus the covariance clustered on the
    intersections of the two dimensions, which would otherwise be counted twice.
    """

    parts: Sequence[Clustered]  # The first dimension, the second, and their intersections.

    has_multipliers = False

    @classmethod
    def crossing(cls, first: Clustered, second: Clustered) -> "TwoWay":
        cells = replace(first, columns=[*first.columns, *second.columns])
        if first.codes is not None:
            codes, levels = pd.factorize(first.codes * first.nobs + second.codes)
            cells = replace(cells, count=len(levels), codes=codes)
        return cls(first.nobs, first.corrects, [first, second, cells])

    @property
    def label(self) -> str:
        return f"{self.parts[0].count} x {self.parts[1].count} clusters"

    @property
    def ways(self) -> Sequence[Clustered]:
        return self.parts[:2]

    @property
    def corrects_df(self) -> bool:
        return self.parts[0].corrects_df

    def remarks(self, parameters: int) -> list[Remark]:
        return min(self.ways, key=lambda way: way.count).remarks(parameters)

    def meats(self, equations: Equations) -> list[Array]:
        return [part.meats(equations)[0] for part in self.parts]

    def meats_in_parts(
        self, source: Any, task: Task[T], combine: Callable[[list[T]], T]
    ) -> tuple[T, Self, list[Array]]:
        found, parts, meats = zip(*(p.meats_in_parts(source, task, combine) for p in self.parts))
        return found[0], replace(self, parts=parts), [meat for (meat,) in meats]

    def from_meats(self, meats: list[Array], bread: Array, parameters: int) -> Array:
        first, second, cells = (
            part.from_meats([meat], bread, parameters) for part, meat in zip(self.parts, meats)
        )
        return _repaired(first + second - cells, np.maximum(np.diag(first), np.diag(second)))

    def meat_factors(self, parameters: int) -> list[MeatFactors]:
        return [part.meat_factors(parameters)[0] for part in self.parts]

    def combined(self, variances: Sequence[Array], shared: Sequence[Any] | None = None) -> Array:
        """As in `_repaired`, which so many estimates at once always need."""
        first, second, cells = variances
        of_first, of_second, _, of_both = shared or np.zeros(4)
        return np.max([first + second - cells + of_both, first + of_first, second + of_second], 0)

    def on_rows(self, rows: Array) -> Self:
        return replace(self, nobs=len(rows), parts=[part.on_rows(rows) for part in self.parts])


def _repaired(cov: Array, one_way_variances: Array) -> Array:
    """Make a two-way covariance positive semi-definite, if it is not.

    Setting the negative eigenvalues to zero would spread the poorly estimated variances of dummies
    to every coefficient. Instead, each variance is set to the largest of its two-way and one-way
    estimates, and only the correlation matrix is adjusted.
    """
    free = np.flatnonzero(one_way_variances > 0)  # A fixed parameter has no variance.
    block = np.ix_(free, free)
    deviations = np.sqrt(np.maximum(np.diag(cov), one_way_variances)[free])
    scale = np.outer(deviations, deviations)
    correlations = cov[block] / scale
    if np.linalg.eigvalsh(correlations)[0] > -1e-10:  # Negative by rounding at most.
        return cov
    np.fill_diagonal(correlations, 1)
    correlations = nearest_valid(correlations)
    lengths = np.sqrt(np.diag(correlations))
    repaired = np.zeros_like(cov)
    repaired[block] = correlations / np.outer(lengths, lengths) * scale
    return repaired
