"""Mode regression without a family: the kernel estimator."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base._checks import whitener
from ..base._covariance import Covariance, Equations
from ..base._errors import FitError, check_choice, check_number
from ..base._input import read_input
from ..base._linalg import invert, rotate
from ..base._model import Model
from ..base._peaks import optima_table
from ..base._results import Results
from ..base._summary import Facts, number
from ..base._typing import Array, Seed
from ._kernel_search import EQUIVALENT, KERNELS, KernelProblem


class KernelModeResults(Results):
    """The results of `KernelMode`; see also `Results`.

    Attributes
    ----------
    bandwidth : float
        The Gaussian kernel's standard deviation, or the quadratic one's half-width.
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

    _title = "Kernel Mode Regression Results"
    bandwidth: float
    kernel: str
    objective: float
    local_maxima: Any
    _bandwidth_rule: str

    def _facts(self) -> Facts:
        return [
            ("Kernel", self.kernel),
            ("Bandwidth", f"{number(self.bandwidth)} ({self._bandwidth_rule})"),
            ("Density at Mode", number(self.objective)),
            ("Other Local Maxima Found", str(len(self.local_maxima) - 1)),
        ]


class KernelMode(Model):
    """Linear mode regression that maximises a kernel density of the residuals at zero.

    This is the estimator of Kemp and Santos Silva (2012) and Yao and Li (2014), or with the
    quadratic kernel that of Lee (1993). See `kernelmode` for the formula interface.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The regressors. No intercept is added.
    weights, missing
        As for `ParametricMode`.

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
        self._adopt(*read_input(endog, exog, missing, {"weights": weights}))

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
    ) -> KernelModeResults:
        """Fit by a deterministic global search.

        Parameters
        ----------
        bandwidth : float or "plugin", optional
            By default ``1.6 * mad * n ** -0.143``, where mad is the unscaled median absolute
            deviation of the least-squares residuals. "plugin" estimates the bandwidth of least
            mean squared error, and resists outliers. Both are multiplied by 2.21 for the
            quadratic kernel, which then smooths as much.
        kernel : {"gaussian", "quadratic"}
            The kernel.
        cov_type, cov_kwds, use_t, seed, progress
            As for `ParametricMode.fit`, but there is no "nonrobust". The bootstrap keeps the
            bandwidth and repeats the search.

        Returns
        -------
        KernelModeResults

        Examples
        --------
        >>> from modereg import datasets, kernelmode
        >>> kernelmode("bmi ~ age + sex", datasets.load_bmi()).fit().params.round(2).tolist()
        [24.72, 0.42, 0.04]
        """
        kernel = check_choice("kernel", kernel, KERNELS)
        rule, transform = (
            self._rule(cov_type, cov_kwds, seed, progress),
            self._sample.whiteners["exog"],
        )
        problem = KernelProblem(self.endog, rotate(self.exog, transform), self.weights)
        if bandwidth is None:
            h, how = problem.default_bandwidth() * EQUIVALENT[kernel], "default"
        elif isinstance(bandwidth, str):
            how = check_choice("bandwidth", bandwidth, ["plugin"])
            h = problem.plugin_bandwidth() * EQUIVALENT[kernel]
        else:
            h, how = check_number("bandwidth", bandwidth), "given"
        peaks, criterion = problem.maximize(kernel, h), problem.criterion(kernel)
        best, k = peaks.points[0], self._k_exog

        def refit(rows: Array, weights: Array) -> Array:
            own = whitener(self.exog[rows], weights, self._param_names)
            drawn = KernelProblem(self.endog[rows], rotate(self.exog[rows], own), weights)
            found = drawn.maximize(kernel, h, effort=4)
            if not found.converged[0]:
                raise FitError("The fit did not converge.")
            return own @ (drawn.origin + found.points[0])

        resid = problem.resid - problem.x @ best
        inside = int(
            ((np.abs(resid) < 2.21 * h / EQUIVALENT[kernel]) & (np.abs(resid) > 1e-6 * h)).sum()
        )
        if inside <= k + 1:
            covariance = Covariance.withheld(
                k,
                rule.kind,
                f"Only {inside} rows lie near the fit and not exactly on it: the bandwidth "
                f"{h:.3g} is too small for these data, or the response has ties.",
            )
        else:
            bread = invert(problem.curvature(kernel, best, h), "The kernel criterion's Hessian")
            equations = Equations(
                lambda rows: criterion.scores(best, h, rows), transform @ bread, refit
            )
            covariance = rule.apply(equations)
        coefficients = (problem.origin + peaks.points) @ transform.T
        converged = peaks.converged[0] and not covariance.refused
        results = KernelModeResults(
            self, coefficients[0], covariance, converged=converged, use_t=use_t
        )
        results.bandwidth, results.kernel, results._bandwidth_rule = float(h), kernel, how
        results.objective = float(peaks.values[0] / h)
        results.local_maxima = optima_table(
            peaks, coefficients, peaks.values / h, self._param_names
        )
        results.notes.append(
            "With skewed errors, smoothing biases the intercept and its interval can miss the "
            "mode. Slopes are affected only if the errors' shape varies with the regressors."
        )
        if inside < 100 * k and rule.kind != "bootstrap" and not covariance.refused:
            results.notes.append(
                f"Only {inside} rows lie near the fit. With so few, sandwich errors tend to be too "
                "small; prefer cov_type='bootstrap'."
            )
        return results


def kernelmode(formula: str, data: Any, **options: Any) -> KernelMode:
    """Kernel mode regression from a formula. It assumes no family, only a linear mode.

    Parameters
    ----------
    formula : str
        Such as ``"bmi ~ age + sex"``.
    data : DataFrame
        A pandas or polars frame.
    **options
        ``weights`` (a column name or array) and ``subset``.

    Returns
    -------
    KernelMode

    Examples
    --------
    >>> from modereg import datasets, kernelmode
    >>> print(kernelmode("bmi ~ age + sex", datasets.load_bmi()).fit().bse["sex[T.male]"].round(2))
    0.5
    """
    return KernelMode._for_caller(formula, data, **options)
