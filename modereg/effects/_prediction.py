"""Predictions and their gradients, computed from a data frame.

`new_rows` turns data into `Rows`, and a `Predictor` turns `Rows` into predictions. Fitted values,
intervals, marginal effects and plots all use these two steps.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from .._errors import DataError, NotAvailableError, listing
from .._options import check_number
from .._typing import Array
from ..data._matrix import read_new_matrix
from ..data._sample import Sample
from ..data._table import combined_offset, new_table, read_options
from ..formula._input import Layout

SHIFTS = ("offset", "exposure")


class Rows(NamedTuple):
    """The inputs to a prediction: regressors, offset and fixed-effect groups."""

    x: Array
    offset: Array  # With the log of any exposure.
    levels: Array | None = None  # Group codes, a column per absorbed term; negative if unknown.
    labels: pd.Index | None = None

    def take(self, rows: Array | slice) -> "Rows":
        levels = None if self.levels is None else self.levels[rows]
        return Rows(self.x[rows], self.offset[rows], levels)


def sample_rows(sample: Sample, **shifts: Any) -> Rows:
    """Prediction inputs of the estimation sample. `shifts` can override the offset or exposure."""
    given = {name: sample.column(v, name) for name, v in shifts.items() if v is not None}
    count = len(sample.endog)
    offset = combined_offset(sample.arrays | read_options(given, None, None, count))
    levels = sample.arrays.get("effects", sample.arrays.get("groups"))
    return Rows(sample.exog, np.broadcast_to(offset, count), levels, sample.row_labels)


def new_matrix(
    layout: Layout, data: Any, transform: bool, name: str = "exog"
) -> tuple[Array, pd.Index | None]:
    """One of the model's matrices for new data, and the labels of its rows."""
    if layout.formula is not None and transform:
        table = new_table(data)
        return layout.designs[name].new_matrix(table), table.index
    return read_new_matrix(data, name, layout.names[name])


def _new_offset(
    layout: Layout, data: Any, count: int, transform: bool, shifts: Mapping[str, Any]
) -> Array:
    options = {}
    for name in SHIFTS:
        value = shifts.get(name)
        if value is None and name in layout.sources:
            value = layout.sources[name]
            if value is None or (isinstance(value, str) and not transform):
                raise DataError(f"The model has an {name}; pass its new values as {name}=.")
        options[name] = value
    table = new_table(data) if any(isinstance(v, str) for v in options.values()) else None
    index = data.index if isinstance(data, pd.DataFrame) else None
    return np.broadcast_to(combined_offset(read_options(options, table, index, count)), count)


def new_rows(
    layout: Layout, data: Any, transform: bool = True, strict: bool = True, **shifts: Any
) -> Rows:
    """Prediction inputs of new data. If `strict`, a group with no estimate raises DataError."""
    x, labels = new_matrix(layout, data, transform)
    levels = None
    if layout.absorbed:
        if not transform:
            raise needs_levels(layout)
        levels = layout.absorbed.new_codes(new_table(data), strict)
    if layout.random and transform:
        levels = layout.random.codes_or_new(new_table(data))
    return Rows(x, _new_offset(layout, data, len(x), transform, shifts), levels, labels)


def needs_levels(layout: Layout) -> NotAvailableError:
    names = layout.absorbed.names if layout.absorbed else []
    return NotAvailableError(
        "Predictions with fixed effects need a fitted result, and a data frame that contains "
        f"{listing(names)}."
    )


class Response(Protocol):
    """The predicted quantity, as a function of an array with one row per linear predictor."""

    def __call__(self, linear: Array, /) -> tuple[Array, Array]:
        """The predictions, and their derivatives with respect to the linear predictors."""

    def rate(self, linear: Array, direction: Array, /) -> tuple[Array, Array, Array]:
        """The derivative along `direction`, and its own derivatives in both arguments."""


