"""The quasi-posterior that counts the residuals inside a window (the thesis's PBMR).

It is ``exp(rate * sum(|y - x'b| <= window))`` times the prior (Aristodemou 2014, section 2.2.1).
The thesis's equation 2.2.6, taken literally, is a uniform likelihood and estimates the midrange.
"""

import numpy as np

from .._typing import Array
from ._standardized import StandardizedData
from .samplers._metropolis import Density

# The argument in `learning_rate` treats the posterior as normal. It is rougher than that, and
# this factor smooths it further.
_MARGIN = 0.7


def counts(data: StandardizedData, points: Array, windows: Array) -> Array:
    """How many residuals lie within each chain's window."""
    resid = points @ data.xt
    resid -= data.resid
    inside = np.abs(resid, out=resid) <= windows[:, None]
    return np.array([np.count_nonzero(row) for row in inside])


def learning_rate(data: StandardizedData, window: float) -> float:
    """The power of the quasi-likelihood that makes the posterior as wide as the sandwich.

    The expected count has curvature H, so a power r gives a posterior variance ``1 / (r H)``.
    Rows cross the window's edges at the rate A, and the posterior mean smooths those jumps over
    the posterior's own spread s of the index, so its variance is ``A / (2 sqrt(pi) s H**2)``.
    Equating the two gives r. It depends on the noisy H only through a cube root.
    """
    k, n = data.xt.shape
    width = 1.08 * n**-0.143  # The kernel estimator's default bandwidth, in error scales.
    z = np.clip((np.abs(data.resid) - window) / width, -30, 30)
    mirrored = np.clip((-np.abs(data.resid) - window) / width, -30, 30)
    kernels = [np.exp(-u * u / 2) / (width * np.sqrt(2 * np.pi)) for u in (z, mirrored)]
    crossings = max(float(np.sum(kernels)), 1.0)
    slopes = -(z * kernels[0] + mirrored * kernels[1]) / width
    # H is taken as at least its own standard error.
    curvature = max(slopes.sum(), float(np.linalg.norm(slopes)), 1.0)
    rate = (k * curvature) ** (1 / 3) / (crossings / (2 * np.sqrt(np.pi))) ** (2 / 3)
    return float(rate) * _MARGIN


def window_likelihood(data: StandardizedData, windows: Array, rate: float) -> Density:
    """The log quasi-likelihood, with a window for each chain or one for all."""
    return Density(lambda points: rate * counts(data, points, windows))
