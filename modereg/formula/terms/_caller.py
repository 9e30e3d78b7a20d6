"""Sort what a factor names into columns, the caller's own rows, constants and helpers."""

import ast
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import DataError
from ...data._table import Table, align, is_dask, labelled_column
from ._scope import Extent
from ._syntax import BUILTINS, CLOSED, Syntax, called_name, is_elementwise, stateful_class

_LOOKUP_METHODS = {"map", "replace", "isin"}
_CONSTANTS = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, list)


class Uses(NamedTuple):
    """What one factor needs."""

    columns: list[str]  # Those of the table, and the texts of parts that are in `Caller.rows`.
    constants: dict[str, Any]  # The values of parts, such as ``df.age.mean()``, by their text.
    helpers: dict[str, Any]  # The caller's names that are still needed.


class Caller:
    """The data and the names of the code that builds a model."""

    def __init__(self, table: Table, namespace: Mapping[str, Any]) -> None:
        self.table = table
        self.namespace = namespace
        self.extent = Extent(len(table), frozenset(table.names))
        # Variables that are not in the table, such as ``df.z``, in the order of its rows.
        self.rows: dict[str, Any] = {}

    def uses(self, syntax: Syntax) -> Uses:
        """Sort the names in a factor, and evaluate its parts that use no column."""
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
        """Whether a part uses the caller's objects, and nothing that needs the table."""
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
        """Keep the value of a part in place of the objects that it names, if that can be done."""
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
                    "matched to the data's. Add it to the data as a column."
                )
            if len(index) and not index.isin(value.index).any():
                raise DataError(
                    f"{label!r} is a Series with none of the data's row labels. If it holds "
                    "settings and not a variable, pass it as a NumPy array."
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
