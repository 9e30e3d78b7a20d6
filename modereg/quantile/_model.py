"""What ZQR and IV-ZQR share: options, the covariance and the quantile process."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..base._checks import check_rows
from ..base._covariance import Covariance, CovarianceRule, Equations
from ..base._errors import ConvergenceWarning, FitError, check_number
from ..base._linalg import rotate, solve
from ..base._model import Model
from ..base._process import check_taus
from ..base._resample import track
from ..base._sample import Layout, Sample
from ..base._typing import Array, Seed
from ._equations import Moments, check_loss, mean_regression, tau_score
from ._profile import tau_part
from ._results import QuantileResults, ZQRProcess


class Estimate(NamedTuple):
    """Coefficients at one quantile, and what their covariance needs."""

    tau: float
    beta: Array
    resid: Array
    instruments: Array  # Whitened.
    regressors: Array  # Whitened: the design times `transform`.
    transform: Array
    unique: bool = True
    converged: bool = True
    gap: float | None = None
    notes: tuple[str, ...] = ()


# Estimates at a tau, or at the most probable one between two bounds.
Estimator = Callable[[float | tuple[float, float]], Estimate]


def _check_bounds(bounds: Any) -> tuple[float, float]:
    if np.shape(bounds) != (2,):
        raise ValueError(f"tau_bounds must be a pair (low, high); got {bounds!r}.")
    low, high = (check_number("tau_bounds", end, 0, 1) for end in bounds)
    if low >= high:
        raise ValueError(f"tau_bounds must be increasing; got {bounds!r}.")
    return low, high


class QuantileModel(Model):
    """A model of one conditional quantile, at a given or the most probable tau."""

    _results: type[QuantileResults]
    _tau: float | None = None  # On a result's own copy: the tau that was fixed.

    def _adopt_quantile(self, layout: Layout, sample: Sample) -> None:
        self._adopt(layout, sample, ["sigma"])
        self._name_parameters([*layout.names["exog"], "tau", "sigma"])

    @property
    def _outcome(self) -> Array:
        """The response less any offset."""
        arrays = self._sample.arrays
        return self.endog - arrays["offset"] if "offset" in arrays else self.endog

    def _estimator(self, rows: Any = slice(None), weights: Array | None = None) -> Estimator:
        """An estimator for all rows, or for some rows with their own weights."""
        raise NotImplementedError

    def _least_squares(self) -> tuple[Array, Equations]:
        """The coefficients of the mean, for the plots."""
        instruments = rotate(self.exog, self._sample.whiteners["exog"])
        return mean_regression(self._outcome, self.exog, instruments, self.weights)

    def fit(
        self,
        tau: float | None = None,
        tau_bounds: tuple[float, float] = (0.01, 0.99),
        *,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        seed: Seed = None,
        progress: bool = True,
    ) -> Any:
        """Estimate the coefficients, sigma and, unless it is given, the most probable tau.

        Parameters
        ----------
        tau : float, optional
            The quantile, strictly between 0 and 1. By default it is estimated.
        tau_bounds : (float, float)
            The range in which tau is sought. An estimate on a bound warns, and inference is
            then conditional on it.
        cov_type : {"HC0", "HC1", "cluster", "HAC", "bootstrap", "nonrobust"}
            The covariance. "nonrobust" (not with instruments) assumes errors that are
            independent of the regressors, but not that they are asymmetric Laplace.
        cov_kwds, use_t, seed, progress
            As for `ParametricMode.fit`.

        Returns
        -------
        ZQRResults or IVZQRResults

        Examples
        --------
        >>> from modereg import datasets, zqr
        >>> zqr("bmi ~ age", datasets.load_bmi()).fit(tau=0.5).params.index.tolist()
        ['Intercept', 'age', 'sigma']
        """
        bounds = _check_bounds(tau_bounds)
        if tau is None:
            check_rows(self.nobs, self._k_exog + 2)
        target = bounds if tau is None else check_number("tau", tau, 0, 1)
        rule = self._rule(cov_type, cov_kwds, seed, progress)
        return self._report(self._estimator(), target, rule, use_t)

    def fit_process(
        self,
        taus: Any = None,
        *,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        seed: Seed = None,
        progress: bool = True,
    ) -> ZQRProcess:
        """Fit several quantiles, each starting from the one before.

        Parameters
        ----------
        taus : array_like, optional
            The quantiles; by default 0.05, 0.10, ..., 0.95.
        cov_type, cov_kwds, use_t, seed, progress
            As for `fit`.

        Returns
        -------
        ZQRProcess

        Examples
        --------
        >>> from modereg import datasets, zqr
        >>> zqr("bmi ~ age", datasets.load_bmi()).fit_process([0.25, 0.75]).params.shape
        (2, 3)
        """
        taus = check_taus(np.arange(1, 20) / 20 if taus is None else taus)
        rule, estimator = self._rule(cov_type, cov_kwds, seed, progress), self._estimator()
        steps = track(taus, "Quantiles", progress)
        return ZQRProcess([self._report(estimator, tau, rule, use_t) for tau in steps])

    def _report(
        self, estimator: Estimator, target: Any, rule: CovarianceRule, use_t: bool | None
    ) -> QuantileResults:
        estimate = estimator(target)
        tau, k, estimated = estimate.tau, self._k_exog, isinstance(target, tuple)
        sigma = float(np.average(check_loss(estimate.resid, tau), weights=self.weights))
        if sigma == 0 and estimated:
            raise FitError(
                f"The regressors fit {self._layout.response!r} exactly (a perfect fit), so every "
                "quantile is the same line and none is the most probable. Pass a tau."
            )
        names = [*self._layout.names["exog"], *["tau"] * estimated, "sigma"]
        model = self._variant(_param_names=names, _tau=None if estimated else tau)
        params = np.concatenate([estimate.beta, [tau] * estimated, [sigma]])
        on_bound = estimated and tau in target
        fixed, bandwidth = {k: "on bound"} if on_bound else {}, 0.0
        if sigma == 0:
            fixed = dict.fromkeys(range(k + 1), "exact")
            covariance = Covariance(np.zeros((k + 1, k + 1)), rule.kind, "none")
        else:
            scaled, free = estimate.resid / sigma, estimated and not on_bound
            moments = Moments(
                estimate.instruments, estimate.regressors, scaled, self.weights, tau, free
            )
            covariance = rule.apply(self._equations(moments, estimate, sigma, target, estimator))
            bandwidth = moments.bandwidth * sigma
        llf = None
        if self._has_likelihood and sigma > 0:
            llf = self.nobs * (np.log(tau * (1 - tau) / sigma) - 1)
        results = self._results(
            model,
            params,
            covariance,
            converged=estimate.converged,
            llf=llf,
            use_t=use_t,
            fixed=fixed,
        )
        results._describe(estimate, sigma, bandwidth, rule)
        if on_bound:
            results._flag(
                f"tau ended on its bound, {tau:g}: the errors are very skewed. The standard "
                "errors are conditional on that tau.",
                ConvergenceWarning,
            )
        return results

    def _equations(
        self, moments: Moments, estimate: Estimate, sigma: float, target: Any, estimator: Estimator
    ) -> Equations:
        estimated, k = isinstance(target, tuple), self._k_exog
        units = np.zeros((k + estimated + 1, k + moments.free_tau + 1))
        units[k, k] = moments.free_tau
        units[:k, :k], units[-1, -1] = estimate.transform * sigma, sigma

        def refit(rows: Array, weights: Array) -> Array:
            again = self._estimator(rows, weights)(target if moments.free_tau else estimate.tau)
            if not again.converged:
                raise FitError("The fit did not converge.")
            scale = np.average(check_loss(again.resid, again.tau), weights=weights)
            return np.concatenate([again.beta, [again.tau] * estimated, [scale]])

        def probe(tau: float) -> tuple[Array, float] | None:
            other = estimator(tau)
            scaled = solve(estimate.transform, other.beta) / sigma
            return (scaled, tau_score(other.resid, tau, self.weights)) if other.converged else None

        fixed = moments.bread()
        added = tau_part(moments, fixed, probe, target) if moments.free_tau else 0.0

        def model_based() -> Array:
            bread = units @ (moments.bread(pooled=True) + added)
            return bread @ moments.pooled_meat() @ bread.T

        return Equations(moments.scores, units @ (fixed + added), refit, model_based, moments.meat)
