"""The linearisation of the estimating equations, from which every covariance type follows.

Write S for the sum of the quantile scores, and d for the corrected kernel coefficients. To first
order, the errors of the estimates solve::

    S - H db + C dg = 0,      H = sum w f x x',   C = sum w tau (1 - tau) x z',
    d - A db = 0,             A = (sum w z z')^-1 sum w z x' / s,

where f is the density of the disturbances at the mode, and s their scale.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..kernel._correction import Correction, correct
from ..numerics._designs import DENSITIES, DenseDesign
from ..numerics._linalg import cross, invert
from ..numerics._statistics import mean
from ..quantile._density import density_at_zero
from ._solver import Iterate, Peak, Problem, Smoothing


class Linearised(NamedTuple):
    """The influence function of (b, g) in whitened coordinates is ``bread @ scores``."""

    problem: Problem
    fit: Iterate
    smoothing: Smoothing
    peak: Peak
    correction: Correction
    bread: Array
    per_shift: Array  # The derivative of (b, g) in the coordinates of the peak.

    def scores(self, rows: slice) -> Array:
        """The quantile scores, followed by the kernel's."""
        taus, resid = self.fit.taus[rows], self.fit.resid[rows]
        # As in `quantile_scores`, a zero residual counts as on the thinner side.
        is_below = np.where(taus <= 0.5, resid <= 0, resid < 0)
        signs = self.problem.weights[rows] * (taus - is_below)
        return np.hstack([self.problem.x[rows] * signs[:, None], self.correction.scores(rows)])


def linearise(problem: Problem, fit: Iterate, smoothing: Smoothing) -> Linearised:
    x, z, weights = problem.x, problem.z, problem.weights
    k, q = x.shape[1], z.shape[1]
    peak = Peak(problem, fit.resid, smoothing)
    correction = correct(peak.kernel, peak.at_fit, smoothing.bandwidth)

    design = DenseDesign((x / np.sqrt(smoothing.scale)[:, None]).T)
    tau = float(mean(fit.taus, weights))
    density = density_at_zero(peak.scaled, tau, weights, design, induced=True)[0] / smoothing.scale
    near = np.flatnonzero(density)
    hessian = cross(x[near], (weights * density)[near])
    per_rank = cross(x, weights * fit.taus * (1 - fit.taus), z)
    along_z = np.linalg.solve(cross(z, weights), cross(z, weights / smoothing.scale, x))

    inverse = invert(np.block([[hessian, -per_rank], [along_z, np.zeros((q, q))]]), DENSITIES)
    per_shift = inverse[:, k:] @ peak.transform
    bread = np.hstack([inverse[:, :k], per_shift @ correction.bread])
    return Linearised(problem, fit, smoothing, peak, correction, bread, per_shift)
