"""The estimate of one binary quantile, its covariance, and the reasons to doubt it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import FitError
from .._remarks import Kind, Remark
from .._typing import Array
from ..base._fit import Fit, optima_table
from ..inference._covariance import Covariance, Equations
from ..inference._rule import CovarianceRule
from ..numerics._linalg import invert
from ..optimize._index import IndexProblem
from ..optimize._peaks import Peaks, thinned
from ..optimize._steps import search_steps
from ._correction import find_boundary
from ._geometry import EVIDENT, Geometry, is_continuous, mass_point
from ._search import Prepared, Settings
from ._specification import BinarySpecification

SEARCH_EFFORT = 32  # New starts in each round of the search.
_BOOTSTRAP_EFFORT = 8  # The bootstrap repeats the search hundreds of times.
_NEAR_LOGITS = 1.0  # Rows within about this distance of the corrected boundary identify it.
# Rows near that boundary for each coefficient. With fewer than the first, intervals covered as
# little as 0.7 in simulations. With fewer than the second, the summary has a note.
_FEWEST_ROWS = 22
_ENOUGH_ROWS = 60
# The note becomes a warning if, in some direction, those rows vary less than this many ordinary
# rows do. On the mode-choice design most samples are below it, and their intervals covered 0.8.
_FEWEST_VARYING = 25

_MASS_POINT_NEAR = 0.2  # Above this, intervals can cover under 0.9; see benchmarks/mass_points.py.


_CUBE_ROOT = (
    "The maximum score estimate is not normal in large samples, and the usual bootstrap fails for "
    "it, so it has no standard errors. The default method estimates the same coefficients, with "
    "intervals."
)


@dataclass(frozen=True, kw_only=True)
class BinaryFit(Fit[BinarySpecification]):
    settings: Settings
    local_minima: pd.DataFrame
    inference: str
    # With robust inference: the relative error of the scale is this times the coefficients' errors.
    scale_gradient: Array | None


def _advice(spec: BinarySpecification, prepared: Prepared) -> str:
    """Name the continuous regressor with the most evident effect, if another has one."""
    z = np.abs(prepared.geometry.logit_z(prepared.y, prepared.logit))
    for j in np.argsort(-z):
        if z[j] >= EVIDENT and j != spec.anchor and is_continuous(spec.sample.exog[:, j]):
            return f"Use normalize={spec.names[j]!r}, whose effect has |z| = {z[j]:.1f} in a logit."
    return "No other continuous regressor has an evident effect; use a logit or probit model."


def why_unidentified(
    spec: BinarySpecification, prepared: Prepared, settings: Settings, peaks: list[Peaks]
) -> str | None:
    """Why the best points of the search do not identify the coefficients, if they do not."""
    geometry = prepared.geometry
    z = geometry.effect(prepared.y)
    evident = z * prepared.sign >= EVIDENT
    if not evident and settings.inference == "robust":
        evident = (
            geometry.logit_z(prepared.y, prepared.logit)[spec.anchor] * prepared.sign >= EVIDENT
        )
    if not evident:
        return (
            f"The normalised regressor {spec.normalize!r} has no evident effect of sign "
            f"{prepared.sign:+d} (z = {z:.1f} in a linear probability model), so the scale of "
            f"the coefficients is not identified. {_advice(spec, prepared)}"
        )
    for h, found in zip(settings.mix, peaks):
        cause = geometry.weakness(found.points[0], prepared.sign, h)
        if cause is not None:
            return f"The quantile tau = {settings.tau:g} is not identified: {cause}."
    return None


def _equations(
    spec: BinarySpecification,
    prepared: Prepared,
    problem: IndexProblem,
    settings: Settings,
    peaks: list[Peaks],
) -> Equations:
    """The equations at each bandwidth side by side, so that their influence functions combine."""
    thetas = {h: found.points[0] for h, found in zip(settings.mix, peaks)}
    breads = [
        weight * invert(-problem.hessian(thetas[h], h), "The Hessian of the smoothed loss")
        for h, weight in settings.mix.items()
    ]

    def scores(rows: slice) -> Array:
        return np.hstack([problem.scores(theta, h, rows) for h, theta in thetas.items()])

    def refit(rows: Array, weights: Array) -> Array:
        drawn = spec.prepare(rows, weights, prepared.sign)
        _, again = drawn.search(settings, _BOOTSTRAP_EFFORT)
        if not all(found.converged[0] for found in again):
            raise FitError("The fit did not converge.")
        return drawn.estimate(settings, again)

    return Equations(scores, prepared.geometry.transform @ np.hstack(breads), refit)


class _Inference(NamedTuple):
    covariance: Covariance
    equations: Equations | None = None
    center: Array | None = None  # The corrected coefficients, if there are any.
    scale_gradient: Array | None = None


def _withheld(spec: BinarySpecification, rule: CovarianceRule, reason: str) -> _Inference:
    return _Inference(Covariance.withheld(spec.k_exog, rule.kind, reason))


def _few_rows(geometry: Geometry, counts: Array, k: int, tau: float) -> list[Remark]:
    """A note or a warning, if the `counts` of the rows near the boundary add up to few."""
    near = counts.sum()
    if near >= _ENOUGH_ROWS * k:
        return []
    alike = geometry.least_variation(counts) < _FEWEST_VARYING
    text = (
        f"Only about {near:.0f} rows lie near the boundary at tau = {tau:g}, for {k} coefficients"
        f"{', and their regressors vary little' * alike}. With so few, the intervals can be too "
        "narrow."
    )
    return [Remark(Kind.DOUBT if alike or near < _FEWEST_ROWS * k else Kind.NOTE, text)]


def _robust(
    spec: BinarySpecification, prepared: Prepared, tau: float, rule: CovarianceRule
) -> _Inference:
    """The corrected boundary, as ratios to the normalised coefficient."""
    geometry = prepared.geometry
    sign = prepared.sign
    fixed = spec.anchor
    try:
        boundary = find_boundary(geometry, prepared.y, tau)
    except FitError as error:
        return _withheld(spec, rule, str(error))
    to_user = geometry.unwhitener()
    raw = to_user @ boundary.normal
    scale = sign * raw[fixed]
    if not scale > 0:
        reason = f"Near the boundary, {spec.normalize!r} has no effect of sign {sign:+d}."
        return _withheld(spec, rule, f"{reason} {_advice(spec, prepared)}")
    cause = geometry.weakness(boundary.normal[:-1] / scale, sign, _NEAR_LOGITS / scale)
    if cause is not None:
        return _withheld(spec, rule, f"The quantile tau = {tau:g} is not identified: {cause}.")
    center = raw / scale
    center[fixed] = sign
    # The derivative of the ratios in the raw coefficients. The normalised one does not move.
    jacobian = (np.eye(len(raw)) - sign * np.outer(center, np.eye(len(raw))[fixed])) / scale
    gauge = np.linalg.solve(to_user.T, boundary.gauge)

    def refit(rows: Array, weights: Array) -> Array:
        """A drawn sample's boundary, linearised so that a scale near zero does no harm."""
        drawn = Geometry.of(spec.sample.exog[rows], weights, spec.names, fixed)
        again = drawn.unwhitener() @ find_boundary(drawn, prepared.y[rows], tau).normal
        return center + jacobian @ again * (gauge @ raw) / (gauge @ again)

    equations = Equations(boundary.scores, jacobian @ to_user @ boundary.bread, refit)
    counts = geometry.counts_near(boundary.normal[:-1] / scale, sign, _NEAR_LOGITS / scale)
    covariance = rule.apply(equations)
    covariance.remarks += _few_rows(geometry, counts, spec.k_exog, tau)
    some = thinned(spec.nobs)
    if (share := mass_point(spec.sample.exog[some, fixed], counts[some])) > _MASS_POINT_NEAR:
        text = (
            f"About {share:.0%} of the rows near the boundary share one value of "
            f"{spec.normalize!r}. It must be continuous there, so the intervals can miss. Compare "
            "a fit without those rows, or normalise another regressor."
        )
        covariance.remarks.append(Remark.doubt(text))
    return _Inference(covariance, equations, center, -gauge / (gauge @ center))


