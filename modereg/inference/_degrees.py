"""Degrees of freedom of an estimated covariance matrix, used by all tests.

A covariance from G equal clusters is a Wishart matrix with G - 1 degrees of freedom, so a Wald
statistic has Hotelling's distribution and not the chi-squared. Unequal clusters, and regressors
that vary mostly between clusters, count for less. Write ``A_g`` for cluster g's share of the
least-squares information on q restrictions, so that the shares add up to the identity. The
effective number of clusters is::

    q (q + 1) / sum_g (trace(A_g A_g) + trace(A_g)^2),

which matches the variance of a Wishart matrix (Tipton and Pustejovsky 2015). For one restriction it
is the number of Carter, Schnepel and Steigerwald (2017). A cluster with high leverage also shrinks
its own residuals, and the statistic is scaled down by that bias, as in Young (2016).

A survey's tests have the design's degrees of freedom, as in R and Stata. The exception is a small
domain, an estimate that depends on few of the sampling units, which are then counted as clusters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from .._errors import UntestableError
from .._typing import Array
from ..numerics._linalg import cross, row_blocks, symmetric_power
from ..storage._tagged import Tagged

# Size limit of all the clusters' cross products: 8 MB. Above it, clusters are treated as equal.
MOST_CELLS = 1_000_000
# With fewer denominator degrees of freedom, the F distribution has no mean and tests lack power.
FEWEST_DEGREES = 3
# Bradley's (1978) liberal limit on the actual size of a test at the 5% level.
_LARGEST_SIZE = 0.075
_MOST_EXACT = 1000  # For more tests at once, the critical values are rounded to three digits.


def cluster_products(
    designs: Sequence[Array], weights: Array | None, labels: Array, unsampled: Array | None = None
) -> pd.DataFrame:
    """Each cluster's X'WX and X'W^2X, flattened into one row, for a block-diagonal design.

    A finite population correction multiplies each observation's part of the latter by `unsampled`.
    """
    codes, clusters = pd.factorize(labels)
    order = np.argsort(codes, kind="stable")
    weights = np.ones(len(codes)) if weights is None else weights
    # The floor keeps the sum invertible if a regressor varies only in a take-all stratum.
    squares = weights**2 * (1 if unsampled is None else np.maximum(unsampled, 1e-8))
    ends = np.cumsum([0, *(design.shape[1] for design in designs)])
    products = np.zeros((len(clusters), 2, ends[-1], ends[-1]))
    for own, rows in zip(products, np.split(order, np.cumsum(np.bincount(codes))[:-1])):
        for design, start, stop in zip(designs, ends, ends[1:]):
            x = design[rows]
            own[:, start:stop, start:stop] = cross(x, weights[rows]), cross(x, squares[rows])
    return pd.DataFrame(products.reshape(len(clusters), -1), clusters)


class EffectiveClusters(NamedTuple):
    """The clusters that each of several estimates depends on, in one clustering dimension."""

    counts: Array
    biases: Array  # The ratio of each expected to true variance.

    @property
    def is_single(self) -> Array:
        """Whether one cluster accounts for about nine tenths of each variance, or more."""
        return self.counts < 1.25

    @classmethod
    def of_means(cls, counts: Array, clusters: int) -> "EffectiveClusters":
        """For weighted means, whose residuals lose one of their effective `counts` to the mean."""
        return cls(counts, np.minimum((1 - 1 / counts) * clusters / max(clusters - 1, 1), 1))


@dataclass(frozen=True, eq=False)
class ClusterShares(Tagged, tag="cluster shares"):
    """Each cluster's share of the information on the parameters."""

    count: int
    # Matrices with the same sums of squares and products as the clusters' whitened cross products.
    # None stands for equal clusters.
    products: Array | None = None
    directions: Array | None = None  # Maps a restriction on the parameters to whitened regressors.
    correction: float = 1.0  # The usual small-sample factor of a clustered covariance.

    @classmethod
    def of(cls, table: pd.DataFrame, coordinates: Array, nobs: int) -> "ClusterShares":
        """Build from `cluster_products`. `coordinates` maps design coefficients to parameters."""
        count = len(table)
        p = coordinates.shape[1]
        information, variances = table.to_numpy().reshape(count, 2, p, p).swapaxes(0, 1)
        total = variances.sum(axis=0)
        root = symmetric_power(total, -0.5)
        whitened = (root @ variances @ root).reshape(count, -1)
        # The rotation leaves fewer matrices, none of which reveals a single cluster's regressors.
        products = np.reshape(np.linalg.qr(whitened, mode="r"), (-1, p, p))
        directions = coordinates @ np.linalg.pinv(information.sum(axis=0)) @ total @ root
        correction = count / max(count - 1, 1) * (nobs - 1) / max(nobs - p, 1)
        return cls(count, products, directions, correction)

    def effective(self, restrictions: Array, repeats: int) -> tuple[float, float]:
        """Effective number of clusters, and the ratio of expected to true covariance."""
        if self.products is None or self.directions is None:
            return self.count, 1.0
        directions = restrictions @ self.directions[: restrictions.shape[1]]
        axes = np.linalg.qr(directions.T)[0]
        leverages = self.products @ axes
        shares = axes.T @ leverages
        q = axes.shape[1] * repeats
        variance = repeats * np.sum(shares**2) + np.sum((repeats * shares.trace(0, 1, 2)) ** 2)
        unshrunk = 1 - np.sum(leverages**2) / axes.shape[1]
        return q * (q + 1) / variance, min(unshrunk * self.correction, 1.0)

    def of_each(self, contrasts: Array) -> EffectiveClusters:
        """Compute `effective` for each row of `contrasts` by itself."""
        counts, biases = np.full(len(contrasts), float(self.count)), np.ones(len(contrasts))
        if self.products is None or self.directions is None:
            return EffectiveClusters(counts, biases)
        tested = np.flatnonzero(np.nan_to_num(contrasts).any(axis=1))
        # One at a time, a test's rounding error does not depend on the others.
        size = 1 if len(tested) <= _MOST_EXACT else 1 + MOST_CELLS // self.products[:, 0].size
        for block in row_blocks(len(tested), size):
            rows = tested[block]
            axes = (contrasts[rows] @ self.directions[: contrasts.shape[1]]).T
            axes /= np.maximum(np.linalg.norm(axes, axis=0), 1e-300)
            leverages = self.products @ axes
            shares = np.einsum("gpm,pm->gm", leverages, axes)
            counts[rows] = 1 / np.maximum(np.sum(shares**2, axis=0), 1 / self.count)
            biases[rows] = (1 - np.einsum("gpm,gpm->m", leverages, leverages)) * self.correction
        return EffectiveClusters(counts, np.minimum(biases, 1))


