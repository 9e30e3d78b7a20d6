"""Serially correlated observations: the HAC covariance."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from statsmodels.stats import sandwich_covariance

from ..._options import check_choice, check_count
from ..._typing import Array
from ...data._sample import Sample
from ...data._source import Source
from ...numerics._linalg import cross, nearest_valid, row_blocks
from .._equations import Equations
from ._structure import MeatFactors, Sampling, T, Task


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


@dataclass(frozen=True, eq=False)
class Serial(Sampling, tag="serial sampling"):
    """Serial correlation, in the order of the rows (Newey and West 1987).

    The meat is ``sum_i sum_j w(|i - j|) s_i s_j'``. It is positive semi-definite with Bartlett
    weights. With uniform weights it may not be, and is then adjusted to be so.
    """

    lag_weights: Array  # From lag zero.

    options = frozenset({"maxlags", "kernel", "weights_func", "use_correction"})

    @classmethod
    def of(cls, options: dict[str, Any], source: Source) -> "Serial":
        nobs = source.nobs
        if options.get("maxlags") is None:
            options["maxlags"] = int(4 * (nobs / 100) ** (2 / 9))  # Newey and West (1994).
        if check_count("maxlags", options["maxlags"], 0) >= nobs:
            raise ValueError(f"maxlags must be below the number of observations, {nobs}.")
        kernel = options.get("weights_func", options.get("kernel", "bartlett"))
        if not callable(kernel):
            name = check_choice("kernel", kernel, ("bartlett", "uniform"))
            kernel = getattr(sandwich_covariance, f"weights_{name}")
        weights = np.asarray(kernel(options["maxlags"]))
        return cls(nobs, bool(options.get("use_correction")), weights)

    @property
    def label(self) -> str:
        return f"{len(self.lag_weights) - 1} lags"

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
        lags = np.arange(1 - len(self.lag_weights), len(self.lag_weights))
        shape = (self.nobs, self.nobs)
        band = sparse.diags_array(self.lag_weights[np.abs(lags)], offsets=lags, shape=shape)
        return [MeatFactors(band * self.factor(parameters), sparse.eye_array(self.nobs))]

    @property
    def has_multipliers(self) -> bool:
        return np.allclose(np.diff(self.lag_weights), -1 / len(self.lag_weights))

    def multipliers(self, rng: np.random.Generator, samples: int) -> Array:
        """Moving sums of Gamma variables, whose autocorrelations are Bartlett's weights."""
        span = len(self.lag_weights)
        sums = np.cumsum(rng.gamma(1 / span, size=(samples, self.nobs + span)), axis=1)
        return sums[:, span:] - sums[:, :-span]
