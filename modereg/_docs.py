"""Docstring text that several models share, so that ``help`` lists every option in full.

In a docstring, `documented` replaces a line such as ``{weights, missing}`` by those entries.
"""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

_SHARED = """
formula : str
    The model formula in patsy's syntax, such as ``"y ~ x + C(g)"``. Rows with a missing value in
    any variable of the model are dropped.
data : DataFrame or dict
    A pandas or polars data frame, or a dict of columns. It is not modified. Any option that takes
    one value per observation, such as weights, also accepts the name of a column of `data`.
subset : str or array_like, optional
    The observations to use: a condition such as ``"age > 50"``, a boolean mask, or index labels.
endog : array_like
    The response (dependent variable).
exog : array_like
    The matrix of regressors. No intercept is added.
weights : array_like, optional
    Sampling weights. Multiplying them by a constant does not change the results. Observations
    with zero weight are dropped.
missing : {"raise", "drop"}
    Whether to raise an error if a row has a missing value, or to drop the row.
family : str
    The conditional distribution of the response.

    - For a positive response: "lognormal", "gamma", "weibull", "invgauss", "loglogistic",
      "birnbaum_saunders", "logt", "gengamma", "gamma_mixture", "flexible" and "gompertz".
    - For a response between 0 and 1: "beta".
    - For any real response: "twopiece_t" and "gumbel_mixture".
link : str or statsmodels link, optional
    The link function, which maps the conditional mode to the linear predictor. The default is
    "log" for a positive response, "logit" for a response between 0 and 1, and "identity"
    otherwise.
precision : str or array_like
    The regressors of the log precision, log phi, which allow for heteroskedasticity. They include
    an intercept. Pass the right-hand side of a formula, such as ``"age + sex"``, or a matrix if
    the model is built from arrays.
shape : str or array_like
    The regressors of the first shape parameter, for a family that has one. They are specified in
    the same way as `precision`.
truncation : (lower, upper), optional
    The truncation limits: an observation is sampled only if its response lies between them. Each
    limit is None, a number, or one value per observation.
censored : array_like, optional
    Right-censoring indicator: True or 1 if the true response is only known to exceed the recorded
    value.
event : array_like, optional
    Event indicator, as in R and Stata: True or 1 if the response is observed, and False or 0 if it
    is right-censored. It is the complement of `censored`.
upper : array_like, optional
    Upper bounds for interval censoring: the true response lies between the recorded response and
    `upper`. Equal bounds mark an uncensored observation, and an infinite `upper` marks right
    censoring. For left censoring, record the response as 0, or as minus infinity if the family is
    defined on the whole real line.
rounding : float, optional
    The unit to which the response is rounded, such as 1 for whole days. The true response is taken
    to lie within half a unit of the recorded one, so a recorded 0 is allowed in a positive family.
    A censored observation is censored at its recorded value, and truncation limits refer to the
    unrounded response. If the values are rounded down, as ages are, add half a unit first.
offset : array_like, optional
    A term that is added to the linear predictor with its coefficient fixed at one.
exposure : array_like, optional
    The exposure of each observation. Its log is added to the linear predictor. Requires the log
    link.
cov_type : str
    The covariance estimator for the standard errors.

    - "HC0": heteroskedasticity-robust (sandwich), for independent observations.
    - "HC1": "HC0" multiplied by ``n / (n - k)``.
    - "cluster": cluster-robust.
    - "HAC": robust to heteroskedasticity and autocorrelation, in one time series.
    - "hac-groupsum": Driscoll and Kraay's, for a long panel whose units share shocks.
    - "bootstrap": the covariance of the bootstrap estimates.
    - "survey": Taylor linearisation for a complex survey design.
    - "replicate": refits with a survey's replicate weights.
    - "nonrobust": assumes that the model is correctly specified. Requires a likelihood.
cov_kwds : dict, optional
    Options of the covariance estimator. "cluster" takes ``groups`` (one column, or two for two-way
    clustering), ``use_correction`` and ``df_correction``. "HAC" takes ``maxlags``, ``kernel`` and
    ``use_correction``; "hac-groupsum" takes those and ``time``, the time variable. "bootstrap"
    takes ``nrep`` (the number of replications, 200 by default), ``seed``, and either ``groups`` or
    ``block``, the number of consecutive rows in a moving block. With ``time``, a block consists of
    whole periods.

    "survey" takes ``strata``, ``groups`` (the primary sampling units, numbered within strata),
    ``fpc`` (each stratum's number of units in the population, or its sampling fraction),
    ``lonely`` ("adjust", "average" or "certainty", for a stratum with one unit) and ``df`` (by
    default, the number of units minus the number of strata). Select a subpopulation with
    ``subset=``, and do not filter the data first. With ``strata``, "bootstrap" takes these options
    too, and is Rao and Wu's rescaled bootstrap.

    "replicate" takes ``weights`` (the columns of replicate weights), ``scale`` (the factor of the
    refits' squared deviations from the estimate; a number, or one for each replicate) and ``df``
    (by default, the rank of the replicate weights minus one).
use_t : bool, optional
    Whether tests use the t and F distributions instead of the normal and chi-squared. By default
    they do so if the standard errors are clustered, with degrees of freedom based on the effective
    number of clusters. With ``use_t=True``, clustered t tests use the number of clusters minus
    one, as in Stata. A survey has the design's degrees of freedom, or fewer for an estimate that
    depends on few sampling units; ``use_t=True`` gives every test the design's.
seed : int or Generator, optional
    The seed for the bootstrap, cross-validation folds and any other random draws. By default a
    fixed seed is used, so the results are reproducible.
progress : bool
    Whether to show a progress bar during long computations.
jackknife : bool
    Whether to correct the incidental parameter bias of a model with fixed effects by the
    split-panel jackknife. Each group of the fixed effect with the most groups is split in half in
    the order of the rows, so sort the data by time first. The uncorrected estimates are available
    as ``params_uncorrected``.
unused_start_params : optional
    Not used, because the solver needs no starting values. Statsmodels' ``MICE`` passes it.
alpha : "cv", "bic", "aic" or float
    The penalty parameter, or the method of choosing it: cross-validation, BIC or AIC.
rule : {"min", "1se"}
    How cross-validation chooses the penalty. "min" minimises the cross-validated loss. "1se" takes
    the largest penalty whose loss is within one standard error of that minimum, and selects the
    true model much more often.
folds : int
    The number of cross-validation folds. If `cov_kwds` has ``groups``, all observations of a
    cluster are assigned to the same fold.
new_exog : DataFrame, dict or array_like, optional
    The data at which to predict; by default, the estimation sample. A row with a missing value
    gives NaN.
transform : bool
    Whether to apply the model's formula to the new data. If False, pass a design matrix.
new_offset : array_like, optional
    The offset of the new observations. If the model's offset was given as a column name, that
    column of the new data is the default.
new_exposure : array_like, optional
    The exposure of the new observations. Its log is added to the linear predictor. If the model's
    exposure was given as a column name, that column of the new data is the default.
new_precision : array_like, optional
    The precision regressors of the new observations, for a model built from arrays.
new_shape : array_like, optional
    The shape regressors of the new observations, for a model built from arrays.
new_new : DataFrame, dict or array_like, optional
    The data at which to predict; by default, the estimation sample. A row with a missing value
    gives NaN.
new_coverage : float
    The probability that the prediction interval contains a new response.
shortest : bool
    Whether to return the shortest interval with the given coverage, instead of the equal-tailed
    interval.
curves_by : str or array_like, optional
    A grouping variable. One pair of curves is drawn for each of its values.
ax : matplotlib Axes, optional
    The axes to draw on. By default a new figure is created.
"""
_REFERENCES = {
    "thesis": "Aristodemou, K. (2014). New Regression Methods for Measures of Central Tendency.\n"
    "PhD thesis, Brunel University.",
    "binary_paper": "Aristodemou, K. and Yu, K. Binary Quantile Regression and Variable\n"
    "Selection: A New Approach. Manuscript, Brunel University.",
    "rif_paper": "Firpo, S., Fortin, N. M. and Lemieux, T. (2009). Unconditional quantile\n"
    "regressions. Econometrica 77, 953-973.",
    "counterfactual_paper": "Chernozhukov, V., Fernandez-Val, I. and Melly, B. (2013). Inference\n"
    "on counterfactual distributions. Econometrica 81, 2205-2268.",
    "zqr_paper": "Bera, A. K., Galvao, A. F., Montes-Rojas, G. and Park, S. Y. (2010). Which\n"
    "Quantile Is the Most Informative? Discussion paper 10/08, City University London.",
}
_SECTION = r"(?ms)^(\w+)\n-+\n.*?(?=\n\n\w[\w ]*\n-+\n|\Z)"
_ENTRY = r"(?m)^(\w[\w, ]*?) : .*(?:\n\n?    .*)*"


def _parts(doc: str) -> dict[str, str]:
    """Split a docstring into sections and parameters by name. ``new_x`` documents ``x``."""
    parts = {found[1]: found[0] for found in re.finditer(_SECTION, doc)}
    for found in re.finditer(_ENTRY, doc):
        parts.setdefault(found[1], re.sub("^(new|curves|unused)_", "", found[0]))
    return parts


def documented(*sources: Any) -> Callable[[T], T]:
    """Decorator that fills docstring placeholders from `sources`, or from the shared text."""
    parts = _REFERENCES | _parts(_SHARED)
    for source in sources:
        parts |= _parts(inspect.getdoc(source) or "")

    def filled(line: re.Match[str]) -> str:
        return textwrap.indent("\n".join(parts[name] for name in line[2].split(", ")), line[1])

    def decorate(target: T) -> T:
        if target.__doc__:  # Python's -OO flag removes docstrings.
            target.__doc__ = re.sub(r"(?m)^( *)\{([\w, ]+)\}$", filled, target.__doc__)
        return target

    return decorate
