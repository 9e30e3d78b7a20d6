"""Special functions in forms that avoid the cancellation error of the direct formulas."""

from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyder
from scipy.special import factorial

from .._typing import Array

LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)

# Stirling's series: the coefficients of 1/a, 1/a^3, ... (Abramowitz and Stegun 6.1.40).
_STIRLING = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156])
_POWERS = 2 * np.arange(len(_STIRLING)) + 1
_STIRLING_SERIES = [_STIRLING * (-_POWERS) ** order for order in range(3)]
_SHIFT = 8  # From this argument upwards, the first omitted term of the series is below 1e-15.
_TERMS = np.arange(12)


def derived_series(coefficients: Array) -> list[Array]:
    """The coefficients of a polynomial, and of its first two derivatives."""
    return [polyder(coefficients, order) for order in range(3)]


_EXP_SERIES = derived_series(1 / factorial(_TERMS + 2))
_LOG_SERIES = derived_series((-1.0) ** _TERMS / ((_TERMS + 1) * (_TERMS + 2)))


def horner(x: Any, coefficients: Array) -> Any:
    """Evaluate a polynomial by Horner's rule, at a scalar or at an array without copying it."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total *= x
        total += coefficient
    return total


def stirling(a: Any) -> tuple[Array, Array, Array]:
    """``gammaln(a)`` minus Stirling's approximation, and its first two derivatives in ``log(a)``.

    This is also several times faster than SciPy's trigamma.
    """
    if np.ndim(a) == 0:  # For a constant precision, a scalar is much faster than an array.
        a = np.float64(a)
        return _stepped_down(a) if a < _SHIFT else _stirling_series(a)
    parts = _stirling_series(np.maximum(a, _SHIFT))
    small = a < _SHIFT
    if small.any():
        for part, exact in zip(parts, _stepped_down(a[small])):
            part[small] = exact
    return parts


def _stirling_series(a: Any) -> tuple[Array, Array, Array]:
    inverse = 1 / a
    square = inverse * inverse
    value, first, second = (inverse * horner(square, series) for series in _STIRLING_SERIES)
    return value, first, second


def _stepped_down(a: Any) -> tuple[Array, Array, Array]:
    """Compute `stirling` from the series at a + 8 and the recursion gamma(a + 1) = a gamma(a)."""
    top = a + _SHIFT
    value, first, second = _stirling_series(top)
    product = 1.0
    sum1 = 0.0
    sum2 = 0.0
    for j in range(1, _SHIFT):
        product *= a + j
        share = a / (a + j)
        sum1 += share
        sum2 += share * share
    ratio = a / top
    log_top = np.log(top)
    log_a = np.log(a)
    slope = ratio * (first - 0.5) + a * (log_top - log_a) - 0.5 - sum1
    bend = ratio**2 * (second - first + 0.5) + a * (ratio - 1) + 0.5 + sum2
    value += (top - 0.5) * log_top - (a + 0.5) * log_a - _SHIFT - np.log(product)
    return value, slope, slope + bend


def _over_square(x: Array, top: list[Array], series: list[Array]) -> list[Array]:
    """``f(x) / x**2`` and two derivatives, from those of an f that vanishes like ``x**2``."""
    # Near zero the direct formula suffers from cancellation, and twelve terms of the series
    # suffice.
    near = np.abs(x) < 0.04
    inverse = 1 / np.where(near, 1.0, x)
    value = top[0] * inverse * inverse
    first = (top[1] * inverse - 2 * value) * inverse
    second = ((top[2] - 2 * value) * inverse - 4 * first) * inverse
    if np.ndim(x) == 0:
        return [horner(x, own) for own in series] if near else [value, first, second]
    close = x[near]
    for result, own in zip((value, first, second), series):
        result[near] = horner(close, own)
    return [value, first, second]


def exp_remainder(x: Array) -> list[Array]:
    """``(exp(x) - 1 - x) / x**2`` and its first two derivatives."""
    grown = np.expm1(x)
    return _over_square(x, [grown - x, grown, grown + 1], _EXP_SERIES)


def log_remainder(x: Array) -> list[Array]:
    """``((1 + x) log(1 + x) - x) / x**2`` and its first two derivatives."""
    log = np.log1p(x)
    return _over_square(x, [(1 + x) * log - x, log, 1 / (1 + x)], _LOG_SERIES)
