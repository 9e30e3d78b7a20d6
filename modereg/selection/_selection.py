"""Choose the adaptive lasso's penalty, and combine its estimates with the refit's errors."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError
from .._options import check_choice, check_count, check_number
from .._remarks import Remark
from .._typing import Array, Seed
from ..base._fit import AnyFit
from ..base._specification import Specification
from ..inference._rule import CovarianceRule
from ..optimize._cross_validation import assign_folds, cross_validate
from ..optimize._lasso import LassoPath, LassoProblem


class Request(NamedTuple):
    """The checked options of ``fit_regularized``."""

    alpha: float | str
    rule: str
    folds: int
    seed: Seed
    progress: bool


class Selection(NamedTuple):
    """The penalised fit that was chosen, and the path that it was chosen from."""

    params: Array
    kept: list[int]  # The positions of the regression coefficients that stay.
    alpha: float
    how: str
    converged: bool
    path: pd.DataFrame
    criteria: pd.DataFrame


def check_selection(alpha: Any, rule: Any, folds: Any, seed: Seed, progress: bool) -> Request:
    """Check the options of `fit_regularized`."""
    if isinstance(alpha, str):
        alpha = check_choice("alpha", alpha, ("cv", "bic"))
    else:
        alpha = 0.0 if alpha == 0 else check_number("alpha", alpha)
    rule = check_choice("rule", rule, ("min", "1se"))
    return Request(alpha, rule, check_count("folds", folds, 2), seed, progress)


def penalty_masks(spec: Specification) -> tuple[Array, Array]:
    """Which parameters are estimated, and which of those are penalised: the slopes."""
    positions = np.arange(len(spec.names))
    free = positions != spec.normalized
    slopes = (positions < spec.k_exog) & (positions != spec.layout.constant)
    if not slopes[free].any():
        raise DataError("There is no regressor to select: no coefficient would be penalised.")
    return free, slopes[free]


def _choose(request: Request, criteria: pd.DataFrame) -> tuple[int, str]:
    """The chosen row of `criteria`, whose penalties decrease, and how it was chosen."""
    if request.alpha == "bic":
        return int(criteria["bic"].argmin()), "BIC"
    if request.alpha != "cv":
        return int((criteria.index == request.alpha).argmax()), "given"
    loss = criteria["cv_error"].to_numpy()
    slack = criteria["cv_se"].iloc[loss.argmin()] if request.rule == "1se" else 0.0
    return int((loss <= loss.min() + slack).argmax()), f"{request.folds}-fold CV, {request.rule}"


def _short_levels(spec: Specification, folds: int) -> Array | None:
    """The levels of the largest absorbed factor, if they are too short to be split into folds."""
    effects = spec.sample.effects()
    if effects is None or effects.groups < max(folds, spec.nobs / effects.groups):
        return None
    return effects.main


def select(
    problem: LassoProblem,
    spec: Specification,
    request: Request,
    rule: CovarianceRule,
    strata: Array | None = None,
) -> Selection:
    """Follow the path and choose the penalty. Folds keep the clusters of `rule` whole."""
    n = spec.nobs
    path = LassoPath(problem, slice(None))
    alphas = path.grid(n)
    if not isinstance(request.alpha, str):
        alphas = np.unique(np.append(alphas, request.alpha))[::-1]
    alphas, fits = path.follow_to_null(alphas)
    table = np.tile(problem.origin, (len(alphas), 1))
    table[:, problem.free] = [fit.params * path.scale for fit in fits]

    index = pd.Index(alphas, name="alpha")
    criteria = pd.DataFrame({"df": (table[:, problem.free] != 0).sum(axis=1)}, index)
    criteria["bic"] = [problem.deviance(fit.value) for fit in fits] + criteria["df"] * np.log(n)
    if request.alpha == "cv":
        groups = rule.ways[0] if rule.ways else _short_levels(spec, request.folds)
        strata = np.zeros(n) if strata is None else strata
        assigned = assign_folds(strata, groups, request.folds, request.seed)
        weights = np.ones(n) if spec.sample.weights is None else spec.sample.weights
        held_out = cross_validate(problem, alphas, assigned, weights, request.progress)
        criteria["cv_error"], criteria["cv_se"] = held_out

    best, how = _choose(request, criteria)
    return Selection(
        params=table[best],
        kept=[j for j in range(spec.k_exog) if table[best, j] != 0],
        alpha=float(alphas[best]),
        how=how,
        converged=fits[best].converged,
        path=pd.DataFrame(table, index, spec.names),
        criteria=criteria,
    )


def after_selection(spec: Specification, selection: Selection, refit: AnyFit) -> AnyFit:
    """The penalised estimates of all of `spec`, with the errors and remarks of the refit."""
    count = len(spec.names)
    places = [*selection.kept, *range(spec.k_exog, count)]  # Of the refit's parameters.
    center = np.zeros(count)
    center[places] = refit.params if refit.center is None else refit.center
    matrix = np.zeros((count, count))
    matrix[np.ix_(places, places)] = refit.covariance.matrix
    draws = None
    if refit.covariance.draws is not None:
        draws = np.zeros((len(refit.covariance.draws), count))
        draws[:, places] = refit.covariance.draws
    fixed = {j: "dropped" for j in range(spec.k_exog) if j not in selection.kept}
    fixed |= {places[j]: label for j, label in refit.fixed.items()}
    conditional = Remark.note(
        "The lasso column holds the penalised estimates. The other columns are from an "
        "unpenalised refit on the selected variables, and are conditional on the selection."
    )
    return replace(
        refit,
        spec=spec.at(selection.params),
        params=selection.params,
        center=center,
        center_fixef=refit.spec.fixef,
        center_llf=refit.llf,
        covariance=replace(refit.covariance, matrix=matrix, draws=draws),
        converged=selection.converged and refit.converged,
        fixed=fixed,
        remarks=[*refit.remarks, conditional],
    )
