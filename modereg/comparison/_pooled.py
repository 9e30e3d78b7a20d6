"""Rubin's rules for fits to multiply imputed data."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import ContrastResults

from .._docs import documented
from .._errors import (
    DataError,
    FitError,
    Kind,
    NotAvailableError,
    Remark,
    each_warning_once,
    listing,
)
from .._typing import Array
from ..base._fit import Fit
from ..base._habits import unavailable
from ..base._reported import covariance_facts
from ..base._reporting import AverageRequest, averages_of
from ..base._results import Results, covariance_degrees, fit_of, inference_of
from ..base._solution import rows_of
from ..base._specification import Specification
from ..base._summary import Cells, Facts
from ..effects._prediction import Prediction
from ..inference._hypotheses import independent_restrictions
from ..inference._intervals import Estimands, Reference, Wald, estimate_table
from ..numerics._linalg import quadratic_forms
from ..process._process import Process
from ..process._remarks import subject_of
from ._joint_test import d1_test
from ._statsmodels import as_results


class _Variances(NamedTuple):
    """The variances of some estimates within and between `m` imputations."""

    within: Array
    between: Array
    m: int

    @property
    def total(self) -> Array:
        return self.within + (1 + 1 / self.m) * self.between

    @property
    def missing_share(self) -> Array:
        """The share of the total variance that is due to the missing values, lambda."""
        return (self.total - self.within) / np.where(self.total > 0, self.total, 1)

    def degrees(self, complete_df: Array) -> Array:
        """The degrees of freedom of Barnard and Rubin (1999)."""
        share = self.missing_share
        observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
        return 1 / (share**2 / (self.m - 1) + 1 / observed_df)


def _complete_df(references: Iterable[Reference]) -> Array:
    """The degrees of freedom that some estimates would have without missing values."""
    return np.mean(np.broadcast_arrays(*(reference.df for reference in references)), axis=0)


class _BarnardRubin(NamedTuple):
    """The degrees of freedom of linear combinations of the pooled parameters."""

    fits: Sequence[Results]

    def variances(self, contrasts: Array) -> _Variances:
        k = contrasts.shape[1]
        inferences = [inference_of(fit) for fit in self.fits]
        within = [quadratic_forms(contrasts, own.cov[:k, :k]) for own in inferences]
        estimates = [contrasts @ own.center[:k] for own in inferences]
        return _Variances(np.mean(within, axis=0), np.var(estimates, axis=0, ddof=1), len(within))

    def of_each(self, contrasts: Array) -> Array:
        complete_df = _complete_df(inference_of(fit).reference.of(contrasts) for fit in self.fits)
        return self.variances(contrasts).degrees(complete_df)


def _identity(result: Results) -> dict[str, Any]:
    """What must be the same in every fit for the parameters to have one meaning."""
    fit = fit_of(result)
    spec = fit.spec
    held = {spec.names[j]: float(fit.params[j]) for j in fit.fixed if j < spec.k_exog}
    return {
        "models": result._estimator_name,
        "responses": spec.layout.response,
        "families": getattr(spec, "family", None),
        "links": type(spec.inverse_link.link).__name__,
        "quantiles": getattr(spec, "tau", getattr(spec, "quantity", None)),
        "fixed effects": spec.layout.absorbed and spec.layout.absorbed.names,
        "covariance types": result.cov_type,
        "normalised or dropped coefficients": held,
    }


def _check(fits: list[Any]) -> None:
    for fit in fits:
        if isinstance(fit, Process):
            raise TypeError("Pool one quantile at a time: pool([p.results[0.5] for p in fits]).")
        if not isinstance(fit, Results) or isinstance(fit, PooledResults):
            kind = type(fit).__name__
            raise TypeError(f"pool takes results with coefficients; got a {kind}.")
    if len(fits) < 2:
        raise DataError(f"pool needs fits to at least two imputed data sets; got {len(fits)}.")
    names = fit_of(fits[0]).spec.names
    first = _identity(fits[0])
    for number, fit in enumerate(fits):
        pair = f"fits[0] and fits[{number}] cannot be pooled: they have different"
        if (own := fit_of(fit).spec.names) != names:
            odd = [name for name in [*names, *own] if (name in names) != (name in own)]
            cause = f"Only one of them has {listing(odd)}" if odd else "Their order differs"
            raise DataError(
                f"{pair} terms. {cause}. Use one formula, and check that each category occurs in "
                "every imputed data set."
            )
        for what, value in _identity(fit).items():
            if value != first[what]:
                raise DataError(f"{pair} {what} ({first[what]} and {value}). Fit the same model.")
        if not fit.converged or np.isnan(np.asarray(fit.bse)).any():
            raise FitError(
                f"fits[{number}] did not converge or has no standard errors, so it cannot be "
                "pooled. See its summary."
            )


def _transformation_remarks(fits: Sequence[Results]) -> list[Remark]:
    """A warning if a term's centre or knots were computed from imputed values."""
    designs = [fit_of(fit).spec.layout.designs.values() for fit in fits]
    learned = [
        {code: repr((f.states, f.learned)) for design in own for code, f in design.factors.items()}
        for own in designs
    ]
    varying = [code for code in learned[0] if len({own.get(code) for own in learned}) > 1]
    text = (
        f"The centring or knots of {listing(varying)} differ between the imputations, so the "
        "pooled coefficients mix different definitions. Pooled marginal effects are valid. For "
        "coefficients, write the centre or knots as numbers in the formula."
    )
    return [Remark.doubt(text)] if varying else []


