"""The results of ZQR, at one quantile and over several."""

import functools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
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
from ..inference._intervals import Estimands, Wald
from ..numerics._statistics import quantile
from ..process._process import Process, References, check_taus
from ..selection._selection import Regularized, refit_effects
from . import _rules
from ._density import kernel_share
from ._equations import mean_loss, profile_loglike, tau_score
from ._estimator import FitOptions
from ._exact import ExactEstimator
from ._panel import exact_estimator
from ._specification import QuantileSpecification
from .solver._search import TAU_BOUNDS


@dataclass(frozen=True)
class _InRange(Wald):
    """Sigma is normal on the scale of its log, and an estimated tau on that of its logit."""

    has_tau: bool

    def _scales(self, estimands: Estimands) -> Iterator[tuple[int, float, links.Link]]:
        """The estimands that are a multiple of sigma or tau, each with that multiple and scale."""
        gradient = estimands.gradient
        if gradient.shape[1] < len(self.center):
            return
        alone = (np.count_nonzero(gradient, axis=1) == 1) & (estimands.errors > 0)
        for j, link in zip((-1, -2), (links.Log(), links.Logit())[: 1 + self.has_tau]):
            for row in np.flatnonzero(alone & (gradient[:, j] != 0)):
                yield int(row), gradient[row, j], link

    def statistics(self, estimands: Estimands, nulls: Any = 0.0) -> Array:
        statistics = super().statistics(estimands, nulls)
        nulls = np.broadcast_to(nulls, statistics.shape)
        for row, multiple, link in self._scales(estimands):
            value = estimands.estimates[row] / multiple
            null = nulls[row] / multiple
            in_range = 0 < null < (1 if isinstance(link, links.Logit) else np.inf)
            distance = link(value) - link(null) if in_range else np.inf * (value - null)
            statistics[row] = distance * multiple / (estimands.errors[row] * link.deriv(value))
        return statistics

    def intervals(self, estimands: Estimands, alpha: Any) -> Array:
        ends = super().intervals(estimands, alpha)
        for row, multiple, link in self._scales(estimands):
            value = estimands.estimates[row] / multiple
            reach = (ends[row] / multiple - value) * link.deriv(value)
            ends[row] = link.inverse(link(value) + reach) * multiple
        return ends


