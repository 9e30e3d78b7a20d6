"""The maximum-likelihood fit, with and without the lasso, of a parametric specification."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import FitError
from .._typing import Array
from ..base._covariances import covariance_rule
from ..base._fit import Fit
from ..base._solution import Solution
from ..data._sample import whitener
from ..inference._bootstrap import Refit, RefitBatch
from ..inference._cov_types import CovarianceRule, Request
from ..inference._equations import Equations
from ..numerics._effects import find_dummies
from ..numerics._linalg import OuterProducts, rotate
from ..optimize._lasso import LassoProblem
from ..optimize._newton import Objective, Optimum
from ..selection._selection import LassoOptions, after_selection, penalty_masks, select
from ._absorbed import fit_absorbed, maximize_with_dummies
from ._distributed import fit_partitions
from ._remarks import fit_remarks
from ._smooth import fit_smooth
from ._specification import ParametricSpecification, fitted_block
from .likelihood._likelihood import Block
from .likelihood._maximum import (
    MAXITER,
    PILOT_ROWS,
    fit_rows,
    information_inverse,
    link_unit,
)
from .likelihood._plain_gamma import gamma_shortcut, is_plain_gamma, resampled_gamma
from .likelihood._profile import ProfileLikelihood, maximize_profile

Whitened = Callable[[], tuple[Array, Block]]  # As `ParametricSpecification.whitened`.


def _maximize(
    spec: ParametricSpecification, start_params: Array | None, maxiter: int
) -> tuple[Array, Block, Optimum]:
    """The map from the solver's coordinates, and the data and the maximum in those coordinates."""
    if start_params is None:
        block = spec.block
        dummies = find_dummies(block.x, spec.layout.constant)
        if dummies and (found := maximize_with_dummies(spec, dummies, maxiter)):
            transform, estimates = found
            optimum = Optimum(np.linalg.solve(transform, estimates), np.nan, True, 0)
            return transform, block.rotated(transform), optimum
        basis = spec.sample.whiteners["exog"]
        params = gamma_shortcut(spec.likelihood, block, basis, spec.layout.constant)
        if params is not None:
            return np.eye(len(params)), block, Optimum(params, np.nan, True, 0)
    transform, block = spec.whitened()
    start = None if start_params is None else np.linalg.solve(transform, start_params)
    # In a large sample, a looser tolerance saves a pass over the data. The standard errors are then
    # evaluated within 1e-6 of the maximum.
    slack = 50.0 if spec.nobs >= 5 * PILOT_ROWS else 1.0
    optimum = fit_rows(spec.likelihood, block, spec.layout.response, start, maxiter, slack)
    return transform, block, optimum


def _refitter(spec: ParametricSpecification, params: Array, whitened: Whitened) -> Refit:
    """A function that refits a bootstrap sample, starting from the estimates `params`."""

    def refit(rows: Array, weights: Array) -> Array:
        for name, columns in spec.layout.names.items():
            # This raises an error if a category is absent from the bootstrap sample.
            whitener(spec.sample.arrays[name][rows], np.abs(weights), columns)
        transform, every = whitened()
        drawn = every.take(rows)._replace(weights=weights)
        start = np.linalg.solve(transform, params)
        optimum = fit_rows(spec.likelihood, drawn, spec.layout.response, start)
        if not optimum.converged:
            raise FitError("The fit did not converge.")
        found = transform @ optimum.params
        spec.check_draw(found, params)
        return found

    return refit


def _batch_refitter(
    spec: ParametricSpecification, params: Array, whitened: Whitened
) -> RefitBatch | None:
    """A function that refits many bootstrap samples at once; None if impossible or no faster."""
    if spec.layout.constant is None or not OuterProducts.fit_in_memory(spec.nobs, spec.k_exog):
        return None
    transform, rows = whitened()
    if not is_plain_gamma(spec.likelihood, rows):
        return None
    products = OuterProducts(rows.x)
    start = np.linalg.solve(transform, params)
    return lambda weights: resampled_gamma(rows, products, start, weights) @ transform.T


