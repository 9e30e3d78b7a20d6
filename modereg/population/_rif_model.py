"""The model class of unconditional quantile regression."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._docs import documented
from .._errors import DataError
from .._options import check_number, check_tau, track
from .._typing import Seed
from ..base._covariances import covariance_rule
from ..base._model import Model, from_caller
from ..formula._input import FormulaInput, read_input
from ..inference._cov_types import Request
from ..process._joint import joint_covariance
from ..process._levels import check_taus
from ._rif import RIFEstimator, RIFSpecification
from ._rif_results import RIFProcess, RIFResults


def _check_bandwidth(bandwidth: Any) -> float | None:
    return None if bandwidth is None else check_number("bandwidth", bandwidth)


@documented()
class RIFRegression(Model, tag="RIFRegression"):
    """Unconditional quantile regression: effects on a quantile of the whole population.

    Parameters
    ----------
    {endog, exog, weights, missing}

    Notes
    -----
    With the sample quantile q and a kernel estimate f of the density there, the fit regresses the
    recentred influence function (RIF)::

        q + (tau - [y_i <= q]) / f

    on the regressors by least squares. A coefficient estimates the effect on q of a small shift in
    the distribution of its regressor. The standard errors allow for the estimation of q and f.

    References
    ----------
    {rif_paper}

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import RIFRegression
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    >>> RIFRegression(x + noise, np.column_stack([x**0, x])).fit(0.5).params.round(1) + 0
    array([0., 1.])
    """

    _spec: RIFSpecification

    def __init__(
        self, endog: Any, exog: Any = None, *, weights: Any = None, missing: str = "raise"
    ) -> None:
        if isinstance(endog, FormulaInput):  # They belong to the population whose quantile it is.
            endog = replace(endog, keeps_singletons=True)
        layout, sample = read_input(endog, exog, missing, {"weights": weights}, absorb=True)
        if not layout.has_constant:
            raise DataError(
                "rifreg needs an intercept, because the mean of the influence function must be the "
                "quantile. Remove '- 1' or '0 +' from the formula, or add a column of ones."
            )
        self._adopt(RIFSpecification.of(layout, sample, tau=None))

    @documented()
    def fit(
        self,
        tau: float = 0.5,
        bandwidth: float | None = None,
        *,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        seed: Seed = None,
        progress: bool = True,
        start_params: Any = None,
    ) -> RIFResults:
        """Estimate the effects on one quantile of the population.

        Parameters
        ----------
        tau : float
            The quantile, strictly between 0 and 1.
        bandwidth : float, optional
            The standard deviation of the Gaussian kernel that estimates the density, in the units
            of the response. The default is Silverman's rule, or the half-width of Hall and
            Sheather's window around the quantile if that is smaller.
        {cov_type, cov_kwds, use_t, seed, progress}
        {unused_start_params}

        Returns
        -------
        RIFResults

        Notes
        -----
        The bootstrap estimates the quantile and the density again in each replication, with the
        bandwidth held fixed.

        Examples
        --------
        >>> from modereg import datasets, rifreg
        >>> rifreg("bmi ~ age + sex", datasets.load_bmi()).fit(0.9).params.round(1).tolist()
        [43.8, -3.1, -0.1]
        """
        rule = covariance_rule(self._spec, Request(cov_type, cov_kwds, seed, progress))
        fit = RIFEstimator(self._spec).fit(check_tau(tau), _check_bandwidth(bandwidth), rule, use_t)
        return RIFResults(self, fit)

    @documented(fit)
    def fit_process(
        self,
        taus: Any = None,
        bandwidth: float | None = None,
        *,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        seed: Seed = None,
        progress: bool = True,
    ) -> RIFProcess:
        """Estimate the effects on several quantiles of the population.

        Parameters
        ----------
        taus : array_like, optional
            The quantiles. The default is 0.05, 0.10, ..., 0.95.
        {bandwidth, cov_type, cov_kwds, use_t, seed, progress}

        Returns
        -------
        RIFProcess

        Examples
        --------
        >>> from modereg import datasets, rifreg
        >>> rifreg("bmi ~ age", datasets.load_bmi()).fit_process([0.25, 0.75]).params.shape
        (2, 2)
        """
        given, taus = taus, check_taus(np.arange(1, 20) / 20 if taus is None else taus)
        bandwidth = _check_bandwidth(bandwidth)
        request = Request(cov_type, cov_kwds, seed, progress)
        rule = covariance_rule(self._spec, request).for_process()
        estimator = RIFEstimator(self._spec)
        steps = track(taus, "Quantiles", progress)
        fits = [estimator.fit(tau, bandwidth, rule, use_t) for tau in steps]
        return RIFProcess._of_fits(self, RIFResults, fits, lambda: joint_covariance(fits), given)


@documented(RIFRegression)
def rifreg(formula: str, data: Any, **options: Any) -> RIFRegression:
    """Unconditional quantile regression from a formula.

    A coefficient is the effect on a quantile of the whole population, and not on that of people
    with the same regressors. Fixed effects after a bar, as in ``"y ~ x | firm"``, are absorbed.

    Parameters
    ----------
    {formula, data, subset, weights}

    Returns
    -------
    RIFRegression

    {Notes}

    {References}

    Examples
    --------
    >>> from modereg import datasets, rifreg
    >>> fit = rifreg("bmi ~ age + sex", datasets.load_bmi()).fit(0.9)
    >>> print(fit.params["sex[T.male]"].round(1))
    -3.1
    """
    return from_caller(RIFRegression, formula, data, **options)
