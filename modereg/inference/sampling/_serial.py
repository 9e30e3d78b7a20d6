"""Serial correlation in one time series or in a panel, and the moving-block bootstrap."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from statsmodels.stats import sandwich_covariance

from ..._errors import Remark
from ..._options import check_choice, check_count
from ..._typing import Array
from ...data._sample import Sample
from ...data._source import Source
from ...numerics._effects import indicators
from ...numerics._linalg import cross, nearest_valid, row_blocks
from .._equations import Equations
from ._clustered import Clustered, cluster_totals
from ._periods import panel_evidence, period_codes
from ._structure import MeatFactors, Sampling, T, Task

_FEWEST_PERIODS = 20  # The shortest panel that Driscoll and Kraay (1998) found adequate.


class _Stretch(NamedTuple):
    """The meat of consecutive observations, and the scores at their two ends."""

    meat: Array
    head: Array
    tail: Array

    @classmethod
    def of(cls, scores: Array, weights: Array) -> "_Stretch":
        lags = len(weights) - 1
        meat = cross(scores) * weights[0]
        for lag in range(1, lags + 1):
            products = weights[lag] * (scores[lag:].T @ scores[:-lag])
            meat += products + products.T
        return cls(meat, scores[:lags].copy(), scores[max(len(scores) - lags, 0) :].copy())

    def then(self, later: "_Stretch", weights: Array) -> "_Stretch":
        """Join this run of observations to the run that follows it."""

        def joined(*parts: Array) -> _Stretch:
            return _Stretch.of(np.vstack(parts), weights)

        across = (
            joined(self.tail, later.head).meat - joined(self.tail).meat - joined(later.head).meat
        )
        head = joined(self.head, later.head).head
        return _Stretch(self.meat + later.meat + across, head, joined(self.tail, later.tail).tail)


def _usual_lags(periods: int) -> int:
    """The rule of Newey and West (1994)."""
    return int(4 * (periods / 100) ** (2 / 9))


def _lag_weights(options: dict[str, Any], periods: int, what: str) -> Array:
    """The kernel's weights from lag zero. The default ``maxlags`` is added to `options`."""
    if options.get("maxlags") is None:
        options["maxlags"] = _usual_lags(periods)
    if check_count("maxlags", options["maxlags"], 0) >= periods:
        raise ValueError(f"maxlags must be below the number of {what}, {periods}.")
    kernel = options.get("weights_func", options.get("kernel", "bartlett"))
    if not callable(kernel):
        name = check_choice("kernel", kernel, ("bartlett", "uniform"))
        kernel = getattr(sandwich_covariance, f"weights_{name}")
    return np.asarray(kernel(options["maxlags"]))


def _panel_remarks(evidence: str, advice: str) -> list[Remark]:
    text = (
        f"The standard errors treat the rows as one time series, but the data look like a panel: "
        f"{evidence}. They are then too small if the units share shocks. For a long panel, "
        f"{advice}. For a short one, cluster by unit."
    )
    return [Remark.doubt(text)] if evidence else []


