"""Stateful transforms: how they are called, and our own ``center`` and ``standardize``.

These two transforms follow patsy's protocol, with states that can be merged across partitions.
Patsy's own states cannot be merged, and its ``standardize`` loops over rows in Python.
"""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins
import patsy.mgcv_cubic_splines
import patsy.splines

from ..._errors import DataError
from ..._limits import SPLINE_COLUMNS
from ..._typing import Array
from ...data._table import missing_rows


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
    """The class that implements a stateful transform, or None for an ordinary function."""
    if function is patsy.builtins.center:
        return Center
    if function is patsy.builtins.standardize:
        return Standardize
    return getattr(function, "__patsy_stateful_transform__", None)


def _check_within_knots(transform: Any, x: Array, variable: str) -> None:
    """Raise DataError for values beyond the outer knots, where a B-spline is not defined."""
    if not isinstance(transform, patsy.splines.BS) or not len(x):
        return
    knots = vars(transform)["_all_knots"]
    outside = x[(x < knots[0]) | (x > knots[-1])]
    if len(outside):
        raise DataError(
            f"{variable!r} is outside the range of its spline, {knots[0]:g} to {knots[-1]:g}, in "
            f"{len(outside)} rows (such as {outside[0]:g}). Widen the range with lower_bound= and "
            "upper_bound= in bs(), or use cr(), which extrapolates linearly."
        )


def _check_spline_size(transform: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
    """Raise an error for a huge spline basis before patsy evaluates its columns one by one."""
    splines = patsy.mgcv_cubic_splines
    if isinstance(transform, splines.TE):
        size = math.prod(math.prod(np.shape(margin)[1:]) for margin in args)
    elif isinstance(transform, patsy.splines.BS | splines.CubicRegressionSpline):
        df, knots = (*args[1:3], None, None)[:2]
        size = kwargs.get("df", df) or np.asarray(kwargs.get("knots", knots)).size
    else:
        return
    if isinstance(size, numbers.Integral):  # Patsy explains any other df.
        SPLINE_COLUMNS.check(int(size), "The degrees of freedom of a spline are")


def knot_advice(states: Iterable[dict[str, Any]], with_constant: bool) -> str | None:
    """Explain why a spline basis is collinear, if one of `states` belongs to a spline."""
    for state in states:
        if "_all_knots" not in state:
            continue
        if with_constant and "_cyclic" in state and state["_constraints"] is None:
            return (
                "They add up to one, which duplicates the intercept or the fixed effects. Add "
                "constraints='center' inside the spline, as in cr(x, df=4, constraints='center')."
            )
        ends = state.get("_degree", 0)  # A B-spline repeats its outer knots this many times.
        knots = np.asarray(state["_all_knots"])
        values, counts = np.unique(knots[ends : len(knots) - ends], return_counts=True)
        cause = "The variable may have too few distinct values between some knots."
        if counts.max() > 1:
            tied = values[counts.argmax()]
            cause = f"The knots are tied at {tied:g}, since many observations have that value."
        return f"{cause} Lower df=, or give distinct knots=."
    return None


class StatefulCall(NamedTuple):
    """One call of a stateful transform. A missing state is computed from the rows in use."""

    kind: type
    number: int
    states: dict[int, dict[str, Any]]
    labels: pd.Index
    keep: Array
    variable: str  # The code of its first argument.

    def _has_rows(self, value: Any) -> bool:
        return getattr(value, "shape", ())[:1] == self.keep.shape

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        rows = self.keep.copy()
        for values in filter(self._has_rows, args):
            rows &= ~missing_rows(values)
        args = tuple(
            _on_rows(values, rows) if self._has_rows(values) else values for values in args
        )
        transform = self.kind()
        if self.number not in self.states:
            _check_spline_size(transform, args, kwargs)
            transform.memorize_chunk(*args, **kwargs)
            transform.memorize_finish()
            self.states[self.number] = vars(transform)
        vars(transform).update(self.states[self.number])
        if args:
            _check_within_knots(transform, args[0], self.variable)
        kept = np.asarray(transform.transform(*args, **kwargs))
        result = np.full((len(rows), *kept.shape[1:]), np.nan)
        result[rows] = kept
        return pd.Series(result, self.labels) if result.ndim == 1 else result


def _on_rows(values: Any, rows: Array) -> Array:
    array = np.asarray(values[rows])
    return array.astype(float) if array.dtype.kind in "iu" else array
