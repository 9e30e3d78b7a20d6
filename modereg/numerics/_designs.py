"""Design matrix operations for weighted least squares, with or without fixed effects."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._typing import Array
from ._effects import Effects, Solve
from ._linalg import BLOCK_ROWS, OuterProducts, cross, invert, quadratic_forms, row_blocks

DENSITIES = "The density-weighted cross-product matrix of the regressors"
# With this many columns or more, leverages use single precision, which is twice as fast.
_WIDE = 100
# A negligible share of a variance. The kernel bandwidths that depend on it are only computed to 2%.
_NEGLIGIBLE = 0.01
_MOST_CELLS = 20_000_000  # Above this size (160 MB), leverages ignore the smaller fixed effects.


def _ridged(gram: Array, epsilon: float) -> Solve:
    """Return a solver for ``gram b = v``. A ridge of rounding-error size allows a zero column."""
    if not len(gram):
        return lambda values: values
    diagonal = np.einsum("ii->i", gram)
    diagonal += epsilon * (4 * diagonal + 1e-6 * diagonal.mean())
    # SciPy could reuse the factorisation, but it starts a second BLAS thread pool, which costs
    # more.
    return lambda values: np.linalg.solve(gram, values)


def _gram_solver(xt: Array, q: Array) -> Solve:
    """Return a solver for ``X' diag(q) X b = v``."""
    gram = np.zeros((len(xt), len(xt)))
    roots = np.sqrt(q).astype(xt.dtype, copy=False)
    for rows in row_blocks(len(q), max(BLOCK_ROWS * 16 // max(len(xt), 1), 1024)):
        scaled = xt[:, rows] * roots[rows]
        gram += scaled @ scaled.T
    return _ridged(gram, np.finfo(xt.dtype).eps)


class DenseDesign:
    """A dense design matrix, stored as its transpose."""

    def __init__(self, xt: Array, rest: tuple[Any, Any] = (0.0, 0.0)) -> None:
        """`rest` holds X'WX and X'W^2 X for any observations that are omitted from `xt`."""
        self.xt = xt
        self.rest = rest
        self.columns = len(xt)
        self._crosses: list[tuple[Array, Array]] = []

    @functools.cached_property
    def _squared_norms(self) -> Array:
        return np.einsum("ji,ji->i", self.xt, self.xt)

    def _full_cross(self, q: Array) -> Array:
        """X'QX. Every quantile of a process asks for the same two, so the last two are kept."""
        for known, product in self._crosses:
            if np.array_equal(known, q):
                return product
        self._crosses = [*self._crosses[-1:], (q.copy(), cross(self.xt.T, q))]
        return self._crosses[-1][1]

    @functools.cached_property
    def _single(self) -> Array:
        return self.xt.astype(np.float32)

    def times(self, coef: Array) -> Array:
        return coef @ self.xt

    def transposed(self, values: Array) -> Array:
        return self.xt @ values

    def solver(self, q: Array) -> Solve:
        """Return a solver for ``X' diag(q) X b = v``."""
        return _gram_solver(self.xt, q)

    def _inverse(self, q: Array, rest: Any = 0.0) -> Array:
        near = np.flatnonzero(q != 0)
        if self.columns >= _WIDE and not np.ndim(rest):
            with contextlib.suppress(np.linalg.LinAlgError):
                return _gram_solver(self._single.take(near, axis=1), q[near])(np.eye(self.columns))
        product = self._full_cross(q) if len(near) == len(q) else cross(self.xt.T[near], q[near])
        return invert(product + rest, DENSITIES)

    def has_high_leverage(self, q: Array, limit: Any) -> Array:
        """Return whether ``x' (X' diag(q) X)^-1 x`` exceeds `limit`, for each observation."""
        x = self.xt.T
        inverse = self._inverse(q)
        # The largest eigenvalue gives an upper bound, which cheaply rules out most observations.
        high = self._squared_norms * np.linalg.eigvalsh(inverse)[-1] > limit
        if self.columns >= _WIDE:
            x = self._single.T
        high[high] = quadratic_forms(x if high.all() else x[high], inverse.astype(x.dtype)) > limit
        return high

    def fitted_errors(self, rows: Array, squares: Array) -> Callable[..., Array]:
        """Return a function of q that gives the standard errors of the fitted values in `rows`.

        They come from the sandwich covariance with weights q in the bread and `squares` in the
        meat. Omitted observations have no weight in the bread, unless `everywhere` is true, in
        which case they have their sampling weights.
        """
        root = np.linalg.cholesky(self._full_cross(squares) + self.rest[1])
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
    """A small design matrix for several fits at once, with one row of q for each fit.

    It implements two methods of `DenseDesign`.
    """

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
    """A design matrix, stored transposed, plus fixed effects. Methods are as in `DenseDesign`."""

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
        """Return a Frisch-Waugh-Lovell solver. If `rough`, it is accurate to only a few digits."""
        k = len(self.xt)
        of_effects = self.effects.solver(q)
        # Total minus between-group variation loses precision, but needs fewer passes over the data.
        if rough:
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
        """The one-way design, with the smaller fixed effects as dummies if memory allows."""
        others = self.effects.others
        fits = 0 < others.shape[0] * others.shape[1] <= _MOST_CELLS and others.shape[1] <= 500
        xt = np.vstack([self.xt, others.T.toarray()]) if fits else self.xt
        return xt, Effects([self.effects.main])

    def _centered(self, q: Array) -> tuple[Array, Array, Array]:
        """Return the group weights, the demeaned regressors and their inverse cross product."""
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
        # With thousands of groups, the slopes add almost nothing to the standard error of any fixed
        # effect.
        shares = quadratic_forms(deviations.T, np.linalg.pinv(within_meat))
        if (shares * groups.times(total_squares)).max() < _NEGLIGIBLE:
            levels = groups.main[rows]
            return lambda q, everywhere=False: (np.sqrt(total_squares) / groups.sums(q))[levels]

        def errors(q: Array, everywhere: bool = False) -> Array:
            totals = groups.sums(q)
            weighted = deviations * q
            shifts = groups.sums(weighted) / totals  # The q-weighted group means of the deviations.
            bread = invert(weighted @ deviations.T - shifts * totals @ shifts.T, DENSITIES)
            cov = bread @ (within_meat + shifts * total_squares @ shifts.T) @ bread
            # A fitted value is its group's intercept plus the slopes times
            # (deviations - shifts).
            with_level = -bread @ (shifts * (total_squares / totals))
            linear = 2 * (with_level - cov @ shifts)
            constant = total_squares / totals**2 - np.einsum(
                "ij,ij->j", shifts, linear + cov @ shifts
            )
            variances = np.einsum("ij,ij->j", cov @ deviations + groups.times(linear), deviations)
            return np.sqrt(np.maximum(variances + groups.times(constant), 0))[rows]

        return errors


AnyDesign = DenseDesign | GroupedDesign
