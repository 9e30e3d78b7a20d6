"""Options that have a value for each row, such as weights, offsets and cluster labels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError
from .._typing import Array
from ._checks import check_weights
from ._table import Table, align, plain_column, refuse_dask, warn_if_rounded
from ._text import as_numbers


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
            if name == "until":  # A missing upper end must not drop its row; see `count_faults`.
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
