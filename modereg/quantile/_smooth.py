"""The estimator of a quantile with smooth terms."""

import functools

import numpy as np
from scipy import linalg

from .._errors import FitError, Remark
from .._options import track
from .._typing import Array
from ..base._covariances import covariance_rule
from ..base._smoothing import basis_remarks, with_bias, with_dependence, with_smoothness
from ..inference._cov_types import CovarianceRule
from ..inference._equations import Equations, Scores
from ..numerics._linalg import cross, rotate
from ..numerics._statistics import FEWEST_TIES, MassPoint, mass_points, mean, quantile
from ..optimize._penalties import Shrinkage, shrinkage_at, smoothing_bias
from ..process._joint import JointCovariance, joint_covariance
from ._equations import check_loss, mean_loss, profile_loglike
from ._estimator import FitOptions, QuantileEstimator, QuantileFit, Target
from ._specification import QuantileSpecification
from ._tails import observations_beyond, refuse_inversion, wald_remarks
from ._tied import heap_near_fit, tie_remarks
from .solver._smoothed import Linearisation, SmoothedLoss, SmoothQuantiles, smoothed_rank

_OBSTACLE = "smooth terms"  # What rules out the rank-score test.
_KERNEL_REACH = 4  # Bandwidths, within which the logistic kernel has 96% of its mass.
_AT_LIMIT = 0.02  # The share of fitted values at a floor or top code that gets a warning.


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
        dependence = functools.partial(with_dependence, rule.sampling)
        spec = self.spec
        solver = SmoothQuantiles(spec.outcome, self.x, self.weights, spec.curves, dependence)
        steps = track(taus, "Quantiles", options.errors.progress and len(taus) > 1)
        fits = [self._fit(solver, tau, rule, options.use_t) for tau in steps]
        return fits, lambda: joint_covariance(fits)

    def _fit(
        self, solver: SmoothQuantiles, tau: float, rule: CovarianceRule, use_t: bool | None
    ) -> QuantileFit:
        curves = self.spec.curves
        straight = len(self.spec.leading(1)) - len(self.spec.extra_names)
        if (beyond := observations_beyond(self.spec, tau)) < 2 * straight:
            raise FitError(
                f"Only about {beyond:.2g} observations lie beyond the quantile at tau = {tau:g}, "
                "too few to choose the smoothness of a curve. Use a more central tau."
            )
        loss, chosen = solver.fit(tau)
        optimum = loss.maximum(chosen.penalty, chosen.params)
        b = optimum.params
        spec = with_smoothness(self.spec.at_quantile(tau), chosen.hat)
        linear = loss.linearised(b, chosen.inverse, solver.dependence)
        fit = shrinkage_at(curves, linear.local, chosen.penalty)
        equations = self._equations(loss, fit, linear, tau)
        equations = equations._replace(counted=round(chosen.hat.trace()) + 1)
        bias = smoothing_bias(curves, linear.local, fit)

        resid = loss.y - self.x @ b
        sigma = mean_loss(resid, tau, self.weights)
        lines = [self.x[:, curve.start] for curve in curves]
        return QuantileFit(
            spec=spec,
            params=np.append(self.transform @ b, sigma),
            covariance=with_bias(rule.apply(equations), self.transform, bias),
            equations=equations,
            converged=optimum.converged,
            llf=profile_loglike(spec.nobs, tau, sigma),
            use_t=use_t,
            remarks=[
                *_heap_remarks(spec, loss, resid, tau),
                *wald_remarks(spec, tau, _OBSTACLE),
                *basis_remarks(spec, lines, _own_scores(loss, b), rule.sampling),
            ],
            tau=float(tau),
            sigma=sigma,
            bandwidth=loss.bandwidth * float(np.median(loss.scale)),
            unique=True,
        )

    def _equations(
        self, loss: SmoothedLoss, fit: Shrinkage, linear: Linearisation, tau: float
    ) -> Equations:
        """The linearisation of the coefficients and sigma."""
        x, weights, b = self.x, self.weights, fit.params
        z, of_fit = linear.resid, linear.scores
        # The level of the loss is an estimate. It gives the curve's height an unsmoothed score.
        of_level = weights * (tau - (z < quantile(z, tau, weights))) - loss.scores(z)
        per_level = weights @ x / len(x)
        losses = check_loss(loss.y - x @ b, tau)
        of_sigma = weights * (losses - mean(losses, weights))
        bread = linalg.block_diag(self.transform @ fit.inverse, 1 / len(x))

        def scores(rows: slice) -> Array:
            own = x[rows] * of_fit[rows, None] + np.outer(of_level[rows], per_level)
            return np.column_stack([own, of_sigma[rows]])

        def refit(rows: Array, drawn: Array) -> Array:
            level = loss.level + smoothed_rank(z[rows], drawn, tau, loss.bandwidth)
            level -= smoothed_rank(z, weights, tau, loss.bandwidth)
            again = loss.take(rows, drawn)._replace(level=level)
            found = again.maximum(fit.penalty * len(rows) / len(x), b)
            if not found.converged:
                raise FitError("The fit did not converge.")
            sigma = mean_loss(again.y - again.x @ found.params, tau, drawn)
            return np.append(self.transform @ found.params, sigma)

        def model_based() -> Array:
            """The covariance if the standardised disturbances all have one distribution."""
            meat = loss.variance * cross(x, weights)
            meat += (
                len(x) * max(tau * (1 - tau) - loss.variance, 0) * np.outer(per_level, per_level)
            )
            return bread @ linalg.block_diag(meat, np.sum(of_sigma**2 / weights)) @ bread.T

        return Equations(scores, bread, refit, model_based=model_based)


