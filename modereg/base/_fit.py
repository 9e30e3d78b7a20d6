"""The record of a fit: everything that an estimator found, which its results then hold."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from .._errors import Remark
from .._options import check_choice
from .._typing import Array
from ..inference._covariance import Covariance
from ..inference._equations import Equations
from ..optimize._peaks import LocalMaxima
from ..storage._tagged import Tagged, tagged_tuple
from ._solution import Solution, Spec


@tagged_tuple("selection")
class Selection(NamedTuple):
    """The penalised fit that was chosen, and the path that it was chosen from."""

    params: Array
    kept: list[int]  # The positions of the regression coefficients that stay.
    alpha: float
    how: str
    converged: bool
    path: pd.DataFrame
    criteria: pd.DataFrame
    penalty_weights: Array | None = None  # For a quantile, whose results report them.


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Tagged, Generic[Spec], tag="fit"):
    """What was fitted, and what was found. An estimator adds its own findings in a subclass."""

    spec: Spec
    params: Array
    covariance: Covariance
    fixef: list[Array] | None = None  # For each absorbed term, the effect of every level.
    converged: bool = True
    llf: float | None = None
    use_t: bool | None = None  # As the user gave it.
    # The label of each parameter that is not estimated, by its position.
    fixed: dict[int, str] = field(default_factory=dict)
    # What tests and intervals are centred on, where that is not `params`.
    center: Array | None = None
    center_fixef: list[Array] | None = None
    center_llf: float | None = None
    uncorrected: Array | None = None  # The uncorrected estimate, if `params` is a corrected one.
    jackknife: bool = False
    selection: Selection | None = None
    remarks: Sequence[Remark] = ()
    equations: Equations | None = None  # For a process, which joins them. Results drop them.

    @property
    def solution(self) -> Solution[Spec]:
        return Solution(self.spec, self.params, self.fixef)

    @property
    def has_two_estimates(self) -> bool:
        return self.center is not None and not np.array_equal(self.params, self.center)

    @property
    def tested(self) -> Solution[Spec]:
        """The solution that standard errors, tests and intervals belong to."""
        if self.center is None or not self.has_two_estimates:
            return self.solution
        return Solution(self.spec, self.center, self.center_fixef)

    @property
    def free(self) -> int:
        """The number of estimated parameters, with the fixed effects."""
        return len(self.params) - len(self.fixed) + self.spec.k_absorbed

    @property
    def df_model(self) -> int:
        spec = self.spec
        held = sum(j < spec.k_exog for j in self.fixed)
        return spec.k_exog + spec.k_absorbed - spec.layout.has_constant - held

    @property
    def df_resid(self) -> int:
        return self.spec.nobs - self.free

    @property
    def df_resid_inference(self) -> int:
        """The degrees of freedom of t tests: with G clusters G - 1, as in Stata and statsmodels."""
        clusters = self.covariance.clusters
        return clusters - 1 if clusters and self.covariance.counts_clusters else self.df_resid

    @property
    def uses_t(self) -> bool:
        return bool(self.covariance.clusters if self.use_t is None else self.use_t)

    @property
    def has_effective_df(self) -> bool:
        """Whether each t test has degrees of freedom of its own."""
        return self.use_t is None and self.covariance.counts_clusters

    def corrected(self) -> Self:
        """The same fit with the estimate that is tested as its own."""
        _, params, fixef = self.tested
        llf = self.llf if self.center_llf is None else self.center_llf
        return replace(self, params=params, fixef=fixef, llf=llf, uncorrected=self.params)

    def without_data(self) -> Self:
        covariance = replace(self.covariance, sampling=None, effect_draws=None)
        return replace(self, spec=self.spec.without_data(), covariance=covariance)


AnyFit = TypeVar("AnyFit", bound=Fit[Any])


def optima_table(
    peaks: LocalMaxima, coefficients: Array, objectives: Array, names: list[str]
) -> Any:
    """A frame of the estimate and of the other end points that are true local optima."""
    shown = peaks.converged | (np.arange(len(objectives)) == 0)
    return pd.DataFrame(
        np.column_stack([coefficients, objectives])[shown], columns=[*names, "objective"]
    )


def check_inference(inference: Any) -> str:
    return check_choice("inference", inference, ("robust", "conventional"))


CORRECTION_NOTE = Remark.note(
    "Standard errors, tests and intervals belong to the corrected estimates, from "
    "which the smoothing bias is removed."
)
