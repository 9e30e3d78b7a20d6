"""Exact quantile regression with absorbed fixed effects.

Interior-point steps approach the optimum. Given the other coefficients, the fixed effect of each
group of the largest factor is a quantile of that group's residuals. It is attained by one
observation, called the anchor. The anchor can change only in the few groups where another residual
is close to it. The last steps are therefore simplex pivots on those groups alone, and a pass over
all observations then verifies optimality.
"""

import functools

import numpy as np

from ..._typing import Array
from ...numerics._designs import GroupedDesign
from ...numerics._linalg import solve
from ...numerics._statistics import typical_deviation
from ._dense import Vertex
from ._interior import InteriorPath, typical_size
from ._simplex import SimplexResult, Tableau, pivot
from ._start import nearest_basis
from ._ties import LeastSquares

_MOST_COLUMNS = 2500  # The largest number of columns in the dense problem that the pivots solve.
_MOST_ROUNDS = 30
_NEAR = 5  # If fewer residuals change sign, the pivots start from an earlier solution.
_MANY_ROWS = 5000  # From this sample size, with few free columns, the pivots are tried early.
_FEW_COLUMNS = 100
_GAP = 1e-2  # The duality gap, in typical residuals, at which few anchors have yet to change.
_TIED = 1e-6  # Interior-point residuals below this multiple of a typical one count as zero.
# The outlier threshold, in typical deviations of the response. Below it, nine significant digits
# remain.
_OUTLIER_DISTANCE = 1e7


