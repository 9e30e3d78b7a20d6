"""The estimated density along the path of regression quantiles."""

import numpy as np
import pandas as pd

from ..kernel._correction import fourth_order_kernel
from ..numerics._statistics import mean, quantile, spread_rows
from ..quantile._equations import residuals
from ._estimation import QuantileModeFit
from ._solver import Peak, smoothing_of

_LEVELS = np.linspace(0.005, 0.995, 199)
_MOST_ROWS = 200_000  # More observations would not change the picture.


def density_path(fit: QuantileModeFit) -> pd.Series:
    """The density at each quantile of the scaled residuals, relative to the density at the mode.

    The kernel is that of the bias correction, so the curve peaks near the estimated rank.
    """
    spec, h = fit.spec, fit.bandwidth
    problem = spec.problem()[0]
    resid = residuals(problem.y, spec.sample.exog, fit.params[: spec.k_exog])
    peak = Peak(problem, resid, smoothing_of(problem, resid)[1])
    some = spread_rows(spec.nobs, _MOST_ROWS)
    scaled, weights = peak.scaled[some], peak.kernel.shares[some]

    def density(point: float) -> float:
        z = (scaled - point) / h
        return max(mean(fourth_order_kernel(z, z)[0], weights), 0.0)

    points = quantile(scaled, _LEVELS, problem.weights[some])
    return pd.Series([density(point) / density(0.0) for point in points], _LEVELS)
