"""The plot of a nonparametric modal regression."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._typing import Array
from ..numerics._statistics import spread_rows
from ._figure import MAIN, SECOND, THIRD, panels, text

_MOST_POINTS = 5000  # More would hide one another, and make a vector graphic slow.
_COLOURS = (MAIN, SECOND, THIRD, "#CC79A7", "#E69F00")


class Slice(NamedTuple):
    """The estimates along one regressor, and the observations to draw behind them."""

    title: str
    x: Array
    modes: pd.DataFrame  # Indexed by position in `x`.
    mean: Array
    data: Array


def branches(slices: Sequence[Slice], regressor: str, response: str, alpha: float, ax: Any) -> Any:
    """Draw a panel for each slice. A branch is broken wherever it is not significant."""
    figure, axes = panels(len(slices), ax, height=3.4)
    for (title, x, modes, mean, data), axis in zip(slices, axes):
        shown = data[spread_rows(len(data), _MOST_POINTS)]
        axis.plot(*shown.T, ".", color="0.7", ms=3, mew=0, zorder=1)
        for (branch, own), colour in zip(modes.groupby("branch"), cycle(_COLOURS)):
            own = own.reindex(range(len(x)))
            axis.fill_between(x, own["lower"], own["upper"], color=colour, alpha=0.25, lw=0)
            label = f"branch {branch}" if branch <= len(_COLOURS) else None
            axis.plot(x, own["mode"].to_numpy(), color=colour, label=label)
        axis.plot(x, mean, color="black", ls="--", lw=1, label="mean")
        axis.set(title=text(title), xlabel=text(regressor), ylabel=text(response))
        # Outliers and very wide bands would squeeze the branches into a line.
        central: Any = np.quantile(shown[:, 1], [0.005, 0.995]) if len(shown) else []
        ends = np.concatenate([central, modes["mode"], modes[["lower", "upper"]].median()])
        margin = 0.2 * np.ptp(ends)
        low, high = axis.get_ylim()
        axis.set_ylim(max(low, ends.min() - margin), min(high, ends.max() + margin))
        axis.legend(title=f"{100 * (1 - alpha):g}% bands", fontsize="small", title_fontsize="small")
    return figure
