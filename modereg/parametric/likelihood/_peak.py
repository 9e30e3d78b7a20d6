"""The distance from the fitted mode to the mode of the data, in normal scores.

With d as in `_mode_moments`, the density of the data near a centre c is modelled as the fitted
density times ``exp(tilt (d - c) - bend (d - c)^2 / 2)``. Gaussian kernel moments of ``d - c``
identify both parameters, as in Hjort and Jones's (1996) local likelihood. The fitted log density is
about ``-d^2 / 2``, so the mode of the data is at ``c + (tilt - c) / (1 + bend)``.

A first step from the fitted mode underestimates the distance by a fifth to a half. The second step
starts where the first ended, and uses the third kernel moment to remove the smoothing bias of the
tilt.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ._imputation import Imputation, ImputedMeans
from ._mode_moments import WIDTH, ModeDistances, kernel_moments, normal_kernel_moments

REACH = 3 * WIDTH  # The kernel has negligible weight beyond this distance.


def _moments_about(centre: float, d: Array) -> Array:
    return kernel_moments(d - centre).T


def _slope_and_bend(sums: Array, corrected: bool) -> Array:
    """The slope of the log density at the centre, and its negative curvature plus the kernel's."""
    _, mean, square, cube = sums / sums[0]
    variance = square - mean**2
    third = cube - 3 * mean * variance - mean**3
    return np.array([mean / variance - corrected * third / (2 * variance**2), 1 / variance])


class Step(NamedTuple):
    """The mode of the data is at ``centre + slope / curvature``."""

    centre: float
    slope: float
    curvature: float
    jacobian: Array  # Of the slope and the curvature, with respect to the summed kernel moments.

    @property
    def offset(self) -> float:
        """The estimated mode of the data. The step is capped at `REACH`, as when no mode exists."""
        return self.centre + float(np.clip(self.slope / self.curvature, -REACH, REACH))


class PeakEstimator(NamedTuple):
    """One step of the estimator of the data's mode. Its terms add up over partitions."""

    centre: float
    imputed: ImputedMeans | None  # If some observations are censored.
    is_untruncated: bool = False  # Whether it takes `untruncated_distances`.

    @classmethod
    def second_step(cls, distances: ModeDistances, weights: Array) -> "PeakEstimator":
        """The second-step estimator, from a first step on these observations or a subsample."""
        is_untruncated = distances.sampled is not None
        is_incomplete = len(distances.ranged) or is_untruncated
        imputation = Imputation.fitted(distances, weights) if is_incomplete else None

        def about(centre: float) -> PeakEstimator:
            functions = functools.partial(_moments_about, centre)
            return cls(centre, imputation.means(functions) if imputation else None, is_untruncated)

        first = about(0.0)
        sums = first.terms(distances) @ weights
        return about(first.step(sums, first.expected(distances, weights), False).offset)

    def terms(self, distances: ModeDistances) -> Array:
        """The kernel moments of the observations, with a row for each moment."""
        if self.imputed:
            return self.imputed.terms(distances).T
        return kernel_moments(distances.exact - self.centre)

    def expected(self, distances: ModeDistances, weights: Array) -> Array:
        """The weighted sums of the expected kernel moments under the fitted family."""
        a = distances.mode_score
        shares = weights.sum(keepdims=True) if len(a) == 1 else weights
        return normal_kernel_moments(a + self.centre) @ shares

    @np.errstate(all="ignore")
    def step(self, sums: Array, expected: Array, corrected: bool = True) -> Step:
        sums = sums + self.imputed.prior_term if self.imputed else sums
        difference = _slope_and_bend(sums, corrected) - _slope_and_bend(expected, corrected)
        tilt, bend = np.nan_to_num(difference)
        # Complex-step differentiation is exact up to rounding error.
        jacobian = _slope_and_bend(sums[:, None] + 1e-20j * np.eye(4), corrected).imag / 1e-20
        curvature = max(1 + float(bend), 1e-9)
        return Step(self.centre, float(tilt) - self.centre, curvature, np.nan_to_num(jacobian))
