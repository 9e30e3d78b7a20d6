"""A bias-corrected estimate of the decision boundary, on a scale that needs no normalisation.

1. A logit fitted near the boundary gives a pilot estimate, whose index sets the scale.
2. The smoothed score (Horowitz 1992) is maximised with that scale held fixed.
3. One Newton step with a fourth-order kernel removes the smoothing bias of order h^2.

Only then are the coefficients divided by the normalised one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import null_space

from .._errors import FitError
from .._typing import Array
from ..inference._equations import Scores
from ..numerics._linalg import cross, invert, quadratic_forms
from ..numerics._statistics import effective_rows
from ..optimize._peaks import IndexProblem, newton_ascent, thinned
from . import _rules
from ._search import WhitenedDesign, nearness, sms


class CorrectedIndex(NamedTuple):
    """The bias-corrected coefficients b of the whitened design, identified up to scale."""

    normal: Array
    normalization: Array  # The scale is fixed by holding ``normalization @ b`` at its pilot value.
    bread: Array
    scores: Scores


def _firth_logit(
    x: Array, y: Array, weights: Array, offset: float, start: Array
) -> tuple[Array, Array]:
    """Logit estimates and information matrix, kept finite by Firth's (1993) adjustment."""
    gamma = start
    for _ in range(50):
        probability = special.expit(offset + x @ gamma)
        variance = weights * probability * (1 - probability)
        information = cross(x, variance)
        inverse = np.linalg.pinv(information, hermitian=True)
        leverage = variance * quadratic_forms(x, inverse)
        step = inverse @ ((weights * (y - probability) + leverage * (0.5 - probability)) @ x)
        # A step moves the index by at most two logits on average.
        gamma = gamma + step / max(1.0, np.average(np.abs(x @ step), weights=weights) / 2)
        if step @ information @ step < 1e-8:  # A ten-thousandth of a standard error.
            break
    return gamma, information


def _local_logit(x: Array, y: Array, shares: Array, tau: float) -> tuple[Array, Array]:
    """A local logit whose index is zero where P(y = 1) is ``1 - tau``, and its information."""
    n = effective_rows(len(y), shares)
    weights = shares * n / shares.sum()
    gamma = np.zeros(x.shape[1])
    local_weights = weights
    for _ in range(_rules.LOCAL_ROUNDS):
        gamma, information = _firth_logit(x, y, local_weights, special.logit(1 - tau), gamma)
        distance = x @ gamma / (_rules.PILOT_WIDTH * n ** (-1 / 7))
        local_weights = weights * nearness(distance)
    return gamma, information


def _fourth_order(z: Array, labels: Array) -> tuple[Array, Array, Array]:
    """The smoothed score with the kernel ``(3 - z^2) phi(z) / 2``, and two derivatives."""
    z = np.clip(z, -24, 24)  # The cap avoids underflow.
    half_density = labels * np.exp(-z * z / 2) / np.sqrt(8 * np.pi)
    value = labels * special.ndtr(z) + z * half_density
    return value, (3 - z * z) * half_density, z * (z * z - 5) * half_density


def _variance_inflation(cov: Array, distance: Array) -> Array:
    """The matrix A such that ``A cov A' = cov + distance distance'``.

    Multiplying the bread of the sandwich by A inflates the variance for any `cov_type`.
    """
    weighted = np.linalg.lstsq(cov, distance, rcond=None)[0]
    return np.eye(len(cov)) + np.outer(distance, weighted) / (1 + np.sqrt(1 + distance @ weighted))


def corrected_index(design: WhitenedDesign, y: Array, tau: float) -> CorrectedIndex:
    """The corrected boundary of the `tau` quantile."""
    shares = design.weights
    rows = thinned(len(y))
    gamma, information = _local_logit(design.whitened(rows), y[rows], shares[rows], tau)
    normalization = information @ gamma
    # The other directions, scaled so that a unit step moves the index by about one logit.
    free = null_space(normalization[None])
    eigenvalues, axes = np.linalg.eigh(free.T @ information @ free)
    if free.shape[1] != len(gamma) - 1 or not eigenvalues[0] > 1e-12 * eigenvalues[-1]:
        raise FitError(
            "Too few observations lie near the decision boundary to identify every coefficient. "
            "Use fewer regressors, or a tau nearer the share of zeros in the outcome."
        )
    basis = free @ axes * np.sqrt(np.trace(information) / len(gamma) / eigenvalues)

    n = effective_rows(len(y), shares)
    h = _rules.WIDTH * n ** (-1 / 7)
    index = design.times(gamma[:, None])[:, 0]
    problem = IndexProblem(sms, design.times(basis), index, y - 1 + tau, shares)
    peak = newton_ascent(problem, np.zeros((1, basis.shape[1])), h)
    if not peak.converged[0]:
        raise FitError(
            "The bias correction failed: the smoothed score has no maximum near the pilot logit "
            "estimate. Try fewer regressors, or a tau nearer the share of zeros in the outcome."
        )
    theta = peak.points[0]
    # The second-order Hessian has the same limit as the fourth-order one, and far less noise.
    bread = invert(-problem.hessian(theta, h), "The Hessian of the smoothed score")
    fourth_order = replace(problem, terms=_fourth_order)
    corrected = theta + bread @ fourth_order.evaluate(theta[None], h)[1][0]

    def scores(block: slice) -> Array:
        return fourth_order.scores(theta, h, block)

    near = n * (shares @ nearness(index)) / len(gamma)
    share = _rules.PILOT_VARIANCE_SHARE * min(_rules.AMPLE_ROWS / near, 1)
    # In a large sample the added variance is negligible, so a subsample suffices to estimate it.
    some = fourth_order.take(rows)
    meat = cross(some.scores(theta, h, slice(None))) * len(some.x) / len(y)
    bread = _variance_inflation(bread @ meat @ bread, np.sqrt(share) * corrected) @ bread
    return CorrectedIndex(gamma + basis @ corrected, normalization, basis @ bread, scores)
