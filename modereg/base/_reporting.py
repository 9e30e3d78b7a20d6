"""The quantities that papers report: ratios, nonlinear combinations and averages.

The functions that take `self` are methods of `Results`.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._docs import documented
from .._errors import InferenceWarning, each_warning_once, listing, warn
from .._options import check_choice, check_number
from ..effects._average import Averages, Population
from ..effects._curves import curve, curve_values, fit_mean, observed_points
from ..effects._prediction import InverseLink, Predictor
from ..effects._scales import is_linear, log_ratio_factor, on_scale
from ..inference._degrees import FEWEST_DEGREES
from ..inference._intervals import Credible, Estimands, estimate_table
from ..inference._nonlinear import nonlinear_table
from ..inference.sampling._clustered import Clustered
from ..inference.sampling._structure import Independent
from ._covariances import fixed_effect_degrees
from ._solution import population_of
from ._specification import Specification


class AverageRequest(NamedTuple):
    """The arguments of ``average_effects`` or ``average_predictions``."""

    quantity: str  # "effect" or "predicted", which names the first column of the table.
    variables: Any
    by: Any
    at: Any
    scale: str
    data: Any
    weights: Any
    offset: Any = None
    exposure: Any = None
    values: Any = None  # For a plot, the values along which to predict its one variable.

    def population(self, spec: Specification) -> Population:
        shifts = {"offset": self.offset, "exposure": self.exposure}
        return population_of(spec, self.data, self.by, self.weights, self.at, **shifts)

    def averages(self, population: Population, predictor: Predictor) -> Averages:
        if self.quantity == "effect":
            return population.effects(predictor, self.variables)
        return population.predictions(predictor)


def ratios(self: Any, alpha: float = 0.05) -> pd.DataFrame:
    """Exponentiate the coefficients of a model with a log link or a logged response.

    A ratio of 1.05 means that a one-unit increase in the regressor raises the mode or quantile
    by 5%. The intercept's entry is the mode or quantile when all regressors are zero. For a
    mode regression of ``np.log(y)``, the ratios refer to ``exp`` of the mode of ``log(y)``.

    Parameters
    ----------
    alpha : float
        The confidence intervals have level ``1 - alpha``.

    Returns
    -------
    DataFrame
        A row for each regression coefficient, with the columns ``ratio``, ``se``, ``pvalue``,
        ``lower`` and ``upper``. The limits are those of ``conf_int``, exponentiated, and the
        p-value tests a ratio of one. The standard error is from the delta method, or from the
        posterior draws. Any bias correction applies, as in ``params_corrected``.

    Raises
    ------
    NotImplementedError
        If the exponentiated coefficients are not ratios.

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> fit = gammamode("bmi ~ age + sex", datasets.load_bmi()).fit()
    >>> fit.ratios().loc["sex[T.male]", ["ratio", "lower", "upper"]].round(3).tolist()
    [0.97, 0.957, 0.983]
    """
    spec = self._spec
    k = spec.k_exog
    inference = self._inference
    factor = log_ratio_factor(self._layout, spec.inverse_link)
    labels = pd.Index(spec.names)
    table = estimate_table("ratio", labels, inference.parameters(), inference, alpha)[:k].copy()
    exponentiated = ["ratio", "lower", "upper"]
    table[exponentiated] = np.exp(factor * table[exponentiated])
    table["se"] *= factor * table["ratio"]
    if isinstance(inference, Credible):
        table["se"] = np.exp(factor * inference.draws[:, :k]).std(axis=0, ddof=1)
    return table.iloc[[j for j in spec.ordinary if j < k]]


def nlcom(self: Any, function: Callable[[Any], Any], alpha: float = 0.05) -> pd.DataFrame:
    """Estimate a nonlinear combination of the parameters, as Stata's ``nlcom`` does.

    The function is evaluated at ``params_corrected``, which in most models equals ``params``.
    Standard errors and intervals are from the delta method, or from the posterior draws of a
    Bayesian fit. They are unreliable for a ratio whose denominator is not significant, and a
    warning then says so. In a binary model, a multiple of one coefficient gets that coefficient's
    interval, and other functions allow for the normalisation by Fieller's method.

    Parameters
    ----------
    function : callable
        A smooth function of ``params``. It returns a number, or several as a list, dict or
        Series, whose keys label the rows.
    alpha : float
        The confidence intervals have level ``1 - alpha``.

    Returns
    -------
    DataFrame
        A row for each value, with the columns ``estimate``, ``se``, ``pvalue``, ``lower`` and
        ``upper``. The p-value tests a value of zero.

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> fit = gammamode("bmi ~ age + I(age**2)", datasets.load_bmi()).fit()
    >>> peak = fit.nlcom(lambda b: -b["age"] / (2 * b["I(age ** 2)"]))
    >>> peak[["estimate", "lower", "upper"]].round().to_numpy()
    array([[50., 49., 52.]])
    """
    check_number("alpha", alpha, 0, 1)
    return nonlinear_table(function, self._by_name, self._inference, alpha)


def averages_of(result: Any, request: AverageRequest) -> tuple[pd.Index, Estimands]:
    """Return the requested averages with their standard errors, and the labels of the rows."""
    if request.values is not None:
        return _curve_of(result, request)
    spec = result._spec
    response = on_scale(spec.inverse_link, result._layout, request.scale)
    # Fixed effects cancel only in the marginal effects of a linear predictor.
    if request.quantity == "predicted" or not is_linear(response):
        result._need_effect_errors()
    population = request.population(spec)
    tested = result._fit.tested
    if not spec.source.has_rows:
        tested = tested._replace(fixef=result._fit.fixef)
    linear = tested.predictor._replace(response=InverseLink())
    predictor = linear._replace(response=response)
    if isinstance(result._inference, Credible) and not is_linear(response):
        predictor = predictor._replace(draws=result._inference.draws[:, : spec.k_exog])

    with each_warning_once():
        averages = linearised = request.averages(population, predictor)
        if (
            request.quantity == "effect"
            and result._fit.has_effective_df
            and not is_linear(response)
        ):
            # A marginal effect uses the degrees of freedom of the corresponding effect on the
            # linear predictor.
            on_linear = request.averages(population, linear)
            linearised = on_linear.take(on_linear.labels.get_indexer(averages.labels))
    estimands = result._estimands(averages.estimates, averages.gradient, averages.by_level)
    uses_fixef = spec.layout.absorbed and linearised.by_level.any()
    if request.by is not None and uses_fixef and not result._fit.has_effective_df:
        _warn_of_small_groups(result, linearised)
    if predictor.draws is not None:
        estimands = estimands.with_draws(averages.draws.T)
    return averages.labels, result._with_degrees(
        estimands, linearised.gradient, linearised.by_level
    )


def _warn_of_small_groups(result: Any, averages: Averages) -> None:
    """Warn of averages that depend on the fixed effects of a few observations or clusters.

    Their tests have no degrees of freedom of their own, which would allow for that.
    """
    spec = result._spec
    (way, *_) = result._sampling.clusterings or [Clustered.of_labels(np.arange(spec.nobs))]
    way = replace(way, corrects_df=True)
    df = fixed_effect_degrees(spec, way, averages.gradient, averages.by_level)
    if df is not None and (few := df < FEWEST_DEGREES).any():
        warn(
            f"The confidence intervals of {listing(averages.labels[few].tolist())} are too narrow, "
            "because each depends on the fixed effect of a group with very few independent "
            "observations. Average over larger groups.",
            InferenceWarning,
        )


def tabulated(result: Any, request: AverageRequest, alpha: float) -> pd.DataFrame:
    """Tabulate the requested averages of one fit."""
    check_number("alpha", alpha, 0, 1)
    labels, estimands = averages_of(result, request)
    return estimate_table(request.quantity, labels, estimands, result._inference, alpha)


@documented()
def average_effects(
    self: Any,
    variables: Any = None,
    by: Any = None,
    alpha: float = 0.05,
    data: Any = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    *,
    at: Mapping[str, Any] | None = None,
    scale: str = "response",
) -> pd.DataFrame:
    """Compute the average marginal effect of each variable, as ``margins, dydx()`` does.

    A marginal effect accounts for every term that contains the variable, such as squares and
    interactions. It is the derivative for a continuous variable, the discrete change from 0 to
    1 for a dummy variable, and the change from the reference level for a categorical variable.
    If the formula bins a numeric variable into categories, those get their own rows in the
    table.

    Averages use the sampling weights. If inference is based on bias-corrected or post-lasso
    estimates, so are the marginal effects. With a random intercept, each group's intercept is held
    fixed at its estimate, so they are effects on the mode within a group.

    Parameters
    ----------
    variables : str or list of str, optional
        The names of variables in the data; by default, all regressors. The marginal effect
        includes every way in which a variable enters the model: in the terms of the formula, as
        the offset or exposure, and as a fixed effect.
    by : str, list of str or array_like, optional
        Grouping variables. Averages are computed separately within each group.
    alpha : float
        The confidence intervals have level ``1 - alpha``.
    data : DataFrame or array_like, optional
        The observations to average over; by default, the estimation sample. Required for a
        result that was loaded from a file.
    weights : str or array_like, optional
        The weights of the observations in the average; by default, the model's sampling
        weights.
    {new_offset, new_exposure}
    at : dict, optional
        Values to which variables are set for all observations, such as ``{"age": [30, 70]}``.
        There is a row for each combination, and each list becomes a level of the index.
    scale : {"response", "log"}
        Whether to use the prediction in the units of the response, or its natural log. Effects
        on the log are semi-elasticities. A response that the formula logs, as in
        ``np.log(wage) ~ x``, is not logged again.

    Returns
    -------
    DataFrame
        A table with the columns ``effect``, ``se``, ``pvalue``, ``lower`` and ``upper``.
        Standard errors are conditional on the regressors.

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> fit = gammamode("bmi ~ age + I(age**2) + sex", datasets.load_bmi()).fit()
    >>> fit.average_effects()["effect"].round(2).to_dict()
    {'age': -0.01, 'sex[T.male]': -0.83}
    >>> fit.average_effects("age", at={"age": [30, 70]})["effect"].round(2).tolist()
    [0.12, -0.12]
    """
    request = AverageRequest("effect", variables, by, at, scale, data, weights, offset, exposure)
    return self._average_table(request, alpha)


@documented(average_effects)
def average_predictions(
    self: Any,
    by: Any = None,
    at: Mapping[str, Any] | None = None,
    alpha: float = 0.05,
    *,
    scale: str = "response",
    data: Any = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
) -> pd.DataFrame:
    """Average the predicted modes or quantiles, as Stata's ``margins`` does.

    For predictions adjusted to a common distribution of the other regressors, name the groups
    in `at`: ``at={"sex": ["female", "male"]}`` is Stata's ``margins sex``. With ``by="sex"``,
    each group keeps its own regressors, as with ``margins, over(sex)``. An average of
    conditional modes or quantiles is not the mode or quantile of the population.

    Parameters
    ----------
    {by, at, alpha, scale, data, weights, offset, exposure}

    Returns
    -------
    DataFrame
        A table with the columns ``predicted``, ``se``, ``pvalue``, ``lower`` and ``upper``.
        Standard errors are conditional on the regressors.

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> fit = gammamode("bmi ~ age + sex", datasets.load_bmi()).fit()
    >>> fit.average_predictions(at={"sex": ["female", "male"]})["predicted"].round(1).to_dict()
    {'female': 28.6, 'male': 27.8}
    """
    request = AverageRequest("predicted", None, by, at, scale, data, weights, offset, exposure)
    return self._average_table(request, alpha)


def _curve_of(result: Any, request: AverageRequest) -> tuple[pd.Index, Estimands]:
    """The average predictions along one variable, with their standard errors."""
    result._need_effect_errors()
    population = request.population(result._spec)
    (chosen,) = population.variables(request.variables)
    predictor, inference = result._fit.tested.predictor, result._inference
    averages = curve(population, predictor, chosen, request.values)
    estimands = result._estimands(averages.estimates, averages.gradient, averages.by_level)
    if isinstance(inference, Credible) and not is_linear(predictor.response):
        # Every draw at every point would be slow, so the averages are linearised on the link's
        # scale. That is exact if a draw shifts all the linear predictors alike.
        link = predictor.response.link
        linear = link(estimands.estimates)
        deviations = (inference.draws - inference.center)[:, : estimands.gradient.shape[1]]
        shifts = deviations @ estimands.gradient.T / link.inverse_deriv(linear)
        estimands = estimands.with_draws(link.inverse(linear + shifts))
    return averages.labels, result._with_degrees(estimands, averages.gradient, averages.by_level)


@documented(average_effects)
def plot_effect(
    self: Any,
    variable: str,
    by: Any = None,
    alpha: float = 0.05,
    ax: Any = None,
    *,
    rows: str | None = "rug",
    mean: bool = False,
    label: str | None = None,
    data: Any = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
) -> Any:
    """Plot the average prediction (predictive margin) against one variable.

    At each point, the variable is set to that value for all observations, and their predictions
    are averaged. The confidence band is pointwise.

    Parameters
    ----------
    variable : str
        The name of a variable in the data. A numeric variable is plotted over its observed
        range.
    {by, alpha}
    ax : matplotlib Axes, optional
        The axes to draw on. Pass the same axes to several fits to compare them.
    rows : {"rug", "points", None}
        How to show the observations: as a rug plot, as a scatter plot, or not at all.
    mean : bool
        Whether to add a regression for the conditional mean with the same regressors and link.
        It is estimated by least squares, or by Poisson quasi-maximum likelihood for the log
        link.
    label : str, optional
        The curve's name in the legend.
    {data, weights, offset, exposure}

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> from modereg import datasets, kernelmode, zqr
    >>> formula, bmi = "bmi ~ age + I(age**2) + sex", datasets.load_bmi()
    >>> figure = kernelmode(formula, bmi).fit().plot_effect("age", mean=True)
    >>> figure = zqr(formula, bmi).fit(0.5).plot_effect("age", ax=figure.axes[0])
    """
    from ..plots import _effects

    check_number("alpha", alpha, 0, 1)
    kind = rows and check_choice("rows", rows, ("rug", "points"))
    layout = self._layout
    if not isinstance(variable, str):
        raise ValueError(f"variable must be the name of one column; got {variable!r}.")
    if kind == "points" and (data is not None or layout.classes):
        raise ValueError(
            "rows='points' needs the estimation sample and an observed response, so it cannot "
            "be used with data= or with a binary model. Use rows='rug'."
        )
    if mean and (layout.classes or layout.sources.keys() & {"censored", "event", "until"}):
        raise ValueError(
            "mean=True needs a response that is observed in full, not censored or latent."
        )
    if mean and layout.random:
        raise ValueError("mean=True is not available with a random intercept. Leave it out.")
    if mean and self._spec.is_wide:
        raise ValueError("mean=True needs more observations than regressors.")
    request = AverageRequest(
        "effect", variable, by, None, "response", data, weights, offset, exposure
    )
    spec = self._plotted_specification(mean)
    population = request.population(spec)
    (chosen,) = population.variables(variable)
    values = curve_values(chosen)
    curves = {
        label or self._quantity(): self._average_table(request._replace(values=values), alpha)
    }
    if mean:
        sampling = self._fit.covariance.sampling or Independent(self.nobs, corrects=False)
        kept = [j for j in spec.leading() if j < spec.k_exog]
        fit = fit_mean(spec.sample, kept, sampling, self._reference, self._fit.tested.predictor)
        curves["mean"] = fit.table(curve(population, fit.predictor, chosen, values), alpha)
    points = observed_points(population, variable) if kind else None
    return _effects.curves(curves, bool(chosen.levels), points, kind, layout.response, ax)
