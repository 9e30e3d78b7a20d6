"""Read the caller's data, in any ordinary form, as plain pandas columns."""

import copy
import difflib
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._errors import DataError, DataWarning, listing, warn
from .._typing import Array

EXACT = 2**53  # From here on, floats no longer hold every integer.
_FLOAT_KINDS = {"floating", "mixed-integer-float", "decimal", "empty"}

_PLAIN = (np.dtype(float), np.dtype(np.int64), np.dtype(bool))


def library_of(value: Any) -> str:
    """The top-level package that defines the type of `value`, found without importing it."""
    return type(value).__module__.partition(".")[0]


def is_dask(value: Any) -> bool:
    """Whether `value` is a Dask collection."""
    return hasattr(type(value), "__dask_graph__")


def refuse_dask(*values: Any) -> None:
    """Raise if a Dask collection reaches code that needs its rows in memory."""
    if any(is_dask(value) for value in values):
        raise DataError(
            "This needs its rows in memory, but got Dask data. Pass data.compute(), or a sample "
            "such as data.sample(frac=0.01).compute(). Only gammamode, parametricmode, "
            "typicalmode and zqr fit a Dask DataFrame, from a formula and column names."
        )


def _from_polars(values: Any) -> Any:
    kind = type(values.dtype).__name__
    if kind in ("Enum", "Categorical"):
        order = values.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Categorical(values.to_list(), categories=order)
    if values.dtype.is_integer() and values.null_count():
        return np.array(values.to_list(), dtype=object)
    return values.to_numpy()


def _exact(values: Any) -> Any:
    """A list as objects if it holds long integers, which a missing value would make floats."""
    is_list = isinstance(values, list | tuple)
    if is_list and any(isinstance(value, int) and abs(value) >= EXACT for value in values):
        return np.array(values, dtype=object)
    return values


def _integers(column: pd.Series) -> pd.Series:
    """Integers in 64 bits, which are nullable only if one is missing."""
    if column.dtype == np.int64:
        return column
    missing = column.isna().to_numpy()
    filled = column.where(~missing, 0) if missing.any() else column
    unsigned = column.dtype.kind != "i" and len(filled) and filled.max() >= 2**63
    try:
        # Filling first keeps pandas from converting by way of floats.
        values = filled.to_numpy(dtype=np.uint64 if unsigned else np.int64)
    except OverflowError:  # They are too long for that, and stay Python's.
        return column
    return pd.Series(
        pd.arrays.IntegerArray(values, missing) if missing.any() else values, copy=False
    )


def plain_column(values: Any) -> pd.Series:
    """One column as float64, integers, bool, category, dates or objects, without its labels."""
    if type(values) is np.ndarray and values.dtype == float:
        return pd.Series(values, copy=False)
    if isinstance(values, pd.Series) and values.dtype in _PLAIN:
        return values.reset_index(drop=True)
    values = _from_polars(values) if library_of(values) == "polars" else _exact(values)
    column = pd.Series(values, copy=False).reset_index(drop=True)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or dtype.kind in "mMc":
        return column
    if dtype.kind in "iu":
        return _integers(column)
    if dtype.kind == "b" and not column.hasnans:
        return column.astype(bool)
    if dtype.kind == "f":
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), copy=False)
    missing = column.isna().to_numpy()
    objects = np.where(missing, np.nan, column.to_numpy(dtype=object))
    inferred = types.infer_dtype(objects, skipna=True)
    if inferred in _FLOAT_KINDS or missing.all():
        return pd.Series(objects.astype(float))
    if inferred == "integer":
        return _integers(pd.Series(objects, dtype=object))
    if inferred == "boolean" and not missing.any():
        return pd.Series(objects.astype(bool))
    return pd.Series(objects, dtype=object)


def labelled_column(values: Any, index: pd.Index, name: Any) -> pd.Series:
    """A plain column with row labels, as the code in a formula sees it."""
    column = plain_column(values)
    column.index = index
    column.name = name
    return column


def is_numeric(column: pd.Series) -> bool:
    """Whether a plain column holds numbers, and not truth values, labels or dates."""
    if column.dtype == object:
        return types.infer_dtype(column, skipna=True) == "integer"
    return column.dtype.kind in "fiu"


def warn_if_rounded(name: str, labels: pd.Series) -> None:
    """Warn of identifiers that reached us as floats too long to be exact."""
    if labels.dtype == float and labels.abs().between(EXACT, np.inf, "left").any():
        warn(
            f"{name!r} holds numbers of 16 digits or more as floats, which cannot tell such "
            "identifiers apart. Read the column with dtype='Int64' or dtype=str.",
            DataWarning,
        )


def missing_rows(values: Any) -> Array:
    """Which rows of a column or matrix have a missing value."""
    missing = np.asarray(pd.isna(values.array if isinstance(values, pd.Series) else values))
    return missing if missing.ndim == 1 else np.asarray(missing.any(axis=1))


