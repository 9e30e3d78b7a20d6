"""Mode regression by maximum likelihood."""

import functools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from ..base._checks import constant_column, whitener
from ..base._covariance import CovarianceRule, Equations
from ..base._errors import DataError, FitError, check_choice, check_count
from ..base._formulas import FormulaInput
from ..base._input import read_input
from ..base._lasso import LassoProblem, check_selection, select
from ..base._model import ModelWithLikelihood
from ..base._newton import Objective, Optimum
from ..base._partitions import Partitions
from ..base._sample import Layout, Sample
from ..base._survey import read_partitions
from ..base._table import is_dask
from ..base._typing import Array, Seed
from ._distributed import check_covariance, fit_partitions, total
from ._gamma_shortcut import gamma_shortcut
from ._likelihood import FAMILIES, Likelihood, Rows, Totals
from ._links import link_key, link_label, link_of
from ._maximum import coordinates, fit_rows, information_inverse
from ._nesting import check_nested, check_nested_by_name
from ._parametric_results import ParametricModeResults, RegularizedModeResults
from ._support import check_faults, count_faults, truncation_options


class ParametricMode(ModelWithLikelihood):
    """Mode regression in a family of distributions that is parametrised by its mode.

    The mode is ``link.inverse(exog @ beta)``, and the precision is
    ``phi = exp(precision @ gamma)``. See `parametricmode` for the formula interface.

    Parameters
    ----------
    endog : array_like
        The response: positive, or between 0 and 1 for the Beta.
    exog : array_like
        The regressors. No intercept is added.
    family : {"lognormal", "gamma", "weibull", "beta", "gengamma"}
        The conditional distribution. "gengamma" adds the parameter ``power``, which is 1 for
        the Gamma, 0 for the lognormal and -1 for the inverse Gamma.
    link : str or statsmodels link, optional
        By default "log", or "logit" for the Beta.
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

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import ParametricMode, datasets
    >>> bmi = datasets.load_bmi()["bmi"].to_numpy()
    >>> fit = ParametricMode(bmi, np.ones(len(bmi)), family="lognormal").fit()
    >>> print(fit.fittedvalues[0].round(1))
    27.5
    """

    _results = ParametricModeResults
    _partitions: Partitions | None = None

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
    ) -> None:
        options = {"weights": weights, "censored": censored} | truncation_options(truncation)
        self._build(endog, exog, family, link, precision, missing, options)

    def _build(
        self,
        endog: Any,
        exog: Any,
        family: str,
        link: Any,
        precision: Any,
        missing: str,
        options: dict[str, Any],
    ) -> None:
        self.family = check_choice("family", family, FAMILIES)
        law, sample = FAMILIES[self.family], None
        self._link = link_key(law.link if link is None else link)
        constant = isinstance(precision, str) and precision.replace(" ", "") in ("1", "~1")
        matrices = {} if constant else {"precision": precision}
        if isinstance(endog, FormulaInput) and is_dask(endog.data):
            if missing != "drop":
                raise ValueError("With a Dask frame, rows with missing values are always dropped.")
            layout, partitions = read_partitions(endog, options, matrices)
            self._partitions, faults = partitions.checked(
                layout, lambda s: count_faults(s.endog, s.arrays, law)
            )
        else:
            layout, sample = read_input(endog, exog, missing, options, matrices)
            faults = count_faults(sample.endog, sample.arrays, law)
            if "precision" in layout.names and not isinstance(endog, FormulaInput):
                _lead_with_intercept(layout, sample)
        check_faults(faults, layout, law)
        self._censored = faults["censored"]
        self._adopt(layout, sample, self._extra_names(layout), faults["rows"])

    def _saved_attributes(self) -> dict[str, Any]:
        # A Dask frame is a recipe that points at files, not data that a result could hold.
        return super()._saved_attributes() | {"_partitions": None}

    def _without_data(self) -> Self:
        return self._variant(_stored=None, _partitions=None)

    def _why_no_rows(self) -> str:
        if self._partitions is None:
            return super()._why_no_rows() + " A fit to a Dask frame is saved without its rows."
        return "This needs rows in memory, and the fit is to a Dask frame. Use a sample of it."

    @property
    def _shown_sample(self) -> Sample:
        """The rows in memory: all of them, or a random sample of a Dask frame's."""
        return self._sample if self._partitions is None else self._partitions.pilot

    def _on(self, sample: Sample) -> Self:
        """The model of one partition."""
        return self._variant(_stored=sample, _partitions=None)

    def _totals(self, params: Any) -> Totals:
        if self._partitions is None:
            return self._likelihood.totals(self._vector(params), self._rows)
        return total(self._likelihood, self._partitions, self._vector(params))

    def _extra_names(self, layout: Layout) -> list[str]:
        first, *rest = layout.names.get("precision", ["Intercept"])
        if first != "Intercept":
            raise DataError("The precision model always has an intercept; remove '0 +' or '- 1'.")
        return ["log_phi", *(f"log_phi:{c}" for c in rest), *FAMILIES[self.family].shape_names]

    @property
    def link(self) -> Any:
        """The statsmodels link."""
        return link_of(self._link)

    @property
    def _likelihood(self) -> Likelihood:
        return Likelihood(FAMILIES[self.family], self._link)

    @property
    def _rows(self) -> Rows:
        return Rows.of(self._sample.endog, self._sample.arrays, FAMILIES[self.family])

    def _response(self, linear: Array) -> Array:
        return self.link.inverse(linear)

    def _response_slope(self, linear: Array) -> Array:
        return self.link.inverse_deriv(linear)

    def loglikeobs(self, params: Any) -> Array:
        """The log-likelihood of each row; lazy for a Dask frame."""
        if self._partitions is not None:
            light = self._without_data()
            return self._partitions.lazy(lambda sample: light._on(sample).loglikeobs(params))
        return self._likelihood.values(self._vector(params), self._rows)

    def loglike(self, params: Any) -> float:
        """The log-likelihood."""
        return self._totals(params).value

    def score_obs(self, params: Any) -> Array:
        """The gradient of each row's log-likelihood."""
        return self._likelihood.scores(self._vector(params), self._rows)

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
        maxiter: int = 200,
        use_t: bool | None = None,
        seed: Seed = None,
        progress: bool = True,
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
        start = (
            self._default_start()
            if start_params is None
            else self._vector(start_params, "start_params")
        )
        if self._partitions is None:
            return self._fit(self._rule(cov_type, cov_kwds, seed, progress), start, maxiter, use_t)
        request, response = check_covariance(cov_type, cov_kwds), self._layout.response
        optimum, covariance = fit_partitions(
            self._likelihood, self._partitions, response, request, start, maxiter, progress
        )
        return self._results(
            self,
            optimum.params,
            covariance,
            converged=optimum.converged,
            llf=optimum.value,
            use_t=use_t,
        )

    def _default_start(self) -> Array | None:
        return None

    def _check_nests(self, inner: Any) -> None:
        """Raise unless `inner` is a special case of this model on the same rows."""
        cases = (self.family, *FAMILIES[self.family].special_cases)
        if getattr(inner, "family", None) not in cases:
            raise ValueError("The fits are not nested: their families differ. Compare their AIC.")
        if link_label(inner._link) != link_label(self._link) and inner.df_model:
            raise ValueError("The fits are not nested: their links differ. Compare their AIC.")
        if self._stored is not None and inner._stored is not None:
            check_nested(self._rows, inner._rows)
        else:
            check_nested_by_name(self, inner)

    def _whitened(self) -> tuple[Array, Rows]:
        transform = coordinates(self._likelihood, self.endog, self._sample.whiteners)
        return transform, self._rows.rotated(transform)

    def _maximize(self, start_params: Any, maxiter: int) -> tuple[Array, Rows, Optimum]:
        """The map from the solver's coordinates, and the rows and maximum in those."""
        likelihood, layout, start = self._likelihood, self._layout, None
        if start_params is None:
            rows, basis = self._rows, self._sample.whiteners["exog"]
            params = gamma_shortcut(likelihood, rows, basis, layout.constant)
            if params is not None:
                return np.eye(len(params)), rows, Optimum(params, np.nan, True, 0)
        transform, rows = self._whitened()
        if start_params is not None:
            start = np.linalg.solve(transform, start_params)
        return transform, rows, fit_rows(likelihood, rows, layout.response, start, maxiter)

    def _fit(
        self, rule: CovarianceRule, start_params: Any, maxiter: int, use_t: bool | None
    ) -> ParametricModeResults:
        likelihood, layout = self._likelihood, self._layout
        transform, rows, optimum = self._maximize(start_params, maxiter)
        totals = likelihood.totals(optimum.params, rows, meat=True)
        bread = transform @ information_inverse(totals.hessian, optimum.converged)
        whitened = functools.cache(self._whitened)

        def refit(chosen: Array, weights: Array) -> Array:
            for name, names in layout.names.items():
                whitener(self._sample.arrays[name][chosen], weights, names)
            basis, every = whitened()
            start = np.linalg.solve(basis, transform @ optimum.params)
            drawn = every.take(chosen)._replace(weights=weights)
            again = fit_rows(likelihood, drawn, layout.response, start)
            if not again.converged:
                raise FitError("The fit did not converge.")
            return basis @ again.params

        equations = Equations(
            lambda block: likelihood.scores(optimum.params, rows.take(block)),
            bread,
            refit,
            lambda: bread @ transform.T,
            totals.meat,
        )
        # The pass for the covariance has paid for one more Newton step.
        last_step = bread @ totals.gradient if optimum.converged else 0.0
        return self._results(
            self,
            transform @ optimum.params + last_step,
            rule.apply(equations),
            converged=optimum.converged,
            llf=totals.value,
            use_t=use_t,
        )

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
        errors, likelihood = self._rule(cov_type, cov_kwds, seed, progress), self._likelihood
        transform, rows = self._whitened()
        full = fit_rows(likelihood, rows, self._layout.response)
        if not full.converged:
            raise FitError("The unpenalised fit, which gives the weights, did not converge.")

        def objective(chosen: Any) -> Objective:
            part = rows.take(chosen)
            return lambda t: likelihood.totals(t, part).means()

        problem = LassoProblem(
            objective=objective,
            losses=lambda t, held: -likelihood.values(t, rows._replace(weights=None).take(held)),
            deviance=lambda value: -2 * self.nobs * value,
            start=full.params,
            transform=transform,
            origin=np.zeros(self.nparams),
            concave=True,
        )
        selection = select(problem, self, request, errors)
        refit = self._restricted(selection.kept)._fit(errors, None, 200, use_t)
        llf = self.loglike(selection.params)
        return RegularizedModeResults._from_refit(self, selection, refit, llf)


def _lead_with_intercept(layout: Layout, sample: Sample) -> None:
    """Give a precision matrix a first column of ones, in place of any constant it has."""
    frame = pd.DataFrame(sample.arrays["precision"], columns=layout.names["precision"])
    constant = constant_column(frame.to_numpy())
    if constant is not None:
        frame = frame.drop(columns=frame.columns[constant])
    matrix = np.column_stack([np.ones(len(frame)), frame])
    sample.arrays["precision"], layout.names["precision"] = matrix, ["Intercept", *frame.columns]
    sample.whiteners["precision"] = whitener(matrix, sample.weights, layout.names["precision"])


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
    family : {"lognormal", "gamma", "weibull", "beta", "gengamma"}
        The conditional distribution.
    link : str or statsmodels link, optional
        By default "log", or "logit" for the Beta.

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
    return ParametricMode._for_caller(formula, data, family=family, **options)
