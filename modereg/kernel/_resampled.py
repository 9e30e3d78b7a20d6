"""Bootstrap replications of the Gaussian kernel estimator, computed in batches."""

import numpy as np

from .._typing import Array
from ..numerics._linalg import OuterProducts, row_blocks
from ..numerics._statistics import spread
from ..optimize._peaks import (
    NARROWING,
    POLISHING,
    RANKING,
    Climb,
    LocalMaxima,
    climb,
    halving_widths,
    own_axes,
    scattered_starts,
)
from ._correction import fourth_order_kernel
from ._criterion import KERNELS, KernelProblem

# The number of array elements to evaluate together, so that they fit in the CPU cache.
_CACHED = 30_000
# With more local maxima than this, a bootstrap sample's maximum can lie far from all of them. The
# few starting values of a batch would miss it and the standard errors would be too small, so each
# sample gets its own search.
MOST_PEAKS = 3
_SCATTERED = 4  # The number of scattered starting values, as in the search on a single sample.


class ResampledKernel:
    """The criterion for each row of bootstrap `weights`, in the full sample's coordinates."""

    def __init__(self, problem: KernelProblem, products: OuterProducts, weights: Array) -> None:
        self.problem = problem
        self.shares = weights / weights.sum(axis=1, keepdims=True)
        self.products = products

    def _evaluate(self, points: Array, samples: Array, h: float) -> tuple[Array, Array, Array]:
        """The criterion, gradient and Hessian at each point, in its own bootstrap sample."""
        x = self.problem.x
        parts = []
        for some in row_blocks(len(points), max(_CACHED // len(x), 4)):
            z = (points[some] @ x.T - self.problem.resid) / h
            shares = self.shares[samples[some]]
            value, slope, bend = KERNELS["gaussian"](z, z)
            parts.append(
                (np.vecdot(value, shares), (slope * shares) @ x, self.products.cross(bend * shares))
            )
        values, slopes, bends = map(np.concatenate, zip(*parts))
        return values, slopes / h, bends / h**2

    def _climb(
        self, starts: Array, samples: Array, h: float, until: Climb = POLISHING
    ) -> LocalMaxima:
        def evaluate(points: Array, positions: Array) -> tuple[Array, Array, Array]:
            return self._evaluate(points, samples[positions], h)

        return climb(evaluate, starts, h, until, merge=False)

    def _search(self, samples: Array, peaks: Array, h: float) -> LocalMaxima:
        """Search from the full sample's `peaks`, around the best one, and from wider bandwidths."""
        x, resid = self.problem.x, self.problem.resid
        wide = max(spread(resid, self.problem.weights), h)
        narrowed = np.tile(peaks[0], (len(samples), 1))
        for width in halving_widths(h, wide):
            narrowed = self._climb(narrowed, samples, width, NARROWING).points
        axes = own_axes(x, self.problem.shares, (x @ peaks[0] - resid) / h)
        scattered = scattered_starts(peaks[0] @ axes, h, wide, _SCATTERED) @ axes.T
        shared = np.vstack([peaks, scattered])
        starts = np.vstack([narrowed, np.repeat(shared, len(samples), axis=0)])
        rough = self._climb(starts, np.tile(samples, len(shared) + 1), h, RANKING)
        best = rough.values.reshape(-1, len(samples)).argmax(axis=0)
        return self._climb(rough.points[best * len(samples) + np.arange(len(samples))], samples, h)

    def _corrected(self, samples: Array, pilots: Array, g: float) -> Array:
        """The fourth-order step of `corrected_point`, from the maxima at the pilot bandwidth."""
        x = self.problem.x
        hessians = self._evaluate(pilots, samples, g)[2]
        z = (pilots @ x.T - self.problem.resid) / g
        slopes = (fourth_order_kernel(z, z)[1] * self.shares[samples] / g) @ x
        return pilots - np.linalg.solve(hessians, slopes[..., None])[..., 0]

    def points(self, peaks: Array, h: float, g: float | None) -> Array:
        """Each sample's maximum, corrected if there is a pilot bandwidth `g`; NaN if it fails."""
        points = np.full((len(self.shares), peaks.shape[1]), np.nan)
        samples = np.flatnonzero(self.products.have_full_rank(self.shares))
        if not len(samples):
            return points
        found = self._search(samples, peaks, h)
        converged = found.converged
        if g is not None:
            found = self._climb(found.points, samples, g)
            converged = converged & found.converged
        samples = samples[converged]
        points[samples] = found.points[converged]
        if g is not None and len(samples):
            points[samples] = self._corrected(samples, points[samples], g)
        return points
