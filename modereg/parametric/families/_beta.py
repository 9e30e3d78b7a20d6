"""The Beta distribution, parametrised by its mode."""

from typing import Any

import numpy as np
from scipy import special, stats

from ..._typing import Array
from ...numerics._special import LOG_ROOT_2PI, stirling
from ._family import Derivatives, Family


class Beta(Family):
    """The Beta distribution with shapes ``a = 1 + phi mu`` and ``b = 1 + phi (1 - mu)``.

    Notes
    -----
    With the mode mu, the density is::

        f(y) = y^(a - 1) (1 - y)^(b - 1) / B(a, b).

    Both shapes exceed one, so the mode is inside the interval.

    References
    ----------
    `scipy.stats.beta`.
    """

    name = "beta"
    shifts = False
    upper_end = 1.0
    support = "lie strictly between 0 and 1"
    link = "logit"
    edge = "zero or one"

    def logpdf(self, y: Array, m: Any, s: Any, *shape: Any) -> Derivatives:
        phi = np.exp(s)
        low = 1 / (1 + np.exp(-m))
        high = 1 / (1 + np.exp(m))
        both = low * high  # The derivative of the mode, `low`, in m.
        # The three log-Gammas of the Beta function, less their Stirling approximations.
        (t0, t1, t2), (a0, a1, a2), (b0, b1, b2) = map(stirling, (phi, phi * low, phi * high))
        left = np.log(y / low)
        right = np.log((1 - y) / high)
        fit = phi * (low * left + high * right)
        pull = phi * both * (left - right)
        share = phi / (1 + phi)
        return Derivatives(
            np.log1p(phi) - (s + np.log(both)) / 2 - LOG_ROOT_2PI + t0 - a0 - b0 + fit,
            [pull + low - 0.5 - a1 * high + b1 * low, share - 0.5 + t1 - a1 - b1 + fit],
            [
                (high - low) * pull + both * (1 - phi + a1 + b1) - a2 * high**2 - b2 * low**2,
                pull - a2 * high + b2 * low,
                share / (1 + phi) + t2 - a2 - b2 + fit,
            ],
        )

    def tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Array:
        a = 1 + np.exp(s) * special.expit(m)
        b = 1 + np.exp(s) * special.expit(-m)
        return special.betainc(b, a, 1 - y) if upper else special.betainc(a, b, y)

    def distribution(self, mode: Any, phi: Any, *shape: Any) -> Any:
        return stats.beta(1 + phi * mode, 1 + phi * (1 - mode))

    def location(self, mode: Array) -> tuple[Array, Array, Array]:
        slope = 1 / (mode * (1 - mode))
        return special.logit(mode), slope, (2 * mode - 1) * slope**2

    def value_at(self, m: Array) -> Array:
        return special.expit(m)

    def start_precision(self, variance: float, m: float) -> float:
        return float(1 / (variance * special.expit(m) * special.expit(-m)))

    def clearance(self, m: Any, s: Any, *shape: Any) -> Any:
        return s - np.abs(m)
