"""The contribution of an estimated tau to the standard errors, from the profile over tau.

The curvature in tau is a small difference between a density and a constant. A kernel estimate of it
is therefore mostly noise, and is biased upwards at a sample maximum. The curvature is instead
measured over the range of tau that a score test does not reject, which should contain the true tau.
Steps are taken in the logit of tau, on which scale the variance of the score is nearly constant.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array
from ..numerics._statistics import effective_rows
from ._equations import Moments

_CRITICAL = 1.96  # The range is that of a 95% interval.
_MOST_PROBES = 5  # Trial fits on each side of the estimate. Each step can be twice the last.

# The scaled coefficients and the mean tau score at a tau, or None where there is no estimate.
# With fixed effects, the scaled fitted values are appended to the coefficients.
FitAtTau = Callable[[float], tuple[Array, float] | None]


class TauInfluence(NamedTuple):
    bread: Array  # The term to add to the bread that holds tau fixed.
    excess: Array  # The coefficients' additional covariance from their nonlinearity in tau.
    logit_error: float  # The standard error of the logit of tau.
    fitted_rates: Array | None  # For `Moments`.


class _Profile:
    """The fits at given distances (steps) from the estimate of logit(tau)."""

    def __init__(self, moments: Moments, fit_at: FitAtTau, bounds: tuple[float, float]) -> None:
        self._fit_at = fit_at
        self._center = special.logit(moments.tau)
        self._rows = len(moments.resid)
        self.room = dict(zip((-1, 1), np.abs(special.logit(bounds) - self._center)))
        self._coefficients: dict[float, Array] = {}
        self._scores: dict[float, float] = {}

    def score(self, step: float) -> float | None:
        """The total score for logit(tau), or None if there is no fit at this step."""
        if step not in self._scores:
            tau = float(special.expit(self._center + step))
            found = self._fit_at(tau)
            if found is None:
                return None
            self._coefficients[step] = found[0]
            self._scores[step] = found[1] * self._rows * tau * (1 - tau)
        return self._scores[step]

    def reach(self, side: int, first: float, critical: float) -> float:
        """The distance on one side over which the score stays within `critical`; try `first`."""
        inner = inner_ratio = 0.0
        step = first
        for _ in range(_MOST_PROBES):
            step = min(step, self.room[side])
            score = self.score(side * step) if step > inner else None
            if score is None:
                break
            ratio = -side * score / critical
            if ratio >= 1:
                return inner + (step - inner) * (1 - inner_ratio) / (ratio - inner_ratio)
            inner = step
            inner_ratio = ratio
            step *= 1.2 / max(ratio, 0.6)  # Aim a fifth past the end, to bracket it.
        return inner

    def path(self, steps: Array) -> Array:
        """The coefficients at `steps`, interpolated between the fits, with a row for each."""
        known = sorted(self._coefficients)
        shares = np.column_stack([np.interp(steps, known, unit) for unit in np.eye(len(known))])
        return shares @ np.array([self._coefficients[step] for step in known])


def tau_influence(
    moments: Moments, fixed: Array, fit_at: FitAtTau, bounds: tuple[float, float]
) -> TauInfluence:
    """The term that estimating tau adds to `fixed`, the bread that holds tau fixed.

    By the partitioned inverse formula, the term is the derivative of all the parameters along the
    profile, times the influence function of the profile score for tau, divided by the curvature.
    """
    n, k = moments.instruments.shape
    slope = moments.tau * (1 - moments.tau)  # The derivative of tau with respect to its logit.
    instrumented = not moments.exogenous
    jacobian = moments.jacobian()
    along = fixed @ jacobian[:, k]
    influence = jacobian[k] @ fixed
    along[k] = influence[k] = 1
    # The kernel estimates are used if the trial fits fail.
    curvature = abs(jacobian[k] @ along)
    excess = np.zeros((k, k))

    profile = _Profile(moments, fit_at, bounds)
    # A starting value: tau is estimated far less precisely than a sample proportion.
    first = 4 * _CRITICAL / np.sqrt(slope * effective_rows(n, moments.weights))
    ends = np.array([-min(first, profile.room[-1]), min(first, profile.room[1])])
    if all(profile.score(step) is not None for step in (0.0, *ends)):
        # Iterate, since the range depends on the variance of the score, which depends on the
        # coefficients' path over that range.
        for _ in range(2):
            secant = np.diff(profile.path(ends), axis=0)[0] / np.ptp(ends) / slope
            along[:k] = secant[:k]
            if len(secant) > k:
                moments = replace(moments, fitted_rates=secant[k:])
                influence[:k] = 0
            elif not instrumented:  # The Jacobian is then symmetric.
                influence[:k] = along[:k]
            critical = _CRITICAL * np.sqrt(influence @ moments.meat @ influence) * slope
            ends = np.array([side * profile.reach(side, first, critical) for side in (-1, 1)])
        reach = np.ptp(ends) / np.count_nonzero(ends)  # On a bound, the range has one side.
        curvature = critical / reach / slope**2
        if instrumented:
            # Here tau is a root and not a maximum. There can be several roots, with very different
            # coefficients.
            steps = np.linspace(ends[0], ends[1], 21)
            line = profile.path(np.zeros(1)) + np.outer(steps * slope, along[:k])
            bends = profile.path(steps) - line
            excess = bends.T @ bends / len(steps)
    error = np.sqrt(influence @ moments.meat @ influence) / curvature
    return TauInfluence(
        np.outer(along, influence) / curvature, excess, float(error / slope), moments.fitted_rates
    )
