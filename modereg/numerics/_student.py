"""Student's t distribution, parameterised by ``tail = 1 / df``, which is 0 for the normal."""

from typing import Any

import numpy as np
from scipy import special

from .._typing import Array
from ._jets import Jet
from ._special import LOG_ROOT_2PI, derived_series, horner

# Power series of the log normalising constant in `tail` (from Abramowitz and Stegun 6.1.47), and of
# log1p(x) / x.
_CONSTANT = np.array([-LOG_ROOT_2PI, -1 / 4, 0, 1 / 24, 0, -1 / 20, 0, 17 / 112])
_CONSTANT_SERIES = derived_series(_CONSTANT)
_RATIO_SERIES = derived_series((-1.0) ** np.arange(8) / np.arange(1, 9))


def _log_constant(tail: Jet) -> Jet:
    """The log density at zero."""
    x = tail.value
    # Here the series is exact to rounding error, and the differences below lose precision.
    near = x < 0.02
    a = 0.5 / np.where(near, 1.0, x)  # Half the degrees of freedom.
    value = special.gammaln(a + 0.5) - special.gammaln(a) - np.log(a) / 2 - LOG_ROOT_2PI
    in_a = special.digamma(a + 0.5) - special.digamma(a) - 0.5 / a
    twice_in_a = special.zeta(2, a + 0.5) - special.zeta(2, a) + 0.5 / a**2  # Trigammas.
    exact = (value, -2 * a**2 * in_a, 4 * a**4 * twice_in_a + 8 * a**3 * in_a)
    series = (horner(x, coefficients) for coefficients in _CONSTANT_SERIES)
    return tail.chain(*(np.where(near, *parts)[()] for parts in zip(series, exact)))


def _log_ratio(x: Array) -> list[Array]:
    """``log1p(x) / x`` and two derivatives."""
    near = np.abs(x) < 0.005  # Here the direct formulas suffer from cancellation.
    inverse = 1 / np.where(near, 1.0, x)
    slope = 1 / (1 + x)
    value = np.log1p(x) * inverse
    first = (slope - value) * inverse
    parts = [value, first, -(slope * slope + 2 * first) * inverse]
    close = x[near]
    for order, part in enumerate(parts):
        part[near] = horner(close, _RATIO_SERIES[order])
    return parts


def log_student(z: Jet, tail: Jet) -> Jet:
    """The log density of Student's t distribution."""
    square = z.chain(z.value * z.value, 2 * z.value, 2.0)
    x = tail * square
    return _log_constant(tail) - (0.5 + 0.5 * tail) * (
        square * x.chain(*_log_ratio(np.atleast_1d(x.value)))
    )


def student_cdf(z: Any, tail: Any) -> Array:
    """The distribution function of Student's t.

    For a negative `tail`, its log is extended by reflection, so that central differences work at
    the normal limit.
    """
    if np.all(tail > 0):
        return special.stdtr(1 / tail, z)
    normal = special.ndtr(z)
    if np.all(tail == 0):
        return normal
    heavier = special.stdtr(1 / np.maximum(np.abs(tail), 1e-300), z)
    return np.where(tail > 0, heavier, normal * (normal / np.maximum(heavier, 1e-300)))


def degrees(tail: Any) -> Any:
    """Convert `tail` to degrees of freedom, capped where t equals the normal to rounding error."""
    return 1 / np.maximum(tail, 1e-14)
