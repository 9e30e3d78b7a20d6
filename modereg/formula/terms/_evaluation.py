"""Evaluate a factor in the dtypes that make it mean what it says.

Integers stay integers, for ``a & b``, ``rates[k]`` and long identifiers. But NumPy's integers
overflow in silence, and a column with a missing value cannot be an array of them.
"""

import ast
import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ...data._table import EXACT, labelled_column, missing_rows, plain_column
from ._program import Inputs, Output, Program, take_rows
from ._syntax import called_name

# Calls that cannot overflow an integer.
_NO_ARITHMETIC = {"C", "I", "Q", "Treatment", "Sum", "Poly", "log", "log1p", "sqrt", "exp"}
_GRID = 65  # Trial values across a column's range: both ends, and 64 equal steps.


def _is_integer(values: Any) -> bool:
    return isinstance(values, pd.Series) and values.dtype.kind in "iu"


def _map_integers(inputs: Inputs, change: Callable[[pd.Series], pd.Series]) -> Inputs:
    data = inputs.data
    return inputs._replace(data=data | {k: change(v) for k, v in data.items() if _is_integer(v)})


def as_floats(inputs: Inputs) -> Inputs | None:
    """The inputs with floats for integers, or None if there are none or floats would round them."""
    integers = [values.dropna() for values in inputs.data.values() if _is_integer(values)]
    if not integers or any(v.max() >= EXACT or v.min() <= -EXACT for v in integers if len(v)):
        return None
    return _map_integers(inputs, lambda column: column.astype(float))


def _complete_rows(inputs: Inputs) -> Inputs:
    """The inputs without the unused rows that have missing values, and whole numbers as integers.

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

    Overflow is what makes the two differ on the data, while they agree on small numbers.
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
    except Exception:  # The code needs integers, or these very values.
        return output
    return twin if overflows else output


def _may_overflow(program: Program, inputs: Inputs) -> bool:
    """False where that is cheap to rule out, which spares a second run on all rows."""
    integers = {name: values for name, values in inputs.data.items() if _is_integer(values)}
    computes = any(
        isinstance(node, ast.BinOp | ast.Call)
        and called_name(node) not in _NO_ARITHMETIC
        and node not in program.stateful  # These get floats.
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
    except Exception:  # The second run will tell.
        return True


def evaluate_program(program: Program, inputs: Inputs) -> Output:
    """Run on the columns as they are or, if that fails, on an equivalent form of them."""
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
