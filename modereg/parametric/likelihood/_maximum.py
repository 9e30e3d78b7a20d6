"""Maximise the parametric likelihood, in whitened coordinates.

Newton's method solves the score equations of Aristodemou (2014, section 3.2), generalised to any
family. The Gamma equations are rederived, because the printed ones have Gamma(phi) in place of
Gamma(1 + phi).
"""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..._errors import FitError
from ..._typing import Array
from ...numerics._linalg import cross, invert
from ...optimize._newton import Optimum, maximize
from ..families._catalogue import FAMILIES
from ._likelihood import Block, Likelihood, Totals, link_of

MAXITER = 200

PILOT_ROWS = 20_000  # A pilot fit this large is a few Newton steps from the full-sample fit.
PILOT_STEPS = 40  # Enough for a fit that only provides starting values.
# Thresholds, on the scale of log phi, that signal that no maximum exists. The search stops at the
# first of each pair. If it has not converged, the second decides which cause is reported.
_EDGE_REACHED = -11  # phi is 2e-5: the mode is on the boundary of the support.
_EDGE_NEAR = -9
_EXACT_REACHED = 50  # phi is 5e21: the residuals are 1e-11 of the response.
_EXACT_NEAR = 30
_LIMIT_REACHED = 20  # The logit at which a shape with regressors is 2e-9 from its limit.
# The grid step for a shape whose profile likelihood has several maxima. Maxima closer than this
# give the same fit to two digits.
_PROFILE_STEP = 0.05
_PROFILE_DROP = 0.5  # The fall in log-likelihood one standard error from the best point so far.
_ROWS_PER_COLUMN = 100  # A subsample with fewer could have a maximum that is a spike.
LOOSE = 3000.0  # The slack of a fit that only provides a start: its last step is below 0.03.
_DISTINCT = 0.03
# In standard deviations. By Sheppard's correction, such rounding adds at most 5% to the variance.
_NARROW = 0.75
_EXACT = (
    "The model fits some or all values of {response!r} exactly, so the precision is infinite and "
    "the likelihood has no maximum. Check for a regressor that is a function of the response, "
    "and for a category of the precision model with too few observations."
)


def link_unit(likelihood: Likelihood, y: Array) -> float:
    """The step in the linear predictor that matches a unit step under the default link."""
    y = y[np.isfinite(y)] if np.isinf(y.min()) else y  # Left censoring on the real line.
    unit = likelihood.family.unit(y)
    if likelihood.link == likelihood.family.link:
        return unit
    middle = np.median(y, keepdims=True)
    with np.errstate(all="ignore"):
        slope = link_of(likelihood.link).deriv(middle) / likelihood.family.location(middle)[1]
    return unit * float(np.nan_to_num(np.abs(slope), nan=1.0, posinf=1.0).item())


def coordinates(likelihood: Likelihood, y: Array, whiteners: dict[str, Array]) -> Array:
    """The matrix that maps the solver's coordinates to the parameters."""
    mode = whiteners["exog"] * link_unit(likelihood, y)
    varying = whiteners.get("shape", np.eye(0))
    constant = np.eye(len(likelihood.constant_shapes))
    return block_diag(mode, whiteners.get("precision", np.eye(1)), varying, constant)


def least_squares(x: Array, target: Array, weights: Array | None) -> Array:
    return np.linalg.lstsq(cross(x, weights), cross(x, weights, target), rcond=None)[0]


def _shape_params(likelihood: Likelihood, rows: Block, shapes: tuple[float, ...]) -> Array:
    """The parameters that give every observation these values of the shape parameters."""
    if rows.v is None:
        return np.array(shapes)
    level = least_squares(rows.v, np.ones(len(rows.y)), rows.weights)
    return np.append(level * likelihood.family.shapes[0].to_index(shapes[0]), shapes[1:])


@np.errstate(all="ignore")
def rough_start(
    likelihood: Likelihood, rows: Block, response: str, shapes: tuple[float, ...] | None = None
) -> Array:
    """Starting values by least squares on the link scale, shrunk towards a constant if invalid."""
    weights = rows.weights
    ones = np.ones(len(rows.y))
    target = linked_response(likelihood, rows)
    fitted = least_squares(rows.x, target, weights)
    flat = least_squares(rows.x, ones * np.median(target), weights)
    betas = (share * fitted + (1 - share) * flat for share in (1.0, 0.5, 0.0))
    return first_valid_start(likelihood, ((beta, rows) for beta in betas), response, shapes)[0]


