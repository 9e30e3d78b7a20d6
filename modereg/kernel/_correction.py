"""Robust bias correction of the kernel mode, after Calonico, Cattaneo and Farrell (2018).

Smoothing at a bandwidth g moves the maximum by a term of order g^2 wherever the errors are skewed.
One Newton step with the score of the fourth-order kernel ``(3 - z^2) phi(z) / 2`` removes it.
The variance of those scores counts the noise of the correction too.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._errors import FitError
from .._typing import Array
from ..inference._equations import Scores, outer_products
from ..numerics._linalg import cross, invert, quadratic_forms
from ..numerics._statistics import effective_rows, mad, quantile
from ..optimize._peaks import newton_ascent, thinned
from . import _rules
from ._criterion import KernelProblem


def fourth_order_kernel(z: Array, _: Array) -> tuple[Array, Array, Array]:
    z = np.clip(z, -24, 24)  # Farther rows would only underflow.
    square = z * z
    half_density = np.exp(-square / 2) / np.sqrt(8 * np.pi)
    value = (3 - square) * half_density
    return value, z * (square - 5) * half_density, (square * (8 - square) - 5) * half_density


class Heteroscedasticity(NamedTuple):
    """The direction in the whitened design whose rows have the widest errors."""

    ratio: float  # Of their median size there to that of all rows, less what chance explains.
    column: int  # The one that has most part in it.


def heteroscedasticity(problem: KernelProblem) -> Heteroscedasticity:
    rows = thinned(len(problem.y))
    x = problem.x[rows]
    shares = problem.shares[rows]
    sizes = np.abs(problem.resid[rows])
    usual = quantile(sizes, 0.5, shares)
    if not usual > 0:
        return Heteroscedasticity(1.0, 0)
    # The limits keep outliers and rows on the fit from choosing the direction.
    logs = np.log(np.clip(sizes / usual, 0.2, 10))
    direction = np.linalg.eigh(cross(x, shares * logs))[1][:, -1]
    there = quantile(sizes, 0.5, shares * (x @ direction) ** 2)
    chance = 1.1 + 2 * np.sqrt(x.shape[1] / effective_rows(len(x), shares))
    return Heteroscedasticity(float(there / usual / chance), int(np.abs(direction).argmax()))


class Correction(NamedTuple):
    """The corrected point and its linearisation, in the coordinates of a `KernelProblem`."""

    point: Array
    bread: Array
    scores: Scores
    size: float  # Of the correction to the mean fitted value, in its standard errors.


def _leverage(
    problem: KernelProblem, curvatures: Array, bread: Array, rows: Array | slice
) -> Array:
    """Each row's share in the curvature along its own regressors."""
    return np.maximum(quadratic_forms(problem.x[rows], bread) * curvatures[rows], 0)


def _hc3(leverage: Array) -> Array:
    """A row pulls the fit towards itself, which hides its score. This factor undoes that."""
    return 1 / (1 - np.minimum(leverage, _rules.MOST_LEVERAGE))


def _leverage_adjusted_hessian(
    problem: KernelProblem, curvatures: Array, hessian: Array, inverse: Array
) -> Array:
    """The Hessian less what remote rows owe to their own pull on the fit."""
    distances = np.einsum("ij,ij->i", problem.x, problem.x)
    limit = _rules.HIGH_LEVERAGE * quantile(distances, 0.5, problem.weights)
    high_leverage = np.flatnonzero(distances > limit)
    leverage = _leverage(problem, curvatures, inverse, high_leverage)
    pull = _rules.LEVERAGE_ADJUSTMENT * leverage * (1 - limit / distances[high_leverage])
    owed = cross(problem.x[high_leverage], curvatures[high_leverage] * pull / (1 + pull))
    shares, directions = linalg.eigh(owed, hessian)
    axes = hessian @ directions
    return axes * (1 - np.minimum(shares, _rules.MOST_LEVERAGE)) @ axes.T


