"""Bayesian mode regression."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._docs import documented
from .._errors import DataError
from .._options import check_choice, generator
from .._typing import Seed
from ..base._model import Model, from_caller
from ..base._specification import Specification
from ..data._table import refuse_dask
from ..formula._input import read_input
from ..formula.terms._caller import Extent, Scope
from ..parametric._input import row_options, specify
from ..parametric._specification import ParametricSpecification
from ._estimation import checked_plan, sample_posterior
from ._fit import summarised
from ._mode_likelihoods import MODE_LIKELIHOODS, Parametric
from ._prior import check_prior
from ._results import BayesModeResults
from ._specification import (
    FAMILY_OPTIONS,
    BayesSpecification,
    ParametricBayesSpecification,
    check_method_options,
    whiten_smooths,
)


def _specify_family(
    endog: Any,
    exog: Any,
    missing: str,
    family: str = "gamma",
    link: Any = None,
    precision: Any = "1",
    truncation: Any = None,
    censored: Any = None,
    shape: Any = "1",
    **others: Any,
) -> ParametricSpecification:
    refuse_dask(getattr(endog, "data", None))
    spec = specify(
        endog,
        exog,
        family,
        link,
        precision,
        missing,
        row_options(truncation, censored, None, **others),
        shape,
    )
    if spec.layout.absorbed:
        raise DataError(
            "bayesmode cannot absorb fixed effects, as in 'y ~ x | g'. Include them as dummy "
            "variables instead: 'y ~ x + C(g)'."
        )
    return spec


@documented()
class BayesMode(Model, tag="BayesMode"):
    """Bayesian linear mode regression.

    Parameters
    ----------
    {endog, exog}
    method : {"window", "dirichlet", "empirical", "parametric"}
        The likelihood. "window" is the exponential of the number of residuals in a window around
        zero. "dirichlet" models the disturbances as a Dirichlet process mixture of uniform
        distributions, with the same shape for all observations. "empirical" is the empirical
        likelihood of Lee's moment condition. "parametric" is the likelihood of `family`.
    prior : optional
        The prior of the coefficients. The default is a weakly informative normal prior, scaled to
        the data.

        - ``"flat"``: uniform on a very wide box.
        - ``"classical"``: normal, centred on Lee's estimate with its standard errors, as in the
          simulations of Aristodemou (2014). It uses the data twice, so the credible intervals are
          too narrow.
        - ``(mean, sd)`` or ``(mean, covariance)``: normal.
        - a dict that maps parameter names to ``(mean, sd)`` or frozen SciPy distributions.
        - a frozen SciPy distribution, or a function that returns the log prior density of a
          coefficient vector.
    window : float or {"silverman", "silverman_mad", "3sd", "wide"}, optional
        The half-width of the window, or a rule for choosing it. The default is "silverman" for the
        window method. For the empirical likelihood it is "wide", which is twice "silverman_mad",
        because the moment condition is uninformative in a narrow window. "3sd" is too wide to
        estimate a mode.
    window_prior : {"uniform", "gamma"}, optional
        Draw the half-width from this prior, whose mean is `window` and whose standard deviation is
        29% of the mean.
    calibrate : bool, optional
        For the window and empirical methods: whether to adjust the likelihood so that credible
        intervals have their nominal coverage (the default). The uncalibrated posteriors are biased
        if the disturbances are skewed, and that of the window method is several times too narrow.
    heteroscedastic : bool, optional
        For the Dirichlet method: whether to allow for heteroskedasticity, with a log scale that is
        linear in the regressors (the default). Otherwise the scale of the disturbances is constant,
        as in Aristodemou (2014).
    symmetric : bool, optional
        For the Dirichlet method: whether to mix symmetric uniform distributions, as in Aristodemou
        (2014).
    mass : float or "gamma", optional
        For the Dirichlet method: the mass (concentration) parameter M, by default 9.5. A larger
        value keeps the distribution of the disturbances closer to the base measure. "gamma"
        estimates M, under a Gamma prior with mean 9.5.
    select : bool or float, optional
        Whether to use Bayesian model averaging over the models with and without each term. A float
        sets each term's prior inclusion probability, which is otherwise 1/2. The results then have
        ``inclusion_probabilities``.
    smooth : bool, optional
        Whether spline terms, such as ``bs(x, df=15)``, get a prior that shrinks them towards a
        straight line, by an amount estimated from the data. A smooth term, ``s(x)``, always does.
    {family, link, precision, truncation, censored, event, upper, offset, exposure, shape, missing}
    {rounding}

    Notes
    -----
    With the residuals ``r_i = y_i - x_i' beta`` and the window's half-width s, the posterior is
    the prior times one of::

        window       exp(rate * sum_i [|r_i| <= s])
        empirical    max prod_i n p_i,  where sum_i p_i r_i [|r_i| < s] x_i = 0
        dirichlet    prod_i integral of Uniform(r_i; 0, t) dG(t),  G a Dirichlet process
        parametric   prod_i f(y_i; mu_i, phi_i, shape)

    The options from `family` to `shape` apply only to the parametric method, whose default family
    is "gamma". With that method, a dict of priors may also name the family's other parameters. Any
    other form of prior applies only to the coefficients of the mode.

    References
    ----------
    {thesis}
    Chapter 2.

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import BayesMode
    >>> y = np.random.default_rng(0).normal(5, size=500)
    >>> BayesMode(y, np.ones(500)).fit(seed=1).params.round()
    array([5.])
    """

    _spec: BayesSpecification
    _further_options = {
        *FAMILY_OPTIONS,
        *(name for own in MODE_LIKELIHOODS.values() for name in own.options),
    }

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        method: str = "window",
        prior: Any = None,
        *,
        missing: str = "raise",
        **options: Any,
    ) -> None:
        method = check_choice("method", method, MODE_LIKELIHOODS)
        likelihood = MODE_LIKELIHOODS[method]
        has_family = likelihood is Parametric
        described = {n: options.pop(n) for n in FAMILY_OPTIONS if has_family and n in options}
        options = likelihood.options | check_method_options(method, options, MODE_LIKELIHOODS)
        if has_family:
            parts = vars(_specify_family(endog, exog, missing, **described))
            kind: type[BayesSpecification] = ParametricBayesSpecification
        else:
            parts = vars(Specification.of(*read_input(endog, exog, missing, {}, smooths=True)))
            kind = BayesSpecification
        whiten_smooths(parts["layout"], parts["source"].sample)
        scope = Scope({"prior": prior}, Extent(len(parts["source"].sample.keep)))
        self._adopt(kind(**parts, method=method, options=options, scope=scope))
        check_prior(
            prior, self._spec.names if isinstance(prior, Mapping) else self._spec.coefficient_names
        )

    @property
    def method(self) -> str:
        """The likelihood: "window", "dirichlet", "empirical" or "parametric"."""
        return self._spec.method

    @documented()
    def fit(
        self,
        draws: int = 1000,
        burn: int = 500,
        chains: int = 4,
        seed: Seed = None,
        *,
        thin: int | None = None,
        progress: bool = True,
        start_params: Any = None,
        **options: Any,
    ) -> BayesModeResults:
        """Sample the posterior.

        Parameters
        ----------
        draws, burn : int
            The number of draws to keep from each chain, and the number of burn-in draws before
            them, during which the proposals adapt.
        chains : int
            The number of chains, which have dispersed starting values.
        seed : int or Generator, optional
            The random seed. The fit is exactly reproducible even without one.
        thin : int, optional
            The number of Metropolis steps per draw or, for "dirichlet" and "parametric", the mean
            number of leapfrog steps. The default grows with the size of the problem. If the chains
            mix slowly during burn-in, the number of leapfrog steps is multiplied by up to four.
        progress : bool
            Whether to show a progress bar.
        {unused_start_params}
        **options
            Any of the options from ``window`` to ``smooth``. They override the model's settings for
            this fit.

        Returns
        -------
        BayesModeResults
            The fit warns if an R-hat is above 1.05 or an effective sample size is below 100.

        Examples
        --------
        >>> from modereg import bayesmode, datasets
        >>> fit = bayesmode("bmi ~ sex", datasets.load_bmi()).fit(draws=500, seed=1)
        >>> fit.draws.shape
        (2000, 3)
        """
        given = check_method_options(self.method, options, MODE_LIKELIHOODS)
        # A model that was saved before an option existed gets its default.
        options = MODE_LIKELIHOODS[self.method].options | self._spec.options | given
        spec = replace(self._spec, options=options)
        rng = generator(seed)
        plan = checked_plan(spec, draws, burn, chains, thin)
        return BayesModeResults(self, summarised(sample_posterior(spec, plan, rng, progress)))


@documented(BayesMode)
def bayesmode(
    formula: str, data: Any, method: str = "window", prior: Any = None, **options: Any
) -> BayesMode:
    """Bayesian mode regression from a formula.

    Parameters
    ----------
    {formula, data, method, prior, window, window_prior, calibrate, heteroscedastic, symmetric}
    {mass, select, smooth}
    {family, link, precision, truncation, censored, event, upper, offset, exposure, shape, subset}
    {rounding}

    Returns
    -------
    BayesMode

    {Notes}

    {References}

    Examples
    --------
    >>> from modereg import bayesmode, datasets
    >>> model = bayesmode("bmi ~ sex", datasets.load_bmi(), prior={"sex[T.male]": (0, 1)})
    >>> model.fit(draws=500).converged
    True
    """
    return from_caller(BayesMode, formula, data, method=method, prior=prior, **options)
