"""Run a factor's code, substituting the summaries and states from the estimation sample."""

import ast
import contextlib
import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import DataError
from ..._typing import Array
from ...data._table import EXACT, labelled_column, missing_rows, plain_column
from ..smooths._call import SmoothCall
from ._syntax import BUILTINS, CLOSED, Syntax, called_name, is_elementwise, stateful_class
from ._transforms import StatefulCall

# Calls that can reduce a column to a few numbers. Any subexpression with a scalar value also counts
# as a summary.
SUMMARIES = {"mean", "median", "average", "std", "var", "min", "max", "sum", "ptp", "mode"}
SUMMARIES |= {"quantile", "percentile", "unique", "histogram_bin_edges", "linspace"}
SUMMARIES |= {f"nan{name}" for name in SUMMARIES}
_PARTS = (ast.Call, ast.Attribute, ast.Subscript, ast.BinOp)
_BOX = type(BUILTINS["C"]([]))
_parsed = functools.lru_cache(Syntax)  # A derivative runs the same code many times.


class Inputs(NamedTuple):
    """A factor's variables, including dropped rows, so that lags refer to the original rows."""

    data: dict[str, Any]
    index: pd.Index
    keep: Array  # The rows that the model uses.

    def take(self, rows: Array) -> "Inputs":
        data = {name: take_rows(values, rows) for name, values in self.data.items()}
        return Inputs(data, self.index[rows], self.keep[rows])


class Output(NamedTuple):
    """The result of one evaluation, with the states and summaries that it computed."""

    result: Any  # One value or row for each row that the code saw.
    keep: Array  # Mask of the rows that the model uses.
    box: Any  # The object that ``C()`` returned, if it is the outermost call.
    states: dict[int, dict[str, Any]]
    summaries: dict[str, Any]


def take_rows(values: Any, rows: Array) -> Any:
    """Some rows of a column or matrix, by position or by mask."""
    return values.iloc[rows] if isinstance(values, pd.Series | pd.DataFrame) else values[rows]


def _is_size(node: ast.AST) -> bool:
    return called_name(node) == "len" or getattr(node, "attr", None) in ("shape", "size")


