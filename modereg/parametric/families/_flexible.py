"""A flexible family whose shape is estimated, and which is unimodal by construction.

With ``z = sqrt(phi) log(y / mode)``, the log density of y has the slope ``-z w(z)`` in z. Any
positive w gives a single mode, at zero, and ``w = 1`` gives the lognormal. Here w interpolates five
levels, from the left tail to the right tail, with smooth step functions::

    w(z) = sum_j w_j B_j(z),    log f(y) = -sum_j w_j P_j(z) - log(mode / sqrt(phi)) - log C,

where ``P_j(z)`` is the integral of ``t B_j(t)`` from 0 to z. The distribution of z is therefore an
exponential family with sufficient statistics ``(z, P_j(z))``. The derivatives of log C, and of a
log tail probability, are the means and covariances of those statistics, which a single quadrature
gives.
"""

import functools
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy import special

from ..._typing import Array
from ...numerics._linalg import row_blocks
from ...numerics._special import LOG_ROOT_2PI
from ._family import Derivatives, Family, Shape
from ._numerical import NumericalDistribution

# The locations in z of the steps of w. A common width keeps every B_j positive. See
# ``benchmarks/mode_checks.py`` for the coverage, in the simulation designs used to choose them and
# in others.
_STEPS = np.array([[3.5], [1.0], [1.0], [3.5]])
_SIDES = np.array([[-1.0], [-1.0], [1.0], [1.0]])
_STEP_WIDTH = 1.2
# The logs of ``1 / sqrt(phi)`` and of each w_j, as linear combinations of (log phi, *shapes).
_LOGS = np.array(
    [
        [-0.5, 0, 0, 0, 0],
        [0, 1, -1, -1, 0],
        [0, 1, -1, 0, 0],
        [0, 0, 0, 0, 0],
        [0, -1, -1, 0, 0],
        [0, -1, -1, 0, -1],
    ]
)
_PAIRED_LOGS = np.kron(_LOGS, _LOGS).T
# Each B_j, as a linear combination of the four step functions and a constant.
_BLEND = np.array(
    [[1, 0, 0, 0, 0], [-1, 1, 0, 0, 0], [0, -1, -1, 0, 1], [0, 0, 1, -1, 0], [0, 0, 0, 1, 0.0]]
)
_UPPER = np.triu_indices(_LOGS.shape[1])
# Each w_j, its gradient in the shapes and the upper triangle of its Hessian, all divided by w_j.
_RATES = np.vstack(
    [
        np.ones(5),
        _LOGS[1:, 1:].T,
        *(a * b for a, b in combinations_with_replacement(_LOGS[1:, 1:].T, 2)),
    ]
)


def _step(outwards: Array, place: Any) -> tuple[Array, Array, Array]:
    """An antiderivative of z times a step function, the function, and the normal density in it."""
    x = (outwards - place) / _STEP_WIDTH
    step = special.ndtr(x)
    bell = np.exp(-0.5 * x * x - LOG_ROOT_2PI)
    # This is ((z^2 - place^2 - width^2) step + width (z + place) bell) / 2, factorised.
    integral = (outwards + place) * (x * step + bell) * (_STEP_WIDTH / 2)
    return integral - _STEP_WIDTH**2 / 2 * step, step, bell


def _steps(z: Array) -> Array:
    """For each step function and the constant: an antiderivative of z times it, value and slope."""
    table = np.empty((3, 5, len(z)))
    for j, (side, place) in enumerate(zip(_SIDES[:, 0], _STEPS[:, 0])):
        table[0, j], table[1, j], bell = _step(side * z, place)
        np.multiply(bell, side / _STEP_WIDTH, out=table[2, j])
    table[0, 4], table[1, 4], table[2, 4] = z * z / 2, 1, 0
    return table


_AT_ZERO = _steps(np.zeros(1))[0]


def _basis(z: Array) -> Array:
    """P, B and the slope of B, each with a row for every level."""
    table = _steps(z)
    table[0] -= _AT_ZERO
    return _BLEND @ table


def _over_levels(rates: Array, levels: Array, of_steps: Array) -> Array:
    """``sum_j rates_j w_j B_j``, given the step functions; or the same for P or the slope of B."""
    if levels.shape[1] == 1:  # Multiply the small matrices first.
        return (rates * levels.T) @ _BLEND @ of_steps
    return rates @ (levels * (_BLEND @ of_steps))


def _statistics(z: Array) -> Array:
    """The sufficient statistics. Times `_natural`, they give z's log density up to a constant."""
    return np.vstack([z, -_basis(z)[0]])


