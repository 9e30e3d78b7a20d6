"""Long-step simplex pivots for quantile regression (Barrodale and Roberts 1973).

They minimise ``sum(w * r * (tau - (r < 0)))`` over the residuals r (Koenker and Bassett 1978).
A vertex is a basis of k rows that are fitted exactly. Each pivot frees one of them, and moves
along the edge through as many other rows as keep lowering the loss.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dger

from ..._errors import FitError
from ..._typing import Array
from ...numerics._linalg import solve

_REFRESH = 50  # Pivots between fresh inversions of the basis.
_identity = functools.lru_cache(4)(np.eye)


class Tableau(NamedTuple):
    """A point to pivot from. A basis entry of -1 marks a direction that no row has fixed."""

    resid: Array  # Zero in the rows of the basis, and in no others.
    basis: Array


class SimplexResult(NamedTuple):
    """Where the pivots ended."""

    step: Array
    tableau: Tableau
    signs: Array
    optimal: bool
    slack: float  # The least rate at which the loss rises along an edge.


def _crossings(times: Array, rises: Array, descent: float) -> Array | None:
    """The rows passed along an edge, in order, up to the one at which the loss stops falling."""
    # Most edges pass few rows, so sort only the first ones, and more if they are not enough.
    count = 64
    while True:
        if 4 * count < len(times):
            first = times.argpartition(count)[:count]
            order = first[times[first].argsort()]
        else:
            order = times.argsort()
        stop = np.add.accumulate(rises[order]).searchsorted(descent)
        if stop < len(order):
            return order[: stop + 1]
        if len(order) == len(times):
            return None
        count *= 16


def pivot(
    xt: Array,
    start: Tableau,
    weights: Array,
    tau: float,
    pull: Array,
    tolerance: float,
) -> SimplexResult:
    """Minimise the check loss of ``resid - step @ xt``, less ``pull @ step``.

    `xt` is the transposed design, in C order, and `pull` stands for rows whose signs are known.
    The walk is not `optimal` if the loss falls without end.

    On a few hundred rows the time goes to NumPy's overhead per call, so calls are few and of
    the cheapest kind.
    """
    k = len(xt)
    resid = start.resid.copy()
    basis = start.basis.tolist()
    identity = _identity(k)
    signs = np.copysign(1.0, resid)
    halves = np.zeros(k)  # Half the weights of the basis.
    matrix = identity.copy()  # Its rows.
    for j, i in enumerate(basis):
        if i >= 0:
            signs[i] = 0
            halves[j] = weights[i] / 2
            matrix[j] = xt[:, i]
    step = np.zeros(k)
    optimal = False
    slack = 0.0
    # No sound problem needs nearly this many pivots. The limit turns a cycle into an error.
    for turn in range(1000 + 20 * (len(resid) + k)):
        if turn % max(_REFRESH, k // 2) == 0:  # Updates gather rounding error.
            edges = solve(matrix, identity)
            # The rows of the basis count as positive here, and `halves` centres their range.
            gradient = pull + xt.dot(weights * (tau - (signs < 0)))
        # Choose the edge on which the loss falls fastest. At the optimum it falls on none.
        duals = gradient.dot(edges) - halves
        lengths = np.sqrt(np.vecdot(edges.T, edges.T))
        rates = (abs(duals) - halves) / lengths
        j = int(rates.argmax())
        if rates.item(j) <= tolerance:
            if -1 not in basis:
                optimal = True
                slack = -rates.item(j)
                break
            j = basis.index(-1)
        dual = duals.item(j)
        half = halves.item(j)
        edge = edges[:, j].copy() if dual > 0 else -edges[:, j]
        # Follow it: each row that changes sign slows the fall, and the last one enters.
        speed = edge.dot(xt)
        closing = signs * speed
        rows = (closing > 1e-10 * lengths.item(j)).nonzero()[0]
        times = resid[rows] / speed[rows]
        order = _crossings(times, (weights * closing)[rows], abs(dual) - half)
        if order is None:
            break
        time = max(times.item(order[-1]), 0.0)
        passed = rows[order]
        entering = passed.item(-1)
        before = signs[passed]
        signs[passed] = -before
        before[-1] = min(before.item(-1), 0.0)
        # Update the gradient for the rows that changed sides, and for the one that leaves.
        gradient -= xt.take(passed, axis=1).dot(weights[passed] * before)
        if basis[j] >= 0:
            signs[basis[j]] = -1 if dual > 0 else 1
            if dual > 0:
                gradient -= 2 * half * matrix[j]
        step += time * edge
        resid -= time * speed
        signs[entering] = resid[entering] = 0
        basis[j] = entering
        halves[j] = weights[entering] / 2
        matrix[j] = xt[:, entering]
        # One row of the basis changed, so its inverse changes by a matrix of rank one.
        shares = matrix[j].dot(edges)
        column = edges[:, j] / shares.item(j)
        if k > 60:  # As in `solve`.
            edges -= np.outer(column, shares)
        else:
            edges = dger(-1.0, column, shares, a=edges, overwrite_a=True)
        edges[:, j] = column
    else:
        raise FitError("The quantile solver stalled: the design is too close to collinear.")
    return SimplexResult(step, Tableau(resid, np.array(basis)), signs, optimal, slack)
