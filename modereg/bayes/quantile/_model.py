"""Bayesian quantile regression."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._docs import documented
from ..._errors import DataError
from ..._options import check_tau, generator, track
from ..._typing import Seed
from ...base._covariances import covariance_rule
from ...base._model import Model, from_caller
from ...data._sample import Sample
from ...data._table import combined_offset
from ...formula._input import Layout, read_input
from ...formula.terms._caller import Extent, Scope
from ...inference._cov_types import Request
from ...process._levels import check_taus
from ...quantile._specification import check_offset
from .._estimation import checked_plan, sample_posterior
from .._fit import BayesFit, summarised
from .._prior import check_prior
from .._specification import check_select, whiten_smooths
from ._results import BayesQRProcess, BayesQRResults
from ._specification import BayesQRSpecification


def _read(endog: Any, exog: Any, missing: str, options: Any, binary: bool) -> tuple[Layout, Sample]:
    """Read the data, and raise if they are binary and the model is not."""
    try:
        layout, sample = read_input(endog, exog, missing, options, binary=binary, smooths=True)
    except DataError as error:
        try:  # The response may be two labels.
            layout, sample = read_input(endog, exog, missing, options, binary=True, smooths=True)
        except DataError:
            raise error from None
    y = sample.endog
    if not binary and np.isin(y, [y.min(), y.max()]).all():
        raise DataError(
            f"The response {layout.response!r} has only two values. For a binary outcome, pass "
            "binary=True."
        )
    return layout, sample


@documented()
class BayesQR(Model, tag="BayesQR"):
    """Bayesian quantile regression, for a continuous or a binary outcome.

    Parameters
    ----------
    {endog, exog}
    prior : optional
        The prior of the coefficients. The default is a weakly informative normal prior, scaled to
        the data. The other forms are ``"flat"``; a normal prior ``(mean, sd)`` or
        ``(mean, covariance)``; a dict that maps names to ``(mean, sd)`` or to frozen SciPy
        distributions; and one such distribution, or a function that gives the log prior density.
    binary : bool
        Whether the outcome is binary: 0/1, boolean, or two labels, of which the later is coded 1.
    calibrate : bool, optional
        Whether to adjust the likelihood so that credible intervals have their nominal coverage.
        That is the default for a continuous outcome. A binary model is calibrated by default only
        with `weights` or a ``cov_type``.
    select : bool or float
        Whether to average over the models with and without each term, as in `BayesMode`.
    {weights, offset, missing}

    Notes
    -----
    For a continuous outcome, the likelihood is that of the asymmetric Laplace distribution::

        prod_i tau (1 - tau) / sigma exp(-rho(y_i - x_i' beta) / sigma),

    with uniform priors on tau and log sigma (Yu and Moyeed 2001). It is only a working likelihood,
    so it is calibrated to the sandwich covariance of `ZQR` (Yang, Wang and He 2016).

    A binary outcome is 1 if ``x'beta`` plus an asymmetric Laplace disturbance with sigma = 1 is
    positive (Benoit and Van den Poel 2012). Unlike `BinaryQR`, this assumes that distribution, and
    the fit tests the assumption.

    References
    ----------
    {binary_paper}
    Table 3 has the binary model.

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import BayesQR
    >>> y = np.random.default_rng(0).normal(5, size=500)
    >>> BayesQR(y, np.ones(500)).fit(0.5).params.round(1)
    array([4.9, 0.4])
    """

    _spec: BayesQRSpecification

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        prior: Any = None,
        binary: bool = False,
        *,
        calibrate: bool | None = None,
        select: bool | float = False,
        weights: Any = None,
        offset: Any = None,
        missing: str = "raise",
    ) -> None:
        if binary not in (True, False) or calibrate not in (None, True, False):
            raise ValueError("binary and calibrate must be True or False.")
        if binary and offset is not None:
            raise ValueError("A binary model takes no offset, since its latent scale is arbitrary.")
        layout, sample = _read(endog, exog, missing, {"weights": weights, "offset": offset}, binary)
        check_offset(layout, np.isinf(combined_offset(sample.arrays)).sum())
        whiten_smooths(layout, sample)
        spec = BayesQRSpecification.of(
            layout,
            sample,
            tau=None,
            method="binary " * bool(binary) + "asymmetric Laplace",
            options={"calibrate": calibrate, "select": check_select(select), "smooth": False},
            scope=Scope({"prior": prior}, Extent(len(sample.keep))),
        )
        self._adopt(spec)
        check_prior(prior, spec.coefficient_names)

    def _calibrated(self, errors: Request, calibrate: bool | None) -> BayesQRSpecification:
        """The specification, with the covariance rule that it is calibrated to, if any."""
        spec = self._spec
        has_design = errors.name != "HC0" or spec.sample.weights is not None
        calibrate = spec.options["calibrate"] if calibrate is None else calibrate
        calibrate = has_design or not spec.is_binary if calibrate is None else calibrate
        if calibrate not in (True, False):
            raise ValueError(f"calibrate must be True or False; got {calibrate!r}.")
        if errors.name == "nonrobust":
            raise ValueError(
                "bayesqr has no cov_type='nonrobust'. For the posterior of the likelihood itself, "
                "pass calibrate=False."
            )
        rule = covariance_rule(spec, errors)
        if not calibrate and has_design:
            raise ValueError(
                "Weights and cov_type need a calibrated posterior. Leave out calibrate=False."
            )
        options = spec.options | {"calibrate": calibrate}
        if not calibrate:
            return replace(spec, options=options)
        description = rule.describe(np.eye(1), 1).description
        return replace(spec, options=options | {"covariance": description}, rule=rule)

    def _posterior(
        self, spec: BayesQRSpecification, sizes: Any, seed: Seed, progress: bool
    ) -> BayesFit:
        posterior = sample_posterior(spec, checked_plan(spec, *sizes), generator(seed), progress)
        assert isinstance(posterior.spec, BayesQRSpecification)
        return summarised(posterior._replace(spec=replace(posterior.spec, rule=None)))

    @documented()
    def fit(
        self,
        tau: float | None = None,
        draws: int = 1000,
        burn: int = 500,
        chains: int = 4,
        seed: Seed = None,
        *,
        calibrate: bool | None = None,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        thin: int | None = None,
        progress: bool = True,
        start_params: Any = None,
    ) -> BayesQRResults:
        """Sample the posterior at one quantile.

        Parameters
        ----------
        tau : float, optional
            The quantile. By default a continuous model estimates it, as `zqr` does, and a binary
            model uses the median.
        draws, burn : int
            The number of draws to keep from each chain, and the number that tune the sampler.
        chains : int
            The number of chains.
        seed : int or Generator, optional
            The random seed. The fit is exactly reproducible even without one.
        calibrate : bool, optional
            Overrides the model's setting.
        cov_type : str
            The covariance that the posterior is calibrated to, as in `ZQR.fit`, such as "cluster".
        {cov_kwds}
        thin : int, optional
            A factor for the number of steps per draw, which the sampler chooses.
        {progress, unused_start_params}

        Returns
        -------
        BayesQRResults
            The fit warns if an R-hat is above 1.05 or an effective sample size is below 100.

        Examples
        --------
        >>> from modereg import bayesqr, datasets
        >>> round(bayesqr("bmi ~ age + sex", datasets.load_bmi()).fit().tau, 1)
        0.3
        """
        spec = self._calibrated(Request(cov_type, cov_kwds, seed, progress), calibrate)
        tau = 0.5 if tau is None and spec.is_binary else tau
        spec = spec.at_quantile(None if tau is None else check_tau(tau))
        return BayesQRResults(
            self, self._posterior(spec, (draws, burn, chains, thin), seed, progress)
        )

    @documented(fit)
    def fit_process(
        self,
        taus: Any = None,
        draws: int = 1000,
        burn: int = 500,
        chains: int = 4,
        seed: Seed = None,
        *,
        calibrate: bool | None = None,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        thin: int | None = None,
        progress: bool = True,
    ) -> BayesQRProcess:
        """Sample a separate posterior at each of several quantiles.

        Parameters
        ----------
        taus : array_like, optional
            The quantiles. The default is 0.1, 0.2, ..., 0.9.
        draws, burn : int
            As in `fit`.
        {chains, seed, calibrate, cov_type, cov_kwds, thin, progress}

        Returns
        -------
        BayesQRProcess

        Examples
        --------
        >>> from modereg import bayesqr, datasets
        >>> bayesqr("bmi ~ age", datasets.load_bmi()).fit_process([0.25, 0.75]).params.shape
        (2, 3)
        """
        spec = self._calibrated(Request(cov_type, cov_kwds, seed, False), calibrate)
        levels = check_taus(np.arange(1, 10) / 10 if taus is None else taus)
        fits = [
            self._posterior(spec.at_quantile(tau), (draws, burn, chains, thin), seed, False)
            for tau in track(levels, "Quantiles", progress)
        ]
        return BayesQRProcess._of_fits(self, BayesQRResults, fits, None, taus)


@documented(BayesQR)
def bayesqr(
    formula: str, data: Any, prior: Any = None, binary: bool = False, **options: Any
) -> BayesQR:
    """Bayesian quantile regression from a formula, for a continuous or a binary outcome.

    Parameters
    ----------
    {formula, data, prior, binary, calibrate, select, weights, offset, subset}

    Returns
    -------
    BayesQR

    {Notes}

    {References}

    Examples
    --------
    >>> from modereg import bayesqr, datasets
    >>> fit = bayesqr("bmi ~ sex", datasets.load_bmi(), prior={"sex[T.male]": (0, 1)}).fit(0.9)
    >>> print(fit.params["sex[T.male]"].round())
    -3.0
    """
    return from_caller(BayesQR, formula, data, prior=prior, binary=binary, **options)