def _natural(s: Any, shape: tuple[Any, ...]) -> Array:
    """The natural parameters ``1 / sqrt(phi)`` and w_j: one column, or one per observation."""
    return np.exp(_LOGS @ np.array(np.broadcast_arrays(np.atleast_1d(s), *shape)))


# Gauss-Legendre panels, which widen as the density flattens. The error in C is below 1e-9.
_EDGES = 1.2 * np.sinh(np.linspace(-6.5, 6.5, 53))
_POINTS, _POINT_WEIGHTS = np.polynomial.legendre.leggauss(6)
_NODES = (_EDGES[:-1, None] + np.diff(_EDGES)[:, None] * (_POINTS + 1) / 2).ravel()
_LOG_WEIGHTS = np.log(np.diff(_EDGES)[:, None] * _POINT_WEIGHTS / 2).ravel()
_AT_NODES = _statistics(_NODES)
_PRODUCTS = (_AT_NODES[:, None] * _AT_NODES).reshape(-1, len(_NODES))
# A tail integral starts with an extra panel, whose nodes cluster near the cut-off, where a steeply
# falling density has all its mass.
_NEAR, _NEAR_WEIGHTS = np.polynomial.legendre.leggauss(14)
_NEAR_WEIGHTS = _NEAR_WEIGHTS * (_NEAR + 1) / 2
_NEAR = ((_NEAR + 1) / 2) ** 2
_CHEBYSHEV = chebpts1(16)
_BLOCK = 256  # The number of observations whose values at the nodes fit in the CPU cache.


class _Integral(NamedTuple):
    """The log of an integral of the density of z, and its derivatives in (log phi, *shapes)."""

    value: Array
    first: Array
    second: Array


def _whole_panels(natural: Array, inside: Any, derivatives: bool) -> tuple[Array, Array]:
    """A log scale factor, and the scaled integrals of 1, the statistics and their products."""
    exponents = np.where(inside, natural.T @ _AT_NODES + _LOG_WEIGHTS, -1e300)
    top = exponents.max(axis=1)
    # The floor avoids the slow path of exp for results that underflow.
    masses = np.exp(np.maximum(exponents - top[:, None], -700)).T
    if not derivatives:
        return top, masses.sum(axis=0, keepdims=True)
    return top, np.vstack([masses.sum(axis=0), _AT_NODES @ masses, _PRODUCTS @ masses])


def _tail_panels(natural: Array, z: Array, upper: bool, derivatives: bool) -> tuple[Array, Array]:
    """Like `_whole_panels`, for the tail beyond z."""
    side = 1 if upper else -1
    # The extra panel extends to the second edge beyond z. The edges are symmetric about zero.
    following = np.minimum(_EDGES.searchsorted(side * z) + 1, len(_EDGES) - 1)
    # The second argument applies when z is beyond every edge.
    end = np.maximum(_EDGES[following], side * z + 0.1)
    length = (end - side * z)[:, None]
    nodes = z[:, None] + side * length * _NEAR
    statistics = _statistics(nodes.ravel()).reshape(len(natural), *nodes.shape)
    exponents = (natural[..., None] * statistics).sum(axis=0) + np.log(length * _NEAR_WEIGHTS)
    if natural.strides[1] == 0:  # One distribution, so the rows share a few dozen far integrals.
        ends, codes = np.unique(end, return_inverse=True)
        far_top, far = _whole_panels(natural[:, :1], side * _NODES > ends[:, None], derivatives)
        far_top, far = far_top[codes], far[:, codes]
    else:
        far_top, far = _whole_panels(natural, side * _NODES > end[:, None], derivatives)
    top = np.maximum(exponents.max(axis=1), far_top)
    masses = np.exp(exponents - top[:, None])
    near = [masses.sum(axis=1)]
    if derivatives:
        by_row = statistics.transpose(1, 0, 2)
        weighted = by_row * masses[:, None]
        products = weighted @ by_row.transpose(0, 2, 1)
        near += [weighted.sum(axis=2).T, products.reshape(len(z), len(_PRODUCTS)).T]
    return top, np.vstack(near) + far * np.exp(far_top - top)


