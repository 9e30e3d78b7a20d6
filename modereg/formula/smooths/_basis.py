"""The basis of one smooth curve: natural cubic splines, ordered from smooth to rough.

The functions are those of Demmler and Reinsch (1975). They have mean zero and are orthonormal in
the sample, and the first is a straight line. The integrated squared second derivative of a curve
with coefficients b is then ``sum_j roughness_j b_j^2``.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._typing import Array
from ...numerics._linalg import row_blocks
from ...storage._tagged import tagged_tuple


def _natural_spline(knots: Array, values: Array) -> Any:
    from scipy.interpolate import CubicSpline  # Slow to import, and few fits need it.

    return CubicSpline(knots, values, bc_type="natural")


def _penalty_root(knots: Array, bends: Array) -> Array:
    """A square root of the penalty, from each function's second derivatives at the inner knots.

    The second derivative is piecewise linear, so its square has an exact integral (Green and
    Silverman 1994, section 2.1).
    """
    gaps = np.diff(knots)
    beside = np.diag(gaps[1:-1] / 6, 1)
    integrals = np.diag((gaps[:-1] + gaps[1:]) / 3) + beside + beside.T
    return np.linalg.cholesky(integrals).T @ bends


@tagged_tuple("spline basis")
class SplineBasis(NamedTuple):
    knots: Array
    values: Array  # Of each function at the knots, as columns.
    roughness: Array  # Of each function, relative to that of the first curved one.
    is_saturated: bool  # Whether every distinct value is a knot, so that no basis is larger.

    @classmethod
    def of(cls, x: Array, distinct: Array, size: int) -> "SplineBasis":
        """The basis with `size` knots at quantiles of the `distinct` values of x, as in mgcv."""
        knots = np.interp(
            np.linspace(0, len(distinct) - 1, size), np.arange(len(distinct)), distinct
        )
        low, width = knots[0], knots[-1] - knots[0]
        unit_knots = (knots - low) / width
        cardinal = _natural_spline(unit_knots, np.eye(size))
        blocks = (cardinal((x[rows] - low) / width) for rows in row_blocks(len(x)))
        gram = sum(block.T @ block for block in blocks) / len(x)

        # Orthonormal functions, of which the first two span the constant and the straight line.
        root = np.linalg.cholesky(gram).T
        lines = np.column_stack([np.ones(size), unit_knots])
        orthonormal = np.linalg.solve(root, np.linalg.qr(root @ lines, mode="complete")[0])

        penalty_root = _penalty_root(unit_knots, cardinal(unit_knots[1:-1], 2) @ orthonormal[:, 2:])
        _, sizes, axes = np.linalg.svd(penalty_root)
        values = np.column_stack([orthonormal[:, 1], orthonormal[:, 2:] @ axes[::-1].T])
        values *= np.where(values[-1] < 0, -1, 1)  # The signs are otherwise arbitrary.
        roughness = np.append(0.0, (sizes[::-1] / sizes[-1]) ** 2)
        return cls(knots, values, roughness, size == len(distinct))

    def __call__(self, x: Array) -> Array:
        """The functions at x, as columns. Beyond the outer knots they are straight lines."""
        spline = _natural_spline(self.knots, self.values)
        inside = np.clip(x, self.knots[0], self.knots[-1])
        columns = spline(inside)
        beyond = np.flatnonzero(x != inside)
        columns[beyond] += spline(inside[beyond], 1) * (x - inside)[beyond, None]
        return columns
