"""Plots of posterior draws. Each value of `draws` has a row for each chain."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._typing import Array
from ._figure import MAIN, SECOND, panels, text


def traces(draws: Mapping[str, Array], ax: Any) -> Any:
    """Draw trace plots, with one line for each chain."""
    figure, axes = panels(len(draws), ax, height=2.4)
    for (name, values), axis in zip(draws.items(), axes):
        axis.plot(values.T, lw=0.4, alpha=0.7)
        axis.set(title=text(name), xlabel="draw")
    return figure


def histograms(draws: Mapping[str, Array], tails: list[float], ax: Any) -> Any:
    """Plot the marginal posterior distributions, with their means and credible intervals."""
    figure, axes = panels(len(draws), ax)
    for (name, values), axis in zip(draws.items(), axes):
        axis.hist(values.ravel(), bins=40, density=True, color=MAIN, alpha=0.5)
        axis.axvline(values.mean(), color=SECOND)
        for end in np.quantile(values, tails):
            axis.axvline(end, color=SECOND, ls=":")
        axis.set(title=text(name), ylabel="density")
    return figure


def pairs(draws: Mapping[str, Array], ax: Any) -> Any:
    """Draw a scatter plot for each pair of parameters."""
    couples = list(itertools.combinations(draws, 2))
    if not couples:
        raise ValueError("A pair plot needs at least two coefficients.")
    figure, axes = panels(len(couples), ax)
    for (first, second), axis in zip(couples, axes):
        axis.plot(draws[first].ravel(), draws[second].ravel(), ".", color=MAIN, ms=2, alpha=0.25)
        axis.set(xlabel=text(first), ylabel=text(second))
    return figure
