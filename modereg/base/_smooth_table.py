"""The table of a result's smooth terms: their effective degrees of freedom and their tests."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import UntestableError
from .._typing import Array
from ..formula.smooths._terms import Curve
from ._summary import Cells


def explanation(curves: list[Curve]) -> list[str]:
    """The summary's lines on how to read its table of smooth terms."""
    meaning = (
        "The effective degrees of freedom (edf) of a smooth term are chosen from the data, and are "
        "1 for a straight line. Its approximate test is of a flat curve. To see a curve of the "
        "mode or quantile, use plot_effect."
    )
    if any(")[T." in curve.name for curve in curves):
        meaning += (
            " A term marked [T.group] is that group's difference from the first group's curve."
        )
    return [meaning] * bool(curves)


def _test(result: Any, restrictions: Array) -> tuple[float, float, float]:
    """Test as many of the leading `restrictions` as the clusters or replications allow."""
    for count in range(len(restrictions), 0, -1):
        try:
            test = result.wald_test(restrictions[:count], use_f=True if result._has_noise else None)
        except UntestableError:
            continue
        scale = count if test.distribution == "F" else 1
        return count, float(test.statistic) * scale, float(test.pvalue)
    return 0, np.nan, np.nan


def smooths(self: Any) -> pd.DataFrame:
    """The smooth terms, with a row for each curve.

    ``edf`` holds the effective degrees of freedom, which are 1 for a straight line. The other
    columns hold an approximate Wald test of a flat curve, after Wood (2013). It tests the curve's
    ``df`` smoothest components. The ``statistic`` is chi-squared or, with clusters, a survey design
    or the bootstrap, ``df`` times an F statistic.

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> fit = gammamode("bmi ~ s(age) + sex", datasets.load_bmi()).fit()
    >>> fit.smooths["edf"].round().to_dict()
    {'s(age)': 5.0}
    """
    spec = self._spec
    identity = np.eye(len(spec.names))
    rows = {}
    for curve, rank in zip(spec.curves, spec.smoothness.ranks if spec.smoothness else ()):
        edf = spec.smoothness.edf[curve.columns].sum()
        rows[curve.name] = (edf, *_test(self, identity[curve.columns[:rank]]))
    return pd.DataFrame(list(rows.values()), list(rows), ["edf", "df", "statistic", "pvalue"])


def smooth_cells(table: pd.DataFrame) -> list[Cells]:
    """The summary's table of `smooths`, if there are any."""
    rows = [["Smooth terms", "edf", "test df", "statistic", "p-value"]]
    for name, (edf, df, statistic, pvalue) in table.iterrows():
        test = [f"{df:.0f}", f"{statistic:.2f}", f"{pvalue:.3f}"] if df else ["", "", ""]
        rows.append([str(name), f"{edf:.2f}", *test])
    return [rows] * (len(rows) > 1)
