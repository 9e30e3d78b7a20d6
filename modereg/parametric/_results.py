"""The results of parametric mode regression."""

import contextlib
import functools
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._docs import documented
from .._errors import (
    DataError,
    InferenceWarning,
    NotAvailableError,
    Remark,
    RemovedDataError,
    each_warning_once,
    warn,
)
from .._options import generator
from .._typing import Seed
from ..base._habits import unavailable
from ..base._results import Results, from_fit
from ..base._solution import rows_of
from ..base._summary import Cells, Facts, number
from ..effects._prediction import Interval, Prediction
from ..inference._cov_types import COV_TYPES
from ..inference._equations import EffectEquations
from ..inference.sampling._structure import Sampling
from ..selection._selection import Regularized, refit_effects
from . import _statistics
from ._absorbed import effect_equations
from ._description import family_facts, limit_facts, meaning
from ._diagnostics import (
    quantile_residuals,
)
from ._distributions import conditional_distributions, precisions, prediction_intervals
from ._margins import MarginalEffects, check_effects, marginal_effects
from ._mode_test import ModeTest, mode_remarks, mode_table, mode_test, quick_mode_test
from ._nesting import check_nested, likelihood_ratio
from ._plots import plot_density, plot_qq, plot_survival
from ._remarks import ageing_remarks, edge_remarks
from ._specification import UNTESTED, Fitted, ParametricSpecification
from .likelihood._likelihood import link_label
from .likelihood._probability import fitted_distribution


