"""The record of an estimated covariance matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._errors import Remark
from .._typing import Array
from ..storage._tagged import Tagged
from ._refits import BootstrapDraws, Refits
from .sampling._structure import Sampling


@dataclass(frozen=True, eq=False)
class Covariance(Tagged, tag="covariance"):
    """A covariance matrix, with its estimation method and its notes for the summary."""

    matrix: Array
    kind: str  # The covariance type.
    description: str
    options: dict[str, Any] = field(default_factory=dict)
    # Kept for later tests under the same dependence. It holds data, so `remove_data` sets it to
    # None.
    sampling: Sampling | None = None
    clusters: int | None = None  # This field and the next are kept after `remove_data`.
    independent: bool = True
    remarks: Sequence[Remark] = ()
    method: str = ""  # See `Equations`.
    refused: bool = False  # The estimate is not identified, so no standard errors are given.
    refits: Refits | None = None  # For a resampling method.
    design_df: float | None = None  # The degrees of freedom of a survey design.
    design_facts: Sequence[tuple[str, int]] = ()  # Its numbers of strata, units or replicates.
    unit: str = "clusters"  # What `clusters` counts; see `Sampling.unit`.
    # A variance below the one that this matrix gives is zero apart from rounding error.
    negligible: Array | None = None

    @classmethod
    def withheld(cls, parameters: int, kind: str, reason: str) -> "Covariance":
        """The covariance of an estimate that the data do not identify."""
        matrix = np.full((parameters, parameters), np.nan)
        remark = Remark.failure(f"{reason} No standard errors are given.")
        return cls(matrix, kind, "none", remarks=[remark], refused=True)

    @classmethod
    def none(cls, parameters: int, reason: Remark) -> "Covariance":
        """The covariance of an estimate that is identified, but has no standard errors."""
        matrix = np.full((parameters, parameters), np.nan)
        return cls(matrix, "none", "none", remarks=[reason], refused=True)

    @property
    def counts_clusters(self) -> bool:
        """Whether the degrees of freedom of tests are based on the number of clusters."""
        return bool(self.clusters and self.options.get("df_correction", True))

    @property
    def bootstrap_draws(self) -> Array | None:
        return self.refits.params if isinstance(self.refits, BootstrapDraws) else None

    def mapped(self, jacobian: Array, shift: Array | float = 0.0) -> "Covariance":
        """The covariance of ``jacobian @ params + shift``."""
        negligible = self.negligible
        return replace(
            self,
            matrix=jacobian @ self.matrix @ jacobian.T,
            refits=self.refits and self.refits.mapped(lambda params: params @ jacobian.T + shift),
            negligible=None if negligible is None else jacobian @ negligible @ jacobian.T,
        )

    def without_data(self) -> "Covariance":
        refits = self.refits and replace(self.refits, effects=None)
        return replace(self, sampling=None, refits=refits)

    def with_remarks(self, *remarks: Remark) -> "Covariance":
        return replace(self, remarks=[*self.remarks, *remarks])
