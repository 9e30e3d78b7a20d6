"""The choice of the estimator for an uncensored quantile regression in memory."""

from .._typing import Array
from ._exact import ExactEstimator
from ._panel import AbsorbedEstimator, DummyEstimator
from ._specification import QuantileSpecification


def exact_estimator(
    spec: QuantileSpecification, rows: Array | slice = slice(None), weights: Array | None = None
) -> ExactEstimator:
    """An `AbsorbedEstimator`, a `DummyEstimator` or, for an ordinary design, a `DenseEstimator`."""
    return (AbsorbedEstimator if spec.layout.absorbed else DummyEstimator).of(spec, rows, weights)
