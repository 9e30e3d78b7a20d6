"""The bootstrap of rows or of whole clusters."""

from collections.abc import Callable

import numpy as np

from .._errors import DataError, FitError, Kind, Remark
from .._options import generator, track
from .._typing import Array, Seed

_NEGLIGIBLE = 1e-6  # Far below the bootstrap's noise, and far above the limit of collinearity.

# Fits the given rows with the given weights (mean one) and returns the parameters, followed by
# every level of any absorbed effects.
Refit = Callable[[Array, Array], Array]


def bootstrap(
    refit: Refit,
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
    count = int(units.max()) + 1
    draws = {}
    for number in track(range(nrep), "Bootstrap", progress):
        times = np.bincount(rng.integers(count, size=count), minlength=count)[units]
        if loses_effect(np.flatnonzero(times)):
            times = np.maximum(times, _NEGLIGIBLE)
        rows = np.flatnonzero(times)
        drawn = times[rows] * (1.0 if weights is None else weights[rows])
        try:
            draws[number] = refit(rows, drawn / drawn.mean())
        except (DataError, FitError):
            continue
    if len(draws) < max(2, nrep // 4):
        raise FitError(
            f"Only {len(draws)} of {nrep} bootstrap samples could be fitted. A rare level that "
            "drops out of most samples is the usual cause; merge it or use another cov_type."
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
