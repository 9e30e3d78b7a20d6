"""Sources of a model's observations: memory, the partitions of a Dask frame, or removed data.

Code that sums a statistic over the observations, or computes a value for each one, goes through the
source, and so works for every kind of data. The Dask source is `dask._partitions.Partitions`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

from .._errors import DataError
from ..storage._tagged import Tagged
from ._sample import Sample

T = TypeVar("T")

NO_ROWS = (
    "This needs the estimation data, which remove_data() has removed. A fit to a Dask frame is "
    "also saved without its data. Fit the model again."
)


@dataclass(frozen=True, eq=False, repr=False)
class Source(Tagged, tag="source"):
    """The interface of a data source. This base class stands for data that were removed."""

    nobs: int

    has_rows: ClassVar[bool] = False
    in_memory: ClassVar[bool] = False

    @property
    def sample(self) -> Sample:
        """All the observations. Raises DataError, with the reason, if they are not in memory."""
        raise DataError(NO_ROWS)

    @property
    def pilot(self) -> Sample:
        """All the observations if they are in memory, and else a random sample of them."""
        return self.sample

    @property
    def span(self) -> tuple[float, float]:
        """The minimum and maximum of the response."""
        return self.sample.endog.min(), self.sample.endog.max()

    def total(
        self,
        task: Callable[[Sample], T],
        combine: Callable[[list[T]], T],
        columns: Sequence[str] = (),
    ) -> T:
        """The results of `task` on each part of the data, combined. It may also read `columns`."""
        return task(self.sample)

    def for_each_row(self, task: Callable[[Sample], Any]) -> Any:
        """The values that `task` gives for the observations; lazily, unless they are in memory."""
        return task(self.sample)

    def check_passes(self, method: str, advice: str) -> None:
        """Raise if the data cannot be read the hundreds of times that `method` needs."""


@dataclass(frozen=True, eq=False, repr=False)
class InMemory(Source, tag="source in memory"):
    stored: Sample

    has_rows = True
    in_memory = True

    @classmethod
    def of(cls, sample: Sample) -> "InMemory":
        return cls(len(sample.endog), sample)

    @property
    def sample(self) -> Sample:
        return self.stored
