"""The estimates of a resampling method's refits, and the covariance that they imply."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._typing import Array
from ..numerics._linalg import row_blocks
from ..storage._tagged import Tagged


@dataclass(frozen=True, eq=False)
class Refits(Tagged):
    """Estimates with a row for each refit."""

    params: Array
    effects: Array | None  # The fixed effects, if there are any.
    numbers: Sequence[int]  # Which samples these are. Some may have failed.

    def deviations(self, values: Array) -> Array:
        """Rows whose cross product is the covariance of any `values`, given at each refit."""
        raise NotImplementedError

    def covariance(self, values: Array) -> Array:
        deviations = self.deviations(values)
        return deviations.T @ deviations

    def variances(self, gradient: Array, by_level: Array) -> Array:
        """The variances of linear functions of the leading parameters and the fixed effects."""
        assert self.effects is not None
        params = self.deviations(self.params[:, : gradient.shape[1]]).T
        effects = self.deviations(self.effects).T
        blocks = row_blocks(len(gradient))
        moves = (gradient[rows] @ params + by_level[rows] @ effects for rows in blocks)
        return np.concatenate([np.square(own).sum(axis=1) for own in moves])

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        return replace(self, params=function(self.params))


@dataclass(frozen=True, eq=False)
class BootstrapDraws(Refits, tag="bootstrap draws"):
    """Estimates from random samples. Their covariance is the sample covariance."""

    def deviations(self, values: Array) -> Array:
        # Measured from the first draw, a fixed parameter has a variance of exactly zero.
        moved = values - values[0]
        return (moved - moved.mean(axis=0)) / np.sqrt(len(values) - 1)


@dataclass(frozen=True, eq=False)
class ReplicateEstimates(Refits, tag="replicate estimates"):
    """The full-sample estimate b, followed by the estimate b_r from each replicate weight.

    The covariance is ``sum_r c_r (b_r - b) (b_r - b)'``.
    """

    scales: Array  # The constants c.

    def deviations(self, values: Array) -> Array:
        return np.sqrt(self.scales)[:, None] * (values[1:] - values[0])
