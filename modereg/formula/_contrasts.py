"""Carry a contrast over from all of a category's levels to those that the fit uses."""

from typing import Any

import numpy as np
import patsy

from .._errors import DataError, listing


def _named_level(reference: Any, levels: list[Any]) -> Any:
    """The level that patsy takes `reference` for: itself, or else the one at that position."""
    if (
        reference not in levels
        and isinstance(reference, int)
        and abs(reference + 0.5) < len(levels)
    ):
        return levels[reference]
    return reference


def restrict_contrast(contrast: Any, levels: list[Any], used: list[Any], code: str) -> Any:
    """A contrast for `used` that means what `contrast` means for `levels`."""
    if contrast is None or len(used) == len(levels):
        return contrast
    contrast = contrast() if callable(contrast) else contrast
    in_use = set(used)
    rows = [j for j, level in enumerate(levels) if level in in_use]
    for kind, attribute in ((patsy.Treatment, "reference"), (patsy.Sum, "omit")):
        if isinstance(contrast, kind) and getattr(contrast, attribute) is not None:
            level = _named_level(getattr(contrast, attribute), levels)
            if level not in in_use:
                raise DataError(
                    f"{code!r} takes {level!r} as its base level, but no row of the fit has it. "
                    f"Choose one of {listing(used)}."
                )
            return kind(level)
    if isinstance(contrast, patsy.Poly):
        scores = np.arange(len(levels)) if contrast.scores is None else np.asarray(contrast.scores)
        return patsy.Poly(scores[rows]) if len(scores) == len(levels) else contrast
    if isinstance(contrast, patsy.ContrastMatrix) and len(contrast.matrix) == len(levels):
        return patsy.ContrastMatrix(contrast.matrix[rows], contrast.column_suffixes)
    if np.shape(contrast)[:1] == (len(levels),):
        return np.asarray(contrast)[rows]
    return contrast
