"""Predictions with standard errors and intervals."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from .._options import check_number
from .._typing import Array

Interval = Callable[[float], Array]


class Prediction:
    """Predicted modes or quantiles with their uncertainty, from ``get_prediction``.

    Attributes
    ----------
    predicted : ndarray
        The prediction for each row.
    se : ndarray
        Its standard error.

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
        se: Array,
        interval: Interval,
        index: pd.Index | None,
        observation_interval: Interval | None = None,
    ) -> None:
        self.predicted = predicted
        self.se = se
        self.row_labels = index
        self._interval = interval
        self._observation_interval = observation_interval

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The ``1 - alpha`` interval of each prediction, as two columns."""
        return np.sort(self._interval(check_number("alpha", alpha, 0, 1)), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions, standard errors and ``1 - alpha`` intervals as a frame.

        ``ci_lower`` and ``ci_upper`` bound the mode or quantile. Parametric mode models add
        ``obs_ci_lower`` and ``obs_ci_upper``: the central range of a new observation under
        the fitted distribution, taking the estimates as known.
        """
        frame = pd.DataFrame({"predicted": self.predicted, "se": self.se}, index=self.row_labels)
        frame["ci_lower"], frame["ci_upper"] = self.conf_int(alpha).T
        if self._observation_interval is not None:
            frame["obs_ci_lower"], frame["obs_ci_upper"] = self._observation_interval(alpha).T
        return frame
