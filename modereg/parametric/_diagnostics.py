"""The residuals of a parametric fit, and the numbers behind its diagnostic plots."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

from .._options import check_number, generator
from .._typing import Array, Seed
from ..data._table import by_row
from ..numerics._linalg import row_blocks
from ..numerics._statistics import effective_rows, kaplan_meier, quantile
from ._entry import Cohort
from ._specification import Fitted, fitted_block
from .likelihood._likelihood import Block, Likelihood
from .likelihood._probability import probability

_POINTS = 2000  # A plot cannot show more.
_TIMES = 200  # The number of points on a curve of a cohort.


def quantile_residuals(solution: Fitted, seed: Seed) -> Any:
    """The normal quantile of each observation's fitted CDF value (Dunn and Smyth 1996)."""
    spec, params, _ = solution
    family = spec.likelihood.family
    block = fitted_block(solution)
    since = (block.y if block.since is None else block.since)[:, None]
    lower, upper = block.bounds(family)
    with np.errstate(all="ignore"):
        parameters = spec.likelihood.row_parameters(params, block)
        below = probability(family, lower, np.minimum(upper, since), parameters)
        above = probability(family, np.maximum(lower, since), upper, parameters)
        mass = below + above
        if block.censored is not None:
            within = probability(family, *block.known_range(family), parameters)
            moved = within * generator(seed).uniform(size=len(above)) * block.censored
            below = below + moved
            above = above - moved
    # Using the smaller tail preserves accuracy, and the floor keeps an outlier's residual finite.
    negative_size = special.ndtri(np.maximum(np.minimum(below, above) / mass, 1e-300))
    residuals = np.where(below < above, negative_size, -negative_size)
    return by_row(residuals, spec.sample.row_labels)


def qq_table(residuals: Array, weights: Array | None, alpha: float) -> pd.DataFrame:
    """Ordered residuals, their normal quantiles and the envelope; large samples are thinned."""
    check_number("alpha", alpha, 0, 1)
    order = np.argsort(residuals)
    n = effective_rows(len(residuals), weights)
    sizes = np.ones(len(order)) if weights is None else weights[order]
    shares = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
    expected = special.ndtri(shares)
    shown = np.unique(expected.searchsorted(np.linspace(expected[0], expected[-1], _POINTS)))
    shown = np.arange(len(order)) if len(order) <= _POINTS else shown
    # The i-th of n ordered uniforms is Beta(i, n + 1 - i).
    ranks = shares[shown] * n + 0.5
    lower, upper = special.ndtri(stats.beta.interval(1 - alpha, ranks, n + 1 - ranks))
    return pd.DataFrame(
        {"residual": residuals[order[shown]], "lower": lower, "upper": upper}, expected[shown]
    )


def _representative_rows(likelihood: Likelihood, params: Array, rows: Block) -> Block:
    """A representative subsample, evenly spaced in the ranks of the fitted mode."""
    order = np.argsort(likelihood.row_parameters(params, rows)[0])
    return rows.take(order[np.linspace(0, len(order) - 1, min(len(order), 600)).astype(int)])


def _survival(likelihood: Likelihood, params: Array, rows: Block) -> Callable[[float], float]:
    """The average fitted survival function, conditional on any truncation."""
    family = likelihood.family
    parameters = likelihood.row_parameters(params, rows)
    lower, upper = rows.bounds(family)
    mass = probability(family, lower, upper, parameters)

    def survival(y: float) -> float:
        beyond = probability(family, np.maximum(lower, y), upper, parameters) / mass
        return float(np.average(beyond, weights=rows.weights))

    return survival


