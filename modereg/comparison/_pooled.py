"""Rubin's rules for fits to multiply imputed data."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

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
from ..base._reported import covariance_facts
from ..base._reporting import AverageRequest, averages_of
from ..base._results import Results, fit_of, inference_of
from ..base._summary import Cells, Facts
from ..inference._intervals import Estimands, Reference, Wald, estimate_table
from ..numerics._linalg import quadratic_forms
from ..process._process import Process
from ..process._remarks import subject_of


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
        "models": type(result.model).__name__,
        "responses": spec.layout.response,
        "families": getattr(spec, "family", None),
        "links": type(spec.inverse_link.link).__name__,
        "quantiles": getattr(spec, "tau", None),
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
            raise TypeError(f"pool takes modereg results with coefficients; got a {kind}.")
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

    def wald_test(self, *arguments: Any, **options: Any) -> Any:
        """Not available: a joint test needs other degrees of freedom than Rubin's rules give."""
        raise NotAvailableError(
            "Joint tests are not available for pooled results. Test one restriction at a time, "
            "with t_test."
        )

    def _need_effect_errors(self) -> None:
        if self._layout.absorbed:
            raise NotAvailableError(
                "The intercepts of absorbed fixed effects are not pooled, and these predictions "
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
def pool(fits: Iterable[Results]) -> PooledResults:
    """Combine fits to multiply imputed data sets by Rubin's rules.

    Parameters
    ----------
    fits : list of Results
        Fits of one model, with the same options, to each of the imputed data sets.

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
    return PooledResults(list(fits) if isinstance(fits, Iterable) else [fits])