def _sample_remarks(fits: Sequence[Results]) -> list[Remark]:
    """A warning if the fits have different numbers of observations."""
    sizes = [fit.nobs for fit in fits]
    text = (
        f"The fits have different numbers of observations, from {min(sizes)} in "
        f"fits[{np.argmin(sizes)}] to {max(sizes)}, but Rubin's rules assume one sample. Check "
        "that the original, incomplete data are not among the imputations, as they are in the "
        "long format of Stata and mice. A subset that depends on an imputed variable is acceptable."
    )
    return [Remark.doubt(text)] if np.ptp(sizes) else []


def _normality_remarks(fits: Sequence[Results]) -> list[Remark]:
    """A warning if the fits' own intervals are far wider than their standard errors imply."""
    ratios = []
    for fit in fits:
        own = inference_of(fit)
        symmetric = Wald.intervals(own, own.parameters(), 0.05)
        widths = np.ptp(np.asarray(fit.conf_int()), axis=1)
        ratios.append(widths > 2 * np.ptp(symmetric, axis=1) + 1e-300)
    spec = fit_of(fits[0]).spec
    shares = np.mean(ratios, axis=0)
    wide = [name for name, share in zip(spec.coefficient_names, shares) if share >= 0.5]
    text = (
        f"In the separate fits, the confidence intervals of {listing(wide)} are more than twice as "
        "wide as their standard errors imply. Rubin's rules use only the standard errors, so the "
        "pooled intervals are too narrow. Report the intervals of the separate fits too."
    )
    return [Remark.doubt(text)] if wide else []


def _new_data(exog: Any) -> Any:
    if exog is None:
        raise NotAvailableError(
            "Pooled results have no single estimation sample. Pass the data to predict for, or "
            "use average_predictions."
        )
    return exog


