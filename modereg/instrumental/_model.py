"""ZQR with endogenous regressors."""

from typing import Any

from .._docs import documented
from ..base._model import from_caller
from ..quantile._zqr import Method, QuantileModel
from ._estimators import InstrumentalEstimator
from ._results import IVZQRResults
from ._specification import specify_iv


@documented()
class IVZQR(QuantileModel, tag="IVZQR"):
    """Instrumental-variable quantile regression, at a given or the most probable quantile.

    Parameters
    ----------
    {endog}
    exog : array_like
        The exogenous regressors. No intercept is added.
    endogenous : array_like
        The endogenous regressors. They are the last columns of the design.
    instruments : array_like
        At least as many excluded instruments.
    {weights, missing}
    bandwidth : float, optional
        That of the smoothed equations, in the response's units; by default a plug-in rule. If it is
        given, they are also used for one endogenous regressor.

    Notes
    -----
    The effect a of one endogenous d leaves the instrument no coefficient in a quantile
    regression of the rest of the response (Chernozhukov and Hansen 2006)::

        gamma(a) = 0,
        (beta(a), gamma(a)) = argmin sum_i w_i rho(y_i - a d_i - x_i' beta - z_i gamma).

    Several instruments are combined into z, the least-squares prediction of d. With several
    endogenous regressors, z holds the exogenous ones and each such prediction, and the fit solves
    the smoothed equations of Kaplan and Sun (2017), with the residuals r and the bandwidth h::

        sum_i w_i z_i (tau - clip((1 - r_i / h) / 2, 0, 1)) = 0.

    An estimated tau is a root of the asymmetric Laplace score in tau, so there is no likelihood.

    References
    ----------
    {zqr_paper}

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import IVZQR
    >>> z, u, v = np.random.default_rng(0).normal(size=(3, 5000))
    >>> d = z + u + v
    >>> print(IVZQR(2 * d + u, np.ones(5000), d, z).fit(tau=0.5).params[1].round(1))
    2.0
    """

    _method = Method(InstrumentalEstimator.of, IVZQRResults)

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        endogenous: Any = None,
        instruments: Any = None,
        *,
        weights: Any = None,
        missing: str = "raise",
        bandwidth: float | None = None,
    ) -> None:
        options = {"weights": weights}
        self._adopt(specify_iv(endog, exog, endogenous, instruments, missing, options, bandwidth))


@documented(IVZQR)
def ivzqr(formula: str, data: Any, **options: Any) -> IVZQR:
    """The most probable quantile with instrumented regressors, from a formula.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + [d ~ z1 + z2]"``, where ``d`` is endogenous. The brackets can hold
        several terms, as in ``[d + d:x ~ z + z:x]``, and effects after a bar are absorbed.
    {data, subset, weights, bandwidth}

    Returns
    -------
    IVZQR

    {Notes}

    {References}

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import ivzqr
    >>> z, u, v = np.random.default_rng(0).normal(size=(3, 5000))
    >>> data = {"y": 2 * (z + u + v) + u, "d": z + u + v, "z": z}
    >>> print(ivzqr("y ~ [d ~ z]", data).fit().params["d"].round(1))
    2.0
    """
    return from_caller(IVZQR, formula, data, **options)
