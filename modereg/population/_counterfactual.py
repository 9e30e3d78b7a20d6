"""Counterfactual distributions from a quantile process (Chernozhukov et al. 2013).

One group's conditional quantiles ``x' b(u)``, on a grid of u, are combined with any group's
regressors. The distribution of the response is then that of the predictions::

    F(y) = mean over i and u of [x_i' b(u) <= y].
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from .._typing import Array
from ..numerics._linalg import row_blocks

_BLOCK = 512  # The number of observations whose predictions fit in the CPU cache.
_BINS = 8192  # It affects only the speed of `Regressors.quantiles`.
# The midpoints of ten equally probable cells of the standard normal, for an average over it.
_NORMAL_NODES = special.ndtri((np.arange(10) + 0.5) / 10)


class Regressors(NamedTuple):
    """The distribution of one group's regressors: its distinct rows, and their probabilities."""

    x: Array
    codes: Array  # The distinct row of each observation.
    shares: Array

    @classmethod
    def of(cls, x: Array, weights: Array) -> "Regressors":
        rows = np.ascontiguousarray(x + 0.0).view(f"V{x.shape[1] * x.itemsize}").ravel()
        _, first, codes = np.unique(rows, return_index=True, return_inverse=True)
        return cls(x[first], codes, np.bincount(codes, weights) / weights.sum())

    def reweighted(self, weights: Array) -> "Regressors":
        return self._replace(shares=np.bincount(self.codes, weights) / weights.sum())

    def predictions(self, coefficients: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Blocks of rows, with their predicted quantiles, flattened, and the mass of each."""
        count = len(coefficients)
        for rows in row_blocks(len(self.x), _BLOCK):
            values = self.x[rows] @ coefficients.T
            yield rows, values.ravel(), np.repeat(self.shares[rows] / count, count)

    def quantiles(self, coefficients: Array, levels: Array) -> Array:
        """The quantiles of the predictions, interpolated between the midpoints of their masses.

        A histogram shows where each quantile lies, so that only those predictions need sorting.
        """
        some = self.x[:: 1 + len(self.x) // 200] @ coefficients.T
        low, high = np.quantile(some, [0.005, 0.995])
        rate = (_BINS - 1) / (high - low) if high > low else 0.0

        def bins(values: Array) -> Array:
            return np.clip((values - low) * rate, 0, _BINS - 1).astype(np.intp)

        histogram = np.zeros(_BINS)
        for _, values, masses in self.predictions(coefficients):
            histogram += np.bincount(bins(values), masses, _BINS)
        occupied = np.flatnonzero(histogram)
        places = np.cumsum(histogram[occupied]).searchsorted(levels)
        is_needed = np.zeros(_BINS, dtype=bool)
        is_needed[occupied.take(places + np.array([[-1], [0], [1]]), mode="clip")] = True

        parts = []
        for _, values, masses in self.predictions(coefficients):
            needed = np.flatnonzero(is_needed[bins(values)])
            parts.append([values[needed], masses[needed]])
        values, masses = np.hstack(parts)
        distinct, codes = np.unique(values[masses > 0], return_inverse=True)
        masses = np.bincount(codes, masses[masses > 0])
        skipped = np.cumsum(histogram * ~is_needed)[bins(distinct)]
        return np.interp(levels, skipped + np.cumsum(masses) - masses / 2, distinct)

    def gradients(self, coefficients: Array, levels: Array) -> Array:
        """The derivative of each quantile in the coefficients (level, quantile, regressor).

        It is the mean of x among the predictions that equal the quantile. The window of predictions
        spans two steps of the grid, and is widened if it falls between two heaps of predictions.
        """
        reach = np.full(len(levels), 1 / len(coefficients))
        while not (sums := self._sums_near(coefficients, levels, reach))[..., -1].any(axis=1).all():
            reach[~sums[..., -1].any(axis=1)] *= 2
        return sums[..., :-1] / sums[..., -1].sum(axis=1)[:, None, None]

    def _sums_near(self, coefficients: Array, levels: Array, reach: Array) -> Array:
        """The sums of x, and last of the mass, over the predictions within `reach` of a level."""
        count, k = coefficients.shape
        ends = self.quantiles(coefficients, np.concatenate([levels - reach, levels + reach]))
        low, high = np.nextafter(ends.reshape(2, -1), [[-np.inf], [np.inf]])
        edges = np.unique([low, high])
        sums = np.zeros(((len(edges) + 1) * count, k + 1))
        for rows, values, masses in self.predictions(coefficients):
            x = np.column_stack([self.x[rows], np.ones(len(values) // count)])
            cells = edges.searchsorted(values) * count + np.arange(len(values)) % count
            starts = np.arange(len(x) + 1) * count
            sums += sparse.csc_array((masses, cells, starts), (len(sums), len(x))) @ x
        below = np.cumsum(sums.reshape(-1, count, k + 1), axis=0)
        return below[edges.searchsorted(high)] - below[edges.searchsorted(low)]


class QuantileFunction:
    """The quantile function of the predictions, with a parabola that approximates it at each level.

    The derivatives are difference quotients, from `windows` below each level to `windows` above it.
    The slope is Siddiqui's (1960) estimate of ``1 / f(q)``.
    """

    def __init__(
        self, regressors: Regressors, coefficients: Array, levels: Array, windows: Array
    ) -> None:
        self._regressors, self._coefficients, self._levels = regressors, coefficients, levels
        wanted = np.concatenate([levels - windows, levels, levels + windows])
        low, self._middle, high = regressors.quantiles(coefficients, wanted).reshape(3, -1)
        # The fits to a rounded response can put a whole window on one value, up to rounding error.
        self.is_flat = high - low <= 1e-9 * np.maximum(np.abs(high), np.abs(low))
        self._slopes = np.where(self.is_flat, 0, high - low) / (2 * windows)
        self._curvatures = (high - 2 * self._middle + low) / windows**2

    def influence(self) -> Array:
        """Of each observation's regressors on each quantile, per unit of probability.

        It is ``(F(q) - F(q | x)) / f(q)``.
        """
        regressors, levels, count = self._regressors, self._levels, len(self._coefficients)
        below = np.empty((len(regressors.x), len(levels)))
        for rows, values, _ in regressors.predictions(self._coefficients):
            cells = self._middle.searchsorted(values).reshape(-1, count)
            cells += np.arange(len(cells))[:, None] * (len(levels) + 1)
            counts = np.bincount(cells.ravel(), minlength=len(cells) * (len(levels) + 1))
            below[rows] = counts.reshape(len(cells), -1).cumsum(axis=1)[:, :-1] / count
        return ((regressors.shares @ below - below) * self._slopes)[regressors.codes]

    def roughness(self, errors: Array, shifts: Array | float = 0.0) -> Array:
        """The mean squared distance of the quantile function from its parabola, near each level.

        Sampling error moves a quantile along that function, as in Woodruff's (1952) interval. The
        move is taken to be normal, with the mean square of the standard `errors` and any estimated
        `shifts`. A shift counts up to one step of the grid, because `Regressors.gradients` smooths
        over that step, and allows for the roughness at longer distances.
        """
        coefficients, levels, slopes = self._coefficients, self._levels, self._slopes
        sizes = np.hypot(errors, np.minimum(np.abs(shifts), slopes / len(coefficients)))
        in_probability = np.divide(sizes, slopes, out=np.zeros(len(levels)), where=slopes > 0)
        moves = np.outer(_NORMAL_NODES, np.minimum(in_probability, np.minimum(levels, 1 - levels)))
        moved = self._regressors.quantiles(coefficients, (levels + moves).ravel())
        smooth = self._middle + slopes * moves + self._curvatures * moves**2 / 2
        return np.mean((moved.reshape(moves.shape) - smooth) ** 2, axis=0)
