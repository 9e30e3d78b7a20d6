"""The lognormal distribution, parametrised by its mode."""

from typing import Any

import numpy as np
from scipy import special, stats

from ..._typing import Array
from ...numerics._special import LOG_ROOT_2PI
from ._family import Derivatives, Family


class Lognormal(Family):
    """The lognormal distribution: the log of the response is normal with variance ``1 / phi``.

    Notes
    -----
    With the mode mu, the density is::

        f(y) = sqrt(phi / (2 pi)) exp(-phi (log(y / mu) - 1 / phi)^2 / 2) / y.

    The median is ``mu exp(1 / phi)``.

    References
    ----------
    `scipy.stats.lognorm`.
    """

    name = "lognormal"

    def logpdf(self, y: Array, m: Any, s: Any, *shape: Any) -> Derivatives:
        phi = np.exp(s)
        u = np.log(y) - m
        # log(y) has the mean m + 1 / phi, which puts the mode at exp(m).
        pull = phi * u
        loss = pull * u / 2
        value = (s / 2 - LOG_ROOT_2PI - 0.5 / phi) - m - loss
        return Derivatives(
            value, [pull - 1, 0.5 + 0.5 / phi - loss], [-phi, pull, -0.5 / phi - loss]
        )

    def tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Array:
        z = (np.log(y) - m - np.exp(-s)) * np.exp(s / 2)
        return special.ndtr(-z if upper else z)

    def distribution(self, mode: Any, phi: Any, *shape: Any) -> Any:
        return stats.lognorm(1 / np.sqrt(phi), scale=mode * np.exp(1 / phi))
