"""The arrays that a model is fitted on, and their checks before any iteration."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError, listing
from .._typing import Array
from ..numerics._designs import GroupedDesign
from ..numerics._effects import Effects, renumbered
from ..numerics._linalg import cross, triangle
from ..storage._tagged import Tagged
from ._table import Table, read_option

# A regressor is collinear if its residual on the earlier regressors has less than this share of its
# norm. Below that, the covariance matrix of the original coefficients has no correct digits.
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


def check_rows(rows: int, parameters: int) -> None:
    """Raise DataError unless there are more observations than parameters."""
    if rows <= parameters:
        raise DataError(
            f"Too few observations: the model has {parameters} parameters and only {rows} usable "
            "observations. It needs more observations than parameters."
        )


def check_varies(low: float, high: float, name: str) -> None:
    """Raise if the response's extremes are equal."""
    if low == high:
        raise DataError(f"The response {name!r} is constant: every value is {low:g}.")


def _whitener_of_triangle(r: Array, total_weight: float, names: list[str]) -> Array:
    lengths = np.linalg.norm(r, axis=0)
    for j in np.flatnonzero(np.abs(np.diag(r)) <= _COLLINEAR * lengths):
        if lengths[j] == 0:
            message = f"Regressor {names[j]!r} is zero for every observation (collinear); drop it."
            raise CollinearError(message, [names[j]])
        shares = np.linalg.solve(r[:j, :j], r[:j, j]) * lengths[:j] / lengths[j]
        partners = [names[i] for i in np.flatnonzero(np.abs(shares) > 1e-6)]
        raise CollinearError(
            f"Regressor {names[j]!r} is collinear with {listing(partners, 12)}: it is a linear "
            "combination of them to seven digits, so their coefficients are not identified. Drop "
            "one, or centre any regressor whose values are far from zero.",
            [names[j], *partners],
        )
    r = r * np.sign(np.diag(r))[:, None]
    # SciPy's triangular solver wakes a second pool of BLAS threads, which slows what follows.
    return np.linalg.inv(r) * np.sqrt(total_weight)


def whitener(x: Array, weights: Array | None, names: list[str]) -> Array:
    """The upper triangular T that gives ``x @ T`` orthogonal columns of mean square one.

    Solvers work on ``x @ T``, which makes them independent of the units of the regressors.
    Collinear or infinite regressors raise a DataError that names them.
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
    """The `whitener` from X'WX or, if that is ill-conditioned, from the QR factor ``exact()``."""
    lengths = np.sqrt(np.diag(gram))
    # X'X squares the condition number. Above this eigenvalue its factor keeps ten digits.
    sound = lengths.all() and (np.linalg.eigvalsh(gram / np.outer(lengths, lengths)) > 1e-6).all()
    return _whitener_of_triangle(
        np.linalg.cholesky(gram).T if sound else exact(), total_weight, names
    )


def spans_constant(means: Array, transform: Array) -> bool:
    """Whether regressors with these means and whitener span a constant, as all dummies do."""
    return bool(abs(np.sum((means @ transform) ** 2) - 1) < 1e-10)


def constant_column(x: Array) -> int | None:
    """The position of the intercept's column, if there is one."""
    # The first rows rule out most columns, without a pass over all.
    for j in np.flatnonzero((x[:64] == x[:1]).all(axis=0) & x[:1].all(axis=0)):
        if (x[:, j] == x[0, j]).all():
            return int(j)
    return None