@np.errstate(all="ignore")
def linked_response(likelihood: Likelihood, rows: Block) -> Array:
    """The response on the scale of the linear predictor, less any offset."""
    target = np.nan_to_num(link_of(likelihood.link)(rows.y), nan=0.0, posinf=0.0, neginf=0.0)
    return target if rows.offset is None else target - rows.offset


@np.errstate(all="ignore")
def first_valid_start(
    likelihood: Likelihood,
    guesses: Iterable[tuple[Array, Block]],
    response: str,
    shapes: tuple[float, ...] | None = None,
) -> tuple[Array, int]:
    """Full starting values for the first valid guess at the coefficients, and its position."""
    family = likelihood.family
    shapes = family.starts[0] if shapes is None else shapes
    for position, (beta, rows) in enumerate(guesses):
        ones = np.ones(len(rows.y))
        level = np.ones(1) if rows.z is None else least_squares(rows.z, ones, rows.weights)
        rest = _shape_params(likelihood, rows, shapes)
        m = likelihood.row_parameters(np.concatenate([beta, level, rest]), rows)[0]
        variance = np.average((family.location(rows.y)[0] - m) ** 2, weights=rows.weights)
        if variance < 1e-20 * family.unit(rows.y) ** 2:  # The residuals are rounding errors.
            raise FitError(_EXACT.format(response=response))
        variance /= family.variance_ratio(*shapes)
        s = np.log(family.start_precision(variance, float(np.mean(m))))
        # A lower precision keeps an outlier's density from underflowing, and a higher one ensures
        # that the log-t has a mode.
        for looser in (0, 2, 6, -2):
            start = np.concatenate([beta, level * (s - looser), rest])
            if np.isfinite(likelihood.totals(start, rows).value):
                return start, position
    raise FitError(
        f"No starting values give every observation of {response!r} a mode inside the family's "
        "support and a finite likelihood. Use the family's default link, add an intercept, check "
        "for extreme values, or pass start_params."
    )


def _subsample(rows: Block, count: int) -> Block:
    return rows.take(np.sort(np.random.default_rng(0).choice(len(rows.y), count, replace=False)))


def _at_midpoints(likelihood: Likelihood, rows: Block) -> Block:
    """The rows with their bounded intervals taken as exact values, if nearly all are narrow."""
    if rows.since is None or rows.until is None or rows.censored is None:
        return rows
    target, link = linked_response(likelihood, rows), link_of(likelihood.link)
    spread = np.std(target - rows.x @ least_squares(rows.x, target, rows.weights))
    with np.errstate(all="ignore"):
        is_narrow = np.abs(link(rows.until) - link(rows.since)) < _NARROW * spread
    family = likelihood.family
    is_bounded = (rows.since > family.lower_end) & (rows.until < family.upper_end)
    if is_bounded.mean() < 0.5 or is_narrow[is_bounded].mean() < 0.9:
        return rows
    return rows._replace(censored=rows.censored & ~is_bounded)


def _screened_starts(likelihood: Likelihood, rows: Block, response: str) -> list[Array]:
    """The distinct maxima that the family's starts reach in simpler data; none if that is unsafe.

    Those data are a subsample, or have midpoints in place of intervals. The maxima are usually all
    one, and then the actual data are searched once, from close by.
    """
    columns = sum(1 if part is None else part.shape[1] for part in (rows.x, rows.z, rows.v))
    count = max(likelihood.family.screening_rows, _ROWS_PER_COLUMN * columns)
    part = _at_midpoints(likelihood, rows) if len(rows.y) >= count else rows
    if likelihood.family.screening_rows and len(rows.y) >= 5 * count:
        part = _subsample(part, count)
    if part is rows:
        return []
    found: list[Array] = []
    for shapes in likelihood.family.starts:
        try:
            start = rough_start(likelihood, part, response, shapes)
            optimum = fit_rows(likelihood, part, response, start, PILOT_STEPS, LOOSE)
        except FitError:
            return []
        if not optimum.converged:  # For example, the subsample lacks a rare category.
            return []
        if all(np.abs(optimum.params - other).max() > _DISTINCT for other in found):
            found.append(optimum.params)
    return found


