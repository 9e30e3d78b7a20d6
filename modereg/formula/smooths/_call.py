"""The function ``s(x, by=None, k=None)`` of a formula, which gives the columns of its curves."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import DataError, DataWarning, listing, warn
from ..._options import check_count
from ..._typing import Array
from ...data._table import is_numeric, plain_column, refuse_numbers_as_text
from ._basis import SplineBasis

# With 10 knots, the default of mgcv, the bands of Gu and Wahba's (1991) curves cover only 80%.
_DEFAULT_KNOTS = 20
_ROWS_PER_KNOT = 4  # Ruppert's (2002) rule limits the default in a small sample.
_FEWEST_VALUES = 5
_MOST_KNOTS = 200
_MOST_GROUPS = 30
# Groups' ranges differ by chance. A curve is extended by this share of its own without a warning,
# within the range of the whole sample.
_GROUP_MARGIN = 0.1

# The keys of a call's state. The first is set before the call is evaluated.
IS_DIFFERENCE = "is a difference of smooths"
BASES = "bases of a smooth"  # By group. A group has None if another term gives its curve.
RANGES = "ranges of a smooth"  # The least and the largest value in each group.


class SmoothCall(NamedTuple):
    """One call of ``s``, with the fields of a `StatefulCall`."""

    kind: type
    number: int
    states: dict[int, dict[str, Any]]
    labels: pd.Index
    keep: Array
    variable: str

    def __call__(self, x: Any, by: Any = None, k: Any = None) -> Array:
        values = self._numbers(x)
        rows = self.keep & ~np.isnan(values)
        members = {None: rows}
        if by is not None:
            members = self._members(by, rows)
            rows = np.logical_or.reduce([np.zeros_like(rows), *members.values()])
        if np.isinf(values[rows]).any():
            raise DataError(
                f"{self.variable!r} is infinite in {np.isinf(values[rows]).sum()} rows (the log of "
                "zero is a common cause). Drop or recode those rows."
            )
        state = self.states.get(self.number, {})
        if BASES not in state:
            bases: dict[Any, SplineBasis | None] = dict.fromkeys(members)
            for group in list(members)[state.get(IS_DIFFERENCE, False) :]:
                bases[group] = self._basis(values[members[group]], k, group)
            ranges = {group: self._range(values[own], group) for group, own in members.items()}
            state = self.states[self.number] = state | {BASES: bases, RANGES: ranges}
        columns = self._columns(state[BASES], values, members, rows)
        for group, own in members.items():
            if own.any():
                self._warn_if_beyond(values[own], group, state[RANGES])
        return columns

    def _range(self, x: Array, group: Any) -> tuple[float, float]:
        if len(x) < _FEWEST_VALUES * _ROWS_PER_KNOT:
            where = "" if group is None else f" in the group {group!r}"
            warn(
                f"The curve of {self.variable!r}{where} is estimated from only {len(x)} "
                "observations, so its confidence band is unreliable. Merge small groups, or fit a "
                "straight line.",
                DataWarning,
            )
        return float(x.min()), float(x.max())

    def _numbers(self, x: Any) -> Array:
        column = plain_column(x) if np.ndim(x) == 1 else None
        if column is not None and is_numeric(column):
            return column.to_numpy(dtype=float, na_value=np.nan)
        if column is not None and column.dtype == object:
            refuse_numbers_as_text(self.variable, column.dropna().unique().tolist(), opt_in=False)
        raise DataError(
            f"A smooth term needs one numeric variable, and {self.variable!r} is not one. Convert "
            "a date to a number. Enter a categorical variable without s(), or as by= for a curve "
            "in each of its groups."
        )

    def _members(self, by: Any, rows: Array) -> dict[Any, Array]:
        """A mask of the observations in each group, in the order of the levels."""
        is_declared = not isinstance(by, pd.Series | np.ndarray)  # As C(g).
        codes, levels = pd.factorize(plain_column(by.data if is_declared else by)[rows], sort=True)
        is_number = not is_declared and levels.dtype.kind in "iuf"
        if len(levels) > _MOST_GROUPS or (is_number and not set(levels) <= {0, 1}):
            raise DataError(
                f"In the smooth term of {self.variable!r}, by= must be a categorical or 0/1 "
                f"variable with at most {_MOST_GROUPS} groups, but it has the values "
                f"{listing(levels.tolist())}. If these numbers label groups, write by=C(g)."
            )
        every = np.full(len(rows), -1)
        every[rows] = codes
        # Blank rows turn a column of integers into floats.
        labels = (int(v) if isinstance(v, float) and v.is_integer() else v for v in levels.tolist())
        return {label: every == code for code, label in enumerate(labels)}

    def _basis(self, x: Array, k: Any, group: Any) -> SplineBasis:
        distinct = np.unique(x)
        where = "" if group is None else f" in the group {group!r}"
        finding = f"{self.variable!r} has only {len(distinct)} distinct values{where}"
        if len(distinct) < _FEWEST_VALUES:
            raise DataError(
                f"{finding}, and a smooth term needs {_FEWEST_VALUES}. Enter it without s(), as a "
                f"linear term or as C({self.variable})."
            )
        if k is None:
            k = min(_DEFAULT_KNOTS, len(distinct), max(len(x) // _ROWS_PER_KNOT, _FEWEST_VALUES))
        if check_count("k", k, 3) > min(len(distinct), _MOST_KNOTS):
            limit = finding if k > len(distinct) else f"The largest basis has k={_MOST_KNOTS}"
            raise DataError(f"{limit}, so k={k} is too large. Lower k, or leave it out.")
        return SplineBasis.of(x, distinct, k)

    def _columns(
        self, every: dict[Any, Any], values: Array, members: dict[Any, Array], rows: Array
    ) -> Array:
        if unknown := [group for group in members if group not in every]:
            raise DataError(
                f"The smooth term of {self.variable!r} has no curve for the group "
                f"{listing(unknown)}. Its groups are {listing(every)}."
            )
        bases = {group: basis for group, basis in every.items() if basis is not None}
        ends = np.cumsum([0, *(len(basis.roughness) for basis in bases.values())])
        columns = np.zeros((len(rows), ends[-1]), order="F")
        columns[~rows] = np.nan
        for (group, basis), start, stop in zip(bases.items(), ends, ends[1:]):
            if group in members and members[group].any():
                columns[members[group], start:stop] = basis(values[members[group]])
        return columns

    def _warn_if_beyond(self, x: Array, group: Any, ranges: dict[Any, Any]) -> None:
        low, high = ranges[group]
        margin = _GROUP_MARGIN * (high - low)
        first = max(low - margin, np.min(list(ranges.values())))
        last = min(high + margin, np.max(list(ranges.values())))
        rounding = 1e-5 * (high - low)  # This also allows for a numerical derivative at an end.
        if x.min() < first - rounding or x.max() > last + rounding:
            where = "" if group is None else f" in the group {group!r}"
            warn(
                f"Some values of {self.variable!r} are outside the range of the estimation "
                f"sample{where}, {low:g} to {high:g}. The smooth curve continues there as a "
                "straight line, which the data cannot check, so the confidence intervals may be "
                "too narrow.",
                DataWarning,
            )


def s(x: Any, by: Any = None, k: int | None = None) -> Any:
    """The name of a smooth term. A formula replaces it by a `SmoothCall`."""
    raise DataError("s() must be a term of a formula by itself, as in 'y ~ s(x) + z'.")


vars(s)["__patsy_stateful_transform__"] = SmoothCall
