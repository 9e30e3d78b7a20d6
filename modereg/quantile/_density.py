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
from . import _rules
from ._textbook import hall_sheather

_MOST_ROUNDS = 30


def kernel_share(n: float, tau: float) -> float:
    """The share of the residuals in the kernel, by Hall and Sheather's (1988) rule."""
    return 2 * min(hall_sheather(n, tau), tau, 1 - tau)


def epanechnikov(resid: Array, widths: Any) -> Array:
    """The kernel of these half-widths. A Gaussian one reaches far beyond the rule's rows."""
    return 0.75 / widths * (1 - (np.minimum(np.abs(resid), widths) / widths) ** 2)


def common_width(resid: Array, share: float, weights: Array | None) -> float:
    """The half-width that holds that share of the rows which are off the fit."""
    free = resid != 0
    return float(quantile(np.abs(resid[free]), share, None if weights is None else weights[free]))


def _asymmetry(resid: Array, share: float, width: float, weights: Array | None) -> float:
    """The factor by which a window of that share and half-width overstates the density.

    In a tail it takes most of its rows from the denser side. Siddiqui's (1960) window, with as many
    rows on each side, does not, and the factor is the ratio of the two widths.
    """
    free = resid != 0
    resid = resid[free]
    weights = None if weights is None else weights[free]
    below = np.average(resid < 0, weights=weights)
    low, high = quantile(resid, np.clip([below - share / 2, below + share / 2], 0, 1), weights)
    return float(np.clip((high - low) / (2 * width), 1, _rules.MOST_ASYMMETRY))


def _kernel(resid: Array, widths: Any, common: float) -> Array:
    """Each row's weight, with the half-widths `widths`, which are `common` or more.

    Rows on the fit are at the kernel's peak by construction. They get its mean instead, which is a
    third less. A widened kernel spreads them out already, and the difference fades.
    """
    return epanechnikov(resid, widths) * (1 - (resid == 0) * (common / widths) ** 2 / 3)


def _induced(
    resid: Array,
    tau: float,
    weights: Array | None,
    design: AnyDesign,
    common: float,
    usual_weight: float,
) -> Array:
    """The kernel weights, with wider kernels for rows whose fitted values rest on few others."""
    kernel = _kernel(resid, common, common)
    weights = np.ones(len(resid)) if weights is None else weights
    # Its leverage inside the kernel says on how many rows there a fitted value rests.
    sparse = design.high_leverage_rows(
        kernel * weights, common / (0.75 * usual_weight * _rules.ENOUGH_ROWS)
    )
    if not len(sparse):  # As is usual in a large sample.
        return kernel

    errors = design.fitted_errors(sparse, weights**2)
    root_leverage = errors(weights, everywhere=True)
    factors = (
        QUADRATIC_WIDTH
        * np.minimum(_rules.INDUCED, _rules.STABLE / root_leverage)
        * np.sqrt(tau * (1 - tau))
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
        kernel = _kernel(resid, widths, common)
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
    share = kernel_share(effective, tau)
    common = common_width(resid, share, weights)
    asymmetry = _asymmetry(resid, share, common, weights)
    if induced:
        usual_weight = (len(resid) if weights is None else weights.sum()) / effective
        return _induced(resid, tau, weights, design, common, usual_weight) / asymmetry, common
    return _kernel(resid, common, common) / asymmetry, common
