"""The interface of a sampling structure, and the simplest one: independent observations.

To add a structure, subclass `Sampling`, and give it a line in the table of `_cov_types.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from scipy import sparse

from ..._errors import Remark
from ..._typing import Array
from ...data._sample import Sample
from ...data._source import Source
from ...numerics._linalg import cross
from ...storage._tagged import Tagged
from .._degrees import MOST_CELLS, ClusterShares, Degrees, cluster_products
from .._equations import Equations, outer_products
from .._intervals import Reference

T = TypeVar("T")
# Returns a result to combine across partitions, and the scores.
Task = Callable[[Sample], tuple[T, Array]]


class MeatFactors(NamedTuple):
    """Sparse matrices for which the meat of the scores s is ``(left s)' (right s)``."""

    left: Any
    right: Any
    clusters: Array | None = None  # The code of each observation's cluster, if it has one.


@dataclass(frozen=True, eq=False)
class Sampling(Tagged):
    """The dependence between observations.

    It determines the variance of any sum over them, and the reference distribution of a test that
    uses this variance. `sandwich` takes dense influence functions, and `SparseSums` sparse ones.
    """

    nobs: int
    corrects: bool  # Whether the covariance has a small-sample factor.

    options: ClassVar[frozenset[str]] = frozenset()  # The keys of ``cov_kwds`` that it reads.
    independent: ClassVar[bool] = False
    unit: ClassVar[str] = "clusters"  # What messages call the groups of its `clusterings`.
    # A coefficient with fewer effective groups gets a warning. For the mean of seven normal values,
    # the sandwich's 95% interval has coverage 0.88.
    fewest_units: ClassVar[int] = 8

    @classmethod
    def of(cls, options: dict[str, Any], source: Source) -> "Sampling":
        """Build the structure from ``cov_kwds``, and add any chosen defaults to `options`."""
        raise NotImplementedError

    def _saved_attributes(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def label(self) -> str:
        """The text that a summary prints after the covariance type, such as "40 clusters"."""
        return ""

    @property
    def ways(self) -> Sequence[Any]:
        """A `Clustered` structure for each clustering dimension that the user declared."""
        return ()

    @property
    def clusterings(self) -> Sequence[Any]:
        """The `ways`, or else inferred groups of dependent observations. Tests count these."""
        return self.ways

    @property
    def unsampled_shares(self) -> Array | None:
        """For each observation, the finite population correction ``1 - f``, if there is one."""
        return None

    @property
    def design_df(self) -> float | None:
        """The degrees of freedom of a survey design."""
        return None

    @property
    def df(self) -> float | None:
        """The degrees of freedom of the covariance; None if they are taken to be infinite."""
        return self.design_df or min((way.count - 1 for way in self.ways), default=None)

    @property
    def corrects_df(self) -> bool:
        """Whether t tests use those degrees of freedom. The option ``df_correction`` sets it."""
        return self.df is not None

    def degrees(self, shares: Callable[[Any], ClusterShares] | None = None) -> Degrees:
        """The degrees of freedom of tests. `shares` weighs the groups of one of `clusterings`."""
        shares = shares or (lambda way: ClusterShares(way.count))
        ways = [shares(way) for way in self.clusterings] if self.corrects_df else []
        return Degrees(ways, design_df=self.design_df)

    def regression_degrees(self, x: Array, weights: Array | None) -> Degrees:
        """The `degrees` for the coefficients of a least-squares regression on `x`."""
        k = x.shape[1]

        def shares(way: Any) -> ClusterShares:
            if way.count * k * k > MOST_CELLS:
                return ClusterShares(way.count)
            table = cluster_products([x], weights, way.codes, self.unsampled_shares)
            return ClusterShares.of(table, np.eye(k), len(x))

        return self.degrees(shares)

    def reference(self, x: Array, weights: Array | None) -> Reference:
        """The distribution of the t ratios of a least-squares regression on `x`."""
        if not self.corrects_df:
            return Reference(False, np.inf)
        return Reference(True, self.df, self.regression_degrees(x, weights))

    @property
    def facts(self) -> dict[str, int]:
        """The counts that describe a survey design in a summary."""
        return {}

    def remarks(self, parameters: int) -> list[Remark]:
        """Notes and warnings on the reliability of a covariance with this many parameters."""
        return []

    def factor(self, parameters: int) -> float:
        """The small-sample factor of the covariance."""
        return self.nobs / (self.nobs - parameters) if self.corrects else 1.0

    def meats(self, equations: Equations) -> list[Array]:
        """The variance of the summed scores. Some structures need several matrices for it."""
        raise NotImplementedError

    def meats_in_parts(
        self, source: Any, task: Task[T], combine: Callable[[list[T]], T]
    ) -> tuple[T, Self, list[Array]]:
        """Compute the `meats` of partitioned data, in the same pass as the caller's `task`.

        Returns the combined results of `task`, the structure with any cluster counts from the pass,
        and the meats.
        """
        raise NotImplementedError

    def from_meats(self, meats: list[Array], bread: Array, parameters: int) -> Array:
        """The sandwich covariance, with its small-sample factor."""
        return bread @ (meats[0] * self.factor(parameters)) @ bread.T

    def sandwich(self, equations: Equations, parameters: int) -> Array:
        """The sandwich covariance of an estimator. Its fixed effects count among the parameters."""
        meats = self.meats(equations)
        return self.from_meats(meats, equations.bread, parameters + equations.absorbed)

    def meat_factors(self, parameters: int) -> list[MeatFactors]:
        """Sparse factors of each of the `meats`, for when a dense matrix would be too large."""
        raise NotImplementedError

    def combined(self, variances: Sequence[Array], shared: Sequence[Any] | None = None) -> Array:
        """The variances of some sums, from their variances under each of the `meat_factors`.

        If the parameters have a part in them, `shared` holds that part under each factor, and last
        under the whole structure.
        """
        return np.maximum(variances[0] + (shared[-1] if shared else 0), 0)

    def units(self) -> Array:
        """The code of each observation's resampling unit in the bootstrap."""
        raise ValueError(
            "The bootstrap resamples by one column of groups, not two. Pass one column as groups."
        )

    def resampled(self, rng: np.random.Generator, samples: int) -> Array:
        """The number of times that each observation is drawn, with a row for each sample."""
        units = self.units()
        count = int(units.max()) + 1
        batch = np.empty((samples, len(units)))
        for times, picks in zip(batch, rng.integers(count, size=(samples, count))):
            times[:] = np.bincount(picks, minlength=count)[units]
        return batch

    @property
    def has_multipliers(self) -> bool:
        """Whether the multiplier bootstrap can reproduce this dependence."""
        return True

    def multipliers(self, rng: np.random.Generator, samples: int) -> Array:
        """Random weights of mean and variance one, with this dependence and a row per sample."""
        units = self.units()
        return rng.standard_exponential((samples, units.max() + 1))[:, units]

    def on_rows(self, rows: Array) -> Self:
        """The sampling structure restricted to a subset of the observations."""
        return replace(self, nobs=len(rows))


@dataclass(frozen=True, eq=False)
class Independent(Sampling, tag="independent sampling"):
    """Independent observations, which may be heteroskedastic (White 1980).

    The meat is ``sum_i s_i s_i'``. The small-sample factor of HC1 is ``n / (n - k)``.
    """

    independent = True

    @classmethod
    def of(cls, options: dict[str, Any], source: Source) -> "Independent":
        return cls(source.nobs, bool(options.pop("use_correction", False)))

    def meats(self, equations: Equations) -> list[Array]:
        known = equations.meat
        return [outer_products(equations.scores, self.nobs) if known is None else known]

    def meats_in_parts(
        self, source: Any, task: Task[T], combine: Callable[[list[T]], T]
    ) -> tuple[T, Self, list[Array]]:
        def piece(sample: Sample) -> tuple[T, Array]:
            found, scores = task(sample)
            return found, cross(scores)

        def add(parts: list[tuple[T, Array]]) -> tuple[T, Any]:
            return combine([found for found, _ in parts]), sum(meat for _, meat in parts)

        found, meat = source.total(piece, add)
        return found, self, [meat]

    def meat_factors(self, parameters: int) -> list[MeatFactors]:
        identity = sparse.eye_array(self.nobs)
        return [MeatFactors(identity * self.factor(parameters), identity)]

    def units(self) -> Array:
        return np.arange(self.nobs)