class InverseLink(NamedTuple):
    """The inverse of a statsmodels link, or by default the linear predictor itself."""

    link: Any = None

    @property
    def is_log(self) -> bool:
        return type(self.link) is links.Log

    def __call__(self, linear: Array) -> tuple[Array, Array]:
        if self.link is None:
            return linear[0], np.ones_like(linear)
        return self.link.inverse(linear[0]), self.link.inverse_deriv(linear)

    def rate(self, linear: Array, direction: Array) -> tuple[Array, Array, Array]:
        if self.link is None:
            return direction[0], np.zeros_like(linear), np.ones_like(linear)
        slopes = self.link.inverse_deriv(linear)
        # With the log link, statsmodels' second derivative is wrong for a prediction below 2e-16.
        curvatures = slopes if self.is_log else self.link.inverse_deriv2(linear)
        return slopes[0] * direction[0], curvatures * direction, slopes


class Predictor(NamedTuple):
    """Estimates, and the function that turns them into predictions."""

    coefficients: Array  # A row for each linear predictor.
    response: Response = InverseLink()
    fixef: Sequence[Array] = ()  # For each absorbed term, the fixed effect of every group.
    draws: Array | None = None  # Posterior draws of the coefficients, for averages to evaluate.

    def linear(self, rows: Rows) -> Array:
        linear = self.coefficients @ rows.x.T + rows.offset
        for effects, levels in zip(self.fixef, () if rows.levels is None else rows.levels.T):
            linear += np.where(levels < 0, np.nan, effects.take(levels, mode="clip"))
        return linear

    def __call__(self, rows: Rows) -> Array:
        return self.response(self.linear(rows))[0]

    def gradient(self, rows: Rows, slopes: Array) -> tuple[Array, Array]:
        """Gradient of a sum whose derivatives in the linear predictors are `slopes`.

        Returns the gradient in the coefficients, and the gradient in the fixed effects.
        """
        terms = zip(self.fixef, () if rows.levels is None else rows.levels.T)
        by_level = [
            np.bincount(np.maximum(levels, 0), slopes[0], len(every)) for every, levels in terms
        ]
        return slopes @ rows.x, np.concatenate([[], *by_level])


def check_interval(coverage: Any, shortest: Any) -> None:
    """Check the options of ``prediction_interval``."""
    check_number("coverage", coverage, 0, 1)
    if shortest not in (True, False):
        raise ValueError(f"shortest must be True or False; got {shortest!r}.")


def interval_frame(ends: Array, labels: pd.Index | None) -> pd.DataFrame:
    return pd.DataFrame(ends, labels, ["lower", "upper"])


Interval = Callable[[float], Array]


class Prediction:
    """Predicted modes or quantiles with their uncertainty, from ``get_prediction``.

    Attributes
    ----------
    predicted : ndarray
        The prediction for each row.

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> result = gammamode("bmi ~ age", datasets.load_bmi()).fit()
    >>> result.get_prediction({"age": [40]}).summary_frame().round(1)
       predicted   se  ci_lower  ci_upper  obs_ci_lower  obs_ci_upper
    0       28.2  0.1      28.0      28.5          17.7          45.2
    """

    def __init__(
        self,
        predicted: Array,
        se: Array | Callable[[], Array],
        interval: Interval,
        index: pd.Index | None,
        observation_interval: Interval | None = None,
    ) -> None:
        self.predicted = predicted
        self._se = se
        self.row_labels = index
        self._interval = interval
        self._observation_interval = observation_interval

    @functools.cached_property
    def se(self) -> Array:
        """The standard error of each prediction, or its posterior standard deviation."""
        return self._se() if callable(self._se) else self._se

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The ``1 - alpha`` confidence interval of each prediction, as two columns."""
        return np.sort(self._interval(check_number("alpha", alpha, 0, 1)), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions, standard errors and ``1 - alpha`` intervals as a data frame.

        ``ci_lower`` and ``ci_upper`` are the confidence limits of the conditional mode or quantile.
        Parametric mode models add ``obs_ci_lower`` and ``obs_ci_upper``: the equal-tailed
        prediction interval for a new observation under the fitted distribution, which treats the
        estimates as known.
        """
        frame = pd.DataFrame({"predicted": self.predicted, "se": self.se}, index=self.row_labels)
        frame["ci_lower"], frame["ci_upper"] = self.conf_int(alpha).T
        if self._observation_interval is not None:
            frame["obs_ci_lower"], frame["obs_ci_upper"] = self._observation_interval(alpha).T
        return frame
