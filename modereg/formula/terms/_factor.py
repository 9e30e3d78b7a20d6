"""Evaluate one factor of a formula, such as ``age``, ``np.log(y)`` or ``C(sex)``."""

import ast
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins

from .._errors import DataError, listing
from .._typing import Array
from ..data._table import Table, align, missing_rows, plain_column
from ..data._text import refuse_numbers_as_text
from ..storage._tagged import Tagged
from ._scope import Scope
from ._transforms import transform_class

_BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | {"np": np}


class Value(NamedTuple):
    """A factor on some rows: numbers, or codes into `levels` with -1 for missing."""

    data: Array
    levels: list[Any] | None = None
    declared: bool = False  # The user asked for a category, by C() or by the dtype.
    ordered: bool = False  # The order of the levels is the user's.
    contrast: Any = None

    def undefined(self) -> Array:
        return missing_rows(self.data) if self.levels is None else self.data < 0

    def take(self, rows: Array | slice) -> "Value":
        return self._replace(data=self.data[rows])

    def used_levels(self) -> list[Any]:
        levels = self.levels or []
        return [levels[code] for code in np.flatnonzero(np.bincount(self.data[self.data >= 0]))]


def sort_levels(levels: Sequence[Any]) -> list[Any]:
    """Levels in patsy's order, with whole floats as ints: blank rows turn ints into floats."""
    if all(isinstance(level, float) and level.is_integer() for level in levels):
        levels = [int(level) for level in levels]
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=str)


def recode(value: Value, levels: Sequence[Any], name: str) -> Array:
    """The codes of a categorical value in `levels`."""
    position = {level: code for code, level in enumerate(levels)}
    unknown = [level for level in value.used_levels() if level not in position]
    if unknown:
        raise DataError(
            f"{name!r} has the level {listing(unknown)}, which is not among the model's levels "
            f"({listing(levels)})."
        )
    return np.array([position.get(level, -1) for level in value.levels or []] + [-1])[value.data]


