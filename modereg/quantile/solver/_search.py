"""The global maximum of the asymmetric Laplace likelihood over tau, by branch and bound.

With beta and sigma profiled out, maximising the likelihood is equivalent to minimising ``R(tau) /
(tau (1 - tau))``, where R is the minimised check loss. Any solution gives an upper bound. R is
concave, so the chord between two solved quantiles gives a lower bound. R is also piecewise linear,
so the two bounds meet after finitely many steps.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ._dense import QuantileSolver, Vertex
from ._grouped import GroupedSolver

TAU_BOUNDS = (0.01, 0.99)  # The default range. Beyond it, one tail has few observations.
_TOLERANCE = 1e-13  # The relative gap at which the two bounds agree up to rounding.
_MOST_SOLVES = 1000  # A few dozen are usual. At the limit, the gap that is left is reported.
_INWARD = 0.25  # The share of the unexplored tail that remains after a step into it.


class Maximum(NamedTuple):
    vertex: Vertex  # The solution at the maximising tau.
    gap: float  # An upper bound on the shortfall of the mean log-likelihood from its maximum.


def best_tau(above: float, below: float, low: float, high: float) -> tuple[float, float]:
    """The minimum of ``above / (1 - tau) + below / tau`` on ``[low, high]``, and the minimiser."""
    a = math.sqrt(max(above, 0.0))
    b = math.sqrt(max(below, 0.0))
    tau = min(max(b / (a + b) if a + b else 0.5, low), high)
    return above / (1 - tau) + below / tau, tau


def _floor(left: Vertex, right: Vertex, low: float, high: float) -> float:
    """A lower bound of the criterion between two neighbours, within the bounds of tau."""
    slope = (right.loss - left.loss) / (right.tau - left.tau)
    at_zero = left.loss - slope * left.tau
    return best_tau(at_zero + slope, at_zero, max(left.tau, low), min(right.tau, high))[0]


def _split(left: Vertex, right: Vertex, low: float, high: float) -> float:
    """The tau at which two solutions have equal loss; a kink of R if they are adjacent."""
    if left.tau == 0:
        return low if _INWARD * right.tau < 2 * low else _INWARD * right.tau
    if right.tau == 1:
        tail = _INWARD * (1 - left.tau)
        return high if tail < 2 * (1 - high) else 1 - tail
    rise = right.below - left.below
    fall = left.above - right.above
    tau = rise / (rise + fall) if rise + fall > 0 else left.tau
    return tau if left.tau < tau < right.tau else (left.tau + right.tau) / 2


def most_probable(
    solver: QuantileSolver | GroupedSolver, y: Array, low: float, high: float
) -> Maximum:
    """Maximise the likelihood over ``low <= tau <= high``."""
    # R is non-negative, so chords to zero at both ends avoid solving at extreme quantiles.
    zero = Vertex(0.0, np.empty(0), np.empty(0), above=0.0, below=0.0, unique=True)
    # The left end's tau is unique to an interval, so vertices are never compared.
    queue = [(0.0, zero.tau, zero, zero._replace(tau=1.0))]
    value = math.inf
    place = (low + high) / 2
    for solves in range(_MOST_SOLVES):
        floor, _, left, right = queue[0]
        if floor >= value * (1 - _TOLERANCE) or right.tau - left.tau < 1e-13:
            break
        heapq.heappop(queue)
        vertex = solver.solve(y, _split(left, right, low, high) if solves else place)
        value, place = min((value, place), best_tau(vertex.above, vertex.below, low, high))
        for a, b in ((left, vertex), (vertex, right)):
            if low < b.tau and a.tau < high:
                heapq.heappush(queue, (_floor(a, b, low, high), a.tau, a, b))
    gap = math.log(value / queue[0][0]) if 0 < queue[0][0] < value else 0.0
    # A solution at a kink of R is not unique there, but may well be at the best tau.
    return Maximum(solver.solve(y, place), gap)


def solve_for(
    solver: QuantileSolver | GroupedSolver, y: Array, target: float | tuple[float, float]
) -> tuple[Vertex, float | None]:
    """The solution at a tau, or the most probable one between two bounds and its optimality gap."""
    if isinstance(target, tuple):
        return most_probable(solver, y, *target)
    return solver.solve(y, target), None
