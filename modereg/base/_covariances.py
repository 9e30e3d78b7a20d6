"""The parts of a covariance and its degrees of freedom that depend on the specification."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from .._typing import Array
from ..dask._partitions import add_frames
from ..data._sample import Sample
from ..inference._cov_types import CovarianceRule, Request
from ..inference._degrees import MOST_CELLS, ClusterShares, cluster_products
from ..inference.sampling._clustered import Clustered, lie_within
from ..inference.sampling._sparse import SparseSums
from ..inference.sampling._structure import Sampling
from ..numerics._linalg import rotate, row_blocks
from ._specification import Specification

_MOST_WEIGHTS = 20_000_000  # Observations times estimates; each million takes about 0.02 s.


def covariance_rule(spec: Specification, request: Request) -> CovarianceRule:
    """Check that the model supports the requested covariance type, and return its rule."""
    usual = request.usual_rule
    if usual.textbook and not spec.has_textbook_errors:
        raise ValueError(f"cov_type={request.name!r} is only for zqr, at a given tau.")
    if usual.nonrobust and not spec.has_likelihood:
        raise ValueError(
            "cov_type='nonrobust' needs a likelihood, which this estimator does not have. "
            "Use 'HC0', 'HC1', 'cluster', 'HAC', 'bootstrap' or 'survey'."
        )
    if not spec.curves:
        return request.rule(spec.source, spec.least_squares_like())
    if usual.textbook:
        spec.refuse_smooths(f"cov_type={request.name!r}", "Use the default cov_type.")
    # The penalty limits the leverage of all but the straight line of each curve.
    lines = spec.restricted([j for j in spec.leading(1) if j < spec.k_exog])
    names = {spec.names[curve.start]: curve.name for curve in spec.curves}
    labels = {j: names.get(name, name) for j, name in lines.least_squares_like().items()}
    return replace(request.rule(lines.source, labels), source=spec.source)


def cluster_shares(
    spec: Specification, sampling: Sampling, kept: list[int], way: Clustered
) -> ClusterShares:
    """Compute each cluster's share of the information on the parameters at positions `kept`."""
    if way.count * len(kept) ** 2 > MOST_CELLS:
        return ClusterShares(way.count)
    count = len(spec.names)
    columns = [j for j in kept if j < spec.k_exog]
    if len(columns) < spec.k_exog:
        transform = spec.sample.whiteners["exog"][np.ix_(columns, columns)] if spec.curves else None
        spec = spec.restricted(columns, transform)
    light = spec.without_data()  # This copy is sent to the Dask workers.
    whiteners = spec.source.pilot.whiteners
    groups = way.codes if spec.source.in_memory else way.columns[0]
    unsampled = sampling.unsampled_shares

    def products(sample: Sample) -> tuple[pd.DataFrame, Array]:
        designs, maps = zip(*light.on(replace(sample, whiteners=whiteners)).parameter_designs())
        labels = sample.column(groups, "groups").to_numpy()
        table = cluster_products(designs, sample.weights, labels, unsampled)
        return table, linalg.block_diag(*maps)

    def add(parts: list[tuple[pd.DataFrame, Array]]) -> tuple[pd.DataFrame, Array]:
        return add_frames([table for table, _ in parts]), parts[0][1]

    table, coordinates = spec.source.total(products, add, [groups])
    return ClusterShares.of(table, np.eye(count)[:, kept] @ coordinates, spec.nobs)


def fixed_effect_degrees(
    spec: Specification, sampling: Sampling, gradient: Array, by_level: Any
) -> Array | None:
    """The degrees of freedom of functions of the coefficients and the fixed effects.

    They follow from the weight that least squares would give each observation in each function.
    A fixed effect that is nested in a cluster has its variance from the observations, not from the
    clusters (see `EffectCovariance`), and then None is returned.
    """
    sample = spec.sample
    effects = sample.effects()
    assert effects is not None
    factors = sample.arrays["effects"].T
    if any(lie_within(codes, way.codes) for codes in factors for way in sampling.clusterings):
        return None
    weights = np.ones(spec.nobs) if sample.weights is None else sample.weights
    free = effects.free(by_level)
    if sparse.issparse(free) and len(gradient) * spec.nobs > _MOST_WEIGHTS:
        # Among so many predictions, each is given the degrees of freedom of its group's mean.
        members = sparse.csr_array((weights, (np.arange(spec.nobs), effects.main)))
        of_groups = SparseSums(sampling, members).degrees(sparse.eye_array(effects.groups).tocsr())
        return free[:, : effects.groups] @ of_groups

    within, loadings = effects.partial(sample.exog.T, weights)
    transform = sample.whiteners["exog"]
    whitened = rotate(within.T, transform)
    sums, solve = SparseSums(sampling, sparse.diags_array(weights).tocsr()), effects.solver(weights)
    degrees = []
    for rows in row_blocks(len(gradient), 1 + _MOST_WEIGHTS // (10 * spec.nobs)):
        levels = free[rows].toarray() if sparse.issparse(free) else free[rows]
        slopes = (gradient[rows, : spec.k_exog] - levels @ loadings.T) @ transform / spec.nobs
        degrees.append(sums.degrees(whitened @ slopes.T + effects.times(solve(levels)).T))
    return np.concatenate(degrees)
