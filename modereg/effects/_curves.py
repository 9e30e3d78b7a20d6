"""Average predictions along one variable, for a fit and for the matching mean regression."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError, FitError
from .._typing import Array
from ..data._sample import Sample
from ..inference._absorbed import EffectCovariance
from ..inference._equations import EffectEquations, Equations
from ..inference._intervals import Estimands, Reference, Wald, estimate_table
from ..inference.sampling._structure import Sampling
from ..numerics._linalg import cross, fitted_errors, rotate
from ._average import Averages, Population
from ._changes import Frame
from ._prediction import Predictor, sample_rows
from ._variables import Variable

# Iteration limit of the mean regression, which takes one step without a link and about six with
# one.
_MOST_STEPS = 100
_GRID = 41  # Evenly spaced points along a plotted variable.
_PLOTTED_ROWS = 3000  # A rug or a scatter cannot show more.


def curve_values(variable: Variable) -> Any:
    """The levels of a categorical variable, or points over the range of a numeric one."""
    values: Any = variable.levels or np.unique(variable.values)
    if variable.levels or len(values) <= 2:
        return values
    # With a long tail, most observations lie between the first two evenly spaced points.
    even = np.linspace(values[0], values[-1], _GRID)
    return np.union1d(even, np.quantile(values, np.linspace(0, 1, _GRID // 2)))


def curve(
    population: Population, predictor: Predictor, variable: Variable, values: Any
) -> Averages:
    """The average prediction at each of the `values` of a variable."""
    changes = [variable.at(value) for value in values]
    grid = pd.Index(values, name=variable.name)
    averages = population.average(predictor, [variable.name], changes, grid)
    if not np.isfinite(averages.estimates).all():
        raise DataError(
            f"Predictions along {variable.name!r} cannot be computed: "
            f"{population.why_undefined(variable)}."
        )
    return averages


def observed_points(population: Population, name: str) -> pd.DataFrame:
    """A subsample of the observed values of a variable and of the response, for plotting."""

    def task(frame: Frame) -> pd.DataFrame:
        shown = slice(None, None, 1 + len(frame) // _PLOTTED_ROWS)
        return pd.DataFrame({"x": frame.columns[name].iloc[shown].to_numpy(), "y": frame.y[shown]})

    return population.over_frames([name], task, lambda parts: pd.concat(parts)[:: len(parts)])


class MeanFit(NamedTuple):
    predictor: Predictor
    table: Callable[[Averages, float], pd.DataFrame]


def _mean_predictor(sample: Sample, start: Predictor) -> Predictor:
    """Solve ``sum w x (y - mean) = 0`` by Newton's method, with the link function of `start`.

    This is least squares for the identity link, and Poisson quasi-likelihood for the log link.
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
        # With a convex inverse link, a full step from below overshoots. Halve it until the fit
        # improves.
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
    raise FitError(
        "The mean regression did not converge, so it cannot be shown. Leave out mean=True."
    )


@np.errstate(all="ignore")
def fit_mean(
    sample: Sample, kept: list[int], sampling: Sampling, reference: Reference, start: Predictor
) -> MeanFit:
    """Mean regression on the `kept` regressors, with the link of `start` and sandwich errors."""
    is_kept = np.isin(np.arange(sample.exog.shape[1]), kept)
    sample = replace(sample, whiteners={"exog": sample.whiteners["exog"][:, kept]})
    start = start._replace(coefficients=start.coefficients * is_kept)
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
    k = influence.shape[1]
    equations = Equations(
        influence.__getitem__, np.eye(k), absorbed=effects.count if effects else 0
    )
    reference = reference._replace(negligible=None)
    inference = Wald(predictor.coefficients[0], sampling.sandwich(equations, len(kept)), reference)

    def errors(averages: Averages) -> Array:
        if loadings is None:
            return fitted_errors(averages.gradient, inference.cov)
        equations = EffectEquations(scores, curvature, influence, -loadings)
        joint = EffectCovariance(equations, sample.arrays["effects"], sampling, inference.cov)
        return joint.errors(averages.gradient, averages.by_level)

    def table(averages: Averages, alpha: float) -> pd.DataFrame:
        estimands = Estimands(averages.estimates, averages.gradient, errors(averages))
        return estimate_table("effect", averages.labels, estimands, inference, alpha)

    return MeanFit(predictor, table)
