"""The likelihood of a binary outcome whose latent disturbance is asymmetric Laplace.

This is the model of Benoit and Van den Poel (2012). The choice probability has a closed form, so no
latent variables are drawn. Write a for the latent quantile, signed so that it is positive if it
predicts the outcome, and c for the probability of the other outcome at a = 0. Then::

    log P(y) = log(1 - c exp(-(1 - c) max(a, 0))) + c min(a, 0).
"""

from typing import Any, NamedTuple

import numpy as np

from ..._errors import FitError, Remark, listing
from ..._typing import Array
from ...base._covariances import covariance_rule
from ...inference._cov_types import CovarianceRule, Request
from ...inference._equations import Equations
from ...numerics._linalg import cross, invert, rotate, row_blocks
from ...optimize._newton import Optimum, maximize
from .._prior import WEAK
from ._boundary import boundary_remarks, boundary_test
from ._specification import LaplaceLink
from ._target import CELLS, QuantileLikelihood, Sandwich

# The likelihood is linear where a is negative, so Newton's method needs a little more curvature.
_EXPECTED_SHARE = 0.1
# The least information per observation, in a whitened direction, of a likelihood with a maximum.
# One observation near the boundary gives about 0.1 / n; a separated direction's falls without end.
_FLAT = 1e-4


class Choices(NamedTuple):
    """Whitened regressors with the sign of the outcome, and each observation's c and weight."""

    xt: Array
    others: Array
    weights: Array

    @classmethod
    def of(cls, x: Array, y: Array, tau: float, weights: Array | None = None) -> "Choices":
        weights = np.ones(len(y)) if weights is None else weights
        return cls(x.T * (2 * y - 1), np.where(y, tau, 1 - tau), weights)

    def take(self, rows: Any) -> "Choices":
        return Choices(self.xt[:, rows], self.others[rows], self.weights[rows])

    def logs(self, points: Array) -> Array:
        a = points @ self.xt
        missed = self.others * np.exp((self.others - 1) * np.maximum(a, 0))
        return np.log1p(-missed) + self.others * np.minimum(a, 0)

    def derivatives(self, points: Array) -> tuple[Array, Array, Array]:
        """The derivative of each log-likelihood in a, and its observed and expected curvature."""
        a, c = points @ self.xt, self.others
        rate = np.where(a >= 0, 1 - c, c)
        tail = (1 - rate) * np.exp(-rate * np.abs(a))
        odds = tail / (1 - tail)
        slopes = np.where(a >= 0, rate * odds, c)
        return slopes, (a >= 0) * rate**2 * odds / (1 - tail), rate**2 * odds

    def maximum(self, precision: float, start: Array) -> tuple[Optimum, Array]:
        """The maximum under a normal prior of this precision, and the likelihood's information."""
        n, x = len(self.weights), self.xt.T

        def score_and_information(point: Array) -> tuple[Array, Array]:
            slopes, observed, expected = self.derivatives(point)
            curvatures = observed + _EXPECTED_SHARE * (expected - observed)
            return (self.weights * slopes) @ x, cross(x, self.weights * curvatures)

        def objective(point: Array) -> tuple[float, Array, Array]:
            value = self.weights @ self.logs(point) - precision * point @ point / 2
            score, information = score_and_information(point)
            hessian = -(information + precision * np.eye(len(point)))
            return value / n, (score - precision * point) / n, hessian / n

        optimum = maximize(objective, start, maxiter=60, max_step=20.0)
        return optimum, score_and_information(optimum.params)[1]


