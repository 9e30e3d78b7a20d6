"""The path of the adaptive lasso (Zou 2006), and its cross-validation.

Each step maximises the criterion's quadratic expansion less the penalty, exactly, and is then
shortened until the penalised criterion does not fall.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._errors import DataError, FitError
from .._options import generator, track
from .._typing import Array, Seed
from ..numerics._linalg import cross
from ._newton import MOST_SHRINKS, ROUNDING, SHRINK, Objective, Optimum
from ._peaks import IndexProblem

_MAXITER = 200
_SMALL_STEP = 1e-6  # Convergence is quadratic, so such a step leaves an error near 1e-12.
_MAX_STEP = 2  # As in Newton's method without a penalty.


def _quadratic_lasso(matrix: Array, linear: Array, penalty: Array, start: Array) -> Array:
    """Minimise ``b' matrix b / 2 - linear' b + penalty' |b|`` by an active-set method."""
    b = start.copy()
    free = penalty == 0
    signs = np.sign(b) * ~free
    # Each round adds or drops one coefficient. The limit only guards against cycling by rounding.
    for _ in range(20 * len(b) + 20):
        active = np.flatnonzero(free | (signs != 0))
        target = np.zeros(len(b))
        right = (linear - np.where(signs != 0, penalty, 0) * signs)[active]
        target[active] = np.linalg.solve(matrix[np.ix_(active, active)], right)
        crossing = np.flatnonzero(target * signs < 0)
        if len(crossing):  # Stop where the first coefficient reaches zero, and drop it.
            times = b[crossing] / (b[crossing] - target[crossing])
            b += times.min() * (target - b)
            b[crossing[times.argmin()]] = signs[crossing[times.argmin()]] = 0
            continue
        b = target
        pull = linear - matrix @ target
        # A zero coefficient is optimal if its absolute gradient is at most its penalty.
        excess = np.where(free | (signs != 0), 0, np.abs(pull) - penalty * (1 + 1e-9))
        if excess.max() <= 0:
            break
        signs[excess.argmax()] = np.sign(pull[excess.argmax()])
    return b


class _Expansion(NamedTuple):
    """The second-order expansion of the objective at ``basis @ b``."""

    b: Array
    value: float
    gradient: Array
    hessian: Array


def maximize_penalized(objective: Objective, basis: Array, penalty: Array, start: Array) -> Optimum:
    """Maximise ``objective(basis @ b) - penalty' |b|``; an infinite penalty forces a zero.

    The objective's own coordinates must be well scaled: curvature and step lengths are judged
    in them. The value returned is that of the objective alone.
    """
    b = np.where(np.isinf(penalty), 0.0, start)
    return _climb(objective, basis, penalty, _Expansion(b, *objective(basis @ b)))[0]


def _climb(
    objective: Objective, basis: Array, penalty: Array, start: _Expansion
) -> tuple[Optimum, _Expansion]:
    """The penalised maximum, and the last expansion as a warm start for the next penalty."""

    def cost(b: Array) -> float:
        return float(penalty[b != 0] @ np.abs(b[b != 0]))

    b, value, gradient, hessian = start
    for iteration in range(_MAXITER):
        if not np.isfinite(value):
            break
        curvatures, vectors = np.linalg.eigh(-hessian)
        # Make the expansion strictly concave, and well enough conditioned to solve.
        curvatures = np.maximum(np.abs(curvatures), 1e-9 * np.abs(curvatures).max() + 1e-30)
        root = (vectors * np.sqrt(curvatures)).T @ basis
        matrix = root.T @ root
        target = _quadratic_lasso(matrix, gradient @ basis + matrix @ b, penalty, b)
        length = np.abs(basis @ (target - b)).max()
        if length < _SMALL_STEP:
            best = Optimum(target, value + gradient @ basis @ (target - b), True, iteration)
            return best, _Expansion(b, value, gradient, hessian)
        share = min(1.0, _MAX_STEP / length)
        for _ in range(MOST_SHRINKS):
            moved = target if share == 1 else b + share * (target - b)
            trial = objective(basis @ moved)
            if trial[0] - cost(moved) >= value - cost(b) - ROUNDING * (1 + abs(value)):
                break
            share *= SHRINK
        else:
            break
        b = moved
        value, gradient, hessian = trial
    return Optimum(b, value, False, iteration), _Expansion(b, value, gradient, hessian)


# The path of the adaptive lasso (Zou 2006).
#
# For each penalty alpha it maximises ``criterion(b) - alpha * sum(|b_j| / |b_j unpenalised|)``
# over the penalised coefficients j. The criterion is a mean over observations.

_PATH_LENGTH = 50  # Over four orders of magnitude, neighbouring penalties differ by a fifth.


