"""The path of a quantile regression as its loss is tilted (parametric linear programming).

For a direction c and a tilt t that grows from zero, the path minimises::

    sum_i w_i rho(y_i - x_i' b) - t c' b.

The solution is a step function of t. Read the other way, t is the slope of the least check loss
among the fits with a given value of ``c' b``, which is the rank score of that value (Koenker 1994).
"""

import numpy as np

from ..._typing import Array
from ._simplex import Tableau, pivot


def _perturbed_vertex(x: Array, resid: Array, basis: Array, weights: Array, tau: float) -> Tableau:
    """An optimal vertex near the given one, after a tiny perturbation that breaks all ties."""
    scale = np.median(np.abs(resid[resid != 0]))
    resid = resid + 1e-8 * scale * np.random.default_rng(0).uniform(-1, 1, len(resid))
    resid -= x @ np.linalg.solve(x[basis], resid[basis])
    resid[basis] = 0
    no_tilt = np.zeros(x.shape[1])
    xt = np.ascontiguousarray(x.T)
    return pivot(xt, Tableau(resid, basis), weights, tau, no_tilt, 1e-12).tableau


def tilted_paths(
    x: Array, start: Tableau, weights: Array, tau: float, directions: Array, largest: Array
) -> tuple[Array, Array]:
    """Follow the path from the optimal vertex `start`, for each row of `directions`.

    Returns the tilts and the rises in ``c' b``, with a row for each direction and a column for each
    pivot. A path ends, and its last entries are repeated, once the tilt exceeds `largest` or the
    rise is infinite. The design `x` must be whitened.
    """
    start = _perturbed_vertex(x, start.resid, start.basis, weights, tau)
    count, each = len(directions), np.arange(len(directions))
    xt = np.ascontiguousarray(x.T)
    basis = np.tile(start.basis, (count, 1))
    edges = np.tile(np.linalg.inv(x[start.basis]), (count, 1, 1))
    resid = np.tile(start.resid, (count, 1))
    resid[:, start.basis] = np.inf  # An observation in the basis cannot enter it.
    # Residuals in the basis count as positive here, so their duals lie between 0 and their weights.
    gradient = np.tile(xt @ (weights * (tau - (start.resid < 0))), (count, 1))
    tilts, rises = [np.zeros(count)], [np.zeros(count)]
    is_open = np.ones(count, dtype=bool)
    while is_open.any():
        # The tilt at which the first dual reaches a bound, so that its observation leaves.
        duals, rates = (np.einsum("mi,mij->mj", own, edges) for own in (gradient, directions))
        moves = np.abs(rates) > 1e-11 * np.abs(rates).max(axis=1, keepdims=True)
        gaps = np.where(rates > 0, weights[basis], 0) - duals
        limits = np.divide(gaps, rates, out=np.full(rates.shape, np.inf), where=moves)
        j = limits.argmin(axis=1)
        rate = rates[each, j]

        # The fit follows that observation's edge until another residual is zero.
        edge = edges[each, :, j] * np.sign(rate)[:, None]
        speed = edge @ xt
        speed[np.abs(speed) < 1e-10 * np.linalg.norm(edge, axis=1)[:, None]] = 0
        urgency = speed / resid  # The reciprocal of the step at which a residual is zero.
        entering = urgency.argmax(axis=1)
        is_bounded = urgency[each, entering] > 0
        step = np.divide(1, urgency[each, entering], out=np.full(count, np.inf), where=is_bounded)
        tilts.append(np.where(is_open, np.maximum(limits[each, j], tilts[-1]), tilts[-1]))
        rises.append(np.where(is_open, rises[-1] + step * np.abs(rate), rises[-1]))
        is_open &= is_bounded & (tilts[-1] < largest)

        on = np.flatnonzero(is_open)
        j, entering, leaving = j[on], entering[on], basis[on, j[on]]
        gradient[on] += x[entering] * (weights[entering] * (resid[on, entering] < 0))[:, None]
        gradient[on] -= x[leaving] * (weights[leaving] * (rate[on] > 0))[:, None]
        resid[on, leaving] = 0
        resid -= np.where(is_open, step, 0)[:, None] * speed
        resid[on, entering] = np.inf
        basis[on, j] = entering
        edges[on] = np.linalg.inv(x[basis[on]])
    return np.transpose(tilts), np.transpose(rises)