class Choice(QuantileLikelihood):
    def __init__(self, spec: Any) -> None:
        super().__init__(spec)
        self.tau = spec.tau or 0.5

    def values(self, points: Array) -> Array:
        parts = map(self.choices.take, row_blocks(self.spec.nobs, CELLS // len(points)))
        return np.sum([part.logs(points) @ part.weights for part in parts], axis=0)

    def gradient(self, points: Array) -> Array:
        choices = self.choices
        return (choices.derivatives(points)[0] * choices.weights) @ choices.xt.T

    def _separation(self, mode: Array, unpenalised: Array) -> str:
        """The finding, which names the coefficients that grow when the prior is taken away."""
        spec = self.spec
        growth = np.abs(self.transform @ (unpenalised - mode)) * np.ptp(spec.sample.exog, axis=0)
        names = [name for name, own in zip(spec.names, growth) if own >= growth.max() / 10]
        return (
            f"The outcomes are separated: a combination of {listing(names)} predicts some or all "
            "of them perfectly, so the data set no limit on the size of those coefficients."
        )

    def _sandwich(
        self, rule: CovarianceRule, point: Array, information: Array
    ) -> tuple[Sandwich, list[Remark]]:
        choices, sample = self.choices, self.spec.sample
        scores = (choices.xt * choices.weights * choices.derivatives(point)[0]).T
        bread = self.transform @ invert(information, "The information matrix")

        def refit(rows: Array, weights: Array) -> Array:
            drawn = choices.take(rows)._replace(weights=weights)
            found, own = drawn.maximum(0.0, point)
            if not found.converged or np.linalg.eigvalsh(own)[0] < _FLAT:
                raise FitError("The outcomes are separated.")
            return self.transform @ found.params

        covariance = rule.apply(Equations(scores.__getitem__, bread, refit))
        df = rule.sampling.reference(sample.exog, sample.weights).of(np.eye(len(point))).df
        target = Sandwich.of(point, covariance, np.linalg.inv(self.transform), df)
        return target, list(covariance.remarks)

    def prepare(self) -> tuple[tuple[Array, Array], Sandwich, Sandwich | None, list[Remark], Any]:
        spec, sample, tau, k = self.spec, self.spec.sample, self.tau, self.spec.k_exog
        self.origin, self.transform = np.zeros(k), sample.whiteners["exog"]
        x, y = rotate(sample.exog, self.transform), sample.endog
        self.choices = Choices.of(x, y, tau, sample.weights)
        weights = self.choices.weights
        # The default prior is as wide, relative to the latent disturbance, as for a response.
        deviation = WEAK * np.sqrt(1 - 2 * tau * (1 - tau)) / (tau * (1 - tau))
        default = np.zeros(k), deviation * self.transform

        mode, at_mode = self.choices.maximum(deviation**-2, np.zeros(k))
        best, information = self.choices.maximum(0.0, mode.params)
        is_separated = not best.converged or np.linalg.eigvalsh(information)[0] < _FLAT
        rule = spec.rule or covariance_rule(spec, Request())
        test = boundary_test(x, y, weights, mode.params, LaplaceLink(tau), rule.sampling)
        remarks = boundary_remarks(test)
        if is_separated:
            finding = self._separation(mode.params, best.params)
            advice = "merge rare categories, among them a rare reference category"
            advice += ", or give the smooth terms a smaller k" * bool(spec.curves)
            if spec.rule:
                raise FitError(
                    f"{finding} The posterior cannot then be calibrated, as weights, a cov_type "
                    f"or calibrate=True require. To fit the model, {advice}."
                )
            if isinstance(spec.prior, str) and spec.prior == "flat":
                raise FitError(f"{finding} With a flat prior, the posterior is improper.")
            text = (
                f"{finding} The prior decides their estimates and intervals. Make sure that you "
                f"can defend it, or {advice}."
            )
            remarks = [Remark.doubt(text), *remarks]
            guess = Sandwich(mode.params, np.linalg.inv(at_mode + np.eye(k) / deviation**2))
            return default, guess, None, remarks, test
        raw = Sandwich(best.params, np.linalg.inv(information))
        if spec.rule is None:
            return default, raw, None, [*remarks, *rule.doubts], test
        target, doubts = self._sandwich(spec.rule, best.params, information)
        return default, raw, target, remarks + doubts, test

    def described_priors(self, priors: list[str], moments: Array) -> list[tuple[str, str]]:
        return [(prior, "latent quantile") for prior in priors]
