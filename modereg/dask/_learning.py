"""Learn a formula's levels and stateful terms over all partitions of a Dask frame."""

import ast
import copy
import itertools
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError
from ..data._checks import check_rows
from ..data._per_row import option_sources
from ..data._table import Table
from ..formula._factor import Factor, Value, read_columns, sort_levels
from ..formula._formulas import FormulaInput, Formulas, response_numbers, warn_undefined
from ..formula._layout import Layout
from ..formula._transforms import Center, merge_moments
from ._partitions import Evaluated, Partitions, Reader

_PROBE_ROWS = 7


def _refusal(code: str, reason: str) -> DataError:
    return DataError(
        f"The term {code!r} cannot be learned over the partitions of a Dask frame: {reason}. "
        "Compute it as a column first. Row-wise functions, C(), center() and standardize() work."
    )


def _check_mergeable(factor: Factor) -> bool:
    """Whether the factor has a state, which must be one that partitions can add up."""
    calls = factor.stateful_calls()
    for call, kind in calls:
        if not issubclass(kind, Center):
            raise _refusal(factor.code, "it needs all its values at once")
        if any(other is not call and other in list(ast.walk(call)) for other, _ in calls):
            raise _refusal(factor.code, "it nests one stateful function in another")
    return bool(calls)


def _learn_states(partitions: Partitions) -> None:
    reader = partitions.reader

    def states(frame: pd.DataFrame) -> list[dict[int, Any]] | None:
        own = copy.deepcopy(reader)
        return None if own.evaluate(frame) is None else [f.states for f in own.formulas.factors]

    def merge(parts: list[list[dict[int, Any]]]) -> list[dict[int, Any]]:
        return [{j: merge_moments([p[j] for p in same]) for j in same[0]} for same in zip(*parts)]

    for factor, learned in zip(reader.formulas.factors, partitions.gather(states, merge) or ()):
        factor.states = learned


def _plain(value: Value) -> Any:
    return (
        value.data if value.levels is None else np.array([*value.levels, None], object)[value.data]
    )


def _check_row_wise(factor: Factor, frame: pd.DataFrame, found: Evaluated, whole: Value) -> None:
    """Raise if a few rows alone give other values than they do within their partition."""
    used = np.flatnonzero(found.keep)
    for few in (slice(_PROBE_ROWS), slice(-_PROBE_ROWS, None)):
        table = Table(frame.iloc[used[few]])
        try:
            alone = _plain(factor.evaluate(*read_columns([factor], table, {}), table))
            within = _plain(whole.take(few))
            close = np.array_equal if within.dtype == object else np.allclose
            same = bool(close(alone, within))
        except (DataError, TypeError):
            same = False
        if not same:
            raise _refusal(factor.code, "its value in one row depends on other rows")


class _Findings(NamedTuple):
    rows: int
    used: int
    undefined: Counter[str]
    # For each factor: a value with one row for each level in use, or with no rows for numbers.
    examples: list[Value] | None


def _merge_examples(code: str, values: tuple[Value, ...]) -> Value:
    first = values[0]
    if len({value.levels is None for value in values}) > 1:
        raise DataError(f"{code!r} is numeric in some partitions and text in others.")
    if first.levels is None:
        return first
    levels = list(dict.fromkeys(itertools.chain(*(value.levels or [] for value in values))))
    levels = levels if first.ordered else sort_levels(levels)
    used = set(itertools.chain(*(value.used_levels() for value in values)))
    return first._replace(data=np.flatnonzero([level in used for level in levels]), levels=levels)


def _scan(partitions: Partitions) -> _Findings:
    reader = partitions.reader
    factors = reader.formulas.factors

    def look(frame: pd.DataFrame) -> _Findings:
        found = reader.evaluate(frame)
        if found is None or not found.keep.any():
            return _Findings(len(frame), 0, Counter(found.undefined if found else {}), None)
        response_numbers(found.values[0], factors[0].code)
        examples = []
        for factor, value in zip(factors, found.values):
            if not factor.code.isidentifier():
                _check_row_wise(factor, frame, found, value)
            rows = (
                value.data[:0].copy()
                if value.levels is None
                else np.flatnonzero(np.bincount(value.data))
            )
            if value.contrast is not None and factor.contrast() is None:
                raise _refusal(factor.code, "its contrast is not given directly in C()")
            # Patsy's contrasts cannot be pickled, so they stay behind.
            examples.append(value._replace(data=rows, contrast=None))
        return _Findings(len(frame), int(found.keep.sum()), Counter(found.undefined), examples)

    def add(parts: list[_Findings]) -> _Findings:
        rows, used, undefined, examples = zip(*parts)
        columns = zip(*(part for part in examples if part is not None))
        merged = [_merge_examples(factor.code, values) for factor, values in zip(factors, columns)]
        return _Findings(sum(rows), sum(used), sum(undefined, Counter()), merged or None)

    return partitions.gather(look, add)


def read_partitions(
    source: FormulaInput, options: Mapping[str, Any], matrices: Mapping[str, Any]
) -> tuple[Layout, Partitions]:
    """The counterpart of `read_input` for a Dask frame. `check_partitions` comes next."""
    if not isinstance(getattr(source.data, "_meta", None), pd.DataFrame):
        raise DataError("Of Dask's collections, only a DataFrame can be fitted.")
    sources = option_sources(options)
    arrays = [name for name, value in sources.items() if value is None]
    if arrays or source.subset is not None:
        raise DataError(
            f"With a Dask frame, {arrays[0] if arrays else 'subset'} cannot be an array. Name a "
            "column, or filter the frame first."
        )
    table = Table(source.data._meta)
    formulas = Formulas(source, {k: v for k, v in matrices.items() if v is not None}, table)
    partitions = Partitions(source.data, Reader(formulas, dict(options)), 0)
    if sum(map(_check_mergeable, formulas.factors)):
        _learn_states(partitions)
    findings = _scan(partitions)
    warn_undefined(findings.undefined)
    check_rows(findings.used, 1)
    for name, values in formulas.by_design(findings.examples or []).items():
        design = formulas.designs[name]
        contrasts = {code: design.factors[code].contrast() for code in values}
        design.learn(
            {c: v._replace(contrast=contrasts[c]) for c, v in values.items()}, findings.used
        )
    layout = formulas.layout(dropped=findings.rows - findings.used)
    layout.sources = sources
    return layout, Partitions(source.data, partitions.reader, findings.used)