def _passed_over(peaks: list[Peaks]) -> list[Remark]:
    """A warning if the search put an interior minimum before a slightly better one."""
    if not any(found.values.max() > found.values[0] + 1e-9 for found in peaks):
        return []
    text = (
        "A slightly lower loss lies where almost no rows are near the boundary, so these "
        "data barely identify the coefficients and the intervals are too narrow."
    )
    return [Remark.doubt(text)]


def _fit_score(spec: BinarySpecification, prepared: Prepared, settings: Settings) -> BinaryFit:
    """Manski's (1975, 1985) maximum score, from the smoothed fit."""
    smooth = settings._replace(method="slaws")
    problem, peaks = prepared.search(smooth, SEARCH_EFFORT)
    h = settings.bandwidth
    gains = problem.labels * problem.weights
    theta, _ = search_steps(
        problem.x, problem.offset, gains, peaks[0].points[0], h, 2 * prepared.noise
    )
    params = prepared.geometry.coefficients(theta, prepared.sign)
    reason = why_unidentified(spec, prepared, smooth, peaks)
    covariance = Covariance.none(len(params), _CUBE_ROOT)
    loss = spec.loss(params, settings.tau, h, "score")
    return BinaryFit(
        spec=replace(spec, tau=settings.tau),
        params=params,
        covariance=covariance
        if reason is None
        else Covariance.withheld(len(params), "none", reason),
        converged=reason is None,
        fixed={spec.anchor: "fixed"},
        settings=settings,
        inference="conventional",
        scale_gradient=None,
        local_minima=pd.DataFrame([[*params, loss]], columns=[*spec.names, "objective"]),
    )


def fit_binary(
    spec: BinarySpecification,
    prepared: Prepared,
    settings: Settings,
    rule: CovarianceRule,
    use_t: bool | None,
) -> BinaryFit:
    """Search for the least loss at one quantile."""
    if settings.method == "score":
        if rule.kind != "HC0":
            raise ValueError(f"cov_type={rule.kind!r} does not apply. {_CUBE_ROOT}")
        return _fit_score(spec, prepared, settings)
    problem, peaks = prepared.search(settings, SEARCH_EFFORT)
    params = prepared.estimate(settings, peaks)
    reason = why_unidentified(spec, prepared, settings, peaks)
    if reason is not None:
        inference = _withheld(spec, rule, reason)
    elif settings.inference == "robust":
        inference = _robust(spec, prepared, settings.tau, rule)
    else:
        equations = _equations(spec, prepared, problem, settings, peaks)
        inference = _Inference(rule.apply(equations), equations)
    identified = not inference.covariance.refused
    narrowest = peaks[0]
    coefficients = prepared.geometry.coefficients(narrowest.points, prepared.sign)
    losses = -narrowest.values * spec.nobs
    return BinaryFit(
        spec=replace(spec, tau=settings.tau),
        equations=inference.equations,
        params=params,
        covariance=inference.covariance,
        converged=identified and all(found.converged[0] for found in peaks),
        use_t=use_t,
        fixed={spec.anchor: "fixed"},
        remarks=_passed_over(peaks) if identified else [],
        center=inference.center,
        settings=settings,
        inference=settings.inference if identified else "conventional",
        scale_gradient=inference.scale_gradient,
        local_minima=optima_table(narrowest, coefficients, losses, spec.names),
    )
