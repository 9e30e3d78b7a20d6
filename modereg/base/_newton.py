"""Newton's method with a line search, for parameters on a common scale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._typing import Array

Objective = Callable[[Array], tuple[float, Array, Array]]


class Optimum(NamedTuple):
    params: Array
    value: float
    converged: bool
    iterations: int


def ascent_step(gradient: Array, hessian: Array) -> tuple[Array, Array]:
    """The Newton step with every curvature made negative, and whether all were already.

    Leading axes hold separate problems.
    """
    scale = np.sqrt(np.abs(np.diagonal(hessian, axis1=-2, axis2=-1)))
    scale = np.maximum(scale, 1e-8 * scale.max(axis=-1, keepdims=True) + 1e-100)
    values, vectors = np.linalg.eigh(-hessian / (scale[..., None] * scale[..., None, :]))
    along = np.einsum("...ji,...j->...i", vectors, gradient / scale)
    step = np.einsum("...ij,...j->...i", vectors, along / np.maximum(np.abs(values), 1e-12))
    return step / scale, values[..., 0] > 0


def maximize(
    objective: Objective,
    start: Array,
    maxiter: int = 100,
    give_up: Callable[[], bool] = lambda: False,
    max_step: float = 2.0,
) -> Optimum:
    """Maximise a mean over rows, given its value, gradient and Hessian.

    The objective returns ``-inf`` outside its domain. Convergence needs a short step as well
    as a small gain, so a parameter that drifts off to infinity does not pass. `give_up` is
    asked after each step.
    """
    params = np.array(start, dtype=float)
    value, gradient, hessian = objective(params)
    iteration = 0
    while np.isfinite(value) and iteration < maxiter:
        iteration += 1
        step, concave = ascent_step(gradient, hessian)
        length = np.abs(step).max()
        if concave and gradient @ step < 1e-10 and length < 1e-5:
            # This last step squares the error, so it needs no further evaluation.
            return Optimum(params + step, value + gradient @ step / 2, True, iteration)
        step *= max_step / max(length, max_step)
        for _ in range(30):
            trial = objective(params + step)
            if trial[0] >= value + 1e-4 * (gradient @ step) - 1e-14 * (1 + abs(value)):
                break
            step *= 0.4
        else:
            break
        params += step
        value, gradient, hessian = trial
        if give_up():
            break
    return Optimum(params, value, False, iteration)
