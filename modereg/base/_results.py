"""The base class of the results of all models."""

import copy
import functools
import operator
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary import Summary
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from .._docs import documented
from .._errors import (
    FitError,
    InferenceWarning,
    Kind,
    NotAvailableError,
    Remark,
    RemovedDataError,
    listing,
    warn,
    warnings_first,
)
from .._options import check_number
from .._typing import Array
from ..data._source import NO_ROWS
from ..effects._prediction import Interval, Prediction, Rows
from ..effects._scales import is_linear, log_ratio_factor, logged_response
from ..formula._input import Layout
from ..inference import _hypotheses
from ..inference._absorbed import EffectCovariance, level_indicators
from ..inference._degrees import ClusterShares, Degrees
from ..inference._equations import EffectEquations
from ..inference._intervals import (
    Credible,
    Estimands,
    Reference,
    Wald,
    equal_tails,
    t_ratios,
    zero_variance,
)
from ..inference.sampling._structure import Sampling
from ..storage._tagged import Tagged
from . import _reporting, _smooth_table
from ._covariances import cluster_shares, fixed_effect_degrees
from ._fit import Fit
from ._habits import unavailable
from ._maketables import Column, coefficient_frame, register_extractor
from ._model import Model, no_likelihood, with_specification
from ._reported import Reported, covariance_facts, sample_facts
from ._reporting import AverageRequest
from ._solution import rows_of
from ._specification import Specification
from ._summary import (
    Cells,
    Facts,
    build_summary,
    coefficient_rows,
    column_format,
    inference_header,
    ratio_tables,
)
from ._summary2 import summary2

_EFFECTIVE_DF = (
    "Each t test's degrees of freedom (df) are based on the effective number of {unit}, which "
    "is smaller when a few {unit} dominate. To give every test G - 1 degrees of freedom for G "
    "{unit}{origin}, pass use_t=True."
)
_SMALL_DOMAIN = (
    "A coefficient that depends on few sampling units has fewer degrees of freedom (df) than the "
    "design. To give every test the design's, as R and Stata do, pass use_t=True."
)


class _FitAttribute:
    """A results attribute that is read from the fit. As in statsmodels, users may assign to it."""

    def __init__(self, path: str, convert: Callable[[Any], Any] | None) -> None:
        self._read = operator.attrgetter(f"_fit.{path}")
        self._convert = convert

    def __get__(self, result: Any, owner: type | None = None) -> Any:
        if result is None:
            return self
        value = self._read(result)
        return self._convert(value) if self._convert else value


def from_fit(path: str, convert: Callable[[Any], Any] | None = None) -> Any:
    """An attribute of a results class whose value is at this dotted path in the fit."""
    return _FitAttribute(path, convert)