class GroupedSolver:
    """A solver for any quantiles of one response, on whitened regressors and fixed effects."""

    def __init__(self, design: GroupedDesign, weights: Array | None) -> None:
        self.design = design
        self.effects = design.effects
        self.k, self.n = design.xt.shape
        self._weights = np.ones(self.n) if weights is None else weights
        self._free = self.k + self.effects.others.shape[1]  # The columns that are not eliminated.
        self._solved: list[Vertex] = []
        self._mean: LeastSquares | None = None
        self._clips = True
        self._tilts: Array | float = 0.0  # Each observation's tau minus the mean.

    @functools.cached_property
    def _preference(self) -> Array:
        assert self._mean is not None
        return self._mean.preference()

    def solve(self, y: Array, tau: float) -> Vertex:
        """The `tau` quantile regression of `y`, which must be the same in every call."""
        design = self.design
        if not self._free:  # Each fixed effect is then a quantile of its own group.
            anchors, unique = self._anchors(y, tau)
            return self._record(tau, y[anchors], y - design.times(y[anchors]), anchors, unique)
        # Only the sign of an outlier's residual matters, and its size would reduce the precision of
        # the other residuals.
        some = y[:: 1 + self.n // 1000]
        middle, reach = np.median(some), _OUTLIER_DISTANCE * typical_deviation(some)
        outliers = np.flatnonzero(np.abs(y - middle) > reach)
        if len(outliers) and self._clips:
            clipped = np.clip(y, middle - reach, middle + reach)
            vertex = self._solve(clipped, tau)
            fitted = design.times(vertex.coef)
            if (np.abs(fitted[outliers] - middle) < reach / 2).all():
                return self._record(tau, vertex.coef, y - fitted, vertex.basis, vertex.unique)
            self._clips, self._mean, self._solved = False, None, []  # The outliers affect the fit.
        return self._solve(y, tau)

    def solve_varying(self, y: Array, taus: Array, shift: float = 0.0) -> Vertex:
        """The fit in which each observation has its own tau, as in `QuantileSolver`."""
        tau = float(np.average(taus, weights=self._weights))
        self._tilts = taus - tau
        self._solved = self._solved[-1:] if shift * self.n < _NEAR else []
        try:
            return self.solve(y, tau)
        finally:
            self._tilts = 0.0

    def _solve(self, y: Array, tau: float) -> Vertex:
        design = self.design
        self._mean = self._mean or LeastSquares(design, y, self._weights)
        start = min(self._solved, key=lambda vertex: abs(vertex.tau - tau), default=None)
        vertex = None
        if start is not None and abs(start.tau - tau) * self.n < _NEAR:
            vertex = self._pivot(y, tau, start.coef)
        self._solved.append(vertex or self._cold_start(y, tau, self._mean))
        return self._solved[-1]

    def _cold_start(self, y: Array, tau: float, mean: LeastSquares) -> Vertex:
        # An outlier pulls its group's mean away from the other observations, which would shorten
        # all the steps.
        anchors, _ = self._anchors(mean.resid, tau)
        start, resid = self._moved(y, mean.coef, np.zeros(self._free), anchors)
        path = InteriorPath(self.design, resid, self._weights, tau + self._tilts)
        # Most of the duality gap is due to the eliminated fixed effects, and choosing the anchors
        # closes that part at once. A gap proportional to n takes the same number of steps at any
        # sample size, and leaves a few times sqrt(gap * free columns) residuals still to cross
        # their anchors.
        if self.n >= _MANY_ROWS and self._free <= _FEW_COLUMNS:
            gap = self.n / (200 * self._free)
            early = int(3 * np.sqrt(gap * self._free))
            if vertex := self._pivot(y, tau, start + path.follow(gap), early):
                return vertex
        coef = start + path.follow(_GAP)
        return self._pivot(y, tau, coef) or self._polish(y, tau, coef)

    def _anchors(self, resid: Array, tau: float) -> tuple[Array, bool]:
        """The observation at each group's highest `tau` quantile, and whether all are unique."""
        groups = self.effects.main
        order = np.argsort(resid)
        # Sorting keys of group and rank is far faster than a stable sort by group.
        order = order[np.sort(groups[order] * self.n + np.arange(self.n)) % self.n]
        reached = np.cumsum(self._weights[order])
        counts = np.bincount(groups)
        lasts = np.cumsum(counts) - 1
        totals = np.diff(reached[lasts], prepend=0)
        wanted = reached[lasts] - (1 - tau) * totals
        if np.ndim(self._tilts):
            wanted += self.effects.group_sums(self._weights * self._tilts)
        highest, lowest = (
            np.clip(
                reached.searchsorted(wanted + side * _nudge(tau) * totals),
                lasts + 1 - counts,
                lasts,
            )
            for side in (1, -1)
        )
        return order[highest], bool((resid[order[highest]] == resid[order[lowest]]).all())

    def _columns(self, rows: Array, anchors: Array) -> Array:
        """The given rows of the columns that are not eliminated, minus their anchors' rows."""
        others = self.effects.other_rows
        anchor_rows = anchors[self.effects.main[rows]]
        dense = (self.design.xt[:, rows] - self.design.xt[:, anchor_rows]).T
        return np.hstack([dense, others(rows) - others(anchor_rows)])

    def _moved(self, y: Array, coef: Array, step: Array, anchors: Array) -> tuple[Array, Array]:
        """The coefficients and residuals after a step, keeping the anchors' residuals at zero."""
        k = self.k
        groups = self.effects.groups
        coef = coef + np.concatenate([step[:k], np.zeros(groups), step[k:]])
        resid = y - self.design.times(coef)
        coef[k : k + groups] += resid[anchors]
        return coef, resid - resid[anchors][self.effects.main]

    def _walk(
        self, resid: Array, tau: float, anchors: Array, near: Array, unit: float
    ) -> tuple[SimplexResult, Array]:
        """Pivot on the `near` observations and their anchors; also return their indices, or -1."""
        free = self._free
        groups = self.effects.main
        active, places = np.unique(groups[near], return_inverse=True)
        count = len(active)
        pulls = self._weights * (tau - (resid < 0))
        pulls[near] = pulls[anchors] = 0
        pulls += self._weights * (self._tilts + _nudge(tau) * self._preference)
        by_group = self.effects.group_sums(pulls)
        pulls[anchors] -= by_group
        pull = np.concatenate(
            [self.design.xt @ pulls, self.effects.others.T @ pulls, by_group[active]]
        )

        # Distant, heavily weighted pseudo-observations on each side of each free column keep the
        # problem bounded.
        walls = np.vstack([np.eye(free)] * 2)
        x = np.zeros((len(near) + 2 * free + count, free + count))
        x[:-count, :free] = np.vstack([self._columns(near, anchors), walls])
        x[np.arange(len(near)), free + places] = 1
        x[-count:, free:] = np.eye(count)
        wall_weights = 4 * self._weights.sum() * np.repeat([1 - tau, tau], free) / min(tau, 1 - tau)
        weights = np.concatenate(
            [self._weights[near], wall_weights, self._weights[anchors[active]]]
        )
        residuals = np.concatenate([resid[near], np.repeat([unit, -unit], free), np.zeros(count)])

        basis = nearest_basis(x[:-count, :free], residuals[:-count])
        step = np.zeros(free + count)
        if basis is None:
            basis = np.full(free, -1)
        else:
            step[:free] = solve(x[basis, :free], residuals[basis])
        start = Tableau(residuals - x @ step, np.append(basis, np.arange(len(x) - count, len(x))))
        tolerance = min(tau, 1 - tau) * (1e-13 + 3e-15 * self.n)
        walk = pivot(np.ascontiguousarray(x.T), start, weights, tau, pull, tolerance)
        rows = np.concatenate([near, np.full(2 * free, -1), anchors[active]])
        return walk._replace(step=walk.step + step), rows

    def _pivot(self, y: Array, tau: float, coef: Array, early: int = 0) -> Vertex | None:
        """The exact optimum from a nearby `coef`, or None if the pivots do not find it.

        The pivots are skipped if the dense problem is too large. An attempt from further away
        includes `early` more observations, and gives up sooner.
        """
        free = self._free
        groups = self.effects.main
        resid = y - self.design.times(coef)
        unit = typical_size(resid)
        # A perturbation far above rounding and far below real differences breaks ties.
        resid += 1e-10 * unit * np.random.default_rng(0).uniform(-1, 1, self.n)
        anchors, single = self._anchors(resid, tau)
        resid -= resid[anchors][groups]
        distance = np.abs(resid)
        distance[anchors] = np.inf
        size = min(2 * free + 30 + early, self.n - len(anchors))
        if np.count_nonzero(distance < _TIED * unit) > 2 * size + 200:
            return None
        near = np.argpartition(distance, size - 1)[:size]
        for _ in range(3 if early else _MOST_ROUNDS):
            active = np.unique(groups[near])
            if free + len(active) > _MOST_COLUMNS:
                break
            walk, rows = self._walk(resid, tau, anchors, near, 1e3 * unit)
            moved = self._moved(resid, np.zeros_like(coef), walk.step[:free], anchors)[1]
            moved -= np.bincount(active, walk.step[free:], len(anchors))[groups]
            crossed = ((moved < 0) != (resid < 0)) & np.isfinite(distance)
            crossed[near] = False
            basis = rows[walk.tableau.basis]
            if not crossed.any():
                if not walk.optimal or basis.min() < 0:
                    break
                unique = single and walk.slack > 3 * _nudge(tau) * self.n
                return self._vertex(y, tau, coef, anchors, basis, unique)
            # Add the observations whose residuals change sign first along the step.
            late = np.flatnonzero(crossed)
            times = resid[late] / (resid[late] - moved[late])
            near = np.append(near, late[np.argsort(times)[: max(size, len(near) // 2)]])
        return None

    def _vertex(
        self, y: Array, tau: float, coef: Array, anchors: Array, basis: Array, unique: bool
    ) -> Vertex:
        """The fit of the unperturbed response through `basis`, and the other groups' anchors."""
        groups = self.effects.main
        anchors = anchors.copy()
        anchors[groups[basis]] = basis
        extra = basis[anchors[groups[basis]] != basis]
        coef, resid = self._moved(y, coef, np.zeros(self._free), anchors)
        step = solve(self._columns(extra, anchors), resid[extra])
        coef, resid = self._moved(y, coef, step, anchors)
        return self._record(tau, coef, resid, np.append(anchors, extra), unique)

    def _polish(self, y: Array, tau: float, coef: Array) -> Vertex:
        """An optimum without pivots: more interior-point steps, then an exact fit to the ties."""
        design = self.design
        resid = y - design.times(coef)
        coef = coef + InteriorPath(design, resid, self._weights, tau + self._tilts).follow(1e-7)
        resid = y - design.times(coef)
        tied = np.abs(resid) < _TIED * typical_size(resid)
        q = np.where(tied, 1.0, 1e-9)  # The small weights fix directions that have no ties.
        coef = coef + design.solver(q)(design.transposed(resid * tied))
        anchors, _ = self._anchors(y - design.times(coef), tau)
        coef, resid = self._moved(y, coef, np.zeros(self._free), anchors)
        zero_resid = np.flatnonzero(np.abs(resid) < 1e-3 * _TIED * typical_size(resid))
        return self._record(tau, coef, resid, zero_resid, unique=False)

    def _record(self, tau: float, coef: Array, resid: Array, basis: Array, unique: bool) -> Vertex:
        resid[basis] = 0
        positive = np.maximum(resid, 0)
        above = float(self._weights @ positive)
        return Vertex(tau, coef, basis, above, float(self._weights @ (positive - resid)), unique)


def _nudge(tau: float) -> float:
    """An increase in tau that is far above rounding error, but only chooses among tied optima."""
    return 1e-8 * min(tau, 1 - tau)
