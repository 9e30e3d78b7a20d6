"""A mixture of right- and left-skewed Gumbel distributions with one mode, as in R's GUD."""

from typing import Any

import numpy as np
from scipy import stats

from ..._typing import Array
from ...numerics._jets import Jet, exp, log
from ._family import RealFamily, Shape

_FAR = 200  # Caps the exponent in the Gumbel's short tail, where the density is already zero.


def _tail(z: Any, upper: bool, ratio: Any, weight: Any) -> Array:
    right = np.exp(np.minimum(-z * np.exp(-ratio), _FAR))  # Each component's cumulative hazard.
    left = np.exp(np.minimum(z * np.exp(ratio), _FAR))
    parts = (-np.expm1(-right), np.exp(-left)) if upper else (np.exp(-right), -np.expm1(-left))
    # Finite differences step just past the weight's limits, where the tail must stay positive.
    return np.maximum(weight * parts[0] + (1 - weight) * parts[1], np.minimum(*parts) / 2)


def _log_gumbel(z: Jet) -> Jet:
    hazard = np.exp(np.minimum(-z.value, _FAR))
    return z.chain(-z.value - hazard, hazard - 1, -hazard)


class _Distribution(stats.rv_continuous):
    """The family with mode zero and phi one."""

    def _argcheck(self, ratio: Array, weight: Array) -> Array:
        return np.isfinite(ratio) & (weight >= 0) & (weight <= 1)

    def _pdf(self, x: Array, ratio: Array, weight: Array) -> Array:
        with np.errstate(over="ignore"):
            right = stats.gumbel_r.pdf(x, scale=np.exp(ratio))
            return weight * right + (1 - weight) * stats.gumbel_l.pdf(x, scale=np.exp(-ratio))

    def _cdf(self, x: Array, ratio: Array, weight: Array) -> Array:
        return _tail(x, False, ratio, weight)

    def _sf(self, x: Array, ratio: Array, weight: Array) -> Array:
        return _tail(x, True, ratio, weight)

    def _ppf(self, q: Array, ratio: Array, weight: Array) -> Array:
        """The quantile function, by bisection between the quantiles of the two components."""
        ends = (
            stats.gumbel_r.ppf(q, scale=np.exp(ratio)),
            stats.gumbel_l.ppf(q, scale=np.exp(-ratio)),
        )
        low = np.minimum(*ends)
        high = np.maximum(*ends)
        for _ in range(55):
            middle = (low + high) / 2
            below = _tail(middle, False, ratio, weight) < q
            low = np.where(below, middle, low)
            high = np.where(below, high, middle)
        return (low + high) / 2

    def _isf(self, q: Array, ratio: Array, weight: Array) -> Array:
        return -self._ppf(q, -ratio, 1 - weight)  # Reflection swaps the two components.


class GumbelMixture(RealFamily):
    """A mixture of a right-skewed and a left-skewed Gumbel distribution with a common mode.

    Notes
    -----
    With the mode mu and ``g(z) = exp(-z - exp(-z))``, the density is::

        f(y) = weight g((y - mu) / a) / a + (1 - weight) g((mu - y) / b) / b,
        a = exp(log_ratio) / sqrt(phi),    b = exp(-log_ratio) / sqrt(phi).

    As in any mixture, the likelihood is unbounded as one component collapses onto a few
    observations, so log_ratio is bounded.

    References
    ----------
    `scipy.stats.gumbel_r` and `scipy.stats.gumbel_l`, for the components.
    """

    name = "gumbel_mixture"
    shapes = (
        Shape(
            "log_ratio",
            -1.5,
            1.5,
            "a spike plus a Gumbel distribution",
            "a spike plus a Gumbel distribution",
        ),
        Shape("weight", 0.0, 1.0, "one left-skewed Gumbel", "one right-skewed Gumbel", (0.0, 1.0)),
    )
    starts = ((0.0, 0.5), (0.3, 0.8), (-0.3, 0.2))
    fewest_rows = 300

    def log_density(self, y: Array, m: Jet, s: Jet, *shape: Jet) -> Jet:
        ratio, weight = shape
        distance = y - m
        right = _log_gumbel(distance * exp(s / 2 - ratio)) - ratio
        left = _log_gumbel(distance * -exp(s / 2 + ratio)) + ratio
        top = np.maximum(right.value, left.value)  # Factored out to prevent underflow.
        return s / 2 + (log(weight * exp(right - top) + (1 - weight) * exp(left - top)) + top)

    def tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Array:
        return _tail((y - m) * np.exp(s / 2), upper, *shape)

    def distribution(self, mode: Any, phi: Any, *shape: Any) -> Any:
        distribution = _Distribution(name="gumbel_mixture", shapes="ratio, weight")
        return distribution(*shape, loc=mode, scale=phi**-0.5)

    def idle(self, shape: Array) -> dict[int, float]:
        return {0: 0.0} if shape[1] in (0, 1) else {}