def categorize(column: pd.Series) -> Value:
    """A plain column as codes and levels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Value(column.cat.codes.to_numpy(np.intp), column.cat.categories.tolist(), True, True)
    codes, uniques = pd.factorize(column)
    found = Value(codes, [v.item() if isinstance(v, np.generic) else v for v in uniques.tolist()])
    levels = sort_levels(found.levels or [])
    return Value(recode(found, levels, ""), levels)


class Factor(Tagged, tag="factor"):
    """The code of a factor, the columns and names it uses, and what it has learned."""

    def __init__(self, code: str, table: Table, namespace: Mapping[str, Any]) -> None:
        self.code = code
        self.columns: list[str] = []
        self.states: dict[int, dict[str, Any]] = {}
        self.levels: list[Any] | None = None
        nodes = list(ast.walk(self._tree()))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        functions = [call.func for call in calls]
        names = {}
        for node in nodes:
            if not isinstance(node, ast.Name):
                continue
            if node.id in table and node not in functions:
                self.columns.append(node.id)
            elif node.id in namespace and namespace[node.id] is not _BUILTINS.get(node.id):
                if _is_per_row(namespace[node.id], len(table)):
                    self.columns.append(node.id)
                else:
                    names[node.id] = namespace[node.id]
        for call in calls:
            if getattr(call.func, "id", None) == "Q" and call.args:
                quoted = call.args[0]
                known = isinstance(quoted, ast.Name) and quoted.id in names
                self.columns.append(
                    names[getattr(quoted, "id", "")] if known else ast.literal_eval(quoted)
                )
        self.scope = Scope(names)

    def _tree(self) -> ast.Expression:
        try:
            return ast.parse(self.code.strip(), mode="eval")
        except SyntaxError as error:
            raise DataError(
                f"Cannot read {self.code!r} in the formula. Write a column whose name has spaces "
                'or symbols, or is a Python keyword, as Q("name").'
            ) from error

    def stateful_calls(self, tree: ast.AST | None = None) -> list[tuple[ast.Call, type]]:
        """The calls that learn from the data, each with its transform's class."""
        names = _BUILTINS | self.scope.values()
        calls = (node for node in ast.walk(tree or self._tree()) if isinstance(node, ast.Call))
        found = ((call, transform_class(names.get(getattr(call.func, "id", "")))) for call in calls)
        return [(call, kind) for call, kind in found if kind is not None]

    def evaluate(self, columns: Mapping[str, Any], keep: Array, table: Table) -> Value:
        """The factor on the rows in `keep`.

        The code sees all rows, so that a lag steps over a dropped row as it does in
        statsmodels. Stateful calls learn from the kept rows the first time they run.
        """
        tree = self._tree()
        names = _BUILTINS | self.scope.values()
        data = {name: columns[name] for name in self.columns}
        names["Q"] = data.__getitem__
        for number, (call, kind) in enumerate(self.stateful_calls(tree)):
            call.func = ast.Name(f"_stateful{number}", ast.Load())
            names[call.func.id] = self._stateful(number, kind, keep)
        try:
            with np.errstate(all="ignore"):
                code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
                result = eval(code, names | data)
        except NameError as error:
            raise table.absent(error.name) from None
        except Exception as error:
            self._refuse_text(data)
            raise DataError(f"Cannot evaluate {self.code!r} in the formula: {error}") from error
        return self._value(result, keep, table)

    def contrast(self) -> Any:
        """The contrast that a ``C(x, contrast)`` factor asks for, found without any rows."""
        call = self._tree().body
        if not (isinstance(call, ast.Call) and getattr(call.func, "id", None) == "C"):
            return None
        given = [*call.args[1:2], *(k.value for k in call.keywords if k.arg == "contrast")]
        return eval(ast.unparse(given[0]), _BUILTINS | self.scope.values()) if given else None

    def _refuse_text(self, data: Mapping[str, Any]) -> None:
        for name, column in data.items():
            if isinstance(column, pd.Series) and column.dtype == object:
                refuse_numbers_as_text(name, column.dropna().unique().tolist())

    def _stateful(self, number: int, kind: type, keep: Array) -> Any:
        def call(*args: Any, **kwargs: Any) -> Any:
            per_row = [_is_per_row(arg, len(keep)) for arg in args]
            rows = keep.copy()
            for arg, varies in zip(args, per_row):
                if varies:
                    rows &= ~missing_rows(arg)
            args = tuple(np.asarray(a)[rows] if varies else a for a, varies in zip(args, per_row))
            transform = kind()
            if number not in self.states:
                transform.memorize_chunk(*args, **kwargs)
                transform.memorize_finish()
                self.states[number] = vars(transform)
            vars(transform).update(self.states[number])
            kept = np.asarray(transform.transform(*args, **kwargs))
            result = np.full((len(keep), *kept.shape[1:]), np.nan)
            result[rows] = kept
            return pd.Series(result) if result.ndim == 1 else result

        return call

    def _value(self, result: Any, keep: Array, table: Table) -> Value:
        box = result if hasattr(result, "contrast") and hasattr(result, "levels") else None
        result = result if box is None else box.data
        if np.shape(result)[:1] != keep.shape:
            if self.code.isidentifier():
                raise table.absent(self.code)
            raise DataError(f"The term {self.code!r} does not give one value for each row.")
        if np.ndim(result) == 2:
            return Value(np.asarray(result, dtype=float)[keep])
        column = plain_column(result)
        if not keep.all():
            column = plain_column(column[keep])
        if box is None and self.levels is None and column.dtype.kind in "fi":
            return Value(column.to_numpy(dtype=float))
        if box is None and self.levels is None and column.dtype.kind in "mMc":
            raise DataError(
                f"{self.code!r} has type {column.dtype}. Convert it to real numbers (for dates, "
                f"days or years since a start), or write C({self.code}) for a level per value."
            )
        value = categorize(column)
        if box is None:
            return value
        value = value._replace(declared=True, contrast=box.contrast)
        if box.levels is None:
            return value
        levels = list(box.levels)
        return value._replace(data=recode(value, levels, self.code), levels=levels, ordered=True)


def _is_per_row(value: Any, rows: int) -> bool:
    return not isinstance(value, type) and getattr(value, "shape", ())[:1] == (rows,)


def read_columns(
    factors: Sequence[Factor], table: Table, namespace: Mapping[str, Any]
) -> tuple[dict[str, Any], Array]:
    """The variables that the factors use, and which rows have them all."""
    columns: dict[str, Any] = {}
    complete = np.ones(len(table), dtype=bool)
    for name in dict.fromkeys(name for factor in factors for name in factor.columns):
        if name in table or name not in namespace:
            value = table[name]
        else:
            value = align(namespace[name], table.index, repr(name))
            value = plain_column(value) if np.ndim(value) == 1 else value
        if isinstance(value, pd.Series) and value.dtype == np.int64 and value.abs().max() < 2**53:
            value = value.astype(float)  # A power of a large integer would silently overflow.
        columns[name] = value
        if not isinstance(value, pd.DataFrame):  # A formula need not use all of a frame.
            complete &= ~missing_rows(value)
    return columns, complete
