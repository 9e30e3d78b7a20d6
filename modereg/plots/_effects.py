"""Plots of average predictions, average marginal effects and survival curves."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ._figure import GREY, MAIN, SECOND, THIRD, panels, text

_COLOURS = (MAIN, SECOND, THIRD, "#CC79A7", "#E69F00", "#56B4E9", "black")
_CURVE = "modereg curve"  # Marks these lines, so that a later plot on the same axes can count them.
_ROWS = "modereg rows"


def _by_group(curves: Mapping[str, pd.DataFrame]) -> Iterator[tuple[str, pd.DataFrame]]:
    for name, table in curves.items():
        ways = list(range(table.index.nlevels - 1))
        if not ways:
            yield name, table
            continue
        for key, part in table.groupby([table.index.get_level_values(j) for j in ways], sort=False):
            labels = (
                f"{way} = {value}" if way else str(value)
                for way, value in zip(table.index.names, key)
            )
            yield ", ".join([name, *labels]), part.droplevel(ways)


def _show_rows(axis: Any, points: pd.DataFrame, kind: str) -> None:
    style = {"color": GREY, "ls": "", "gid": _ROWS, "zorder": 0}
    if kind == "points":
        axis.plot(points["x"], points["y"], marker=".", ms=3, alpha=0.25, **style)
    else:
        floor = np.full(len(points), 0.015)
        axis.plot(
            points["x"],
            floor,
            marker="|",
            alpha=0.15,
            transform=axis.get_xaxis_transform(),
            **style,
        )


def curves(
    tables: Mapping[str, pd.DataFrame],
    discrete: bool,
    points: pd.DataFrame | None,
    kind: str | None,
    response: str,
    ax: Any,
) -> Any:
    """Draw a line and confidence band for each table and group; points and bars if `discrete`."""
    figure, (axis,) = panels(1, ax)
    for name, table in _by_group(tables):
        drawn = sum(line.get_gid() == _CURVE for line in axis.lines)
        colour = _COLOURS[drawn % len(_COLOURS)]
        unbounded = np.isinf(table[["lower", "upper"]]).any(axis=1)
        band = table[["lower", "upper"]].mask(unbounded, axis=0).to_numpy().T
        style = {
            "color": colour,
            "gid": _CURVE,
            "label": text(name) + " (unbounded band)" * bool(unbounded.any()),
        }
        if discrete:
            places = np.arange(len(table)) + 0.08 * drawn
            axis.vlines(places, *band, color=colour)
            axis.plot(places, table["effect"], "o", **style)
            axis.set_xticks(range(len(table)), list(map(text, table.index)))
            axis.set_xlim(-0.5, len(table) - 0.3)
        else:
            axis.fill_between(table.index, *band, color=colour, alpha=0.18, lw=0)
            axis.plot(table.index, table["effect"], **style)
    shown = any(line.get_gid() == _ROWS for line in axis.lines)
    if points is not None and kind and not (discrete or shown):
        _show_rows(axis, points, kind)
    axis.set(xlabel=text(table.index.name), ylabel=text(response))
    axis.legend()
    return figure


def points(table: pd.DataFrame, level: int, ax: Any) -> Any:
    """Plot marginal effects with confidence intervals. Index level `level` holds the variables."""
    labels = table.index.to_frame()
    variables = labels.iloc[:, level].to_numpy()
    together = labels.shape[1] == 1 or (ax is not None and np.size(ax) == 1)
    if not together:  # Variables have their own units, so each gets its own axis.
        labels = labels.drop(columns=labels.columns[level])
    titles = [""] if together else list(dict.fromkeys(variables))
    figure, axes = panels(len(titles), ax, height=1.2 + 0.4 * len(table) / len(titles))
    for title, axis in zip(titles, axes):
        rows = together | (variables == title)
        part = table[rows]
        places = -np.arange(len(part))
        axis.axvline(0, color=GREY, lw=0.8)
        bounded = np.isfinite(part[["lower", "upper"]]).all(axis=1).to_numpy()
        axis.hlines(places[bounded], part["lower"][bounded], part["upper"][bounded], color=MAIN)
        axis.plot(part["effect"], places, "o", color=MAIN)
        names = [", ".join(map(text, own)) for own in labels[rows].itertuples(index=False)]
        names = [name + " (no interval)" * (not own) for name, own in zip(names, bounded)]
        axis.set_yticks(places, names)
        axis.set(title=text(title), xlabel="average marginal effect", ylim=(0.5 - len(part), 0.5))
    return figure


def intercepts(table: pd.DataFrame, name: str, alpha: float, ax: Any) -> Any:
    """Plot the groups' random intercepts in increasing order, with their intervals."""
    figure, (axis,) = panels(1, ax)
    table = table.sort_values("estimate")
    places, is_labelled = np.arange(1, len(table) + 1), len(table) <= 30
    axis.axvline(0, color=GREY, lw=0.8)
    axis.hlines(places, table["lower"], table["upper"], color=MAIN, alpha=0.4, lw=1)
    axis.plot(table["estimate"], places, "o", color=MAIN, ms=4 if is_labelled else 1.5)
    if is_labelled:
        axis.set_yticks(places, list(map(text, table.index)))
    axis.set_xlabel(f"random intercept, with its {100 * (1 - alpha):g}% interval")
    axis.set_ylabel(text(name) + ", by rank" * (not is_labelled))
    return figure


def survival(
    labels: list[str], observed: list[Any], fitted: list[Any], response: str, ax: Any
) -> Any:
    """Plot each group's Kaplan-Meier and fitted survival curves from (times, probabilities)."""
    figure, (axis,) = panels(1, ax)
    for label, (times, heights), curve, colour in zip(labels, observed, fitted, _COLOURS):
        suffix = f", {text(label)}" if label else ""
        steps = np.append(times[0], times), np.append(1, heights)
        axis.step(
            *steps, where="post", color=colour, lw=0.9, alpha=0.7, label=f"Kaplan-Meier{suffix}"
        )
        axis.plot(*curve, color=colour, ls="--", label=f"fitted{suffix}")
    axis.set(xlabel=text(response), ylabel="survival probability", ylim=(0, 1.02))
    axis.legend()
    return figure
