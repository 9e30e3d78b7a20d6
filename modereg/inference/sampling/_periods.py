"""The time dimension of the data: reading it, and noticing a panel where a series is expected."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import DataError, listing
from ..._typing import Array
from ...data._sample import Sample
from ...data._source import Source

_TIME_NAME = re.compile(
    r"t|(time|date|period|wave|visit|year|yr|quarter|qtr|month|mon|week|day|hour|minute)s?",
    re.IGNORECASE,
)
_SEASONS = (4, 5, 7, 12, 24, 52)  # Quarters, weekdays, days, months, hours and weeks.
_MOST_COLUMNS = 200  # The number of columns that are searched for the identifier of a unit.


def period_codes(source: Source, time: Any, request: str) -> Array:
    """Number the distinct values of `time` in order. Successive values are adjacent periods."""
    if time is None:
        raise ValueError(f"{request} needs cov_kwds={{'time': <column name or array>}}.")
    if source.has_rows and not source.in_memory:
        raise ValueError(
            f"{request} is not available with a Dask frame. Cluster by period, or load the data "
            "into memory."
        )
    label = time if isinstance(time, str) else "time"
    column = source.sample.column(time, "time")
    if missing := int(column.isna().sum()):
        raise DataError(
            f"The time variable {label!r} is missing in {missing} rows that the model uses. Drop "
            "those rows from the data first."
        )
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    if not is_ordered and any(isinstance(value, str) for value in column.unique()):
        raise DataError(
            f"The time variable {label!r} is text, whose alphabetical order may not be the order "
            "in time. Convert it with pd.to_datetime or pd.to_numeric."
        )
    codes, periods = pd.factorize(column, sort=True)
    if len(periods) < 2:
        raise DataError(
            f"The time variable {label!r} has one value, but several periods are needed."
        )
    return codes


def _variables(sample: Sample) -> dict[Any, Any]:
    """The columns and index levels of the user's data, in the estimation sample."""
    variables = {}
    if sample.index is not None and not isinstance(sample.index, pd.RangeIndex):
        for j, name in enumerate(sample.index.names):
            variables[name or f"index level {j}"] = sample.index.get_level_values(j)
    if sample.table is not None:
        names = pd.Index(sample.table.names[:_MOST_COLUMNS]).drop_duplicates(keep=False)
        variables |= {name: sample.table[name] for name in names}
    return variables


def _is_time(name: Any, values: Any) -> bool:
    is_dated = values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype)
    return is_dated or bool(_TIME_NAME.fullmatch(str(name)))


def _joined(first: Array, values: Any) -> Array:
    """A code for each combination of the codes `first` and the `values`."""
    codes, levels = pd.factorize(values, use_na_sentinel=False)
    return pd.factorize(first * len(levels) + codes)[0]


def panel_evidence(sample: Sample) -> str:
    """The reason to think that the observations are a panel and not one series, if there is one.

    In a panel, the time variables repeat, and another variable tells their observations apart.
    Without a time variable, the evidence is fixed effects that are not those of a season.
    """
    nobs = len(sample.endog)
    variables = _variables(sample)
    times = [name for name, values in variables.items() if _is_time(name, values)]
    if times:
        periods = np.zeros(nobs, dtype=np.intp)
        for name in times:
            periods = _joined(periods, variables.pop(name)[sample.keep])
        if 2 * (periods.max() + 1) > nobs:
            return ""
        for name, values in variables.items():
            if _identifies_units(values[sample.keep], periods):
                return f"each value of {listing(times)} occurs for several values of {name!r}"
        return ""
    effects = sample.effects()
    if effects is None or effects.groups < _SEASONS[0]:
        return ""
    codes, count = effects.main, effects.groups
    is_seasonal = count in _SEASONS and np.mean(codes[count:] == codes[:-count]) > 0.5
    return "" if is_seasonal else f"the model has fixed effects for {count} groups"


def _identifies_units(values: Any, periods: Array) -> bool:
    """Whether each value occurs in several periods, and at most once in each."""
    try:
        count = len(pd.unique(values))
    except TypeError:  # The column holds lists or the like.
        return False
    return 2 * count <= len(periods) and _joined(periods, values).max() + 1 == len(periods)
