"""On how many rows or clusters each coefficient rests. A sandwich needs more than a few."""

from collections.abc import Mapping

import numpy as np

from .._errors import Remark, listing
from .._typing import Array
from ..data._sample import Sample
from ..numerics._linalg import rotate, row_blocks

_MOST_ROWS = 200_000  # For larger arrays the check would cost a good part of the fit.
# For the mean of m normal values the sandwich's 95% interval covers 0.81 at m = 4, and 0.88 at 7.
# Rows get the lower limit, since a skewed regressor alone often takes their count below eight.
_FEWEST_ROWS = 5
_FEWEST_CLUSTERS = 8


def _effective(squares: Array, fourths: Array) -> Array:
    """Satterthwaite's effective number of terms in a sum."""
    return squares**2 / np.maximum(fourths, 1e-300)


def _count(x: Array, sample: Sample, ways: list[Array]) -> tuple[int, Array]:
    """The rows of leverage one, and each coefficient's effective number of rows or clusters."""
    n, k = x.shape
    whitener = sample.whiteners["exog"]
    # Whitened columns have X'WX = n I. Scaling a coefficient's weights keeps their powers in range.
    lengths = np.linalg.norm(whitener, axis=1)
    to_weights = whitener @ (whitener.T / lengths)
    isolated = 0
    squares = np.zeros(k)
    fourths = np.zeros(k)
    totals = [np.zeros((k, codes.max() + 1)) for codes in ways]
    for rows in row_blocks(n):
        # Each row's weight in each least-squares coefficient.
        parts = rotate(x[rows], to_weights).T
        if sample.weights is not None:
            parts *= sample.weights[rows]
        # This form of the leverage loses digits, so it only screens the rows.
        high = rows.start + np.flatnonzero(lengths @ (parts * x[rows].T) > n / 2)
        weights = 1 if sample.weights is None else sample.weights[high]
        leverage = np.square(x[high] @ whitener).sum(axis=1) * weights / n
        isolated += int(np.sum(leverage > 0.999))  # One, up to rounding.
        parts *= parts
        squares += parts.sum(axis=1)
        fourths += np.einsum("ij,ij->i", parts, parts)
        for codes, table in zip(ways, totals):
            for total, part in zip(table, parts):
                np.add.at(total, codes[rows], part)
    by_cluster = [np.square(table).sum(axis=1) for table in totals]
    return isolated, _effective(squares, np.max([fourths, *by_cluster], axis=0))


def support_remarks(sample: Sample, ways: list[Array], names: Mapping[int, str]) -> list[Remark]:
    """Warnings for the coefficients among `names`, by position, that rest on too little."""
    if "exog" not in sample.whiteners:  # There are more columns than rows.
        return []
    if len(sample.endog) > _MOST_ROWS and sample.table is None and not ways:
        return []
    isolated, counts = _count(sample.within(), sample, ways)
    fewest = _FEWEST_CLUSTERS if ways else _FEWEST_ROWS
    few = [j for j in names if counts[j] < fewest - 1e-9]  # Equal parts give a whole number.
    if isolated:
        text = (
            f"{isolated} of the rows each fix a coefficient alone (a level with one row, "
            "or an extreme regressor). Such a row has no residual, so the standard errors of "
            "the coefficients that it fixes are unreliable."
        )
    elif few:
        text = (
            f"The standard errors of {listing([names[j] for j in few])} rest on few "
            f"{'clusters' if ways else 'rows'} (in effect as few as {counts[few].min():.1f}), and "
            "are likely to be too small. The cause is a rare level or an extreme regressor"
            f"{', or an effect for each cluster' * bool(ways)}."
        )
    else:
        return []
    return [Remark.doubt(text)]
