"""Exact weighted quantile regression, with preprocessing and warm starts.

Residuals that are far from zero at good starting values keep their signs. The pivots therefore use
only the observations near the fit, and a pass over all observations then verifies optimality
(Portnoy and Koenker 1997). Cheap subgradient steps first bring the starting values close to the
optimum. A tiny perturbation of the response breaks ties, and the resulting vertex is checked
against the unperturbed response.
"""

from typing import NamedTuple

import numpy as np

from ..._errors import FitError
from ..._typing import Array
from ...numerics._designs import DenseDesign
from ...numerics._linalg import solve
from ...numerics._statistics import quantile
from ._simplex import SimplexResult, Tableau, pivot
from ._start import subgradient_steps, vertex_near
from ._ties import LeastSquares, is_unique, nudge

_SMALL = 1500  # Below this sample size, preprocessing costs more than it saves.
_CLOSE = 100  # Sign changes times regressors. Above this, a cold start is faster.


class Vertex(NamedTuple):
    """A solution of the linear program. The observations in `basis` have zero residuals."""

    tau: float
    coef: Array
    basis: Array
    above: float  # The weighted sum of the positive residuals.
    below: float  # The weighted sum of the absolute values of the negative residuals.
    unique: bool

    @property
    def loss(self) -> float:
        return self.tau * self.above + (1 - self.tau) * self.below


