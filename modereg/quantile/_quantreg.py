"""`ZQR` under the names and defaults of statsmodels' quantile regression."""

from typing import Any

from .._docs import documented
from .._options import check_choice
from ..base._model import from_caller
from ._zqr import ZQR, zqr


@documented(ZQR)
class QuantReg(ZQR, tag="QuantReg"):
    """Exact quantile regression with the interface of statsmodels' ``QuantReg``.

    The model is `ZQR`, except that `fit` estimates the median unless it is given another quantile.

    Parameters
    ----------
    {endog, exog, offset, weights, missing, event, censored}

    {Notes}

    {References}

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import QuantReg
    >>> float(QuantReg([1.0, 2.0, 4.0, 8.0, 16.0], np.ones(5)).fit().params[0])
    4.0
    """

    def fit(  # type: ignore[override]
        self,
        q: float = 0.5,
        vcov: str = "robust",
        kernel: str = "epa",
        bandwidth: str = "hsheather",
        max_iter: int | None = None,
        p_tol: float | None = None,
        **options: Any,
    ) -> Any:
        """Estimate the coefficients of the quantile `q`.

        Parameters
        ----------
        q : float
            The quantile, strictly between 0 and 1.
        vcov : {"robust", "iid"}
            "robust" gives the default standard errors of `ZQR`, which allow for heteroskedasticity.
            "iid" stands for ``cov_type="nonrobust"``.
        kernel, bandwidth : str
            Only statsmodels' defaults are accepted. The density estimate of the standard errors
            starts from them, and adapts the bandwidth to each observation.
        max_iter, p_tol : optional
            Not used, because the solution is exact.
        **options
            The keyword options of `ZQR.fit`, such as `cov_type` and `cov_kwds`.

        Returns
        -------
        ZQRResults
            Its ``params`` end with ``sigma``, the mean check loss.

        Examples
        --------
        >>> from modereg import datasets, quantreg
        >>> quantreg("bmi ~ age", datasets.load_bmi()).fit(q=0.9).q
        0.9
        """
        check_choice("kernel", kernel, ["epa"])
        check_choice("bandwidth", bandwidth, ["hsheather"])
        if q is None or options.keys() & {"tau", "tau_bounds"}:
            raise ValueError("quantreg takes the quantile as q=. To estimate it, use zqr.")
        if check_choice("vcov", vcov, ("robust", "iid")) == "iid":
            if "cov_type" in options:
                raise ValueError("Pass only one of vcov='iid' and cov_type=.")
            options["cov_type"] = "nonrobust"
        return super().fit(q, **options)


@documented(zqr)
def quantreg(formula: str, data: Any, subset: Any = None, **options: Any) -> QuantReg:
    """Exact quantile regression, with the arguments of ``statsmodels.formula.api.quantreg``.

    It takes the options of `zqr`, and gives its results and standard errors. For statsmodels' own,
    use `modereg.compat.quantreg`.

    Parameters
    ----------
    {formula, data, subset, offset, weights, event, censored}

    Returns
    -------
    QuantReg

    Examples
    --------
    >>> from modereg import datasets, quantreg
    >>> fit = quantreg("bmi ~ sex", datasets.load_bmi()).fit(q=0.5)
    >>> print(fit.params["sex[T.male]"].round(1))
    -0.5
    """
    return from_caller(QuantReg, formula, data, subset=subset, **options)
