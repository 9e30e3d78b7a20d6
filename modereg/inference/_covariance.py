"""What an estimator supplies for its covariance, and what it gets back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._remarks import Kind, Remark
from .._typing import Array
from ..numerics._statistics import effective_rows
from ._bootstrap import Refit
from ._meat import Scores

# A rule of thumb: below a few dozen clusters, clustered errors are known to be too small.
_FEW_CLUSTERS = 30


class EffectEquations(NamedTuple):
    """The linearisation of absorbed effects; see `EffectCovariance`."""

    scores: Array  # Each row's weighted score in its linear predictor.
    curvature: Array  # Minus the derivative of that.
    influence: Array  # Each row's on the parameters.
    rates: Array  # At which the free effects move with each parameter.
    # For "nonrobust": the variance of each row's score, and its covariance with the parameters.
    model_based: tuple[Array, Array] | None = None


class Equations(NamedTuple):
    """An estimator's linearisation: its error is about ``bread @ scores.sum(axis=0)``."""

    scores: Scores
    bread: Array  # Minus the inverse Jacobian, a row for each reported parameter.
    refit: Refit | None = None
    model_based: Callable[[], Array] | None = None  # The "nonrobust" covariance.
    meat: Array | None = None  # The sum of the scores' outer products, if already known.
    excess: Array | float = 0.0  # A covariance that the linearisation misses, to be added.
    absorbed: int = 0  # Free effects beside the parameters. They count in small-sample factors.
    pooled: Callable[[], Any] | None = None  # For a quantile, its `Pooled` linearisation.
    # For a quantile with absorbed effects: their linearisation, "nonrobust" or not.
    of_effects: Callable[[bool], EffectEquations] | None = None

    def influence(self) -> Array:
        """Each row's part in the error."""
        return self.scores(slice(None)) @ self.bread.T


@dataclass
class Covariance:
    """A covariance matrix, with what the summary should say of it."""

    matrix: Array
    kind: str
    description: str
    options: dict[str, Any] = field(default_factory=dict)
    clusters: int | None = None  # With two ways of clustering, the smaller number.
    remarks: list[Remark] = field(default_factory=list)
    refused: bool = False  # The estimate is not identified, so no errors are given.
    draws: Array | None = None  # The bootstrap's estimates, a row for each sample.
    effect_draws: Array | None = None  # Those of every level of any absorbed effects.
    drawn: list[int] = field(default_factory=list)  # The numbers of those samples.

    @classmethod
    def withheld(cls, parameters: int, kind: str, reason: str) -> "Covariance":
        matrix = np.full((parameters, parameters), np.nan)
        remark = Remark.failure(f"{reason} No standard errors are given.")
        return cls(matrix, kind, "none", remarks=[remark], refused=True)

    @classmethod
    def none(cls, parameters: int, reason: str) -> "Covariance":
        """That of an estimator which has no standard errors, through no fault of the data."""
        matrix = np.full((parameters, parameters), np.nan)
        return cls(matrix, "none", "none", remarks=[Remark.note(reason)], refused=True)

    def degrees_of_freedom(self, df_resid: int) -> int:
        """Those of t tests. With G clusters they are G - 1, as in Stata and statsmodels."""
        if self.clusters and self.options.get("df_correction", True):
            return self.clusters - 1
        return df_resid


def _label(kind: str, options: Mapping[str, Any], clusters: list[int]) -> str:
    if clusters:
        return f"{kind} ({' x '.join(map(str, clusters))} clusters)"
    if kind == "HAC":
        return f"HAC ({options['maxlags']} lags)"
    return f"{kind} (sandwich)" if kind in ("HC0", "HC1") else kind


def _cluster_remarks(clusters: int, parameters: int) -> list[Remark]:
    if clusters <= parameters:
        text = (
            f"There are {clusters} clusters for {parameters} parameters, so the covariance is "
            "singular and the standard errors are unreliable."
        )
        return [Remark.doubt(text)]
    if clusters < _FEW_CLUSTERS:
        return [Remark.note(f"With only {clusters} clusters the intervals tend to be too narrow.")]
    return []


def describe(
    matrix: Array, kind: str, options: Mapping[str, Any], clusters: list[int], parameters: int
) -> Covariance:
    """Label a covariance matrix, and record reasons to doubt it."""
    symmetric = (matrix + matrix.T) / 2
    # An array of groups is data, and must not outlive remove_data.
    scalars = {k: v for k, v in options.items() if isinstance(v, str | int | np.integer)}
    covariance = Covariance(symmetric, kind, _label(kind, options, clusters), scalars)
    if clusters:
        covariance.clusters = min(clusters)
        covariance.remarks += _cluster_remarks(min(clusters), parameters)
    return covariance


def weight_remarks(kind: str, weights: Array) -> list[Remark]:
    """What the summary says of a covariance type when the rows have sampling weights."""
    if kind != "nonrobust":
        return []
    text = "Nonrobust errors treat the weights as precisions; for sampling weights use HC0."
    # Unequal weights make the errors too small by the root of Kish's design effect: here, 5%.
    matters = len(weights) / effective_rows(len(weights), weights) > 1.1
    return [Remark(Kind.DOUBT if matters else Kind.NOTE, text)]
