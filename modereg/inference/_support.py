"""Effective sample size of each coefficient. Sandwich standard errors fail if it is small."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._errors import Remark, listing
from .._typing import Array
from ..data._sample import Sample
from ..numerics._linalg import rotate, row_blocks
from .sampling._sparse import SparseSums
from .sampling._structure import Sampling

_MOST_ROWS = 200_000  # For larger arrays, the check would add much to the time of the fit.
# For the mean of four normal values, the sandwich's 95% interval has coverage 0.81. The threshold
# is lower than `Sampling.fewest_units`, since a skewed regressor alone often takes the effective
# number of observations below eight.
_FEWEST_ROWS = 5


class Support(NamedTuple):
    """Sums of the observations' contributions to each least-squares coefficient's variance."""

    isolated: int  # The number of observations with leverage one.
    squares: Array
    fourths: Array  # The sum of the squared contributions.

    @classmethod
    def add(cls, parts: Iterable["Support"]) -> "Support":
        return cls._make(map(sum, zip(*parts)))


def variance_parts(
    x: Array, weights: Array | None, whitener: Array, nobs: int, unsampled: Array | None = None
) -> tuple[Support, Array]:
    """Sums and individual contributions (a row per coefficient) for a block of observations."""
    # Whitened regressors have X'WX = n I. Scaling a coefficient's weights keeps their powers within
    # floating-point range.
    lengths = np.linalg.norm(whitener, axis=1)
    # Each observation's weight in each least-squares coefficient.
    parts = rotate(x, whitener @ (whitener.T / lengths)).T
    if weights is not None:
        parts *= weights
    # This formula for the leverage is imprecise, so it is used only to screen the observations.
    high = np.flatnonzero(lengths @ (parts * x.T) > nobs / 2)
    own = 1 if weights is None else weights[high]
    leverage = np.square(x[high] @ whitener).sum(axis=1) * own / nobs
    isolated = int(np.sum(leverage > 0.999))  # One, up to rounding.
    parts *= parts
    if unsampled is not None:
        parts *= unsampled
    return Support(isolated, parts.sum(axis=1), np.einsum("ij,ij->i", parts, parts)), parts


def support_remarks(sample: Sample, sampling: Sampling, names: Mapping[int, str]) -> list[Remark]:
    """The warnings of `thin_support`, for data in memory."""
    if not names or "exog" not in sample.whiteners:  # The regressors may outnumber the rows.
        return []
    if len(sample.endog) > _MOST_ROWS and sample.table is None and sampling.df is None:
        return []
    ways = [way.codes for way in sampling.clusterings]
    unsampled = sampling.unsampled_shares
    x = sample.within()
    n, k = x.shape
    sums = []
    totals = [np.zeros((k, codes.max() + 1)) for codes in ways]
    for rows in row_blocks(n):
        weights = None if sample.weights is None else sample.weights[rows]
        shares = None if unsampled is None else unsampled[rows]
        own, parts = variance_parts(x[rows], weights, sample.whiteners["exog"], n, shares)
        sums.append(own)
        for codes, table in zip(ways, totals):
            for total, part in zip(table, parts):
                np.add.at(total, codes[rows], part)
    by_cluster = [np.square(table).sum(axis=1) for table in totals]
    return thin_support(Support.add(sums), by_cluster, sampling, names)


def thin_support(
    support: Support, by_cluster: list[Array], sampling: Sampling, names: Mapping[int, str]
) -> list[Remark]:
    """Warn about coefficients in `names` (keyed by position) with a small effective sample size.

    For each clustering dimension, `by_cluster` holds the sum of the clusters' squared variance
    contributions.
    """
    isolated, squares, fourths = support
    # Satterthwaite's effective number of terms in a sum.
    counts = squares**2 / np.maximum(np.max([fourths, *by_cluster], axis=0), 1e-300)
    fewest = sampling.fewest_units if by_cluster else _FEWEST_ROWS
    # Equal shares give an integer. A take-all stratum has no variance, and its own warning.
    few = [j for j in names if counts[j] < fewest - 1e-9 and squares[j] > 1e-20]
    if isolated:
        text = (
            f"{isolated} of the observations have leverage one (a category with a single "
            "observation, or an extreme value of a regressor). They have zero residuals, so the "
            "standard errors of the coefficients that they determine are unreliable. If those "
            "coefficients are of interest, merge rare categories or check for extreme values."
        )
    elif few:
        unit = sampling.unit if by_cluster else "observations"
        advice = "Do not rely on the tests and confidence intervals of these coefficients."
        if sampling.corrects_df and by_cluster and counts[few].min() > 2.5:
            advice = "The default tests allow for this by their degrees of freedom, approximately."
        other_cause = ", or a dummy for each cluster"
        if unit != Sampling.unit or len(few) == len(names):
            other_cause = f", or that the data have few {unit}"
        text = (
            f"The standard errors of {listing([names[j] for j in few])} are likely to be too "
            f"small, because the effective sample size is as low as {counts[few].min():.1f} "
            f"{unit}. The cause is a rare category or an extreme value of a "
            f"regressor{other_cause * bool(by_cluster)}. {advice}"
        )
    else:
        return []
    return [Remark.doubt(text)]


def small_group_remarks(
    sampling: Sampling, rows: Array, weights: Array, where: str
) -> list[Remark]:
    """Warn if a group that is estimated by itself, at the positions `rows`, has few clusters."""
    if not sampling.clusterings and sampling.unsampled_shares is None:
        return []
    members = sparse.csr_array((weights, (rows, np.zeros_like(rows))), (sampling.nobs, 1))
    effective = SparseSums(sampling, members).clusters(np.ones((1, 1)))
    count = min((own.counts.item() for own in effective), default=np.inf)
    unsampled = sampling.unsampled_shares
    if unsampled is not None and not unsampled[rows].any():
        text = (
            f"The observations {where} are their strata's whole population, so they add no "
            "sampling variance. An estimate for that group alone has no test or interval."
        )
    elif count < sampling.fewest_units - 1e-9 and len(rows) < sampling.nobs:
        advice = (
            "The tests and intervals allow for this by their degrees of freedom, approximately."
        )
        if count < 2 or not sampling.corrects_df:
            advice = "Do not rely on the tests and confidence intervals."
        text = (
            f"The observations {where} lie in so few {sampling.unit} that their effective number "
            f"is {count:.1f}, so the standard errors are likely to be too small. {advice}"
        )
    else:
        return []
    return [Remark.doubt(text)]
