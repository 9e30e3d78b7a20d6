"""Exact quantile regression with a weighted L1 (lasso) penalty.

Both solvers minimise ``sum_i w_i rho(y_i - x_i' b) + sum_j penalty_j |b_j|``. Each term of the
penalty is the check loss of a pseudo-observation, so the problem is again a quantile regression.
The regressors should be standardised, and can outnumber the observations.
"""

import numpy as np

from ..._errors import FitError
from ..._typing import Array
from ...numerics._designs import GroupedDesign
from ...numerics._effects import Effects
from ...numerics._linalg import solve
from ...numerics._statistics import typical_deviation
from ._grouped import GroupedSolver
from ._simplex import Tableau, pivot
from ._ties import nudge

_ENTERING = 10  # Regressors added per round, or the size of the active set if that is larger.


class PenalizedSolver:
    """An active-set simplex solver, which starts from its previous solution."""

    def __init__(self, x: Array, y: Array, weights: Array, tau: float, penalized: Array) -> None:
        self.xt = np.ascontiguousarray(x.T)
        self.y = y
        self.weights = weights
        self.tau = tau
        self.penalized = penalized
        # A perturbation far above rounding and far below real differences breaks ties.
        scale = typical_deviation(y)
        self._perturbed = y + 1e-9 * scale * np.random.default_rng(0).uniform(-1, 1, len(y))
        # Among equally good solutions, this linear term selects the highest.
        self._nudge = nudge(tau) * (self.xt @ weights) / weights.sum()
        self._active = np.flatnonzero(~penalized)  # The regressors with nonzero coefficients.
        # The basis: one observation per active regressor.
        self._rows = np.full(len(self._active), -1)
        self._pivot(self._active[:0], np.zeros(len(penalized)))

    def _through_rows(self, y: Array) -> Array:
        if not len(self._rows) or self._rows[0] < 0:
            return np.zeros(len(self._rows))
        return solve(self.xt[np.ix_(self._active, self._rows)].T, y[self._rows])

    def _pivot(self, entering: Array, penalty: Array) -> None:
        """Optimise over the active regressors and those in `entering`."""
        columns = np.append(self._active, entering)
        if not len(columns):
            return
        n = len(self.y)
        tau = self.tau
        coef = np.append(self._through_rows(self._perturbed), np.zeros(len(entering)))
        held = np.flatnonzero(self.penalized[columns])  # Row n + i has the residual -b[held[i]].
        xt = np.hstack([self.xt[columns], np.eye(len(columns))[:, held]])
        resid = np.append(self._perturbed, np.zeros(len(held))) - coef @ xt
        basis = np.append(self._rows, n + np.arange(len(held) - len(entering), len(held)))
        resid[basis[basis >= 0]] = 0
        # |r| is 2 rho(r) + (1 - 2 tau) r.
        weights = np.append(self.weights, 2 * penalty[columns[held]])
        pull = (1 - 2 * tau) * penalty[columns] + self._nudge[columns]
        tolerance = min(tau, 1 - tau) * max(1e-12, 3e-15 * n)
        walk = pivot(xt, Tableau(resid, basis), weights, tau, pull, tolerance)
        if not walk.optimal:
            raise FitError(
                "The quantile is not identified: the regressors are too close to collinear. Drop "
                "or combine the nearly collinear regressors."
            )
        basis = walk.tableau.basis
        self._rows = basis[basis < n]
        self._active = np.delete(columns, held[basis[basis >= n] - n])

    def gradient(self, penalty: Array) -> Array:
        """The negative gradient of the check loss in each coefficient, at the last solution."""
        coef = self._through_rows(self._perturbed)
        xt = self.xt[self._active]
        scores = self.weights * (self.tau - (self._perturbed < coef @ xt))
        if len(coef):  # The first-order conditions determine the scores of the zero residuals.
            scores[self._rows] = 0
            left = penalty[self._active] * np.sign(coef) - xt @ scores - self._nudge[self._active]
            scores[self._rows] = solve(xt[:, self._rows], left)
        return self.xt @ scores + self._nudge

    def solve(self, penalty: Array) -> Array:
        entering = self._active[:0]
        while True:
            self._pivot(entering, penalty)
            # A zero coefficient is optimal if its gradient is within its penalty, up to rounding.
            excess = np.abs(self.gradient(penalty)) - penalty * (1 + 1e-9) - 1e-9
            excess[self._active] = excess[entering] = 0  # The pivots have checked these.
            wanted = np.flatnonzero(excess > 0)
            if not len(wanted):
                break
            entering = wanted[np.argsort(-excess[wanted])[: max(_ENTERING, len(self._active))]]
        coef = np.zeros(len(penalty))
        coef[self._active] = self._through_rows(self.y)
        return coef


class PenalizedGroupedSolver:
    """A lasso solver with unpenalised fixed effects. `codes` identifies their groups."""

    def __init__(self, x: Array, y: Array, weights: Array, tau: float, codes: Array) -> None:
        self.x = x
        self.y = y
        self.weights = weights
        self.tau = tau
        self.codes = codes
        k = x.shape[1]
        # The pseudo-observations form their own group. A last, heavily weighted one holds its fixed
        # effect at zero.
        own = np.tile(codes.max(axis=0) + 1, (2 * k + 1, 1))
        xt = np.hstack([x.T, np.eye(k), -np.eye(k), np.zeros((k, 1))])
        self._design = GroupedDesign(xt, Effects(list(np.vstack([codes, own]).T)))
        self._scale = typical_deviation(y)

    def solve(self, penalty: Array) -> Array:
        k = len(penalty)
        penalty = np.maximum(penalty, 1e-9)  # The interior of the dual problem needs some weight.
        heavy = 1 + 2 * penalty.sum() / min(self.tau, 1 - self.tau)
        weights = np.concatenate([self.weights, penalty, penalty, [heavy]])
        y = np.append(self.y, np.zeros(2 * k + 1))
        coef = GroupedSolver(self._design, weights).solve(y, self.tau).coef[:k]
        return np.where(np.abs(coef) > 1e-9 * self._scale, coef, 0.0)  # Remove rounding error.
