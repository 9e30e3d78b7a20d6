"""The log probability of a tail or an interval, with its derivatives.

Where m is a location parameter, the derivatives in m follow from the density. The incomplete Gamma
and Beta functions have no closed-form derivatives in their shape parameters, so the other
derivatives are central differences. With constant precision, the tail probability depends only on
the distance from m, and is tabulated once for all observations.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._typing import Array
from ..families._family import Family

# Central differences then have errors near 1e-8 (gradient) and 1e-7 (Hessian).
_STEP = 4e-4
_TINY = 1e-250  # Near underflow, the incomplete Gamma and Beta functions lose accuracy.
# Far in the tail the log density is nearly linear, so these few nodes integrate it to rounding
# error.
_NODES, _NODE_WEIGHTS = np.polynomial.laguerre.laggauss(12)

# The table is evenly spaced in asinh(distance / _EVEN), with distances in units of `Family.width`.
_EVEN = 3.0
_REACH = 3.5  # The table spans 50 widths on each side of m.
_CELLS = 1600  # Central cells span 1/80 of a width, where cubics are accurate to about 1e-9.
_MANY_ROWS = 1500  # With fewer observations, the table costs more time than it saves.
# Maps the values of a cubic at -1, 0, 1 and 2 to its coefficients.
_CUBIC = np.linalg.inv(np.vander([-1.0, 0, 1, 2], increasing=True))


def take(values: Sequence[Any], rows: Any) -> list[Any]:
    """Select `rows` from each parameter that varies by observation, leaving scalars unchanged."""
    return [value[rows] if np.ndim(value) else value for value in values]


def pairs(count: int) -> list[tuple[int, int]]:
    """The order of second derivatives: the upper triangle by rows."""
    return list(itertools.combinations_with_replacement(range(count), 2))


def _log_density(family: Family, u: Array, params: Sequence[Any]) -> Array:
    """The log density of the response, transformed to the scale of m."""
    y = family.value_at(u)
    return family.logpdf(y, *params).value - np.log(family.location(y)[1])


def _log_far_tail(family: Family, end: Array, upper: bool, params: Sequence[Any]) -> Array:
    """The log probability of an extreme tail, by Gauss-Laguerre quadrature.

    The unit of integration is the distance over which the density falls by a factor of e.
    """
    side = 1 if upper else -1
    start = family.location(end)[0]
    top = _log_density(family, start, params)
    step = _STEP * family.width(params[1])
    rate = (top - _log_density(family, start + side * step, params)) / step
    logs = (_log_density(family, start + side * node / rate, params) + node for node in _NODES)
    integral = sum(w * np.nan_to_num(np.exp(log - top)) for w, log in zip(_NODE_WEIGHTS, logs))
    return top + np.log(integral / rate)


def _log_value(family: Family, end: Array, upper: bool, params: Sequence[Any]) -> Array:
    mass = family.tail(end, upper, *params)
    result = np.log(mass)
    far = np.flatnonzero(mass < _TINY)
    if len(far):
        result[far] = _log_far_tail(family, end[far], upper, take(params, far))
    return result


@np.errstate(all="ignore")
def _log_probability(
    usual: Callable[[Any], Any], family: Family, upper: bool, params: Sequence[Any], x: Any
) -> Any:
    """SciPy's log tail probability `usual`, replaced by quadrature where it underflows."""
    logs, ends, *spread = np.broadcast_arrays(usual(x), np.asarray(x, dtype=float), *params)
    far = (logs < np.log(_TINY)) & (family.lower_end < ends) & (ends < family.upper_end)
    logs = logs.copy()
    if far.any():
        found = _log_far_tail(family, ends[far], upper, take(spread, far))
        logs[far] = np.where(np.isfinite(found), found, logs[far])
    return logs[()]


@np.errstate(all="ignore")
def fitted_distribution(family: Family, mode: Any, phi: Any, *shape: Any) -> Any:
    """The family's frozen SciPy distribution, with log probabilities that do not underflow."""
    frozen = family.distribution(mode, phi, *shape)
    params = [family.location(np.asarray(mode))[0], np.log(phi), *shape]
    frozen.logsf = functools.partial(_log_probability, frozen.logsf, family, True, params)
    frozen.logcdf = functools.partial(_log_probability, frozen.logcdf, family, False, params)
    return frozen


