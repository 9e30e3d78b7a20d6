"""The estimate of one binary quantile, with or without the lasso, and its covariance."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import FitError, Kind, Remark
from .._typing import Array
from ..base._fit import Fit, optima_table
from ..inference._cov_types import CovarianceRule
from ..inference._covariance import Covariance
from ..inference._equations import Equations
from ..numerics._linalg import invert
from ..optimize._lasso import LassoProblem, index_lasso
from ..optimize._peaks import IndexProblem, LocalMaxima, thinned
from ..optimize._steps import search_steps
from ..selection._selection import LassoOptions, after_selection, penalty_masks, select
from . import _rules
from ._correction import corrected_index
from ._inversion import ScoreProfile
from ._score_test import ScoreTest
from ._search import EVIDENT, BinaryOptions, PilotLogit, WhitenedDesign, is_continuous, mass_point
from ._specification import BinarySpecification

SEARCH_EFFORT = 32  # New starting values in each round of the search.
_BOOTSTRAP_EFFORT = 8  # The bootstrap repeats the search hundreds of times.


_CUBE_ROOT = (
    "The maximum score estimator is not asymptotically normal, and the usual bootstrap is "
    "inconsistent for it, so it has no standard errors. The default method, 'slaws', estimates "
    "the same coefficients with confidence intervals."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BinaryFit(Fit[BinarySpecification], tag="binary fit"):
    options: BinaryOptions
    local_minima: pd.DataFrame
    inference: str
    # With corrected estimates: the gradient of the relative error in the scale with respect to the
    # estimation errors of the coefficients.
    scale_gradient: Array | None
    profiles: Mapping[int, ScoreProfile] | None = None  # With inversion, by coefficient.
    stronger: str | None = None  # A regressor that would suit the normalisation better.

    @property
    def bandwidth(self) -> float | None:
        return None if self.options.method == "score" else self.options.bandwidth

    @property
    def normalize(self) -> str:
        return "norm" if self.spec.unit_length else self.spec.normalize

    @property
    def sign(self) -> int:
        return int(np.sign(self.params[self.spec.fixed_position]))

    @property
    def objective(self) -> float:
        return float(self.local_minima.iloc[0, -1])


def _stronger_regressor(spec: BinarySpecification, pilot: PilotLogit) -> str | None:
    """The most significant continuous regressor in a logit, unless it is the normalised one."""
    z = np.abs(pilot.design.logit_z(pilot.y, pilot.logit))
    continuous = (j for j in np.argsort(-z) if is_continuous(spec.sample.exog[:, j]))
    best = next(continuous, spec.fixed_position)
    return spec.names[best] if z[best] >= EVIDENT and best != spec.fixed_position else None


def _advice(spec: BinarySpecification, pilot: PilotLogit) -> str:
    if stronger := _stronger_regressor(spec, pilot):
        return f"Use normalize={stronger!r}, whose effect is more significant in a logit."
    return (
        "No other continuous regressor is both stronger and significant at the 1% level; use a "
        "logit or probit model."
    )


def _inverts_despite_weak_scale(
    spec: BinarySpecification, pilot: PilotLogit, options: BinaryOptions
) -> bool:
    """Whether the user asked to invert tests with a normalised regressor that is not significant.

    The tests remain valid, and their intervals become unbounded (Dufour 1997). If the package
    chose that regressor, it is more useful to ask for another.
    """
    if options.inference != "inversion" or spec.is_default or spec.unit_length:
        return False
    design = pilot.design
    in_logit = design.logit_z(pilot.y, pilot.logit)[spec.fixed_position]
    return max(abs(design.effect(pilot.y)), abs(in_logit)) < EVIDENT


def why_unidentified(
    spec: BinarySpecification, pilot: PilotLogit, options: BinaryOptions, peaks: list[LocalMaxima]
) -> str | None:
    """The reason that the coefficients are not identified at the optimum, or None if they are."""
    design = pilot.design
    z = design.effect(pilot.y)
    significant = z * pilot.sign >= EVIDENT
    if not significant and options.inference != "conventional":
        significant = (
            design.logit_z(pilot.y, pilot.logit)[spec.fixed_position] * pilot.sign >= EVIDENT
        )
    if not significant:
        return (
            f"The normalised regressor {spec.normalize!r} has no statistically significant effect "
            f"of sign {pilot.sign:+d} at the 1% level (z = {z:.1f} in a linear probability model), "
            f"so the scale of the coefficients is not identified. {_advice(spec, pilot)}"
        )
    for h, found in zip(options.mix, peaks):
        cause = design.why_not_identified(found.points[0], pilot.sign, h)
        if cause is not None:
            return f"The quantile tau = {options.tau:g} is not identified: {cause}."
    return None


def _equations(
    spec: BinarySpecification,
    pilot: PilotLogit,
    problem: IndexProblem,
    options: BinaryOptions,
    peaks: list[LocalMaxima],
) -> Equations:
    """Stack the estimating equations of each bandwidth, to combine their influence functions."""
    thetas = {h: found.points[0] for h, found in zip(options.mix, peaks)}
    breads = [
        weight * invert(-problem.hessian(thetas[h], h), "The Hessian of the smoothed loss")
        for h, weight in options.mix.items()
    ]

    def scores(rows: slice) -> Array:
        return np.hstack([problem.scores(theta, h, rows) for h, theta in thetas.items()])

    def refit(rows: Array, weights: Array) -> Array:
        drawn = spec.pilot_logit(rows, weights, pilot.sign)
        _, again = drawn.search(options, _BOOTSTRAP_EFFORT)
        if not all(found.converged[0] for found in again):
            raise FitError("The fit did not converge.")
        return drawn.estimate(options, again)

    return Equations(scores, pilot.design.transform @ np.hstack(breads), refit)


class _Inference(NamedTuple):
    covariance: Covariance
    equations: Equations | None = None
    center: Array | None = None  # The corrected coefficients, if there are any.
    scale_gradient: Array | None = None
    profiles: Mapping[int, ScoreProfile] | None = None

    @property
    def name(self) -> str:
        """The method that was used, as a value of the option `inference`."""
        return "conventional" if self.center is None else "inversion" if self.profiles else "robust"


def _withheld(spec: BinarySpecification, rule: CovarianceRule, reason: str) -> _Inference:
    return _Inference(Covariance.withheld(spec.k_exog, rule.name, reason))


def _few_rows(
    design: WhitenedDesign, counts: Array, k: int, tau: float, inverts: bool
) -> list[Remark]:
    """A remark if the effective sample size near the boundary is too small for Wald's method."""
    near = counts.sum()
    if near >= _rules.ENOUGH_ROWS * k:
        return []
    finding = (
        f"Only about {near:.0f} observations lie near the decision boundary at tau = {tau:g}, for "
        f"{k} coefficients"
    )
    if inverts:
        text = (
            f"{finding}. The tests and intervals of single coefficients remain valid. The standard "
            "errors can be too small, so treat joint tests and intervals for predictions with "
            "caution."
        )
        return [Remark.note(text)]
    alike = design.least_variation(counts) < _rules.FEWEST_VARYING
    text = (
        f"{finding}{', and their regressors vary little' * alike}. With so small an effective "
        "sample size, Wald and Fieller intervals can be too narrow. Use fewer regressors or, with "
        "a normalised regressor, inference='inversion'."
    )
    return [Remark(Kind.DOUBT if alike or near < _rules.FEWEST_ROWS * k else Kind.NOTE, text)]


