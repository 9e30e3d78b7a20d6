"""The variance of a weighted sum whose terms are constant within the cells of a table."""

import numpy as np
from scipy import sparse

from .._typing import Array
from ..inference.sampling._structure import Sampling


class CellVariance:
    """The sandwich's meat for scores ``w_i s[cell_i]``, under any sampling structure."""

    def __init__(self, sampling: Sampling, rows: Array, cells: Array, weights: Array) -> None:
        """The observations at positions `rows` of the sample have these cells and weights."""
        self.independent = sampling.independent
        self._count = int(cells.max()) + 1
        self._design_df = sampling.design_df
        self._clusters = [
            sparse.csr_array((weights**2, (way.codes[rows], cells)), (way.count, self._count))
            for way in sampling.ways
        ]
        if self.independent:
            self._squares = np.bincount(cells, weights**2) * sampling.factor(1)
            return
        members = sparse.csr_array((weights, (rows, cells)), shape=(sampling.nobs, self._count))
        factors = sampling.meat_factors(1)
        self._factors = [(left @ members, right @ members) for left, right, _ in factors]

    def __call__(self, cells: Array, scores: Array) -> float:
        """The variance, if the scores of all other cells are zero."""
        if self.independent:
            return float(self._squares[cells] @ scores**2)
        every = np.zeros(self._count)
        every[cells] = scores
        parts = [float((left @ every) @ (right @ every)) for left, right in self._factors]
        if len(parts) == 1:
            return max(parts[0], 0.0)
        first, second, both = parts  # Two-way clustering, kept above each one-way variance.
        return max(first + second - both, first, second)

    def degrees(self, cells: Array, kernel: Array) -> float:
        """The degrees of freedom of a local estimate whose cells have these kernel weights.

        With clusters, it is their effective number (Carter, Schnepel and Steigerwald 2017) in the
        window, minus one.
        """
        if self._design_df is not None or not self._clusters:
            return self._design_df or np.inf
        every = np.zeros(self._count)
        every[cells] = kernel**2
        shares = [members @ every for members in self._clusters]
        return max(min(own.sum() ** 2 / (own @ own) for own in shares) - 1, 1)
