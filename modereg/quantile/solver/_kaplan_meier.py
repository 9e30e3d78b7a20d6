"""Censored quantile regression with a coefficient for each group, which has a closed form.

The equations of Peng and Huang then separate by group, and their exact solution is the quantile of
each group's Kaplan-Meier estimate (Huang 2010). It needs no grid of taus.
"""

from collections.abc import Sequence

import numpy as np

from ..._typing import Array
from ...numerics._statistics import kaplan_meier


def saturated_groups(x: Array) -> list[Array] | None:
    """The observations of each group if the full-rank design is saturated, and otherwise None."""
    k = x.shape[1]
    if len(np.unique(x[: 2 * k + 100], axis=0)) > k:  # This quickly rules out most designs.
        return None
    distinct, codes = np.unique(x, axis=0, return_inverse=True)
    return [np.flatnonzero(codes == j) for j in range(k)] if len(distinct) == k else None


class GroupedKaplanMeier:
    """A solver with the interface of `PengHuang`, for the `saturated_groups` of a design."""

    def __init__(self, x: Array, y: Array, event: Array, groups: list[Array]) -> None:
        self.y = y
        self.event = event
        self.groups = [rows[np.argsort(y[rows], kind="stable")] for rows in groups]
        self.inverse = np.linalg.inv(x[[rows[0] for rows in groups]])

    def solve(self, weights: Array, taus: Sequence[float]) -> tuple[Array, Array]:
        """Coefficients by set of weights and tau (NaN if unidentified), and the highest taus."""
        quantiles = np.empty((len(weights), len(taus), len(self.groups)))
        highest = np.ones(len(weights))
        for j, rows in enumerate(self.groups):
            times = np.append(self.y[rows], np.nan)
            shares = kaplan_meier(self.y[rows], self.event[rows], weights[:, rows]).cumsum(axis=1)
            # Where the estimate equals tau over a range, the highest quantile is taken.
            places = [own.searchsorted(np.add(taus, 1e-12), "right") for own in shares]
            quantiles[..., j] = times[np.array(places)]
            highest = np.minimum(highest, shares[:, -1])
        return quantiles @ self.inverse.T, highest
