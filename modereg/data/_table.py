"""Read the caller's columns and per-row options, in any ordinary form."""

import copy
import difflib
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from .._errors import DataError, DataWarning, listing, warn
from .._typing import Array

EXACT = 2**53  # Above this, floats cannot represent every integer.
_FLOAT_KINDS = {"floating", "mixed-integer-float", "decimal", "empty"}

_PLAIN = (np.dtype(float), np.dtype(np.int64), np.dtype(bool))


def library_of(value: Any) -> str:
    """The top-level package that defines the type of `value`, found without importing it."""
    return type(value).__module__.partition(".")[0]


def is_dask(value: Any) -> bool:
    """Whether `value` is a Dask collection."""
    return hasattr(type(value), "__dask_graph__")


def refuse_dask(*values: Any) -> None:
    """Raise DataError if a Dask collection reaches code that needs the data in memory."""
    if any(is_dask(value) for value in values):
        raise DataError(
            "This needs the data in memory, but got Dask data. Pass data.compute(), or a sample "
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
    if zone := getattr(values.dtype, "time_zone", None):  # NumPy's dates are in UTC.
        return pd.DatetimeIndex(values.to_numpy(), tz="UTC").tz_convert(zone)
    return values.to_numpy()


def _exact(values: Any) -> Any:
    """Convert a list with long integers to objects, lest a missing value turn them into floats."""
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
    except OverflowError:  # They exceed 64 bits, and remain Python integers.
        return column
    return pd.Series(
        pd.arrays.IntegerArray(values, missing) if missing.any() else values, copy=False
    )


def is_plain(values: Any) -> bool:
    """Whether `values` is a Series that `plain_column` would only strip of its labels."""
    if not (isinstance(values, pd.Series) and isinstance(values.dtype, np.dtype)):
        return False
    if values.dtype == object:
        return types.infer_dtype(values, skipna=False) == "string"
    return values.dtype in _PLAIN


def plain_column(values: Any) -> pd.Series:
    """One column as float64, integers, bool, category, dates or objects, without its labels."""
    if type(values) is np.ndarray and values.dtype == float:
        return pd.Series(values, copy=False)
    if is_plain(values):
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
    objects = column.to_numpy(dtype=object)
    missing = pd.isna(objects)
    objects = np.where(missing, np.nan, objects)
    inferred = types.infer_dtype(objects, skipna=True)
    if inferred in _FLOAT_KINDS or missing.all():
        return pd.Series(objects.astype(float))
    if inferred == "integer":
        return _integers(pd.Series(objects, dtype=object))
    if inferred == "boolean" and not missing.any():
        return pd.Series(objects.astype(bool))
    return pd.Series(objects, dtype=object)


def labelled_column(values: Any, index: pd.Index, name: Any) -> pd.Series:
    """A `plain_column` with row labels, as the code in a formula sees it."""
    column = plain_column(values)
    column.index = index
    column.name = name
    return column


def is_numeric(column: pd.Series) -> bool:
    """Whether a `plain_column` holds numbers, and not booleans, labels or dates."""
    if column.dtype == object:
        return types.infer_dtype(column, skipna=True) == "integer"
    return column.dtype.kind in "fiu"


def warn_if_rounded(name: str, labels: pd.Series) -> None:
    """Warn about identifiers that are stored as floats and are too long to be exact."""
    if labels.dtype == float and labels.abs().between(EXACT, np.inf, "left").any():
        warn(
            f"{name!r} holds numbers of 16 digits or more as floats, so rounding may have merged "
            "distinct identifiers. Read the column with dtype='Int64' or dtype=str.",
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
    labels = values.index
    if len(labels) != len(index) or labels.equals(index):
        return values
    if labels.is_unique and index.is_unique and index.isin(labels).all():
        return values.loc[index]
    positions = pd.RangeIndex(len(labels))
    if labels.equals(positions) or index.equals(positions):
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
        self._repeated = {name for name, count in Counter(self.names).items() if count > 1}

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
        """A copy with its index restricted to `rows`, for columns already read and subsetted."""
        twin = copy.copy(self)
        twin.index = self.index[rows]
        return twin

    def spelling(self, name: Any) -> Any:
        """The frame's own label for the column that a formula calls `name`."""
        if name not in self:
            raise self.absent(name)
        if self._spelling[name] in self._repeated:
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

    def closest(self, name: Any, cutoff: float = 0.6) -> str | None:
        """The column most like `name`, if its similarity in `difflib` reaches the cutoff."""
        folded = {str(own).strip("\ufeff \xa0\"'").casefold(): str(own) for own in self.names}
        close = difflib.get_close_matches(str(name).casefold(), folded, 1, cutoff)
        return folded[close[0]] if close else None

    def absent(self, name: Any) -> DataError:
        """The error for a name that is not a column, with the likely cause."""
        names = [str(column) for column in self.names]
        problem = f"There is no column {name!r} in the data."
        if name is not None and name in self.index.names:
            return DataError(f"{problem} It is in the index, so pass data.reset_index().")
        for separator in ";\t|,":
            if any(separator in column and str(name) in column for column in names):
                return DataError(
                    f"{problem} One column name contains several names ({listing(names, 2)}), so "
                    f"the file's separator is {separator!r}: read it with pandas.read_csv(path, "
                    f"sep={separator!r}), and add decimal=',' if it has decimal commas."
                )
        if (close := self.closest(name)) is not None:
            return DataError(f"{problem} Did you mean {close!r}?")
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


_NUMBER = re.compile(
    r"""[=('"]*[<>]?\s*[-+\u2212]?[$€£¥]?\s*[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*"""
    r"""([eE][-+]?\d+)?\s*[%$€£¥]?[-)'"]*"""
)
_SURELY_MISSING = {"", "."}
_PERHAPS_MISSING = {"-", "--", "\u2013", "\u2014", "?", "..", "na", "n/a", "n.a.", "nan", "null"}
_PERHAPS_MISSING |= {"#n/a", "#null!", "#value!", "#div/0!", "<na>", "\\n"}


def _marks_missing(value: Any) -> bool:
    return str(value).strip().casefold() in _SURELY_MISSING | _PERHAPS_MISSING


def refuse_numbers_as_text(name: str, values: Sequence[Any], opt_in: bool = True) -> None:
    """Raise if most of a text column's distinct values are numbers."""
    marks = [value for value in values if _marks_missing(value)]
    rest = [str(value) for value in values[:2000] if not _marks_missing(value)]
    numbers = [text for text in rest if _NUMBER.fullmatch(text.strip())]
    if 2 * len(numbers) <= len(rest):
        return
    others = [text for text in rest if not _NUMBER.fullmatch(text.strip())]
    fixes = []
    if any("," in text for text in numbers):
        fixes.append("decimal=',' if the comma is a decimal mark, or thousands=',' if not")
    if marks or others:
        fixes.append(f"na_values=[{listing(marks + others)}] if that means missing")
    advice = f"Read the file with pandas.read_csv(path, ...) and {'; '.join(fixes)}, or c"
    raise DataError(
        f"Column {name!r} is text, but it holds numbers (such as {listing(numbers, 3)}). "
        f"{advice if fixes else 'C'}onvert it with pandas.to_numeric."
        + (f" To treat each value as a category, write C({name})." if opt_in else "")
    )


def check_levels(name: str, levels: Sequence[Any], declared: bool) -> None:
    """Check a categorical variable's levels. `declared` is true if the user made it categorical."""
    texts = [level for level in levels if isinstance(level, str)]
    if texts and not declared:
        refuse_numbers_as_text(name, levels)
    marks = [text for text in texts if _marks_missing(text)]
    if marks:
        message = (
            f"Column {name!r} has the level {listing(marks)}, which looks like a code for a "
            f"missing value. If it is, read the file with na_values=[{listing(marks)}]."
        )
        if not declared and any(mark.strip() in _SURELY_MISSING for mark in marks):
            raise DataError(f"{message} To keep it as a level, write C({name}).")
        warn(message, DataWarning)
    numbers = {float(level): level for level in levels if isinstance(level, Real)} if texts else {}
    values = pd.to_numeric(pd.Series(texts), errors="coerce") if numbers else []
    if twins := [(numbers[value], text) for value, text in zip(values, texts) if value in numbers]:
        warn(
            f"{name!r} has both the number {twins[0][0]!r} and the text {twins[0][1]!r}, which are "
            "treated as different. This happens when files with different column types are "
            "stacked. If they are the same, convert the column with pd.to_numeric.",
            DataWarning,
        )
    spellings = defaultdict(list)
    for text in texts:
        folded = "".join(unicodedata.normalize("NFKC", text).split()).rstrip(".").casefold()
        spellings[folded].append(text)
    for alike in spellings.values():
        if len(alike) > 1:
            warn(
                f"Levels {listing(alike)} of {name!r} differ only in case or spaces (or in a final "
                "full stop or Unicode form), and are treated as different. If they are one level, "
                "recode them, as with .str.strip().str.lower().",
                DataWarning,
            )


def warn_if_partly_labelled(name: str, levels: Sequence[Any]) -> None:
    """Warn of a regressor whose levels are mostly numbers, with labels for a few special codes."""
    texts = [level for level in levels if isinstance(level, str)]
    numbers = sum(isinstance(level, Real) for level in levels)
    if texts and numbers > len(texts):
        warn(
            f"{name!r} is categorical, so each of its {len(levels)} values gets a dummy, but "
            f"{numbers} of them are numbers and only {listing(texts)} is text. pandas reads a "
            "Stata variable in this way if some codes have labels. If the labels mark missing "
            "values, convert it with pd.to_numeric(column.astype(object), errors='coerce').",
            DataWarning,
        )


def as_numbers(column: pd.Series, name: str, role: str) -> Array:
    """A `plain_column` as floats. Raises DataError, with the reason, if it is not numeric."""
    if column.dtype.kind in "fiub":
        return column.to_numpy(dtype=float, na_value=np.nan)
    values = list(column.dropna().unique())
    if column.dtype.kind == "O" and all(isinstance(v, Real | np.bool_) for v in values):
        return column.astype(float).to_numpy()
    if column.dtype.kind != "O":
        raise DataError(
            f"The {role} {name!r} has type {column.dtype}; convert it to real numbers first."
        )
    refuse_numbers_as_text(name, values, opt_in=False)
    raise DataError(f"The {role} {name!r} is text (such as {listing(values, 3)}), not numbers.")


def check_weights(weights: Array, name: str) -> None:
    """Raise unless the weights, ignoring missing ones, are finite and not negative."""
    for bad, cause in ((weights < 0, "negative"), (np.isinf(weights), "infinite")):
        if bad.any():
            raise DataError(f"The weights {name!r} are {cause} in {int(bad.sum())} rows.")


def read_option(
    value: Any, what: str, table: Table | None, index: pd.Index | None, rows: int
) -> pd.Series:
    """Read a per-row option, given as a column name, an array or a number, as a `plain_column`."""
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
        value = value.iloc[:, 0] if isinstance(value, pd.DataFrame) else np.asarray(value)[:, 0]
    if np.shape(value) != (rows,):
        raise DataError(
            f"{what} has shape {np.shape(value)}, but the data have {rows} rows. Its length "
            "must be that of the original data."
        )
    return plain_column(value)


class Labels(NamedTuple):
    """Marks a per-row option whose values are labels, not numbers."""

    value: Any


def grouping_options(by: Any) -> dict[str, Labels]:
    """The variables in `by` as per-row options. A long list of strings is labels, not names."""
    if by is None:
        return {}
    short_list = isinstance(by, list | tuple) and len(by) < 10
    ways = by if short_list and all(isinstance(way, str) for way in by) else [by]
    return {f"by{j or ''}": Labels(way) for j, way in enumerate(ways)}


def read_options(
    options: Mapping[str, Any], table: Table | None, index: pd.Index | None, rows: int
) -> dict[str, Array]:
    """The per-row options that were given, as floats unless they are `Labels`."""
    arrays = {}
    for name, value in options.items():
        if isinstance(value, Labels):
            labels = read_option(value.value, name, table, index, rows)
            warn_if_rounded(name, labels)
            # With a missing value, NumPy would round long integers to floats.
            gaps = labels.dtype.kind in "iu" and labels.hasnans
            arrays[name] = labels.to_numpy(dtype=object if gaps else None)
        elif value is not None:
            label = value if isinstance(value, str) else name
            arrays[name] = as_numbers(read_option(value, name, table, index, rows), label, name)
            if name == "weights":
                check_weights(arrays[name], label)
            if name == "until":  # A missing upper bound must not drop its row; see `count_faults`.
                arrays[name] = np.where(np.isnan(arrays[name]), -np.inf, arrays[name])
    return arrays


def option_sources(options: Mapping[str, Any]) -> dict[str, Any]:
    """For each option given: its column name or number, or None for an array."""
    values = {k: v.value if isinstance(v, Labels) else v for k, v in options.items()}
    return {k: v if np.isscalar(v) else None for k, v in values.items() if v is not None}


def combined_offset(arrays: Mapping[str, Array]) -> Any:
    """The offset plus the log of the exposure, of which either may be absent."""
    exposure = arrays.get("exposure", 1.0)
    if np.any(exposure <= 0):
        raise DataError(
            f"The exposure must be positive, but is not in {np.sum(exposure <= 0)} rows."
        )
    return arrays.get("offset", 0.0) + np.log(exposure)
