"""Moments that compare the data near the fitted mode with the family.

If the family is correct, the normal score ``z = ndtri(F(y | x))`` is standard normal. With a the
normal score of the mode, ``d = z - a`` and a Gaussian kernel K, the mean of ``d K(d)`` is then
known exactly. This moment is the slope of the smoothed density at the mode. Comparing it with its
exact mean involves no smoothing bias, and gives no weight to the tails.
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

# The kernel bandwidth, in normal scores. See benchmarks/mode_checks.py for the size and power.
WIDTH = 0.5
FAR = 8.0  # A score beyond this has no weight in the kernel.
# With constant precision and shape, z is interpolated from a table, by the distance from the mode
# in units of `Family.width`. Linear interpolation is accurate to 1e-5.
_REACH = 6
_CELLS = 768


def _score(share: Array) -> Array:
    return np.clip(special.ndtri(np.clip(share, 0, 1)), -FAR, FAR)


@functools.lru_cache(maxsize=2)
def _table(family: Family, shape: tuple[float, ...]) -> tuple[Array, Array]:
    """The normal scores for a mode at ``m = 0`` and their differences, padded with NaN."""
    places = np.linspace(-_REACH, _REACH, _CELLS + 1) * family.width(shape[0])
    scores = _score(family.tail(family.value_at(places), False, 0.0, *shape))
    rises = np.diff(scores, prepend=np.nan, append=np.nan)
    return np.append(np.nan, scores), rises


def _scores(family: Family, y: Array, rows: Block, params: list[Any]) -> Array:
    """The normal score of each value, conditional on the observation's truncation limits."""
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
    """The mean, variance and mass of the kernel times the standard normal density, in d."""
    variance = WIDTH**2 / (1 + WIDTH**2)
    return -a * variance, variance, np.sqrt(variance) * np.exp(-a * a / (2 * (1 + WIDTH**2)))


def normal_kernel_moments(a: Array) -> Array:
    """The means of `kernel_moments` for a standard normal z."""
    mean, variance, mass = _kernel_times_normal(a)
    return mass * np.array([mean**0, mean, variance + mean**2, mean * (3 * variance + mean**2)])


def _mean_slope(a: Array, low: Array, high: Array) -> Array:
    """The mean of ``d K(d)`` for a standard normal z, given that d is between `low` and `high`."""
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
    """The normal score minus that of the mode, ``d``, or its bounds for a censored observation."""

    mode_score: Array  # The normal score a of the mode; a single entry if it is constant.
    exact: Array
    ranged: Array  # The positions of the censored observations.
    low: Array  # The bounds of d for each censored observation.
    high: Array
    # If d ignores the truncation: the bounds of d within which each observation was sampled.
    sampled: tuple[Array, Array] | None = None


def _at_mode(family: Family, rows: Block, own: list[Any]) -> list[Any]:
    """The parameters of each observation, or of one representative if only m varies."""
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
    # An interval with negligible probability is treated as an uncensored value.
    ranged = np.flatnonzero(rows.censored & (special.ndtr(high) - special.ndtr(low) > 1e-9))
    return ModeDistances(a, exact, ranged, (low - a)[ranged], (high - a)[ranged])


@np.errstate(all="ignore")
def untruncated_distances(likelihood: Likelihood, params: Array, rows: Block) -> ModeDistances:
    """The distances in the distribution before truncation to one interval, with its bounds.

    Conditional on its own limits, an observation's distribution need not contain the mode, and the
    scores of different observations are on different scales.
    """
    family = likelihood.family
    whole = rows._replace(lower=None, upper=None)
    own = likelihood.row_parameters(params, whole)
    distances = mode_distances(likelihood, params, whole)
    a, _, ranged, low, high, _ = distances
    first, last = (_scores(family, end[:, 0], whole, own) - a for end in rows.bounds(family))
    low, high = np.maximum(low, first[ranged]), np.minimum(high, last[ranged])
    return distances._replace(low=low, high=high, sampled=(first, last))


def needs_untruncated(likelihood: Likelihood, params: Array, rows: Block) -> bool:
    """Whether the observations are truncated, and also censored or beyond their own modes."""
    if rows.lower is None or rows.upper is None or rows.lower.shape[1] > 1:
        return False
    modes = likelihood.family.value_at(likelihood.row_parameters(params, rows)[0])
    is_outside = (modes < rows.lower[:, 0]) | (modes > rows.upper[:, 0])
    return bool(is_outside.any() or (rows.censored is not None and rows.censored.any()))


@np.errstate(all="ignore")
def location_rate(likelihood: Likelihood, params: Array, rows: Block, mode_score: Array) -> float:
    """The weighted sum of the derivatives of the family's m with respect to z, at the mode."""
    family = likelihood.family
    own = likelihood.row_parameters(params, rows)
    at_mode = _at_mode(family, rows, own)
    mode = family.value_at(at_mode[0])
    density = np.exp(family.logpdf(mode, *at_mode).value) / family.location(mode)[1]
    if rows.lower is not None:
        density = density / probability(family, *rows.bounds(family), own)
    rates = np.exp(-(mode_score**2) / 2 - LOG_ROOT_2PI) / density
    return float(rows.weigh(np.broadcast_to(rates, rows.y.shape)).sum())


class ModeMoments(NamedTuple):
    """`excess` is each observation's ``d K(d)`` minus its mean; the others are weighted sums."""

    excess: Array
    response: float  # Sums the mean of ``K(d) d^2``, the derivative of `excess` in a shift.
    location: float  # Sums m.
    weight: float


@np.errstate(all="ignore")
def mode_moments(
    likelihood: Likelihood, params: Array, rows: Block, distances: ModeDistances
) -> ModeMoments:
    """The moments of the test. Censored observations get their conditional means under the fit."""
    a, exact, ranged, low, high, _ = distances
    seen = kernel_moments(exact)[1]
    seen[ranged] = _mean_slope(np.broadcast_to(a, seen.shape)[ranged], low, high)
    expected = normal_kernel_moments(a)
    weights = rows.weigh(np.ones(len(seen)))
    shares = weights.sum(keepdims=True) if len(a) == 1 else weights
    locations = likelihood.row_parameters(params, rows)[0]
    sums = (expected[2] @ shares, locations @ weights, weights.sum())
    return ModeMoments(seen - expected[1], *map(float, sums))
