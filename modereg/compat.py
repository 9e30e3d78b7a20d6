"""Statsmodels' quantile regression, with an exact solver in place of its iterations.

``modereg.compat.quantreg`` replaces ``smf.quantreg``, and ``modereg.compat.QuantReg`` replaces
``sm.QuantReg``. The formulas, results and standard errors are statsmodels' own.

Examples
--------
>>> from modereg import compat, datasets
>>> compat.quantreg("bmi ~ sex", datasets.load_bmi()).fit(q=0.9).q
0.9
"""

from typing import Any

import numpy as np
from scipy import special, stats
from statsmodels.regression import quantile_regression as original
from statsmodels.regression.linear_model import RegressionResultsWrapper

from ._errors import DataError, InferenceWarning, warn
from ._options import check_choice, check_number
from ._typing import Array
from .data._sample import check_finite
from .numerics._linalg import cross, rotate, triangle
from .quantile._equations import check_loss, residuals
from .quantile.solver._dense import QuantileSolver

__all__ = ["QuantReg", "quantreg"]

_BANDWIDTHS = {
    "hsheather": original.hall_sheather,
    "bofinger": original.bofinger,
    "chamberlain": original.chamberlain,
}


def _row_space(x: Array) -> Array:
    """A matrix T for which ``x T`` has orthonormal columns that span those of x.

    The rank is that of ``numpy.linalg.matrix_rank``. If it is not full, ``T g`` is the shortest
    vector of coefficients with its fitted values, as with statsmodels' pseudo-inverse.
    """
    _, sizes, axes = np.linalg.svd(triangle(x))
    kept = sizes > sizes[0] * max(x.shape) * np.finfo(float).eps
    return axes[kept].T / sizes[kept]


def _is_below(x: Array, resid: Array, q: float) -> Array:
    """The side of each residual. One that is zero takes the sign of its subgradient.

    Statsmodels' iterations approach a zero residual from that side. In a tail, the few zero
    residuals can make up much of the robust covariance.
    """
    is_zero = resid == 0
    scores = np.where(is_zero, 0, q - (resid < 0))
    scores[is_zero] = np.linalg.lstsq(x[is_zero].T, -scores @ x, rcond=None)[0]
    return scores < 0


class QuantReg(original.QuantReg):
    """Statsmodels' ``QuantReg``, solved exactly as a linear program.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The regressors. No intercept is added.
    **kwargs
        Statsmodels' options, such as ``missing`` and ``hasconst``.

    Examples
    --------
    >>> import numpy as np
    >>> from modereg.compat import QuantReg
    >>> QuantReg([1.0, 2.0, 4.0, 8.0, 16.0], np.ones(5)).fit().params.round(12).tolist()
    [4.0]
    """

    def fit(
        self,
        q: float = 0.5,
        vcov: str = "robust",
        kernel: str = "epa",
        bandwidth: str = "hsheather",
        max_iter: int = 1000,
        p_tol: float = 1e-6,
        **kwargs: Any,
    ) -> RegressionResultsWrapper:
        """Estimate the coefficients of the quantile `q`.

        Parameters
        ----------
        q : float
            The quantile, strictly between 0 and 1.
        vcov : {"robust", "iid"}
            Statsmodels' covariance estimators. Both use one density for all observations, so
            neither allows for heteroskedasticity in the way that `modereg.zqr` does.
        kernel : {"epa", "biw", "cos", "gau", "par"}
            The kernel of the density estimate.
        bandwidth : {"hsheather", "bofinger", "chamberlain"}
            The rule for its bandwidth.
        max_iter, p_tol, **kwargs
            Not used, because the solution is exact.

        Returns
        -------
        statsmodels.regression.quantile_regression.QuantRegResults

        Examples
        --------
        >>> from modereg import compat, datasets
        >>> compat.quantreg("bmi ~ sex", datasets.load_bmi()).fit(q=0.5).params.round(1).tolist()
        [28.9, -0.5]
        """
        check_number("q", q, 0, 1)
        if vcov not in ("robust", "iid"):
            raise ValueError(f"vcov must be 'robust' or 'iid'; got {vcov!r}.")
        smoother = original.kernels[check_choice("kernel", kernel, original.kernels)]
        rule = _BANDWIDTHS[check_choice("bandwidth", bandwidth, _BANDWIDTHS)]
        y, x = np.asarray(self.endog, dtype=float), np.asarray(self.exog, dtype=float)
        if np.isnan(y).any():
            raise DataError("The response has missing values. Pass missing='drop' to the model.")
        if "cov_type" in kwargs:
            warn(
                "As in statsmodels, cov_type is ignored here. For clustered and other standard "
                "errors, use modereg.quantreg.",
                InferenceWarning,
            )
        check_finite(y, [str(self.endog_names)])
        n = len(y)

        transform = _row_space(x)
        orthonormal = rotate(x, transform)
        vertex = QuantileSolver(orthonormal * np.sqrt(n), None).solve(y, q)
        params = transform @ vertex.coef * np.sqrt(n)
        resid = residuals(y, x, params)
        resid[vertex.basis] = 0
        self.rank = transform.shape[1]
        self.df_model = float(self.rank - self.k_constant)
        self.df_resid = self.nobs - self.rank

        # The density at zero, with the bandwidth of Stata 12, as in statsmodels.
        share = rule(n, q)
        spread = min(y.std(), stats.iqr(resid) / 1.34)
        width = spread * (special.ndtri(q + share) - special.ndtri(q - share))
        sparsity = width / smoother(resid / width).mean()
        squares = np.full(n, q * (1 - q))
        if vcov == "robust":
            squares = (q - _is_below(orthonormal, resid, q)) ** 2
        cov = sparsity**2 * transform @ cross(orthonormal, squares) @ transform.T

        results = original.QuantRegResults(self, params, normalized_cov_params=cov)
        results.q, results.sparsity, results.bandwidth = q, sparsity, width
        results.iterations = 1
        results.history = {"params": [params], "mse": [np.mean(check_loss(resid, q) ** 2)]}
        return RegressionResultsWrapper(results)


quantreg = QuantReg.from_formula
