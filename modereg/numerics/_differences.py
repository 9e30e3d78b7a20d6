"""Numerical derivatives for each observation, by finite differences with adaptive steps."""

from collections.abc import Callable

import numpy as np

from .._typing import Array

# Relative to the variable's dispersion. For most terms, the next step then confirms the result.
_FIRST_STEP = 1e-4
_AGREE = 1e-6  # If two steps agree this closely, the smaller is accurate to one or two more digits.
_ROUGHLY = 1e-2  # Attainable despite rounding error, even if a term loses most of its digits.
_MOST_STEPS = 24  # Each step is a tenth of the previous one.

# Maps row positions and values of the variable to function values, with one row for each.
RowFunction = Callable[[Array, Array], Array]


def _sizes(values: Array) -> Array:
    return np.abs(values).max(axis=1)


@np.errstate(all="ignore")
def row_derivatives(
    function: RowFunction, x: Array, spread: float, limits: tuple[float, float]
) -> tuple[Array, bool]:
    """Return the derivatives at `x`, and whether the function is discontinuous at any of them.

    The curvature of a log depends on the value of the variable and not on its dispersion, so each
    observation's step shrinks until two successive estimates agree, as in Ridders's method. The
    function is never evaluated outside `limits`, where a spline or a root may be undefined. At a
    discontinuity, the one-sided derivative from the continuous side is used. An infinite derivative
    is returned as NaN.
    """

    def secant(rows: Array, below: float, above: float) -> tuple[Array, Array]:
        low = np.maximum(x[rows] - below, limits[0])
        high = np.minimum(x[rows] + above, limits[1])
        at_high, at_low = np.split(function(np.tile(rows, 2), np.append(high, low)), 2)
        rise = at_high - at_low
        return rise / (high - low)[:, None], _sizes(rise)  # Divide by the step after rounding.

    every = np.arange(len(x))
    first_step = step = _FIRST_STEP * spread
    previous, last_rise = secant(every, step, step)
    best = previous.copy()
    discrepancy = np.full(len(x), np.inf)
    # At a discontinuity, the difference does not shrink with the step.
    stalled = np.zeros(len(x), dtype=bool)
    least_scale = np.zeros(len(x))
    rows = every
    for turn in range(_MOST_STEPS):
        step /= 10
        resolved = step > 4 * np.spacing(np.abs(x[rows]))
        rows = rows[resolved]
        if not len(rows):
            break
        slopes, rise = secant(rows, step, step)
        scale = np.maximum(_sizes(slopes), least_scale[rows])
        gaps = _sizes(slopes - previous[rows]) / np.maximum(scale, 1e-300)
        better = gaps < discrepancy[rows]
        best[rows[better]] = slopes[better]
        discrepancy[rows[better]] = gaps[better]
        previous[rows] = slopes
        stalled[rows] = rise > 0.99 * last_rise[rows]
        last_rise[rows] = rise
        rounding_grows = ~better & (discrepancy[rows] < _ROUGHLY)
        rows = rows[(discrepancy[rows] > _AGREE) & ~rounding_grows]
        # Where the slope is zero, measure the error relative to nearby slopes.
        if turn == 0 and len(rows):
            rises = np.fmax(secant(rows, spread, 0)[1], secant(rows, 0, spread)[1])
            least_scale[rows] = 1e-3 * np.nan_to_num(rises, posinf=0) / spread

    unsettled = discrepancy > _ROUGHLY
    jumps = np.flatnonzero(unsettled & stalled)
    best[unsettled] = np.nan
    if len(jumps):
        sides = (secant(jumps, *ends)[0] for ends in ((first_step / 100, 0), (0, first_step / 100)))
        left, right = (np.nan_to_num(side) for side in sides)  # At a limit, one side is empty.
        best[jumps] = np.where((_sizes(left) < _sizes(right))[:, None], left, right)
    return best, bool(len(jumps))


def _partial_derivatives(function: Callable[[Array], Array], x: Array, step: Array) -> Array:
    """Central differences in the one coordinate in which `step` is not zero.

    The step shrinks tenfold at a time. For each value of the function, the estimate with the least
    error is kept: its change from the previous step, plus its rounding error (Ridders 1982).
    """
    best = previous = np.array(np.nan)
    least = np.array(np.inf)
    for _ in range(_MOST_STEPS):
        width = ((x + step) - (x - step)).sum()  # The step after rounding.
        if width == 0:
            break
        above, below = function(x + step), function(x - step)
        slopes = (above - below) / width
        rounding = np.spacing(np.abs(above)) / width
        errors = np.abs(slopes - previous) + rounding
        best = np.where(errors < least, slopes, best)
        least = np.fmin(errors, least)
        if ((least <= _AGREE * np.abs(best)) | (rounding > least)).all():
            break
        previous = slopes
        step = step / 10
    return best


@np.errstate(all="ignore")
def jacobian(function: Callable[[Array], Array], x: Array, sizes: Array) -> Array:
    """The derivatives of a vector function, with a column for each coordinate of `x`.

    The steps are relative to `sizes`. A coordinate of size zero is held fixed.
    """
    derivatives = np.zeros((len(function(x)), len(x)))
    for j in np.flatnonzero(sizes > 0):
        step = _FIRST_STEP * sizes[j] * (np.arange(len(x)) == j)
        derivatives[:, j] = _partial_derivatives(function, x, step)
    return derivatives
