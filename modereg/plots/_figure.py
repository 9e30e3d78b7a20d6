"""Figures and axes, and the colours that all plots share."""

import math
from typing import Any

import numpy as np

from .._errors import import_extra

MAIN = "#0072B2"
SECOND = "#D55E00"
THIRD = "#009E73"
GREY = "0.45"


def panels(
    count: int, ax: Any = None, columns: int = 3, height: float = 3.0
) -> tuple[Any, list[Any]]:
    """Return a figure and `count` axes, either those in `ax` or a new grid."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) < count:
            raise ValueError(f"This plot needs {count} axes; got {len(axes)}.")
        return axes[0].figure, axes[:count]
    pyplot = import_extra("matplotlib.pyplot", "plot")
    columns = 2 if count == 4 and columns == 3 else min(columns, count)
    rows = math.ceil(count / columns)
    size = (6.4, 4.2) if count == 1 else (4.0 * columns, height * rows)
    figure, grid = pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def text(name: Any) -> str:
    """Escape a name from the data so that matplotlib does not typeset it as mathematics."""
    return str(name).replace("$", r"\$")
