"""Proximal Newton steps for a smooth criterion with a weighted L1 penalty."""

import numpy as np

from ._newton import Objective, Optimum
from ._typing import Array


def _quadratic_lasso(matrix: Array, linear: Array, penalty: Array, start: Array) -> Array:
    """Minimise ``b' matrix b / 2 - linear' b + penalty' |b|`` by an active-set method."""
    b, free = start.copy(), penalty == 0
    signs = np.sign(b) * ~free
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
        b, pull = target, linear - matrix @ target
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
    for iteration in range(200):
        if not np.isfinite(value):
            break
        curvatures, vectors = np.linalg.eigh(-hessian)
        curvatures = np.maximum(np.abs(curvatures), 1e-9 * np.abs(curvatures).max() + 1e-30)
        root = (vectors * np.sqrt(curvatures)).T @ basis
        matrix = root.T @ root
        target = _quadratic_lasso(matrix, gradient @ basis + matrix @ b, penalty, b)
        length = np.abs(basis @ (target - b)).max()
        if length < 1e-6:
            return Optimum(target, value + gradient @ basis @ (target - b), True, iteration)
        share = min(1.0, 2 / length)
        for _ in range(30):
            moved = target if share == 1 else b + share * (target - b)
            trial = objective(basis @ moved)
            if trial[0] - cost(moved) >= value - cost(b) - 1e-14 * (1 + abs(value)):
                break
            share *= 0.4
        else:
            break
        b, (value, gradient, hessian) = moved, trial
    return Optimum(b, value, False, iteration)