class Program:
    """A factor's compiled code, with its stored summaries and states substituted."""

    def __init__(
        self,
        code: str,
        columns: list[str],
        names: dict[str, Any],
        learned: dict[str, Any],
        states: dict[int, dict[str, Any]],
        learning: bool = False,
    ) -> None:
        """If `learning`, each run also reports the summaries that it computes from the data."""
        self.syntax = _parsed(code)
        self.columns = columns
        self.names = names
        self.learned = learned
        self.states = states
        self.learning = learning
        # Each state is keyed by the position of its call in this order.
        calls = (node for node in ast.walk(self.syntax.tree) if stateful_class(node, names))
        self.stateful: list[Any] = list(calls)
        self.row_wise = all(map(self._is_row_wise, self.syntax.walk({*learned, *columns})))
        tree = ast.Expression(self._rewritten(self.syntax.root))
        self._code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")

    def _is_row_wise(self, node: ast.AST) -> bool:
        """Whether the syntax of a node alone shows that it acts on each row separately."""
        if isinstance(node, ast.Call):
            return is_elementwise(node, self.names) or not self._uses_values(node)
        if isinstance(node, (ast.Attribute, ast.Subscript, *CLOSED)):
            return not self._uses_values(node)
        return not isinstance(node, ast.MatMult)

    def _uses_values(self, node: ast.AST, or_size: bool = True) -> bool:
        """Whether a node uses a column. Using only its length counts if `or_size` is true."""
        excluded = (lambda _: False) if or_size else _is_size
        return bool(self.syntax.columns_outside(self.columns, self.names, excluded, node))

    def _rewritten(self, node: Any) -> Any:
        """A copy of the tree in which stored and stateful subexpressions call hooks."""

        def hook(name: str, *arguments: Any) -> ast.Call:
            nodes = [a if isinstance(a, ast.expr) else ast.Constant(a) for a in arguments]
            return ast.Call(ast.Name(name, ast.Load()), nodes, [])

        if isinstance(node, list):
            return [self._rewritten(item) for item in node]
        if not isinstance(node, ast.AST) or isinstance(node, (ast.Name, *CLOSED)):
            return node
        is_value = isinstance(node, ast.expr) and node not in self.syntax.functions
        text = self.syntax.text(node) if is_value else None
        if text in self.learned:
            return hook("_learned", text)
        if text in self.columns and isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
            return hook("_column", text)
        twin: Any = copy.copy(node)
        for name, child in ast.iter_fields(node):
            setattr(twin, name, self._rewritten(child))
        if node in self.stateful:
            twin.func = hook("_stateful", self.stateful.index(node))
        # The number of rows is not stored: ``np.ones(len(x))`` must match the new data.
        is_part = is_value and isinstance(node, _PARTS)
        if self.learning and is_part and self._uses_values(node, or_size=False):
            grouped = any(called_name(part) == "groupby" for part in ast.walk(node))
            return hook("_notice", text, called_name(node) in SUMMARIES and not grouped, twin)
        return twin

    def run(self, inputs: Inputs) -> Output:
        """One value for each row of `inputs`, in their order."""
        output = self._raw(inputs)
        result = output.result
        if isinstance(result, pd.Series | pd.DataFrame) and not result.index.equals(inputs.index):
            result = self._in_order(result, inputs)
        if np.shape(result)[:1] != inputs.keep.shape:
            raise DataError(
                f"The term {self.syntax.source!r} does not give one value for each row."
            )
        if not isinstance(result, pd.Series | pd.DataFrame | np.ndarray):
            result = plain_column(result) if np.ndim(result) == 1 else np.asarray(result)
        return output._replace(result=result)

    def _raw(self, inputs: Inputs) -> Output:
        states = dict(self.states)
        summaries = {}
        data = inputs.data
        if not self.row_wise:  # A helper may write to its arguments.
            data = {name: copy.deepcopy(values) for name, values in data.items()}

        def notice(text: str, reduces: bool, value: Any) -> Any:
            if pd.api.types.is_scalar(value):
                if pd.isna(value):
                    raise ValueError(f"{text} is missing (NaN)")
                summaries[text] = value
            elif reduces and np.shape(value)[:1] != inputs.keep.shape:
                summaries[text] = value
            return value

        def stateful(number: int) -> StatefulCall | SmoothCall:
            call = self.stateful[number]
            kind: Any = stateful_class(call, self.names)
            variable = self.syntax.text(call.args[0]) if call.args else "its variable"
            caller = SmoothCall if kind is SmoothCall else StatefulCall
            return caller(kind, number, states, inputs.index, inputs.keep, variable)

        hooks = {"Q": data.__getitem__, "_column": data.__getitem__, "_notice": notice}
        hooks |= {"_learned": self.learned.__getitem__, "_stateful": stateful}
        with np.errstate(all="ignore"):
            result = eval(self._code, self.names | hooks | data)
        box = result if isinstance(result, _BOX) else None
        return Output(result if box is None else box.data, inputs.keep, box, states, summaries)

    def _in_order(self, result: Any, inputs: Inputs) -> Any:
        """Align a result whose index differs from that of the input rows."""
        index = inputs.index
        numbered = result.index.equals(pd.RangeIndex(len(index)))
        labelled = result.index.is_unique and result.index.nlevels == index.nlevels
        labelled = labelled and bool(index.isin(result.index).all())
        if numbered and (not labelled or self._makes_own_labels(inputs)):
            return result
        if labelled:
            return result.reindex(index)
        raise DataError(
            f"The row labels that {self.syntax.source!r} gives do not match the data's. Compute it "
            "as a column first, or add .to_numpy() to match rows by position."
        )

    def _makes_own_labels(self, inputs: Inputs) -> bool:
        """Whether the code numbers its result from zero whatever its columns' labels are.

        On a shuffled frame, only this test distinguishes ``pd.Series(array)`` from a result sorted
        by label.
        """
        rows = len(inputs.index)
        index = pd.Index(np.asarray(inputs.index) + rows)
        data = {
            name: values.set_axis(index) if isinstance(values, pd.Series) else values
            for name, values in inputs.data.items()
        }
        try:
            result = self._raw(Inputs(data, index, inputs.keep)).result
        except Exception:  # The code fails with other labels, so it uses them.
            return False
        return bool(data) and result.index.equals(pd.RangeIndex(rows))


# Choose the dtypes in which a factor evaluates correctly.
#
# Integers stay integers, for ``a & b``, ``rates[k]`` and long identifiers. But NumPy integers
# overflow silently, and cannot represent missing values.

# Calls that cannot overflow an integer.
_NO_ARITHMETIC = {"C", "I", "Q", "Treatment", "Sum", "Poly", "log", "log1p", "sqrt", "exp"}
_GRID = 65  # Trial values across a column's range: both ends, and 64 equal steps.


def _is_integer(values: Any) -> bool:
    return isinstance(values, pd.Series) and values.dtype.kind in "iu"


