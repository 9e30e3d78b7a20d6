"""Recognise text columns that are really numbers, missing values or misspelt levels."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, listing, warn
from .._typing import Array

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
    """Check the levels of a category. `declared` is true if the user asked for one."""
    texts = [level for level in levels if isinstance(level, str)]
    if texts and not declared:
        refuse_numbers_as_text(name, levels)
    marks = [text for text in texts if _marks_missing(text)]
    if marks:
        message = (
            f"Column {name!r} has the level {listing(marks)}, which looks like a mark for a "
            f"missing value. If it is, read the file with na_values=[{listing(marks)}]."
        )
        if not declared and any(mark.strip() in _SURELY_MISSING for mark in marks):
            raise DataError(f"{message} To keep it as a level, write C({name}).")
        warn(message, DataWarning)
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


def as_numbers(column: pd.Series, name: str, role: str) -> Array:
    """A plain column as floats, or an error that says why it is not numeric."""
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
