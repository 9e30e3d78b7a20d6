"""The strength of the instruments, and a confidence set that does not depend on it."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from .._errors import FitError
from .._typing import Array
from ..inference._covariance import CovarianceRule, Equations
from ..numerics._linalg import cross
from ..quantile._density import density_at_zero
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


def first_stages(spec: IVSpecification, rule: CovarianceRule) -> list[FirstStage]:
    """For each endogenous regressor, the test of the excluded instruments in a linear regression.

    With several, it is the conditional test of Sanderson and Windmeijer (2016): of what the
    instruments explain beyond their predictions of the others.
    """
    weights = spec.sample.weights
    first = spec.k_exogenous
    x = spec.instruments(slice(None), weights).every
    endogenous = spec.sample.within()[:, spec.positions]
    # The columns are orthogonal, with mean square one.
    loadings = cross(x, weights, endogenous)[first:] / spec.nobs
    df = len(loadings) - len(spec.further)
    stages = []
    for j, column in enumerate(endogenous.T):
        others = np.delete(np.arange(len(spec.positions)), j)
        shares = np.linalg.lstsq(loadings[:, others], loadings[:, j], rcond=None)[0]
        d = column - endogenous[:, others] @ shares
        beta, equations = mean_regression(d, x, x, weights)
        explained = beta[first:] @ beta[first:]
        unexplained = np.average((d - x @ beta) ** 2, weights=weights)
        statistic = np.inf
        if unexplained > 1e-20 * explained:  # Else the fit is exact, up to rounding.
            cov = rule.sandwich(equations._replace(absorbed=spec.k_absorbed), len(beta))
            statistic = _wald(beta, cov, first)
        pvalue = float(stats.chi2.sf(statistic, df))
        stages.append(
            FirstStage(statistic / df, pvalue, float(explained / (explained + unexplained)))
        )
    return stages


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
    weights = spec.sample.weights
    effects = spec.sample.effects()
    instruments = spec.instruments(slice(None), weights)
    # The column that predicts the endogenous regressor comes last, as `Inversion` needs.
    x = np.hstack([instruments.used[:, :-1], instruments.spare, instruments.used[:, -1:]])
    k = x.shape[1]
    inversion = Inversion(
        spec.sample.endog, spec.sample.exog[:, spec.position], x, weights, effects
    )
    critical = stats.chi2.isf(alpha, len(spec.instrument_names))

    def excess(effect: float) -> float:
        vertex = inversion.solve(effect, tau)
        resid = inversion.resid(effect, vertex)
        sigma = mean_loss(resid, tau, weights)
        moments = Moments(x, x, resid / sigma, weights, tau, free_tau=False)
        try:
            if effects is not None:
                moments.density = density_at_zero(
                    moments.resid, tau, weights, inversion.design, True
                )
                q = moments.density[0] * (1 if weights is None else weights)
                moments.instruments = moments.regressors = effects.partial(x.T, q)[0].T
            equations = Equations(moments.scores, moments.bread(), absorbed=spec.k_absorbed)
            cov = rule.sandwich(equations, k)
        except FitError:  # Without a variance, nothing rejects this effect.
            return -1.0
        statistic = _wald(vertex.coef[:k] / sigma, cov[:k, :k], spec.k_exogenous)
        # The root is nearly linear in the effect, which suits the search for the ends.
        return float(np.sqrt(statistic / critical) - 1)

    return accepted_set(excess, estimate, min(error, inversion.unit))
