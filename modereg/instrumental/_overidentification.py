"""Do the instruments agree? A test of the moments that the estimate does not use (Hansen 1982)."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .._typing import Array
from ..inference._covariance import CovarianceRule, Equations
from ..inference._hypotheses import ChiSquaredTest
from ..numerics._linalg import cross, symmetric_power
from ..storage._tagged import Tagged
from ._specification import IVSpecification


@dataclass(frozen=True, repr=False)
class OveridentificationTest(Tagged, ChiSquaredTest, tag="overidentification test"):
    """A test that all the instruments give the same effects, from ``test_overidentification``.

    Attributes
    ----------
    statistic, pvalue : float
        The chi-squared statistic and its p-value.
    df : int
        The number of instruments less that of endogenous regressors.

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import ivzqr
    >>> a, b, u = np.random.default_rng(0).normal(size=(3, 2000))
    >>> data = {"y": a + b + 2 * u, "d": a + b + u, "a": a, "b": b}
    >>> ivzqr("y ~ [d ~ a + b]", data).fit(0.5).test_overidentification().df
    1
    """


def overidentification(
    spec: IVSpecification, rule: CovarianceRule, tau: float, resid: Array, density: Array
) -> OveridentificationTest:
    """`density` is each row's at the fit, up to a common factor.

    The spare instruments are first made orthogonal to the regressors under it. Their moments then
    do not move with the estimate, and have the variance that they would have at the truth.
    """
    sample = spec.sample
    weights = np.ones(spec.nobs) if sample.weights is None else sample.weights
    q = weights * density
    used, spare, _ = spec.instruments(slice(None), sample.weights)
    if effects := sample.effects():
        used, spare = (effects.partial(columns.T, q)[0].T for columns in (used, spare))
    x = sample.within() @ sample.whiteners["exog"]
    free = spare - used @ np.linalg.solve(cross(x, q, used), cross(x, q, spare))
    # A row on the fit is on neither side.
    moments = free * (weights * (tau - (resid < 0)) * (resid != 0))[:, None]
    df = free.shape[1]
    equations = Equations(moments.__getitem__, np.eye(df), absorbed=spec.k_absorbed)
    standardized = symmetric_power(rule.sandwich(equations, spec.k_exog), -0.5) @ moments.sum(
        axis=0
    )
    statistic = float(standardized @ standardized)
    pvalue = float(stats.chi2.sf(statistic, df))
    return OveridentificationTest("the instruments agree", statistic, pvalue, df, "Hansen's J")
