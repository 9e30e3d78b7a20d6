"""The estimating equations of quantile regression with endogenous regressors."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..numerics._linalg import cross
from ..quantile._equations import Moments


def smoothed_scores(resid: Array, tau: float, bandwidth: float) -> Array:
    """The subgradient of the check loss, smoothed by a uniform kernel of half-width `bandwidth`."""
    return tau - np.clip((1 - resid / bandwidth) / 2, 0, 1)


@dataclass(kw_only=True)
class InstrumentedMoments(Moments):
    """Moment conditions in which the instruments differ from the regressors."""

    regressors: Array
    smoothing: float = 0.0  # The half-width over which the coefficients' scores are smoothed.
    # The influence of each observation's score on sigma through the estimated fixed effects.
    sigma_rates: Array | None = None

    exogenous = False

    def quantile_scores(self, rows: slice) -> Array:
        if self.smoothing:
            return smoothed_scores(self.resid[rows], self.tau, self.smoothing)
        return super().quantile_scores(rows)

    def scores(self, rows: slice) -> Array:
        scores = super().scores(rows)
        if self.sigma_rates is not None:
            scores[:, -1] += (
                self._weighted(self.quantile_scores(rows), rows) * self.sigma_rates[rows]
            )
        return scores

    def jacobian(self, pooled: bool = False) -> Array:
        jacobian = super().jacobian()
        n, k = self.regressors.shape
        density = self._weighted(self.kernel[0])
        near = np.flatnonzero(density)
        jacobian[:k, :k] = -cross(self.instruments[near], density[near], self.regressors[near])
        jacobian[-1, :k] = -self._weighted(self.tau - (self.resid < 0)) @ self.regressors
        if self.free_tau:
            jacobian[k, :k] = self._weighted(np.ones(n)) @ self.regressors
        if self.free_tau and self.sigma_rates is not None:
            jacobian[-1, k] += self._weighted(self.sigma_rates).sum()
        return jacobian
