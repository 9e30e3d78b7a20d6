"""Classify each variable, to decide whether its marginal effect is a derivative or a contrast."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, listing, warn
from ..data._table import is_numeric
from ..formula._design import Design
from ..formula._input import Layout
from ..formula.terms._factor import MOST_VALUES, few_values, is_own_category, sort_levels
from ._changes import Change, Frame
from ._prediction import SHIFTS

_EXAMPLES = 2000

Examples = dict[str, pd.Series]


def _thinned(column: pd.Series) -> pd.Series:
    """A subsample of values that includes the extremes, and a value other than 0 and 1 if any."""
    column = column.dropna()
    if not is_numeric(column):
        return column.drop_duplicates()[: MOST_VALUES + 1]
    values = column.to_numpy(dtype=float)
    if not len(values):
        return pd.Series(values)
    telling = [values.argmin(), values.argmax(), np.argmax((values != 0) & (values != 1))]
    return pd.Series(np.append(values[:: 1 + len(values) // _EXAMPLES], values[telling]))


def examples(frame: Frame) -> Examples:
    return {name: _thinned(column) for name, column in frame.columns.items()}


def join_examples(parts: Sequence[Examples]) -> Examples:
    return {name: _thinned(pd.concat([part[name] for part in parts])) for name in parts[0]}


class Contrast(NamedTuple):
    """One marginal effect: a discrete change from `low` to `high`, or else a derivative."""

    name: str
    variable: "Variable"
    low: Change | None = None
    high: Change | None = None


@dataclass
class Variable:
    """A column of the data, and the factors of the formula that use it."""

    name: str
    values: pd.Series  # Example values from the observations that are averaged over.
    binary: bool  # Whether it was a numeric 0/1 variable in the estimation sample.
    levels: list[Any] = field(default_factory=list)  # If categorical; the reference level is first.
    categorical: list[str] = field(default_factory=list)  # Factors that code it as categorical.
    numeric: list[str] = field(default_factory=list)  # Numeric factors that use it.
    # Categorical factors derived from it.
    derived: dict[str, list[Any]] = field(default_factory=dict)
    shifts: bool = False  # Whether it is the offset or the exposure.

    def at(self, value: Any) -> Change:
        """The change that sets the variable to `value` in all the factors that use it."""
        levels = dict.fromkeys(self.categorical, value)
        return Change(self.name, value, [*self.numeric, *self.derived], levels)

    def contrasts(self) -> Iterator[Contrast]:
        for level in self.levels[1:]:
            yield Contrast(f"{self.name}[T.{level}]", self, self.at(self.levels[0]), self.at(level))
        if self.levels:
            return
        if self.binary:
            yield Contrast(self.name, self, self.at(0), self.at(1))
            return
        if self.numeric or self.shifts or not self.derived:
            yield Contrast(self.name, self)
        # A binned numeric variable has no derivative, so each bin is reported as a contrast.
        for code, (reference, *others) in self.derived.items():
            for level in others:
                low, high = (Change(None, None, [], {code: end}) for end in (reference, level))
                yield Contrast(f"{code}[T.{level}]", self, low, high)


def _reference_first(design: Design, code: str) -> list[Any]:
    """A factor's levels, starting with the reference: the one coded as zeros, or else the first."""
    levels = list(design.factors[code].levels or [])
    matrices = (
        matrix
        for block in design.blocks
        for name, matrix in block
        if name == code and matrix is not None
    )
    zeros = [j for matrix in matrices for j in np.flatnonzero(~matrix.any(axis=1))]
    return [levels.pop(zeros[0]), *levels] if zeros else levels


def _values_in_fit(layout: Layout, name: str, seen: pd.Series) -> list[Any] | None:
    """A discrete variable's values in the estimation sample. New data may lack some of them."""
    if layout.discrete is not None:
        return layout.discrete.get(name)
    values = few_values(seen)  # The result was saved without `Layout.discrete`.
    return values and ([0, 1] if is_numeric(seen) else sort_levels(values))


def _describe(layout: Layout, name: str, seen: pd.Series) -> Variable:
    in_fit = _values_in_fit(layout, name, seen)
    variable = Variable(name, seen, binary=is_numeric(seen) and in_fit == [0, 1])
    if not layout.designs:
        return variable

    variable.shifts = name in map(layout.sources.get, SHIFTS)
    design = layout.designs["exog"]
    for code, factor in design.factors.items():
        if name not in factor.columns:
            continue
        if factor.levels is None:
            variable.numeric.append(code)
        elif is_own_category(code, name):
            variable.categorical.append(code)
            variable.levels = variable.levels or _reference_first(design, code)
        else:
            variable.derived[code] = _reference_first(design, code)
    if not variable.levels and layout.absorbed:
        variable.levels = layout.absorbed.levels_of(name)
    if not (variable.levels or is_numeric(seen)):
        variable.levels = in_fit or []
    return variable


def _obstacle(layout: Layout, name: str, seen: Examples) -> str | None:
    """The reason why a variable cannot be changed observation by observation, or None."""
    if not layout.designs:
        return None
    design = layout.designs["exog"]
    users = [code for code, factor in design.factors.items() if name in factor.columns]
    factors = [design.factors[code] for code in design.with_factors(users)[1]]
    if layout.absorbed and name in layout.absorbed.variables:
        factors += layout.absorbed.factors.values()
    for factor in factors:
        if not set(factor.columns) <= seen.keys():
            return f"{factor.code!r} takes values from outside the data"
        if factor.depends_on_other_rows():
            return f"{factor.code!r} depends on the other rows"
    if name not in seen:
        return "it is not in the data"
    if not (is_numeric(seen[name]) or _describe(layout, name, seen[name]).levels):
        return "it is neither a number nor a category"
    return None


def check_variables(layout: Layout, wanted: Any) -> list[str]:
    """The `wanted` variables, or by default the regressors."""
    names = layout.regressors() if wanted is None else np.ravel(wanted).tolist()
    unknown = [name for name in names if name not in layout.variables()]
    if unknown or not names:
        problem = "There is no variable to compute marginal effects for"
        if unknown:
            problem = f"{listing(unknown)} is not a variable of the model"
        known = listing(layout.variables(), 20) or "none"
        raise ValueError(f"{problem}. The model's variables are {known}.")
    return names


def no_effect(name: str, cause: str, asked_for: bool) -> None:
    """Report an undefined marginal effect: raise DataError if it was requested, else warn."""
    text = f"{name!r} has no marginal effect that can be computed: {cause}."
    if asked_for:
        raise DataError(text)
    warn(text, DataWarning)


def describe_variables(
    layout: Layout, names: list[str], seen: Examples, asked_for: bool
) -> list[Variable]:
    chosen = []
    for name in names:
        if obstacle := _obstacle(layout, name, seen):
            no_effect(
                name,
                f"{obstacle}. Add it to the data as a numeric column, and fit again",
                asked_for,
            )
        else:
            chosen.append(_describe(layout, name, seen[name]))
    return chosen
