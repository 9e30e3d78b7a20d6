"""The maximum-likelihood fit of a model with a random intercept."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from ..._errors import FitError, Remark
from ..._typing import Array
from ...base._fit import Fit
from ...base._smoothing import first_functions, with_bias, with_dependence, with_smoothness
from ...base._solution import Solution
from ...inference._cov_types import CovarianceRule
from ...inference._equations import Equations, Scores
from ...numerics._effects import renumbered
from ...numerics._statistics import effective_rows
from ...optimize._newton import Optimum, maximize
from ...optimize._penalties import (
    Expansion,
    choose_penalties,
    penalised,
    shrinkage_at,
    smoothing_bias,
)
from .._remarks import fit_remarks
from .._smooth import PenalisedLikelihood, smooth_remarks, start_of_smooths
from .._specification import Fitted
from ..likelihood._integrated import IntegratedLikelihood, Posterior
from ..likelihood._maximum import (
    PILOT_STEPS,
    information_inverse,
    least_squares,
    linked_response,
)
from ._specification import NODES, RandomInterceptSpecification

# More nodes are used until the next rule would move no estimate by this many standard errors.
_QUADRATURE_ERROR = 0.02
_LARGE_ERROR = 0.25  # A warning, if the most nodes leave this. It lowers coverage by one point.
# The least sd, in sampling errors of one group's intercept. It stands for zero, which has no log.
_LEAST_SD = 1e-4
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RandomInterceptFit(Fit[RandomInterceptSpecification], tag="random intercept fit"):
    """Its `fixef` holds each group's posterior mean, and then a zero for a new group."""

    variances: Array  # The mean squared error of each group's intercept, given the coefficients.
    rates: Array  # The derivatives of each posterior mean in the parameters.
    drawn: Array  # One draw of each intercept from its posterior.
    sampling_variance: float  # Of a typical group's intercept, if that were a fixed effect.
    null_error: float  # The standard error of the intercepts' variance, if that is zero.
    likelihood_ratio: float  # Against a variance of zero.

    @property
    def is_zero(self) -> bool:
        return len(self.params) - 1 in self.fixed


def with_drawn_intercepts(
    spec: RandomInterceptSpecification, params: Array, drawn: Array
) -> Fitted:
    """The fit given a posterior draw of the intercepts, for its residuals and diagnostics.

    Residuals from the estimated intercepts are too small. Those from a draw have the distribution
    that the family implies (Waagepetersen 2006).
    """
    return Solution(spec.conditional(drawn), params[:-1])


def _draw(posterior: Posterior) -> Array:
    """One node for each group, by evenly spread levels that do not depend on the groups' labels."""
    levels = (0.5 + _GOLDEN * np.argsort(np.argsort(posterior.values.round(6)))) % 1
    chosen = (posterior.probabilities.cumsum(axis=1)[:, :-1] < levels[:, None]).sum(axis=1)
    return posterior.nodes[np.arange(len(chosen)), chosen]


def _start(spec: RandomInterceptSpecification, functions: int, unit: float) -> Array:
    """The fit given rough intercepts, which are the groups' shrunken mean residuals."""
    rows, codes = spec.whitened()[1], spec.codes
    x = rows.x[:, [j for j in spec.leading(functions) if j < spec.k_exog]]
    target = linked_response(spec.likelihood, rows)
    resid = target - x @ least_squares(x, target, rows.weights)
    sizes = np.bincount(codes)
    means = np.bincount(codes, resid) / sizes
    within = np.sum((resid - means[codes]) ** 2) / (len(codes) - len(sizes))
    # A start near zero would be slow to leave that stationary point.
    between = max(np.mean(means**2 - within / sizes), within / sizes.mean() / 4)
    given = spec.conditional(means * between / (between + within / sizes))
    return np.append(
        np.sqrt(between) / unit, start_of_smooths(given, given.whitened()[1], functions)
    )


