"""Hansen's (1982) J test of the overidentifying restrictions."""

from dataclasses import dataclass

import numpy as np

from .._errors import FitError, Remark, UntestableError
from .._typing import Array
from ..inference._diagnostic import ChiSquaredTest, rao_scott_fields
from ..inference._equations import Equations
from ..inference._hypotheses import wald_statistic
from ..inference.sampling._structure import Sampling
from ..numerics._linalg import cross, invert, quadratic_forms
from ..storage._tagged import Tagged
from ._specification import IVSpecification

UNTESTED = (
    "test_overidentification needs more instruments than endogenous regressors, and a fit that "
    "converged and has nonzero residuals. A result saved by an earlier release must be fitted "
    "again."
)
_CONTRADICTION = 0.001  # A warning is issued if the test's p-value is below this level.


@dataclass(frozen=True, repr=False)
class OveridentificationTest(Tagged, ChiSquaredTest, tag="overidentification test"):
    """Hansen's J test of the overidentifying restrictions, from ``test_overidentification``.

    Attributes
    ----------
    statistic, pvalue : float
        The J statistic and its p-value. The statistic is chi-squared for independent observations.
    df : int
        The number of excluded instruments minus the number of endogenous regressors.
    fvalue, df_num, df_denom : float
        With clusters or serial dependence, ``statistic / df`` and the degrees of freedom of its F
        distribution. `df_num` is None if it equals `df`.

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import ivzqr
    >>> a, b, u = np.random.default_rng(0).normal(size=(3, 2000))
    >>> data = {"y": a + b + 2 * u, "d": a + b + u, "a": a, "b": b}
    >>> ivzqr("y ~ [d ~ a + b]", data).fit(0.5).test_overidentification().df
    1
    """


def _check_tail(free: Array, independent: Array, tau: float) -> None:
    """Raise unless the moments' effective sample size implies at least one tail observation.

    The moment conditions count the observations in the tail, and this count is roughly Poisson. If
    its mean is below one, one or two such observations are enough to reject, and the size of the
    test can reach 14%. For larger means the size stays within 8%.
    """
    q = free.shape[1]
    leverages = quadratic_forms(free, invert(independent, "The instruments' covariance"))
    observations = (q + 1) * q / (2 * leverages @ leverages)  # As for singleton clusters.
    if observations * min(tau, 1 - tau) < 1:
        raise UntestableError(
            f"Its effective sample size is about {observations:.0f} observations, because an "
            "instrument has outliers or is nonzero for few observations. That is too few for the "
            f"quantile {tau:.4g}. Drop that instrument, or use a quantile nearer 0.5."
        )


def _overidentification(
    spec: IVSpecification, sampling: Sampling, tau: float, resid: Array, density: Array
) -> OveridentificationTest:
    """The J test. `density` is each disturbance's density at zero, up to a common factor.

    The overidentifying instruments are first made orthogonal to the regressors, with the densities
    as weights. Their moments are then insensitive to the estimate, and have the same variance as at
    the true coefficients. For independent observations that variance is known: each sign indicator
    has variance ``tau (1 - tau)``. The sample variance would be far too small in a small group with
    no observation in the tail.
    """
    sample = spec.sample
    weights = np.ones(spec.nobs) if sample.weights is None else sample.weights
    q = weights * density
    used, spare, _ = spec.instruments(slice(None), sample.weights)
    df = spare.shape[1]
    sampling.regression_degrees(spare, sample.weights).reference(np.eye(df))  # Enough clusters?
    if effects := sample.effects():
        used, spare = (effects.partial(columns.T, q)[0].T for columns in (used, spare))
    x = sample.within() @ sample.whiteners["exog"]
    free = spare - used @ np.linalg.solve(cross(x, q, used), cross(x, q, spare))
    free *= (weights * (resid != 0))[:, None]  # A zero residual has no sign.
    products = cross(free)
    _check_tail(free, products, tau)
    moments = free * (tau - (resid < 0))[:, None]
    total = moments.sum(axis=0)
    statistic = wald_statistic(total, tau * (1 - tau) * products)
    centred = moments - np.outer(weights / weights.sum(), total)
    dependent = sampling.sandwich(Equations(centred.__getitem__, np.eye(df)), 0)
    fields = rao_scott_fields(statistic, cross(centred), dependent, sampling.df)
    return OveridentificationTest("the instruments agree", method="Hansen's J", **fields)


def instrument_validity(
    spec: IVSpecification, sampling: Sampling, tau: float, resid: Array, density: Array
) -> tuple[OveridentificationTest | str, list[Remark]]:
    """The overidentification test, or the reason why it is unavailable, and any remarks."""
    try:
        test = _overidentification(spec, sampling, tau, resid, density)
    except FitError as error:
        reason = f"The overidentification test is not available. {error}"
        return reason, [Remark.note(reason)]
    text = (
        f"The instruments contradict each other at tau = {tau:.4g} (overidentification p = "
        f"{test.pvalue:.1g}). Either some are invalid, so that the estimates are inconsistent, or "
        "they identify effects for different subpopulations. Compare fits that use the "
        "instruments separately."
    )
    return test, [Remark.doubt(text)] if test.pvalue < _CONTRADICTION else []
