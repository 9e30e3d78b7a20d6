"""The results of two-step mode regression."""

import time
from typing import Any

import numpy as np
import pandas as pd

from .._docs import documented
from .._errors import DataError, NotAvailableError, Remark
from ..base._summary import Cells, Facts, number
from ..data._table import new_table
from ..formula._input import response_numbers
from ..formula.terms._factor import read_columns
from ..inference._cov_types import Request
from ..parametric._estimation import fit_likelihood
from ..parametric._results import ParametricModeResults
from ._specification import TypicalSpecification
from ._windows import Window

_SHOWN_GROUPS = 30


@documented()
class TypicalModeResults(ParametricModeResults, tag="TypicalModeResults"):
    """The results of `TypicalMode`; see also `ParametricModeResults`.

    ``nobs`` is the number of observations kept, and ``llf`` is their log-likelihood.

    Notes
    -----
    With the scores s and the Hessian H of the truncated likelihood, the default covariance is::

        H^-1 (sum_i s_i s_i') H^-1.

    The standard errors are conditional on the windows estimated in the first step.

    References
    ----------
    {thesis}
    Section 3.3.

    Examples
    --------
    >>> from modereg import datasets, typicalmode
    >>> fit = typicalmode("bmi ~ sex", datasets.load_bmi(), by="sex", coverage=0.8).fit()
    >>> fit.windows["share"].round(1).tolist()
    [0.8, 0.8]
    >>> figure = fit.plot_windows()
    """

    _spec: TypicalSpecification
    _title = "Two-Step Mode Regression Results"

    def _cautions(self) -> list[Remark]:
        text = (
            "typicalmode keeps only the observations with a response near the mode, and "
            "correct=False ignores that selection. This biases every slope towards zero, and the "
            "confidence intervals miss the true values. Use correct=True."
        )
        return [] if self._spec.correct else [Remark.doubt(text)]

    @property
    def windows(self) -> pd.DataFrame:
        """The first-step modes and windows, as a frame with one row per group.

        ``mode`` is the group's highest mode, and ``lower`` and ``upper`` are the outer limits of
        its window. ``rows`` is its number of observations, ``kept`` the number inside the window,
        and ``share`` the weighted share inside. ``modes`` and ``intervals`` list every mode and
        interval, for a window with gaps.
        """
        spec = self._spec
        family = spec.likelihood.family
        rows = [
            _window_row(window, family.lower_end, family.upper_end)
            for window in spec.windows.values()
        ]
        return pd.DataFrame(rows, _group_index(list(spec.windows), spec.by))

    def plot_windows(self, groups: Any = None, ax: Any = None) -> Any:
        """Plot each group's histogram with its modes and window.

        Parameters
        ----------
        groups : list, optional
            Labels from the index of `windows`; by default the first 30.
        ax : matplotlib Axes or a list of them, optional

        Returns
        -------
        matplotlib Figure
        """
        from ..plots import _modal

        every = dict(zip(self.windows.index, self._spec.windows.values()))
        chosen = list(every)[:_SHOWN_GROUPS] if groups is None else list(groups)
        if not set(chosen) <= every.keys():
            raise ValueError(f"groups must be among {list(every)}.")
        return _modal.windows(
            {_label(key): every[key] for key in chosen}, self._layout.response, ax
        )

    def compare_with_full(self, validation: Any) -> pd.DataFrame:
        """Compare the out-of-sample performance of the two-step fit and the full-sample fit.

        Parameters
        ----------
        validation : DataFrame
            Validation data in memory, including the response.

        Returns
        -------
        DataFrame
            One row each for "two-step" and "full". ``rows`` is the number of observations fitted,
            and ``seconds`` the fitting time (excluding reading the data and finding the windows).
            ``rmse`` and ``mae`` measure the errors of the predicted mode in the validation data,
            and ``log_density`` is the mean log predictive density. RMSE favours the mean, and MAE
            the median, over a correct mode; the log density assesses the whole distribution.

        Examples
        --------
        >>> from modereg import datasets, typicalmode
        >>> data = datasets.load_bmi()
        >>> fit = typicalmode("bmi ~ sex", data[:4000], coverage=0.8).fit()
        >>> fit.compare_with_full(data[4000:]).index.tolist()
        ['two-step', 'full']
        """
        layout = self._layout
        if layout.outcome is None:
            raise NotAvailableError("compare_with_full needs a model built from a formula.")
        table = new_table(validation)
        columns, complete = read_columns([layout.outcome], table, {})
        y = np.full(len(table), np.nan)
        y[complete] = response_numbers(
            layout.outcome.evaluate(columns, complete, table), layout.response
        )
        rows = {}
        for name, spec in (("two-step", self._spec), ("full", self._spec.whole)):
            started = time.perf_counter()
            fit = ParametricModeResults(self.model, fit_likelihood(spec, Request(progress=True)))
            seconds = time.perf_counter() - started
            log_density = fit.get_distribution(validation).logpdf(y)
            errors = (y - np.asarray(fit.predict(validation)))[~np.isnan(log_density)]
            if not len(errors):
                raise DataError("Every row of the validation data has a missing value.")
            rows[name] = {
                "rows": fit.nobs,
                "seconds": seconds,
                "rmse": np.sqrt(np.mean(errors**2)),
                "mae": np.abs(errors).mean(),
                "log_density": np.nanmean(log_density),
            }
        return pd.DataFrame.from_dict(rows, orient="index")

    def _facts(self) -> Facts:
        total = sum(window.rows for window in self._spec.windows.values())
        return [
            *super()._facts(),
            ("Likelihood", "truncated to windows" if self._spec.correct else "not corrected"),
            ("Observations Kept", f"{self.nobs} of {total} ({self.nobs / total:.0%})"),
        ]

    def _more_tables(self) -> list[Cells]:
        table = [[", ".join(self._spec.by) or "Group", "mode", "window", "observations", "kept"]]
        for key, row in self.windows.head(_SHOWN_GROUPS).iterrows():
            ends = (
                f"{a:.5g} to {b:.5g}" if b < np.inf else f"over {a:.5g}"
                for a, b in row["intervals"]
            )
            modes = ", ".join(map(number, sorted(row["modes"])))
            table.append([_label(key), modes, ", ".join(ends), str(row["rows"]), str(row["kept"])])
        if len(self._spec.windows) > _SHOWN_GROUPS:
            table.append(["...", "", "see .windows", "", ""])
        return [table, *super()._more_tables()]


def _label(key: Any) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _window_row(window: Window, bottom: float, top: float) -> dict[str, Any]:
    intervals = tuple((max(low, bottom), min(high, top)) for low, high in window.intervals)
    return {
        "mode": window.modes[0],
        "lower": intervals[0][0],
        "upper": intervals[-1][1],
        "rows": window.rows,
        "kept": window.kept,
        "share": window.share,
        "modes": window.modes,
        "intervals": intervals,
    }


def _group_index(keys: list[tuple[Any, ...]], names: list[str]) -> pd.Index:
    if not names:
        return pd.Index(["all"])
    if len(names) == 1:
        return pd.Index([key[0] for key in keys], name=names[0])
    return pd.MultiIndex.from_tuples(keys, names=names)
