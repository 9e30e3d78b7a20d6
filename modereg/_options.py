"""Validation of scalar options, and the helpers behind `seed` and `progress`."""

import numbers
import sys
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ._errors import listing
from ._limits import Limit
from ._typing import Seed


def check_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    """Return the choice that matches `value`, ignoring case if there is no exact match."""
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


def check_tau(value: Any) -> float:
    """Validate the quantile level of a single fit and return it as a float."""
    if isinstance(value, Sequence | np.ndarray | pd.Series) and np.ndim(value):
        raise ValueError(
            "tau must be a single number between 0 and 1. To fit several quantiles, use "
            "fit_process, as in model.fit_process([0.25, 0.5, 0.75])."
        )
    return check_number("tau", value, 0, 1)


def check_count(name: str, value: Any, least: int = 1, limit: Limit | None = None) -> int:
    """Return `value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}.")
    return limit.check(int(value), f"{name} is") if limit else int(value)


def generator(seed: Seed) -> np.random.Generator:
    """Return the random generator for `seed`. None gives a fixed seed, for reproducibility."""
    if isinstance(seed, np.random.Generator):
        return seed
    return np.random.default_rng(0 if seed is None else check_count("seed", seed, 0))


T = TypeVar("T")


def track(steps: Iterable[T], label: str, progress: bool, **options: Any) -> Iterable[T]:
    """Show a progress bar for a slow loop, if running in a terminal or a notebook."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (progress and interactive):
        return steps
    from tqdm.auto import tqdm

    return tqdm(steps, desc=label, delay=0.5, leave=False, **options)
