"""The sandwich covariance of partitioned data, computed in one pass."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._errors import Remark
from .._typing import Array
from ..data._sample import Sample
from ..data._source import Source
from ._cov_types import CovarianceRule
from ._support import Support, thin_support, variance_parts
from .sampling._structure import Sampling, T, Task


class Meats(NamedTuple):
    """The meat matrices from one pass over the data, which can be combined with any bread."""

    sampling: Sampling  # With the numbers of clusters.
    matrices: list[Array]
    doubts: list[Remark]

    def sandwich(self, bread: Array, parameters: int) -> Array:
        return self.sampling.from_meats(self.matrices, bread, parameters)


def meat_pass(
    source: Source,
    sampling: Sampling,
    task: Task[T],
    combine: Callable[[list[T]], T],
    names: Sequence[str] = (),
) -> tuple[T, Meats]:
    """Run `task` on each partition. Return its combined results and the meats of its scores.

    If the coefficients' `names` are given, the same pass checks their effective sample sizes.
    """
    nobs = source.nobs
    k = len(names)
    whitener = source.pilot.whiteners["exog"][:k, :k]
    ways = len(sampling.ways)

    def with_support(sample: Sample) -> tuple[tuple[T, Support], Array]:
        found, scores = task(sample)
        support, parts = variance_parts(sample.exog[:, :k], sample.weights, whitener, nobs)
        # The variance contributions are summed by cluster along with the scores.
        return (found, support), np.hstack([scores, parts.T]) if ways else scores

    def add(parts: list[tuple[T, Support]]) -> tuple[T, Support]:
        return combine([part[0] for part in parts]), Support.add(part[1] for part in parts)

    (found, support), counted, meats = sampling.meats_in_parts(source, with_support, add)
    end = len(meats[0]) - k * bool(ways)
    by_cluster = [np.diag(meat)[end:] for meat in meats[:ways]]
    doubts = thin_support(support, by_cluster, sampling, dict(enumerate(names)))
    return found, Meats(counted, [meat[:end, :end] for meat in meats], doubts)


def with_meats(rule: CovarianceRule, meats: Meats) -> CovarianceRule:
    """The rule, updated with the cluster counts and warnings from the pass over the data."""
    return rule if rule.nonrobust else replace(rule, sampling=meats.sampling, doubts=meats.doubts)
