"""The restricted score test of a binary quantile's coefficients, which needs no Hessian.

The hypothesis that coefficient j is c times the normalised one is a linear restriction on the
normal of the decision boundary. The test fits the restricted boundary by a local logit, and asks
whether the excluded direction still predicts the outcome near that boundary. The statistic is
Neyman's (1959) C(alpha), with a fourth-order kernel against the smoothing bias.
"""

import numpy as np
from scipy import special

from .._typing import Array
from ..inference._equations import Equations
from ..inference.sampling._structure import Sampling
from ..numerics._linalg import cross, fitted_errors, row_blocks
from ..numerics._statistics import effective_rows
from . import _rules
from ._search import nearness

_BATCH_CELLS = 60_000  # Hypotheses times observations in one batch, which then fits in the cache.
_MOST_STEPS = 30
_ISOLATED = 0.9  # Above the leverage of a category with two observations, which is one half.
# In squared standard errors. The statistic is insensitive to the restricted fit to first order, and
# a Newton step of a tenth of a standard error leaves far less error than that.
_SETTLED = 0.01


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("gij,gj->gi", matrices, vectors)


class ScoreTest:
    """Tests of restrictions ``r' gamma = 0`` on the coefficients of the whitened regressors `x`."""

    def __init__(self, x: Array, y: Array, shares: Array, tau: float, sampling: Sampling) -> None:
        n = effective_rows(len(y), shares)
        self.x = x
        self.y = y
        # An observation with leverage near one, such as a code for a missing value, would hold the
        # restricted fit at its own outcome. It is left out.
        leverages = np.einsum("ij,ij->i", x, x) * shares / shares.sum()
        self.weights = shares * n / shares.sum() * (leverages < _ISOLATED)
        self._moments = cross(x, self.weights / n)
        self.offset = special.logit(1 - tau)  # The index is zero where P(y = 1) is 1 - tau.
        self.rate = n ** (-1 / 7)
        self.sampling = sampling
        self._pairs = np.triu_indices(x.shape[1])
        self._products = x[:, self._pairs[0]] * x[:, self._pairs[1]]

    def _cross(self, weights: Array) -> Array:
        """The matrix X'WX for each row of `weights`."""
        first, second = self._pairs
        k = self.x.shape[1]
        matrices = np.empty((len(weights), k, k))
        matrices[:, first, second] = matrices[:, second, first] = weights @ self._products
        return matrices

    @staticmethod
    def _restricted_inverse(information: Array, free: Array) -> Array:
        """The inverse of each information matrix within the directions in the rows of `free`."""
        reduced = free @ information @ free.mT
        # The ridge, at rounding level, keeps a direction without data from being singular.
        ridge = 1e-13 * reduced.trace(0, 1, 2)[:, None, None] + 1e-100
        return free.mT @ np.linalg.solve(reduced + ridge * np.eye(free.shape[1]), free)

    def _firth_logits(self, gamma: Array, weights: Array, free: Array) -> Array:
        """The restricted logit for each row of `weights`, with Firth's (1993) adjustment."""
        first, second = self._pairs
        gamma = gamma.copy()
        moving = np.arange(len(gamma))
        for _ in range(_MOST_STEPS):
            probability = self._probability(gamma[moving] @ self.x.T)
            variance = weights * probability * (1 - probability)
            information = self._cross(variance)
            inverse = self._restricted_inverse(information, free[moving])
            packed = inverse[:, first, second] * (2 - (first == second))
            leverage = variance * (packed @ self._products.T)
            score = (weights * (self.y - probability) + leverage * (0.5 - probability)) @ self.x
            step = _times(inverse, score)
            size = np.vecdot(step, score)
            # A step moves the index by at most two logits, in root mean square.
            gamma[moving] += step / np.maximum(fitted_errors(step, self._moments) / 2, 1)[:, None]
            moving, weights = moving[size > _SETTLED], weights[size > _SETTLED]
            if not len(moving):
                break
        return gamma

    def _probability(self, index: Array) -> Array:
        return 0.5 + 0.5 * np.tanh((index + self.offset) / 2)  # Several times faster than expit.

    def _near(self, gamma: Array) -> tuple[Array, Array]:
        """The residuals times a fourth-order kernel, and the information near the boundary."""
        index = gamma @ self.x.T
        probability = self._probability(index)
        z = index / (_rules.WIDTH * self.rate)
        kernel = self.weights * nearness(z)
        residuals = (3 - z * z) / 2 * kernel * (self.y - probability)
        return residuals, self._cross(kernel * probability * (1 - probability))

    def _restricted_boundaries(self, free: Array) -> Array:
        """The local logit of `_correction` under each restriction: first global, then local."""
        gamma = np.zeros((len(free), self.x.shape[1]))
        weights = np.tile(self.weights, (len(gamma), 1))
        for _ in range(_rules.LOCAL_ROUNDS):
            gamma = self._firth_logits(gamma, weights, free)
            index = gamma @ self.x.T
            weights = self.weights * nearness(index / (_rules.PILOT_WIDTH * self.rate))
        return gamma

    def _standardized(self, terms: Array) -> Array:
        """The sum of each row of `terms` over its standard error under the sampling structure."""
        terms = terms.T / np.maximum(np.abs(terms).max(axis=1), 1e-300)  # Squares can underflow.
        equations = Equations(terms.__getitem__, np.eye(terms.shape[1]))
        variances = np.diag(self.sampling.sandwich(equations, 0))
        return terms.sum(axis=0) / np.sqrt(np.maximum(variances, 1e-300))

    def statistics(self, restrictions: Array, estimate: Array) -> tuple[Array, Array]:
        """Two z statistics for each restriction ``r' gamma = 0``, given as a row r.

        The first is the score statistic, which is approximately standard normal under the
        restriction. The second compares Manski's score at the unrestricted `estimate` with that at
        the restricted boundary, and is large if the restricted boundary predicts worse.
        """
        restrictions = restrictions / np.linalg.norm(restrictions, axis=1, keepdims=True)
        gains = self.weights * (self.y - special.expit(self.offset))
        predicted = 1.0 * (self.x @ estimate > 0)
        statistics = np.empty((2, len(restrictions)))
        for batch in row_blocks(len(restrictions), 1 + _BATCH_CELLS // len(self.y)):
            tested = restrictions[batch]
            free = np.linalg.svd(tested[:, None])[2][:, 1:]  # The directions that each allows.
            gamma = self._restricted_boundaries(free)
            residuals, information = self._near(gamma)
            # Partial the free directions out of the tested one, near the boundary.
            explained = _times(self._restricted_inverse(information, free) @ information, tested)
            statistics[0, batch] = self._standardized((tested - explained) @ self.x.T * residuals)
            statistics[1, batch] = self._standardized(gains * (predicted - (gamma @ self.x.T > 0)))
        return statistics[0], statistics[1]
