"""The log-logistic distribution, parametrised by its mode."""

from typing import Any

import numpy as np
from scipy import special, stats

from ..._typing import Array
from ...numerics._jets import Jet, exp, log, softplus
from ._family import Family


class _Fisk(type(stats.fisk)):  # type: ignore[misc]
    """SciPy's log-logistic distribution, with a more accurate upper tail."""

    def _sf(self, x: Array, c: Array) -> Array:
        return special.expit(-c * np.log(x))

    def _logsf(self, x: Array, c: Array) -> Array:
        return special.log_expit(-c * np.log(x))


class LogLogistic(Family):
    """The log-logistic distribution with shape ``c = 1 + phi``.

    Notes
    -----
    With the mode mu, the density is::

        f(y) = c r / (y (1 + r)^2),    r = (y / mu)^c phi / (phi + 2).

    Here r is the odds of a value below y.

    References
    ----------
    `scipy.stats.fisk`.
    """

    name = "loglogistic"

    def log_density(self, y: Array, m: Jet, s: Jet, *shape: Jet) -> Jet:
        logs = np.log(y)
        power = 1 + exp(s)
        log_odds = power * (logs - m) - softplus(np.log(2) - s)
        return log(power) + (log_odds - 2 * softplus(log_odds) - logs)

    def tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Array:
        log_odds = (1 + np.exp(s)) * (np.log(y) - m) - np.log1p(2 * np.exp(-s))
        return special.expit(-log_odds if upper else log_odds)

    def distribution(self, mode: Any, phi: Any, *shape: Any) -> Any:
        return _Fisk(a=0.0, name="fisk")(1 + phi, scale=mode * (1 + 2 / phi) ** (1 / (1 + phi)))

    def start_precision(self, variance: float, m: float) -> float:
        # log(y) has variance pi^2 / (3 shape^2). The floor keeps the starting mode away from zero.
        return max(np.pi / np.sqrt(3 * variance) - 1, 0.3)

    def width(self, s: Any) -> Any:
        return special.expit(-s)
