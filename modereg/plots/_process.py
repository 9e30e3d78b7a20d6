"""Plots of quantile processes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ._figure import GREY, MAIN, SECOND, THIRD, panels, text

Mark = tuple[float, float, float]


def _lines(draw: Any, values: Sequence[float] | Array, colour: str, label: str) -> None:
    draw(values[0], color=colour, lw=1.2, label=label)
    for end in values[1:]:
        draw(end, color=colour, lw=0.9, ls=":")


def coefficients(
    params: pd.DataFrame,
    bands: pd.DataFrame,
    band_label: str,
    means: Mapping[str, Array],
    mean_label: str,
    mark: Mark | None,
    doubtful: list[float],
    corrected: pd.DataFrame | None,
    labels: tuple[str, str],
    ax: Any,
) -> Any:
    """Draw one panel per column of `params`. The bands refer to `corrected`, if it is given."""
    figure, axes = panels(params.shape[1], ax)
    identified = params.index[~params.index.isin(doubtful)]
    params, bands = (table.loc[identified].reindex(table.index) for table in (params, bands))
    for name, axis in zip(params, axes):
        band = bands[name]
        unbounded = np.isinf(band).any(axis=1)
        band = band.mask(unbounded, axis=0)
        axis.plot(params.index, params[name], color=MAIN, marker=".", label="quantile")
        ends = band["lower"], band["upper"]
        axis.fill_between(params.index, *ends, color=MAIN, alpha=0.2, lw=0, label=band_label)
        if corrected is not None:
            axis.plot(
                identified, corrected.loc[identified, name], color=MAIN, ls="--", label="corrected"
            )
        if name in means:
            _lines(axis.axhline, means[name], SECOND, mean_label)
        if mark is not None:
            _lines(axis.axvline, mark, THIRD, "most probable tau")
        if unbounded.any():
            taus = params.index[unbounded]
            whole = axis.get_xaxis_transform()
            axis.vlines(taus, 0, 1, transform=whole, color=MAIN, alpha=0.3, lw=4, label="unbounded")
        if doubtful:
            floor = [0.04] * len(doubtful)
            edge = axis.get_xaxis_transform()
            axis.plot(doubtful, floor, "x", color=GREY, transform=edge, label="not identified")
        axis.set(title=text(name), xlabel=labels[0], ylabel=labels[1], xlim=(0, 1))
    axes[0].legend(fontsize="small")
    return figure


def tau_score(score: pd.Series, mark: Mark, ax: Any) -> Any:
    """Plot the mean score with respect to tau against tau."""
    figure, (axis,) = panels(1, ax)
    axis.axhline(0, color=GREY, lw=0.8)
    axis.plot(score.index, score, color=MAIN, label="tau score")
    _lines(axis.axvline, mark, THIRD, f"tau = {mark[0]:.3f}")
    axis.set(xlabel="tau", ylabel="mean score of tau", xlim=(0, 1))
    axis.legend()
    return figure


def decomposition(
    estimates: pd.DataFrame,
    pointwise: pd.DataFrame,
    uniform: pd.DataFrame,
    observed: Array,
    label: str,
    alpha: float,
    ax: Any,
) -> Any:
    """Plot each part of a gap against tau, on a common scale."""
    figure, axes = panels(len(estimates.columns), ax, height=3.6)
    taus = estimates.index
    for part, axis in zip(estimates, axes):
        axis.axhline(0, color=GREY, lw=0.8)
        axis.plot(taus, estimates[part], color=MAIN, marker=".", label="estimate")
        for kind, band, opacity in (("pointwise", pointwise, 0.3), ("uniform", uniform, 0.15)):
            ends = band[part]["lower"], band[part]["upper"]
            name = f"{100 * (1 - alpha):g}% {kind} band"
            axis.fill_between(taus, *ends, color=MAIN, alpha=opacity, lw=0, label=name)
        axis.set(title=part, xlabel="tau (unconditional quantile)", xlim=(0, 1))
    axes[0].plot(taus, observed, "x", color=SECOND, ms=4, label="sample quantiles")
    limits = np.array([axis.get_ylim() for axis in axes])
    for axis in axes:
        axis.set_ylim(limits.min(), limits.max())
    axes[0].set_ylabel(text(label))
    axes[0].legend(fontsize="small")
    return figure
