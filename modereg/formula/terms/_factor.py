"""One factor of a formula, such as ``age``, ``np.log(y)`` or ``C(sex)``, and its values.

Patsy's own factors cannot be pickled or sent to Dask workers. `Factor` runs the same code on the
same columns, and stores its state as built-in types and arrays.
"""

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import DataError, listing
from ..._typing import Array
from ...data._table import Table, is_numeric, is_plain, missing_rows, plain_column, warn_if_rounded
from ...storage._tagged import Tagged
from ._caller import Caller, Scope
from ._dependence import depends_on_other_rows, names_a_crossing
from ._failures import explain_failure, refuse_bar
from ._program import Inputs, Output, Program, as_floats, evaluate_program, take_rows
from ._syntax import BUILTINS, Syntax, called_name, handles_missing, refuse_caret

MOST_VALUES = 30  # Most distinct values of a non-numeric variable that is not a categorical factor.


class Value(NamedTuple):
    """A factor on some rows: numbers, or codes into `levels` with -1 for missing."""

    data: Array
    levels: list[Any] | None = None
    declared: bool = False  # The user declared it categorical, by C() or by the dtype.
    ordered: bool = False  # The user specified the order of the levels.
    contrast: Any = None
    labels: list[Any] | None = None  # The column labels, if there are several columns.

    def undefined(self) -> Array:
        return missing_rows(self.data) if self.levels is None else self.data < 0

    def take(self, rows: Array | slice) -> "Value":
        return self._replace(data=self.data[rows])

    def decoded(self) -> Array:
        """The numbers, or each row's level."""
        if self.levels is None:
            return self.data
        return np.fromiter([*self.levels, None], object)[self.data]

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
    """Convert a column from `plain_column` to codes and levels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Value(column.cat.codes.to_numpy(np.intp), column.cat.categories.tolist(), True, True)
    codes, uniques = pd.factorize(column)
    found = Value(codes, [v.item() if isinstance(v, np.generic) else v for v in uniques.tolist()])
    levels = sort_levels(found.levels or [])
    return Value(recode(found, levels, ""), levels)


def few_values(column: pd.Series) -> list[Any] | None:
    """The distinct values of a column that holds only 0 and 1, or a few labels; else None."""
    numeric = is_numeric(column)
    for part in (column.iloc[:200], column):  # The first 200 rows rule out most columns.
        distinct = part.unique() if numeric else part.drop_duplicates()  # This accepts lists.
        if len(distinct) > MOST_VALUES + 1:  # One may be missing.
            return None
    values = distinct[~pd.isna(distinct)].tolist()
    few = set(values) <= {0, 1} if numeric else len(values) <= MOST_VALUES
    return values if few else None


def is_own_category(code: str, name: str) -> bool:
    """Whether a factor is the variable `name` as it stands, perhaps inside ``C()``."""
    spelt = rf"""({re.escape(name)}|Q\(['"]{re.escape(name)}['"]\))"""
    return bool(re.fullmatch(rf"{spelt}|C\(\s*{spelt}\s*(,.*)?\)", code))


class Factor(Tagged, tag="factor"):
    """A factor's code, the columns and names it uses, and its state from the estimation sample."""

    def __init__(self, code: str, caller: Caller) -> None:
        syntax = Syntax(code)
        uses = caller.uses(syntax)
        refuse_caret(syntax)
        self.code = code
        self.columns = uses.columns
        self.outside = [label for label in uses.columns if label in caller.rows]
        self.scope = Scope(uses.helpers, caller.extent)
        self.learned = uses.constants  # The values of subexpressions, keyed by their text.
        self.states: dict[int, dict[str, Any]] = {}  # The states of its stateful transforms.
        # The categories of the columns that its code reads.
        self.categories: dict[str, tuple[list[Any], bool]] = {}
        self.levels: list[Any] | None = None
        self.labels: list[Any] | None = None  # Its column labels, if it gives several columns.
        self.crosses_rows: bool | None = False  # None if it was saved before that was recorded.
        self.floats_only = False  # True for older results, whose code saw integers as floats.

    @property
    def is_column(self) -> bool:
        """Whether the factor is a bare column, with no code to run."""
        return self.code.isidentifier() and bool(self.columns)

    def program(self, learning: bool = False) -> Program:
        return Program(self.code, self.columns, self._names(), self.learned, self.states, learning)

    def required(self) -> list[str]:
        """The columns in which a missing value drops the row, unless the code handles it."""
        if self.is_column:
            return self.columns
        return Syntax(self.code).columns_outside(self.columns, self._names(), handles_missing)

    def learn(self, columns: Mapping[str, Any], keep: Array, table: Table) -> Value:
        """Evaluate the factor on the estimation sample, and store its summaries and states."""
        if self.is_column:
            return self.evaluate(columns, keep, table)
        inputs = self._inputs(columns, keep, table)
        program = self.program(learning=True)
        output = self._run(program, inputs, table)
        self.states = output.states
        if output.summaries:
            self._keep_summaries(output.summaries)
        if not program.row_wise:
            program = self.program()  # With the new summaries and states substituted.
            inputs = self._inputs(columns, keep, table)
            self.crosses_rows = depends_on_other_rows(program, inputs, output)
        if not program.row_wise or any(isinstance(n, ast.Compare) for n in program.syntax.walk()):
            self.categories = _categories(inputs.data)
        return self._value(output)

    def evaluate(self, columns: Mapping[str, Any], keep: Array, table: Table) -> Value:
        """Evaluate the factor on the rows in `keep`, computing any missing state from them."""
        inputs = self._inputs(columns, keep, table)
        if self.is_column:
            return self._value(Output(inputs.data[self.columns[0]], keep, None, {}, {}))
        output = self._run(self.program(), inputs, table)
        self.states = output.states
        return self._value(output)

    def depends_on_other_rows(self) -> bool:
        """Whether the factor's value in one row can depend on the other rows."""
        if self.crosses_rows is None:
            return not self.is_column and names_a_crossing(self.program(), summaries=True)
        return self.crosses_rows

    def contrast(self) -> Any:
        """The contrast that a ``C(x, contrast)`` factor asks for, found without any rows."""
        syntax = Syntax(self.code)
        call = syntax.root
        if not (isinstance(call, ast.Call) and called_name(call) == "C"):
            return None
        given = [*call.args[1:2], *(k.value for k in call.keywords if k.arg == "contrast")]
        if not given:
            return None
        names = self._names()
        program = Program(f"C([], {syntax.text(given[0])})", [], names, self.learned, {})
        return program.run(Inputs({}, pd.RangeIndex(0), np.zeros(0, dtype=bool))).box.contrast

    def _names(self) -> dict[str, Any]:
        """The names available to the code, besides columns. The user's names hide built-in ones."""
        return BUILTINS | self.scope.values()

    def _keep_summaries(self, summaries: dict[str, Any]) -> None:
        """Store the outermost summaries, and drop the columns and names that only they needed."""
        syntax = Syntax(self.code)
        names = self._names()
        remaining = list(syntax.walk({*self.learned, *summaries}))
        parts = {syntax.text(part) for node in remaining for part in ast.iter_child_nodes(node)}
        self.learned = {k: v for k, v in (self.learned | summaries).items() if k in parts}
        used = {syntax.column(node, self.columns, names) for node in remaining}
        self.columns = [label for label in self.columns if label in used]
        called = {node.id for node in remaining if isinstance(node, ast.Name)}
        helpers = {name: value for name, value in self.scope.values().items() if name in called}
        self.scope = Scope(helpers, self.scope.extent)

    def _inputs(self, columns: Mapping[str, Any], keep: Array, table: Table) -> Inputs:
        data = {label: columns[label] for label in self.columns}
        for label, (categories, ordered) in self.categories.items():
            # Codes and comparisons must mean in new data what they meant in the fit.
            if data[label].dropna().isin(categories).all():
                dtype = pd.CategoricalDtype(categories, ordered)
                data[label] = data[label].astype(object).astype(dtype)
        inputs = Inputs(data, table.index, keep)
        return (as_floats(inputs) or inputs) if self.floats_only else inputs

    def _run(self, program: Program, inputs: Inputs, table: Table) -> Output:
        try:
            output = evaluate_program(program, inputs)
        except Exception as error:
            raise explain_failure(program, inputs, table, error) from error
        refuse_bar(program.syntax, output)
        return output

    def _value(self, output: Output) -> Value:
        keep = output.keep
        result = output.result
        if np.ndim(result) == 2:
            labels = list(getattr(result, "columns", range(result.shape[1])))
            matrix = pd.DataFrame(result).to_numpy(dtype=float, na_value=np.nan)
            return Value(matrix[keep], labels=labels)
        column = result if keep.all() else take_rows(result, keep)
        column = column if is_plain(column) else plain_column(column)
        if output.box is None and self.levels is None:
            if is_numeric(column):
                return Value(column.to_numpy(dtype=float, na_value=np.nan))
            if column.dtype.kind in "mMc":
                raise DataError(
                    f"{self.code!r} has type {column.dtype}, which cannot be used in a model. "
                    "Convert it to real numbers (for dates, days or years since a start date), or "
                    f"write C({self.code}) to treat it as categorical."
                )
        if not self.levels:
            warn_if_rounded(self.code, column)
        if output.box is None:
            return categorize(column)
        contrast = output.box.contrast
        # A contrast counts the levels of all rows, as in patsy, and not only of those in use.
        value = (
            categorize(column) if contrast is None else categorize(plain_column(result)).take(keep)
        )
        value = value._replace(declared=True, contrast=contrast)
        if output.box.levels is None:
            return value
        levels = list(output.box.levels)
        return value._replace(data=recode(value, levels, self.code), levels=levels, ordered=True)


def _categories(data: Mapping[str, Any]) -> dict[str, tuple[list[Any], bool]]:
    dtypes = {label: getattr(values, "dtype", None) for label, values in data.items()}
    return {
        label: (dtype.categories.tolist(), bool(dtype.ordered))
        for label, dtype in dtypes.items()
        if isinstance(dtype, pd.CategoricalDtype)
    }


def read_columns(
    factors: Sequence[Factor], table: Table, outside: Mapping[str, Any]
) -> tuple[dict[str, Any], Array]:
    """The variables that the factors use, and a mask of the rows with no required value missing.

    `outside` holds the variables that come from the caller's namespace and not from the table.
    """
    columns: dict[str, Any] = {}
    for factor in factors:
        for label in factor.columns:
            if label in factor.outside and label not in outside and label not in table:
                raise DataError(
                    f"There is no column {label!r} in the new data. In the fit, {factor.code!r} "
                    "took it from outside the data. Add it as a column to both the original and "
                    "the new data, and fit again."
                )
            if label not in columns:
                columns[label] = outside[label] if label in outside else table.labelled(label)
    complete = np.ones(len(table), dtype=bool)
    for label in {label for factor in factors for label in factor.required()}:
        if not isinstance(columns[label], pd.DataFrame):  # A formula need not use all of a frame.
            complete &= ~missing_rows(columns[label])
    return columns, complete
