"""What every fitted model offers."""

import copy
import functools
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
    NotAvailableError,
    Remark,
    RemovedDataError,
    each_warning_once,
    listing,
    warnings_first,
)
from .._options import check_choice, check_number
from .._typing import Array
from ..effects._average import Averages, effect_table
from ..effects._curves import curve, fit_mean, observed_points
from ..effects._prediction import Interval, InverseLink, Prediction, Rows
from ..formula._input import Layout
from ..inference import _hypotheses
from ..inference._absorbed import EffectCovariance, level_indicators
from ..inference._covariance import CovarianceRule, EffectEquations
from ..inference._degrees import ClusterShares, Degrees
from ..inference._intervals import Estimands, Reference, Wald, equal_tails, t_ratios
from ..storage import _files
from ..storage._tagged import Tagged
from ._fit import Fit
from ._model import Model, no_likelihood, with_specification
from ._summary import (
    Cells,
    Facts,
    build_summary,
    coefficient_rows,
    column_format,
    inference_header,
    number,
)

_EFFECTIVE_DF = (
    "Each t test's degrees of freedom (df) are based on the effective number of clusters, which is "
    "smaller when a few clusters dominate. For the number of clusters less one, pass use_t=True."
)


@documented()
class Results(Tagged, LikelihoodModelResults):
    """The estimates of a fitted model and their uncertainty.

    Every model's results have this interface, which is that of statsmodels. Vectors and
    matrices are labelled pandas objects if the data were, and arrays otherwise.

    Attributes
    ----------
    model : Model
        The result's own copy of the model, which knows the fit's options.
    converged : bool
        Whether the solver reached its goal.
    cov_type : str
        The type of the covariance.
    nobs, df_model, df_resid : int
        The rows used, the free coefficients but for the intercept, and the rows less all free
        parameters.
    notes : list of str
        The remarks and warnings that the summary prints.
    format_version : int
        The format in which the result is saved.

    Notes
    -----
    Every frequentist estimator solves ``sum_i s_i(theta) = 0``. With the Jacobian J of that sum,
    its covariance is::

        J^-1 M J^-T,

    where the meat M is the variance of the sum under the dependence that `cov_type` allows.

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
    use_t = False
    jackknife = False
    _title = "Regression"
    _untested: ClassVar[Collection[str]] = ()  # Parameters for which zero is no null.

    # The values of a result that was saved before these were.
    _prints_as_saved = True
    _cov_method = ""
    _uncorrected: Array | None = None
    _center_fixef: list[Array] | None = None
    _center_llf: float | None = None
    _bootstrap_draws: Array | None = None
    _effect_draws: Array | None = None
    _rule: CovarianceRule | None = None
    _ways: Sequence[tuple[Any, int]] | None = None  # See `Covariance`.
    _effective_df = False  # Whether each t test has degrees of freedom of its own.

    def __init__(self, model: Model, fit: Fit[Any]) -> None:
        covariance = fit.covariance
        self.model = with_specification(model, fit.spec)
        self._spec = fit.spec
        self._params = np.asarray(fit.params, dtype=float)
        self._center = self._params if fit.center is None else fit.center
        self._center_fixef = fit.center_fixef
        self._center_llf = fit.center_llf
        self._uncorrected = fit.uncorrected
        self.jackknife = fit.uncorrected is not None
        self._prints_as_saved = False
        self._fixed = fit.fixed
        self._llf = fit.llf
        self.converged = bool(fit.converged)

        self._cov = covariance.matrix
        self._cov_description = covariance.description
        self._cov_method = covariance.method
        self._bootstrap_draws = covariance.draws
        self._effect_draws = covariance.effect_draws
        self._rule = fit.rule
        self.cov_type = covariance.kind
        self.cov_kwds = covariance.options
        self._ways = covariance.ways
        self.use_t = bool(covariance.ways if fit.use_t is None else fit.use_t)

        corrects = self.cov_kwds.get("df_correction", True)
        self._effective_df = bool(covariance.ways and corrects and fit.use_t is None)
        self.nobs = fit.spec.nobs
        self.k_constant = self.model.k_constant
        self.df_model = self.model.df_model - sum(j < fit.spec.k_exog for j in fit.fixed)
        self.df_resid = self.nobs - self._free
        self.df_resid_inference = covariance.degrees_of_freedom(self.df_resid)

        if not covariance.refused:
            self._check_numbers()
        self.notes: list[str] = []
        self._add(*covariance.remarks)
        if not fit.converged and not covariance.refused:
            self._add(Remark.failure(self._nonconvergence()))
        self._add(*fit.remarks, *fit.spec.layout.remarks())

    def _check_numbers(self) -> None:
        variances = np.diag(self._cov)
        bad = ~(np.isfinite(self._params) & np.isfinite(variances) & (variances > 0))
        names = [self._names[j] for j in np.flatnonzero(bad) if j not in self._fixed]
        if names:
            raise FitError(
                f"The estimate of {listing(names)} has no finite, positive variance: these data "
                "do not identify it, or the model fits them exactly."
            )

    def _nonconvergence(self) -> str:
        return "The fit did not converge, so the estimates and standard errors are unreliable."

    def _add(self, *remarks: Remark) -> None:
        """Keep remarks for the summary, and give the warnings among them now."""
        for remark in remarks:
            self.notes.append(remark)
            remark.announce()

    # The estimates.

    @property
    def _layout(self) -> Layout:
        return self._spec.layout

    @property
    def _names(self) -> list[str]:
        return self._spec.names

    @property
    def _free(self) -> int:
        return len(self._params) - len(self._fixed) + self._spec.k_absorbed

    def _by_name(self, values: Array) -> Any:
        if not self._layout.labelled:
            return values.copy()
        kind = pd.Series if values.ndim == 1 else pd.DataFrame
        return kind(values, index=self._names, copy=True)

    @property
    def params(self) -> Any:
        """The estimates."""
        return self._by_name(self._params)

    @property
    def params_corrected(self) -> Any:
        """The estimates that errors, tests and intervals belong to.

        They are corrected for the smoothing bias in a kernel or binary fit, and refitted after the
        lasso. Elsewhere they are ``params``.
        """
        return self._by_name(self._center)

    @property
    def params_uncorrected(self) -> Any:
        """The estimates before the jackknife, or before `corrected`; elsewhere ``params``."""
        return self._by_name(self._plain_params)

    @property
    def _plain_params(self) -> Array:
        return self._params if self._uncorrected is None else self._uncorrected

    @property
    def _has_two_estimates(self) -> bool:
        return not np.array_equal(self._params, self._center)

    @property
    def _center_spec(self) -> Any:
        """The specification with the absorbed effects that go with `params_corrected`."""
        if self._center_fixef is not None:
            return replace(self._spec, fixef=self._center_fixef)
        # Format 2 kept only the effects of a jackknife's plain estimate.
        return self._spec.at(self._center) if self._has_two_estimates else self._spec

    @property
    def corrected(self) -> Self:
        """The same results with `params_corrected` as ``params``, for tables and predictions.

        Where nothing is corrected, they are these results themselves.

        Examples
        --------
        >>> from modereg import datasets, kernelmode
        >>> fit = kernelmode("bmi ~ age + sex", datasets.load_bmi()).fit()
        >>> fit.corrected.params.equals(fit.params_corrected)
        True
        """
        if not self._has_two_estimates:
            return self
        twin = copy.copy(self)
        twin._spec = self._center_spec
        twin.model = with_specification(self.model, twin._spec)
        twin.model.data.ynames = self.model.data.ynames
        twin._uncorrected = self._params
        twin._params = self._center
        twin._llf = self._llf if self._center_llf is None else self._center_llf
        return twin

    def fixef(self) -> dict[str, pd.Series]:
        """The absorbed effects, on the scale of the linear predictor.

        Returns
        -------
        dict of Series
            For each term after the bar, the effect of each level. The term with the most levels
            holds the intercept. In each other, the first level of each connected set is zero.

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> fit = gammamode("bmi ~ age | sex", datasets.load_bmi()).fit()
        >>> fit.fixef()["sex"].round(2).to_dict()
        {'female': 3.36, 'male': 3.33}
        """
        absorbed = self._layout.absorbed
        if absorbed is None or self._spec.fixef is None:
            raise NotAvailableError(
                "The model absorbs no effects; write them as in 'y ~ x | firm'."
            )
        parts = zip(absorbed.names, self._spec.fixef, absorbed.levels)
        return {
            name: pd.Series(values, levels, name=name, copy=True) for name, values, levels in parts
        }

    @property
    def llf(self) -> float:
        """The log-likelihood, where the model has one."""
        if self._llf is None:
            raise no_likelihood(self.model)
        return float(self._llf)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting every free parameter."""
        return -2 * self.llf + 2 * self._free

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting every free parameter."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._free

    # Errors, intervals and tests.

    @property
    def _reference(self) -> Reference:
        degrees = self._degrees if self._effective_df else None
        return Reference(self.use_t, self.df_resid_inference, degrees)

    @property
    def _inference(self) -> Wald:
        """The one source of this result's intervals and tests."""
        return Wald(self._center, self._cov, self._reference)

    @functools.cached_property
    def _degrees(self) -> Degrees:
        """The clusters and bootstrap replications behind the covariance, for joint tests."""
        draws = self._bootstrap_draws
        ways = self._ways
        if ways is None:  # Formats 1 to 3 kept the number of clusters in the degrees of freedom.
            count = self.df_resid_inference + 1
            shares = [ClusterShares(count)] * ("clusters" in self._cov_description)
        else:
            kept = [j for j in range(len(self._names)) if self._fixed.get(j) != "dropped"]
            shares = [self._spec.cluster_shares(groups, count, kept) for groups, count in ways]
        corrects = self.cov_kwds.get("df_correction", True)
        return Degrees(shares if corrects else [], None if draws is None else len(draws))

    @property
    def bse(self) -> Any:
        """The standard errors; zero for a fixed parameter."""
        return self._by_name(self._errors)

    @property
    def df_effective(self) -> Any:
        """The degrees of freedom of each parameter's t test; infinite for a normal test.

        With clustered standard errors they follow the effective number of clusters, which is
        below the actual one if the clusters differ in size or a regressor varies mostly between
        them. An explicit ``use_t=True`` gives every test the number of clusters less one.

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
        return np.sqrt(np.diag(self._cov))

    @property
    def _is_untested(self) -> Array:
        k = self._spec.k_exog
        return np.array([j >= k and name in self._untested for j, name in enumerate(self._names)])

    @property
    def tvalues(self) -> Any:
        """The statistics for a parameter of zero, which agree with `conf_int`; NaN if fixed."""
        inference = self._inference
        statistics = inference.statistics(inference.parameters())
        ratios = t_ratios(self._center, self._errors)
        return self._by_name(np.where(self._is_untested, ratios, statistics))

    @property
    def pvalues(self) -> Any:
        """The two-sided p-values; NaN for tau, sigma and log_phi, which have no null of zero."""
        inference = self._inference
        values = inference.pvalues(inference.parameters())
        return self._by_name(np.where(self._is_untested, np.nan, values))

    def _intervals(self, alpha: Any) -> Array:
        inference = self._inference
        return inference.intervals(inference.parameters(), alpha)

    def _bias_remarks(self) -> list[Remark]:
        """A warning if a plain estimate lies outside the interval of its corrected one."""
        low, high = self._intervals(0.05).T
        outside = np.flatnonzero((self._params < low) | (self._params > high))
        text = (
            f"The plain estimate of {listing(self._names[j] for j in outside)} lies outside its "
            "own 95% interval, so its smoothing bias is large. Report and predict from .corrected."
        )
        return [Remark.doubt(text)] if len(outside) else []

    def conf_int(self, alpha: float = 0.05, *, percentile: bool = False) -> Any:
        """The ``1 - alpha`` interval of each parameter, as two columns.

        Parameters
        ----------
        alpha : float
            One less the level.
        percentile : bool
            Whether to give the quantiles of the bootstrap's draws, for a fit with
            ``cov_type="bootstrap"``. They need many draws: use ``nrep`` of 1,000 or more.

        Returns
        -------
        DataFrame or ndarray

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
        draws = self._bootstrap_draws
        if draws is None:
            raise ValueError("Percentile intervals need a fit with cov_type='bootstrap'.")
        if self.jackknife:  # The draws are of the plain estimate, and lack the correction's noise.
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
        """The covariance of the estimates, or of some columns or linear combinations."""
        plain = _hypotheses.normal_results(self.model, self._inference)
        cov = np.array(plain.cov_params(r_matrix, column, scale, cov_p, other))
        if r_matrix is None and column is None and self._layout.labelled:
            return pd.DataFrame(cov, index=self._names, columns=self._names)
        return cov

    @property
    def normalized_cov_params(self) -> Any:
        """The same as ``cov_params()``."""
        return self.cov_params()

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, such as ``"age = 0"``."""
        reference = self._reference._replace(use_t=self.use_t if use_t is None else use_t)
        inference = replace(self._inference, reference=reference)
        return _hypotheses.t_test(self.model, inference, r_matrix, cov_p)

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

        With clusters it is Hotelling's F test, whose denominator degrees of freedom follow the
        effective number of clusters. ``use_f=False`` gives the unadjusted chi-squared statistic.

        Raises
        ------
        FitError
            If the covariance of the restrictions is singular, or the clusters are too few for them.
        """
        options = (cov_p, invcov, use_f, df_constraints)
        return _hypotheses.wald_test(
            self.model, self._inference, lambda: self._degrees, r_matrix, *options, scalar=scalar
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Any]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula: all the columns of a category at once."""
        test = functools.partial(self.wald_test, scalar=scalar)
        more = (extra_constraints or [], combine_terms or [])
        return _hypotheses.wald_test_terms(test, self._layout, self._inference, skip_single, *more)

    def t_test_pairwise(
        self, term_name: str, method: str = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> MultiCompResult:
        """Compare every two levels of a categorical term, adjusted for multiple testing."""
        return _hypotheses.t_test_pairwise(
            self, self._layout, term_name, method, alpha, factor_labels
        )

    def _effect_equations(self) -> EffectEquations:
        """The linearisation of the absorbed effects, in a model that can have them."""
        raise NotImplementedError

    @functools.cached_property
    def _effect_covariance(self) -> EffectCovariance:
        codes = self._spec.sample.arrays["effects"]
        assert self._rule is not None
        return EffectCovariance(self._effect_equations(), codes, self._rule, self._cov)

    def _need_effect_errors(self) -> None:
        if self._layout.absorbed and self._spec.stored is None:
            raise RemovedDataError(
                "With absorbed effects, these standard errors are computed from the rows of the "
                "fit, which remove_data() has removed."
            )

    def _estimands(self, estimates: Array, gradient: Array, by_level: Any = None) -> Estimands:
        """Functions with these gradients in the coefficients, and in every absorbed level."""
        if by_level is None or not (by_level != 0).sum():
            return self._inference.delta_method(estimates, gradient)
        self._need_effect_errors()
        joint = self._effect_covariance
        if self._bootstrap_draws is None or self._effect_draws is None:
            return Estimands(estimates, gradient, joint.errors(gradient, by_level))
        draws = (self._bootstrap_draws, self._effect_draws)
        return Estimands(estimates, gradient, joint.bootstrap_errors(gradient, by_level, *draws))

    # Predictions.

    @property
    def fittedvalues(self) -> Any:
        """The fitted value of each row; lazy for a Dask frame, and None after `remove_data`."""
        return self.predict() if self._spec.has_rows else None

    @property
    def resid(self) -> Any:
        """The response less `fittedvalues`."""
        params = self._params  # Dask's workers get these, and not the whole result.
        if not self._spec.has_rows:
            return None
        return self._spec.for_each_row(lambda part: part.sample.endog - part.predict(params))

    @documented()
    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Predict the mode or quantile.

        Parameters
        ----------
        {new_exog, transform}

        Returns
        -------
        Series or ndarray
        """
        return self._spec.predict(self._params, exog, transform)

    @documented()
    def get_prediction(self, exog: Any = None, transform: bool = True) -> Prediction:
        """Predict with standard errors and intervals.

        Parameters
        ----------
        {new_exog, transform}

        Returns
        -------
        Prediction
            Its ``summary_frame()`` gives a table. Intervals are formed for the linear
            predictor and then mapped through the link. Like all intervals, they belong to
            `params_corrected`; ``corrected.get_prediction`` centres the predictions there too.
        """
        return self._prediction(self._spec.rows(exog, transform))

    def _prediction(self, rows: Rows, observation_interval: Interval | None = None) -> Prediction:
        self._need_effect_errors()
        predictor = self._center_spec.predictor(self._center)
        linear = predictor.linear(rows)
        by_level = None
        if rows.levels is not None:
            by_level = level_indicators(rows.levels, list(map(len, predictor.fixef)))
        estimands = self._estimands(linear[0], rows.x, by_level)
        errors = np.abs(predictor.response(linear)[1][0]) * estimands.errors
        inference = self._inference

        def interval(alpha: float) -> Array:
            return predictor.response(inference.intervals(estimands, alpha)[None])[0]

        predicted = self._spec.predictor(self._params)(rows)
        errors[np.isnan(predicted)] = np.nan
        return Prediction(predicted, errors, interval, rows.labels, observation_interval)

    def _average_table(
        self, averages: Averages, alpha: float, contrasts: Array | None = None
    ) -> pd.DataFrame:
        estimands = self._estimands(*averages[1:])._replace(contrasts=contrasts)
        return effect_table(averages.labels, estimands, self._inference, alpha)

    @documented()
    def average_effects(
        self,
        variables: Any = None,
        by: Any = None,
        alpha: float = 0.05,
        data: Any = None,
        weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """The average effect of each variable, through all its terms, in the response's units.

        It is the derivative for a number, the change from 0 to 1 for a 0/1 number, and the change
        from the reference for each level of a category. A category that the formula cuts from a
        number gets rows of its own. Averages use the sampling weights. Where tests belong to
        corrected or refitted estimates, so do the effects.

        Parameters
        ----------
        variables : str or list of str, optional
            Columns of the data; by default the regressors. A variable counts wherever it
            enters: in terms, as the offset or exposure, and among the absorbed effects.
        by : str, list of str or array_like, optional
            Average within each of these groups.
        alpha : float
            The intervals have level ``1 - alpha``.
        data : DataFrame or array_like, optional
            The rows to average over; by default those of the fit. A saved result needs them.
        weights : str or array_like, optional
            The weights of the rows in the average; by default the model's.
        {new_offset, new_exposure}

        Returns
        -------
        DataFrame
            With the columns ``effect``, ``se``, ``pvalue``, ``lower`` and ``upper``. The errors
            take the rows as given.

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> fit = gammamode("bmi ~ age + I(age**2) + sex", datasets.load_bmi()).fit()
        >>> fit.average_effects()["effect"].round(2).to_dict()
        {'age': -0.01, 'sex[T.male]': -0.83}
        """
        check_number("alpha", alpha, 0, 1)
        spec = self._spec
        if spec.inverse_link.link is not None:  # The effects then scale each row's slope.
            self._need_effect_errors()
        population = spec.population(data, by, weights, offset=offset, exposure=exposure)
        # Without rows the link is the identity, and the absorbed effects cancel.
        predictor = (self._center_spec if spec.has_rows else spec).predictor(self._center)
        with each_warning_once():
            effects = linear = population.effects(predictor, variables)
            if self._effective_df and spec.inverse_link.link is not None:
                # An effect takes the degrees of freedom of that on the linear predictor.
                linear = population.effects(predictor._replace(response=InverseLink()), variables)
                linear = linear.take(linear.labels.get_indexer(effects.labels))
        return self._average_table(effects, alpha, linear.gradient)

    def _quantity(self) -> str:
        """What the model predicts, for a legend."""
        return "mode"

    @documented(average_effects)
    def plot_effect(
        self,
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
        """Plot the average prediction as every row is given each value of one variable.

        The band is pointwise.

        Parameters
        ----------
        variable : str
            A column of the data. A number runs over its observed range.
        {by, alpha}
        ax : matplotlib Axes, optional
            Give several fits the same one to compare them.
        rows : {"rug", "points", None}
            How to show the data.
        mean : bool
            Whether to add the mean, on the same design and behind the same link: by least squares,
            or for the log by Poisson's quasi-likelihood.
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
                "rows='points' needs the fit's own rows, and a response that is observed."
            )
        if mean and (layout.classes or layout.sources.keys() & {"censored", "event", "until"}):
            raise ValueError("mean=True needs a response that is observed in full.")
        if mean and self._spec.is_wide:
            raise ValueError("mean=True needs more rows than columns.")
        self._need_effect_errors()
        population = self._spec.population(data, by, weights, offset=offset, exposure=exposure)
        (chosen,) = population.variables(variable)
        predictor = self._center_spec.predictor(self._center)
        averages = curve(population, predictor, chosen)
        curves = {label or self._quantity(): self._average_table(averages, alpha)}
        if mean:
            fit = fit_mean(self._spec.sample, self._reference, predictor)
            curves["mean"] = fit.table(curve(population, fit.predictor, chosen), alpha)
        points = observed_points(population, variable) if kind else None
        return _effects.curves(curves, bool(chosen.levels), points, kind, layout.response, ax)

    # The summary, and tables of several fits.

    def _facts(self) -> Facts:
        """What the summary says of this estimator and its settings."""
        return []

    def _fit_facts(self) -> Facts:
        facts = [("Covariance Type", self._cov_description)]
        if self._cov_method:
            kind = self._cov_description.removesuffix(" (sandwich)")
            facts = [("Covariance Type", kind), ("Errors", self._cov_method)]
        if self._llf is not None:
            criteria = {"Log-Likelihood": self.llf, "AIC": self.aic, "BIC": self.bic}
            facts += [(label, f"{value:.2f}") for label, value in criteria.items()]
        return [*facts, ("Df Model", str(self.df_model)), ("Df Residuals", str(self.df_resid))]

    def _all_facts(self, yname: str | None = None) -> Facts:
        layout = self._layout
        facts = [("Dep. Variable", yname or layout.response), ("Model", type(self.model).__name__)]
        facts += self._facts()
        if layout.absorbed:
            counts = zip(layout.absorbed.names, map(len, layout.absorbed.levels))
            facts += [("Absorbed", f"{name} ({count} levels)") for name, count in counts]
        if "weights" in layout.sources:
            facts.append(("Weights", str(layout.sources["weights"] or "yes")))
        facts += [("Converged", str(self.converged)), ("No. Observations", str(self.nobs))]
        if layout.dropped:
            facts.append(("Rows Dropped", str(layout.dropped)))
        return facts + self._fit_facts()

    def _remarks(self) -> list[str]:
        return self.notes

    def _meaning(self) -> str:
        """What a coefficient means, in a line."""
        mode = f"the mode of {self._layout.response}"
        return f"A coefficient is the change in {mode} for a unit more of its column."

    def _explanation(self) -> list[str]:
        lines = [] if self._prints_as_saved else [self._meaning()]
        return lines + [_EFFECTIVE_DF] * self._effective_df

    def _format(self, *columns: Array) -> Callable[[float], str]:
        """The format of the numbers in the table of coefficients."""
        return (
            number
            if self._prints_as_saved
            else column_format(np.concatenate(columns), self._errors)
        )

    def _estimate_columns(self) -> dict[str, Array]:
        """The table's columns of estimates, by heading. The inference belongs to the last."""
        if self._uncorrected is not None:
            return {"uncorrected": self._uncorrected, "coef": self._params}
        if self._has_two_estimates:
            return {"coef": self._params, "corrected": self._center}
        return {"coef": self._params}

    def _coefficient_rows(self, alpha: float) -> Cells:
        columns = self._estimate_columns()
        absent = "none" if self.converged else "not identified"
        labels = {int(j): absent for j in np.flatnonzero(np.isnan(self._errors))} | self._fixed
        tests = np.column_stack([self.tvalues, self.pvalues])
        header = ["", *columns, *inference_header(self.use_t, alpha)]
        numbers = (
            np.column_stack(list(columns.values())),
            self._errors,
            tests,
            self._intervals(alpha),
        )
        shown = self._format(*columns.values(), self._errors)
        rows = [header, *coefficient_rows(self._names, *numbers, labels, shown)]
        if self._effective_df:
            degrees = ("" if j in labels else f"{df:.1f}" for j, df in enumerate(self.df_effective))
            for row, cell in zip(rows, ["df", *degrees]):
                row.insert(-3, cell)
        return rows

    def _more_tables(self) -> list[Cells]:
        return []

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarise the fit.

        Parameters
        ----------
        yname, xname, title : optional
            Names to print for the response and the parameters, and a title.
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html()``, ``as_latex()`` (booktabs) or ``as_csv()``.
        """
        rows = self._coefficient_rows(alpha)
        if xname is not None:
            if len(xname) != len(self._names):
                raise ValueError(f"xname must have {len(self._names)} names.")
            rows[1:] = [[str(name), *row[1:]] for name, row in zip(xname, rows[1:])]
        notes = warnings_first([*self._explanation(), *self._remarks()])
        tables = [rows, *self._more_tables()]
        return build_summary(title or self._title, self._all_facts(yname), tables, notes)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _fit_measures(self) -> dict[str, str]:
        """What a table of several fits says of this one's fit."""
        return {} if self._llf is None else {"Log-likelihood": f"{self._llf:.1f}"}

    @property
    def default_model_infos(self) -> dict[str, Callable[[Any], str]]:
        """The rows that statsmodels' ``summary_col`` puts under the coefficients."""
        facts = {"N": str(self.nobs)} | self._fit_measures()
        if self._layout.absorbed:
            facts |= {f"{name} effects": "yes" for name in self._layout.absorbed.names}
        if self._has_two_estimates:
            facts["Errors and stars are for"] = (
                f"the {list(self._estimate_columns())[-1]} estimates"
            )
        return {
            label: functools.partial(lambda text, _: text, text) for label, text in facts.items()
        }

    def to_list(self) -> list[Self]:
        """``[self.corrected]``. maketables asks for it, and so prints the estimate tested."""
        return [self.corrected]

    # Saving.

    def remove_data(self) -> None:
        """Forget the rows. The summary, tests and predictions for new data still work.

        The model that was fitted, and its other results, keep their data.
        """
        self._degrees, self._ways = self._degrees, ()  # They are computed from the rows.
        self._spec = self._spec.without_data()
        self.model = with_specification(self.model, self._spec)
        self._rule = self._effect_draws = None
        self.__dict__.pop("_effect_covariance", None)

    def _saved_attributes(self) -> dict[str, Any]:
        kept = {name: value for name, value in vars(self).items() if name != "_effect_covariance"}
        return kept | {"_degrees": self._degrees, "_ways": ()}

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save to a path or binary file; with `remove_data`, save a copy without the rows."""
        _files.save(self, fname, remove_data)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open a saved result. It is a pickle: load only files that you trust."""
        return _files.load(fname)

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> None:
        """Not available: a result belongs to the fit that made it."""
        raise NotImplementedError("A result cannot be given another model; fit that model.")

    def __repr__(self) -> str:
        response = self._layout.response
        return f"<{type(self).__name__} for {response!r}, {self.nobs} rows; see .summary()>"


class Report(NamedTuple):
    """The parts of a result's summary that other summaries are made from."""

    title: str
    facts: Facts
    coefficients: Cells
    explanation: list[str]


def report(result: Results, alpha: float) -> Report:
    """A result's report, with ``1 - alpha`` intervals."""
    return Report(
        result._title, result._all_facts(), result._coefficient_rows(alpha), result._explanation()
    )


def covariance_label(result: Results) -> str:
    """What a result's summary says of its covariance."""
    return result._cov_description


def intervals_at(result: Results, alphas: Array) -> Array:
    """Each parameter's interval at its own level, as two columns."""
    return result._intervals(alphas)


def covariance_degrees(result: Results) -> Degrees:
    """The clusters and bootstrap replications that a result's covariance is estimated from."""
    return result._degrees