class PooledResults(Results, tag="PooledResults"):
    """The estimates that `pool` combines over imputed data sets; see also `Results`.

    Marginal effects and average predictions are computed in each imputed data set and then pooled.
    ``ratios``, ``nlcom``, ``t_test`` and ``predict`` use the pooled parameters.

    Attributes
    ----------
    fits : list of Results
        The fit to each imputed data set.

    Notes
    -----
    The estimate is the mean of the m estimates, after any bias correction. If W is the mean of
    their covariance matrices and B the covariance between them, its covariance is::

        T = W + (1 + 1 / m) B.

    With the share ``s = (1 + 1 / m) B / T`` of one estimate's variance, and the degrees of freedom
    v that it would have in complete data, its t test has the degrees of freedom::

        1 / (s^2 / (m - 1) + (v + 3) / ((v + 1) v (1 - s))).

    The rules assume that each estimate is approximately normal. So they replace a posterior by its
    mean and covariance, and the score tests of a binary quantile by Wald tests.

    References
    ----------
    Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple imputation.
    Biometrika 86, 948-955.

    Examples
    --------
    >>> from modereg import datasets, gammamode, pool
    >>> bmi = datasets.load_bmi()
    >>> filled = [bmi.fillna({"fibre": value}) for value in (1, 2, 3)]
    >>> pooled = pool([gammamode("bmi ~ fibre + sex", data).fit() for data in filled])
    >>> pooled.average_effects().index.tolist()
    ['fibre', 'sex[T.male]']
    """

    _title = "Pooled Regression Results (Rubin's Rules)"
    _kept = ("notes",)

    def __init__(self, fits: Sequence[Results]) -> None:
        self.fits = list(fits)
        _check(self.fits)
        first = fit_of(self.fits[0])
        inferences = [inference_of(fit) for fit in self.fits]
        estimates = np.array([one.center for one in inferences])
        within = np.mean([one.cov for one in inferences], axis=0)
        between = np.atleast_2d(np.cov(estimates - estimates[0], rowvar=False))
        total = _Variances(within, between, len(estimates)).total
        # The refits and the sampling structure belong to one imputation.
        covariance = replace(first.covariance, matrix=total, remarks=(), sampling=None, refits=None)
        checks = _sample_remarks, _transformation_remarks, _normality_remarks
        fit = Fit(
            spec=first.spec.without_data(),
            params=estimates.mean(axis=0),
            covariance=covariance,
            use_t=True,
            fixed={j: label for j, label in first.fixed.items() if total[j, j] == 0},
            remarks=[remark for check in checks for remark in check(self.fits)],
        )
        super().__init__(self.fits[0].model, fit)

    @property
    def _is_untested(self) -> Array:
        return self.fits[0]._is_untested

    _shows_degrees = True

    def _explanation(self, eform: bool = False) -> list[str]:
        return super()._explanation(eform)[:1]  # The footer explains the degrees of freedom.

    @property
    def _reference(self) -> Reference:
        """Each contrast has its own degrees of freedom."""
        degrees = _BarnardRubin(self.fits)
        coefficients = np.eye(len(self._names))[: max(self._spec.k_exog, 1)]
        return Reference(True, degrees.of_each(coefficients).min(), degrees)

    @property
    def fraction_missing(self) -> Any:
        """The fraction of the information on each parameter that is lost to missing values."""
        share = _BarnardRubin(self.fits).variances(np.eye(len(self._names))).missing_share
        return self._by_name(share + 2 * (1 - share) / (np.asarray(self.df_effective) + 3))

    def _average_table(self, request: AverageRequest, alpha: float) -> pd.DataFrame:
        with each_warning_once():
            labels, parts = zip(*(averages_of(fit, request) for fit in self.fits))
        if not all(labels[0].equals(own) for own in labels):
            raise DataError(
                "The imputed data sets give different rows, so their averages cannot be pooled. "
                "Check that each group in by= occurs in every data set."
            )
        estimates = np.array([part.estimates for part in parts])
        within = np.mean([part.errors**2 for part in parts], axis=0)
        variances = _Variances(within, estimates.var(axis=0, ddof=1), len(parts))
        references = (inference_of(fit).reference_of(part) for fit, part in zip(self.fits, parts))
        df = variances.degrees(_complete_df(references))
        pooled = Estimands(estimates.mean(axis=0), parts[0].gradient, np.sqrt(variances.total))
        inference = Wald(self._center, self._cov, Reference(True, df))
        return estimate_table(request.quantity, labels[0], pooled, inference, alpha)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, by the D1 rule of Li, Raghunathan and Rubin (1991).

        The result is an F test, with Reiter's (2007) degrees of freedom. A single restriction gets
        the square of its t test. A covariance passed as `cov_p` or `invcov` is treated as known.

        Examples
        --------
        >>> from modereg import datasets, gammamode, pool
        >>> filled = [datasets.load_bmi().fillna({"fibre": value}) for value in (1, 2, 3)]
        >>> pooled = pool([gammamode("bmi ~ fibre + age", data).fit() for data in filled])
        >>> int(pooled.wald_test("fibre = 0, age = 0").df_num)
        2
        """
        usual = super().wald_test(r_matrix, cov_p, invcov, use_f, df_constraints, scalar)
        matrix, nulls = independent_restrictions(self.model, self._inference, r_matrix)
        if len(nulls) == 1 or cov_p is not None or invcov is not None:
            return usual
        if use_f is False:
            raise NotAvailableError("A joint test of pooled fits is an F test. Leave out use_f.")
        inferences = [inference_of(fit) for fit in self.fits]
        distances = np.array([matrix @ own.center - nulls for own in inferences])
        within = matrix @ np.mean([own.cov for own in inferences], axis=0) @ matrix.T
        complete = covariance_degrees(self.fits[0]).reference(matrix)
        df = min(complete.df_denom, self.fits[0].df_resid_inference)
        fvalue, df_denom = d1_test(distances, within, df)
        return ContrastResults(F=fvalue * complete.factor, df_num=len(nulls), df_denom=df_denom)

    # What the separate fits have, and pooling lacks.
    llf = aic = bic = llnull = llr = llr_pvalue = unavailable(
        "Rubin's rules do not pool a likelihood. Compare models with wald_test, or see the "
        "separate fits in pooled.fits."
    )
    test_mode = score_test = get_influence = unavailable(
        "This diagnostic is not pooled. Apply it to the separate fits in pooled.fits."
    )

    def fixef(self) -> dict[str, pd.Series]:
        """Not available: fixed effects are not pooled."""
        raise NotAvailableError("Fixed effects are not pooled. See those of pooled.fits.")

    def predict(
        self, exog: Any = None, transform: bool = True, offset: Any = None, exposure: Any = None
    ) -> Any:
        """Predict for new data, and any offset or exposure, with the pooled parameters."""
        self._need_effect_errors()
        solution = self._fit.solution
        return solution.predict(_new_data(exog), transform, offset=offset, exposure=exposure)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, offset: Any = None, exposure: Any = None
    ) -> Prediction:
        """Predict as `predict` does, with standard errors and confidence intervals."""
        rows = rows_of(self._spec, _new_data(exog), transform, offset=offset, exposure=exposure)
        return self._prediction(rows)

    def conf_int(self, alpha: float = 0.05, *, percentile: bool = False) -> Any:
        """Compute the ``1 - alpha`` confidence interval of each parameter by Rubin's rules."""
        if percentile:
            raise NotAvailableError("Bootstrap percentile intervals are not pooled.")
        return super().conf_int(alpha)

    def _plotted_specification(self, with_mean: bool) -> Specification:
        if with_mean:
            raise NotAvailableError(
                "mean=True is not available for pooled results. Pool fits of the mean, such as "
                "smf.ols, and draw them on the same axes with ax=."
            )
        return self.fits[0]._plotted_specification(with_mean)

    @property
    def _estimator_name(self) -> str:
        return self.fits[0]._estimator_name

    def _need_effect_errors(self) -> None:
        if self._layout.absorbed or self._layout.random:
            raise NotAvailableError(
                "The fixed effects or random intercepts are not pooled, and these predictions "
                "need them. Use average_effects or average_predictions."
            )

    def _late_remarks(self) -> list[Remark]:
        """Each warning of the separate fits, once, with the number of fits that give it."""
        subjects: dict[Any, list[Remark]] = {}
        for fit in self.fits:
            for line in fit.notes:
                if isinstance(line, Remark) and line.kind is not Kind.NOTE:
                    subjects.setdefault(subject_of(line.text), []).append(line)
        return [
            Remark(lines[0].kind, f"In {len(lines)} of {len(self.fits)} fits: {lines[0].text}")
            for lines in subjects.values()
        ]

    def _quantity(self) -> str:
        return self.fits[0]._quantity()

    def _meaning(self) -> str:
        return self.fits[0]._meaning()

    def _facts(self) -> Facts:
        return [("Estimate Of", self._quantity()), ("Imputations", str(len(self.fits)))]

    def _fit_facts(self) -> Facts:
        return covariance_facts(replace(self._fit.covariance, method=""))

    def _footer(self) -> list[str]:
        return [
            "The degrees of freedom (df) are Barnard and Rubin's. FMI is the fraction of missing "
            "information."
        ]

    def _coefficient_rows(self, alpha: float, eform: bool = False) -> Cells:
        fixed = self._fit.fixed
        cells = ("" if j in fixed else f"{x:.2f}" for j, x in enumerate(self.fraction_missing))
        rows = super()._coefficient_rows(alpha, eform)
        return [[*row, cell] for row, cell in zip(rows, ["FMI", *cells])]

    def _table_statistics(self) -> dict[str, Any]:
        """The rows that are the same in every fit."""
        first, *others = (fit._table_statistics() for fit in self.fits)
        shared = {k: v for k, v in first.items() if all(own.get(k) == v for own in others)}
        return shared | {"Imputations": len(self.fits)}

    def remove_data(self) -> None:
        """Remove the imputed data sets from the result. The original fits keep theirs."""
        super().remove_data()
        self.fits = [copy.copy(fit) for fit in self.fits]
        for fit in self.fits:
            fit.remove_data()