def _suits_inversion(spec: BinarySpecification, near: float) -> bool:
    """Whether inverting the score test can improve on Fieller's intervals, in reasonable time."""
    k = spec.k_exog
    work = spec.nobs * k * (k * k + 50)
    return not spec.unit_length and near < _rules.WALD_ROWS * k and work < _rules.MOST_WORK


def _profiles(
    spec: BinarySpecification,
    pilot: PilotLogit,
    tau: float,
    rule: CovarianceRule,
    estimate: Array,
    errors: Array,
) -> dict[int, ScoreProfile]:
    """The score statistic of each free coefficient, over its null values.

    `estimate` is the corrected boundary, as coefficients of the whitened regressors.
    """
    design = pilot.design
    test = ScoreTest(design.whitened(slice(None)), pilot.y, design.weights, tau, rule.sampling)
    to_user = design.unwhitener()
    scale = pilot.sign * to_user[spec.fixed_position]
    return {
        j: ScoreProfile.of(test, estimate, to_user[j], scale, errors[j])
        for j in range(spec.k_exog)
        if j != spec.fixed_position
    }


def _corrected(
    spec: BinarySpecification,
    pilot: PilotLogit,
    options: BinaryOptions,
    rule: CovarianceRule,
    is_sign_unknown: bool,
) -> _Inference:
    """The bias-corrected coefficients, as ratios to the normalised one, and their covariance."""
    design = pilot.design
    tau = options.tau
    fixed = spec.fixed_position
    try:
        boundary = corrected_index(design, pilot.y, tau)
    except FitError as error:
        return _withheld(spec, rule, str(error))
    to_user = design.unwhitener()
    raw = to_user @ boundary.normal
    if is_sign_unknown:  # The boundary's own sign keeps the signs of the other coefficients right.
        pilot = pilot._replace(sign=1 if raw[fixed] > 0 else -1)
    sign = pilot.sign
    scale = sign * raw[fixed]
    if not scale > 0:
        reason = (
            f"Near the decision boundary, {spec.normalize!r} has no effect of sign {sign:+d}, so "
            "the scale of the coefficients is not identified."
        )
        return _withheld(spec, rule, f"{reason} {_advice(spec, pilot)}")
    cause = design.why_not_identified(
        boundary.normal[:-1] / scale, sign, _rules.NEAR_LOGITS / scale
    )
    if cause is not None:
        return _withheld(spec, rule, f"The quantile tau = {tau:g} is not identified: {cause}.")
    center = raw / scale
    center[fixed] = sign
    # The Jacobian of the ratios with respect to the unnormalised coefficients. Its row for the
    # normalised coefficient is zero.
    jacobian = (np.eye(len(raw)) - sign * np.outer(center, np.eye(len(raw))[fixed])) / scale
    normalization = np.linalg.solve(to_user.T, boundary.normalization)

    def refit(rows: Array, weights: Array) -> Array:
        """The estimate in a bootstrap sample, linearised so that a scale near zero is harmless."""
        drawn = WhitenedDesign.of(spec.sample.exog[rows], weights, spec.names, fixed)
        again = drawn.unwhitener() @ corrected_index(drawn, pilot.y[rows], tau).normal
        return center + jacobian @ again * (normalization @ raw) / (normalization @ again)

    bread = jacobian @ to_user @ boundary.bread
    equations = Equations(boundary.scores, bread, refit, method="corrected smoothed score")
    counts = design.counts_near(boundary.normal[:-1] / scale, sign, _rules.NEAR_LOGITS / scale)
    covariance = rule.apply(equations)
    profiles = None
    if options.inference == "inversion" and _suits_inversion(spec, counts.sum()):
        # The spacing of the null values is the same for every covariance type.
        errors = np.linalg.norm(equations.influence(), axis=0)
        profiles = _profiles(spec, pilot, tau, rule, boundary.normal, errors)
    few_rows = _few_rows(design, counts, spec.k_exog, tau, profiles is not None)
    covariance = covariance.with_remarks(*few_rows)
    some = thinned(spec.nobs)
    if (share := mass_point(spec.sample.exog[some, fixed], counts[some])) > _rules.MASS_POINT_NEAR:
        text = (
            f"About {share:.0%} of the observations near the decision boundary share one value of "
            f"{spec.normalize!r}. The normalised regressor must be continuous there, so the "
            "confidence intervals may have less than nominal coverage. Compare a fit without "
            "those observations, or normalise on another regressor."
        )
        covariance = covariance.with_remarks(Remark.doubt(text))
    scale_gradient = -normalization / (normalization @ center)
    return _Inference(covariance, equations, center, scale_gradient, profiles)


