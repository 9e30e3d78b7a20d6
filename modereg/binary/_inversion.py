"""Confidence intervals and tests from inverting the score test of each coefficient."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Array
from ..inference._intervals import Estimands, Fieller, Wald
from ..storage._tagged import Tagged
from ._score_test import ScoreTest

# The null values at which the statistic is computed, in standard errors from the estimate. They are
# closest where 90% to 99% intervals usually end. The last stands for infinity.
_DISTANCES = np.array([0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 7, 10, 15, 30, 100, 1e6])
# The statistic is interpolated in arctan(distance / _BEND), which is nearly linear among the close
# values and finite at infinity.
_BEND = 10
_USUAL_CRITICAL = np.array([1.645, 1.96, 2.576])
# The test of fit rejects at the 5% level only if its z exceeds 1.96 + 2, which has the probability
# 0.00004. So it leaves the size of the score test practically unchanged.
_ALLOWANCE = 2


@dataclass(frozen=True, eq=False)
class ScoreProfile(Tagged, tag="score profile"):
    """One coefficient's score statistic as a function of its null value.

    The confidence set can be in pieces or unbounded. Intervals and p-values refer to its hull: the
    shortest interval that contains the set and the estimate.
    """

    center: float
    unit: float  # The standard error, which only sets the spacing of the null values.
    angles: Array  # The null values on the scale of interpolation, in increasing order.
    statistics: Array

    @classmethod
    def of(
        cls, test: ScoreTest, estimate: Array, tested: Array, scale: Array, unit: float
    ) -> "ScoreProfile":
        """Test the ratio of ``tested' gamma`` to ``scale' gamma``. Zero is among the nulls."""
        center = float(tested @ estimate / (scale @ estimate))

        def statistics_at(distances: Array) -> Array:
            restrictions = tested - np.outer(center + unit * distances, scale)
            scores, shortfalls = test.statistics(restrictions, estimate)
            # The score also vanishes at distant boundaries that fit badly. As Kleibergen (2005)
            # does for that fault of a score test, a second test at a tiny level rejects those.
            excess = shortfalls - _ALLOWANCE
            outwards = -np.sign(distances) * np.maximum(np.abs(scores), excess)
            return np.where(excess > 0, outwards, scores)

        zero = np.clip(-center / unit, -_DISTANCES[-1], _DISTANCES[-1])
        distances = np.unique([*-_DISTANCES, 0, *_DISTANCES, zero])
        angles, statistics = np.arctan(distances / _BEND), statistics_at(distances)
        # Halve the steps in which the usual intervals end.
        is_inside = np.abs(statistics)[:, None] < _USUAL_CRITICAL
        steps = np.flatnonzero((is_inside[:-1] != is_inside[1:]).any(axis=1))
        middles = (angles[steps] + angles[steps + 1]) / 2
        statistics = np.insert(statistics, steps + 1, statistics_at(_BEND * np.tan(middles)))
        return cls(center, unit, np.insert(angles, steps + 1, middles), statistics)

    def _side(self, sign: float) -> tuple[Array, Array]:
        """The angles and statistics outwards from the estimate, which is never rejected."""
        outwards = slice(None, None, 1 if sign > 0 else -1)
        angles = sign * self.angles[outwards]
        beyond = angles > 0
        return np.append(0, angles[beyond]), np.append(0, self.statistics[outwards][beyond])

    def limit(self, sign: int, critical: float) -> float:
        """The furthest value on one side whose statistic is at most `critical` in size."""
        angles, z = self._side(sign)
        if abs(z[-1]) <= critical:
            return sign * np.inf
        direction = np.sign(z[-1])
        last = np.flatnonzero(direction * z <= critical)[-1]
        angle = np.interp(critical, direction * z[last : last + 2], angles[last : last + 2])
        return self.center + sign * self.unit * _BEND * np.tan(angle)

    def statistic(self, null: float) -> float:
        """The least size of the statistic at `null` or beyond, signed like a t statistic."""
        sign = np.sign(null - self.center)
        angles, z = self._side(sign)
        angle = np.arctan(abs(null - self.center) / (self.unit * _BEND))
        beyond = np.append(np.interp(angle, angles, z), z[angles > angle])
        return -sign * max(np.min(np.sign(z[-1]) * beyond), 0)

    def is_in_pieces(self, critical: float) -> bool:
        """Whether a rejected value lies between two that are not rejected."""
        z = self.statistics
        rejected = np.sign(z) * (np.abs(z) > critical)
        runs = rejected[np.append(True, np.diff(rejected) != 0)]
        return bool(runs[1:-1].any())


@dataclass(frozen=True)
class ScoreInversion(Fieller):
    """Inverts the score test for a multiple of one coefficient, and else uses Fieller's method."""

    profiles: Mapping[int, ScoreProfile]  # By the position of the coefficient.
    # A value of the intercept is rejected only if the Wald test also rejects it. Where the
    # disturbances' density is steep, smoothing bias shifts the intercept's score, and only
    # the standard error allows for that.
    intercept: int | None = None

    def _single(self, estimands: Estimands) -> Iterator[tuple[int, int, float]]:
        """Yield each estimand that involves one free coefficient, its position and its slope."""
        positions = list(self.profiles)
        gradient = estimands.gradient[:, positions]
        sizes = np.abs(gradient) * [profile.unit for profile in self.profiles.values()]
        involved = sizes > 1e-9 * sizes.max(axis=1, keepdims=True)  # Above rounding error.
        for row in np.flatnonzero(involved.sum(axis=1) == 1):
            j = involved[row].argmax()
            yield int(row), positions[j], gradient[row, j]

    def statistics(self, estimands: Estimands, nulls: Any = 0.0) -> Array:
        statistics = super().statistics(estimands, nulls)
        wald = Wald.statistics(self, estimands, nulls)
        gaps = nulls - estimands.estimates
        for row, j, slope in self._single(estimands):
            profile = self.profiles[j]
            score = np.sign(slope) * profile.statistic(profile.center + gaps[row] / slope)
            statistics[row] = min(score, wald[row], key=abs) if j == self.intercept else score
        return statistics

    def intervals(self, estimands: Estimands, alpha: Any) -> Array:
        intervals = super().intervals(estimands, alpha)
        wald = Wald.intervals(self, estimands, alpha)
        critical = self.reference_of(estimands).critical(alpha)
        criticals = np.broadcast_to(critical, len(intervals))
        for row, j, slope in self._single(estimands):
            profile = self.profiles[j]
            limits = np.array([profile.limit(sign, criticals[row]) for sign in (-1, 1)])
            ends = estimands.estimates[row] + slope * (limits - profile.center)
            ends = np.append(ends, wald[row]) if j == self.intercept else ends
            intervals[row] = ends.min(), ends.max()
        return intervals
