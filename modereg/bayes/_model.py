"""Bayesian mode regression."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._docs import documented
from .._errors import DataError
from .._limits import CHAINS, DRAWS
from .._options import check_choice, check_count, generator
from .._typing import Seed
from ..base._model import Model, from_caller
from ..base._specification import Specification
from ..data._table import refuse_dask
from ..formula._input import read_input
from ..formula.terms._caller import Extent, Scope
from ..parametric._input import row_options, specify
from ..parametric._specification import ParametricSpecification
from ._estimation import default_thin, sample_posterior
from ._fit import summarised
from ._prior import check_prior
from ._results import BayesModeResults
from ._specification import (
    FAMILY_OPTIONS,
    METHOD_OPTIONS,
    BayesSpecification,
    ParametricBayesSpecification,
    check_method_options,
)
from .samplers._plan import Plan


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
        raise DataError("bayesmode cannot absorb effects after a bar. Write them as C(g) terms.")
    return spec


@documented()
class BayesMode(Model, tag="BayesMode"):
    """Bayesian linear mode regression.

    Parameters
    ----------
    {endog, exog}
    method : {"window", "dirichlet", "empirical", "parametric"}
        The likelihood: the exponential of the number of residuals in a window; a Dirichlet
        process mixture of uniforms, for errors of one shape; the empirical likelihood of
        Lee's moment; or that of a family.
    prior : optional
        The prior of the coefficients. By default it is normal, weak and scaled to the data.

        - ``"flat"``: uniform on a very wide box.
        - ``"classical"``: normal at Lee's estimate with its standard errors, as in the thesis's
          simulations. It uses the data twice, so its intervals are too narrow.
        - ``(mean, sd)`` or ``(mean, covariance)``: normal.
        - a dict from names to ``(mean, sd)`` or frozen SciPy distributions.
        - a frozen SciPy distribution, or a function that gives a vector's log density.
    window : float or {"silverman", "silverman_mad", "3sd", "wide"}, optional
        The window's half-width, or a rule for it. The default is "silverman" for the window
        method, and for the empirical likelihood "wide", which is twice "silverman_mad": in a
        narrow window the moment carries little signal. "3sd" is too wide to estimate a mode.
    window_prior : {"uniform", "gamma"}, optional
        Draw the window from this prior, with `window` as its mean and 29% of that as its sd.
    calibrate : bool, optional
        For the window and empirical methods: whether to adjust the likelihood so that intervals
        cover (the default). The raw posteriors are biased under skew, and that of the window
        method is several times too narrow.
    heteroscedastic : bool, optional
        For the Dirichlet method: whether the log of the errors' scale is linear in the
        regressors (the default), and not constant as in the thesis.
    symmetric : bool, optional
        For the Dirichlet method: whether to mix symmetric uniforms, as the thesis does.
    mass : float or "gamma", optional
        For the Dirichlet method: the process's mass M, by default 9.5. More keeps the errors' law
        nearer to the base measure's. "gamma" learns it, under a Gamma prior with that mean.
    select : bool or float, optional
        Whether to average over the models with and without each term, or each term's prior
        probability, which is otherwise 1/2. The results then have ``inclusion_probabilities``.
    smooth : bool, optional
        Whether spline terms, such as ``bs(x, df=15)``, get a prior that shrinks them towards a
        straight line, by an amount that is learned.
    {family, link, precision, truncation, censored, event, upper, offset, exposure, shape, missing}

    Notes
    -----
    With the residuals ``r_i = y_i - x_i' beta`` and the window's half-width s, the posterior is
    the prior times one of::

        window       exp(rate * sum_i [|r_i| <= s])
        empirical    max prod_i n p_i,  where sum_i p_i r_i [|r_i| < s] x_i = 0
        dirichlet    prod_i integral of Uniform(r_i; 0, t) dG(t),  G a Dirichlet process
        parametric   prod_i f(y_i; mu_i, phi_i, shape)

    The options from `family` to `shape` are for the parametric method alone, whose default
    family is "gamma". There a prior by name may also name the family's parameters, and any
    other prior is on the coefficients alone.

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
    _further_options = {*FAMILY_OPTIONS, *(name for own in METHOD_OPTIONS.values() for name in own)}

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
        method = check_choice("method", method, METHOD_OPTIONS)
        described = {
            name: options.pop(name)
            for name in FAMILY_OPTIONS
            if method == "parametric" and name in options
        }
        options = METHOD_OPTIONS[method] | check_method_options(method, options)
        if method == "parametric":
            parts = vars(_specify_family(endog, exog, missing, **described))
            kind: type[BayesSpecification] = ParametricBayesSpecification
        else:
            parts = vars(Specification.of(*read_input(endog, exog, missing, {})))
            kind = BayesSpecification
        scope = Scope({"prior": prior}, Extent(len(parts["source"].sample.keep)))
        self._adopt(kind(**parts, method=method, options=options, scope=scope))
        check_prior(
            prior, self._spec.names if isinstance(prior, Mapping) else self._spec.coefficient_names
        )

    @property
    def method(self) -> str:
        """The likelihood: "window", "dirichlet", "empirical" or "parametric"."""
        return self._spec.method

    def fit(
        self,
        draws: int = 1000,
        burn: int = 500,
        chains: int = 4,
        seed: Seed = None,
        *,
        thin: int | None = None,
        progress: bool = True,
        **options: Any,
    ) -> BayesModeResults:
        """Sample the posterior.

        Parameters
        ----------
        draws, burn : int
            The draws to keep in each chain, and those before them, during which the proposals
            adapt.
        chains : int
            The number of chains, which start from scattered points.
        seed : int or Generator, optional
            The seed. Without one, the fit still repeats exactly.
        thin : int, optional
            The Metropolis steps, or for "dirichlet" and "parametric" the mean leapfrog steps, in
            each draw. The default grows with the size of the problem. If the latter's burn-in mixes
            slowly, it multiplies them by up to four.
        progress : bool
            Whether to show a progress bar.
        **options
            Any of the model's options from ``window`` to ``smooth``, in place of its own.

        Returns
        -------
        BayesModeResults
            The fit warns if an R-hat is above 1.05 or an effective sample size below 100.

        Examples
        --------
        >>> from modereg import bayesmode, datasets
        >>> fit = bayesmode("bmi ~ sex", datasets.load_bmi()).fit(draws=500, seed=1)
        >>> fit.draws.shape
        (2000, 3)
        """
        given = check_method_options(self.method, options)
        # A model that was saved before an option existed gets its default.
        options = METHOD_OPTIONS[self.method] | self._spec.options | given
        spec = replace(self._spec, options=options)
        rng = generator(seed)
        plan = Plan(
            draws=check_count("draws", draws, 8, DRAWS),
            burn=check_count("burn", burn, 0, DRAWS),
            chains=check_count("chains", chains, 1, CHAINS),
            thin=default_thin(spec) if thin is None else check_count("thin", thin, 1, DRAWS),
        )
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
