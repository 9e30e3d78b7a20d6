"""The bootstrap: refits on samples that the sampling structure draws."""

from collections.abc import Callable

import numpy as np

from .._errors import DataError, FitError, Kind, Remark
from .._options import generator, track
from .._typing import Array, Seed

CELLS = 2_000_000  # Size limit of an array with a row for each sample of a batch: 16 MB.
# A weight far below the simulation noise, yet far above the collinearity tolerance.
NEGLIGIBLE = 1e-6

# Fits the given observations with the given weights (mean one) and returns the parameters, followed
# by any fixed effects.
Refit = Callable[[Array, Array], Array]
# Fits several samples at once, given a row of weights for each (zero for observations not drawn).
# It returns NaN for the samples that must be fitted by a `Refit` instead.
RefitBatch = Callable[[Array], Array]
# Given a generator and a number of samples, the factor of each observation's weight in each sample.
Resample = Callable[[np.random.Generator, int], Array]
EffectLoss = Callable[[Array], bool]  # Whether a sample (a mask) leaves a fixed effect empty.


def refit_one(refit: Refit, weights: Array) -> Array:
    """Fit the observations whose weight is not zero."""
    rows = np.flatnonzero(weights)
    if not len(rows):
        raise FitError("The sample has no observation.")
    return refit(rows, weights[rows] / weights[rows].mean())


def bootstrap(
    refit: Refit,
    refit_batch: RefitBatch | None,
    resample: Resample,
    weights: Array,
    nrep: int,
    seed: Seed,
    progress: bool,
    loses_effect: EffectLoss,
) -> dict[int, Array]:
    """Estimates from each bootstrap sample that could be fitted, keyed by replication number.

    An observation drawn twice gets twice its weight. If a sample would leave a fixed effect without
    data, the observations not drawn keep a negligible weight, so that it remains identified.
    """
    rng = generator(seed)
    size = 1 if refit_batch is None else max(CELLS // len(weights), 1)
    draws = {}
    for first in track(range(0, nrep, size), "Bootstrap", progress):
        numbers = range(first, min(first + size, nrep))
        batch = resample(rng, len(numbers))
        for times in batch:
            if loses_effect(times > 0):
                np.maximum(times, NEGLIGIBLE, out=times)
        batch *= weights
        found = refit_batch(batch) if refit_batch else np.full((len(batch), 1), np.nan)
        for number, drawn, params in zip(numbers, batch, found):
            if not np.isnan(params[0]):
                draws[number] = params
                continue
            try:
                draws[number] = refit_one(refit, drawn)
            except (DataError, FitError) as error:
                failure = str(error)
    if len(draws) < max(2, nrep // 4):
        raise FitError(
            f"Only {len(draws)} of {nrep} bootstrap samples could be fitted, too few for standard "
            "errors. The usual cause is a rare category that is absent from most samples; merge "
            f"it with another, or use another cov_type. The last sample failed with: {failure}"
        )
    return draws


def bootstrap_remarks(fitted: int, nrep: int) -> list[Remark]:
    """Summary notes for a bootstrap in which `fitted` of `nrep` samples gave estimates."""
    remarks = [Remark.note(f"Standard errors are from {fitted} bootstrap samples.")]
    if fitted < nrep:
        # The failed samples are the extreme ones. Above 5%, they could make up both tails.
        kind = Kind.DOUBT if fitted < 0.95 * nrep else Kind.NOTE
        text = (
            f"{nrep - fitted} of {nrep} bootstrap samples could not be fitted and are left out. If "
            "that share exceeds 5%, the standard errors may be too small; compare them with "
            "another cov_type."
        )
        remarks.append(Remark(kind, text))
    return remarks
