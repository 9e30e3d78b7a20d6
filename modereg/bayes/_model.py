"""Bayesian mode regression."""

from typing import Any

import numpy as np

from ..base._errors import FitError, check_choice, check_count
from ..base._input import read_input
from ..base._linalg import rotate
from ..base._model import Model
from ..base._resample import generator, track
from ..base._scope import Scope
from ..base._typing import Array, Seed
from ..modal._kernel import KernelMode
from ._dirichlet import Mixture
from ._empirical import empirical_density
from ._hamiltonian import sample_mixture
from ._prior import Prior, resolve, weak_normal
from ._results import BayesModeResults
from ._setting import Plan, Setting, sample_with_window
from ._window import learning_rate, window_density

_OPTIONS: dict[str, dict[str, Any]] = {
    "window": {"window": "silverman", "window_prior": None, "calibrate": True},
    "empirical": {"window": "wide", "window_prior": None},
    "dirichlet": {"symmetric": False},
}


class BayesMode(Model):
    """Bayesian linear mode regression (Aristodemou 2014, chapter 2).

    See `bayesmode` for the formula interface.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The regressors. No intercept is added.
    method : {"window", "dirichlet", "empirical"}
        The likelihood: the exponential of the number of residuals in a window; a Dirichlet
        process mixture of uniforms, for errors independent of the regressors; or the empirical
        likelihood of Lee's moment.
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
        For the window method: whether to temper the likelihood so that intervals cover (the
        default). The raw posterior is several times too narrow, and mixes slowly.
    symmetric : bool, optional
        For the Dirichlet method: whether to mix symmetric uniforms, as the thesis does.
    missing : {"raise", "drop"}
        What to do with rows that have a missing value.

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import BayesMode
    >>> y = np.random.default_rng(0).normal(5, size=500)
    >>> BayesMode(y, np.ones(500)).fit(seed=1).params.round()
    array([5.])
    """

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
        self.method = check_choice("method", method, _OPTIONS)
        self._options = _OPTIONS[self.method] | self._checked(options)
        self._adopt(*read_input(endog, exog, missing, {}))
        k = self._k_exog
        # A trial run, so that a malformed prior is refused before any fit.
        resolve(
            prior, self._param_names, (np.zeros(k), np.eye(k)), lambda: (np.zeros(k), np.ones(k))
        )
        self._scope = Scope({"prior": prior})

    def _checked(self, options: dict[str, Any]) -> dict[str, Any]:
        if options.pop("weights", None) is not None:
            raise ValueError("BayesMode takes no weights: its likelihoods have no place for them.")
        for name, value in options.items():
            if not any(name in known for known in _OPTIONS.values()):
                raise TypeError(f"BayesMode got an unexpected keyword argument {name!r}.")
            if value is not None and name not in _OPTIONS[self.method]:
                raise ValueError(f"{name} does not apply to method={self.method!r}.")
            if name in ("calibrate", "symmetric") and value not in (None, True, False):
                raise ValueError(f"{name} must be True or False; got {value!r}.")
        if options.get("window_prior") is not None:
            options["window_prior"] = check_choice(
                "window_prior", options["window_prior"], ("uniform", "gamma")
            )
        return {name: value for name, value in options.items() if value is not None}

    def _classical(self) -> tuple[Array, Array]:
        lee = KernelMode(self.endog, self.exog).fit(kernel="quadratic")
        if not lee.converged:
            raise FitError("prior='classical' needs Lee's estimate, which these data do not give.")
        return lee.params, lee.bse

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
            The Metropolis steps, or for "dirichlet" the mean leapfrog steps, in each draw. The
            default grows with the size of the problem. If the burn-in of "dirichlet" mixes
            slowly, it multiplies them by up to four.
        progress : bool
            Whether to show a progress bar.
        **options
            ``window``, ``window_prior``, ``calibrate`` or ``symmetric``, in place of the model's.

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
        options, rng = self._options | self._checked(options), generator(seed)
        n, k = self.exog.shape
        if thin is None:
            thin = {
                "window": 2 + k * k,
                "empirical": max(k, k * k // 3),
                "dirichlet": round(2.5 * n**0.3),
            }[self.method]
        plan = Plan(
            check_count("draws", draws, 8),
            check_count("burn", burn, 0),
            check_count("chains", chains),
            check_count("thin", thin),
        )
        whitener = self._sample.whiteners["exog"]
        whitened = rotate(self.exog, whitener)
        setting = Setting.of(self.endog, whitened)
        default = weak_normal(self.endog, whitened, whitener)
        label, matrix, shift, others = resolve(
            self._scope.values()["prior"], self._param_names, default, self._classical
        )
        prior = Prior(
            label, whitener @ setting.origin, whitener * setting.scale, matrix, shift, others
        )
        rate = None
        if self.method == "dirichlet":
            stream = sample_mixture(Mixture(setting, prior, options["symmetric"]), plan, rng)
        else:
            window = setting.window(options["window"])
            if self.method == "window":
                rate = learning_rate(setting, window) if options["calibrate"] else 1.0

            def target(windows: Array) -> Any:
                if rate is None:
                    return empirical_density(setting, windows, prior)
                return window_density(setting, windows, rate, prior)

            stream = sample_with_window(target, setting, window, options["window_prior"], plan, rng)
        steps = track(stream, "Sampling", progress, total=plan.burn + plan.draws)
        table = np.stack([draw for draw in steps if draw is not None], axis=1)
        table[..., :k] = prior.origin + table[..., :k] @ prior.transform.T
        if self.method != "dirichlet":
            table[..., k] *= setting.scale
        return BayesModeResults(self._variant(_options=options), table, plan, label, rate)


def bayesmode(
    formula: str, data: Any, method: str = "window", prior: Any = None, **options: Any
) -> BayesMode:
    """Bayesian mode regression from a formula.

    Parameters
    ----------
    formula : str
        Such as ``"bmi ~ age + sex"``.
    data : DataFrame
        A pandas or polars frame.
    method, prior, **options
        As for `BayesMode`, and ``subset``.

    Returns
    -------
    BayesMode

    Examples
    --------
    >>> from modereg import bayesmode, datasets
    >>> model = bayesmode("bmi ~ sex", datasets.load_bmi(), prior={"sex[T.male]": (0, 1)})
    >>> model.fit(draws=500).converged
    True
    """
    return BayesMode._for_caller(formula, data, method=method, prior=prior, **options)
