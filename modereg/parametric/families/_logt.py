"""The log-t distribution, parametrised by its mode.

The density always has a spike at zero, of negligible mass unless the tails are very heavy. The mode
here is the interior local maximum, which exists if ``(1 + tail)**2 phi > 4 tail``.
"""

from typing import Any

import numpy as np
from scipy import special, stats

from ..._typing import Array
from ...numerics._jets import Jet, exp
from ...numerics._student import degrees, log_student, student_cdf
from ._family import TAIL, Family


def _room(s: Any, tail: Any) -> Any:
    return (1 + tail) ** 2 - 4 * tail * np.exp(-s)


def _center(m: Any, s: Any, tail: Any) -> Any:
    """The median of log(y).

    At the mode, the standardised value z solves ``(1 + tail) z = -sd (1 + tail z^2)``.
    """
    return m + 2 * np.exp(-s) / (1 + tail + np.sqrt(_room(s, tail)))


class _Distribution(stats.rv_continuous):
    """The family with median one."""

    def _logpdf(self, x: Array, sigma: Array, df: Array) -> Array:
        return stats.t.logpdf(np.log(x), df, scale=sigma) - np.log(x)

    def _pdf(self, x: Array, sigma: Array, df: Array) -> Array:
        return np.exp(self._logpdf(x, sigma, df))

    def _cdf(self, x: Array, sigma: Array, df: Array) -> Array:
        return special.stdtr(df, np.log(x) / sigma)

    def _sf(self, x: Array, sigma: Array, df: Array) -> Array:
        return special.stdtr(df, -np.log(x) / sigma)

    def _ppf(self, q: Array, sigma: Array, df: Array) -> Array:
        return np.exp(sigma * special.stdtrit(df, q))

    def _isf(self, q: Array, sigma: Array, df: Array) -> Array:
        return np.exp(-sigma * special.stdtrit(df, q))

    def _munp(self, n: int, sigma: Array, df: Array) -> Array:
        return np.where(df < degrees(0), np.inf, np.exp((n * sigma) ** 2 / 2))


class LogT(Family):
    """The log-t distribution: log(y) is Student's t with ``1 / tail`` degrees of freedom.

    Notes
    -----
    With the mode mu, the density is::

        f(y) = sqrt(phi) t(sqrt(phi) (log(y) - c)) / y.

    `_center` gives the c that puts the mode at mu. Setting tail to zero gives the lognormal.

    References
    ----------
    `scipy.stats.t`.
    """

    name = "logt"
    shapes = (TAIL,)
    starts = ((0.05,),)
    special_cases = {"lognormal": (0.0,)}

    def log_density(self, y: Array, m: Jet, s: Jet, *shape: Jet) -> Jet:
        (tail,) = shape
        variance = exp(-s)
        center = m + 2 * variance / (1 + tail + ((1 + tail) ** 2 - 4 * tail * variance) ** 0.5)
        logs = np.log(y)
        return s / 2 + (log_student((logs - center) * exp(s / 2), tail) - logs)

    def tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Array:
        z = (np.log(y) - _center(m, s, shape[0])) * np.exp(s / 2)
        return student_cdf(-z if upper else z, shape[0])

    def distribution(self, mode: Any, phi: Any, *shape: Any) -> Any:
        median = np.exp(_center(np.log(mode), np.log(phi), shape[0]))
        distribution = _Distribution(a=0.0, name="logt", shapes="sigma, df")
        return distribution(phi**-0.5, degrees(shape[0]), scale=median)

    def clearance(self, m: Any, s: Any, *shape: Any) -> Any:
        return np.minimum(s, 2 * np.log(_room(s, shape[0])))
