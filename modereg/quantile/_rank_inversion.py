"""Intervals and tests for a quantile by inverting the rank-score test (Koenker 1994).

To test that ``c' b`` has some value, the model is fitted under that restriction. The statistic is
the sum of its rank scores, each times the observation's least-squares weight in ``c' b``, over the
standard deviation of that sum. It needs only the ratios of the densities, so it suits a far tail.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._errors import InferenceWarning, warn
from .._typing import Array
from ..inference._intervals import Estimands, Wald
from ..numerics._linalg import cross, fitted_errors, row_blocks
from ..storage._tagged import tagged_tuple
from .solver._simplex import Tableau
from .solver._tilted import tilted_paths

_LARGEST = 5.5  # A path ends at this statistic, so smaller p-values than 4e-8 are reported as that.
_BATCH_CELLS = 200_000  # Observations times paths that are followed at once; they fit in the cache.
_MOST_CELLS = 20_000_000  # More observations times estimands would take over half a minute.


@tagged_tuple("rank profile")
class RankProfile(NamedTuple):
    """The size of the statistic at null values below (first row) and above the estimate."""

    distances: Array
    statistics: Array

    def times(self, factor: float) -> "RankProfile":
        """The profile of a multiple of the estimand."""
        sides = slice(None, None, 1 if factor > 0 else -1)
        return RankProfile(abs(factor) * self.distances[sides], self.statistics[sides])

    def reach(self, critical: float) -> Array:
        """The signed distances from the estimate to the ends of its interval."""
        sides = zip(self.statistics, self.distances)
        return np.array([np.interp(critical, *side, right=np.inf) for side in sides]) * [-1, 1]

    def statistic(self, gap: float) -> float:
        """The statistic, signed like a t ratio, if the estimate exceeds the null by `gap`."""
        side = int(gap < 0)
        return np.sign(gap) * np.interp(abs(gap), self.distances[side], self.statistics[side])


def _overfitting(x: Array, weights: Array, tau: float, directions: Array) -> Array:
    """The expected sum of rank scores that is due to estimating the other coefficients.

    Each of them puts one observation on the fit, which draws the fit towards the centre of the
    distribution (Bai, Mei, Wang and Xiong 2021). An observation's rank score then has the mean
    ``(1/2 - tau)`` times its leverage. This matters for an intercept or a prediction in a far tail.
    """
    along = x @ directions.T
    leverages = (np.einsum("ij,ij->i", x, x)[:, None] - along**2) * (weights / len(x))[:, None]
    return (0.5 - tau) * weights @ (along * leverages)


def rank_profiles(
    x: Array,
    start: Tableau,
    weights: Array | None,
    tau: float,
    contrasts: Array,
    in_tail: bool,
    scales: Array,
) -> list[RankProfile]:
    """The profile of each contrast of the coefficients of the whitened regressors `x`.

    The statistic is a step function of the null value. As in R's quantreg, it is interpolated.
    If `in_tail`, the side towards the tail also allows for `_overfitting`. The disturbances'
    `scales` allow for heteroskedasticity, as in Koenker and Machado (1999).
    """
    weights = np.ones(len(x)) if weights is None else weights
    lengths = np.linalg.norm(contrasts, axis=1)
    directions = contrasts / lengths[:, None]
    # If the weights depend on the response, the observations in the tail can have larger ones.
    squares = (tau - (start.resid < 0)) ** 2 * (start.resid != 0)
    informative = np.average(squares, weights=weights**2) / np.average(squares, weights=weights)
    informative = max(informative, 1)
    variance = informative * tau * (1 - tau) * cross(x, weights**2)
    # The densities are inversely proportional to the scales, and their common factor cancels.
    responses = np.linalg.solve(cross(x, weights / scales), directions.T).T
    deviations = fitted_errors(responses, variance) / np.vecdot(responses, directions)

    profiles: list[RankProfile] = []
    for rows in row_blocks(len(contrasts), 1 + _BATCH_CELLS // (2 * len(x))):
        both = np.vstack([-directions[rows], directions[rows]])
        units = np.tile(deviations[rows], 2)
        allowances = np.maximum(-_overfitting(x, weights, tau, both), 0) * in_tail
        tilts, rises = tilted_paths(x, start, weights, tau, both, _LARGEST * units + allowances)
        tilts = np.maximum(tilts - allowances[:, None], 0)
        # Each vertex is paired with the statistic just beyond it. The estimate comes first, twice.
        finite = np.maximum.accumulate(np.where(np.isfinite(rises), rises, 0), axis=1)
        distances = np.column_stack([finite[:, 0], finite[:, :-1]])
        sides = (own.reshape(2, len(both) // 2, -1) for own in (distances, tilts / units[:, None]))
        own = map(RankProfile, *(side.swapaxes(0, 1) for side in sides))
        profiles += map(RankProfile.times, own, lengths[rows])
    return profiles


@dataclass(frozen=True)
class RankInversion(Wald):
    """Inverts the rank-score test for functions of the coefficients, and else follows `usual`."""

    usual: Wald
    profiles: list[RankProfile]  # Of each coefficient.
    nobs: int
    is_far_tail: bool
    of_contrasts: Callable[[Array], list[RankProfile]] | None  # None without the data.
    _last: dict[bytes, list[RankProfile]] = field(default_factory=dict, init=False)

    def _profiled(self, estimands: Estimands) -> Iterator[tuple[int, RankProfile]]:
        k = len(self.profiles)
        gradient = estimands.gradient[:, :k]
        applies = (estimands.errors > 0) & ~estimands.gradient[:, k:].any(axis=1)
        sizes = np.abs(gradient) * np.sqrt(np.diag(self.cov)[:k])
        involved = sizes > 1e-9 * sizes.max(axis=1, keepdims=True)  # Above rounding error.
        counts = involved.sum(axis=1) * applies
        for row in np.flatnonzero(counts == 1):
            j = involved[row].argmax()
            yield int(row), self.profiles[j].times(gradient[row, j])
        rows = np.flatnonzero(counts > 1)
        if not len(rows):
            return
        distinct, codes = np.unique(gradient[rows], axis=0, return_inverse=True)
        if self.of_contrasts is None or len(distinct) * self.nobs > _MOST_CELLS:
            cause = "needs the data, which were removed"
            warn(
                "These are Wald intervals, which are too narrow if the quantile is in a far tail. "
                "For a function of several coefficients, the rank-score test "
                f"{'is too slow for so many values' if self.of_contrasts else cause}. Ask for a "
                "few values at a time, from a fit that has its data.",
                InferenceWarning,
            )
            return
        # A table asks for the p-values and then the intervals of the same contrasts.
        key = distinct.tobytes()
        profiles = self._last.get(key) or self.of_contrasts(distinct)
        self._last.clear()
        self._last[key] = profiles
        yield from zip(rows.tolist(), (profiles[code] for code in codes.ravel()))

    def check_joint(self) -> None:
        if self.is_far_tail:
            warn(
                "This is a Wald test, which rejects too often for a quantile in a far tail. The "
                "rank-score test covers one restriction at one tau. Use t_test, or more central "
                "quantiles.",
                InferenceWarning,
            )

    def statistics(self, estimands: Estimands, nulls: Any = 0.0) -> Array:
        statistics = self.usual.statistics(estimands, nulls)
        gaps = estimands.estimates - nulls
        for row, profile in self._profiled(estimands):
            statistics[row] = profile.statistic(gaps[row])
        return statistics

    def intervals(self, estimands: Estimands, alpha: Any) -> Array:
        ends = self.usual.intervals(estimands, alpha)
        criticals = np.broadcast_to(self.reference.critical(alpha), len(ends))
        for row, profile in self._profiled(estimands):
            ends[row] = estimands.estimates[row] + profile.reach(criticals[row])
        return ends
