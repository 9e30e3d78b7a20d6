"""The bootstrap of rows or of whole clusters."""

from collections.abc import Callable

import numpy as np

from .._errors import DataError, FitError, Kind, Remark
from .._options import generator, track
from .._typing import Array, Seed

CELLS = 2_000_000  # Of an array with a row for each sample of a batch: 16 MB.
_NEGLIGIBLE = 1e-6  # Far below the bootstrap's noise, and far above the limit of collinearity.

# Fits the given rows with the given weights (mean one) and returns the parameters, followed by
# every level of any absorbed effects.
Refit = Callable[[Array, Array], Array]
# Does the same for a row of weights for each sample, which are zero for the rows left out. It
# returns NaN for the samples that it leaves to a `Refit`.
RefitBatch = Callable[[Array], Array]


def _drawn(
    rng: np.random.Generator, units: Array, samples: int, loses_effect: Callable[[Array], bool]
) -> Array:
    """How often each row is in each sample."""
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
    """Parameters from samples of `units` drawn with replacement, by number, unless they fail.

    `units` holds each row's cluster number. A row drawn twice gets twice its weight. If the
    drawn rows would lose an effect, the others stay with a negligible weight, to fix it.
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
            f"Only {len(draws)} of {nrep} bootstrap samples could be fitted. A rare level that "
            "drops out of most samples is the usual cause; merge it or use another cov_type. "
            f"The last failure was this: {failure}"
        )
    return draws


def bootstrap_remarks(fitted: int, nrep: int) -> list[Remark]:
    """What the summary says of a bootstrap in which `fitted` of `nrep` samples gave estimates."""
    remarks = [Remark.note(f"Standard errors are from {fitted} bootstrap samples.")]
    if fitted < nrep:
        # The samples that fail are the extreme ones. Past 5%, they could fill both tails.
        kind = Kind.DOUBT if fitted < 0.95 * nrep else Kind.NOTE
        text = f"{nrep - fitted} of {nrep} bootstrap samples could not be fitted and are left out."
        remarks.append(Remark(kind, text))
    return remarks
