"""Average fitted survival curves and Kaplan-Meier estimates, by group."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from .._typing import Array
from ..data._sample import Sample
from ..formula._input import Layout
from ..numerics._statistics import kaplan_meier

Curve = tuple[Array, Array]  # Times, and the survival probability at each.
_MOST_GROUPS = 7  # As many as there are colours.


def group_masks(sample: Sample, by: Any) -> dict[str, Array]:
    """The observations in each group of a plot, keyed by the group's label."""
    if by is None:
        return {"": np.ones(len(sample.endog), dtype=bool)}
    codes, levels = pd.factorize(sample.column(by, "by"), sort=True)
    if len(levels) > _MOST_GROUPS:
        raise DataError(
            f"by has {len(levels)} values, but the plot can show at most {_MOST_GROUPS} groups. "
            "Merge some values, or bin the variable with pandas.cut."
        )
    name = f"{by} = " if isinstance(by, str) else ""
    return {f"{name}{level}": codes == j for j, level in enumerate(levels)}


def survival_curve(times: Array, masses: Array) -> Curve:
    """The probability of surviving beyond each time, from the probability of each."""
    order = np.argsort(times)
    return times[order], 1 - np.cumsum(masses[order])


def plot_survival(
    layout: Layout,
    sample: Sample,
    times: Array,
    event: Array,
    by: Any,
    fitted: Callable[[Sequence[Array]], list[Curve]],
    ax: Any,
) -> Any:
    """Plot the curves. `fitted` returns the model's curve for each mask of observations."""
    from ..plots import _effects

    groups = group_masks(sample, by)
    weights = np.ones(len(times)) if sample.weights is None else sample.weights
    observed = [
        survival_curve(times[rows], kaplan_meier(times[rows], event[rows], weights[rows]))
        for rows in groups.values()
    ]
    curves = fitted(list(groups.values()))
    return _effects.survival(list(groups), observed, curves, layout.response, ax)
