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
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

from .._errors import UntestableError
from .._typing import Array
from ..numerics._linalg import cross, symmetric_power
from ..storage._tagged import Tagged
from .sampling._clustered import Clustered
from .sampling._structure import Sampling

# Size limit of all the clusters' cross products: 8 MB. Above it, clusters are treated as equal.
MOST_CELLS = 1_000_000
# With fewer denominator degrees of freedom, the F distribution has no mean and tests lack power.
FEWEST_DEGREES = 3


def cluster_products(
    designs: Sequence[Array], weights: Array | None, labels: Array
) -> pd.DataFrame:
    """Each cluster's X'WX and X'W^2X, flattened into one row, for a block-diagonal design."""
    codes, clusters = pd.factorize(labels)
    order = np.argsort(codes, kind="stable")
    products = []
    for rows in np.split(order, np.cumsum(np.bincount(codes))[:-1]):
        own = np.ones(len(rows)) if weights is None else weights[rows]
        blocks = [design[rows] for design in designs]
        products.append(
            [linalg.block_diag(*(cross(x, own**power) for x in blocks)) for power in (1, 2)]
        )
    return pd.DataFrame(np.reshape(products, (len(clusters), -1)), clusters)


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
        correction = count / (count - 1) * (nobs - 1) / max(nobs - p, 1)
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


@dataclass(frozen=True, eq=False)
class Degrees(Tagged, tag="covariance degrees"):
    """The clusters and bootstrap replications that a covariance is estimated from, if any."""

    ways: Sequence[ClusterShares] = ()
    replications: int | None = None
    design_df: float | None = None  # For a survey design, which then has no `ways`.

    @classmethod
    def of_design(cls, x: Array, weights: Array | None, sampling: Sampling) -> "Degrees":
        """Degrees of freedom for the coefficients of a regression on `x`."""
        if sampling.design_df:
            return cls(design_df=sampling.design_df)
        k = x.shape[1]

        def shares(way: Clustered) -> ClusterShares:
            if way.count * k * k > MOST_CELLS:
                return ClusterShares(way.count)
            return ClusterShares.of(cluster_products([x], weights, way.codes), np.eye(k), len(x))

        return cls([shares(way) for way in sampling.ways])

    def reference(self, restrictions: Array, repeats: int = 1) -> JointReference:
        """Hotelling's distribution for independent `restrictions`, each made `repeats` times.

        With two-way clustering, the dimension with fewer effective clusters is used. A survey
        design with d degrees of freedom counts as d + 1 equal clusters, which gives the adjusted
        Wald test of Korn and Graubard (1990).
        """
        q = len(restrictions) * repeats
        clusters, bias = min(
            (way.effective(restrictions, repeats) for way in self.ways),
            default=((self.design_df or np.inf) + 1, 1.0),
        )
        # Clusters and bootstrap replications each add sampling variance to the covariance.
        noise = 1 / max(clusters - 1, 1e-9) + 1 / ((self.replications or np.inf) - 1)
        if not noise:
            return JointReference(q)
        df_denom = 1 / noise - q + 1
        if df_denom < FEWEST_DEGREES - 1e-9:
            raise UntestableError(self._shortage(q, clusters))
        return JointReference(q, df_denom, bias * df_denom * noise)

    def of_each(self, contrasts: Array) -> Array:
        """The degrees of freedom of a t test of each row of `contrasts`, at most G - 1.

        The degrees of freedom are reduced until the 5% critical value also allows for the bias of
        the variance. Each p-value can then be reproduced from the t ratio and its degrees of
        freedom alone.
        """
        most = min(way.count for way in self.ways) - 1
        degrees = np.full(len(contrasts), float(most))
        for j in np.flatnonzero(contrasts.any(axis=1)):
            clusters, bias = min(way.effective(contrasts[j : j + 1], 1) for way in self.ways)
            critical = special.stdtrit(max(clusters - 1, 1), 0.975) / np.sqrt(max(bias, 1e-3))
            if critical > special.stdtrit(most, 0.975) * (1 + 1e-9):
                degrees[j] = max(special.stdtridf(0.975, critical), 1)
        return degrees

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
