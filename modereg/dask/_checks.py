"""Check all the rows of a Dask frame in one pass, as `check_sample` does in memory."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from ..data._sample import (
    Sample,
    check_finite,
    check_rows,
    check_varies,
    finite_part,
    spans_constant,
    whitener_of_gram,
)
from ..formula._input import Layout
from ..numerics._linalg import cross, triangle
from ._partitions import Partitions

# Enough for starting values within a few Newton steps of the maximum, and for the plots.
_PILOT_ROWS = 50_000


class _Moments(NamedTuple):
    """The summary statistics that the checks need from a block of rows."""

    rows: int
    weight: float
    sums: Any  # Weighted column sums of the design matrix.
    grams: dict[str, Any]  # X'WX of each matrix.
    low: float  # The extremes of the response.
    high: float
    pilots: list[Sample]
    extra: Any


def _measure(
    sample: Sample, response: str, matrices: dict[str, list[str]], share: float, extra: Any
) -> _Moments:
    y = sample.endog
    weights = np.ones(len(y)) if sample.weights is None else sample.weights
    check_finite(finite_part(sample), [response])
    for name, columns in matrices.items():
        check_finite(sample.arrays[name], columns)
    drawn = np.random.default_rng(len(y)).random(len(y)) < share
    drawn[sample.exog.argmax(axis=0)] = True  # Include each category in this partition.
    return _Moments(
        rows=len(y),
        weight=weights.sum(),
        sums=weights @ sample.exog,
        grams={name: cross(sample.arrays[name], sample.weights) for name in matrices},
        low=y.min(),
        high=y.max(),
        pilots=[replace(sample.take(drawn), keep=drawn[:0], index=None, table=None)],
        extra=extra(sample),
    )


def _add(parts: list[_Moments]) -> _Moments:
    first, *rest = parts
    return _Moments(
        rows=sum(part.rows for part in parts),
        weight=sum(part.weight for part in parts),
        sums=sum(part.sums for part in parts),
        grams={name: sum(part.grams[name] for part in parts) for name in first.grams},
        low=min(part.low for part in parts),
        high=max(part.high for part in parts),
        pilots=[pilot for part in parts for pilot in part.pilots],
        extra=sum((part.extra for part in rest), first.extra),
    )


def joined(samples: list[Sample]) -> Sample:
    """Concatenate several samples, and rescale the weights to mean one."""
    endog = np.concatenate([sample.endog for sample in samples])
    arrays = {
        name: np.concatenate([sample.arrays[name] for sample in samples])
        for name in samples[0].arrays
    }
    if "weights" in arrays:
        arrays["weights"] /= arrays["weights"].mean()
    return Sample(endog, arrays, np.ones(len(endog), dtype=bool), None)


def _triangle(partitions: Partitions, name: str) -> Array:
    """The R factor of a matrix's QR factorisation, from the stacked R factors of its partitions."""
    return partitions.total(
        lambda sample: triangle(sample.arrays[name], sample.weights),
        lambda parts: triangle(np.vstack(parts)),
    )


def check_partitions(
    partitions: Partitions, layout: Layout, extra: Callable[[Sample], Any]
) -> tuple[Partitions, Any]:
    """Check the data, find the intercept for `layout`, and draw the pilot sample.

    The sum of `extra` over the partitions is computed in the same pass, and is also returned.
    """
    measure = functools.partial(
        _measure,
        response=layout.response,
        matrices=dict(layout.names),
        share=_PILOT_ROWS / max(partitions.nobs, 1),
        extra=extra,
    )
    found = partitions.total(measure, _add)
    check_rows(0 if found is None else found.rows, max(map(len, layout.names.values())))
    check_varies(found.low, found.high, layout.response)

    pilot = joined(found.pilots)
    for name, columns in layout.names.items():
        exact = functools.partial(_triangle, partitions, name)
        pilot.whiteners[name] = whitener_of_gram(found.grams[name], exact, found.weight, columns)
    has_intercept = () in layout.designs["exog"].terms
    means = found.sums / found.weight
    layout.constant = 0 if has_intercept else None
    layout.has_constant = has_intercept or spans_constant(means, pilot.whiteners["exog"])

    mean_weight = partitions.reader.mean_weight * found.weight / found.rows
    reader = replace(partitions.reader, mean_weight=mean_weight)
    span = (found.low, found.high)
    return Partitions(found.rows, partitions.frame, reader, span, pilot), found.extra
