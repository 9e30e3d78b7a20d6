"""Refits with a survey's replicate weights."""

import contextlib

import numpy as np

from .._errors import DataError, FitError, Kind, Remark
from .._options import track
from .._typing import Array
from ..numerics._linalg import row_blocks
from ._bootstrap import CELLS, NEGLIGIBLE, EffectLoss, refit_one
from ._equations import Equations
from .sampling._replicated import Replicated


def _refit(equations: Equations, weights: Array, factors: Array, name: object) -> Array:
    """Fit one replicate. If it loses a category, that category keeps a negligible weight."""
    assert equations.refit is not None
    with contextlib.suppress(DataError, FitError):
        return refit_one(equations.refit, weights * factors)
    try:
        return refit_one(equations.refit, weights * np.where(factors, factors, NEGLIGIBLE))
    except (DataError, FitError) as error:
        raise FitError(
            f"The model could not be fitted with the replicate weight {name!r}, and the variance "
            f"needs every replicate. Simplify the model. The error was: {error}"
        ) from None


def replicate_estimates(
    equations: Equations,
    design: Replicated,
    weights: Array,
    loses_effect: EffectLoss,
    progress: bool,
) -> tuple[Array, Array]:
    """The full-sample estimate and those of the replicates, each followed by any fixed effects.

    A negative weight would reward a poor fit, which most objectives cannot allow. Such an
    observation is then left out of the refit, and its influence is added to first order.
    """
    names = ["full sample", *design.names]
    estimates = []
    size = max(CELLS // design.nobs, 1) if equations.refit_batch else 1
    for block in track(list(row_blocks(len(names), size)), "Replicates", progress):
        numbers = np.arange(len(names))[block]
        factors = design.factors[numbers - 1]
        factors[numbers == 0] = 1
        negative = np.zeros((len(numbers), 0))
        if factors.min() < 0 and not equations.takes_negative_weights:
            negative = np.minimum(factors, 0)
            factors -= negative
        for own in factors:
            if loses_effect(own != 0):
                own[own == 0] = NEGLIGIBLE
        found = [np.array([np.nan])] * len(numbers)
        if equations.refit_batch and factors.min() >= 0:
            found = list(equations.refit_batch(factors * weights))
        for number, own, params, left_out in zip(numbers, factors, found, negative):
            if np.isnan(params[0]):
                params = _refit(equations, weights, own, names[number])
            if left_out.any():
                step = equations.bread @ (left_out @ equations.scores(slice(None)))
                params[: len(step)] += step
            estimates.append(params)
    return estimates[0], np.array(estimates[1:])


def negative_weight_remarks(design: Replicated, is_exact: bool) -> list[Remark]:
    negative = int(np.sum(design.factors < 0))
    text = (
        f"{negative} values of the replicate weights are negative, which this estimator's "
        "objective does not allow. Each is left out of its refit, and its effect is approximated "
        "linearly. No action is needed."
    )
    return [Remark.note(text)] if negative and not is_exact else []


def jackknife_remarks(design: Replicated) -> list[Remark]:
    """A remark for a quantile, for which the delete-one jackknife is inconsistent.

    Consistency needs each replicate to delete more than about the square root of the sample size
    (Shao and Wu 1989).
    """
    if not design.is_jackknife:
        return []
    deletes_few = len(design.scales) ** 2 > design.nobs
    text = (
        "These look like jackknife weights, which give unreliable standard errors for a quantile "
        "unless each replicate deletes many observations. Prefer cov_type='survey', or balanced, "
        "Fay or successive-difference weights."
    )
    return [Remark(Kind.DOUBT if deletes_few else Kind.NOTE, text)]
