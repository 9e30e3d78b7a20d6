"""Design matrices from formulas.

Patsy parses the formula and chooses the coding. Its objects cannot be pickled, so a `Design` stores
the coding as built-in types and arrays, which are saved with a result and sent to Dask workers.
"""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from .._errors import DataError, DataWarning, listing, warn
from .._limits import CELLS, COLUMNS, Limit
from .._typing import Array
from ..data._table import Table, check_levels, refuse_numbers_as_text, warn_if_partly_labelled
from ..storage._tagged import Tagged
from .terms._caller import Caller
from .terms._factor import Factor, Value, read_columns, recode

# The factors of one block of columns, each with its contrast matrix or None.
Coding = list[tuple[str, Array | None]]


def _products(blocks: Sequence[Coding], data: Mapping[str, Array], shape: tuple[int, int]) -> Array:
    """Build the design columns of `blocks` from the factors' numeric values and level codes."""
    matrix = np.ones(shape, order="F")
    columns = iter(matrix.T)
    for block in blocks:
        parts = [
            np.atleast_2d(data[code].T) if contrast is None else contrast.T[:, data[code]]
            for code, contrast in block
        ]
        # Patsy lets the leftmost factor of an interaction vary fastest.
        for combination in itertools.product(*reversed(parts)):
            column = next(columns)
            for part in combination:
                with np.errstate(all="ignore"):  # Later checks report non-finite columns.
                    column *= part
    return matrix


