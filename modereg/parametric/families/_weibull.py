"""The Weibull distribution, parametrised by its mode."""

from typing import Any

import numpy as np
from scipy import special, stats

from ..._typing import Array
from ._family import Derivatives, Family


class Weibull(Family):
    """The Weibull distribution with shape ``c = 1 + phi``.

    Notes
    -----
    With the mode mu, the density is::

        f(y) = phi (y / mu)^phi exp(-(phi / c) (y / mu)^c) / mu.

    A Weibull distribution with a shape of at most one has its mode at zero, and is excluded.

    References
    ----------
    `scipy.stats.weibull_min`.
    """

    name = "weibull"

    def logpdf(self, y: Array, m: Any, s: Any, *shape: Any) -> Derivatives:
        phi = np.exp(s)
        u = np.log(y) - m
        power = 1 + phi
        hazard = phi / power * np.exp(power * u)  # The cumulative hazard.
        rise = phi * u
        slope = 1 / power + rise  # The derivative of the log cumulative hazard in s.
        bend = rise - phi / power**2
        return Derivatives(
            s - m + rise - hazard,
            [power * (hazard - 1), 1 + rise - hazard * slope],
            [
                -(power**2) * hazard,
                phi * (hazard - 1) + power * hazard * slope,
                rise - hazard * (slope * slope + bend),
            ],
        )

    def tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Array:
        hazard = special.expit(s) * np.exp((1 + np.exp(s)) * (np.log(y) - m))
        return np.exp(-hazard) if upper else -np.expm1(-hazard)

    def distribution(self, mode: Any, phi: Any, *shape: Any) -> Any:
        return stats.weibull_min(1 + phi, scale=mode * (1 + 1 / phi) ** (1 / (1 + phi)))

    def start_precision(self, variance: float, m: float) -> float:
        # log(y) has variance pi^2 / (6 shape^2). The floor keeps the starting mode away from zero.
        return max(np.pi / np.sqrt(6 * variance) - 1, 0.3)

    def width(self, s: Any) -> Any:
        return special.expit(-s)
