"""Prediction intervals that allow for the unknown intercept of a response's group."""

import numpy as np
from scipy import special

from ..._typing import Array
from ...numerics._chebyshev import interpolated
from .._new_responses import interval_of, scored_quantiles
from ..likelihood._likelihood import Likelihood, link_of

_SCORES = np.linspace(-4, 4, 65)
_REACH = 6  # Standard deviations of the intercept.
_MOST_POINTS = 1001
_TOLERANCE = 1e-3  # Of interpolation between observations. The grid of scores is about as precise.


def _limits(likelihood: Likelihood, points: Array, coverage: float, shortest: bool) -> Array:
    """The limits on the scale of m. A point has eta, the intercept's sd, log phi and the shapes."""
    family, link = likelihood.family, link_of(likelihood.link)
    linear, sd, s, *shapes = points.T
    lowest = family.lower_end
    if lowest == 0:  # Under a link such as the identity, a far intercept gives no valid mode.
        lowest = 1e-9 * link.inverse(linear)

    def modes(z: Array | float) -> Array:
        return np.maximum(link.inverse(linear + sd * z), lowest)

    # Moving the intercept and the disturbance together spans the range of their sum.
    scores = _SCORES[:, None]
    values = family.distribution(modes(scores), np.exp(s), *shapes).ppf(special.ndtr(scores))
    places = family.location(values)[0]
    # The trapezoidal rule is accurate with steps below the width of the conditional density.
    shifts = np.abs(family.location(modes(1.0))[0] - family.location(modes(0.0))[0])
    count = int(min(4 * _REACH * max(np.max(shifts / family.width(s)), 1) + 1, _MOST_POINTS))
    nodes = np.linspace(-_REACH, _REACH, count)
    further = [np.tile(own, len(_SCORES)) for own in (s, *shapes)]
    below = np.zeros(values.size)
    for z, mass in zip(nodes, special.softmax(-(nodes**2) / 2)):
        m = np.tile(family.location(modes(z))[0], len(_SCORES))
        below += mass * family.tail(values.ravel(), False, m, *further)
    found = special.ndtri(np.clip(below, 1e-15, 1 - 1e-15)).reshape(values.shape)
    on_scale = scored_quantiles(found, places)
    ends = interval_of(lambda p: family.value_at(on_scale(p)), len(points), coverage, shortest)
    return family.location(ends)[0]


@np.errstate(all="ignore")
def mixed_intervals(
    likelihood: Likelihood, parameters: list[Array], sd: Array, coverage: float, shortest: bool
) -> Array:
    """The limits for each observation's mode, phi and shapes, if its intercept has this error."""
    family = likelihood.family
    mode, phi, *shapes = parameters
    linear = link_of(likelihood.link)(mode)
    table = np.column_stack(np.broadcast_arrays(linear, sd, np.log(phi), *shapes))
    known = np.isfinite(table).all(axis=1)
    ends = np.full((len(table), 2), np.nan)
    if not known.any():
        return ends
    # Observations that differ only in their modes share one search.
    shifts = table[known, :1] * (family.shifts and likelihood.link == family.link)
    points = np.column_stack([table[known, :1] - shifts, table[known, 1:]])
    points, which = np.unique(points, axis=0, return_inverse=True)
    limits = interpolated(
        lambda own: _limits(likelihood, own, coverage, shortest), points, _TOLERANCE
    )
    ends[known] = family.value_at(limits[which.ravel()] + shifts)
    return ends
