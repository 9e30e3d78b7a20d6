"""Random streams that leave NumPy's global state alone."""

import numpy as np

from .._options import check_count
from .._typing import Seed


def generator(seed: Seed) -> np.random.Generator:
    """The generator for a seed. None gives a fixed stream, so that every fit is repeatable."""
    if isinstance(seed, np.random.Generator):
        return seed
    return np.random.default_rng(0 if seed is None else check_count("seed", seed, 0))
