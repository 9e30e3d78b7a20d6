"""A fast path for the Gamma with a log link, an intercept and constant precision.

The slopes are then those of a Gamma GLM for the mean, and the intercept is lower by
``log((1 + phi) / phi)``.
"""

import numpy as np
from scipy import special

from ..._typing import Array
from ...numerics._linalg import OuterProducts, row_blocks
from ._likelihood import Block, Likelihood


def is_plain_gamma(likelihood: Likelihood, rows: Block) -> bool:
    """Whether the model is a log-link Gamma with constant phi and no censoring or truncation."""
    simple = all(extra is None for extra in (rows.z, rows.lower, rows.censored))
    return simple and likelihood.family.name == "gamma" and likelihood.link == "log"


def _shape(gap: Array) -> Array:
    """The root a of ``log(a) - digamma(a) = gap``, where gap is the mean of ``log(mean / y)``.

    The result is NaN unless the shape is between about 1.1, below which the mode is near zero, and
    about 5,000, above which the equation loses accuracy.
    """
    gap = np.where((gap > 1e-4) & (gap < 0.5), gap, np.nan)
    # Thom's (1958) approximation is within 2%, and each Newton step doubles the correct digits.
    shape = (1 + np.sqrt(1 + 4 * gap / 3)) / (4 * gap)
    for _ in range(4):
        excess = np.log(shape) - special.digamma(shape) - gap
        shape = shape - excess / (1 / shape - special.zeta(2, shape))
    return shape


def _mean_model(rows: Block, logs: Array, whitener: Array, intercept: Array) -> Array | None:
    """The GLM's coefficients by Fisher scoring, or None unless that converges quickly.

    `logs` holds the weighted means of each regressor times the log of the response.
    """
    x = rows.x
    n = len(rows.y)
    beta = whitener @ (whitener.T @ logs)
    weighted = rows.weigh(rows.y)
    last = np.inf
    # Each step solves X'X step = X'(y / mean - 1), with the intercept concentrated out. Unless the
    # error falls fivefold at each step, Newton's method is faster.
    for _ in range(12):
        total = 0.0
        moment = np.zeros(len(beta))
        for block in row_blocks(n):
            ratio = weighted[block] * np.exp(x[block] @ -beta)
            total += ratio.sum()
            moment += ratio @ x[block]
        step = whitener.T @ moment / total - np.linalg.solve(whitener, intercept)
        beta = beta + whitener @ step + np.log(total / n) * intercept
        size = np.abs(step).max()
        if not size < 0.2 * last:
            return None
        # Steps shrink geometrically, so the remaining error is about the size of the next step.
        if size < 1e-12 or (last < np.inf and size * size / last < 1e-9):
            return beta
        last = size
    return None


@np.errstate(all="ignore")
def gamma_shortcut(
    likelihood: Likelihood, rows: Block, whitener: Array, constant: int | None
) -> Array | None:
    """The estimates to nine digits, or None where the general solver is needed."""
    if constant is None or not is_plain_gamma(likelihood, rows) or rows.offset is not None:
        return None
    # The design matrix is not whitened here, so accuracy requires it to be well conditioned.
    factor = np.linalg.inv(whitener)
    condition = np.linalg.cond(factor / np.linalg.norm(factor, axis=0))
    if condition > 300:
        return None
    intercept = np.eye(len(whitener))[constant] / rows.x[0, constant]
    logs = np.sum([part.weigh(np.log(part.y)) @ part.x for part in rows.blocks()], axis=0)
    logs /= len(rows.y)
    beta = _mean_model(rows, logs, whitener, intercept)
    if beta is None:
        return None
    # factor'factor is X'X / n.
    shape = _shape((factor @ intercept) @ (factor @ beta) - logs @ intercept)
    if np.isnan(shape):
        return None
    return np.append(beta + np.log1p(-1 / shape) * intercept, np.log(shape - 1))


@np.errstate(all="ignore")
def resampled_gamma(rows: Block, products: OuterProducts, start: Array, weights: Array) -> Array:
    """The estimates under each row of `weights`, or NaN where the general solver is needed.

    The design is whitened and spans a constant. All samples take their Newton steps together.
    """
    x = rows.x
    k = x.shape[1]
    y = rows.y if rows.offset is None else rows.y * np.exp(-rows.offset)
    intercept = np.linalg.lstsq(x, np.ones(len(x)), rcond=None)[0]
    shares = weights / weights.sum(axis=1, keepdims=True)
    means = shares @ x
    beta = np.tile(start[:k] + np.log1p(np.exp(-start[k])) * intercept, (len(weights), 1))
    sizes = np.full(len(weights), np.inf)
    active = np.flatnonzero(products.have_full_rank(shares))
    for _ in range(12):
        ratios = np.exp(beta[active] @ -x.T)
        ratios *= y
        ratios *= shares[active]
        hessians = products.cross(ratios)
        steps = np.linalg.solve(hessians, (ratios @ x - means[active])[..., None])[..., 0]
        beta[active] += steps
        sizes[active] = np.abs(steps).max(axis=1)
        # The remaining error is about the square of the step. A long step can overshoot.
        active = active[(sizes[active] > 1e-6) & (sizes[active] < 1)]
        if not len(active):
            break
    gaps = np.einsum("bj,bj->b", means, beta) - shares @ np.log(y)
    shapes = _shape(np.where(sizes <= 1e-6, gaps, np.nan))[:, None]
    return np.hstack([beta + np.log1p(-1 / shapes) * intercept, np.log(shapes - 1)])
