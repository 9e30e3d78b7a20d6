"""Find out whether a factor's value in one row depends on the other rows."""

import ast
import contextlib
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array
from ...data._table import plain_column
from ._program import SUMMARIES, Inputs, Output, Program, evaluate_program, same_values, take_rows
from ._syntax import called_name

_ACROSS_ROWS = {"groupby", "rolling", "expanding", "ewm", "resample", "shift", "diff", "roll"}
_ACROSS_ROWS |= {"pct_change", "ffill", "bfill", "interpolate", "gradient", "convolve"}
_ACROSS_ROWS |= {"cumsum", "cumprod", "cummin", "cummax", "accumulate", "duplicated", "factorize"}
_ACROSS_ROWS |= {"rank", "rankdata", "argsort", "qcut", "zscore"}
_PROBE_ROWS = 8  # Rows per test subset: few enough that its summaries differ from the data's.
_CANDIDATES = 2000  # The rows among which the extreme values are sought.


def names_a_crossing(program: Program, summaries: bool = False) -> bool:
    """Whether the code calls a method known to combine rows, optionally including `summaries`."""
    known = _ACROSS_ROWS | SUMMARIES if summaries else _ACROSS_ROWS
    for node in program.syntax.walk({*program.learned, *program.columns}):
        # A bare name is the user's own function, which can only be tested by running it.
        is_method = isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)
        if is_method and called_name(node) in known and not _runs_along_a_row(node):
            return True
    return False


def _runs_along_a_row(call: Any) -> bool:
    axes = [ast.unparse(keyword.value) for keyword in call.keywords if keyword.arg == "axis"]
    return axes in (["1"], ["-1"], ["'columns'"])


def _probes(result: Any, places: Array) -> list[Array]:
    """Small test subsets: evenly spaced rows in reverse, and the lowest and highest values.

    The extreme values reveal a threshold or a cap that the code computes from the data.
    """
    spaced = np.unique(np.linspace(0, len(places) - 1, _CANDIDATES).astype(int))
    values = np.asarray(take_rows(result, places[spaced]))
    first_column = pd.Series(values.reshape(len(values), -1)[:, 0])
    ordered = spaced[
        np.argsort(pd.factorize(plain_column(first_column), sort=True)[0], kind="stable")
    ]
    reversed_rows = spaced[:: -max(len(spaced) // _PROBE_ROWS, 1)]
    return [reversed_rows, ordered[:_PROBE_ROWS], ordered[-_PROBE_ROWS:]]


def _with_neighbours(inputs: Inputs, name: str) -> Inputs:
    """Duplicate each row, giving the copy another row's value of the variable `name`.

    Each copy is in the same group as its original, and so changes any group summary.
    """
    rows = np.arange(len(inputs.keep))
    doubled = inputs.take(np.append(rows, rows))
    mixed = take_rows(inputs.data[name], np.append(rows, np.roll(rows, 1)))
    is_labelled = isinstance(mixed, pd.Series | pd.DataFrame)
    doubled.data[name] = mixed.set_axis(doubled.index) if is_labelled else mixed
    return doubled


def _agrees(expected: Any, output: Output) -> bool:
    """Whether an output starts with the `expected` rows."""
    found = take_rows(output.result, np.flatnonzero(output.keep)[: len(expected)])
    if isinstance(expected, pd.DataFrame) and isinstance(found, pd.DataFrame):
        # A subset gives fewer dummies. A separate check raises an error where that matters.
        expected = expected.reindex(columns=found.columns)
    return same_values(expected, found)


def depends_on_other_rows(program: Program, inputs: Inputs, whole: Output) -> bool:
    """Whether a row's value differs from that in `whole` when the other rows change."""
    if program.row_wise:
        return False
    if names_a_crossing(program):
        return True
    used = np.flatnonzero(inputs.keep)
    places = np.flatnonzero(whole.keep)
    if not len(used):
        return False
    for probe in _probes(whole.result, places):
        expected = take_rows(whole.result, places[probe])
        alone = inputs.take(used[probe])
        try:
            if not _agrees(expected, evaluate_program(program, alone)):
                return True
        except Exception:  # The code fails without the other rows.
            return True
        for name in inputs.data:
            # The code may reject an artificial row, which is no evidence of dependence.
            with contextlib.suppress(Exception):
                if not _agrees(expected, evaluate_program(program, _with_neighbours(alone, name))):
                    return True
    return False
