"""Fits of one model at several quantiles."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from .._errors import listing
from .._options import check_choice, check_number
from .._typing import Array
from ..storage._files import SaveAndLoad
from ._model import specification_of
from ._reporting import report
from ._summary import build_summary

# Each coefficient of the mean, and a tau to mark, each followed by the ends of its interval.
References = tuple[Array | None, tuple[float, float, float] | None]


def check_taus(taus: Any) -> list[float]:
    """The distinct quantiles, in increasing order."""
    checked = sorted({check_number("tau", tau, 0, 1) for tau in np.ravel(taus).tolist()})
    if not checked:
        raise ValueError("taus must hold at least one quantile.")
    return checked


class Process(SaveAndLoad, tag="Process"):
    """The coefficients of a quantile model as functions of tau, from ``fit_process``.

    Attributes
    ----------
    taus : ndarray
        The quantiles, in increasing order.
    results : dict
        The whole result at each tau.

    Examples
    --------
    >>> from modereg import datasets, zqr
    >>> process = zqr("bmi ~ sex", datasets.load_bmi()).fit_process([0.25, 0.5, 0.75])
    >>> process.params["sex[T.male]"].round(1).tolist()
    [0.5, -0.5, -1.8]
    """

    def __init__(self, results: Sequence[Any]) -> None:
        self.results = {result.tau: result for result in results}
        self.taus = np.array(list(self.results))

    @property
    def _first(self) -> Any:
        return next(iter(self.results.values()))

    @property
    def _spec(self) -> Any:
        """The first result's specification. The others differ from it in tau at most."""
        return specification_of(self._first.model)

    def _table(self, name: str) -> pd.DataFrame:
        rows = [np.asarray(getattr(result, name)) for result in self.results.values()]
        return pd.DataFrame(rows, pd.Index(self.taus, name="tau"), self._spec.names)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with a row for each tau."""
        return self._table("params")

    @property
    def bse(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._table("bse")

    @property
    def pvalues(self) -> pd.DataFrame:
        """Their two-sided p-values."""
        return self._table("pvalues")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Pointwise ``1 - alpha`` intervals, in the columns ``(name, "lower" or "upper")``."""
        rows = [np.ravel(result.conf_int(alpha)) for result in self.results.values()]
        columns = pd.MultiIndex.from_product([self._spec.names, ["lower", "upper"]])
        return pd.DataFrame(rows, pd.Index(self.taus, name="tau"), columns)

    def predict(self, exog: Any = None, **options: Any) -> pd.DataFrame:
        """Each result's ``predict``, with a column for each tau. The quantiles may cross."""
        columns = [result.predict(exog, **options) for result in self.results.values()]
        index = getattr(columns[0], "index", None)
        return pd.DataFrame(np.column_stack(columns), index, pd.Index(self.taus, name="tau"))

    def summary(self, alpha: float = 0.05) -> Summary:
        """A table for each tau, with ``1 - alpha`` intervals, as a statsmodels summary."""
        reports = [report(result, alpha) for result in self.results.values()]
        tables = [own.coefficients for own in reports]
        for tau, table in zip(self.taus, tables):
            table[0][0] = f"tau = {tau:.4g}"
        first = reports[0]
        shared_facts = [fact for fact in first.facts if all(fact in own.facts for own in reports)]
        if len({result.converged for result in self.results.values()}) > 1:
            shared_facts.append(("Converged", "not at every tau"))
        title = first.title.replace("Results", "Process")
        return build_summary(title, shared_facts, tables, self._remarks())

    def _remarks(self) -> list[str]:
        """Each remark once, with the quantiles that it concerns unless it concerns all."""
        places: dict[str, list[float]] = {}
        for tau, result in self.results.items():
            for note in result.notes:
                places.setdefault(note, []).append(float(f"{tau:.4g}"))
        return [
            note if len(taus) == len(self.taus) else f"At tau = {listing(taus, 100)}: {note}"
            for note, taus in places.items()
        ]

    def _references(self, alpha: float) -> References:
        """For the plot: each mean coefficient and a marked tau, each with its interval."""
        return None, None

    def _corrected(self) -> pd.DataFrame | None:
        """For the plot: the estimates that the intervals belong to, if not `params`."""
        return None

    def _doubtful(self) -> list[float]:
        return [tau for tau, result in self.results.items() if not result.converged]

    def plot(self, names: Any = None, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot coefficients against tau, with pointwise bands.

        A tau at which the model is not identified is marked, and left out of the curve.

        Parameters
        ----------
        names : str or list of str, optional
            The coefficients; by default all that are estimated.
        alpha : float
            The bands have level ``1 - alpha``.
        ax : matplotlib Axes or a list of them, optional
            One for each name.

        Returns
        -------
        matplotlib Figure
        """
        from ..plots import _process

        every = self._spec.coefficient_names
        if names is None:
            names = [name for j, name in enumerate(every) if j != self._spec.normalized]
        names = [check_choice("names", name, every) for name in np.ravel(names).tolist()]
        mean, mark = self._references(alpha)
        means = {} if mean is None else dict(zip(every, mean))
        bands = self.conf_int(alpha)
        return _process.coefficients(
            self.params[names], bands, means, mark, self._doubtful(), self._corrected(), ax
        )

    def remove_data(self) -> None:
        """Forget the rows of every result."""
        self.results = {tau: copy.copy(result) for tau, result in self.results.items()}
        for result in self.results.values():
            result.remove_data()
