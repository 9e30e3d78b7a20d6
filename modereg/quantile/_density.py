"""Each observation's density of the disturbances at the fitted quantile (Powell 1991).

The observations share one bandwidth. For a small or highly dispersed group, however, the kernel
then covers little more than the residuals that are zero by construction. Such observations get
bandwidths in proportion to the standard errors of their fitted values, as in induced smoothing
(Brown and Wang 2005).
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
_SETTLED = 0.02  # The relative tolerance for a bandwidth, far below its sampling error.


def kernel_share(n: float, tau: float) -> float:
    """The share of the residuals in the kernel, by Hall and Sheather's (1988) rule."""
    return 2 * min(hall_sheather(n, tau), tau, 1 - tau)


def epanechnikov(resid: Array, widths: Any) -> Array:
    """The Epanechnikov kernel. A Gaussian one would reach far beyond the rule's observations."""
    return 0.75 / widths * (1 - (np.minimum(np.abs(resid), widths) / widths) ** 2)


def _window(resid: Array, share: float, weights: Array | None) -> tuple[float, float]:
    """The half-width that covers `share` of the nonzero residuals, and a bias factor.

    In a tail, a symmetric window takes most of its observations from the denser side, and so
    overstates the density. Siddiqui's (1960) window, which has equally many observations on each
    side, does not. The bias factor is the ratio of the two widths.
    """
    free = resid != 0
    resid = resid[free]
    weights = None if weights is None else weights[free]
    width = float(quantile(np.abs(resid), share, weights))
    below = mean(resid < 0, weights)
    low, high = quantile(resid, (max(below - share / 2, 0), min(below + share / 2, 1)), weights)
    return width, min(max((high - low) / (2 * width), 1), _rules.MOST_ASYMMETRY)


def _off_the_peak(resid: Array, common: Any) -> Array:
    """Move zero residuals, which are at the kernel's peak by construction, to its mean height.

    The mean height is a third below the peak. The adjustment fades as a kernel is widened, since a
    wider kernel already gives these residuals less weight.
    """
    return np.where(resid == 0, common / np.sqrt(3), resid)


def _fixed_point(
    wanted: Callable[[Array], Array], widths: Array, is_enough: Callable[[Array], Array]
) -> Array:
    """Iterate the bandwidths to a fixed point of `wanted`. `is_enough` is the stopping rule.

    In a tail the iteration can cycle: a wide kernel reaches the bulk of the data and implies a
    narrow one, which in turn implies a wide one. Kesten's (1958) rule ends the cycle by shortening
    the steps whenever they change direction.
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
    """Kernel weights, with wider bandwidths where the effective sample size is small.

    For several fits, `resid` has a row for each, and `tau` and `common` are columns.
    """
    kernel = epanechnikov(resid, common)
    weights = np.ones(resid.shape[-1]) if weights is None else weights
    # An observation's kernel-weighted leverage gives the effective sample size of its fitted value.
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
    # The stopping rule ignores observations of negligible weight, and a few among thousands.
    own_weights = weights[sparse]
    tolerated = is_sparse @ own_weights * np.where(is_sparse.sum(axis=-1) < 5000, 1e-3, 0.02) + 1e-6
    resid = resid[..., sparse]

    def widen(widths: Array) -> Array:
        kernel[..., sparse] = epanechnikov(resid, widths)
        return kernel

    # The starting values assume that all observations have the same density.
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
    """Each observation's kernel weight, and the common bandwidth, which `induced` can widen.

    If some observations represent many others, pass the full effective sample size as `effective`.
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
    """Compute `density_at_zero`, with induced smoothing, for several fits of one design."""
    effective = effective_rows(resids.shape[1], weights)
    windows = [
        _window(own, kernel_share(effective, tau), weights) for own, tau in zip(resids, taus)
    ]
    common, excess = np.transpose(windows)[..., None]
    resids = _off_the_peak(resids, common)
    kernels = _induced(resids, np.array(taus)[:, None], weights, design, common, effective)
    return list(zip(kernels / excess, common.ravel().tolist()))
