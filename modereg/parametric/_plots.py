"""The diagnostic plots of a parametric fit, by maximum likelihood or from a posterior."""

from typing import Any

import numpy as np

from .._typing import Array, Seed
from ..effects._survival import group_masks, survival_curve
from ..numerics._statistics import rounding_unit
from ._diagnostics import (
    average_density,
    average_survival,
    ended,
    observed_masses,
    qq_table,
    quantile_residuals,
)
from ._entry import Cohort
from ._specification import Fitted, fitted_block


def plot_qq(solution: Fitted, alpha: float, seed: Seed, ax: Any, by: Any) -> Any:
    from ..plots import _modal

    shown = solution.pilot()
    residuals = np.asarray(quantile_residuals(shown, seed))
    sample = shown.spec.sample
    tables = {
        title or f"{shown.spec.family} family": qq_table(
            residuals[members], None if sample.weights is None else sample.weights[members], alpha
        )
        for title, members in group_masks(sample, by).items()
    }
    return _modal.qq(tables, alpha, ax)


def bin_edges(y: Array, low: float, high: float, in_logs: bool) -> Array:
    """The edges of a histogram of `y` from `low` to `high`, by Rice's rule.

    A linear axis gets more bins if Freedman and Diaconis's rule asks for them, as with a long tail.
    If y is rounded, each edge lies halfway between two possible values. Otherwise the bins would
    hold different numbers of those values, and the histogram would show false peaks.
    """
    quartile_range = np.ptp(np.quantile(y, [0.25, 0.75]))
    tail_factor = 1 if in_logs or not quartile_range else max((high - low) / quartile_range / 4, 1)
    bins = int(np.clip(2 * len(y) ** (1 / 3) * tail_factor, 10, 80))
    edges = (np.geomspace if in_logs else np.linspace)(low, high, bins + 1)
    unit = rounding_unit(y)
    if unit is None:
        return edges
    first = y.min() - unit / 2
    steps = np.round((edges - first) / unit)
    steps[[0, -1]] = 0, np.ceil((high - first) / unit)
    if not in_logs:
        width = np.ceil(steps[-1] / bins)
        steps = np.arange(0, steps[-1] + width, width)
    return first + unit * np.unique(steps)


def plot_density(solution: Fitted, by: Any, ax: Any) -> Any:
    from ..plots import _modal

    solution = solution.pilot()
    spec = solution.spec
    family = spec.likelihood.family
    every = fitted_block(solution)
    recorded = spec.sample.endog if spec.rounding else every.y
    panels = {}
    for title, members in group_masks(spec.sample, by).items():
        rows = every.take(members)
        curve, marks, in_logs = average_density(spec.likelihood, solution.params, rows)
        events = recorded[members][ended(rows)]
        low, high = curve.index[0], curve.index[-1]
        edges = bin_edges(events if len(events) else rows.y, low, high, in_logs)
        edges = np.unique(np.clip(edges, family.lower_end, family.upper_end))
        edges[0] = edges[0] if edges[0] > 0 or not in_logs else low / 2
        used, masses = observed_masses(rows)
        masses = np.histogram(used.y, edges, weights=masses)[0]
        panels[title] = _modal.DensityPanel(edges, masses / np.diff(edges), curve, marks, in_logs)
    data = "data" if ended(every).all() and not Cohort.of(every) else "data (Kaplan-Meier)"
    return _modal.densities(panels, spec.layout.response, data, f"fitted {spec.family}", ax)


def plot_survival(solution: Fitted, by: Any, ax: Any) -> Any:
    from ..plots import _effects

    solution = solution.pilot()
    spec = solution.spec
    every = fitted_block(solution)
    groups = {label: every.take(own) for label, own in group_masks(spec.sample, by).items()}
    observed = [survival_curve(used.y, own) for used, own in map(observed_masses, groups.values())]
    fitted = [average_survival(spec.likelihood, solution.params, own) for own in groups.values()]
    return _effects.survival(list(groups), observed, fitted, spec.layout.response, ax)
