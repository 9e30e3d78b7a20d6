"""Calibrate the window and empirical likelihoods, to give credible intervals nominal coverage.

Both methods smooth, so they are biased if the disturbances are skewed, and neither has a true
likelihood whose curvature would give the correct variance. A short run estimates the mean m and
covariance S of the unadjusted likelihood. The likelihood is then evaluated at ``m + C (b - c)``,
where c is the bias-corrected kernel estimate, and C maps that estimate's covariance to S. This is
the curvature adjustment of composite likelihoods, with a shift. The prior is not adjusted.
"""

from typing import NamedTuple

import numpy as np

from .._errors import FitError, Kind, Remark
from .._typing import Array
from ..base._covariances import covariance_rule
from ..inference._cov_types import Request
from ..kernel._criterion import KernelProblem
from ..kernel._estimation import fit_kernel
from ._specification import BayesSpecification
from ._standardized import StandardizedData
from .samplers._metropolis import Density, LogDensity, Metropolis
from .samplers._plan import Plan

# The likelihood is flat where all observations of a small group lie outside the window. To exclude
# such regions, it is multiplied before calibration by a normal density whose standard deviation is
# this many standard errors.
_CONFINED = 2.5
_PILOT_CHAINS = 4


class Estimate(NamedTuple):
    """An estimate and a square root of its covariance, in standardised coordinates."""

    center: Array
    root: Array


def symmetric_root(matrix: Array, power: float = 0.5) -> Array:
    """The symmetric matrix root. It involves no rotation, so calibration preserves skewness."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-12 * values[-1]) ** power @ vectors.T


def kernel_estimate(
    spec: BayesSpecification, data: StandardizedData, ratio: float
) -> tuple[Estimate | None, list[Remark]]:
    """The bias-corrected kernel fit at `ratio` times the default bandwidth, and its warnings."""
    sample = spec.sample
    h = KernelProblem(sample.endog, data.xt.T, None).default_bandwidth() * ratio
    rule = covariance_rule(spec, Request())
    fit = fit_kernel(spec, "gaussian", h, "robust", rule, None)
    if fit.center is None:
        text = (
            "The posterior could not be calibrated, because too few observations lie near the "
            "mode to estimate the smoothing bias. The credible intervals may have less than "
            "nominal coverage. Try a wider window."
        )
        return None, [Remark.doubt(text)]
    inverse = np.linalg.inv(sample.whiteners["exog"] * data.scale)
    center = inverse @ fit.center - data.origin / data.scale
    root = symmetric_root(inverse @ fit.covariance.matrix @ inverse.T)
    source = "The posterior is calibrated to a kernelmode fit, which gives this warning: "
    remarks = [
        remark if remark.kind is Kind.NOTE else Remark(remark.kind, source + remark.text)
        for remark in (*fit.covariance.remarks, *fit.remarks)
    ]
    return Estimate(center, root), remarks


class Adjustment(NamedTuple):
    """The map from a point to the one at which the likelihood is evaluated."""

    target: Estimate
    mean: Array
    stretch: Array

    @classmethod
    def of(cls, draws: Array, target: Estimate) -> "Adjustment":
        """The map that gives draws from the unadjusted likelihood the moments of the `target`."""
        inverse = np.linalg.inv(target.root)
        relative = inverse @ np.atleast_2d(np.cov(draws, rowvar=False)) @ inverse
        return cls(target, draws.mean(axis=0), inverse @ symmetric_root(relative) @ target.root)

    def moved(self, points: Array) -> Array:
        return self.mean + (points - self.target.center) @ self.stretch

    def apply(self, likelihood: LogDensity) -> LogDensity:
        confined = _confined(likelihood, self.target)
        return lambda points: confined(self.moved(points))


def _confined(likelihood: LogDensity, target: Estimate) -> LogDensity:
    standardize = np.linalg.inv(_CONFINED * target.root)

    def confined(points: Array) -> Array:
        z = points @ standardize
        return likelihood(points) - np.vecdot(z, z) / 2

    return confined


def adjustment(
    likelihood: Density, target: Estimate, plan: Plan, rng: np.random.Generator
) -> Adjustment:
    """Estimate the mean and covariance of the likelihood by a short run from the pilot fit."""
    starts = np.zeros((_PILOT_CHAINS, len(target.center)))
    sampler = Metropolis(
        likelihood.map(lambda log_likelihood: _confined(log_likelihood, target)),
        starts,
        target.root,
        rng,
    )
    # Use a third of the requested draws. By default, the Monte Carlo standard error of the mean is
    # then 0.04 standard deviations.
    length = min(max(plan.draws // 3, 100), 1000)
    for _ in sampler.burn(length // 5, plan.thin):
        pass
    draws = np.concatenate([sampler.advance(plan.thin) for _ in range(length)])
    if not np.ptp(draws, axis=0).all():
        raise FitError(
            "The chains never moved from their starting values, so the likelihood cannot be "
            "calibrated. Use a wider window."
        )
    return Adjustment.of(draws, target)
