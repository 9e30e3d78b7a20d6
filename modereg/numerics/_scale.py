"""A working model of the disturbances' scale under heteroskedasticity.

The estimators that use it stay consistent if it is wrong, so an approximation suffices. The log
scale is a piecewise linear function of one linear index, which fits both a linear and a
multiplicative scale.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from ._designs import AnyDesign
from ._linalg import cross
from ._statistics import effective_rows, mean, quantile

_KNOTS = (0.0, 0.1, 0.5, 0.9, 1.0)  # Quantiles of the index.
# Absolute residuals are winsorised at this factor above and below their median, so that neither
# zeros nor outliers dominate their logs.
_WINSOR = 5.0


class ScaleModel(NamedTuple):
    """The scale, relative to its geometric mean, as a function of the regressors."""

    direction: Array
    knots: Array
    logs: Array  # The log of the scale at each knot.

    def __call__(self, design: AnyDesign) -> Array:
        return np.exp(np.interp(design.times(self.direction), self.knots, self.logs))


def _regress_logs(logs: Array, design: AnyDesign, weights: Array) -> ScaleModel:
    logs = logs - mean(logs, weights)
    direction = design.solver(weights)(design.transposed(weights * logs))
    index = design.times(direction)
    # The index is of order one, so rounding merges the knots that differ by rounding error.
    knots = np.unique(quantile(index, _KNOTS, weights).round(9))
    hats = np.column_stack([np.interp(index, knots, unit) for unit in np.eye(len(knots))])
    at_knots = np.linalg.lstsq(cross(hats, weights), (weights * logs) @ hats, rcond=1e-10)[0]
    at_knots = np.clip(at_knots, logs.min(), logs.max())

    # James and Stein's positive-part shrinkage removes the variation that chance explains.
    fitted = hats @ at_knots
    explained = mean(fitted**2, weights)
    degrees = max(design.columns + len(knots) - 3, 1)  # Slopes, and the knots beyond a line's two.
    by_chance = mean((logs - fitted) ** 2, weights) * degrees / effective_rows(len(logs), weights)
    shrinkage = 1 - by_chance / explained if explained > by_chance else 0.0
    return ScaleModel(direction, knots, shrinkage * at_knots)


def fit_scale(resid: Array, design: AnyDesign, weights: Array) -> ScaleModel:
    """Regress the log absolute residuals on a whitened design, as in Harvey (1976)."""
    sizes = np.abs(resid)
    scale = np.ones(len(resid))
    for _ in range(2):  # The second round winsorises relative to each observation's own scale.
        usual = scale * quantile(sizes / scale, 0.5, weights)
        logs = np.log(np.clip(sizes, usual / _WINSOR, usual * _WINSOR))
        model = _regress_logs(logs, design, weights)
        scale = model(design)
    return model
