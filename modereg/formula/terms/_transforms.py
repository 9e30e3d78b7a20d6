"""``center`` and ``standardize`` for formulas, with states that add up over partitions.

They follow patsy's protocol for stateful transforms. Patsy's own cannot be merged, and its
``standardize`` loops over rows in Python.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import patsy.builtins

from .._typing import Array


class Center:
    """Subtract the mean of the estimation sample."""

    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        x = np.asarray(x, dtype=float)
        self.count = len(x)
        self.mean = x.sum(axis=0) / max(self.count, 1)
        self.squares = ((x - self.mean) ** 2).sum(axis=0)

    def memorize_finish(self) -> None:
        """Nothing is left to do: `memorize_chunk` saw all the rows."""

    def transform(self, x: Any) -> Array:
        return np.asarray(x, dtype=float) - self.mean


class Standardize(Center):
    """Subtract the mean and divide by the standard deviation of the estimation sample."""

    def transform(self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0) -> Array:
        x = super().transform(x) if center else np.asarray(x, dtype=float)
        return x / np.sqrt(self.squares / (self.count - ddof)) if rescale else x


def merge_moments(states: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The state of `Center` or `Standardize` on the union of several sets of rows."""
    count = sum(state["count"] for state in states)
    mean = sum(state["count"] * state["mean"] for state in states) / max(count, 1)
    squares = sum(s["squares"] + s["count"] * (s["mean"] - mean) ** 2 for s in states)
    return {"count": count, "mean": mean, "squares": squares}


def transform_class(function: Any) -> type | None:
    """The class behind a stateful function in a formula, or None for a plain function."""
    if function is patsy.builtins.center:
        return Center
    if function is patsy.builtins.standardize:
        return Standardize
    return getattr(function, "__patsy_stateful_transform__", None)
