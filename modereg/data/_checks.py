"""Checks of numeric arrays, made before any iteration."""

from collections.abc import Callable, Sequence

import numpy as np

from .._errors import DataError, listing
from .._typing import Array
from ..numerics._linalg import cross, triangle

# A column is collinear when the earlier ones leave less than this share of its length.
# Beyond it, a covariance matrix in the user's coordinates has no correct digits.
_COLLINEAR = 1e-7
_LARGEST = 1e100  # Squares and their sums then stay far from overflow.


class CollinearError(DataError):
    """Some `columns` are linearly dependent."""

    def __init__(self, message: str, columns: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.columns = columns


def check_finite(values: Array, names: list[str]) -> None:
    """Raise if a column has an infinity, or is too large or small to square."""
    matrix = values if values.ndim == 2 else values[:, None]
    with np.errstate(all="ignore"):
        squares = np.einsum("ij,ij->j", matrix, matrix)
    for j in np.flatnonzero(~((squares < _LARGEST**2) & (squares > _LARGEST**-2))):
        count = int((~np.isfinite(matrix[:, j])).sum())
        if count:
            raise DataError(
                f"{names[j]!r} is infinite in {count} of {len(matrix)} rows (the log of zero is "
                "a common cause). Drop or recode those rows."
            )
        if matrix[:, j].any():
            raise DataError(f"The scale of {names[j]!r} is beyond 1e100 or 1e-100; rescale it.")


def check_weights(weights: Array, name: str) -> None:
    """Raise unless the weights, ignoring missing ones, are finite and not negative."""
    for bad, cause in ((weights < 0, "negative"), (np.isinf(weights), "infinite")):
        if bad.any():
            raise DataError(f"The weights {name!r} are {cause} in {int(bad.sum())} rows.")


def check_rows(rows: int, parameters: int) -> None:
    """Raise unless there are more rows than parameters."""
    if rows <= parameters:
        raise DataError(
            f"Too few rows: the model has {parameters} parameters and only {rows} usable rows. "
            "It needs more rows than parameters."
        )


def check_varies(low: float, high: float, name: str) -> None:
    """Raise if the response's extremes are equal."""
    if low == high:
        raise DataError(f"The response {name!r} is constant: every value is {low:g}.")


def _whitener_of_triangle(r: Array, total_weight: float, names: list[str]) -> Array:
    lengths = np.linalg.norm(r, axis=0)
    for j in np.flatnonzero(np.abs(np.diag(r)) <= _COLLINEAR * lengths):
        if lengths[j] == 0:
            message = f"Column {names[j]!r} is zero in every row (collinear); drop it."
            raise CollinearError(message, [names[j]])
        shares = np.linalg.solve(r[:j, :j], r[:j, j]) * lengths[:j] / lengths[j]
        partners = [names[i] for i in np.flatnonzero(np.abs(shares) > 1e-6)]
        raise CollinearError(
            f"Column {names[j]!r} is collinear with {listing(partners, 12)}: it is a linear "
            "combination of them to seven digits. Drop one, or centre a column that is far "
            "from zero.",
            [names[j], *partners],
        )
    r = r * np.sign(np.diag(r))[:, None]
    # SciPy's triangular solver wakes a second pool of BLAS threads, which slows what follows.
    return np.linalg.inv(r) * np.sqrt(total_weight)


def whitener(x: Array, weights: Array | None, names: list[str]) -> Array:
    """The upper triangle T that gives ``x @ T`` orthogonal columns of mean square one.

    Solvers work on ``x @ T``, which frees them from the units of the regressors. Collinear
    or infinite columns raise an error that names them.
    """
    with np.errstate(all="ignore"):
        gram = cross(x, weights)
    lengths = np.sqrt(np.diag(gram))
    if not ((lengths < _LARGEST) & (lengths > 1 / _LARGEST)).all():
        check_finite(x, names)
    total = len(x) if weights is None else weights.sum()
    return whitener_of_gram(gram, lambda: triangle(x, weights), total, names)


def whitener_of_gram(
    gram: Array, exact: Callable[[], Array], total_weight: float, names: list[str]
) -> Array:
    """As `whitener`, from X'WX; `exact` gives the R of a QR factorisation if that is too coarse."""
    lengths = np.sqrt(np.diag(gram))
    # X'X squares the condition number. Above this eigenvalue its factor keeps ten digits.
    sound = lengths.all() and (np.linalg.eigvalsh(gram / np.outer(lengths, lengths)) > 1e-6).all()
    return _whitener_of_triangle(
        np.linalg.cholesky(gram).T if sound else exact(), total_weight, names
    )


def spans_constant(means: Array, transform: Array) -> bool:
    """Whether columns with these means and whitener add up to a constant, as all dummies do."""
    return bool(abs(np.sum((means @ transform) ** 2) - 1) < 1e-10)


def constant_column(x: Array) -> int | None:
    """The position of the intercept's column, if there is one."""
    # The first rows rule out most columns, without a pass over all.
    for j in np.flatnonzero((x[:64] == x[:1]).all(axis=0) & x[:1].all(axis=0)):
        if (x[:, j] == x[0, j]).all():
            return int(j)
    return None
