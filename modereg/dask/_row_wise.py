"""Raise DataError for terms whose values on partitions would differ from those in memory."""

import ast
import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError
from .._typing import Array
from ..data._table import Table, is_dask
from ..formula._design import Design
from ..formula.terms._dependence import names_a_crossing
from ..formula.terms._factor import Factor, read_columns
from ..formula.terms._program import same_values
from ..formula.terms._syntax import stateful_class
from ..formula.terms._transforms import Center
from ._partitions import Evaluated

_CROSSES = "its value in one row depends on other rows"
_CHECK_ROWS = 4  # Rows checked at each end of a partition: in a panel, the same units in each wave.
_MOST_CHECK_ROWS = 500


def refusal(code: str, reason: str) -> DataError:
    return DataError(
        f"The term {code!r} cannot be computed over the partitions of a Dask frame: {reason}. "
        "Compute it as a column first. Row-wise functions, C(), center() and standardize() work."
    )


def check_term(factor: Factor) -> None:
    """Raise DataError if a term's code alone shows that it cannot be computed by partition."""
    if factor.is_column:
        return
    program = factor.program()
    if factor.outside or any(map(is_dask, program.names.values())):
        raise refusal(factor.code, "it uses rows from outside the frame")
    if names_a_crossing(program):
        raise refusal(factor.code, _CROSSES)
    for call in program.stateful:
        if not issubclass(stateful_class(call, program.names) or object, Center):
            raise refusal(factor.code, "it needs all its values at once")
        if any(inner is not call and inner in program.stateful for inner in ast.walk(call)):
            raise refusal(factor.code, "it nests one stateful function in another")


def check_partition(factor: Factor, table: Table, keep: Array) -> None:
    """Raise DataError if a factor summarises a partition, or depends on the other rows."""
    if factor.is_column or factor.program().row_wise:
        return
    trial = copy.copy(factor)
    trial.learn(read_columns([factor], table, {})[0], keep, table)
    if trial.learned.keys() != factor.learned.keys():
        raise refusal(factor.code, "it takes a summary of all the rows")
    if trial.crosses_rows:
        raise refusal(factor.code, _CROSSES)


class SampleRows(NamedTuple):
    """A few rows of some partitions, and the value that each factor gave them there."""

    frame: pd.DataFrame
    values: list[Array]

    @classmethod
    def of(cls, frame: pd.DataFrame, found: Evaluated) -> "SampleRows":
        used = np.flatnonzero(found.keep)
        ends = np.arange(len(used))
        ends = np.union1d(ends[:_CHECK_ROWS], ends[-_CHECK_ROWS:])
        return cls(frame.iloc[used[ends]], [value.take(ends).decoded() for value in found.values])

    @classmethod
    def join(cls, parts: list["SampleRows"]) -> "SampleRows":
        frame = pd.concat([part.frame for part in parts])
        values = [np.concatenate(same) for same in zip(*(part.values for part in parts))]
        few = slice(None, None, 1 + len(frame) // _MOST_CHECK_ROWS)
        return cls(frame.iloc[few], [column[few] for column in values])

    def check(self, factors: Sequence[Factor]) -> None:
        """Raise DataError if pooling these rows changes the values they had in their partitions."""
        table = Table(self.frame)
        every = np.ones(len(table), dtype=bool)
        for factor, apart in zip(factors, self.values):
            if factor.is_column or factor.program().row_wise:
                continue
            try:
                together = factor.evaluate(read_columns([factor], table, {})[0], every, table)
            except DataError:
                raise refusal(factor.code, _CROSSES) from None
            if not same_values(apart, together.decoded()):
                raise refusal(factor.code, _CROSSES)


def check_prediction(design: Design) -> None:
    """Raise unless each partition of new data can be predicted on its own."""
    for code in design.crossing_terms():
        raise DataError(
            f"The term {code!r} cannot be computed on the partitions of a Dask frame: {_CROSSES}. "
            "Predict from a frame in memory, or compute the term as a column before the fit."
        )
