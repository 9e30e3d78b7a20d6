"""The estimate of one binary quantile, its covariance, and the reasons to doubt it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._errors import FitError
from .._remarks import Remark
from .._typing import Array
from ..base._fit import Fit, optima_table
from ..inference._covariance import Covariance, Equations
from ..inference._rule import CovarianceRule
from ..numerics._linalg import invert
from ..optimize._peaks import IndexProblem, Peaks
from ._search import Prepared, Settings
from ._specification import BinarySpecification

SEARCH_EFFORT = 32  # New starts in each round of the search.
_BOOTSTRAP_EFFORT = 8  # The bootstrap repeats the search hundreds of times.
_EVIDENT = 2.58  # The two-sided 1% point of the normal distribution.


@dataclass(frozen=True, kw_only=True)
class BinaryFit(Fit[BinarySpecification]):
    settings: Settings
    local_minima: pd.DataFrame


def why_unidentified(
    spec: BinarySpecification, prepared: Prepared, settings: Settings, peaks: list[Peaks]
) -> str | None:
    """Why the best points of the search do not identify the coefficients, if they do not."""
    geometry = prepared.geometry
    z = geometry.effect(prepared.y)
    if z * prepared.sign < _EVIDENT:
        return (
            f"The normalised regressor {spec.normalize!r} has no evident effect of sign "
            f"{prepared.sign:+d} (z = {z:.1f} in a linear probability model), so the scale of "
            "the coefficients is not identified. Choose another with normalize=."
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


def _passed_over(peaks: list[Peaks]) -> list[Remark]:
    """A warning if the search put an interior minimum before a slightly better one."""
    if not any(found.values.max() > found.values[0] + 1e-9 for found in peaks):
        return []
    text = (
        "A slightly lower loss lies where almost no rows are near the boundary, so these "
        "data barely identify the coefficients and the intervals are too narrow."
    )
    return [Remark.doubt(text)]


def fit_binary(
    spec: BinarySpecification,
    prepared: Prepared,
    settings: Settings,
    rule: CovarianceRule,
    use_t: bool | None,
) -> BinaryFit:
    """Search for the least loss at one quantile."""
    problem, peaks = prepared.search(settings, SEARCH_EFFORT)
    params = prepared.estimate(settings, peaks)
    reason = why_unidentified(spec, prepared, settings, peaks)
    identified = reason is None
    if reason is None:
        covariance = rule.apply(_equations(spec, prepared, problem, settings, peaks))
    else:
        covariance = Covariance.withheld(len(params), rule.kind, reason)
    narrowest = peaks[0]
    coefficients = prepared.geometry.coefficients(narrowest.points, prepared.sign)
    losses = -narrowest.values * spec.nobs
    return BinaryFit(
        spec=spec,
        params=params,
        covariance=covariance,
        converged=identified and all(found.converged[0] for found in peaks),
        use_t=use_t,
        fixed={spec.normalized: "fixed"},
        remarks=_passed_over(peaks) if identified else [],
        settings=settings,
        local_minima=optima_table(narrowest, coefficients, losses, spec.names),
    )
