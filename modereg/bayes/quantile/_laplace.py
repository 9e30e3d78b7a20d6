"""The asymmetric Laplace likelihood of a continuous response (Yu and Moyeed 2001).

A point holds the whitened coefficients, in units of the estimated sigma and measured from their
estimates, then any logit of tau, and the log of sigma relative to its estimate. The priors of tau
and of log sigma are uniform.

The likelihood is a working one. Its posterior has the variance of the inverse Hessian, and not of
the sandwich (Yang, Wang and He 2016), so by default it is calibrated as in `_calibration`.
"""

from typing import Any

import numpy as np
from scipy import linalg, special

from ..._errors import FitError, Kind, Remark, held_warnings
from ..._typing import Array
from ...base._covariances import covariance_rule
from ...base._model import from_specification
from ...base._results import fit_of
from ...inference._cov_types import Request
from ...numerics._linalg import rotate
from ...numerics._statistics import mean, quantile
from ...quantile._choice import exact_estimator
from ...quantile._estimator import FitOptions
from ...quantile._results import ZQRResults
from ...quantile._specification import ZQRSpecification
from ...quantile._zqr import ZQR
from ...quantile.solver._search import TAU_BOUNDS
from .._prior import WEAK
from ._target import QuantileLikelihood, Sandwich

_RAW = Remark.doubt(
    "The posterior is not calibrated, so its credible intervals are too narrow or too wide unless "
    "the disturbances are asymmetric Laplace. For inference, leave out calibrate=False."
)
_CALIBRATED = Remark.note(
    "The likelihood is calibrated to match the estimates and the covariance matrix of zqr."
)


class Laplace(QuantileLikelihood):
    def _split(self, points: Array) -> tuple[Array, Any, Array]:
        k, tau = self.spec.k_exog, self.spec.tau
        return points[:, :k], special.expit(points[:, k]) if tau is None else tau, points[:, -1]

    def _losses(self, resid: Array, coefficients: Array, tau: Any) -> tuple[Array, Array]:
        """The summed check loss, and the summed residuals, which are its derivative in tau."""
        total = self._total - coefficients @ self._totals
        return np.abs(resid, out=resid) @ self.weights / 2 + (tau - 0.5) * total, total

    def values(self, points: Array) -> Array:
        coefficients, tau, log_sigma = self._split(points)
        fitted = coefficients @ self.xt
        losses, _ = self._losses(np.subtract(self.resid, fitted, out=fitted), coefficients, tau)
        return self.spec.nobs * (np.log(tau * (1 - tau)) - log_sigma) - losses * np.exp(-log_sigma)

    def gradient(self, points: Array) -> Array:
        coefficients, tau, log_sigma = self._split(points)
        n, precision = self.spec.nobs, np.exp(-log_sigma)
        resid = self.resid - coefficients @ self.xt
        signs = (np.reshape(tau, (-1, 1)) - (resid < 0)) * self.weights
        losses, total = self._losses(resid, coefficients, tau)
        of_logit = n * (1 - 2 * tau) - tau * (1 - tau) * total * precision
        further = [of_logit] * (self.spec.tau is None) + [losses * precision - n]
        return np.column_stack([signs @ self.xt.T * precision[:, None], *further])

    def reported(self, points: Array) -> Array:
        _, tau, log_sigma = self._split(points)
        further = [tau] * (self.spec.tau is None) + [self.sigma * np.exp(log_sigma)]
        return np.column_stack([super().reported(points), *further])

    def further_prior(self, points: Array) -> tuple[Any, Any]:
        if self.spec.tau is not None:
            return 0.0, 0.0
        tau = self._split(points)[1]
        return np.log(tau * (1 - tau)), np.outer(1 - 2 * tau, np.eye(points.shape[1])[-2])

    def _exact_fit(self) -> ZQRResults:
        spec = self.spec
        exact = ZQRSpecification(spec.layout, spec.source, None)
        rule = spec.rule or covariance_rule(exact, Request())
        options = FitOptions(Request(), obstacle="bayesqr")
        fit = exact_estimator(exact).fit_under(rule, spec.tau or TAU_BOUNDS, options)
        if fit.sigma == 0:
            raise FitError("The regressors fit the response exactly, so the posterior is improper.")
        if fit.bound_error is not None:
            raise FitError(
                f"The most probable tau is at its bound of {fit.tau:g}, because the disturbances "
                "are very skewed. Choose the quantile yourself, as in fit(tau=0.5)."
            )
        with held_warnings():
            return ZQRResults(from_specification(ZQR, exact), fit)

    def _default_prior(self, whitened: Array) -> tuple[Array, Array]:
        """As `weak_normal`, but centred on the quantile, and with any weights."""
        y, whitener = self.spec.outcome, self.spec.sample.whiteners["exog"]
        center = mean(whitened.T, self.weights) * quantile(y, self.spec.tau or 0.5, self.weights)
        deviation = np.sqrt(mean((y - whitened @ center) ** 2, self.weights))
        return whitener @ center, WEAK * deviation * whitener

    def prepare(self) -> tuple[tuple[Array, Array], Sandwich, Sandwich | None, list[Remark], Any]:
        spec, sample, k = self.spec, self.spec.sample, self.spec.k_exog
        exact = self._exact_fit()
        params, tau = np.asarray(exact.params), exact.tau
        whitened = rotate(sample.exog, sample.whiteners["exog"])
        self.sigma, self.xt = exact.sigma, np.ascontiguousarray(whitened.T)
        self.origin, self.transform = params[:k], self.sigma * sample.whiteners["exog"]
        self.resid = (spec.outcome - sample.exog @ self.origin) / self.sigma
        self.weights = np.ones(spec.nobs) if sample.weights is None else sample.weights
        self._total, self._totals = self.weights @ self.resid, self.xt @ self.weights

        rates = [tau * (1 - tau)] * (spec.tau is None) + [self.sigma]
        to_params = linalg.block_diag(self.transform, np.diag(rates))
        center = np.concatenate([np.zeros(k), [special.logit(tau)] * (spec.tau is None), [0]])
        values, axes = np.linalg.eigh(to_params.T @ -exact.model.hessian(params) @ to_params)
        raw = Sandwich(center, axes / np.abs(values) @ axes.T)

        source = "This warning, and any option that it names, is from zqr with Wald intervals: "
        remarks = [
            Remark(own.kind, source + own.text)
            for own in exact.notes
            if isinstance(own, Remark) and own.kind is not Kind.NOTE
        ]
        if spec.rule is None:
            return self._default_prior(whitened), raw, None, [_RAW, *remarks], None
        df = np.asarray(exact.df_effective)
        target = Sandwich.of(center, fit_of(exact).covariance, np.linalg.inv(to_params), df)
        return self._default_prior(whitened), raw, target, [_CALIBRATED, *remarks], None

    def described_priors(self, priors: list[str], moments: Array) -> list[tuple[str, str]]:
        spec = self.spec
        rows = [(prior, f"quantile of {spec.layout.response}") for prior in priors[: spec.k_exog]]
        of_tau = [("Uniform[0, 1]", "quantile level")] * (spec.tau is None)
        return [*rows, *of_tau, ("flat in the log", "mean check loss")]
