"""The choice between memory and Dask, for the models that work with both."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from ..data._sample import Sample
from ..data._source import InMemory, Source
from ..data._table import is_dask
from ..formula._input import FormulaInput, Layout, check_sample, read_input
from ._checks import check_partitions
from ._learning import read_partitions
from ._partitions import Partitions, lazy_series
from ._row_wise import check_prediction


def read_source(
    endog: Any,
    exog: Any,
    missing: str,
    options: dict[str, Any],
    matrices: Mapping[str, Any],
    count: Callable[[Sample], Any],
    wide: bool = False,
    smooths: bool = False,
) -> tuple[Layout, Source, Any]:
    """Read a model's data as `read_input` does, and add up `count` over them in the same pass."""
    if not (isinstance(endog, FormulaInput) and is_dask(endog.data)):
        layout, sample = read_input(
            endog, exog, missing, options, matrices, absorb=True, wide=wide, smooths=smooths
        )
        return layout, InMemory.of(sample), count(sample)
    if missing != "drop":
        raise ValueError("With a Dask frame, rows with missing values are always dropped.")
    layout, unchecked = read_partitions(endog, options, matrices)
    return layout, *check_partitions(unchecked, layout, count)


def selected(
    source: Source, layout: Layout, select: Callable[[Sample], Sample], nobs: int
) -> Source:
    """The `nobs` observations that `select` keeps, validated again. Updates `layout` in place."""
    if isinstance(source, Partitions):
        unchecked = replace(source, reader=replace(source.reader, select=select), nobs=nobs)
        return check_partitions(unchecked, layout, lambda sample: 0)[0]
    sample = select(source.sample)
    check_sample(layout, sample)
    return InMemory.of(sample)


def for_new_data(data: Any, layout: Layout, transform: bool, task: Callable[[Any], Any]) -> Any:
    """The values that `task` gives for the rows of new data; lazily for a Dask frame."""
    if not is_dask(data):
        return task(data)
    if transform and layout.designs:
        check_prediction(layout.designs["exog"])
    return lazy_series(data, task)
