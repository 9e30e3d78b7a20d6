"""A Dask frame as a stream of samples: every pass adds up small pieces from its partitions."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from .._errors import import_extra
from .._typing import Array
from ..data._per_row import option_sources
from ..data._sample import Sample
from ..data._table import Table
from ..formula._design import evaluate
from ..formula._factor import Value
from ..formula._formulas import Formulas, response_numbers

T = TypeVar("T")

_FAN_IN = 8  # The pieces that one task adds up, which bounds what a worker holds at once.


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


@dataclass(frozen=True)
class Partitions:
    """A Dask frame and its reader; after `check_partitions`, also what is known of all its rows."""

    frame: Any
    reader: Reader
    rows: int
    span: tuple[float, float] = (0.0, 0.0)  # Of the response.
    pilot: Any = None  # A small random sample, with the whiteners of all the rows.

    def projected(self, columns: Sequence[str] = ()) -> Any:
        table = Table(self.frame._meta)
        labels = map(table.spelling, [*self.reader.columns, *columns])
        return self.frame[list(dict.fromkeys(labels))]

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


def lazy_series(frame: Any, task: Callable[[pd.DataFrame], pd.Series]) -> Any:
    """A Dask Series of floats, from a function of each partition."""
    return frame.map_partitions(task, meta=pd.Series(index=frame._meta.index, dtype=float))
