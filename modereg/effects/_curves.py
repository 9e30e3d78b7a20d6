"""The average prediction along one variable, for a fit and for the mean on its design."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError, FitError
from .._typing import Array
from ..data._sample import Sample
from ..inference._absorbed import EffectCovariance
from ..inference._equations import EffectEquations
from ..inference._intervals import Estimands, Reference, Wald
from ..inference.sampling._structure import Independent
from ..numerics._linalg import cross, fitted_errors, rotate
from ._average import Averages, Population, effect_table
from ._changes import Frame
from ._prediction import Predictor, sample_rows
from ._variables import Variable

_MOST_STEPS = 100  # Of the mean's fit. It takes one without a link, and about six with.
_GRID = 41  # Evenly spaced points along a plotted variable.
_PLOTTED_ROWS = 3000  # A rug or a scatter cannot show more.


def curve(population: Population, predictor: Predictor, variable: Variable) -> Averages:
    """The average prediction at each level of a variable, or over a number's range."""
    values: Any = variable.levels or np.unique(variable.values)
    if not variable.levels and len(values) > 2:
        # With a long tail, most rows lie between the first two of the evenly spaced points.
        even = np.linspace(values[0], values[-1], _GRID)
        values = np.union1d(even, np.quantile(values, np.linspace(0, 1, _GRID // 2)))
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


def _mean_predictor(sample: Sample, start: Predictor) -> Predictor:
    """Solve ``sum w x (y - mean) = 0`` by Newton's method, behind the link of `start`.

    That is least squares for the identity, and Poisson's quasi-likelihood for the log.
    """
    rows = sample_rows(sample)
    weights = np.ones(len(rows.x)) if sample.weights is None else sample.weights
    whitener = sample.whiteners["exog"]
    effects = sample.effects()
    predictor = start
    for _ in range(_MOST_STEPS):
        linear = predictor.linear(rows)
        mean, (slopes,) = predictor.response(linear)
        resid = sample.endog - mean
        curvature = weights * np.abs(slopes)
        working = resid / slopes
        x = rotate(rows.x, whitener)
        if effects is not None:
            x = effects.partial(x.T, curvature)[0].T
        step = whitener @ np.linalg.solve(cross(x, curvature), (curvature * working) @ x)
        shifts = []
        if effects is not None:
            shifts = effects.split(effects.partial(working - rows.x @ step, curvature)[1])
        # From below, a full step on a convex link overshoots. It is halved until it helps.
        for share in 0.5 ** np.arange(30):
            fixef = [own + share * shift for own, shift in zip(predictor.fixef, shifts)]
            trial = Predictor(predictor.coefficients + share * step, start.response, fixef)
            moved = trial.linear(rows) - linear
            after = sample.endog - trial(rows)
            if (weights * (resid + after) * np.sign(slopes)) @ moved[0] >= 0:
                break
        predictor = trial
        if np.abs(after - resid).max() <= 1e-8 * np.abs(sample.endog).max():
            return predictor
    raise FitError("The fit of the mean did not converge. Leave out mean=True.")


@np.errstate(all="ignore")
def fit_mean(sample: Sample, reference: Reference, start: Predictor) -> MeanFit:
    """The mean on the same design and behind the same link as `start`, with HC0 errors."""
    predictor = _mean_predictor(sample, start)
    weights = np.ones(len(sample.endog)) if sample.weights is None else sample.weights
    mean, (slopes,) = predictor.response(predictor.linear(sample_rows(sample)))
    scores = weights * (sample.endog - mean) * np.sign(slopes)
    curvature = weights * np.abs(slopes)
    effects = sample.effects()
    within, loadings = (
        (sample.exog.T, None) if effects is None else effects.partial(sample.exog.T, curvature)
    )
    whitener = sample.whiteners["exog"]
    x = rotate(within.T, whitener)
    influence = rotate(x * scores[:, None], np.linalg.solve(cross(x, curvature), whitener.T))
    inference = Wald(predictor.coefficients[0], cross(influence), reference)

    def errors(averages: Averages) -> Array:
        if loadings is None:
            return fitted_errors(averages.gradient, inference.cov)
        equations = EffectEquations(scores, curvature, influence, -loadings)
        sampling = Independent(len(scores), corrects=False)
        joint = EffectCovariance(equations, sample.arrays["effects"], sampling, inference.cov)
        return joint.errors(averages.gradient, averages.by_level)

    def table(averages: Averages, alpha: float) -> pd.DataFrame:
        estimands = Estimands(averages.estimates, averages.gradient, errors(averages))
        return effect_table(averages.labels, estimands, inference, alpha)

    return MeanFit(predictor, table)