def _differenced(
    family: Family, end: Array, upper: bool, params: Sequence[Any]
) -> tuple[Array, dict[int, Array], dict[tuple[int, int], Array]]:
    """The log tail probability, and its central differences in the non-location parameters."""
    count = len(params)
    steps = [_STEP * family.width(params[1])] + [_STEP] * (count - 1)

    def at(sign: int, *moved: int) -> Array:
        point = [p + sign * steps[j] if j in moved else p for j, p in enumerate(params)]
        return _log_value(family, end, upper, point)

    value = at(0)
    first = {}
    bends = {}
    for j in range(family.shifts, count):
        up = at(1, j)
        down = at(-1, j)
        first[j] = (up - down) / (2 * steps[j])
        bends[j, j] = up + down - 2 * value
    for i, j in itertools.combinations(first, 2):
        bends[i, j] = (at(1, i, j) + at(-1, i, j) - 2 * value - bends[i, i] - bends[j, j]) / 2
    return value, first, {(i, j): bend / (steps[i] * steps[j]) for (i, j), bend in bends.items()}


def _computed(family: Family, end: Array, upper: bool, params: Sequence[Any]) -> Array:
    """Compute `log_tail` directly for each observation, without the interpolation table."""
    count = len(params)
    known = family.log_tail(end, upper, *params)
    if known is None:
        value, first, second = _differenced(family, end, upper, params)
    else:
        value = known.value
        first = dict(enumerate(known.first, 1))
        second = dict(zip(pairs(count)[count:], known.second))
    if family.shifts:
        density = family.logpdf(end, *params)
        hazard = np.exp(density.value - value) / family.location(end)[1]
        first[0] = hazard if upper else -hazard
        second |= {(0, j): first[0] * (density.first[j] - first[j]) for j in range(count)}
    return np.array([value, *(first[j] for j in range(count)), *map(second.get, pairs(count))])


def combined(a: Array, b: Array, sign: int, count: int) -> Array:
    """``log(exp(a) + sign * exp(b))`` and its derivatives, from tables as `log_tail` gives."""
    value = np.logaddexp(a[0], b[0]) if sign > 0 else a[0] + np.log(-np.expm1(b[0] - a[0]))
    share = sign * np.exp(b[0] - value)  # The share of b. That of a is one minus this.
    gap = b - a
    result = a + share * gap
    result[0] = value
    spread = share * (1 - share)
    for row, (i, j) in zip(result[1 + count :], pairs(count)):
        row += spread * gap[1 + i] * gap[1 + j]
    return np.where(share == 0, a, result) if not share.all() else result


def _between(family: Family, end: Array, span: float, params: Sequence[Any]) -> Array:
    """Like `log_tail`, for the interval of length `span` from `end`, on the scale of m."""
    start = family.location(end)[0]
    other = family.value_at(start + span)
    count = len(params)
    # Above the mode, upper tail probabilities are more accurate than 1 - cdf.
    sides = [(True, end, other), (False, other, end)]
    tables = [
        combined(_computed(family, a, side, params), _computed(family, b, side, params), -1, count)
        for side, a, b in sides
    ]
    return np.where(start > params[0], *tables)


def _exact(family: Family, end: Array, span: float, params: Sequence[Any]) -> Array:
    if np.isinf(span):
        return _computed(family, end, span > 0, params)
    return _between(family, end, span, params)


@functools.lru_cache(maxsize=4)
def _table(family: Family, span: float, shape: tuple[float, ...]) -> Array:
    """Cubic interpolation coefficients by power, quantity and cell; NaN where inaccurate."""
    places = np.sinh((np.arange(-1, _CELLS + 2) / _CELLS * 2 - 1) * _REACH)
    places *= _EVEN * family.width(shape[0])
    ends = family.value_at(places)
    usual = family.tail(ends, span > 0, 0.0, *shape) > 1e-30  # Few observations are more extreme.
    if np.isfinite(span):
        usual &= family.tail(family.value_at(places + span), False, 0.0, *shape) > 1e-30
    found = _exact(family, ends[usual], span, [0.0, *shape])
    values = np.full((len(found), len(ends)), np.nan)
    values[:, usual] = found
    windows = np.lib.stride_tricks.sliding_window_view(values, 4, axis=1)
    cubics = np.einsum("pw,qcw->pqc", _CUBIC, windows)
    # The interpolation error is 1/40 of the fourth difference, which is large at a kink or where
    # the density falls steeply.
    errors = np.pad(np.abs(np.diff(values[0], 4)), (1, 0), mode="edge") / 40
    errors = np.maximum(errors, np.roll(errors, -1))
    cubics[..., ~(errors < 1e-8 * (1 + np.abs(cubics[0, 0])))] = np.nan
    return np.pad(cubics, ((0, 0), (0, 0), (1, 1)), constant_values=np.nan)


