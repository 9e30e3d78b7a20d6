"""Mode regression by maximum likelihood."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._docs import documented
from .._options import check_count
from .._typing import Array, Seed
from ..base._covariances import covariance_rule
from ..base._habits import unavailable
from ..base._model import ModelWithLikelihood, from_caller
from ..base._solution import Solution
from ..base._specification import check_jackknife
from ..formula._input import FormulaInput
from ..inference._cov_types import Request
from ..selection._selection import check_selection
from ._distributed import total
from ._estimation import fit_lasso, fit_likelihood
from ._input import row_options, specify
from ._results import ParametricModeResults, RegularizedModeResults
from ._specification import ParametricSpecification, fitted_block
from .likelihood._likelihood import Totals, link_of
from .likelihood._maximum import MAXITER
from .random._covariance import group_rule
from .random._estimation import fit_random_intercept
from .random._results import RandomInterceptResults
from .random._specification import RandomInterceptSpecification


@documented()
class ParametricMode(ModelWithLikelihood, tag="ParametricMode"):
    """Mode regression by maximum likelihood, in a family parametrised by its mode.

    Parameters
    ----------
    {endog, exog, family, link}
    {precision, truncation, censored, weights, missing, event, upper, offset, exposure, shape}
    {rounding}

    Notes
    -----
    The fit maximises the weighted log-likelihood::

        sum_i w_i log f(y_i; mu_i, phi_i, shape),
        mu_i = link.inverse(x_i' beta + offset_i),    phi_i = exp(z_i' gamma),

    where mu is the mode of the density f, and a higher precision phi means less dispersion. For a
    censored observation, the probability of its censoring interval replaces f. For a truncated one,
    f is divided by the probability of lying within the truncation limits. The manual's page on
    parametric models gives each family's density.

    With the family's default link and constant precision, the slopes are the same as for the median
    (except in the Beta family). Effects on the mode differ from these if `precision` or `shape` has
    regressors, and they are valid only if the family is correctly specified. The ``test_mode``
    method of the results checks the specification.

    References
    ----------
    {thesis}
    Chapter 3 develops the Gamma model; the other families are constructed in the same way.

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import ParametricMode, datasets
    >>> bmi = datasets.load_bmi()["bmi"].to_numpy()
    >>> fit = ParametricMode(bmi, np.ones(len(bmi)), family="lognormal").fit()
    >>> print(fit.fittedvalues[0].round(1))
    27.5
    """

    _spec: ParametricSpecification
    _results_class = ParametricModeResults

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        family: str = "lognormal",
        link: Any = None,
        precision: Any = "1",
        truncation: Any = None,
        censored: Any = None,
        *,
        weights: Any = None,
        missing: str = "raise",
        event: Any = None,
        upper: Any = None,
        offset: Any = None,
        exposure: Any = None,
        shape: Any = "1",
        rounding: float | None = None,
    ) -> None:
        options = row_options(
            truncation, censored, weights, event, upper, offset, exposure, rounding
        )
        if isinstance(endog, FormulaInput):
            endog = replace(endog, takes_random=True)
        self._adopt(specify(endog, exog, family, link, precision, missing, options, shape))

    @property
    def family(self) -> str:
        """The name of the family."""
        return self._spec.family

    def _totals(self, params: Any) -> Totals:
        spec = self._spec
        vector = spec.vector(params)
        if isinstance(spec, RandomInterceptSpecification):
            return spec.evaluate(vector)[0]
        if spec.layout.absorbed:
            return spec.profile(vector).totals(vector)
        return total(spec.likelihood, spec.source, vector)

    @property
    def link(self) -> Any:
        """The link function, as a statsmodels link object."""
        return link_of(self._spec.link)

    @property
    def exog_precision(self) -> Array:
        """The regressors of the log precision, with their intercept."""
        return self._spec.sample.arrays.get("precision", np.ones((self.nobs, 1)))

    link_precision = property(lambda self: link_of("log"), doc="The link of the precision.")
    # The other names of statsmodels' ``BetaModel``.
    get_distribution = get_distribution_params = unavailable(
        "The fitted distribution comes from the results: use fit().get_distribution()."
    )
    score_factor = score_hessian_factor = hess_type = unavailable(
        "The derivatives are not kept as factors of the regressors. Use score_obs or hessian."
    )
    design_info = model_spec = missing_idx = unavailable(
        "The formula is read by modereg. See exog_names, and the index of the fitted values."
    )
    results_class = results_class_wrapper = unavailable("The results need no separate wrapper.")

    def loglikeobs(self, params: Any) -> Array:
        """The log-likelihood of each observation, evaluated lazily for a Dask frame.

        With a random intercept, here and in `score_obs`, it is an equal share of the group's.
        """
        vector = self._spec.vector(params)
        if isinstance(self._spec, RandomInterceptSpecification):
            return self._spec.shared_out(self._spec.evaluate(vector)[1].values)
        return Solution.at(self._spec, vector).for_each_row(
            lambda part: part.spec.likelihood.values(vector, fitted_block(part))
        )

    def loglike(self, params: Any) -> float:
        """The log-likelihood at `params`, with any fixed effects concentrated out."""
        return self._totals(params).value

    def score_obs(self, params: Any) -> Array:
        """The score of each observation: the gradient of its log-likelihood."""
        spec = self._spec
        if isinstance(spec, RandomInterceptSpecification):
            return spec.shared_out(spec.evaluate(spec.vector(params))[1].scores)
        if spec.layout.absorbed:
            return spec.profile(spec.vector(params)).scores()
        return spec.likelihood.scores(spec.vector(params), spec.block)

    def score(self, params: Any) -> Array:
        """The gradient of the log-likelihood."""
        return self._totals(params).gradient

    def hessian(self, params: Any) -> Array:
        """The Hessian of the log-likelihood."""
        return self._totals(params).hessian

    @documented()
    def fit(
        self,
        start_params: Any = None,
        *,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        maxiter: int = MAXITER,
        use_t: bool | None = None,
        seed: Seed = None,
        progress: bool = True,
        jackknife: bool = False,
    ) -> ParametricModeResults:
        """Maximise the likelihood by Newton's method.

        Parameters
        ----------
        start_params : array_like, optional
            Starting values. They are rarely needed.
        {cov_type, cov_kwds}
        maxiter : int
            The maximum number of Newton iterations.
        {use_t, seed, progress, jackknife}

        Returns
        -------
        ParametricModeResults or RandomInterceptResults

        Raises
        ------
        FitError
            If the mode is on the boundary of the support, or the model fits the data exactly.

        Notes
        -----
        With ``cov_type="nonrobust"``, the covariance matrix is the inverse of the observed
        information. Statsmodels' options ``disp`` and ``method`` are accepted, and change nothing:
        the fit prints nothing, and Newton's method finds the maximum that any optimiser seeks.

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> fit = gammamode("bmi ~ age + sex", datasets.load_bmi()).fit(cov_type="nonrobust")
        >>> round(fit.llf, 2)
        -17325.3
        """
        check_count("maxiter", maxiter)
        spec = self._spec
        start = None if start_params is None else spec.vector(start_params, "start_params")
        jackknife = check_jackknife(spec, jackknife)
        errors = Request(cov_type, cov_kwds, seed, progress)
        if isinstance(spec, RandomInterceptSpecification):
            rule = group_rule(spec, errors)
            return RandomInterceptResults(
                self, fit_random_intercept(spec, rule, start, maxiter, use_t)
            )
        fit = fit_likelihood(spec, errors, start, maxiter, use_t, jackknife)
        return self._results_class(self, fit)

    @documented()
    def fit_regularized(
        self,
        alpha: float | str = "cv",
        rule: str = "min",
        folds: int = 5,
        seed: Seed = None,
        *,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        progress: bool = True,
    ) -> RegularizedModeResults:
        """Select the regressors of the mode by the adaptive lasso.

        The estimator maximises ``loglike / n - alpha * sum(|b| / |b_unpenalised|)``. The intercept,
        the precision model and any shape parameters are not penalised. The cross-validation loss is
        the negative log-likelihood.

        Parameters
        ----------
        {alpha, rule, folds, seed, cov_type, cov_kwds, use_t, progress}

        Returns
        -------
        RegularizedModeResults

        Examples
        --------
        >>> from modereg import datasets, parametricmode
        >>> parametricmode("bmi ~ age + sex", datasets.load_bmi()).fit_regularized("bic").selected
        ['Intercept', 'sex[T.male]']
        """
        request = check_selection(alpha, rule, folds, seed, progress)
        self._spec.source.check_passes("The lasso", "Use fit")
        if self._spec.layout.random:
            raise ValueError("The lasso cannot be combined with a random intercept. Use fit.")
        self._spec.refuse_smooths("The lasso", "Use fit, or write the curve as cr().")
        errors = covariance_rule(self._spec, Request(cov_type, cov_kwds, seed, progress))
        return RegularizedModeResults(self, fit_lasso(self._spec, request, errors, use_t))


@documented(ParametricMode)
def parametricmode(
    formula: str,
    data: Any,
    family: str = "lognormal",
    link: Any = None,
    precision: str = "1",
    truncation: Any = None,
    censored: Any = None,
    **options: Any,
) -> ParametricMode:
    """Mode regression in a chosen family, from a formula.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + C(g)"``, in patsy's syntax. Fixed effects follow a bar, as in
        ``"y ~ x | firm + year"``. The term ``s(x)`` is a smooth curve, and ``(1 | id)`` a random
        intercept. Rows with missing values are dropped.
    data : DataFrame or dict
        A pandas, polars or Dask frame. It is not modified. Any option that takes one value per
        observation can be given as the name of a column.
    {family, link}
    {precision, truncation, censored, subset, weights, event, upper, offset, exposure, shape}
    {rounding}

    Returns
    -------
    ParametricMode

    {Notes}

    {References}

    Examples
    --------
    >>> from modereg import datasets, parametricmode
    >>> model = parametricmode("bmi ~ age + sex", datasets.load_bmi(), precision="age + sex")
    >>> round(model.fit().llf, 1)
    -17157.6
    """
    options.update(link=link, precision=precision, truncation=truncation, censored=censored)
    return from_caller(ParametricMode, formula, data, family=family, **options)


@documented()
class GammaMode(ParametricMode, tag="GammaMode"):
    """Gamma mode regression.

    Parameters
    ----------
    {endog, exog, link}
    {precision, truncation, censored, weights, missing, event, upper, offset, exposure, rounding}

    Notes
    -----
    The response is positive and has a Gamma distribution with shape ``1 + phi`` and rate
    ``phi / mu``::

        f(y) = (phi / mu)^(1 + phi) y^phi exp(-phi y / mu) / Gamma(1 + phi),
        mu = link.inverse(x' beta + offset),    phi = exp(z' gamma).

    The mode is mu and the mean is ``mu (1 + 1 / phi)``. The fit maximises the weighted
    log-likelihood. With a log link and constant precision, the slopes equal those of a Gamma GLM:
    effects on the mode differ from effects on the mean only if `precision` has regressors.

    References
    ----------
    {thesis}
    Section 3.2, where the density is misprinted with ``Gamma(phi)``.

    Examples
    --------
    >>> from modereg import GammaMode, datasets
    >>> data = datasets.load_bmi().assign(const=1.0)
    >>> GammaMode(data["bmi"], data[["const", "age"]]).fit().params.index.tolist()
    ['const', 'age', 'log_phi']
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        link: Any = "log",
        precision: Any = "1",
        truncation: Any = None,
        censored: Any = None,
        *,
        weights: Any = None,
        missing: str = "raise",
        event: Any = None,
        upper: Any = None,
        offset: Any = None,
        exposure: Any = None,
        rounding: float | None = None,
    ) -> None:
        options = (link, precision, truncation, censored)
        super().__init__(
            endog,
            exog,
            "gamma",
            *options,
            weights=weights,
            missing=missing,
            event=event,
            upper=upper,
            offset=offset,
            exposure=exposure,
            rounding=rounding,
        )


@documented(GammaMode)
def gammamode(
    formula: str,
    data: Any,
    link: Any = "log",
    precision: str = "1",
    truncation: Any = None,
    censored: Any = None,
    **options: Any,
) -> GammaMode:
    """Gamma mode regression from a formula.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + C(g)"``, in patsy's syntax. Fixed effects follow a bar, as in
        ``"y ~ x | firm + year"``. The term ``s(x)`` is a smooth curve, and ``(1 | id)`` a random
        intercept. Rows with missing values are dropped.
    data : DataFrame or dict
        A pandas, polars or Dask frame. It is not modified. Any option that takes one value per
        observation can be given as the name of a column.
    {link}
    {precision, truncation, censored, subset, weights, event, upper, offset, exposure, rounding}

    Returns
    -------
    GammaMode

    {Notes}

    {References}

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> fit = gammamode("bmi ~ age + sex", datasets.load_bmi()).fit()
    >>> print(fit.params["sex[T.male]"].round(4))
    -0.0303
    """
    options.update(link=link, precision=precision, truncation=truncation, censored=censored)
    return from_caller(GammaMode, formula, data, **options)
