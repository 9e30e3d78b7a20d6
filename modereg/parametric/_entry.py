"""The survival curve of a cohort with delayed entry, observed and fitted.

Each person is at risk from their lower truncation limit. The Kaplan-Meier curve multiplies the
survival rates of those at risk at each time, and the fitted curve does the same with their fitted
rates (Ederer and Heise 1959). The two then agree even if the regressors depend on the entry time.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..numerics._statistics import kaplan_meier, spread_rows
from .likelihood._likelihood import Block, Likelihood
from .likelihood._probability import take

# The curves start when this many are at risk. One death among fewer would scale all that follows.
_FEWEST_AT_RISK = 10
_MOST_ROWS = 100  # The fitted rate at one time is averaged over at most this many people.


class Cohort(NamedTuple):
    """The observations that are still at risk after `start`, and when each enters."""

    rows: Block
    entry: Array
    start: float

    @classmethod
    def of(cls, rows: Block) -> "Cohort | None":
        """None unless the only truncation is by lower limits that differ between observations."""
        if rows.lower is None or rows.upper is None or rows.lower.shape[1] > 1:
            return None
        entry = rows.lower[:, 0]
        if entry.min() == entry.max() or np.isfinite(rows.upper).any():
            return None
        times = np.sort(entry)
        at_risk = np.arange(1, len(times) + 1) - np.sort(rows.y).searchsorted(times)
        start = times[np.argmax(at_risk >= min(_FEWEST_AT_RISK, at_risk.max()))]
        later = rows.y > start
        return cls(rows.take(later), entry[later], float(start)) if np.isfinite(start) else None

    def masses(self, event: Array) -> Array:
        """The Kaplan-Meier probability of each observation's time."""
        rows = self.rows
        return kaplan_meier(rows.y, event, rows.weigh(np.ones(len(rows.y))), self.entry)

    @np.errstate(all="ignore")
    def survival(self, likelihood: Likelihood, params: Array, times: Array) -> Array:
        """The fitted probability of surviving from the first of `times` to each of them."""
        rows = self.rows
        parameters = likelihood.row_parameters(params, rows)
        rates = np.ones(len(times))
        at_risk = np.argsort(self.entry)[:_FEWEST_AT_RISK]
        for j in range(1, len(times)):
            present = np.flatnonzero((self.entry < times[j]) & (rows.y >= times[j - 1]))
            # Where nobody is observed, the last people at risk stand in.
            at_risk = present[spread_rows(len(present), _MOST_ROWS)] if len(present) else at_risk
            own = take(parameters, at_risk)
            before, after = (
                likelihood.family.tail(np.full(len(at_risk), time), True, *own)
                for time in times[j - 1 : j + 1]
            )
            weights = None if rows.weights is None else rows.weights[at_risk]
            rates[j] = np.average(np.nan_to_num(after / before), weights=weights)
        return np.cumprod(rates)
