"""The statistics that statsmodels' maximum likelihood results have, under the same names.

`ParametricModeResults` borrows these as its own members.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from .._errors import DataError, FitError, NotAvailableError, UntestableError
from .._options import check_choice
from .._typing import Array
from ..base._model import with_specification
from ..base._specification import is_short_panel
from ..data._sample import Within, whitener
from ..data._table import by_row, is_numeric
from ..inference._equations import Equations
from ..inference._hypotheses import wald_statistic
from ..numerics._linalg import cross, invert
from ._specification import ParametricSpecification
from .likelihood._maximum import fit_rows

_KNOWN_VARIANCE = ("gamma", "lognormal", "weibull", "invgauss", "birnbaum_saunders", "beta")


def check_maximum(result: Any, name: str) -> ParametricSpecification:
    """The specification, if the result is the plain maximum of a likelihood in memory."""
    spec, fit = result._spec, result._fit
    obstacles = {
        "after the lasso": fit.selection is not None,
        "with smooth terms, whose likelihood is penalised": bool(spec.curves),
        "with a random intercept": spec.layout.random is not None,
        "with jackknife=True": fit.jackknife,
        "for typicalmode, whose sample depends on the regressors": spec.unselected is not spec,
        "with a Dask frame": spec.source.has_rows and not spec.source.in_memory,
    }
    for obstacle, applies in obstacles.items():
        if applies:
            raise NotAvailableError(f"{name} is not available {obstacle}.")
    return spec


def _with_exog(spec: ParametricSpecification, x: Array, names: list[str]) -> Any:
    sample = replace(spec.sample, arrays=spec.sample.arrays | {"exog": x})
    effects, weights = sample.effects(), sample.weights
    transform = (
        Within.of(x, effects, weights, names).whitener if effects else whitener(x, weights, names)
    )
    sample.whiteners = sample.whiteners | {"exog": transform}
    layout = replace(spec.layout, names=spec.layout.names | {"exog": names})
    return replace(spec.on(sample), layout=layout)


def _null_model(spec: ParametricSpecification) -> ParametricSpecification:
    """The model without regressors. It keeps the weights, offset, censoring and truncation."""
    dropped = ("precision", "shape", "effects")
    arrays = {name: own for name, own in spec.sample.arrays.items() if name not in dropped}
    layout = replace(spec.layout, names={}, absorbed=None, has_constant=True, constant=0)
    bare = replace(spec.on(replace(spec.sample, arrays=arrays, whiteners={})), layout=layout)
    return _with_exog(bare, np.ones((spec.nobs, 1)), ["Intercept"])


def null_likelihood(self: Any) -> float:
    """The log-likelihood of the model with a constant mode, precision and shape."""
    null = _null_model(check_maximum(self, "llnull"))
    block = null.whitened()[1]
    try:
        optimum = fit_rows(null.likelihood, block, null.layout.response)
    except FitError as error:
        raise UntestableError(f"The model without regressors cannot be fitted. {error}") from None
    if not optimum.converged:
        raise UntestableError("The model without regressors did not converge, so it has no llnull.")
    return float(null.likelihood.totals(optimum.params, block).value)


def llr(self: Any) -> float:
    """The likelihood ratio statistic against the model of `llnull`."""
    return 2 * (self.llf - self.llnull)


def is_chi_squared(result: Any) -> bool:
    """Whether a likelihood ratio has its usual distribution, if the family is correct."""
    covariance, random = result._fit.covariance, result._layout.random
    is_modelled = covariance.independent or (
        random and covariance.clusters == len(random.levels[0])
    )
    return "weights" not in result._layout.sources and bool(is_modelled)


def llr_pvalue(self: Any) -> float:
    """The p-value of `llr`. It assumes that the family is correct, whatever ``cov_type`` is."""
    statistic = self.llr
    spec = self._spec
    df = len(spec.names) + spec.k_absorbed - 2 - len(spec.likelihood.family.shapes)
    if df < 1 or not self._layout.has_constant:
        raise NotAvailableError("llr_pvalue needs a model with an intercept and a regressor.")
    if is_short_panel(df, spec.nobs):
        raise NotAvailableError(
            f"With {df} coefficients and fixed effects for {spec.nobs} observations, the "
            "likelihood ratio test rejects far too often. Test the slopes with wald_test."
        )
    if not is_chi_squared(self):
        raise NotAvailableError(
            "The likelihood ratio statistic is not chi-squared with sampling weights or dependent "
            "observations, so it has no p-value. Use wald_test."
        )
    return float(stats.chi2.sf(statistic, df))


def pseudo_rsquared(self: Any, kind: str = "cs") -> float:
    """Cox and Snell's pseudo R-squared, ``1 - exp(-llr / nobs)``, which is also ``prsquared``.

    `kind` is "cs", "cox" or "lr", as in statsmodels. McFadden's, "mcf", raises an error.

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> round(gammamode("waist ~ bmi", datasets.load_bmi()).fit().pseudo_rsquared(), 1)
    0.8
    """
    if str(kind).lower().startswith("mcf"):
        raise NotAvailableError(
            "McFadden's pseudo R-squared depends on the units of a continuous response. Use "
            "kind='cs'."
        )
    check_choice("kind", str(kind).lower()[:3], ("cs", "cox", "lr"))
    return float(-np.expm1(-self.llr / self.nobs))


class ScoreTest(NamedTuple):
    statistic: Any
    pvalue: Any
    df: int


def _extra_columns(spec: ParametricSpecification, extra: Any) -> Array:
    """Read further regressors: a column's name or values, a list of names, or a matrix."""
    if isinstance(extra, pd.DataFrame):
        columns = [extra.iloc[:, j] for j in range(extra.shape[1])]
    elif isinstance(extra, list) and all(isinstance(name, str) for name in extra):
        columns = extra
    else:
        columns = list(np.transpose(extra)) if np.ndim(extra) == 2 else [extra]
    read = [spec.sample.column(own, "exog_extra") for own in columns]
    if not all(is_numeric(own) or own.dtype == bool for own in read):
        raise DataError("exog_extra must be numeric. For a category, pass its pd.get_dummies.")
    x = np.column_stack([own.astype(float) for own in read])
    if missing := np.isnan(x).any(axis=1).sum():
        raise DataError(
            f"exog_extra is missing for {missing} of the fitted observations. Fit the model to "
            "the rows in which it is known."
        )
    # With an intercept, centring changes no test, and it keeps the Hessian well conditioned.
    return x - x.mean(axis=0) * spec.layout.has_constant


