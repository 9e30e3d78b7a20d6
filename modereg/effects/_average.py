"""Predictions and marginal effects, averaged by group over the sample or over new data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, warn
from .._options import track
from .._typing import Array
from ..data._sample import Sample
from ..data._table import missing_rows, new_table, read_options
from ..formula._absorbed import MISSING
from ..formula._input import Layout
from ..formula.terms._factor import sort_levels
from ..numerics._linalg import row_blocks
from ._changes import UNCHANGED, Change, Frame, Tangent
from ._prediction import Predictor, Rows, new_rows
from ._settings import Settings, set_variables, settings
from ._variables import (
    Contrast,
    Examples,
    Variable,
    check_variables,
    describe_variables,
    examples,
    join_examples,
    no_effect,
)

# Applies a task to the observations, and combines its results if the data are partitioned. The task
# may also read the additional columns that are named.
Total = Callable[[Callable[[Sample], Any], Callable[[list[Any]], Any], Sequence[str]], Any]
# For each group, an array with a row per task. Each row holds the weighted sums of the prediction,
# of its gradient in the coefficients and of its gradient in the fixed effects, then the sum at any
# posterior draws, and then the total weight.
Sums = dict[tuple[Any, ...], Array]

_DRAW_CELLS = 40_000  # Observations times draws that are evaluated at once; they fit in the cache.

_NO_LEVEL = (
    "it is also absorbed, and some observations have no estimated fixed effect at its other "
    "values. Write the absorbed term as C(g), or average over a subset of the observations"
)
_NO_SLOPE = (
    "a term has no finite derivative or value for some observations, as with a square root at zero"
)


class Averages(NamedTuple):
    """Average marginal effects or predictions, with a row for each group and task."""

    labels: pd.Index
    estimates: Array
    gradient: Array  # With respect to the coefficients.
    by_level: Array  # The gradient with respect to the fixed effects.
    draws: Array  # A column for each of the predictor's posterior draws, if it has any.

    def take(self, rows: Array) -> "Averages":
        return Averages(*(part[rows] for part in self))


def _sums_by_draw(
    predictor: Predictor, rows: Rows, weights: Array, tangent: Tangent | None = None
) -> Array:
    """At each posterior draw, the weighted sum of the predictions or of their derivatives."""
    if predictor.draws is None:
        return np.zeros(0)
    sums = []
    for block in row_blocks(len(predictor.draws), 1 + _DRAW_CELLS // len(weights)):
        draws = predictor.draws[None, block]
        linear = draws @ rows.x.T + rows.offset
        if tangent is None:
            values = predictor.response(linear)[0]
        else:
            direction = draws[..., tangent.positions] @ tangent.x.T + tangent.offset
            values = predictor.response.rate(linear, direction)[0]
        sums.append(values @ weights)
    return np.concatenate(sums)


def _summed(predictor: Predictor, frame: Frame, tasks: Sequence[Contrast | Change]) -> Array:
    """The `Sums` of one block of observations."""
    weights = frame.weights
    linear = predictor.linear(frame.rows)

    def prediction(change: Change) -> Array:
        rows = frame.changed(change)
        values, slopes = predictor.response(predictor.linear(rows))
        gradient, by_level = predictor.gradient(rows, weights * slopes)
        by_draw = _sums_by_draw(predictor, rows, weights)
        return np.concatenate([[weights @ values], gradient.ravel(), by_level, by_draw])

    def derivative(variable: Variable) -> Array:
        tangent = frame.tangent(variable.name, variable.numeric, variable.values)
        direction = predictor.coefficients[:, tangent.positions] @ tangent.x.T + tangent.offset
        rates, in_linear, in_direction = predictor.response.rate(linear, direction)
        gradient, by_level = predictor.gradient(frame.rows, weights * in_linear)
        gradient[:, tangent.positions] += (weights * in_direction) @ tangent.x
        by_draw = _sums_by_draw(predictor, frame.rows, weights, tangent)
        return np.concatenate([[weights @ rates], gradient.ravel(), by_level, by_draw])

    def one(task: Contrast | Change) -> Array:
        if isinstance(task, Change):
            return prediction(task)
        if task.low is None or task.high is None:
            return derivative(task.variable)
        return prediction(task.high) - prediction(task.low)

    steps = track(tasks, "Averaging the draws", predictor.draws is not None)
    return np.array([np.append(one(task), weights.sum()) for task in steps])


def _add(parts: Sequence[Sums]) -> Sums:
    total: Sums = {}
    for part in parts:
        for label, sums in part.items():
            total[label] = total.get(label, 0.0) + sums
    return total


def new_sample(
    layout: Layout, data: Any, weights: Any, shifts: Mapping[str, Any], nobs: int
) -> Sample:
    """The complete rows of new data, weighted by the model's weight column if it has one."""
    rows = new_rows(layout, data, strict=False, **shifts)
    count = len(rows.x)
    table = new_table(data) if layout.designs or hasattr(data, "columns") else None
    if weights is None and "weights" in layout.sources:
        weights = layout.sources["weights"]
        if weights is None or (isinstance(weights, str) and weights not in (table or ())):
            raise DataError(
                "The model has weights, but the new data do not supply them. Pass their weights "
                "as weights=, or weights=1 for an unweighted average."
            )
    arrays = {"exog": rows.x, "offset": rows.offset}
    arrays |= read_options({"weights": weights}, table, rows.labels, count)
    keep = ~np.any([missing_rows(array) for array in arrays.values()], axis=0)
    keep &= arrays.get("weights", 1) > 0
    if rows.levels is not None:
        arrays["effects"] = rows.levels
        unknown = int((keep & (rows.levels < MISSING).any(axis=1)).sum())
        keep &= (rows.levels >= 0).all(axis=1)
        if unknown and keep.sum() != nobs:  # Otherwise the fit dropped these rows too.
            warn(
                f"{unknown} rows of data are in groups with no estimated fixed effect, and are "
                "left out of the average. The average describes the remaining rows only.",
                DataWarning,
            )
    if not keep.any():
        raise DataError(
            "No row of data has all the model's variables, so there is nothing to average. Check "
            "data for missing values."
        )
    arrays = {name: array[keep] for name, array in arrays.items()}
    return Sample(np.full(keep.sum(), np.nan), arrays, keep, rows.labels, table)


