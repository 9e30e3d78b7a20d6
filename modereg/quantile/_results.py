"""The results of ZQR, at one quantile and over several."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod.families import links

from .._docs import documented
from .._errors import FitError, ModeregWarning, NotAvailableError
from .._typing import Array
from ..base._results import Results, from_fit
from ..base._solution import rows_of
from ..base._summary import Facts, number
from ..effects._prediction import Prediction
from ..inference._cov_types import COV_TYPES, CovarianceRule, Request
from ..inference._equations import EffectEquations
from ..inference._intervals import OnScales, Wald
from ..numerics._statistics import quantile
from ..process._levels import check_taus
from ..process._process import Process, References
from ..selection._selection import Regularized, refit_effects
from . import _rules
from ._choice import exact_estimator
from ._density import kernel_share
from ._equations import mean_loss, profile_loglike, tau_score
from ._estimator import FitOptions, QuantileFit
from ._exact import ExactEstimator
from ._rank_inversion import RankInversion, RankProfile
from ._specification import QuantileSpecification
from .solver._search import TAU_BOUNDS


def _rank_profiles(spec: QuantileSpecification, tau: float, contrasts: Array) -> list[RankProfile]:
    estimator = exact_estimator(spec)
    return estimator.rank_profiles(estimator.solve(tau), contrasts)


class QuantileResults(Results):
    """Base class of the results of `ZQR` and `IVZQR`."""

    _spec: QuantileSpecification
    _fit: QuantileFit
    _untested = ("tau", "sigma")
    _estimator: Callable[[Any], ExactEstimator] = staticmethod(exact_estimator)

    tau: float = from_fit("tau")
    sigma: float = from_fit("sigma")
    bandwidth: float = from_fit("bandwidth")
    unique: bool = from_fit("unique")
    optimality_gap: float | None = from_fit("optimality_gap")

    @property
    def _inference(self) -> Wald:
        if not self._fit.intervals_in_range:
            return super()._inference
        shared = self._center, self._cov, self._reference
        # The intervals of sigma and of an estimated tau then stay in range.
        of_tau = {-2: links.Logit()} if self._spec.tau is None else {}
        usual = OnScales(*shared, {-1: links.Log()} | of_tau)
        if self._fit.profiles is None:
            return usual
        solver = functools.partial(_rank_profiles, self._spec, self.tau)
        has_rows = self._spec.source.has_rows
        return RankInversion(
            *shared,
            usual,
            self._fit.profiles,
            self.nobs,
            self._fit.is_far_tail,
            solver if has_rows else None,
        )

    @property
    def inference(self) -> str:
        """How tests and confidence intervals are computed: "wald" or "inversion"."""
        return "wald" if self._fit.profiles is None else "inversion"

    def _intervals(self, alpha: Any) -> Array:
        ends = super()._intervals(alpha)
        if self._fit.bound_error is not None:  # The true tau may lie anywhere beyond the bound.
            logit_reach = self._reference.critical(min(2 * alpha, 0.999)) * self._fit.bound_error
            inner = special.expit(special.logit(self.tau) + logit_reach)
            ends[-2] = (0, inner) if self._fit.bound_error > 0 else (inner, 1)
        return ends

    def _effect_equations(self) -> EffectEquations:
        return self._equations_of_effects(self._spec)

    def _equations_of_effects(self, spec: QuantileSpecification) -> EffectEquations:
        target = spec.tau or self._fit.tau_bounds or TAU_BOUNDS
        kind = COV_TYPES[self.cov_type].rule
        rule = kind(self.cov_type, self._sampling, spec.source)
        return self._estimator(spec).effect_equations(target, rule)

    @documented()
    def predict(self, exog: Any = None, transform: bool = True, offset: Any = None) -> Any:
        """Predict the conditional quantile. For a Dask frame, the result is a lazy Series.

        Parameters
        ----------
        {new_exog, transform, new_offset}
        """
        return self._fit.solution.predict(exog, transform, offset=offset)

    @documented()
    def get_prediction(
        self, exog: Any = None, transform: bool = True, offset: Any = None
    ) -> Prediction:
        """Predict the conditional quantile, with standard errors and confidence intervals.

        Parameters
        ----------
        {new_exog, transform, new_offset}
        """
        return self._prediction(rows_of(self._spec, exog, transform, offset=offset))

    def profile(self, taus: Any = None) -> pd.DataFrame:
        """Profile the fit over tau, to show how the most probable quantile is determined.

        Parameters
        ----------
        taus : array_like, optional
            The quantiles at which to refit the model. The default is 0.02, 0.04, ..., 0.98.

        Returns
        -------
        DataFrame
            One row for each tau, with ``sigma``, the mean score for tau (``tau_score``), which
            crosses zero from above at the estimate, and, without instruments, the profile
            log-likelihood ``llf``. With instruments, quantiles at which the coefficients are not
            identified are omitted.

        Examples
        --------
        >>> from modereg import datasets, zqr
        >>> fit = zqr("bmi ~ age", datasets.load_bmi()).fit()
        >>> fit.profile([0.1, 0.5])["tau_score"].gt(0).tolist()
        [True, False]
        """
        spec = self._spec
        spec.refuse_smooths("A profile over tau", "Use fit_process.", NotAvailableError)
        estimator = self._estimator(spec)
        weights = spec.sample.weights
        rows = {}
        for tau in check_taus(np.arange(1, 50) / 50 if taus is None else taus):
            estimate = estimator.solve(tau)
            sigma = mean_loss(estimate.resid, tau, weights)
            if sigma == 0:
                raise FitError(
                    "The regressors fit the response exactly (a perfect fit), so there is no "
                    "profile over tau."
                )
            if not estimate.converged:
                continue
            rows[tau] = {"sigma": sigma, "tau_score": tau_score(estimate.resid, tau, weights)}
            if spec.has_likelihood:
                rows[tau]["llf"] = profile_loglike(self.nobs, tau, sigma)
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("tau")

    def _tau_mark(self, alpha: float = 0.05) -> tuple[float, float, float]:
        if self._spec.tau is not None:
            return self.tau, self.tau, self.tau
        low, high = np.clip(np.asarray(self.conf_int(alpha))[self._spec.k_exog], 0, 1)
        return self.tau, low, high

    def _references(self, alpha: float, with_tau: bool) -> References:
        """The least-squares estimates and most probable tau, with intervals, for a process plot."""
        spec = self._spec
        sampling = self._fit.covariance.sampling
        if sampling is None or not spec.source.in_memory or spec.curves:
            return None, None
        beta, equations = spec.least_squares()
        errors = np.sqrt(np.diag(sampling.sandwich(equations, len(beta))))
        mean = np.column_stack([beta, self._reference.intervals(beta, errors, alpha)])
        if spec.layout.absorbed or not with_tau:  # Short panels bias the most probable tau.
            return mean, None
        try:
            rule = CovarianceRule(self.cov_type, sampling, spec.source)
            joint = self._estimator(spec).fit_under(rule, TAU_BOUNDS, FitOptions(Request()))
            # The user did not request this auxiliary fit, so its warnings are suppressed.
            with warnings.catch_warnings(action="ignore", category=ModeregWarning):
                return mean, type(self)(self.model, joint)._tau_mark(alpha)
        except FitError:  # The curve is worth drawing even if no tau is the most probable.
            return mean, None

    @documented(profile)
    def plot_tau_score(self, taus: Any = None, ax: Any = None) -> Any:
        """Plot the score for tau from `profile`, marking this fit's tau and its interval.

        Parameters
        ----------
        {taus, ax}

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from modereg import datasets, zqr
        >>> figure = zqr("bmi ~ age", datasets.load_bmi()).fit().plot_tau_score()
        """
        from ..plots import _process

        return _process.tau_score(self.profile(taus)["tau_score"], self._tau_mark(), ax)

    def _facts(self) -> Facts:
        tau = f"{self.tau:.4g} ({'estimated' if self._spec.tau is None else 'fixed'})"
        facts = [("Quantile (tau)", tau)]
        if getattr(self._spec, "is_smoothed", False) or self._spec.curves:
            facts.append(("Smoothing Bandwidth", number(self.bandwidth)))
        elif not COV_TYPES[self.cov_type].rule.resamples and self.sigma:
            facts.append(("Density Bandwidth", number(self.bandwidth)))
        if self.optimality_gap is not None:
            gap = f"{self.optimality_gap:.0e}" if self.optimality_gap else "0"
            facts.append(("Optimality Gap", gap))
        if self._fit.profiles is not None:
            facts.append(("Intervals", "rank inversion"))
        if "offset" in self._layout.sources:
            facts.append(("Offset", str(self._layout.sources["offset"] or "yes")))
        return facts

    @property
    def q(self) -> float:
        """The quantile level `tau`, under its name in statsmodels."""
        return self.tau

    def _quantity(self) -> str:
        return "median" if self.tau == 0.5 else f"quantile {self.tau:.3g}"

    def _meaning(self) -> str:
        return (
            f"A coefficient is the change in the conditional {self.tau:.3g} quantile of "
            f"{self._layout.response} for a one-unit increase in its regressor."
        )


@documented()
class ZQRResults(QuantileResults, tag="ZQRResults"):
    """Results of quantile regression (`ZQR`); see also `Results`.

    ``params`` holds the coefficients, ``tau`` if it was estimated, and ``sigma``.

    Attributes
    ----------
    tau, sigma : float
        The quantile, and the mean check loss.
    optimality_gap : float or None
        If tau is estimated, an upper bound on the difference between the global maximum of the
        log-likelihood within `tau_bounds` and the reported value.
    unique : bool
        False if the solution may not be unique, as is common with dummy regressors.
    bandwidth : float
        The bandwidth (half-width) of the kernel estimate of the density at the quantile. It is
        widened for high-leverage observations.

    Notes
    -----
    At a given tau, the coefficients have the sandwich covariance::

        J^-1 (sum_i w_i^2 psi_i^2 x_i x_i') J^-1,    J = sum_i w_i f_i x_i x_i',

    where ``psi = tau - [residual < 0]`` and f is a kernel estimate of the density of the
    disturbances at zero. If tau is estimated, the covariance also includes its sampling error,
    multiplied by the derivative of the coefficients with respect to tau.

    References
    ----------
    {zqr_paper}
    Section 3.

    Examples
    --------
    >>> from modereg import datasets, zqr
    >>> zqr("bmi ~ age", datasets.load_bmi()).fit().optimality_gap < 1e-8
    True
    """

    _title = "Quantile Regression Results"
    _kept = (*QuantileResults._kept, "prsquared")

    @property
    def llf(self) -> float:
        """The asymmetric Laplace log-likelihood."""
        if self._fit.llf is None:
            raise NotAvailableError(
                "The regressors fit the response exactly (a perfect fit), so the likelihood is "
                "infinite."
            )
        return float(self._fit.llf)

    @functools.cached_property
    def prsquared(self) -> float:
        """Koenker and Machado's (1999) pseudo R-squared, 1 - check loss / constant-only loss."""
        spec = self._spec
        if not spec.source.in_memory:
            raise NotAvailableError("The pseudo R-squared needs the estimation sample in memory.")
        weights = spec.sample.weights
        *_, tau, sigma = [spec.tau, *self._plain_params[spec.k_exog :]]  # Before any jackknife.
        null = mean_loss(spec.outcome - quantile(spec.outcome, tau, weights), tau, weights)
        return float(1 - sigma / null) if null else 1.0

    def _fit_measures(self) -> dict[str, str]:
        measure = getattr(self, "prsquared", None)
        return {} if measure is None else {"Pseudo R-squared": f"{measure:.4f}"}

    def _fit_facts(self) -> Facts:
        return [*super()._fit_facts(), *self._fit_measures().items()]

    def _table_statistics(self) -> dict[str, Any]:
        measure = getattr(self, "prsquared", None)
        return super()._table_statistics() | ({} if measure is None else {"pseudo_r2": measure})

    def _facts(self) -> Facts:
        method = "Penalised smoothed loss" if self._spec.curves else "Asymmetric Laplace QMLE"
        return [("Method", method), *super()._facts()]


@documented()
class RegularizedZQRResults(Regularized, QuantileResults, tag="RegularizedZQRResults"):
    """Results of adaptive lasso quantile regression (`ZQR.fit_regularized`); see `Regularized`.

    Attributes
    ----------
    tau, sigma : float
        The quantile, and the mean check loss of the penalised fit.
    penalty_weights
        The adaptive weight of each coefficient in the penalty, which is v in the Notes.

    Notes
    -----
    ``params`` minimises, exactly::

        mean(w rho(y - x' b)) + alpha sum_j v_j |b_j|,    v_j = 1 / |b_j unpenalised|.

    With fewer than two observations per regressor, v is computed from an ordinary lasso followed by
    an unpenalised refit.

    References
    ----------
    {binary_paper}
    The penalty is described in Section 3.

    Examples
    --------
    >>> from modereg import datasets, zqr
    >>> zqr("waist ~ bmi + fibre", datasets.load_bmi()).fit_regularized("bic").penalty_weights.size
    3
    """

    _title = "Quantile Regression Results"

    @functools.cached_property
    def penalty_weights(self) -> Any:
        """The weight of each coefficient in the penalty."""
        weights = self._selection.penalty_weights
        return (
            pd.Series(weights, self._spec.coefficient_names) if self._layout.labelled else weights
        )

    def _effect_equations(self) -> EffectEquations:
        return refit_effects(
            self._spec, self._fit.fixed, lambda spec, _: self._equations_of_effects(spec)
        )


@documented()
class ZQRProcess(Process, tag="ZQRProcess"):
    """Fits of `ZQR` or `IVZQR` at several quantiles; see also `Process`.

    The coefficient plot also shows the least-squares estimate (two-stage least squares with
    instruments) and the most probable tau, each with its confidence interval.

    Notes
    -----
    The coefficients at two quantiles s and t have the covariance::

        J_s^-1 (sum_i w_i^2 psi_si psi_ti x_i x_i') J_t^-1,

    where J is the density-weighted cross-product matrix and psi is the subgradient of the check
    loss, each at its own quantile.

    References
    ----------
    {zqr_paper}
    Section 3, for one quantile.

    Examples
    --------
    >>> from modereg import datasets, zqr
    >>> figure = zqr("bmi ~ age + sex", datasets.load_bmi()).fit_process().plot("age")
    """

    def weak_iv_conf_set(self, alpha: float = 0.05) -> dict[float, list[tuple[float, float]]]:
        """Compute `IVZQRResults.weak_iv_conf_set` at each quantile of a process from `ivzqr`.

        Returns
        -------
        dict
            For each tau, the list of intervals that make up the ``1 - alpha`` confidence set.

        Examples
        --------
        >>> import numpy as np
        >>> from modereg import IVZQR
        >>> z, u, v = np.random.default_rng(0).normal(size=(3, 5000))
        >>> model = IVZQR(2 * (z + u + v) + u, np.ones(5000), z + u + v, z)
        >>> np.round(model.fit_process([0.25, 0.5]).weak_iv_conf_set()[0.5], 1)
        array([[2. , 2.1]])
        """
        if self._spec.has_likelihood:
            raise NotAvailableError("weak_iv_conf_set needs a model with instruments, from ivzqr.")
        return {tau: result.weak_iv_conf_set(alpha) for tau, result in self.results.items()}

    def _error_noise(self) -> Array:
        """The relative sampling error of each quantile's density estimate."""
        # An estimate from m observations has relative variance 1.2 / m, times the kurtosis of
        # a regressor.
        n = self._first.nobs
        rows = n * np.array([kernel_share(n, tau) for tau in self.taus])
        return np.sqrt(1.2 * 3 / rows)

    def _has_noisy_densities(self, restrictions: int) -> bool:
        noise = restrictions * np.mean(self._error_noise() ** 2)
        rule = COV_TYPES[self._first.cov_type].rule
        return noise > _rules.MOST_NOISE and not (rule.resamples or rule.model_based)

    @property
    def _mean_label(self) -> str:
        return "least squares" if self._spec.has_likelihood else "two-stage least squares"

    def _references(self, alpha: float, with_tau: bool) -> References:
        return self._first._references(alpha, with_tau)
