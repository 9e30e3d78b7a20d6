"""The choice among fits that have the same check loss."""

from typing import Any

import numpy as np

from ..._typing import Array
from ...numerics._designs import AnyDesign


def nudge(tau: float) -> float:
    """A pull far below any row's, which only chooses among equally good solutions."""
    return 1e-7 * min(tau, 1 - tau)


def is_unique(slack: Any, tau: float) -> Any:
    """Whether the loss rises along every edge by more than the nudge alone would make it."""
    return slack > 3 * nudge(tau)


class LeastSquares:
    """The fit of the mean: a start, and a source of numbers that no order of the rows changes."""

    def __init__(self, design: AnyDesign, y: Array, weights: Array) -> None:
        self._design = design
        self._weights = weights
        self._solve = design.solver(weights)
        self.coef = self._coefficients(y)
        self.resid = y - design.times(self.coef)

    def _coefficients(self, values: Array) -> Array:
        return self._solve(self._design.transposed(self._weights * values))

    def preference(self) -> Array:
        """A number near one for each row. The solvers take the fit that is highest under them.

        With two factors, a fit can rise in some rows by as much as it falls in others, so equal
        numbers would leave a tie. Their differences come from the residuals, which depend on
        neither the order of the rows nor the way in which the columns are written.
        """
        scale = np.sqrt(np.average(self.resid**2, weights=self._weights)) or 1.0
        # Any function serves that is far from linear, odd and even, so that no symmetry cancels it.
        pattern = self._design.times(self._coefficients(np.sin(1 + 10 * self.resid / scale)))
        return 1 + 0.2 * pattern / (np.abs(pattern).max() or 1.0)
