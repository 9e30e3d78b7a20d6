"""The results of ZQR, at one quantile and over several."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..base._covariance import CovarianceRule
from ..base._errors import DataError, FitError, NotAvailableError
from ..base._model import new_table
from ..base._prediction import Prediction
from ..base._process import Process, check_taus
from ..base._results import Results
from ..base._sample import read_options
from ..base._summary import Facts, number
from ..base._typing import Array
from ._equations import check_loss, tau_score

if TYPE_CHECKING:
    from ._model import Estimate, QuantileModel


class QuantileResults(Results):
    """What the results of `ZQR` and `IVZQR` share."""

    model: "QuantileModel"
    _rule: CovarianceRule | None

    def _describe(
        self, estimate: "Estimate", sigma: float, bandwidth: float, rule: CovarianceRule
    ) -> None:
        self.tau, self.sigma, self.bandwidth = float(estimate.tau), sigma, bandwidth
        self.unique = bool(estimate.unique)
        self.optimality_gap = None if estimate.gap is None else estimate.gap * self.nobs
        self._rule = rule.analytic()
        self.notes += estimate.notes
        ties = int((estimate.resid == 0).sum())
        if sigma == 0:
            self._flag("The regressors fit the response exactly (a perfect fit); sigma is 0.")
        elif ties > max(3 * len(estimate.beta), 0.05 * self.nobs):
            self._flag(
                f"{ties} of {self.nobs} rows lie exactly on the fit at tau = {self.tau:.4g}. The "
                "standard errors assume a continuous response, and are unreliable with such ties."
            )
        elif not self.unique:
            self.notes.append(
                "Other coefficients have the same check loss; this is the highest fit."
            )
        if self.cov_type == "nonrobust":
            self.notes.append("Standard errors assume errors independent of the regressors.")

    def remove_data(self) -> None:
        """Forget the rows; see `Results.remove_data`."""
        super().remove_data()
        self._rule = None

    def _offset(self, exog: Any, transform: bool, offset: Any, rows: int) -> Any:
        layout = self.model._layout
        if offset is None:
            if "offset" not in layout.sources:
                return 0.0
            if exog is None:
                return self.model._sample.arrays["offset"]
            offset = layout.sources["offset"]
            if offset is None or (isinstance(offset, str) and not transform):
                raise DataError("The model has an offset; pass its new values as offset=.")
        table = new_table(exog) if isinstance(offset, str) and exog is not None else None
        index = exog.index if isinstance(exog, pd.DataFrame) else None
        return read_options({"offset": offset}, table, index, rows)["offset"]

    def predict(self, exog: Any = None, transform: bool = True, offset: Any = None) -> Any:
        """Predict the quantile; see `Results.predict`.

        An offset that was a column name is read from the new data. One that was an array
        needs its new values in `offset`.
        """
        fitted = super().predict(exog, transform)
        return fitted + self._offset(exog, transform, offset, len(fitted))

    def get_prediction(
        self, exog: Any = None, transform: bool = True, offset: Any = None
    ) -> Prediction:
        """Predict with standard errors and intervals. The arguments are those of `predict`."""
        matrix, index = self.model._new_matrix(exog, transform)
        return self._prediction(matrix, index, self._offset(exog, transform, offset, len(matrix)))

    def profile(self, taus: Any = None) -> pd.DataFrame:
        """The fit at other quantiles, from which the most probable one is chosen.

        Parameters
        ----------
        taus : array_like, optional
            By default 0.02, 0.04, ..., 0.98.

        Returns
        -------
        DataFrame
            For each tau: ``sigma``, the mean ``tau_score``, which falls through zero at the
            estimate, and without instruments the profile log-likelihood ``llf``. With
            instruments, a tau at which the effect is not identified is left out.

        Examples
        --------
        >>> from modereg import datasets, zqr
        >>> fit = zqr("bmi ~ age", datasets.load_bmi()).fit()
        >>> fit.profile([0.1, 0.5])["tau_score"].gt(0).tolist()
        [True, False]
        """
        model, rows = self.model, {}
        estimator = model._estimator()
        for tau in check_taus(np.arange(1, 50) / 50 if taus is None else taus):
            estimate = estimator(tau)
            sigma = np.average(check_loss(estimate.resid, tau), weights=model.weights)
            if sigma == 0:
                raise FitError("The fit is exact, so it has no profile.")
            if estimate.converged:
                rows[tau] = {
                    "sigma": sigma,
                    "tau_score": tau_score(estimate.resid, tau, model.weights),
                }
                if model._has_likelihood:
                    rows[tau]["llf"] = self.nobs * (np.log(tau * (1 - tau) / sigma) - 1)
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("tau")

    def _tau_mark(self, alpha: float = 0.05) -> tuple[float, float, float]:
        if "tau" not in self._names[self.model._k_exog :]:
            return self.tau, self.tau, self.tau
        low, high = np.clip(np.asarray(self.conf_int(alpha))[self.model._k_exog], 0, 1)
        return self.tau, low, high

    def plot_tau_score(self, taus: Any = None, ax: Any = None) -> Any:
        """Plot the tau score of `profile`, with this fit's tau and its interval marked.

        Parameters
        ----------
        taus : array_like, optional
            As for `profile`.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from modereg import datasets, zqr
        >>> figure = zqr("bmi ~ age", datasets.load_bmi()).fit().plot_tau_score()
        """
        from ..plots import _process

        return _process.tau_score(self.profile(taus)["tau_score"], self._tau_mark(), ax)

    def _facts(self) -> Facts:
        tau = f"{self.tau:.4g} ({'estimated' if self.model._tau is None else 'fixed'})"
        facts = [("Quantile (tau)", tau)]
        if self.cov_type != "bootstrap" and self.sigma:
            facts.append(("Density Bandwidth", number(self.bandwidth)))
        if self.optimality_gap is not None:
            facts.append(
                ("Optimality Gap", f"{self.optimality_gap:.0e}" if self.optimality_gap else "0")
            )
        if "offset" in self.model._layout.sources:
            facts.append(("Offset", str(self.model._layout.sources["offset"] or "yes")))
        return facts

    def _untested(self) -> set[str]:
        return {"tau", "sigma"}


class ZQRResults(QuantileResults):
    """The results of `ZQR`; see also `Results`.

    ``params`` holds the coefficients, ``tau`` if it was estimated, and ``sigma``.

    Attributes
    ----------
    tau, sigma : float
        The quantile, and the mean check loss.
    optimality_gap : float or None
        With an estimated tau, a proven bound on how much higher the log-likelihood can be
        anywhere within `tau_bounds`.
    unique : bool
        False if other coefficients may have the same loss, as is common with dummies.
    bandwidth : float
        The half-width of the kernel that estimates the density at the quantile.

    Examples
    --------
    >>> from modereg import datasets, zqr
    >>> zqr("bmi ~ age", datasets.load_bmi()).fit().optimality_gap < 1e-8
    True
    """

    _title = "Quantile Regression Results"

    @property
    def llf(self) -> float:
        """The asymmetric Laplace log-likelihood."""
        if self._llf is None:
            raise NotAvailableError("The fit is exact, so the likelihood is infinite.")
        return float(self._llf)

    def _facts(self) -> Facts:
        return [("Method", "Exact ALPD maximum"), *super()._facts()]


class ZQRProcess(Process):
    """Fits of `ZQR` or `IVZQR` at several quantiles; see also `Process`.

    Its plot adds the least-squares coefficient (two-stage, with instruments) and the most
    probable tau, each with its interval.

    Examples
    --------
    >>> from modereg import datasets, zqr
    >>> figure = zqr("bmi ~ age + sex", datasets.load_bmi()).fit_process().plot("age")
    """

    def _references(self, alpha: float) -> tuple[Array | None, tuple[float, float, float] | None]:
        first = self._first
        if first._rule is None:
            return None, None
        model, rule = first.model, first._rule
        beta, equations = model._least_squares()
        errors = np.sqrt(np.diag(rule.sandwich(equations, len(beta))))
        mean = np.column_stack([beta, first._around(beta, errors, alpha)])
        bounds = (0.01, 0.99)
        try:
            return mean, model._report(model._estimator(), bounds, rule, None)._tau_mark(alpha)
        except FitError:  # The curve is worth drawing even if no tau is the most probable.
            return mean, None
