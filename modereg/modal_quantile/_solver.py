"""The solution of the estimating equations of the mode as a quantile.

With residuals ``r = link(y) - x'b``, the mode's rank ``tau = expit(z'g)`` and a working scale s::

    sum w x (tau - 1[r < 0]) = 0       the conditions of a quantile regression
    sum w z J K'(r / (s h)) = 0        the conditions of the kernel mode, for z only

The Jacobian J is ``exp(-r)`` with the log link, and one otherwise. Given g, the first equations are
a linear program. The second are solved for g, in their bias-corrected form: the corrected kernel
mode regression of ``r / s`` on z has coefficients of zero.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._errors import FitError
from .._typing import Array
from ..data._sample import whitener
from ..kernel._correction import corrected_point, narrowed
from ..kernel._criterion import KERNELS, KernelProblem, default_rule
from ..numerics._linalg import cross, rotate
from ..numerics._scale import ScaleModel, fit_scale
from ..numerics._statistics import effective_rows, mad, mean, quantile
from ._problem import Problem

# Steps in tau are measured in the standard errors that a logit model of known signs would have.
# The estimate's own standard error is at least three of these units.
_TOLERANCE = 0.1
_ROUGH = 1.0  # The tolerance of the preliminary fit, which only gives the scale and the bandwidth.
_LARGEST_MISS = 2.0  # The equations are step functions, so the best fit can miss zero by a jump.
_MOST_STEPS = 60
_LARGEST_LOGIT = 12.0  # Keeps every tau inside (0, 1), where the linear program is bounded.
# The Jacobian is capped this many median absolute deviations below the mode. That is about six
# bandwidths, where the kernel is negligible, and it keeps a tiny response from becoming a peak.
_JACOBIAN_REACH = 4.0


class Smoothing(NamedTuple):
    """The settings of the kernel, which are held fixed while the equations are solved."""

    scale: Array
    deviation: float  # The median absolute deviation of the scaled residuals.
    bandwidth: float


class Iterate(NamedTuple):
    """The quantile regression for given coefficients of the mode's rank."""

    g: Array
    taus: Array
    b: Array
    resid: Array

    @classmethod
    def at(cls, problem: Problem, g: Array, shift: float = 0.0) -> "Iterate":
        """`shift` is the expected share of residuals that change sign from the last fit."""
        taus = special.expit(np.clip(problem.z @ g, -_LARGEST_LOGIT, _LARGEST_LOGIT))
        return cls(g, taus, *problem.quantiles(taus, shift))


def free_weights(problem: Problem, resid: Array) -> Array:
    """The weights, less the zero residual that the linear program creates for each coefficient.

    Those residuals would add a spike to the density that follows the fit wherever it is.
    """
    is_zero = resid == 0
    share_of_ties = 1 - problem.columns / max(is_zero.sum(), 1)
    return problem.weights * np.where(is_zero, max(share_of_ties, 1e-6), 1)


class Peak:
    """The kernel mode regression of the scaled residuals on z."""

    def __init__(self, problem: Problem, resid: Array, smoothing: Smoothing) -> None:
        self.scaled = resid / smoothing.scale
        weights = free_weights(problem, resid)
        if problem.is_log:
            lowest = -_JACOBIAN_REACH * smoothing.deviation * smoothing.scale
            weights = weights * np.exp(-np.maximum(resid, lowest))
        self.transform = whitener(problem.z, weights, ["shape"] * problem.z.shape[1])
        self.kernel = KernelProblem(self.scaled, rotate(problem.z, self.transform), weights)
        self.at_fit = -self.kernel.origin  # The point of `kernel` at which the residuals are zero.

    def coefficients(self, point: Array) -> Array:
        """The coefficients of z at a point of `kernel`."""
        return self.transform @ (self.kernel.origin + point)


def _rank_step(problem: Problem, current: Iterate, peak: Peak, start: Array, h: float) -> Array:
    """The step in g that moves the quantile to the corrected peak, to first order."""
    z, weights = problem.z, problem.weights
    distances = z @ peak.coefficients(corrected_point(peak.kernel, start, h))
    # The probability between the fit and the peak, by the midpoint rule.
    midway = (peak.scaled - distances / 2) / h
    between = distances * KERNELS["gaussian"](midway, midway)[0] / h
    return np.linalg.solve(_information(problem, current), (weights * between) @ z)


def _information(problem: Problem, current: Iterate) -> Array:
    """The information matrix of a logit model for the signs of the residuals."""
    return cross(problem.z, problem.weights * current.taus * (1 - current.taus))


