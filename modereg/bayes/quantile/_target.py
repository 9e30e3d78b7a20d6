"""The posterior of a quantile, as its sampler sees it: likelihood, calibration and prior."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from ..._errors import FitError, Remark
from ..._typing import Array
from ...base._summary import Facts
from ...inference._covariance import Covariance
from ...numerics._linalg import row_blocks
from .._calibration import Adjustment, Estimate, symmetric_root
from .._likelihood import BayesLikelihood, Run, drawn
from .._prior import Prior, resolve
from .._shrinkage import Normal
from ..samplers._independence import Proposal, sample_near_normal
from ..samplers._plan import Plan
from ._specification import BayesQRSpecification

CELLS = 40_000  # States times observations in one evaluation, which then fits in the cache.
# The run that measures the raw likelihood. Its standard deviations then have an error of 2%.
_PILOT = Plan(draws=400, burn=300, chains=4, thin=1)


class Sandwich(NamedTuple):
    """A frequentist estimate and its covariance, as a point of the likelihood."""

    center: Array
    cov: Array

    @classmethod
    def of(cls, center: Array, covariance: Covariance, to_points: Array, df: Any) -> "Sandwich":
        """Widen the covariance, so that normal 95% intervals match those of `df` t tests."""
        if not np.isfinite(covariance.matrix).all():
            raise FitError(
                "The posterior cannot be calibrated, because the estimates have no standard "
                "errors. Simplify the model, or pass calibrate=False."
            )
        widening = special.stdtrit(df, 0.975) / special.ndtri(0.975)
        scaled = to_points * widening
        return cls(center, scaled @ covariance.matrix @ scaled.T)


class QuantileLikelihood(BayesLikelihood):
    """A likelihood of points: the coefficients in whitened units, then any further parameters."""

    spec: BayesQRSpecification
    origin: Array  # The coefficients are ``origin + transform @ point``.
    transform: Array

    # What a subclass supplies. The first two take a row for each point.

    def values(self, points: Array) -> Array:
        raise NotImplementedError

    def gradient(self, points: Array) -> Array:
        raise NotImplementedError

    def reported(self, points: Array) -> Array:
        return self.origin + points[:, : self.spec.k_exog] @ self.transform.T

    def further_prior(self, points: Array) -> tuple[Any, Any]:
        """The log prior of the further parameters, and its gradient."""
        return 0.0, 0.0

    def prepare(self) -> tuple[tuple[Array, Array], Sandwich, Sandwich | None, list[Remark], Any]:
        """Maximise the likelihood, and set `origin` and `transform`.

        Returns the default prior's mean and root, the likelihood's normal approximation, the one
        that it should have if it is calibrated, the remarks and any specification test.
        """
        raise NotImplementedError

    def default_thin(self) -> int:
        return 1  # The sampler multiplies this if it needs to.

    def facts(self, table: Array) -> Facts:
        spec = self.spec
        tau = "estimated" if spec.tau is None else f"{spec.tau:.4g} (fixed)"
        calibration = ("Calibrated To", spec.options.get("covariance", "not calibrated"))
        return [("Likelihood", spec.method), ("Quantile (tau)", tau), calibration]

    def _adjustment(self, raw: Sandwich, target: Sandwich, rng: np.random.Generator) -> Adjustment:
        likelihood = _Target(self, raw, None, None)
        pilot = sample_near_normal(likelihood, likelihood.proposal, _PILOT, rng)
        points = drawn(pilot, _PILOT).reshape(-1, len(raw.center))
        return Adjustment.of(points, Estimate(target.center, symmetric_root(target.cov)))

    def run(self, plan: Plan, rng: np.random.Generator) -> Run:
        spec = self.spec
        default, raw, target, remarks, test = self.prepare()

        def refuse() -> tuple[Array, Array]:
            raise ValueError("prior='classical' is only for bayesmode.")

        label, *parts = resolve(spec.prior, spec.coefficient_names, default, refuse)
        prior = Prior(label, self.origin, self.transform, *parts)  # type: ignore[arg-type]
        adjustment = target and self._adjustment(raw, target, rng)
        posterior = _Target(self, target or raw, prior, adjustment)
        further = len(spec.extra_names)

        def normal_prior() -> Normal:
            """Selection restricts only the coefficients, so the other variances do not matter."""
            mean, cov = prior.normal()
            return Normal(
                np.append(mean, np.zeros(further)), linalg.block_diag(cov, np.eye(further))
            )

        stream = sample_near_normal(posterior, posterior.proposal, plan, rng)
        marginals = np.vstack([prior.marginals(), np.full((further, 2), np.nan)])
        moments = posterior.normal_moments if target else None
        return Run(stream, label, marginals, normal_prior, remarks, moments, test=test)


class _Target:
    """A log posterior of states, in which its normal approximation is standard normal.

    Without a `prior`, it is the likelihood alone, and reports the likelihood's own points.
    """

    def __init__(
        self,
        likelihood: QuantileLikelihood,
        guess: Sandwich,
        prior: Prior | None,
        adjustment: Adjustment | None,
    ) -> None:
        self.likelihood, self.prior, self.adjustment = likelihood, prior, adjustment
        self.k, self._own = len(guess.center), likelihood.spec.k_exog
        inverse_root = np.linalg.inv(symmetric_root(guess.cov))
        information, pull = inverse_root @ inverse_root, np.zeros(self.k)
        if prior:
            information[: self._own, : self._own] += prior.curvature()
            normal_part = Prior("", prior.origin, prior.transform, prior.matrix, prior.shift)
            pull[: self._own] = normal_part.gradient(guess.center[None, : self._own])[0]
        self.center = guess.center + np.linalg.solve(information, pull)
        self.root = symmetric_root(information, -0.5)
        self.proposal = Proposal(np.zeros(self.k), np.eye(self.k))

    def _points(self, states: Array) -> tuple[Array, Array]:
        """The points, and those at which the likelihood is evaluated."""
        points = self.center + states @ self.root
        return points, self.adjustment.moved(points) if self.adjustment else points

    def __call__(self, states: Array) -> Array:
        points, moved = self._points(states)
        blocks = row_blocks(len(moved), max(CELLS // self.likelihood.spec.nobs, 4))
        values = np.concatenate([self.likelihood.values(moved[block]) for block in blocks])
        if self.prior:
            values += self.prior(points[:, : self._own]) + self.likelihood.further_prior(points)[0]
        return values

    def gradient(self, states: Array) -> Array:
        points, moved = self._points(states)
        gradient = self.likelihood.gradient(moved)
        if self.adjustment:
            gradient = gradient @ self.adjustment.stretch.T
        if self.prior:
            gradient[:, : self._own] += self.prior.gradient(points[:, : self._own])
            gradient += self.likelihood.further_prior(points)[1]
        return gradient @ self.root

    def rough_scales(self) -> Array:
        return np.ones(self.k)

    def reported(self, states: Array) -> Array:
        points = self._points(states)[0]
        return self.likelihood.reported(points) if self.prior else points

    def normal_moments(self, draws: Array) -> Normal:
        """The moments of the parameters under the normal approximation, which has no noise."""
        ahead, behind = (self.reported(step * np.eye(self.k)) for step in (0.5, -0.5))
        return Normal(
            self.reported(np.zeros((1, self.k)))[0], (ahead - behind).T @ (ahead - behind)
        )
