"""What estimating tau adds to the errors, measured along the profile in tau.

The curvature in tau is a small difference between a density and a constant, so a kernel
estimate of it is mostly noise, and it is too high at a sample maximum. It is measured here
over the range of tau that the tau score does not reject, where the true tau lies. Steps are in
the logit of tau, on which scale the score's variance changes little.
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
_MOST_PROBES = 5  # On each side. The steps can double each time.

# The scaled coefficients and the mean tau score at a tau, or None where there is no estimate.
# With absorbed effects, the rows' scaled fitted values follow the coefficients.
FitAtTau = Callable[[float], tuple[Array, float] | None]


class TauInfluence(NamedTuple):
    bread: Array  # To add to the bread with tau held fixed.
    excess: Array  # The coefficients' covariance from bends in their path, which no bread holds.
    logit_error: float  # The standard error of the logit of tau.
    fitted_rates: Array | None  # For `Moments`.


class _Profile:
    """The fits at steps from the estimate."""

    def __init__(self, moments: Moments, fit_at: FitAtTau, bounds: tuple[float, float]) -> None:
        self._fit_at = fit_at
        self._center = special.logit(moments.tau)
        self._rows = len(moments.resid)
        self.room = dict(zip((-1, 1), np.abs(special.logit(bounds) - self._center)))
        self._coefficients: dict[float, Array] = {}
        self._scores: dict[float, float] = {}

    def score(self, step: float) -> float | None:
        """The summed score of the logit, if there is a fit at this step."""
        if step not in self._scores:
            tau = float(special.expit(self._center + step))
            found = self._fit_at(tau)
            if found is None:
                return None
            self._coefficients[step] = found[0]
            self._scores[step] = found[1] * self._rows * tau * (1 - tau)
        return self._scores[step]

    def reach(self, side: int, first: float, critical: float) -> float:
        """How far the score stays within `critical` on one side, by a walk from `first`."""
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
            step *= 1.2 / max(ratio, 0.6)  # Aim a fifth past the end, to step across it.
        return inner

    def path(self, steps: Array) -> Array:
        """The coefficients at `steps`, interpolated between the fits, with a row for each."""
        known = sorted(self._coefficients)
        shares = np.column_stack([np.interp(steps, known, unit) for unit in np.eye(len(known))])
        return shares @ np.array([self._coefficients[step] for step in known])


def tau_influence(
    moments: Moments, fixed: Array, fit_at: FitAtTau, bounds: tuple[float, float]
) -> TauInfluence:
    """What estimating tau adds to `fixed`, the bread with tau held fixed.

    By the partitioned inverse it is the derivative of all parameters along the profile, times
    the influence of the profile's tau score, over the curvature.
    """
    n, k = moments.instruments.shape
    slope = moments.tau * (1 - moments.tau)  # Of tau in its logit.
    instrumented = not moments.exogenous
    jacobian = moments.jacobian()
    along = fixed @ jacobian[:, k]
    influence = jacobian[k] @ fixed
    along[k] = influence[k] = 1
    # The kernel's values stand if no probe succeeds.
    curvature = abs(jacobian[k] @ along)
    excess = np.zeros((k, k))

    profile = _Profile(moments, fit_at, bounds)
    # A first guess: tau is far less certain than a sample proportion.
    first = 4 * _CRITICAL / np.sqrt(slope * effective_rows(n, moments.weights))
    ends = np.array([-min(first, profile.room[-1]), min(first, profile.room[1])])
    if all(profile.score(step) is not None for step in (0.0, *ends)):
        # The range depends on the score's variance, and that on the path across the range.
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
            # Tau is a root and not a maximum. It can have several, with very different effects.
            steps = np.linspace(ends[0], ends[1], 21)
            line = profile.path(np.zeros(1)) + np.outer(steps * slope, along[:k])
            bends = profile.path(steps) - line
            excess = bends.T @ bends / len(steps)
    error = np.sqrt(influence @ moments.meat @ influence) / curvature
    return TauInfluence(
        np.outer(along, influence) / curvature, excess, float(error / slope), moments.fitted_rates
    )
