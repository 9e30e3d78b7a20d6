"""The parametric fit on a Dask frame."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import FitError
from .._progress import track
from .._typing import Array
from ..dask._partitions import Partitions
from ..data._sample import Sample
from ..data._table import warn_if_rounded
from ..inference._clusters import check_groups
from ..inference._covariance import Covariance, describe, weight_remarks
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
    likelihood: Likelihood,
    partitions: Partitions,
    params: Array,
    transform: Array | None = None,
    meat: bool = False,
) -> Totals:
    """The likelihood's sums over all partitions, in the coordinates of `transform` if given."""

    def piece(sample: Sample) -> Totals:
        rows = Block.of(sample.endog, sample.arrays, likelihood.family)
        return likelihood.totals(
            params, rows if transform is None else rows.rotated(transform), meat
        )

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


def _clustered_pass(
    likelihood: Likelihood, partitions: Partitions, params: Array, transform: Array, groups: str
) -> tuple[Totals, int, Array]:
    """The sums at the maximum `params`, the number of clusters, and the meat before its factor."""

    def piece(sample: Sample) -> tuple[tuple[Totals, int], pd.DataFrame]:
        rows = Block.of(sample.endog, sample.arrays, likelihood.family).rotated(transform)
        column = sample.column(groups, "groups")
        warn_if_rounded(groups, column)
        codes, labels = pd.factorize(column)
        scores = np.concatenate([likelihood.scores(params, block) for block in rows.blocks()])
        # A missing label has the code -1, and goes to a first bin that is left out.
        sums = [np.bincount(codes + 1, score, len(labels) + 1)[1:] for score in scores.T]
        by_cluster = pd.DataFrame(np.column_stack(sums), np.asarray(labels))
        return (likelihood.totals(params, rows), int((codes < 0).sum())), by_cluster

    def add(parts: list[tuple[Totals, int]]) -> tuple[Totals, int]:
        totals, unlabelled = zip(*parts)
        return Totals.add(totals), sum(unlabelled)

    (totals, unlabelled), clusters, meat = partitions.total_with_groups(piece, add, [groups])
    check_groups(unlabelled, clusters, groups)
    return totals, clusters, meat


def fit_partitions(
    likelihood: Likelihood,
    partitions: Partitions,
    response: str,
    request: tuple[str, dict[str, Any]],
    start_params: Array | None,
    maxiter: int,
    progress: bool,
) -> tuple[Optimum, Covariance]:
    """The maximum, with the summed log-likelihood as its value, and its covariance."""
    kind, options = request
    groups = options.get("groups")
    if groups is not None:
        partitions.projected([groups])  # Names a missing column before any pass.
    transform = coordinates(likelihood, partitions.pilot.endog, partitions.pilot.whiteners)
    start = None if start_params is None else np.linalg.solve(transform, start_params)
    optimum = _maximize(likelihood, partitions, transform, response, start, maxiter, progress)

    n = partitions.rows
    k = len(transform)
    params = optimum.params
    if groups is None:
        totals = total(likelihood, partitions, params, transform, meat=True)
        clusters = []
        meat = totals.meat * (n / (n - k) if kind == "HC1" else 1)
    else:
        totals, count, meat = _clustered_pass(likelihood, partitions, params, transform, groups)
        clusters = [count]
        meat = meat * cluster_factor(count, n, k, options)
    bread = transform @ information_inverse(totals.hessian, optimum.converged)
    matrix = bread @ transform.T if kind == "nonrobust" else bread @ meat @ bread.T
    optimum = optimum._replace(params=transform @ params, value=totals.value)
    covariance = describe(matrix, kind, options, clusters, k)
    if "weights" in partitions.pilot.arrays:
        covariance.remarks += weight_remarks(kind, partitions.pilot.weights)
    return optimum, covariance
