"""Error messages for factors that cannot be evaluated, or whose meaning would be misleading."""

import ast

import pandas as pd

from ..._errors import DataError
from ...data._table import Table, refuse_numbers_as_text
from ._program import Inputs, Output, Program
from ._syntax import POWER_ADVICE, Syntax, dotted_column, function_advice, spelling_advice, unquoted

_MODULES = ("pd", "pandas", "numpy", "scipy", "stats", "special", "math")


def refuse_bar(syntax: Syntax, output: Output) -> None:
    """Raise DataError for ``x | firm``, which Python evaluates on integers as a bitwise or."""
    if _is_bar(syntax) and pd.api.types.infer_dtype(output.result) != "boolean":
        raise _bar_error(syntax)


def _is_bar(syntax: Syntax) -> bool:
    return isinstance(syntax.root, ast.BinOp) and isinstance(syntax.root.op, ast.BitOr)


def _bar_error(syntax: Syntax) -> DataError:
    return DataError(
        f"Cannot use {syntax.source!r} in the formula. Random slopes are not available; gammamode "
        "and parametricmode take one random intercept, as in 'y ~ x + (1 | g)'. Write fixed "
        "effects as 'y ~ x | g' or as C(g). For 'a or b', write I(a | b)."
    )


def _undefined_function(program: Program, error: Exception) -> str | None:
    """The name of a called function that is undefined, or is a scalar function from `math`."""
    for node in program.syntax.functions:
        if isinstance(node, ast.Name):
            missing = isinstance(error, NameError) and error.name == node.id
            if missing or getattr(program.names.get(node.id), "__module__", None) == "math":
                return node.id
    return None


def explain_failure(program: Program, inputs: Inputs, table: Table, error: Exception) -> DataError:
    """The error to raise for a factor whose code raised `error`."""
    code = program.syntax.source
    if code.isidentifier():  # Not a column, though it may be a Python built-in.
        return table.absent(code)
    if isinstance(error, DataError):
        return DataError(str(error))
    problem = f"Cannot evaluate {code!r} in the formula"
    if (dotted := dotted_column(code, table)) is not None:
        return DataError(f'{problem}. Write a column whose name has a dot as Q("{dotted}").')
    if (function := _undefined_function(program, error)) is not None:
        return DataError(f"{problem}. {function_advice(function)}")
    if isinstance(error, NameError | AttributeError) and (advice := spelling_advice(code)):
        return DataError(f"{problem}. {advice}")
    if isinstance(error, NameError):
        owners = [
            node.value for node in program.syntax.functions if isinstance(node, ast.Attribute)
        ]
        if error.name in _MODULES and error.name in map(program.syntax.text, owners):
            return DataError(f"{problem}. Import {error.name} before you build the model.")
        return table.absent(error.name)
    if _is_bar(program.syntax):
        return _bar_error(program.syntax)
    for name, column in inputs.data.items():
        if isinstance(column, pd.Series) and column.dtype == object:
            refuse_numbers_as_text(name, column.dropna().unique().tolist())
    advice = f" {POWER_ADVICE}" if "^" in unquoted(code) else ""
    return DataError(f"{problem}: {error}{advice}")
