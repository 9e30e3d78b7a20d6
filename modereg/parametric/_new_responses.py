"""Prediction intervals, from the fitted distribution or the posterior predictive distribution."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from .._typing import Array
from ..numerics._chebyshev import interpolated
from .families._family import Family

Quantiles = Callable[[Array], Array]  # A quantile function. The last axis indexes the observations.

_GOLDEN = (np.sqrt(5) - 1) / 2
_GOLDEN_STEPS = 32  # Enough to find the lower tail probability to 2e-7 of its range.
_TOLERANCE = 1e-6  # Of interpolation between observations. The search is about as precise.
# The normal scores at which the predictive distribution is compared with the distribution at the
# posterior mean. The scores under one are nearly linear in the scores under the other.
_SCORES = np.linspace(-4, 4, 17)
# The Monte Carlo error of an endpoint is then a tenth of the mode's standard error.
PREDICTIVE_DRAWS = 100


def _shortest_tail(quantiles: Quantiles, coverage: float, rows: int) -> Array:
    """The lower tail probability of the shortest interval, by golden-section search.

    The width has a unique minimum because the density is unimodal.
    """

    def width(tail: Array) -> Array:
        lower, upper = quantiles(np.array([tail, tail + coverage]))
        return upper - lower

    near = np.zeros(rows)  # The best point so far lies nearer to this end of the bracket.
    far = np.full(rows, 1 - coverage)
    best = (1 - _GOLDEN) * far
    least = width(best)
    for _ in range(_GOLDEN_STEPS):
        trial = near + _GOLDEN * (far - near)
        found = width(trial)
        better = found < least
        near, far = np.where(better, best, trial), np.where(better, far, near)
        best, least = np.where(better, trial, best), np.where(better, found, least)
    return best


def interval_of(quantiles: Quantiles, count: int, coverage: float, shortest: bool) -> Array:
    """The limits of the shortest or the equal-tailed interval of each of `count` observations."""
    tail = np.full(count, (1 - coverage) / 2)
    if shortest:
        tail = _shortest_tail(quantiles, coverage, count)
    return quantiles(np.array([tail, tail + coverage])).T


def scored_quantiles(scores: Array, values: Array) -> Quantiles:
    """The quantile function through `values` with these normal scores, a column per observation."""
    rows = np.arange(scores.shape[1])

    def quantiles(levels: Array) -> Array:
        wanted = special.ndtri(levels)
        cell = np.clip((scores < wanted[..., None, :]).sum(axis=-2) - 1, 0, len(scores) - 2)
        low, high = scores[cell, rows], scores[cell + 1, rows]
        step = values[cell + 1, rows] - values[cell, rows]
        return values[cell, rows] + step * (wanted - low) / (high - low)

    return quantiles


def _predictive(family: Family, central: Quantiles, draws: list[list[Any]]) -> Quantiles:
    """The quantile function of the mixture over `draws`, as a transformation of `central`."""
    count = len(draws[0][0])
    values = central(np.outer(special.ndtr(_SCORES), np.ones(count)))
    below = np.zeros(values.size)
    for mode, phi, *shapes in draws:
        own = (family.location(mode)[0], np.log(phi), *shapes)
        tiled = [np.tile(part, len(_SCORES)) if np.ndim(part) else part for part in own]
        below += family.tail(values.ravel(), False, *tiled)
    scores = special.ndtri(below / len(draws)).reshape(values.shape)
    central_scores = scored_quantiles(scores, np.outer(_SCORES, np.ones(count)))
    return lambda levels: central(special.ndtr(central_scores(levels)))


@np.errstate(all="ignore")
def response_intervals(
    family: Family,
    parameters_at: Callable[[Array], list[Any]],
    params: Array,
    coverage: float,
    shortest: bool,
    draws: Array | None = None,
) -> Array:
    """The lower and upper limits for each observation, at `params` or mixed over `draws`."""
    table = np.column_stack(np.broadcast_arrays(*parameters_at(params)))
    ends = np.full((len(table), 2), np.nan)
    known = np.flatnonzero(np.isfinite(table).all(axis=1))
    if not len(known):
        return ends
    table = table[known]

    if draws is not None:
        table, first, which = np.unique(table, axis=0, return_index=True, return_inverse=True)
        rows = known[first]
        drawn = [
            [part[rows] if np.ndim(part) else part for part in parameters_at(draw)]
            for draw in draws
        ]
        quantiles = _predictive(family, family.distribution(*table.T).ppf, drawn)
        ends[known] = interval_of(quantiles, len(table), coverage, shortest)[which.ravel()]
        return ends

    def located(points: Array) -> Array:
        """The limits on the scale of m, given m, log phi and the shapes."""
        m, s, *shapes = points.T
        distribution = family.distribution(family.value_at(m), np.exp(s), *shapes)
        return family.location(interval_of(distribution.ppf, len(points), coverage, shortest))[0]

    table[:, 0], table[:, 1] = family.location(table[:, 0].copy())[0], np.log(table[:, 1])
    # Observations that differ only in their modes share one search.
    shifts = table[:, :1] * family.shifts
    table[:, :1] -= shifts
    table, which = np.unique(table, axis=0, return_inverse=True)
    ends[known] = family.value_at(interpolated(located, table, _TOLERANCE)[which.ravel()] + shifts)
    return ends
