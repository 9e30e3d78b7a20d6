"""Distributions parametrised by their mode.

A family works in ``m``, the log of the mode (the logit for the Beta), ``s``, the log of the
precision phi, and any shape parameters. Each may be a number or have a value for each row.
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special, stats

from ..base._typing import Array
from ._special import LOG_ROOT_2PI, stirling


class Derivatives(NamedTuple):
    """A value for each row, its gradient, and the upper triangle of its Hessian by rows."""

    value: Any
    first: list[Any]
    second: list[Any]


class Family:
    """A family on the positive numbers. A new one defines the first three methods."""

    name: ClassVar[str]
    shape_names: ClassVar[tuple[str, ...]] = ()
    # The families that this one contains, each with the shape that gives it.
    special_cases: ClassVar[dict[str, tuple[float, ...]]] = {}
    upper_end: ClassVar[float] = np.inf
    support: ClassVar[str] = "be positive"
    link: ClassVar[str] = "log"  # The link whose value is m.
    edge: ClassVar[str] = "zero"

    def logpdf(self, y: Array, m: Any, s: Any, *shape: Any) -> Derivatives:
        """The log density and its derivatives in ``(m, s, *shape)``."""
        raise NotImplementedError

    def tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Array:
        """The probability above `y` if `upper`, else below it."""
        raise NotImplementedError

    def distribution(self, mode: Any, phi: Any, *shape: Any) -> Any:
        """The frozen SciPy distribution."""
        raise NotImplementedError

    def location(self, mode: Array) -> tuple[Array, Array, Array]:
        """``m`` and its first two derivatives in the mode; NaN outside the support."""
        return np.log(mode), 1 / mode, -1 / mode**2

    def start_precision(self, variance: float, m: float) -> float:
        """A rough phi, from the variance of the response on the scale of ``m``."""
        return 1 / variance

    def width(self, s: Any) -> Any:
        """About the distance in ``m`` over which the density changes."""
        return 1 / np.sqrt(1 + np.exp(s))

    def clearance(self, m: Any, s: Any) -> Any:
        """A log that falls without bound as the mode runs to the edge of the support."""
        return s


class Gamma(Family):
    """Shape ``1 + phi`` and rate ``phi / mode``."""

    name = "gamma"

    def logpdf(self, y: Array, m: Any, s: Any, *shape: Any) -> Derivatives:
        phi, u = np.exp(s), np.log(y) - m
        rest, rest1, rest2 = stirling(phi)
        pull = phi * np.expm1(u)
        loss = pull - phi * u
        value = (s / 2 - LOG_ROOT_2PI - rest) - m - loss
        return Derivatives(
            value, [pull - 1, 0.5 - rest1 - loss], [-phi - pull, pull, -rest2 - loss]
        )

    def tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Array:
        return (special.gammaincc if upper else special.gammainc)(1 + np.exp(s), y * np.exp(s - m))

    def distribution(self, mode: Any, phi: Any, *shape: Any) -> Any:
        return stats.gamma(1 + phi, scale=mode / phi)


class Lognormal(Family):
    """The log of the response is normal with variance ``1 / phi``."""

    name = "lognormal"

    def logpdf(self, y: Array, m: Any, s: Any, *shape: Any) -> Derivatives:
        phi, u = np.exp(s), np.log(y) - m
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


class Weibull(Family):
    """Shape ``1 + phi``."""

    name = "weibull"

    def logpdf(self, y: Array, m: Any, s: Any, *shape: Any) -> Derivatives:
        phi, u = np.exp(s), np.log(y) - m
        power = 1 + phi
        hazard = phi / power * np.exp(power * u)  # The cumulative hazard.
        rise = phi * u
        slope = 1 / power + rise  # Of the log of the hazard, in s.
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
        return max(np.pi / np.sqrt(6 * variance) - 1, 0.3)

    def width(self, s: Any) -> Any:
        return special.expit(-s)


class Beta(Family):
    """Shapes ``1 + phi * mode`` and ``1 + phi * (1 - mode)``."""

    name = "beta"
    upper_end = 1.0
    support = "lie strictly between 0 and 1"
    link = "logit"
    edge = "zero or one"

    def logpdf(self, y: Array, m: Any, s: Any, *shape: Any) -> Derivatives:
        phi, low, high = np.exp(s), 1 / (1 + np.exp(-m)), 1 / (1 + np.exp(m))
        both = low * high
        (t0, t1, t2), (a0, a1, a2), (b0, b1, b2) = map(stirling, (phi, phi * low, phi * high))
        left, right = np.log(y / low), np.log((1 - y) / high)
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
        a, b = 1 + np.exp(s) * special.expit(m), 1 + np.exp(s) * special.expit(-m)
        return special.betainc(b, a, 1 - y) if upper else special.betainc(a, b, y)

    def distribution(self, mode: Any, phi: Any, *shape: Any) -> Any:
        return stats.beta(1 + phi * mode, 1 + phi * (1 - mode))

    def location(self, mode: Array) -> tuple[Array, Array, Array]:
        slope = 1 / (mode * (1 - mode))
        return special.logit(mode), slope, (2 * mode - 1) * slope**2

    def start_precision(self, variance: float, m: float) -> float:
        return float(1 / (variance * special.expit(m) * special.expit(-m)))

    def clearance(self, m: Any, s: Any) -> Any:
        return s - np.abs(m)
