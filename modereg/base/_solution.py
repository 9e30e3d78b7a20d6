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
    """The design of new data or of the fit, with the offset or exposure in `shifts` if given."""
    if data is None:
        return sample_rows(spec.sample, **shifts)
    return new_rows(spec.layout, data, transform, **shifts)


def population_of(
    spec: Specification, data: Any, by: Any, weights: Any, **shifts: Any
) -> Population:
    """The observations to average over: the rows of `data`, or else those of the fit."""
    source = spec.source
    if data is not None:
        sample = new_sample(spec.layout, data, weights, shifts, spec.nobs)
        return Population(spec.layout, lambda task, *_: task(sample), by)
    if any(value is not None for value in shifts.values()):
        raise ValueError("offset= and exposure= go with data=. The fit's rows have their own.")
    lost_frame = source.in_memory and spec.layout.designs and spec.sample.table is None
    if lost_frame or not source.has_rows:
        raise DataError(
            "This result holds no frame, as after saving or remove_data(). Pass the rows to "
            "average over as data=."
        )
    return Population(spec.layout, source.total, by, weights)


class Solution(NamedTuple, Generic[Spec]):
    """A specification, its parameters, and for each absorbed term the effect of every level."""

    spec: Spec
    params: Array
    fixef: list[Array] | None = None

    @classmethod
    def at(cls, spec: Spec, params: Array) -> "Solution[Spec]":
        """The solution whose fixed effects are optimal for these parameters."""
        return cls(spec, params, spec.best_effects(params) if spec.layout.absorbed else None)

    @property
    def predictor(self) -> Predictor:
        spec = self.spec
        if spec.layout.absorbed and self.fixef is None:
            raise needs_levels(spec.layout)
        return Predictor(self.params[None, : spec.k_exog], spec.inverse_link, self.fixef or ())

    def pilot(self) -> "Solution[Spec]":
        """The same solution for `Specification.pilot`."""
        return self._replace(spec=self.spec.pilot())

    def _on_samples(self, task: Callable[["Solution[Spec]"], Any]) -> Callable[[Any], Any]:
        """A function of one part of the data. It holds no other part, so workers can receive it."""
        light = self._replace(spec=self.spec.without_data())
        return lambda sample: task(light._replace(spec=light.spec.on(sample)))

    def total(self, task: Callable[["Solution[Spec]"], Any], combine: Callable[[Any], Any]) -> Any:
        """The results of `task` on each part of the data, combined."""
        return self.spec.source.total(self._on_samples(task), combine)

    def for_each_row(self, task: Callable[["Solution[Spec]"], Any]) -> Any:
        """The values that `task` gives for the observations; lazily, unless they are in memory."""
        return self.spec.source.for_each_row(self._on_samples(task))

    def predict(self, data: Any = None, transform: bool = True, **shifts: Any) -> Any:
        """The mode or quantile of each row of new data or of the fit, labelled if the data are."""

        def predicted(part: Solution[Spec], frame: Any = None) -> Any:
            rows = rows_of(part.spec, frame, transform, **shifts)
            return by_row(part.predictor(rows), rows.labels)

        if data is None:
            return self.for_each_row(predicted)
        light = self._replace(spec=self.spec.without_data())
        return for_new_data(data, self.spec.layout, transform, lambda new: predicted(light, new))
