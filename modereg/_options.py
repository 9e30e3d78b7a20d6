"""Checks of scalar options."""

import numbers
from collections.abc import Iterable
from typing import Any

from ._errors import listing


def check_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    """Return the choice that `value` names: exactly, or else in another case."""
    known = list(choices)
    if isinstance(value, str):
        alike = [choice for choice in known if choice.lower() == value.lower()]
        if value in known or len(alike) == 1:
            return value if value in known else alike[0]
    raise ValueError(f"{name} must be one of {listing(known, 20)}; got {value!r}.")


def check_number(name: str, value: Any, low: float = 0.0, high: float = float("inf")) -> float:
    """Return `value` as a float strictly between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"{name} must be a number in ({low:g}, {high:g}); got {value!r}.")
    if not low < float(value) < high:
        raise ValueError(f"{name} must lie strictly inside ({low:g}, {high:g}); got {value}.")
    return float(value)


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}.")
    return int(value)
