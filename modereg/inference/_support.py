"""On how many rows or clusters each coefficient rests. A sandwich needs more than a few."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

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


class Support(NamedTuple):
    """Sums over observations of their parts in each least-squares coefficient's variance."""

    isolated: int  # The number of observations with leverage one.
    squares: Array
    fourths: Array  # The sum of the parts' squares.

    @classmethod
    def add(cls, parts: Iterable["Support"]) -> "Support":
        return cls._make(map(sum, zip(*parts)))


def variance_parts(
    x: Array, weights: Array | None, whitener: Array, nobs: int
) -> tuple[Support, Array]:
    """The sums for some of the `nobs` observations, and their parts, with a row per coefficient."""
    # Whitened columns have X'WX = n I. Scaling a coefficient's weights keeps their powers in range.
    lengths = np.linalg.norm(whitener, axis=1)
    # Each observation's weight in each least-squares coefficient.
    parts = rotate(x, whitener @ (whitener.T / lengths)).T
    if weights is not None:
        parts *= weights
    # This form of the leverage loses digits, so it only screens the observations.
    high = np.flatnonzero(lengths @ (parts * x.T) > nobs / 2)
    own = 1 if weights is None else weights[high]
    leverage = np.square(x[high] @ whitener).sum(axis=1) * own / nobs
    isolated = int(np.sum(leverage > 0.999))  # One, up to rounding.
    parts *= parts
    return Support(isolated, parts.sum(axis=1), np.einsum("ij,ij->i", parts, parts)), parts


def support_remarks(sample: Sample, ways: list[Array], names: Mapping[int, str]) -> list[Remark]:
    """The warnings of `thin_support`, for data in memory."""
    if "exog" not in sample.whiteners:  # There are more columns than rows.
        return []
    if len(sample.endog) > _MOST_ROWS and sample.table is None and not ways:
        return []
    x = sample.within()
    n, k = x.shape
    sums = []
    totals = [np.zeros((k, codes.max() + 1)) for codes in ways]
    for rows in row_blocks(n):
        weights = None if sample.weights is None else sample.weights[rows]
        own, parts = variance_parts(x[rows], weights, sample.whiteners["exog"], n)
        sums.append(own)
        for codes, table in zip(ways, totals):
            for total, part in zip(table, parts):
                np.add.at(total, codes[rows], part)
    by_cluster = [np.square(table).sum(axis=1) for table in totals]
    return thin_support(Support.add(sums), by_cluster, names)


def thin_support(
    support: Support, by_cluster: list[Array], names: Mapping[int, str]
) -> list[Remark]:
    """A warning for those of `names`, by position, that have a small effective sample size.

    For each way of clustering, `by_cluster` holds the sum of the clusters' squared parts.
    """
    isolated, squares, fourths = support
    # Satterthwaite's effective number of terms in a sum.
    counts = squares**2 / np.maximum(np.max([fourths, *by_cluster], axis=0), 1e-300)
    fewest = _FEWEST_CLUSTERS if by_cluster else _FEWEST_ROWS
    few = [j for j in names if counts[j] < fewest - 1e-9]  # Equal parts give a whole number.
    if isolated:
        text = (
            f"{isolated} of the rows each fix a coefficient alone (a level with one row, "
            "or an extreme regressor). Such a row has no residual, so the standard errors of "
            "the coefficients that it fixes are unreliable."
        )
    elif few:
        unit = "clusters" if by_cluster else "rows"
        text = (
            f"The standard errors of {listing([names[j] for j in few])} rest on few "
            f"{unit} (in effect as few as {counts[few].min():.1f}), "
            "and are likely to be too small. The cause is a rare level or an extreme regressor"
            f"{', or an effect for each cluster' * bool(by_cluster)}."
        )
    else:
        return []
    return [Remark.doubt(text)]
