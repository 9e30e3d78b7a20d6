"""A right-skewed and a left-skewed Gumbel with a common mode, as in R's GUD."""

from typing import Any

import numpy as np
from scipy import stats

from ..._typing import Array
from ...numerics._jets import Jet, exp, log
from ._family import RealFamily, Shape

_FAR = 200  # A Gumbel's short tail is held here, where its density has long been zero.


def _tail(z: Any, upper: bool, ratio: Any, weight: Any) -> Array:
    right = np.exp(np.minimum(-z * np.exp(-ratio), _FAR))  # Each component's cumulative hazard.
    left = np.exp(np.minimum(z * np.exp(ratio), _FAR))
    parts = (-np.expm1(-right), np.exp(-left)) if upper else (np.exp(-right), -np.expm1(-left))
    # Just past its limits, where differences look, the weight must not give a negative tail.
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
        """By bisection between the two components' quantiles."""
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
        return -self._ppf(q, -ratio, 1 - weight)  # In the mirror image the parts change places.


class GumbelMixture(RealFamily):
    """A right-skewed and a left-skewed Gumbel, with ``g(z) = exp(-z - exp(-z))``.

    Notes
    -----
    With the mode mu, the density is::

        f(y) = weight g((y - mu) / a) / a + (1 - weight) g((mu - y) / b) / b,
        a = exp(log_ratio) / sqrt(phi),    b = exp(-log_ratio) / sqrt(phi).

    As in any mixture, the likelihood grows without end as one part closes in on a few rows, so
    the ratio has limits.

    References
    ----------
    `scipy.stats.gumbel_r` and `scipy.stats.gumbel_l`, for the parts.
    """

    name = "gumbel_mixture"
    shapes = (
        Shape("log_ratio", -1.5, 1.5, "a spike beside one Gumbel", "a spike beside one Gumbel"),
        Shape("weight", 0.0, 1.0, "one left-skewed Gumbel", "one right-skewed Gumbel", (0.0, 1.0)),
    )
    starts = ((0.0, 0.5), (0.3, 0.8), (-0.3, 0.2))
    fewest_rows = 300

    def log_density(self, y: Array, m: Jet, s: Jet, *shape: Jet) -> Jet:
        ratio, weight = shape
        distance = y - m
        right = _log_gumbel(distance * exp(s / 2 - ratio)) - ratio
        left = _log_gumbel(distance * -exp(s / 2 + ratio)) + ratio
        top = np.maximum(right.value, left.value)  # Taken out, so that both cannot underflow.
        return s / 2 + (log(weight * exp(right - top) + (1 - weight) * exp(left - top)) + top)

    def tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Array:
        return _tail((y - m) * np.exp(s / 2), upper, *shape)

    def distribution(self, mode: Any, phi: Any, *shape: Any) -> Any:
        law = _Distribution(name="gumbel_mixture", shapes="ratio, weight")
        return law(*shape, loc=mode, scale=phi**-0.5)

    def idle(self, shape: Array) -> dict[int, float]:
        return {0: 0.0} if shape[1] in (0, 1) else {}
