"""The global maximum of the ALPD likelihood over tau, by branch and bound.

With beta and sigma profiled out, the maximum minimises ``R(tau) / (tau (1 - tau))``, where R
is the least check loss. Any solution bounds that from above. R is concave, so the chord
between two solved quantiles bounds it from below, and R is piecewise linear, so the bounds meet.
"""

import heapq
import math
from typing import NamedTuple

from ..base._typing import Array
from ._solver import QuantileSolver, Vertex

_TOLERANCE = 1e-13
_MOST_SOLVES = 1000


class Maximum(NamedTuple):
    vertex: Vertex  # With the best tau.
    gap: float  # The most by which the log-likelihood per row can be higher elsewhere.


def best_tau(above: float, below: float, low: float, high: float) -> tuple[float, float]:
    """The minimum of ``above / (1 - tau) + below / tau`` on ``[low, high]``, and its place."""
    a, b = math.sqrt(max(above, 0.0)), math.sqrt(max(below, 0.0))
    tau = min(max(b / (a + b) if a + b else 0.5, low), high)
    return above / (1 - tau) + below / tau, tau


def _floor(left: Vertex, right: Vertex) -> float:
    slope = (right.loss - left.loss) / (right.tau - left.tau)
    at_zero = left.loss - slope * left.tau
    return best_tau(at_zero + slope, at_zero, left.tau, right.tau)[0]


def _split(left: Vertex, right: Vertex) -> float:
    """Where the two solutions' losses cross, which is a kink of R if they are neighbours."""
    rise, fall = right.below - left.below, left.above - right.above
    tau = rise / (rise + fall) if rise + fall > 0 else left.tau
    return tau if left.tau < tau < right.tau else (left.tau + right.tau) / 2


def most_probable(solver: QuantileSolver, y: Array, low: float, high: float) -> Maximum:
    """Maximise the likelihood over ``low <= tau <= high``."""

    def criterion(vertex: Vertex) -> float:
        return best_tau(vertex.above, vertex.below, low, high)[0]

    middle = solver.solve(y, (low + high) / 2)
    ends = [solver.solve(y, tau) for tau in (low, high)]
    best = min([middle, *ends], key=criterion)
    # The left end's tau is unique to an interval, so vertices are never compared.
    queue = [(_floor(a, b), a.tau, a, b) for a, b in ((ends[0], middle), (middle, ends[1]))]
    heapq.heapify(queue)
    for _ in range(_MOST_SOLVES):
        floor, _, left, right = queue[0]
        if floor >= criterion(best) * (1 - _TOLERANCE) or right.tau - left.tau < 1e-13:
            break
        heapq.heappop(queue)
        tau = _split(left, right)
        vertex = solver.solve(y, tau)
        best = min(best, vertex, key=criterion)
        for a, b in ((left, vertex), (vertex, right)):
            heapq.heappush(queue, (_floor(a, b), a.tau, a, b))
    value, tau = best_tau(best.above, best.below, low, high)
    gap = math.log(value / queue[0][0]) if 0 < queue[0][0] < value else 0.0
    # A solution at a kink of R is not unique there, but may well be at the best tau.
    final = solver.solve(y, tau)
    return Maximum(final, gap)
