"""The results of the two-step method."""

import time
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..base._errors import DataError, NotAvailableError
from ..base._factor import read_columns
from ..base._formulas import response_numbers
from ..base._model import new_table
from ..base._summary import Facts, Rows, number
from ._parametric_results import ParametricModeResults

if TYPE_CHECKING:
    from ._typical import TypicalMode

_SHOWN_GROUPS = 30


class TypicalModeResults(ParametricModeResults):
    """The results of `TypicalMode`; see also `ParametricModeResults`.

    ``nobs`` counts the rows kept, and ``llf`` is their likelihood.

    Examples
    --------
    >>> from modereg import datasets, typicalmode
    >>> fit = typicalmode("bmi ~ sex", datasets.load_bmi(), by="sex", coverage=0.8).fit()
    >>> fit.windows["share"].round(1).tolist()
    [0.8, 0.8]
    >>> figure = fit.plot_windows()
    """

    model: "TypicalMode"
    _title = "Two-Step Mode Regression Results"

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        if not self.model.correct:
            self._flag(
                "correct=False ignores that the rows were selected on the response. That shrinks "
                "every slope towards zero, and the intervals miss the true values."
            )

    @property
    def windows(self) -> pd.DataFrame:
        """A row for each group.

        ``mode`` is its highest mode, and ``lower`` and ``upper`` its window's outer ends.
        ``rows``, ``kept`` and ``share`` count its rows, the last by weight. ``modes`` and
        ``intervals`` list them all, for a window with gaps.
        """
        model, top = self.model, self.model._likelihood.family.upper_end
        rows = []
        for w in model._windows.values():
            intervals = tuple((max(low, 0.0), min(high, top)) for low, high in w.intervals)
            rows.append(
                (
                    w.modes[0],
                    intervals[0][0],
                    intervals[-1][1],
                    w.rows,
                    w.kept,
                    w.share,
                    w.modes,
                    intervals,
                )
            )
        names, keys = model._by, list(model._windows)
        index = (
            pd.MultiIndex.from_tuples(keys, names=names)
            if len(names) > 1
            else pd.Index(
                [key[0] if key else "all" for key in keys], name=names[0] if names else None
            )
        )
        return pd.DataFrame(
            rows, index, ["mode", "lower", "upper", "rows", "kept", "share", "modes", "intervals"]
        )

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

        every = dict(zip(self.windows.index, self.model._windows.values()))
        chosen = list(every)[:_SHOWN_GROUPS] if groups is None else list(groups)
        if not set(chosen) <= every.keys():
            raise ValueError(f"groups must be among {list(every)}.")
        return _modal.windows(
            {_label(key): every[key] for key in chosen}, self.model._layout.response, ax
        )

    def compare_with_full(self, validation: Any) -> pd.DataFrame:
        """Compare this fit with the fit on all rows, on data that neither has seen.

        Parameters
        ----------
        validation : DataFrame
            New rows in memory, with the response.

        Returns
        -------
        DataFrame
            For "two-step" and "full": the ``rows`` fitted, the ``seconds`` that the fit takes
            (without reading the data or finding windows), and on the new rows the ``rmse`` and
            ``mae`` of the mode and the mean ``log_density``. The first two favour the mean and
            the median over a correct mode; the last judges the whole distribution.

        Examples
        --------
        >>> from modereg import datasets, typicalmode
        >>> data = datasets.load_bmi()
        >>> fit = typicalmode("bmi ~ sex", data[:4000], coverage=0.8).fit()
        >>> fit.compare_with_full(data[4000:]).index.tolist()
        ['two-step', 'full']
        """
        layout = self.model._layout
        if layout.outcome is None:
            raise NotAvailableError("The comparison needs a model built from a formula.")
        table = new_table(validation)
        columns, complete = read_columns([layout.outcome], table, {})
        y = np.full(len(table), np.nan)
        y[complete] = response_numbers(
            layout.outcome.evaluate(columns, complete, table), layout.response
        )
        rows = {}
        for name, model in (("two-step", self.model), ("full", self.model._whole)):
            started = time.perf_counter()
            fit = model._variant(_results=ParametricModeResults).fit()
            seconds, density = (
                time.perf_counter() - started,
                fit.get_distribution(validation).logpdf(y),
            )
            errors = (y - np.asarray(fit.predict(validation)))[~np.isnan(density)]
            if not len(errors):
                raise DataError("No row of the validation data is complete.")
            figures = {
                "rmse": np.sqrt(np.mean(errors**2)),
                "mae": np.abs(errors).mean(),
                "log_density": np.nanmean(density),
            }
            rows[name] = {"rows": fit.nobs, "seconds": seconds} | figures
        return pd.DataFrame.from_dict(rows, orient="index")

    def _facts(self) -> Facts:
        model = self.model
        total = sum(window.rows for window in model._windows.values())
        return [
            *super()._facts(),
            ("Likelihood", "truncated to windows" if model.correct else "not corrected"),
            ("Rows Kept", f"{self.nobs} of {total} ({self.nobs / total:.0%})"),
        ]

    def _more_tables(self) -> list[Rows]:
        table = [[", ".join(self.model._by) or "Group", "mode", "window", "rows", "kept"]]
        for key, row in self.windows.head(_SHOWN_GROUPS).iterrows():
            ends = (
                f"{a:.5g} to {b:.5g}" if b < np.inf else f"over {a:.5g}"
                for a, b in row["intervals"]
            )
            modes = ", ".join(map(number, sorted(row["modes"])))
            table.append([_label(key), modes, ", ".join(ends), str(row["rows"]), str(row["kept"])])
        if len(self.model._windows) > _SHOWN_GROUPS:
            table.append(["...", "", "see .windows", "", ""])
        return [table]


def _label(key: Any) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)
