"""Diagnostic plots for mode regression."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._typing import Array
from ._figure import GREY, MAIN, SECOND, THIRD, panels, text


def qq(tables: Mapping[str, pd.DataFrame], alpha: float, ax: Any) -> Any:
    """Draw each group's ordered residuals against their expected values in the index."""
    figure, axes = panels(len(tables), ax)
    label = f"{1 - alpha:.0%} envelope"
    for (title, table), axis in zip(tables.items(), axes):
        x, ends = table.index, (table["lower"], table["upper"])
        axis.fill_between(x, *ends, color=GREY, alpha=0.25, lw=0, label=label)
        axis.axline((0, 0), slope=1, color=GREY, lw=0.8)
        axis.plot(x, table["residual"], ".", color=MAIN, ms=3, label="residuals")
        axis.set(xlabel="normal quantile", ylabel="quantile residual", title=text(title))
    axes[0].legend()
    return figure


class DensityPanel(NamedTuple):
    """A histogram, and a fitted density with the values to mark on it."""

    edges: Array
    heights: Array
    curve: pd.Series
    marks: Mapping[str, float]
    in_logs: bool


def densities(
    groups: Mapping[str, DensityPanel], response: str, data: str, fit: str, ax: Any
) -> Any:
    """Draw each group's density over its histogram. `data` and `fit` label the two."""
    figure, axes = panels(len(groups), ax)
    in_logs = all(group.in_logs for group in groups.values())
    # A heavy tail can put the mean far outside the data; the legend still gives it.
    limits = min(g.edges[0] for g in groups.values()), max(g.edges[-1] for g in groups.values())
    for (title, group), axis in zip(groups.items(), axes):
        axis.set_xscale("log" if in_logs else "linear")
        axis.stairs(group.heights, group.edges, fill=True, color="0.85", label=data)
        axis.plot(group.curve.index, group.curve, color=MAIN, label=fit)
        styles = zip(group.marks.items(), (SECOND, THIRD, GREY), ("-", "--", ":"))
        for (name, value), colour, style in styles:
            axis.axvline(value, color=colour, ls=style, label=f"{name} {value:.4g}")
        axis.set(title=text(title), xlabel=text(response), ylabel="density", xlim=limits)
        axis.legend()
    return figure


def quantile_path(curve: pd.Series, marks: Mapping[str, float], response: str, ax: Any) -> Any:
    """Draw the density at each quantile level in the index, and mark some levels."""
    figure, (axis,) = panels(1, ax)
    axis.plot(curve.index, curve, color=MAIN, label="estimated density")
    for (name, value), colour, style in zip(marks.items(), (SECOND, THIRD), ("-", "--")):
        axis.axvline(value, color=colour, ls=style, label=f"{name} {value:.3f}")
    axis.set(xlabel=f"quantile of {text(response)} (tau)", xlim=(0, 1), ylim=(0, None))
    axis.set(ylabel="conditional density, relative to the mode's")
    axis.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, frameon=False)
    return figure


def windows(groups: Mapping[str, Any], response: str, ax: Any) -> Any:
    """Draw a histogram for each group, marking its modes and the intervals of its window."""
    figure, axes = panels(len(groups), ax, height=2.6)
    limits = min(w.edges[0] for w in groups.values()), max(w.edges[-1] for w in groups.values())
    for (label, window), axis in zip(groups.items(), axes):
        axis.stairs(window.density, window.edges, fill=True, color="0.75")
        for ends in window.intervals:
            axis.axvspan(*np.clip(ends, *limits), color=MAIN, alpha=0.2, lw=0)
        for mode in window.modes:
            axis.axvline(mode, color=SECOND)
        title = f"{label}: {window.kept} of {window.rows} kept"
        axis.set(title=text(title), xlabel=text(response), ylabel="density", xlim=limits)
    return figure