class _Estimator:
    """The steps of one fit, in the coordinates of `IntegratedLikelihood`."""

    def __init__(
        self, spec: RandomInterceptSpecification, rule: CovarianceRule, maxiter: int
    ) -> None:
        self.spec, self.rule, self.maxiter = spec, rule, maxiter
        self.transform, self.integral = spec.integrated(NODES[0])
        self.curves = [curve._replace(start=curve.start + 1) for curve in spec.curves]
        self.penalty = np.zeros(len(self.transform))

    def scores(self, posterior: Posterior) -> Scores:
        return self.spec.shared_out(posterior.scores).__getitem__

    def expansion(self, params: Array) -> Expansion:
        """The model allows for the correlation in a group, so its information gives the meat."""
        totals, posterior = self.integral.evaluate(params)
        information = self._problem(self.integral).held_information(params, totals)
        weights = self.integral.weights
        design_effect = np.average(weights, weights=weights * self.integral.sizes)
        local = Expansion(params, totals.gradient, information, design_effect * information)
        return with_dependence(self.rule.sampling, local, self.scores(posterior))

    def _problem(self, integral: IntegratedLikelihood) -> PenalisedLikelihood:
        return PenalisedLikelihood(self.spec, integral.totals)

    def choose_penalties(self, point: Array) -> Array:
        problem = self._problem(self.integral)

        def maximum(penalty: Array, guess: Array) -> Expansion:
            nonlocal point
            point = problem.near_maximum(penalty, guess, point)
            return self.expansion(point)

        first = problem.near_maximum(self._stiff_penalty(point), point, point)
        self.penalty = choose_penalties(self.curves, self.expansion(first), maximum).penalty
        return point

    def _stiff_penalty(self, point: Array) -> Array:
        """A penalty that holds the coefficients that the starting values leave at zero."""
        return 1e6 * (point == 0) * np.abs(self.integral.totals(point).hessian.diagonal())

    def climb(self, integral: IntegratedLikelihood, penalty: Array, start: Array) -> Optimum:
        """Moving the nodes changes the value a little, which can stall the last steps."""
        problem = self._problem(integral)
        optimum = problem.maximum(penalty, start, self.maxiter)
        if optimum.converged:
            return optimum
        integral.evaluate(optimum.params)
        with integral.fixed_nodes():
            return problem.maximum(penalty, optimum.params, self.maxiter)

    def maximum(self, start: Array) -> tuple[Optimum, float]:
        """The maximum with enough nodes, and its quadrature error in standard errors."""
        integral = self.integral
        for nodes, more in zip(NODES, [*NODES[1:], 2 * NODES[-1] + 1]):
            integral.nodes = nodes
            optimum = self.climb(integral, self.penalty, start)
            start, integral.nodes = optimum.params, more
            _, gradient, hessian = penalised(start, *integral.totals(start)[1:4], self.penalty)
            inverse = information_inverse(hessian, False, self.spec.likelihood.held(start))
            error = float(np.sqrt(gradient @ inverse @ gradient))
            if (
                error < _QUADRATURE_ERROR and optimum.converged
            ) or optimum.iterations == self.maxiter:
                break
        integral.nodes = nodes
        return optimum, error

    def pooled(self, start: Array) -> Optimum:
        """The maximum without a random intercept, or its limit if that has no interior mode."""
        likelihood, rows, n = self.spec.likelihood, self.spec.whitened()[1], self.spec.nobs

        def objective(params: Array) -> tuple[float, Array, Array]:
            return penalised(params, *likelihood.totals(params, rows).means(), self.penalty[1:] / n)

        found = maximize(
            objective, start[1:], PILOT_STEPS, limits=likelihood.limits(len(start) - 1)
        )
        return found._replace(params=np.append(0.0, found.params))

    def reported(self, point: Array, sd: float) -> Array:
        """The parameters, with the log of sd linear in the variance around the estimate `sd`."""
        own, *rest = self.transform @ point
        return np.append(rest, np.log(sd) + (own**2 / sd**2 - 1) / 2)

    def refit(self, point: Array, rows: Array, weights: Array) -> Array:
        spec, integral = self.spec, self.integral
        drawn = spec.whitened()[1].take(rows)._replace(weights=weights)
        codes = renumbered(spec.codes[rows])
        again = IntegratedLikelihood(spec.likelihood, drawn, codes, integral.unit, integral.nodes)
        found = self.climb(again, self.penalty * len(rows) / spec.nobs, point)
        if not found.converged:
            raise FitError("The fit did not converge.")
        return found.params


def _squared_errors(posterior: Posterior, sd: float, variance_error: float) -> Array:
    """The mean squared errors of the estimated intercepts, if the estimated variance may be low.

    Near zero, the estimate would make every intercept look certain. So they are judged at the
    variance's posterior mean under a flat prior (Morris 1983), from a truncated normal likelihood.
    """
    variance = stats.truncnorm.mean(-(sd**2) / variance_error, np.inf, sd**2, variance_error)
    ratio, reliability = variance / sd**2, np.maximum(1 - posterior.variance, 0)
    growth = ratio / (1 + reliability * (ratio - 1))  # Of the posterior's mean and its variance.
    return sd**2 * (growth * posterior.variance + ((growth - 1) * posterior.mean) ** 2)


