"""A model at given values of its parameters and fixed effects, and its predictions there."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from .._errors import DataError
from .._typing import Array
from ..dask._sources import for_new_data
from ..data._table import by_row
from ..effects._average import Population, new_sample
from ..effects._prediction import Predictor, Rows, needs_levels, new_rows, sample_rows
from ._specification import Specification

Spec = TypeVar("Spec", bound=Specification)


def rows_of(spec: Specification, data: Any = None, transform: bool = True, **shifts: Any) -> Rows:
    """Return the design of new data or of the estimation sample, with any offset or exposure."""
    if data is None:
        return sample_rows(spec.sample, **shifts)
    return new_rows(spec.layout, data, transform, **shifts)


def population_of(
    spec: Specification, data: Any, by: Any, weights: Any, at: Any = None, **shifts: Any
) -> Population:
    """Return the observations to average over: `data`, or by default the estimation sample."""
    source = spec.source
    if data is not None:
        sample = new_sample(spec.layout, data, weights, shifts, spec.nobs)
        return Population(spec.layout, lambda task, *_: task(sample), by, at=at)
    if any(value is not None for value in shifts.values()):
        raise ValueError(
            "offset= and exposure= can only be used with data=. Omit them to average over the "
            "estimation sample, which has its own offset and exposure."
        )
    lost_frame = source.in_memory and spec.layout.designs and spec.sample.table is None
    if lost_frame or not source.has_rows:
        raise DataError(
            "This result no longer holds its data frame, as happens after saving or "
            "remove_data(). Pass the observations to average over as data=."
        )
    return Population(spec.layout, source.total, by, weights, at)


class Solution(NamedTuple, Generic[Spec]):
    """A specification with values for its parameters and for any fixed effects."""

    spec: Spec
    params: Array
    fixef: list[Array] | None = None

    @classmethod
    def at(cls, spec: Spec, params: Array) -> "Solution[Spec]":
        """The solution whose fixed effects are optimal for these parameters."""
        has_groups = spec.layout.absorbed or spec.layout.random
        return cls(spec, params, spec.best_effects(params) if has_groups else None)

    @property
    def predictor(self) -> Predictor:
        spec = self.spec
        if spec.layout.absorbed and self.fixef is None:
            raise needs_levels(spec.layout)
        return Predictor(self.params[None, : spec.k_exog], spec.inverse_link, self.fixef or ())

    def pilot(self) -> "Solution[Spec]":
        """Return this solution on the sample of `Specification.pilot`."""
        return self._replace(spec=self.spec.pilot())

    def _on_samples(self, task: Callable[["Solution[Spec]"], Any]) -> Callable[[Any], Any]:
        """Wrap `task` as a function of one partition. It holds no data, so workers can get it."""
        light = self._replace(spec=self.spec.without_data())
        return lambda sample: task(light._replace(spec=light.spec.on(sample)))

    def total(self, task: Callable[["Solution[Spec]"], Any], combine: Callable[[Any], Any]) -> Any:
        """Apply `task` to each partition of the data and combine the results."""
        return self.spec.source.total(self._on_samples(task), combine)

    def for_each_row(self, task: Callable[["Solution[Spec]"], Any]) -> Any:
        """Evaluate `task` for each observation; lazily if the data are not in memory."""
        return self.spec.source.for_each_row(self._on_samples(task))

    def predict(self, data: Any = None, transform: bool = True, **shifts: Any) -> Any:
        """Predict the conditional mode or quantile for new data or the estimation sample.

        The predictions are labelled if the data are.
        """

        def predicted(part: Solution[Spec], frame: Any = None) -> Any:
            rows = rows_of(part.spec, frame, transform, **shifts)
            return by_row(part.predictor(rows), rows.labels)

        if data is None:
            return self.for_each_row(predicted)
        light = self._replace(spec=self.spec.without_data())
        return for_new_data(data, self.spec.layout, transform, lambda new: predicted(light, new))
