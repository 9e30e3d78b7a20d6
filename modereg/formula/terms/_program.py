"""Run a factor's code once, on columns that carry the user's own row labels."""

import ast
import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import DataError
from ..._typing import Array
from ...data._table import plain_column
from ._syntax import BUILTINS, CLOSED, Syntax, called_name, is_elementwise, stateful_class
from ._transforms import StatefulCall

# Calls that can reduce a column to a few numbers. Any part that gives one number is a summary.
SUMMARIES = {"mean", "median", "average", "std", "var", "min", "max", "sum", "ptp", "mode"}
SUMMARIES |= {"quantile", "percentile", "unique", "histogram_bin_edges", "linspace"}
SUMMARIES |= {f"nan{name}" for name in SUMMARIES}
_PARTS = (ast.Call, ast.Attribute, ast.Subscript, ast.BinOp)
_BOX = type(BUILTINS["C"]([]))


class Inputs(NamedTuple):
    """A factor's variables. Its code sees every row, so that a lag steps over a dropped one."""

    data: dict[str, Any]
    index: pd.Index
    keep: Array  # The rows that the model uses.

    def take(self, rows: Array) -> "Inputs":
        data = {name: take_rows(values, rows) for name, values in self.data.items()}
        return Inputs(data, self.index[rows], self.keep[rows])


class Output(NamedTuple):
    """What one run gave, and what it would learn."""

    result: Any  # One value or row for each row that the code saw.
    keep: Array  # Those of them that the model uses.
    box: Any  # What ``C()`` returned, if it is the outermost call.
    states: dict[int, dict[str, Any]]
    summaries: dict[str, Any]


def take_rows(values: Any, rows: Array) -> Any:
    """Some rows of a column or matrix, by position or by mask."""
    return values.iloc[rows] if isinstance(values, pd.Series | pd.DataFrame) else values[rows]


def _is_size(node: ast.AST) -> bool:
    return called_name(node) == "len" or getattr(node, "attr", None) in ("shape", "size")


class Program:
    """A factor's code, with what it has learned put in place."""

    def __init__(
        self,
        code: str,
        columns: list[str],
        names: dict[str, Any],
        learned: dict[str, Any],
        states: dict[int, dict[str, Any]],
        learning: bool = False,
    ) -> None:
        """If `learning`, each run also reports the summaries of the data that it meets."""
        self.syntax = Syntax(code)
        self.columns = columns
        self.names = names
        self.learned = learned
        self.states = states
        self.learning = learning
        # A state is saved under its call's place in this order.
        calls = (node for node in ast.walk(self.syntax.tree) if stateful_class(node, names))
        self.stateful: list[Any] = list(calls)
        self.row_wise = all(map(self._is_row_wise, self.syntax.walk({*learned, *columns})))
        tree = ast.Expression(self._rewritten(self.syntax.root))
        self._code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")

    def _is_row_wise(self, node: ast.AST) -> bool:
        """Whether a node, by its form alone, cannot carry a value from one row to another."""
        if isinstance(node, ast.Call):
            return is_elementwise(node, self.names) or not self._uses_values(node)
        if isinstance(node, (ast.Attribute, ast.Subscript, *CLOSED)):
            return not self._uses_values(node)
        return not isinstance(node, ast.MatMult)

    def _uses_values(self, node: ast.AST, or_size: bool = True) -> bool:
        """Whether a node uses a column; unless `or_size`, for more than its length."""
        excluded = (lambda _: False) if or_size else _is_size
        return bool(self.syntax.columns_outside(self.columns, self.names, excluded, node))

    def _rewritten(self, node: Any) -> Any:
        """A copy of the tree in which special parts call the hooks of `run`."""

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
        # The number of rows is not learned: ``np.ones(len(x))`` must follow the new data.
        may_summarise = (
            is_value and isinstance(node, _PARTS) and self._uses_values(node, or_size=False)
        )
        if self.learning and may_summarise:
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

        def stateful(number: int) -> StatefulCall:
            call = self.stateful[number]
            kind: Any = stateful_class(call, self.names)
            variable = self.syntax.text(call.args[0]) if call.args else "its variable"
            return StatefulCall(kind, number, states, inputs.index, inputs.keep, variable)

        hooks = {"Q": data.__getitem__, "_column": data.__getitem__, "_notice": notice}
        hooks |= {"_learned": self.learned.__getitem__, "_stateful": stateful}
        with np.errstate(all="ignore"):
            result = eval(self._code, self.names | hooks | data)
        box = result if isinstance(result, _BOX) else None
        return Output(result if box is None else box.data, inputs.keep, box, states, summaries)

    def _in_order(self, result: Any, inputs: Inputs) -> Any:
        """A result with other labels than the rows, matched to them."""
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

        On a shuffled frame, that alone tells ``pd.Series(array)`` from a result sorted by label.
        """
        rows = len(inputs.index)
        index = pd.Index(np.asarray(inputs.index) + rows)
        data = {
            name: values.set_axis(index) if isinstance(values, pd.Series) else values
            for name, values in inputs.data.items()
        }
        try:
            result = self._raw(Inputs(data, index, inputs.keep)).result
        except Exception:  # It needs the real labels, so it uses them.
            return False
        return bool(data) and result.index.equals(pd.RangeIndex(rows))
