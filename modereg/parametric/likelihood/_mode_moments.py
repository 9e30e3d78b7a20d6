"""Moments that compare the data near the fitted mode with the family.

Under the family, the normal score ``z = ndtri(F(y | x))`` is standard normal. With a the mode's own
score, ``d = z - a`` and a Gaussian kernel K, the mean of ``d K(d)`` is then known exactly. It is
the slope of the smoothed density at the mode, so it has no smoothing bias, and ignores the tails.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._typing import Array
from ...numerics._special import LOG_ROOT_2PI
from ..families._family import Family
from ._likelihood import Block, Likelihood
from ._probability import probability, take

WIDTH = 0.5  # The kernel's, in normal scores. Its size and power are in benchmarks/mode_checks.py.
FAR = 8.0  # A score beyond this has no weight in the kernel.
# With one law for all rows, z is read from a table, by the distance from the mode in the family's
# widths. Straight lines between its points are good to 1e-5.
_REACH = 6
_CELLS = 768


def _score(share: Array) -> Array:
    return np.clip(special.ndtri(np.clip(share, 0, 1)), -FAR, FAR)


@functools.lru_cache(maxsize=2)
def _table(family: Family, shape: tuple[float, ...]) -> tuple[Array, Array]:
    """The scores for a mode at ``m = 0``, and their differences. Each end has a cell of NaN."""
    places = np.linspace(-_REACH, _REACH, _CELLS + 1) * family.width(shape[0])
    scores = _score(family.tail(family.value_at(places), False, 0.0, *shape))
    rises = np.diff(scores, prepend=np.nan, append=np.nan)
    return np.append(np.nan, scores), rises


def _scores(family: Family, y: Array, rows: Block, params: list[Any]) -> Array:
    """The normal score of each value, within its row's truncation."""
    if rows.lower is not None:
        lower, upper = rows.bounds(family)
        below = probability(family, lower, np.minimum(upper, y[:, None]), params)
        return _score(below / probability(family, lower, upper, params))
    scores = np.where(y >= family.upper_end, FAR, np.where(y <= family.lower_end, -FAR, np.nan))
    m, *shape = params
    if family.shifts and len(y) > _CELLS and not any(map(np.ndim, shape)):
        table, rises = _table(family, tuple(map(float, shape)))
        per_unit = _CELLS / (2 * _REACH * family.width(shape[0]))
        places = np.clip((family.location(y)[0] - m) * per_unit + (_CELLS / 2 + 1), 0, _CELLS + 1)
        cells = places.astype(np.intp)
        scores = np.fmax(scores, table.take(cells) + (places - cells) * rises.take(cells))
    rest = np.flatnonzero(np.isnan(scores))
    scores[rest] = _score(family.tail(y[rest], False, *take(params, rest)))
    return scores


def _kernel_times_normal(a: Any) -> tuple[Any, float, Any]:
    """The kernel times the standard normal density is normal in d: its mean, variance and mass."""
    variance = WIDTH**2 / (1 + WIDTH**2)
    return -a * variance, variance, np.sqrt(variance) * np.exp(-a * a / (2 * (1 + WIDTH**2)))


def normal_kernel_moments(a: Array) -> Array:
    """The means of `kernel_moments` for a standard normal z."""
    mean, variance, mass = _kernel_times_normal(a)
    return mass * np.array([mean**0, mean, variance + mean**2, mean * (3 * variance + mean**2)])


def _mean_slope(a: Array, low: Array, high: Array) -> Array:
    """The mean of ``d K(d)`` for a standard normal z, given that d lies between two ends."""
    mean, variance, mass = _kernel_times_normal(a)
    t = (np.array([low, high]) - mean) / np.sqrt(variance)
    integrals = mean * special.ndtr(t) - np.sqrt(variance) * np.exp(-t * t / 2 - LOG_ROOT_2PI)
    return mass * (integrals[1] - integrals[0]) / (special.ndtr(high + a) - special.ndtr(low + a))


def kernel_moments(d: Array) -> Array:
    """``K(d) d^j`` for j = 0, 1, 2, 3."""
    moments = np.empty((4, len(d)))
    moments[0] = np.exp(d * d / (-2 * WIDTH**2))
    for j in range(1, 4):
        np.multiply(moments[j - 1], d, out=moments[j])
    return moments


class ModeDistances(NamedTuple):
    """Each observation's normal score less the mode's: ``d``, or the range in which that lies."""

    mode_score: Array  # The score a. One entry stands for all, if they are equal.
    exact: Array
    ranged: Array  # The positions of the censored observations.
    low: Array  # The ends of d for each of those.
    high: Array


def _at_mode(family: Family, rows: Block, own: list[Any]) -> list[Any]:
    """The parameters of the observations, or of one that stands for all if only m differs."""
    alike = family.shifts and rows.lower is None and not any(map(np.ndim, own[1:]))
    return [np.zeros(1), *own[1:]] if alike else own


@np.errstate(all="ignore")
def mode_distances(likelihood: Likelihood, params: Array, rows: Block) -> ModeDistances:
    family = likelihood.family
    own = likelihood.row_parameters(params, rows)
    at_mode = _at_mode(family, rows, own)
    a = _scores(family, family.value_at(at_mode[0]), rows, at_mode)
    exact = _scores(family, rows.y, rows, own) - a
    if rows.censored is None or not rows.censored.any():
        return ModeDistances(a, exact, np.arange(0), exact[:0], exact[:0])
    low = _scores(family, rows.y if rows.since is None else rows.since, rows, own)
    high = np.full(len(low), FAR) if rows.until is None else _scores(family, rows.until, rows, own)
    # A range so short or so far out that it has no probability counts as a point.
    ranged = np.flatnonzero(rows.censored & (special.ndtr(high) - special.ndtr(low) > 1e-9))
    return ModeDistances(a, exact, ranged, (low - a)[ranged], (high - a)[ranged])


class ModeMoments(NamedTuple):
    """For each observation, `excess` is ``d K(d)`` less its mean. The rest are weighted sums."""

    excess: Array
    response: float  # Of the mean of ``K(d) d^2``: the rate at which a shift changes the excess.
    rate: float  # Of the change in the family's m for a unit of z, at the mode.
    location: float  # Of m.
    weight: float


@np.errstate(all="ignore")
def mode_moments(
    likelihood: Likelihood, params: Array, rows: Block, distances: ModeDistances
) -> ModeMoments:
    """A censored observation gets the family's mean of each moment over its range."""
    family = likelihood.family
    own = likelihood.row_parameters(params, rows)
    at_mode = _at_mode(family, rows, own)
    mode = family.value_at(at_mode[0])
    a, exact, ranged, low, high = distances
    seen = kernel_moments(exact)[1]
    seen[ranged] = _mean_slope(np.broadcast_to(a, seen.shape)[ranged], low, high)
    expected = normal_kernel_moments(a)

    density = np.exp(family.logpdf(mode, *at_mode).value) / family.location(mode)[1]
    if rows.lower is not None:
        density = density / probability(family, *rows.bounds(family), own)
    rates = np.exp(-a * a / 2 - LOG_ROOT_2PI) / density
    weights = rows.weigh(np.ones(len(seen)))
    shares = weights.sum(keepdims=True) if len(a) == 1 else weights
    sums = (expected[2] @ shares, rates @ shares, own[0] @ weights, weights.sum())
    return ModeMoments(seen - expected[1], *map(float, sums))
