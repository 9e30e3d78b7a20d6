"""Diagnostic plots for mode regression."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ._figure import GREY, MAIN, SECOND, THIRD, panels, text


def qq(table: pd.DataFrame, title: str, alpha: float, ax: Any) -> Any:
    """Draw a Q-Q plot of the ordered residuals against their expected values in the index."""
    figure, (axis,) = panels(1, ax)
    x = table.index
    label = f"{1 - alpha:.0%} envelope"
    axis.fill_between(x, table["lower"], table["upper"], color=GREY, alpha=0.25, lw=0, label=label)
    axis.axline((0, 0), slope=1, color=GREY, lw=0.8)
    axis.plot(x, table["residual"], ".", color=MAIN, ms=3, label="residuals")
    axis.set(xlabel="normal quantile", ylabel="quantile residual", title=title)
    axis.legend()
    return figure


def density(
    y: Array,
    masses: Array,
    curve: pd.Series,
    marks: Mapping[str, float],
    labels: tuple[str, str, str],
    in_logs: bool,
    ax: Any,
) -> Any:
    """Draw a density over a histogram. `labels` names the axis, the histogram and the density."""
    figure, (axis,) = panels(1, ax)
    bins = int(np.clip(2 * len(y) ** (1 / 3), 10, 80))
    edges = (np.geomspace if in_logs else np.linspace)(curve.index[0], curve.index[-1], bins + 1)
    counts = np.histogram(y, edges, weights=masses)[0]
    axis.set_xscale("log" if in_logs else "linear")
    axis.stairs(counts / np.diff(edges), edges, fill=True, color="0.85", label=labels[1])
    axis.plot(curve.index, curve, color=MAIN, label=labels[2])
    for (name, value), colour, style in zip(marks.items(), (SECOND, THIRD, GREY), ("-", "--", ":")):
        axis.axvline(value, color=colour, ls=style, label=f"{name} {value:.4g}")
    # A heavy tail can put the mean far outside the data; the legend still gives it.
    axis.set(xlabel=text(labels[0]), ylabel="density", xlim=(curve.index[0], curve.index[-1]))
    axis.legend()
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
