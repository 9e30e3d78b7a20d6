"""The record of a fit: the output of an estimator, which its results object stores."""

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
    """The selected penalised fit, and the regularisation path that it was selected from."""

    params: Array
    kept: list[int]  # The positions of the selected regression coefficients.
    alpha: float
    how: str
    converged: bool
    path: pd.DataFrame
    criteria: pd.DataFrame
    penalty_weights: Array | None = None  # Reported by quantile regression results.


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Tagged, Generic[Spec], tag="fit"):
    """A specification and its estimates. Each estimator adds its own output in a subclass."""

    spec: Spec
    params: Array
    covariance: Covariance
    fixef: list[Array] | None = None  # For each fixed-effect term, the estimate for each group.
    converged: bool = True
    llf: float | None = None
    use_t: bool | None = None  # The value that the user passed.
    # The label of each parameter that is not estimated, by its position.
    fixed: dict[int, str] = field(default_factory=dict)
    # The estimate on which tests and confidence intervals are centred, if not `params`.
    center: Array | None = None
    center_fixef: list[Array] | None = None
    center_llf: float | None = None
    uncorrected: Array | None = None  # The uncorrected estimate, if `params` is a corrected one.
    jackknife: bool = False
    selection: Selection | None = None
    remarks: Sequence[Remark] = ()
    # The estimating equations, for the joint covariance of a quantile process. Results drop them.
    equations: Equations | None = None

    @property
    def solution(self) -> Solution[Spec]:
        return Solution(self.spec, self.params, self.fixef)

    @property
    def has_two_estimates(self) -> bool:
        return self.center is not None and not np.array_equal(self.params, self.center)

    @property
    def tested(self) -> Solution[Spec]:
        """The solution on which standard errors, tests and confidence intervals are based."""
        if self.center is None or not self.has_two_estimates:
            return self.solution
        return Solution(self.spec, self.center, self.center_fixef)

    @property
    def free(self) -> Any:
        """The number of estimated parameters, with fixed effects. Smooth terms count their edf."""
        return len(self.params) - len(self.fixed) + self.spec.k_absorbed - self.spec.shrunk()

    @property
    def df_model(self) -> float:
        spec = self.spec
        held = sum(j < spec.k_exog for j in self.fixed)
        return (
            spec.k_exog
            + spec.k_absorbed
            - spec.layout.has_constant
            - held
            - spec.shrunk(spec.k_exog)
        )

    @property
    def df_resid(self) -> float:
        return self.spec.nobs - self.free

    @property
    def df_resid_inference(self) -> float:
        """Degrees of freedom of t tests: those of a survey design, or G - 1 with G clusters."""
        if self.covariance.design_df:
            return self.covariance.design_df
        clusters = self.covariance.clusters
        return clusters - 1 if clusters and self.covariance.counts_clusters else self.df_resid

    @property
    def uses_t(self) -> bool:
        few_units = self.covariance.clusters or self.covariance.design_df
        return bool(few_units if self.use_t is None else self.use_t)

    @property
    def has_effective_df(self) -> bool:
        """Whether each t test has its own effective degrees of freedom."""
        covariance = self.covariance
        return self.use_t is None and bool(covariance.counts_clusters or covariance.design_df)

    def corrected(self) -> Self:
        """Return a copy of the fit whose `params` is the estimate used for inference."""
        _, params, fixef = self.tested
        llf = self.llf if self.center_llf is None else self.center_llf
        return replace(self, params=params, fixef=fixef, llf=llf, uncorrected=self.params)

    def without_data(self) -> Self:
        covariance = self.covariance.without_data()
        return replace(self, spec=self.spec.without_data(), covariance=covariance)


AnyFit = TypeVar("AnyFit", bound=Fit[Any])


def optima_table(
    peaks: LocalMaxima, coefficients: Array, objectives: Array, names: list[str]
) -> Any:
    """Tabulate the estimate and the other local optima to which the search converged."""
    shown = peaks.converged | (np.arange(len(objectives)) == 0)
    return pd.DataFrame(
        np.column_stack([coefficients, objectives])[shown], columns=[*names, "objective"]
    )


def check_inference(inference: Any) -> str:
    return check_choice("inference", inference, ("robust", "conventional"))


CORRECTION_NOTE = Remark.note(
    "Standard errors, tests and confidence intervals refer to the estimates that are "
    "corrected for smoothing bias."
)
