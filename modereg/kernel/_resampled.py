"""The bootstrap's fits of the Gaussian kernel's mode, a batch of samples at a time."""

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

_CACHED = 30_000  # Cells of the points that are evaluated together, which then stay in the cache.
# A criterion with more maxima is rugged. Samples then peak far from them all, where a batch's few
# starts do not reach, and the errors would be too small. Each sample needs its own search.
MOST_PEAKS = 3
_SCATTERED = 4  # As in that search.


class ResampledKernel:
    """The criterion under each row of `weights`. Points are those of the whole sample's problem."""

    def __init__(self, problem: KernelProblem, products: OuterProducts, weights: Array) -> None:
        self.problem = problem
        self.shares = weights / weights.sum(axis=1, keepdims=True)
        self.products = products

    def _evaluate(self, points: Array, samples: Array, h: float) -> tuple[Array, Array, Array]:
        """As `IndexProblem.evaluate`, with a sample for each point."""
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
        """As `search`, from the whole sample's `peaks`, round the best, and at wider bandwidths."""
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
