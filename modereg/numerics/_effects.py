"""Least squares with fixed effects, without forming the dense matrix D of dummy variables.

Each fixed-effect term is a factor whose levels are its groups. The factor with the most groups has
a diagonal block in ``D'QD``, and is partialled out. The other factors are sparse dummy columns,
with redundant columns removed. A vector of fixed effects lists those of the largest factor first.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._errors import FitError
from .._typing import Array

# Up to this many dummies of the smaller factors, their Schur complement is treated as dense.
_DENSE = 1500
# Up to this many cells, dense products are cheaper than the overhead of sparse ones.
_FEW_CELLS = 50_000
# A dummy is collinear if the earlier ones leave less than this share of its sum of squares.
_DEPENDENT = 1e-10

# Solves a system for a vector, or for each row of a matrix.
Solve = Callable[[Array], Array]


def indicators(codes: Array, levels: int) -> Any:
    """The sparse matrix of one factor's dummies."""
    rows = len(codes)
    return sparse.csr_array((np.ones(rows), codes, np.arange(rows + 1)), (rows, levels))


def _first_of_each_set(main: Array, other: Array) -> Array:
    """Return the first group of `other` in each set of groups connected through `main`."""
    from scipy.sparse import csgraph

    count = other.max() + 1
    # Link each observation's `other` group to that of one observation in the same `main` group.
    partner = np.empty(main.max() + 1, dtype=np.intp)
    partner[main] = other
    links = sparse.coo_array((np.ones(len(main)), (other, partner[main])), (count, count))
    labels = csgraph.connected_components(links, directed=False)[1]
    return np.unique(labels, return_index=True)[1]


