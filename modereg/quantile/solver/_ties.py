"""Tie-breaking among solutions that have the same check loss."""

from typing import Any

import numpy as np

from ..._typing import Array
from ...numerics._designs import AnyDesign


def nudge(tau: float) -> float:
    """The size of a linear term in the loss that is so small that it only breaks ties."""
    return 1e-7 * min(tau, 1 - tau)


def is_unique(slack: Any, tau: float) -> Any:
    """Whether the loss rises along every edge by more than the nudge alone would make it."""
    return slack > 3 * nudge(tau)


class LeastSquares:
    """A least-squares fit, for starting values and for tie-breaking that ignores row order."""

    def __init__(self, design: AnyDesign, y: Array, weights: Array) -> None:
        self._design = design
        self._weights = weights
        self._solve = design.solver(weights)
        self.coef = self._coefficients(y)
        self.resid = y - design.times(self.coef)

    def _coefficients(self, values: Array) -> Array:
        return self._solve(self._design.transposed(self._weights * values))

    def preference(self) -> Array:
        """Tie-breaking weights near one. The solvers choose the highest weighted mean fit.

        With two sets of fixed effects, some fitted values can rise by as much as others fall, so
        equal weights would leave a tie. The weights vary with the least-squares residuals, which
        depend on neither the order of the observations nor the parametrisation of the regressors.
        """
        scale = np.sqrt(np.average(self.resid**2, weights=self._weights)) or 1.0
        # Any function will do that is far from linear, odd or even, so that no symmetry cancels it.
        pattern = self._design.times(self._coefficients(np.sin(1 + 10 * self.resid / scale)))
        return 1 + 0.2 * pattern / (np.abs(pattern).max() or 1.0)
