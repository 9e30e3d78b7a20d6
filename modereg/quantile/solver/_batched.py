"""Many quantile regressions of one response and design, which all pivot in one array operation.

The problems differ in their weights, as a bootstrap's do, and can differ in tau and in a linear
term. Each minimises::

    sum_i w_i rho(y_i - x_i' b) - pull' b.

The pivots are those of `_simplex`. They run on the rows near a common fit, and a pass over all rows
proves each result (Portnoy and Koenker 1997).
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array

_MOST_PASSED = 10  # Rows along one edge. A step that stops short still lowers the loss.
_REFRESH = 50  # Pivots between fresh inversions of the bases.


class Vertices(NamedTuple):
    """A row for each problem."""

    basis: Array
    coef: Array
    solved: Array  # False if the loss falls without end.
    slack: Array  # The least rate at which the loss rises along an edge.


def _line_search(resid: Array, speed: Array, weights: Array, descent: Array) -> Array:
    """The row along each problem's edge at which the loss stops falling; -1 if none is met."""
    each = np.arange(len(resid))
    urgency = speed / resid  # One over the time at which a row changes sides.
    entering = np.full(len(resid), -1)
    falling = np.ones(len(resid), dtype=bool)
    for _ in range(_MOST_PASSED):
        rows = urgency.argmax(axis=1)
        met = falling & (urgency[each, rows] > 0)
        rates = np.abs(speed[each, rows])
        # An edge has unit length. A row that it moves only by rounding would make a singular basis.
        entering = np.where(met & (rates > 1e-10), rows, entering)
        descent = descent - weights[each, rows] * rates
        falling = met & (descent > 0)
        if not falling.any():
            break
        urgency[each, rows] = 0
    return entering


def _pivot(
    x: Array, y: Array, weights: Array, tau: Array, pull: Array, basis: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """The last bases, whether each is optimal, and its slack."""
    xt = np.ascontiguousarray(x.T)
    found = basis.copy()
    solved = np.zeros(len(basis), dtype=bool)
    slack = np.zeros(len(basis))
    problems = np.arange(len(basis))
    basis = basis.copy()
    pull = pull + tau[:, None] * (weights @ x)
    # No sound problem needs nearly this many pivots. The limit ends a cycle.
    for turn in range(200 + 20 * sum(x.shape)):
        each = np.arange(len(basis))
        if turn % _REFRESH == 0:
            edges = np.linalg.inv(x[basis])
            resid = y - (edges @ y[basis][..., None])[..., 0] @ xt
            # No edge meets a row with an infinite residual.
            resid[each[:, None], basis] = np.inf
            resid[weights == 0] = np.inf

        # Choose the edge on which the loss falls fastest. At the optimum it falls on none.
        gradient = pull - (weights * (resid < 0)) @ x
        halves = weights[each[:, None], basis] / 2
        duals = (gradient[:, None] @ edges)[:, 0] - halves
        lengths = np.sqrt(np.einsum("bij,bij->bj", edges, edges))
        rates = (np.abs(duals) - halves) / lengths
        j = rates.argmax(axis=1)
        descent = rates[each, j]
        edge = edges[each, :, j] * (np.sign(duals[each, j]) / lengths[each, j])[:, None]
        done = descent <= tolerance
        solved[problems[done]] = True
        slack[problems[done]] = -descent[done]
        found[problems] = basis
        if done.all():
            break

        # Follow it. A problem that has ended stays where it is, until enough have to drop them.
        speed = edge @ xt
        entering = _line_search(resid, speed, weights, descent * ~done)
        moves = ~done & (entering >= 0)
        if not moves.any():
            break
        each, j, entering = each[moves], j[moves], entering[moves]
        times = np.zeros(len(moves))
        times[each] = resid[each, entering] / speed[each, entering]
        leaving = basis[each, j]
        resid[each, leaving] = np.where(weights[each, leaving] > 0, 0, np.inf)
        speed *= times[:, None]
        resid -= speed
        resid[each, entering] = np.inf
        basis[each, j] = entering

        # One row of each basis changed, so its inverse changes by a matrix of rank one.
        shares = (x[entering][:, None] @ edges[each])[:, 0]
        column = edges[each, :, j] / shares[np.arange(len(each)), j, None]
        edges[each] -= column[..., None] * shares[:, None]
        edges[each, :, j] = column
        if 4 * len(each) < 3 * len(moves):
            parts = (problems, basis, edges, resid, weights, pull)
            problems, basis, edges, resid, weights, pull = (part[each] for part in parts)
    return found, solved, slack


class BatchSolver:
    """For one response and a whitened design. A tiny perturbation of the response breaks ties."""

    def __init__(self, x: Array, y: Array, coef: Array) -> None:
        """`coef` is any rough fit. The work is on its residuals, which keep their digits."""
        self.x = x
        self.origin = coef
        self.y = y - x @ coef
        sizes = np.abs(self.y[self.y != 0])
        self.scale = float(np.median(sizes)) if len(sizes) else 1.0
        self._perturbed = self.y + 1e-8 * self.scale * np.random.default_rng(0).uniform(
            -1, 1, len(y)
        )
        self._reach = np.linalg.norm(x, axis=1) + 1e-100

    def _through(self, y: Array, basis: Array) -> Array:
        return np.linalg.solve(self.x[basis], y[basis][..., None])[..., 0]

    def solve(
        self,
        weights: Array,
        tau: float | Array,
        pull: Array,
        basis: Array,
        center: Array,
        size: int,
    ) -> Vertices:
        """The optima from each `basis`. About `size` rows near `center` can change sides."""
        x = self.x
        y = self._perturbed
        count = len(basis)
        taus = np.broadcast_to(tau, count)
        tolerance = max(3e-15 * len(x), 1e-13)  # The rounding of a sum of all rows.
        basis = basis.copy()
        solved = np.zeros(count, dtype=bool)
        slack = np.zeros(count)
        resid = y - x @ (center - self.origin)
        distance = np.abs(resid) / self._reach
        left = np.arange(count)
        while len(left):
            own = weights if len(left) == count else weights[left]
            if 3 * size > 2 * len(x):
                found = _pivot(x, y, own, taus[left], pull[left], basis[left], tolerance)
                basis[left], solved[left], slack[left] = found
                break
            is_near = distance <= np.partition(distance, size)[size]
            is_near[basis[left]] = True
            near = np.flatnonzero(is_near)
            below = (resid < 0) & ~is_near
            sums = own @ np.hstack([x * ~is_near[:, None], x * below[:, None]])
            of_far = taus[left, None] * sums[:, : x.shape[1]] - sums[:, x.shape[1] :]
            start = near.searchsorted(basis[left])
            places, optimal, slack[left] = _pivot(
                x[near], y[near], own[:, near], taus[left], pull[left] + of_far, start, tolerance
            )
            basis[left] = near[places]
            steps = self._through(y, basis[left]) - (center - self.origin)
            # A step moves no row by more than its length times the row's reach.
            exposed = np.flatnonzero(~is_near & (distance < np.linalg.norm(steps, axis=1).max()))
            crossed = (steps @ (x[exposed] / resid[exposed, None]).T > 1).any(axis=1)
            solved[left] = optimal & ~crossed
            left = left[~solved[left]]
            size *= 2
        return Vertices(basis, self._through(self.y, basis) + self.origin, solved, slack)


def near_rows(rows: int, columns: int, tau: float) -> int:
    """How many rows a resampled fit can pass: those within 3.5 standard errors of the fit."""
    return int(7 * np.sqrt(tau * (1 - tau) * columns * rows)) + 10 * columns
