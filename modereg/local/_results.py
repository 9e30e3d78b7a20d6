"""The results of a nonparametric modal regression."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from .._docs import documented
from .._errors import DataError, DataWarning, Remark, listing, warn, warnings_first
from .._options import check_number
from .._typing import Array
from ..base._model import Model, specification_of, with_specification
from ..base._reported import Reported, covariance_facts, sample_facts
from ..base._summary import Facts, build_summary
from ..data._table import Labels, by_row, grouping_options, new_table, read_options
from ..effects._prediction import new_matrix
from ..formula._input import Layout
from ..inference._covariance import Covariance
from ._specification import LocalSpecification
from ._summary import EXPLANATION, branch_cells, branch_frame, mode_cells
from ._surface import Surface

_TITLE = "Nonparametric Modal Regression Results"


class _Points(NamedTuple):
    x: Array
    codes: Array  # The position of each row's group; -1 if a value is missing.
    labels: pd.Index | None


@documented()
class LocalModeResults(Reported, tag="LocalModeResults"):
    """The conditional modes that `localmode` estimates, with their intervals and branches.

    The model has no coefficients, so there is no ``params``. Use `modes` and `plot` instead.

    Attributes
    ----------
    model : LocalMode
        The model that was fitted.
    nobs : int
        The number of observations.
    cov_type : str
        The dependence between observations that the intervals and tests allow for.
    notes : list of str
        The notes and warnings that the summary prints.

    Notes
    -----
    Let f(y | x) be the conditional density. The modes at x are the set::

        M(x) = {y : f'(y | x) = 0 and f''(y | x) < 0}.

    They are estimated on a grid of 101 values of one regressor, or 25 by 25 values of two, and are
    interpolated between those.

    References
    ----------
    Chen, Y.-C., Genovese, C. R., Tibshirani, R. J. and Wasserman, L. (2016). Nonparametric modal
    regression. Annals of Statistics 44, 489-514.

    Examples
    --------
    >>> from modereg import datasets, localmode
    >>> fit = localmode("waist ~ bmi", datasets.load_bmi()).fit()
    >>> fit.modes({"bmi": [25]}).columns.tolist()
    ['mode', 'lower', 'upper', 'branch', 'probability', 'significant']
    """

    def __init__(
        self,
        model: Model,
        surfaces: list[Surface],
        covariance: Covariance,
        is_chosen: bool,
        remarks: Sequence[Remark],
    ) -> None:
        spec = specification_of(model)
        self.model = with_specification(model, spec)
        self.nobs = spec.nobs
        self.cov_type = covariance.kind
        self.notes = [*remarks, *spec.layout.remarks()]
        self._surfaces = surfaces
        self._covariance = replace(covariance, sampling=None)
        self._is_chosen = is_chosen
        for remark in self.notes:
            remark.announce()

    @property
    def _spec(self) -> LocalSpecification:
        return cast(LocalSpecification, specification_of(self.model))

    @property
    def _layout(self) -> Layout:  # type: ignore[override]
        return self._spec.layout

    @property
    def _group_index(self) -> pd.Index:
        index = pd.MultiIndex.from_tuples(self._spec.keys, names=list(self._spec.by.values()))
        return index if index.nlevels > 1 else index.get_level_values(0)

    @property
    def bandwidth(self) -> pd.Series | pd.DataFrame:
        """The bandwidths of the regressors and the response; with `by`, a row for each group."""
        spec = self._spec
        rows = [np.append(*surface.bandwidths) for surface in self._surfaces]
        names = [*spec.regressors, spec.layout.response]
        return (
            pd.DataFrame(rows, self._group_index, names) if spec.by else pd.Series(rows[0], names)
        )

    @property
    def branches(self) -> pd.DataFrame:
        """A row for each branch: its range, its share of the observations and its probability."""
        frames = [branch_frame(surface, self._spec.regressors) for surface in self._surfaces]
        if not self._spec.by:
            return frames[0]
        return pd.concat(frames, keys=self._spec.keys, names=[*self._spec.by.values(), "branch"])

    def _new_groups(self, new: Any, by: Any, index: pd.Index | None, count: int) -> Array:
        spec = self._spec
        options = grouping_options(by)
        if by is None and spec.layout.formula is not None:
            sources = {name: spec.layout.sources[name] for name in spec.by}
            options = {name: Labels(column) for name, column in sources.items() if column}
        if options.keys() != spec.by.keys():
            raise DataError(
                "The model has groups, so pass the group of each new observation as by=."
                if spec.by
                else "The model was fitted without groups, so it does not take by=."
            )
        is_named = any(isinstance(value, str) for (value,) in options.values())
        table = new_table(new) if is_named else None
        for (name,) in options.values():
            if table is not None and isinstance(name, str) and name not in table:
                raise DataError(f"The new data need the group variable {name!r} as a column.")
        arrays = read_options(options, table, index, count)
        codes = spec.group_codes(arrays, count)
        unknown = np.logical_and.reduce([codes < 0, *map(pd.notna, arrays.values())])
        if unknown.any():
            keys = dict.fromkeys(zip(*(labels[unknown] for labels in arrays.values())))
            raise DataError(f"The fit has no group with {listing(map(spec.label, keys))}.")
        return codes

    def _points(self, new: Any, by: Any) -> _Points:
        spec = self._spec
        if new is None:
            sample = spec.sample
            codes = spec.group_codes(sample.arrays, spec.nobs)
            return _Points(sample.exog[:, spec.slopes], codes, sample.row_labels)
        matrix, labels = new_matrix(spec.layout, new, transform=True)
        x = matrix[:, spec.slopes]
        codes = self._new_groups(new, by, labels, len(x))
        return _Points(x, np.where(np.isnan(x).any(axis=1), -1, codes), labels)

    def _table(self, points: _Points, task: Callable[[Surface, Array], Any]) -> pd.DataFrame:
        """Stack the groups' tables, indexed by position. Warn of points that no data are near."""
        parts, outside = [], 0
        for code, surface in enumerate(self._surfaces):
            rows = np.flatnonzero(points.codes == code)
            covered = surface.covers(points.x[rows])
            outside += int((~covered).sum())
            part = task(surface, points.x[rows[covered]])
            parts.append(part.set_axis(rows[covered][part.index]))
        if outside:
            warn(
                f"{outside} of {len(points.x)} new observations lie outside the range of the data "
                f"in {listing(self._spec.regressors)}, or in a gap without data. A nonparametric "
                "fit cannot extrapolate, so their results are NaN.",
                DataWarning,
            )
        table = pd.concat(parts)
        absent = pd.Index(np.flatnonzero(np.bincount(table.index, minlength=len(points.x)) == 0))
        if len(absent):
            table = pd.concat([table, table[:0].reindex(absent)])
        return table.sort_index(kind="stable")

    @staticmethod
    def _labelled(table: pd.DataFrame, points: _Points) -> pd.DataFrame:
        return table if points.labels is None else table.set_axis(points.labels[table.index])

    def modes(self, new: Any = None, alpha: float = 0.05, *, by: Any = None) -> pd.DataFrame:
        """Tabulate every distinct peak of the conditional density at each observation.

        Parameters
        ----------
        new : DataFrame, dict or array_like, optional
            The data at which to estimate; by default, the estimation sample. A row with a missing
            value gives NaN. So does a row outside the range of the data, with a warning.
        alpha : float
            The confidence intervals have level ``1 - alpha``.
        by : array_like, optional
            The group of each new observation, unless the model's `by` names a column of `new`.

        Returns
        -------
        DataFrame
            A row for each observation and mode, under the observation's label. ``lower`` and
            ``upper`` are the mode's pointwise confidence interval. ``branch`` numbers the curve
            that it lies on, in order of the curves' average levels. ``probability`` is the
            conditional probability of its basin, the range between the valleys on either side.
            ``significant`` is False for a peak that may be due to chance, and wherever the
            observations are too sparse. Such a row has no interval, and its ``branch`` is 0 unless
            it continues a significant branch.

        Examples
        --------
        >>> from modereg import datasets, localmode
        >>> fit = localmode("waist ~ bmi", datasets.load_bmi()).fit()
        >>> fit.modes({"bmi": [25, 30]})["branch"].tolist()
        [1, 1]
        """
        check_number("alpha", alpha, 0, 1)
        points = self._points(new, by)
        table = self._table(points, lambda surface, x: surface.modes(x, alpha))
        return self._labelled(table.drop(columns=["height", "curve"]), points)

    @documented(modes)
    def predict(self, new: Any = None, *, by: Any = None) -> Any:
        """Predict the mode at which the density is greatest: the most probable response.

        Parameters
        ----------
        {new, by}

        Returns
        -------
        Series or ndarray

        Examples
        --------
        >>> from modereg import datasets, localmode
        >>> localmode("waist ~ bmi", datasets.load_bmi()).fit().predict({"bmi": [25]}).round()
        0    90.0
        dtype: float64
        """
        points = self._points(new, by)
        table = self._table(points, lambda surface, x: surface.modes(x, 0.05))
        order = np.lexsort((-table["height"], table.index))
        firsts = np.searchsorted(table.index, np.arange(len(points.x)))
        return by_row(table["mode"].to_numpy()[order[firsts]], points.labels)

    @property
    def fittedvalues(self) -> Any:
        """The most probable response at each observation; None after `remove_data`."""
        return self.predict() if self._spec.source.has_rows else None

    @property
    def resid(self) -> Any:
        """The response minus `fittedvalues`."""
        return self._spec.sample.endog - self.predict() if self._spec.source.has_rows else None

    @documented(modes)
    def prediction_set(
        self, new: Any = None, coverage: float = 0.9, *, by: Any = None
    ) -> pd.DataFrame:
        """Compute the highest-density region: the smallest set that contains a new response.

        Parameters
        ----------
        {new}
        coverage : float
            The probability that the set contains a new response, on average over the regressors.
        {by}

        Returns
        -------
        DataFrame
            A row for each observation and interval, with ``lower`` and ``upper``. An observation
            whose density has several modes can have several rows.

        Examples
        --------
        >>> from modereg import datasets, localmode
        >>> fit = localmode("waist ~ bmi", datasets.load_bmi()).fit()
        >>> fit.prediction_set({"bmi": [25]}).round()
           lower  upper
        0   80.0   101.0
        """
        check_number("coverage", coverage, 0, 1)
        points = self._points(new, by)
        table = self._table(points, lambda surface, x: surface.prediction_sets(x, coverage))
        return self._labelled(table, points)

    def plot(self, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the data, each branch with its confidence band, and the conditional mean.

        A peak that is not significant is dotted, and nothing is drawn where the data are sparse.
        There is a panel for each group. With two regressors, each group has three panels, at the
        quartiles of the second, and each shows the observations within a bandwidth of that value.

        Parameters
        ----------
        alpha : float
            The pointwise confidence bands have level ``1 - alpha``.
        ax : matplotlib Axes or a list of them, optional
            The axes to draw on, one for each panel.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from modereg import datasets, localmode
        >>> figure = localmode("waist ~ bmi", datasets.load_bmi(), by="sex").fit().plot()
        """
        from ..plots._local import Slice, branches

        check_number("alpha", alpha, 0, 1)
        spec = self._spec
        groups = spec.groups() if spec.source.has_rows else [None] * len(spec.keys)
        slices = []
        for key, surface, group in zip(spec.keys, self._surfaces, groups):
            along = surface.axes[0]
            for held in np.unique(surface.typical[:, 1:], axis=0):
                x = np.column_stack([along, np.tile(held, (len(along), 1))])
                is_drawn = surface.covers(x) & surface.is_dense(x)
                covered = np.flatnonzero(is_drawn)
                modes = surface.modes(x[covered], alpha)
                data = np.empty((0, 2))
                if group is not None:
                    widths = surface.bandwidths.regressors[1:]
                    near = (np.abs(group.x[:, 1:] - held) <= widths).all(axis=1)
                    data = np.column_stack([group.x[near, 0], group.y[near]])
                labels = [f"{name} = {v:.4g}" for name, v in zip(spec.regressors[1:], held)]
                title = ", ".join(filter(None, [spec.label(key), *labels]))
                modes = modes.set_axis(covered[modes.index])
                slices.append(
                    Slice(title, along, modes, np.where(is_drawn, surface.mean(x), np.nan), data)
                )
        return branches(slices, spec.regressors[0], spec.layout.response, alpha, ax)

    def _facts(self) -> Facts:
        layout = self._layout
        facts = [("Dep. Variable", layout.response), ("Model", type(self.model).__name__)]
        facts += [("Estimator", "local linear"), ("Kernel", "gaussian")]
        facts += [("Bandwidths", "cross-validated" if self._is_chosen else "given")]
        return [*facts, *sample_facts(layout, self.nobs), *covariance_facts(self._covariance)]

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the bandwidths, the branches, and the modes at percentiles of the regressors.

        Parameters
        ----------
        alpha : float
            The confidence intervals have level ``1 - alpha``.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        check_number("alpha", alpha, 0, 1)
        spec = self._spec
        names = [*spec.regressors, spec.layout.response]
        widths = [["", "observations", *(f"bandwidth of {name}" for name in names)]]
        tables = [widths]
        for key, surface in zip(spec.keys, self._surfaces):
            label = spec.label(key)
            own = (f"{width:.4g}" for width in np.append(*surface.bandwidths))
            widths.append([label or "all", str(surface.nobs), *own])
            tables.append(branch_cells(surface, spec.regressors, label))
            tables.append(mode_cells(surface, spec.regressors, label, alpha))
        return build_summary(
            _TITLE, self._facts(), tables, warnings_first(EXPLANATION + self.notes)
        )

    def remove_data(self) -> None:
        """Remove the estimation sample. The summary, the plot and results for new data remain."""
        self.model = with_specification(self.model, self._spec.without_data())
