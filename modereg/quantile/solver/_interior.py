"""The Frisch-Newton interior-point method (Portnoy and Koenker 1997).

The dual problem gives each observation a variable (its share) between 0 and its weight w, subject
to ``X' share = (1 - tau) X' w``. At the optimum, the share is w for a positive residual and 0 for a
negative one. Mehrotra's (1992) predictor-corrector steps drive all the complementarity products,
between the parts of each residual and their slacks, to zero together.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._errors import FitError
from ..._typing import Array
from ...numerics._designs import GroupedDesign
from ...numerics._linalg import row_blocks

_MOST_STEPS = 100  # About fifteen are usual, whatever the number of regressors.
_BLOCK_ROWS = 12_000  # Ten arrays of this length fit in a megabyte of cache.
_INSIDE = 0.9995  # The largest step, as a fraction of the distance to the boundary.
_ROUGH_GAP = 1e-4  # Above this relative gap, a few digits are enough in the normal equations.


def typical_size(resid: Array) -> float:
    """A typical absolute residual that is robust to outliers and to a majority of ties."""
    sizes = np.abs(resid[:: 1 + len(resid) // 2000])
    return float(max(np.quantile(sizes, 0.9), 1e-4 * sizes.mean())) or 1.0


def _lengths(falls: Any) -> Array:
    """Primal and dual step lengths that preserve positivity, given the relative decreases."""
    return _INSIDE / np.maximum(np.max(falls, axis=0), _INSIDE)


class _Rows:
    """A block of a feasible point: ``y - X coef = above - below`` and ``share + slack = w``.

    A step works on a block of rows at a time, which then stays in the processor's cache.
    """

    def __init__(self, y: Array, weights: Array, tau: Array, cushion: float) -> None:
        self.share = (1 - tau) * weights
        self.slack = tau * weights
        self.above = np.maximum(y, 0) + cushion
        self.below = self.above - y

    @property
    def gap(self) -> float:
        return float(self.share @ self.below + self.slack @ self.above)

    def predictor_terms(self) -> tuple[Array, Array]:
        """The weights and right-hand side of the normal equations for the predictor step."""
        self._q = 1 / (self.below / self.share + self.above / self.slack)
        self._resid = self.above - self.below
        return self._q, self._q * self._resid + self.share

    def predict(self, fitted: Array) -> tuple[Any, ...]:
        """The largest relative decreases (primal, dual), and the terms of the new duality gap."""
        move = self._q * (self._resid - fitted)
        below_fall = 1 + move / self.share  # Relative to the current value.
        above_fall = 1 - move / self.slack
        primal = 1 - min(below_fall.min(), above_fall.min())
        dual = max(below_fall.max(), above_fall.max())
        below_fall *= self.below
        above_fall *= self.above
        in_dual = self.share @ below_fall + self.slack @ above_fall
        # These are the second-order terms that the predictor step omits.
        self._below_aim = below_fall = move * below_fall
        self._above_aim = above_fall = -move * above_fall
        return primal, dual, move @ self._resid, in_dual, below_fall.sum() + above_fall.sum()

    def corrector_terms(self, target: float) -> Array:
        """The corrector's right-hand side, which aims every complementarity product at `target`."""
        self._below_aim += target
        self._below_aim /= self.share
        self._above_aim += target
        self._above_aim /= self.slack
        self._resid += self._below_aim - self._above_aim
        return self._q * self._resid + self.share

    def correct(self, fitted: Array) -> tuple[float, float]:
        """The largest relative decreases (primal, dual) in the corrector step."""
        self._move = self._q * (self._resid - fitted)
        share_rise = self._move / self.share
        slack_fall = self._move / self.slack
        self._below_aim -= self.below * (1 + share_rise)  # From here on, these are the steps.
        self._above_aim -= self.above * (1 - slack_fall)
        dual = -min((self._below_aim / self.below).min(), (self._above_aim / self.above).min())
        return max(-share_rise.min(), slack_fall.max()), dual

    def step(self, primal: float, dual: float) -> float:
        """Take the step, and return the new duality gap."""
        self.share += primal * self._move
        self.slack -= primal * self._move
        self.below += dual * self._below_aim
        self.above += dual * self._above_aim
        return self.gap


class InteriorPath:
    """The interior-point iterations. They start at zero, so `y` should be preliminary residuals."""

    def __init__(self, design: GroupedDesign, y: Array, weights: Array, tau: Any) -> None:
        """`tau` is a number, or has a value for each observation."""
        tau = np.broadcast_to(tau, len(y))
        self._design = design
        self._sums = design.transposed((1 - tau) * weights)
        self._coef = np.zeros(design.columns)
        # Equal complementarity products give a starting point near the central path.
        self._unit = 0.15 * typical_size(y)
        self._places = list(row_blocks(len(y), _BLOCK_ROWS))
        self._blocks = [
            _Rows(y[rows], weights[rows], tau[rows], self._unit) for rows in self._places
        ]
        # The duality gap, which bounds the excess loss, in units of a typical residual.
        self.gap = sum(block.gap for block in self._blocks) / self._unit
        self._rough_gap = _ROUGH_GAP * self.gap

    def _split(self, change: Array) -> Iterator[tuple[_Rows, Array]]:
        """Each block, with the change in its fitted values."""
        fitted = self._design.times(change)
        return zip(self._blocks, (fitted[rows] for rows in self._places))

    def _advance(self) -> tuple[Array, float]:
        """The change in the coefficients from one predictor and corrector, and the new gap."""
        design = self._design
        q, terms = map(np.concatenate, zip(*(block.predictor_terms() for block in self._blocks)))
        solve = design.solver(q, rough=self.gap > self._rough_gap)
        # Including the shares in the right-hand side corrects rounding error in their sums.
        change = solve(design.transposed(terms) - self._sums)
        found = np.array([block.predict(fitted) for block, fitted in self._split(change)])
        primal, dual = _lengths(found[:, :2])
        gap = self.gap * self._unit
        left = gap - found[:, 2:].sum(axis=0) @ (primal, dual, primal * dual)

        target = (left / gap) ** 3 * gap / (2 * len(q))
        np.concatenate([block.corrector_terms(target) for block in self._blocks], out=terms)
        change = solve(design.transposed(terms) - self._sums)
        primal, dual = _lengths([block.correct(fitted) for block, fitted in self._split(change)])
        return dual * change, sum(block.step(primal, dual) for block in self._blocks) / self._unit

    @np.errstate(all="ignore")
    def follow(self, tolerance: float) -> Array:
        """Iterate until the duality `gap` is at most `tolerance`, and return the coefficients.

        If rounding error stops the iterations sooner, the last coefficients are returned. A further
        call resumes from the same point.
        """
        for _ in range(_MOST_STEPS):
            if not self.gap > tolerance:
                break
            try:
                change, self.gap = self._advance()
            except (np.linalg.LinAlgError, FitError):  # The system is too ill-conditioned.
                break
            if not np.isfinite(self.gap + change.sum()):
                self.gap = np.nan
                break
            self._coef = self._coef + change
        return self._coef
