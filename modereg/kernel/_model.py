"""Semiparametric mode regression by the kernel estimator."""

from collections.abc import Mapping
from typing import Any

from .._docs import documented
from .._options import check_choice
from .._typing import Seed
from ..base._covariances import covariance_rule
from ..base._fit import check_inference
from ..base._model import Model, from_caller
from ..base._specification import Specification
from ..formula._input import read_input
from ..inference._cov_types import Request
from ..selection._selection import check_selection
from ._criterion import EQUIVALENT
from ._estimation import fit_kernel, fit_kernel_lasso
from ._results import KernelModeResults, RegularizedKernelModeResults


@documented()
class KernelMode(Model, tag="KernelMode"):
    """Linear mode regression that assumes no parametric distribution for the disturbances.

    Parameters
    ----------
    {endog, exog, weights, missing}

    Notes
    -----
    The fit maximises a kernel estimate of the residuals' density at zero::

        sum_i w_i K((y_i - x_i' beta) / h) / (n h).

    With a Gaussian kernel K, this is the estimator of Kemp and Santos Silva (2012) and Yao and Li
    (2014). With the rectangular or quadratic kernel, it is that of Lee (1989, 1993). The estimator
    converges at the rate ``n^(-2/7)``, so it needs thousands of observations. Skewed disturbances
    cause a smoothing bias of order ``h^2``, which is removed in ``params_corrected``.

    References
    ----------
    {thesis}
    Chapter 2 reviews these estimators.

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import KernelMode, datasets
    >>> KernelMode(datasets.load_bmi()["bmi"].to_numpy(), np.ones(5175)).fit().params.round()
    array([27.])
    """

    def __init__(
        self, endog: Any, exog: Any = None, *, weights: Any = None, missing: str = "raise"
    ) -> None:
        layout, sample = read_input(endog, exog, missing, {"weights": weights})
        self._adopt(Specification.of(layout, sample))

    @documented()
    def fit(
        self,
        bandwidth: float | str | None = None,
        kernel: str = "gaussian",
        *,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        seed: Seed = None,
        progress: bool = True,
        inference: str = "robust",
        start_params: Any = None,
    ) -> KernelModeResults:
        """Fit by a deterministic global search.

        Parameters
        ----------
        bandwidth : float or "plugin", optional
            The bandwidth. The default is ``1.6 * mad * n ** -0.143``, where mad is the unscaled
            median absolute deviation of the least-squares residuals, or of the median regression
            residuals if outliers inflate the former. "plugin" estimates the bandwidth that
            minimises the mean squared error, and is robust to outliers. Both rules are multiplied
            by 2.21 for the quadratic kernel and by 1.74 for the rectangular kernel, to give
            equivalent smoothing.
        kernel : {"gaussian", "quadratic", "rectangular"}
            The kernel. The quadratic and rectangular kernels are those of Lee (1993, 1989), and
            their bandwidth is a half-width. The rectangular kernel counts the observations in a
            window, and has no conventional standard errors.
        {cov_type, cov_kwds, use_t, seed, progress}
        inference : {"robust", "conventional"}
            "robust" centres tests and confidence intervals on the bias-corrected estimates
            ``params_corrected``. "conventional" gives sandwich standard errors for the uncorrected
            ``params``, whose confidence intervals have less than nominal coverage if the
            disturbances are skewed.
        {unused_start_params}

        Returns
        -------
        KernelModeResults

        Notes
        -----
        The bootstrap holds the bandwidth fixed and repeats the search in each replication.

        Examples
        --------
        >>> from modereg import datasets, kernelmode
        >>> kernelmode("bmi ~ age + sex", datasets.load_bmi()).fit().params.round(2).tolist()
        [24.72, 0.42, 0.04]
        """
        kernel = check_choice("kernel", kernel, EQUIVALENT)
        rule = covariance_rule(self._spec, Request(cov_type, cov_kwds, seed, progress))
        fit = fit_kernel(self._spec, kernel, bandwidth, check_inference(inference), rule, use_t)
        return KernelModeResults(self, fit)

    @documented(fit)
    def fit_regularized(
        self,
        alpha: float | str = "cv",
        rule: str = "min",
        folds: int = 5,
        seed: Seed = None,
        *,
        bandwidth: float | str | None = None,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        progress: bool = True,
        inference: str = "robust",
    ) -> RegularizedKernelModeResults:
        """Select variables by the adaptive lasso, with the Gaussian kernel.

        The estimator maximises ``mean(K(resid / h)) - alpha * sum(|b| / |b_unpenalised|)``. The
        intercept is not penalised, and the bandwidth is that of the fit with all variables.

        Parameters
        ----------
        {alpha, rule, folds, seed, bandwidth, cov_type, cov_kwds, use_t, progress, inference}

        Returns
        -------
        RegularizedKernelModeResults

        Examples
        --------
        >>> from modereg import datasets, kernelmode
        >>> model = kernelmode("waist ~ bmi + fibre", datasets.load_bmi())
        >>> model.fit_regularized("bic").selected
        ['Intercept', 'bmi']
        """
        spec = self._spec
        request = check_selection(alpha, rule, folds, seed, progress)
        errors = covariance_rule(spec, Request(cov_type, cov_kwds, seed, progress))
        fit = fit_kernel_lasso(spec, bandwidth, check_inference(inference), request, errors, use_t)
        return RegularizedKernelModeResults(self, fit)


@documented(KernelMode)
def kernelmode(formula: str, data: Any, **options: Any) -> KernelMode:
    """Kernel mode regression from a formula.

    The conditional mode is assumed to be linear, but no parametric distribution is assumed.

    Parameters
    ----------
    {formula, data, subset, weights}

    Returns
    -------
    KernelMode

    {Notes}

    {References}

    Examples
    --------
    >>> from modereg import datasets, kernelmode
    >>> fit = kernelmode("bmi ~ age + sex", datasets.load_bmi()).fit()
    >>> print(fit.params["sex[T.male]"].round(2))
    0.42
    """
    return from_caller(KernelMode, formula, data, **options)
