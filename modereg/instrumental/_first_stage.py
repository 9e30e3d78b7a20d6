"""First-stage diagnostics, and a confidence set that is robust to weak instruments."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._errors import FitError, Remark, UntestableError
from .._typing import Array
from ..inference._degrees import JointReference
from ..inference._equations import Equations
from ..inference._hypotheses import wald_statistic
from ..inference.sampling._structure import Sampling
from ..numerics._linalg import cross
from ..quantile._density import density_at_zero
from ..quantile._equations import Moments, mean_loss, mean_regression
from ..storage._tagged import tagged_tuple
from ._inverse import Inversion, accepted_set
from ._specification import IVSpecification

WEAK = 10  # Staiger and Stock's (1997) rule of thumb.


@tagged_tuple("first stage")
class FirstStage(NamedTuple):
    f_statistic: float
    pvalue: float
    partial_rsquared: float


def instrument_reference(spec: IVSpecification, sampling: Sampling, df: int) -> JointReference:
    """The distribution of a Wald test of the excluded instruments, which has `df` restrictions.

    Raises `UntestableError` if there are too few clusters for a joint test of the instruments.
    """
    if sampling.df is None:
        return JointReference(df)
    x = spec.instruments(slice(None), spec.sample.weights).every
    degrees = sampling.regression_degrees(x, spec.sample.weights)
    return degrees.reference(np.eye(x.shape[1])[spec.k_exogenous :])._replace(df=df)


def _regressions(spec: IVSpecification) -> Iterator[tuple[Array, Equations, float]]:
    """Yield the coefficients, estimating equations and partial R-squared of each first stage.

    With several endogenous regressors, the first-stage fitted values of the others are partialled
    out of each, as in Sanderson and Windmeijer (2016).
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


def _without_exact_zeros(beta: Array, cov: Array) -> tuple[Array, Array]:
    """Drop any combination of first-stage coefficients that is zero and has zero variance.

    Such a combination exists if an endogenous regressor is constant within a group, as an
    interaction is outside its own group. The instruments must be orthonormal.
    """
    variances, axes = np.linalg.eigh(cov)
    zero = (variances < 1e-12 * variances[-1]) & (np.abs(beta @ axes) < 1e-6 * np.linalg.norm(beta))
    if not zero.any():
        return beta, cov
    return beta @ axes[:, ~zero], np.diag(variances[~zero])


def _first_stages(spec: IVSpecification, sampling: Sampling) -> list[FirstStage]:
    """The F test of the excluded instruments in each linear first-stage regression.

    With clusters this is Hotelling's test, which allows for sampling error in the cluster-robust
    covariance. With one instrument only the p-value is adjusted, and F is the squared t statistic
    that other programs report.
    """
    first = spec.k_exogenous
    df = len(spec.instrument_names) - len(spec.further)
    reference = instrument_reference(spec, sampling, df)
    stages = []
    for beta, equations, share in _regressions(spec):
        statistic = np.inf
        if share < 1:  # Otherwise the first stage is a perfect fit, up to rounding.
            cov = sampling.sandwich(equations._replace(absorbed=spec.k_absorbed), len(beta))
            statistic = wald_statistic(*_without_exact_zeros(beta[first:], cov[first:, first:]))
        fvalue = statistic * reference.factor / df if df > 1 else statistic
        stages.append(FirstStage(fvalue, reference.pvalue(statistic), share))
    return stages


def instrument_strength(
    spec: IVSpecification, sampling: Sampling
) -> tuple[list[FirstStage], list[Remark]]:
    """The first stages, and a warning if the instruments are weak or their strength is unknown."""
    try:
        stages = _first_stages(spec, sampling)
    except UntestableError as error:
        return _unknown_strength(spec, error)
    weakest = min(stages)
    strength = weakest.f_statistic
    if strength >= WEAK:
        return stages, []
    text = (
        f"The instruments are weak (first-stage F = {strength:.1f}), so the reported confidence "
        "intervals are unreliable. Use weak_iv_conf_set(), which is robust to weak instruments."
    )
    if spec.further:
        name = spec.endogenous_names[stages.index(weakest)]
        text = (
            f"The instruments are weak for {name!r} (conditional first-stage F = {strength:.1f}), "
            "so the reported confidence intervals are unreliable. Reliable inference needs "
            "stronger instruments for this regressor."
        )
    return stages, [Remark.doubt(text)]


