"""The parametric fit on a Dask frame."""

import itertools

import numpy as np

from .._errors import FitError
from .._options import track
from .._typing import Array
from ..base._fit import Fit
from ..base._solution import Solution
from ..data._sample import Sample
from ..data._source import Source
from ..inference._cov_types import CovarianceRule
from ..inference._partitioned import meat_pass, with_meats
from ..optimize._newton import Optimum
from ._remarks import fit_remarks
from ._specification import ParametricSpecification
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
    partitions: Source,
    params: Array,
    transform: Array | None = None,
) -> Totals:
    """Sum the likelihood over all partitions, in the coordinates of `transform` if given."""

    def piece(sample: Sample) -> Totals:
        rows = Block.of(sample.endog, sample.arrays, likelihood.family)
        return likelihood.totals(params, rows if transform is None else rows.rotated(transform))

    return partitions.total(piece, Totals.add)


def _maximize(
    likelihood: Likelihood,
    partitions: Source,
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
    except FitError:  # Only the full sample can show that no maximum exists.
        found = None
    optimum = from_start(found.params) if found and found.converged else None
    if optimum is None or not np.isfinite(optimum.value):
        optimum = from_start(rough_start(likelihood, rows, response))
    if not np.isfinite(optimum.value):
        raise FitError(
            "The starting values, computed from a subsample, give an invalid mode for some "
            f"observations of {response!r}. Use the family's default link."
        )
    return optimum


def fit_partitions(
    spec: ParametricSpecification,
    rule: CovarianceRule,
    start_params: Array | None,
    maxiter: int,
    use_t: bool | None,
    progress: bool,
) -> Fit[ParametricSpecification]:
    """Maximum likelihood for a Dask frame, with the covariance that `rule` specifies."""
    likelihood = spec.likelihood
    partitions = spec.source
    layout = spec.layout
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

    totals, meats = meat_pass(partitions, rule.sampling, piece, Totals.add, spec.coefficient_names)
    bread = transform @ information_inverse(
        totals.hessian, optimum.converged, likelihood.held(params)
    )
    matrix = bread @ transform.T if rule.model_based else meats.sandwich(bread, k)
    estimates = transform @ params
    return Fit(
        spec=spec,
        params=estimates,
        fixed=likelihood.held(estimates),
        remarks=fit_remarks(Solution(spec, estimates)),
        covariance=with_meats(rule, meats).describe(matrix, k),
        converged=optimum.converged,
        llf=totals.value,
        use_t=use_t,
    )
