"""Estimating equations of the slopes in a short panel, with fixed effects concentrated out.

Each fixed effect of the largest factor sets the residual of one observation in its group to zero.
That observation is called the anchor. As the slopes change, their score jumps whenever another
residual in the group crosses the anchor's. The derivative of the score is therefore the density of
such crossings times the size of each jump. Powell's formula gives this derivative only if the
groups are large.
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

_NEGLIGIBLE = 1e-9  # A tiny weight, so that no group or direction has a total weight of zero.


class Concentrated(NamedTuple):
    columns: Array  # The positions of the slopes among the coefficients.
    scores: Array  # A row for each slope.
    hessian: Array
    pooled_density: float  # The common density, for standard errors under i.i.d. disturbances.


class LevelRule(NamedTuple):
    """How a covariance type treats the groups of the fixed effects."""

    nested: bool  # Whether each group is nested within a cluster.
    factor: float  # The part of the small-sample correction that is due to the fixed effects.

    @classmethod
    def of(cls, sampling: Sampling, effects: Effects) -> "LevelRule":
        nested = any(lie_within(effects.main, way.codes) for way in sampling.ways)
        return cls(nested, sampling.factor(effects.groups) / sampling.factor(0))


def rank_scores(design: GroupedDesign, resid: Array, tau: float, weights: Array) -> Array:
    """Regression rank scores (Gutenbrunner and Jurečková 1992), orthogonal to the regressors."""
    is_zero = resid == 0
    scores = np.where(is_zero, 0.0, tau - (resid < 0))
    solve = design.solver(weights * (is_zero + _NEGLIGIBLE))
    scores -= is_zero * design.times(solve(design.transposed(weights * scores)))
    return np.clip(scores, tau - 1, tau)  # With ties, least squares can exceed these limits.


def _jumps(effects: Effects, resid: Array, scores: Array, tau: float, weights: Array) -> Array:
    """The jump in each observation's weighted score when its residual crosses the anchor's."""
    is_zero = resid == 0
    anchors = effects.group_sums(is_zero * 1.0)
    # The anchor's score can rise to tau and fall to tau - 1. Beyond that, the two change places.
    rise = effects.group_sums(is_zero * weights * (tau - scores)) / anchors
    fall = effects.group_sums(is_zero * weights * (scores - tau + 1)) / anchors
    jumps = np.minimum(weights, np.where(resid > 0, rise[effects.main], fall[effects.main]))
    # Any further zero residuals in a group are at a crossing, and get the mean jump of one half.
    return np.where(is_zero, weights / 2 * (1 - 1 / anchors[effects.main]), jumps)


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
    """The concentrated equations. `density` and `width` come from `density_at_zero`."""
    effects = design.effects
    level = effects.main
    sums = effects.group_sums
    n = len(resid)
    scores = rank_scores(design, resid, tau, weights)

    kernel = epanechnikov(resid, width)
    crossings = 2 * sums(kernel * _jumps(effects, resid, scores, tau, weights))
    # A group's sum of squares under the weights q is its variance times `degrees`. Rescaled to the
    # crossings, it is exact for a group of two, and tends to Powell's sum for a large group.
    q = kernel * weights
    degrees = np.maximum(sums(q) - sums(q**2) / sums(q), _NEGLIGIBLE * sums(q))
    q = q * (crossings / degrees + _NEGLIGIBLE)[level]
    within = effects.partial(design.xt, q)[0]
    hessian = cross(within.T, q)

    # `density` is used only to centre the regressors within groups. A group's total score does not
    # depend on the centre, but the individual scores do, and a centre dominated by the anchor would
    # double their variance.
    shares = density * weights / sums(density * weights)[level]
    within -= sums(within * shares)[:, level]
    # The share of an observation's variance that remains after centring, as in HC2. With equal
    # weights it is 1 - 1 / T.
    left = 1.0 if rule.nested else np.maximum(1 - 2 * shares + sums(shares**2)[level], _NEGLIGIBLE)
    within *= weights * scores / np.sqrt(left * rule.factor)

    freedom = n - effects.groups
    variance = weights @ scores**2 / freedom
    pooled = crossings.sum() / freedom * np.sqrt(tau * (1 - tau) / variance)
    return Concentrated(columns, within, hessian, float(pooled))
