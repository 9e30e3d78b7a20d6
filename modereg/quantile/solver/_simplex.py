"""Long-step simplex pivots for quantile regression (Barrodale and Roberts 1973).

The pivots minimise ``sum(w * r * (tau - (r < 0)))`` over the residuals r (Koenker and Bassett
1978). A vertex is a basis of k observations with zero residuals. Each pivot removes one of them
from the basis, and moves along the resulting edge for as long as the loss decreases.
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
    """A starting point for pivots. A basis entry of -1 marks a position that is not yet filled."""

    resid: Array  # Zero for the observations in the basis, and for no others.
    basis: Array


class SimplexResult(NamedTuple):
    """The final state of the simplex pivots."""

    step: Array
    tableau: Tableau
    signs: Array
    optimal: bool
    slack: float  # The smallest directional derivative of the loss along an edge.


def _crossings(times: Array, rises: Array, descent: float) -> Array | None:
    """The observations crossed along an edge, in order, until the loss stops decreasing."""
    # Most edges cross few observations, so sort only the first ones, and more if necessary.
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
    """Minimise the check loss of ``resid - step @ xt``, minus ``pull @ step``.

    `xt` is the transposed design, in C order. The linear term `pull` represents observations whose
    residuals have known signs. The result is not `optimal` if the loss is unbounded below.

    With a few hundred observations, NumPy's overhead per call dominates the time, so the loop makes
    few calls and uses the cheapest ones.
    """
    k = len(xt)
    resid = start.resid.copy()
    basis = start.basis.tolist()
    identity = _identity(k)
    signs = np.copysign(1.0, resid)
    halves = np.zeros(k)  # Half the weights of the basis.
    matrix = identity.copy()  # The rows of the design matrix that are in the basis.
    for j, i in enumerate(basis):
        if i >= 0:
            signs[i] = 0
            halves[j] = weights[i] / 2
            matrix[j] = xt[:, i]
    step = np.zeros(k)
    optimal = False
    slack = 0.0
    # No well-posed problem needs nearly this many pivots. The limit turns a cycle into an error.
    for turn in range(1000 + 20 * (len(resid) + k)):
        if turn % max(_REFRESH, k // 2) == 0:  # Updates accumulate rounding error.
            edges = solve(matrix, identity)
            # Residuals in the basis count as positive here, and `halves` centres the range of their
            # subgradients.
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
        # Follow the edge. Each residual that changes sign slows the descent, and the last such
        # observation enters the basis.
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
        # Update the gradient for the sign changes, and for the observation that leaves the basis.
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
        raise FitError(
            "The quantile solver stalled: the regressors are too close to collinear. Drop or "
            "combine the nearly collinear regressors."
        )
    return SimplexResult(step, Tableau(resid, np.array(basis)), signs, optimal, slack)
