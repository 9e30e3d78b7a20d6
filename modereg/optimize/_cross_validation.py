"""Cross-validation of the lasso's penalty."""

import numpy as np

from .._errors import DataError, FitError
from .._progress import track
from .._typing import Array, Seed
from ..numerics._random import generator
from ._lasso import LassoPath, LassoProblem


def assign_folds(strata: Array, groups: Array | None, folds: int, seed: Seed) -> Array:
    """Each row's fold: rows are dealt out within strata, or whole groups are."""
    if groups is not None:
        return assign_folds(np.zeros(groups.max() + 1), None, folds, seed)[groups]
    smallest = np.unique(strata, return_counts=True)[1].min()
    if smallest < folds:
        raise DataError(
            f"folds={folds} needs as many rows (or clusters) of each kind; got {smallest}."
        )
    shuffled = generator(seed).permutation(len(strata))
    assigned = np.empty(len(strata), dtype=int)
    assigned[shuffled[np.argsort(strata[shuffled], kind="stable")]] = np.arange(len(strata)) % folds
    return assigned


def cross_validate(
    problem: LassoProblem, alphas: Array, assigned: Array, weights: Array, progress: bool
) -> tuple[Array, Array]:
    """The mean held-out loss at each penalty, and its standard error across the folds.

    Each fold finds its own adaptive weights, so that nothing leaks from the held-out rows.
    """
    folds = int(assigned.max()) + 1
    fold_losses = []
    fold_weights = []
    for fold in track(range(folds), "Cross-validation", progress):
        held = np.flatnonzero(assigned == fold)
        path = LassoPath(problem, np.flatnonzero(assigned != fold))
        losses = (problem.losses(path.to_t(fit.params), held) for fit in path.follow(alphas))
        fold_losses.append([np.average(loss, weights=weights[held]) for loss in losses])
        fold_weights.append(weights[held].sum())
    with np.errstate(invalid="ignore"):  # A held-out row can be impossible under a fit.
        mean = np.average(fold_losses, axis=0, weights=fold_weights)
        variance = np.average((np.array(fold_losses) - mean) ** 2, axis=0, weights=fold_weights)
    if not np.isfinite(mean).any():
        raise FitError("Every held-out loss is infinite. Use alpha='bic' or the default link.")
    return mean, np.sqrt(variance / (folds - 1))