def _remarks(spec: RandomInterceptSpecification, is_zero: bool, error: float) -> Iterator[Remark]:
    if is_zero:
        yield Remark.note(
            f"The estimated variance of the intercepts is zero: the groups of {spec.group_name!r} "
            "differ no more than sampling error would make them. This is a valid result, and the "
            "coefficients are those of the model without a random intercept."
        )
    if error > _LARGE_ERROR:
        yield Remark.doubt(
            f"With {NODES[-1]} quadrature nodes, the estimates may still be off by {error:.1f} "
            "standard errors. The usual cause is a heavy-tailed or sharply peaked family with "
            "small groups. Compare a fit with family='lognormal' or 'gamma'."
        )


def fit_random_intercept(
    spec: RandomInterceptSpecification,
    rule: CovarianceRule,
    start_params: Array | None,
    maxiter: int,
    use_t: bool | None,
) -> RandomInterceptFit:
    """Maximise the integrated likelihood. The arguments are those of `ParametricMode.fit`."""
    estimator = _Estimator(spec, rule, maxiter)
    transform, integral, curves = estimator.transform, estimator.integral, estimator.curves
    if start_params is None:
        start = _start(spec, first_functions(rule.sampling), integral.unit)
    else:
        start = np.linalg.solve(transform, np.append(np.exp(start_params[-1]), start_params[:-1]))
    optimum, error = estimator.maximum(estimator.choose_penalties(start) if curves else start)

    pooled = estimator.pooled(optimum.params)
    likelihood_ratio = max(2 * spec.nobs * (optimum.value - pooled.value), 0.0)
    is_zero = pooled.converged and likelihood_ratio < 1e-6
    point = (pooled if is_zero else optimum).params.copy()
    sampling_variance = 1 / np.median(integral.information[integral.information > 0])
    sd = max(abs(point[0]) * integral.unit, _LEAST_SD * np.sqrt(sampling_variance))
    point[0] = sd / integral.unit
    integral.reset()
    totals, posterior = integral.evaluate(point)

    params = estimator.reported(point, sd)
    held = {j - 1: label for j, label in spec.likelihood.held(point).items()}
    held |= {len(params) - 1: "at limit"} if is_zero else {}
    jacobian = np.roll(transform, -1, axis=0)
    jacobian[-1] /= sd
    hessian = totals.hessian - np.diag(estimator.penalty)
    inverse = information_inverse(hessian, optimum.converged, [(j + 1) % len(params) for j in held])
    bread = jacobian @ inverse

    spec = replace(spec, nodes=integral.nodes)
    if curves:
        local = estimator.expansion(point)
        shrinkage = shrinkage_at(curves, local, estimator.penalty)
        spec = with_smoothness(spec, shrinkage.hat[1:, 1:])

    def refit(rows: Array, weights: Array) -> Array:
        found = estimator.reported(estimator.refit(point, rows, weights), sd)
        return np.append(found[:-1], params[-1] if is_zero else found[-1])

    equations = Equations(
        scores=estimator.scores(posterior),
        bread=bread,
        refit=refit,
        model_based=lambda: bread @ -totals.hessian @ bread.T,
        takes_negative_weights=True,
        counted=round(len(params) - len(held) - spec.shrunk()),
    )
    covariance = rule.apply(equations)
    drawn = sd * _draw(posterior)
    conditional = with_drawn_intercepts(spec, params, drawn)
    remarks = [*_remarks(spec, is_zero, error), *fit_remarks(conditional)]
    if curves:
        bias = smoothing_bias(curves, local, shrinkage)[1:, 1:]
        covariance = with_bias(covariance, transform[1:, 1:], bias)
        remarks += smooth_remarks(
            with_drawn_intercepts(spec, params, sd * posterior.mean), rule.sampling
        )

    rates = sd * posterior.rates @ np.linalg.inv(jacobian)
    rates[:, -1] += sd * posterior.mean
    weights = integral.weights
    design_effect = len(weights) / effective_rows(len(weights), weights)
    null_error = float(np.sqrt(2 * design_effect / np.sum(integral.information**2)))
    return RandomInterceptFit(
        spec=spec,
        params=params,
        covariance=covariance,
        fixef=[np.append(np.where(is_zero, 0, sd * posterior.mean), 0)],
        converged=optimum.converged,
        llf=totals.value,
        use_t=use_t,
        fixed=held,
        remarks=remarks,
        variances=_squared_errors(posterior, sd, null_error * (1 + sd**2 / sampling_variance)),
        rates=rates,
        drawn=drawn,
        sampling_variance=float(sampling_variance),
        null_error=null_error,
        # Rao and Scott's (1984) first-order correction, for unequal weights.
        likelihood_ratio=0.0 if is_zero else likelihood_ratio / weights.mean() / design_effect,
    )
