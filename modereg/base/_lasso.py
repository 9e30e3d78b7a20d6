"""The adaptive lasso (Zou 2006): its path, and the choice of its penalty."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._covariance import CovarianceRule
from ._errors import DataError, FitError, check_choice, check_count, check_number
from ._model import Model
from ._newton import Objective, Optimum
from ._proximal import maximize_penalized
from ._resample import generator, track
from ._typing import Array, Seed

_PATH_LENGTH = 50


@dataclass
class LassoProblem:
    """A criterion in well-scaled coordinates t, with ``params = transform @ t + origin``."""

    objective: Callable[[Any], Objective]  # The mean criterion of some rows, to be maximised.
    losses: Callable[[Array, Any], Array]  # The unweighted loss of each of some rows.
    deviance: Callable[[float], float]  # The fit's part of the BIC, from the criterion.
    start: Array  # The unpenalised maximum.
    transform: Array
    origin: Array
    concave: bool  # If not, the path is followed from both ends.


class Request(NamedTuple):
    alpha: float | str
    rule: str
    folds: int
    seed: Seed
    progress: bool


class Selection(NamedTuple):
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


class _Path:
    """The penalised fits on some rows, in the coordinates ``b = params / scale``."""

    def __init__(self, problem: LassoProblem, rows: Any, free: Array, penalized: Array) -> None:
        self.objective, self.concave = problem.objective(rows), problem.concave
        inverse = np.linalg.inv(problem.transform[free])
        self.scale = 1 / np.linalg.norm(inverse, axis=0)
        self.basis = inverse * self.scale
        # The criterion's own origin is where t is zero, not where the parameters are.
        shift = inverse @ problem.origin[free]
        self.shifted = lambda t: self.objective(t - shift)
        self.to_t = lambda b: self.basis @ b - shift
        start = (problem.transform @ problem.start + problem.origin)[free] / self.scale
        self.full = self.solve(np.zeros(len(start)), start)
        self.weights = penalized / np.maximum(np.abs(self.full.params), 1e-12)
        self.null = self._null(penalized)

    def solve(self, penalty: Array, start: Array) -> Optimum:
        return maximize_penalized(self.shifted, self.basis, penalty, start)

    def _null(self, penalized: Array) -> Optimum:
        """The fit with no penalised coefficient, from the closest such point to the full fit."""
        start, target = np.zeros(len(penalized)), self.basis @ self.full.params
        start[~penalized] = np.linalg.lstsq(self.basis[:, ~penalized], target, rcond=None)[0]
        return self.solve(np.where(penalized, np.inf, 0.0), start)

    def top(self) -> float:
        """The least penalty at which the null fit is a local maximum."""
        pull = np.abs(self.shifted(self.basis @ self.null.params)[1] @ self.basis)
        top = float((pull[self.weights > 0] / self.weights[self.weights > 0]).max()) * (1 + 1e-6)
        if not 0 < top < np.inf:
            raise FitError("The model without the penalised regressors cannot be fitted.")
        return top

    def follow(self, alphas: Array) -> list[Optimum]:
        """The fit at each of the decreasing `alphas`, each starting from its neighbour."""

        def sweep(order: Array, last: Optimum) -> list[Optimum]:
            return [last := self.solve(alpha * self.weights, last.params) for alpha in order]

        def merit(alpha: float, fit: Optimum) -> float:
            return fit.value - alpha * float(self.weights @ np.abs(fit.params))

        upwards = sweep(alphas[::-1], self.full)[::-1]
        if self.concave:
            return upwards
        pairs = zip(alphas, upwards, sweep(alphas, self.null))
        return [a if merit(alpha, a) >= merit(alpha, b) - 1e-12 else b for alpha, a, b in pairs]


def assign_folds(strata: Array, groups: Array | None, folds: int, seed: Seed) -> Array:
    """Each row's fold: rows are dealt out within strata, or whole groups are."""
    if groups is not None:
        return assign_folds(np.zeros(groups.max() + 1), None, folds, seed)[groups]
    smallest = np.unique(strata, return_counts=True)[1].min()
    if smallest < folds:
        raise DataError(
            f"folds={folds} needs as many rows (or clusters) of each kind; got {smallest}."
        )
    shuffled = generator(seed).permutation(len(strata))
    assigned = np.empty(len(strata), dtype=int)
    assigned[shuffled[np.argsort(strata[shuffled], kind="stable")]] = np.arange(len(strata)) % folds
    return assigned