class Effects:
    """Fixed-effect dummies, given as one array of consecutive group codes from zero per factor."""

    def __init__(self, codes: Sequence[Array]) -> None:
        self.sizes = [int(factor.max()) + 1 for factor in codes]
        self.largest = int(np.argmax(self.sizes))
        self.main = np.ascontiguousarray(codes[self.largest], dtype=np.intp)
        self.groups = self.sizes[self.largest]
        rows = len(self.main)
        self.others: Any = sparse.csr_array((rows, 0))
        self._kept = np.zeros(0, dtype=np.intp)
        rest = [factor for j, factor in enumerate(codes) if j != self.largest]
        if rest:
            self._add(rest)
        self.count = self.groups + len(self._kept)

    def _add(self, rest: list[Array]) -> None:
        """Set `others` to the independent dummies of the smaller factors."""
        rows = len(self.main)
        blocks = [indicators(codes, codes.max() + 1) for codes in rest]
        starts = np.cumsum([0] + [block.shape[1] for block in blocks])
        references = [at + _first_of_each_set(self.main, codes) for at, codes in zip(starts, rest)]
        every = sparse.hstack(blocks, format="csr")
        self._kept = np.delete(np.arange(starts[-1]), np.concatenate(references))
        self.others = every[:, self._kept]
        if len(rest) > 1 and 0 < len(self._kept) <= 4 * _DENSE:
            # Three factors can be collinear in ways that connected sets miss, as are age, year and
            # cohort.
            complement = self._complement(np.ones(rows))[2].toarray()
            lengths = np.sqrt(self.others.sum(axis=0))
            scaled = complement / np.outer(lengths, lengths)
            _, order, rank, _ = linalg.lapack.dpstrf(scaled, tol=_DEPENDENT)
            self._kept = self._kept[np.sort(order[:rank] - 1)]
            self.others = every[:, self._kept]

    @functools.cached_property
    def _fastest(self) -> tuple[Any, Any]:
        """`others` and its transpose, which are dense if they are small."""
        rows, columns = self.others.shape
        others = self.others.toarray() if rows * columns <= _FEW_CELLS else self.others
        return others, others.T

    def other_rows(self, rows: Array) -> Array:
        """Some rows of `others`, as a dense matrix."""
        part = self._fastest[0][rows]
        return part.toarray() if sparse.issparse(part) else part

    def split(self, effects: Array) -> list[Array]:
        """Split a vector of free fixed effects by factor, with zeros for the redundant groups."""
        sizes = [size for j, size in enumerate(self.sizes) if j != self.largest]
        rest = np.zeros(sum(sizes))
        rest[self._kept] = effects[self.groups :]
        parts = np.split(rest, np.cumsum(sizes))[:-1]
        parts.insert(self.largest, effects[: self.groups])
        return parts

    def free(self, levels: Any) -> Any:
        """Select the columns of the free fixed effects from a matrix with one for every group."""
        start = sum(self.sizes[: self.largest])
        main = np.arange(start, start + self.groups)
        return levels[:, np.append(main, np.delete(np.arange(levels.shape[1]), main)[self._kept])]

    def dummies(self) -> Any:
        """Return the sparse matrix D, with one column for each free fixed effect."""
        return sparse.hstack([indicators(self.main, self.groups), self.others], format="csr")

    def null_direction(self, codes: Sequence[Array]) -> list[Array]:
        """Return a random change in the fixed effects that leaves every fitted value unchanged.

        `codes` holds the observations' groups. A sum of fixed effects is identified if this change
        leaves it unchanged; an unidentified sum changes with probability one.
        """
        drawn = [np.random.default_rng(j).random(size) for j, size in enumerate(self.sizes)]
        moved = sum(values[factor] for values, factor in zip(drawn, codes))
        same = self.split(self.partial(np.asarray(moved), np.ones(len(self.main)))[1])
        return [values - other for values, other in zip(drawn, same)]

    def times(self, effects: Array) -> Array:
        """Return ``D effects``, for a vector of fixed effects or for each row of a matrix."""
        values = effects[..., : self.groups].take(self.main, axis=-1, mode="clip")
        if len(self._kept):
            values += (self._fastest[0] @ effects[..., self.groups :].T).T
        return values

    def group_sums(self, values: Array) -> Array:
        """Sum a vector, or each row of a matrix, within each group of the largest factor."""
        if values.ndim == 1:
            return np.bincount(self.main, values, self.groups)
        return np.reshape([self.group_sums(row) for row in values], (len(values), self.groups))

    def sums(self, values: Array) -> Array:
        """Return ``D' values``, for a vector or for each row of a matrix."""
        if not len(self._kept):
            return self.group_sums(values)
        return np.concatenate([self.group_sums(values), (self._fastest[1] @ values.T).T], axis=-1)

    def weighted_sums(self, xt: Array, q: Array) -> Array:
        """Return ``sums(xt * q)``, row by row for a large matrix to avoid a slow allocation."""
        if xt.ndim == 1 or xt.size <= _FEW_CELLS:
            return self.sums(xt * q)
        return np.array([self.sums(row * q) for row in xt])

    def group_means(self, q: Array) -> tuple[Array, Any]:
        """Return the largest factor's group weights and its group means of the other dummies."""
        totals = self.group_sums(q)
        rows = len(q)
        weighted = sparse.csc_array((q, self.main, np.arange(rows + 1)), (self.groups, rows))
        return totals, sparse.diags_array(1 / totals) @ (weighted.tocsr() @ self.others)

    def _complement(self, q: Array) -> tuple[Array, Any, Any]:
        """Return the output of `group_means` and the Schur complement."""
        totals, means = self.group_means(q)
        explained = means.T @ (sparse.diags_array(totals) @ means)
        return totals, means, self.others.T @ (sparse.diags_array(q) @ self.others) - explained

    @functools.cached_property
    def _cells(self) -> tuple[Array, Array]:
        """The row of each entry of `others`, and its place in a table of groups by columns."""
        rows, columns = self.others.nonzero()
        return rows.astype(np.intp), self.main[rows] * len(self._kept) + columns

    def _tabled(self, q: Array) -> tuple[Array, Array, Array]:
        """Compute the output of `_complement` with dense arrays."""
        rows, cells = self._cells
        totals = self.group_sums(q)
        table = np.bincount(cells, q[rows], self.groups * len(self._kept)).reshape(self.groups, -1)
        means = table / totals[:, None]
        if len(self.sizes) == 2:  # The dummies of a single factor are orthogonal.
            return totals, means, np.diag(table.sum(axis=0)) - table.T @ means
        others, transposed = self._fastest
        return totals, means, (transposed * q) @ others - table.T @ means

    def solver(self, q: Array) -> Solve:
        """A function that solves ``D' diag(q) D effects = sums``."""
        if not len(self._kept):
            diagonal = self.group_sums(q)
            return lambda sums: sums / diagonal
        # With few other dummies, such as a panel's time effects, the group means fit in a dense
        # table.
        is_full = self.groups * len(self._kept) <= max(2 * len(q), _FEW_CELLS)
        totals, means, complement = self._tabled(q) if is_full else self._complement(q)
        inner = _factorized(complement)

        def solve_both(sums: Array) -> Array:
            first = sums[..., : self.groups]
            rest = inner(sums[..., self.groups :].T - means.T @ first.T)
            return np.concatenate([first / totals - (means @ rest).T, rest.T], axis=-1)

        return solve_both

    def partial(self, xt: Array, q: Array, solve: Solve | None = None) -> tuple[Array, Array]:
        """Regress each row of `xt` on D with weights `q`; return residuals and fixed effects."""
        effects = (solve or self.solver(q))(self.weighted_sums(xt, q))
        fitted = self.times(effects)
        return np.subtract(xt, fitted, out=fitted), effects


