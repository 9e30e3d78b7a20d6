"""The inputs to an estimator's covariance: its scores, its Jacobian and its refits."""

from collections.abc import Callable
from typing import NamedTuple

from .._typing import Array
from ..numerics._linalg import cross, row_blocks
from ._bootstrap import Refit, RefitBatch

Scores = Callable[[slice], Array]  # The weighted estimating functions of some observations.


def outer_products(scores: Scores, nobs: int) -> Array:
    """The sum of the scores' outer products, a block of observations at a time."""
    return sum(cross(scores(block)) for block in row_blocks(nobs))  # type: ignore[return-value]


class Equations(NamedTuple):
    """An estimator's linearisation: the estimation error is about ``bread @ scores.sum(0)``."""

    scores: Scores
    bread: Array  # Minus the inverse Jacobian, a row for each reported parameter.
    refit: Refit | None = None
    refit_batch: RefitBatch | None = None
    model_based: Callable[[], Array] | None = None  # The covariance that the model implies.
    meat: Array | None = None  # The sum of the scores' outer products, if already known.
    absorbed: int = 0  # The number of free fixed effects, which count in small-sample factors.
    method: str = ""  # The name of the standard errors, unless they are the usual sandwich.
    is_smooth: bool = True  # Whether the estimate is a differentiable function of the weights.
    takes_negative_weights: bool = False  # Whether `refit` does.
    counted: int | None = None  # The `parameters`, if the estimates are points on a curve.

    @property
    def parameters(self) -> int:
        """Number of estimated parameters. A parameter held fixed has a zero row in the bread."""
        return self.counted or int(self.bread.any(axis=1).sum())

    def influence(self) -> Array:
        """The influence function of each observation."""
        return self.scores(slice(None)) @ self.bread.T


class EffectEquations(NamedTuple):
    """The linearisation of absorbed fixed effects; see `EffectCovariance`."""

    scores: Array  # Each observation's weighted score in its linear predictor.
    curvature: Array  # Minus the derivative of that score.
    influence: Array  # Each observation's influence on the parameters, then on any first step.
    rates: Array  # The derivatives of the free fixed effects in each parameter.
    # For a model-based covariance: each score's variance, and its covariance with the estimates.
    model_based: tuple[Array, Array] | None = None
