"""Mode regression without a family: the regression quantile at which the density peaks."""

from collections.abc import Mapping
from typing import Any

from .._docs import documented
from .._typing import Seed
from ..base._covariances import covariance_rule
from ..base._model import Model, from_caller
from ..inference._cov_types import Request
from ._estimation import fit_quantile_mode
from ._results import QuantileModeResults
from ._specification import QuantileModeSpecification, read_specification


@documented()
class QuantileMode(Model, tag="QuantileMode"):
    """Mode regression that assumes no family, with nearly the precision of a quantile regression.

    Parameters
    ----------
    {endog, exog}
    link : {"identity", "log"}
        The link function, which maps the conditional mode to the linear predictor. With "log", the
        model is for the log of the mode of a positive response, which is not the mode of its log.
    shape : str or array_like
        The regressors along which the mode's rank may vary, as it does when the skewness varies.
        They include an intercept, and must also be regressors of the mode. Pass the right-hand side
        of a formula, such as ``"age + sex"``, or a matrix if the model is built from arrays.
    {weights, offset, exposure, missing}

    Notes
    -----
    The mode is a quantile of the conditional distribution. The model assumes that its rank, tau,
    depends only on the regressors z in `shape`. Without them, this holds in every location-scale
    model. With residuals ``r = link(y) - x'b`` and ``tau = expit(z'g)``, the estimates solve::

        sum_i w_i x_i (tau_i - 1[r_i < 0]) = 0,
        sum_i w_i z_i K'(r_i / (s_i h)) = 0.

    The first equations are those of a quantile regression. The second are those of the
    bias-corrected kernel mode, for z only, with a bandwidth h that is adapted to each observation's
    scale s. With the log link, they are also weighted by ``exp(-r)``. The results' ``test_mode``
    tests the assumption.

    References
    ----------
    {zqr_paper}

    Kemp, G. C. R. and Santos Silva, J. M. C. (2012). Regression towards the mode. Journal of
    Econometrics 170, 92-101.

    Ota, H., Kato, K. and Hara, S. (2019). Quantile regression approach to conditional mode
    estimation. Electronic Journal of Statistics 13, 3120-3160.

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import QuantileMode, datasets
    >>> QuantileMode(datasets.load_bmi()["bmi"].to_numpy(), np.ones(5175)).fit().params[:1].round()
    array([27.])
    """

    _spec: QuantileModeSpecification

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        link: Any = "identity",
        shape: Any = "1",
        *,
        weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "raise",
    ) -> None:
        options = {"weights": weights, "offset": offset, "exposure": exposure}
        self._adopt(read_specification(endog, exog, link, shape, missing, options))

    @documented()
    def fit(
        self,
        bandwidth: float | None = None,
        *,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        seed: Seed = None,
        progress: bool = True,
        start_params: Any = None,
    ) -> QuantileModeResults:
        """Solve the estimating equations, with an exact quantile regression at each step.

        Parameters
        ----------
        bandwidth : float, optional
            The kernel's bandwidth for an observation of typical dispersion, in the units of the
            response, or of its log with the log link. The default is ``1.6 * mad * n ** -0.143``,
            where mad is the median absolute deviation of the scaled residuals, and is narrowed if
            they are skewed.
        {cov_type, cov_kwds, use_t, seed, progress}
        {unused_start_params}

        Returns
        -------
        QuantileModeResults

        Notes
        -----
        The bootstrap holds the bandwidth and the observations' scales fixed.

        Examples
        --------
        >>> from modereg import datasets, quantilemode
        >>> fit = quantilemode("bmi ~ age + sex", datasets.load_bmi()).fit()
        >>> fit.params.index.tolist()
        ['Intercept', 'sex[T.male]', 'age', 'logit_tau']
        """
        rule = covariance_rule(self._spec, Request(cov_type, cov_kwds, seed, progress))
        return QuantileModeResults(self, fit_quantile_mode(self._spec, bandwidth, rule, use_t))


@documented(QuantileMode)
def quantilemode(
    formula: str, data: Any, link: Any = "identity", shape: Any = "1", **options: Any
) -> QuantileMode:
    """Mode regression without a family, from a formula.

    The mode is estimated as the regression quantile at which the conditional density peaks.

    Parameters
    ----------
    {formula, data, link, shape, subset, weights, offset, exposure}

    Returns
    -------
    QuantileMode

    {Notes}

    {References}

    Examples
    --------
    >>> from modereg import datasets, quantilemode
    >>> formula, bmi = "bmi ~ sex + age + I(age**2)", datasets.load_bmi()
    >>> fit = quantilemode(formula, bmi, shape="age + I(age**2)").fit()
    >>> print(fit.bse["sex[T.male]"].round(1))
    0.2
    """
    return from_caller(QuantileMode, formula, data, link=link, shape=shape, **options)
