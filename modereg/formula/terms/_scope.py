"""The caller's names that a formula uses, kept so that a saved result can still predict."""

import importlib
import io
import pickle
import sys
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from types import ModuleType
from typing import Any, NamedTuple, Self

import cloudpickle
import numpy as np
import pandas as pd

from ..._errors import DataError, DataWarning, warn
from ...data._table import is_dask, library_of
from ...storage._plain import plain
from ...storage._tagged import Tagged

# Below this length, a list that is not exactly as long as the data is taken for a setting.
_FEW = 50
_SIZED = (pd.DataFrame, pd.Series, pd.Index, pd.api.extensions.ExtensionArray, list, dict, set)
_SHIPPING = ContextVar("shipping", default=False)


class Extent(NamedTuple):
    """The size and columns of the data, by which other copies of their rows are recognised."""

    rows: int
    columns: frozenset[Any] = frozenset()

    def matches(self, value: Any) -> bool:
        """Whether `value` looks like the data, a column of them, or what they were taken from."""
        if is_dask(value):
            return True
        is_foreign_table = library_of(value) in ("polars", "pyarrow") and hasattr(
            type(value), "__len__"
        )
        if isinstance(value, np.ndarray):
            # Each SciPy distribution holds a Mersenne Twister, whose state has this form.
            if value.dtype == np.uint32 and value.shape == (624,):
                return False
            length = max(value.shape, default=0)
        elif isinstance(value, _SIZED) or is_foreign_table:
            length = len(value)
        else:
            return False
        if isinstance(value, pd.DataFrame) or library_of(value) == "polars":
            # A part of the data has most of their columns. A lookup table has a key and a value.
            shared = len(self.columns.intersection(getattr(value, "columns", ())))
            if shared > max(2, len(self.columns) / 2):
                return True
        exact = length == self.rows > 0 and not isinstance(value, dict)
        return exact or length >= max(self.rows, _FEW)


class _HoldsRowsError(Exception):
    """A value cannot be saved without rows of the data."""


class _Pickler(cloudpickle.Pickler):
    """Saves functions by value, takes pandas objects apart, and stops at rows of the data."""

    extent: Extent | None = None

    def persistent_id(self, value: Any) -> None:
        """Pickle asks this of every object that it meets."""
        if self.extent is not None and self.extent.matches(value):
            raise _HoldsRowsError

    def reducer_override(self, value: Any) -> Any:
        stand_in = plain(value)
        return super().reducer_override(value) if stand_in is value else stand_in.__reduce__()


def _freeze(name: str, value: Any, extent: Extent | None) -> tuple[str, Any]:
    if isinstance(value, ModuleType):
        return "module", value.__name__
    file = io.BytesIO()
    pickler = _Pickler(file, protocol=4)
    pickler.extent = None if _SHIPPING.get() else extent
    try:
        pickler.dump(value)
    except _HoldsRowsError:
        warn(
            f"{name!r} holds rows of data, so it is left out of the saved result. Define {name!r} "
            "again before you predict from that result, or let it use only numbers that are "
            "computed beforehand.",
            DataWarning,
        )
        return "lost", "it held rows of data, and was not saved"
    except Exception as error:  # Whatever the cause, the rest of the result is worth saving.
        return "lost", f"it could not be saved ({error})"
    content = file.getvalue()
    # A function saved by value is byte code, which another Python version cannot run.
    python = sys.version_info[:2] if b"cloudpickle" in content else None
    return "pickle", (python, content)


def _thaw(kind: str, stored: Any) -> Any:
    if kind == "module":
        return importlib.import_module(stored)
    if kind == "lost":
        raise LookupError(stored)
    python, content = stored
    if python not in (None, sys.version_info[:2]):
        raise LookupError(f"it was saved under Python {python[0]}.{python[1]}")
    return pickle.loads(content)


class Scope(Tagged, tag="scope"):
    """Named functions, modules and constants. Saved ones are restored only when needed."""

    extent: Extent | None = None

    def __init__(self, values: Mapping[str, Any], extent: Extent | None) -> None:
        self.extent = extent
        self._live = dict(values)
        self._frozen: dict[str, tuple[str, Any]] = {}

    def _saved_attributes(self) -> dict[str, Any]:
        fresh = self._live.keys() - self._frozen.keys()
        frozen = {name: _freeze(name, self._live[name], self.extent) for name in sorted(fresh)}
        return {"_live": {}, "_frozen": frozen | self._frozen}

    def __deepcopy__(self, memo: Any) -> Self:
        """A copy in memory keeps every name."""
        return self

    def values(self) -> dict[str, Any]:
        """All the names and their values."""
        for name in self._frozen.keys() - self._live.keys():
            try:
                self._live[name] = _thaw(*self._frozen[name])
            except (ImportError, AttributeError, LookupError) as error:
                if not hasattr(sys.modules["__main__"], name):
                    raise DataError(
                        f"The model uses {name!r}, which cannot be restored: {error}. Define "
                        f"{name!r} again at the top level of your script or notebook."
                    ) from error
                self._live[name] = getattr(sys.modules["__main__"], name)
        return dict(self._live)


class Shipped:
    """A task for Dask's workers. Unlike a saved result, its pickle keeps every scope whole."""

    def __init__(self, task: Callable[..., Any]) -> None:
        self.task = task

    def __call__(self, *args: Any) -> Any:
        return self.task(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        token = _SHIPPING.set(True)
        try:
            return pickle.loads, (cloudpickle.dumps(self.task),)
        finally:
            _SHIPPING.reset(token)
