"""The parametric fit on a Dask frame."""

import itertools

import numpy as np

from .._errors import FitError
from .._options import track
from .._typing import Array
from ..dask._partitions import Partitions
from ..data._sample import Sample
from ..formula._input import Layout
from ..inference._covariance import Covariance, describe, weight_remarks
from ..inference._partitioned import CovarianceRequest, meat_pass
from ..optimize._newton import Optimum
from .likelihood._likelihood import Block, Likelihood, Totals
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
) -> Totals:
    """The likelihood's sums over all partitions, in the coordinates of `transform` if given."""

    def piece(sample: Sample) -> Totals:
        rows = Block.of(sample.endog, sample.arrays, likelihood.family)
        return likelihood.totals(params, rows if transform is None else rows.rotated(transform))

    return partitions.total(piece, Totals.add)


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


def fit_partitions(
    likelihood: Likelihood,
    partitions: Partitions,
    layout: Layout,
    request: CovarianceRequest,
    start_params: Array | None,
    maxiter: int,
    progress: bool,
) -> tuple[Optimum, Covariance]:
    """The maximum, with the summed log-likelihood as its value, and its covariance."""
    transform = coordinates(likelihood, partitions.pilot.endog, partitions.pilot.whiteners)
    start = None if start_params is None else np.linalg.solve(transform, start_params)
    optimum = _maximize(
        likelihood, partitions, transform, layout.response, start, maxiter, progress
    )

    params = optimum.params
    k = len(params) - len(likelihood.held(params))

    def piece(sample: Sample) -> tuple[Totals, Array]:
        rows = Block.of(sample.endog, sample.arrays, likelihood.family).rotated(transform)
        scores = np.concatenate([likelihood.scores(params, block) for block in rows.blocks()])
        return likelihood.totals(params, rows), scores

    totals, sandwich = meat_pass(partitions, piece, Totals.add, request, k, layout.names["exog"])
    bread = transform @ information_inverse(
        totals.hessian, optimum.converged, likelihood.held(params)
    )
    optimum = optimum._replace(params=transform @ params, value=totals.value)
    covariance = sandwich(bread)
    if request.kind == "nonrobust":
        covariance = describe(bread @ transform.T, request.kind, request.options, [], k)
    if "weights" in partitions.pilot.arrays:
        covariance.remarks += weight_remarks(request.kind, partitions.pilot.weights)
    return optimum, covariance
