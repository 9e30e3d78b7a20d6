"""The effects after the bar in ``"y ~ x | firm + year"``, which get no columns of their own."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, listing, warn
from .._typing import Array
from ..data._table import Table
from ..data._text import check_levels
from ..numerics._effects import renumbered
from ..storage._tagged import Tagged
from ._design import evaluate, parse
from .terms._caller import Caller
from .terms._factor import Factor, read_columns
from .terms._habits import unquoted
from .terms._values import Value, is_own_category

# The codes of rows that have no effect. The last are levels that no rows of the fit connect.
MISSING = -1
_UNSEEN = -2
_UNCONNECTED = -3


def _outer_bars(formula: str) -> list[int]:
    """The positions of the bars that are in no bracket or quote, right of the tilde."""
    masked = unquoted(formula)
    depth = np.cumsum([(mark in "([{") - (mark in ")]}") for mark in masked])
    return [
        j for j, mark in enumerate(masked) if mark == "|" and not depth[j] and "~" in masked[:j]
    ]


def _is_no_truth_value(operand: str, table: Table) -> bool:
    """Whether one side of a bar is evidently not boolean."""
    quoted = re.fullmatch(r"""Q\((['"])(.*)\1\)""", operand)
    name = quoted[2] if quoted else operand
    if name in table:
        return pd.api.types.infer_dtype(table[name], skipna=True) not in ("boolean", "empty")
    return operand in ("0", "1") or operand.startswith("C(")


def split_absorbed(formula: Any, table: Table, absorb: bool) -> tuple[Any, str | None]:
    """The formula up to the bar, and the effects after it. A logical or is left as it is.

    In a model that can `absorb`, that is as likely a slip as meant, so it warns.
    """
    bars = _outer_bars(formula) if isinstance(formula, str) else []
    for bar in bars:
        left = re.split(r"[~+*:/|-]", formula[:bar])[-1].strip()
        right = re.split(r"[+*:/|^-]", formula[bar + 1 :])[0].strip()
        if (
            right in ("", left)
            or _is_no_truth_value(left, table)
            or _is_no_truth_value(right, table)
        ):
            if bar != bars[-1]:
                raise DataError(
                    f"The formula {formula!r} has more than one bar. List all the effects after "
                    "one, as in 'y ~ x | firm + year'. Instruments go in ivzqr."
                )
            return formula[:bar], formula[bar + 1 :]
        if absorb:
            warn(
                f"'{left} | {right}' is read as a logical or, as in patsy; write "
                f"I({left} | {right}) to say so. To absorb its effects, write | C({right}).",
                DataWarning,
            )
    return formula, None


class Absorbed(Tagged, tag="absorbed effects"):
    """The terms after the bar. Each has an effect for every combination of its factors' levels."""

    null_direction: list[Array] | None = None  # See `Effects`. One factor has none.

    def __init__(self, text: str, caller: Caller) -> None:
        # fixest writes the interaction firm:year as firm^year.
        masked = unquoted(text)
        text = "".join(":" if mark == "^" else own for mark, own in zip(masked, text))
        self.terms = [term for term in parse(text)[1] if term] if text.strip() else []
        if not self.terms:
            raise DataError("Name the effects after the bar, as in 'y ~ x | firm + year'.")
        codes = dict.fromkeys(code for term in self.terms for code in term)
        self.factors = {code: Factor(code, caller) for code in codes}
        for factor in self.factors.values():
            factor.levels = []  # This makes a category of numbers too.
        self.levels: list[pd.Index] = []  # Of each term.
        self.singletons = 0
        self.count = 0  # The effects that are free.

    @property
    def names(self) -> list[str]:
        return [":".join(term) for term in self.terms]

    @property
    def variables(self) -> list[str]:
        """The columns of the data that the terms use."""
        return list(dict.fromkeys(name for own in self.factors.values() for name in own.columns))

    def levels_of(self, name: str) -> list[Any]:
        """A variable's levels, if it is itself one of the factors."""
        for term, levels in zip(self.terms, self.levels):
            for j, code in enumerate(term):
                if is_own_category(code, name):
                    return levels.get_level_values(j).unique().tolist()
        return []

    def codes(self, values: Mapping[str, Value]) -> list[Array]:
        """For each term, a number for each row that increases with its levels."""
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
        """Fix the levels, and return each row's, with a column for each term."""
        for code, value in values.items():
            levels = value.levels or []
            if levels and isinstance(levels[0], str):
                check_levels(code, value.used_levels(), declared=True)
        codes = self.codes(values)
        for term, own in zip(self.terms, codes):
            examples = np.empty(own.max() + 1, dtype=np.intp)
            examples[own] = np.arange(len(own))
            self.levels.append(self._labels(term, values, examples))
        return np.array(codes).T

    def find(self, values: Mapping[str, Value]) -> Array:
        """The same for other rows. A code is negative where the fit has no estimate."""
        found = [
            levels.get_indexer(self._labels(term, values, slice(None)))
            for term, levels in zip(self.terms, self.levels)
        ]
        codes = np.array(found).T
        if self.null_direction is not None:
            moved = sum(change[own] for change, own in zip(self.null_direction, found))
            # Rounding leaves far less than this, and a random change of size one far more.
            codes[(np.abs(moved) > 1e-7) & (codes >= 0).all(axis=1)] = _UNCONNECTED
        return np.where(codes == -1, _UNSEEN, codes)

    def new_codes(self, table: Table, strict: bool) -> Array:
        """Those of new data. If `strict`, only a missing value may leave a row without them."""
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
        for name, term, own in zip(self.names, self.terms, codes.T):
            if (own == _UNSEEN).any():
                unseen = self._labels(term, values, own == _UNSEEN).unique().tolist()
                raise DataError(
                    f"{name!r} has the level {listing(unseen)}, which has no estimated effect: "
                    "the fit did not see it, or dropped it as a singleton."
                )
        apart = np.flatnonzero(codes[:, 0] == _UNCONNECTED)
        if len(apart):
            first = (self._labels(term, values, apart[:1]).tolist()[0] for term in self.terms)
            cell = " with ".join(f"{name} = {level!r}" for name, level in zip(self.names, first))
            raise DataError(
                f"The prediction for {cell} is not identified: no rows of the fit connect those "
                f"levels of the absorbed effects. {len(apart)} of the new rows are like that."
            )
