"""A result in the form of statsmodels' ``summary2``, whose tables are data frames."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary2 import Summary

from ._summary import inference_header


def summary2(
    self: Any,
    yname: str | None = None,
    xname: Sequence[str] | None = None,
    title: str | None = None,
    alpha: float = 0.05,
    float_format: str = "%.4f",
) -> Summary:
    """Summarise the fit in the format of statsmodels' ``summary2``.

    It has the contents of `summary`. Its ``tables[1]`` is a DataFrame of the numbers in the
    coefficient table, whose estimates are `params_corrected`.

    Parameters
    ----------
    yname, title : str, optional
        The name of the response, and the title.
    xname : list of str, optional
        The names of the parameters.
    alpha : float
        The confidence intervals have level ``1 - alpha``.
    float_format : str
        The format of the numbers in the coefficient table.

    Returns
    -------
    statsmodels.iolib.summary2.Summary

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> table = gammamode("bmi ~ sex", datasets.load_bmi()).fit().summary2().tables[1]
    >>> print(table.loc["sex[T.male]", "Coef."].round(3))
    -0.03
    """
    usual = self.summary(yname, xname, title, alpha)
    numbers = [self.params_corrected, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
    columns = ["Coef.", "Std.Err.", *inference_header(self.use_t, alpha)[1:]]
    table = pd.DataFrame(np.column_stack(numbers), self._names if xname is None else xname, columns)
    summary = Summary()
    summary.add_title(usual.title)
    summary.add_array(np.array(usual.tables[0].data), align="l")
    summary.add_df(table.iloc[self._spec.ordinary], float_format=float_format)
    for further in [*self._tables(alpha)[1:], *self._more_tables()]:
        summary.add_array(np.array(further), align="l")
    for note in (usual.extra_txt or "").splitlines():
        summary.add_text(note)
    return summary
