"""The two-step method: regression on the rows near each group's mode."""

import contextlib
import copy
import time
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..base._errors import DataError, FitError, NotAvailableError, check_number
from ..base._factor import read_columns
from ..base._formulas import response_numbers
from ..base._input import check_sample
from ..base._model import new_table
from ..base._sample import Labels
from ..base._summary import Facts, Rows, number
from ..base._text import check_levels
from ..base._typing import Array
from . import _likelihood
from ._maximum import PILOT_ROWS, coordinates, fit_rows
from ._parametric import ParametricMode
from ._parametric_results import ParametricModeResults
from ._windows import Selector, add_histograms, find_windows, histograms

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


class TypicalMode(ParametricMode):
    """Mode regression on the rows whose response lies near their group's mode.

    The first step finds each group's modes with a kernel estimate, and the window of equal
    reach round them that holds the share `coverage` of its rows. The second fits those rows.
    See `typicalmode` for the formula interface.

    Parameters
    ----------
    endog, exog
        As for `ParametricMode`.
    by : array_like, optional
        Each row's group; with a formula, also a column name or a list of them.
    coverage : float
        The share of each group's rows to keep, above 0 and at most 1.
    correct : bool
        Whether to truncate each row's likelihood to its window. False is the method of
        Aristodemou (2014, section 3.3), which shrinks every slope, and warns.
    family, link, precision, weights, missing
        As for `ParametricMode`, but the default family is the Gamma.

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import TypicalMode
    >>> y = np.random.default_rng(0).gamma(9, size=10_000)
    >>> round(TypicalMode(y, np.ones(10_000)).nobs, -2)
    5000
    """

    _results: type[ParametricModeResults] = TypicalModeResults

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        by: Any = None,
        coverage: float = 0.5,
        correct: bool = True,
        *,
        family: str = "gamma",
        link: Any = None,
        precision: Any = "1",
        weights: Any = None,
        missing: str = "raise",
    ) -> None:
        self.coverage = 1.0 if coverage == 1 else check_number("coverage", coverage, 0, 1)
        if correct not in (True, False):
            raise ValueError(f"correct must be True or False; got {correct!r}.")
        self.correct = bool(correct)
        several = (
            isinstance(by, list | tuple) and len(by) < 10 and all(isinstance(b, str) for b in by)
        )
        ways = [] if by is None else list(by) if several else [by]
        self._by = [way if isinstance(way, str) else "by" for way in ways]
        options = {"weights": weights} | {f"by{j or ''}": Labels(way) for j, way in enumerate(ways)}
        self._whole = whole = ParametricMode.__new__(ParametricMode)
        whole._build(endog, exog, family, link, precision, missing, options)
        self.family, self._link, self._censored = whole.family, whole._link, 0
        self._narrow()

    def _narrow(self) -> None:
        """Find the windows, and take on the rows inside them."""
        whole, partitions, layout = (
            self._whole,
            self._whole._partitions,
            copy.copy(self._whole._layout),
        )
        if partitions is None:
            span = whole.endog.min(), whole.endog.max()
            self._windows = find_windows(
                lambda width: histograms(whole._sample, width), span, self.coverage
            )
        else:
            self._windows = find_windows(
                lambda width: partitions.total(lambda s: histograms(s, width), add_histograms),
                partitions.span,
                self.coverage,
            )
        for name, labels in zip(self._by, zip(*self._windows)):
            check_levels(name, list(dict.fromkeys(labels)), declared=True)
        select = Selector({key: w.intervals for key, w in self._windows.items()}, self.correct)
        extra = whole._extra_names(layout)
        try:
            if partitions is None:
                sample = select(whole._sample)
                check_sample(layout, sample)
                self._adopt(layout, sample, extra)
            else:
                kept = sum(window.kept for window in self._windows.values())
                narrowed = replace(
                    partitions, reader=replace(partitions.reader, select=select), rows=kept
                )
                self._partitions = narrowed.checked(layout, lambda sample: 0)[0]
                self._adopt(layout, None, extra, kept)
        except DataError as error:
            raise DataError(f"Among the rows inside the windows: {error}") from None

    def _default_start(self) -> Array | None:
        """The fit to a sample of all rows: those in a narrow window say little of the precision."""
        whole, likelihood = self._whole, self._likelihood
        sample = whole._shown_sample
        transform = coordinates(likelihood, sample.endog, sample.whiteners)
        rows = _likelihood.Rows.of(sample.endog, sample.arrays, likelihood.family)
        rows = rows.take(slice(None, None, 1 + len(rows.y) // PILOT_ROWS)).rotated(transform)
        with contextlib.suppress(FitError):
            found = fit_rows(likelihood, rows, self._layout.response, maxiter=40)
            if self.correct and found.converged:
                return transform @ found.params
        return None

    def _without_data(self) -> Self:
        return super()._without_data()._variant(_whole=self._whole._without_data())

    def fit_regularized(self, *args: Any, **options: Any) -> Any:
        """Not available: select the variables on all rows, with `parametricmode`."""
        raise NotAvailableError("Select the variables on all rows, with parametricmode.")


def typicalmode(
    formula: str,
    data: Any,
    by: Any = None,
    coverage: float = 0.5,
    correct: bool = True,
    **options: Any,
) -> TypicalMode:
    """The two-step method of Aristodemou (2014, section 3.3), from a formula.

    It is slower and less precise than the full fit. Use it to fit the family to the middle of
    the distribution alone, when the tails are in doubt.

    Parameters
    ----------
    formula : str
        Such as ``"bmi ~ age + sex"``.
    data : DataFrame
        A pandas, polars or Dask frame.
    by, coverage, correct, **options
        As for `TypicalMode`.

    Returns
    -------
    TypicalMode

    Examples
    --------
    >>> from modereg import datasets, typicalmode
    >>> typicalmode("bmi ~ age", datasets.load_bmi(), by="sex").fit().windows.index.tolist()
    ['female', 'male']
    """
    return TypicalMode._for_caller(
        formula, data, by=by, coverage=coverage, correct=correct, **options
    )
