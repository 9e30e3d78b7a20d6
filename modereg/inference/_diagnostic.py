"""The result class of the package's own tests, and the test of moment conditions."""

import html
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import UntestableError
from .._typing import Array
from ..numerics._linalg import symmetric_power
from ._degrees import JointReference, upper_tail


@dataclass(frozen=True, repr=False)
class ChiSquaredTest:
    """Result of a chi-squared test, or of an F test with clusters or a bootstrap.

    The result prints as a small table of the statistic, its degrees of freedom and its p-value.
    """

    hypothesis: str
    statistic: float
    pvalue: float
    df: int
    method: str = "Wald"
    df_num: float | None = None  # None unless it differs from `df`.
    df_denom: float = np.inf

    @property
    def fvalue(self) -> float:
        """The statistic in the form of an F test: ``statistic / df``."""
        return self.statistic / self.df

    def _heading(self) -> str:
        return f"H0: {self.hypothesis} ({self.method})"

    def _cells(self) -> dict[str, str]:
        pvalue = f"{self.pvalue:.4f}"
        if _is_chi_squared(self):
            return {"chi2": f"{self.statistic:.3f}", "df": str(self.df), "P>chi2": pvalue}
        return {"F": f"{self.fvalue:.3f}", "df": _degrees(self), "P>F": pvalue}

    def __repr__(self) -> str:
        return f"{self._heading()}\n" + pd.DataFrame([self._cells()]).to_string(index=False)

    def _repr_html_(self) -> str:
        table = pd.DataFrame([self._cells()]).to_html(index=False)
        return f"<p>{html.escape(self._heading())}</p>\n{table}"


def _is_chi_squared(test: ChiSquaredTest) -> bool:
    return test.df_num is None and np.isinf(test.df_denom)


def _degrees(test: ChiSquaredTest) -> str:
    return ", ".join(f"{round(df, 1):g}" for df in (test.df_num or test.df, test.df_denom))


def statistic_text(test: ChiSquaredTest, decimals: int) -> str:
    """The statistic with its distribution, as in "chi2(3) = 6.0" or "F(3, 12) = 2.0"."""
    if _is_chi_squared(test):
        return f"chi2({test.df}) = {test.statistic:.{decimals}f}"
    return f"F({_degrees(test)}) = {test.fvalue:.{decimals}f}"


def pvalue_text(test: ChiSquaredTest) -> str:
    """The p-value as a summary prints it."""
    return f"{test.pvalue:.3f}" if test.pvalue >= 0.001 else "< 0.001"


def wald_fields(wald: float, reference: JointReference) -> dict[str, Any]:
    """The numeric fields of a `ChiSquaredTest`, from a Wald statistic and its distribution."""
    return {
        "statistic": wald * reference.factor,
        "pvalue": reference.pvalue(wald),
        "df": reference.df,
        "df_denom": reference.df_denom,
    }


def rao_scott_fields(
    statistic: float, independent: Array, dependent: Array, sampling_df: float | None
) -> dict[str, Any]:
    """Fields of a `ChiSquaredTest` of moment conditions, corrected for dependent observations.

    `statistic` is the chi-squared statistic that assumes independence. The moments have the
    covariance `independent` under that assumption, and `dependent` under the actual dependence. The
    eigenvalues of the ratio of these matrices are the design effects. Rao and Scott's (1984)
    second-order correction needs only their mean and variance. It does not invert a clustered
    covariance, so it keeps its power with few clusters. The F distribution is that of Thomas and
    Rao (1987).
    """
    df = len(independent)
    root = symmetric_power(independent, -0.5)
    design_effects = np.linalg.eigvalsh(root @ dependent @ root)
    if not design_effects.mean() > 1e-10:  # The design effects are zero up to rounding.
        raise UntestableError(
            "The test cannot be computed, because its moments do not vary between the clusters."
        )
    statistic /= float(design_effects.mean())
    df_num = float(design_effects.sum() ** 2 / (design_effects @ design_effects))
    equal_effects = np.isclose(df_num, df, rtol=1e-9)
    df_num = df if equal_effects else df_num
    df_denom = df_num * sampling_df if sampling_df else np.inf
    return {
        "statistic": statistic,
        "pvalue": upper_tail(statistic / df, df_num, df_denom),
        "df": df,
        "df_num": None if equal_effects else df_num,
        "df_denom": df_denom,
    }
