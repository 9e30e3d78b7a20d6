"""The fit of the mode as a quantile: its estimate, its covariance and its test."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._errors import FitError
from .._options import check_number
from .._typing import Array
from ..base._fit import Fit
from ..inference._cov_types import CovarianceRule
from ..inference._equations import Equations
from ..kernel._remarks import narrow_remarks
from ..numerics._statistics import heap, mean
from ..quantile._tied import tied_covariance
from ._equations import Linearised, linearise
from ._rank_test import RankTest, rank_test
from ._remarks import fit_remarks
from ._solver import iterate, preliminary_fit
from ._specification import QuantileModeSpecification


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class QuantileModeFit(Fit[QuantileModeSpecification], tag="quantile mode fit"):
    tau: float  # The mode's average rank.
    bandwidth: float
    bandwidth_rule: str
    test: RankTest | str  # The test, or the reason why it is not available.


def _refit(linear: Linearised, transform: Array, rows: Array, weights: Array) -> Array:
    """Solve the equations for a bootstrap sample, with the full sample's scale and bandwidth."""
    problem, to_full = linear.problem.take(rows, weights)
    smoothing = linear.smoothing._replace(scale=linear.smoothing.scale[rows])
    fit, converged = iterate(problem, linear.fit.g, smoothing)
    if not converged:
        raise FitError("The fit did not converge.")
    return transform @ np.append(to_full @ fit.b, fit.g)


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


def fit_quantile_mode(
    spec: QuantileModeSpecification,
    bandwidth: float | None,
    rule: CovarianceRule,
    use_t: bool | None,
) -> QuantileModeFit:
    """Solve the estimating equations. The arguments are those of `QuantileMode.fit`."""
    given = None if bandwidth is None else check_number("bandwidth", bandwidth)
    problem, maps = spec.problem()
    try:
        start = preliminary_fit(problem)
        smoothing = start.smoothing._replace(bandwidth=given or start.smoothing.bandwidth)
        fit, converged = iterate(problem, start.g, smoothing)
        linear = linearise(problem, fit, smoothing)
    except FitError as error:
        raise _with_cause(spec, error) from None

    transform = linalg.block_diag(*maps)
    params = transform @ np.append(fit.b, fit.g)
    tau = float(mean(fit.taus, problem.weights))
    equations = Equations(
        scores=linear.scores,
        bread=transform @ linear.bread,
        refit=functools.partial(_refit, linear, transform),
        method="bias-corrected sandwich",
        is_smooth=False,
    )
    covariance = tied_covariance(rule, equations, fit.resid, spec.k_exog, tau)
    beta = params[: spec.k_exog]
    return QuantileModeFit(
        spec=spec,
        params=params,
        covariance=covariance,
        converged=converged,
        use_t=use_t,
        remarks=[
            *narrow_remarks(smoothing.bandwidth, start.smoothing.bandwidth),
            *fit_remarks(spec, linear, beta, equations, covariance, rule.sampling),
        ],
        tau=tau,
        bandwidth=smoothing.bandwidth,
        bandwidth_rule="default" if given is None else "given",
        test=rank_test(spec, linear, given or start.unnarrowed, rule.sampling),
    )
