"""Long-step simplex pivots for quantile regression (Barrodale and Roberts 1973).

A vertex is a basis of k rows that are fitted exactly. Each pivot frees one of them, and moves
along the edge through as many other rows as keep lowering the loss.
"""

from typing import NamedTuple

import numpy as np

from ..base._errors import FitError
from ..base._typing import Array

_REFRESH = 50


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


def _crossings(times: Array, rises: Array, descent: float) -> tuple[Array, bool]:
    """The rows passed along an edge, in order, up to the one at which the loss stops falling."""
    count = 64
    while True:
        if 4 * count < len(times):
            first = np.argpartition(times, count)[:count]
            order = first[times[first].argsort()]
        else:
            order = times.argsort()
        stop = rises[order].cumsum().searchsorted(descent)
        if stop < len(order) or len(order) == len(times):
            return order[: stop + 1], bool(stop < len(order))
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

    `xt` is the transposed design and `pull` stands for rows whose signs are taken as known.
    The walk is not `optimal` if the loss falls without end.
    """
    k = len(xt)
    resid, basis, real = start.resid.copy(), start.basis.copy(), start.basis >= 0
    signs = np.where(resid < 0, -1.0, 1.0)
    signs[basis[real]] = 0
    matrix = np.where(real[:, None], xt.T[basis], np.eye(k))
    held = np.where(real, weights[basis], 0.0)
    step = np.zeros(k)
    for turn in range(1000 + 20 * (len(resid) + k)):
        if turn % _REFRESH == 0:  # Updates gather rounding error.
            edges = np.linalg.inv(matrix)
            gradient = pull + xt @ (weights * (tau - (signs < 0)) * (signs != 0))
        duals = gradient @ edges
        duals -= held * (0.5 - tau)
        descents = np.abs(duals) - 0.5 * held
        lengths = np.sqrt(np.add.reduce(edges * edges))
        rates = descents / lengths
        j = int(rates.argmax())
        if rates[j] <= tolerance:
            slack, j = -float(rates[j]), int(basis.argmin())
            if basis[j] >= 0:
                return Walk(step, Tableau(resid, basis), signs, True, slack)
        way = 1.0 if duals[j] > 0 else -1.0
        edge = way * edges[:, j]
        speed = edge @ xt
        closing = signs * speed
        rows = (closing > 1e-10 * lengths[j]).nonzero()[0]
        times = resid[rows] / speed[rows]
        order, stops = _crossings(times, weights[rows] * closing[rows], descents[j])
        if not stops:
            return Walk(step, Tableau(resid, basis), signs, False, 0.0)
        passed, entering, time = rows[order[:-1]], rows[order[-1]], max(times[order[-1]], 0.0)
        if len(passed):
            gradient = gradient - xt[:, passed] @ (weights[passed] * signs[passed])
            signs[passed] *= -1
        row = xt[:, entering]
        gradient = gradient - weights[entering] * (tau - (signs[entering] < 0)) * row
        if basis[j] >= 0:
            signs[basis[j]] = -way
            gradient += held[j] * (tau - (way > 0)) * matrix[j]
        step += time * edge
        resid -= time * speed
        signs[entering] = resid[entering] = 0
        basis[j], held[j], matrix[j] = entering, weights[entering], row
        shares = row @ edges
        column = edges[:, j] / shares[j]
        edges -= column[:, None] * shares
        edges[:, j] = column
    raise FitError("The quantile solver stalled: the design is too close to collinear.")
