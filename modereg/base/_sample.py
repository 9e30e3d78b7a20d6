"""The checked arrays that a model is fitted on, and the labels that go with them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._checks import check_weights
from ._design import Design
from ._errors import DataError
from ._factor import Factor
from ._saving import Saveable
from ._table import Table, align, plain_column, refuse_dask
from ._text import as_numbers
from ._typing import Array


@dataclass
class Layout(Saveable):
    """What a model knows of its data apart from the rows. It outlives `remove_data`."""

    response: str
    names: dict[str, list[str]]  # The column names of "exog" and of any further matrix.
    labelled: bool
    formula: str | None = None
    designs: dict[str, Design] = field(default_factory=dict)
    sources: dict[str, Any] = field(default_factory=dict)  # Per-row option: column, number or None.
    classes: list[Any] | None = None  # The labels of a binary response, 0 then 1.
    dropped: int = 0
    outcome: Factor | None = None  # The left side of the formula.
    has_constant: bool = False
    constant: int | None = None


@dataclass
class Sample(Saveable):
    """The usable rows. Weights, if any, have mean one."""

    endog: Array
    arrays: dict[str, Array]  # "exog", further matrices, and per-row options.
    keep: Array  # Which rows of the original data are used.
    index: pd.Index | None  # The labels of the original data.
    table: Table | None = None
    whiteners: dict[str, Array] = field(default_factory=dict)

    def _saved_attributes(self) -> dict[str, Any]:
        # The caller's frame may hold columns that have no place in a saved result.
        return vars(self) | {"table": None}

    @property
    def exog(self) -> Array:
        return self.arrays["exog"]

    @property
    def weights(self) -> Array | None:
        return self.arrays.get("weights")

    @property
    def row_labels(self) -> pd.Index | None:
        return self.index if self.index is None or self.keep.all() else self.index[self.keep]

    def take(self, rows: Array) -> "Sample":
        """The rows in a mask. Weights and whiteners are not renewed."""
        keep = self.keep.copy()
        keep[keep] = rows
        arrays = {name: array[rows] for name, array in self.arrays.items()}
        return replace(
            self, endog=self.endog[rows], arrays=arrays, keep=keep, whiteners=dict(self.whiteners)
        )

    def column(self, value: Any, what: str) -> pd.Series:
        """A per-row option given after the model was built, on the rows used."""
        if not isinstance(value, str) and np.shape(value) == self.endog.shape:
            return read_option(value, what, self.table, self.row_labels, len(self.endog))
        column = read_option(value, what, self.table, self.index, len(self.keep))
        return column[self.keep].reset_index(drop=True)


def read_option(
    value: Any, what: str, table: Table | None, index: pd.Index | None, rows: int
) -> pd.Series:
    """A per-row option, given as a column name, an array or one number, as a plain column."""
    refuse_dask(value)
    if isinstance(value, str):
        if table is None:
            raise DataError(
                f"{what}={value!r} names a column, but there is no data frame to look in (the "
                "model was built from arrays, or loaded from a file). Pass the values."
            )
        return table[value]
    if np.ndim(value) == 0:
        return plain_column(np.full(rows, value))
    value = align(value, index, what)
    if np.shape(value) == (rows, 1):
        value = np.asarray(value)[:, 0]
    if np.shape(value) != (rows,):
        raise DataError(
            f"{what} has shape {np.shape(value)}, but the data have {rows} rows. Its length "
            "must be that of the original data."
        )
    return plain_column(value)


class Labels(NamedTuple):
    """Marks a per-row option whose values are labels, not numbers."""

    value: Any


def read_options(
    options: Mapping[str, Any], table: Table | None, index: pd.Index | None, rows: int
) -> dict[str, Array]:
    """The per-row options that were given, as floats unless they are `Labels`."""
    arrays = {}
    for name, value in options.items():
        if isinstance(value, Labels):
            arrays[name] = read_option(value.value, name, table, index, rows).to_numpy()
        elif value is not None:
            label = value if isinstance(value, str) else name
            arrays[name] = as_numbers(read_option(value, name, table, index, rows), label, name)
            if name == "weights":
                check_weights(arrays[name], label)
    return arrays


def option_sources(options: Mapping[str, Any]) -> dict[str, Any]:
    """For each option given: its column name or number, or None for an array."""
    values = {k: v.value if isinstance(v, Labels) else v for k, v in options.items()}
    return {k: v if np.isscalar(v) else None for k, v in values.items() if v is not None}
