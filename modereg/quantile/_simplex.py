"""Long-step simplex pivots for quantile regression (Barrodale and Roberts 1973).

A vertex is a basis of k rows that are fitted exactly. Each pivot frees one of them, and moves
along the edge through as many other rows as keep lowering the loss.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dger

from ..base._errors import FitError
from ..base._linalg import solve
from ..base._typing import Array

_REFRESH = 50
_identity = functools.cache(np.eye)


class Tableau(NamedTuple):
    """A point to pivot from. A basis entry of -1 marks a direction that no row has fixed."""

    resid: Array  # Zero in the rows of the basis, and in no others.
    basis: Array


class Walk(NamedTuple):
    """Where the pivots ended."""

    step: Array
    tableau: Tableau
    signs: Array
    optimal: bool
    slack: float  # The least rate at which the loss rises along an edge.


def _crossings(times: Array, rises: Array, descent: float) -> Array | None:
    """The rows passed along an edge, in order, up to the one at which the loss stops falling."""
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
) -> Walk:
    """Minimise the check loss of ``resid - step @ xt``, less ``pull @ step``.

    `xt` is the transposed design, in C order, and `pull` stands for rows whose signs are known.
    The walk is not `optimal` if the loss falls without end.

    On a few hundred rows the time goes to NumPy's overhead per call, so calls are few and of
    the cheapest kind.
    """
    k = len(xt)
    resid, basis, identity = start.resid.copy(), start.basis.tolist(), _identity(k)
    signs = np.copysign(1.0, resid)
    halves, matrix = np.zeros(k), identity.copy()  # Half the weights of the basis, and its rows.
    for j, i in enumerate(basis):
        if i >= 0:
            signs[i], halves[j], matrix[j] = 0, weights[i] / 2, xt[:, i]
    step, optimal, slack = np.zeros(k), False, 0.0
    for turn in range(1000 + 20 * (len(resid) + k)):
        if turn % _REFRESH == 0:  # Updates gather rounding error.
            edges = solve(matrix, identity)
            # The rows of the basis count as positive here, and `halves` centres their range.
            gradient = pull + xt.dot(weights * (tau - (signs < 0)))
        duals = gradient.dot(edges) - halves
        lengths = np.hypot.reduce(edges, initial=0.0)
        rates = (abs(duals) - halves) / lengths
        j = int(rates.argmax())
        if rates.item(j) <= tolerance:
            if -1 not in basis:
                optimal, slack = True, -rates.item(j)
                break
            j = basis.index(-1)
        dual, half = duals.item(j), halves.item(j)
        edge = edges[:, j].copy() if dual > 0 else -edges[:, j]
        speed = edge.dot(xt)
        closing = signs * speed
        rows = (closing > 1e-10 * lengths.item(j)).nonzero()[0]
        times = resid[rows] / speed[rows]
        order = _crossings(times, (weights * closing)[rows], abs(dual) - half)
        if order is None:
            break
        time, passed = max(times.item(order[-1]), 0.0), rows[order]
        entering, before = passed.item(-1), signs[passed]
        signs[passed] = -before
        before[-1] = min(before.item(-1), 0.0)
        gradient -= xt.take(passed, axis=1).dot(weights[passed] * before)
        if basis[j] >= 0:
            signs[basis[j]] = -1 if dual > 0 else 1
            if dual > 0:
                gradient -= 2 * half * matrix[j]
        step += time * edge
        resid -= time * speed
        signs[entering] = resid[entering] = 0
        basis[j], halves[j], matrix[j] = entering, weights[entering] / 2, xt[:, entering]
        shares = matrix[j].dot(edges)
        column = edges[:, j] / shares.item(j)
        edges = dger(-1.0, column, shares, a=edges, overwrite_a=True)
        edges[:, j] = column
    else:
        raise FitError("The quantile solver stalled: the design is too close to collinear.")
    return Walk(step, Tableau(resid, np.array(basis)), signs, optimal, slack)