def _integral(
    natural: Array, z: Array | None = None, upper: bool = True, derivatives: bool = True
) -> _Integral:
    """Integrate the unnormalised density over the real line, or over the tail beyond z."""
    count = natural.shape[1] if z is None else len(z)
    natural = np.broadcast_to(natural, (len(natural), count))
    parts = [
        _whole_panels(natural[:, rows], True, derivatives)
        if z is None
        else _tail_panels(natural[:, rows], z[rows], upper, derivatives)
        for rows in list(row_blocks(count, _BLOCK)) or [slice(0)]
    ]
    top, sums = (np.concatenate(part, axis=-1) for part in zip(*parts))
    value = top + np.log(sums[0])
    if not derivatives:
        return _Integral(value, np.zeros(0), np.zeros(0))
    levels = len(natural)
    means = natural * sums[1 : 1 + levels] / sums[0]
    products = (sums[1 + levels :] / sums[0]).reshape(levels, levels, count)
    # The second derivatives in the logs of the natural parameters.
    bends = natural[:, None] * natural * products - means[:, None] * means
    bends[np.diag_indices(levels)] += means
    second = _PAIRED_LOGS @ bends.reshape(levels**2, count)
    return _Integral(value, _LOGS.T @ means, second.reshape(5, 5, count))


@functools.lru_cache(maxsize=4)
def _common_constant(*params: float) -> tuple[Array, _Integral]:
    """The natural parameters and `_constant` of all observations, kept for their next block."""
    natural = np.exp(_LOGS @ params)[:, None]
    known = _integral(natural)
    return natural, known._replace(second=known.second[_UPPER])


def _constant(s: Any, shape: tuple[Any, ...]) -> _Integral:
    """The log normalising constant C, with its gradient and the upper triangle of its Hessian.

    If only phi varies, log C is interpolated in log phi, unless that would lose accuracy.
    """
    if np.size(s) > 8 * len(_CHEBYSHEV) and not any(map(np.ndim, shape)) and np.ptp(s) > 0:
        middle, reach = (s.max() + s.min()) / 2, np.ptp(s) / 2
        known = _integral(_natural(middle + reach * _CHEBYSHEV, shape))
        values = np.vstack([known.value, known.first, known.second[_UPPER]])
        degree = len(_CHEBYSHEV) - 1
        series = np.linalg.solve(chebvander(_CHEBYSHEV, degree), values.T)
        if np.abs(series[-2:]).max() < 1e-9:
            value, *rest = series.T @ chebvander((s - middle) / reach, degree).T
            return _Integral(value, np.array(rest[:5]), np.array(rest[5:]))
    known = _integral(_natural(s, shape))
    return known._replace(second=known.second[_UPPER])


def _normalised(s: Any, shape: tuple[Any, ...]) -> tuple[Array, _Integral]:
    """The natural parameters and the `_constant`."""
    if any(map(np.ndim, (s, *shape))):
        return _natural(s, shape), _constant(s, shape)
    return _common_constant(*map(float, (s, *shape)))


