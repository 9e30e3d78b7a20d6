"""The results of quantile regression of a right-censored response."""

from typing import Any

import numpy as np

from .._docs import documented
from .._typing import Array
from ..base._results import Results, from_fit
from ..base._summary import Facts
from ..effects._survival import plot_survival
from ..process._process import Process
from ._censored import CensoredSpecification, survival_curve
from ._results import QuantileResults


@documented()
class CensoredZQRResults(Results, tag="CensoredZQRResults"):
    """Results of censored quantile regression (`ZQR` with ``event=`` or ``censored=``).

    The model has no likelihood and no sigma, because the check loss of a censored observation is
    unknown. See also `Results`.

    Attributes
    ----------
    tau : float
        The quantile.

    Notes
    -----
    The coefficients solve the equations of Peng and Huang (2008), sequentially on an increasing
    grid of quantiles::

        sum_i w_i x_i (event_i [y_i <= x_i' b(tau)]
                       - integral from 0 to tau of [y_i >= x_i' b(u)] du / (1 - u)) = 0.

    The estimator therefore assumes that every lower conditional quantile is linear too. The
    standard errors come from refitting with random exponential weights. In a saturated model, with
    one coefficient for each group and no other regressor, the solution is the quantile of each
    group's Kaplan-Meier estimate, which is computed without a grid.

    References
    ----------
    Peng, L. and Huang, Y. (2008). Survival analysis with quantile regression models. Journal of
    the American Statistical Association 103, 637-649.

    Examples
    --------
    >>> from modereg import datasets, zqr
    >>> bmi = datasets.load_bmi()[:1000].eval("seen = bmi < 32").eval("bmi = bmi.clip(0, 32)")
    >>> zqr("bmi ~ sex", bmi, event="seen").fit(0.25).params.index.tolist()
    ['Intercept', 'sex[T.male]']
    """

    _spec: CensoredSpecification
    _title = "Censored Quantile Regression Results"

    tau: float = from_fit("spec.tau")

    predict: Any = QuantileResults.predict
    get_prediction: Any = QuantileResults.get_prediction
    _quantity: Any = QuantileResults._quantity
    _meaning: Any = QuantileResults._meaning

    def _effect_errors(self, gradient: Array, by_level: Any) -> Array:
        refits = self._fit.covariance.refits
        if refits is None:  # The fit has no standard errors.
            return np.full(len(gradient), np.nan)
        return np.sqrt(refits.variances(gradient, by_level))

    @documented()
    def plot_survival(self, by: Any = None, ax: Any = None) -> Any:
        """Plot the mean fitted survival curve together with the Kaplan-Meier estimate.

        The fitted curve uses all the quantiles that the data identify, not only the quantile of
        this fit.

        Parameters
        ----------
        {curves_by, ax}

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from modereg import datasets, zqr
        >>> bmi = datasets.load_bmi()[:500].eval("seen = bmi < 32").eval("bmi = bmi.clip(0, 32)")
        >>> figure = zqr("bmi ~ sex", bmi, event="seen").fit(0.25).plot_survival(by="sex")
        """
        spec = self._spec
        sample = spec.sample
        return plot_survival(
            spec.layout, sample, sample.endog, spec.event, by, lambda g: survival_curve(spec, g), ax
        )

    def _facts(self) -> Facts:
        spec = self._spec
        facts = [("Method", "Peng and Huang"), ("Quantile (tau)", f"{self.tau:.4g} (fixed)")]
        facts += [
            ("Uncensored Observations", str(spec.events)),
            ("Censored Observations", str(spec.nobs - spec.events)),
        ]
        if "offset" in self._layout.sources:
            facts.append(("Offset", str(self._layout.sources["offset"] or "yes")))
        return facts


@documented(CensoredZQRResults)
class CensoredZQRProcess(Process, tag="CensoredZQRProcess"):
    """Censored quantile regressions at several quantiles; see also `Process`.

    Notes
    -----
    All the quantiles use the same resamples. The joint covariance at the quantiles s and t is the
    covariance of the resampled coefficients b*::

        Cov(b*(s), b*(t)).

    {References}

    Examples
    --------
    >>> from modereg import datasets, zqr
    >>> bmi = datasets.load_bmi()[:500].eval("seen = bmi < 32").eval("bmi = bmi.clip(0, 32)")
    >>> zqr("bmi ~ sex", bmi, event="seen").fit_process([0.1, 0.3]).test_equal().df
    1
    """

    def plot_survival(self, by: Any = None, ax: Any = None) -> Any:
        """Plot fitted and Kaplan-Meier survival curves; see `CensoredZQRResults.plot_survival`."""
        return self._first.plot_survival(by, ax)