class Design(Tagged, tag="design"):
    """The right-hand side of a formula."""

    def __init__(self, terms: list[tuple[str, ...]], caller: Caller) -> None:
        self.terms = terms
        codes = dict.fromkeys(code for term in terms for code in term)
        self.factors = {code: Factor(code, caller) for code in codes}
        self.names: list[str] = []
        self.slices: dict[str, slice] = {}
        self.blocks: list[Coding] = []

    def variables(self, term: tuple[str, ...]) -> list[str]:
        """The columns of the data that a term uses."""
        return list(dict.fromkeys(name for code in term for name in self.factors[code].columns))

    def learn(self, values: Mapping[str, Value], rows: int, limit: Limit = COLUMNS) -> None:
        """Determine the levels, contrasts and column names from the estimation sample."""
        examples = {code: self._example(code, values[code], rows) for code in self.factors}
        limit.check(self._fewest_columns(values), "The number of regressors is at least")
        terms = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in self.terms]
        try:
            (info,) = patsy.design_matrix_builders([terms], lambda: iter([examples]), 0)
        except patsy.PatsyError as error:
            raise DataError(f"Cannot code the formula's terms: {error}") from None
        self.names = list(info.column_names)
        limit.check(len(self.names), "The number of regressors is")
        self.slices = dict(info.term_name_slices)
        self.blocks = [
            [(f.name(), getattr(sub.contrast_matrices.get(f), "matrix", None)) for f in sub.factors]
            for subterms in info.term_codings.values()
            for sub in subterms
        ]

    def _fewest_columns(self, values: Mapping[str, Value]) -> int:
        """Lower bound on the number of columns, found before patsy builds its contrast matrices."""

        def width(code: str, omitted: int) -> int:
            levels = self.factors[code].levels
            if levels is None:
                return math.prod(values[code].data.shape[1:])
            return len(levels) - omitted if values[code].contrast is None else 1

        own = sum(math.prod(width(code, 1) for code in term) for term in self.terms)
        # An interaction and its lower-order terms span every combination of its levels.
        return max([own, *(math.prod(width(code, 0) for code in term) for term in self.terms)])

    def drop_intercept(self) -> None:
        """Drop the intercept column, which the fixed effects absorb."""
        self.terms = self.terms[1:]
        self.names = self.names[1:]
        self.blocks = self.blocks[1:]
        del self.slices["Intercept"]
        self.slices = {name: slice(s.start - 1, s.stop - 1) for name, s in self.slices.items()}

    def _example(self, code: str, value: Value, rows: int) -> Any:
        if value.levels is None:
            self.factors[code].labels = value.labels
            return np.zeros((1, *value.data.shape[1:]))
        levels = self.factors[code].levels = value.used_levels()
        check_levels(code, levels, value.declared)
        warn_if_partly_labelled(code, levels)
        if len(levels) < 2:
            raise DataError(
                f"{code!r} has the single level {listing(levels)} in the estimation sample, so it "
                "is constant and collinear with an intercept. Drop it from the formula."
            )
        if len(levels) >= rows:
            raise DataError(
                f"{code!r} has {len(levels)} levels in {rows} observations, too many to estimate a "
                "coefficient for each. Drop it, or convert it to numbers."
            )
        contrast = restrict_contrast(value.contrast, value.levels, levels, code)
        return patsy.builtins.C(levels, contrast, levels)

    def matrix(self, values: Mapping[str, Value], rows: int) -> Array:
        """The design matrix, from the factors' values on complete rows."""
        data = {code: self._coded(code, values[code]) for code in self.factors}
        self._check_width(data)
        CELLS.check(rows * len(self.names), "The number of observations times regressors is")
        return _products(self.blocks, data, (rows, len(self.names)))

    def with_factors(self, codes: Iterable[str]) -> tuple[list[int], list[str]]:
        """Column positions of the terms that contain any of `codes`, and those terms' factors."""
        terms = [term for term in self.terms if set(term) & set(codes)]
        spans = (self.slices[":".join(term)] for term in terms)
        positions = sorted(j for span in spans for j in range(span.start, span.stop))
        return positions, list(dict.fromkeys(code for term in terms for code in term))

    def part(self, values: Mapping[str, Value], rows: int, codes: Iterable[str]) -> Array:
        """The columns of the design matrix for the terms that contain any of `codes`."""
        positions, needed = self.with_factors(codes)
        data = {code: self._coded(code, values[code]) for code in needed}
        widths = self.widths()
        starts = itertools.accumulate(widths, initial=0)
        blocks = [block for block, start in zip(self.blocks, starts) if start in set(positions)]
        return _products(blocks, data, (rows, len(positions)))

    def widths(self) -> list[int]:
        """The number of columns in each block."""

        def width(code: str, contrast: Array | None) -> int:
            if contrast is not None:
                return contrast.shape[1]
            labels = self.factors[code].labels
            if labels is not None:
                return len(labels)
            # Storage format 1 kept no labels, but the names number the columns of such a factor.
            numbers = re.findall(re.escape(code) + r"\[(\d+)\]", " ".join(self.names))
            return max(map(int, numbers), default=0) + 1

        return [math.prod(itertools.starmap(width, block)) for block in self.blocks]

    def _check_width(self, data: Mapping[str, Array]) -> None:
        """Raise DataError if the number of columns differs from that in the fit."""

        def width(code: str, contrast: Array | None) -> int:
            return math.prod(data[code].shape[1:]) if contrast is None else contrast.shape[1]

        total = sum(math.prod(itertools.starmap(width, block)) for block in self.blocks)
        if total != len(self.names):
            several = [code for code, values in data.items() if values.ndim == 2] or data
            raise DataError(
                f"{listing(several)} gives a different number of columns than it did in the fit. "
                "Compute these columns in the data before the fit."
            )

    def _coded(self, code: str, value: Value) -> Array:
        levels = self.factors[code].levels
        if levels is not None:
            return recode(value, levels, code)
        if value.levels is not None:
            refuse_numbers_as_text(code, value.levels, opt_in=False)
            raise DataError(f"{code!r} was numeric in the fit, but is {listing(value.levels)}.")
        fitted = self.factors[code].labels
        if fitted is None or value.labels == fitted:
            return value.data
        if value.labels is None or Counter(value.labels) != Counter(fitted):
            raise DataError(
                f"{code!r} gives the columns {listing(value.labels or [0])} here, but gave "
                f"{listing(fitted)} in the fit. For dummies write C(g), which keeps its levels."
            )
        return value.data[:, [value.labels.index(label) for label in fitted]]

    def crossing_terms(self) -> list[str]:
        """The factors whose value in one row depends on the other rows."""
        return [code for code, factor in self.factors.items() if factor.depends_on_other_rows()]

    def new_matrix(self, table: Table) -> Array:
        """The design matrix of new data, with a row of NaN where a value is missing."""
        factors = list(self.factors.values())
        columns, keep = read_columns(factors, table, {})
        for code in self.crossing_terms():
            warn(
                f"The term {code!r} depends on the other rows, as a lag, a rank or a group mean "
                "does. It is computed from the new rows alone, so each prediction depends on "
                "which other rows are passed. To avoid that, compute it as a column before the "
                "fit.",
                DataWarning,
            )
        matrix = np.full((len(table), len(self.names)), np.nan)
        if keep.any():
            values, keep, _ = evaluate(factors, columns, keep, table)
            values_by_code = dict(zip(self.factors, values))
            matrix[keep] = self.matrix(values_by_code, int(keep.sum()))
        return matrix


