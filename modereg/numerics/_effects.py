"""Least squares on dummies for groups, without a matrix of the dummies.

The factor with the most levels has a diagonal block in ``D'QD``, and is eliminated. The others are
sparse columns, less those that are redundant. A vector of effects holds the former's and then
those.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._errors import FitError
from .._typing import Array

_DENSE = 1500  # Up to this many further columns, their Schur complement is treated as dense.
_FEW_CELLS = 50_000  # With no more, those columns' dense products cost less than SciPy's overhead.
_DEPENDENT = 1e-10  # The share of a dummy's squares below which the earlier ones explain it.

# Solves a system for a vector, or for each row of a matrix.
Solve = Callable[[Array], Array]


def indicators(codes: Array, levels: int) -> Any:
    """The sparse matrix of one factor's dummies."""
    rows = len(codes)
    return sparse.csr_array((np.ones(rows), codes, np.arange(rows + 1)), (rows, levels))


def _first_of_each_set(main: Array, other: Array) -> Array:
    """The first level of `other` in each set of levels that are connected through `main`."""
    from scipy.sparse import csgraph

    count = other.max() + 1
    # Link each row's level with that of one row in its group.
    partner = np.empty(main.max() + 1, dtype=np.intp)
    partner[main] = other
    links = sparse.coo_array((np.ones(len(main)), (other, partner[main])), (count, count))
    labels = csgraph.connected_components(links, directed=False)[1]
    return np.unique(labels, return_index=True)[1]


