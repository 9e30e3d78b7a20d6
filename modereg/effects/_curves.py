"""The average prediction along one variable, for a fit and for least squares on its design."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError
from .._typing import Array
from ..data._sample import Sample
from ..data._table import combined_offset
from ..inference._absorbed import EffectCovariance
from ..inference._covariance import CovarianceRule, EffectEquations
from ..inference._intervals import Estimands, Reference, Wald
from ..numerics._linalg import cross, fitted_errors, rotate
from ._average import Averages, Population, effect_table
from ._changes import Frame
from ._prediction import Predictor
from ._variables import Variable

_GRID = 41  # Points along a plotted variable.
_PLOTTED_ROWS = 3000  # A rug or a scatter cannot show more.


def curve(population: Population, predictor: Predictor, variable: Variable) -> Averages:
    """The average prediction at each level of a variable, or over a number's range."""
    values: Any = variable.levels or np.unique(variable.values)
    if not variable.levels and len(values) > 2:
        values = np.linspace(values[0], values[-1], _GRID)
    changes = [variable.at(value) for value in values]
    grid = pd.Index(values, name=variable.name)
    averages = population.average(predictor, [variable.name], changes, grid)
    if not np.isfinite(averages.estimates).all():
        raise DataError(f"{variable.name!r} has no curve: {population.why_undefined(variable)}.")
    return averages


def observed_points(population: Population, name: str) -> pd.DataFrame:
    """Some of the rows' values of a variable, and of the response."""

    def task(frame: Frame) -> pd.DataFrame:
        shown = slice(None, None, 1 + len(frame) // _PLOTTED_ROWS)
        return pd.DataFrame({"x": frame.columns[name].iloc[shown].to_numpy(), "y": frame.y[shown]})

    return population.over_frames([name], task, lambda parts: pd.concat(parts)[:: len(parts)])


class MeanFit(NamedTuple):
    predictor: Predictor
    table: Callable[[Averages, float], pd.DataFrame]


def fit_mean(sample: Sample, reference: Reference) -> MeanFit:
    """The mean on the same design, with HC0 errors."""
    n = len(sample.endog)
    weights = np.ones(n) if sample.weights is None else sample.weights
    y = sample.endog - combined_offset(sample.arrays)
    whitener = sample.whiteners["exog"]
    whitened = rotate(sample.within(), whitener)
    beta = whitener @ ((weights * y) @ whitened) / n
    resid = y - sample.exog @ beta
    fixef: list[Array] = []
    effects = sample.effects()
    if effects is not None:
        resid, levels = effects.partial(resid, weights)
        fixef = effects.split(levels)
    influence = rotate(whitened * (weights * resid)[:, None], whitener.T / n)
    inference = Wald(beta, cross(influence), reference)

    def errors(averages: Averages) -> Array:
        if effects is None:
            return fitted_errors(averages.gradient, inference.cov)
        rates = -effects.partial(sample.exog.T, weights)[1]
        equations = EffectEquations(weights * resid, weights, influence, rates)
        rule = CovarianceRule("HC0", None, sample, False)
        joint = EffectCovariance(equations, sample.arrays["effects"], rule, inference.cov)
        return joint.errors(averages.gradient, averages.by_level)

    def table(averages: Averages, alpha: float) -> pd.DataFrame:
        estimands = Estimands(averages.estimates, averages.gradient, errors(averages))
        return effect_table(averages.labels, estimands, inference, alpha)

    return MeanFit(Predictor(beta[None], fixef=fixef), table)