def tabulates(family: Family, rows: int, params: Sequence[Any]) -> bool:
    """Whether `log_span` would use a table."""
    return family.shifts and rows >= _MANY_ROWS and not any(map(np.ndim, params[1:]))


def log_tail(family: Family, end: Array, upper: bool, params: Sequence[Any]) -> Array:
    """The log probability above `end` if `upper`, else below, with a row per derivative."""
    return log_span(family, end, np.inf if upper else -np.inf, params)


@np.errstate(all="ignore")
def log_span(family: Family, end: Array, span: float, params: Sequence[Any]) -> Array:
    """Like `log_tail`, for the interval from `end` to `span` beyond it, on the scale of m."""
    if not tabulates(family, len(end), params):
        return _exact(family, end, span, params)
    m, *shape = params
    cubics = _table(family, span, tuple(map(float, shape)))
    places = np.arcsinh((family.location(end)[0] - m) / (_EVEN * family.width(shape[0])))
    places *= _CELLS / 2 / _REACH
    places += _CELLS / 2 + 1
    cells = places.astype(np.intp)
    places -= cells
    result = cubics[3].take(cells, axis=1, mode="clip")
    for coefficients in cubics[2::-1]:
        result *= places
        result += coefficients.take(cells, axis=1, mode="clip")
    outside = np.flatnonzero(np.isnan(result[0]))
    if len(outside):
        result[:, outside] = _exact(family, end[outside], span, take(params, outside))
    return result


def probability(family: Family, lower: Array, upper: Array, params: Sequence[Any]) -> Array:
    """The total probability of each observation's intervals, given one interval per column."""
    total = np.zeros(len(lower))
    for low, high in zip(lower.T, upper.T):
        # Above the mode, upper tail probabilities are more accurate than 1 - cdf.
        above = family.location(low)[0] > params[0]
        above |= (high >= family.upper_end) & (low > family.lower_end)
        for side, sign in ((True, 1), (False, -1)):
            for end, end_sign in ((low, sign), (high, -sign)):
                trivial = end >= family.upper_end if side else end <= family.lower_end
                rows = (above == side) & (low < high) & ~trivial
                if rows.any():
                    total[rows] += end_sign * family.tail(end[rows], side, *take(params, rows))
    return total


def _log_interval(family: Family, low: Array, high: Array, params: Sequence[Any]) -> Array:
    """The log probability of one nonempty interval per observation, as a difference of tails."""
    count = len(params)
    table = np.zeros((1 + count + len(pairs(count)), len(low)))
    has_low = low > family.lower_end
    has_high = high < family.upper_end
    if (
        tabulates(family, len(low), params)
        and has_low[0]
        and has_high[0]
        and np.ptp(low) == np.ptp(high) == 0
    ):
        span = family.location(high[:1])[0] - family.location(low[:1])[0]
        return log_span(family, low, span.item(), params)
    # Above the mode, upper tail probabilities are more accurate than 1 - cdf.
    above = has_low & (~has_high | (family.location(low)[0] > params[0]))
    for side, chosen, nearer, farther in (
        (True, above, low, high),
        (False, has_high & ~above, high, low),
    ):
        rows = np.flatnonzero(chosen)
        if not len(rows):
            continue
        parameters = take(params, rows)
        part = log_tail(family, nearer[rows], side, parameters)
        closed = _positions((has_low & has_high)[rows])
        if closed is not None:
            beyond = log_tail(family, farther[rows][closed], side, take(parameters, closed))
            part[:, closed] = combined(part[:, closed], beyond, -1, count)
        if len(rows) == len(low):
            return part
        table[:, rows] = part
    return table


def _positions(mask: Array) -> Array | slice | None:
    """The positions where `mask` is true: a slice if all (to avoid copies), and None if none."""
    if mask.all():
        return slice(None)
    return np.flatnonzero(mask) if mask.any() else None


@np.errstate(all="ignore")
def log_probability(family: Family, lower: Array, upper: Array, params: Sequence[Any]) -> Array:
    """The log of `probability` and its first and second derivatives, one per array row."""
    count = len(params)
    total = np.zeros((1 + count + len(pairs(count)), len(lower)))
    total[0] = -np.inf
    for column, (low, high) in enumerate(zip(lower.T, upper.T)):
        rows = _positions(low < high)
        if rows is not None:
            part = _log_interval(family, low[rows], high[rows], take(params, rows))
            total[:, rows] = combined(part, total[:, rows], 1, count) if column else part
    return total