def penalty_grid(top: float, rows: int, given: float | None, span: float | None = None) -> Array:
    """Decreasing penalties from `top` to `span` times that, with any `given` one among them."""
    # An irrelevant regressor drops out at a penalty of order 1 / n, so the grid goes below that.
    alphas = top * np.geomspace(1, span or min(1e-4, 0.1 / rows), _PATH_LENGTH)
    return alphas if given is None else np.unique(np.append(alphas, given))[::-1]


class PathTable(NamedTuple):
    """The lasso path, with one entry for each of the decreasing penalties."""

    alphas: Array
    params: Array
    counts: Array  # The number of estimated parameters that are nonzero.
    deviances: Array  # The goodness-of-fit term of an information criterion.
    converged: list[bool]


class Lasso(Protocol):
    """The interface that a model must provide for choosing the penalty."""

    def path(self, rows: int, given: float | None) -> PathTable:
        """The path on the full sample, including any `given` penalty."""

    def held_out(self, fitted: Array, held: Array, alphas: Array) -> Iterator[Array]:
        """At each penalty, the unweighted losses of the `held` observations, fitted on the rest."""


@dataclass
class LassoProblem:
    """A criterion in well-scaled coordinates t, with ``params = transform @ t + origin``."""

    objective: Callable[[Any], Objective]  # The mean criterion on a subsample, to be maximised.
    losses: Callable[[Array, Any], Array]  # The unweighted loss of each observation in a subsample.
    deviance: Callable[[float], float]  # Maps the criterion to the fit term of the BIC.
    start: Array  # The unpenalised maximum.
    transform: Array
    origin: Array
    concave: bool  # If not, the path is followed from both ends.
    free: Array  # Which parameters are estimated. The others stay at `origin`.
    penalized: Array  # Which of the free ones are penalised.

    def path(self, rows: int, given: float | None) -> PathTable:
        path = LassoPath(self, slice(None))
        alphas, fits = path.follow_to_null(path.grid(rows, given))
        params = np.tile(self.origin, (len(alphas), 1))
        params[:, self.free] = [fit.params * path.scale for fit in fits]
        counts = np.count_nonzero(params[:, self.free], axis=1)
        deviances = np.array([self.deviance(fit.value) for fit in fits])
        return PathTable(alphas, params, counts, deviances, [fit.converged for fit in fits])

    def held_out(self, fitted: Array, held: Array, alphas: Array) -> Iterator[Array]:
        path = LassoPath(self, fitted)
        return (self.losses(path.to_t(fit.params), held) for fit in path.follow(alphas))


class LassoPath:
    """The penalised fits on a subsample.

    The fits are in the coordinates ``b = params / scale``, in which a unit step in any coefficient
    is a unit step in t. Unlike t, an element of b is zero whenever its parameter is zero.
    """

    def __init__(self, problem: LassoProblem, rows: Any) -> None:
        self.problem = problem
        self._objective = problem.objective(rows)
        inverse = np.linalg.inv(problem.transform[problem.free])
        self.scale = 1 / np.linalg.norm(inverse, axis=0)
        self.basis = inverse * self.scale
        # The criterion's origin is at t = 0, which is not where the parameters are zero.
        self._shift = inverse @ problem.origin[problem.free]
        start = (problem.transform @ problem.start + problem.origin)[problem.free] / self.scale
        self.full = self._solve(np.zeros(len(start)), start)
        # The floor keeps the weight of an exact zero finite.
        self.weights = problem.penalized / np.maximum(np.abs(self.full.params), 1e-12)
        self.null = self._null()

    def to_t(self, b: Array) -> Array:
        """The criterion's coordinates of a point on the path."""
        return self.basis @ b - self._shift

    def _shifted(self, point: Array) -> tuple[float, Array, Array]:
        return self._objective(point - self._shift)

    def _solve(self, penalty: Array, start: Array) -> Optimum:
        return maximize_penalized(self._shifted, self.basis, penalty, start)

    def _null(self) -> Optimum:
        """The fit with no penalised coefficient, from the closest such point to the full fit."""
        penalized = self.problem.penalized
        target = self.basis @ self.full.params
        start = np.zeros(len(penalized))
        start[~penalized] = np.linalg.lstsq(self.basis[:, ~penalized], target, rcond=None)[0]
        return self._solve(np.where(penalized, np.inf, 0.0), start)

    def grid(self, rows: int, given: float | None = None) -> Array:
        """Decreasing penalties, from the smallest at which the null fit is a local maximum."""
        gradient = self._shifted(self.basis @ self.null.params)[1] @ self.basis
        penalized = self.weights > 0
        # A zero stays while |gradient| <= alpha * weight. The margin covers the solver's error.
        top = float((np.abs(gradient[penalized]) / self.weights[penalized]).max()) * (1 + 1e-6)
        if not 0 < top < np.inf:
            raise FitError("The model without the penalised regressors cannot be fitted.")
        return penalty_grid(top, rows, given)

    def _sweep(self, alphas: Array, start: Optimum) -> list[Optimum]:
        last = _Expansion(start.params, *self._shifted(self.basis @ start.params))
        fits = []
        for alpha in alphas:
            fit, last = _climb(self._shifted, self.basis, alpha * self.weights, last)
            fits.append(fit)
        return fits

    def follow(self, alphas: Array) -> list[Optimum]:
        """The fit at each of the decreasing `alphas`, each starting from its neighbour."""
        from_full = self._sweep(alphas[::-1], self.full)[::-1]
        if self.problem.concave:
            return from_full
        from_null = self._sweep(alphas, self.null)

        def merit(alpha: float, fit: Optimum) -> float:
            return fit.value - alpha * float(self.weights @ np.abs(fit.params))

        # Within rounding, the two are the same fit.
        return [
            first if merit(alpha, first) >= merit(alpha, second) - 1e-12 else second
            for alpha, first, second in zip(alphas, from_full, from_null)
        ]

    def follow_to_null(self, alphas: Array) -> tuple[Array, list[Optimum]]:
        """Follow the path, adding larger penalties until all penalised coefficients are zero.

        If the criterion is not concave, another local maximum can beat the null fit even at the
        largest penalty of the grid.
        """
        fits = self.follow(alphas)
        while fits[0].params[self.problem.penalized].any():
            alphas = np.insert(alphas, 0, 1.5 * alphas[0])
            fits.insert(0, self._solve(alphas[0] * self.weights, fits[0].params))
        return alphas, fits