class JointReference(NamedTuple):
    """A Wald statistic times ``factor / df`` has the F distribution with `df` and `df_denom`."""

    df: int
    df_denom: float = np.inf
    factor: float = 1.0

    def pvalue(self, wald: float) -> float:
        return upper_tail(wald * self.factor / self.df, self.df, self.df_denom)

    def critical(self, alpha: float) -> float:
        """Critical value of the Wald statistic at the significance level `alpha`."""
        if np.isinf(self.df_denom):
            return float(stats.chi2.isf(alpha, self.df))
        return float(stats.f.isf(alpha, self.df, self.df_denom)) * self.df / self.factor


def upper_tail(fvalue: float, df_num: float, df_denom: float) -> float:
    """The p-value of an F statistic. An infinite `df_denom` gives the chi-squared test."""
    if np.isinf(df_denom):
        return float(stats.chi2.sf(fvalue * df_num, df_num))
    return float(stats.f.sf(fvalue, df_num, df_denom))


def _by_value(function: Callable[[Array], Array], values: Array, least: float) -> Array:
    """Apply a slow function to `values`, which are raised to `least`. Many values are rounded."""
    values = np.maximum(values, least)
    if len(values) <= _MOST_EXACT:
        return function(values)
    codes, logs = pd.factorize(np.log(values).round(3))
    return function(np.exp(logs))[codes]


def _in_design(clustered: Array, most: float, design_df: float) -> Array:
    """A survey's degrees of freedom, from those that its sampling units would have as clusters.

    An estimate is a small domain if it has under half of the design's degrees of freedom, and a
    test with all of them would be too liberal. Any other estimate has the design's.
    """
    # Strata, or having few replicates, add this much to the relative variance of every variance.
    added = max(1 / design_df - 1 / most, 0)
    own = np.maximum(1 / (1 / clustered + added), 1)
    size = 2 * special.stdtr(own, special.stdtrit(design_df, 0.025))
    return np.where((own < design_df / 2) & (size > _LARGEST_SIZE), own, design_df)