def align(values: Any, index: pd.Index | None, what: str) -> Any:
    """Put labelled `values` in the order of `index`; leave unlabelled ones as they are."""
    if index is None or not isinstance(values, pd.Series | pd.DataFrame):
        return values
    own = values.index
    if len(own) != len(index) or own.equals(index):
        return values
    if own.is_unique and index.is_unique and index.isin(own).all():
        return values.loc[index]
    positions = pd.RangeIndex(len(own))
    if own.equals(positions) or index.equals(positions):
        return values
    raise DataError(
        f"The index of {what} does not match the data's. Align the two, or pass {what} as a "
        "NumPy array to match rows by position."
    )


class Table:
    """A pandas or polars frame, or a mapping of columns. The original is never written to."""

    def __init__(self, data: Any) -> None:
        refuse_dask(data)
        if library_of(data) == "polars" and hasattr(data, "lazy"):
            data = data.lazy().collect()
        elif isinstance(data, pd.DataFrame):
            data = data.copy(deep=False)
        elif isinstance(data, Mapping):
            scalars = all(np.ndim(value) == 0 for value in data.values())
            data = pd.DataFrame(
                {name: _exact(values) for name, values in data.items()},
                index=[0] if scalars else None,
            )
        elif library_of(data) == "pyarrow":
            data = data.to_pandas(integer_object_nulls=True)
        elif isinstance(data, np.ndarray) and data.dtype.names:
            data = pd.DataFrame(data)
        else:
            raise DataError(
                "With a formula, the data must be a pandas or polars DataFrame or a dict of "
                f"columns; got {type(data).__name__}."
            )
        self._data = data
        self.names = list(data.columns)
        self.index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(data))
        # Python's parser normalises identifiers: the micro sign in a formula arrives as mu.
        self._spelling = {unicodedata.normalize("NFKC", str(name)): name for name in self.names}
        self._spelling.update({name: name for name in self.names})

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: Any) -> bool:
        return name in self._spelling

    def __getitem__(self, name: Any) -> pd.Series:
        return plain_column(self._data[self.spelling(name)])

    def labelled(self, name: Any) -> pd.Series:
        """A column with the table's row labels."""
        label = self.spelling(name)
        return labelled_column(self._data[label], self.index, label)

    def labels_only(self, rows: Array) -> "Table":
        """The table for work on columns that were already read and cut to a mask of rows."""
        twin = copy.copy(self)
        twin.index = self.index[rows]
        return twin

    def spelling(self, name: Any) -> Any:
        """The frame's own label for the column that a formula calls `name`."""
        if name not in self:
            raise self.absent(name)
        if self.names.count(self._spelling[name]) > 1:
            raise DataError(f"The data have more than one column named {name!r}; rename one.")
        return self._spelling[name]

    def looks_shifted(self) -> bool:
        """Whether `read_csv` seems to have moved each value one column to the left.

        That happens when every row but the header ends in a separator: the first column
        becomes a nameless index and the last one is left empty.
        """
        if not isinstance(self._data, pd.DataFrame) or not len(self) or self.index.name:
            return False
        positions = self.index.dtype.kind == "i" and self.index.is_unique
        last = self._data.iloc[:, -1]
        unnamed = str(last.name).startswith("Unnamed")
        return not positions and not unnamed and bool(last.isna().all())

    def absent(self, name: Any) -> DataError:
        """The error for a name that is not a column, with the likely cause."""
        names = [str(column) for column in self.names]
        problem = f"There is no column {name!r} in the data."
        for separator in ";\t|,":
            if any(separator in column and str(name) in column for column in names):
                return DataError(
                    f"{problem} Several names stand in one column ({listing(names, 2)}), so the "
                    f"file's separator is {separator!r}: read it with "
                    f"pandas.read_csv(path, sep={separator!r}), and add decimal=',' if it has "
                    "decimal commas."
                )
        folded = {column.strip("\ufeff \xa0\"'").casefold(): column for column in names}
        close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
        if close:
            return DataError(f"{problem} Did you mean {folded[close[0]]!r}?")
        return DataError(
            f"{problem} Its columns are {listing(names, 12)}. If those are not the file's "
            "header, read it again with the right skiprows=, sep= and encoding=."
        )


def new_table(data: Any) -> Table:
    """New data for a formula. A Series is one column if it is named by text, else one row."""
    if isinstance(data, pd.Series):
        is_row = all(isinstance(label, str) for label in data.index)
        data = data.to_frame().T if is_row else data.to_frame()
    return Table(data)


def by_row(values: Array, index: pd.Index | None) -> Any:
    """A value for each row: a Series if the rows have labels."""
    return values if index is None else pd.Series(values, index=index)