def _start(likelihood: Likelihood, rows: Block, response: str) -> Array:
    """Starting values from a fit to a subsample or a nested family, or else `rough_start`."""
    candidates = []
    simpler: list[tuple[Likelihood, Block, Any]]
    if len(rows.y) >= 5 * PILOT_ROWS:
        simpler = [(likelihood, _subsample(rows, PILOT_ROWS), ())]
    else:
        simpler = [
            (
                Likelihood(FAMILIES[name], likelihood.link),
                rows._replace(v=None),
                _shape_params(likelihood, rows, shapes),
            )
            for name, shapes in likelihood.family.special_cases.items()
        ]
    for model, part, shape in simpler:
        try:
            optimum = fit_rows(
                model, part, response, slack=LOOSE if model.family.screening_rows else 1
            )
        except FitError:
            continue
        if optimum.converged:
            candidates.append((optimum.value, np.append(optimum.params, shape)))
    if not candidates:
        return rough_start(likelihood, rows, response)
    return max(candidates, key=lambda candidate: candidate[0])[1]


def best_start(
    likelihood: Likelihood, rows: Block, run: Callable[[Any], Optimum], starts: Sequence[Any] = ()
) -> Optimum:
    """The best of the maxima that `run` finds from `starts`, or the family's starting shapes."""

    def merit(optimum: Optimum) -> tuple[bool, bool, float]:
        return optimum.converged, not likelihood.degenerate(optimum.params, rows), optimum.value

    optima = []
    for start in starts or likelihood.family.starts:
        try:
            optima.append(run(start))
        except FitError as error:
            failure = error
    if not optima:
        raise failure
    return max(optima, key=merit)


def fit_rows(
    likelihood: Likelihood,
    rows: Block,
    response: str,
    start: Array | None = None,
    maxiter: int = MAXITER,
    slack: float = 1.0,
) -> Optimum:
    """Maximise the likelihood for data in memory."""
    if rows.until is not None:  # The probability of an interval costs far more than a sort.
        rows = rows.collapsed()

    def run(start: Array) -> Optimum:
        return fit_totals(
            likelihood, lambda t: likelihood.totals(t, rows), response, start, maxiter, slack
        )

    starts = likelihood.family.starts
    if start is None and len(starts) > 1 and len(rows.y) < 5 * PILOT_ROWS:
        if screened := _screened_starts(likelihood, rows, response):
            with contextlib.suppress(FitError):
                if (optimum := best_start(likelihood, rows, run, screened)).converged:
                    return optimum
        return best_start(
            likelihood, rows, lambda own: run(rough_start(likelihood, rows, response, own))
        )
    optimum = run(_start(likelihood, rows, response) if start is None else start)
    if np.isfinite(optimum.value):
        return optimum
    return run(rough_start(likelihood, rows, response))


def _search_profile(
    climb: Callable[[Array, float | None], Optimum], best: Optimum, position: int, totals: Totals
) -> Optimum:
    """The highest maximum near `best`, by a search along one parameter's profile likelihood.

    `climb` maximises from given starting values, with that parameter either fixed at a value or
    free. `totals` is evaluated at `best`.
    """
    if information_inverse(totals.hessian, False)[position, position] < _PROFILE_STEP**2:
        return best  # The first step would end the search.
    first = best
    for side in (-1, 1):
        point = first
        rising = False
        place = side * np.floor(side * first.params[position] / _PROFILE_STEP)
        while point.converged and (best.value - point.value) * totals.weight < _PROFILE_DROP:
            place += side
            before, point = point, climb(point.params, place * _PROFILE_STEP)
            # The search has passed a local maximum.
            if rising and not point.value > before.value + 1e-12:
                other = climb(before.params, None)
                best = other if other.converged and other.value > best.value + 1e-10 else best
            rising = point.value > before.value + 1e-12
            if point.params[position] == before.params[position]:  # The parameter is at its limit.
                break
    return best