def _cap_variance(problem: KernelProblem, point: Array, bread: Array, scores: Scores) -> Array:
    """The bread, shrunk so that no fitted value is less certain than one row's own response.

    A few rows can lie on a chance plateau. The linearisation then fails, and would give their
    group an interval many times the data's range.
    """
    variances, directions = np.linalg.eigh(bread @ outer_products(scores, len(problem.y)) @ bread)
    along = (problem.x @ directions) ** 2
    # Both are averages over the rows that fix a direction, in proportion to their part in it.
    of_fit = variances * (problem.shares @ along**2)
    of_row = (problem.shares * (problem.resid - problem.x @ point) ** 2) @ along
    if (of_fit <= of_row).all():
        return bread
    return directions * np.sqrt(of_row / np.maximum(of_fit, of_row)) @ directions.T @ bread


class _Step(NamedTuple):
    """The maximum at the pilot bandwidth, and the Newton step from there."""

    point: Array
    step: Array
    curvatures: Array
    hessian: Array
    inverse: Array


def _newton_step(problem: KernelProblem, start: Array, g: float) -> _Step:
    gaussian = problem.criterion("gaussian")
    pilot = newton_ascent(gaussian, start[None], g)
    if not pilot.converged[0]:
        raise FitError("The fit at the pilot bandwidth of the bias correction did not converge.")
    point = pilot.points[0]
    # The Gaussian Hessian has the same limit as the fourth-order one, and far less noise.
    curvatures = -gaussian.at(point, g)[2] * problem.shares / g**2
    hessian = cross(problem.x, curvatures)
    inverse = invert(hessian, "The kernel criterion's Hessian")
    slopes = replace(gaussian, terms=fourth_order_kernel).at(point, g)[1] * problem.shares / g
    return _Step(point, inverse @ (slopes @ problem.x), curvatures, hessian, inverse)


def corrected_point(problem: KernelProblem, start: Array, g: float) -> Array:
    """Climb from `start` at the pilot bandwidth `g`, and take the fourth-order step."""
    found = _newton_step(problem, start, g)
    return found.point + found.step


def narrowed(problem: KernelProblem, start: Array, wide: float) -> float:
    """The pilot bandwidth for errors that the bandwidth `wide` would suit if they were symmetric.

    The bias that the step leaves comes from the density's steeper side. Kemp and Santos Silva's
    rule is in proportion to the errors' MAD. This puts in its place the harmonic mean of their
    median sizes on the two sides of the mode, which follows the smaller.
    """
    resid = problem.resid - problem.x @ corrected_point(problem, start, wide)
    sides = [side for side in (resid < 0, resid > 0) if side.any()]
    sizes = np.array([quantile(np.abs(resid[side]), 0.5, problem.shares[side]) for side in sides])
    harmonic = 1 / np.mean(1 / sizes)
    return wide * float(harmonic / max(mad(resid, problem.weights), harmonic))


def correct(problem: KernelProblem, start: Array, g: float) -> Correction:
    """`corrected_point`, with its linearisation."""
    point, step, curvatures, hessian, inverse = _newton_step(problem, start, g)
    fourth_order = replace(problem.criterion("gaussian"), terms=fourth_order_kernel)

    def scores(rows: slice) -> Array:
        factors = _hc3(_leverage(problem, curvatures, inverse, rows))
        return fourth_order.scores(point, g, rows) * factors[:, None]

    bread = invert(
        _leverage_adjusted_hessian(problem, curvatures, hessian, inverse),
        "The kernel criterion's Hessian",
    )
    bread = _cap_variance(problem, point + step, bread, scores)

    on_level = problem.x @ (problem.level @ inverse)
    influence = on_level * fourth_order.at(point, g)[1] * problem.shares / g
    size = abs(problem.level @ step) / max(float(np.linalg.norm(influence)), 1e-300)
    return Correction(point + step, bread, scores, float(size))