def fit_in_memory(
    spec: ParametricSpecification,
    rule: CovarianceRule,
    start_params: Array | None = None,
    maxiter: int = MAXITER,
    use_t: bool | None = None,
) -> Fit[ParametricSpecification]:
    """Maximum likelihood for data in memory, with the covariance that `rule` specifies."""
    likelihood = spec.likelihood
    transform, block, optimum = _maximize(spec, start_params, maxiter)
    params = transform @ optimum.params
    totals = likelihood.totals(optimum.params, block, meat=True)
    bread = transform @ information_inverse(
        totals.hessian, optimum.converged, likelihood.held(params)
    )
    whitened = functools.cache(spec.whitened)  # Only the bootstrap needs this copy.
    equations = Equations(
        scores=lambda rows: likelihood.scores(optimum.params, block.take(rows)),
        bread=bread,
        refit=_refitter(spec, params, whitened),
        refit_batch=_batch_refitter(spec, params, whitened) if rule.resamples else None,
        model_based=lambda: bread @ transform.T,
        meat=totals.meat,
        takes_negative_weights=True,
    )
    # The pass for the covariance matrix gives one more Newton step at no extra cost.
    last_step = bread @ totals.gradient if optimum.converged else 0.0
    return Fit(
        spec=spec,
        fixed=likelihood.held(params),
        remarks=fit_remarks(Solution(spec, params)),
        params=params + last_step,
        covariance=rule.apply(equations),
        converged=optimum.converged,
        llf=totals.value,
        use_t=use_t,
    )


def fit_likelihood(
    spec: ParametricSpecification,
    errors: Request,
    start_params: Array | None = None,
    maxiter: int = MAXITER,
    use_t: bool | None = None,
    jackknife: bool = False,
) -> Fit[ParametricSpecification]:
    """Maximum likelihood for any data source. The arguments are those of `ParametricMode.fit`."""
    start = spec.default_start() if start_params is None else start_params
    rule = covariance_rule(spec, errors)
    if not spec.source.in_memory:
        return fit_partitions(spec, rule, start, maxiter, use_t, errors.progress)
    if spec.layout.absorbed:
        return fit_absorbed(spec, rule, start, maxiter, use_t, jackknife)
    if spec.curves:
        return fit_smooth(spec, rule, start, maxiter, use_t)
    return fit_in_memory(spec, rule, start, maxiter, use_t)


def _lasso_problem(spec: ParametricSpecification) -> LassoProblem:
    likelihood = spec.likelihood
    transform, block = spec.whitened()

    def profile(rows: Any) -> ProfileLikelihood:
        effects = spec.sample.effects(rows)
        assert effects is not None
        return ProfileLikelihood(
            likelihood, block.take(rows), effects, link_unit(likelihood, block.y)
        )

    if spec.layout.absorbed:
        k = spec.k_exog
        block = block._replace(x=rotate(spec.sample.within(), transform[:k, :k]))
        full = maximize_profile(profile(slice(None)), spec.layout.response, None, MAXITER)
    else:
        full = fit_rows(likelihood, block, spec.layout.response)
    if not full.converged:
        raise FitError(
            "The unpenalised fit, which gives the adaptive lasso weights, did not converge."
        )

    # Shape parameters that could reach a limit are held at their unpenalised estimates along the
    # lasso path.
    limited = any(shape.smooth for shape in likelihood.constant_shapes) or likelihood.held(
        full.params
    )
    count = len(transform) - (len(likelihood.constant_shapes) if limited else 0)
    kept = full.params[count:]

    def objective(rows: Any) -> Objective:
        totals = functools.partial(likelihood.totals, rows=block.take(rows))
        if spec.layout.absorbed:
            part = profile(rows)
            part.restart(full.params)
            totals = functools.partial(part.totals)

        def at(t: Array) -> tuple[float, Array, Array]:
            value, gradient, hessian = totals(np.append(t, kept)).means()
            return value, gradient[:count], hessian[:count, :count]

        return at

    def losses(t: Array, rows: Any) -> Array:
        params = np.append(t, kept)
        # Held-out observations get their own fixed effects, as in a within regression.
        if spec.layout.absorbed:
            part = profile(rows)
            part.restart(params)
            return -part.along_mode()[0] / part.rows.weigh(np.ones(len(rows)))
        return -likelihood.values(params, block.take(rows)._replace(weights=None))

    free, penalized = penalty_masks(spec)
    free[count:] = False
    return LassoProblem(
        objective=objective,
        losses=losses,
        deviance=lambda mean_loglike: -2 * spec.nobs * mean_loglike,
        start=full.params[:count],
        transform=transform[:, :count],
        origin=np.append(np.zeros(count), kept),
        concave=True,
        free=free,
        penalized=penalized[:count],
    )


def fit_lasso(
    spec: ParametricSpecification, request: LassoOptions, rule: CovarianceRule, use_t: bool | None
) -> Fit[ParametricSpecification]:
    """The adaptive lasso, with standard errors from a refit on the selected regressors."""
    selection = select(_lasso_problem(spec), spec, request, rule)
    smaller = spec.restricted(selection.kept)
    if spec.layout.absorbed:
        refit = fit_absorbed(smaller, rule, None, MAXITER, use_t, jackknife=False)
    else:
        refit = fit_in_memory(smaller, rule, use_t=use_t)
    fit = after_selection(spec, selection, refit)
    return replace(fit, llf=spec.likelihood.totals(fit.params, fitted_block(fit.solution)).value)
