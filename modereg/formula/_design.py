"""Design matrices from formulas.

Patsy parses the formula and chooses the coding. Its objects cannot be pickled, so a `Design`
keeps the outcome as plain data, which is saved with a result and sent to Dask workers.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from .._errors import DataError, listing
from .._typing import Array
from ..data._table import Table
from ..data._text import check_levels, refuse_numbers_as_text
from ..storage._tagged import Tagged
from ._factor import Factor, Value, read_columns, recode


def parse(formula: Any) -> tuple[list[str], list[tuple[str, ...]]]:
    """The code of the factors left of ``~``, and that of each term's factors right of it."""
    if not isinstance(formula, str):
        raise DataError(f"A formula must be a string such as 'y ~ x'; got {type(formula)}.")
    try:
        description = patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        raise DataError(f"Cannot read the formula: {error}") from None
    left = [factor.code for term in description.lhs_termlist for factor in term.factors]
    return left, [tuple(f.code for f in term.factors) for term in description.rhs_termlist]


class Design(Tagged, tag="design"):
    """The right-hand side of a formula."""

    def __init__(
        self, terms: list[tuple[str, ...]], table: Table, namespace: Mapping[str, Any]
    ) -> None:
        self.terms = terms
        codes = dict.fromkeys(code for term in terms for code in term)
        self.factors = {code: Factor(code, table, namespace) for code in codes}
        self.names: list[str] = []
        self.slices: dict[str, slice] = {}
        # For each block of columns: its factors, each with its contrast matrix or None.
        self.blocks: list[list[tuple[str, Array | None]]] = []

    def variables(self, term: tuple[str, ...]) -> list[str]:
        """The columns of the data that a term uses."""
        return list(dict.fromkeys(name for code in term for name in self.factors[code].columns))

    def learn(self, values: Mapping[str, Value], rows: int) -> None:
        """Fix the levels, contrasts and column names from the estimation sample."""
        examples = {code: self._example(code, values[code], rows) for code in self.factors}
        terms = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in self.terms]
        try:
            (info,) = patsy.design_matrix_builders([terms], lambda: iter([examples]), 0)
        except patsy.PatsyError as error:
            raise DataError(f"Cannot code the formula's terms: {error}") from None
        self.names = list(info.column_names)
        self.slices = dict(info.term_name_slices)
        self.blocks = [
            [(f.name(), getattr(sub.contrast_matrices.get(f), "matrix", None)) for f in sub.factors]
            for subterms in info.term_codings.values()
            for sub in subterms
        ]

    def _example(self, code: str, value: Value, rows: int) -> Any:
        if value.levels is None:
            return np.zeros((1, *value.data.shape[1:]))
        levels = self.factors[code].levels = value.used_levels()
        check_levels(code, levels, value.declared)
        if len(levels) < 2:
            raise DataError(
                f"{code!r} has the single level {listing(levels)} in the rows used, so it is "
                "constant and collinear with an intercept. Drop it from the formula."
            )
        if len(levels) >= rows:
            raise DataError(
                f"{code!r} has {len(levels)} levels in {rows} rows, which leaves fewer rows than "
                "parameters. Drop it, or convert it to numbers."
            )
        return patsy.builtins.C(levels, value.contrast, levels)

    def matrix(self, values: Mapping[str, Value], rows: int) -> Array:
        """The design matrix, from the factors' values on complete rows."""
        data = {code: self._coded(code, values[code]) for code in self.factors}
        matrix = np.ones((rows, len(self.names)), order="F")
        columns = iter(matrix.T)
        for block in self.blocks:
            parts = [
                np.atleast_2d(data[code].T) if contrast is None else contrast.T[:, data[code]]
                for code, contrast in block
            ]
            # Patsy lets the leftmost factor of an interaction vary fastest.
            for combination in itertools.product(*reversed(parts)):
                column = next(columns)
                for part in combination:
                    with np.errstate(all="ignore"):  # The checks name non-finite columns.
                        column *= part
        return matrix

    def _coded(self, code: str, value: Value) -> Array:
        levels = self.factors[code].levels
        if levels is not None:
            return recode(value, levels, code)
        if value.levels is not None:
            refuse_numbers_as_text(code, value.levels, opt_in=False)
            raise DataError(f"{code!r} was numeric in the fit, but is {listing(value.levels)}.")
        return value.data

    def new_matrix(self, table: Table) -> Array:
        """The design matrix of new data, with a row of NaN where a value is missing."""
        factors = list(self.factors.values())
        columns, keep = read_columns(factors, table, {})
        matrix = np.full((len(table), len(self.names)), np.nan)
        if keep.any():
            values, keep, _ = evaluate(factors, columns, keep, table)
            values_by_code = dict(zip(self.factors, values))
            matrix[keep] = self.matrix(values_by_code, int(keep.sum()))
        return matrix


def evaluate(
    factors: Sequence[Factor], columns: Mapping[str, Any], keep: Array, table: Table
) -> tuple[list[Value], Array, dict[str, int]]:
    """The factors on the rows where all are defined, those rows, and counts of the others."""
    values = [factor.evaluate(columns, keep, table) for factor in factors]
    masks = {factor.code: value.undefined() for factor, value in zip(factors, values)}
    undefined = {code: int(mask.sum()) for code, mask in masks.items() if mask.any()}
    if undefined:
        defined = ~np.logical_or.reduce(list(masks.values()))
        values = [value.take(defined) for value in values]
        keep = keep.copy()
        keep[keep] = defined
    return values, keep, undefined
