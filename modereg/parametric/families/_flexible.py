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
# Each B_j, as a linear combination of the four step functions and a constant.
_BLEND = np.array(
    [[1, 0, 0, 0, 0], [-1, 1, 0, 0, 0], [0, -1, -1, 0, 1], [0, 0, 1, -1, 0], [0, 0, 0, 1, 0.0]]
)
_UPPER = np.triu_indices(_LOGS.shape[1])


def _steps(z: Array) -> Array:
    """For each step function and the constant: an antiderivative of z times it, value and slope."""
    table = np.empty((3, 5, len(z)))
    integrals, steps, slopes = table[:, :4]
    outwards = _SIDES * z
    x = (outwards - _STEPS) / _STEP_WIDTH
    special.ndtr(x, out=steps)
    bell = np.exp(-0.5 * x * x - LOG_ROOT_2PI)
    np.multiply(bell, _SIDES / _STEP_WIDTH, out=slopes)
    half_square = z * z / 2
    np.multiply(half_square - (_STEPS**2 + _STEP_WIDTH**2) / 2, steps, out=integrals)
    integrals += _STEP_WIDTH / 2 * (outwards + _STEPS) * bell
    table[0, 4], table[1, 4], table[2, 4] = half_square, 1, 0
    return table


_AT_ZERO = _steps(np.zeros(1))[0]


def _basis(z: Array) -> Array:
    """P, B and the slope of B, each with a row for every level."""
    table = _steps(z)
    table[0] -= _AT_ZERO
    return _BLEND @ table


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
    second = np.kron(_LOGS, _LOGS).T @ bends.reshape(levels**2, count)
    return _Integral(value, _LOGS.T @ means, second.reshape(5, 5, count))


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
    special_cases = {"lognormal": (0.0, 0.0, 0.0, 0.0)}

    def variance_ratio(self, *shape: float) -> float:
        """The variance of z at a high precision, for shapes without skew."""
        masses = special.softmax(_natural(50.0, shape)[:, 0] @ _AT_NODES + _LOG_WEIGHTS)
        return float(masses @ _NODES**2)

    def logpdf(self, y: Array, m: Any, s: Any, *shape: Any) -> Derivatives:
        root = np.exp(s / 2)
        z = (np.log(y) - m) * root
        natural = _natural(s, shape)
        constant = _constant(s, shape)
        levels = natural[1:]
        logs = _LOGS[1:, 1:]
        parts = _basis(z)
        parts *= levels
        integrals, blends, slopes = parts
        w = blends.sum(axis=0)
        pull = z * w  # Minus the slope in z.
        stiffness = w + z * slopes.sum(axis=0)  # Minus the curvature in z.
        along_s = (pull + z * stiffness) / 2
        pulls = logs.T @ blends * z
        pairs = np.triu_indices(len(shape))
        in_pairs = -(logs[:, pairs[0]] * logs[:, pairs[1]]).T @ integrals
        first = [0.5 - z * pull / 2, *(-logs.T @ integrals)]
        second = [-z * along_s / 2, *(-z / 2 * pulls), *in_pairs]
        for derivative, of_constant in zip(first + second, [*constant.first, *constant.second]):
            derivative -= of_constant
        return Derivatives(
            s / 2 - m - constant.value - integrals.sum(axis=0),
            [root * pull - 1, *first],
            [-root * root * stiffness, root * along_s, *(root * pulls), *second],
        )

    def tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Array:
        z = np.clip((np.log(y) - m) * np.exp(s / 2), -1e100, 1e100)
        natural = _natural(s, shape)
        beyond = _integral(natural, z, upper, derivatives=False)
        return np.minimum(np.exp(beyond.value - _constant(s, shape).value), 1)

    def log_tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Derivatives:
        z = (np.log(y) - m) * np.exp(s / 2)
        natural = _natural(s, shape)
        beyond = _integral(natural, z, upper)
        constant = _constant(s, shape)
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