@dataclass(frozen=True, eq=False)
class Serial(Sampling, tag="serial sampling"):
    """Serial correlation, in the order of the rows (Newey and West 1987).

    The meat is ``sum_i sum_j w(|i - j|) s_i s_j'``. It is positive semi-definite with Bartlett
    weights. With uniform weights it may not be, and is then adjusted to be so.
    """

    lag_weights: Array  # From lag zero.
    evidence: str = ""  # Why the data look like a panel, if they do.

    options = frozenset({"maxlags", "kernel", "weights_func", "use_correction"})
    unit = "blocks of consecutive periods"
    fewest_units = 4  # An ordinary series of 50 periods has only about eight.

    @classmethod
    def of(cls, options: dict[str, Any], source: Source) -> "Serial":
        weights = _lag_weights(options, source.nobs, "observations")
        evidence = panel_evidence(source.sample) if source.in_memory else ""
        return cls(source.nobs, bool(options.get("use_correction")), weights, evidence)

    @property
    def label(self) -> str:
        return f"{len(self.lag_weights) - 1} lags"

    @property
    def _periods(self) -> Array:
        """The period of each observation, numbered from zero."""
        return np.arange(self.nobs)

    @functools.cached_property
    def clusterings(self) -> Sequence[Clustered]:
        """Blocks of periods that are as long as the area under the kernel, which is lags + 1.

        Student's t for that many clusters is close to the fixed-b distribution of Kiefer and
        Vogelsang (2005). If a block is a tenth of the series, both have the critical value 2.26.
        """
        periods = self._periods
        count = periods.max() + 1
        blocks = max(round(count / max(2 * self.lag_weights.sum() - 1, 1)), 2)
        return (Clustered.of_labels(periods * blocks // count),)

    def remarks(self, parameters: int) -> list[Remark]:
        advice = "use cov_type='hac-groupsum' with cov_kwds={'time': <the time variable>}"
        return _panel_remarks(self.evidence, advice)

    def meats(self, equations: Equations) -> list[Array]:
        scores = np.concatenate([equations.scores(block) for block in row_blocks(self.nobs)])
        return [nearest_valid(_Stretch.of(scores, self.lag_weights).meat)]

    def meats_in_parts(
        self, source: Any, task: Task[T], combine: Callable[[list[T]], T]
    ) -> tuple[T, Self, list[Array]]:
        weights = self.lag_weights

        def piece(sample: Sample) -> tuple[T, _Stretch]:
            found, scores = task(sample)
            return found, _Stretch.of(scores, weights)

        def add(parts: list[tuple[T, _Stretch]]) -> tuple[T, _Stretch]:
            whole = functools.reduce(lambda a, b: a.then(b, weights), (own for _, own in parts))
            return combine([found for found, _ in parts]), whole

        found, whole = source.total(piece, add)
        return found, self, [nearest_valid(whole.meat)]

    def meat_factors(self, parameters: int) -> list[MeatFactors]:
        count = self._periods.max() + 1
        summing = indicators(self._periods, count).T
        lags = np.arange(1 - len(self.lag_weights), len(self.lag_weights))
        weights = self.lag_weights[np.abs(lags)] * self.factor(parameters)
        band = sparse.diags_array(weights, offsets=lags, shape=(count, count))
        return [MeatFactors(band @ summing, summing, self._periods)]

    @property
    def has_multipliers(self) -> bool:
        return np.allclose(np.diff(self.lag_weights), -1 / len(self.lag_weights))

    def multipliers(self, rng: np.random.Generator, samples: int) -> Array:
        """Moving sums of Gamma variables, whose autocorrelations are Bartlett's weights."""
        span, periods = len(self.lag_weights), self._periods
        sums = np.cumsum(rng.gamma(1 / span, size=(samples, periods.max() + 1 + span)), axis=1)
        return (sums[:, span:] - sums[:, :-span])[:, periods]


@dataclass(frozen=True, eq=False, kw_only=True)
class SerialPanel(Serial, tag="serial panel sampling"):
    """Any dependence within a period, and between nearby periods (Driscoll and Kraay 1998).

    The meat is that of `Serial`, for the sum of the scores in each period. The small-sample factor
    is that of clustering by period, as in statsmodels.
    """

    codes: Array  # The period of each observation.
    counts_periods: bool = True  # If not, the small-sample factor is ``n / (n - k)``.
    corrects_df: bool = True

    options = Serial.options | {"time", "df_correction"}

    @classmethod
    def of(cls, options: dict[str, Any], source: Source) -> "SerialPanel":
        codes = period_codes(source, options.get("time"), "cov_type='hac-groupsum'")
        correction = options.get("use_correction", "cluster")
        if isinstance(correction, str):
            correction = check_choice("use_correction", correction, ("cluster", "hac"))
        return cls(
            source.nobs,
            bool(correction),
            _lag_weights(options, codes.max() + 1, "periods"),
            codes=codes,
            counts_periods=correction != "hac",
            corrects_df=bool(options.get("df_correction", True)),
        )

    @property
    def label(self) -> str:
        return f"{self.codes.max() + 1} periods, {super().label}"

    @property
    def _periods(self) -> Array:
        return self.codes

    @property
    def ways(self) -> Sequence[Clustered]:
        return self.clusterings

    def remarks(self, parameters: int) -> list[Remark]:
        periods = self.codes.max() + 1
        text = (
            f"There are only {periods} periods, and these standard errors need a long time "
            "dimension. They tend to be too small. If the units do not share shocks, cluster by "
            "unit instead."
        )
        return [Remark.doubt(text)] if periods < _FEWEST_PERIODS else []

    def factor(self, parameters: int) -> float:
        if not self.counts_periods:
            return super().factor(parameters)
        return Clustered(self.nobs, self.corrects, self.codes.max() + 1).factor(parameters)

    def meats(self, equations: Equations) -> list[Array]:
        totals = cluster_totals(equations, self.codes, self.codes.max() + 1).T
        return [nearest_valid(_Stretch.of(totals, self.lag_weights).meat)]

    def on_rows(self, rows: Array) -> Self:
        return replace(self, nobs=len(rows), codes=self.codes[rows] - self.codes[rows].min())


@dataclass(frozen=True, eq=False, kw_only=True)
class MovingBlocks(SerialPanel, tag="moving block sampling"):
    """A bootstrap that draws blocks of consecutive periods (Künsch 1989).

    A block may wrap from the last period to the first (Politis and Romano 1992), so that every
    period is equally likely to be drawn. To first order, the variance is then that of Bartlett's
    kernel with ``block - 1`` lags, which the diagnostic tests use.
    """

    options = frozenset({"block", "time"})

    @classmethod
    def of(cls, options: dict[str, Any], source: Source) -> "MovingBlocks":
        source.check_passes("cov_type='bootstrap'", "Use another cov_type")
        codes, evidence = np.arange(source.nobs), ""
        if options.get("time") is None:
            evidence = panel_evidence(source.sample)
        else:
            codes = period_codes(source, options["time"], "cov_type='bootstrap'")
        periods = codes.max() + 1
        if options.get("block") is None:
            options["block"] = _usual_lags(periods) + 1
        block = check_count("block", options["block"])
        if block > periods // 2:
            raise ValueError(f"block must be at most half of the number of periods, {periods}.")
        weights = sandwich_covariance.weights_bartlett(block - 1)
        return cls(source.nobs, False, weights, evidence, codes=codes)

    @property
    def label(self) -> str:
        return f"moving blocks of {len(self.lag_weights)}"

    def remarks(self, parameters: int) -> list[Remark]:
        advice = "add 'time': <the time variable> to cov_kwds, to resample whole periods"
        return [*_panel_remarks(self.evidence, advice), *super().remarks(parameters)]

    def units(self) -> Array:
        return self.codes

    def resampled(self, rng: np.random.Generator, samples: int) -> Array:
        periods, block = self.codes.max() + 1, len(self.lag_weights)
        starts = rng.integers(periods, size=(samples, -(-periods // block), 1))
        picks = (starts + np.arange(block)).reshape(samples, -1)[:, :periods] % periods
        return np.array([np.bincount(own, minlength=periods)[self.codes] for own in picks], float)
