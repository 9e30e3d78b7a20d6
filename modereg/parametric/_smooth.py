"""Penalised maximum likelihood, for a model with smooth terms."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._errors import FitError, Remark
from .._typing import Array
from ..base._fit import Fit
from ..base._smoothing import (
    basis_remarks,
    first_functions,
    residual_shrinkage,
    with_bias,
    with_dependence,
    with_smoothness,
)
from ..base._solution import Solution
from ..inference._cov_types import CovarianceRule
from ..inference._equations import Equations, Scores, outer_products
from ..inference.sampling._structure import Sampling
from ..numerics._statistics import spread_rows
from ..optimize._newton import Optimum
from ..optimize._penalties import (
    Expansion,
    choose_penalties,
    penalised,
    shrinkage_at,
    smoothing_bias,
)
from ._remarks import fit_remarks
from ._specification import Fitted, ParametricSpecification
from .likelihood._likelihood import Block, Totals
from .likelihood._maximum import LOOSE, PILOT_ROWS, PILOT_STEPS, fit_rows, fit_totals


def start_of_smooths(spec: ParametricSpecification, block: Block, functions: int) -> Array:
    """The unpenalised fit with some `functions` of each curve of the mode, and lines otherwise."""
    positions = np.arange(len(spec.names))
    rows = block.take(spread_rows(spec.nobs, PILOT_ROWS))
    is_line = np.isin(positions, spec.leading(1))

    def fitted(is_kept: Array) -> Array:
        x, z, v, _ = spec.split(is_kept)
        part = rows._replace(
            x=rows.x[:, x],
            z=None if rows.z is None else rows.z[:, z],
            v=None if rows.v is None else rows.v[:, v],
        )
        likelihood = replace(spec.likelihood, shape_columns=int(v.sum()))
        start = np.zeros(len(positions))
        found = fit_rows(likelihood, part, spec.layout.response, None, PILOT_STEPS, LOOSE)
        start[is_kept] = found.params
        return start

    try:
        return fitted(
            is_line | np.isin(positions, spec.leading(functions)) & (positions < spec.k_exog)
        )
    except FitError:  # In a small sample, the likelihood may need the penalty for a maximum.
        return fitted(is_line)


class PenalisedLikelihood:
    """A likelihood, in the solver's coordinates, and its maxima under a penalty."""

    def __init__(self, spec: ParametricSpecification, totals: Callable[[Array], Totals]) -> None:
        self.spec = spec
        self._totals = totals
        self._last: tuple[Array, Totals] | None = None

    def totals(self, params: Array) -> Totals:
        """The unpenalised sums. Those of the last point are kept for its `expansion`."""
        if self._last is None or not np.array_equal(params, self._last[0]):
            self._last = params.copy(), self._totals(params)
        return self._last[1]

    def maximum(self, penalty: Array, start: Array, maxiter: int, slack: float = 1.0) -> Optimum:
        def totals(params: Array) -> Totals:
            sums = self.totals(params)
            value, gradient, hessian = penalised(params, *sums[1:4], penalty)
            return sums._replace(value=value, gradient=gradient, hessian=hessian)

        spec = self.spec
        return fit_totals(spec.likelihood, totals, spec.layout.response, start, maxiter, slack)

    def near_maximum(self, penalty: Array, guess: Array, last: Array) -> Array:
        """A point near the maximum, from the better of a `guess` and the `last` point."""
        limits = self.spec.likelihood.limits(len(guess))
        guess = guess if limits is None else np.clip(guess, *limits)
        values = [self.totals(own).value - penalty @ own**2 / 2 for own in (last, guess)]
        self.maximum(penalty, guess if values[1] >= values[0] else last, PILOT_STEPS, LOOSE)
        assert self._last is not None
        return self._last[0] if np.isfinite(self._last[1].value) else last

    def held_information(self, params: Array, sums: Totals) -> Array:
        """Minus the Hessian, in which a shape parameter at its limit is cut off from the others."""
        is_free = ~np.isin(np.arange(len(params)), list(self.spec.likelihood.held(params)))
        return np.diag(~is_free * sums.weight) - sums.hessian * np.outer(is_free, is_free)

    def expansion(self, params: Array, scores: Scores, sampling: Sampling) -> Expansion:
        sums = self.totals(params)
        information = self.held_information(params, sums)
        local = Expansion(params, sums.gradient, information, outer_products(scores, sampling.nobs))
        return with_dependence(sampling, local, scores)


def smooth_remarks(solution: Fitted, sampling: Sampling) -> Iterator[Remark]:
    """The `basis_remarks` of the curves in the mode, the precision and the shape."""
    spec, params, _ = solution
    block, arrays = spec.block, spec.sample.arrays
    names = ("exog", "precision", "shape")
    lines = [arrays[name][:, curve.start] for name in names for curve in spec.layout.curves(name)]
    return basis_remarks(
        spec, lines, lambda rows: spec.likelihood.scores(params, block.take(rows)), sampling
    )


def fit_smooth(
    spec: ParametricSpecification,
    rule: CovarianceRule,
    start_params: Array | None,
    maxiter: int,
    use_t: bool | None,
) -> Fit[ParametricSpecification]:
    """Choose the penalties, and maximise the penalised likelihood."""
    likelihood, curves, sampling = spec.likelihood, spec.curves, rule.sampling
    transform, block = spec.whitened()
    problem = PenalisedLikelihood(spec, lambda params: likelihood.totals(params, block))

    def scores_at(params: Array) -> Scores:
        return lambda rows: likelihood.scores(params, block.take(rows))

    if start_params is None:
        point = start_of_smooths(spec, block, first_functions(sampling))
    else:
        point = np.linalg.solve(transform, start_params)

    def maximum(penalty: Array, guess: Array) -> Expansion:
        nonlocal point
        point = problem.near_maximum(penalty, guess, point)
        return problem.expansion(point, scores_at(point), sampling)

    chosen = choose_penalties(curves, problem.expansion(point, scores_at(point), sampling), maximum)
    optimum = problem.maximum(chosen.penalty, point, maxiter)
    scores = scores_at(optimum.params)
    local = problem.expansion(optimum.params, scores, sampling)
    fit = shrinkage_at(curves, local, chosen.penalty)
    params = transform @ optimum.params
    held = likelihood.held(params)
    bread = transform @ fit.inverse
    bread[list(held)] = 0

    def refit(rows: Array, weights: Array) -> Array:
        drawn = block.take(rows)._replace(weights=weights)
        again = PenalisedLikelihood(spec, lambda params: likelihood.totals(params, drawn))
        found = again.maximum(fit.penalty * len(rows) / spec.nobs, optimum.params, maxiter)
        if not found.converged:
            raise FitError("The fit did not converge.")
        spec.check_draw(transform @ found.params, params)
        return transform @ found.params

    spec = with_smoothness(spec, fit.hat)
    kept = residual_shrinkage(block.x, block.weights, fit.hat.diagonal())
    equations = Equations(
        scores=lambda rows: scores(rows) / kept[rows, None],
        bread=bread,
        refit=refit,
        model_based=lambda: bread @ local.information @ bread.T,
        takes_negative_weights=True,
        counted=round(len(params) - len(held) - spec.shrunk()),
    )
    solution = Solution(spec, params)
    return Fit(
        spec=spec,
        params=params,
        fixed=held,
        covariance=with_bias(rule.apply(equations), transform, smoothing_bias(curves, local, fit)),
        converged=optimum.converged,
        llf=problem.totals(optimum.params).value,
        use_t=use_t,
        remarks=[*fit_remarks(solution), *smooth_remarks(solution, sampling)],
    )
