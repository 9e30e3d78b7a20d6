"""The generalised Gamma, parametrised by its mode and smooth through the lognormal.

With ``u = log(y / mode)`` the log density is ``(phi / p) (u - (exp(p u) - 1) / p)`` plus a
constant. Then ``phi exp(p u) / p**2`` is Gamma with shape ``(phi + p) / p**2``, which needs
``phi + p > 0``. The power p is 1 for the Gamma, 0 for the lognormal and -1 for the inverse Gamma.
"""

from typing import Any

import numpy as np
from scipy import special, stats

from ..._typing import Array
from ...numerics._special import LOG_ROOT_2PI, exp_remainder, log_remainder, stirling
from ._family import Derivatives, Family, Shape

# The shape is infinite at p = 0. Above this value, an asymptotic expansion gives the tails.
_LARGE_SHAPE = 1e5


def _off_zero(p: Any) -> Any:
    """Replace a zero power by a tiny one, at which the formulas equal their limits numerically."""
    return np.where(np.abs(p) < 1e-30, 1e-30, p)


def _constant(phi: Any, p: Any) -> Derivatives:
    """The log density at ``y = mode = 1``, with derivatives in ``(log phi, p)``."""
    total = phi + p
    r = p / phi
    d0, d1, d2 = stirling(total / p**2)
    b0, b1, b2 = log_remainder(r)
    # Derivatives of the log of the Gamma's shape.
    by_s = phi / total
    by_p = 1 / total - 2 / p
    half = (0.5 - d1) / total
    return Derivatives(
        np.log(total) / 2 - LOG_ROOT_2PI - d0 - b0 / phi,
        [half * phi + (b0 + r * b1) / phi, half + 2 * d1 / p - b1 / phi**2],
        [
            half * by_s * p - d2 * by_s**2 - (b0 + 3 * r * b1 + r * r * b2) / phi,
            -half * by_s - d2 * by_s * by_p + (2 * b1 + r * b2) / phi**2,
            -half / total - 2 * d1 / p**2 - d2 * by_p**2 - b2 / phi**3,
        ],
    )


def _tail(u: Any, upper: bool, phi: Any, p: Any) -> Array:
    u, phi, p = np.broadcast_arrays(u, phi, _off_zero(p))
    shape = (phi + p) / p**2
    result = np.full(u.shape, np.nan)
    for side, function in ((upper, special.gammaincc), (not upper, special.gammainc)):
        rows = (shape <= _LARGE_SHAPE) & ((p > 0) == side)
        result[rows] = function(shape[rows], (phi / p**2 * np.exp(p * u))[rows])
    rows = shape > _LARGE_SHAPE
    if rows.any():
        # Temme's (1979) uniform expansion, in terms that have a limit at p = 0.
        u = u[rows]
        phi = phi[rows]
        p = p[rows]
        shape = shape[rows]
        root = np.sqrt(phi + p)
        z = np.clip((u - np.log1p(p / phi) / p) * root, -50, 50)
        z *= np.sqrt(2 * exp_remainder(z * p / root)[0])
        eta = z * p / root
        series = -1 / 3 + eta / 12 - 2 * eta**2 / 135 - (1 / 540 + eta / 288) / shape
        change = np.exp(-z * z / 2 - LOG_ROOT_2PI) * p / root * series
        result[rows] = special.ndtr(-z) + change if upper else special.ndtr(z) - change
    return result


