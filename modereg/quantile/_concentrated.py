"""The slopes' equations in a short panel, with the effects of its largest factor concentrated out.

Each effect puts one row of its level on the fit: the anchor. As the slopes move, their score jumps
whenever another row meets its anchor. So the score's derivative is the density of such meetings
times the size of each jump, which Powell's formula gives only if the levels are long.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..inference.sampling._clustered import lie_within
from ..inference.sampling._structure import Sampling
from ..numerics._designs import GroupedDesign
from ..numerics._effects import Effects
from ..numerics._linalg import cross
from ._density import epanechnikov

_NEGLIGIBLE = 1e-9  # A weight that only keeps a level or a direction from having none.


class Concentrated(NamedTuple):
    columns: Array  # The slopes' places among the coefficients.
    scores: Array  # A row for each slope.
    hessian: Array
    pooled_density: float  # That which gives the slopes' errors if all rows have the same law.


class LevelRule(NamedTuple):
    """How a covariance type treats the levels."""

    nested: bool  # Whether each lies within a cluster.
    factor: float  # By which its small-sample factor already allows for them.

    @classmethod
    def of(cls, sampling: Sampling, effects: Effects) -> "LevelRule":
        nested = any(lie_within(effects.main, way.codes) for way in sampling.ways)
        return cls(nested, sampling.factor(effects.groups) / sampling.factor(0))


def rank_scores(design: GroupedDesign, resid: Array, tau: float, weights: Array) -> Array:
    """The dual solution (Gutenbrunner and Jurečková 1992), under which every score sums to zero."""
    on_fit = resid == 0
    scores = np.where(on_fit, 0.0, tau - (resid < 0))
    solve = design.solver(weights * (on_fit + _NEGLIGIBLE))
    scores -= on_fit * design.times(solve(design.transposed(weights * scores)))
    return np.clip(scores, tau - 1, tau)  # With ties, least squares can pass these limits.


def _jumps(effects: Effects, resid: Array, scores: Array, tau: float, weights: Array) -> Array:
    """By how much each row's weighted score changes if it meets its anchor."""
    on_fit = resid == 0
    anchors = effects.group_sums(on_fit * 1.0)
    # The anchor's score can rise to tau and fall to tau - 1. Beyond that, the two change places.
    rise = effects.group_sums(on_fit * weights * (tau - scores)) / anchors
    fall = effects.group_sums(on_fit * weights * (scores - tau + 1)) / anchors
    jumps = np.minimum(weights, np.where(resid > 0, rise[effects.main], fall[effects.main]))
    # Further rows on the fit have just met the anchor, with the mean jump of one half.
    return np.where(on_fit, weights / 2 * (1 - 1 / anchors[effects.main]), jumps)


def concentrated(
    design: GroupedDesign,
    columns: Array,
    resid: Array,
    tau: float,
    weights: Array,
    density: Array,
    width: float,
    rule: LevelRule,
) -> Concentrated:
    """`density` and `width` are from `density_at_zero`. The first only places levels' centres."""
    effects = design.effects
    level = effects.main
    sums = effects.group_sums
    n = len(resid)
    scores = rank_scores(design, resid, tau, weights)

    kernel = epanechnikov(resid, width)
    meetings = 2 * sums(kernel * _jumps(effects, resid, scores, tau, weights))
    # A level's scatter under the weights q is its variance times `degrees`. Scaled to the meetings,
    # it is exact for an anchor and one other row, and tends to Powell's sum for many.
    q = kernel * weights
    degrees = np.maximum(sums(q) - sums(q**2) / sums(q), _NEGLIGIBLE * sums(q))
    q = q * (meetings / degrees + _NEGLIGIBLE)[level]
    within = effects.partial(design.xt, q)[0]
    hessian = cross(within.T, q)

    # A level's summed score is the same about any centre. Its rows' own scores are not, and a
    # centre that rests on the anchor would double their variance.
    shares = density * weights / sums(density * weights)[level]
    within -= sums(within * shares)[:, level]
    # The share of a row's variance that is left after centring, as in HC2: 1 - 1 / T in even terms.
    left = 1.0 if rule.nested else np.maximum(1 - 2 * shares + sums(shares**2)[level], _NEGLIGIBLE)
    within *= weights * scores / np.sqrt(left * rule.factor)

    freedom = n - effects.groups
    variance = weights @ scores**2 / freedom
    pooled = meetings.sum() / freedom * np.sqrt(tau * (1 - tau) / variance)
    return Concentrated(columns, within, hessian, float(pooled))
