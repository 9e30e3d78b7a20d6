"""A deterministic global search for smoothed criteria of a linear index.

The kernel mode and the binary quantile estimators both maximise a sum of
``g((offset + x'theta) / h)``, which has more local maxima the smaller the bandwidth h is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..numerics._linalg import BLOCK_ROWS, cross, rotate, row_blocks

# The criterion g and two derivatives, given the scaled indices and the observations' labels.
Terms = Callable[[Array, Array], tuple[Array, Array, Array]]


@dataclass(frozen=True)
class IndexProblem:
    """The data of a criterion. `x` is whitened, so a unit step moves the index by about one."""

    terms: Terms
    x: Array
    offset: Array
    labels: Array
    weights: Array  # They add up to one, which makes the criterion a mean.

    @property
    def is_wide(self) -> bool:
        """Whether there are so many regressors that computing Hessians dominates the run time."""
        rows, k = self.x.shape
        return k >= 20 and rows * k * k > 3e6

    def take(self, rows: Array | slice, weights: Array | None = None) -> "IndexProblem":
        weights = self.weights[rows] if weights is None else weights
        parts = {name: getattr(self, name)[rows] for name in ("offset", "labels")}
        return replace(
            self, x=np.asfortranarray(self.x[rows]), weights=weights / weights.sum(), **parts
        )

    def at(self, points: Array, h: float, rows: slice = slice(None)) -> tuple[Array, Array, Array]:
        """Each observation's criterion and derivatives, at one point or each row of `points`."""
        return self.terms((points @ self.x[rows].T + self.offset[rows]) / h, self.labels[rows])

    def evaluate(self, points: Array, h: float) -> tuple[Array, Array, Array]:
        """The criterion, gradient and Hessian at each row of `points`."""
        count, k = points.shape
        if self.is_wide:
            parts = zip(*(self._evaluate_near(point, h) for point in points))
            values, gradients, hessians = map(np.array, parts)
            return values, gradients, hessians
        values = np.zeros(count)
        gradients = np.zeros((count, k))
        hessians = np.zeros((count, k, k))
        for rows in row_blocks(len(self.x), max(BLOCK_ROWS // count, 256)):
            x = self.x[rows]
            weights = self.weights[rows]
            value, first, second = self.at(points, h, rows)
            weighted = x.T * weights
            values += value @ weights
            gradients += first @ weighted.T
            # With many points, it is cheaper to form each observation's outer product once.
            if count > k:
                outer = (weighted[:, None] * x.T).reshape(k * k, -1)
                hessians += (second @ outer.T).reshape(-1, k, k)
            else:
                hessians += (second[:, None] * weighted) @ x
        return values, gradients / h, hessians / h**2

    def _evaluate_near(self, point: Array, h: float) -> tuple[float, Array, Array]:
        """Evaluate one point, omitting observations that add negligibly to the Hessian."""
        value, first, second = self.at(point, h)
        second = second * self.weights
        near = np.flatnonzero(np.abs(second) > 1e-10 * np.abs(second).max())
        rows = near if 2 * len(near) < len(second) else slice(None)
        hessian = cross(self.x[rows], second[rows])
        return float(value @ self.weights), (first * self.weights) @ self.x / h, hessian / h**2

    def hessian(self, point: Array, h: float) -> Array:
        """The criterion's Hessian at one point."""
        return self.evaluate(point[None], h)[2][0]

    def scores(self, point: Array, h: float, rows: slice) -> Array:
        """The score of each observation: the gradient of its contribution to the criterion."""
        return self.x[rows] * (self.at(point, h, rows)[1] * self.weights[rows] / h)[:, None]


# Cheap starting values for a search with many regressors, where a Hessian costs dozens of
# gradients.
#
# The method is gradient ascent with momentum, in single precision and with the criterion's
# derivative looked up in a table. Random perturbations of decreasing size let the points leave
# shallow maxima (simulated annealing). Newton's method then refines the best points on the exact
# criterion.

_REACH = 8  # Beyond this many bandwidths, an observation's derivative is treated as zero.
_FINE = 256  # Table entries per bandwidth.
# These constants affect only the starting values. They gave the highest maxima in simulations.
_MOMENTUM = 0.9
_STEP = 2.0  # A multiple of the step size that is safe without momentum, given the curvature bound.
_LONGEST = 0.7  # In bandwidths.
_HEAT = 10.0


def anneal(
    problem: IndexProblem, starts: Array, h: float, steps: int, seed: int | None = None
) -> Array:
    """Run gradient ascent from each of `starts`, and return the end points.

    With a `seed`, the steps are randomly perturbed, and all the starting values must be equal.
    """
    count, k = starts.shape
    center = starts[0]
    z = (problem.x @ center + problem.offset) / h
    _, first, second = problem.terms(z, problem.labels)
    # The points move by a few bandwidths at most, so distant observations play no part.
    rows = np.flatnonzero(np.abs(z) < _REACH) if seed is not None else np.arange(len(z))
    x = problem.x[rows]
    weights = problem.weights[rows]
    # In these coordinates the curvature is at most one, and a step is in bandwidths.
    bound = cross(x, weights * np.abs(second[rows]))
    values, axes = np.linalg.eigh(bound)
    root = axes / np.sqrt(np.maximum(values, 1e-3 * values[-1]) + 1e-300) @ axes.T
    forward = (_FINE * root @ x.T).astype(np.float32)
    backward = (_STEP * root @ x.T * weights).astype(np.float32).T

    # The criterion depends on a label only through its sign, so the table has two halves.
    grid = (np.arange(2 * _REACH * _FINE) + 0.5) / _FINE - _REACH
    ends = (problem.labels.min(), problem.labels.max())
    table = np.concatenate([problem.terms(grid, np.full(len(grid), end))[1] for end in ends])
    table = table.astype(np.float32)
    halves = len(grid) * (problem.labels[rows] > 0)
    places = (_FINE * (z[rows] + _REACH)).astype(np.float32)

    # Spurious peaks in the criterion are about as high as the noise in its gradient.
    temperature = (seed is not None) * _HEAT * np.linalg.norm(problem.weights * first) / k
    kick = np.sqrt(2 * _STEP * (1 - _MOMENTUM) * temperature)
    longest = _LONGEST * np.sqrt(weights @ np.abs(second[rows]) + 1e-300)
    rng = np.random.default_rng(seed or 0)
    points = np.linalg.solve(root, (starts - center).T / h).T
    speeds = np.zeros_like(points)
    for step in range(steps):
        scaled = points.astype(np.float32) @ forward
        scaled += places
        cells = np.clip(scaled, 0, len(grid) - 1, out=scaled).astype(np.intp)
        cells += halves
        speeds = _MOMENTUM * speeds + table.take(cells, mode="clip") @ backward
        cooling = max(1 - 1.2 * step / steps, 0)  # The last sixth has no perturbations.
        speeds += kick * np.sqrt(cooling) * rng.standard_normal((count, k))
        # No step moves the index of nearby observations by more than a fraction of a bandwidth.
        speeds /= np.maximum(np.linalg.norm(speeds, axis=1, keepdims=True) / longest, 1)
        points += speeds
    return center + h * points @ root


# Larger data sets are searched on a subsample of this size, and then refined locally.
_SEARCH_ROWS = 10_000
_SAME = 0.02  # Points closer than this many bandwidths count as one.
_ANNEALING_STEPS = 130
# Maximum rounds of scattered starting values. The search ends at the first round without
# improvement.
_ROUNDS = 5


class Climb(NamedTuple):
    """The stopping rule of a local maximisation."""

    tolerance: float  # The step length that counts as convergence, in bandwidths.
    steps: int


NARROWING = Climb(0.05, 10)  # Halving the bandwidth moves a maximum little.
RANKING = Climb(1e-3, 30)  # Enough to tell which maximum is the best.
POLISHING = Climb(1e-7, 100)


class LocalMaxima(NamedTuple):
    """Distinct end points of the ascent, the best first."""

    points: Array
    values: Array
    converged: Array


def _distinct(peaks: LocalMaxima, h: float) -> Array:
    """The positions, best first, of the points that have no better one close by."""
    order = np.argsort(-peaks.values, kind="stable")
    points = peaks.points[order]
    close = np.abs(points[:, None] - points).max(axis=2) < _SAME * h
    return order[~np.tril(close, -1).any(axis=1)]


def _trusted_steps(gradients: Array, hessians: Array, radii: Array) -> tuple[Array, Array]:
    """Ascent steps no longer than their `radii`, and whether each is an unmodified Newton step.

    Each curvature is bounded below by ``|gradient| / radius``, which bounds the Levenberg-Marquardt
    shift of a trust region (More and Sorensen 1983). Truncating the Newton step instead would
    follow only the flattest direction, and let rounding error decide which maximum is reached.
    """
    curvatures, axes = np.linalg.eigh(-hessians)
    least = np.linalg.norm(gradients, axis=1) / radii + 1e-300
    along = np.einsum("pji,pj->pi", axes, gradients)
    along /= np.maximum(np.abs(curvatures), least[:, None])
    return np.einsum("pij,pj->pi", axes, along), curvatures[:, 0] > least


def climb(
    evaluate: Callable[[Array, Array], tuple[Array, Array, Array]],
    starts: Array,
    h: float,
    until: Climb,
    merge: bool,
) -> LocalMaxima:
    """Newton's method from all starts at once, each in its own trust region.

    `evaluate` takes points and the positions of their starts. With `merge`, a start is dropped when
    it joins a better one.
    """
    tolerance, maxiter = until
    points = np.array(starts, dtype=float, ndmin=2)
    active = np.arange(len(points))
    values, gradients, hessians = evaluate(points, active)
    # The criterion's features are about a bandwidth wide, so that is the first radius.
    radii = np.full(len(points), h)
    converged = np.zeros(len(points), dtype=bool)
    kept = np.ones(len(points), dtype=bool)
    for _ in range(maxiter):
        steps, is_newton = _trusted_steps(gradients[active], hessians[active], radii[active])
        lengths = np.linalg.norm(steps, axis=1)
        done = is_newton & (lengths < tolerance * h)
        points[active[done]] += steps[done]
        converged[active[done]] = True
        # On a plateau, or in a corner of the criterion, there is nothing more to gain.
        slopes = np.linalg.norm(gradients[active], axis=1)
        moving = ~done & (slopes * h > 1e-16) & (radii[active] > 1e-3 * tolerance * h)
        active = active[moving]
        steps = steps[moving]
        lengths = lengths[moving]
        if not len(active):
            break
        trials = points[active] + steps
        found = evaluate(trials, active)
        better = found[0] >= values[active] - 1e-15  # Ignore a decrease within rounding error.
        # The usual trust-region rule: double after a gain, and quarter after a loss.
        radii[active] = np.where(better, np.maximum(radii[active], 2 * lengths), lengths / 4)
        for store, new in zip((points, values, gradients, hessians), (trials, *found)):
            store[active[better]] = new[better]
        if merge and kept.sum() > 1:
            alive = np.flatnonzero(kept)
            kept[:] = False
            kept[alive[_distinct(LocalMaxima(points[alive], values[alive], converged), h)]] = True
            active = active[kept[active]]
    return LocalMaxima(points[kept], values[kept], converged[kept])


def newton_ascent(
    problem: IndexProblem, starts: Array, h: float, until: Climb = POLISHING
) -> LocalMaxima:
    """The distinct maxima that `climb` reaches."""
    peaks = climb(lambda points, _: problem.evaluate(points, h), starts, h, until, True)
    return _best_first(peaks, h)


def _best_first(peaks: LocalMaxima, h: float) -> LocalMaxima:
    order = _distinct(peaks, h)
    return LocalMaxima(*(part[order] for part in peaks))


def _joined(first: LocalMaxima, second: LocalMaxima, h: float) -> LocalMaxima:
    return _best_first(LocalMaxima(*map(np.concatenate, zip(first, second))), h)


def halving_widths(h: float, wide: float) -> list[float]:
    """Bandwidths that halve from about `wide` to twice `h`. Twelve span a ratio of 4,096."""
    return [h * 2**power for power in range(min(int(np.log2(max(wide / h, 2))), 12), 0, -1)]


def _narrowed(problem: IndexProblem, starts: Array, h: float, wide: float) -> list[Array]:
    """The maxima as the bandwidth shrinks from `wide`, where there are few, towards `h`."""
    stages = [starts]
    for width in halving_widths(h, wide):
        stages.append(newton_ascent(problem, stages[-1], width, NARROWING).points)
    return stages


def scattered_starts(center: Array, h: float, wide: float, count: int, turn: int = 0) -> Array:
    """Starting values in fixed directions around `center`, from one bandwidth to `wide` away."""
    directions = np.random.default_rng(turn).standard_normal((count // 2, len(center)))
    radii = np.geomspace(h, max(wide, 4 * h), count // 2)
    steps = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
    return center + np.concatenate([steps, -steps])


def thinned(rows: int) -> Array | slice:
    """The observations to search on: all of them, or a fixed subsample of a large data set."""
    if rows <= 2 * _SEARCH_ROWS:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(rows, _SEARCH_ROWS, replace=False))


def own_axes(x: Array, weights: Array, z: Array) -> Array:
    """Orthonormal axes for whitened regressors, from the indices `z` in bandwidths.

    A search that scatters its starting values along these axes reaches the same maximum however the
    regressors are coded. Any functions of the index would do; sines of increasing frequency are
    nearly linearly independent.
    """
    rows = thinned(len(x))
    waves = np.sin(np.outer(z[rows], np.arange(1, x.shape[1] + 1)))
    axes, triangle = np.linalg.qr(cross(x[rows], weights[rows], waves))
    return axes * np.copysign(1, triangle.diagonal())


def _best(problem: IndexProblem, points: Array, h: float, count: int) -> Array:
    return points[np.argsort(-problem.at(points, h)[0] @ problem.weights, kind="stable")[:count]]


def _search_narrow(
    problem: IndexProblem, starts: Array, h: float, wide: float, effort: int
) -> LocalMaxima:
    """Carry out `search` by Newton's method, for few observations and regressors."""
    stages = _narrowed(problem, starts, h, wide)
    peaks = newton_ascent(problem, np.concatenate(stages), h, RANKING)
    far = max(wide, 1.5 * float(np.linalg.norm(starts[0])))
    for turn in range(_ROUNDS):
        best = peaks.points[0]
        # If the data mix two lines, least squares (the last start) lies between them.
        opposite = 2 * starts[-1] - best
        scattered = np.vstack([scattered_starts(best, h, far, effort, turn), opposite])
        peaks = _joined(peaks, newton_ascent(problem, scattered, h, RANKING), h)
        if np.abs(peaks.points[0] - best).max() < _SAME * h:
            break
    final = newton_ascent(problem, peaks.points[:1], h)
    rest = LocalMaxima(*(part[1:] for part in peaks))
    return _joined(final, rest, h)


def _search_wide(
    problem: IndexProblem, starts: Array, h: float, wide: float, effort: int
) -> LocalMaxima:
    """Carry out `search` by annealing, for many regressors, with Newton's method at the end."""
    points = starts
    for width in halving_widths(h, wide):
        points = _best(
            problem, np.vstack([anneal(problem, points, width, 12), points]), width, len(points)
        )
    leaders = _best(problem, np.vstack([anneal(problem, points, h, 25), points]), h, 1)
    for turn in range(_ROUNDS):
        best = leaders[0]
        copies = np.tile(best, (max(effort // 2, 2), 1))
        annealed = anneal(problem, copies, h, _ANNEALING_STEPS, turn)
        leaders = _best(problem, np.vstack([leaders, annealed]), h, 2)
        if np.linalg.norm(leaders[0] - best) < 5 * _SAME * h:
            break
    return newton_ascent(problem, leaders, h)


def search(
    problem: IndexProblem, starts: Array, h: float, wide: float, effort: int = 32
) -> LocalMaxima:
    """Look for the global maximum.

    The bandwidth shrinks from `wide`, the scale of the noise in the index. Then `effort` new
    starting values are scattered around the best point, and this is repeated while the best point
    improves. A large data set is searched on a subsample, whose best points are then refined on all
    observations.
    """
    rows = thinned(len(problem.x))
    if not isinstance(rows, slice):
        # A subsample needs a wider bandwidth, at the usual rate n^(-1/5), to be as smooth.
        sample_h = h * (len(problem.x) / len(rows)) ** 0.2
        leaders = search(problem.take(rows), starts, sample_h, wide, effort // 2).points[:2]
        return newton_ascent(problem, _narrowed(problem, leaders, h, sample_h)[-1], h)
    axes = own_axes(problem.x, problem.weights, (problem.x @ starts[0] + problem.offset) / h)
    turned = replace(problem, x=rotate(problem.x, axes))
    method = _search_wide if problem.is_wide else _search_narrow
    peaks = method(turned, starts @ axes, h, wide, effort)
    return peaks._replace(points=peaks.points @ axes.T)
