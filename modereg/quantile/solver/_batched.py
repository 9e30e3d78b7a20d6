"""Many quantile regressions of one response and design, solved by vectorised simplex pivots.

The problems differ in their weights, as a bootstrap's do, and can differ in tau and in a linear
term. Each minimises::

    sum_i w_i rho(y_i - x_i' b) - pull' b.

The pivots are those of `_simplex`. They use only the observations near a common fit, and a pass
over all observations verifies each solution (Portnoy and Koenker 1997).
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array

_MOST_PASSED = 10  # Observations crossed per edge. A step that stops short still lowers the loss.
_REFRESH = 50  # Pivots between fresh inversions of the bases.


class Vertices(NamedTuple):
    """The solutions of a batch, with one row for each problem."""

    basis: Array
    coef: Array
    solved: Array  # False if the loss is unbounded below.
    slack: Array  # The smallest directional derivative of the loss along an edge.


def _line_search(resid: Array, speed: Array, weights: Array, descent: Array) -> Array:
    """The observation on each problem's edge at which the loss stops decreasing; -1 if none."""
    each = np.arange(len(resid))
    urgency = speed / resid  # The reciprocal of the step at which a residual changes sign.
    entering = np.full(len(resid), -1)
    falling = np.ones(len(resid), dtype=bool)
    for _ in range(_MOST_PASSED):
        rows = urgency.argmax(axis=1)
        met = falling & (urgency[each, rows] > 0)
        rates = np.abs(speed[each, rows])
        # An edge has unit length. An observation whose residual changes only by rounding error
        # would make the basis singular.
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
    """Pivot each problem, and return its final basis, whether that is optimal, and its slack."""
    xt = np.ascontiguousarray(x.T)
    found = basis.copy()
    solved = np.zeros(len(basis), dtype=bool)
    slack = np.zeros(len(basis))
    problems = np.arange(len(basis))
    basis = basis.copy()
    pull = pull + tau[:, None] * (weights @ x)
    # No well-posed problem needs nearly this many pivots. The limit ends a cycle.
    for turn in range(200 + 20 * sum(x.shape)):
        each = np.arange(len(basis))
        if turn % _REFRESH == 0:
            edges = np.linalg.inv(x[basis])
            resid = y - (edges @ y[basis][..., None])[..., 0] @ xt
            # An observation with an infinite residual can never enter the basis.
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

        # Follow the edge. Finished problems stay in the arrays until there are enough to be worth
        # dropping.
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
    """A batch solver for one response and whitened design. A tiny perturbation breaks ties."""

    def __init__(self, x: Array, y: Array, coef: Array) -> None:
        """`coef` is a preliminary estimate. Working with its residuals preserves precision."""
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
        """Solve from each `basis`, pivoting on about `size` observations near the fit `center`."""
        x = self.x
        y = self._perturbed
        count = len(basis)
        taus = np.broadcast_to(tau, count)
        tolerance = max(3e-15 * len(x), 1e-13)  # The rounding error of a sum over the sample.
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
            # A residual changes by at most the step's length times the norm of its regressors.
            exposed = np.flatnonzero(~is_near & (distance < np.linalg.norm(steps, axis=1).max()))
            crossed = (steps @ (x[exposed] / resid[exposed, None]).T > 1).any(axis=1)
            solved[left] = optimal & ~crossed
            left = left[~solved[left]]
            size *= 2
        return Vertices(basis, self._through(self.y, basis) + self.origin, solved, slack)


def near_rows(rows: int, columns: int, tau: float) -> int:
    """The number of observations within 3.5 standard errors of the fit, which a refit can cross."""
    return int(7 * np.sqrt(tau * (1 - tau) * columns * rows)) + 10 * columns
