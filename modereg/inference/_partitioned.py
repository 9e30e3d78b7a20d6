"""The sandwich from a pass over a Dask frame."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from .._typing import Array
from ..dask._partitions import Partitions
from ..data._sample import Sample
from ..data._table import warn_if_rounded
from ..numerics._linalg import cross
from ._covariance import (
    TEXTBOOK,
    Covariance,
    check_groups,
    check_options,
    cluster_factor,
    describe,
    group_columns,
    lag_weights,
    nearest_valid,
    row_factor,
    two_way,
)
from ._support import Support, thin_support, variance_parts

T = TypeVar("T")
Task = Callable[[Sample], tuple[T, Array]]  # Something to add up, and the rows' scores.


class CovarianceRequest(NamedTuple):
    """A checked covariance type and its options."""

    kind: str
    options: dict[str, Any]
    groups: list[str]  # The columns of the clusters.
    lag_weights: Array | None


def check_covariance(
    partitions: Partitions, cov_type: str, cov_kwds: Mapping[str, Any] | None
) -> CovarianceRequest:
    """The request, if one more pass can meet it."""
    kind, options = check_options(cov_type, cov_kwds)
    if kind == "bootstrap":
        raise ValueError(
            "cov_type='bootstrap' would read a Dask frame hundreds of times. Use another cov_type, "
            "or fit a sample in memory."
        )
    if kind in TEXTBOOK:
        raise ValueError(
            f"cov_type={kind!r} repeats what R's quantreg does with rows in memory. With a Dask "
            "frame use the default."
        )
    groups = group_columns(options["groups"]) if kind == "cluster" else []
    if not all(isinstance(way, str) for way in groups):
        raise ValueError("With a Dask frame, groups must name one column, or two.")
    partitions.projected(groups)  # Names a missing column before any pass.
    weights = lag_weights(options, partitions.rows) if kind == "HAC" else None
    return CovarianceRequest(kind, options, groups, weights)


class _Serial(NamedTuple):
    """The meat of consecutive rows, and the scores at their ends, which meet their neighbours'."""

    meat: Array
    head: Array
    tail: Array

    @classmethod
    def of(cls, scores: Array, weights: Array) -> "_Serial":
        lags = len(weights) - 1
        meat = cross(scores) * weights[0]
        for lag in range(1, lags + 1):
            products = weights[lag] * scores[lag:].T @ scores[:-lag]
            meat += products + products.T
        return cls(meat, scores[:lags].copy(), scores[max(len(scores) - lags, 0) :].copy())

    def then(self, later: "_Serial", weights: Array) -> "_Serial":
        def joined(*parts: Array) -> _Serial:
            return _Serial.of(np.vstack(parts), weights)

        across = (
            joined(self.tail, later.head).meat - joined(self.tail).meat - joined(later.head).meat
        )
        head = joined(self.head, later.head).head
        return _Serial(self.meat + later.meat + across, head, joined(self.tail, later.tail).tail)


def _serial_pass(
    partitions: Partitions, task: Task[T], combine: Callable[[list[T]], T], weights: Array
) -> tuple[T, Array]:
    def piece(sample: Sample) -> tuple[T, _Serial]:
        found, scores = task(sample)
        return found, _Serial.of(scores, weights)

    def add(parts: list[tuple[T, _Serial]]) -> tuple[T, _Serial]:
        serial = functools.reduce(lambda a, b: a.then(b, weights), (part[1] for part in parts))
        return combine([part[0] for part in parts]), serial

    found, serial = partitions.total(piece, add)
    return found, serial.meat


def _cluster_pass(
    partitions: Partitions, task: Task[T], combine: Callable[[list[T]], T], groups: list[str]
) -> tuple[T, Array, int]:
    """Also the number of clusters. With two columns, a cluster is a pair of their labels."""

    def piece(sample: Sample) -> tuple[tuple[T, int], pd.DataFrame]:
        found, scores = task(sample)
        columns = [sample.column(name, "groups") for name in groups]
        for name, column in zip(groups, columns):
            warn_if_rounded(name, column)
        labels = [column.to_numpy() for column in columns]
        unlabelled = sum(int(column.isna().sum()) for column in columns)
        return (found, unlabelled), pd.DataFrame(scores).groupby(labels, sort=False).sum()

    def add(parts: list[tuple[T, int]]) -> tuple[T, int]:
        return combine([part[0] for part in parts]), sum(part[1] for part in parts)

    (found, unlabelled), count, meat = partitions.total_with_groups(piece, add, groups)
    check_groups(unlabelled, count, groups[0])
    return found, meat, count


def meat_pass(
    partitions: Partitions,
    task: Task[T],
    combine: Callable[[list[T]], T],
    request: CovarianceRequest,
    parameters: int,
    names: Sequence[str] = (),
) -> tuple[T, Callable[[Array], Covariance]]:
    """The combined first results of `task`, and the sandwich of its scores for any bread.

    If the coefficients' `names` are given, the same pass checks their effective sample sizes.
    """
    kind, options, groups, weights = request
    n = partitions.rows
    k = len(names)
    whitener = partitions.pilot.whiteners["exog"]

    def with_support(sample: Sample) -> tuple[tuple[T, Support], Array]:
        found, scores = task(sample)
        support, parts = variance_parts(sample.exog[:, :k], sample.weights, whitener[:k, :k], n)
        return (found, support), np.hstack([scores, parts.T]) if groups else scores

    def add(parts: list[tuple[T, Support]]) -> tuple[T, Support]:
        return combine([part[0] for part in parts]), Support.add(part[1] for part in parts)

    meats = []
    clusters = []
    by_cluster = []
    if groups:
        for ways in [[name] for name in groups] + [groups] * (len(groups) - 1):
            (found, support), products, count = _cluster_pass(partitions, with_support, add, ways)
            end = len(products) - k
            meats.append(products[:end, :end] * cluster_factor(count, n, parameters, options))
            by_cluster.append(np.diag(products)[end:])
            clusters.append(count)
    else:
        lags = np.ones(1) if weights is None else weights
        (found, support), meat = _serial_pass(partitions, with_support, add, lags)
        meats.append(nearest_valid(meat) * row_factor(kind, options, n, parameters))
    doubts = []
    if kind != "nonrobust" and min(clusters, default=np.inf) > parameters:
        doubts = thin_support(support, by_cluster, dict(enumerate(names)))

    def sandwich(bread: Array) -> Covariance:
        parts = [bread @ meat @ bread.T for meat in meats]
        matrix = parts[0] if len(parts) == 1 else two_way(*parts)
        covariance = describe(matrix, kind, options, list(zip(groups, clusters)), parameters)
        covariance.remarks += doubts
        return covariance

    return found, sandwich