@dataclass(frozen=True, eq=False)
class Degrees(Tagged, tag="covariance degrees"):
    """The clusters and bootstrap replications that a covariance is estimated from, if any."""

    ways: Sequence[ClusterShares] = ()
    replications: int | None = None
    design_df: float | None = None  # For a survey design, whose `ways` are its sampling units.

    def reference(self, restrictions: Array, repeats: int = 1) -> JointReference:
        """Hotelling's distribution for independent `restrictions`, each made `repeats` times.

        With two-way clustering, the dimension with fewer effective clusters is used. A survey
        design with d degrees of freedom counts as d + 1 equal clusters, which gives the adjusted
        Wald test of Korn and Graubard (1990).
        """
        q = len(restrictions) * repeats
        clusters, bias = (self.design_df or np.inf) + 1, 1.0
        if self.ways and not self.design_df:
            clusters, bias = min(way.effective(restrictions, repeats) for way in self.ways)
        # Clusters and bootstrap replications each add sampling variance to the covariance.
        noise = 1 / max(clusters - 1, 1e-9) + 1 / ((self.replications or np.inf) - 1)
        if not noise:
            return JointReference(q)
        df_denom = 1 / noise - q + 1
        if df_denom < FEWEST_DEGREES - 1e-9:
            raise UntestableError(self._shortage(q, clusters))
        return JointReference(q, df_denom, bias * df_denom * noise)

    def of_each(self, contrasts: Array) -> Array:
        """The degrees of freedom of a t test of each row of `contrasts`."""
        if not self.ways:
            return np.full(len(contrasts), self.design_df or np.inf, dtype=float)
        effective = [way.of_each(contrasts) for way in self.ways]
        if self.design_df:  # A domain is treated as a mean, whether or not its effect is absorbed.
            effective = [EffectiveClusters.of_means(effective[0].counts, self.ways[0].count)]
        return self.of_clusters(effective)

    def of_clusters(self, effective: Sequence[EffectiveClusters]) -> Array:
        """The degrees of freedom of t tests, given their clusters in each of the `ways`.

        The degrees of freedom are at most G - 1. They are reduced until the 5% critical value also
        allows for the bias of the variance. Each p-value can then be reproduced from the t ratio
        and its degrees of freedom alone.
        """
        counts, biases = np.swapaxes(effective, 0, 1)
        fewest = counts.argmin(axis=0), np.arange(counts.shape[1])
        most = max(min(way.count for way in self.ways) - 1, 1)
        critical = _by_value(lambda count: special.stdtrit(count - 1, 0.975), counts[fewest], 2)
        critical /= np.sqrt(np.maximum(biases[fewest], 1e-3))
        degrees = np.full(len(critical), float(most))
        fewer = critical > special.stdtrit(most, 0.975) * (1 + 1e-9)
        degrees[fewer] = _by_value(lambda value: special.stdtridf(0.975, value), critical[fewer], 0)
        degrees = np.maximum(degrees, 1)
        return _in_design(degrees, most, self.design_df) if self.design_df else degrees

    def in_one_cluster(self, contrasts: Array) -> Array:
        """Flag the contrasts that depend on a single cluster, so that they have no variance."""
        flags = [way.of_each(contrasts).is_single for way in self.ways]
        return np.any(flags, axis=0) if flags else np.zeros(len(contrasts), dtype=bool)

    def has_small_domain(self, contrasts: Array) -> bool:
        """Whether a t test of some contrast has fewer degrees of freedom than the design."""
        return bool(self.design_df and self.of_each(contrasts).min() < self.design_df)

    def _shortage(self, q: int, clusters: float) -> str:
        needed = q + FEWEST_DEGREES
        restrictions = "one restriction" if q == 1 else f"{q} restrictions"
        if clusters >= needed:
            return (
                f"A test of {restrictions} needs more than the {self.replications} bootstrap "
                "replications of this fit. Raise nrep in cov_kwds."
            )
        if self.design_df:
            return (
                f"A test of {restrictions} needs at least {needed - 1} design degrees of freedom, "
                f"and there are {self.design_df:g}."
            )
        count = min(way.count for way in self.ways)
        text = f"A test of {restrictions} needs at least {needed}"
        if count < needed:
            return f"{text} clusters, and there are {count}."
        return (
            f"{text} effective clusters. The {count} clusters here count as only "
            f"{np.floor(10 * clusters) / 10:g}, because a few of them account for most of the "
            "variation in the regressors tested."
        )
