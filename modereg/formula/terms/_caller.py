"""The caller's names that a formula uses, and how they are saved and sent to workers."""

import ast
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
from ...data._table import Table, align, is_dask, labelled_column, library_of
from ...storage._plain import plain
from ...storage._tagged import Tagged
from ._syntax import BUILTINS, CLOSED, Syntax, called_name, is_elementwise, stateful_class

# A list shorter than this is treated as a setting, unless it is exactly as long as the data.
_FEW = 50
_SIZED = (pd.DataFrame, pd.Series, pd.Index, pd.api.extensions.ExtensionArray, list, dict, set)
_SHIPPING = ContextVar("shipping", default=False)


class Extent(NamedTuple):
    """The number of rows and the column names of the data, used to recognise copies of them."""

    rows: int
    columns: frozenset[Any] = frozenset()

    def matches(self, value: Any) -> bool:
        """Whether `value` looks like the data, one of their columns, or a superset of them."""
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
            # A subset of the data shares most of their columns. A lookup table has only a key and a
            # value.
            shared = len(self.columns.intersection(getattr(value, "columns", ())))
            if shared > max(2, len(self.columns) / 2):
                return True
        exact = length == self.rows > 0 and not isinstance(value, dict)
        return exact or length >= max(self.rows, _FEW)


class _HoldsRowsError(Exception):
    """A value cannot be saved without rows of the data."""


class _Pickler(cloudpickle.Pickler):
    """Pickles functions by value, converts pandas objects, and raises on rows of the data."""

    extent: Extent | None = None

    def persistent_id(self, value: Any) -> None:
        """Raise if `value` holds rows of the data. Pickle calls this method for every object."""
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
            "again before you predict from that result, or rewrite it to use only precomputed "
            "numbers.",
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
    """A task for Dask workers. Unlike a saved result, it is pickled with every `Scope` complete."""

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


_LOOKUP_METHODS = {"map", "replace", "isin"}
_CONSTANTS = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, list)


class Uses(NamedTuple):
    """The columns, constants and caller's objects that one factor needs."""

    columns: list[str]  # Columns of the table, and expressions stored in `Caller.rows`.
    constants: dict[str, Any]  # Values of subexpressions such as ``df.age.mean()``, by text.
    helpers: dict[str, Any]  # The caller's names that are still needed.


class Caller:
    """The data and the namespace of the code that builds a model."""

    def __init__(self, table: Table, namespace: Mapping[str, Any]) -> None:
        self.table = table
        self.namespace = namespace
        self.extent = Extent(len(table), frozenset(table.names))
        # Variables that are not in the table, such as ``df.z``, in the order of its rows.
        self.rows: dict[str, Any] = {}

    def uses(self, syntax: Syntax) -> Uses:
        """Classify the names in a factor, and evaluate the subexpressions that use no column."""
        sorter = _Sorter(self, syntax)
        sorter.visit(syntax.root, None)
        return sorter.uses