class Within(NamedTuple):
    """The within transformation, which partials the fixed effects out of the regressors.

    ``x = design.xt.T @ inv(whitener) + D @ loadings.T``, where D holds the dummies.
    """

    design: GroupedDesign
    whitener: Array
    loadings: Array

    @classmethod
    def of(cls, x: Array, effects: Effects, weights: Array | None, names: list[str]) -> "Within":
        """Partial out the fixed effects. Absorbed or collinear regressors raise CollinearError."""
        check_finite(x, names)
        check_rows(len(x), len(names) + effects.count)
        within, loadings = effects.partial(x.T, np.ones(len(x)) if weights is None else weights)
        # As for any collinear column, the limit is seven digits.
        left = np.einsum("ij,ij->i", within, within) / np.maximum(
            np.einsum("ij,ij->j", x, x), 1e-300
        )
        absorbed = [name for name, share in zip(names, left) if share <= 1e-14]
        if absorbed:
            raise CollinearError(
                f"The fixed effects absorb {listing(absorbed)}, which does not vary within their "
                "groups (or is collinear with several sets of fixed effects together). Its "
                "coefficient is not identified; drop it from the formula.",
                absorbed,
            )
        try:
            transform = whitener(within.T, weights, names)
        except CollinearError as error:
            raise CollinearError(
                f"After absorbing the fixed effects: {error}", error.columns
            ) from None
        return cls(GroupedDesign(transform.T @ within, effects), transform, loadings)

    def unwhitened(self, slopes: Array, effects: Array) -> tuple[Array, Array]:
        """The coefficients and fixed effects in terms of the original regressors."""
        beta = self.whitener @ slopes
        return beta, effects - beta @ self.loadings


@dataclass
class Sample(Tagged, tag="sample"):
    """The estimation sample. Weights, if any, have mean one."""

    endog: Array
    arrays: dict[str, Array]  # "exog", further matrices, and per-row options.
    keep: Array  # Which rows of the original data are used.
    index: pd.Index | None  # The labels of the original data.
    table: Table | None = None
    whiteners: dict[str, Array] = field(default_factory=dict)

    def _saved_attributes(self) -> dict[str, Any]:
        # The caller's frame may hold other columns, which must not be saved with a result.
        return vars(self) | {"table": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Sample":
        """A copy in memory keeps the caller's frame, which is never written to."""
        twin = copy.copy(self)
        vars(twin).update(copy.deepcopy(self._saved_attributes(), memo), table=self.table)
        return twin

    @property
    def exog(self) -> Array:
        return self.arrays["exog"]

    @property
    def weights(self) -> Array | None:
        return self.arrays.get("weights")

    def effects(self, rows: Any = slice(None)) -> Effects | None:
        """The fixed effects of the observations in `rows`, with only the groups that occur."""
        if "effects" not in self.arrays:
            return None
        return Effects([renumbered(codes) for codes in self.arrays["effects"][rows].T])

    def within(self) -> Array:
        """The regressors with any fixed effects partialled out. The "exog" whitener applies."""
        effects = self.effects()
        if effects is None:
            return self.exog
        weights = np.ones(len(self.endog)) if self.weights is None else self.weights
        return effects.partial(self.exog.T, weights)[0].T

    @property
    def row_labels(self) -> pd.Index | None:
        return self.index if self.index is None or self.keep.all() else self.index[self.keep]

    def take(self, rows: Array) -> "Sample":
        """The observations in a mask. Weights and whiteners are not recomputed."""
        keep = self.keep.copy()
        keep[keep] = rows
        arrays = {name: array[rows] for name, array in self.arrays.items()}
        return replace(
            self, endog=self.endog[rows], arrays=arrays, keep=keep, whiteners=dict(self.whiteners)
        )

    def column(self, value: Any, what: str) -> pd.Series:
        """Read a per-row option given after the model was built, for the estimation sample."""
        if not isinstance(value, str) and np.shape(value) == self.endog.shape:
            return read_option(value, what, self.table, self.row_labels, len(self.endog))
        column = read_option(value, what, self.table, self.index, len(self.keep))
        return column[self.keep].reset_index(drop=True)


def finite_part(sample: Sample) -> Array:
    """The responses that must be finite: all but the minus infinity that marks left censoring."""
    return sample.endog[sample.endog != -np.inf] if "until" in sample.arrays else sample.endog