class Flexible(Family):
    """A generalised lognormal distribution, with a flexible shape on each side of the mode.

    Notes
    -----
    With the mode mu and ``z = sqrt(phi) log(y / mu)``, the density solves::

        d log f(y) / dz = -z w(z).

    From left to right, log w moves smoothly through the levels::

        skew - shoulders - left_tail,   skew - shoulders,   0,
        -skew - shoulders,   -skew - shoulders - right_tail,

    with steps at z = -3.5, -1, 1 and 3.5. A positive shape parameter therefore adds mass to the
    region that it names, and a positive skew adds mass to the right. Setting all four to zero gives
    the lognormal.

    References
    ----------
    The equation generalises Pearson's system, in which w is the reciprocal of a quadratic.
    """

    name = "flexible"
    # Wider limits would let the density form a spike on as many observations as there are
    # coefficients. With 120 observations and 13 coefficients, limits of 3 allowed this in a sixth
    # of the samples.
    shapes = (
        Shape(
            "skew", -2.0, 2.0, "a steep drop on the right", "a steep drop on the left", (-2.0, 2.0)
        ),
        Shape("shoulders", -2.0, 1.5, "a flat top", "its sharpest peak", (-2.0, 1.5)),
        Shape(
            "left_tail", -3.0, 2.0, "its shortest left tail", "its longest left tail", (-3.0, 2.0)
        ),
        Shape(
            "right_tail",
            -3.0,
            2.0,
            "its shortest right tail",
            "its longest right tail",
            (-3.0, 2.0),
        ),
    )
    # The starting shapes are the lognormal, a sharp peak with long tails, and a flat top with short
    # tails. Each can lead to a different local maximum: outliers can be fitted as part of a wide
    # peak or as the tail of a narrow one.
    starts = ((0.0, 0.0, 0.0, 0.0), (0.0, 1.5, 2.0, 2.0), (0.0, -1.5, -2.0, -2.0))
    screening_rows = 2000
    special_cases = {"lognormal": (0.0, 0.0, 0.0, 0.0)}

    def variance_ratio(self, *shape: float) -> float:
        """The variance of z at a high precision, for shapes without skew."""
        masses = special.softmax(_natural(50.0, shape)[:, 0] @ _AT_NODES + _LOG_WEIGHTS)
        return float(masses @ _NODES**2)

    def logpdf(self, y: Array, m: Any, s: Any, *shape: Any) -> Derivatives:
        root = np.exp(s / 2)
        z = (np.log(y) - m) * root
        natural, constant = _normalised(s, shape)
        integrals, steps, slopes = _steps(z)
        integrals -= _AT_ZERO
        exponent, *in_shapes = _over_levels(-_RATES, natural[1:], integrals)
        w, *w_in_shapes = _over_levels(_RATES[:5], natural[1:], steps)
        pull = z * w  # Minus the slope in z.
        stiffness = w + z * _over_levels(_RATES[:1], natural[1:], slopes)[0]  # Minus the curvature.
        along_s = (pull + z * stiffness) / 2
        scaled, minus_half_square = root * z, -integrals[4]
        first = [0.5 + minus_half_square * w, *in_shapes[:4]]
        second = [
            -z * along_s / 2,
            *(minus_half_square * own for own in w_in_shapes),
            *in_shapes[4:],
        ]
        for derivative, of_constant in zip(first + second, [*constant.first, *constant.second]):
            derivative -= of_constant
        return Derivatives(
            s / 2 - constant.value - m + exponent,
            [root * pull - 1, *first],
            [
                -root * root * stiffness,
                root * along_s,
                *(scaled * own for own in w_in_shapes),
                *second,
            ],
        )

    def logpdf_value(self, y: Array, m: Any, s: Any, *shape: Any) -> Array:
        z = (np.log(y) - m) * np.exp(s / 2)
        natural = _natural(s, shape)
        steps = _BLEND.T @ natural[1:]  # The coefficients of the step functions and the constant.
        exponent = -steps[4] * z * z / 2
        for step, side, place, origin in zip(steps, _SIDES[:, 0], _STEPS[:, 0], _AT_ZERO[:, 0]):
            exponent -= step * (_step(side * z, place)[0] - origin)
        return s / 2 - m - _integral(natural, derivatives=False).value + exponent

    def tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Array:
        z = np.clip((np.log(y) - m) * np.exp(s / 2), -1e100, 1e100)
        natural = _natural(s, shape)
        beyond = _integral(natural, z, upper, derivatives=False)
        return np.minimum(np.exp(beyond.value - _integral(natural, derivatives=False).value), 1)

    def log_tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Derivatives:
        z = (np.log(y) - m) * np.exp(s / 2)
        natural, constant = _normalised(s, shape)
        beyond = _integral(natural, z, upper)
        integrals, blends, _ = _basis(z)
        terms = natural * np.vstack([z, -integrals])
        # The cut-off z has the derivative z / 2 with respect to log phi.
        in_z = np.exp(terms.sum(axis=0) - beyond.value) * (-1 if upper else 1)
        twice_in_z = in_z * (natural[0] - z * (natural[1:] * blends).sum(axis=0) - in_z)
        mixed = in_z * (_LOGS.T @ terms - beyond.first)
        first = beyond.first - constant.first
        first[0] += in_z * z / 2
        second = beyond.second
        second[0] += mixed * z / 2
        second[0, 0] += z * (2 * mixed[0] + z * twice_in_z + in_z) / 4
        second = second[_UPPER] - constant.second
        return Derivatives(beyond.value - constant.value, list(first), list(second))

    def distribution(self, mode: Any, phi: Any, *shape: Any) -> Any:
        distribution = _Distribution(
            a=0.0, name=self.name, shapes=", ".join(["s", *self.shape_names])
        )
        return distribution(np.log(phi), *shape, scale=mode)


class _Distribution(NumericalDistribution):
    family = Flexible()

    def _munp(self, n: int, s: Array, *shape: Array) -> Array:
        """The nth raw moment. Multiplying by a power of y only changes the coefficient of z."""
        s, *others = np.broadcast_arrays(s, *shape)
        natural = _natural(s.ravel(), tuple(part.ravel() for part in others))
        tilted = np.vstack([natural[0] * (1 + n), natural[1:]])
        above, below = (_integral(own, derivatives=False).value for own in (tilted, natural))
        return np.exp(above - below).reshape(s.shape)
