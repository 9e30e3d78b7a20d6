"""Linear algebra routines that keep temporary arrays small."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgesv

from .._errors import FitError
from .._typing import Array

BLOCK_ROWS = 8192  # 64 kB for each column.


def row_blocks(rows: int, size: int = BLOCK_ROWS) -> Iterator[slice]:
    """Slices that cover `rows` rows in blocks that fit the processor's cache."""
    return (slice(start, start + size) for start in range(0, rows, size))


def _is_sparse(x: Array) -> bool:
    """Whether a matrix is wide and sparse enough that converting it is cheaper than a product."""
    return x.ndim == 2 and x.shape[1] >= 200 and np.mean(x[:: 1 + len(x) // 50] != 0) < 0.05


def _compressed(x: Array) -> Any:
    columns, rows = (
        np.nonzero(x.T != 0) if x.strides[0] < x.strides[1] else np.nonzero(x != 0)[::-1]
    )
    return sparse.csr_array((x[rows, columns], (rows, columns)), x.shape)


def cross(x: Array, weights: Array | None = None, other: Array | None = None) -> Array:
    """``x' diag(weights) other``, with `other` equal to `x` by default."""
    if other is None and _is_sparse(x):
        entries = _compressed(x)
        weighted = entries if weights is None else sparse.diags_array(weights) @ entries
        return (entries.T @ weighted).toarray()
    # BLAS can exploit the symmetry. With weights, that repays the square roots only if x is wide.
    symmetric = other is None and (weights is None or (x.shape[1] >= 30 and (weights >= 0).all()))
    other = x if other is None else other
    total = np.zeros((x.shape[1], *other.shape[1:]))
    for rows in row_blocks(len(x)):
        if symmetric:
            block = x[rows] if weights is None else x[rows] * np.sqrt(weights[rows, None])
            total += block.T @ block
        else:
            total += (x[rows].T if weights is None else x[rows].T * weights[rows]) @ other[rows]
    return total


def triangle(x: Array, weights: Array | None = None) -> Array:
    """The square R of the QR factorisation of the weighted rows of `x`."""
    r: Any = np.zeros((x.shape[1], x.shape[1]))
    for rows in row_blocks(len(x)):
        block = x[rows] if weights is None else x[rows] * np.sqrt(weights[rows, None])
        r = np.linalg.qr(np.vstack([r, block]), mode="r")
    return r


def rotate(x: Array, transform: Array) -> Array:
    """``x @ transform`` with contiguous columns, which suits tall matrices."""
    if _is_sparse(x):  # The result then has contiguous rows, which suits a wide matrix.
        return _compressed(x) @ transform
    return (transform.T @ x.T).T


def quadratic_forms(x: Array, matrix: Array) -> Array:
    """``x' matrix x`` for each row x."""
    forms = np.empty(len(x))
    for rows in row_blocks(len(x)):
        forms[rows] = np.einsum("ij,ij->i", rotate(x[rows], matrix), x[rows])
    return forms


def fitted_errors(x: Array, cov: Array) -> Array:
    """The standard error of ``x' b`` for each row x, where b has the covariance `cov`."""
    # Rounding can make a zero variance negative.
    return np.sqrt(np.maximum(quadratic_forms(x, cov), 0))


def solve(matrix: Array, values: Array) -> Array:
    """``numpy.linalg.solve`` without the checks that take most of its time on a small matrix."""
    # For a larger matrix, SciPy would start its own BLAS threads, which slow other operations.
    if matrix.ndim == 2 and 0 < len(matrix) <= 60:
        solution, singular = dgesv(matrix, values)[2:]
        if not singular:
            return solution
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.solve(matrix, values)
    raise FitError(
        "A system of equations is singular because the regressors are nearly collinear. Drop or "
        "combine some of them."
    )


class OuterProducts:
    """Outer products of a whitened design's rows, which give X'WX for many weights at once."""

    def __init__(self, x: Array) -> None:
        self._x = x
        self._k = x.shape[1]

    @functools.cached_property
    def _upper(self) -> tuple[Array, ...]:
        return np.triu_indices(self._k)

    @functools.cached_property
    def _products(self) -> Array:
        i, j = self._upper
        return (self._x.T[i] * self._x.T[j]).T

    @staticmethod
    def fit_in_memory(rows: int, columns: int) -> bool:
        return rows * columns**2 <= 8_000_000  # About 32 MB.

    def cross(self, weights: Array) -> Array:
        """X'WX for each row of `weights`."""
        i, j = self._upper
        grams = np.empty((len(weights), self._k, self._k))
        grams[:, i, j] = grams[:, j, i] = weights @ self._products
        return grams

    def quadratic_forms(self, matrices: Array) -> Array:
        """``x' matrix x`` for each of some symmetric matrices, and each row x."""
        i, j = self._upper
        return (matrices[:, i, j] * (2 - (i == j))) @ self._products.T

    def have_full_rank(self, shares: Array) -> Array:
        """Whether X'WX is safely of full rank for each row of `shares`, which sums to one."""
        return np.linalg.eigvalsh(self.cross(shares))[:, 0] > 1e-4


def invert(matrix: Array, what: str) -> Array:
    """Invert a matrix, or a stack of matrices, after scaling its rows and columns."""
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.abs(matrix.diagonal(0, -2, -1)))
        scale[scale == 0] = 1.0
        scales = scale[..., None] * scale[..., None, :]
        scaled = matrix / scales
        try:
            inverse = solve(scaled, np.eye(scaled.shape[-1]))
        except FitError:
            inverse = np.full_like(scaled, np.inf)
        norms = np.abs([scaled, inverse]).sum(axis=-2).max(axis=-1, initial=0)
        condition = (norms[0] * norms[1]).max()
    # At a condition number of 1e14 the inverse has about two correct digits.
    if not condition < 1e14:
        raise FitError(
            f"{what} is singular, so some parameter is not identified in these data. Use fewer "
            "regressors or more observations."
        )
    return inverse / scales


def symmetric_power(matrix: Array, power: float) -> Array:
    """A symmetric power of a positive semi-definite matrix, with zeros where it is singular."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-12 * values[-1]
    return vectors[:, kept] * values[kept] ** power @ vectors[:, kept].T


def common_axes(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Diagonalise two covariance matrices simultaneously, so that they sum to the identity.

    Returns the axes as columns, the share of `first` along each axis, and the generalised inverse
    of the axes. The result does not depend on the parameterisation, even if each matrix is
    singular.
    """
    total = first + second
    deviations = np.sqrt(np.diag(total))
    scale = np.where(deviations > 0, deviations, 1.0)
    correlations = total / np.outer(scale, scale)
    inverse_root = symmetric_power(correlations, -0.5) / scale
    shares, directions = np.linalg.eigh(inverse_root @ first @ inverse_root.T)
    axes = deviations[:, None] * symmetric_power(correlations, 0.5) @ directions
    return axes, np.clip(shares, 0, 1), directions.T @ inverse_root


def nearest_valid(meat: Array) -> Array:
    """Set negative eigenvalues to zero (Cameron, Gelbach and Miller 2011, section 2.3).

    The adjustment is applied to the correlation matrix, so that it does not depend on units.
    """
    deviations = np.sqrt(np.abs(np.diag(meat)))
    scale = np.outer(deviations, deviations) + 1e-300  # A score can be zero for every observation.
    values, vectors = np.linalg.eigh(meat / scale)
    if values[0] >= 0:
        return meat
    return (vectors * np.maximum(values, 0)) @ vectors.T * scale
