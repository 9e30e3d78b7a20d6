"""The quasi-posterior that counts residuals inside a window (PBMR in Aristodemou 2014).

It is ``exp(rate * sum(|y - x'b| <= window))`` times the prior (Aristodemou 2014, section 2.2.1).
The thesis's equation 2.2.6, taken literally, is a uniform likelihood and estimates the midrange.
"""

import numpy as np

from .._typing import Array
from ._standardized import StandardizedData
from .samplers._metropolis import Density

# The derivation in `learning_rate` assumes a normal posterior. The actual posterior is rougher, and
# this factor smooths it further.
_MARGIN = 0.7


def counts(data: StandardizedData, points: Array, windows: Array) -> Array:
    """How many residuals lie within each chain's window."""
    resid = points @ data.xt
    resid -= data.resid
    inside = np.abs(resid, out=resid) <= windows[:, None]
    return np.array([np.count_nonzero(row) for row in inside])


def learning_rate(data: StandardizedData, window: float) -> float:
    """The power of the quasi-likelihood that equates the posterior and sandwich variances.

    The expected count has curvature H, so a power r gives a posterior variance ``1 / (r H)``.
    Observations cross the edges of the window at the rate A. The posterior mean smooths these jumps
    over the posterior standard deviation s of the index, so its sampling variance is
    ``A / (2 sqrt(pi) s H**2)``. Equating the two variances gives r, which depends on the noisy
    estimate of H only through a cube root.
    """
    k, n = data.xt.shape
    width = 1.08 * n**-0.143  # The default kernel bandwidth, in units of the residual scale.
    z = np.clip((np.abs(data.resid) - window) / width, -30, 30)
    mirrored = np.clip((-np.abs(data.resid) - window) / width, -30, 30)
    kernels = [np.exp(-u * u / 2) / (width * np.sqrt(2 * np.pi)) for u in (z, mirrored)]
    crossings = max(float(np.sum(kernels)), 1.0)
    slopes = -(z * kernels[0] + mirrored * kernels[1]) / width
    # Bound H below by its own standard error.
    curvature = max(slopes.sum(), float(np.linalg.norm(slopes)), 1.0)
    rate = (k * curvature) ** (1 / 3) / (crossings / (2 * np.sqrt(np.pi))) ** (2 / 3)
    return float(rate) * _MARGIN


def window_likelihood(data: StandardizedData, windows: Array, rate: float) -> Density:
    """The log quasi-likelihood, with a window for each chain or one for all."""
    return Density(lambda points: rate * counts(data, points, windows))
