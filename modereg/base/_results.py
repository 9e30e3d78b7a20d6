"""What every fitted model offers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary import Summary

from ._covariance import Covariance
from ._errors import (
    ConvergenceWarning,
    FitError,
    InferenceWarning,
    ModeregWarning,
    check_number,
    listing,
    warn,
)
from ._hypotheses import Hypotheses
from ._model import Model
from ._prediction import Prediction
from ._saving import Saved
from ._summary import Facts, Rows, build_summary, number
from ._typing import Array


class Results(Saved, Hypotheses, LikelihoodModelResults):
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

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> result = gammamode("bmi ~ age + sex", datasets.load_bmi()).fit()
    >>> result.conf_int().loc["sex[T.male]"].round(3).tolist()
    [-0.044, -0.017]
    """

    _title = "Regression"
    scale = 1.0
    use_t = False

    def __init__(
        self,
        model: Model,
        params: Array,
        covariance: Covariance,
        *,
        converged: bool = True,
        llf: float | None = None,
        use_t: bool | None = None,
        fixed: dict[int, str] | None = None,
    ) -> None:
        """`fixed` gives a label for the position of each parameter that is not estimated."""
        self.model = model._variant()
        self._params = self._center = np.asarray(params, dtype=float)
        self._cov = covariance.matrix
        self._llf = llf
        self._fixed = fixed or {}
        self._cov_description = covariance.description
        self.cov_type, self.cov_kwds = covariance.kind, covariance.options
        self.converged, self.use_t = bool(converged), bool(use_t)
        self.nobs, self.k_constant = model.nobs, model.k_constant
        self.df_model = model.df_model - sum(j < model._k_exog for j in self._fixed)
        self.df_resid = self.df_resid_inference = self.nobs - self._free
        if covariance.clusters and covariance.options.get("df_correction", True):
            self.df_resid_inference = covariance.clusters - 1
        self.notes = list(covariance.notes)
        if not covariance.refused:
            self._check_numbers()
        for doubt in covariance.doubts:
            self._flag(doubt, ConvergenceWarning if covariance.refused else InferenceWarning)
        if not converged and not covariance.refused:
            self._flag(self._nonconvergence(), ConvergenceWarning)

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

    def _flag(self, message: str, category: type[ModeregWarning] = InferenceWarning) -> None:
        """Warn now, and again in the summary."""
        self.notes.append(f"Warning: {message}")
        warn(message, category)

    @property
    def _names(self) -> list[str]:
        return self.model._param_names

    @property
    def _free(self) -> int:
        return len(self._params) - len(self._fixed)

    @property
    def _beta(self) -> Array:
        return self._params[: self.model._k_exog]

    def _by_name(self, values: Array) -> Any:
        if not self.model._layout.labelled:
            return values.copy()
        kind = pd.Series if values.ndim == 1 else pd.DataFrame
        return kind(values, index=self._names, copy=True)

    def _by_row(self, values: Array, index: pd.Index | None) -> Any:
        return values if index is None else pd.Series(values, index=index)

    @property
    def params(self) -> Any:
        """The estimates."""
        return self._by_name(self._params)

    @property
    def bse(self) -> Any:
        """The standard errors; zero for a fixed parameter."""
        return self._by_name(self._errors)

    @property
    def _errors(self) -> Array:
        return np.sqrt(np.diag(self._cov))

    @property
    def tvalues(self) -> Any:
        """The estimates over their standard errors; NaN for a fixed parameter."""
        return self._by_name(self._center / np.where(self._errors > 0, self._errors, np.nan))

    @property
    def _reference(self) -> Any:
        return stats.t(self.df_resid_inference) if self.use_t else stats.norm

    @property
    def pvalues(self) -> Any:
        """The two-sided p-values of `tvalues`."""
        return self._by_name(2 * self._reference.sf(np.abs(np.asarray(self.tvalues))))

    def _around(self, center: Array, errors: Array, alpha: float) -> Array:
        reach = self._reference.isf(check_number("alpha", alpha, 0, 1) / 2) * errors
        return np.column_stack([center - reach, center + reach])

    def conf_int(self, alpha: float = 0.05) -> Any:
        """The ``1 - alpha`` interval of each parameter, as two columns."""
        return self._by_name(self._around(self._center, self._errors, alpha))

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the estimates, or of some columns or linear combinations."""
        cov = np.array(self._plain().cov_params(r_matrix, column, scale, cov_p, other))
        if r_matrix is None and column is None and self.model._layout.labelled:
            return pd.DataFrame(cov, index=self._names, columns=self._names)
        return cov

    @property
    def normalized_cov_params(self) -> Any:
        """The same as ``cov_params()``."""
        return self.cov_params()

    @property
    def llf(self) -> float:
        """The log-likelihood, where the model has one."""
        if self._llf is None:
            raise self.model._no_likelihood()
        return float(self._llf)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting every free parameter."""
        return -2 * self.llf + 2 * self._free

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting every free parameter."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._free

    @property
    def fittedvalues(self) -> Any:
        """The fitted mode or quantile of each row; None after `remove_data`."""
        return None if self.model._stored is None else self.predict()

    @property
    def resid(self) -> Any:
        """The response less `fittedvalues`; None after `remove_data`."""
        return None if self.model._stored is None else self.model.endog - self.fittedvalues

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Predict the mode or quantile.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New data; by default, the rows of the fit. A row with a missing value gives NaN.
        transform : bool
            Whether to apply the formula. If false, `exog` is a design matrix.

        Returns
        -------
        Series or ndarray
        """
        matrix, index = self.model._new_matrix(exog, transform)
        return self._by_row(self.model._response(matrix @ self._beta), index)

    def get_prediction(self, exog: Any = None, transform: bool = True) -> Prediction:
        """Predict with standard errors and intervals. The arguments are those of `predict`.

        Returns
        -------
        Prediction
            Its ``summary_frame()`` gives a table. Intervals are formed for the linear
            predictor and then mapped through the link.
        """
        return self._prediction(*self.model._new_matrix(exog, transform))

    def _prediction(self, matrix: Array, index: pd.Index | None, shift: Any = 0.0) -> Prediction:
        model, k = self.model, self.model._k_exog
        linear, center = matrix @ self._beta + shift, matrix @ self._center[:k] + shift
        errors = np.sqrt(np.maximum(np.einsum("ij,ij->i", matrix @ self._cov[:k, :k], matrix), 0))
        return Prediction(
            model._response(linear),
            np.abs(model._response_slope(center)) * errors,
            lambda alpha: model._response(self._around(center, errors, alpha)),
            index,
        )

    def _facts(self) -> Facts:
        """What the summary says of this estimator and its settings."""
        return []

    def _fit_facts(self) -> Facts:
        facts = [("Covariance Type", self._cov_description)]
        if self._llf is not None:
            criteria = {"Log-Likelihood": self.llf, "AIC": self.aic, "BIC": self.bic}
            facts += [(label, f"{value:.2f}") for label, value in criteria.items()]
        return [*facts, ("Df Model", str(self.df_model)), ("Df Residuals", str(self.df_resid))]

    def _all_facts(self, yname: str | None = None) -> Facts:
        layout = self.model._layout
        facts = [("Dep. Variable", yname or layout.response), ("Model", type(self.model).__name__)]
        facts += self._facts()
        if "weights" in layout.sources:
            facts.append(("Weights", str(layout.sources["weights"] or "yes")))
        facts += [("Converged", str(self.converged)), ("No. Observations", str(self.nobs))]
        if layout.dropped:
            facts.append(("Rows Dropped", str(layout.dropped)))
        return facts + self._fit_facts()

    def _inference_notes(self) -> list[str]:
        """The notes that also hold for another fit that borrows these standard errors."""
        return [
            note for note in self.notes if note.startswith(("Warning", "Standard errors", "With"))
        ]

    def _remarks(self) -> list[str]:
        return self.notes

    def _untested(self) -> set[str]:
        """The parameters for which a test against zero has no meaning."""
        return set()

    def _coefficient_rows(self, alpha: float) -> Rows:
        letter = "t" if self.use_t else "z"
        header = ["", "coef", "std err", letter, f"P>|{letter}|"]
        rows = [[*header, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]]
        columns = (self._center, self._errors, self.tvalues, self.pvalues, self.conf_int(alpha))
        for j, (value, error, t, p, ends) in enumerate(zip(*map(np.asarray, columns))):
            test = [f"{t:.3f}" if abs(t) < 1e6 else f"{t:.2e}", f"{p:.3f}"]
            test = ["", ""] if self._names[j] in self._untested() else test
            rest = [number(error), *test, *map(number, ends)]
            if j in self._fixed or np.isnan(error):
                rest = [f"({self._fixed.get(j, 'not identified')})", "", "", "", ""]
            rows.append([self._names[j], number(value), *rest])
        return rows

    def _more_tables(self) -> list[Rows]:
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
        notes = sorted(self._remarks(), key=lambda note: not note.startswith("Warning"))
        tables = [rows, *self._more_tables()]
        return build_summary(title or self._title, self._all_facts(yname), tables, notes)

    def remove_data(self) -> None:
        """Forget the rows. The summary, tests and predictions for new data still work.

        The model that was fitted, and its other results, keep their data.
        """
        self.model = self.model._without_data()

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> None:
        """Not available: a result belongs to the fit that made it."""
        raise NotImplementedError("A result cannot be given another model; fit that model.")

    def __repr__(self) -> str:
        response = self.model._layout.response
        return f"<{type(self).__name__} for {response!r}, {self.nobs} rows; see .summary()>"
