"""The meat of the sandwich: the variance of the summed scores, under each kind of dependence."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats import sandwich_covariance

from .._typing import Array
from ..numerics._linalg import cross, row_blocks

Scores = Callable[[slice], Array]  # The weighted estimating functions of some rows.


def cluster_factor(clusters: int, rows: int, parameters: int, options: Mapping[str, Any]) -> float:
    """The small-sample factor of Stata and statsmodels."""
    if not options.get("use_correction", True):
        return 1.0
    return clusters / (clusters - 1) * (rows - 1) / (rows - parameters)


def row_factor(kind: str, options: Mapping[str, Any], rows: int, parameters: int) -> float:
    """The same without clusters."""
    corrects = kind == "HC1" or (kind == "HAC" and options.get("use_correction"))
    return rows / (rows - parameters) if corrects else 1.0


def independent_meat(scores: Scores, rows: int) -> Any:
    """The sum of the scores' outer products (White 1980)."""
    return sum(cross(scores(block)) for block in row_blocks(rows))


def _one_way_meat(
    scores: Scores, codes: Array, parameters: int, options: Mapping[str, Any]
) -> Array:
    """The sum of the outer products of each cluster's summed scores (Liang and Zeger 1986)."""
    rows = len(codes)
    clusters = int(codes.max()) + 1
    equations = scores(slice(0, 1)).shape[1]
    sums = np.zeros((equations, clusters))
    for block in row_blocks(rows):
        for total, column in zip(sums, scores(block).T):
            np.add.at(total, codes[block], column)
    return sums @ sums.T * cluster_factor(clusters, rows, parameters, options)


def cluster_sandwich(
    scores: Scores, bread: Array, ways: list[Array], parameters: int, options: Mapping[str, Any]
) -> Array:
    """The covariance for one way of clustering, or for two (Cameron, Gelbach and Miller 2011)."""

    def one_way(codes: Array) -> Array:
        return bread @ _one_way_meat(scores, codes, parameters, options) @ bread.T

    if len(ways) == 1:
        return one_way(ways[0])
    first, second = map(one_way, ways)
    return two_way(first, second, one_way(cells(ways)))


def cells(ways: list[Array]) -> Array:
    """A code for each pair of clusters."""
    return pd.factorize(ways[0] * len(ways[0]) + ways[1])[0]


def two_way(first: Array, second: Array, both: Array) -> Array:
    """From the one-way covariances. Rows that share `both` clusters have been counted twice."""
    return _repair_two_way(first + second - both, np.maximum(np.diag(first), np.diag(second)))


def _repair_two_way(cov: Array, one_way_variances: Array) -> Array:
    """Make a two-way covariance positive semi-definite, if it is not.

    Zeroing negative eigenvalues alone would pour the faults of dummies into every variance. So
    each variance is set on its own, to the largest of the two-way and one-way ones, and only the
    correlations are repaired.
    """
    free = np.flatnonzero(one_way_variances > 0)  # A fixed parameter has no variance.
    block = np.ix_(free, free)
    deviations = np.sqrt(np.maximum(np.diag(cov), one_way_variances)[free])
    scale = np.outer(deviations, deviations)
    correlations = cov[block] / scale
    if np.linalg.eigvalsh(correlations)[0] > -1e-10:  # Negative by rounding at most.
        return cov
    np.fill_diagonal(correlations, 1)
    correlations = nearest_valid(correlations)
    lengths = np.sqrt(np.diag(correlations))
    repaired = np.zeros_like(cov)
    repaired[block] = correlations / np.outer(lengths, lengths) * scale
    return repaired


def default_lags(rows: int) -> int:
    """The rule of Newey and West (1994) for the Bartlett kernel."""
    return int(4 * (rows / 100) ** (2 / 9))


def serial_meat(scores: Scores, rows: int, lags: int, lag_weights: Array) -> Array:
    """The weighted sum of the scores' autocovariances (Newey and West 1987)."""
    every = np.concatenate([scores(block) for block in row_blocks(rows)])
    meat = sandwich_covariance.S_hac_simple(every, lags, lambda _: lag_weights)
    # Bartlett's weights keep it positive semi-definite, but uniform ones need not.
    return nearest_valid(meat)


def nearest_valid(meat: Array) -> Array:
    """Set negative eigenvalues to zero (Cameron, Gelbach and Miller 2011, section 2.3).

    It works on the scale of correlations, so that the repair does not depend on units.
    """
    deviations = np.sqrt(np.abs(np.diag(meat)))
    scale = np.outer(deviations, deviations) + 1e-300  # A score can be zero in every row.
    values, vectors = np.linalg.eigh(meat / scale)
    if values[0] >= 0:
        return meat
    return (vectors * np.maximum(values, 0)) @ vectors.T * scale
