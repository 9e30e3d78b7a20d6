"""Determine a formula's levels and stateful transforms from all partitions of a Dask frame."""

import copy
import itertools
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError
from ..data._sample import check_rows
from ..data._table import Table, option_sources
from ..formula._input import FormulaInput, Formulas, Layout, response_numbers, warn_undefined
from ..formula.terms._caller import Caller
from ..formula.terms._factor import MOST_VALUES, Factor, Value, sort_levels
from ..formula.terms._transforms import merge_moments
from ._partitions import Partitions, Reader
from ._row_wise import SampleRows, check_partition, check_term, refusal


def _learn_states(partitions: Partitions) -> None:
    reader = partitions.reader

    def states(frame: pd.DataFrame) -> list[dict[int, Any]] | None:
        learner = copy.deepcopy(reader)
        return (
            None
            if learner.evaluate(frame) is None
            else [f.states for f in learner.formulas.factors]
        )

    def merge(parts: list[list[dict[int, Any]]]) -> list[dict[int, Any]]:
        return [{j: merge_moments([p[j] for p in same]) for j in same[0]} for same in zip(*parts)]

    for factor, learned in zip(reader.formulas.factors, partitions.gather(states, merge) or ()):
        factor.states = learned


class _Findings(NamedTuple):
    rows: int
    used: int
    undefined: Counter[str]
    # For each factor: a value with one row for each level in use, or with no rows for numbers.
    examples: list[Value] | None = None
    sample_rows: SampleRows | None = None
    few: dict[str, list[Any] | None] = {}  # See `Formulas.few_values`.


def _example(factor: Factor, value: Value) -> Value:
    if value.contrast is not None and factor.contrast() is None:
        raise refusal(factor.code, "its contrast is not given directly in C()")
    if value.levels is None:
        return value._replace(data=value.data[:0].copy())
    # Patsy's contrasts cannot be pickled, so workers do not return them.
    return value._replace(data=np.flatnonzero(np.bincount(value.data)), contrast=None)


def _merge_examples(code: str, values: tuple[Value, ...]) -> Value:
    first = values[0]
    if len({value.levels is None for value in values}) > 1:
        raise DataError(
            f"{code!r} is numeric in some partitions and text in others. Give it one type, as with "
            "dtype= when you read the data."
        )
    if any(value.labels != first.labels for value in values):
        raise refusal(code, "its columns differ between partitions")
    if first.levels is None:
        return first
    # The order of the levels counts as user-specified only if every partition has it. Otherwise it
    # depends on how the file was split, as when each partition of a CSV file infers its own
    # categories.
    ordered = all(value.ordered and value.levels == first.levels for value in values)
    levels = list(dict.fromkeys(itertools.chain(*(value.levels or [] for value in values))))
    levels = levels if ordered else sort_levels(levels)
    used = set(itertools.chain(*(value.used_levels() for value in values)))
    codes = np.flatnonzero([level in used for level in levels])
    return first._replace(data=codes, levels=levels, ordered=ordered)


def _merge_few(parts: list[dict[str, list[Any] | None]]) -> dict[str, list[Any] | None]:
    merged: dict[str, list[Any] | None] = {}
    for name, values in itertools.chain(*(part.items() for part in parts)):
        before = merged.get(name, [])
        both = None if before is None or values is None else list({*before, *values})
        merged[name] = both if both is None or len(both) <= MOST_VALUES else None
    return merged


def _scan(partitions: Partitions) -> _Findings:
    reader = partitions.reader
    factors = reader.formulas.factors

    def look(frame: pd.DataFrame) -> _Findings:
        found = reader.evaluate(frame)
        if found is None or not found.keep.any():
            return _Findings(len(frame), 0, Counter(found.undefined if found else {}))
        response_numbers(found.values[0], factors[0].code)
        for factor in factors:
            check_partition(factor, found.table, found.keep)
        return _Findings(
            rows=len(frame),
            used=int(found.keep.sum()),
            undefined=Counter(found.undefined),
            examples=list(map(_example, factors, found.values)),
            sample_rows=SampleRows.of(frame, found),
            few=reader.formulas.few_values(found.columns, found.keep, found.values),
        )

    def add(parts: list[_Findings]) -> _Findings:
        by_factor = zip(*(part.examples for part in parts if part.examples is not None))
        merged = [_merge_examples(factor.code, same) for factor, same in zip(factors, by_factor)]
        sample_rows = [part.sample_rows for part in parts if part.sample_rows is not None]
        return _Findings(
            rows=sum(part.rows for part in parts),
            used=sum(part.used for part in parts),
            undefined=sum((part.undefined for part in parts), Counter()),
            examples=merged or None,
            sample_rows=SampleRows.join(sample_rows) if sample_rows else None,
            few=_merge_few([part.few for part in parts]),
        )

    return partitions.gather(look, add)


def read_partitions(
    source: FormulaInput, options: Mapping[str, Any], matrices: Mapping[str, Any]
) -> tuple[Layout, Partitions]:
    """The counterpart of `read_input` for a Dask frame. `check_partitions` comes next."""
    if not isinstance(getattr(source.data, "_meta", None), pd.DataFrame):
        raise DataError("Only a Dask DataFrame can be fitted, not another kind of Dask collection.")
    sources = option_sources(options)
    arrays = [name for name, value in sources.items() if value is None]
    if source.subset is not None:
        raise DataError("subset does not work with a Dask frame. Filter the frame first.")
    if arrays:
        raise DataError(
            f"With a Dask frame, {arrays[0]} cannot be an array. Name a "
            "column, or filter the frame first."
        )
    caller = Caller(Table(source.data._meta), source.namespace)
    formulas = Formulas(source, {k: v for k, v in matrices.items() if v is not None}, caller)
    for factor in formulas.factors:
        check_term(factor)
    partitions = Partitions(0, source.data, Reader(formulas, dict(options)))
    if any(factor.program().stateful for factor in formulas.factors):
        _learn_states(partitions)
    findings = _scan(partitions)
    if findings.sample_rows is not None:
        findings.sample_rows.check(formulas.factors)
    for factor in formulas.factors:
        factor.scope.extent = caller.extent._replace(rows=findings.rows)
    warn_undefined(findings.undefined)
    check_rows(findings.used, 1)
    for name, values in formulas.by_design(findings.examples or []).items():
        design = formulas.designs[name]
        contrasts = {code: design.factors[code].contrast() for code in values}
        design.learn(
            {c: v._replace(contrast=contrasts[c]) for c, v in values.items()}, findings.used
        )
    layout = formulas.layout(findings.rows - findings.used, findings.few)
    layout.sources = sources
    return layout, Partitions(findings.used, source.data, partitions.reader)
