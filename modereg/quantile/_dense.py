"""Quantile regression on an ordinary design in memory."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from .._typing import Array
from ..data._sample import whitener
from ..inference._bootstrap import RefitBatch
from ..inference._cov_types import CovarianceRule
from ..numerics._designs import DenseDesign, StackedDesign
from ..numerics._linalg import OuterProducts, rotate, row_blocks, solve
from ..numerics._scale import fit_scale
from ._density import densities_at_zero, density_at_zero
from ._equations import Moments, residuals
from ._estimator import Estimate, Target
from ._exact import ExactEstimator
from ._linearisation import Linearisation
from ._rank_inversion import RankProfile, rank_profiles
from ._resampled import MOST_COLUMNS, ResampledQuantile
from ._specification import QuantileSpecification
from ._tails import is_far_tail
from .solver._dense import QuantileSolver
from .solver._search import solve_for
from .solver._simplex import Tableau

# Observations times quantiles in one batch, chosen so that its arrays fit in the CPU cache.
_BATCH_CELLS = 50_000
_ROWS_FOR_SCALES = (
    20  # With fewer per coefficient, the rank-score test assumes one scale, as R's does.
)
_FEWEST_BATCHED = 5  # A smaller batch is slower than its quantiles one by one.


@dataclass(kw_only=True)
class DenseEstimate(Estimate):
    basis: Array  # The basic observations, whose residuals are zero.
    density: tuple[Array, float] | None = None  # The output of `density_at_zero`, if known.


class DenseEstimator(ExactEstimator):
    def __init__(
        self,
        spec: QuantileSpecification,
        y: Array,
        x: Array,
        transform: Array,
        weights: Array | None,
    ) -> None:
        self.spec = spec
        self.y = y
        self.x = x
        self.weights = weights
        self.transform = transform
        self.regressors = rotate(x, transform)
        self._solver = QuantileSolver(self.regressors, weights)
        self._design = DenseDesign(self.regressors.T)

    @classmethod
    def of(
        cls, spec: QuantileSpecification, rows: Any = slice(None), weights: Array | None = None
    ) -> ExactEstimator:
        sample = spec.sample
        y, x = spec.outcome[rows], sample.exog[rows]
        if weights is None:
            return cls(spec, y, x, sample.whiteners["exog"], sample.weights)
        return cls(spec, y, x, whitener(x, weights, spec.coefficient_names), weights)

    @classmethod
    def of_arrays(cls, y: Array, x: Array, transform: Array, weights: Array) -> "DenseEstimator":
        """An estimator without a specification, which can `solve` but not `fit`."""
        return cls(cast(QuantileSpecification, None), y, x, transform, weights)

    def solve(self, target: Target) -> DenseEstimate:
        vertex, gap = solve_for(self._solver, self.y, target)
        basis = vertex.basis
        # Solving in the original units keeps round numbers exact. Adding 0 turns -0 into 0.
        beta = solve(self.x[basis], self.y[basis]) + 0.0
        resid = residuals(self.y, self.x, beta)
        resid[basis] = 0
        return DenseEstimate(vertex.tau, beta, resid, vertex.unique, gap, basis=basis)

    def _solve_each(self, taus: list[float], rule: CovarianceRule) -> Iterator[Estimate]:
        """Solve each quantile. For a small design, densities are estimated in batches."""
        nobs, k = self.x.shape
        together = OuterProducts.fit_in_memory(nobs, k) and not rule.textbook
        size = 1 + _BATCH_CELLS // nobs
        design = StackedDesign(self.regressors)
        for batch in row_blocks(len(taus), size if together and size >= _FEWEST_BATCHED else 1):
            estimates = [self.solve(tau) for tau in taus[batch]]
            if len(estimates) > 1 and all(own.resid.any() for own in estimates):
                resids = np.array([own.resid for own in estimates])
                densities = densities_at_zero(resids, taus[batch], self.weights, design)
                for estimate, density in zip(estimates, densities):
                    estimate.density = density
            yield from estimates

    def _moments(
        self, estimate: DenseEstimate, sigma: float, free_tau: bool, rule: CovarianceRule
    ) -> Moments:
        density = estimate.density and (estimate.density[0] * sigma, estimate.density[1] / sigma)
        if rule.textbook:
            density = self._textbook_density(estimate, sigma, rule.name)
        resid = estimate.resid / sigma
        density = density or density_at_zero(resid, estimate.tau, self.weights, self._design, True)
        return Moments(self.regressors, resid, self.weights, estimate.tau, free_tau, density)

    def _without_ranks(self) -> str:
        return ""

    def rank_profiles(self, estimate: DenseEstimate, contrasts: Array) -> list[RankProfile]:
        start = Tableau(estimate.resid, estimate.basis)
        whitened = contrasts @ self.transform
        in_tail = is_far_tail(self.spec, estimate.tau)
        x, tau = self.regressors, estimate.tau
        return rank_profiles(x, start, self.weights, tau, whitened, in_tail, self._scales)

    @functools.cached_property
    def _scales(self) -> Array:
        """The relative scale of each disturbance, from the residuals of the median regression."""
        n, k = self.x.shape
        if n < _ROWS_FOR_SCALES * k:
            return np.ones(n)
        resid = self.solve(0.5).resid
        if np.average(resid == 0, weights=self.weights) >= 0.5:
            return np.ones(n)
        return fit_scale(resid, self._design, self._sizes)(self._design)

    def _refit_batch(self, linear: Linearisation) -> RefitBatch | None:
        if linear.moments.free_tau or len(self.transform) > MOST_COLUMNS:
            return None
        return ResampledQuantile(
            self.y, self.regressors, self.transform, linear.estimate, linear.with_tau
        )
