"""The pairs bootstrap, which resamples observations or whole clusters."""

from collections.abc import Callable

import numpy as np

from .._errors import DataError, FitError, Kind, Remark
from .._options import generator, track
from .._typing import Array, Seed

CELLS = 2_000_000  # Size limit of an array with a row for each sample of a batch: 16 MB.
# A weight far below the simulation noise, yet far above the collinearity tolerance.
_NEGLIGIBLE = 1e-6

# Fits the given observations with the given weights (mean one) and returns the parameters, followed
# by any fixed effects.
Refit = Callable[[Array, Array], Array]
# Fits several samples at once, given a row of weights for each (zero for observations not drawn).
# It returns NaN for the samples that must be fitted by a `Refit` instead.
RefitBatch = Callable[[Array], Array]


def _drawn(
    rng: np.random.Generator, units: Array, samples: int, loses_effect: Callable[[Array], bool]
) -> Array:
    """Number of times that each observation is drawn in each bootstrap sample."""
    count = int(units.max()) + 1
    batch = np.empty((samples, len(units)))
    for times, picks in zip(batch, rng.integers(count, size=(samples, count))):
        times[:] = np.bincount(picks, minlength=count)[units]
        if loses_effect(times > 0):
            np.maximum(times, _NEGLIGIBLE, out=times)
    return batch


def bootstrap(
    refit: Refit,
    refit_batch: RefitBatch | None,
    units: Array,
    weights: Array | None,
    nrep: int,
    seed: Seed,
    progress: bool,
    loses_effect: Callable[[Array], bool],
) -> dict[int, Array]:
    """Estimates from each bootstrap sample that could be fitted, keyed by replication number.

    `units` holds each observation's cluster number, and clusters are drawn with replacement. An
    observation drawn twice gets twice its weight. If a sample would leave a fixed effect without
    data, the observations not drawn keep a negligible weight, so that it remains identified.
    """
    rng = generator(seed)
    size = 1 if refit_batch is None else max(CELLS // len(units), 1)
    draws = {}
    for first in track(range(0, nrep, size), "Bootstrap", progress):
        numbers = range(first, min(first + size, nrep))
        batch = _drawn(rng, units, len(numbers), loses_effect)
        if weights is not None:
            batch *= weights
        found = refit_batch(batch) if refit_batch else np.full((len(batch), 1), np.nan)
        for number, drawn, params in zip(numbers, batch, found):
            if not np.isnan(params[0]):
                draws[number] = params
                continue
            rows = np.flatnonzero(drawn)
            try:
                draws[number] = refit(rows, drawn[rows] / drawn[rows].mean())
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
