"""Exact quantile regression with absorbed effects.

Interior-point steps come close to the optimum. Given the other coefficients, the effect of each
group of the largest factor is a quantile of its rows, which is met by one of them: its anchor. Only
the few groups in which another row is about to meet the anchor can change it. So the last steps are
simplex pivots on those groups alone, and a pass over all rows then proves the result.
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

_MOST_COLUMNS = 2500  # Of the dense problem that the pivots solve.
_MOST_ROUNDS = 30
_MANY_ROWS = 5000  # From here, with few free columns, the pivots are tried early.
_FEW_COLUMNS = 100
_GAP = 1e-2  # In typical residuals. From there, few rows have yet to meet their anchors.
_TIED = 1e-6  # In typical residuals, the size below which the interior point's are taken as zero.
_REMOTE = 1e7  # In typical deviations of the response. Up to there, nine digits are left.


class GroupedSolver:
    """Solves any number of quantiles of one response, on whitened columns and effects."""

    def __init__(self, design: GroupedDesign, weights: Array | None) -> None:
        self.design = design
        self.effects = design.effects
        self.k, self.n = design.xt.shape
        self._weights = np.ones(self.n) if weights is None else weights
        self._free = self.k + self.effects.others.shape[1]  # The columns that are not eliminated.
        self._solved: list[Vertex] = []
        self._mean: LeastSquares | None = None
        self._clips = True

    @functools.cached_property
    def _preference(self) -> Array:
        assert self._mean is not None
        return self._mean.preference()

    def solve(self, y: Array, tau: float) -> Vertex:
        """The `tau` quantile regression of `y`, which must be the same in every call."""
        design = self.design
        if not self._free:  # Each effect is then a quantile of its own rows.
            anchors, unique = self._anchors(y, tau)
            return self._record(tau, y[anchors], y - design.times(y[anchors]), anchors, unique)
        # Only the sign of an outlier's residual matters, and its size would cost the others digits.
        some = y[:: 1 + self.n // 1000]
        middle, reach = np.median(some), _REMOTE * typical_deviation(some)
        remote = np.flatnonzero(np.abs(y - middle) > reach)
        if len(remote) and self._clips:
            clipped = np.clip(y, middle - reach, middle + reach)
            vertex = self._solve(clipped, tau)
            fitted = design.times(vertex.coef)
            if (np.abs(fitted[remote] - middle) < reach / 2).all():
                return self._record(tau, vertex.coef, y - fitted, vertex.basis, vertex.unique)
            self._clips, self._mean, self._solved = False, None, []  # The fit follows them.
        return self._solve(y, tau)

    def _solve(self, y: Array, tau: float) -> Vertex:
        design = self.design
        self._mean = self._mean or LeastSquares(design, y, self._weights)
        start = min(self._solved, key=lambda vertex: abs(vertex.tau - tau), default=None)
        vertex = None
        if start is not None and abs(start.tau - tau) * self.n < 5:
            vertex = self._pivot(y, tau, start.coef)
        self._solved.append(vertex or self._from_afar(y, tau, self._mean))
        return self._solved[-1]

    def _from_afar(self, y: Array, tau: float, mean: LeastSquares) -> Vertex:
        # An outlier takes its level's mean far from the other rows, which would shorten all steps.
        anchors, _ = self._anchors(mean.resid, tau)
        start, resid = self._moved(y, mean.coef, np.zeros(self._free), anchors)
        path = InteriorPath(self.design, resid, self._weights, tau)
        # Most of the gap is that of the eliminated effects, which the anchors close at once. A gap
        # in proportion to the rows is reached in as many steps at any size, and leaves a few times
        # the root of (gap * free columns) rows to meet their anchors.
        if self.n >= _MANY_ROWS and self._free <= _FEW_COLUMNS:
            gap = self.n / (200 * self._free)
            early = int(3 * np.sqrt(gap * self._free))
            if vertex := self._pivot(y, tau, start + path.follow(gap), early):
                return vertex
        coef = start + path.follow(_GAP)
        return self._pivot(y, tau, coef) or self._polish(y, tau, coef)

    def _anchors(self, resid: Array, tau: float) -> tuple[Array, bool]:
        """The row at each group's highest `tau` quantile, and whether no group has another."""
        groups = self.effects.main
        order = np.argsort(resid)
        # Sorting keys of group and rank is far faster than a stable sort by group.
        order = order[np.sort(groups[order] * self.n + np.arange(self.n)) % self.n]
        reached = np.cumsum(self._weights[order])
        counts = np.bincount(groups)
        lasts = np.cumsum(counts) - 1
        totals = np.diff(reached[lasts], prepend=0)
        wanted = reached[lasts] - (1 - tau) * totals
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
        """Some rows of the columns that are not eliminated, less their anchors' rows."""
        others = self.effects.other_rows
        anchor_rows = anchors[self.effects.main[rows]]
        dense = (self.design.xt[:, rows] - self.design.xt[:, anchor_rows]).T
        return np.hstack([dense, others(rows) - others(anchor_rows)])

    def _moved(self, y: Array, coef: Array, step: Array, anchors: Array) -> tuple[Array, Array]:
        """The coefficients and residuals after a step, with the fit through the anchors."""
        k = self.k
        groups = self.effects.groups
        coef = coef + np.concatenate([step[:k], np.zeros(groups), step[k:]])
        resid = y - self.design.times(coef)
        coef[k : k + groups] += resid[anchors]
        return coef, resid - resid[anchors][self.effects.main]

    def _walk(
        self, resid: Array, tau: float, anchors: Array, near: Array, unit: float
    ) -> tuple[SimplexResult, Array]:
        """Pivots on the `near` rows and their anchors, and each one's row in the data or -1."""
        free = self._free
        groups = self.effects.main
        active, places = np.unique(groups[near], return_inverse=True)
        count = len(active)
        pulls = self._weights * (tau - (resid < 0))
        pulls[near] = pulls[anchors] = 0
        pulls += _nudge(tau) * self._weights * self._preference
        by_group = self.effects.group_sums(pulls)
        pulls[anchors] -= by_group
        pull = np.concatenate(
            [self.design.xt @ pulls, self.effects.others.T @ pulls, by_group[active]]
        )

        # Heavy rows far out on each side of each free column keep the problem bounded.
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
        """The exact optimum from `coef` close to it, unless the dense problem is too large.

        A try from further off takes `early` more rows as near, and soon gives up.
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
            # Add the rows that the step meets first.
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
        """An optimum without pivots: closer interior-point steps, and a fit through the ties."""
        design = self.design
        resid = y - design.times(coef)
        coef = coef + InteriorPath(design, resid, self._weights, tau).follow(1e-7)
        resid = y - design.times(coef)
        tied = np.abs(resid) < _TIED * typical_size(resid)
        q = np.where(tied, 1.0, 1e-9)  # The other rows only hold directions that have no tie.
        coef = coef + design.solver(q)(design.transposed(resid * tied))
        anchors, _ = self._anchors(y - design.times(coef), tau)
        coef, resid = self._moved(y, coef, np.zeros(self._free), anchors)
        on_fit = np.flatnonzero(np.abs(resid) < 1e-3 * _TIED * typical_size(resid))
        return self._record(tau, coef, resid, on_fit, unique=False)

    def _record(self, tau: float, coef: Array, resid: Array, basis: Array, unique: bool) -> Vertex:
        resid[basis] = 0
        positive = np.maximum(resid, 0)
        above = float(self._weights @ positive)
        return Vertex(tau, coef, basis, above, float(self._weights @ (positive - resid)), unique)


def _nudge(tau: float) -> float:
    """A rise in tau that is far above the rounding of sums, and only chooses among equal fits."""
    return 1e-8 * min(tau, 1 - tau)
