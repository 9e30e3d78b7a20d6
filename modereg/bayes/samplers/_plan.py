"""The length of a sampling run, and the type of a sampler's output."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..._typing import Array

# Yields None for each draw of the burn-in, and then each draw: a row for each chain, holding
# the coefficients and then the sampler's further quantities.
Draws = Iterator[Array | None]


@dataclass(frozen=True)
class Plan:
    """The numbers of draws, burn-in draws, chains and steps per draw."""

    draws: int
    burn: int
    chains: int
    thin: int