def _factorized(matrix: Any) -> Solve:
    """The solver of a symmetric system, for a vector or for the columns of a matrix."""
    if matrix.shape[0] <= _DENSE or not sparse.issparse(matrix):
        factors, order, singular = linalg.lapack.dgetrf(
            matrix.toarray() if sparse.issparse(matrix) else matrix
        )
        if not singular:
            return lambda values: linalg.lapack.dgetrs(factors, order, values)[0]
    else:
        from scipy.sparse.linalg import splu

        # A symmetric ordering without pivoting keeps the LU factors sparse.
        with contextlib.suppress(RuntimeError):
            options = {"SymmetricMode": True}
            return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
    raise FitError(
        "The fixed effects are collinear with each other. Drop one of the terms after '|'."
    )


def renumbered(codes: Array) -> Array:
    """Renumber group codes consecutively, skipping the groups that do not occur."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def without_singletons(codes: Sequence[Array]) -> Array:
    """Return a mask of the observations that remain after iteratively dropping singleton groups."""
    keep = np.ones(len(codes[0]), dtype=bool)
    while True:
        alone = keep & np.any(
            [(np.bincount(factor, keep) == 1)[factor] for factor in codes], axis=0
        )
        if not alone.any():
            return keep
        keep &= ~alone


_MANY = 50  # With fewer dummies, dense algebra is as fast.


class Dummies(NamedTuple):
    """A design matrix split into one dummy for each group and the remaining columns."""

    codes: Array
    span: slice  # The dummies' columns. Group 0 has none if there is a `constant`.
    constant: int | None
    rest: Array  # The positions of the other columns.

    def coefficients(self, x: Array, slopes: Array, effects: Array) -> Array:
        """Convert slopes and fixed effects to the coefficients of the original design matrix."""
        beta = np.empty(x.shape[1])
        beta[self.rest] = slopes
        if self.constant is None:
            beta[self.span] = effects
        else:
            beta[self.constant] = effects[0] / x[0, self.constant]
            beta[self.span] = effects[1:] - effects[0]
        return beta

    def scaling(self, x: Array, whitener: Array) -> Array:
        """A transform that whitens only the remaining columns, and so keeps the design sparse."""
        transform = np.eye(x.shape[1])
        transform[np.ix_(self.rest, self.rest)] = whitener
        if self.constant is not None:  # Centre them too.
            means = x[:, self.rest].mean(axis=0) / x[0, self.constant]
            transform[self.constant, self.rest] = -means @ whitener
        return transform


def _longest_run(x: Array) -> tuple[slice, Array]:
    """Find the longest run of adjacent, mutually exclusive dummy columns.

    Also return the position of each observation's dummy in the run, counting from 1, or 0 if none.
    """
    best = slice(0, 0), np.zeros(len(x), dtype=np.intp)
    start = 0
    codes = np.zeros(len(x), dtype=np.intp)
    for j in range(x.shape[1]):
        members = np.flatnonzero(x[:, j] != 0)
        is_dummy = 0 < len(members) < len(x) and (x[members, j] == 1).all()
        if not is_dummy or codes[members].any():
            start = j + (not is_dummy)
            codes = np.zeros(len(x), dtype=np.intp)
        if is_dummy:
            codes[members] = j + 1 - start
            if j + 1 - start > best[0].stop - best[0].start:
                best = slice(start, j + 1), codes
    return best


def find_dummies(x: Array, constant: int | None, wanted: float = np.inf) -> Dummies | None:
    """Find the largest set of group dummies in a design matrix, or None if it is small.

    `constant` is the column of the intercept. A set with `wanted` groups counts as large, even if
    dense algebra would be as fast.
    """
    fewest = min(wanted, _MANY)
    if x.shape[1] <= fewest or (x[0] == 0).sum() < fewest - 2:
        return None
    span, codes = _longest_run(x)
    complete = bool(codes.all())
    if span.stop - span.start + (not complete) < fewest or complete != (constant is None):
        return None
    others = np.delete(np.arange(x.shape[1]), span)
    rest = others[others != constant]
    return Dummies(codes - complete, span, constant, rest) if len(rest) else None
