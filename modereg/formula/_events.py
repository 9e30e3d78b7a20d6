"""Checks of a censored response: its censoring indicator, and categories with no event."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._errors import DataError, Remark, listing
from .._typing import Array
from ..data._sample import Sample
from ._input import Layout


def observed_rows(layout: Layout, sample: Sample) -> Array:
    """Mask of the uncensored observations, from the option ``event`` or else ``censored``."""
    option = "event" if "event" in sample.arrays else "censored"
    flags = sample.arrays[option]
    name = layout.sources.get(option) or option
    if others := int((~np.isin(flags, (0, 1))).sum()):
        meaning = "observed" if option == "event" else "censored"
        raise DataError(
            f"{name!r} must be 0/1 or boolean (1 means {meaning}), but {others} values are neither."
        )
    event = flags == (option == "event")
    if not event.any():
        raise DataError(
            f"Every observation is censored ({name!r}), so no quantile is identified. Check the "
            "coding: 1 means observed in event=, and censored in censored=."
        )
    return event


def _factors(layout: Layout, sample: Sample) -> Iterator[tuple[str, list[Any], Array]]:
    """Name, levels and codes of each categorical variable with dummies or fixed effects."""
    if layout.absorbed:
        levels = (index.tolist() for index in layout.absorbed.levels)
        yield from zip(layout.absorbed.names, levels, sample.arrays["effects"].T)
    named = np.zeros(sample.exog.shape[1], dtype=bool)
    design = layout.designs.get("exog")
    for code, coding in (
        block[0] for block in (design.blocks if design else []) if len(block) == 1
    ):
        if (
            design
            and coding is not None
            and code in design.slices
            and coding.shape[1] >= len(coding) - 1
        ):
            span = design.slices[code]
            named[span] = True
            # Recover each row's level by matching an arbitrary weighted sum of its coded columns.
            mix = np.sqrt(np.arange(2, coding.shape[1] + 2))
            keys = coding @ mix
            order = np.argsort(keys)
            cuts = (keys[order][1:] + keys[order][:-1]) / 2
            yield (
                code,
                design.factors[code].levels or [],
                order[cuts.searchsorted(sample.exog[:, span] @ mix)],
            )
    for j in np.flatnonzero(~named & np.isin(sample.exog[:100], (0, 1)).all(axis=0)):
        column = sample.exog[:, j]
        if layout.has_constant and np.isin(column, (0, 1)).all() and np.ptp(column):
            yield layout.names["exog"][j], [0, 1], column.astype(np.intp)


def check_events(layout: Layout, sample: Sample, bounded: Array) -> None:
    """Raise DataError for a category in which no observation is `bounded` above."""
    for name, levels, codes in _factors(layout, sample):
        empty = [levels[j] for j in np.flatnonzero(np.bincount(codes, bounded) == 0)]
        if empty:
            raise DataError(
                f"Every observation with the level {listing(empty)} of {name!r} is censored. That "
                "level has no event, so its effect has no finite estimate. Drop or merge that "
                "level."
            )


def left_censoring_remarks(
    layout: Layout, sample: Sample, censored: Array, advice: str
) -> list[Remark]:
    """A warning if the right-censored observations, two or more, all have the lowest response."""
    lowest = sample.endog.min()
    count = int(censored.sum())
    if count < 2 or (sample.endog[censored] > lowest).any():
        return []
    option = "event" if "event" in layout.sources else "censored"
    text = (
        f"All the censored observations are at the minimum of {layout.response!r}, {lowest:g}, "
        f"which suggests left censoring. But {option}= declares right censoring, so this fit takes "
        f"their true values to lie above {lowest:g}, and is biased if they lie below. {advice}"
    )
    return [Remark.doubt(text)]