class _Sorter:
    def __init__(self, caller: Caller, syntax: Syntax) -> None:
        self.caller = caller
        self.table = caller.table
        self.syntax = syntax
        self.uses = Uses([], {}, {})
        namespace = caller.namespace
        self.own = {
            name: namespace[name]
            for name in {node.id for node in syntax.walk() if isinstance(node, ast.Name)}
            if name in namespace and namespace[name] is not BUILTINS.get(name)
        }
        # A script's variable s does not hide the smooth term, though its own function s does.
        if any(syntax.text(f) == "s" for f in syntax.functions) and not callable(self.own.get("s")):
            self.own.pop("s", None)
        self.names = BUILTINS | self.own

    def visit(self, node: ast.AST, parent: ast.AST | None, closed: bool = False) -> None:
        if isinstance(node, ast.Name):
            self._name(node, parent, closed)
            return
        if (quoted := self.syntax.quoted(node, self.names)) is not None:
            self._column(quoted)
            if quoted not in self.table and quoted in self.caller.namespace:
                self._take_rows(quoted, self.caller.namespace[quoted])
        elif not closed and self._stands_apart(node) and self._evaluate_apart(node, parent):
            return
        for child in ast.iter_child_nodes(node):
            # A keyword argument has the role of any other argument.
            above = parent if isinstance(node, ast.keyword) else node
            self.visit(child, above, closed or isinstance(node, CLOSED))

    def _column(self, label: str) -> None:
        if label not in self.uses.columns:
            self.uses.columns.append(label)

    def _is_column(self, node: ast.AST) -> bool:
        is_variable = isinstance(node, ast.Name) and node not in self.syntax.functions
        return is_variable and self.syntax.text(node) in self.table

    def _name(self, node: ast.Name, parent: ast.AST | None, closed: bool) -> None:
        name = node.id
        if closed and name in self.syntax.local:
            return
        if self._is_column(node):
            self._column(name)
        elif name in self.own:
            if self._has_rows(self.own[name], node, parent):
                self._take_rows(name, self.own[name])
            else:
                self.uses.helpers[name] = self.own[name]

    def _stands_apart(self, node: ast.AST) -> bool:
        """Whether a subexpression uses the caller's objects and nothing that needs the table."""
        if not isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
            return False
        inside = list(ast.walk(node))
        for part in inside:
            marks_term = called_name(part) in ("I", "C", "Q") or stateful_class(part, self.names)
            if marks_term or self._is_column(part):
                return False
        values = (self.own.get(part.id) for part in inside if isinstance(part, ast.Name))
        uses_own = any(value is not None and not isinstance(value, ModuleType) for value in values)
        return uses_own and node not in self.syntax.functions

    def _evaluate_apart(self, node: Any, parent: ast.AST | None) -> bool:
        """Store a subexpression's value in place of the objects it uses; return True if stored."""
        text = self.syntax.text(node)
        try:
            with np.errstate(all="ignore"):
                value = eval(compile(ast.Expression(node), "<formula>", "eval"), dict(self.names))
        except Exception:  # The whole factor will fail too, and report it.
            return False
        if self._has_rows(value, node, parent):
            if any(self._is_variable(part) for part in ast.walk(node)):
                return False
            self._take_rows(text, value)
            return True
        small = isinstance(value, _CONSTANTS) and not self.caller.extent.matches(value)
        if pd.api.types.is_scalar(value) or small:
            self.uses.constants[text] = value
            return True
        return False

    def _is_variable(self, node: ast.AST) -> bool:
        """Whether `node` names an array in the table's order, which new data can supply."""
        value = self.own.get(getattr(node, "id", ""))
        if isinstance(value, pd.Series):
            return value.index.equals(self.table.index)
        return isinstance(value, np.ndarray) and value.shape[:1] == (len(self.table),)

    def _has_rows(self, value: Any, node: ast.AST, parent: ast.AST | None) -> bool:
        """Whether a value is a variable with one entry for each row, and not a lookup table."""
        if isinstance(value, type) or is_dask(value):
            return False
        if parent is not None and called_name(parent) in _LOOKUP_METHODS:
            return False
        keys = ast.walk(parent.slice) if isinstance(parent, ast.Subscript) else ()
        if getattr(parent, "value", None) is node and any(map(self._is_column, keys)):
            return False
        if isinstance(parent, ast.Attribute) and parent.attr in ("loc", "iloc", "get", "reindex"):
            return False
        elementwise = parent is None or isinstance(parent, ast.BinOp | ast.Compare | ast.UnaryOp)
        elementwise |= isinstance(parent, ast.Call) and is_elementwise(parent, self.names)
        if isinstance(value, pd.Series) and elementwise and not _is_setting(node, parent):
            return True  # Whatever its length, it is matched by label.
        shape = (len(value),) if isinstance(value, list) and elementwise else ()
        return getattr(value, "shape", shape)[:1] == (len(self.table),) != (0,)

    def _take_rows(self, label: str, value: Any) -> None:
        index = self.table.index
        if isinstance(value, pd.Series) and len(value) != len(index):
            if not value.index.is_unique:
                raise DataError(
                    f"{label!r} has {len(value)} rows with repeated labels, so it cannot be "
                    "matched to the rows of the data. Add it to the data as a column."
                )
            if len(index) and not index.isin(value.index).any():
                raise DataError(
                    f"{label!r} is a Series with none of the data's row labels, so it cannot be "
                    "matched to the data. If it holds settings, such as knots, and is not a "
                    "variable, pass it as a NumPy array."
                )
            value = _exact_integers(value).reindex(index)
        value = align(value, index, repr(label))
        if np.ndim(value) == 1:
            value = labelled_column(value, index, getattr(value, "name", None))
        elif isinstance(value, pd.DataFrame):
            value = value.set_axis(index)
        self.caller.rows[label] = value
        self._column(label)


def _is_setting(node: ast.AST, parent: ast.AST | None) -> bool:
    """Whether `node` is a keyword's value, as in ``knots=`` or ``levels=``."""
    return isinstance(parent, ast.Call) and node not in parent.args


def _exact_integers(column: pd.Series) -> pd.Series:
    """The column in a dtype that can gain missing values without becoming floats."""
    return column.convert_dtypes() if column.dtype.kind in "iu" else column