class _Distribution(stats.rv_continuous):
    """The family with mode one. The scale of SciPy's `gengamma` overflows for small p."""

    def _argcheck(self, phi: Array, p: Array) -> Array:
        return (phi > 0) & (phi + p > 0)

    def _logpdf(self, x: Array, phi: Array, p: Array) -> Array:
        with np.errstate(all="ignore"):
            u = np.log(x)
            value = _constant(phi, _off_zero(p)).value - phi * u * u * exp_remainder(p * u)[0]
        return np.where(np.isnan(value), -np.inf, value)

    def _pdf(self, x: Array, phi: Array, p: Array) -> Array:
        return np.exp(self._logpdf(x, phi, p))

    def _cdf(self, x: Array, phi: Array, p: Array) -> Array:
        return _tail(np.log(x), False, phi, p)

    def _sf(self, x: Array, phi: Array, p: Array) -> Array:
        return _tail(np.log(x), True, phi, p)

    def _ppf(self, q: Array, phi: Array, p: Array) -> Array:
        return self._quantile(q, False, phi, p)

    def _isf(self, q: Array, phi: Array, p: Array) -> Array:
        return self._quantile(q, True, phi, p)

    def _quantile(self, q: Array, upper: bool, phi: Array, p: Array) -> Array:
        """The value with the probability `q` above it if `upper`, else below it."""
        q, phi, p = np.broadcast_arrays(q, phi, _off_zero(p))
        shape = (phi + p) / p**2
        large = shape > _LARGE_SHAPE
        usual = np.where(large, 1.0, shape)
        t = np.where(
            (p > 0) != upper, special.gammaincinv(usual, q), special.gammainccinv(usual, q)
        )
        u = np.where(large, 1 / phi, (np.log(t / usual) + np.log1p(p / phi)) / p)
        if large.any():
            z = special.ndtri(q[large]) * (-1 if upper else 1)
            phi = phi[large]
            p = p[large]
            v = u[large]
            for _ in range(9):  # The distribution is nearly normal, so each step gains two digits.
                below, above = (special.ndtri(_tail(v, side, phi, p)) for side in (False, True))
                v += (z - np.where(z < 0, below, -above)) / np.sqrt(phi + p)
            u[large] = v
        return np.exp(u)

    def _munp(self, n: int, phi: Array, p: Array) -> Array:
        p = _off_zero(p)
        with np.errstate(all="ignore"):
            ratio = _constant(phi, p).value - _constant(phi / (1 + n) ** 2, p / (1 + n)).value
        return np.where(phi + (1 + n) * p > 0, np.exp(ratio) / (1 + n), np.inf)


class GeneralizedGamma(Family):
    """The generalised Gamma distribution, with an estimated power p.

    Notes
    -----
    With the mode mu, the density is::

        log f(y) = (phi / p) (u - (exp(p u) - 1) / p) + constant,    u = log(y / mu).

    The density is smooth through ``p = 0``, where SciPy's parameters overflow.

    References
    ----------
    `scipy.stats.gengamma`.
    """

    name = "gengamma"
    shapes = (
        Shape(
            "power",
            -50,
            50,
            "a Pareto distribution, whose mode is its lower bound",
            "a power-function distribution, whose mode is its upper bound",
        ),
    )
    starts = ((1.0,),)
    special_cases = {"gamma": (1.0,), "lognormal": (0.0,)}

    def logpdf(self, y: Array, m: Any, s: Any, *shape: Any) -> Derivatives:
        phi = np.exp(s)
        p = _off_zero(shape[0])
        u = np.log(y) - m
        c = _constant(phi, p)
        x = p * u
        scaled = phi * u * u
        e0, e1, e2 = exp_remainder(x)
        loss = scaled * e0
        loss1 = scaled * u * e1
        pull = phi * u * (1 + x * e0)
        return Derivatives(
            c.value - m - loss,
            [pull - 1, c.first[0] - loss, c.first[1] - loss1],
            [
                -phi - p * pull,
                pull,
                loss + p * loss1,
                c.second[0] - loss,
                c.second[1] - loss1,
                c.second[2] - scaled * u * u * e2,
            ],
        )

    def tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Array:
        return _tail(np.log(y) - m, upper, np.exp(s), shape[0])

    def distribution(self, mode: Any, phi: Any, *shape: Any) -> Any:
        return _Distribution(a=0.0, name="gengamma", shapes="phi, p")(phi, shape[0], scale=mode)
