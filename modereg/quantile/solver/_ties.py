"""The choice among fits that have the same check loss."""

import numpy as np

from ..._typing import Array
from ...numerics._designs import AnyDesign


def nudge(tau: float) -> float:
    """A pull far below any row's, which only chooses among equally good solutions."""
    return 1e-7 * min(tau, 1 - tau)


def preference(design: AnyDesign, y: Array, weights: Array) -> Array:
    """A number near one for each row. The solvers take the fit that is highest under these weights.

    With two factors, a fit can rise in some rows by as much as it falls in others, so equal numbers
    would leave a tie. Their differences come from the least-squares residuals, which depend on
    neither the order of the rows nor the way in which the columns are written.
    """
    solve = design.solver(weights)

    def fitted(values: Array) -> Array:
        return design.times(solve(design.transposed(weights * values)))

    resid = y - fitted(y)
    scale = np.sqrt(np.average(resid**2, weights=weights)) or 1.0
    # Any function serves that is far from linear, odd and even, so that no symmetry cancels it.
    pattern = fitted(np.sin(1 + 10 * resid / scale))
    return 1 + 0.2 * pattern / (np.abs(pattern).max() or 1.0)
