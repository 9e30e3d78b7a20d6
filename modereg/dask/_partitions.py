"""A Dask frame as a data source. Each pass combines small results from its partitions."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from .._errors import DataError, import_extra
from .._typing import Array
from ..data._sample import Sample
from ..data._source import Source
from ..data._table import Table, is_numeric, option_sources, plain_column
from ..formula._design import evaluate
from ..formula._input import Formulas, response_numbers
from ..formula.terms._caller import Shipped
from ..formula.terms._factor import Value

T = TypeVar("T")

_FAN_IN = 8  # The number of results that one task combines, which bounds a worker's memory.
_MOST_BUCKETS = 32  # Each partition costs a task for each bucket of groups.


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
    columns: dict[str, Any]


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
        arrays = {name: array[keep] for name, array in arrays.items()}
        return Evaluated(table, values, keep, arrays, undefined, columns)

    def sample(self, frame: pd.DataFrame) -> Sample | None:
        found = self.evaluate(frame)
        if found is None or not found.keep.any():
            return None
        table, values, keep, arrays, *_ = found
        for name, factor_values in self.formulas.by_design(values).items():
            arrays[name] = self.formulas.designs[name].matrix(factor_values, len(values[0].data))
        if "weights" in arrays:
            arrays["weights"] = arrays["weights"] / self.mean_weight
        endog = response_numbers(values[0], self.formulas.response.code)
        sample = Sample(endog, arrays, keep, table.index, table)
        sample = sample if self.select is None else self.select(sample)
        return sample if len(sample.endog) else None


def _combine(combine: Callable[[list[T]], T], *pieces: T | None) -> T | None:
    present = [piece for piece in pieces if piece is not None]
    return combine(present) if present else None


def _delayed(task: Callable[..., Any], name: str) -> Any:
    shipped = Shipped(task)
    delayed = import_extra("dask", "dask").delayed
    return delayed(lambda *args: shipped(*args), name=f"modereg-{name}", pure=False)


def _tree(pieces: list[Any], combine: Callable[[list[T]], T]) -> Any:
    """Combine delayed results lazily, in a tree that joins a few at a time."""
    join = _delayed(functools.partial(_combine, combine), "sum")
    while len(pieces) > 1:
        pieces = [join(*pieces[i : i + _FAN_IN]) for i in range(0, len(pieces), _FAN_IN)]
    return pieces[0]


def _bucket_numbers(labels: pd.Index, count: int) -> Array:
    """A bucket for each label. Equal labels get the same one, whatever their dtypes."""
    column = plain_column(labels)
    if is_numeric(column) or column.dtype == bool:
        keys = column.to_numpy(dtype=float) + 0.0  # Adding zero turns -0 into 0.
    else:
        keys = column.astype(str).to_numpy(dtype=object)
    return pd.util.hash_array(keys) % count


def _on_sample(reader: Reader, task: Callable[[Sample], T], frame: pd.DataFrame) -> T | None:
    sample = reader.sample(frame)
    return None if sample is None else task(sample)


@dataclass(frozen=True, eq=False, repr=False)
class Partitions(Source):
    """A Dask frame and its reader, with summaries of the data once `check_partitions` has run."""

    frame: Any
    reader: Reader
    extremes: tuple[float, float] = (0.0, 0.0)  # The minimum and maximum of the response.
    drawn: Any = None  # A small random sample, with the whiteners of all the rows.
    # Delayed partitions, cached by the additional columns read, so that Dask does not plan every
    # pass again.
    _planned: dict[tuple[str, ...], list[Any]] = field(default_factory=dict, init=False)

    has_rows = True

    def __reduce__(self) -> tuple[Any, ...]:
        # A Dask frame is a task graph that refers to files, so it is not saved with a result.
        return Source(self.nobs).__reduce__()

    @property
    def sample(self) -> Sample:
        raise DataError(
            "This needs the data in memory, but the model was fitted to a Dask frame. Fit it to a "
            "sample in memory, such as data.sample(frac=0.01).compute()."
        )

    @property
    def pilot(self) -> Sample:
        return self.drawn

    @property
    def span(self) -> tuple[float, float]:
        return self.extremes

    def check_passes(self, method: str, advice: str) -> None:
        raise DataError(
            f"{method} would read a Dask frame hundreds of times. {advice}, or fit a sample in "
            "memory."
        )

    def check_column(self, name: Any, option: str) -> None:
        """Raise before any pass unless the value of `option` is the name of a column."""
        if not isinstance(name, str):
            raise ValueError(f"With a Dask frame, {option} must name one column, or two.")
        self.projected([name])

    def projected(self, columns: Sequence[str] = ()) -> Any:
        table = Table(self.frame._meta)
        labels = map(table.spelling, [*self.reader.columns, *columns])
        return self.frame[list(dict.fromkeys(labels))]

    def _pieces(
        self, task: Callable[[pd.DataFrame], Any], columns: Sequence[str] = ()
    ) -> list[Any]:
        key = tuple(columns)
        if key not in self._planned:
            self._planned[key] = self.projected(columns).to_delayed()
        return list(map(_delayed(task, "piece"), self._planned[key]))

    def gather(
        self,
        task: Callable[[pd.DataFrame], T | None],
        combine: Callable[[list[T]], T],
        columns: Sequence[str] = (),
    ) -> Any:
        """Run `task` on each partition and combine the results; None if all of them are None."""
        return _tree(self._pieces(task, columns), combine).compute()

    def total(
        self,
        task: Callable[[Sample], T],
        combine: Callable[[list[T]], T],
        columns: Sequence[str] = (),
    ) -> T:
        """One pass over the partitions' samples, in which `task` can also read `columns`."""
        if not all(isinstance(name, str) for name in columns):
            raise DataError("With a Dask frame, by= and weights= must name columns.")
        return self.gather(functools.partial(_on_sample, self.reader, task), combine, columns)

    def total_with_groups(
        self,
        task: Callable[[Sample], tuple[T, pd.DataFrame]],
        combine: Callable[[list[T]], T],
        columns: Sequence[str],
    ) -> tuple[T, int, Any]:
        """Like `total`, for a `task` that also returns a frame of sums by group.

        Also returns the number of groups, and the sum of the outer products of the group totals.
        Groups are assigned to buckets by label, and each bucket is reduced on a worker, so the
        client receives one small matrix however many groups there are.
        """
        buckets = min(self.frame.npartitions, _MOST_BUCKETS)
        reader = self.reader

        def split(frame: pd.DataFrame) -> list[Any]:
            found = _on_sample(reader, task, frame)
            if found is None:
                return [None] * (buckets + 1)
            piece, sums = found
            numbers = _bucket_numbers(sums.index.get_level_values(0), buckets)
            parts = (sums[numbers == bucket] for bucket in range(buckets))
            return [*(part if len(part) else None for part in parts), piece]

        def outer_products(sums: pd.DataFrame | None) -> tuple[int, Any]:
            return (0, 0.0) if sums is None else (len(sums), sums.to_numpy().T @ sums.to_numpy())

        pieces = self._pieces(split, columns)
        reduce = _delayed(outer_products, "outer")
        reduced = [reduce(_tree([p[j] for p in pieces], add_frames)) for j in range(buckets)]
        rest = _tree([piece[buckets] for piece in pieces], combine)
        total, *products = import_extra("dask", "dask").compute(rest, *reduced)
        return total, sum(count for count, _ in products), sum(outer for _, outer in products)

    def for_each_row(self, task: Callable[[Sample], Any]) -> Any:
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
    shipped = Shipped(task)
    meta = pd.Series(index=frame._meta.index, dtype=float)
    return frame.map_partitions(lambda part: shipped(part), meta=meta)