@documented()
class ParametricModeResults(Results, tag="ParametricModeResults"):
    """The results of `GammaMode` and `ParametricMode`; see also `Results`.

    ``params`` holds the coefficients of the mode, then ``log_phi`` and the other coefficients of
    the precision model, then any coefficients of ``shape=``, and last any constant shape
    parameters.

    Notes
    -----
    With the scores s of the observations and the Hessian H of the log-likelihood, the default
    covariance matrix is the sandwich estimator::

        H^-1 (sum_i s_i s_i') H^-1.

    These standard errors are robust to a misspecified variance, but they do not correct the bias of
    the mode under a misspecified family. The summary reports `test_mode`, which tests for that
    bias.

    References
    ----------
    {thesis}
    Section 3.2.

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> round(gammamode("bmi ~ age + sex", datasets.load_bmi()).fit().phi, 2)
    17.12
    """

    _spec: ParametricSpecification
    _title = "Mode Regression Results"
    _untested = UNTESTED
    _kept = (*Results._kept, "_mode_test", "_printed_test", "_edge_remarks")

    @documented()
    def predict(
        self, exog: Any = None, transform: bool = True, offset: Any = None, exposure: Any = None
    ) -> Any:
        """Predict the conditional mode. For a Dask frame, the result is a lazy Series.

        Parameters
        ----------
        {new_exog, transform, new_offset, new_exposure}
        """
        return self._fit.solution.predict(exog, transform, offset=offset, exposure=exposure)

    @property
    def phi(self) -> Any:
        """The precision: a scalar, or one value per observation if it depends on regressors."""
        if self._spec.constant_precision:
            return float(np.exp(self._params[self._spec.k_exog]))
        return self._fit.solution.for_each_row(precisions)

    @documented()
    def get_distribution(
        self,
        exog: Any = None,
        transform: bool = True,
        precision: Any = None,
        offset: Any = None,
        exposure: Any = None,
        shape: Any = None,
    ) -> Any:
        """The fitted conditional distribution of each observation, untruncated and uncensored.

        Parameters
        ----------
        {new_exog, transform}
        {new_precision, new_offset, new_exposure, new_shape}

        Returns
        -------
        scipy.stats frozen distribution

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> fit = gammamode("bmi ~ age", datasets.load_bmi()).fit()
        >>> fit.get_distribution({"age": [40]}).sf(30).round(2)
        array([0.46])
        """
        at, _ = conditional_distributions(
            self._fit.solution, exog, transform, precision, shape, offset=offset, exposure=exposure
        )
        return fitted_distribution(self._spec.likelihood.family, *at(self._params))

    @documented()
    def get_prediction(
        self, exog: Any = None, transform: bool = True, offset: Any = None, exposure: Any = None
    ) -> Prediction:
        """Predict the conditional mode, with standard errors and confidence intervals.

        A prediction interval for a new observation is included if `exog` contains the regressors of
        the precision model.

        Parameters
        ----------
        {new_exog, transform, new_offset, new_exposure}
        """
        options = {"precision": None, "shape": None, "offset": offset, "exposure": exposure}
        of_responses = None
        with each_warning_once():
            rows = rows_of(self._spec, exog, transform, offset=offset, exposure=exposure)
            with contextlib.suppress(DataError):
                of_responses = self._observation_interval(exog, transform, **options)
        return self._prediction(rows, of_responses)

    def _observation_interval(self, exog: Any, transform: bool, **options: Any) -> Interval:
        distribution = self.get_distribution(exog, transform, **options)
        return lambda alpha: np.column_stack(distribution.interval(1 - alpha))

    @documented()
    def prediction_interval(
        self,
        new: Any = None,
        coverage: float = 0.9,
        shortest: bool = True,
        transform: bool = True,
        *,
        precision: Any = None,
        shape: Any = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """Prediction interval for a new response, from the fitted conditional distribution.

        The shortest interval is the highest-density interval, so it contains the mode. The interval
        ignores the sampling error of the estimates, and applies to a response that is neither
        truncated nor censored.

        Parameters
        ----------
        {new_new, new_coverage, shortest, transform}
        {new_precision, new_shape, new_offset, new_exposure}

        Returns
        -------
        DataFrame
            With the columns ``lower`` and ``upper``.

        Examples
        --------
        >>> from modereg import datasets, parametricmode
        >>> fit = parametricmode("bmi ~ age", datasets.load_bmi(), "flexible").fit()
        >>> fit.prediction_interval({"age": [40]}).round()
           lower  upper
        0   19.0   40.0
        """
        options = {"precision": precision, "shape": shape, "offset": offset, "exposure": exposure}
        return self._response_intervals(new, coverage, shortest, transform, **options)

    def _response_intervals(
        self, new: Any, coverage: float, shortest: bool, transform: bool, **options: Any
    ) -> pd.DataFrame:
        return prediction_intervals(
            self._fit.solution, None, new, coverage, shortest, transform, **options
        )

    def test_mode(self) -> ModeTest:
        """Specification test of whether the fitted mode equals the mode of the data.

        If the family is misspecified, the fitted mode can be biased, and robust standard errors do
        not correct the bias. The test allows for the fit's weights, clustering or serial
        correlation, censoring and truncation. The summary reports the test, using 10,000
        observations if the sample is larger.

        Returns
        -------
        ModeTest
            Has ``statistic``, ``pvalue`` and ``df``, and ``distance``, which is the mode of the
            data minus the fitted mode. A large sample rejects any family, so judge the size of the
            bias from ``distance`` and its confidence interval, ``distance_interval``.

        Notes
        -----
        With the normal scores ``z = ndtri(F(y | x))``, the normal score a of the mode, and a
        Gaussian kernel K with bandwidth 1/2, the null hypothesis is::

            E[x ((z - a) K(z - a) - its mean for a standard normal z)] = 0.

        This is a conditional moment test (Newey 1985; Tauchen 1985). Absorbed fixed effects share
        one moment condition, whereas dummy variables have one each. With clustering or serial
        correlation, the statistic has Rao and Scott's second-order correction.

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> gammamode("bmi ~ age + sex", datasets.load_bmi()).fit().test_mode().pvalue < 0.001
        True
        """
        if isinstance(self._mode_test, str):
            raise (NotAvailableError if self._spec.source.has_rows else RemovedDataError)(
                self._mode_test
            )
        return self._mode_test

    @property
    def _diagnosed(self) -> Fitted:
        """The fit whose residuals the diagnostics examine."""
        return self._fit.solution

    def _tested(self, test: Callable[[Fitted, Sampling], Any]) -> Any:
        """The result of a mode specification test, or the reason why it is unavailable."""
        sampling = self._fit.covariance.sampling
        if not self._spec.source.has_rows:
            return "test_mode needs the estimation data, which remove_data() has removed."
        if sampling is None:  # Storage formats 1 and 2 did not always save the clusters or lags.
            return "test_mode needs the clusters or lags, which were not saved. Refit the model."
        try:
            return test(self.corrected._diagnosed, sampling)
        except NotAvailableError as error:
            return str(error)

    @functools.cached_property
    def _mode_test(self) -> ModeTest | str:
        return self._tested(mode_test)

    @functools.cached_property
    def _printed_test(self) -> ModeTest | str:
        """The test that the summary reports, computed on a subsample if the sample is large."""
        return self._tested(quick_mode_test) or self._mode_test

    @property
    def _summary_test(self) -> ModeTest | None:
        found = self._printed_test if self.converged else ""
        return None if isinstance(found, str) else found

    def _cautions(self) -> list[Remark]:
        return ageing_remarks(self._spec, self._cov) if self._spec.family == "gompertz" else []

    @functools.cached_property
    def _edge_remarks(self) -> list[Remark]:
        return edge_remarks(self.corrected._diagnosed)

    def _late_remarks(self) -> list[Remark]:
        if self._summary_test:
            return mode_remarks(self._spec, self._summary_test) or self._edge_remarks
        if not self.converged:
            return []
        return [Remark.note(f"The mode specification test is not reported: {self._printed_test}")]

    def _more_tables(self) -> list[Cells]:
        return [mode_table(self._spec, self._summary_test)] if self._summary_test else []

    def quantile_residuals(self, seed: Seed = None) -> Any:
        """Quantile residuals, standard normal under correct specification (Dunn and Smyth 1996).

        The residuals allow for truncation. The residual of a censored observation is drawn at
        random from its censoring interval.

        Parameters
        ----------
        seed : int or Generator, optional
            The seed of the random draws for censored observations.

        Returns
        -------
        Series or ndarray

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> fit = gammamode("bmi ~ age", datasets.load_bmi()).fit()
        >>> print(fit.quantile_residuals().std().round(2))
        1.0
        """
        solution = self._diagnosed
        if self._spec.source.in_memory:
            return quantile_residuals(solution, seed)
        root = int(generator(seed).integers(2**32))

        def of_partition(part: Fitted) -> Any:
            # Each partition has its own random stream, seeded from its data.
            return quantile_residuals(part, root + zlib.crc32(part.spec.sample.endog.tobytes()))

        return solution.for_each_row(of_partition)

    @property
    def resid_quantile(self) -> Any:
        """The quantile residuals, as returned by ``quantile_residuals()``."""
        return self.quantile_residuals()

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: dict[Any, float] | None = None,
        dummy: bool = False,
        count: bool = False,
    ) -> MarginalEffects:
        """Marginal effects of the regressors on the mode, with delta-method standard errors.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            "overall" gives average marginal effects. The others evaluate the effects at that value
            of the regressors, with any offset and fixed effects at their means.
        method : {"dydx", "eyex", "dyex", "eydx"}
            A derivative, an elasticity or a semi-elasticity.
        atexog : dict, optional
            Values at which to hold regressors fixed, keyed by name or position.
        dummy : bool
            For a 0/1 regressor, report the discrete change from the base category instead of the
            derivative.
        count : bool
            For any other integer-valued regressor, report half the change from one unit below to
            one unit above, as statsmodels does, instead of the derivative.

        Returns
        -------
        MarginalEffects

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> fit = gammamode("bmi ~ age + sex", datasets.load_bmi()).fit()
        >>> fit.get_margeff(dummy=True).margeff.round(2)
        array([-0.85, -0.  ])
        """
        spec = self._spec
        if spec.layout.curves("exog"):
            spec.refuse_smooths("get_margeff", "Use average_effects.", NotAvailableError)
        request = check_effects(at, method, atexog, dummy, count)
        effects, gradient, by_level = marginal_effects(self._fit.tested, request)
        cov = gradient @ self._cov[: spec.k_exog, : spec.k_exog] @ gradient.T
        # Recover each covariance from the variance of the sum of two marginal effects.
        if by_level.any():
            first, second = np.triu_indices(len(effects))
            sums = (part[first] + part[second] for part in (effects, gradient, by_level))
            cov[first, second] = cov[second, first] = self._estimands(*sums).errors ** 2
            variances = np.diag(cov) / 4
            cov = (cov - variances - variances[:, None]) / 2
        names = [spec.names[j] for j in spec.slopes]
        return MarginalEffects(self, names, effects, cov, request.method, request.at)

    def compare_lr_test(self, restricted: "ParametricModeResults") -> tuple[float, float, int]:
        """Likelihood ratio test of a restricted model against this model.

        The test assumes a correctly specified family and independent, unweighted observations,
        whatever the `cov_type`. `wald_test` needs none of these assumptions.

        Parameters
        ----------
        restricted : ParametricModeResults
            The results of a nested model with fewer parameters, fitted to the same observations.

        Returns
        -------
        statistic, pvalue, df

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> data = datasets.load_bmi()
        >>> full = gammamode("bmi ~ age + sex", data, precision="age + sex").fit()
        >>> round(full.compare_lr_test(gammamode("bmi ~ age + sex", data).fit())[0], 1)
        154.4
        """
        if isinstance(self, Regularized) or isinstance(restricted, Regularized):
            raise NotAvailableError("The likelihood ratio test does not hold for penalised fits.")
        for own in (self._spec, restricted._spec):
            advice = "Compare the fits by their AIC, or see the tests in smooths."
            own.refuse_smooths("The likelihood ratio test", advice, NotAvailableError)
        df = self._fit.free - restricted._fit.free
        if df <= 0:
            raise ValueError("The restricted fit must have fewer parameters than this one.")
        check_nested(self._spec, restricted._spec)
        if not _statistics.is_chi_squared(self):
            warn(
                "The likelihood ratio statistic is not chi-squared with sampling weights or "
                "dependent observations, so its p-value is not valid. Use wald_test.",
                InferenceWarning,
            )
        return likelihood_ratio(self.llf, restricted.llf, df)

    # The names of statsmodels' maximum likelihood results.

    llnull = functools.cached_property(_statistics.null_likelihood)
    llr = property(_statistics.llr)
    llr_pvalue = property(_statistics.llr_pvalue)
    pseudo_rsquared = _statistics.pseudo_rsquared
    prsquared = property(_statistics.pseudo_rsquared, doc="Cox and Snell's pseudo R-squared.")
    score_test = _statistics.score_test
    resid_pearson = property(_statistics.resid_pearson)
    covjac = property(_statistics.covjac)
    covjhj = property(_statistics.covjhj)
    bsejac = property(lambda self: np.sqrt(np.diag(self.covjac)), doc="From `covjac`.")
    bsejhj = property(lambda self: np.sqrt(np.diag(self.covjhj)), doc="From `covjhj`.")
    score_obsv = property(lambda self: self.model.score_obs(self._params), doc="The scores.")
    hessv = property(lambda self: self.model.hessian(self._params), doc="The Hessian.")
    endog = property(lambda self: self._spec.sample.endog, doc="The response.")
    exog = property(lambda self: self._spec.sample.exog, doc="The regressors of the mode.")
    df_modelwc = from_fit("free")
    bootstrap = unavailable("To bootstrap the estimates, use fit(cov_type='bootstrap').")
    get_nlfun = unavailable("For a nonlinear function of the parameters, use nlcom.")
    get_distribution_params = unavailable("For the fitted distribution, use get_distribution.")
    set_null_options = unavailable("The null model has no options. Use compare_lr_test.")

    @property
    def fitted_precision(self) -> Any:
        """The precision phi of each observation."""
        return self._fit.solution.for_each_row(precisions)

    def get_influence(self) -> Any:
        """Measure each observation's influence on the estimates, by one Newton step without it.

        Returns
        -------
        statsmodels.stats.outliers_influence.MLEInfluence
            With ``d_params``, ``dfbetas``, ``cooks_distance``, ``hat_matrix_diag``,
            ``summary_frame()`` and ``plot_influence()``. Its residuals are the quantile residuals.

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> gammamode("bmi ~ age", datasets.load_bmi()).fit().get_influence().d_params.shape
        (5175, 3)
        """
        from ._influence import influence  # Its base class is slow to import.

        return influence(self)

    def plot_qq(
        self, alpha: float = 0.05, seed: Seed = None, ax: Any = None, by: Any = None
    ) -> Any:
        """Plot the quantile residuals against normal quantiles, with a pointwise envelope.

        The envelope is exact for known parameters, and therefore slightly conservative for
        estimated ones.

        Parameters
        ----------
        alpha : float
            The probability that a given point lies outside the envelope if the model is correctly
            specified.
        seed : int or Generator, optional
            The seed of the random draws for censored observations.
        ax : matplotlib Axes, optional
        by : str or array_like, optional
            A grouping variable. One panel is drawn for each of its values.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> figure = gammamode("bmi ~ age", datasets.load_bmi()).fit().plot_qq(by="sex")
        """
        return plot_qq(self._diagnosed, alpha, seed, ax, by)

    def plot_density(self, ax: Any = None, by: Any = None) -> Any:
        """Plot the fitted density over the data, with its mode, median and mean marked.

        The curve is the average of the fitted conditional densities, within any truncation limits.
        With censored data, the histogram shows the Kaplan-Meier estimate, in which an
        interval-censored observation is placed at its midpoint. A very skewed response is drawn on
        a log axis. The heights are still those of the density of the response, not of its log, so
        the curve peaks at the mode of the response. If the response is rounded, the bins are
        aligned with its possible values.

        Parameters
        ----------
        ax : matplotlib Axes or a list of them, optional
            The axes to draw on, one for each group.
        by : str or array_like, optional
            A grouping variable. Each of its values gets a panel.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> figure = gammamode("bmi ~ age", datasets.load_bmi()).fit().plot_density()
        """
        return plot_density(self._diagnosed, by, ax)

    @documented()
    def plot_survival(self, by: Any = None, ax: Any = None) -> Any:
        """Plot the average fitted survival curve with the Kaplan-Meier estimate.

        Both curves are conditional on any truncation. With delayed entry, each observation is at
        risk from its lower limit, and the curves start when ten are at risk. An interval-censored
        observation is placed at its midpoint.

        Parameters
        ----------
        {curves_by, ax}

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> bmi = datasets.load_bmi().eval("seen = bmi < 35").eval("bmi = bmi.clip(0, 35)")
        >>> figure = gammamode("bmi ~ sex", bmi, event="seen").fit().plot_survival(by="sex")
        """
        return plot_survival(self._diagnosed, by, ax)

    def _meaning(self) -> str:
        return meaning(self._spec)

    def _facts(self) -> Facts:
        spec = self._spec
        precision = ("Precision phi", number(self.phi) if spec.constant_precision else "varies")
        return [
            ("Method", "Penalised likelihood" if spec.curves else "Maximum likelihood"),
            *family_facts(spec),
            precision,
            *limit_facts(spec),
        ]

    def _table_statistics(self) -> dict[str, Any]:
        return super()._table_statistics() | {"Link": link_label(self._spec.link)}

    def _quantity(self) -> str:
        return f"mode ({self._spec.family})"

    def _effect_equations(self) -> EffectEquations:
        model_based = COV_TYPES[self.cov_type].rule.model_based
        if self.jackknife:
            return effect_equations(self._spec, self._plain_params, model_based)
        return refit_effects(
            self._spec,
            self._fit.fixed,
            lambda spec, kept: effect_equations(spec, self._center[kept], model_based),
        )


@documented()
class RegularizedModeResults(Regularized, ParametricModeResults, tag="RegularizedModeResults"):
    """The results of `ParametricMode.fit_regularized`; see also `Regularized`.

    The log-likelihood is evaluated at the penalised estimates. Marginal effects come from the
    unpenalised refit on the selected regressors.

    Notes
    -----
    ``params`` maximises::

        loglike(b) / n - alpha sum_j |b_j| / |b_j unpenalised|.

    References
    ----------
    {binary_paper}
    Section 3 uses this penalty.

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> model = gammamode("bmi ~ age + sex + smoking", datasets.load_bmi())
    >>> figure = model.fit_regularized("bic").plot_path()
    """
