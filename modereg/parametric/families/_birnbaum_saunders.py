"""The Birnbaum-Saunders (fatigue life) distribution, parametrised by its mode."""

from typing import Any

import numpy as np
from scipy import special, stats

from ..._typing import Array
from ...numerics._jets import Jet, cosh_less_one, exp, log_cosh
from ...numerics._special import LOG_ROOT_2PI
from ._family import Family


def _peak(phi: Any) -> Any:
    """The log of the mode over the median: the root of ``tanh(v / 2) / 2 - 1 = phi sinh(v)``."""
    v = -np.arcsinh(1.25 / phi)
    for _ in range(5):  # The starting value is within a quarter, so five Newton steps suffice.
        slope = np.tanh(v / 2)
        v = v - (slope / 2 - 1 - phi * np.sinh(v)) / ((1 - slope**2) / 4 - phi * np.cosh(v))
    return v


class BirnbaumSaunders(Family):
    """The Birnbaum-Saunders (fatigue life) distribution.

    With v the log of y over its median, ``z = 2 sqrt(phi) sinh(v / 2)`` is standard normal.

    Notes
    -----
    With the mode mu, the density is::

        f(y) = sqrt(phi / (2 pi)) cosh(v / 2) exp(-z^2 / 2) / y.

    The mode has no closed form; `_peak` solves for it.

    References
    ----------
    `scipy.stats.fatiguelife`.
    """

    name = "birnbaum_saunders"

    def log_density(self, y: Array, m: Jet, s: Jet, *shape: Jet) -> Jet:
        phi = exp(s)
        root = _peak(phi.value)
        # The root's derivatives in s, by differentiating its equation twice.
        slope = np.tanh(root / 2)
        pull = phi.value * np.sinh(root)
        stiffness = phi.value * np.cosh(root)
        by_v = (1 - slope**2) / 4 - stiffness
        first = pull / by_v
        second = (
            pull + 2 * stiffness * first + (pull + slope * (1 - slope**2) / 4) * first**2
        ) / by_v
        logs = np.log(y)
        v = logs - (m - s.chain(root, first, second))
        return (s / 2 - LOG_ROOT_2PI) + (log_cosh(0.5 * v) - phi * cosh_less_one(v) - logs)

    def tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Array:
        z = 2 * np.exp(s / 2) * np.sinh((np.log(y) - m + _peak(np.exp(s))) / 2)
        return special.ndtr(-z if upper else z)

    def distribution(self, mode: Any, phi: Any, *shape: Any) -> Any:
        return stats.fatiguelife(phi**-0.5, scale=mode * np.exp(-_peak(phi)))
