"""The strength of the instruments, and a confidence set that does not depend on it."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from .._errors import FitError
from .._typing import Array
from ..inference._covariance import CovarianceRule, Equations
from ..quantile._equations import Moments, mean_loss, mean_regression
from ..storage._tagged import tagged_tuple
from ._inverse import Inversion, accepted_set
from ._specification import IVSpecification


@tagged_tuple("first stage")
class FirstStage(NamedTuple):
    f_statistic: float
    pvalue: float
    partial_rsquared: float


def _wald(coefficients: Array, cov: Array, first: int) -> float:
    """The Wald statistic of the coefficients from `first` on."""
    tested = coefficients[first:]
    return float(tested @ np.linalg.pinv(cov[first:, first:]) @ tested)


def first_stage(spec: IVSpecification, rule: CovarianceRule) -> FirstStage:
    """The test of the excluded instruments in a linear regression of the endogenous regressor."""
    x = spec.every_instrument()
    d = spec.endogenous
    weights = spec.sample.weights
    beta, equations = mean_regression(d, x, x, weights)
    excluded = beta[spec.k_exogenous :]
    explained = excluded @ excluded  # The columns are orthogonal, with mean square one.
    unexplained = np.average((d - x @ beta) ** 2, weights=weights)
    statistic = np.inf
    if unexplained > 1e-20 * explained:  # Else the fit is exact, up to rounding.
        statistic = _wald(beta, rule.sandwich(equations, len(beta)), spec.k_exogenous)
    return FirstStage(
        f_statistic=statistic / len(excluded),
        pvalue=float(stats.chi2.sf(statistic, len(excluded))),
        partial_rsquared=float(explained / (explained + unexplained)),
    )


def weak_instrument_set(
    spec: IVSpecification,
    rule: CovarianceRule,
    tau: float,
    alpha: float,
    estimate: float,
    error: float,
) -> list[tuple[float, float]]:
    """The effects at which the instruments have no evident coefficient in a quantile regression.

    This is the set of Chernozhukov and Hansen (2008). The search for its ends starts from the
    `estimate` of the effect, in steps of its standard `error`.
    """
    x = spec.every_instrument()
    y = spec.sample.endog
    d = spec.endogenous
    weights = spec.sample.weights
    k = x.shape[1]
    inversion = Inversion(y, d, x, weights)
    critical = stats.chi2.isf(alpha, len(spec.instrument_names))

    def excess(effect: float) -> float:
        vertex = inversion.solve(effect, tau)
        resid = y - effect * d - x @ vertex.coef
        resid[vertex.basis] = 0
        sigma = mean_loss(resid, tau, weights)
        moments = Moments(x, x, resid / sigma, weights, tau, free_tau=False)
        try:
            cov = rule.sandwich(Equations(moments.scores, moments.bread()), k)
        except FitError:  # Without a variance, nothing rejects this effect.
            return -1.0
        statistic = _wald(vertex.coef / sigma, cov[:k, :k], spec.k_exogenous)
        # The root is nearly linear in the effect, which suits the search for the ends.
        return float(np.sqrt(statistic / critical) - 1)

    return accepted_set(excess, estimate, min(error, inversion.unit))
