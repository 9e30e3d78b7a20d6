"""The density of the errors at the fitted quantile, for each row (Powell 1991).

The rows share one kernel. But for a group with few rows or a wide spread, that kernel holds little
more than the residuals that the fit sets to zero. Such rows get kernels as wide as their own fitted
values are uncertain, as in induced smoothing (Brown and Wang 2005).
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._typing import Array
from ..numerics._designs import AnyDesign, StackedDesign
from ..numerics._statistics import QUADRATIC_WIDTH, effective_rows, mean, quantile
from . import _rules
from ._textbook import hall_sheather

_MOST_ROUNDS = 30
_SETTLED = 0.02  # A relative change of a width that is far below the estimate's own noise.


def kernel_share(n: float, tau: float) -> float:
    """The share of the residuals in the kernel, by Hall and Sheather's (1988) rule."""
    return 2 * min(hall_sheather(n, tau), tau, 1 - tau)


def epanechnikov(resid: Array, widths: Any) -> Array:
    """The kernel of these half-widths. A Gaussian one reaches far beyond the rule's rows."""
    return 0.75 / widths * (1 - (np.minimum(np.abs(resid), widths) / widths) ** 2)


def _window(resid: Array, share: float, weights: Array | None) -> tuple[float, float]:
    """The half-width that holds that share of the rows off the fit, and its excess density.

    In a tail it takes most of its rows from the denser side. Siddiqui's (1960) window, with as many
    rows on each side, does not, and the factor of excess is the ratio of the two widths.
    """
    free = resid != 0
    resid = resid[free]
    weights = None if weights is None else weights[free]
    width = float(quantile(np.abs(resid), share, weights))
    below = mean(resid < 0, weights)
    low, high = quantile(resid, (max(below - share / 2, 0), min(below + share / 2, 1)), weights)
    return width, min(max((high - low) / (2 * width), 1), _rules.MOST_ASYMMETRY)


def _off_the_peak(resid: Array, common: Any) -> Array:
    """Rows on the fit are at the kernel's peak by construction, so they are moved to its mean.

    That is a third less. A widened kernel spreads them out already, and the difference fades.
    """
    return np.where(resid == 0, common / np.sqrt(3), resid)


def _fixed_point(
    wanted: Callable[[Array], Array], widths: Array, is_enough: Callable[[Array], Array]
) -> Array:
    """The widths that are `wanted` given themselves. `is_enough` judges those that still move.

    In a tail, a wide kernel reaches the crowd and asks for a narrow one, which asks for a wide one.
    Kesten's (1958) rule ends that cycle: a width's steps shorten each time that they turn.
    """
    turns = np.zeros_like(widths)
    heading = np.zeros_like(widths)
    done = np.zeros(widths.shape[:-1], dtype=bool)
    for _ in range(_MOST_ROUNDS):
        step = np.log(wanted(widths) / widths)
        step[done] = 0
        moving = np.abs(step) > _SETTLED
        turns += moving & (step * heading < 0)
        heading = step
        widths = widths * np.exp(step / (1 + turns))
        done = is_enough(moving)
        if done.all():
            break
    return widths


def _induced(
    resid: Array,
    tau: Any,
    weights: Array | None,
    design: AnyDesign | StackedDesign,
    common: Any,
    effective: float,
) -> Array:
    """The kernel weights, with wider kernels for rows whose fitted values rest on few others.

    For several fits, `resid` has a row for each, and `tau` and `common` are columns.
    """
    kernel = epanechnikov(resid, common)
    weights = np.ones(resid.shape[-1]) if weights is None else weights
    # Its leverage inside the kernel says on how many rows there a fitted value rests.
    usual_weight = weights.sum() / effective
    is_sparse = design.has_high_leverage(
        kernel * weights, common / (0.75 * usual_weight * _rules.ENOUGH_ROWS)
    )
    sparse = np.flatnonzero(np.atleast_2d(is_sparse).any(axis=0))
    if not len(sparse):  # As is usual in a large sample.
        return kernel

    is_sparse = is_sparse[..., sparse]
    errors = design.fitted_errors(sparse, weights**2)
    root_leverage = errors(weights, everywhere=True)
    bandwidths = np.minimum(_rules.INDUCED, _rules.STABLE / root_leverage) * is_sparse
    factors = QUADRATIC_WIDTH * bandwidths * np.sqrt(tau * (1 - tau))
    # Rows of negligible weight have no say in when to stop, nor have a few among thousands.
    own_weights = weights[sparse]
    tolerated = is_sparse @ own_weights * np.where(is_sparse.sum(axis=-1) < 5000, 1e-3, 0.02) + 1e-6
    resid = resid[..., sparse]

    def widen(widths: Array) -> Array:
        kernel[..., sparse] = epanechnikov(resid, widths)
        return kernel

    # The first guess is that all rows have the same density.
    first = np.maximum(factors * root_leverage / mean(kernel, weights)[..., None], common)
    widths = _fixed_point(
        lambda widths: np.maximum(factors * errors(widen(widths) * weights), common),
        first,
        lambda unsettled: unsettled @ own_weights < tolerated,
    )
    return widen(widths)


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
    common, excess = _window(resid, kernel_share(effective, tau), weights)
    resid = _off_the_peak(resid, common)
    if induced:
        return _induced(resid, tau, weights, design, common, effective) / excess, common
    return epanechnikov(resid, common) / excess, common


def densities_at_zero(
    resids: Array, taus: Sequence[float], weights: Array | None, design: StackedDesign
) -> list[tuple[Array, float]]:
    """The induced `density_at_zero` of several fits of one design, found together."""
    effective = effective_rows(resids.shape[1], weights)
    windows = [
        _window(own, kernel_share(effective, tau), weights) for own, tau in zip(resids, taus)
    ]
    common, excess = np.transpose(windows)[..., None]
    resids = _off_the_peak(resids, common)
    kernels = _induced(resids, np.array(taus)[:, None], weights, design, common, effective)
    return list(zip(kernels / excess, common.ravel().tolist()))
