"""Robust bias correction of the kernel mode, after Calonico, Cattaneo and Farrell (2018).

If the disturbances are skewed, smoothing at a bandwidth g biases the maximum by a term of order
g^2. One Newton step with the score of the fourth-order kernel ``(3 - z^2) phi(z) / 2`` removes that
term. The variance of these scores includes the sampling variance of the correction.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._errors import FitError
from .._typing import Array
from ..inference._equations import Scores, outer_products
from ..numerics._linalg import cross, invert, quadratic_forms, row_blocks
from ..numerics._statistics import effective_rows, mad, quantile
from ..optimize._peaks import IndexProblem, newton_ascent, thinned
from . import _rules
from ._criterion import KernelProblem


def fourth_order_kernel(z: Array, _: Array) -> tuple[Array, Array, Array]:
    z = np.clip(z, -24, 24)  # The cap avoids underflow.
    square = z * z
    half_density = np.exp(-square / 2) / np.sqrt(8 * np.pi)
    value = (3 - square) * half_density
    return value, z * (square - 5) * half_density, (square * (8 - square) - 5) * half_density


class Heteroscedasticity(NamedTuple):
    """The direction in the whitened design along which the disturbances are most dispersed."""

    # The median absolute residual along that direction relative to the full sample, deflated to
    # allow for sampling error.
    ratio: float
    column: int  # The regressor with the largest loading on that direction.


def heteroscedasticity(problem: KernelProblem) -> Heteroscedasticity:
    rows = thinned(len(problem.y))
    x = problem.x[rows]
    shares = problem.shares[rows]
    sizes = np.abs(problem.resid[rows])
    usual = quantile(sizes, 0.5, shares)
    if not usual > 0:
        return Heteroscedasticity(1.0, 0)
    # Clipping stops outliers and zero residuals from determining the direction.
    logs = np.log(np.clip(sizes / usual, 0.2, 10))
    direction = np.linalg.eigh(cross(x, shares * logs))[1][:, -1]
    there = quantile(sizes, 0.5, shares * (x @ direction) ** 2)
    allowance = 1.1 + 2 * np.sqrt(x.shape[1] / effective_rows(len(x), shares))
    return Heteroscedasticity(float(there / usual / allowance), int(np.abs(direction).argmax()))


class Correction(NamedTuple):
    """The corrected point and its linearisation, in the coordinates of a `KernelProblem`."""

    point: Array
    bread: Array
    scores: Scores
    size: float  # The correction to the mean fitted value, in standard errors.


def _leverage(
    problem: KernelProblem, curvatures: Array, bread: Array, rows: Array | slice
) -> Array:
    """The leverage of each observation: its share of the curvature along its own regressors."""
    return np.maximum(quadratic_forms(problem.x[rows], bread) * curvatures[rows], 0)


def _hc3(leverage: Array) -> Array:
    """The HC3 factor, which offsets the shrinkage of an observation's score by its leverage."""
    return 1 / (1 - np.minimum(leverage, _rules.MOST_LEVERAGE))


def _leverage_adjusted_hessian(
    problem: KernelProblem, curvatures: Array, hessian: Array, inverse: Array
) -> Array:
    """The Hessian, minus the part due to high-leverage observations attracting the fit."""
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
    """Shrink the bread so that no fitted value has a larger variance than a single response.

    In a small group, the criterion can be flat by chance. The linearisation then fails, and would
    give the group a confidence interval many times wider than the range of the data.
    """
    variances, directions = np.linalg.eigh(bread @ outer_products(scores, len(problem.y)) @ bread)
    along = (problem.x @ directions) ** 2
    # Both variances are averages over observations, weighted by their loadings on a direction.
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


def _by_block(criterion: IndexProblem, point: Array, g: float, derivative: int) -> Array:
    """A derivative of each observation's kernel, in blocks whose work arrays fit in the cache."""
    blocks = row_blocks(len(criterion.x))
    return np.concatenate([criterion.at(point, g, rows)[derivative] for rows in blocks])


def _newton_step(problem: KernelProblem, start: Array, g: float) -> _Step:
    gaussian = problem.criterion("gaussian")
    pilot = newton_ascent(gaussian, start[None], g)
    if not pilot.converged[0]:
        raise FitError(
            "The fit at the pilot bandwidth of the bias correction did not converge. Try another "
            "bandwidth."
        )
    point = pilot.points[0]
    # The Gaussian Hessian has the same limit as the fourth-order one, and far less noise.
    curvatures = -_by_block(gaussian, point, g, 2) * problem.shares / g**2
    hessian = cross(problem.x, curvatures)
    inverse = invert(hessian, "The kernel criterion's Hessian")
    slopes = (
        _by_block(replace(gaussian, terms=fourth_order_kernel), point, g, 1) * problem.shares / g
    )
    return _Step(point, inverse @ (slopes @ problem.x), curvatures, hessian, inverse)


def corrected_point(problem: KernelProblem, start: Array, g: float) -> Array:
    """Maximise from `start` at the pilot bandwidth `g`, and take the fourth-order step."""
    found = _newton_step(problem, start, g)
    return found.point + found.step


def narrowed(problem: KernelProblem, start: Array, wide: float) -> float:
    """The pilot bandwidth: `wide`, which suits symmetric disturbances, narrowed for skewness.

    The bias that remains after the Newton step comes from the steeper side of the density. Kemp and
    Santos Silva's rule is proportional to the median absolute deviation of the residuals. That is
    replaced here by the harmonic mean of the median absolute residuals on the two sides of the
    mode, which is dominated by the smaller.
    """
    resid = problem.resid - problem.x @ corrected_point(problem, start, wide)
    sides = [side for side in (resid < 0, resid > 0) if side.any()]
    sizes = np.array([quantile(np.abs(resid[side]), 0.5, problem.shares[side]) for side in sides])
    harmonic = 1 / np.mean(1 / sizes)
    return wide * float(harmonic / max(mad(resid, problem.weights), harmonic))


def correct(problem: KernelProblem, start: Array, g: float) -> Correction:
    """The bias-corrected estimate, with the bread and scores of its sandwich covariance."""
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
    influence = on_level * _by_block(fourth_order, point, g, 1) * problem.shares / g
    size = abs(problem.level @ step) / max(float(np.linalg.norm(influence)), 1e-300)
    return Correction(point + step, bread, scores, float(size))
