"""Distributions parametrised by their mode.

A family works in ``m``, the log of the mode (the logit for the Beta, and the mode itself on the
real line), ``s``, the log of the precision phi, and any shape parameters. Each may be a number or
have a value for each row.
"""

import itertools
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from ..._typing import Array
from ...numerics._jets import Jet, variables
from ...numerics._statistics import spread


class Derivatives(NamedTuple):
    """A value for each row, its gradient, and the upper triangle of its Hessian by rows."""

    value: Any
    first: list[Any]
    second: list[Any]


class Shape(NamedTuple):
    """A shape parameter, and what it means for a fit to end at each of its limits."""

    name: str
    low: float
    high: float
    at_low: str
    at_high: str
    smooth: tuple[float, ...] = ()  # The limits at which the mode's errors are still right.

    def meaning(self, limit: float | None) -> str:
        return self.at_low if limit == self.low else self.at_high

    # A shape that follows regressors is a logistic function of their index, between its limits.
    # Where those are symmetric about zero, it is nearly the index itself.

    @property
    def index_name(self) -> str:
        return self.name if self.low == -self.high else f"logit_{self.name}"

    @property
    def rate(self) -> float:
        """The logit of the shape's share of its range, over the index."""
        return 2 / self.high if self.low == -self.high else 1.0

    def from_index(self, index: Any) -> tuple[Array, Array, Array]:
        """The shape, and its first two derivatives in the index."""
        below = special.expit(self.rate * index)
        above = special.expit(-self.rate * index)
        slope = (self.high - self.low) * self.rate * below * above
        return self.low * above + self.high * below, slope, slope * self.rate * (above - below)

    def to_index(self, value: float) -> float:
        """The index of a value, which is first moved inside the limits."""
        share = np.clip((value - self.low) / (self.high - self.low), 0.02, 0.98)
        return float(special.logit(share)) / self.rate


# One over Student's degrees of freedom.
TAIL = Shape("tail", 0.0, 2.0, "normal tails", "tails far heavier than Cauchy's", smooth=(0.0, 2.0))


class Family:
    """A family of positive values. A new one defines `log_density`, `tail` and `distribution`."""

    name: ClassVar[str]
    shapes: ClassVar[tuple[Shape, ...]] = ()  # The first can follow regressors.
    starts: ClassVar[tuple[tuple[float, ...], ...]] = ((),)  # Of the shapes. The best fit wins.
    # The families that this one contains, each with the shape that gives it.
    special_cases: ClassVar[dict[str, tuple[float, ...]]] = {}
    shifts: ClassVar[bool] = True  # Whether m only shifts the response, on the scale of m.
    # A skew parameter can stand in for the mode. On fewer rows than this, simulated intervals for
    # the mode then covered less than 0.88.
    fewest_rows: ClassVar[int] = 0
    # Whether the first shape's profile likelihood can have several maxima close together.
    rough_shape: ClassVar[bool] = False
    # Whether a degenerate fit has closed in on a few rows, where the likelihood has no bound.
    spikes: ClassVar[bool] = False
    lower_end: ClassVar[float] = 0.0
    upper_end: ClassVar[float] = np.inf
    support: ClassVar[str] = "be positive"
    link: ClassVar[str] = "log"  # The link whose value is m.
    edge: ClassVar[str] = "zero"

    @property
    def shape_names(self) -> tuple[str, ...]:
        return tuple(shape.name for shape in self.shapes)

    def log_density(self, y: Array, m: Jet, s: Jet, *shape: Jet) -> Jet:
        """The log density, as on paper."""
        raise NotImplementedError

    def logpdf(self, y: Array, m: Any, s: Any, *shape: Any) -> Derivatives:
        """The log density and its derivatives in ``(m, s, *shape)``. By hand they are faster."""
        jet = self.log_density(y, *variables(m, s, *shape))
        numbers = range(2 + len(shape))
        pairs = itertools.combinations_with_replacement(numbers, 2)
        first = [np.broadcast_to(jet.first.get(i, 0.0), np.shape(jet.value)) for i in numbers]
        return Derivatives(jet.value, first, [jet.second.get(pair, 0.0) for pair in pairs])

    def tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Array:
        """The probability above `y` if `upper`, else below it."""
        raise NotImplementedError

    def log_tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Derivatives | None:
        """The log of `tail` with its derivatives in ``(s, *shape)``, if they have a formula."""
        return None

    def distribution(self, mode: Any, phi: Any, *shape: Any) -> Any:
        """The frozen SciPy distribution."""
        raise NotImplementedError

    def location(self, mode: Array) -> tuple[Array, Array, Array]:
        """``m`` and its first two derivatives in the mode; NaN outside the support."""
        return np.log(mode), 1 / mode, -1 / mode**2

    def value_at(self, m: Array) -> Array:
        """The inverse of `location`."""
        return np.exp(m)

    def start_precision(self, variance: float, m: float) -> float:
        """A rough phi, from the variance of the response on the scale of ``m``."""
        return 1 / variance

    def variance_ratio(self, *shape: float) -> float:
        """Roughly, the variance at these starting shapes over the one `start_precision` expects."""
        return 1.0

    def width(self, s: Any) -> Any:
        """About the distance in ``m`` over which the density changes."""
        return 1 / np.sqrt(1 + np.exp(s))

    def clearance(self, m: Any, s: Any, *shape: Any) -> Any:
        """A log that falls without bound as the mode runs to the edge of the support."""
        return s

    def unit(self, y: Array) -> float:
        """The distance in ``m`` that counts as large, for these responses."""
        return 1.0

    def idle(self, shape: Array) -> dict[int, float]:
        """The shapes that have no effect at these values, each with a neutral value."""
        return {}

    def degenerate(self, values: dict[str, float]) -> dict[str, str]:
        """The shapes at a limit that only keeps the likelihood finite, and what that means."""
        return {
            shape.name: shape.meaning(value)
            for shape in self.shapes
            if (value := values[shape.name]) in (shape.low, shape.high)
            and value not in shape.smooth
        }


class RealFamily(Family):
    """A family on the whole line. Here ``m`` is the mode, and phi one over the squared scale."""

    lower_end = -np.inf
    support = "be finite"
    link = "identity"

    def location(self, mode: Array) -> tuple[Array, Array, Array]:
        return mode, np.ones_like(mode), np.zeros_like(mode)

    def value_at(self, m: Array) -> Array:
        return m

    def width(self, s: Any) -> Any:
        return np.exp(-s / 2)

    def clearance(self, m: Any, s: Any, *shape: Any) -> Any:
        return 0.0

    def unit(self, y: Array) -> float:
        return spread(y[:: 1 + len(y) // 20_000]) or float(np.ptp(y)) or 1.0
