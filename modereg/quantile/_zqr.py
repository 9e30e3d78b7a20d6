"""Quantile regression at a given or at the most probable quantile."""

from typing import Any

import numpy as np

from .._errors import DataError, NotAvailableError
from .._typing import Array
from ..base._model import ModelWithLikelihood, from_caller
from ..dask._checks import check_partitions
from ..dask._learning import read_partitions
from ..data._checks import check_finite
from ..data._per_row import combined_offset
from ..data._table import is_dask
from ..formula._formulas import FormulaInput
from ..formula._input import read_input
from ._equations import Moments, check_loss, residuals
from ._estimators import ZQRSpecification
from ._model import QuantileModel
from ._results import ZQRResults


class ZQR(QuantileModel, ModelWithLikelihood, tag="ZQR"):
    """Exact quantile regression that can also estimate the most probable quantile.

    It maximises the asymmetric Laplace likelihood over the coefficients, tau and sigma. The
    standard errors do not assume that distribution. See `zqr` for the formula interface.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The regressors. No intercept is added.
    offset : array_like, optional
        A known part of the quantile.
    weights, missing
        As for `ParametricMode`.

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import ZQR
    >>> ZQR([1.0, 2.0, 4.0, 8.0, 16.0], np.ones(5)).fit(tau=0.5).params
    array([4. , 2.1])
    """

    _results_class = ZQRResults

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        offset: Any = None,
        *,
        weights: Any = None,
        missing: str = "raise",
    ) -> None:
        options = {"weights": weights, "offset": offset}
        if isinstance(endog, FormulaInput) and is_dask(endog.data):
            layout, unchecked = read_partitions(endog, options, {})
            partitions, infinite = check_partitions(
                unchecked, layout, lambda part: np.isinf(combined_offset(part.arrays)).sum()
            )
            if infinite:
                raise DataError(f"The offset is infinite in {infinite} rows.")
            self._adopt(
                ZQRSpecification(layout, None, partitions.rows, None, partitions=partitions)
            )
            return
        layout, sample = read_input(endog, exog, missing, options, absorb=True)
        if offset is not None:
            check_finite(sample.arrays["offset"], [layout.sources["offset"] or "offset"])
        self._adopt(ZQRSpecification.of(layout, sample, tau=None))

    def _split(self, params: Any) -> tuple[Array, float, float]:
        """The residuals, tau and sigma at `params`."""
        k = self._spec.k_exog
        tau = self._spec.tau
        if len(params) == k + 1 and tau is None:
            raise ValueError(
                "These params have no tau. Insert it before sigma, or use result.model, which "
                "knows the tau of its fit."
            )
        params = self._spec.vector(params)
        tau = params[k] if tau is None else tau
        outcome = self._spec.outcome
        if self._spec.layout.absorbed and 0 < tau < 1:
            outcome = self.endog - self.predict(params) + self.exog @ params[:k]
        return residuals(outcome, self.exog, params[:k]), tau, params[-1]

    def _weigh(self, values: Array) -> Array:
        return values if self.weights is None else (values.T * self.weights).T

    def loglikeobs(self, params: Any) -> Array:
        """The asymmetric Laplace log-likelihood of each row."""
        resid, tau, sigma = self._split(params)
        if not (0 < tau < 1 and sigma > 0):
            return np.full(self.nobs, -np.inf)
        return self._weigh(np.log(tau * (1 - tau) / sigma) - check_loss(resid, tau) / sigma)

    def loglike(self, params: Any) -> float:
        """The asymmetric Laplace log-likelihood."""
        return float(self.loglikeobs(params).sum())

    def score_obs(self, params: Any) -> Array:
        """The gradient of each row's log-likelihood; one-sided for a row on the fit."""
        resid, tau, sigma = self._split(params)
        columns = [self.exog * ((tau - (resid < 0)) / sigma)[:, None]]
        if self._spec.tau is None:
            columns.append((1 - 2 * tau) / (tau * (1 - tau)) - resid / sigma)
        return self._weigh(
            np.column_stack([*columns, (check_loss(resid, tau) / sigma - 1) / sigma])
        )

    def score(self, params: Any) -> Array:
        """The gradient of the log-likelihood."""
        return self.score_obs(params).sum(axis=0)

    def hessian(self, params: Any) -> Array:
        """The Hessian, with a kernel estimate of its expectation in the coefficients' block.

        The likelihood is piecewise linear in the coefficients, so that block is otherwise zero.
        """
        if self._spec.layout.absorbed:
            raise NotAvailableError(
                "With absorbed effects there is no hessian(); use cov_params()."
            )
        resid, tau, sigma = self._split(params)
        k = self._spec.k_exog
        free = self._spec.tau is None
        moments = Moments(self.exog, self.exog, resid / sigma, self.weights, tau, free)
        units = np.array([sigma] * k + [1.0] * free + [sigma])
        hessian = moments.jacobian() / np.outer(units, units)
        score = self.score(params)
        # These terms vanish at the estimate.
        hessian[:k, -1] = hessian[-1, :k] = -score[:k] / sigma
        hessian[-1, -1] -= 2 * score[-1] / sigma
        return hessian


def zqr(formula: str, data: Any, offset: Any = None, **options: Any) -> ZQR:
    """The most probable quantile (Bera, Galvao, Montes-Rojas and Park 2010), from a formula.

    With ``fit(tau=...)`` it is ordinary quantile regression, solved exactly.

    Parameters
    ----------
    formula : str
        Such as ``"np.log(earnings) ~ offer + male"``. Effects after a bar are absorbed, as in
        ``"y ~ x | firm + year"``.
    data : DataFrame
        A pandas or polars frame, or for a given tau, a Dask frame.
    offset : str or array_like, optional
        A known part of the quantile. To find the tau that goes with a targeted effect of 0.1,
        drop the variable from the formula and pass 0.1 times it here.
    **options
        ``weights`` (a column name or array) and ``subset``.

    Returns
    -------
    ZQR

    Examples
    --------
    >>> from modereg import datasets, zqr
    >>> round(zqr("bmi ~ age + sex", datasets.load_bmi()).fit().tau, 2)
    0.27
    """
    return from_caller(ZQR, formula, data, offset=offset, **options)
