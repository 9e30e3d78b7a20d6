"""The fit of the mode as a quantile: its estimate, its covariance and its test."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from .._errors import FitError
from .._options import check_number
from .._typing import Array
from ..base._fit import Fit
from ..base._smoothing import basis_remarks, with_bias
from ..inference._cov_types import CovarianceRule
from ..inference._equations import EffectEquations, Equations
from ..inference.sampling._structure import Sampling
from ..kernel._remarks import narrow_remarks
from ..numerics._statistics import heap, mean
from ..quantile._tied import tied_covariance
from ._equations import Linearised
from ._problem import Problem
from ._rank_test import RankTest, rank_test
from ._remarks import fit_remarks, wide_remarks
from ._smooth import SmoothProblem, SmoothProblems
from ._solver import Iterate, Preliminary, iterate, preliminary_fit
from ._specification import QuantileModeSpecification


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class QuantileModeFit(Fit[QuantileModeSpecification], tag="quantile mode fit"):
    tau: float  # The mode's average rank.
    bandwidth: float
    bandwidth_rule: str
    test: RankTest | str  # The test, or the reason why it is not available.


def _estimates(
    spec: QuantileModeSpecification, problem: Problem, fit: Iterate
) -> tuple[Array, list[Array]]:
    """The parameters, and the fixed effects of each absorbed term."""
    beta, fixef = problem.estimates(fit.b)
    return np.append(beta, spec.rank_design[1] @ fit.g), fixef


def _refit(
    spec: QuantileModeSpecification, linear: Linearised, rows: Array, weights: Array
) -> Array:
    """Solve the equations for a bootstrap sample, with the full sample's scale and bandwidth."""
    whole = linear.problem
    problem = (whole.take if isinstance(whole, SmoothProblem) else spec.problem)(rows, weights)
    smoothing = linear.smoothing._replace(scale=linear.smoothing.scale[rows])
    fit, converged = iterate(problem, linear.fit.g, smoothing)
    if not converged:
        raise FitError("The fit did not converge.")
    params, fixef = _estimates(spec, problem, fit)
    return np.concatenate([params, *fixef])


def _with_cause(spec: QuantileModeSpecification, error: FitError) -> FitError:
    """Explain a failure by a heap in the response, if it has a large one."""
    value, weight = heap(spec.sample.endog, spec.sample.weights)
    if weight < 0.1 * spec.nobs:
        return FitError(f"The mode could not be located. {error}")
    return FitError(
        f"The mode could not be located, because {spec.layout.response!r} is heavily tied: "
        f"{weight / spec.nobs:.0%} of its values equal {value:g}. The model needs a continuous "
        "response. Leave out a heap such as zeros with subset=, or use a model for discrete data."
    )


def _solve(problem: Problem, bandwidth: float | None) -> tuple[Preliminary, Linearised, bool]:
    """The preliminary fit, the linearised solution, and whether the iteration converged."""
    start = preliminary_fit(problem)
    smoothing = start.smoothing._replace(bandwidth=bandwidth or start.smoothing.bandwidth)
    fit, converged = iterate(problem, start.g, smoothing)
    return start, Linearised(problem, fit, smoothing), converged


def _problem(
    spec: QuantileModeSpecification, sampling: Sampling
) -> tuple[QuantileModeSpecification, Problem]:
    """The problem to solve. Any smooth terms get the penalties that suit the mode's rank."""
    if not spec.curves:
        return spec, spec.problem()
    problems = SmoothProblems(spec, sampling)
    at_median = problems.at(0.5)[1]
    ranks = special.expit(at_median.z @ preliminary_fit(at_median).g)
    return problems.at(float(mean(ranks, at_median.weights)))


def _bread(spec: QuantileModeSpecification, linear: Linearised) -> Array:
    return linalg.block_diag(linear.problem.transform, spec.rank_design[1]) @ linear.bread


def effect_equations(fit: QuantileModeFit) -> EffectEquations:
    """The linearisation of the fixed effects, for the standard errors of predictions."""
    spec = fit.spec
    linear = _solve(spec.problem(), fit.bandwidth)[1]
    return linear.effect_equations(spec.sample.exog, spec.rank_design[1], _bread(spec, linear))


def fit_quantile_mode(
    spec: QuantileModeSpecification,
    bandwidth: float | None,
    rule: CovarianceRule,
    use_t: bool | None,
) -> QuantileModeFit:
    """Solve the estimating equations. The arguments are those of `QuantileMode.fit`."""
    given = None if bandwidth is None else check_number("bandwidth", bandwidth)
    try:
        spec, problem = _problem(spec, rule.sampling)
        start, linear, converged = _solve(problem, given)
    except FitError as error:
        raise _with_cause(spec, error) from None
    smoothing, tau = linear.smoothing, linear.tau
    params, fixef = _estimates(spec, problem, linear.fit)
    equations = Equations(
        scores=linear.scores,
        bread=_bread(spec, linear),
        refit=functools.partial(_refit, spec, linear),
        absorbed=spec.k_absorbed,
        method="bias-corrected sandwich",
        is_smooth=False,
        counted=round(len(params) - spec.shrunk()) if spec.curves else None,
    )
    covariance = tied_covariance(rule, equations, linear.fit.resid, problem.columns, tau)
    of_bases = []
    if (bias := linear.conditions.bias) is not None:
        covariance = with_bias(covariance, problem.transform, bias)
        lines = [spec.sample.exog[:, curve.start] for curve in spec.curves]
        of_bases = list(basis_remarks(spec, lines, linear.scores, rule.sampling))
    return QuantileModeFit(
        spec=spec,
        params=params,
        fixef=fixef or None,
        covariance=covariance,
        converged=converged,
        use_t=use_t,
        remarks=[
            *narrow_remarks(smoothing.bandwidth, start.smoothing.bandwidth),
            *wide_remarks(smoothing.bandwidth, start.smoothing.bandwidth),
            *fit_remarks(spec, linear, params, equations, covariance, rule.sampling),
            *of_bases,
        ],
        tau=tau,
        bandwidth=smoothing.bandwidth,
        bandwidth_rule="default" if given is None else "given",
        test=rank_test(spec, linear, given or start.unnarrowed, rule.sampling),
    )
