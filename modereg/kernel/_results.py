"""The results of kernel mode regression."""

from ..base._corrected import CORRECTION_NOTE
from ..base._model import Model
from ..base._results import Results
from ..base._summary import Facts, number
from ..selection._regularized import Regularized
from ._estimation import KernelFit


class KernelModeResults(Results, tag="KernelModeResults"):
    """The results of `KernelMode`; see also `Results`.

    Attributes
    ----------
    bandwidth : float
        The Gaussian kernel's standard deviation, or the quadratic one's half-width.
    params_corrected
        The bias-corrected estimates, to which errors, tests and intervals belong.
    inference : str
        "robust", or "conventional" if `params_corrected` is just ``params``.
    kernel : str
        The kernel.
    objective : float
        The maximum: the kernel estimate of the residuals' density at zero.
    local_maxima : DataFrame
        The coefficients and ``objective`` of each maximum that the search met, the best first.

    Examples
    --------
    >>> from modereg import datasets, kernelmode
    >>> round(kernelmode("bmi ~ age + sex", datasets.load_bmi()).fit().bandwidth, 3)
    2.017
    """

    inference = "conventional"  # Also that of a result saved in format 1.
    _title = "Kernel Mode Regression Results"

    def __init__(self, model: Model, fit: KernelFit) -> None:
        super().__init__(model, fit)
        self.bandwidth = fit.bandwidth
        self.kernel = fit.kernel
        self.objective = fit.density
        self.local_maxima = fit.local_maxima
        self._bandwidth_rule = fit.bandwidth_rule
        if fit.inference == "robust" and not fit.covariance.refused:
            self.inference = fit.inference
            self._add(CORRECTION_NOTE, *self._bias_remarks())

    def _quantity(self) -> str:
        return "mode (kernel)"

    def _facts(self) -> Facts:
        return [
            ("Kernel", self.kernel),
            ("Bandwidth", f"{number(self.bandwidth)} ({self._bandwidth_rule})"),
            ("Density at Mode", number(self.objective)),
            ("Other Local Maxima Found", str(len(self.local_maxima) - 1)),
        ]


class RegularizedKernelModeResults(
    Regularized, KernelModeResults, tag="RegularizedKernelModeResults"
):
    """The results of `KernelMode.fit_regularized`; see `Regularized` and `KernelModeResults`.

    Examples
    --------
    >>> from modereg import datasets, kernelmode
    >>> model = kernelmode("waist ~ bmi + fibre", datasets.load_bmi())
    >>> figure = model.fit_regularized("bic").plot_path()
    """

    def _facts(self) -> Facts:
        return super()._facts()[:-1]  # The path keeps no list of maxima.
