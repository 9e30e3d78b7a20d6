"""The parts of covariance estimation that depend on the model specification."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from .._typing import Array
from ..dask._partitions import add_frames
from ..data._sample import Sample
from ..inference._cov_types import CovarianceRule, Request
from ..inference._degrees import MOST_CELLS, ClusterShares, cluster_products
from ..inference.sampling._clustered import Clustered
from ._specification import Specification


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
    return request.rule(spec.source, spec.least_squares_like())


def cluster_shares(spec: Specification, way: Clustered, kept: list[int]) -> ClusterShares:
    """Compute each cluster's share of the information on the parameters at positions `kept`."""
    if way.count * len(kept) ** 2 > MOST_CELLS:
        return ClusterShares(way.count)
    count = len(spec.names)
    columns = [j for j in kept if j < spec.k_exog]
    spec = spec if len(columns) == spec.k_exog else spec.restricted(columns)
    light = spec.without_data()  # This copy is sent to the Dask workers.
    whiteners = spec.source.pilot.whiteners
    groups = way.codes if spec.source.in_memory else way.columns[0]

    def products(sample: Sample) -> tuple[pd.DataFrame, Array]:
        designs, maps = zip(*light.on(replace(sample, whiteners=whiteners)).parameter_designs())
        labels = sample.column(groups, "groups").to_numpy()
        return cluster_products(designs, sample.weights, labels), linalg.block_diag(*maps)

    def add(parts: list[tuple[pd.DataFrame, Array]]) -> tuple[pd.DataFrame, Array]:
        return add_frames([table for table, _ in parts]), parts[0][1]

    table, coordinates = spec.source.total(products, add, [groups])
    return ClusterShares.of(table, np.eye(count)[:, kept] @ coordinates, spec.nobs)
