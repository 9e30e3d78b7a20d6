"""The model class for quantile regression with endogenous regressors."""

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
        The excluded instruments, at least as many as there are endogenous regressors.
    {weights, missing}
    bandwidth : float, optional
        Bandwidth of the smoothed estimating equations, in the units of the response. The default is
        a plug-in rule. If a bandwidth is given, the smoothed equations are used even with one
        endogenous regressor.
    offset : array_like, optional
        A known term of the conditional quantile, whose coefficient is fixed at one.

    Notes
    -----
    With one endogenous regressor d, its coefficient a is the value at which the instrument has a
    zero coefficient in a quantile regression of ``y - a * d`` (Chernozhukov and Hansen 2006)::

        gamma(a) = 0,
        (beta(a), gamma(a)) = argmin sum_i w_i rho(y_i - a d_i - x_i' beta - z_i gamma).

    Several instruments are combined into z, the least-squares fitted value of d. With several
    endogenous regressors, z contains the exogenous regressors and the fitted value of each
    endogenous one. The estimator then solves the smoothed estimating equations of Kaplan and Sun
    (2017), with residuals r and bandwidth h::

        sum_i w_i z_i (tau - clip((1 - r_i / h) / 2, 0, 1)) = 0.

    The model has no likelihood. An estimated tau is a root of the asymmetric Laplace score for tau.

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
        offset: Any = None,
    ) -> None:
        options = {"weights": weights, "offset": offset}
        self._adopt(specify_iv(endog, exog, endogenous, instruments, missing, options, bandwidth))


@documented(IVZQR)
def ivzqr(formula: str, data: Any, **options: Any) -> IVZQR:
    """Instrumental-variable quantile regression from a formula, at a given or estimated tau.

    Parameters
    ----------
    formula : str
        A formula such as ``"y ~ x + [d ~ z1 + z2]"``, where ``d`` is endogenous and ``z1`` and
        ``z2`` are its instruments. The brackets can hold several terms, as in ``[d + d:x ~ z +
        z:x]``. Fixed effects after a bar, as in ``| firm``, are absorbed.
    {data, subset, weights, bandwidth, offset}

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