def _map_integers(inputs: Inputs, change: Callable[[pd.Series], pd.Series]) -> Inputs:
    data = inputs.data
    return inputs._replace(data=data | {k: change(v) for k, v in data.items() if _is_integer(v)})


def as_floats(inputs: Inputs) -> Inputs | None:
    """The inputs with integers as floats; None if there are none, or if they would be rounded."""
    integers = [values.dropna() for values in inputs.data.values() if _is_integer(values)]
    if not integers or any(v.max() >= EXACT or v.min() <= -EXACT for v in integers if len(v)):
        return None
    return _map_integers(inputs, lambda column: column.astype(float))


def _complete_rows(inputs: Inputs) -> Inputs:
    """Drop the unused rows that have missing values, and convert whole numbers to integers.

    One blank row is enough to turn a column of integers into floats.
    """
    gaps = [missing_rows(values) for values in inputs.data.values()]
    inputs = inputs.take(inputs.keep | ~np.any(gaps, axis=0))
    for name, values in inputs.data.items():
        if isinstance(values, pd.Series):
            column = labelled_column(values, inputs.index, values.name)
            whole = column.dtype == float and ((column % 1 == 0) & (column.abs() < EXACT)).all()
            inputs.data[name] = column.astype(np.int64) if whole else column
    return inputs


def same_values(first: Any, second: Any) -> bool:
    """Whether two results agree: labels exactly, and numbers to the digits of a 32-bit float."""
    if np.shape(first) != np.shape(second):
        return False
    a = plain_column(np.ravel(first))
    b = plain_column(np.ravel(second))
    if a.dtype.kind in "fiu" and b.dtype.kind in "fiu":
        x = a.to_numpy(float, na_value=np.nan)
        y = b.to_numpy(float, na_value=np.nan)
        size = np.abs(x[np.isfinite(x)]).max(initial=0)
        return bool(np.allclose(x, y, rtol=1e-6, atol=1e-12 * size, equal_nan=True))
    return bool(((a.astype(object) == b.astype(object)) | (a.isna() & b.isna())).all())


def _without_overflow(program: Program, inputs: Inputs) -> Output:
    """The output on integers, or on floats if the integers overflow.

    Overflow is inferred if the two results differ on the data but agree on small numbers.
    """
    output = program.run(inputs)
    floats = as_floats(inputs) if _may_overflow(program, inputs) else None
    if floats is None:
        return output
    try:
        twin = program.run(floats)
        if same_values(take_rows(output.result, inputs.keep), take_rows(twin.result, inputs.keep)):
            return output
        small = _map_integers(inputs, lambda column: column % 3 + 1)
        results = [program.run(each).result for each in (small, as_floats(small) or small)]
        overflows = same_values(*(take_rows(result, inputs.keep) for result in results))
    except Exception:  # The code needs integers, or these particular values.
        return output
    return twin if overflows else output


def _may_overflow(program: Program, inputs: Inputs) -> bool:
    """Whether integers may overflow. Ruling that out cheaply avoids a second run on all rows."""
    integers = {name: values for name, values in inputs.data.items() if _is_integer(values)}
    computes = any(
        isinstance(node, ast.BinOp | ast.Call)
        and called_name(node) not in _NO_ARITHMETIC
        and node not in program.stateful  # Stateful transforms receive floats.
        for node in program.syntax.walk()
    )
    if not (integers and computes):
        return False
    if not program.row_wise or program.stateful or len(inputs.data) > 1:
        return True
    # Arithmetic on one column is tried across its range.
    ((name, column),) = integers.items()
    try:
        grid = np.linspace(float(column.min()), float(column.max()), _GRID)
        index = pd.RangeIndex(_GRID)
        trial = Inputs({name: pd.Series(grid.astype(np.int64))}, index, np.ones(_GRID, dtype=bool))
        return not same_values(
            program.run(trial).result, program.run(as_floats(trial) or trial).result
        )
    except Exception:  # Leave the decision to the run on all rows.
        return True


def evaluate_program(program: Program, inputs: Inputs) -> Output:
    """Run the code on the columns as given or, if that fails, in equivalent dtypes."""
    try:
        return _without_overflow(program, inputs)
    except NameError:
        raise
    except Exception:
        # Negative powers need floats. Indexing and np.where need columns without pd.NA.
        for other_form, run in ((as_floats, Program.run), (_complete_rows, _without_overflow)):
            with contextlib.suppress(Exception):
                if (other := other_form(inputs)) is not None:
                    return run(program, other)
        raise
