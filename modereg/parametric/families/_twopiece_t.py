"""The two-piece Student t (Fernandez and Steel 1998), parametrised by its mode."""

from typing import Any

import numpy as np
from scipy import special, stats

from ..._typing import Array
from ...numerics._jets import Jet, exp, log_cosh
from ...numerics._student import degrees, log_student, student_cdf
from ._family import TAIL, RealFamily, Shape


def _tail(z: Any, upper: bool, skew: Any, tail: Any) -> Array:
    """The tail probability. Each side of the mode is a half-t, weighted by its scale."""
    side = np.where(z > 0, 1, -1)
    outer = (
        2 * special.expit(2 * side * skew) * student_cdf(-np.abs(z) * np.exp(-side * skew), tail)
    )
    return np.where((side > 0) == upper, outer, 1 - outer)


class _Distribution(stats.rv_continuous):
    """The family with mode zero and phi one."""

    def _argcheck(self, skew: Array, tail: Array) -> Array:
        return np.isfinite(skew) & (tail >= 0)

    def _logpdf(self, x: Array, skew: Array, tail: Array) -> Array:
        return stats.t.logpdf(x * np.exp(-np.sign(x) * skew), degrees(tail)) - np.log(np.cosh(skew))

    def _pdf(self, x: Array, skew: Array, tail: Array) -> Array:
        return np.exp(self._logpdf(x, skew, tail))

    def _cdf(self, x: Array, skew: Array, tail: Array) -> Array:
        return _tail(x, False, skew, tail)

    def _sf(self, x: Array, skew: Array, tail: Array) -> Array:
        return _tail(x, True, skew, tail)

    def _ppf(self, q: Array, skew: Array, tail: Array) -> Array:
        side = np.where(q > special.expit(-2 * skew), 1, -1)
        outer = np.where(side > 0, 1 - q, q) / (2 * special.expit(2 * side * skew))
        return -side * np.exp(side * skew) * special.stdtrit(degrees(tail), outer)

    def _isf(self, q: Array, skew: Array, tail: Array) -> Array:
        return -self._ppf(q, -skew, tail)  # The mirror image has the opposite skew.


class TwoPieceT(RealFamily):
    """The two-piece Student t: ``1 / tail`` degrees of freedom and a scale for each side.

    Notes
    -----
    With the mode mu, the density is::

        f(y) = sqrt(phi) t(z exp(-sign(z) skew)) / cosh(skew),    z = sqrt(phi) (y - mu).

    A positive skew widens the right side. The construction is Fernandez and Steel's (1998).

    References
    ----------
    `scipy.stats.t`, for each side.
    """

    name = "twopiece_t"
    shapes = (
        Shape(
            "skew",
            -2.5,
            2.5,
            "a half-t distribution, with no values above the mode",
            "a half-t distribution, with no values below the mode",
        ),
        TAIL,
    )
    starts = ((0.0, 0.1),)
    fewest_rows = 200
    rough_shape = True  # The Hessian jumps whenever an observation crosses the mode.

    def log_density(self, y: Array, m: Jet, s: Jet, *shape: Jet) -> Jet:
        skew, tail = shape
        side = np.where(y > m.value, 1.0, -1.0)
        z = (y - m) * exp(s / 2 - side * skew)
        return (s / 2 - log_cosh(skew)) + log_student(z, tail)

    def tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Array:
        return _tail((y - m) * np.exp(s / 2), upper, *shape)

    def distribution(self, mode: Any, phi: Any, *shape: Any) -> Any:
        return _Distribution(name="twopiece_t", shapes="skew, tail")(
            *shape, loc=mode, scale=phi**-0.5
        )
