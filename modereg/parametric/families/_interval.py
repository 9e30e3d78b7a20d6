"""The log probability of intervals, for truncated and censored rows."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._typing import Array
from ._family import Derivatives, Family

# Central differences then have errors near 1e-8 (gradient) and 1e-7 (Hessian).
_STEP = 4e-4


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
        return np.log(probability(family, lower, upper, point))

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
