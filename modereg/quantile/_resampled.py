"""Bootstrap refits of one quantile on a dense design, solved in batches."""

import functools
from typing import Any

import numpy as np

from .._typing import Array
from ..numerics._designs import DenseDesign
from ..numerics._linalg import solve
from .solver._batched import BatchSolver, Vertices, near_rows
from .solver._ties import LeastSquares, is_unique, nudge

MOST_COLUMNS = 36  # With more regressors, solving one sample at a time is faster.


class ResampledQuantile:
    """A `RefitBatch` that starts each bootstrap sample from the full-sample solution."""

    def __init__(
        self, y: Array, whitened: Array, transform: Array, estimate: Any, with_tau: bool
    ) -> None:
        """`estimate` is the whole sample's `DenseEstimate`."""
        self.y = y
        self.whitened = whitened
        self.transform = transform
        self.estimate = estimate
        self.with_tau = with_tau

    @functools.cached_property
    def _solver(self) -> BatchSolver:
        return BatchSolver(self.whitened, self.y, solve(self.transform, self.estimate.beta))

    def _solve(self, weights: Array, pull: Array, basis: Array) -> Vertices:
        solver = self._solver
        tau = self.estimate.tau
        size = near_rows(len(self.y), basis.shape[1], tau)
        return solver.solve(weights, tau, pull, basis, solver.origin, size)

    def _preferred(self, weights: Array) -> Array:
        """The linear term that breaks ties as a separate fit to this bootstrap sample would."""
        rows = np.flatnonzero(weights)
        xt = self._solver.x[rows].T
        own = weights[rows]
        if np.linalg.matrix_rank(xt) < len(xt):
            return np.zeros(len(xt))
        shares = own * LeastSquares(DenseDesign(xt), self.y[rows], own).preference() / own.sum()
        return nudge(self.estimate.tau) * xt @ shares

    def __call__(self, weights: Array) -> Array:
        estimate = self.estimate
        solver = self._solver
        tau = estimate.tau
        count = len(weights)
        pull = np.zeros((count, len(estimate.beta)))
        basis, coef, solved, slack = self._solve(weights, pull, np.tile(estimate.basis, (count, 1)))
        tied = np.flatnonzero(solved & ~is_unique(slack, tau))
        if len(tied):
            pull = np.array([self._preferred(own) for own in weights[tied]])
            basis[tied], coef[tied], solved[tied], _ = self._solve(weights[tied], pull, basis[tied])
        # An observation that was not drawn stays in the basis only if the drawn ones do not
        # identify the coefficients.
        solved &= (np.take_along_axis(weights, basis, axis=1) > 0).all(axis=1)

        steps = coef - solver.origin
        resid = solver.y - steps @ solver.x.T
        # The check loss is tau times the residual, minus the residual where that is negative.
        loss = tau * np.einsum("bi,bi->b", weights, resid)
        loss -= np.einsum("bi,bi->b", weights, np.minimum(resid, 0, out=resid))
        sigma = loss / weights.sum(axis=1)
        beta = estimate.beta + steps @ self.transform.T
        params = np.column_stack([beta, *[np.full(count, tau)] * self.with_tau, sigma])
        return np.where(solved[:, None], params, np.nan)
