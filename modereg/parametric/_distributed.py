"""The parametric fit on a Dask frame."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import FitError
from .._progress import track
from .._typing import Array
from ..dask._partitions import Partitions, add_frames
from ..data._sample import Sample
from ..inference._clusters import check_groups
from ..inference._covariance import Covariance, describe
from ..inference._meat import cluster_factor
from ..inference._rule import check_options
from ..optimize._newton import Optimum
from .likelihood._block import Block
from .likelihood._likelihood import Likelihood, Totals
from .likelihood._maximum import (
    PILOT_STEPS,
    coordinates,
    fit_rows,
    fit_totals,
    information_inverse,
    rough_start,
)


def total(
    likelihood: Likelihood, partitions: Partitions, params: Array, transform: Array | None = None
) -> Totals:
    """The likelihood's sums over all partitions, in the coordinates of `transform` if given."""

    def piece(sample: Sample) -> Totals:
        rows = Block.of(sample.endog, sample.arrays, likelihood.family)
        return likelihood.totals(params, rows if transform is None else rows.rotated(transform))

    return partitions.total(piece, Totals.add)


def check_covariance(
    cov_type: str, cov_kwds: Mapping[str, Any] | None
) -> tuple[str, dict[str, Any]]:
    """The covariance type and its options, if one more pass can give it."""
    kind, options = check_options(cov_type, cov_kwds)
    if kind in ("HAC", "bootstrap"):
        raise ValueError(
            f"cov_type={kind!r} needs the rows in memory. With a Dask frame use 'HC0', 'HC1', "
            "'cluster' or 'nonrobust'."
        )
    if not isinstance(options.get("groups", ""), str):
        raise ValueError("With a Dask frame, groups must be the name of one column.")
    return kind, options


def _maximize(
    likelihood: Likelihood,
    partitions: Partitions,
    transform: Array,
    response: str,
    start: Array | None,
    maxiter: int,
    progress: bool,
) -> Optimum:
    pilot = partitions.pilot
    rows = Block.of(pilot.endog, pilot.arrays, likelihood.family).rotated(transform)

    passes = iter(track(itertools.count(), "Passes over the data", progress))

    def one_pass(params: Array) -> Totals:
        next(passes)
        return total(likelihood, partitions, params, transform)

    def from_start(start: Array) -> Optimum:
        return fit_totals(likelihood, one_pass, response, start, maxiter)

    try:
        found = fit_rows(likelihood, rows, response, start, maxiter=PILOT_STEPS)
    except FitError:  # Only all the rows can tell whether there is no maximum.
        found = None
    optimum = from_start(found.params) if found and found.converged else None
    if optimum is None or not np.isfinite(optimum.value):
        optimum = from_start(rough_start(likelihood, rows, response))
    if not np.isfinite(optimum.value):
        raise FitError(
            f"Starting values from a sample give some row of {response!r} no valid mode. Use the "
            "family's default link."
        )
    return optimum


class _Sums(NamedTuple):
    """What the pass for the covariance adds up."""

    totals: Totals
    by_cluster: Any = None  # A frame of each cluster's summed scores.
    unlabelled: int = 0  # The rows without a cluster.

    @classmethod
    def add(cls, parts: list["_Sums"]) -> "_Sums":
        totals = Totals.add(part.totals for part in parts)
        if parts[0].by_cluster is None:
            return cls(totals)
        by_cluster = add_frames([part.by_cluster for part in parts])
        return cls(totals, by_cluster, sum(part.unlabelled for part in parts))


def _last_pass(
    likelihood: Likelihood, partitions: Partitions, params: Array, transform: Array, groups: Any
) -> _Sums:
    """The sums at the maximum `params`; `groups` is the column of clusters, or None."""

    def piece(sample: Sample) -> _Sums:
        rows = Block.of(sample.endog, sample.arrays, likelihood.family).rotated(transform)
        totals = likelihood.totals(params, rows, meat=groups is None)
        if groups is None:
            return _Sums(totals)
        codes, labels = pd.factorize(sample.column(groups, "groups"))
        scores = np.concatenate([likelihood.scores(params, block) for block in rows.blocks()])
        # A missing label has the code -1, and goes to a first bin that is left out.
        sums = [np.bincount(codes + 1, score, len(labels) + 1)[1:] for score in scores.T]
        by_cluster = pd.DataFrame(np.column_stack(sums), np.asarray(labels))
        return _Sums(totals, by_cluster, int((codes < 0).sum()))

    return partitions.total(piece, _Sums.add, [] if groups is None else [groups])


def fit_partitions(
    likelihood: Likelihood,
    partitions: Partitions,
    response: str,
    covariance: tuple[str, dict[str, Any]],
    start_params: Array | None,
    maxiter: int,
    progress: bool,
) -> tuple[Optimum, Covariance]:
    """The maximum, with the summed log-likelihood as its value, and its covariance."""
    kind, options = covariance
    groups = options.get("groups")
    if groups is not None:
        partitions.projected([groups])  # Names a missing column before any pass.
    transform = coordinates(likelihood, partitions.pilot.endog, partitions.pilot.whiteners)
    start = None if start_params is None else np.linalg.solve(transform, start_params)
    optimum = _maximize(likelihood, partitions, transform, response, start, maxiter, progress)
    sums = _last_pass(likelihood, partitions, optimum.params, transform, groups)

    n = partitions.rows
    k = len(transform)
    bread = transform @ information_inverse(sums.totals.hessian, optimum.converged)
    if groups is None:
        clusters = []
        meat = sums.totals.meat * (n / (n - k) if kind == "HC1" else 1)
    else:
        scores = sums.by_cluster.to_numpy()
        check_groups(sums.unlabelled, len(scores), groups)
        clusters = [len(scores)]
        meat = scores.T @ scores * cluster_factor(len(scores), n, k, options)
    matrix = bread @ transform.T if kind == "nonrobust" else bread @ meat @ bread.T
    optimum = optimum._replace(params=transform @ optimum.params, value=sums.totals.value)
    return optimum, describe(matrix, kind, options, clusters, k)