def iterate(
    problem: Problem, g: Array, smoothing: Smoothing, tolerance: float = _TOLERANCE
) -> tuple[Iterate, bool]:
    """Solve the equations from the starting values `g`; return the fit and whether it converged.

    The quantile regression is a step function of g. As in bisection, the step length is halved when
    the direction reverses, and doubled when the fit has not moved.
    """
    best = current = Iterate.at(problem, g)
    least_miss = np.inf
    previous = np.zeros_like(g)
    length = 1.0
    for _ in range(_MOST_STEPS):
        peak = Peak(problem, current.resid, smoothing)
        step = _rank_step(problem, current, peak, peak.at_fit, smoothing.bandwidth)
        information = _information(problem, current)
        miss = np.sqrt(step @ information @ step)
        if miss < least_miss:
            best, least_miss = current, miss
        if step @ information @ previous < 0:
            length /= 2
        if min(length, 1) * miss < tolerance:
            break
        previous = step
        following = _moved(problem, current, length * step)
        has_moved = np.abs(following.resid - current.resid).max() > 1e-9 * smoothing.deviation
        if length >= 1 and not has_moved:
            length *= 2
        current = following
    # At one jump, up to one residual for each coefficient and fixed effect changes sign.
    jump = problem.columns / np.sqrt(problem.weights @ (best.taus * (1 - best.taus)))
    return best, bool(least_miss < _LARGEST_MISS * np.sqrt(len(g)) + jump)


def _moved(problem: Problem, current: Iterate, step: Array) -> Iterate:
    """Take a step in g, shortened to at most one logit, over which a linearisation is fair."""
    changes = np.abs(problem.z @ step)
    shortening = 1 / max(changes.max(), 1)
    shift = shortening * mean(changes * current.taus * (1 - current.taus))
    return Iterate.at(problem, current.g + shortening * step, shift)


def smoothing_of(problem: Problem, resid: Array) -> tuple[ScaleModel, Smoothing]:
    """The scale, and Kemp and Santos Silva's bandwidth for the scaled residuals."""
    weights = free_weights(problem, resid)
    if not quantile(np.abs(resid), 0.5, weights) > 0:
        raise FitError(
            "Half or more of the observations have zero residuals (ties or an exact fit), so the "
            "density cannot be estimated. The model needs a continuous response."
        )
    model = fit_scale(resid, problem.design, weights)
    scale = model(problem.design)
    scaled = resid / scale
    deviation = mad(scaled, weights) or float(quantile(np.abs(scaled), 0.5, weights))
    bandwidth = default_rule(deviation, effective_rows(len(resid), problem.weights))
    return model, Smoothing(scale, deviation, bandwidth)


def _to_highest_peak(problem: Problem, current: Iterate, smoothing: Smoothing) -> Array:
    """The g at the rank of the residuals' highest peak, by a global search along the intercept."""
    ones = np.ones((len(problem.y), 1))
    pooled = replace(problem, z=ones)
    peak = Peak(pooled, current.resid, smoothing)
    highest = peak.kernel.maximize("gaussian", smoothing.bandwidth, effort=4).points[0]
    below = peak.scaled < peak.coefficients(highest)
    tau = np.clip(mean(below, problem.weights), 0.01, 0.99)
    return np.linalg.lstsq(problem.z, np.full(len(ones), special.logit(tau)), rcond=None)[0]


class Preliminary(NamedTuple):
    """Starting values, and the smoothing that suits the full sample."""

    g: Array
    smoothing: Smoothing
    unnarrowed: float  # The bandwidth before it is narrowed for skewness.


def preliminary_fit(problem: Problem) -> Preliminary:
    """Go from the median regression to the highest peak, and measure the residuals there."""
    pilot = problem.pilot()
    current = Iterate.at(pilot, np.zeros(pilot.z.shape[1]))
    smoothing = smoothing_of(pilot, current.resid)[1]
    g = _to_highest_peak(pilot, current, smoothing)
    current = iterate(pilot, g, smoothing, _ROUGH)[0]

    model, smoothing = smoothing_of(pilot, current.resid)
    peak = Peak(pilot, current.resid, smoothing)
    for_skewness = narrowed(peak.kernel, peak.at_fit, smoothing.bandwidth) / smoothing.bandwidth
    wide = default_rule(smoothing.deviation, effective_rows(len(problem.y), problem.weights))
    scale = smoothing.scale
    if pilot is not problem:
        direction = np.linalg.solve(problem.transform, pilot.transform @ model.direction)
        scale = ScaleModel(direction, model.knots, model.logs)(problem.design)
    return Preliminary(current.g, Smoothing(scale, smoothing.deviation, wide * for_skewness), wide)
