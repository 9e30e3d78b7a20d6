"""The numbers behind the diagnostic plots of a parametric fit."""

import numpy as np
import pandas as pd
from scipy import special, stats

from ..base._errors import check_number
from ..base._linalg import effective_rows, quantile
from ..base._typing import Array
from ._interval import probability
from ._likelihood import Likelihood, Rows

_POINTS = 2000


def qq_table(residuals: Array, weights: Array | None, alpha: float) -> pd.DataFrame:
    """Ordered residuals, their normal quantiles and the envelope; large samples are thinned."""
    check_number("alpha", alpha, 0, 1)
    order, n = np.argsort(residuals), effective_rows(len(residuals), weights)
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


@np.errstate(all="ignore")
def average_density(
    likelihood: Likelihood, params: Array, rows: Rows
) -> tuple[pd.Series, dict[str, float]]:
    """The mean of the rows' densities over the range of the data, and its centres."""
    family = likelihood.family
    ends = quantile(rows.y, [0.0, 0.999], rows.weights)
    # Rows spread evenly over the linear predictor stand for them all.
    order = np.argsort(rows.x @ params[: rows.x.shape[1]])
    rows = rows.take(order[np.linspace(0, len(order) - 1, min(len(order), 600)).astype(int)])
    own, (lower, upper) = likelihood.row_parameters(params, rows), rows.bounds(family)
    mass = probability(family, lower, upper, own)

    def density(y: float) -> float:
        values = np.exp(family.logpdf(np.full(len(mass), y), *own).value) / mass
        inside = ((lower <= y) & (y <= upper)).any(axis=1)
        return float(np.average(np.nan_to_num(values) * inside, weights=rows.weights))

    def survival(y: float) -> float:
        return float(
            np.average(
                probability(family, np.maximum(lower, y), upper, own) / mass, weights=rows.weights
            )
        )

    grid = np.linspace(ends[0], ends[1], 500)
    curve = pd.Series([density(y) for y in grid], grid)
    # The mean is the integral of the survival function, which runs on past the data.
    far = np.concatenate(
        [
            np.linspace(0, ends[0], 30),
            grid,
            np.geomspace(ends[1], min(1e3 * ends[1], family.upper_end), 150),
        ]
    )
    above = np.array([survival(y) for y in far])
    median, mean = np.interp(-0.5, -above, far), np.trapezoid(above, far)
    return curve, {"mode": float(curve.idxmax()), "median": float(median), "mean": float(mean)}
