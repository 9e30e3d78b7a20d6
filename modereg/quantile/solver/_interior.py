"""The Frisch-Newton interior-point method (Portnoy and Koenker 1997).

The dual problem gives each row a share between 0 and its weight, such that the shares have the
same sums over the columns as ``1 - tau`` of the weights. At the optimum a row above the fit has its
whole weight as its share, and one below it has none. Mehrotra's (1992) predictor and corrector
bring the products of each residual's parts with their slacks to zero together.
"""

import numpy as np

from ..._errors import FitError
from ..._typing import Array
from ...numerics._designs import GroupedDesign

_MOST_STEPS = 100  # About fifteen are usual, whatever the number of columns.
_INSIDE = 0.9995  # The share of the way to the boundary that a step may go.
_ROUGH_GAP = 1e-4  # Above this relative gap, a few digits are enough in the normal equations.


def _length(*falls: float) -> float:
    """The step that keeps values positive, given the largest relative falls in a unit step."""
    return _INSIDE / max(*falls, _INSIDE)


class _Point:
    """A point inside the feasible region: ``y - X coef = above - below``, ``share + slack = w``."""

    def __init__(self, design: GroupedDesign, y: Array, weights: Array, tau: float) -> None:
        self.design = design
        self.share = (1 - tau) * weights
        self.slack = tau * weights
        self.sums = design.transposed(self.share)
        self.coef = np.zeros(design.columns)
        # Giving each row the same products with its slacks starts near the central path.
        cushion = 0.3 * np.median(np.abs(y[:: 1 + len(y) // 500])) or np.abs(y).mean()
        self.above = np.maximum(y, 0) + cushion
        self.below = self.above - y

    @property
    def gap(self) -> float:
        """How far the loss can be above its minimum."""
        return float(self.share @ self.below + self.slack @ self.above)

    def advance(self, rough: bool) -> None:
        """One predictor and corrector."""
        design = self.design
        per_share = 1 / self.share
        per_slack = 1 / self.slack
        below_rate = self.below * per_share
        above_rate = self.above * per_slack
        q = 1 / (below_rate + above_rate)
        solve = design.solver(q, rough)
        resid = self.above - self.below
        gap = self.gap

        # The predictor aims at products of zero. Including the shares mends their sums' rounding.
        change = solve(design.transposed(q * resid + self.share) - self.sums)
        move = q * (resid - design.times(change))
        below_fall = 1 + move * per_share  # Each as a share of the part's present value.
        above_fall = 1 - move * per_slack
        primal = _length(1 - below_fall.min(), 1 - above_fall.min())
        dual = _length(below_fall.max(), above_fall.max())
        below_fall *= self.below
        above_fall *= self.above
        left = (
            gap
            - primal * (move @ resid)
            - dual * (self.share @ below_fall + self.slack @ above_fall)
        )
        left -= primal * dual * (move @ below_fall - move @ above_fall)

        # The corrector aims at a small common product, less the predictor's second-order error.
        target = (left / gap) ** 3 * gap / (2 * len(q))
        below_aim = (target + move * below_fall) * per_share
        above_aim = (target - move * above_fall) * per_slack
        resid += below_aim
        resid -= above_aim
        change = solve(design.transposed(q * resid + self.share) - self.sums)
        move = q * (resid - design.times(change))
        below_move = below_aim - self.below - below_rate * move
        above_move = above_aim - self.above + above_rate * move
        primal = _length(-(move * per_share).min(), (move * per_slack).max())
        dual = _length(-(below_move / self.below).min(), -(above_move / self.above).min())

        move *= primal
        self.share += move
        self.slack -= move
        self.below += dual * below_move
        self.above += dual * above_move
        self.coef = self.coef + dual * change


class InteriorPath:
    """The way to the optimum. It starts at zero, so `y` should be the residuals of a rough fit."""

    def __init__(self, design: GroupedDesign, y: Array, weights: Array, tau: float) -> None:
        self._point = point = _Point(design, y, weights, tau)
        self._unit = float(np.minimum(point.above, point.below).max()) or 1.0
        self._rough_gap = _ROUGH_GAP * self.gap
        self._best = point.coef

    @property
    def gap(self) -> float:
        """How far the loss can be above the least, in typical residuals."""
        return self._point.gap / self._unit

    @np.errstate(all="ignore")
    def follow(self, tolerance: float) -> Array:
        """The coefficients at which the `gap` is down to `tolerance`.

        If rounding ends the path before that, they are its last. A further call goes on from here.
        """
        point = self._point
        for _ in range(_MOST_STEPS):
            gap = self.gap
            if not np.isfinite(gap + point.coef.sum()):
                break
            self._best = point.coef
            if gap <= tolerance:
                break
            try:
                point.advance(rough=gap > self._rough_gap)
            except (np.linalg.LinAlgError, FitError):  # The weights span too many digits to go on.
                break
        return self._best
