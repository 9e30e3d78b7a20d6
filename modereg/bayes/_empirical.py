"""The empirical likelihood of Lee's (1993) moment condition (ELBMR in Aristodemou 2014).

The moment function of an observation with residual r is ``r * (|r| < window) * x``.
"""

import numpy as np

from .._typing import Array
from ..numerics._linalg import cross
from ._standardized import StandardizedData
from .samplers._metropolis import Density, LogDensity

_AMPLE_ROWS = 20  # Observations in the window per coefficient that `_quadratic` requires.


def log_ratio(moments: Array) -> float:
    """The log empirical likelihood ratio for a zero mean of the columns of `moments`.

    Newton's method maximises Owen's (2001) concave dual. If zero is outside the convex hull of
    the moments, the dual is unbounded and the ratio is zero.
    """
    multiplier = np.zeros(len(moments))
    denominators = np.ones(moments.shape[1])
    scaled = moments
    # Inside the hull this takes a few steps. A dual that still rises after 60 is unbounded.
    for _ in range(60):
        gradient = scaled.sum(axis=1)
        try:
            step = np.linalg.solve(scaled @ scaled.T, gradient)
        except np.linalg.LinAlgError:
            break
        decrement = float(gradient @ step)
        if 0 <= decrement < 1e-5:  # The quadratic approximation is then accurate to 1e-8.
            return -float(np.log(denominators).sum()) - decrement / 2
        # Shorten the step so that no implied probability more than doubles.
        changes = step @ scaled
        if not -np.inf < changes.min() < 0 < decrement:
            break
        multiplier += step * min(1.0, -0.5 / changes.min())
        denominators = 1 + multiplier @ moments
        scaled = moments / denominators
    return -np.inf


def _quadratic(
    data: StandardizedData, windows: Array, least: list[float], floors: list[Array]
) -> LogDensity:
    """A quadratic approximation to the log likelihood ratio.

    It uses the variance of the moments at the pilot fit, and weaker restrictions on the support
    than `empirical_likelihood`.
    """
    xt = data.xt.astype(np.float32)
    resid = data.resid.astype(np.float32)
    inside = np.abs(data.resid) < windows[:, None]
    variances = [cross(data.xt.T, data.resid**2 * mask) for mask in inside]
    precisions = np.linalg.pinv(variances, hermitian=True)
    squares = np.vstack([np.ones(len(resid), np.float32), xt * xt]).T
    # The margin stops rounding error from excluding a point that the exact restrictions allow.
    limits = 0.98 * np.column_stack([least, [np.diag(floor) for floor in floors]]) - 1
    reach = windows.astype(np.float32)[:, None]

    def density(points: Array) -> Array:
        errors = resid - points.astype(np.float32) @ xt
        held = (np.abs(errors) < reach).astype(np.float32)
        errors *= held
        sums = (errors @ xt.T).astype(float)[:, None]
        values = -(sums @ precisions @ sums.transpose(0, 2, 1))[:, 0, 0] / 2
        return np.where((held @ squares >= limits).all(axis=1), values, -np.inf)

    return density


def empirical_likelihood(data: StandardizedData, windows: Array) -> Density:
    """The log likelihood, with a window for each chain or one for all.

    The moment condition holds trivially in a nearly empty window, and also at a local minimum of
    the density. The posterior is therefore restricted to coefficients at which the window holds at
    least 75% as many observations as at the pilot fit. It must also hold half of their X'X in every
    direction, so that no small group can leave the window on its own.
    """
    pilots = [data.xt[:, np.abs(data.resid) < window] for window in windows]
    least = [max(0.75 * xt.shape[1], len(xt) + 1) for xt in pilots]
    floors = [xt @ xt.T / 2 for xt in pilots]

    def likelihood(points: Array) -> Array:
        values = np.full(len(points), -np.inf)
        for chain, resid in enumerate(data.resid - points @ data.xt):
            j = chain % len(windows)
            inside = (np.abs(resid) < windows[j]).nonzero()[0]
            xt = data.xt.take(inside, axis=1)
            if len(inside) >= least[j] and np.linalg.eigvalsh(xt @ xt.T - floors[j])[0] > 0:
                values[chain] = log_ratio(xt * resid.take(inside))
        return values

    # With few observations per coefficient, the quadratic approximation is too poor to help.
    ample = min(least) >= _AMPLE_ROWS * len(data.xt)
    return Density(likelihood, _quadratic(data, windows, least, floors) if ample else None)
