"""Convert pandas and statsmodels objects to basic types for pickling, and rebuild them.

Their own pickles are tied to the versions that wrote them.
"""

import inspect
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from .._saving import reduction, register
from .._typing import Array

_SCALARS = {str, bytes, int, float, bool, type(None)}
_COLLECTIONS = (list, tuple, set, frozenset)


class _Recipe:
    """A placeholder for an object during pickling. Unpickling returns the original object."""

    def __init__(self, tag: str, *parts: Any) -> None:
        self.tag = tag
        self.parts = parts

    def __reduce__(self) -> tuple[Any, ...]:
        return reduction(self.tag, *map(plain, self.parts))


def plain(value: Any) -> Any:
    """Return a placeholder that unpickles as `value` without naming pandas or statsmodels."""
    kind = type(value)
    if kind in _SCALARS:
        return value
    if kind is dict:
        return {plain(key): plain(item) for key, item in value.items()}
    if kind in _COLLECTIONS:
        # Row labels can be millions of strings, so avoid a recursive call for each.
        return value if set(map(type, value)) <= _SCALARS else kind(map(plain, value))
    if kind is np.ndarray and value.dtype == object:
        return _Recipe("objects", value.ravel().tolist(), value.shape)
    if kind.__module__ == links.__name__:
        return _link(value)
    if kind.__module__.partition(".")[0] == "pandas":
        return _labelled(value) or _array(value) or _scalar(value) or value
    return value


def _labelled(value: Any) -> _Recipe | None:
    if isinstance(value, pd.RangeIndex):
        return _Recipe("range", value.start, value.stop, value.step, value.name)
    if isinstance(value, pd.MultiIndex):
        levels = [_values(value.get_level_values(j)) for j in range(value.nlevels)]
        return _Recipe("multi", levels, list(value.names))
    if isinstance(value, pd.Index):
        return _Recipe("index", _values(value), value.name)
    if isinstance(value, pd.Series):
        return _Recipe("series", _values(value), value.index, value.name)
    if isinstance(value, pd.DataFrame):
        columns = [_values(column) for _, column in value.items()]
        return _Recipe("frame", columns, value.index, value.columns)
    return None


def _values(column: pd.Index | pd.Series) -> Any:
    """Return the values without labels. Text becomes a list, as its dtype differs in pandas 3."""
    if column.dtype == object or isinstance(column.dtype, pd.StringDtype):
        return column.tolist()
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _array(value: Any) -> _Recipe | None:
    if isinstance(value, pd.Categorical):
        return _Recipe("categorical", np.array(value.codes), value.categories, value.ordered)
    if not isinstance(value, pd.api.extensions.ExtensionArray):
        return None
    if isinstance(value.dtype, pd.DatetimeTZDtype):
        instants = pd.DatetimeIndex(value).tz_convert(None).to_numpy()
        return _Recipe("zoned times", instants, _zone(value.dtype.tz))
    return _Recipe("array", value.tolist(), str(value.dtype))


def _scalar(value: Any) -> _Recipe | None:
    if value is pd.NaT:
        return _Recipe("NaT")
    if value is pd.NA:
        return _Recipe("NA")
    if isinstance(value, pd.Timestamp):
        return _Recipe("timestamp", value.to_datetime64(), _zone(value.tz))
    if isinstance(value, pd.Timedelta):
        return _Recipe("timedelta", value.to_timedelta64())
    if isinstance(value, pd.Period):
        return _Recipe("period", value.ordinal, value.freqstr)
    if isinstance(value, pd.Interval):
        return _Recipe("interval", value.left, value.right, value.closed)
    return None


def _zone(zone: Any) -> Any:
    """Return a time zone's name if it has one, as zoneinfo and pytz time zones do."""
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or zone


def _link(link: Any) -> Any:
    """Represent a statsmodels link by its class name and constructor arguments."""
    if not isinstance(link, links.Link):
        return link
    # The lower-case classes are aliases that statsmodels is removing.
    kind = next(kind for kind in type(link).__mro__ if kind.__name__[0].isupper())
    arguments = {name: getattr(link, name) for name in inspect.signature(kind).parameters}
    return _Recipe("link", kind.__name__, arguments)


def _objects(items: list[Any], shape: tuple[int, ...]) -> Array:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _frame(columns: list[Any], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(columns)), index=index).set_axis(names, axis=1)


def _timestamp(instant: np.datetime64, zone: Any) -> pd.Timestamp:
    stamp = pd.Timestamp(instant)
    return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(zone)


def _zoned_times(instants: Array, zone: Any) -> Any:
    return pd.DatetimeIndex(instants).tz_localize("UTC").tz_convert(zone).array


register("objects", _objects)
register("range", lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name))
register("multi", lambda levels, names: pd.MultiIndex.from_arrays(levels, names=names))
register("index", lambda values, name: pd.Index(values, name=name, tupleize_cols=False))
register("series", lambda values, index, name: pd.Series(values, index=index, name=name))
register("frame", _frame)
register("categorical", pd.Categorical.from_codes)
register("zoned times", _zoned_times)
register("array", pd.array)
register("NaT", lambda: pd.NaT)
register("NA", lambda: pd.NA)
register("timestamp", _timestamp)
register("timedelta", pd.Timedelta)
register("period", lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq))
register("interval", pd.Interval)
register("link", lambda name, arguments: getattr(links, name)(**arguments))
