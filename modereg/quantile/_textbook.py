"""The covariances that R's quantreg calls "iid", "nid" and "ker" (Koenker 2005, section 3.4).

Each is ``tau (1 - tau) H^-1 X'X H^-1`` with ``H = X' diag(f) X``, and they differ in the density f.
As in quantreg, the observations are first multiplied by their weights, so f is the density of a
weighted residual.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from .._errors import FitError
from .._typing import Array
from .solver._dense import QuantileSolver

_NAMES = {
    "iid": "Koenker-Bassett",
    "nid": "Hendricks-Koenker sandwich",
    "ker": "Powell sandwich",
    "nonrobust": "pooled Powell density",
}


def method_name(cov_type: str, default: str) -> str:
    """The name of the method of standard errors, as shown in the summary."""
    return _NAMES.get(cov_type, default)


def hall_sheather(n: float, tau: float) -> float:
    """Hall and Sheather's (1988) bandwidth in tau, for 95% intervals and normal disturbances."""
    z = special.ndtri(tau)
    squared_density = np.exp(-z * z) / (2 * np.pi)
    return float(
        (special.ndtri(0.975) ** 2 * 1.5 * squared_density / (2 * z * z + 1) / n) ** (1 / 3)
    )


def _sparsity(resid: Array, bandwidth: float, columns: int) -> float:
    """The sparsity: the slope of the residuals' quantile function, from residuals near zero."""
    n = len(resid)
    zero_count = int(np.sum(resid == 0))
    ranks = zero_count + np.arange(1 + max(columns + 1, int(np.ceil(n * bandwidth))))
    if ranks[-1] >= n:
        raise FitError(
            "cov_type='iid' needs more observations with nonzero residuals to estimate the "
            "density. Use another cov_type."
        )
    nearest = np.sort(resid[np.argsort(np.abs(resid), kind="stable")[ranks]])
    shares = (ranks - ranks.mean()) / (n - columns)
    line = np.column_stack([np.ones(len(ranks)), shares / shares.std()])
    return float(QuantileSolver(line, None).solve(nearest, 0.5).coef[1] / shares.std())


def textbook_density(
    kind: str,
    tau: float,
    resid: Array,
    weights: Array,
    columns: int,
    resid_at: Callable[[float], Array],
) -> tuple[Array, float]:
    """Each observation's density f, and the bandwidth in the units of the response.

    `resid_at` gives the residuals of the fit at another quantile.
    """
    h = hall_sheather(len(resid), tau)
    weighted = weights * resid
    if kind == "iid":
        sparsity = _sparsity(weighted, h, columns)
        if not sparsity > 0:
            raise FitError(
                "cov_type='iid' cannot estimate the density, because it finds only tied residuals "
                "near zero. Use another cov_type."
            )
        return np.full(len(resid), 1 / sparsity), h * sparsity

    while not h < tau < 1 - h:
        h /= 2
    if kind == "ker":
        interquartile = np.ptp(np.quantile(weighted, [0.25, 0.75]))
        scale = min(weighted.std(ddof=1), interquartile / 1.34)
        width = scale * (special.ndtri(tau + h) - special.ndtri(tau - h))
        if not width > 0:
            raise FitError(
                "cov_type='ker' has no bandwidth, because at least half of the observations have "
                "zero residuals. Use another cov_type."
            )
        return np.exp(-0.5 * np.minimum((weighted / width) ** 2, 1200)) / (
            width * np.sqrt(2 * np.pi)
        ), width

    gaps = weights * (resid_at(tau - h) - resid_at(tau + h))
    # Where the two fits cross, or meet up to rounding, the density is taken as zero.
    apart = gaps > 1e-10 * np.abs(gaps).mean()
    return 2 * h * apart / np.where(apart, gaps, 1.0), float(np.median(gaps) / 2)
