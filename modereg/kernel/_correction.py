"""Robust bias correction of the kernel mode, after Calonico, Cattaneo and Farrell (2018).

Smoothing at a bandwidth g moves the maximum by a term of order g^2 wherever the errors are skewed.
One Newton step with the score of the fourth-order kernel ``(3 - z^2) phi(z) / 2`` removes it.
The variance of those scores counts the noise of the correction too.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._errors import FitError
from .._typing import Array
from ..inference._meat import Scores
from ..numerics._linalg import invert, quadratic_forms
from ..numerics._statistics import effective_rows
from ..optimize._peaks import climb
from ._criterion import EQUIVALENT, KernelProblem

# With fewer rows than this for each coefficient the Hessian is noisy, so the pilot widens at the
# bandwidth's own rate n^(-1/7).
_AMPLE_ROWS = 300
_MOST_LEVERAGE = 0.9  # A row that fixes a coefficient alone would otherwise divide by zero.


def _fourth_order(z: Array, _: Array) -> tuple[Array, Array, Array]:
    z = np.clip(z, -24, 24)  # Farther rows would only underflow.
    square = z * z
    half_density = np.exp(-square / 2) / np.sqrt(8 * np.pi)
    value = (3 - square) * half_density
    return value, z * (square - 5) * half_density, (square * (8 - square) - 5) * half_density


def pilot_bandwidth(problem: KernelProblem, kernel: str, h: float) -> float:
    """The Gaussian bandwidth at which a fit with this kernel and bandwidth is corrected."""
    rows, k = problem.x.shape
    rows_for_each = effective_rows(rows, problem.weights) / k
    return h / EQUIVALENT[kernel] * max(_AMPLE_ROWS / rows_for_each, 1.0) ** (1 / 7)


class Correction(NamedTuple):
    """The corrected point and its linearisation, in the coordinates of a `KernelProblem`."""

    point: Array
    bread: Array
    scores: Scores
    size: float  # Of the correction to the mean fitted value, in its standard errors.


def correct(problem: KernelProblem, start: Array, g: float) -> Correction:
    """Climb from `start` at the pilot bandwidth `g`, and take the fourth-order step."""
    gaussian = problem.criterion("gaussian")
    pilot = climb(gaussian, start[None], g)
    if not pilot.converged[0]:
        raise FitError("The fit at the pilot bandwidth of the bias correction did not converge.")
    point = pilot.points[0]
    # The Gaussian Hessian has the same limit as the fourth-order one, and far less noise.
    bread = invert(-gaussian.hessian(point, g), "The kernel criterion's Hessian")
    fourth_order = replace(gaussian, terms=_fourth_order)
    gradient = fourth_order.evaluate(point[None], g)[1][0]

    def scores(rows: slice) -> Array:
        """A row pulls the fit towards itself, which hides its score. Undo that, as HC3 does."""
        curvature = -gaussian.at(point, g, rows)[2] * problem.shares[rows] / g**2
        leverage = quadratic_forms(problem.x[rows], bread) * curvature
        return fourth_order.scores(point, g, rows) / (1 - leverage.clip(0, _MOST_LEVERAGE))[:, None]

    on_level = problem.level @ bread
    influence = gaussian.x @ on_level * fourth_order.at(point, g)[1] * problem.shares / g
    size = abs(on_level @ gradient) / max(float(np.linalg.norm(influence)), 1e-300)
    return Correction(point + bread @ gradient, bread, scores, float(size))
