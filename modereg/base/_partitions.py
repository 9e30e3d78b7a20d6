"""A Dask frame as a stream of samples: every pass adds up small pieces from its partitions."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ._checks import check_finite, check_rows, check_varies, spans_constant, whitener_of_gram
from ._design import evaluate
from ._errors import import_extra
from ._factor import Value
from ._formulas import Formulas, response_numbers
from ._linalg import cross, triangle
from ._sample import Layout, Sample, option_sources
from ._table import Table
from ._typing import Array

T = TypeVar("T")

_FAN_IN = 8
_PILOT_ROWS = 50_000


def add_frames(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Add up the rows that have the same label."""
    stacked = pd.concat(frames)
    return stacked.groupby(level=list(range(stacked.index.nlevels)), sort=False).sum()


class Evaluated(NamedTuple):
    table: Table
    values: list[Value]
    keep: Array
    arrays: dict[str, Array]
    undefined: dict[str, int]


@dataclass(frozen=True)
class Reader:
    """Turns one partition into a sample. It holds no data, and is what workers receive."""

    formulas: Formulas
    options: Mapping[str, Any]
    mean_weight: float = 1.0
    select: Callable[[Sample], Sample] | None = None

    @property
    def columns(self) -> list[str]:
        named = (value for value in option_sources(self.options).values() if isinstance(value, str))
        return [*(column for factor in self.formulas.factors for column in factor.columns), *named]

    def evaluate(self, frame: pd.DataFrame) -> Evaluated | None:
        table = Table(frame)
        columns, arrays, keep = self.formulas.read(table, self.options, {})
        keep &= arrays.get("weights", 1.0) > 0
        if not keep.any():
            return None
        values, keep, undefined = evaluate(self.formulas.factors, columns, keep, table)
        return Evaluated(table, values, keep, {k: v[keep] for k, v in arrays.items()}, undefined)

    def sample(self, frame: pd.DataFrame) -> Sample | None:
        found = self.evaluate(frame)
        if found is None or not found.keep.any():
            return None
        table, values, keep, arrays, _ = found
        for name, own in self.formulas.by_design(values).items():
            arrays[name] = self.formulas.designs[name].matrix(own, len(values[0].data))
        if "weights" in arrays:
            arrays["weights"] = arrays["weights"] / self.mean_weight
        endog = response_numbers(values[0], self.formulas.response.code)
        sample = Sample(endog, arrays, keep, table.index, table)
        sample = sample if self.select is None else self.select(sample)
        return sample if len(sample.endog) else None


def _combine(combine: Callable[[list[T]], T], *pieces: T | None) -> T | None:
    present = [piece for piece in pieces if piece is not None]
    return combine(present) if present else None


def _on_sample(reader: Reader, task: Callable[[Sample], T], frame: pd.DataFrame) -> T | None:
    sample = reader.sample(frame)
    return None if sample is None else task(sample)


class _Moments(NamedTuple):
    rows: int
    weight: float
    sums: Any
    grams: dict[str, Any]
    low: float
    high: float
    pilots: list[Sample]
    extra: Any