def _thinned(values: Array, most: int = 20_000) -> Array:
    return values[:: 1 + len(values) // most]


def _middle(values: Array) -> float:
    """A value near the median."""
    few = np.sort(_thinned(values, 200))
    return float(few[len(few) // 2])


class QuantileSolver:
    """A solver for any number of responses and quantiles on one whitened design."""

    def __init__(self, x: Array, weights: Array | None) -> None:
        self.x = x
        self.xt = np.ascontiguousarray(x.T)
        self.n, self.k = x.shape
        self.weights = weights
        self._weights = np.ones(self.n) if weights is None else weights
        # The largest change in each residual that a step of unit length can cause.
        self._reach = np.sqrt(np.einsum("ij,ij->j", self.xt, self.xt)) + 1e-100
        self._noise = 2 * np.random.default_rng(0).random((self.n,)) - 1
        means = self.xt @ self._weights / self._weights.sum()
        # The coefficients that raise every fitted value by one, if the columns span a constant.
        self._level = means if abs(_thinned(x) @ means - 1).max() <= 1e-12 else None
        self._preference = means  # The direction to take among equally good solutions.
        # The first response, kept until a tie requires `_preference` to be refined.
        self._first: Array | None = None
        self._tilt = np.zeros(self.k)  # The linear term of the loss; see `solve_varying`.
        self._y: Array | None = None
        self._solved: list[Vertex] = []
        self._tableaus: dict[float, Tableau] = {}  # Kept for small problems only.

    def _set_response(self, y: Array) -> None:
        if self._y is None:
            self._first = y
        self._y = y
        self._centred = y
        self._origin = np.zeros(self.k)
        if self._level is not None:  # A response far from zero would lose digits.
            middle = _middle(y)
            self._centred = y - middle
            self._origin = middle * self._level
        self._solved = self._solved[-1:]
        self._tableaus.clear()

    def solve(self, y: Array, tau: float, shift: float = 0.0) -> Vertex:
        """The `tau` quantile regression of `y`, starting from the nearest earlier solution.

        If the response has changed since the last call, `shift` is the approximate share of
        residuals whose signs changed as a result.
        """
        if y is not self._y:
            self._set_response(y)
        vertex = self._solve(tau, shift)
        if vertex.unique or self._first is None:
            return vertex
        rows = LeastSquares(DenseDesign(self.xt), self._first, self._weights).preference()
        self._preference = self.xt @ (self._weights * rows) / self._weights.sum()
        self._first = None
        return self._solve(tau, 0.0)

    def solve_varying(self, y: Array, taus: Array, shift: float = 0.0) -> Vertex:
        """The quantile regression in which each observation has its own tau.

        Its loss is the check loss at the mean tau, plus a term that is linear in the coefficients.
        """
        tau = float(np.average(taus, weights=self.weights))
        self._tilt = self.xt @ (self._weights * (taus - tau))
        self._solved = self._solved[-1:]  # Equal means do not make two fits close.
        try:
            return self.solve(y, tau, shift)
        finally:
            self._tilt = np.zeros(self.k)

    def _pull(self, tau: float) -> Array:
        """The linear term of the loss: any tilt, and a nudge that breaks ties."""
        return self._tilt + nudge(tau) * self._preference

    def _solve(self, tau: float, shift: float) -> Vertex:
        y = self._centred
        start = min(self._solved, key=lambda vertex: abs(vertex.tau - tau), default=None)
        if start is not None and start.tau in self._tableaus and self._is_close(tau, start, 0.0):
            walk = self._pivot_all(self._tableaus[start.tau], tau)
            size = self.n
        else:
            coef, basis, size = self._guess(tau, start, shift)
            walk = self._descend(y - coef @ self.xt, tau, basis, size)
        # If the perturbation changed the optimum, go on from there with a new, smaller one.
        for tries_left in reversed(range(4)):
            basis = walk.tableau.basis
            coef = solve(self.x[basis], y[basis])
            resid = y - coef.dot(self.xt)
            resid[basis] = 0
            if not tries_left or self._confirms(walk.signs, resid, coef):
                break
            walk = self._descend(resid, tau, basis, size)
        positive = np.maximum(resid, 0)
        above = self._weights.dot(positive)
        below = self._weights.dot(positive - resid)
        unique = is_unique(walk.slack, tau)
        vertex = Vertex(tau, coef + self._origin, basis, float(above), float(below), unique)
        self._solved.append(vertex)
        if self.n <= _SMALL:
            self._tableaus[tau] = walk.tableau
        return vertex

    def _is_close(self, tau: float, start: Vertex, shift: float) -> bool:
        """Whether so few residuals change sign that pivoting directly from `start` is fastest."""
        moved = (abs(tau - start.tau) + shift) * self.n
        return moved * self.k < _CLOSE

    def _guess(self, tau: float, start: Vertex | None, shift: float) -> tuple[Array, Array, int]:
        """Starting coefficients, a starting basis, and the number of observations to pivot on."""
        n = self.n
        k = self.k
        free = np.full(self.k, -1)
        if start is not None and self._is_close(tau, start, shift):
            return start.coef - self._origin, start.basis, n if n <= _SMALL else 30 * k + 100
        distance = np.inf if start is None else abs(tau - start.tau) + shift
        if start is not None and distance * n < 4 * self._pilot_rows:
            # About distance * n residuals change sign; add several standard deviations.
            # These sizes only affect speed, since `_descend` widens the set until it is enough.
            size = 6 * np.sqrt(k * distance * n) + distance * n / 2
            return self._recentred(tau, start.coef - self._origin), free, int(size) + 20 * k
        if n > max(_SMALL, 2 * self._pilot_rows):
            # The pilot's error is about sqrt(tau (1 - tau) k / m), as a share of the sample.
            size = 7 * n * np.sqrt(tau * (1 - tau) * k / self._pilot_rows)
            return self._pilot(tau), free, int(size) + 20 * k
        return self._recentred(tau, np.zeros(k)), free, n

    def _confirms(self, signs: Array, resid: Array, coef: Array) -> bool:
        """Whether the true residuals have the signs of the perturbed ones, up to rounding."""
        wrong = (resid * signs < 0).nonzero()[0]
        if not len(wrong):
            return True
        sizes = np.abs(self._centred[wrong]) + self._reach[wrong] * np.linalg.norm(coef)
        return bool((np.abs(resid[wrong]) <= 1e-13 * sizes).all())

    @property
    def _pilot_rows(self) -> int:
        """The pilot sample size. The order n^(2/3) balances its cost with that of the pivots."""
        return int(np.sqrt(self.k) * self.n ** (2 / 3))

    def _recentred(self, tau: float, coef: Array) -> Array:
        """Move the intercept so that about `tau` of the residuals are negative."""
        if self._level is None:
            return coef
        resid = _thinned(self._centred) - _thinned(self.x) @ coef
        if self.weights is not None:
            return coef + quantile(resid, tau, _thinned(self.weights)) * self._level
        rank = int(tau * len(resid))
        return coef + np.partition(resid, rank).item(rank) * self._level

    def _pilot(self, tau: float) -> Array:
        """Starting values from a subsample, in which a rare dummy may be all zero."""
        rows = np.flatnonzero(self._noise < 2 * self._pilot_rows / self.n - 1)
        coef = self._recentred(tau, np.zeros(self.k))
        xt = self.xt.take(rows, axis=1)
        start = Tableau(self._perturbed(self._centred[rows] - coef @ xt), np.full(self.k, -1))
        tilt = self._tilt * len(rows) / self.n
        return coef + self._walk(xt, start, self._weights[rows], tau, tilt).step

    def _perturbed(self, resid: Array) -> Array:
        """Add 1e-8 of a typical residual: far above rounding, and far below real differences."""
        sizes = np.abs(_thinned(resid, 500))
        sizes = sizes[sizes > 0] if sizes.any() else np.abs(resid[resid != 0])
        return resid + 1e-8 * (_middle(sizes) if len(sizes) else 1.0) * self._noise[: len(resid)]

    def _tolerance(self, tau: float) -> float:
        """The tolerance for a derivative: well below `nudge`, but above a sum's rounding error."""
        return max(1e-5 * nudge(tau), 3e-15 * self.n * min(tau, 1 - tau), 1e-14)

    def _walk(
        self, xt: Array, start: Tableau, weights: Array, tau: float, pull: Array
    ) -> SimplexResult:
        """Pivot on a subsample. If there is no starting basis, first find one near the optimum."""
        step = np.zeros(self.k)
        if start.basis[0] < 0:
            step = subgradient_steps(xt, start.resid, weights, tau, pull)
            rest, start = vertex_near(xt, start.resid - step.dot(xt))
            step += rest
        walk = pivot(xt, start, weights, tau, pull, self._tolerance(tau))
        return walk._replace(step=walk.step + step)

    def _pivot_all(self, start: Tableau, tau: float) -> SimplexResult:
        walk = self._walk(self.xt, start, self._weights, tau, self._pull(tau))
        if not walk.optimal:
            raise FitError(
                "The quantile is not identified: the regressors are too close to collinear. Drop "
                "or combine the nearly collinear regressors."
            )
        return walk

    def _descend(self, resid: Array, tau: float, basis: Array, size: int) -> SimplexResult:
        """The optimum of the perturbed problem, adding nearby observations as needed."""
        resid = self._perturbed(resid)
        if basis[0] >= 0:
            resid -= solve(self.x[basis], resid[basis]) @ self.xt
        while 2 * size < self.n:
            distance = np.abs(resid) / self._reach
            distance[basis[basis >= 0]] = -1
            near = np.sort(np.argpartition(distance, size)[:size])
            negative = resid < 0
            pulls = self._weights * (tau - negative)
            pulls[near] = 0
            start = Tableau(resid[near], np.where(basis < 0, -1, near.searchsorted(basis)))
            pull = self.xt @ pulls + self._pull(tau)
            xt = self.xt.take(near, axis=1)
            walk = self._walk(xt, start, self._weights[near], tau, pull)
            if walk.optimal:
                moved = resid - walk.step @ self.xt
                crossed = (moved < 0) != negative
                crossed[near] = False
                if not crossed.any():
                    signs = 1.0 - 2.0 * negative
                    signs[near] = walk.signs
                    tableau = Tableau(moved, near[walk.tableau.basis])
                    return walk._replace(tableau=tableau, signs=signs)
                if crossed.sum() < size / 4:  # Close enough to serve as the next starting point.
                    resid = moved
                    basis = near[walk.tableau.basis]
                    size = size + size // 4
                    continue
            size *= 3
        return self._pivot_all(Tableau(resid, basis), tau)