def _unknown_strength(
    spec: IVSpecification, error: UntestableError
) -> tuple[list[FirstStage], list[Remark]]:
    """First stages without a robust F statistic, and a warning that quotes the non-robust F."""
    shares = [share for *_, share in _regressions(spec)]
    share = min(shares)
    df = len(spec.instrument_names) - len(spec.further)
    df_resid = spec.nobs - spec.k_absorbed - spec.k_exogenous - len(spec.instrument_names)
    classical = share / max(1 - share, 1e-16) * df_resid / df
    text = (
        f"The first-stage F statistic, which tests the {len(spec.instrument_names)} instruments "
        f"jointly, cannot be computed with this covariance type. {error} The non-robust F, which "
        f"is usually too high, is {classical:.1f}. If the instruments are weak (F below {WEAK}), "
        "the confidence intervals are unreliable. Drop some instruments, or combine them into an "
        "index."
    )
    return [FirstStage(np.nan, np.nan, own) for own in shares], [Remark.doubt(text)]


def _instrument_test(
    spec: IVSpecification, sampling: Sampling, tau: float, alpha: float
) -> tuple[Callable[[float], float], float]:
    """A function of the effect that is positive where it is rejected, and the effect's unit.

    It tests that the instruments have zero coefficients in a quantile regression of ``y - a * d``.
    """
    weights = spec.sample.weights
    effects = spec.sample.effects()
    instruments = spec.instruments(slice(None), weights)
    # The column that predicts the endogenous regressor comes last, as `Inversion` needs.
    x = np.hstack([instruments.used[:, :-1], instruments.spare, instruments.used[:, -1:]])
    k = x.shape[1]
    inversion = Inversion(spec.outcome, spec.sample.exog[:, spec.position], x, weights, effects)
    critical = instrument_reference(spec, sampling, len(spec.instrument_names)).critical(alpha)
    tested = slice(spec.k_exogenous, k)

    def excess(effect: float) -> float:
        vertex = inversion.solve(effect, tau)
        resid = inversion.resid(effect, vertex)
        sigma = mean_loss(resid, tau, weights)
        moments = Moments(x, resid / sigma, weights, tau, free_tau=False)
        try:
            if effects is not None:
                moments.density = density_at_zero(
                    moments.resid, tau, weights, inversion.design, True
                )
                q = moments.density[0] * (1 if weights is None else weights)
                moments.instruments = effects.partial(x.T, q)[0].T
            equations = Equations(moments.scores, moments.bread(), absorbed=spec.k_absorbed)
            cov = sampling.sandwich(equations, k)
            statistic = wald_statistic(vertex.coef[tested] / sigma, cov[tested, tested])
        except FitError:  # Without a covariance, the test cannot reject this value.
            return -1.0
        # The square root is nearly linear in the effect, which helps the root finder.
        return float(np.sqrt(statistic / critical) - 1)

    return excess, inversion.unit


def weak_instrument_set(
    spec: IVSpecification,
    sampling: Sampling,
    tau: float,
    alpha: float,
    estimate: float,
    error: float,
) -> list[tuple[float, float]]:
    """The weak-instrument-robust confidence set of Chernozhukov and Hansen (2008).

    The search for its limits starts from `estimate`, in steps scaled by the standard error `error`.
    """
    excess, unit = _instrument_test(spec, sampling, tau, alpha)
    return accepted_set(excess, estimate, min(error, unit))


def accepts_any(spec: IVSpecification, sampling: Sampling, tau: float, effects: Array) -> bool:
    """Whether the 95% weak-instrument-robust set contains any of these effects."""
    excess, _ = _instrument_test(spec, sampling, tau, 0.05)
    return any(excess(effect) <= 0 for effect in effects)
