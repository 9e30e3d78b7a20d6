"""Newton's method with a line search, for parameters on a common scale.

Each step solves ``-H step = g``, with the eigenvalues of H made negative where they are not, and
is shortened until it meets Armijo's condition (Nocedal and Wright 2006, chapter 3).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._typing import Array

Objective = Callable[[Array], tuple[float, Array, Array]]

# The parameters are whitened and the objective is a mean, so these tolerances are unit-free.
_SMALL_GAIN = 1e-10  # With _SMALL_STEP: one more step then leaves an error near 1e-10.
_SMALL_STEP = 1e-5
_ARMIJO = 1e-4  # The usual share of the predicted gain that a step must deliver.
# The relative decrease that rounding error in a sum over observations can explain.
ROUNDING = 1e-14
SHRINK = 0.4  # The factor by which a rejected step is shortened.
MOST_SHRINKS = 30  # This many reductions shorten a step to 1e-12 of its length.
# A step that is cut to 1e-4 of its length, and then gains only rounding error, would be repeated.
_STALLED = 10


class Optimum(NamedTuple):
    params: Array
    value: float
    converged: bool
    iterations: int


def ascent_step(gradient: Array, hessian: Array) -> tuple[Array, Array]:
    """The Newton step with the Hessian made negative definite, and whether it already was."""
    # A unit diagonal makes the eigenvalues comparable. The floors keep a flat direction finite.
    scale = np.sqrt(np.abs(hessian.diagonal()))
    scale = np.maximum(scale, 1e-8 * scale.max() + 1e-100)
    values, vectors = np.linalg.eigh(-hessian / np.outer(scale, scale))
    along = (gradient / scale) @ vectors
    step = vectors @ (along / np.maximum(np.abs(values), 1e-12))
    return step / scale, values[0] > 0


def _moved(params: Array, step: Array, limits: tuple[Array, Array] | None) -> Array:
    return params + step if limits is None else np.clip(params + step, *limits)


def _held_step(
    params: Array, gradient: Array, hessian: Array, limits: tuple[Array, Array] | None
) -> tuple[Array, Array]:
    """The `ascent_step` in the parameters that are not held at a bound."""
    if limits is None:
        return ascent_step(gradient, hessian)
    held = np.zeros(len(params), dtype=bool)
    push = gradient
    while True:
        held |= ((params <= limits[0]) & (push <= 0)) | ((params >= limits[1]) & (push >= 0))
        free = np.flatnonzero(~held)
        push = np.zeros(len(params))
        if not len(free):
            return push, np.array(True)
        push[free], concave = ascent_step(gradient[free], hessian[np.ix_(free, free)])
        if not (((params <= limits[0]) & (push < 0)) | ((params >= limits[1]) & (push > 0))).any():
            return push, concave


def maximize(
    objective: Objective,
    start: Array,
    maxiter: int = 100,
    give_up: Callable[[], bool] = lambda: False,
    max_step: float = 2.0,
    slack: float = 1.0,
    limits: tuple[Array, Array] | None = None,
) -> Optimum:
    """Maximise a mean over observations, given its value, gradient and Hessian.

    The objective returns ``-inf`` outside its domain. Convergence requires a short step as well as
    a small gain, so a diverging parameter does not count as converged. `give_up` is called after
    each step. On a log scale, the default `max_step` is a factor of about seven. `slack` multiplies
    the tolerance on the step, for callers that take one more step themselves. A parameter stays at
    one of its `limits` for as long as the steps point outwards.
    """
    params = np.array(start, dtype=float)
    value, gradient, hessian = objective(params)
    iteration = 0
    while np.isfinite(value) and iteration < maxiter:
        iteration += 1
        step, concave = _held_step(params, gradient, hessian, limits)
        length = np.abs(step).max()
        if concave and gradient @ step < _SMALL_GAIN * slack**2 and length < _SMALL_STEP * slack:
            # This last step squares the error, so it needs no further evaluation.
            return Optimum(
                _moved(params, step, limits), value + gradient @ step / 2, True, iteration
            )
        step *= max_step / max(length, max_step)
        for shrinks in range(MOST_SHRINKS):  # noqa: B007
            moved = _moved(params, step, limits)
            trial = objective(moved)
            if trial[0] >= value + _ARMIJO * max(gradient @ (moved - params), 0) - ROUNDING * (
                1 + abs(value)
            ):
                break
            step *= SHRINK
        else:
            break
        is_stalled = shrinks >= _STALLED and trial[0] - value < 100 * ROUNDING * (1 + abs(value))
        params = moved
        value, gradient, hessian = trial
        if is_stalled or give_up():
            break
    return Optimum(params, value, False, iteration)
