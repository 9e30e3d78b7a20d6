"""The quantile levels of a process, which can be looked up by their printed values.

``np.arange(0.05, 1, 0.05)`` holds 0.7500000000000001. The levels are therefore rounded, and the
tables of a process find a level by either number.
"""

from typing import Any

import numpy as np
import pandas as pd

from .._limits import QUANTILES, Limit
from .._options import check_number


def _printed(tau: Any) -> Any:
    return float(f"{tau:.12g}") if isinstance(tau, float) else tau


def check_taus(taus: Any, limit: Limit = QUANTILES) -> list[float]:
    """Validate the quantile levels, and return the distinct ones in increasing order."""
    limit.check(np.size(taus), "The number of quantiles is")
    checked = {_printed(check_number("tau", tau, 0, 1)) for tau in np.ravel(taus).tolist()}
    if not checked:
        raise ValueError("taus must hold at least one quantile.")
    return sorted(checked)


def are_inexact(taus: Any) -> bool:
    """Whether `check_taus` changes some of these levels."""
    return taus is not None and any(_printed(tau) != tau for tau in np.ravel(taus).tolist())


class ByTau(dict[float, Any]):
    """A dict keyed by rounded levels, which also finds them before rounding."""

    def __missing__(self, tau: float) -> Any:
        if _printed(tau) in self.keys():
            return self[_printed(tau)]
        raise KeyError(tau)


class _TauIndex(pd.Index):
    """An index of rounded levels, which also finds them before rounding."""

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(_printed(key))

    def get_indexer(self, target: Any, *arguments: Any, **options: Any) -> Any:
        return super().get_indexer([_printed(tau) for tau in target], *arguments, **options)


def tau_index(taus: Any, was_rounded: bool) -> pd.Index:
    """The index of a table with a row for each level; a plain one unless any `was_rounded`."""
    index = pd.Index(taus, name="tau")
    if was_rounded:
        index.__class__ = _TauIndex  # The constructor of pd.Index never returns a subclass.
    return index


def stacked_by_tau(tables: dict[float, pd.DataFrame], was_rounded: bool) -> pd.DataFrame:
    """Stack a table for each level, with the level as the first part of the index."""
    table = pd.concat(tables, names=["tau"])
    levels = tau_index(table.index.levels[0], was_rounded)
    return table.set_axis(table.index.set_levels(levels, level=0))
