"""The parametric fit on a Dask frame."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..base._covariance import Covariance, check_groups, check_options, cluster_factor, describe
from ..base._errors import FitError
from ..base._linalg import row_blocks
from ..base._newton import Optimum
from ..base._partitions import Partitions, add_frames
from ..base._resample import track
from ..base._sample import Sample
from ..base._typing import Array
from ._likelihood import Likelihood, Rows, Totals
from ._maximum import coordinates, fit_rows, fit_totals, information_inverse, rough_start


def total(
    likelihood: Likelihood, partitions: Partitions, params: Array, transform: Array | None = None
) -> Totals:
    """The likelihood's sums over all partitions, in the coordinates of `transform` if given."""

    def piece(sample: Sample) -> Totals:
        rows = Rows.of(sample.endog, sample.arrays, likelihood.family)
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
    rows = Rows.of(pilot.endog, pilot.arrays, likelihood.family).rotated(transform)

    passes = iter(track(itertools.count(), "Passes over the data", progress))

    def one_pass(params: Array) -> Totals:
        next(passes)
        return total(likelihood, partitions, params, transform)

    def from_start(start: Array) -> Optimum:
        return fit_totals(likelihood, one_pass, response, start, maxiter)

    try:
        found = fit_rows(likelihood, rows, response, start, maxiter=40)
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
    (kind, options), n = covariance, partitions.rows
    columns = [options["groups"]] if kind == "cluster" else []
    partitions.projected(columns)  # Names a missing column before any pass.
    transform = coordinates(likelihood, partitions.pilot.endog, partitions.pilot.whiteners)
    start = None if start_params is None else np.linalg.solve(transform, start_params)
    optimum = _maximize(likelihood, partitions, transform, response, start, maxiter, progress)
    params = optimum.params

    def piece(sample: Sample) -> tuple[Totals, Any, int]:
        rows = Rows.of(sample.endog, sample.arrays, likelihood.family).rotated(transform)
        totals = likelihood.totals(params, rows, meat=not columns)
        if not columns:
            return totals, None, 0
        codes, labels = pd.factorize(sample.column(columns[0], "groups"))
        scores = np.concatenate(
            [likelihood.scores(params, rows.take(b)) for b in row_blocks(len(codes))]
        )
        sums = np.column_stack([np.bincount(codes + 1, s, len(labels) + 1)[1:] for s in scores.T])
        return totals, pd.DataFrame(sums, np.asarray(labels)), int((codes < 0).sum())

    def add(parts: list[tuple[Totals, Any, int]]) -> tuple[Totals, Any, int]:
        totals, sums, missing = zip(*parts)
        return Totals.add(totals), add_frames(sums) if columns else None, sum(missing)

    totals, sums, missing = partitions.total(piece, add, columns)
    bread, k, clusters = (
        transform @ information_inverse(totals.hessian, optimum.converged),
        len(params),
        [],
    )
    meat = totals.meat * (n / (n - k) if kind == "HC1" else 1)
    if columns:
        check_groups(missing, len(sums), columns[0])
        clusters = [len(sums)]
        meat = sums.to_numpy().T @ sums.to_numpy() * cluster_factor(len(sums), n, k, options)
    matrix = bread @ transform.T if kind == "nonrobust" else bread @ meat @ bread.T
    optimum = optimum._replace(params=transform @ params, value=totals.value)
    return optimum, describe(matrix, kind, options, clusters, k)
