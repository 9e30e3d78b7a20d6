"""Inverse quantile regression (Chernozhukov and Hansen 2006, 2008).

The effect a solves ``gamma(a) = 0``, where gamma is the instrument's coefficient in a quantile
regression of ``y - a * d``. An estimated tau is a root of the tau score of Bera et al. (2010).
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._errors import FitError
from .._typing import Array
from ..numerics._designs import AnyDesign, DenseDesign, GroupedDesign
from ..numerics._effects import Effects
from ..numerics._linalg import cross
from ..numerics._statistics import spread
from ..quantile.solver._dense import QuantileSolver, Vertex
from ..quantile.solver._grouped import GroupedSolver
from ..quantile.solver._search import best_tau

# The quantiles at which the sign of the tau score is evaluated. Each needs a full search for the
# effect.
_SCAN = (0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95)


class Inversion:
    """Quantile regressions of ``y - effect * d`` on the exogenous regressors and instruments."""

    def __init__(
        self,
        y: Array,
        d: Array,
        whitened: Array,
        weights: Array | None,
        effects: Effects | None = None,
    ) -> None:
        self.y = y
        self.d = d
        self.weights = weights
        self.k = whitened.shape[1]
        self.design: AnyDesign = (
            DenseDesign(whitened.T)
            if effects is None
            else GroupedDesign(np.ascontiguousarray(whitened.T), effects)
        )
        self.solver = QuantileSolver(whitened, weights)
        # The last whitened column is the part of the instrument that the others do not explain.
        self.strength = float(cross(whitened[:, -1:], weights, d)[0]) / len(y)
        self.start = float(cross(whitened[:, -1:], weights, y)[0]) / len(y) / self.strength
        scale = spread(y - self.start * d, weights) or spread(y, weights)
        self.unit = scale / spread(d, weights)  # The natural scale of the coefficient of d.
        self._last = self.start

    def solve(self, effect: float, tau: float) -> Vertex:
        shift = 0.2 * abs(effect - self._last) / self.unit
        self._last = effect
        if isinstance(self.design, GroupedDesign):
            return GroupedSolver(self.design, self.weights).solve(self.y - effect * self.d, tau)
        return self.solver.solve(self.y - effect * self.d, tau, shift)

    def resid(self, effect: float, vertex: Vertex) -> Array:
        resid = self.y - effect * self.d - self.design.times(vertex.coef)
        resid[vertex.basis] = 0
        return resid

    def effect(self, tau: float) -> tuple[float, bool]:
        """The effect at which the instrument's coefficient is zero, and whether one exists.

        The search goes outwards from two-stage least squares until the coefficient changes
        sign. If it never does, the effect with the smallest coefficient is returned.
        """
        seen: dict[float, float] = {}

        def coefficient(effect: float) -> float:
            if effect not in seen:
                value = self.solve(effect, tau).coef[self.k - 1] / self.strength
                seen[effect] = 0.0 if abs(value) < 1e-11 * self.unit else value
            return seen[effect]

        first = coefficient(self.start)
        if first == 0:
            return self.start, True
        # Divided by `strength`, the coefficient approximates the distance to the root. Step a
        # quarter further, to bracket the root.
        step = np.sign(first) * max(1.25 * abs(first), 1e-3 * self.unit)
        inner = dict.fromkeys((1, -1), self.start)
        # The coefficient normally falls as the effect rises, so that side is tried further first.
        stages = [(1, range(4)), (-1, range(4)), (1, range(4, 15)), (-1, range(4, 15))]
        for side, power in ((side, power) for side, powers in stages for power in powers):
            outer = self.start + side * step * 2**power
            if coefficient(outer) * first <= 0:
                root = optimize.brentq(coefficient, inner[side], outer, xtol=1e-10 * self.unit)
                return float(root), True
            inner[side] = outer
        return min(seen, key=lambda effect: round(abs(seen[effect] / first), 6)), False


class Sides(NamedTuple):
    """The weighted sums of the positive residuals and of the absolute negative residuals."""

    above: float
    below: float


def most_probable(
    sides: Callable[[float], Sides | None], low: float, high: float
) -> tuple[float, int]:
    """The tau at which the tau score crosses zero from above, and the number of such roots."""
    fitted = functools.cache(sides)

    def excess(tau: float) -> float:
        """A function with the same sign as the tau score."""
        found = fitted(tau)
        if found is None:
            raise LookupError
        return best_tau(found.above, found.below, 1e-12, 1 - 1e-12)[1] - tau

    grid = [low, *(tau for tau in _SCAN if low < tau < high), high]
    grid = [tau for tau in grid if fitted(tau) is not None]
    roots = []
    for left, right in itertools.pairwise(grid):
        if excess(left) > 0 >= excess(right):
            try:
                roots.append(float(optimize.brentq(excess, left, right, xtol=1e-9)))
            except LookupError:
                continue
    ends = []  # The bounds towards which the score points.
    if low in grid and excess(low) <= 0:
        ends.append(low)
    if high in grid and excess(high) > 0:
        ends.append(high)
    candidates = {tau: found for tau in roots or ends if (found := fitted(tau)) is not None}
    if not candidates:
        raise FitError(
            "No tau was given, and the most probable quantile cannot be estimated: its "
            "estimating equation has no root at a quantile where the effect is identified, "
            "because the instruments are too weak. Pass a tau, and use weak_iv_conf_set()."
        )
    return min(
        candidates, key=lambda t: candidates[t].above / (1 - t) + candidates[t].below / t
    ), len(roots)


def accepted_set(
    excess: Callable[[float], float], center: float, scale: float
) -> list[tuple[float, float]]:
    """The intervals on which `excess` is not positive, from a grid that widens outwards.

    The grid has steps of a third of `scale` near `center`, and reaches 10,000 times `scale`.
    An interval that contains an end of the grid is taken as unbounded.
    """
    # If the solution is not unique, the solver's choice depends on its starting point. Caching
    # prevents a second evaluation at the same point from giving the opposite sign.
    excess = functools.cache(excess)
    right = np.concatenate([np.arange(1, 13) / 3, np.geomspace(5, 1e4, 12)])
    grid = center + scale * np.concatenate([-right[::-1], [0], right])
    inside = [excess(point) <= 0 for point in grid]
    edges = [-np.inf] * inside[0]
    for j in np.flatnonzero(np.diff(inside)):
        edges.append(float(optimize.brentq(excess, grid[j], grid[j + 1], xtol=2e-3 * scale)))
    edges += [np.inf] * inside[-1]
    return list(zip(edges[::2], edges[1::2]))
