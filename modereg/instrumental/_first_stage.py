"""The strength of the instruments, and a confidence set that does not depend on it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._errors import FitError
from .._typing import Array
from ..inference._covariance import CovarianceRule, Equations
from ..inference._degrees import Degrees, JointReference
from ..inference._hypotheses import wald_statistic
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


def instrument_reference(spec: IVSpecification, rule: CovarianceRule, df: int) -> JointReference:
    """The distribution of a Wald test of the excluded instruments, which has `df` restrictions.

    It raises `UntestableError` if the clusters are too few for a joint test of the instruments.
    """
    if not rule.ways:
        return JointReference(df)
    x = spec.instruments(slice(None), spec.sample.weights).every
    degrees = Degrees.of_design(x, spec.sample.weights, rule.ways)
    return degrees.reference(np.eye(x.shape[1])[spec.k_exogenous :])._replace(df=df)


def _regressions(spec: IVSpecification) -> Iterator[tuple[Array, Equations, float]]:
    """Each endogenous regressor's first stage: its coefficients, equations and partial R-squared.

    With several, each is net of the instruments' predictions of the others, as in Sanderson and
    Windmeijer (2016).
    """
    weights = spec.sample.weights
    first = spec.k_exogenous
    x = spec.instruments(slice(None), weights).every
    endogenous = spec.sample.within()[:, spec.positions]
    # The columns are orthogonal, with mean square one.
    loadings = cross(x, weights, endogenous)[first:] / spec.nobs
    for j, column in enumerate(endogenous.T):
        others = np.delete(np.arange(len(spec.positions)), j)
        shares = np.linalg.lstsq(loadings[:, others], loadings[:, j], rcond=None)[0]
        d = column - endogenous[:, others] @ shares
        beta, equations = mean_regression(d, x, x, weights)
        explained = beta[first:] @ beta[first:]
        unexplained = np.average((d - x @ beta) ** 2, weights=weights)
        yield beta, equations, float(explained / (explained + unexplained))


def partial_rsquared(spec: IVSpecification) -> list[float]:
    """The share of each endogenous regressor's remaining variance that the instruments explain."""
    return [share for *_, share in _regressions(spec)]


def _without_exact_zeros(beta: Array, cov: Array) -> tuple[Array, Array]:
    """Coefficients of orthonormal instruments, less any combination that is zero without error.

    There is one if a regressor is constant within a group, as an interaction is outside its own.
    """
    variances, axes = np.linalg.eigh(cov)
    zero = (variances < 1e-12 * variances[-1]) & (np.abs(beta @ axes) < 1e-6 * np.linalg.norm(beta))
    if not zero.any():
        return beta, cov
    return beta @ axes[:, ~zero], np.diag(variances[~zero])


def first_stages(spec: IVSpecification, rule: CovarianceRule) -> list[FirstStage]:
    """For each endogenous regressor, the test of the excluded instruments in a linear regression.

    With clusters the test is Hotelling's, which allows for the noise in their covariance. For one
    instrument only the p-value does so, and F is the squared t statistic that other programs print.
    """
    first = spec.k_exogenous
    df = len(spec.instrument_names) - len(spec.further)
    reference = instrument_reference(spec, rule, df)
    stages = []
    for beta, equations, share in _regressions(spec):
        statistic = np.inf
        if share < 1:  # Else the fit is exact, up to rounding.
            cov = rule.sandwich(equations._replace(absorbed=spec.k_absorbed), len(beta))
            statistic = wald_statistic(*_without_exact_zeros(beta[first:], cov[first:, first:]))
        fvalue = statistic * reference.factor / df if df > 1 else statistic
        stages.append(FirstStage(fvalue, reference.pvalue(statistic), share))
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
    critical = instrument_reference(spec, rule, len(spec.instrument_names)).critical(alpha)
    tested = slice(spec.k_exogenous, k)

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
            statistic = wald_statistic(vertex.coef[tested] / sigma, cov[tested, tested])
        except FitError:  # Without a variance, nothing rejects this effect.
            return -1.0
        # The root is nearly linear in the effect, which suits the search for the ends.
        return float(np.sqrt(statistic / critical) - 1)

    return accepted_set(excess, estimate, min(error, inversion.unit))
