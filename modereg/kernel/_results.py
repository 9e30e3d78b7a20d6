"""The results of kernel mode regression."""

from typing import Any

import pandas as pd

from .._docs import documented
from .._errors import Remark
from ..base._fit import CORRECTION_NOTE
from ..base._results import Results, from_fit
from ..base._summary import Facts, number
from ..selection._selection import Regularized
from ._estimation import KernelFit
from ._new_responses import residual_intervals


@documented()
class KernelModeResults(Results, tag="KernelModeResults"):
    """The results of `KernelMode`; see also `Results`.

    Attributes
    ----------
    bandwidth : float
        The Gaussian kernel's standard deviation, or the quadratic one's half-width.
    params_corrected
        The bias-corrected estimates, on which standard errors, tests and confidence intervals are
        based.
    inference : str
        "robust", or "conventional" if `params_corrected` equals ``params``.
    kernel : str
        The kernel.
    objective : float
        The maximised criterion: the kernel estimate of the density of the residuals at zero.
    local_maxima : DataFrame
        The coefficients and ``objective`` of each local maximum found, best first.

    Notes
    -----
    The correction is one Newton step from the maximum b, with the fourth-order kernel
    ``L(z) = (3 - z^2) phi(z) / 2`` in the gradient and the Gaussian one in the Hessian H::

        b - H^-1 gradient(sum_i w_i L((y_i - x_i' b) / h)).

    The sandwich standard errors include the sampling variance of this step, as in Calonico,
    Cattaneo and Farrell (2018).

    References
    ----------
    {thesis}
    Chapter 2, for the uncorrected estimator.

    Examples
    --------
    >>> from modereg import datasets, kernelmode
    >>> round(kernelmode("bmi ~ age + sex", datasets.load_bmi()).fit().bandwidth, 3)
    2.017
    """

    _fit: KernelFit
    _title = "Kernel Mode Regression Results"

    bandwidth: float = from_fit("bandwidth")
    kernel: str = from_fit("kernel")
    objective: float = from_fit("density")
    local_maxima: pd.DataFrame = from_fit("local_maxima")
    inference: str = from_fit("inference")

    def _cautions(self) -> list[Remark]:
        return [CORRECTION_NOTE, *self._bias_remarks()] if self.inference == "robust" else []

    @documented()
    def prediction_interval(
        self, new: Any = None, coverage: float = 0.9, shortest: bool = True, transform: bool = True
    ) -> pd.DataFrame:
        """Prediction interval for a new observation of the response.

        The interval is the predicted mode plus a range of the residuals. It has the same width for
        every observation, so its coverage holds only on average over the regressors. Under
        heteroskedasticity, use a parametric model with ``precision=``.

        Parameters
        ----------
        {new_new, new_coverage, shortest, transform}

        Returns
        -------
        DataFrame
            With the columns ``lower`` and ``upper``.

        Examples
        --------
        >>> from modereg import datasets, kernelmode
        >>> fit = kernelmode("bmi ~ age", datasets.load_bmi()).fit()
        >>> fit.prediction_interval({"age": [40]}).round()
           lower  upper
        0   18.0   41.0
        """
        return residual_intervals(self._fit.solution, new, coverage, shortest, transform)

    def _quantity(self) -> str:
        return "mode (kernel)"

    def _facts(self) -> Facts:
        return [
            ("Kernel", self.kernel),
            ("Bandwidth", f"{number(self.bandwidth)} ({self._fit.bandwidth_rule})"),
            ("Density at Mode", number(self.objective)),
            ("Other Local Maxima Found", str(len(self.local_maxima) - 1)),
        ]


@documented()
class RegularizedKernelModeResults(
    Regularized, KernelModeResults, tag="RegularizedKernelModeResults"
):
    """The results of `KernelMode.fit_regularized`; see `Regularized` and `KernelModeResults`.

    Notes
    -----
    ``params`` maximises::

        mean(K((y - x' b) / h)) - alpha sum_j |b_j| / |b_j unpenalised|.

    References
    ----------
    {binary_paper}
    Section 3 has this penalty.

    Examples
    --------
    >>> from modereg import datasets, kernelmode
    >>> model = kernelmode("waist ~ bmi + fibre", datasets.load_bmi())
    >>> figure = model.fit_regularized("bic").plot_path()
    """

    def _facts(self) -> Facts:
        return super()._facts()[:-1]  # The lasso path does not record local maxima.
