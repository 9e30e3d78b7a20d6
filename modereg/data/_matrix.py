"""Read a matrix that the caller built, in any ordinary form."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, listing, warn
from .._typing import Array
from ._sample import constant_column
from ._table import Table, align, as_numbers, library_of, plain_column, refuse_dask


def read_matrix(values: Any, what: str, index: pd.Index | None) -> tuple[Array, list[str] | None]:
    """A matrix of floats, and its column names if it has any."""
    refuse_dask(values)
    values = align(values, index, what)
    if isinstance(values, pd.Series) or (library_of(values) == "polars" and len(values.shape) == 1):
        if values.name in (None, ""):
            return as_numbers(plain_column(values), what, "column")[:, None], None
        values = values.to_frame()
    if hasattr(values, "columns"):
        table = Table(values)
        matrix = np.empty((len(table), len(table.names)), order="F")
        for j, name in enumerate(table.names):
            matrix[:, j] = as_numbers(table[name], str(name), "column")
        return matrix, [str(name) for name in table.names]
    matrix = (
        np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else np.asarray(values)
    )
    if matrix.ndim not in (1, 2) or not matrix.size:
        raise DataError(f"{what} must be a matrix with a row for each observation.")
    matrix = matrix.reshape(len(matrix), -1)
    if matrix.dtype.kind not in "fiub":
        return read_matrix(pd.DataFrame(matrix).add_prefix(f"{what} "), what, None)[0], None
    return matrix.astype(float, copy=False), None


def default_names(matrix: Array, prefix: str) -> list[str]:
    constant = constant_column(matrix)
    names = [f"{prefix}{j + 1}" for j in range(matrix.shape[1] - (constant is not None))]
    if constant is not None:
        names.insert(constant, "const")
    return names


def _positions(names: list[str], given: list[str]) -> list[int | None]:
    """Position of each name among the `given` labels, matched exactly or else ignoring case."""
    places: list[int | None] = []
    for name in names:
        exact = [j for j, label in enumerate(given) if label == name]
        alike = [
            j
            for j, label in enumerate(given)
            if label not in names and label.strip().casefold() == name.casefold()
        ]
        found = exact or alike
        places.append(found[0] if len(found) == 1 and found[0] not in places else None)
    return places


def read_new_matrix(data: Any, what: str, names: list[str]) -> tuple[Array, pd.Index | None]:
    """New rows of a matrix whose columns are `names`, and their labels. A vector is one row."""
    if isinstance(data, pd.Series) and (len(names) > 1 or list(data.index) == names):
        data = data.to_frame().T
    matrix, given = read_matrix(data, what, None)
    if np.ndim(data) == 1 and len(names) > 1:
        matrix = matrix.T
    index = data.index if isinstance(data, pd.Series | pd.DataFrame) else None
    if given == [str(j) for j in range(matrix.shape[1])] and set(given) != set(names):
        given = None  # These are pandas' default column numbers, not names.
    places = _positions(names, given or [])
    if None not in places:
        return matrix[:, np.array(places)], index
    # A model of unnamed arrays calls its intercept "const", as the user's frame may well do.
    matched = {name for j, name in enumerate(names) if places[j] is not None}
    misplaced = "const" in matched and places[names.index("const")] != names.index("const")
    if matrix.shape[1] != len(names) or matched - {"const"} or misplaced:
        got = f"; got {listing(given, 20)}" if given else ""
        raise DataError(f"The new {what} must have the columns {listing(names, 20)}{got}.")
    if given is not None:
        warn(
            f"The column names of the new {what}, {listing(given)}, are not the model's, so its "
            f"columns are read by position as {listing(names)}. Rename them, or pass an array.",
            DataWarning,
        )
    return matrix, index