def index_lasso(
    problem: IndexProblem,
    theta: Array,
    h: float,
    transform: Array,
    origin: Array,
    masks: tuple[Array, Array],
) -> LassoProblem:
    """A smoothed criterion with its maximum at `theta`, in the coordinates ``t = theta / h``.

    The parameters are ``transform @ theta + origin``, and `masks` says which are free and
    penalised.
    """

    def objective(rows: Any) -> Objective:
        part = problem.take(rows)

        def at(t: Array) -> tuple[float, Array, Array]:
            values, gradients, hessians = part.evaluate(t[None] * h, h)
            return values[0], gradients[0] * h, hessians[0] * h**2

        return at

    # The criterion is not a log-likelihood. Dividing by the expected gain from an irrelevant
    # regressor, as in Takeuchi's criterion, puts it on the scale that the BIC penalty assumes.
    meat = cross(problem.scores(theta, h, slice(None)))
    gain = np.trace(np.linalg.solve(-problem.hessian(theta, h), meat)) / len(theta)
    return LassoProblem(
        objective=objective,
        losses=lambda t, rows: -problem.at(t * h, h, rows)[0],
        deviance=lambda value: -2 * value / gain,
        start=theta / h,
        transform=transform * h,
        origin=origin,
        concave=False,
        free=masks[0],
        penalized=masks[1],
    )


def assign_folds(strata: Array, groups: Array | None, folds: int, seed: Seed) -> Array:
    """Assign observations to folds at random within strata, or assign whole groups."""
    if groups is not None:
        return assign_folds(np.zeros(groups.max() + 1), None, folds, seed)[groups]
    smallest = np.unique(strata, return_counts=True)[1].min()
    if smallest < folds:
        raise DataError(
            f"folds={folds} needs at least {folds} observations (or clusters), and that many of "
            f"each outcome in a binary model; got {smallest}. Use fewer folds."
        )
    shuffled = generator(seed).permutation(len(strata))
    assigned = np.empty(len(strata), dtype=int)
    assigned[shuffled[np.argsort(strata[shuffled], kind="stable")]] = np.arange(len(strata)) % folds
    return assigned


def cross_validate(
    problem: Lasso, alphas: Array, assigned: Array, weights: Array, progress: bool
) -> tuple[Array, Array]:
    """The mean held-out loss at each penalty, and its standard error across the folds.

    Each fold finds its own adaptive weights, so that nothing leaks from the held-out data.
    """
    folds = int(assigned.max()) + 1
    fold_losses = []
    fold_weights = []
    for fold in track(range(folds), "Cross-validation", progress):
        held = np.flatnonzero(assigned == fold)
        losses = problem.held_out(np.flatnonzero(assigned != fold), held, alphas)
        fold_losses.append([np.average(loss, weights=weights[held]) for loss in losses])
        fold_weights.append(weights[held].sum())
    with np.errstate(invalid="ignore"):  # A held-out observation can have zero likelihood.
        mean = np.average(fold_losses, axis=0, weights=fold_weights)
        variance = np.average((np.array(fold_losses) - mean) ** 2, axis=0, weights=fold_weights)
    if not np.isfinite(mean).any():
        raise FitError(
            "Every held-out loss is infinite, so cross-validation cannot choose a penalty. Use "
            "alpha='bic' or the default link."
        )
    return mean, np.sqrt(variance / (folds - 1))
