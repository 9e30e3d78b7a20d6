"""Variances and degrees of freedom of many sums, each of which involves few observations."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._typing import Array
from ...numerics._effects import indicators
from .._degrees import EffectiveClusters
from ._structure import Sampling


class SparseSums:
    """Sums over the observations whose terms are ``members @ values``.

    `members` is a sparse matrix that gives each observation a weight in at most one cell. `values`
    has a row for each cell and a column for each sum, and is dense or sparse. The cost of a sum
    then depends on the number of cells, and not on the number of observations.
    """

    def __init__(self, sampling: Sampling, members: Any, parameters: int = 1) -> None:
        self.sampling = sampling
        squares = members * members
        self._degrees = sampling.degrees()
        # Independent observations make independent cells, which need only their own variances.
        self._of_cells = squares.sum(axis=0) * sampling.factor(parameters)
        factors = [] if sampling.independent else sampling.meat_factors(parameters)
        self._factors = [(left @ members, right @ members) for left, right, _ in factors]
        if (unsampled := sampling.unsampled_shares) is not None:
            squares = sparse.diags_array(unsampled) @ squares
        self._by_cluster = [
            indicators(way.codes, way.count).T @ squares for way in sampling.clusterings
        ]

    def variances(self, values: Any) -> Array:
        """The diagonal of the `Sampling.sandwich` of these influence functions."""
        if self.sampling.independent:
            return self._of_cells @ (values * values)
        parts = [((left @ values) * (right @ values)).sum(axis=0) for left, right in self._factors]
        return self.sampling.combined(parts)

    def clusters(self, values: Any) -> list[EffectiveClusters]:
        """The effective clusters of means with these weights, in each of the `clusterings`."""
        effective = []
        for table, way in zip(self._by_cluster, self.sampling.clusterings):
            parts = table @ (values * values)  # Each cluster's part in each variance.
            counts = parts.sum(axis=0) ** 2 / np.maximum((parts * parts).sum(axis=0), 1e-300)
            effective.append(EffectiveClusters.of_means(np.maximum(counts, 1), way.count))
        return effective

    def degrees(self, values: Any) -> Array:
        """The degrees of freedom of means with these weights; infinite for a z test."""
        degrees = self._degrees
        if not degrees.ways:
            return np.full(values.shape[1], degrees.design_df or np.inf, dtype=float)
        return degrees.of_clusters(self.clusters(values))
