"""Forward-mode automatic differentiation to second order.

A density can then be coded as it is written on paper. Zero derivatives are not stored, and
derivatives that are constant across observations remain scalars, so the cost is close to that of
hand-coded derivatives.
"""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np


def _summed(pairs: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    total: dict[Any, Any] = {}
    for key, value in pairs:
        total[key] = total[key] + value if key in total else value
    return total


class Jet:
    """A value with its first derivatives, keyed by variable i, and second ones, by ``i <= j``."""

    __array_ufunc__ = None  # Makes NumPy defer to this class when an array is the left operand.

    def __init__(
        self, value: Any, first: dict[int, Any], second: dict[tuple[int, int], Any]
    ) -> None:
        self.value = value
        self.first = first
        self.second = second

    def chain(self, value: Any, slope: Any, bend: Any) -> "Jet":
        """Apply the chain rule, given the outer function's value and first two derivatives."""
        first = {i: slope * part for i, part in self.first.items()}
        bent = {i: bend * part for i, part in self.first.items()}
        pairs = itertools.combinations_with_replacement(sorted(first), 2)
        curved = (((i, j), bent[i] * self.first[j]) for i, j in pairs)
        carried = ((pair, slope * part) for pair, part in self.second.items())
        return Jet(value, first, _summed(itertools.chain(curved, carried)))

    def _scaled(self, factor: Any) -> "Jet":
        first = {i: factor * part for i, part in self.first.items()}
        return Jet(
            factor * self.value, first, {ij: factor * part for ij, part in self.second.items()}
        )

    def __add__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.first, self.second)
        first = _summed([*self.first.items(), *other.first.items()])
        return Jet(
            self.value + other.value, first, _summed([*self.second.items(), *other.second.items()])
        )

    def __mul__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return self._scaled(other)
        left = self._scaled(other.value)
        first = [*left.first.items(), *((i, self.value * part) for i, part in other.first.items())]
        second = [
            *left.second.items(),
            *((ij, self.value * part) for ij, part in other.second.items()),
        ]
        for (i, a), (j, b) in itertools.product(self.first.items(), other.first.items()):
            second.append(((min(i, j), max(i, j)), 2 * a * b if i == j else a * b))
        return Jet(left.value, _summed(first), _summed(second))

    def __neg__(self) -> "Jet":
        return self._scaled(-1.0)

    def __sub__(self, other: Any) -> "Jet":
        return self + -other

    def __rsub__(self, other: Any) -> "Jet":
        return -self + other

    def __pow__(self, power: float) -> "Jet":
        x = self.value
        return self.chain(
            x**power, power * x ** (power - 1), power * (power - 1) * x ** (power - 2)
        )

    def __truediv__(self, other: Any) -> "Jet":
        return self * other**-1.0

    def __rtruediv__(self, other: Any) -> "Jet":
        return self**-1.0 * other

    __radd__ = __add__
    __rmul__ = __mul__


def variables(*values: Any) -> list[Jet]:
    """Create the variables of differentiation, numbered in order."""
    return [Jet(np.asarray(value, dtype=float)[()], {i: 1.0}, {}) for i, value in enumerate(values)]


def exp(x: Jet) -> Jet:
    value = np.exp(x.value)
    return x.chain(value, value, value)


def log(x: Jet) -> Jet:
    inverse = 1 / x.value
    return x.chain(np.log(x.value), inverse, -inverse * inverse)


def softplus(x: Jet) -> Jet:
    """``log(1 + exp(x))``."""
    small = np.exp(-np.abs(x.value))
    share = 1 / (1 + small)
    slope = np.where(x.value > 0, share, small * share)
    return x.chain(np.maximum(x.value, 0) + np.log1p(small), slope, small * share * share)


def log_cosh(x: Jet) -> Jet:
    size = np.abs(x.value)
    slope = np.tanh(x.value)
    return x.chain(size + np.log1p(np.exp(-2 * size)) - np.log(2), slope, 1 - slope * slope)


def cosh_less_one(x: Jet) -> Jet:
    """``cosh(x) - 1``, computed accurately near zero."""
    value = 2 * np.sinh(x.value / 2) ** 2
    return x.chain(value, np.sinh(x.value), value + 1)


def arcsinh(x: Jet) -> Jet:
    slope = 1 / np.hypot(1, x.value)
    return x.chain(np.arcsinh(x.value), slope, -x.value * slope**3)
