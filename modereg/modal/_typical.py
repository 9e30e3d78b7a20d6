"""The two-step method: regression on the rows near each group's mode."""

import contextlib
import copy
from dataclasses import replace
from typing import Any, Self

from ..base._errors import DataError, FitError, NotAvailableError, check_number
from ..base._input import check_sample
from ..base._sample import Labels
from ..base._text import check_levels
from ..base._typing import Array
from ._likelihood import Rows
from ._maximum import PILOT_ROWS, coordinates, fit_rows
from ._parametric import ParametricMode
from ._parametric_results import ParametricModeResults
from ._typical_results import TypicalModeResults
from ._windows import Selector, add_histograms, find_windows, histograms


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
        rows = Rows.of(sample.endog, sample.arrays, likelihood.family)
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
