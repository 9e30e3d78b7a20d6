"""Divide a density into basins at its significant valleys (Chaudhuri and Marron 1999).

Every density has one mode. A further mode is reported only if, as the response increases, the
density falls significantly and then rises significantly.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..inference._intervals import Reference

_LEVEL = 0.05
# Chaudhuri and Marron test a slope only where the kernel weights add up to this many observations.
FEWEST_TESTED = 5


class Basin(NamedTuple):
    """Positions, in the grid of the response, of a mode and of the valleys on either side."""

    start: int
    peak: int
    stop: int


def critical_value(levels: Array, spreads: Array, tested: Array, reference: Reference) -> float:
    """The one-sided critical value, with Bonferroni's correction for the tests along the response.

    A kernel covers ``sqrt(2 pi)`` bandwidths, so that is the length of an independent block.
    """
    blocks = (np.gradient(levels) / spreads)[tested].sum() / np.sqrt(2 * np.pi)
    return float(reference.critical(2 * _LEVEL / max(blocks, 1)))


def valley_positions(density: Array) -> Array:
    """The positions of all local minima, significant or not."""
    inner = density[1:-1]
    return 1 + np.flatnonzero((inner < density[:-2]) & (inner <= density[2:]))


def has_rival(density: Array, basin: Basin) -> bool:
    """Whether a basin holds a second peak of half the height, beyond a valley of half of that."""
    for side in (density[basin.peak : basin.stop + 1], density[basin.start : basin.peak + 1][::-1]):
        if ((side >= side[0] / 2) & (side >= 2 * np.minimum.accumulate(side))).any():
            return True
    return False


def _strongest(ratios: Array, critical: float) -> Iterator[int]:
    """The position of the largest ratio in each run of significant ratios of one sign."""
    signs = np.sign(ratios) * (np.abs(ratios) > critical)
    for run in np.split(np.arange(len(signs)), np.flatnonzero(np.diff(signs)) + 1):
        if signs[run[0]]:
            yield int(run[np.abs(ratios[run]).argmax()])


def basins(
    density: Array, ratios: Array, critical: float, retested: Callable[[int], float] | None
) -> list[Basin]:
    """The basins of a density whose slopes have these t ratios under independent sampling.

    For dependent observations, `retested` gives the valid ratio at one position.
    """
    marks = list(_strongest(ratios, critical))
    if retested and (np.diff(np.sign(ratios[marks])) > 0).any():
        marks = [j for j in marks if abs(retested(j)) > critical]
    valleys = [
        fall + int(density[fall:rise].argmin())
        for fall, rise in zip(marks, marks[1:])
        if ratios[fall] < 0 < ratios[rise]
    ]
    ends = [0, *valleys, len(density) - 1]
    return [
        Basin(start, start + int(density[start : stop + 1].argmax()), stop)
        for start, stop in zip(ends, ends[1:])
    ]
