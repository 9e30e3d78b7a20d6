"""The Gamma distribution, parametrised by its mode."""

from typing import Any

import numpy as np
from scipy import special, stats

from ..._typing import Array
from ...numerics._special import LOG_ROOT_2PI, stirling
from ._family import Derivatives, Family


class Gamma(Family):
    """The Gamma distribution with shape ``1 + phi`` and rate ``phi / mu``.

    Notes
    -----
    With the mode mu, the density is::

        f(y) = (phi / mu)^(1 + phi) y^phi exp(-phi y / mu) / Gamma(1 + phi).

    The mean is ``mu (1 + 1 / phi)``. As phi tends to zero, so does the ratio of mode to mean.

    References
    ----------
    Aristodemou (2014), section 3.2; `scipy.stats.gamma`.
    """

    name = "gamma"

    def logpdf(self, y: Array, m: Any, s: Any, *shape: Any) -> Derivatives:
        phi = np.exp(s)
        u = np.log(y) - m
        # log f = (1 + phi) log(phi / mode) + phi log(y) - phi y / mode - gammaln(1 + phi).
        # Subtracting Stirling's approximation makes the large terms cancel analytically.
        rest, rest1, rest2 = stirling(phi)
        pull = phi * np.expm1(u)
        loss = pull - phi * u
        value = (s / 2 - LOG_ROOT_2PI - rest) - m - loss
        return Derivatives(
            value, [pull - 1, 0.5 - rest1 - loss], [-phi - pull, pull, -rest2 - loss]
        )

    def tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Array:
        return (special.gammaincc if upper else special.gammainc)(1 + np.exp(s), y * np.exp(s - m))

    def distribution(self, mode: Any, phi: Any, *shape: Any) -> Any:
        return stats.gamma(1 + phi, scale=mode / phi)
