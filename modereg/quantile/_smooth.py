"""The estimator of a quantile with smooth terms."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from .._errors import FitError, Remark
from .._options import track
from .._typing import Array
from ..base._covariances import covariance_rule
from ..base._smoothing import basis_remarks, expansion, smoothness, with_bias
from ..inference._cov_types import CovarianceRule
from ..inference._equations import Equations
from ..numerics._linalg import cross, rotate
from ..numerics._statistics import mass_points, mean
from ..optimize._penalties import Expansion, shrinkage_at, smoothing_bias
from ..process._joint import JointCovariance, joint_covariance
from ._equations import check_loss, mean_loss, profile_loglike
from ._estimator import FitOptions, QuantileEstimator, QuantileFit, Target
from ._specification import QuantileSpecification
from ._tails import refuse_inversion, wald_remarks
from ._tied import heap_near_fit, limit_remarks, tie_remarks
from .solver._smoothed import SmoothedLoss, SmoothQuantiles
import os
_OBSTACLE = "smooth terms"  # What rules out the rank-score test.


class SmoothEstimator(QuantileEstimator):
    """Penalised quantile regression by a smoothed loss; see `solver._smoothed`."""

    def __init__(self, spec: QuantileSpecification) -> None:
        self.spec = spec
        self.transform = spec.sample.whiteners["exog"]
        self.x = rotate(spec.sample.exog, self.transform)
        self.weights = np.ones(spec.nobs) if spec.sample.weights is None else spec.sample.weights

    def fit(self, target: Target, options: FitOptions) -> QuantileFit:
        if isinstance(target, tuple):
            self.spec.refuse_smooths("An estimated tau", "Pass a tau, as in fit(tau=0.5).")
        assert not isinstance(target, tuple)
        return self.fit_process([target], options)[0][0]

    def fit_process(
        self, taus: list[float], options: FitOptions
    ) -> tuple[list[QuantileFit], JointCovariance]:
        if options.inference == "inversion":
            raise refuse_inversion(_OBSTACLE)
        rule = covariance_rule(self.spec, options.errors).for_process()

        def expand(loss: SmoothedLoss, b: Array) -> Expansion:
            return self._expansion(loss, b, loss.standardised(b), rule)

        solver = SmoothQuantiles(self.spec.outcome, self.x, self.weights, self.spec.curves, expand)
        steps = track(taus, "Quantiles", options.errors.progress and len(taus) > 1)
        fits = [self._fit(solver, tau, rule, options.use_t) for tau in steps]
        return fits, lambda: joint_covariance(fits)

    def _expansion(self, loss: SmoothedLoss, b: Array, z: Array, rule: CovarianceRule) -> Expansion:
        x = self.x
        scores, curvatures = loss.derivatives(z)
        hessian = -cross(x, curvatures)
        return expansion(b, scores @ x, hessian, lambda rows: x[rows] * scores[rows, None], rule.sampling)

    def _fit(
        self, solver: SmoothQuantiles, tau: float, rule: CovarianceRule, use_t: bool | None
    ) -> QuantileFit:
        x, weights, curves = self.x, self.weights, self.spec.curves
        loss, chosen = solver.fit(tau)
        optimum = loss.maximum(chosen.penalty, chosen.params)
        b = optimum.params
        resid = loss.y - x @ b
        sigma = mean_loss(resid, tau, weights)

        z = loss.left_out(b, chosen.inverse)
        V = os.environ.get("V", "a")
        if V in "cd": z = loss.standardised(b)
        local = self._expansion(loss, b, z, rule)
        fit = shrinkage_at(curves, local, chosen.penalty)
        of_fit = loss.derivatives(z)[0]
        if V in "bd": of_fit = weights * (tau - (resid < 0)) / loss.scale
        of_sigma = weights * (check_loss(resid, tau) - sigma)

        def refit(rows: Array, drawn: Array) -> Array:
            again = loss.take(rows, drawn).maximum(chosen.penalty * len(rows) / len(x), b)
            if not again.converged:
                raise FitError("The fit did not converge.")
            own = mean_loss(loss.y[rows] - x[rows] @ again.params, tau, drawn)
            return np.append(self.transform @ again.params, own)

        def model_based() -> Array:
            """The covariance if the standardised disturbances all have one distribution."""
            of_quantile = mean((of_fit * loss.scale / weights) ** 2, weights)
            meat = of_quantile * cross(x, weights / loss.scale**2)
            return bread @ linalg.block_diag(meat, np.sum(of_sigma**2 / weights)) @ bread.T

        hat = linalg.block_diag(chosen.hat, 1)
        spec = replace(self.spec.at_quantile(tau), smoothness=smoothness(curves, hat))
        bread = linalg.block_diag(self.transform @ fit.inverse, 1 / len(x))
        equations = Equations(
            scores=lambda rows: np.column_stack([x[rows] * of_fit[rows, None], of_sigma[rows]]),
            bread=bread,
            refit=refit,
            model_based=model_based,
            counted=round(hat.trace()),
        )
        to_params = np.vstack([self.transform, np.zeros(len(b))])
        covariance = with_bias(rule.apply(equations), to_params, smoothing_bias(curves, local, fit))
        bandwidth = loss.bandwidth * float(np.median(loss.scale))
        y = spec.sample.endog
        errors = np.sqrt(np.diag(covariance.matrix)[:-1])
        heap = heap_near_fit(spec.outcome, resid / loss.scale, weights, 4 * loss.bandwidth)
        remarks = tie_remarks(resid, spec.nobs, len(b), heap, tau, spec.outcome)
        remarks += limit_remarks(y, resid, mass_points(y, weights), equations, errors, tau)
        remarks += wald_remarks(spec, tau, _OBSTACLE)
        lines = [x[:, curve.start] for curve in curves]
        remarks += basis_remarks(spec, lines, equations.scores, rule.sampling)
        return QuantileFit(
            spec=spec,
            params=np.append(self.transform @ b, sigma),
            covariance=covariance,
            equations=equations,
            converged=optimum.converged,
            llf=profile_loglike(spec.nobs, tau, sigma),
            use_t=use_t,
            remarks=remarks,
            tau=float(tau),
            sigma=sigma,
            bandwidth=bandwidth,
            unique=True,
        )
