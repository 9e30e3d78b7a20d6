"""Distributions parametrised by their mode.

The parameters of a family are ``m``, the log of the mode (the logit for the Beta, and the mode
itself on the real line), ``s``, the log of the precision phi, and any shape parameters. Each may be
a scalar or have one value per observation.
"""

import itertools
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from ..._typing import Array
from ...numerics._jets import Jet, variables
from ...numerics._statistics import spread


class Derivatives(NamedTuple):
    """A value per observation, its gradient, and the upper triangle of its Hessian by rows."""

    value: Any
    first: list[Any]
    second: list[Any]


class Shape(NamedTuple):
    """A shape parameter, its limits, and a description of the distribution at each limit."""

    name: str
    low: float
    high: float
    at_low: str
    at_high: str
    smooth: tuple[float, ...] = ()  # The limits at which the mode's standard errors remain valid.

    def meaning(self, limit: float | None) -> str:
        return self.at_low if limit == self.low else self.at_high

    # A shape that depends on regressors is a logistic function of a linear index, scaled to lie
    # between its limits. If the limits are symmetric about zero, the shape is close to the index.

    @property
    def index_name(self) -> str:
        return self.name if self.low == -self.high else f"logit_{self.name}"

    @property
    def rate(self) -> float:
        """The ratio of the logit of the shape's relative position in its range to the index."""
        return 2 / self.high if self.low == -self.high else 1.0

    def from_index(self, index: Any) -> tuple[Array, Array, Array]:
        """The shape, and its first two derivatives in the index."""
        below = special.expit(self.rate * index)
        above = special.expit(-self.rate * index)
        slope = (self.high - self.low) * self.rate * below * above
        return self.low * above + self.high * below, slope, slope * self.rate * (above - below)

    def to_index(self, value: float) -> float:
        """The index that gives `value`, after moving that value strictly inside the limits."""
        share = np.clip((value - self.low) / (self.high - self.low), 0.02, 0.98)
        return float(special.logit(share)) / self.rate


# The reciprocal of the degrees of freedom of Student's t.
TAIL = Shape("tail", 0.0, 2.0, "normal tails", "tails far heavier than Cauchy's", smooth=(0.0, 2.0))


class Family:
    """A family with positive support. Subclasses define `log_density`, `tail`, `distribution`."""

    name: ClassVar[str]
    shapes: ClassVar[tuple[Shape, ...]] = ()  # The first can depend on regressors.
    # Starting values of the shape parameters. The best of the resulting fits is kept.
    starts: ClassVar[tuple[tuple[float, ...], ...]] = ((),)
    # If set, a large sample's starts are first run on a subsample with at least this many rows.
    screening_rows: ClassVar[int] = 0
    # The families nested in this one, each with the shape values that give it.
    special_cases: ClassVar[dict[str, tuple[float, ...]]] = {}
    shifts: ClassVar[bool] = True  # Whether m is a location parameter, on its own scale.
    # A skewness parameter is hard to distinguish from the mode. With fewer observations than this,
    # the simulated coverage of confidence intervals for the mode was below 0.88.
    fewest_rows: ClassVar[int] = 0
    # Whether the first shape's profile likelihood can have several maxima close together.
    rough_shape: ClassVar[bool] = False
    # Whether a degenerate fit is a spike on a few observations, where the likelihood is unbounded.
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
        """The log density, written for automatic differentiation."""
        raise NotImplementedError

    def logpdf(self, y: Array, m: Any, s: Any, *shape: Any) -> Derivatives:
        """The log density and its derivatives in ``(m, s, *shape)``. Override for speed."""
        jet = self.log_density(y, *variables(m, s, *shape))
        numbers = range(2 + len(shape))
        pairs = itertools.combinations_with_replacement(numbers, 2)
        first = [np.broadcast_to(jet.first.get(i, 0.0), np.shape(jet.value)) for i in numbers]
        return Derivatives(jet.value, first, [jet.second.get(pair, 0.0) for pair in pairs])

    def logpdf_value(self, y: Array, m: Any, s: Any, *shape: Any) -> Array:
        """The log density alone. `y` may have an extra first axis. Override for speed."""
        parameters = [
            np.broadcast_to(p, y.shape).ravel() if np.ndim(p) else p for p in (m, s, *shape)
        ]
        return np.reshape(self.logpdf(y.ravel(), *parameters).value, y.shape)

    def tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Array:
        """The probability above `y` if `upper`, else below it."""
        raise NotImplementedError

    def log_tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Derivatives | None:
        """The log of `tail` with analytic derivatives in ``(s, *shape)``; None if unavailable."""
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
        """A starting value for phi, from the variance of the response on the scale of ``m``."""
        return 1 / variance

    def variance_ratio(self, *shape: float) -> float:
        """The approximate variance at these shapes, relative to what `start_precision` assumes."""
        return 1.0

    def width(self, s: Any) -> Any:
        """The approximate scale of the distribution, in units of ``m``."""
        return 1 / np.sqrt(1 + np.exp(s))

    def clearance(self, m: Any, s: Any, *shape: Any) -> Any:
        """A diagnostic that tends to -inf as the mode approaches the boundary of the support."""
        return s

    def unit(self, y: Array) -> float:
        """The size of a large change in ``m``, for these responses."""
        return 1.0

    def idle(self, shape: Array) -> dict[int, float]:
        """The shape parameters that are unidentified at these values, each with a neutral value."""
        return {}

    def degenerate(self, values: dict[str, float]) -> dict[str, str]:
        """Describe the shapes that are at a limit imposed only to keep the likelihood finite."""
        return {
            shape.name: shape.meaning(value)
            for shape in self.shapes
            if (value := values[shape.name]) in (shape.low, shape.high)
            and value not in shape.smooth
        }


class RealFamily(Family):
    """A family on the real line. Here ``m`` is the mode, and phi is the inverse squared scale."""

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