@np.errstate(all="ignore")
def average_density(
    likelihood: Likelihood, params: Array, rows: Block
) -> tuple[pd.Series, dict[str, float], bool]:
    """The average fitted density over the range of the data, and its mode, median and mean.

    The last return value says whether the grid is logarithmic. It is when a linear axis would put
    half of the data in its first tenth.
    """
    if cohort := Cohort.of(rows):
        return _cohort_density(likelihood, params, cohort)
    family = likelihood.family
    *ends, middle = quantile(rows.y, [0.0, 0.999, 0.5], rows.weights)
    in_logs = ends[0] > 0 and middle - ends[0] < (ends[1] - ends[0]) / 10
    rows = _representative_rows(likelihood, params, rows)
    parameters = likelihood.row_parameters(params, rows)
    lower, upper = rows.bounds(family)
    mass = probability(family, lower, upper, parameters)

    def density(points: Array) -> Array:
        y = np.tile(points[:, None], len(mass))
        values = np.exp(family.logpdf_value(y, *parameters)) / mass
        inside = ((lower <= y[..., None]) & (y[..., None] <= upper)).any(axis=-1)
        return np.average(np.nan_to_num(values) * inside, axis=1, weights=rows.weights)

    grid = (np.geomspace if in_logs else np.linspace)(ends[0], ends[1], 500)
    # The mean is the integral of the survival function, which extends beyond the data.
    reach = np.geomspace(1e-3, 1e3, 150) * (ends[1] - ends[0])
    before = np.maximum(ends[0] - reach[::-1], family.lower_end)
    after = np.minimum(ends[1] + reach, family.upper_end)
    far = np.unique(np.concatenate([before, grid, after]))
    heights = np.concatenate([density(far[span]) for span in row_blocks(len(far), 16)])
    curve = pd.Series(heights, far)[grid]
    below = integrate.cumulative_simpson(heights, x=far, initial=0)
    above = 1 - below / below[-1]
    if not abs(below[-1] - 1) < 1e-4:  # The density has jumps, or is too narrow for the grid.
        above = np.array(list(map(_survival(likelihood, params, rows), far)))
    median = np.interp(-0.5, -above, far)
    mean = far[0] + np.trapezoid(above, far)
    marks = {"mode": float(curve.idxmax()), "median": float(median), "mean": float(mean)}
    return curve, marks, bool(in_logs)


def ended(rows: Block) -> Array:
    """Flag observations with a finite upper bound. An interval is an event at its midpoint."""
    if rows.censored is None:
        return np.ones(len(rows.y), dtype=bool)
    return ~rows.censored if rows.until is None else np.isfinite(rows.until)


def _cohort_density(
    likelihood: Likelihood, params: Array, cohort: Cohort
) -> tuple[pd.Series, dict[str, float], bool]:
    """The `average_density` of a cohort, conditional on survival to its start."""
    last = cohort.rows.y.max()
    # The median and the mean can depend on times beyond the data.
    beyond = last + np.geomspace(1e-3, 1e3, 200) * (last - cohort.start)
    times = np.append(np.linspace(cohort.start, last, _TIMES), beyond)
    survival = cohort.survival(likelihood, params, times)
    density = pd.Series(-np.gradient(survival, times), times)
    median = np.interp(-0.5, -survival, times)
    mean = cohort.start + np.trapezoid(survival, times)
    marks = {"mode": float(density.idxmax()), "median": float(median), "mean": float(mean)}
    return density.iloc[:_TIMES], marks, False


def observed_masses(rows: Block) -> tuple[Block, Array]:
    """The observations that the Kaplan-Meier estimate uses, and the probability of each."""
    if cohort := Cohort.of(rows):
        return cohort.rows, cohort.masses(ended(cohort.rows))
    return rows, kaplan_meier(rows.y, ended(rows), rows.weigh(np.ones(len(rows.y))))


@np.errstate(all="ignore")
def average_survival(likelihood: Likelihood, params: Array, rows: Block) -> tuple[Array, Array]:
    """A grid of times over the range of the data, and the average fitted survival at each."""
    if cohort := Cohort.of(rows):
        times = np.linspace(cohort.start, rows.y.max(), _TIMES)
        return times, cohort.survival(likelihood, params, times)
    times = np.unique(
        np.append(np.linspace(rows.y.min(), rows.y.max()), quantile(rows.y, np.linspace(0, 1)))
    )
    rows = _representative_rows(likelihood, params, rows)
    return times, np.array(list(map(_survival(likelihood, params, rows), times)))
