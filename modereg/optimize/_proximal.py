"""Proximal Newton steps for a smooth criterion with a weighted L1 penalty.

Each step maximises the criterion's quadratic expansion less the penalty, exactly, and is then
shortened until the penalised criterion does not fall.
"""

import numpy as np

from .._typing import Array
from ._newton import MOST_SHRINKS, ROUNDING, SHRINK, Objective, Optimum

_MAXITER = 200
_SMALL_STEP = 1e-6  # Convergence is quadratic, so such a step leaves an error near 1e-12.
_MAX_STEP = 2  # As in Newton's method without a penalty.


def _quadratic_lasso(matrix: Array, linear: Array, penalty: Array, start: Array) -> Array:
    """Minimise ``b' matrix b / 2 - linear' b + penalty' |b|`` by an active-set method."""
    b = start.copy()
    free = penalty == 0
    signs = np.sign(b) * ~free
    # Each round adds or drops one coefficient. The limit only guards against cycling by rounding.
    for _ in range(20 * len(b) + 20):
        active = np.flatnonzero(free | (signs != 0))
        target = np.zeros(len(b))
        right = (linear - np.where(signs != 0, penalty, 0) * signs)[active]
        target[active] = np.linalg.solve(matrix[np.ix_(active, active)], right)
        crossing = np.flatnonzero(target * signs < 0)
        if len(crossing):  # Stop where the first coefficient reaches zero, and drop it.
            times = b[crossing] / (b[crossing] - target[crossing])
            b += times.min() * (target - b)
            b[crossing[times.argmin()]] = signs[crossing[times.argmin()]] = 0
            continue
        b = target
        pull = linear - matrix @ target
        # A zero is optimal while its pull is within its penalty, up to rounding.
        excess = np.where(free | (signs != 0), 0, np.abs(pull) - penalty * (1 + 1e-9))
        if excess.max() <= 0:
            break
        signs[excess.argmax()] = np.sign(pull[excess.argmax()])
    return b


def maximize_penalized(objective: Objective, basis: Array, penalty: Array, start: Array) -> Optimum:
    """Maximise ``objective(basis @ b) - penalty' |b|``; an infinite penalty holds a zero.

    The objective's own coordinates must be well scaled: curvature and step lengths are judged
    in them. The value returned is that of the objective alone.
    """

    def cost(b: Array) -> float:
        return float(penalty[b != 0] @ np.abs(b[b != 0]))

    b = np.where(np.isinf(penalty), 0.0, start)
    value, gradient, hessian = objective(basis @ b)
    for iteration in range(_MAXITER):
        if not np.isfinite(value):
            break
        curvatures, vectors = np.linalg.eigh(-hessian)
        # Make the expansion strictly concave, with a condition number that solves can bear.
        curvatures = np.maximum(np.abs(curvatures), 1e-9 * np.abs(curvatures).max() + 1e-30)
        root = (vectors * np.sqrt(curvatures)).T @ basis
        matrix = root.T @ root
        target = _quadratic_lasso(matrix, gradient @ basis + matrix @ b, penalty, b)
        length = np.abs(basis @ (target - b)).max()
        if length < _SMALL_STEP:
            return Optimum(target, value + gradient @ basis @ (target - b), True, iteration)
        share = min(1.0, _MAX_STEP / length)
        for _ in range(MOST_SHRINKS):
            moved = target if share == 1 else b + share * (target - b)
            trial = objective(basis @ moved)
            if trial[0] - cost(moved) >= value - cost(b) - ROUNDING * (1 + abs(value)):
                break
            share *= SHRINK
        else:
            break
        b = moved
        value, gradient, hessian = trial
    return Optimum(b, value, False, iteration)
