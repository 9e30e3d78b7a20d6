"""The estimated density along the path of regression quantiles."""

import numpy as np
import pandas as pd

from ..kernel._correction import fourth_order_kernel
from ..numerics._statistics import mean, quantile, spread_rows
from ..quantile.solver._search import TAU_BOUNDS, solve_for
from ._estimation import QuantileModeFit
from ._solver import Iterate, Peak, smoothing_of
from ._specification import QuantileModeSpecification

_LEVELS = np.linspace(0.005, 0.995, 199)
_MOST_ROWS = 200_000  # More observations would not change the picture.


def density_path(fit: QuantileModeFit) -> pd.Series:
    """The density at each quantile of the scaled residuals, relative to the density at the mode.

    The kernel is that of the bias correction, so the curve peaks near the estimated rank.
    """
    spec, h = fit.spec, fit.bandwidth
    problem = spec.problem()
    g = np.linalg.solve(spec.rank_design[1], fit.params[spec.k_exog :])
    resid = Iterate.at(problem, g).resid
    peak = Peak(problem, resid, smoothing_of(problem, resid)[1])
    some = spread_rows(spec.nobs, _MOST_ROWS)
    scaled, weights = peak.scaled[some], peak.kernel.shares[some]

    def density(point: float) -> float:
        z = (scaled - point) / h
        return max(mean(fourth_order_kernel(z, z)[0], weights), 0.0)

    points = quantile(scaled, _LEVELS, problem.weights[some])
    return pd.Series([density(point) / density(0.0) for point in points], _LEVELS)


def most_probable_tau(spec: QuantileModeSpecification) -> float:
    """The tau that `zqr` estimates for the response on the scale of the link."""
    problem = spec.problem()
    return solve_for(problem.solver, problem.y, TAU_BOUNDS)[0].tau
