"""Quantile regression of a right-censored response (Peng and Huang 2008), for many sets of weights.

The number of events below the tau quantile must equal the cumulative hazard of those at risk::

    sum_i w_i x_i event_i [y_i <= x_i' b(tau)] = H(tau),
    dH = sum_i w_i x_i [y_i >= x_i' b(tau)] dtau / (1 - tau).

Given H, the first equation is the first-order condition of a check loss, so the two are solved
alternately on an increasing grid of taus. As in Huang (2010), an event with a zero residual counts
as partly below the quantile and partly still at risk. Without censoring, the result is then
ordinary quantile regression, on any grid.

The only discretisation error is in the tau at which the fitted quantile crosses each censored
observation. Each step therefore crosses at most a fixed share of the events, however many censored
observations are at risk. A censored observation that is crossed during a step is at risk for half
of that step (the trapezoidal rule).
"""

from collections.abc import Sequence

import numpy as np

from ..._typing import Array
from ...numerics._designs import DenseDesign
from ._batched import BatchSolver, near_rows
from ._dense import QuantileSolver
from ._ties import LeastSquares, nudge


def grid_step(events: int) -> float:
    """The grid step in tau: at most 0.01, and at most the standard error of a median's rank."""
    return 0.01 / np.ceil(np.sqrt(events) / 50)


class PengHuang:
    """The Peng-Huang solver for one response, with a design whitened on the uncensored sample."""

    def __init__(self, x: Array, y: Array, event: Array, weights: Array) -> None:
        self.event = event
        self.step = grid_step(int(event.sum()))
        self.x = x[event]
        self.censored_x = x[~event]
        # Start from the fit below all the events. An observation that is censored below this fit is
        # never at risk.
        lowest = 0.5 * weights[event].min() / weights[event].sum()
        first = QuantileSolver(self.x, weights[event]).solve(y[event], max(lowest, 1e-6))
        self.first = first
        self.solver = BatchSolver(self.x, y[event], first.coef)
        # An observation that is censored at the fitted quantile, up to rounding, is still at risk.
        self.censored_y = y[~event] + 1e-9 * self.solver.scale
        rows = LeastSquares(DenseDesign(self.x.T), y[event], weights[event]).preference()
        self._preferred = self.x * rows[:, None] / len(rows)

    def _above(self, coef: Array, weights: Array) -> Array:
        """The weighted sum of the regressors of the observations that are censored above a fit."""
        return (weights * (self.censored_y >= coef @ self.censored_x.T)) @ self.censored_x

    def solve(self, weights: Array, taus: Sequence[float]) -> tuple[Array, Array]:
        """The coefficients by set of weights and tau, and each set's highest identified tau.

        Coefficients above the highest identified tau are NaN. A tau between two grid points is
        reached by a shorter last step, which does not affect the other quantiles.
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
        basis = np.tile(self.first.basis, (count, 1))
        center = self.first.coef
        censored_at_risk = self._above(center, of_censored)
        wanted = dict(enumerate(taus))
        last = 0.0
        while wanted and len(live):
            # The events below the fit add up to the hazard, so the rest of them are at risk.
            rate = (events - hazard + censored_at_risk) / (1 - last)
            # The number of events that the fit crosses, relative to the number without censoring.
            pace = np.max(np.linalg.norm(rate, axis=1) / of_events.sum(axis=1))
            following = last + self.step / max(pace, 1)
            size = near_rows(len(self.x), k, 0.5) + int(2 * self.step * len(self.x))
            for j in [j for j, tau in wanted.items() if tau < following]:
                pull = hazard + rate * (wanted.pop(j) - last) + preferred
                found = self.solver.solve(of_events, 0.0, pull, basis, center, size)
                table[live[found.solved], j] = found.coef[found.solved]
            if not wanted or following > 1 - 1e-12:
                break
            hazard = hazard + rate * (following - last)
            found = self.solver.solve(of_events, 0.0, hazard + preferred, basis, center, size)
            basis, coef = found.basis, found.coef
            passed = censored_at_risk - self._above(coef, of_censored)
            censored_at_risk = censored_at_risk - passed
            hazard -= passed * (following - last) / (1 - last) / 2
            if not found.solved.all():
                parts = (live, basis, coef, hazard, preferred, events)
                live, basis, coef, hazard, preferred, events = (p[found.solved] for p in parts)
                of_events, of_censored, censored_at_risk = (
                    part[found.solved] for part in (of_events, of_censored, censored_at_risk)
                )
            highest[live] = last = following
            center = np.median(coef, axis=0) if len(live) else center
        return table, highest
