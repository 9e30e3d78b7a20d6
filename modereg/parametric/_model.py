"""Mode regression by maximum likelihood."""

from collections.abc import Mapping
from typing import Any

from .._errors import DataError
from .._options import check_count
from .._typing import Array, Seed
from ..base._jackknife import check_jackknife
from ..base._model import ModelWithLikelihood, from_caller
from ..selection._selection import check_selection
from ._distributed import total
from ._estimation import fit_lasso, fit_likelihood
from ._input import row_options, specify
from ._results import ParametricModeResults, RegularizedModeResults
from ._specification import ParametricSpecification
from .likelihood._likelihood import Totals
from .likelihood._links import link_of
from .likelihood._maximum import MAXITER


class ParametricMode(ModelWithLikelihood, tag="ParametricMode"):
    """Mode regression in a family of distributions that is parametrised by its mode.

    The mode is ``link.inverse(exog @ beta)``, and the precision is
    ``phi = exp(precision @ gamma)``. See `parametricmode` for the formula interface.

    Parameters
    ----------
    endog : array_like
        The response, within the family's support.
    exog : array_like
        The regressors. No intercept is added.
    family : str
        The conditional distribution.

        - Positive responses: "lognormal", "gamma", "weibull", "invgauss", "loglogistic",
          "birnbaum_saunders", "logt" and "gengamma".
        - Between 0 and 1: "beta".
        - Any real response: "twopiece_t" and "gumbel_mixture".
    link : str or statsmodels link, optional
        By default "log", "logit" or "identity", for those three kinds of response.
    precision : array_like or str
        The regressors of log phi, to which an intercept is added if they have none. With a
        formula, a right-hand side such as ``"age + sex"``.
    truncation : (lower, upper), optional
        A row is in the data only if its response lies between these. Each end is None, a
        number, or a value for each row.
    censored : array_like, optional
        True or 1 where the response is only known to exceed its value.
    weights : array_like, optional
        Sampling weights. Rows of weight zero are dropped.
    missing : {"raise", "drop"}
        What to do with rows that have a missing value.
    event : array_like, optional
        True or 1 where the response is observed, as in R and Stata: the opposite of `censored`.
    upper : array_like, optional
        The response lies between its own value and this. Equal values are exact, and infinity is
        no upper end. For left censoring the response is 0, or minus infinity on the real line.
    offset, exposure : array_like, optional
        A known part of the linear predictor, and one whose log is added to it.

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
    ) -> None:
        options = row_options(truncation, censored, weights, event, upper, offset, exposure)
        self._adopt(specify(endog, exog, family, link, precision, missing, options))

    @property
    def family(self) -> str:
        """The name of the family."""
        return self._spec.family

    def _totals(self, params: Any) -> Totals:
        spec = self._spec
        vector = spec.vector(params)
        if spec.layout.absorbed:
            return spec.profile(vector).totals(vector)
        if spec.partitions is None:
            return spec.likelihood.totals(vector, spec.block)
        return total(spec.likelihood, spec.partitions, vector)

    @property
    def link(self) -> Any:
        """The statsmodels link."""
        return link_of(self._spec.link)

    def loglikeobs(self, params: Any) -> Array:
        """The log-likelihood of each row; lazy for a Dask frame."""
        vector = self._spec.vector(params)
        return self._spec.at(vector).for_each_row(
            lambda part: part.likelihood.values(vector, part.block)
        )

    def loglike(self, params: Any) -> float:
        """The log-likelihood. Any absorbed effects are at their best for `params`."""
        return self._totals(params).value

    def score_obs(self, params: Any) -> Array:
        """The gradient of each row's log-likelihood."""
        spec = self._spec
        if spec.layout.absorbed:
            return spec.profile(spec.vector(params)).scores()
        return spec.likelihood.scores(spec.vector(params), spec.block)

    def score(self, params: Any) -> Array:
        """The gradient of the log-likelihood."""
        return self._totals(params).gradient

    def hessian(self, params: Any) -> Array:
        """The Hessian of the log-likelihood."""
        return self._totals(params).hessian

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
        cov_type : {"HC0", "HC1", "cluster", "HAC", "bootstrap", "nonrobust"}
            The covariance. "nonrobust" is the inverse of the observed information.
        cov_kwds : dict, optional
            Its options, such as ``groups``, ``maxlags`` or ``nrep``.
        maxiter : int
            The most Newton steps.
        use_t : bool, optional
            Whether tests use Student's t in place of the normal distribution.
        seed : int or Generator, optional
            The seed of the bootstrap.
        progress : bool
            Whether long work shows a progress bar.
        jackknife : bool
            With absorbed effects: whether to correct the estimates by the split-panel jackknife.
            It halves each level of the largest factor in the order of its rows, so sort them by
            time. The plain estimates are then ``params_uncorrected``.

        Returns
        -------
        ParametricModeResults

        Raises
        ------
        FitError
            If the mode is at the edge of the support, or the fit is exact.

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
        fit = fit_likelihood(
            spec, start, cov_type, cov_kwds, maxiter, use_t, seed, progress, jackknife
        )
        return self._results_class(self, fit)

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

        It maximises ``loglike / n - alpha * sum(|b| / |b_unpenalised|)``. The intercept, the
        precision model and any shape are not penalised.

        Parameters
        ----------
        alpha, rule, folds, seed
            As for `BinaryQR.fit_regularized`. The held-out loss is minus the log-likelihood.
        cov_type, cov_kwds, use_t, progress
            As for `fit`.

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
        if self._spec.partitions is not None:
            raise DataError(
                "The lasso would read a Dask frame hundreds of times. Select on a sample in memory."
            )
        covariance_rule = self._spec.covariance_rule(cov_type, cov_kwds, seed, progress)
        fit, selection = fit_lasso(self._spec, request, covariance_rule, use_t)
        return RegularizedModeResults(self, fit, selection)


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
    formula, data, precision, truncation, censored, **options
        As for `gammamode`.
    family, link
        As for `ParametricMode`.

    Returns
    -------
    ParametricMode

    Examples
    --------
    >>> from modereg import datasets, parametricmode
    >>> model = parametricmode("bmi ~ age + sex", datasets.load_bmi(), precision="age + sex")
    >>> round(model.fit().llf, 1)
    -17157.6
    """
    options.update(link=link, precision=precision, truncation=truncation, censored=censored)
    return from_caller(ParametricMode, formula, data, family=family, **options)