@dataclass(frozen=True)
class Population:
    """The observations to average over, grouped by `by`.

    `weights` overrides their weights, and `at` sets some of their variables to given values.
    """

    layout: Layout
    total: Total
    by: Any = None
    weights: Any = None
    at: Any = None

    def over_frames(
        self, names: list[str], task: Callable[[Frame], Any], combine: Callable[[list[Any]], Any]
    ) -> Any:
        """Apply `total` to a task on `Frame` objects in which the variables `names` can vary."""
        layout = self.layout  # Dask workers receive these attributes, but not the data.
        by = self.by
        weights = self.weights
        needed = [*layout.regressors(), *names, *set_variables(layout, self.at)]
        if layout.absorbed and set(needed) & set(layout.absorbed.variables):
            needed += layout.absorbed.variables
        options = [*(by if isinstance(by, list | tuple) and len(by) < 10 else [by]), weights]
        return self.total(
            lambda sample: task(Frame.of(layout, sample, needed, by, weights)),
            combine,
            [option for option in options if option is not None],
        )

    def variables(self, wanted: Any) -> list[Variable]:
        def task(frame: Frame) -> Examples:
            frame.check_unchanged()
            return examples(frame)

        names = check_variables(self.layout, wanted)
        seen = self.over_frames(names, task, join_examples)
        return describe_variables(self.layout, names, seen, wanted is not None)

    def _settings(self) -> Settings:
        names = set_variables(self.layout, self.at)
        return settings(self.variables(names) if names else [], self.at)

    def _covering_at(self, variable: Variable) -> Variable:
        """Extend a variable's range to its values in `at`, where derivatives are taken."""
        if variable.levels or variable.name not in (self.at or ()):
            return variable
        given = pd.Series(np.ravel(self.at[variable.name]), dtype=float)
        return replace(variable, values=pd.concat([variable.values, given]))

    def predictions(self, predictor: Predictor) -> Averages:
        if self.layout.regressors():
            self.over_frames([], Frame.check_unchanged, lambda parts: None)
        index = pd.Index(["all"])
        averages = self.average(predictor, [], [UNCHANGED], index, self._settings())
        if not np.isfinite(averages.estimates).all():
            raise DataError(
                "The prediction is not defined for some observations at the values in at. Check "
                "for the log of a negative number, or a combination that has no fixed effect."
            )
        labels = averages.labels
        return averages._replace(labels=labels.droplevel(-1) if labels.nlevels > 1 else labels)

    def effects(self, predictor: Predictor, wanted: Any) -> Averages:
        values = self._settings()
        variables = [self._covering_at(variable) for variable in self.variables(wanted)]
        contrasts = [contrast for variable in variables for contrast in variable.contrasts()]
        if not contrasts:
            raise DataError(
                "None of the model's variables has a marginal effect that can be computed."
            )
        names = [variable.name for variable in variables]
        index = pd.Index([contrast.name for contrast in contrasts])
        averages = self.average(predictor, names, contrasts, index, values)
        undefined = ~np.isfinite(averages.estimates)
        for j in np.flatnonzero(undefined.reshape(-1, len(contrasts)).any(axis=0)):
            no_effect(
                contrasts[j].name, self.why_undefined(contrasts[j].variable), wanted is not None
            )
        return averages.take(~undefined)

    def why_undefined(self, variable: Variable) -> str:
        absorbed = self.layout.absorbed
        return _NO_LEVEL if absorbed and variable.name in absorbed.variables else _NO_SLOPE

    def average(
        self,
        predictor: Predictor,
        names: list[str],
        tasks: Sequence[Contrast | Change],
        index: pd.Index,
        values: Settings | None = None,
    ) -> Averages:
        """Average each task: a marginal effect of one of `names`, or a prediction at a value.

        The index has a level for each grouping variable and each list in `at`, and then `index`.
        """
        set_names, set_labels, set_changes = values or settings([], {})

        def at_each(part: Frame) -> Array:
            return np.vstack([_summed(predictor, part.after(own), tasks) for own in set_changes])

        def task(frame: Frame) -> Sums:
            return _add([{key: at_each(part)} for key, part in frame.blocks()])

        sums = self.over_frames(names, task, _add)
        labels = sort_levels([label for label, table in sums.items() if table[0, -1] > 0])
        if not labels:
            raise DataError(
                "No observation has both a nonmissing value of by and a positive weight, so there "
                "is nothing to average."
            )
        table = np.vstack([sums[label] for label in labels])
        table = table[:, :-1] / table[:, -1:]
        titles = []
        if self.by is not None:
            several = isinstance(self.by, list | tuple) and len(self.by) == len(labels[0])
            ways = self.by if several else [self.by]
            titles = [way if isinstance(way, str) else getattr(way, "name", None) for way in ways]
        if titles or set_names:
            keys = [(*group, *at, name) for group in labels for at in set_labels for name in index]
            index = pd.MultiIndex.from_tuples(keys, names=[*titles, *set_names, index.name])
        draws = 0 if predictor.draws is None else len(predictor.draws)
        ends = [predictor.coefficients.size, table.shape[1] - 1 - draws]
        return Averages(index, table[:, 0], *np.split(table[:, 1:], ends, axis=1))
