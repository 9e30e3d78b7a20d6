"""The caller's names that a formula uses, kept so that a saved result can still predict."""

import importlib
import pickle
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import cloudpickle

from .._errors import DataError
from ..storage._plain import plain
from ..storage._tagged import Tagged


def _freeze(value: Any) -> tuple[str, Any]:
    if isinstance(value, ModuleType):
        return "module", value.__name__
    try:
        content = cloudpickle.dumps(plain(value), protocol=4)
    except Exception as error:  # Whatever the cause, the rest of the result is worth saving.
        return "lost", f"it could not be saved ({error})"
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

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._live = dict(values)
        self._frozen: dict[str, tuple[str, Any]] = {}

    def _saved_attributes(self) -> dict[str, Any]:
        frozen = {name: _freeze(value) for name, value in self._live.items()}
        return {"_live": {}, "_frozen": frozen | self._frozen}

    def values(self) -> dict[str, Any]:
        """All the names and their values."""
        for name in self._frozen.keys() - self._live.keys():
            try:
                self._live[name] = _thaw(*self._frozen[name])
            except (ImportError, AttributeError, LookupError) as error:
                if not hasattr(sys.modules["__main__"], name):
                    raise DataError(
                        f"The formula uses {name!r}, which cannot be restored: {error}. Define "
                        f"{name!r} again at the top level of your script or notebook."
                    ) from error
                self._live[name] = getattr(sys.modules["__main__"], name)
        return dict(self._live)
