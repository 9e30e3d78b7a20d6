"""Quantile regression of a right-censored response (Peng and Huang 2008), for many sets of weights.

The events below the tau quantile must match the hazard that the rows have been exposed to::

    sum_i w_i x_i event_i [y_i <= x_i' b(tau)] = H(tau),
    dH = sum_i w_i x_i [y_i >= x_i' b(tau)] dtau / (1 - tau).

Given H, the first line is the optimum of a check loss, so the two are solved in turn up a grid of
taus. As in Huang (2010), an event on the fit counts as partly below it, and as at risk for the
rest. Without censoring the result is then the ordinary quantile regression, on any grid.
"""

from collections.abc import Sequence

import numpy as np

from ..._typing import Array
from ...numerics._designs import DenseDesign
from ._batched import BatchSolver, near_rows
from ._dense import QuantileSolver
from ._ties import LeastSquares, nudge


def grid_step(rows: int) -> float:
    """At most 0.01, and at most the standard error of a median's rank, which the grid must beat."""
    return 0.01 / np.ceil(np.sqrt(rows) / 50)


class PengHuang:
    """For one response and a whitened design."""

    def __init__(self, x: Array, y: Array, event: Array, weights: Array) -> None:
        self.event = event
        self.step = grid_step(len(y))
        self.x = x[event]
        self.censored_x = x[~event]
        first = QuantileSolver(self.x, weights[event]).solve(y[event], self.step)
        self.first = first
        self.solver = BatchSolver(self.x, y[event], first.coef)
        # A row that is censored on the fit, up to rounding, is still at risk.
        self.censored_y = y[~event] + 1e-9 * self.solver.scale
        rows = LeastSquares(DenseDesign(self.x.T), y[event], weights[event]).preference()
        self._preferred = self.x * rows[:, None] / len(rows)

    def solve(self, weights: Array, taus: Sequence[float]) -> tuple[Array, Array]:
        """The coefficients by problem and tau, NaN past each one's highest tau, and that tau.

        A tau between two points of the grid takes a shorter last step, which the others ignore.
        """
        count = len(weights)
        k = self.x.shape[1]
        table = np.full((count, len(taus), k), np.nan)
        highest = np.zeros(count)
        of_events = weights[:, self.event]
        of_censored = weights[:, ~self.event]
        live = np.arange(count)
        events = of_events @ self.x
        preferred = nudge(self.step) * (of_events @ self._preferred)
        hazard: Array = np.zeros((count, k))
        at_risk = events + of_censored @ self.censored_x
        basis = np.tile(self.first.basis, (count, 1))
        center = self.first.coef
        wanted = dict(enumerate(taus))
        point = 0
        while wanted and len(live):
            last = point * self.step
            point += 1
            following = point * self.step
            size = near_rows(len(self.x), k, min(following, 0.5)) + int(
                2 * self.step * len(self.event)
            )
            for j in [j for j, tau in wanted.items() if tau < following - 1e-12]:
                pull = hazard + at_risk * (wanted.pop(j) - last) / (1 - last) + preferred
                found = self.solver.solve(of_events, 0.0, pull, basis, center, size)
                table[live[found.solved], j] = found.coef[found.solved]
            if not wanted or following > 1 - 1e-12:
                break
            hazard = hazard + at_risk * self.step / (1 - last)
            found = self.solver.solve(of_events, 0.0, hazard + preferred, basis, center, size)
            basis, coef = found.basis, found.coef
            if not found.solved.all():
                parts = (live, basis, coef, hazard, preferred, events, of_events, of_censored)
                live, basis, coef, hazard, preferred, events, of_events, of_censored = (
                    part[found.solved] for part in parts
                )
            highest[live] = following
            for j in [j for j, tau in wanted.items() if tau < following + 1e-12]:
                table[live, j] = coef
                del wanted[j]
            # The events below the fit add up to the hazard, so the rest of them are at risk.
            above = self.censored_y >= coef @ self.censored_x.T
            at_risk = events - hazard + (of_censored * above) @ self.censored_x
            center = np.median(coef, axis=0) if len(live) else center
        return table, highest
