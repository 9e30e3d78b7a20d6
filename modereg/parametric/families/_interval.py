"""The log probability of intervals, for truncated and censored rows."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._typing import Array
from ._family import Derivatives, Family

# Central differences then have errors near 1e-8 (gradient) and 1e-7 (Hessian).
_STEP = 4e-4
_TINY = 1e-250  # Near underflow, the incomplete Gamma and Beta functions lose their digits.
# So far out a log density is nearly straight, and these few nodes integrate it to rounding.
_NODES, _NODE_WEIGHTS = np.polynomial.laguerre.laggauss(12)


def take(values: Sequence[Any], rows: Any) -> list[Any]:
    """Some rows of parameters that are numbers or have a value for each row."""
    return [value[rows] if np.ndim(value) else value for value in values]


def probability(family: Family, lower: Array, upper: Array, params: Sequence[Any]) -> Array:
    """The probability of each row's intervals, whose ends are the columns of the two matrices."""
    total = np.zeros(len(lower))
    for low, high in zip(lower.T, upper.T):
        # Above the mode, upper tails keep the digits that 1 - cdf would lose.
        above = family.location(low)[0] > params[0]
        above |= (high >= family.upper_end) & (low > 0)
        for side, sign in ((True, 1), (False, -1)):
            for end, end_sign in ((low, sign), (high, -sign)):
                trivial = end >= family.upper_end if side else end <= 0
                rows = (above == side) & (low < high) & ~trivial
                if rows.any():
                    total[rows] += end_sign * family.tail(end[rows], side, *take(params, rows))
    return total


def _log_far_tail(family: Family, end: Array, side: Array, params: Sequence[Any]) -> Array:
    """The log probability beyond `end`, above it where `side` is 1 and below it where it is -1.

    It integrates the density of the log (or logit) of the response by Gauss-Laguerre quadrature,
    in units of the distance over which that density falls by a factor of e.
    """

    def log_density(u: Array) -> Array:
        y = family.value_at(u)
        return family.logpdf(y, *params).value - np.log(family.location(y)[1])

    start = family.location(end)[0]
    top = log_density(start)
    step = _STEP * family.width(params[1])
    rate = (top - log_density(start + side * step)) / step
    ratios = (np.exp(log_density(start + side * node / rate) - top + node) for node in _NODES)
    integral = sum(weight * np.nan_to_num(ratio) for weight, ratio in zip(_NODE_WEIGHTS, ratios))
    inside = (end > 0) & (end < family.upper_end)
    return np.where(inside, top + np.log(integral / rate), -np.inf)


@np.errstate(all="ignore")
def _log_mass(family: Family, lower: Array, upper: Array, params: Sequence[Any]) -> Array:
    """The log of `probability`, also where that underflows."""
    mass = probability(family, lower, upper, params)
    result = np.log(mass)
    far = np.flatnonzero(mass < _TINY)
    if len(far):
        own = take(params, far)
        result[far] = -np.inf
        for low, high in zip(lower[far].T, upper[far].T):
            above = family.location(low)[0] > own[0]
            side = np.where(above, 1, -1)
            nearer = _log_far_tail(family, np.where(above, low, high), side, own)
            farther = _log_far_tail(family, np.where(above, high, low), side, own)
            between = np.where(low < high, nearer + np.log(-np.expm1(farther - nearer)), -np.inf)
            result[far] = np.logaddexp(result[far], between)
    return result


def log_probability(
    family: Family, lower: Array, upper: Array, params: Sequence[Any]
) -> Derivatives:
    """The log of `probability` and its derivatives in the family's parameters.

    The incomplete Gamma and Beta functions have no closed derivative in their shapes, so
    these are central differences, taken row by row.
    """
    steps = [_STEP * family.width(params[1])] + [_STEP] * (len(params) - 1)

    def at(sign: int, *moved: int) -> Array:
        point = [p + sign * steps[j] if j in moved else p for j, p in enumerate(params)]
        return _log_mass(family, lower, upper, point)

    value = at(0)
    up, down = ([at(sign, j) for j in range(len(params))] for sign in (1, -1))
    bends = [a + b - 2 * value for a, b in zip(up, down)]
    second = []
    for i, j in itertools.combinations_with_replacement(range(len(params)), 2):
        bend = (
            bends[i]
            if i == j
            else (at(1, i, j) + at(-1, i, j) - 2 * value - bends[i] - bends[j]) / 2
        )
        second.append(bend / (steps[i] * steps[j]))
    return Derivatives(value, [(a - b) / (2 * h) for a, b, h in zip(up, down, steps)], second)