def fit_totals(
    likelihood: Likelihood,
    totals: Callable[[Array], Totals],
    response: str,
    start: Array,
    maxiter: int,
    slack: float = 1.0,
) -> Optimum:
    """Maximise a log-likelihood given as a sum, or raise FitError if it has no maximum."""
    seen: list[Totals] = []
    family = likelihood.family
    first = len(start) - len(likelihood.constant_shapes)
    idle: list[dict[int, float]] = [{}]  # The unidentified shape parameters at each point tried.

    def objective(params: Array) -> tuple[float, Array, Array]:
        sums = totals(params)
        if np.isfinite(sums.value):
            seen.append(sums)
            idle.append(likelihood.idle(params))
        return sums.means()

    def drifting() -> bool:
        before, last = seen[-2:]
        stalled = abs(last.value - before.value) < 1e-6 * last.weight
        at_edge = stalled and last.clearance < _EDGE_REACHED
        at_limit = stalled and last.top_logit > _LIMIT_REACHED
        exact = last.top_precision > _EXACT_REACHED
        return at_edge or at_limit or exact or (all(idle[-3:]) and not pinned)

    limits = likelihood.limits(len(start))
    pinned = False
    optimum = maximize(
        objective,
        start if limits is None else np.clip(start, *limits),
        maxiter,
        drifting,
        slack=slack,
        limits=limits,
    )
    if limits is not None and family.rough_shape and optimum.converged:
        low, high = limits
        rough = first - likelihood.shape_columns  # With regressors, this is the intercept.

        def climb(start: Array, value: float | None) -> Optimum:
            ends = low.copy(), high.copy()
            if value is not None:
                ends[0][rough] = ends[1][rough] = np.clip(value, low[rough], high[rough])
            # A point on the profile needs only a loose tolerance.
            loose = 1.0 if value is None else 1000.0
            return maximize(objective, np.clip(start, *ends), PILOT_STEPS, slack=loose, limits=ends)

        optimum = _search_profile(climb, optimum, rough, seen[-1])
    if limits is not None and (neutral := likelihood.idle(optimum.params)):
        # A shape parameter with no effect leaves the others unidentified, so all are held fixed.
        pinned = True
        start = optimum.params.copy()
        start[list(neutral)] = list(neutral.values())
        limits[0][first:] = limits[1][first:] = start[first:]
        optimum = maximize(objective, start, maxiter, drifting, slack=slack, limits=limits)
    # Too few iterations to diagnose the cause.
    cut_short = optimum.iterations == maxiter and maxiter < 20
    if optimum.converged or not seen or cut_short:
        return optimum
    best = max(seen, key=lambda sums: sums.value)
    if best.top_precision > _EXACT_NEAR:
        raise FitError(_EXACT.format(response=response))
    if best.top_logit > _LIMIT_REACHED:
        raise FitError(
            f"For some observations of {response!r}, the shape parameter {family.shapes[0].name} "
            "tends to a limit of its range, so the coefficients of shape= have no finite "
            "estimate. Use fewer terms in shape=, or omit it."
        )
    if best.clearance < _EDGE_NEAR:
        advice = "parametricmode(..., family='lognormal') or, for uncensored data, kernelmode"
        if family.name in ("lognormal", "beta"):
            advice = "a quantile regression, zqr, which needs no interior mode"
        raise FitError(
            f"The mode of {response!r} is at {family.edge}, on the boundary of the support, for "
            f"some or all observations. The fitted {family.name} density decreases from there. "
            "This family needs an interior mode, so the coefficients have no finite estimate. "
            f"Try {advice}."
        )
    return optimum


def information_inverse(hessian: Array, converged: bool, held: Iterable[int] = ()) -> Array:
    """The inverse of the negative Hessian, made positive definite if the fit did not converge.

    The rows and columns of the `held` parameters are zero.
    """
    if held:
        free = np.ix_(*[np.delete(np.arange(len(hessian)), list(held))] * 2)
        inverse = np.zeros_like(hessian)
        inverse[free] = information_inverse(hessian[free], converged)
        return inverse
    if converged:
        return invert(-hessian, "The information matrix")
    values, vectors = np.linalg.eigh(-hessian)
    # The floor keeps the variance finite where the likelihood is flat. Such a fit issues a warning.
    values = np.maximum(np.abs(values), 1e-13 * np.abs(values).max())
    return (vectors / values) @ vectors.T
