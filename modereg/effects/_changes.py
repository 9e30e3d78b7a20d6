"""Observations with their original variables, for counterfactual changes in one variable."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, warn
from .._typing import Array
from ..data._sample import Sample
from ..data._table import Table, combined_offset, read_options
from ..formula._input import Layout
from ..formula.terms._factor import Factor, Value
from ..numerics._differences import row_derivatives
from ..numerics._linalg import row_blocks
from ._prediction import SHIFTS, Rows, sample_rows

_BLOCK_CELLS = 400_000  # Size limit of the block of the design matrix processed at once.


class Change(NamedTuple):
    """A counterfactual: one value of a variable, or level of a factor, for all observations."""

    variable: str | None
    value: Any
    factors: list[str]  # The factors to evaluate again at that value.
    levels: dict[str, Any]


UNCHANGED = Change(None, None, [], {})


class Tangent(NamedTuple):
    """The derivative of the design matrix and the offset with respect to one variable."""

    positions: list[int]  # The columns of the design matrix that depend on the variable.
    x: Array  # Their derivatives.
    offset: Any


def _group_ways(by: Any, rows: int) -> list[Any]:
    """The grouping variables in `by`. A list as long as the data is one variable of labels."""
    if by is None:
        return []
    return list(by) if isinstance(by, list | tuple) and len(by) != rows else [by]


@dataclass
class Frame:
    """Complete observations, with their variables, weights and groups."""

    layout: Layout
    rows: Rows
    y: Array
    columns: dict[str, pd.Series]
    weights: Array
    groups: pd.DataFrame | None
    table: Table | None

    @classmethod
    def of(
        cls, layout: Layout, sample: Sample, names: Sequence[str], by: Any, weights: Any
    ) -> "Frame":
        """Build from a sample, with the variables `names`. `weights` overrides the sample's own."""
        table = sample.table if layout.designs else None
        if table is None:
            position = layout.names["exog"].index
            columns = {n: pd.Series(sample.exog[:, position(n)], copy=False) for n in names}
        else:
            columns = {name: table.labelled(name) for name in names if name in table}
            if not sample.keep.all():
                columns = {name: column[sample.keep] for name, column in columns.items()}

        def read(value: Any, what: str) -> pd.Series:
            in_design = table is None and isinstance(value, str) and value in columns
            return columns[value] if in_design else sample.column(value, what)

        ways = _group_ways(by, len(sample.keep))
        groups = pd.DataFrame(dict(enumerate(read(way, "by") for way in ways))) if ways else None
        if weights is not None:
            sizes = read_options(
                {"weights": read(weights, "weights")}, None, None, len(sample.exog)
            )
            weights = np.nan_to_num(sizes["weights"])
        elif (weights := sample.weights) is None:
            weights = np.ones(len(sample.exog))
        return cls(layout, sample_rows(sample), sample.endog, columns, weights, groups, table)

    def __len__(self) -> int:
        return len(self.weights)

    def check_unchanged(self) -> None:
        """Raise DataError if the data no longer match the design, as after an edit in place."""
        if self.table is None:
            return
        some = self.take(slice(None, None, 1 + len(self) // 1000))
        names = self.layout.names["exog"]
        for code, factor in self.layout.designs["exog"].factors.items():
            if factor.is_column and code in names and code in self.columns:
                now = some.columns[code].to_numpy(dtype=float, na_value=np.nan)
                if not np.array_equal(now, some.rows.x[:, names.index(code)]):
                    raise DataError(
                        f"{code!r} was changed after the fit, so the data frame no longer matches "
                        "the estimates. Pass the observations to average over, in the original "
                        "units, as data=."
                    )

    def take(self, rows: Array | slice) -> "Frame":
        columns = {name: column.iloc[rows] for name, column in self.columns.items()}
        return replace(
            self,
            rows=self.rows.take(rows),
            y=self.y[rows],
            columns=columns,
            weights=self.weights[rows],
            groups=None,
        )

    def blocks(self) -> Iterator[tuple[tuple[Any, ...], "Frame"]]:
        """Yield group labels with blocks of observations, skipping those with a missing label."""
        size = max(_BLOCK_CELLS // (self.rows.x.shape[1] + 1), 1000)
        if self.groups is None:
            yield from (((), self.take(rows)) for rows in row_blocks(len(self), size))
            return
        members = self.groups.groupby(list(self.groups), observed=True, dropna=True).indices
        for label, positions in members.items():
            key = label if isinstance(label, tuple) else (label,)
            if not any(map(pd.isna, key)):
                yield from (
                    (key, self.take(positions[rows])) for rows in row_blocks(len(positions), size)
                )

    def _evaluate(self, factor: Factor, columns: Mapping[str, pd.Series]) -> Value:
        assert self.table is not None
        table = copy.copy(self.table)
        table.index = next(iter(columns.values())).index
        return factor.evaluate(columns, np.ones(len(table.index), dtype=bool), table)

    def _numbers(self, name: str) -> Array:
        return self.columns[name].to_numpy(dtype=float, na_value=np.nan)

    def _shifts(self, name: str | None) -> list[str]:
        """Which of the options "offset" and "exposure" use this variable."""
        return [shift for shift in SHIFTS if name and self.layout.sources.get(shift) == name]

    def changed(self, change: Change) -> Rows:
        """The prediction inputs after `change`, applied wherever the variable enters the model."""
        if not (change.variable or change.levels):
            return self.rows
        name = change.variable or ""
        x = self.rows.x.copy(order="K")
        if self.table is None:
            x[:, self.layout.names["exog"].index(name)] = change.value
            return self.rows._replace(x=x)

        columns = dict(self.columns)
        if name:
            columns[name] = _column(change.value, columns[name])
        design = self.layout.designs["exog"]
        touched = [*change.factors, *change.levels]
        positions, needed = design.with_factors(touched)
        values = {}
        for code in needed:
            if code in change.levels:
                values[code] = Value(np.zeros(len(self), dtype=np.intp), [change.levels[code]])
            else:
                factor = columns if code in change.factors else self.columns
                values[code] = self._evaluate(design.factors[code], factor)
        x[:, positions] = design.part(values, len(self), touched)

        offset = self.rows.offset
        for shift in self._shifts(name):
            before = combined_offset({shift: self._numbers(name)})
            offset = offset - before + combined_offset({shift: np.full(1, change.value, float)})

        levels = self.rows.levels
        absorbed = self.layout.absorbed
        if absorbed and name in absorbed.variables:
            factors = absorbed.factors.items()
            levels = absorbed.find(
                {code: self._evaluate(factor, columns) for code, factor in factors}
            )
        return Rows(x, offset, levels)

    def after(self, changes: Sequence[Change]) -> "Frame":
        """These observations with each of several variables set to one value."""
        frame = self
        for change in changes:
            name = change.variable or ""
            columns = frame.columns | {name: _column(change.value, frame.columns[name])}
            frame = replace(frame, rows=frame.changed(change), columns=columns)
        return frame

    def _factor_slope(
        self, factor: Factor, unchanged: Value, name: str, examples: pd.Series
    ) -> Value:
        """Derivative of a numeric factor in the variable `name`, whose range `examples` gives."""
        if factor.is_column:
            return Value(np.ones(len(self)))
        x = self._numbers(name)
        present = np.flatnonzero(~np.isnan(x))  # A term can fill in a missing value.

        def at(rows: Array, values: Array) -> Array:
            columns = {
                column: self.columns[column].iloc[present[rows]] for column in factor.columns
            }
            columns[name] = pd.Series(values, columns[name].index, name=name)
            return self._evaluate(factor, columns).data.reshape(len(rows), -1)

        slopes = np.zeros(unchanged.data.shape)
        if not len(present):
            return unchanged._replace(data=slopes)
        low = examples.min()
        high = examples.max()
        limits = (low, high) if low < high else (-np.inf, np.inf)
        scale = examples.std() if low < high else abs(high) or 1.0
        found, jumps = row_derivatives(at, x[present], scale, limits)
        slopes[present] = found.reshape(-1, *slopes.shape[1:])
        if jumps:
            warn(
                f"A term is discontinuous in {name!r}, and the marginal effect, which is a "
                "derivative, excludes its jumps. To estimate the jumps, write the term as a "
                "categorical variable, with C().",
                DataWarning,
            )
        return unchanged._replace(data=slopes)

    def tangent(self, name: str, factors: list[str], examples: pd.Series) -> Tangent:
        """Derivative of the design in a variable, by the product rule over numeric `factors`."""
        if self.table is None:
            return Tangent([self.layout.names["exog"].index(name)], np.ones((len(self), 1)), 0.0)
        design = self.layout.designs["exog"]
        positions, needed = design.with_factors(factors)
        values = {code: self._evaluate(design.factors[code], self.columns) for code in needed}
        slopes = np.zeros((len(self), len(positions)), order="F")
        for code in factors:
            moved = values | {
                code: self._factor_slope(design.factors[code], values[code], name, examples)
            }
            places = np.searchsorted(positions, design.with_factors([code])[0])
            slopes[:, places] += design.part(moved, len(self), [code])
        rates = (
            1.0 if shift == "offset" else 1 / self._numbers(name) for shift in self._shifts(name)
        )
        return Tangent(positions, slopes, sum(rates))


def _column(value: Any, like: pd.Series) -> pd.Series:
    """A constant column with the index of `like`, and its categories if they include `value`."""
    column = pd.Series(value, like.index, name=like.name)
    is_category = isinstance(like.dtype, pd.CategoricalDtype)
    return column.astype(like.dtype) if is_category and value in like.cat.categories else column
