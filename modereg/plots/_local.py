"""The plot of a nonparametric modal regression."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._typing import Array
from ..numerics._statistics import spread_rows
from ._figure import GREY, MAIN, SECOND, THIRD, panels, text

_MOST_POINTS = 5000  # More would hide one another, and make a vector graphic slow.
_COLOURS = (MAIN, SECOND, THIRD, "#CC79A7", "#E69F00")


class Slice(NamedTuple):
    """The estimates along one regressor, and the observations to draw behind them."""

    title: str
    x: Array
    modes: pd.DataFrame  # Indexed by position in `x`.
    mean: Array
    data: Array


def _draw_branch(axis: Any, x: Array, modes: pd.DataFrame, branch: int, in_legend: bool) -> None:
    """Draw a curve, dotted where it is not significant. Unless `in_legend`, number it in place."""
    colour = _COLOURS[(branch - 1) % len(_COLOURS)] if branch else GREY
    values = modes["mode"].to_numpy()
    is_significant = modes["significant"].eq(True).to_numpy()
    if is_significant.any():
        axis.fill_between(x, modes["lower"], modes["upper"], color=colour, alpha=0.25, lw=0)
        solid = np.where(is_significant, values, np.nan)
        axis.plot(x, solid, color=colour, label=f"branch {branch}" if in_legend else None)
        if not in_legend:
            places = np.flatnonzero(is_significant)
            j = places[len(places) // 2]
            axis.annotate(str(branch), (x[j], values[j]), ha="center", va="bottom", size="small")
    if (~is_significant & ~np.isnan(values)).any():
        axis.plot(x, values, ":", color=colour)


def branches(slices: Sequence[Slice], regressor: str, response: str, alpha: float, ax: Any) -> Any:
    """Draw a panel for each slice."""
    figure, axes = panels(len(slices), ax, height=3.4)
    for (title, x, modes, mean, data), axis in zip(slices, axes):
        shown = data[spread_rows(len(data), _MOST_POINTS)]
        axis.plot(*shown.T, ".", color="0.7", ms=3, mew=0, zorder=1)
        in_legend = modes["branch"].max() <= len(_COLOURS)  # Otherwise the colours repeat.
        for _, own in modes.groupby("curve"):
            branch = int(own["branch"].iloc[0])
            _draw_branch(axis, x, own.reindex(range(len(x))), branch, in_legend)
        if not modes["significant"].all():
            axis.plot([], [], ":", color=GREY, label="not significant")
        axis.plot(x, mean, color="black", ls="--", lw=1, label="mean")
        axis.set(title=text(title), xlabel=text(regressor), ylabel=text(response))
        # Outliers and very wide bands would squeeze the branches into a line.
        central: Any = np.quantile(shown[:, 1], [0.005, 0.995]) if len(shown) else []
        ends = np.concatenate([central, modes["mode"], modes[["lower", "upper"]].median().dropna()])
        margin = 0.2 * np.ptp(ends)
        low, high = axis.get_ylim()
        axis.set_ylim(max(low, ends.min() - margin), min(high, ends.max() + margin))
        axis.legend(title=f"{100 * (1 - alpha):g}% bands", fontsize="small", title_fontsize="small")
    return figure