@documented(PooledResults)
def pool(fits: Iterable[Any]) -> PooledResults:
    """Combine fits to multiply imputed data sets by Rubin's rules.

    Parameters
    ----------
    fits : list of Results
        Fits of one model, with the same options, to each of the imputed data sets. They may also be
        statsmodels' OLS, WLS, GLM, GEE, QuantReg, Logit, Probit, Poisson or NegativeBinomial.

    Returns
    -------
    PooledResults

    {Notes}

    {References}

    Examples
    --------
    >>> from modereg import datasets, pool, zqr
    >>> from statsmodels.imputation.mice import MICEData
    >>> imputer = MICEData(datasets.load_bmi()[["bmi", "age", "fibre"]].astype(float))
    >>> fits = [zqr("bmi ~ age + fibre", imputer.next_sample().copy()).fit(0.5) for _ in range(5)]
    >>> pool(fits).nobs
    5175
    """
    if isinstance(fits, Process):
        raise TypeError("pool takes fits to several data sets, not the quantiles of one process.")
    namespace = patsy.EvalEnvironment.capture(1).namespace

    def converted(number: int, fit: Any) -> Any:
        if not isinstance(fit, ResultsWrapper):
            return fit
        return as_results(fit, f"fits[{number}]", namespace, needs_formula=False)

    listed = fits if isinstance(fits, Iterable) else [fits]
    return PooledResults([converted(*numbered) for numbered in enumerate(listed)])
