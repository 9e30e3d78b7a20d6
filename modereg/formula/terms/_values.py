"""The values of a factor on some rows: numbers, or codes into levels."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import DataError, listing
from ..._typing import Array
from ...data._table import is_numeric, missing_rows

MOST_VALUES = 30  # Of a variable that is neither a number nor a category of the formula.


class Value(NamedTuple):
    """A factor on some rows: numbers, or codes into `levels` with -1 for missing."""

    data: Array
    levels: list[Any] | None = None
    declared: bool = False  # The user asked for a category, by C() or by the dtype.
    ordered: bool = False  # The order of the levels is the user's.
    contrast: Any = None
    labels: list[Any] | None = None  # Of the columns, if there are several.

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
    """A plain column as codes and levels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Value(column.cat.codes.to_numpy(np.intp), column.cat.categories.tolist(), True, True)
    codes, uniques = pd.factorize(column)
    found = Value(codes, [v.item() if isinstance(v, np.generic) else v for v in uniques.tolist()])
    levels = sort_levels(found.levels or [])
    return Value(recode(found, levels, ""), levels)


def few_values(column: pd.Series) -> list[Any] | None:
    """The distinct values of a plain column, if it holds only 0 and 1, or a few labels."""
    for part in map(pd.Series.dropna, (column.iloc[:200], column)):  # The first rules out most.
        if is_numeric(column) and not ((part == 0) | (part == 1)).all():
            return None
        values = part.drop_duplicates().tolist()
        if len(values) > MOST_VALUES:
            return None
    return values


def is_own_category(code: str, name: str) -> bool:
    """Whether a factor is the variable `name` as it stands, perhaps inside ``C()``."""
    spelt = rf"""({re.escape(name)}|Q\(['"]{re.escape(name)}['"]\))"""
    return bool(re.fullmatch(rf"{spelt}|C\(\s*{spelt}\s*(,.*)?\)", code))
