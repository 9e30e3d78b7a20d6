"""A model's formulas, which are read together so that they drop the same rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, warn
from .._typing import Array
from ..data._per_row import read_options
from ..data._table import Table, missing_rows
from ..data._text import as_numbers
from ._absorbed import Absorbed, split_absorbed
from ._design import Design, parse, warn_of_idle_powers
from ._layout import Layout
from .terms._caller import Caller
from .terms._factor import Factor, read_columns
from .terms._values import Value, few_values, is_own_category, sort_levels


@dataclass
class FormulaInput:
    """What `from_formula` hands to a model's constructor in place of `endog`."""

    formula: str
    data: Any
    namespace: Mapping[str, Any]
    subset: Any = None


class Formulas:
    """A model's response and designs, which drop the same rows."""

    def __init__(
        self,
        source: FormulaInput,
        matrices: Mapping[str, Any],
        caller: Caller,
        absorb: bool = False,
    ) -> None:
        main, effects = split_absorbed(source.formula, caller.table, absorb)
        if effects is not None and not absorb:
            raise DataError(
                "This model cannot absorb fixed or random effects after a bar; zqr, gammamode and "
                "parametricmode absorb fixed ones, though not in a Dask frame. Here, write an "
                "effect for each group as C(g), and a logical or as I(a | b)."
            )
        self.absorbed = None if effects is None else Absorbed(effects, caller)
        left, terms = parse(main)
        if self.absorbed:
            terms = [(), *filter(None, terms)]  # Categories are coded as beside an intercept.
        if len(left) != 1:
            raise DataError(
                f"The formula {source.formula!r} needs exactly one response, as in 'y ~ x'."
            )
        if not terms:
            raise DataError(f"The formula {source.formula!r} has no regressor and no intercept.")
        warn_of_idle_powers(main)
        self.text = source.formula
        self.response = Factor(left[0], caller)
        self.designs = {"exog": Design(terms, caller)}
        for name, text in matrices.items():
            left, terms = parse(text)
            if left:
                raise DataError(f"{name}={text!r} must be a right-hand side, such as 'age + sex'.")
            warn_of_idle_powers(text)
            self.designs[name] = Design(terms, caller)

    @property
    def factors(self) -> list[Factor]:
        parts: list[Design | Absorbed] = [*self.designs.values(), *filter(None, [self.absorbed])]
        return [self.response, *(f for part in parts for f in part.factors.values())]

    def read(
        self, table: Table, options: Mapping[str, Any], outside: Mapping[str, Any]
    ) -> tuple[dict[str, Any], dict[str, Array], Array]:
        """The variables and per-row options of all rows, and which rows have them all."""
        columns, complete = read_columns(self.factors, table, outside)
        arrays = read_options(options, table, table.index, len(table))
        for array in arrays.values():
            complete &= ~missing_rows(array)
        if "until" in arrays:
            warn_of_missing_lower_ends(read_columns([self.response], table, outside)[1], arrays)
        return columns, arrays, complete

    def few_values(
        self, columns: Mapping[str, Any], keep: Array, values: list[Value]
    ) -> dict[str, list[Any] | None]:
        """Those of each variable in the rows used, unless they are a factor's own levels."""
        categories = [own.code for own, v in zip(self.factors, values) if v.levels is not None]
        names = dict.fromkeys(name for factor in self.factors[1:] for name in factor.columns)
        return {
            name: few_values(columns[name] if keep.all() else columns[name][keep])
            for name in names
            if isinstance(columns[name], pd.Series)
            and not any(is_own_category(code, name) for code in categories)
        }

    def layout(self, dropped: int, few: Mapping[str, list[Any] | None]) -> Layout:
        """The labels, once the designs have learned their columns."""
        names = {name: design.names for name, design in self.designs.items()}
        return Layout(
            self.response.code,
            names,
            True,
            self.text,
            self.designs,
            dropped=dropped,
            outcome=self.response,
            absorbed=self.absorbed,
            discrete={name: sort_levels(values) for name, values in few.items() if values},
        )

    def by_design(self, values: list[Value]) -> dict[str, dict[str, Value]]:
        """Split the values of `factors`, but for the response's, by design."""
        rest = iter(values[1:])
        return {name: {c: next(rest) for c in d.factors} for name, d in self.designs.items()}

    def of_effects(self, values: list[Value]) -> dict[str, Value]:
        """Those of the values of `factors` that belong to the absorbed effects."""
        codes = self.absorbed.factors if self.absorbed else {}
        return dict(zip(codes, values[len(values) - len(codes) :]))


def response_numbers(value: Value, name: str) -> Array:
    """The evaluated response of a formula as floats."""
    if value.data.ndim > 1:
        raise DataError(f"The response {name!r} has several columns; it must have one.")
    if value.levels is None:
        return value.data
    column = pd.Series(value.decoded(), dtype=object)
    return as_numbers(column, name, "response")


def warn_undefined(undefined: Mapping[str, int]) -> None:
    """Report rows that were dropped because a term made NaN of values that are present."""
    for code, count in undefined.items():
        warn(
            f"{code!r} is undefined (NaN) in {count} rows whose values are not missing, as with "
            "the log of a negative number or the first row of a lag. They are dropped.",
            DataWarning,
        )


def warn_of_missing_lower_ends(has_response: Array, arrays: Mapping[str, Array]) -> None:
    """R reads such a row as left-censored. Dropping those would drop the smallest responses."""
    if (np.isfinite(arrays["until"]) & ~has_response).any():
        warn(
            "Some rows have an upper end but no response, and are dropped. If they have no lower "
            "end, write 0 for the response, or -inf in a family on the whole line.",
            DataWarning,
        )
