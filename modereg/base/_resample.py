"""Random generators, progress bars and the bootstrap."""

import sys
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from ._errors import DataError, FitError, check_count
from ._typing import Array, Seed

T = TypeVar("T")

# Fits the given rows with the given weights (mean one) and returns the parameters.
Refit = Callable[[Array, Array], Array]


def generator(seed: Seed) -> np.random.Generator:
    """The generator for a seed. None gives a fixed stream, so that every fit is repeatable."""
    if isinstance(seed, np.random.Generator):
        return seed
    return np.random.default_rng(0 if seed is None else check_count("seed", seed, 0))


def track(steps: Iterable[T], label: str, progress: bool, **options: Any) -> Iterable[T]:
    """Show a bar for work that lasts, on a terminal or in a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (progress and watched):
        return steps
    from tqdm.auto import tqdm

    return tqdm(steps, desc=label, delay=0.5, leave=False, **options)


def bootstrap(
    refit: Refit, units: Array, weights: Array | None, nrep: int, seed: Seed, progress: bool
) -> Array:
    """Parameters from samples of `units` drawn with replacement, but for fits that fail.

    `units` holds each row's cluster number. A row drawn twice gets twice its weight.
    """
    rng = generator(seed)
    count = int(units.max()) + 1
    draws = []
    for _ in track(range(nrep), "Bootstrap", progress):
        times = np.bincount(rng.integers(count, size=count), minlength=count)[units]
        rows = np.flatnonzero(times)
        drawn = times[rows] * (1.0 if weights is None else weights[rows])
        try:
            draws.append(refit(rows, drawn / drawn.mean()))
        except (DataError, FitError):
            continue
    if len(draws) < max(2, nrep // 4):
        raise FitError(
            f"Only {len(draws)} of {nrep} bootstrap samples could be fitted. A rare level that "
            "drops out of most samples is the usual cause; merge it or use another cov_type."
        )
    return np.array(draws)
