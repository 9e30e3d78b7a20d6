"""Check that one parametric fit is a special case of another."""

import numpy as np

from ..base._linalg import triangle
from ..base._model import Model
from ..base._typing import Array
from ._likelihood import Rows


def _same(a: Array | None, b: Array | None) -> bool:
    if a is None or b is None:
        return a is b
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-12, atol=0)


def _spans(outer: Array, inner: Array) -> bool:
    k = outer.shape[1]
    r = triangle(np.column_stack([outer, inner]))[:, k:]
    return bool((np.linalg.norm(r[k:], axis=0) <= 1e-7 * np.linalg.norm(r, axis=0)).all())


def check_nested(outer: Rows, inner: Rows) -> None:
    """Raise unless the rows are the same and the outer designs span the inner ones."""
    if not _same(outer.y, inner.y):
        raise ValueError(
            f"The fits use different rows ({len(outer.y)} and {len(inner.y)}) or responses. Drop "
            "the rows with missing values first, and fit both models on the same frame."
        )
    for name in ("weights", "lower", "upper", "censored"):
        if not _same(getattr(outer, name), getattr(inner, name)):
            raise ValueError("The fits are not nested: weights, truncation or censoring differ.")
    precision = inner.z is None or _spans(
        np.ones((len(outer.y), 1)) if outer.z is None else outer.z, inner.z
    )
    if not (precision and _spans(outer.x, inner.x)):
        raise ValueError("The fits are not nested: the restricted one has a term of its own.")


def check_nested_by_name(outer: Model, inner: Model) -> None:
    """The same for models without rows in memory, as far as their names and sizes tell."""
    a, b = outer._layout, inner._layout
    if (outer.nobs, a.response, a.sources) != (inner.nobs, b.response, b.sources):
        raise ValueError("The fits use different rows, responses, weights or limits.")
    if not set(inner._param_names) <= set(outer._param_names):
        raise ValueError("The fits are not nested: the restricted one has a term of its own.")