def _own_scores(loss: SmoothedLoss, b: Array) -> Scores:
    scores = loss.scores(loss.standardised(b))
    return lambda rows: loss.x[rows] * scores[rows, None]


def _share_in_limit(y: Array, fitted: Array, weights: Array, limit: MassPoint, tau: float) -> float:
    """The share of the sample whose quantile is the floor or top code itself.

    A smooth curve rounds the corner there, and may stay clear of the limit. So this uses the
    isotonic regression of being at the limit on the fitted value. It exceeds tau (or 1 - tau, for a
    top code) up to the peak of the cumulative sum below (Barlow et al. 1972).
    """
    inwards = np.argsort(fitted if limit.is_floor else -fitted)
    is_tied = y[inwards] == limit.value
    excess = np.cumsum(weights[inwards] * (is_tied - (tau if limit.is_floor else 1 - tau)))
    count = excess.argmax() + 1
    if excess.max() <= 0 or is_tied[:count].sum() < FEWEST_TIES:
        return 0.0
    return float(weights[inwards[:count]].sum() / weights.sum())


def _heap_remarks(
    spec: QuantileSpecification, loss: SmoothedLoss, resid: Array, tau: float
) -> list[Remark]:
    """Warn if the fit reaches a floor or a top code, or if the response is heaped near it."""
    y, weights = spec.sample.endog, loss.weights
    fitted = y - resid
    reach = _KERNEL_REACH * loss.bandwidth
    for limit in mass_points(y, weights):
        outwards = limit.is_top_code - limit.is_floor
        if not outwards:
            continue
        near = mean(outwards * (fitted - limit.value) > -reach * loss.scale / 2, weights)
        inside = _share_in_limit(y, fitted, weights, limit, tau)
        if near > _AT_LIMIT or inside:
            kind, way = ("floor", "higher") if limit.is_floor else ("top code", "lower")
            text = (
                f"The response has a {kind}: {limit.share:.0%} of the observations equal "
                f"{limit.value:g}. At tau = {tau:.4g} the conditional quantile reaches it for "
                f"about {max(near, inside):.1%} of the observations. For those, the {kind} "
                "flattens the fitted curve, and the confidence band is unreliable. Disregard that "
                f"part of the curve, or use a {way} tau."
            )
            return [Remark.doubt(text)]
    heap = heap_near_fit(spec.outcome, resid / loss.scale, weights, reach)
    return tie_remarks(resid, spec.nobs, spec.k_exog, heap, tau, spec.outcome)
