"""Highest-density prediction sets, calibrated by cross-validation (Izbicki et al. 2022).

A kernel estimate is wider than the true density, so its own 90% region covers too much. Each
observation's score is the probability of the smallest region that contains it, when it is left
out of the estimate. The region whose probability is the 90th percentile of the scores covers 90%.
"""

import numpy as np

from .._typing import Array
from ._smoother import Smoother

_PERCENTILES = 1000


def _areas_above(levels: Array, density: Array) -> tuple[Array, Array]:
    """The densities in decreasing order, and the probability of the region above each."""
    order = np.argsort(-density, kind="stable")
    areas = (density * np.gradient(levels))[order]
    return density[order], np.cumsum(areas) - areas / 2


def calibration(smoother: Smoother) -> Array:
    """Quantiles of the scores, at probabilities 0.001 to 1. A wild response scores infinity."""
    cells = smoother.table.weights
    scores = np.zeros(cells.shape)
    left_out = smoother.left_out_densities()
    for node in np.flatnonzero(cells.any(axis=1)):
        heights, areas = _areas_above(smoother.levels, smoother.density[node])
        scores[node] = np.interp(-left_out[node], -heights, areas)
    scores, weights = scores[cells > 0], cells[cells > 0]
    order = np.argsort(scores)
    shares = np.cumsum(weights[order]) / smoother.nodes.weights.sum()
    places = np.searchsorted(shares, np.arange(1, _PERCENTILES + 1) / _PERCENTILES - 1e-9)
    return np.append(scores[order], np.inf)[places]


def region(levels: Array, density: Array, scores: Array, coverage: float) -> Array:
    """The intervals of the prediction set, with a row for each."""
    probability = scores[int(np.ceil(coverage * _PERCENTILES - 1e-9)) - 1]
    if np.isinf(probability):
        return np.array([[-np.inf, np.inf]])
    heights, areas = _areas_above(levels, density)
    threshold = min(np.interp(probability, areas, heights), heights[0] * (1 - 1e-9))
    excess = np.concatenate([[-1], density - threshold, [-1]])
    places = np.concatenate([levels[:1], levels, levels[-1:]])
    before = np.flatnonzero(np.diff(excess > 0))
    share = excess[before] / (excess[before] - excess[before + 1])
    return (places[before] + share * np.diff(places)[before]).reshape(-1, 2)
