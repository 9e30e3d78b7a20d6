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

_WIDTH = 0.5  # The kernel's, in normal scores. Its size and power are in benchmarks/mode_checks.py.
_FAR = 8.0  # A score beyond this has no weight in the kernel.
# With one law for all rows, z is read from a table, by the distance from the mode in the family's
# widths. Straight lines between its points are good to 1e-5.
_REACH = 6
_CELLS = 768


def _score(share: Array) -> Array:
    return np.clip(special.ndtri(np.clip(share, 0, 1)), -_FAR, _FAR)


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
    scores = np.where(y >= family.upper_end, _FAR, np.where(y <= family.lower_end, -_FAR, np.nan))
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


def _kernel_means(a: Any, low: Any = -_FAR, high: Any = _FAR) -> Array:
    """The means of ``K(d) d^j`` for j = 0, 1, 2, for a standard normal z between two ends."""
    variance = _WIDTH**2 / (1 + _WIDTH**2)  # The kernel times the normal is a normal in d.
    sd = np.sqrt(variance)
    mean = -a * variance
    height = sd * np.exp(-a * a / (2 * (1 + _WIDTH**2)))
    if np.ndim(low) == 0:
        return height * np.array([np.ones_like(mean), mean, variance + mean**2])
    ends = np.array([low - a, high - a])
    t = (ends - mean) / sd
    bell = np.exp(-t * t / 2 - LOG_ROOT_2PI)
    mass = special.ndtr(t)
    integrals = [
        mass,
        mean * mass - sd * bell,
        (variance + mean**2) * mass - sd * (ends + mean) * bell,
    ]
    return height * np.diff(integrals, axis=1)[:, 0] / (special.ndtr(high) - special.ndtr(low))


def _kernel(d: Array) -> Array:
    weight = np.exp(d * d / (-2 * _WIDTH**2))
    pull = weight * d
    return np.array([weight, pull, pull * d])


class ModeMoments(NamedTuple):
    """For each row, `excess` is ``d K(d)`` less its mean. The rest are weighted sums over rows."""

    excess: Array
    seen: Array  # Of ``K(d) d^j``, for j = 0, 1, 2.
    expected: Array
    rate: float  # Of the change in the family's m for a unit of z, at the mode.
    location: float  # Of m.
    weight: float


@np.errstate(all="ignore")
def mode_moments(likelihood: Likelihood, params: Array, rows: Block) -> ModeMoments:
    """A censored row has the mean of each moment over its range."""
    family = likelihood.family
    own = likelihood.row_parameters(params, rows)
    n = len(rows.y)
    alike = family.shifts and rows.lower is None and not any(map(np.ndim, own[1:]))
    at_mode = [np.zeros(1), *own[1:]] if alike else own  # One row then stands for all.
    mode = family.value_at(at_mode[0])
    a = _scores(family, mode, rows, at_mode)
    seen = _kernel(_scores(family, rows.y, rows, own) - a)
    if rows.censored is not None and rows.censored.any():
        since = rows.y if rows.since is None else rows.since
        low = _scores(family, since, rows, own)
        high = np.full(n, _FAR) if rows.until is None else _scores(family, rows.until, rows, own)
        # A range so short or so far out that it has no probability counts as a point.
        ranged = rows.censored & (special.ndtr(high) - special.ndtr(low) > 1e-9)
        seen = np.where(ranged, _kernel_means(a, low, high), seen)
    expected = _kernel_means(a)
    density = np.exp(family.logpdf(mode, *at_mode).value) / family.location(mode)[1]
    if rows.lower is not None:
        density = density / probability(family, *rows.bounds(family), own)
    rates = np.exp(-a * a / 2 - LOG_ROOT_2PI) / density
    weights = rows.weigh(np.ones(n))
    shares = weights.sum(keepdims=True) if alike else weights
    sums = (seen @ weights, expected @ shares, float(rates @ shares), float(own[0] @ weights))
    return ModeMoments(seen[1] - expected[1], *sums, float(weights.sum()))


def peak_offset(seen: Array, expected: Array) -> float:
    """The data's peak less the fitted one, in normal scores.

    Near the mode, the data's density is the family's times ``exp(tilt d - bend d^2 / 2)``. The
    kernel's mean and variance of d give both, as in Hjort and Jones's (1996) local likelihood. The
    family's own log density is about ``-d^2 / 2``.
    """

    def natural(sums: Array) -> Array:
        mean = sums[1] / sums[0]
        return np.array([mean, 1]) / (sums[2] / sums[0] - mean**2)

    with np.errstate(all="ignore"):
        tilt, bend = np.nan_to_num(natural(seen) - natural(expected))
    # The kernel sees no farther than three of its widths, and data without a peak get that much.
    reach = 3 * _WIDTH
    return float(np.clip(tilt / max(1 + bend, 1e-9), -reach, reach))
