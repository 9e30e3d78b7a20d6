"""The joint test of several restrictions in multiply imputed data."""

import numpy as np

from .._typing import Array
from ..inference._hypotheses import wald_statistic


def _degrees(freedom: int, q: int, increase: float, complete_df: float) -> float:
    """The denominator degrees of freedom, for q restrictions and `freedom` + 1 imputations.

    Reiter's (2007, equation 2) formula needs t > 4 and enough degrees of freedom in complete data.
    Otherwise, that of Li, Raghunathan and Rubin (1991) is capped at those.
    """
    t = freedom * q
    observed = (complete_df + 1) / (complete_df + 3) * complete_df
    a = increase * t / max(t - 2, 1)
    c1, c2 = observed - 2 * (1 + a), observed - 4 * (1 + a)
    if t > 4 and c2 > 0:
        terms = (
            c1 / ((1 + a) ** 2 * c2)
            + 8 * c1 / ((1 + a) * c2**2)
            + 4 / ((1 + a) * c2)
            + 4 / (c1 * c2)
            + 16 * c1 / c2**3
            + 8 / c2**2
        )
        return 4 + 1 / (1 / c2 + a**2 * terms / (t - 4))
    increase = max(increase, 1e-12)
    if t > 4:
        return min(4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2, observed)
    return min(t * (1 + 1 / q) * (1 + 1 / increase) ** 2 / 2, observed)


def d1_test(distances: Array, within: Array, complete_df: float) -> tuple[float, float]:
    """The statistic D1 of Li, Raghunathan and Rubin (1991), and its denominator's df.

    `distances` has a row for each imputation, with its estimates minus their null values. `within`
    is their mean covariance matrix. The few imputations cannot estimate the whole covariance
    between them, so it is taken to be proportional to `within`.
    """
    m, q = distances.shape
    between = np.cov(distances, rowvar=False)
    increase = (1 + 1 / m) * np.trace(np.linalg.solve(within, between)) / q
    statistic = wald_statistic(distances.mean(axis=0), within) / (q * (1 + increase))
    return float(statistic), float(_degrees(m - 1, q, increase, complete_df))