@documented()
class Results(Tagged, LikelihoodModelResults):
    """The estimates of a fitted model, with standard errors, tests and predictions.

    The results of every model share this interface, which follows statsmodels. Vectors and matrices
    are labelled pandas objects if the data were labelled, and arrays otherwise.

    Attributes
    ----------
    model : Model
        A copy of the model that belongs to this result and records the options of the fit.
    converged : bool
        Whether the estimation converged.
    cov_type : str
        The name of the covariance estimator.
    nobs, df_model, df_resid : int
        The number of observations, the number of free coefficients excluding the intercept, and the
        number of observations minus the number of free parameters. A smooth term counts with its
        effective degrees of freedom, which need not be a whole number.
    notes : list of str
        The notes and warnings that the summary prints.
    format_version : int
        The version of the file format in which the result is saved.

    Notes
    -----
    Every frequentist estimator solves estimating equations ``sum_i s_i(theta) = 0``. If J is the
    Jacobian of that sum, the sandwich covariance matrix of the estimates is::

        J^-1 M J^-T,

    where M is the variance of the sum under the dependence that `cov_type` allows.

    References
    ----------
    {thesis}

    {zqr_paper}

    {binary_paper}

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> result = gammamode("bmi ~ age + sex", datasets.load_bmi()).fit()
    >>> result.conf_int().loc["sex[T.male]"].round(3).tolist()
    [-0.044, -0.017]
    """

    scale = 1.0
    _shows_nuisance = False
    _is_unwrapped = False  # See `_results`.
    _title = "Regression"
    # Parameters for which zero is not a meaningful null hypothesis.
    _untested: ClassVar[Collection[str]] = ()
    # Cached statistics that require the data, and are computed before the data are removed.
    _kept: ClassVar[tuple[str, ...]] = ("_degrees",)

    converged: bool = from_fit("converged")
    cov_type: str = from_fit("covariance.kind")
    cov_kwds: dict[str, Any] = from_fit("covariance.options", dict)
    use_t: bool = from_fit("uses_t")
    jackknife: bool = from_fit("jackknife")
    nobs: int = from_fit("spec.nobs")
    df_model: float = from_fit("df_model")
    df_resid: float = from_fit("df_resid")
    df_resid_inference: float = from_fit("df_resid_inference")
    k_constant: int = from_fit("spec.layout.has_constant", int)

    _fit: Fit[Any]
    _spec: Specification = from_fit("spec")
    _layout: Layout = from_fit("spec.layout")
    _names: list[str] = from_fit("spec.names")
    _params: Array = from_fit("params")
    _center: Array = from_fit("tested.params")
    _cov: Array = from_fit("covariance.matrix")

    def __init__(self, model: Model, fit: Fit[Any]) -> None:
        self.model = with_specification(model, fit.spec)
        self._fit = fit
        covariance = fit.covariance
        remarks = list(covariance.remarks)
        if not covariance.refused:
            remarks += self._check_numbers()
            remarks += [] if fit.converged else [Remark.failure(self._nonconvergence())]
        remarks += [*fit.remarks, *fit.spec.layout.remarks(), *self._cautions()]
        self._fit = replace(fit, remarks=remarks, converged=bool(fit.converged), equations=None)
        for remark in remarks:
            remark.announce()

    def _check_numbers(self) -> list[Remark]:
        """Raise if an estimate has no variance, or warn if the sampling structure is the cause."""
        variances = np.diag(self._cov)
        is_withheld = np.isnan(self._errors) & np.isfinite(variances)
        bad = ~(
            np.isfinite(self._params) & np.isfinite(variances) & (is_withheld | (variances > 0))
        )
        names = [self._names[j] for j in np.flatnonzero(bad) if j not in self._fit.fixed]
        if names:
            raise FitError(
                f"The estimate of {listing(names)} has no finite, positive variance: these data "
                "do not identify it, or the model fits them exactly. Check the specification."
            )
        withheld = [self._names[j] for j in np.flatnonzero(is_withheld)]
        return [Remark.doubt(zero_variance(withheld))] if withheld else []

    def _nonconvergence(self) -> str:
        return "The fit did not converge, so the estimates and standard errors are unreliable."

    def _cautions(self) -> list[Remark]:
        """Return the notes and warnings that are derived from the confidence intervals."""
        return []

    def _late_remarks(self) -> list[Remark]:
        """Return the notes and warnings that are too slow to compute except for the summary."""
        return []

    @functools.cached_property
    def notes(self) -> list[str]:
        """The notes on the fit, including every warning that the summary prints."""
        warnings = [remark for remark in self._late_remarks() if remark.kind is not Kind.NOTE]
        return [*warnings, *self._fit.remarks]

    # The estimates.

    def _by_name(self, values: Array) -> Any:
        if self._is_unwrapped or not self._layout.labelled:
            return values.copy()
        kind = pd.Series if values.ndim == 1 else pd.DataFrame
        return kind(values, index=self._names, copy=True)

    @property
    def params(self) -> Any:
        """The parameter estimates."""
        return self._by_name(self._params)

    @property
    def params_corrected(self) -> Any:
        """The estimates on which standard errors, tests and confidence intervals are based.

        In kernel mode and binary quantile regression, they are corrected for smoothing bias. After
        the lasso, they are the post-lasso (refitted) estimates. Otherwise they equal ``params``.
        """
        return self._by_name(self._center)

    @property
    def params_uncorrected(self) -> Any:
        """The estimates before the jackknife or `corrected` was applied; otherwise ``params``."""
        return self._by_name(self._plain_params)

    @property
    def _plain_params(self) -> Array:
        return self._params if self._fit.uncorrected is None else self._fit.uncorrected

    @property
    def corrected(self) -> Self:
        """The results with `params_corrected` in place of ``params``, for tables and predictions.

        If the fit has no separate corrected estimates, the results are returned unchanged.

        Examples
        --------
        >>> from modereg import datasets, kernelmode
        >>> fit = kernelmode("bmi ~ age + sex", datasets.load_bmi()).fit()
        >>> fit.corrected.params.equals(fit.params_corrected)
        True
        """
        if not self._fit.has_two_estimates:
            return self
        twin = copy.copy(self)
        twin._fit = self._fit.corrected()
        twin.model = copy.copy(self.model)
        return twin

    def fixef(self) -> dict[str, pd.Series]:
        """Return the estimated fixed effects, on the scale of the linear predictor.

        Returns
        -------
        dict of Series
            For each term after ``|`` in the formula, the fixed effect of each group. The term with
            the most groups includes the intercept. In every other term, the first group of each
            connected set is normalised to zero.

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> fit = gammamode("bmi ~ age | sex", datasets.load_bmi()).fit()
        >>> fit.fixef()["sex"].round(2).to_dict()
        {'female': 3.36, 'male': 3.33}
        """
        absorbed = self._layout.absorbed
        if absorbed is None or self._fit.fixef is None:
            raise NotAvailableError(
                "The model has no fixed effects. To include them, use a formula such as "
                "'y ~ x | firm'."
            )
        parts = zip(absorbed.names, self._fit.fixef, absorbed.levels)
        return {
            name: pd.Series(values, levels, name=name, copy=True) for name, values, levels in parts
        }

    @property
    def llf(self) -> float:
        """The log-likelihood, where the model has one."""
        if self._fit.llf is None:
            raise no_likelihood(self.model)
        return float(self._fit.llf)

    @property
    def aic(self) -> float:
        """Akaike's information criterion, counting every free parameter."""
        return -2 * self.llf + 2 * self._fit.free

    @property
    def bic(self) -> float:
        """The Bayesian (Schwarz) information criterion, counting every free parameter."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._fit.free

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """Whether the estimation ``converged`` and, with a likelihood, ``fopt = -llf / nobs``."""
        objective = {} if self._fit.llf is None else {"fopt": -self._fit.llf / self.nobs}
        return {"converged": self.converged, **objective}

    @property
    def mle_settings(self) -> dict[str, Any]:
        """The covariance options of the fit, under the name that statsmodels gives its settings."""
        return {"cov_type": self.cov_type, "cov_kwds": self.cov_kwds}

    llnull = llr = llr_pvalue = score_test = get_influence = unavailable(
        "llnull, llr, llr_pvalue, score_test and get_influence need the unpenalised maximum of a "
        "smooth likelihood, as in gammamode and parametricmode. To test regressors, use wald_test."
    )

    # Standard errors, confidence intervals and tests.

    @property
    def _reference(self) -> Reference:
        degrees = self._degrees if self._fit.has_effective_df else None
        negligible = self._fit.covariance.negligible
        return Reference(self.use_t, self.df_resid_inference, degrees, negligible)

    @property
    def _inference(self) -> Wald:
        """The object that computes all confidence intervals and tests of this result."""
        return Wald(self._center, self._cov, self._reference)

    @functools.cached_property
    def _degrees(self) -> Degrees:
        """The clusters and bootstrap replications behind the covariance, for joint tests."""
        covariance = self._fit.covariance
        sampling, draws = covariance.sampling, covariance.bootstrap_draws
        if sampling is None:  # As in older files.
            ways = [ClusterShares(covariance.clusters or 0)] if covariance.counts_clusters else []
            degrees = Degrees(ways, design_df=covariance.design_df)
        else:
            spec = self._spec
            kept = [j for j in spec.leading() if j < spec.k_exog]
            kept += range(spec.k_exog, len(spec.names))
            kept = [j for j in kept if self._fit.fixed.get(j) != "dropped"]
            degrees = sampling.degrees(
                functools.partial(cluster_shares, self._spec, sampling, kept)
            )
        return replace(degrees, replications=None if draws is None else len(draws))

    @property
    def _has_noise(self) -> bool:
        """Whether the covariance comes from so few draws or clusters that joint tests are F."""
        return self.use_t or self._fit.covariance.bootstrap_draws is not None

    @property
    def bse(self) -> Any:
        """The standard errors of the estimates; zero for a parameter that is held fixed."""
        return self._by_name(self._errors)

    @property
    def df_effective(self) -> Any:
        """The degrees of freedom of each parameter's t test; infinite for a z test.

        With clustered standard errors, they are based on the effective number of clusters. This is
        below the actual number if the clusters differ in size or if a regressor varies mostly
        between clusters. With ``use_t=True``, every test uses the number of clusters minus one.
        In a survey, they are the design's, unless a coefficient depends on few sampling units.

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> model = gammamode("bmi ~ sex", datasets.load_bmi())
        >>> fit = model.fit(cov_type="cluster", cov_kwds={"groups": "age"})
        >>> fit.df_resid_inference, round(fit.df_effective["sex[T.male]"])
        (60, 46)
        """
        count = len(self._names)
        df = self._reference.of(np.eye(count)).df if self.use_t else np.inf
        return self._by_name(np.full(count, df, dtype=float))

    @property
    def _errors(self) -> Array:
        reference = Reference(False, np.inf, negligible=self._fit.covariance.negligible)
        errors = np.sqrt(np.maximum(np.diag(self._cov), 0))
        return reference.usable(errors, np.eye(len(self._cov)))

    @property
    def _is_untested(self) -> Array:
        k = self._spec.k_exog
        return np.array([j >= k and name in self._untested for j, name in enumerate(self._names)])

    @property
    def tvalues(self) -> Any:
        """The t or z statistics for the null hypothesis that each parameter is zero.

        They are consistent with `conf_int`, and are NaN for a parameter that is held fixed.
        """
        inference = self._inference
        statistics = inference.statistics(inference.parameters())
        ratios = t_ratios(self._center, self._errors)
        return self._by_name(np.where(self._is_untested, ratios, statistics))

    @property
    def pvalues(self) -> Any:
        """The two-sided p-values for the null hypothesis that each parameter is zero.

        They are NaN for tau, sigma and log_phi, for which zero is not a meaningful null hypothesis.
        """
        inference = self._inference
        values = inference.pvalues(inference.parameters())
        return self._by_name(np.where(self._is_untested, np.nan, values))

    def _intervals(self, alpha: Any) -> Array:
        inference = self._inference
        return inference.intervals(inference.parameters(), alpha)

    def _bias_remarks(self) -> list[Remark]:
        """Warn if an uncorrected estimate lies outside the bias-corrected confidence interval."""
        low, high = self._intervals(0.05).T
        outside = np.flatnonzero(((self._params < low) | (self._params > high)) & (low < high))
        text = (
            f"The uncorrected estimate of {listing(self._names[j] for j in outside)} lies outside "
            "the bias-corrected 95% confidence interval, so its smoothing bias is large. The "
            "intervals are valid, but params and predict() are uncorrected. Use result.corrected "
            "for reporting and prediction."
        )
        # The intercept is seldom of interest, so it gets only a note.
        kind = Kind.DOUBT if set(outside) - {self._layout.constant} else Kind.NOTE
        return [Remark(kind, text)] if len(outside) else []

    def conf_int(self, alpha: float = 0.05, *, percentile: bool = False) -> Any:
        """Compute the ``1 - alpha`` confidence interval of each parameter.

        Parameters
        ----------
        alpha : float
            The significance level. The default gives 95% confidence intervals.
        percentile : bool
            Whether to return bootstrap percentile intervals, for a fit with
            ``cov_type="bootstrap"``. They require many replications: use ``nrep`` of 1,000 or more.

        Returns
        -------
        DataFrame or ndarray
            The lower and upper limits, as two columns.

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> fit = gammamode("bmi ~ sex", datasets.load_bmi()).fit(cov_type="bootstrap")
        >>> fit.conf_int(percentile=True).loc["sex[T.male]"].round(2).tolist()
        [-0.04, -0.02]
        """
        check_number("alpha", alpha, 0, 1)
        if not percentile:
            return self._by_name(self._intervals(alpha))
        draws = self._fit.covariance.bootstrap_draws
        if draws is None:
            raise ValueError("Percentile intervals need a fit with cov_type='bootstrap'.")
        # The draws are of the uncorrected estimate, so they omit the variance of the correction.
        if self.jackknife:
            deviations = draws - np.median(draws, axis=0)
            draws = self._center + deviations * np.nan_to_num(
                t_ratios(self._errors, draws.std(axis=0, ddof=1))
            )
        return self._by_name(np.quantile(draws, equal_tails(alpha), axis=0).T)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance matrix of the estimates, or of a subset or linear combinations."""
        normal = _hypotheses.normal_results(self.model, self._inference)
        cov = np.array(normal.cov_params(r_matrix, column, scale, cov_p, other))
        if r_matrix is None and column is None and self._layout.labelled:
            return pd.DataFrame(cov, index=self._names, columns=self._names)
        return cov

    @property
    def normalized_cov_params(self) -> Any:
        """The covariance matrix of the estimates, equal to ``cov_params()``."""
        return self.cov_params()

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, such as ``"age = 0"``."""
        reference = self._reference._replace(use_t=self.use_t if use_t is None else use_t)
        inference = replace(self._inference, reference=reference)
        test = _hypotheses.t_test(self.model, inference, r_matrix, cov_p)
        _hypotheses.warn_of_nuisance(self._names, self._is_untested, r_matrix, is_joint=False)
        return test

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, such as ``"age = 0, sex[T.male] = 0"``.

        With clustered standard errors, the test is Hotelling's F test, with denominator degrees of
        freedom based on the effective number of clusters. ``use_f=False`` gives the unadjusted
        chi-squared statistic.

        Raises
        ------
        FitError
            If the covariance matrix of the restrictions is singular, or if there are too few
            clusters for the number of restrictions.
        """
        options = (cov_p, invcov, use_f, df_constraints)
        test = _hypotheses.wald_test(
            self.model, self._inference, lambda: self._degrees, r_matrix, *options, scalar=scalar
        )
        _hypotheses.warn_of_nuisance(self._names, self._is_untested, r_matrix, is_joint=True)
        return test

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Any]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula, such as all dummies of a categorical variable, jointly."""
        test = functools.partial(self.wald_test, scalar=scalar)
        more = (extra_constraints or [], combine_terms or [])
        terms = (self._layout, self._spec.leading())
        return _hypotheses.wald_test_terms(test, *terms, self._inference, skip_single, *more)

    def t_test_pairwise(
        self, term_name: str, method: str = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> MultiCompResult:
        """Compare all pairs of levels of a categorical term, adjusting for multiple testing."""
        return _hypotheses.t_test_pairwise(
            self, self._layout, term_name, method, alpha, factor_labels
        )

    def _effect_equations(self) -> EffectEquations:
        """Return the linearised estimating equations of the fixed effects, if supported."""
        raise NotImplementedError

    @property
    def _sampling(self) -> Sampling:
        """The sampling structure, which is kept for as long as the data are."""
        sampling = self._fit.covariance.sampling
        if sampling is None:
            raise RemovedDataError(NO_ROWS)
        return sampling

    @functools.cached_property
    def _effect_covariance(self) -> EffectCovariance:
        codes = self._spec.sample.arrays["effects"]
        return EffectCovariance(self._effect_equations(), codes, self._sampling, self._cov)

    def _need_effect_errors(self) -> None:
        if self._layout.absorbed and not self._spec.source.has_rows:
            raise RemovedDataError(
                "With fixed effects, these standard errors require the estimation sample, which "
                "remove_data() has removed. Fit the model again, and keep its data."
            )

    def _estimands(self, estimates: Array, gradient: Array, by_level: Any = None) -> Estimands:
        """Apply the delta method, given gradients in the coefficients and the fixed effects."""
        if by_level is None or not (by_level != 0).sum():
            return self._inference.delta_method(estimates, gradient)
        self._need_effect_errors()
        errors = self._effect_errors(gradient, by_level)
        errors[errors <= 1e-12 * np.abs(estimates)] = np.nan  # Zero, apart from rounding error.
        return Estimands(estimates, gradient, errors)

    def _effect_errors(self, gradient: Array, by_level: Any) -> Array:
        refits = self._fit.covariance.refits
        if refits is None or refits.effects is None:
            return self._effect_covariance.errors(gradient, by_level)
        return self._effect_covariance.refit_errors(gradient, by_level, refits)

    def _with_degrees(self, estimands: Estimands, gradient: Array, by_level: Any) -> Estimands:
        """Give the estimands the degrees of freedom of linear functions with these gradients."""
        sampling = self._fit.covariance.sampling
        if by_level is None or not (by_level != 0).sum():
            errors = estimands.errors
            if self._fit.has_effective_df and self._fit.covariance.negligible is not None:
                errors = np.where(self._degrees.in_one_cluster(gradient), np.nan, errors)
            return estimands._replace(contrasts=gradient, errors=errors)
        if not (self._fit.has_effective_df and sampling):
            return estimands._replace(contrasts=None)
        df = fixed_effect_degrees(self._spec, sampling, gradient, by_level)
        return estimands._replace(contrasts=None, df=df)

    # Predictions.

    @property
    def fittedvalues(self) -> Any:
        """The fitted values; lazy for a Dask DataFrame, and None after `remove_data`."""
        return self.predict() if self._spec.source.has_rows else None

    @property
    def resid(self) -> Any:
        """The residuals: the response minus `fittedvalues`."""
        if not self._spec.source.has_rows:
            return None
        if self._is_unwrapped:
            if self._layout.sources.keys() & {"censored", "event", "until"}:
                warn(
                    "These residuals treat censored responses as observed, so their pattern can "
                    "mislead. Use plot_survival or plot_qq.",
                    InferenceWarning,
                )
            # A partial residual adds a term of the linear predictor, so it needs that scale.
            predictor = self._fit.solution.predictor
            fitted, (slopes,) = predictor.response(predictor.linear(rows_of(self._spec)))
            return (self._spec.sample.endog - fitted) / slopes
        return self._fit.solution.for_each_row(lambda part: part.spec.sample.endog - part.predict())

    @documented()
    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Predict the conditional mode or quantile.

        Parameters
        ----------
        {new_exog, transform}

        Returns
        -------
        Series or ndarray
        """
        return self._fit.solution.predict(exog, transform)

    @documented()
    def get_prediction(self, exog: Any = None, transform: bool = True) -> Prediction:
        """Compute predictions with standard errors and confidence intervals.

        Parameters
        ----------
        {new_exog, transform}

        Returns
        -------
        Prediction
            Call its ``summary_frame()`` for a table. Confidence intervals are computed for the
            linear predictor and then transformed by the inverse link. The predictions and their
            intervals are both based on `params_corrected`, so the predictions equal those of
            ``corrected.predict``.
        """
        return self._prediction(rows_of(self._spec, exog, transform))

    def _prediction(self, rows: Rows, observation_interval: Interval | None = None) -> Prediction:
        self._need_effect_errors()
        predictor = self._fit.tested.predictor
        linear = predictor.linear(rows)
        by_level = None
        if rows.levels is not None:
            by_level = level_indicators(rows.levels, list(map(len, predictor.fixef)))
        estimands = self._estimands(linear[0], rows.x, by_level)
        errors = np.abs(predictor.response(linear)[1][0]) * estimands.errors
        inference = self._inference
        # A copy keeps what the intervals need, even if this result's data are removed before then.
        own = copy.copy(self)
        with_degrees = functools.cache(lambda: own._with_degrees(estimands, rows.x, by_level))

        def interval(alpha: float) -> Array:
            return predictor.response(inference.intervals(with_degrees(), alpha)[None])[0]

        predicted = predictor(rows)
        errors[np.isnan(predicted)] = np.nan
        if isinstance(inference, Credible) and not is_linear(predictor.response):
            errors = functools.partial(
                inference.spreads, estimands, lambda draws: predictor.response(draws[None])[0]
            )
        return Prediction(predicted, errors, interval, rows.labels, observation_interval)

    # Quantities derived from the estimates.

    smooths = property(_smooth_table.smooths)
    ratios = _reporting.ratios
    nlcom = _reporting.nlcom
    average_effects = _reporting.average_effects
    average_predictions = _reporting.average_predictions
    plot_effect = _reporting.plot_effect

    def _average_table(self, request: AverageRequest, alpha: float) -> pd.DataFrame:
        return _reporting.tabulated(self, request, alpha)

    def _plotted_specification(self, with_mean: bool) -> Specification:
        """The specification whose data give `plot_effect` its range and its rug."""
        self._need_effect_errors()
        return self._spec

    def _quantity(self) -> str:
        """The name of the quantity that the model predicts, for a legend or a heading."""
        return "mode"

    # The summary, and tables of several fits.

    @property
    def _estimator_name(self) -> str:
        return type(self.model).__name__

    def _facts(self) -> Facts:
        """Return the entries of the summary header that describe the estimator and its settings."""
        return []

    def _fit_facts(self) -> Facts:
        facts = covariance_facts(self._fit.covariance)
        if self._fit.llf is not None:
            criteria = {"Log-Likelihood": self.llf, "AIC": self.aic, "BIC": self.bic}
            facts += [(label, f"{value:.2f}") for label, value in criteria.items()]
        degrees = {"Df Model": self.df_model, "Df Residuals": self.df_resid}
        return facts + [(label, str(round(df, 1))) for label, df in degrees.items()]

    def _all_facts(self, yname: str | None = None) -> Facts:
        layout = self._layout
        facts = [("Dep. Variable", yname or layout.response), ("Model", self._estimator_name)]
        sample = sample_facts(layout, self.nobs, [("Converged", str(self.converged))])
        return [*facts, *self._facts(), *sample, *self._fit_facts()]

    def _footer(self) -> list[str]:
        """Further results that the summary prints as its last lines."""
        return []

    def _meaning(self) -> str:
        """Return the line of the summary that explains how to interpret a coefficient."""
        mode = f"the conditional mode of {self._layout.response}"
        return f"A coefficient is the change in {mode} for a one-unit increase in its regressor."

    def _ratio_meaning(self) -> str:
        logged = logged_response(self._layout)
        quantity = self._quantity().partition(" (")[0]
        subject = (
            f"the conditional {quantity} of {logged.argument if logged else self._layout.response}"
        )
        if logged and quantity == "mode":  # Unlike a quantile, the mode changes under a logarithm.
            subject = f"the antilog of the conditional mode of {self._layout.response}"
        return (
            f"A one-unit increase in a regressor multiplies {subject} by its ratio. The tests are "
            "of a ratio of one."
        )

    def _explanation(self, eform: bool = False) -> list[str]:
        meaning = self._ratio_meaning() if eform else self._meaning()
        lines = [meaning, *_smooth_table.explanation(self._spec.curves)]
        covariance = self._fit.covariance
        if not self._shows_degrees:
            return lines
        if covariance.design_df:
            return [*lines, _SMALL_DOMAIN]
        origin = ", as Stata does" * (covariance.unit == "clusters")
        return [*lines, _EFFECTIVE_DF.format(unit=covariance.unit, origin=origin)]

    @property
    def _shows_degrees(self) -> bool:
        """Whether the summary gives each coefficient's own degrees of freedom."""
        fit = self._fit
        if fit.has_effective_df and fit.covariance.design_df:
            return self._degrees.has_small_domain(np.eye(len(self._names))[self._spec.ordinary])
        return fit.has_effective_df

    def _estimate_columns(self) -> dict[str, Array]:
        """Return the table's columns of estimates by heading. Inference refers to the last one."""
        if self._fit.uncorrected is not None:
            return {"uncorrected": self._fit.uncorrected, "coef": self._params}
        if self._fit.has_two_estimates:
            return {"coef": self._params, "corrected": self._center}
        return {"coef": self._params}

    def _table_numbers(self, alpha: float, eform: bool) -> tuple[Array, Array, Array]:
        """Return the estimate columns, standard errors and intervals; with `eform`, of ratios."""
        estimates = np.column_stack(list(self._estimate_columns().values()))
        errors, intervals = self._errors, self._intervals(alpha)
        if eform:
            own = [j for j in self._spec.ordinary if j < self._spec.k_exog]
            ratios = self.ratios(alpha)
            factor = log_ratio_factor(self._layout, self._spec.inverse_link)
            estimates[own] = np.exp(factor * estimates[own])
            errors[own] = ratios["se"]
            intervals[own] = ratios[["lower", "upper"]]
        return estimates, errors, intervals

    def _coefficient_rows(self, alpha: float, eform: bool = False) -> Cells:
        estimates, errors, intervals = self._table_numbers(alpha, eform)
        absent = "none" if self.converged else "not identified"
        labels = {int(j): absent for j in np.flatnonzero(np.isnan(errors))} | self._fit.fixed
        tests = np.column_stack([self.tvalues, self.pvalues])
        header = ["", *self._estimate_columns(), *inference_header(self.use_t, alpha)]
        shown = self._number_format(estimates, errors)
        body = coefficient_rows(self._names, estimates, errors, tests, intervals, labels, shown)
        rows = [header, *body]
        if self._shows_degrees:
            degrees = ("" if j in labels else f"{df:.1f}" for j, df in enumerate(self.df_effective))
            for row, cell in zip(rows, ["df", *degrees]):
                row.insert(-3, cell)
        return rows

    def _number_format(self, estimates: Array, errors: Array) -> Callable[[float], str]:
        own = self._spec.ordinary
        return column_format(np.append(estimates[own], errors[own]), errors[own])

    def _tables(self, alpha: float, eform: bool = False, xname: Any = None) -> list[Cells]:
        """The tables of the parameters, with the smooth terms in place of their coefficients."""
        header, *rows = self._coefficient_rows(alpha, eform)
        own = self._spec.ordinary
        if xname is not None:
            if len(xname) != len(self._names):
                raise ValueError(f"xname must have {len(self._names)} names.")
            rows = [[str(name), *row[1:]] for name, row in zip(xname, rows)]
        table = [header, *(rows[j] for j in own)]
        ratios = sum(j < self._spec.k_exog for j in own)
        tables = ratio_tables(table, ratios) if eform else [table]
        return tables + (_smooth_table.smooth_cells(self.smooths) if self._spec.curves else [])

    def _more_tables(self) -> list[Cells]:
        return []

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        eform: bool = False,
    ) -> Summary:
        """Summarise the fit.

        Parameters
        ----------
        yname, xname, title : optional
            Names to print for the response and the parameters, and a title.
        alpha : float
            The confidence intervals have level ``1 - alpha``.
        eform : bool
            Whether to print the exponentiated coefficients of `ratios`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html()``, ``as_latex()`` (booktabs) or ``as_csv()``.
        """
        tables = self._tables(alpha, eform, xname)
        late = self._late_remarks()
        for remark in late:
            remark.announce()
        late_notes = [remark for remark in late if remark.kind is Kind.NOTE]
        notes = warnings_first(
            [*self._explanation(eform), *late_notes, *self.notes, *self._footer()]
        )
        tables += self._more_tables()
        return build_summary(title or self._title, self._all_facts(yname), tables, notes)

    summary2 = summary2

    def _fit_measures(self) -> dict[str, str]:
        """Return the goodness-of-fit statistics to show in a table of several fits."""
        return {} if self._fit.llf is None else {"Log-likelihood": f"{self._fit.llf:.1f}"}

    @property
    def default_model_infos(self) -> dict[str, Callable[[Any], str]]:
        """The rows that statsmodels' ``summary_col`` puts under the coefficients."""
        facts = {"N": str(self.nobs)} | self._fit_measures()
        if self._layout.absorbed:
            facts |= {f"{name} fixed effects": "yes" for name in self._layout.absorbed.names}
        if self._fit.has_two_estimates:
            facts["Std. errors and stars are for"] = (
                f"the {list(self._estimate_columns())[-1]} estimates"
            )
        return {
            label: functools.partial(lambda text, _: text, text) for label, text in facts.items()
        }

    def _table_statistics(self) -> dict[str, Any]:
        """Return the rows that a regression table shows under the coefficients; see `Column`."""
        tau = getattr(self, "tau", None)
        covariance = self._fit.covariance
        clusters = covariance.clusters if covariance.unit == "clusters" else None
        rows = {"N": self.nobs, "Quantile (tau)": tau and f"{tau:.3g}"}
        rows |= {label.capitalize(): count for label, count in covariance.design_facts}
        rows["n_clusters"] = clusters
        for name, edf in self.smooths["edf"].items() if self._spec.curves else ():
            rows[f"edf of {name}"] = f"{edf:.1f}"
        return {label: value for label, value in rows.items() if value is not None}

    def _table_column(self) -> Column:
        spec, layout = self._spec, self._layout
        frame = coefficient_frame(self.corrected, self._names)
        on_request: dict[str, Any] = {"se_type": covariance_label(self).removesuffix(" (sandwich)")}
        if self._fit.llf is not None:
            on_request |= {"ll": self.llf, "aic": self.aic, "bic": self.bic}
        is_quantile = hasattr(self, "tau") and not self._quantity().startswith("mode")
        return Column(
            frame.iloc[[j for j in spec.ordinary if self._shows_nuisance or j < spec.k_exog]],
            layout.response,
            f"tau={self.tau:.3g}" if is_quantile else self._quantity(),
            layout.absorbed.names if layout.absorbed else [],
            self._table_statistics(),
            on_request | {"df_model": self.df_model, "df_resid": self.df_resid},
            layout.labels,
        )

    def to_list(self, nuisance: bool = False) -> list[Self]:
        """Return the result as a column for maketables' ``ETable``, which calls this method.

        The column has the estimates that are tested, those of `corrected`.

        Parameters
        ----------
        nuisance : bool
            Whether the table also shows the parameters that follow the regression coefficients,
            such as ``log_phi`` and ``sigma``.

        Examples
        --------
        >>> from maketables import ETable
        >>> from modereg import datasets, gammamode
        >>> fit = gammamode("bmi ~ age", datasets.load_bmi()).fit()
        >>> "log_phi" in ETable(fit.to_list(nuisance=True)).df.to_string()
        True
        """
        register_extractor()
        column = self.corrected
        if nuisance:
            column = copy.copy(column)
            column._shows_nuisance = True
        return [column]

    @property
    def _results(self) -> Self:
        """The unlabelled results, which statsmodels' ``MICE`` and plots read under this name."""
        twin = copy.copy(self.corrected)
        twin._is_unwrapped = True
        return twin

    # Saving.

    def remove_data(self) -> None:
        """Remove the estimation sample from the result, to save memory.

        The summary, tests and predictions for new data still work. The original model and its other
        results keep their data.
        """
        for name in self._kept:
            getattr(self, name, None)
        self._fit = self._fit.without_data()
        self.model = with_specification(self.model, self._spec)
        self.__dict__.pop("_effect_covariance", None)

    def _saved_attributes(self) -> dict[str, Any]:
        saved = copy.copy(self)
        # Data that are not in memory are not saved.
        if self._spec.source.has_rows and not self._spec.source.in_memory:
            saved.remove_data()
        return {name: value for name, value in vars(saved).items() if name != "_effect_covariance"}

    # Inheriting these would add a level to a hierarchy that statsmodels already makes deep.
    save = Reported.save
    load = staticmethod(Reported.load)
    __repr__ = Reported.__repr__
    _repr_html_ = Reported._repr_html_

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> None:
        """Not available: a result cannot be attached to another model."""
        raise NotImplementedError("A result cannot be given another model; fit that model.")


