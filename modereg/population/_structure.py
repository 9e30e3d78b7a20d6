"""One group's quantile regression process, which a decomposition combines with any regressors."""

import contextlib
from typing import NamedTuple

import numpy as np

from .._errors import FitError
from .._options import track
from .._typing import Array
from ..numerics._designs import DENSITIES, DenseDesign
from ..numerics._linalg import cross, invert, rotate, row_blocks, symmetric_power
from ..numerics._statistics import MassPoint
from ..quantile._density import density_at_zero
from ..quantile._equations import check_loss, quantile_scores, residuals
from ..quantile.solver._dense import QuantileSolver, Vertex

_BLOCK = 512  # The number of observations whose scores fit in the CPU cache.
# The weight of an observation that a censored fit leaves out. It keeps the design of full rank.
_LEFT_OUT = 1e-4
_MOST_ROUNDS = 4  # The loss seldom falls after two or three.


class Limits(NamedTuple):
    """The floor and the top code of the response; infinite if it has none."""

    low: float
    high: float

    @classmethod
    def of(cls, heaps: list[MassPoint]) -> "Limits":
        low = min((own.value for own in heaps if own.is_floor), default=-np.inf)
        return cls(low, max((own.value for own in heaps if own.is_top_code), default=np.inf))

    def contain(self, values: Array, scale: float) -> Array:
        """Flag the values between the limits, by more than the rounding error of that `scale`."""
        return (values > self.low + 1e-9 * scale) & (values < self.high - 1e-9 * scale)


class Structure:
    """One group's exact quantile process, and its linearisation.

    With a floor or a top code, the conditional quantile is ``x' b`` clipped to the limits, as in
    Powell (1986). An observation that is fitted beyond them then says nothing about b.
    """

    def __init__(
        self,
        y: Array,
        x: Array,
        weights: Array,
        transform: Array,
        limits: Limits,
        count: int,
        progress: bool,
    ) -> None:
        """`transform` whitens x, and the process is fitted at the midpoints of `count` cells."""
        self._x = rotate(x, transform)
        self._y, self._weights, self._limits, self._scale = y, weights, limits, y.std()
        solver = QuantileSolver(self._x, None if np.ptp(weights) == 0 else weights)
        self._design = DenseDesign(self._x.T)
        self._grid = (np.arange(count) + 0.5) / count
        self._is_below = np.empty((count, len(y)), dtype=bool)
        self._is_inside = np.ones((count, len(y)), dtype=bool)
        self.coefficients = np.empty((count, x.shape[1]))  # With a row for each quantile.
        self._breads = np.empty((count, x.shape[1], x.shape[1]))
        # Powell's loss has a local minimum at a fit that lies on a limit. So the fits start between
        # the limits and move outwards, each from the observations that its neighbour used.
        middle = (np.average(y <= limits.low, weights=weights) + 1) / 2
        middle -= np.average(y >= limits.high, weights=weights) / 2
        first = int(middle * count) if np.isfinite(limits).any() else 0
        for j in track([*range(first, count), *range(first)[::-1]], "Quantiles", progress):
            u = float(self._grid[j])
            vertex = solver.solve(y, u)
            if np.isfinite(limits).any():
                start = self._is_inside[j - np.sign(j - first)]
                vertex = self._censored(vertex, self._inside(vertex) if start.all() else start)
                self._is_inside[j] = self._inside(vertex)
            resid = residuals(y, self._x, vertex.coef)
            resid[vertex.basis] = 0
            self._is_below[j] = quantile_scores(resid, u) < 0
            self.coefficients[j] = transform @ vertex.coef
            self._breads[j] = transform @ self._bread(resid, u, self._is_inside[j])

    def _inside(self, vertex: Vertex) -> Array:
        return self._limits.contain(self._x @ vertex.coef, self._scale)

    def _censored(self, vertex: Vertex, is_inside: Array) -> Vertex:
        """Refit on the observations that are fitted inside the limits (Buchinsky 1994)."""

        def loss(own: Vertex) -> float:
            fitted = np.clip(self._x @ own.coef, *self._limits)
            return float(self._weights @ check_loss(self._y - fitted, own.tau))

        for _ in range(_MOST_ROUNDS):
            if is_inside.all() or not is_inside.any():
                break
            weights = self._weights * np.where(is_inside, 1, _LEFT_OUT)
            refit = QuantileSolver(self._x, weights / weights.mean()).solve(self._y, vertex.tau)
            if loss(refit) >= loss(vertex) * (1 - 1e-12):
                break
            vertex, is_inside = refit, self._inside(refit)
        return vertex

    def _bread(self, resid: Array, u: float, is_inside: Array) -> Array:
        """The inverse of the density-weighted cross product of the whitened regressors."""
        x, weights = self._x, self._weights
        k = x.shape[1]
        if np.count_nonzero(resid[is_inside]) <= k:  # The fit lies on a limit or on a heap.
            return np.zeros((k, k))
        if is_inside.all():
            own = None if np.ptp(weights) == 0 else weights
            with contextlib.suppress(FitError):
                density = weights * density_at_zero(resid, u, own, self._design, induced=True)[0]
                near = np.flatnonzero(density)
                return invert(cross(x[near], density[near]), DENSITIES)
        # Each fit has so little mass that a rough density will do. A tenth of the average density
        # is assumed for everyone, so that a direction without nearby observations stays finite.
        inner, own = x[is_inside], weights[is_inside]
        density = own * density_at_zero(resid[is_inside], u, own, self._design, induced=False)[0]
        products = 0.9 * cross(inner, density) + 0.1 * cross(inner, own) * density.sum() / own.sum()
        return symmetric_power(products, -1)

    def _signs(self, rows: slice) -> Array:
        return (self._grid[:, None] - self._is_below[:, rows]) * self._is_inside[:, rows]

    def one_step(self, changes: Array) -> Array:
        """The coefficients after one Newton step, when the weights change by these amounts."""
        blocks = row_blocks(len(changes), _BLOCK)
        scores = sum(self._signs(rows) @ (self._x[rows] * changes[rows, None]) for rows in blocks)
        return self.coefficients + np.einsum("uij,uj->ui", self._breads, scores)

    def influence(self, gradients: Array) -> Array:
        """Per unit of weight, on functions with these gradients (function, quantile, regressor)."""
        rates = np.einsum("fui,uij->ujf", gradients, self._breads).reshape(-1, len(gradients))
        influence = np.empty((len(self._x), len(gradients)))
        for rows in row_blocks(len(influence), _BLOCK // 8):
            scores = self._signs(rows).T[:, :, None] * self._x[rows, None]
            influence[rows] = scores.reshape(len(scores), -1) @ rates
        return influence
