"""The linearisation of the estimating equations, from which every covariance type follows.

Write S for the sum of the quantile scores, and d for the corrected kernel coefficients. To first
order, the errors of the estimates solve::

    S - H db + C dg = 0,      H = sum w f x x',   C = sum w tau (1 - tau) x z',
    d - A db = 0,             A = (sum w z z')^-1 sum w z x' / s,

where f is the density of the disturbances at the mode, and s their scale. Any fixed effects count
among the x. They are partialled out with the weights ``w f``.
"""

from functools import cached_property

import numpy as np

from .._typing import Array
from ..inference._equations import EffectEquations
from ..kernel._correction import correct
from ..numerics._designs import DENSITIES
from ..numerics._linalg import cross, invert, rotate, row_blocks
from ..numerics._statistics import mean
from ._problem import Problem
from ._solver import Iterate, Peak, Smoothing


class Linearised:
    """The influence function of (b, g), in whitened coordinates, is ``bread @ scores``."""

    def __init__(self, problem: Problem, fit: Iterate, smoothing: Smoothing) -> None:
        self.problem, self.fit, self.smoothing = problem, fit, smoothing
        z, weights, scale = problem.z, problem.weights, smoothing.scale
        self.tau = float(mean(fit.taus, weights))
        self.peak = Peak(problem, fit.resid, smoothing)
        self.correction = correct(self.peak.kernel, self.peak.at_fit, smoothing.bandwidth)

        self.conditions = problem.conditions(fit.b, fit.resid, fit.taus, scale)
        self._x, self._signs, self._curvature, self._inverse_hessian, _ = self.conditions
        # The derivative of each quantile score in g.
        self._per_rank = z * (weights * fit.taus * (1 - fit.taus))[:, None]
        # The change in A b that a unit of each observation's quantile score causes.
        self._along_z = self.responses(z * (weights / scale)[:, None])
        self._along_z = self._along_z @ np.linalg.inv(cross(z, weights))

        # Solve the second equation for dg, and substitute it in the first.
        rank_per_shift = invert(self._along_z.T @ self._per_rank, DENSITIES)
        b_per_rank = self._inverse_hessian @ (self._x.T @ self._per_rank)
        per_shift = np.vstack([b_per_rank @ rank_per_shift, rank_per_shift])
        direct = np.vstack([self._inverse_hessian, np.zeros(b_per_rank.T.shape)])
        self.per_peak = per_shift @ self.peak.transform  # In the coordinates of `peak.kernel`.
        self.bread = np.hstack([direct, -per_shift, self.per_peak @ self.correction.bread])

    def responses(self, values: Array) -> Array:
        """For each column v, the change in ``v' fitted`` per unit of each observation's score.

        It is ``X H^-1 X' v``, with g held fixed.
        """
        moves = rotate(self._x, self._inverse_hessian @ (self._x.T @ values))
        if self.problem.columns > self._x.shape[1]:
            ratios = values / self._curvature[:, None]
            moves += ratios - self.problem.partial(ratios, self._curvature)[0]
        return moves

    @cached_property
    def _kernel_scores(self) -> Array:
        return np.vstack([self.correction.scores(rows) for rows in row_blocks(len(self._x))])

    def scores(self, rows: slice) -> Array:
        """The scores of S, those of ``A H^-1 S``, and the kernel's."""
        signs = self._signs[rows, None]
        kernel = self._kernel_scores[rows]
        return np.hstack([self._x[rows] * signs, self._along_z[rows] * signs, kernel])

    def influence_on_fit(self, values: Array) -> Array:
        """Each observation's influence on ``v' fitted``, for each column v of `values`."""
        moves = self.responses(values)
        per_rank = self._per_rank.T @ moves
        # The influence on g is that on the peak, less the shift that the quantile's score causes.
        k = self._x.shape[1]
        of_signs, of_kernel = np.hsplit(self.bread[k:, k:], 2)
        on_rank = self._along_z @ of_signs.T * self._signs[:, None]
        on_rank += self._kernel_scores @ of_kernel.T
        moves *= self._signs[:, None]
        moves += rotate(on_rank, per_rank)
        return moves

    def effect_equations(self, exog: Array, to_rank: Array, bread: Array) -> EffectEquations:
        """The linearisation of the fixed effects, given the `bread` of the reported parameters."""
        per_rank = self._per_rank @ np.linalg.inv(to_rank) / self._curvature[:, None]
        rates = self.problem.partial(np.hstack([-exog, per_rank]), self._curvature)[1]
        influence = self.scores(slice(None)) @ bread.T
        return EffectEquations(self._signs, self._curvature, influence, rates)