def _cross_validate(
    problem: LassoProblem,
    path_on: Callable[[Any], _Path],
    alphas: Array,
    assigned: Array,
    weights: Array,
    progress: bool,
) -> tuple[Array, Array]:
    """The mean held-out loss at each penalty, and its standard error across the folds.

    Each fold finds its own adaptive weights, so that nothing leaks from the held-out rows.
    """
    means, sizes = [], []
    for fold in track(range(assigned.max() + 1), "Cross-validation", progress):
        held, path = np.flatnonzero(assigned == fold), path_on(np.flatnonzero(assigned != fold))
        losses = (problem.losses(path.to_t(fit.params), held) for fit in path.follow(alphas))
        means.append([np.average(loss, weights=weights[held]) for loss in losses])
        sizes.append(weights[held].sum())
    with np.errstate(invalid="ignore"):  # A held-out row can be impossible under a fit.
        mean = np.average(means, axis=0, weights=sizes)
        variance = np.average((np.array(means) - mean) ** 2, axis=0, weights=sizes)
    if not np.isfinite(mean).any():
        raise FitError("Every held-out loss is infinite. Use alpha='bic' or the default link.")
    return mean, np.sqrt(variance / (len(sizes) - 1))


def select(
    problem: LassoProblem,
    model: Model,
    request: Request,
    errors: CovarianceRule,
    fixed: int | None = None,
    strata: Array | None = None,
) -> Selection:
    """Follow the path and choose the penalty. `fixed` is a coefficient that is not estimated."""
    n, k, positions = model.nobs, model._k_exog, np.arange(model.nparams)
    free = positions != fixed
    penalized = ((positions < k) & (positions != model._layout.constant))[free]
    if not penalized.any():
        raise DataError("There is no regressor to select: no coefficient would be penalised.")

    def path_on(rows: Any) -> _Path:
        return _Path(problem, rows, free, penalized)

    path = path_on(slice(None))
    alphas = path.top() * np.geomspace(1, min(1e-4, 0.1 / n), _PATH_LENGTH)
    if not isinstance(request.alpha, str):
        alphas = np.unique(np.append(alphas, request.alpha))[::-1]
    fits = path.follow(alphas)
    while fits[0].params[penalized].any():  # Without concavity, zero can lose to another maximum.
        alphas = np.insert(alphas, 0, 1.5 * alphas[0])
        fits.insert(0, path.solve(alphas[0] * path.weights, fits[0].params))
    table = np.tile(problem.origin, (len(alphas), 1))
    table[:, free] = [fit.params * path.scale for fit in fits]
    index = pd.Index(alphas, name="alpha")
    criteria = pd.DataFrame({"df": (table[:, free] != 0).sum(axis=1)}, index)
    criteria["bic"] = [problem.deviance(fit.value) for fit in fits] + criteria["df"] * np.log(n)
    if request.alpha == "cv":
        groups = errors.ways[0] if errors.ways else None
        strata = np.zeros(n) if strata is None else strata
        assigned = assign_folds(strata, groups, request.folds, request.seed)
        weights = np.ones(n) if model.weights is None else model.weights
        mean, error = _cross_validate(problem, path_on, alphas, assigned, weights, request.progress)
        criteria["cv_error"], criteria["cv_se"] = mean, error
        slack = error[mean.argmin()] if request.rule == "1se" else 0.0
        best, how = (
            int((mean <= mean.min() + slack).argmax()),
            f"{request.folds}-fold CV, {request.rule}",
        )
    elif request.alpha == "bic":
        best, how = int(criteria["bic"].argmin()), "BIC"
    else:
        best, how = int((alphas == request.alpha).argmax()), "given"
    kept = [j for j in range(k) if table[best, j] != 0]
    frame = pd.DataFrame(table, index, model._param_names)
    return Selection(
        table[best], kept, float(alphas[best]), how, fits[best].converged, frame, criteria
    )