def score_test(self: Any, exog_extra: Any, hypothesis: str = "joint") -> ScoreTest:
    """Test whether further regressors of the mode have zero coefficients, without fitting them.

    This is Rao's score, or Lagrange multiplier, test. It uses the covariance type of the fit, and
    the linearised form of a resampling method.

    Parameters
    ----------
    exog_extra : str, list of str or array_like
        The further regressors: numeric columns of the data by name, or their values.
    hypothesis : {"joint", "separate"}
        Whether to test the regressors together, or each by itself with a z or t statistic.

    Returns
    -------
    tuple
        The ``statistic``, its ``pvalue``, and ``df``, the number of further regressors.

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> bmi = datasets.load_bmi()
    >>> gammamode("bmi ~ age", bmi).fit().score_test(bmi["age"] ** 2).pvalue < 0.001
    True
    """
    check_choice("hypothesis", hypothesis, ("joint", "separate"))
    spec = check_maximum(self, "score_test")
    extra = _extra_columns(spec, exog_extra)
    k, q = spec.k_exog, extra.shape[1]
    names = [*spec.coefficient_names, *(f"exog_extra[{j}]" for j in range(q))]
    larger = _with_exog(spec, np.column_stack([spec.sample.exog, extra]), names)
    model = with_specification(self.model, larger)
    params = np.insert(self._params, [k] * q, 0.0)
    scores, information = model.score_obs(params), -model.hessian(params)

    # Partial out the estimated parameters. One that is held at a limit is not estimated.
    tested = np.arange(k, k + q)
    rest = [j + q * (j >= k) for j in range(len(self._params)) if j not in self._fit.fixed]
    inverse = invert(information[np.ix_(rest, rest)], "The information matrix")
    loadings = inverse @ information[np.ix_(rest, tested)]
    effective = scores[:, tested] - scores[:, rest] @ loadings
    total = effective.sum(axis=0)
    sampling = self._sampling
    if self.cov_type == "nonrobust":
        cov = information[np.ix_(tested, tested)] - information[np.ix_(tested, rest)] @ loadings
    else:
        cov = sampling.sandwich(Equations(effective.__getitem__, np.eye(q)), self._fit.free)

    weights = spec.sample.weights
    x = larger.parameter_designs()[0][0][:, k:]  # The new regressors, net of the others.
    if hypothesis == "separate":
        ratios = total / np.sqrt(np.diag(cov))
        return ScoreTest(ratios, sampling.reference(x, weights).of(np.eye(q)).pvalues(ratios), q)
    statistic = wald_statistic(total, cov)
    reference = sampling.regression_degrees(x, weights).reference(np.eye(q))
    return ScoreTest(statistic, reference.pvalue(statistic), q)


def free_inverse(result: Any, matrix: Array) -> Array:
    """The inverse among the estimated parameters. One that is held fixed gets zeros."""
    result._spec.refuse_smooths("This covariance", "Use cov_params().", NotAvailableError)
    if result._layout.random:
        raise NotAvailableError("With a random intercept, use cov_params().")
    free = np.ix_(*[[j for j in range(len(matrix)) if j not in result._fit.fixed]] * 2)
    inverse = np.zeros_like(matrix)
    try:
        inverse[free] = invert(matrix[free], "The information matrix")
    except FitError as error:
        raise UntestableError(str(error)) from None
    return inverse


def covjac(self: Any) -> Array:
    """The covariance matrix from the outer product of the scores (BHHH)."""
    return free_inverse(self, cross(self.score_obsv))


def covjhj(self: Any) -> Array:
    """The sandwich covariance matrix for independent observations."""
    bread = free_inverse(self, self.hessv)
    return bread @ cross(self.score_obsv) @ bread


def resid_pearson(self: Any) -> Any:
    """The response minus its fitted *mean*, divided by its fitted standard deviation."""
    is_pooled_smooth = self._spec.curves and not self._layout.random
    spec = self._spec if is_pooled_smooth else check_maximum(self, "resid_pearson")
    if spec.censored or spec.truncated:
        raise NotAvailableError(
            "Pearson residuals do not allow for censoring or truncation. Use resid_quantile."
        )
    if spec.family not in _KNOWN_VARIANCE:
        raise NotAvailableError(
            f"The variance of the {spec.family} family has no closed form, or may be infinite. Use "
            "resid_quantile."
        )
    distribution = self.get_distribution()
    resid = (spec.sample.endog - distribution.mean()) / distribution.std()
    return by_row(resid, spec.sample.row_labels)