class Effects:
    """The dummies of some factors, given as codes in which every level from zero occurs."""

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
            # Three factors can be dependent in ways that no graph shows, as age, year and cohort.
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
        """The effect of every level of each factor. A redundant one is zero."""
        sizes = [size for j, size in enumerate(self.sizes) if j != self.largest]
        rest = np.zeros(sum(sizes))
        rest[self._kept] = effects[self.groups :]
        parts = np.split(rest, np.cumsum(sizes))[:-1]
        parts.insert(self.largest, effects[: self.groups])
        return parts

    def free(self, levels: Any) -> Any:
        """The columns of the free effects, in a matrix with one for every level of each factor."""
        start = sum(self.sizes[: self.largest])
        main = np.arange(start, start + self.groups)
        return levels[:, np.append(main, np.delete(np.arange(levels.shape[1]), main)[self._kept])]

    def dummies(self) -> Any:
        """The sparse matrix D, with a column for each free effect."""
        return sparse.hstack([indicators(self.main, self.groups), self.others], format="csr")

    def null_direction(self, codes: Sequence[Array]) -> list[Array]:
        """A random change of all the levels that moves no row. These are the rows' `codes`.

        A sum of levels is identified if this leaves it alone, and else almost surely not.
        """
        drawn = [np.random.default_rng(j).random(size) for j, size in enumerate(self.sizes)]
        moved = sum(values[factor] for values, factor in zip(drawn, codes))
        same = self.split(self.partial(np.asarray(moved), np.ones(len(self.main)))[1])
        return [values - other for values, other in zip(drawn, same)]

    def times(self, effects: Array) -> Array:
        """Each row's sum of effects, for a vector of them or for each row of a matrix."""
        values = effects[..., : self.groups].take(self.main, axis=-1, mode="clip")
        if len(self._kept):
            values += (self._fastest[0] @ effects[..., self.groups :].T).T
        return values

    def group_sums(self, values: Array) -> Array:
        """The sums over each level of the largest factor, of a vector or of a matrix's rows."""
        if values.ndim == 1:
            return np.bincount(self.main, values, self.groups)
        return np.reshape([self.group_sums(row) for row in values], (len(values), self.groups))

    def sums(self, values: Array) -> Array:
        """``D' values``, likewise."""
        if not len(self._kept):
            return self.group_sums(values)
        return np.concatenate([self.group_sums(values), (self._fastest[1] @ values.T).T], axis=-1)

    def weighted_sums(self, xt: Array, q: Array) -> Array:
        """``sums(xt * q)``. A large matrix goes by rows, since fresh memory is slow to touch."""
        if xt.ndim == 1 or xt.size <= _FEW_CELLS:
            return self.sums(xt * q)
        return np.array([self.sums(row * q) for row in xt])

    def group_means(self, q: Array) -> tuple[Array, Any]:
        """The weight of each level of the largest factor, and its means of the other dummies."""
        totals = self.group_sums(q)
        rows = len(q)
        weighted = sparse.csc_array((q, self.main, np.arange(rows + 1)), (self.groups, rows))
        return totals, sparse.diags_array(1 / totals) @ (weighted.tocsr() @ self.others)

    def _complement(self, q: Array) -> tuple[Array, Any, Any]:
        """Those two, and the Schur complement."""
        totals, means = self.group_means(q)
        explained = means.T @ (sparse.diags_array(totals) @ means)
        return totals, means, self.others.T @ (sparse.diags_array(q) @ self.others) - explained

    @functools.cached_property
    def _cells(self) -> tuple[Array, Array]:
        """The row of each entry of `others`, and its place in a table of groups by columns."""
        rows, columns = self.others.nonzero()
        return rows.astype(np.intp), self.main[rows] * len(self._kept) + columns

    def _tabled(self, q: Array) -> tuple[Array, Array, Array]:
        """The same in dense arrays."""
        rows, cells = self._cells
        totals = self.group_sums(q)
        table = np.bincount(cells, q[rows], self.groups * len(self._kept)).reshape(self.groups, -1)
        means = table / totals[:, None]
        if len(self.sizes) == 2:  # One factor's dummies share no row.
            return totals, means, np.diag(table.sum(axis=0)) - table.T @ means
        others, transposed = self._fastest
        return totals, means, (transposed * q) @ others - table.T @ means

    def solver(self, q: Array) -> Solve:
        """A function that solves ``D' diag(q) D effects = sums``."""
        if not len(self._kept):
            diagonal = self.group_sums(q)
            return lambda sums: sums / diagonal
        # With few further columns, as in a panel's periods, a dense table holds the groups' means.
        is_full = self.groups * len(self._kept) <= max(2 * len(q), _FEW_CELLS)
        totals, means, complement = self._tabled(q) if is_full else self._complement(q)
        inner = _factorized(complement)

        def solve_both(sums: Array) -> Array:
            first = sums[..., : self.groups]
            rest = inner(sums[..., self.groups :].T - means.T @ first.T)
            return np.concatenate([first / totals - (means @ rest).T, rest.T], axis=-1)

        return solve_both

    def partial(self, xt: Array, q: Array, solve: Solve | None = None) -> tuple[Array, Array]:
        """The residuals and effects of each row of `xt`, in least squares with the weights `q`."""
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

        # An ordering for symmetric matrices, and no pivoting to undo it, keep the factors sparse.
        with contextlib.suppress(RuntimeError):
            options = {"SymmetricMode": True}
            return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
    raise FitError("The absorbed effects are collinear with each other. Drop one of the factors.")


def renumbered(codes: Array) -> Array:
    """Codes with the levels that do not occur left out."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def without_singletons(codes: Sequence[Array]) -> Array:
    """The rows that are left when those alone in a level are dropped, again and again."""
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
    """A design as one dummy for each group, and the remaining columns."""

    codes: Array
    span: slice  # The dummies' columns. Group 0 has none if there is a `constant`.
    constant: int | None
    rest: Array  # The positions of the other columns.

    def coefficients(self, x: Array, slopes: Array, effects: Array) -> Array:
        """Those of the design's own columns."""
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
    """The most adjacent 0/1 columns that share no row, and each row's column from 1, or 0."""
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
    """The largest factor of a design whose intercept is the column `constant`, if it is large.

    With `wanted` levels it counts as large, even if dense algebra would be as fast.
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