class Report(NamedTuple):
    """The parts of a result's summary that other summaries are made from."""

    title: str
    facts: Facts
    tables: list[Cells]  # The coefficients, and then any smooth terms.
    explanation: list[str]


def report(result: Results, alpha: float) -> Report:
    """Return the parts of a result's summary, with ``1 - alpha`` confidence intervals."""
    return Report(result._title, result._all_facts(), result._tables(alpha), result._explanation())


def covariance_label(result: Results) -> str:
    """Return the description of the covariance type that a result's summary prints."""
    return result._fit.covariance.description


def intervals_at(result: Results, alphas: Array) -> Array:
    """Return the confidence limits as two columns, with a separate alpha for each parameter."""
    return result._intervals(alphas)


def covariance_degrees(result: Results) -> Degrees:
    """The clusters and bootstrap replications that a result's covariance is estimated from."""
    return result._degrees


def fit_of(result: Results) -> Fit[Any]:
    """The record of a result's fit."""
    return result._fit


def inference_of(result: Results) -> Wald:
    """The object that computes a result's confidence intervals and tests."""
    return result._inference


def average_table(result: Results, request: AverageRequest, alpha: float) -> pd.DataFrame:
    """The table of a result's ``average_effects`` or ``average_predictions``."""
    return result._average_table(request, alpha)
