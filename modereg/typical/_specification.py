"""The first step of two-step mode regression: select the observations inside the windows."""

import copy
from dataclasses import dataclass, replace
from typing import Any, Self

from .._errors import DataError, FitError
from .._typing import Array
from ..dask._sources import selected
from ..data._sample import check_rows
from ..data._table import check_levels
from ..parametric._specification import ParametricSpecification
from ..parametric.likelihood._maximum import PILOT_ROWS, PILOT_STEPS, coordinates, fit_rows
from ._windows import Histograms, Selector, Window, add_histograms, find_windows, histograms


@dataclass(frozen=True, eq=False, repr=False)
class TypicalSpecification(ParametricSpecification, tag="typical specification"):
    """The observations inside the windows, and the full-sample specification they come from."""

    whole: ParametricSpecification
    by: list[str]
    windows: dict[tuple[Any, ...], Window]
    coverage: float
    correct: bool

    def without_data(self) -> Self:
        return replace(super().without_data(), whole=self.whole.without_data())

    @property
    def unselected(self) -> ParametricSpecification:
        return self.whole

    def default_start(self) -> Array | None:
        """Starting values from the unselected data; a narrow window barely identifies phi."""
        if not self.correct:
            return None
        shown = self.whole.pilot()
        transform = coordinates(self.likelihood, shown.sample.endog, shown.sample.whiteners)
        stride = 1 + len(shown.sample.endog) // PILOT_ROWS
        block = shown.block.take(slice(None, None, stride)).rotated(transform)
        try:
            found = fit_rows(self.likelihood, block, self.layout.response, maxiter=PILOT_STEPS)
        except FitError:  # The likelihood within the windows may still have a maximum.
            return None
        return transform @ found.params if found.converged else None


def _find_windows(whole: ParametricSpecification, coverage: float) -> dict[tuple[Any, ...], Window]:
    def count(width: float) -> Histograms:
        return whole.source.total(lambda sample: histograms(sample, width), add_histograms)

    return find_windows(count, whole.source.span, coverage)


def narrow(
    whole: ParametricSpecification, by: list[str], coverage: float, correct: bool
) -> TypicalSpecification:
    """Find each group's window, and keep the observations inside it."""
    if whole.layout.absorbed:
        raise DataError(
            "typicalmode cannot absorb fixed effects listed after '|'. Write them as C(g) terms."
        )
    windows = _find_windows(whole, coverage)
    for name, labels in zip(by, zip(*windows)):
        check_levels(name, list(dict.fromkeys(labels)), declared=True)
    selector = Selector({key: window.intervals for key, window in windows.items()}, correct)
    layout = copy.copy(whole.layout)
    kept = sum(window.kept for window in windows.values())
    try:
        source = selected(whole.source, layout, selector, kept)
        check_rows(kept, len(whole.names))
    except DataError as error:
        raise DataError(f"Among the observations inside the windows: {error}") from None
    return TypicalSpecification(
        layout=layout,
        source=source,
        family=whole.family,
        link=whole.link,
        censored=0,
        whole=whole,
        by=by,
        windows=windows,
        coverage=coverage,
        correct=correct,
    )