def evaluate(
    factors: Sequence[Factor],
    columns: Mapping[str, Any],
    keep: Array,
    table: Table,
    learning: bool = False,
) -> tuple[list[Value], Array, dict[str, int]]:
    """Evaluate the factors on the rows where all of them are defined.

    Returns the values, the mask of those rows, and each factor's number of undefined rows.
    """
    methods = (factor.learn if learning else factor.evaluate for factor in factors)
    values = [method(columns, keep, table) for method in methods]
    masks = {factor.code: value.undefined() for factor, value in zip(factors, values)}
    undefined = {code: int(mask.sum()) for code, mask in masks.items() if mask.any()}
    if undefined:
        defined = ~np.logical_or.reduce(list(masks.values()))
        values = [value.take(defined) for value in values]
        keep = keep.copy()
        keep[keep] = defined
    return values, keep, undefined


def _named_level(reference: Any, levels: list[Any]) -> Any:
    """The level that `reference` denotes in patsy: the level itself, or else a position."""
    if (
        reference not in levels
        and isinstance(reference, int)
        and abs(reference + 0.5) < len(levels)
    ):
        return levels[reference]
    return reference


def restrict_contrast(contrast: Any, levels: list[Any], used: list[Any], code: str) -> Any:
    """Restrict a `contrast` defined on `levels` to the levels in `used`, keeping its meaning."""
    if contrast is None or len(used) == len(levels):
        return contrast
    contrast = contrast() if callable(contrast) else contrast
    in_use = set(used)
    rows = [j for j, level in enumerate(levels) if level in in_use]
    for kind, attribute in ((patsy.Treatment, "reference"), (patsy.Sum, "omit")):
        if isinstance(contrast, kind) and getattr(contrast, attribute) is not None:
            level = _named_level(getattr(contrast, attribute), levels)
            if level not in in_use:
                raise DataError(
                    f"{code!r} takes {level!r} as its base level, but no observation in the "
                    f"estimation sample has it. Choose one of {listing(used)}."
                )
            return kind(level)
    if isinstance(contrast, patsy.Poly):
        scores = np.arange(len(levels)) if contrast.scores is None else np.asarray(contrast.scores)
        return patsy.Poly(scores[rows]) if len(scores) == len(levels) else contrast
    if isinstance(contrast, patsy.ContrastMatrix) and len(contrast.matrix) == len(levels):
        return patsy.ContrastMatrix(contrast.matrix[rows], contrast.column_suffixes)
    if np.shape(contrast)[:1] == (len(levels),):
        return np.asarray(contrast)[rows]
    return contrast
