"""The density of the errors at the fitted quantile, for each row (Powell 1991).

The rows share one kernel. But for a group with few rows or a wide spread, that kernel holds little
more than the residuals that the fit sets to zero. Such rows get kernels as wide as their own fitted
values are uncertain, as in induced smoothing (Brown and Wang 2005).
"""

from typing import Any

import numpy as np

from .._typing import Array
from ..numerics._designs import AnyDesign
from ..numerics._statistics import QUADRATIC_WIDTH, effective_rows, quantile
from ._textbook import hall_sheather

# Counting the fitted rows in full makes intervals too narrow at high-leverage points, and
# leaving them out makes them too wide with many regressors. This is set by simulation.
_ZERO_RESIDUAL_DISCOUNT = 0.65


_INDUCED = 1.5  # A row's Gaussian bandwidth, in standard errors of its fitted value.
# The kernel of a group of m rows widens without end once that factor passes 0.8 sqrt(m).
_STABLE = 0.6
_ENOUGH = 10  # Rows inside the common kernel that a fitted value must rest on, to be left alone.
_MOST_ROUNDS = 30
_MOST_ASYMMETRY = 1.25  # In a thin tail the wider side is set by a few extreme rows.


def kernel_share(n: float, tau: float, k: int) -> float:
    """The share of the residuals in the kernel, by Hall and Sheather's (1988) rule."""
    share = 2 * min(hall_sheather(n, tau), tau, 1 - tau)
    return min(max(share, (k + 4) / n), 1.0)  # More rows than columns, or it is singular.


def _common_width(resid: Array, share: float, weights: Array | None) -> tuple[float, float]:
    """The half-width that holds that share, and the factor by which it overstates the density.

    In a tail the window takes most of its rows from the denser side. Siddiqui's (1960) window,
    with as many rows on each side, does not, and the factor is the ratio of the two widths.
    """
    free = resid != 0
    resid = resid[free]
    weights = None if weights is None else weights[free]
    width = float(quantile(np.abs(resid), share, weights))
    below = np.average(resid < 0, weights=weights)
    low, high = quantile(resid, np.clip([below - share / 2, below + share / 2], 0, 1), weights)
    return width, float(np.clip((high - low) / (2 * width), 1, _MOST_ASYMMETRY))


def _kernel(resid: Array, widths: Any, common: float, k: int) -> Array:
    """Epanechnikov's kernel. A Gaussian one reaches far beyond the rule's share of the rows."""
    kernel = 0.75 / widths * (1 - (np.minimum(np.abs(resid), widths) / widths) ** 2)
    zeros = np.flatnonzero(resid == 0)
    # Of any ties, only k are the fit's doing. A widened kernel already spreads a zero out.
    narrowness = common / (widths[zeros] if np.ndim(widths) else widths)
    kernel[zeros] *= 1 - _ZERO_RESIDUAL_DISCOUNT * min(k / max(len(zeros), 1), 1) * narrowness**2
    return kernel


def _induced(
    resid: Array,
    tau: float,
    weights: Array | None,
    design: AnyDesign,
    common: float,
    usual_weight: float,
) -> Array:
    """The kernel weights, with wider kernels for rows whose fitted values rest on few others."""
    k = design.columns
    kernel = _kernel(resid, common, common, k)
    weights = np.ones(len(resid)) if weights is None else weights
    # Its leverage inside the kernel says on how many rows there a fitted value rests.
    sparse = design.high_leverage_rows(kernel * weights, common / (0.75 * usual_weight * _ENOUGH))
    if not len(sparse):  # As is usual in a large sample.
        return kernel

    errors = design.fitted_errors(sparse, weights**2)
    root_leverage = errors(weights, everywhere=True)
    factors = (
        QUADRATIC_WIDTH * np.minimum(_INDUCED, _STABLE / root_leverage) * np.sqrt(tau * (1 - tau))
    )
    widths = np.full(len(resid), common)
    own_weights = weights[sparse]
    # Rows of negligible weight have no say in when to stop, nor have a few among thousands.
    tolerated = own_weights.sum() * (1e-3 if len(sparse) < 5000 else 0.02) + 1e-6
    # The first guess is that all rows have the same density.
    wanted = factors * root_leverage / np.average(kernel, weights=weights)
    for turn in range(_MOST_ROUNDS):
        wanted = np.maximum(wanted, common)
        moved = np.abs(wanted / widths[sparse] - 1) > 0.02  # Far below the estimate's own noise.
        widths[sparse] = wanted
        kernel = _kernel(resid, widths, common, k)
        if turn and moved @ own_weights < tolerated:
            break
        wanted = factors * errors(kernel * weights)
    return kernel


def density_at_zero(
    resid: Array,
    tau: float,
    weights: Array | None,
    design: AnyDesign,
    induced: bool,
    effective: float | None = None,
) -> tuple[Array, float]:
    """Each row's kernel weight, and the common half-width, which only `induced` widens.

    If some rows stand for many others, pass the `effective` number of all.
    """
    effective = effective or effective_rows(len(resid), weights)
    k = design.columns
    common, asymmetry = _common_width(resid, kernel_share(effective, tau, k), weights)
    if induced:
        usual_weight = (len(resid) if weights is None else weights.sum()) / effective
        return _induced(resid, tau, weights, design, common, usual_weight) / asymmetry, common
    return _kernel(resid, common, common, k) / asymmetry, common