class QuantileResults(Results):
    """What the results of `ZQR` and `IVZQR` share."""

    _spec: QuantileSpecification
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
        return _InRange(self._center, self._cov, self._reference, self._spec.tau is None)

    def _intervals(self, alpha: Any) -> Array:
        ends = super()._intervals(alpha)
        if self._fit.bound_error is not None:  # The best tau may lie anywhere beyond the bound.
            logit_reach = self._reference.critical(min(2 * alpha, 0.999)) * self._fit.bound_error
            inner = special.expit(special.logit(self.tau) + logit_reach)
            ends[-2] = (0, inner) if self._fit.bound_error > 0 else (inner, 1)
        return ends

    def _effect_equations(self) -> EffectEquations:
        return self._equations_of_effects(self._spec)

    def _equations_of_effects(self, spec: QuantileSpecification) -> EffectEquations:
        target = spec.tau or self._fit.tau_bounds or TAU_BOUNDS
        kind = COV_TYPES[self.cov_type].rule
        rule = kind(self.cov_type, self._fit.covariance.sampling, spec.source)
        return self._estimator(spec).effect_equations(target, rule)

    @documented()
    def predict(self, exog: Any = None, transform: bool = True, offset: Any = None) -> Any:
        """Predict the quantile. A Dask frame gives a lazy Series.

        Parameters
        ----------
        {new_exog, transform, new_offset}
        """
        return self._fit.solution.predict(exog, transform, offset=offset)

    @documented()
    def get_prediction(
        self, exog: Any = None, transform: bool = True, offset: Any = None
    ) -> Prediction:
        """Predict the quantile with standard errors and intervals.

        Parameters
        ----------
        {new_exog, transform, new_offset}
        """
        return self._prediction(rows_of(self._spec, exog, transform, offset=offset))

    def profile(self, taus: Any = None) -> pd.DataFrame:
        """The fit at other quantiles, from which the most probable one is chosen.

        Parameters
        ----------
        taus : array_like, optional
            By default 0.02, 0.04, ..., 0.98.

        Returns
        -------
        DataFrame
            For each tau: ``sigma``, the mean ``tau_score``, which falls through zero at the
            estimate, and without instruments the profile log-likelihood ``llf``. With
            instruments, a tau at which the effect is not identified is left out.

        Examples
        --------
        >>> from modereg import datasets, zqr
        >>> fit = zqr("bmi ~ age", datasets.load_bmi()).fit()
        >>> fit.profile([0.1, 0.5])["tau_score"].gt(0).tolist()
        [True, False]
        """
        spec = self._spec
        estimator = self._estimator(spec)
        weights = spec.sample.weights
        rows = {}
        for tau in check_taus(np.arange(1, 50) / 50 if taus is None else taus):
            estimate = estimator.solve(tau)
            sigma = mean_loss(estimate.resid, tau, weights)
            if sigma == 0:
                raise FitError("The fit is exact, so it has no profile.")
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

    def _references(self, alpha: float) -> References:
        """For a process's plot: least squares and the most probable tau, with their intervals."""
        spec = self._spec
        sampling = self._fit.covariance.sampling
        if sampling is None or not spec.source.in_memory:
            return None, None
        beta, equations = spec.least_squares()
        errors = np.sqrt(np.diag(sampling.sandwich(equations, len(beta))))
        mean = np.column_stack([beta, self._reference.intervals(beta, errors, alpha)])
        if spec.layout.absorbed:  # Short panels bias the most probable tau.
            return mean, None
        try:
            rule = CovarianceRule(self.cov_type, sampling, spec.source)
            joint = self._estimator(spec).fit_under(rule, TAU_BOUNDS, FitOptions(Request()))
            # Nobody asked for this fit, so its remarks are not news.
            with warnings.catch_warnings(action="ignore", category=ModeregWarning):
                return mean, type(self)(self.model, joint)._tau_mark(alpha)
        except FitError:  # The curve is worth drawing even if no tau is the most probable.
            return mean, None

    @documented(profile)
    def plot_tau_score(self, taus: Any = None, ax: Any = None) -> Any:
        """Plot the tau score of `profile`, with this fit's tau and its interval marked.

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
        if getattr(self._spec, "is_smoothed", False):
            facts.append(("Smoothing Bandwidth", number(self.bandwidth)))
        elif self.cov_type != "bootstrap" and self.sigma:
            facts.append(("Density Bandwidth", number(self.bandwidth)))
        if self.optimality_gap is not None:
            gap = f"{self.optimality_gap:.0e}" if self.optimality_gap else "0"
            facts.append(("Optimality Gap", gap))
        if "offset" in self._layout.sources:
            facts.append(("Offset", str(self._layout.sources["offset"] or "yes")))
        return facts

    def _quantity(self) -> str:
        return "median" if self.tau == 0.5 else f"quantile {self.tau:.3g}"

    def _meaning(self) -> str:
        return (
            f"A coefficient is the change in the {self.tau:.3g} quantile of "
            f"{self._layout.response} for a unit more of its column."
        )


@documented()
class ZQRResults(QuantileResults, tag="ZQRResults"):
    """The results of `ZQR`; see also `Results`.

    ``params`` holds the coefficients, ``tau`` if it was estimated, and ``sigma``.

    Attributes
    ----------
    tau, sigma : float
        The quantile, and the mean check loss.
    optimality_gap : float or None
        With an estimated tau, a proven bound on how much higher the log-likelihood can be
        anywhere within `tau_bounds`.
    unique : bool
        False if other coefficients may have the same loss, as is common with dummies.
    bandwidth : float
        The least half-width of the kernel that estimates the density at the quantile.

    Notes
    -----
    At a given tau, the coefficients have the sandwich covariance::

        J^-1 (sum_i w_i^2 psi_i^2 x_i x_i') J^-1,    J = sum_i w_i f_i x_i x_i',

    where ``psi = tau - [residual < 0]`` and f is a kernel estimate of the errors' density at
    zero. An estimated tau adds its own error, times the coefficients' rate of change in tau.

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
            raise NotAvailableError("The fit is exact, so the likelihood is infinite.")
        return float(self._fit.llf)

    @functools.cached_property
    def prsquared(self) -> float:
        """Koenker and Machado's (1999) R1: one less the check loss over that of a constant."""
        spec = self._spec
        if not spec.source.in_memory:
            raise NotAvailableError("The pseudo R-squared needs the rows of the fit in memory.")
        weights = spec.sample.weights
        *_, tau, sigma = [spec.tau, *self._plain_params[spec.k_exog :]]  # Before any jackknife.
        null = mean_loss(spec.outcome - quantile(spec.outcome, tau, weights), tau, weights)
        return float(1 - sigma / null) if null else 1.0

    def _fit_measures(self) -> dict[str, str]:
        measure = getattr(self, "prsquared", None)
        return {} if measure is None else {"Pseudo R-squared": f"{measure:.4f}"}

    def _fit_facts(self) -> Facts:
        return [*super()._fit_facts(), *self._fit_measures().items()]

    def _facts(self) -> Facts:
        return [("Method", "Exact ALPD maximum"), *super()._facts()]


@documented()
class RegularizedZQRResults(Regularized, QuantileResults, tag="RegularizedZQRResults"):
    """The results of `ZQR.fit_regularized`; see also `Regularized`.

    Attributes
    ----------
    tau, sigma : float
        The quantile, and the mean check loss of the penalised fit.
    penalty_weights
        The v below, for each coefficient.

    Notes
    -----
    ``params`` minimises, exactly::

        mean(w rho(y - x' b)) + alpha sum_j v_j |b_j|,    v_j = 1 / |b_j unpenalised|.

    With fewer than two rows for each column, v comes from a plain lasso and its refit.

    References
    ----------
    {binary_paper}
    Section 3 has this penalty.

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
        weights = self._fit.selection.penalty_weights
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

    Its plot adds the least-squares coefficient (two-stage, with instruments) and the most
    probable tau, each with its interval.

    Notes
    -----
    The coefficients at two quantiles s and t have the covariance::

        J_s^-1 (sum_i w_i^2 psi_si psi_ti x_i x_i') J_t^-1,

    with each one's matrix of densities J and scores psi.

    References
    ----------
    {zqr_paper}
    Section 3, for one quantile.

    Examples
    --------
    >>> from modereg import datasets, zqr
    >>> figure = zqr("bmi ~ age + sex", datasets.load_bmi()).fit_process().plot("age")
    """

    def _error_noise(self) -> Array:
        """A density from m rows has the relative variance 1.2 / m, times a regressor's kurtosis."""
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

    def _references(self, alpha: float) -> References:
        return self._first._references(alpha)
