"""The variables of a nonparametric modal regression: its regressors and its groups."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, listing
from .._limits import LOCAL_COLUMNS
from .._typing import Array
from ..base._specification import Specification
from ..data._sample import Sample
from ..data._table import check_levels, grouping_options
from ..formula._input import FormulaInput, Layout, read_input
from ._smoother import Group
from ._windows import FEWEST_NEAR

_FEWEST_VALUES = 5  # A local quadratic has three parameters, and needs more points to be local.


@dataclass(frozen=True, eq=False, repr=False)
class LocalSpecification(Specification, tag="local specification"):
    by: dict[str, str]  # The name to print for each grouping option.
    keys: list[tuple[Any, ...]]  # The labels of each group. Without `by`, one empty tuple.

    @property
    def regressors(self) -> list[str]:
        return [self.coefficient_names[j] for j in self.slopes]

    def label(self, key: tuple[Any, ...]) -> str:
        return ", ".join(f"{name} = {value}" for name, value in zip(self.by.values(), key))

    def group_codes(self, arrays: Mapping[str, Array], count: int) -> Array:
        """The position in `keys` of each row's group; -1 if there is none."""
        if not self.by:
            return np.zeros(count, dtype=int)
        codes, labels = pd.MultiIndex.from_arrays([arrays[name] for name in self.by]).factorize()
        positions = {key: j for j, key in enumerate(self.keys)}
        return np.array([*(positions.get(key, -1) for key in labels), -1])[codes]

    def groups(self) -> Iterator[Group]:
        sample = self.sample
        codes = self.group_codes(sample.arrays, self.nobs)
        weights = np.ones(self.nobs) if sample.weights is None else sample.weights
        x = sample.exog[:, self.slopes]
        for code in range(len(self.keys)):
            rows = np.flatnonzero(codes == code)
            yield Group(x[rows], sample.endog[rows], weights[rows] / weights[rows].mean(), rows)

    def check(self) -> None:
        super().check()
        for key, group in zip(self.keys, self.groups()):
            where = f" in the group {self.label(key)}" if key else ""
            if len(group.y) < FEWEST_NEAR:
                raise DataError(
                    f"There are only {len(group.y)} observations{where}. A nonparametric estimate "
                    f"needs at least {FEWEST_NEAR}, and several hundred to find a second mode."
                    + (" If by= is a continuous variable, make it a regressor." if key else "")
                )
            if _has_few_values(group.y):
                raise DataError(
                    f"The response {self.layout.response!r} has fewer than {_FEWEST_VALUES} "
                    f"distinct values{where}, but localmode needs a continuous response."
                )
            for name, column in zip(self.regressors, group.x.T):
                if _has_few_values(column):
                    raise DataError(
                        f"The regressor {name!r} has fewer than {_FEWEST_VALUES} distinct values"
                        f"{where}, but localmode smooths over continuous regressors. Pass a "
                        "categorical variable as by=, which fits each of its groups separately."
                    )


def _has_few_values(values: Array) -> bool:
    return all(len(np.unique(part)) < _FEWEST_VALUES for part in (values[:1000], values))


def _check_regressors(layout: Layout, sample: Sample) -> None:
    names = [name for j, name in enumerate(layout.names["exog"]) if j != layout.constant]
    if not names:
        raise DataError("localmode needs a regressor. For the modes of one sample, use modes().")
    columns = np.delete(sample.exog, [] if layout.constant is None else layout.constant, axis=1)
    if any(_has_few_values(column) for column in columns.T):
        return  # The specification's check names it.
    if 0 < len(layout.regressors()) < len(names):
        raise DataError(
            f"The formula has {len(names)} columns for the variables "
            f"{listing(layout.regressors())}. localmode finds curves and interactions itself, so "
            "give each variable once, as in 'y ~ x' or 'y ~ x + np.log(z)'."
        )
    if len(names) > 2:
        raise DataError(
            f"localmode takes one or two continuous regressors, but there are {len(names)}: "
            f"{listing(names)}. With more, too few observations are near any point. Keep two, or "
            "use kernelmode, which estimates one mode that is linear in any number of regressors."
        )


def specify(endog: Any, exog: Any, by: Any, weights: Any, missing: str) -> LocalSpecification:
    """Read the data, and find the groups."""
    options = grouping_options(by)
    if isinstance(endog, FormulaInput):
        endog = replace(endog, most_columns=LOCAL_COLUMNS)
    layout, sample = read_input(endog, exog, missing, {"weights": weights} | options)
    _check_regressors(layout, sample)
    names = {option: layout.sources[option] or "by" for option in options}
    keys: list[tuple[Any, ...]] = [()]
    if options:
        labels = pd.MultiIndex.from_arrays([sample.arrays[option] for option in options])
        keys = labels.unique().sort_values().tolist()
        for name, levels in zip(names.values(), labels.levels):
            check_levels(name, levels.tolist(), declared=True)
    return LocalSpecification.of(layout, sample, by=names, keys=keys)
