"""Divide a density into basins at its significant valleys (Chaudhuri and Marron 1999).

Every density has one mode. A further mode is significant only if, as the response increases, the
density falls significantly and then rises significantly. Other distinct peaks get basins too, but
are marked as not significant.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..inference._intervals import Reference

_LEVEL = 0.05
# Chaudhuri and Marron test a slope only where the kernel weights add up to this many observations.
FEWEST_TESTED = 5
# A peak is distinct if it has this share of the main one's height, and the density falls by the
# second share of its own height between the two. Lesser bumps are common in unimodal samples.
_LOWEST, _DIP = 0.25, 0.1


class Basin(NamedTuple):
    """Positions, in the grid of the response, of a mode and of the valleys on either side."""

    start: int
    peak: int
    stop: int
    is_significant: bool = True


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


def _distinct(density: Array, sizes: Array, basin: Basin) -> Iterator[Basin]:
    """Divide a basin at the valleys before its other distinct peaks, which are not significant.

    `sizes` holds the kernel's count of observations at each level.
    """
    from scipy import signal  # Slow to import.

    own = density[basin.start : basin.stop + 1]
    places, found = signal.find_peaks(own, height=_LOWEST * own.max(), prominence=0)
    is_distinct = found["prominences"] >= _DIP * found["peak_heights"]
    others = basin.start + places[is_distinct]
    peaks = np.union1d(others[sizes[others] >= FEWEST_TESTED], basin.peak).tolist()
    valleys = [low + int(density[low:high].argmin()) for low, high in zip(peaks, peaks[1:])]
    ends = [basin.start, *valleys, basin.stop]
    for start, peak, stop in zip(ends, peaks, ends[1:]):
        yield Basin(start, peak, stop, peak == basin.peak)


def _strongest(ratios: Array, critical: float) -> Iterator[int]:
    """The position of the largest ratio in each run of significant ratios of one sign."""
    signs = np.sign(ratios) * (np.abs(ratios) > critical)
    for run in np.split(np.arange(len(signs)), np.flatnonzero(np.diff(signs)) + 1):
        if signs[run[0]]:
            yield int(run[np.abs(ratios[run]).argmax()])


def basins(
    density: Array,
    sizes: Array,
    ratios: Array,
    critical: float,
    retested: Callable[[int], float] | None,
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
    significant = (
        Basin(start, start + int(density[start : stop + 1].argmax()), stop)
        for start, stop in zip(ends, ends[1:])
    )
    return [part for basin in significant for part in _distinct(density, sizes, basin)]
