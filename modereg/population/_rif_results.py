"""The results of unconditional quantile regression."""

from typing import Any

import numpy as np

from .._docs import documented
from .._errors import NotAvailableError
from ..base._results import Results, from_fit
from ..base._summary import Facts, number
from ..effects._scales import logged_response
from ..inference._equations import EffectEquations
from ..process._process import Process, References
from ._rif import RIFEstimator, RIFFit, RIFSpecification


@documented()
class RIFResults(Results, tag="RIFResults"):
    """Results of unconditional quantile regression (`RIFRegression`); see also `Results`.

    ``predict`` gives the fitted recentred influence function, and not a conditional quantile. Its
    average over a population approximates that population's quantile. ``resid`` is the observed
    influence function minus the fitted one.

    Attributes
    ----------
    tau : float
        The quantile level.
    quantile, density : float
        The sample quantile of the response, and the kernel estimate of its density there.
    bandwidth : float
        The standard deviation of the Gaussian kernel.

    Notes
    -----
    The influence of observation i on the coefficients is::

        (X'WX)^-1 w_i x_i u_i + g_q dq_i + g_f df_i,

    where u is the residual, dq and df are its influences on the estimates of the quantile and the
    density, and g holds the derivatives of the coefficients in those. Least squares on the
    recentred influence function has only the first term.

    References
    ----------
    {rif_paper}

    Examples
    --------
    >>> from modereg import datasets, rifreg
    >>> rifreg("bmi ~ age + sex", datasets.load_bmi()).fit(0.9).quantile
    39.3
    """

    _spec: RIFSpecification
    _fit: RIFFit
    _title = "Unconditional Quantile Regression Results"

    tau: float = from_fit("tau")
    quantile: float = from_fit("quantile")
    density: float = from_fit("density")
    bandwidth: float = from_fit("bandwidth")

    @property
    def resid(self) -> Any:
        """The recentred influence function minus `fittedvalues`; None after `remove_data`."""
        if not self._spec.source.has_rows:
            return None
        signs = self.tau - (self._spec.sample.endog <= self.quantile)
        return self.quantile + signs / self.density - self.predict()

    def _effect_equations(self) -> EffectEquations:
        return RIFEstimator(self._spec).effect_equations(self.tau, self.bandwidth)

    def _references(self, alpha: float) -> References:
        """The least-squares estimates, with intervals, for a process plot."""
        sampling = self._fit.covariance.sampling
        if sampling is None:
            return None, None
        beta, equations = self._spec.least_squares()
        errors = np.sqrt(np.diag(sampling.sandwich(equations, len(beta))))
        return np.column_stack([beta, self._reference.intervals(beta, errors, alpha)]), None

    def _quantity(self) -> str:
        return f"unconditional quantile {self.tau:.3g}"

    def _table_column(self) -> Any:
        column = super()._table_column()
        return column._replace(heading=f"unconditional, {column.heading}")

    def _facts(self) -> Facts:
        return [
            ("Method", "RIF least squares"),
            ("Quantile (tau)", f"{self.tau:.4g}"),
            ("Sample Quantile", number(self.quantile)),
            ("Density at Quantile", number(self.density)),
            ("Density Bandwidth", number(self.bandwidth)),
        ]

    def _meaning(self) -> str:
        return (
            f"A coefficient is the change in the {self.tau:.3g} quantile of "
            f"{self._layout.response} in the whole population, per unit of a small increase in "
            "everyone's regressor. For a dummy variable, a hundredth of the coefficient is the "
            "effect of raising its share by one percentage point. The other regressors are held "
            "fixed."
        )

    def _ratio_meaning(self) -> str:
        logged = logged_response(self._layout)
        return (
            "To first order, a one-unit increase in everyone's regressor multiplies the "
            f"population's {self.tau:.3g} quantile of {logged and logged.argument} by its ratio. "
            "The tests are of a ratio of one."
        )


@documented()
class RIFProcess(Process, tag="RIFProcess"):
    """Unconditional quantile regressions at several quantiles; see also `Process`.

    The coefficient plot also shows least squares, which estimates the effect on the mean.

    Notes
    -----
    With the influences a of `RIFResults`, independent observations give the coefficients at two
    quantiles s and t the covariance::

        sum_i a_i(s) a_i(t)'.

    References
    ----------
    {rif_paper}

    Examples
    --------
    >>> from modereg import datasets, rifreg
    >>> process = rifreg("bmi ~ age + sex", datasets.load_bmi()).fit_process([0.1, 0.9])
    >>> process.test_equal("sex[T.male]").pvalue < 0.001
    True
    """

    _kind = "unconditional"

    def test_symmetry(self, names: Any = None) -> Any:
        """Not available: these coefficients do not describe the conditional distribution."""
        raise NotAvailableError(
            "test_symmetry is a test of the conditional distribution, which rifreg does not "
            "estimate. Use the process of zqr."
        )

    def _references(self, alpha: float, with_tau: bool) -> References:
        return self._first._references(alpha)