def _passed_over(peaks: list[LocalMaxima]) -> list[Remark]:
    """A warning if the search preferred an interior minimum to one with a slightly lower loss."""
    if not any(found.values.max() > found.values[0] + 1e-9 for found in peaks):
        return []
    text = (
        "Another solution has a slightly lower loss, but almost no observations near its decision "
        "boundary. The coefficients are weakly identified and the confidence intervals are too "
        "narrow. Compare the solutions in fit.local_minima."
    )
    return [Remark.doubt(text)]


def _fit_score(spec: BinarySpecification, pilot: PilotLogit, options: BinaryOptions) -> BinaryFit:
    """Manski's (1975, 1985) maximum score estimator, starting from the smoothed fit."""
    smooth = options._replace(method="slaws")
    problem, peaks = pilot.search(smooth, SEARCH_EFFORT)
    h = options.bandwidth
    gains = problem.labels * problem.weights
    theta, _ = search_steps(
        problem.x, problem.offset, gains, peaks[0].points[0], h, 2 * pilot.logit_scale
    )
    params = pilot.design.coefficients(theta, pilot.sign)
    reason = why_unidentified(spec, pilot, smooth, peaks)
    covariance = Covariance.none(len(params), Remark.note(_CUBE_ROOT))
    loss = spec.loss(params, options.tau, h, "score")
    return BinaryFit(
        spec=replace(spec, tau=options.tau),
        params=params,
        covariance=covariance
        if reason is None
        else Covariance.withheld(len(params), "none", reason),
        converged=reason is None,
        fixed={spec.fixed_position: "fixed"},
        options=options,
        inference="conventional",
        scale_gradient=None,
        local_minima=pd.DataFrame([[*params, loss]], columns=[*spec.names, "objective"]),
    )


