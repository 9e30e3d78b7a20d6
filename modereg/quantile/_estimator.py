"""The interface of every quantile estimator, and the records that they produce.

| Estimator | For |
|---|---|
| `DenseEstimator` | an ordinary design in memory |
| `AbsorbedEstimator`, `DummyEstimator` | a panel, with fixed effects after a bar or as dummies |
| `InstrumentalEstimator` | endogenous regressors |
| `CensoredEstimator` | a right-censored response |
| `PartitionedEstimator` | a Dask frame |
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._errors import Remark
from .._typing import Array
from ..base._fit import Fit
from ..inference._cov_types import CovarianceRule, Request
from ..process._joint import JointCovariance
from ._rank_inversion import RankProfile
from ._specification import QuantileSpecification
from ._tied import tie_remarks

# A tau, or two bounds between which to find the most probable one.
Target = float | tuple[float, float]


class FitOptions(NamedTuple):
    """The options of ``fit`` and ``fit_process``, apart from the quantiles."""

    errors: Request
    use_t: bool | None = None
    jackknife: bool = False
    inference: str | None = None  # "wald", "inversion", or None to choose by `is_far_tail`.
    obstacle: str = ""  # What rules out the rank-score test, if the caller knows of something.


class QuantileEstimator:
    """Base class of the estimators of a quantile model."""

    def fit(self, target: Target, options: FitOptions) -> Fit[Any]:
        """Fit one quantile."""
        raise NotImplementedError

    def fit_process(
        self, taus: list[float], options: FitOptions
    ) -> tuple[list[Any], JointCovariance]:
        """Fit an increasing sequence of quantiles, and return their joint covariance too."""
        raise NotImplementedError

    def default_taus(self) -> Array:
        return np.arange(1, 20) / 20


@dataclass
class Estimate:
    """The solution of an uncensored quantile regression, in the user's units."""

    tau: float
    beta: Array
    resid: Array
    unique: bool = True
    gap: float | None = None  # If tau is estimated: the optimality gap of the mean log-likelihood.
    converged: bool = True
    fixef: list[Array] | None = None
    remarks: tuple[Remark, ...] = ()

    def params(self, sigma: float, with_tau: bool) -> Array:
        """The parameter vector that the results report."""
        return np.append(self.beta, [self.tau, sigma] if with_tau else [sigma])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class QuantileFit(Fit[QuantileSpecification], tag="quantile fit"):
    tau: float
    sigma: float
    bandwidth: float  # The bandwidth of the density estimate, in the units of the response.
    unique: bool
    tau_bounds: tuple[float, float] | None = None  # The range of the search for tau.
    optimality_gap: float | None = None
    # If tau is on a bound: the standard error of its logit, negative at the upper bound.
    bound_error: float | None = None
    # Whether the confidence intervals of tau and sigma are formed on the logit and log scales.
    # False only for results saved in format 1.
    intervals_in_range: bool = True
    profiles: list[RankProfile] | None = None  # Of the coefficients, if tests invert rank scores.
    is_far_tail: bool = False

    @property
    def uses_t(self) -> bool:
        return super().uses_t or (self.profiles is not None and self.use_t is None)

    @property
    def df_resid_inference(self) -> float:
        """The rank-score test does not estimate sigma. It has quantreg's degrees of freedom."""
        return super().df_resid_inference + (self.profiles is not None)


def quantile_remarks(
    spec: QuantileSpecification,
    y: Array,
    estimate: Estimate,
    sigma: float,
    heap: float,
    rule: CovarianceRule,
) -> Iterator[Remark]:
    """The remarks on a perfect fit, on ties and on the assumptions of the standard errors."""
    yield from estimate.remarks
    columns = spec.k_exog + spec.k_absorbed
    if sigma == 0:
        yield Remark.doubt(
            "The regressors fit the response exactly (a perfect fit), so sigma is 0 and inference "
            "is not meaningful. Check whether a regressor is derived from the response."
        )
    elif tied := tie_remarks(estimate.resid, spec.nobs, columns, heap, estimate.tau, y):
        yield from tied
    elif not estimate.unique:
        yield Remark.note(
            "The solution is not unique. Of the solutions with the same check loss, the highest "
            "is reported. No action is needed."
        )
    if rule.name in ("nonrobust", "iid"):
        yield Remark.note(
            "Standard errors assume that the disturbances are independent of the regressors (no "
            "heteroskedasticity)."
        )
