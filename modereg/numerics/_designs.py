"""The products that weighted least squares needs of a design, with or without absorbed effects."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._typing import Array
from ._effects import Effects, Solve
from ._linalg import BLOCK_ROWS, OuterProducts, cross, invert, quadratic_forms, row_blocks

DENSITIES = "The matrix of densities at the fitted quantile"
_WIDE = 100  # From this many columns, leverages are found in single precision, at twice the speed.
_NEGLIGIBLE = 0.01  # Of a variance. The kernels that rest on it are found to 2% of their width.
_MOST_CELLS = 20_000_000  # Beyond these 160 MB, leverages leave out the smaller factors.


def _ridged(gram: Array, epsilon: float) -> Solve:
    """Solves ``gram b = v``. A ridge at the level of rounding makes an empty column harmless."""
    if not len(gram):
        return lambda values: values
    diagonal = np.einsum("ii->i", gram)
    diagonal += epsilon * (4 * diagonal + 1e-6 * diagonal.mean())
    # SciPy could keep the factors, but it wakes a second pool of BLAS threads, which costs more.
    return lambda values: np.linalg.solve(gram, values)


def _gram_solver(xt: Array, q: Array) -> Solve:
    """Solves ``X' diag(q) X b = v``."""
    gram = np.zeros((len(xt), len(xt)))
    roots = np.sqrt(q).astype(xt.dtype, copy=False)
    for rows in row_blocks(len(q), max(BLOCK_ROWS * 16 // max(len(xt), 1), 1024)):
        scaled = xt[:, rows] * roots[rows]
        gram += scaled @ scaled.T
    return _ridged(gram, np.finfo(xt.dtype).eps)


class DenseDesign:
    """A matrix, held as its transpose."""

    def __init__(self, xt: Array, rest: tuple[Any, Any] = (0.0, 0.0)) -> None:
        """`rest` holds X'WX and X'W^2 X of any rows that are left out."""
        self.xt = xt
        self.rest = rest
        self.columns = len(xt)

    @functools.cached_property
    def _single(self) -> Array:
        return self.xt.astype(np.float32)

    def times(self, coef: Array) -> Array:
        return coef @ self.xt

    def transposed(self, values: Array) -> Array:
        return self.xt @ values

    def solver(self, q: Array) -> Solve:
        """Solves ``X' diag(q) X b = v``."""
        return _gram_solver(self.xt, q)

    def _inverse(self, q: Array, rest: Any = 0.0) -> Array:
        near = np.flatnonzero(q)
        if self.columns >= _WIDE and not np.ndim(rest):
            with contextlib.suppress(np.linalg.LinAlgError):
                return _gram_solver(self._single.take(near, axis=1), q[near])(np.eye(self.columns))
        return invert(cross(self.xt.T[near], q[near]) + rest, DENSITIES)

    def has_high_leverage(self, q: Array, limit: Any) -> Array:
        """Whether, for each row, ``x' (X' diag(q) X)^-1 x`` is above `limit`."""
        x = self.xt.T
        inverse = self._inverse(q)
        # The largest eigenvalue bounds it, which clears most rows at little cost.
        high = np.einsum("ij,ij->i", x, x) * np.linalg.eigvalsh(inverse)[-1] > limit
        if self.columns >= _WIDE:
            x = self._single.T
        high[high] = quadratic_forms(x if high.all() else x[high], inverse.astype(x.dtype)) > limit
        return high

    def fitted_errors(self, rows: Array, squares: Array) -> Callable[..., Array]:
        """The errors of some rows' fitted values, as a function of q.

        They are those of the sandwich whose bread has the weights q, and its meat `squares`. Rows
        that are left out have no weight in the bread, unless it has the sampling weights
        `everywhere`.
        """
        root = np.linalg.cholesky(cross(self.xt.T, squares) + self.rest[1])
        xt = self._single if self.columns >= _WIDE else self.xt
        chosen = xt if len(rows) == len(squares) else xt[:, rows]

        def errors(q: Array, everywhere: bool = False) -> Array:
            factor = (root.T @ self._inverse(q, self.rest[0] if everywhere else 0.0)).astype(
                xt.dtype
            )
            parts = (factor @ chosen[:, block] for block in row_blocks(len(rows)))
            return np.sqrt(
                np.concatenate([np.einsum("ij,ij->j", part, part) for part in parts]), dtype=float
            )

        return errors


class StackedDesign:
    """A small matrix. Two methods of `DenseDesign` take a row of q for each of several fits."""

    def __init__(self, x: Array) -> None:
        self._products = OuterProducts(x)

    def _inverses(self, q: Array) -> Array:
        return invert(self._products.cross(np.atleast_2d(q)), DENSITIES)

    def has_high_leverage(self, q: Array, limit: Any) -> Array:
        return self._products.quadratic_forms(self._inverses(q)) > limit

    def fitted_errors(self, rows: Array, squares: Array) -> Callable[..., Array]:
        meat = self._products.cross(squares[None])

        def errors(q: Array, everywhere: bool = False) -> Array:
            breads = self._inverses(q)
            variances = self._products.quadratic_forms(breads @ meat @ breads)
            return np.sqrt(np.maximum(variances.take(rows, axis=1), 0))

        return errors


class GroupedDesign:
    """A matrix, held as its transpose, and then effects. Its methods are those of `DenseDesign`."""

    def __init__(self, xt: Array, effects: Effects) -> None:
        self.xt = xt
        self.effects = effects
        self.columns = len(xt) + effects.count

    def times(self, coef: Array) -> Array:
        k = len(self.xt)
        fitted = self.effects.times(coef[k:])
        fitted += coef[:k] @ self.xt
        return fitted

    def transposed(self, values: Array) -> Array:
        return np.concatenate([self.xt @ values, self.effects.sums(values)])

    def solver(self, q: Array, rough: bool = False) -> Solve:
        """By the theorem of Frisch, Waugh and Lovell. If `rough`, it is good to a few digits."""
        k = len(self.xt)
        of_effects = self.effects.solver(q)
        if rough:  # The total less the part between levels loses digits, but takes fewer passes.
            sums = self.effects.weighted_sums(self.xt, q)
            loadings = of_effects(sums)
            of_slopes = _ridged(cross(self.xt.T, q) - loadings @ sums.T, np.finfo(float).eps)
        else:
            within, loadings = self.effects.partial(self.xt, q, of_effects)
            of_slopes = _gram_solver(within, q)

        def solve_both(values: Array) -> Array:
            slopes = of_slopes(values[:k] - loadings @ values[k:])
            return np.concatenate([slopes, of_effects(values[k:]) - slopes @ loadings])

        return solve_both

    @functools.cached_property
    def _one_way(self) -> tuple[Array, Effects]:
        """The design with the smaller factors as dense columns, if they fit."""
        others = self.effects.others
        fits = 0 < others.shape[0] * others.shape[1] <= _MOST_CELLS and others.shape[1] <= 500
        xt = np.vstack([self.xt, others.T.toarray()]) if fits else self.xt
        return xt, Effects([self.effects.main])

    def _centered(self, q: Array) -> tuple[Array, Array, Array]:
        """The groups' weights, the columns less their group means, and those columns' bread."""
        xt, groups = self._one_way
        totals = groups.sums(q)
        within = groups.partial(xt, q, lambda sums: sums / totals)[0]
        bread = invert(cross(within.T, q), DENSITIES)
        return totals, within, bread

    def has_high_leverage(self, q: Array, limit: Any) -> Array:
        totals, within, bread = self._centered(q)
        forms = (1 / totals)[self.effects.main] + quadratic_forms(within.T, bread)
        return forms > limit

    def fitted_errors(self, rows: Array, squares: Array) -> Callable[..., Array]:
        xt, groups = self._one_way
        # Split the meat into its parts within and between groups, which need only group means.
        total_squares = groups.sums(squares)
        deviations = groups.partial(xt, squares)[0]
        within_meat = cross(deviations.T, squares)
        # With thousands of groups, the slopes add next to nothing to the error of any level.
        shares = quadratic_forms(deviations.T, np.linalg.pinv(within_meat))
        if (shares * groups.times(total_squares)).max() < _NEGLIGIBLE:
            levels = groups.main[rows]
            return lambda q, everywhere=False: (np.sqrt(total_squares) / groups.sums(q))[levels]

        def errors(q: Array, everywhere: bool = False) -> Array:
            totals = groups.sums(q)
            weighted = deviations * q
            shifts = groups.sums(weighted) / totals  # From each group's centre to its mean under q.
            bread = invert(weighted @ deviations.T - shifts * totals @ shifts.T, DENSITIES)
            cov = bread @ (within_meat + shifts * total_squares @ shifts.T) @ bread
            # A fitted value is its group's level, plus the slopes times its deviation less
            # `shifts`.
            with_level = -bread @ (shifts * (total_squares / totals))
            linear = 2 * (with_level - cov @ shifts)
            constant = total_squares / totals**2 - np.einsum(
                "ij,ij->j", shifts, linear + cov @ shifts
            )
            variances = np.einsum("ij,ij->j", cov @ deviations + groups.times(linear), deviations)
            return np.sqrt(np.maximum(variances + groups.times(constant), 0))[rows]

        return errors


AnyDesign = DenseDesign | GroupedDesign