def fit_binary(
    spec: BinarySpecification,
    pilot: PilotLogit,
    options: BinaryOptions,
    rule: CovarianceRule,
    use_t: bool | None,
) -> BinaryFit:
    """Minimise the loss at one quantile, and estimate the covariance matrix."""
    if options.method == "score":
        if rule.name != "HC0":
            raise ValueError(f"cov_type={rule.name!r} does not apply. {_CUBE_ROOT}")
        return _fit_score(spec, pilot, options)
    problem, peaks = pilot.search(options, SEARCH_EFFORT)
    params = pilot.estimate(options, peaks)
    is_weak = _inverts_despite_weak_scale(spec, pilot, options)
    reason = None if is_weak else why_unidentified(spec, pilot, options, peaks)
    if reason is not None:
        inference = _withheld(spec, rule, reason)
    elif options.inference != "conventional":
        inference = _corrected(spec, pilot, options, rule, is_weak and spec.sign is None)
    else:
        equations = _equations(spec, pilot, problem, options, peaks)
        inference = _Inference(rule.apply(equations), equations)
    identified = not inference.covariance.refused
    narrowest = peaks[0]
    coefficients = pilot.design.coefficients(narrowest.points, pilot.sign)
    losses = -narrowest.values * spec.nobs
    return BinaryFit(
        spec=replace(spec, tau=options.tau),
        equations=inference.equations,
        params=params,
        covariance=inference.covariance,
        converged=identified and all(found.converged[0] for found in peaks),
        use_t=use_t,
        fixed={spec.fixed_position: "fixed"},
        remarks=_passed_over(peaks) if identified and not inference.profiles else [],
        center=inference.center,
        options=options,
        inference=options.inference if inference.covariance.refused else inference.name,
        scale_gradient=inference.scale_gradient,
        profiles=inference.profiles,
        stronger=_stronger_regressor(spec, pilot),
        local_minima=optima_table(narrowest, coefficients, losses, spec.names),
    )


