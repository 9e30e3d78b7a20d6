"""Maximise a step function: the sum of the gains of the observations whose index is >= 0.

The maximum along any line is found exactly, by sorting the points at which an index changes sign.
The search takes such steps in fixed pseudo-random directions. It always moves to the middle of the
best interval, so it also crosses flat regions. It is not guaranteed to find the global maximum.
"""

import numpy as np

from .._typing import Array
from ..numerics._linalg import cross, rotate
from ._peaks import own_axes

# With more observations, each round moves only so far that the other indices keep their signs.
_NEAR_ROWS = 4000
_WALKERS = 8
_STEPS = 60  # Line searches per walker (an independent search path) in each round.
_MOST_ROUNDS = 12
_PATIENCE = 3  # Stop after this many rounds without improvement.


def _line_steps(index: Array, speeds: Array, gains: Array, reach: Array) -> Array:
    """For each row of `index`, the step within `reach` along its `speeds` to the highest sum."""
    walkers = np.arange(len(index))
    with np.errstate(all="ignore"):
        times = np.nan_to_num(-index / speeds, nan=np.inf, posinf=np.inf, neginf=-np.inf)
    order = np.argsort(times, axis=1)
    times = np.take_along_axis(times, order, axis=1).clip(-reach[:, None], reach[:, None])
    changes = np.take_along_axis(gains * np.sign(speeds), order, axis=1)
    sums = np.column_stack([np.zeros(len(index)), np.cumsum(changes, axis=1)])
    ends = np.column_stack([-reach, times, reach])
    # Ignore intervals between tied observations, which arise only from rounding error.
    sums[np.diff(ends, axis=1) <= 1e-9 * reach[:, None]] = -np.inf
    middles = (ends[:, 1:] + ends[:, :-1]) / 2
    best = sums >= sums.max(axis=1, keepdims=True) - 1e-9 * np.abs(gains).mean()
    return middles[walkers, np.where(best, np.abs(middles), np.inf).argmin(axis=1)]


def _round(
    x: Array, index: Array, gains: Array, h: float, far: float, rng: np.random.Generator
) -> Array:
    """Run one round of line searches, and return each walker's move from the current point."""
    # Scale the directions by the regressors of the observations whose index is near zero.
    gram = cross(x, np.abs(gains) * np.exp(-np.minimum(np.abs(index) / h, 50)))
    values, axes = np.linalg.eigh(gram)
    root = axes / np.sqrt(np.maximum(values / values[-1], 1e-4)) @ axes.T
    radius = far
    if len(x) > _NEAR_ROWS:
        distances = np.abs(index) / (np.linalg.norm(x, axis=1) + 1e-300)
        radius = min(np.partition(distances, _NEAR_ROWS)[_NEAR_ROWS], far) or far
        near = distances <= radius
        x = x[near]
        index = index[near]
        gains = gains[near]

    def directions() -> Array:
        drawn = rng.standard_normal((_WALKERS, x.shape[1])) @ root
        return drawn / np.linalg.norm(drawn, axis=1, keepdims=True)

    # One walker starts at the point, and the others ever farther from it.
    points = directions() * np.linspace(0, min(2 * h, radius / 2), _WALKERS)[:, None]
    for _ in range(_STEPS):
        along = directions()
        reach = radius - np.linalg.norm(points, axis=1)
        points += along * _line_steps(index + points @ x.T, along @ x.T, gains, reach)[:, None]
    return points


def search_steps(
    x: Array, offset: Array, gains: Array, start: Array, h: float, far: float
) -> tuple[Array, float]:
    """The best point and its sum. `h` is the scale of restarts, and `far` the longest move."""
    axes = own_axes(x, np.abs(gains), (offset + x @ start) / h)
    x = rotate(x, axes)

    def total(point: Array) -> float:
        return float(gains @ (offset + x @ point >= 0))

    rng = np.random.default_rng(0)
    best = start @ axes
    value = total(best)
    idle = 0
    for _ in range(_MOST_ROUNDS):
        ends = best + _round(x, offset + x @ best, gains, h, far, rng)
        sums = np.array(list(map(total, ends)))
        slack = 1e-9 * np.abs(gains).mean()  # Equal sums differ by rounding.
        idle = 0 if sums.max() > value + slack else idle + 1
        if not idle:
            best = ends[np.argmax(sums >= sums.max() - slack)]
            value = total(best)
        if idle == _PATIENCE:
            break
    return axes @ best, value