@dataclass(frozen=True)
class Partitions:
    """A Dask frame and its reader; after `checked`, also what is known of all its rows."""

    frame: Any
    reader: Reader
    rows: int
    span: tuple[float, float] = (0.0, 0.0)  # Of the response.
    pilot: Any = None  # A small random sample, with the whiteners of all the rows.

    def projected(self, columns: Sequence[str] = ()) -> Any:
        table = Table(self.frame._meta)
        return self.frame[
            list(dict.fromkeys(map(table.spelling, [*self.reader.columns, *columns])))
        ]

    def gather(
        self,
        task: Callable[[pd.DataFrame], T | None],
        combine: Callable[[list[T]], T],
        columns: Sequence[str] = (),
    ) -> Any:
        """One pass: `task` on each partition, combined in a tree; None if every piece is."""
        delayed = import_extra("dask", "dask").delayed
        run = delayed(lambda frame: task(frame), name="modereg-piece", pure=False)
        join = delayed(lambda *parts: _combine(combine, *parts), name="modereg-sum", pure=False)
        pieces = [run(part) for part in self.projected(columns).to_delayed()]
        while len(pieces) > 1:
            pieces = [join(*pieces[i : i + _FAN_IN]) for i in range(0, len(pieces), _FAN_IN)]
        return pieces[0].compute()

    def total(
        self,
        task: Callable[[Sample], T],
        combine: Callable[[list[T]], T],
        columns: Sequence[str] = (),
    ) -> T:
        """One pass over the partitions' samples, which can also read `columns`."""
        return self.gather(functools.partial(_on_sample, self.reader, task), combine, columns)

    def lazy(self, task: Callable[[Sample], Any]) -> Any:
        """A Dask Series of the values that `task` gives for each partition's sample."""
        reader = self.reader

        def run(frame: pd.DataFrame) -> pd.Series:
            sample = reader.sample(frame)
            if sample is None:
                return pd.Series(index=frame.index[:0], dtype=float)
            return pd.Series(np.asarray(task(sample)), sample.row_labels)

        return lazy_series(self.projected(), run)

    def checked(self, layout: Layout, extra: Callable[[Sample], Any]) -> tuple["Partitions", Any]:
        """Check all rows as `check_sample` does, and draw the pilot.

        The same pass adds up `extra` over the samples, and returns that sum too.
        """
        share, response, matrices = (
            _PILOT_ROWS / max(self.rows, 1),
            layout.response,
            dict(layout.names),
        )

        def measure(sample: Sample) -> _Moments:
            y, weights = (
                sample.endog,
                np.ones(len(sample.endog)) if sample.weights is None else sample.weights,
            )
            check_finite(y, [response])
            for name, names in matrices.items():
                check_finite(sample.arrays[name], names)
            grams = {name: cross(sample.arrays[name], sample.weights) for name in matrices}
            drawn = np.random.default_rng(len(y)).random(len(y)) < share
            drawn[sample.exog.argmax(axis=0)] = True  # A row of every level that is here.
            pilot = replace(sample.take(drawn), keep=drawn[:0], index=None, table=None)
            return _Moments(
                len(y),
                weights.sum(),
                weights @ sample.exog,
                grams,
                y.min(),
                y.max(),
                [pilot],
                extra(sample),
            )

        def add(parts: list[_Moments]) -> _Moments:
            rows, weight, sums, grams, low, high, pilots, extras = zip(*parts)
            gram = {name: sum(part[name] for part in grams) for name in matrices}
            joined = list(itertools.chain(*pilots))
            return _Moments(
                sum(rows),
                sum(weight),
                sum(sums),
                gram,
                min(low),
                max(high),
                joined,
                sum(extras[1:], extras[0]),
            )

        found = self.total(measure, add)
        check_rows(0 if found is None else found.rows, max(map(len, matrices.values())))
        check_varies(found.low, found.high, response)
        arrays = {
            name: np.concatenate([p.arrays[name] for p in found.pilots])
            for name in found.pilots[0].arrays
        }
        endog = np.concatenate([part.endog for part in found.pilots])
        pilot = Sample(endog, arrays, np.ones(len(endog), dtype=bool), None)
        if "weights" in arrays:
            arrays["weights"] /= arrays["weights"].mean()
        for name, names in matrices.items():
            exact = functools.partial(self._triangle, name)
            pilot.whiteners[name] = whitener_of_gram(found.grams[name], exact, found.weight, names)
        layout.constant = 0 if () in layout.designs["exog"].terms else None
        layout.has_constant = (
            spans_constant(found.sums / found.weight, pilot.whiteners["exog"])
            or layout.constant == 0
        )
        reader = replace(
            self.reader, mean_weight=self.reader.mean_weight * found.weight / found.rows
        )
        return Partitions(
            self.frame, reader, found.rows, (found.low, found.high), pilot
        ), found.extra

    def _triangle(self, name: str) -> Array:
        return self.total(
            lambda s: triangle(s.arrays[name], s.weights), lambda parts: triangle(np.vstack(parts))
        )


def lazy_series(frame: Any, task: Callable[[pd.DataFrame], pd.Series]) -> Any:
    """A Dask Series of floats, from a function of each partition."""
    return frame.map_partitions(task, meta=pd.Series(index=frame._meta.index, dtype=float))
