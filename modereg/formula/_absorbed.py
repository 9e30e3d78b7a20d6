"""The fixed effects in ``"y ~ x | firm + year"``, which are absorbed without dummy columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, listing
from .._typing import Array
from ..data._table import Table, check_levels
from ..numerics._effects import renumbered
from ..storage._tagged import Tagged
from ._design import evaluate
from ._parsing import parse
from .terms._caller import Caller
from .terms._factor import Factor, Value, is_own_category, read_columns
from .terms._syntax import unquoted

# Codes for rows with no estimated fixed effect. The last marks a combination of groups that are not
# connected in the estimation sample.
MISSING = -1
_UNSEEN = -2
_UNCONNECTED = -3


class Absorbed(Tagged, tag="absorbed effects"):
    """The fixed-effect terms after ``|``. Each combination of a term's levels is one group."""

    null_direction: list[Array] | None = None  # None for one-way fixed effects.

    def __init__(self, text: str, caller: Caller) -> None:
        # fixest writes the interaction firm:year as firm^year.
        masked = unquoted(text)
        text = "".join(":" if mark == "^" else character for mark, character in zip(masked, text))
        self.terms = [term for term in parse(text)[1] if term] if text.strip() else []
        if not self.terms:
            raise DataError(
                "Name the fixed effects after the bar (|), as in 'y ~ x | firm + year'."
            )
        codes = dict.fromkeys(code for term in self.terms for code in term)
        self.factors = {code: Factor(code, caller) for code in codes}
        for factor in self.factors.values():
            factor.levels = []  # Treat numeric variables as categorical too.
        self.levels: list[pd.Index] = []  # The groups of each term.
        self.singletons = 0
        self.count = 0  # The number of free fixed effects.

    @property
    def names(self) -> list[str]:
        return [":".join(term) for term in self.terms]

    @property
    def variables(self) -> list[str]:
        """The columns of the data that the terms use."""
        return list(
            dict.fromkeys(name for factor in self.factors.values() for name in factor.columns)
        )

    def levels_of(self, name: str) -> list[Any]:
        """A variable's levels, if it is itself one of the factors."""
        for term, levels in zip(self.terms, self.levels):
            for j, code in enumerate(term):
                if is_own_category(code, name):
                    return levels.get_level_values(j).unique().tolist()
        return []

    def codes(self, values: Mapping[str, Value]) -> list[Array]:
        """For each term, the group code of each row, numbered in the order of the levels."""
        numbers = []
        for term in self.terms:
            joint = values[term[0]].data
            for code in term[1:]:
                pairs = joint * len(values[code].levels or []) + values[code].data
                joint = np.unique(pairs, return_inverse=True)[1]
            numbers.append(renumbered(joint))
        return numbers

    def _labels(self, term: tuple[str, ...], values: Mapping[str, Value], rows: Any) -> pd.Index:
        columns = [
            pd.Index(values[code].take(rows).decoded().tolist(), name=code, tupleize_cols=False)
            for code in term
        ]
        return columns[0] if len(term) == 1 else pd.MultiIndex.from_arrays(columns)

    def learn(self, values: Mapping[str, Value]) -> Array:
        """Record the groups, and return each row's group codes, with a column for each term."""
        for code, value in values.items():
            levels = value.levels or []
            if levels and isinstance(levels[0], str):
                check_levels(code, value.used_levels(), declared=True)
        codes = self.codes(values)
        for term, level_codes in zip(self.terms, codes):
            examples = np.empty(level_codes.max() + 1, dtype=np.intp)
            examples[level_codes] = np.arange(len(level_codes))
            self.levels.append(self._labels(term, values, examples))
        return np.array(codes).T

    def find(self, values: Mapping[str, Value]) -> Array:
        """Group codes of new rows. A code is negative where no fixed effect was estimated."""
        found = [
            levels.get_indexer(self._labels(term, values, slice(None)))
            for term, levels in zip(self.terms, self.levels)
        ]
        codes = np.array(found).T
        if self.null_direction is not None:
            moved = sum(change[codes] for change, codes in zip(self.null_direction, found))
            # Rounding error is far below this tolerance, and a random shift of size one far above.
            codes[(np.abs(moved) > 1e-7) & (codes >= 0).all(axis=1)] = _UNCONNECTED
        return np.where(codes == -1, _UNSEEN, codes)

    def new_codes(self, table: Table, strict: bool) -> Array:
        """Group codes of new data. If `strict`, a group with no estimate raises DataError."""
        factors = list(self.factors.values())
        columns, keep = read_columns(factors, table, {})
        codes = np.full((len(table), len(self.terms)), MISSING)
        if not keep.any():
            return codes
        found, keep, _ = evaluate(factors, columns, keep, table)
        values = dict(zip(self.factors, found))
        codes[keep] = self.find(values)
        if strict:
            self._refuse_unknown(values, codes[keep])
        return codes

    def _refuse_unknown(self, values: Mapping[str, Value], codes: Array) -> None:
        for name, term, term_codes in zip(self.names, self.terms, codes.T):
            if (term_codes == _UNSEEN).any():
                unseen = self._labels(term, values, term_codes == _UNSEEN).unique().tolist()
                raise DataError(
                    f"{name!r} has the level {listing(unseen)}, which has no estimated fixed "
                    "effect: that group was not in the estimation sample, or was dropped as a "
                    "singleton. Remove those rows from the new data."
                )
        apart = np.flatnonzero(codes[:, 0] == _UNCONNECTED)
        if len(apart):
            first = (self._labels(term, values, apart[:1]).tolist()[0] for term in self.terms)
            cell = " with ".join(f"{name} = {level!r}" for name, level in zip(self.names, first))
            raise DataError(
                f"The prediction for {cell} is not identified: no observations in the estimation "
                f"sample connect those fixed-effect groups. This affects {len(apart)} of the new "
                "rows; remove them from the new data."
            )