def _lasso_problem(
    spec: BinarySpecification, pilot: PilotLogit, options: BinaryOptions
) -> LassoProblem:
    """The lasso problem, with adaptive weights from the unpenalised fit."""
    h = options.bandwidth
    problem, peaks = pilot.search(options, SEARCH_EFFORT)
    reason = why_unidentified(spec, pilot, options, peaks)
    if reason is not None:
        raise FitError(f"The adaptive lasso needs an unpenalised fit for its weights. {reason}")
    design = pilot.design
    origin = pilot.sign * design.origin
    return index_lasso(
        problem, peaks[0].points[0], h, design.transform, origin, penalty_masks(spec)
    )


def fit_binary_lasso(
    spec: BinarySpecification,
    pilot: PilotLogit,
    options: BinaryOptions,
    request: LassoOptions,
    rule: CovarianceRule,
    use_t: bool | None,
) -> BinaryFit:
    """The penalised fit, with standard errors from a refit. Only the refit can be debiased."""
    problem = _lasso_problem(spec, pilot, options._replace(debias=False))
    selection = select(problem, spec, request, rule, strata=spec.sample.endog)
    if len(selection.kept) == 1:
        raise FitError(
            "The penalty sets every coefficient to zero except the normalised one. Use a smaller "
            "alpha."
        )
    smaller = spec.restricted(selection.kept)
    refit = fit_binary(smaller, smaller.pilot_logit(sign=pilot.sign), options, rule, use_t)
    loss = spec.loss(selection.params, options.tau, options.bandwidth, options.method)
    minimum = pd.DataFrame([[*selection.params, loss]], columns=[*spec.names, "objective"])
    fit = replace(
        after_selection(replace(spec, tau=options.tau), selection, refit), local_minima=minimum
    )
    if refit.scale_gradient is not None:
        gradient = np.zeros(spec.k_exog)
        gradient[selection.kept] = refit.scale_gradient
        profiles = refit.profiles and {selection.kept[j]: own for j, own in refit.profiles.items()}
        fit = replace(fit, scale_gradient=gradient, profiles=profiles)
    return fit


def unit_rows(table: pd.DataFrame, columns: int) -> pd.DataFrame:
    """A table with the first `columns` of each row divided by their length."""
    values = table.to_numpy(copy=True)
    values[:, :columns] /= np.linalg.norm(values[:, :columns], axis=1, keepdims=True)
    return pd.DataFrame(values, table.index, table.columns)


def to_unit_length(fit: BinaryFit) -> BinaryFit:
    """Rescale the coefficients to unit length, with standard errors by the delta method.

    Fieller's method is not needed because, unlike a ratio, a unit vector is bounded.
    """
    k = len(fit.params)
    center = fit.params if fit.center is None else fit.center
    length = np.linalg.norm(center)
    jacobian = (np.eye(k) - np.outer(center, center) / length**2) / length
    covariance = fit.covariance.mapped(jacobian, center / length - jacobian @ center)
    chosen = fit.selection
    equations = fit.equations
    return replace(
        fit,
        spec=replace(fit.spec, unit_length=True),
        params=fit.params / np.linalg.norm(fit.params),
        center=None if fit.center is None else center / length,
        covariance=covariance,
        equations=equations and equations._replace(bread=jacobian @ equations.bread),
        fixed={j: label for j, label in fit.fixed.items() if j != fit.spec.fixed_position},
        selection=chosen and chosen._replace(path=unit_rows(chosen.path, k)),
        scale_gradient=None,
        profiles=None,
        inference="robust" if fit.profiles else fit.inference,
        local_minima=unit_rows(fit.local_minima, k),
    )
