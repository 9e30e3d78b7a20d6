"""Maximum likelihood with fixed effects, also used for a factor with many dummies."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._errors import DataError, FitError, Remark
from .._typing import Array
from ..base._fit import Fit
from ..base._jackknife import EstimateWithEquations, jackknifed, split_panel
from ..base._solution import Solution
from ..base._specification import is_short_panel, rows_for_each_effect
from ..data._sample import Within
from ..inference._cov_types import CovarianceRule
from ..inference._equations import EffectEquations, Equations
from ..numerics._effects import Dummies, Effects
from ..numerics._linalg import rotate
from ._remarks import fit_remarks
from ._specification import ParametricSpecification
from .likelihood._likelihood import Block, Totals
from .likelihood._maximum import MAXITER, coordinates, information_inverse, link_unit
from .likelihood._profile import ProfileLikelihood, maximize_profile


class _Maximum(NamedTuple):
    profile: ProfileLikelihood
    transform: Array  # From the profile likelihood's coordinates to the parameters.
    totals: Totals
    converged: bool
    params: Array
    effects: Array
    loadings: Array  # See `Within`.

    @property
    def fixef(self) -> list[Array]:
        return self.profile.effects.split(self.effects)


def _maximize(
    spec: ParametricSpecification, rows: Block, within: Within, start: Array | None, maxiter: int
) -> _Maximum:
    """Maximise the likelihood of `rows`, using the demeaned design matrix of `within`."""
    likelihood = spec.likelihood
    response = spec.layout.response
    unit = link_unit(likelihood, rows.y)
    transform = coordinates(likelihood, rows.y, spec.sample.whiteners | {"exog": within.whitener})
    k = len(within.whitener)
    z = None if rows.z is None else rotate(rows.z, spec.sample.whiteners["precision"])
    v = None if rows.v is None else rotate(rows.v, spec.sample.whiteners["shape"])
    whitened = rows._replace(x=within.design.xt.T * unit, z=z, v=v)
    profile = ProfileLikelihood(likelihood, whitened, within.design.effects, unit)
    first = None if start is None else np.linalg.solve(transform, start)
    optimum = maximize_profile(profile, response, first, maxiter)
    totals = profile.totals(optimum.params)
    if not np.isfinite(totals.value):
        raise FitError(
            f"A fixed effect in the model for {response!r} has no finite estimate. Use the "
            "family's default link, or drop the groups whose responses all lie on the boundary of "
            "the support."
        )
    effects = within.unwhitened(optimum.params[:k] * unit, profile.values)[1]
    params = transform @ optimum.params
    return _Maximum(profile, transform, totals, optimum.converged, params, effects, within.loadings)


def _maximize_rows(
    spec: ParametricSpecification,
    start: Array | None,
    maxiter: int,
    rows: Any = slice(None),
    weights: Array | None = None,
) -> _Maximum:
    """Maximise the likelihood for the full sample, or for a subsample with the given weights."""
    block = spec.block.take(rows)
    block = block if weights is None else block._replace(weights=weights)
    effects = spec.sample.effects(rows)
    assert effects is not None
    within = Within.of(block.x, effects, block.weights, spec.coefficient_names)
    return _maximize(spec, block, within, start, maxiter)


def _short_panel(spec: ParametricSpecification) -> Iterator[Remark]:
    """Warn of incidental parameter bias in a short panel: in phi, and sometimes in the slopes."""
    length = rows_for_each_effect(spec)
    if not is_short_panel(spec.k_absorbed, spec.nobs):  # The bias is below phi's standard error.
        return
    # In this case phi only shifts the linear predictor, and the fixed effects absorb the shift.
    shifts_only = spec.is_location_model
    complete = not (spec.censored or spec.truncated)
    slopes = "are not affected" if shifts_only and complete else "may be biased too"
    yield Remark.doubt(
        f"There are only {length:.1f} observations for each fixed effect, so the precision phi is "
        f"overestimated by about {1 / (length - 1):.0%} and the fitted modes are biased (the "
        f"incidental parameters problem). The slopes {slopes}. Compare with the bias-corrected "
        "estimates from fit(jackknife=True)."
    )


def _equations(spec: ParametricSpecification, best: _Maximum) -> Equations:
    scores = best.profile.scores()
    bread = best.transform @ information_inverse(
        best.totals.hessian, best.converged, spec.likelihood.held(best.params)
    )
    return Equations(
        scores=lambda rows: scores[rows],
        bread=bread,
        model_based=lambda: bread @ best.transform.T,
        absorbed=spec.k_absorbed,
    )


def fit_absorbed(
    spec: ParametricSpecification,
    rule: CovarianceRule,
    start: Array | None,
    maxiter: int,
    use_t: bool | None,
    jackknife: bool,
) -> Fit[ParametricSpecification]:
    """Estimate the parameters and the fixed effects, with the covariance of the parameters."""
    best = _maximize_rows(spec, start, maxiter)

    def refit(rows_spec: ParametricSpecification, first: Array | None, *drawn: Array) -> _Maximum:
        again = _maximize_rows(rows_spec, first, maxiter, *drawn)
        if not again.converged:
            raise FitError("The fit did not converge.")
        return again

    def of_half(half: ParametricSpecification) -> EstimateWithEquations:
        # A half-panel's likelihood can have several maxima. The same starting values give the one
        # that a user would get by fitting that half.
        again = refit(half, start)
        # A mode on the boundary of the data converges at a different rate, so its bias does not
        # double in a half-panel.
        for name in spec.likelihood.degenerate(again.params, half.block):
            value = spec.likelihood.shape_values(again.params)[name]
            raise FitError(
                f"The shape parameter {name} is at its limit of {value:g}. Use a family with fewer "
                "shape parameters."
            )
        return again.params, _equations(half, again)

    def of_draw(rows: Array, weights: Array) -> Array:
        again = refit(spec, best.params, rows, weights)
        spec.check_draw(again.params, best.params)
        return np.concatenate([again.params, *again.fixef])

    equations = _equations(spec, best)._replace(refit=of_draw)
    held = spec.likelihood.held(best.params)
    fit = Fit(
        spec=spec,
        params=best.params,
        fixef=best.fixef,
        covariance=rule.apply(equations),
        converged=best.converged,
        llf=best.totals.value,
        use_t=use_t,
        fixed=held,
        remarks=fit_remarks(Solution(spec, best.params, best.fixef)),
    )
    if not jackknife:
        return replace(fit, remarks=[*fit.remarks, *_short_panel(spec)])
    found = split_panel(spec, (best.params, equations), of_half, rule.sampling)
    params = np.clip(found.params, *spec.likelihood.limits(len(best.params)) or (None, np.inf))
    params[list(held)] = best.params[list(held)]
    return jackknifed(fit, found._replace(params=params))


def effect_equations(
    spec: ParametricSpecification, params: Array, model_based: bool
) -> EffectEquations:
    """The linearised estimating equations of the fixed effects, at the estimates `params`."""
    best = _maximize_rows(spec, params, MAXITER)
    _, scores, bend, *_ = best.profile.along_mode()
    # The profile likelihood's fixed effects correspond to whitened regressors from which the fixed
    # effects have been partialled out.
    rates = np.linalg.solve(best.transform.T, best.profile.rates)
    rates[: spec.k_exog] -= best.loadings
    influence = _equations(spec, best).influence()
    # This follows from the information equality, and because the profile scores are orthogonal to
    # the scores of the fixed effects.
    under_model = (-bend, np.zeros_like(influence)) if model_based else None
    return EffectEquations(scores, -bend, influence, rates, under_model)


def maximize_with_dummies(
    spec: ParametricSpecification, dummies: Dummies, maxiter: int
) -> tuple[Array, Array] | None:
    """Fit by absorbing the dummies. Return sparse coordinates and estimates; None on failure."""
    rows = spec.block
    names = [spec.names[j] for j in dummies.rest]
    try:
        within = Within.of(rows.x[:, dummies.rest], Effects([dummies.codes]), rows.weights, names)
        best = _maximize(spec, rows, within, None, maxiter)
    except (DataError, FitError):  # The general solver will report the problem.
        return None
    if not best.converged:
        return None
    slopes, rest = np.split(best.params, [len(names)])
    whiteners = spec.sample.whiteners | {"exog": dummies.scaling(rows.x, within.whitener)}
    params = np.append(dummies.coefficients(rows.x, slopes, best.effects), rest)
    return coordinates(spec.likelihood, rows.y, whiteners), params
