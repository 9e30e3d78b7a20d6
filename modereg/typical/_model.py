"""Two-step mode regression, on the observations near each group's mode."""

from typing import Any

from .._docs import documented
from .._errors import NotAvailableError
from .._options import check_number
from ..base._model import from_caller
from ..data._table import grouping_options
from ..parametric._input import specify
from ..parametric._model import ParametricMode
from ..parametric._results import ParametricModeResults
from ._results import TypicalModeResults
from ._specification import TypicalSpecification, narrow


@documented()
class TypicalMode(ParametricMode, tag="TypicalMode"):
    """Two-step mode regression on the observations whose response is near their group's mode.

    Parameters
    ----------
    {endog, exog}
    by : array_like, optional
        The group of each observation. With a formula, it can also be a column name or a list of
        column names.
    coverage : float
        The share of each group's observations to keep, above 0 and at most 1.
    correct : bool
        Whether to correct for the selection by truncating each observation's likelihood to its
        window. False gives the method of Aristodemou (2014, section 3.3), which biases every slope
        towards zero, and issues a warning.
    {family, link, precision, weights, missing, shape}

    Notes
    -----
    The first step estimates each group's modes from a kernel density estimate. It then finds the
    window W that extends equally far around each mode and contains the share `coverage` of the
    group's observations. The second step maximises::

        sum over the rows inside of w_i log(f(y_i) / P(W_i)),

    by default in the Gamma family. The estimator is slower and less efficient than the full-sample
    fit. Use it to fit the family to the centre of the distribution only, when the tails may be
    misspecified.

    References
    ----------
    {thesis}
    Section 3.3, which leaves out ``P(W)``.

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import TypicalMode
    >>> y = np.random.default_rng(0).gamma(9, size=10_000)
    >>> round(TypicalMode(y, np.ones(10_000)).nobs, -2)
    5000
    """

    _spec: TypicalSpecification
    _results_class: type[ParametricModeResults] = TypicalModeResults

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
        shape: Any = "1",
    ) -> None:
        coverage = 1.0 if coverage == 1 else check_number("coverage", coverage, 0, 1)
        if correct not in (True, False):
            raise ValueError(f"correct must be True or False; got {correct!r}.")
        labels = grouping_options(by)
        options = {"weights": weights} | labels
        whole = specify(
            endog, exog, family, link, precision, missing, options, shape, smooths=False
        )
        whole.check()
        names = [way if isinstance(way, str) else "by" for (way,) in labels.values()]
        self._adopt(narrow(whole, names, coverage, bool(correct)))

    @property
    def coverage(self) -> float:
        """The share of each group's observations that lie in its window."""
        return self._spec.coverage

    @property
    def correct(self) -> bool:
        """Whether the likelihood is truncated to the windows."""
        return self._spec.correct

    def fit_regularized(self, *args: Any, **options: Any) -> Any:
        """Not available. Select the regressors on the full sample with `parametricmode`."""
        raise NotAvailableError(
            "typicalmode does not support fit_regularized. Select the regressors on the full "
            "sample with parametricmode."
        )


@documented(TypicalMode)
def typicalmode(
    formula: str,
    data: Any,
    by: Any = None,
    coverage: float = 0.5,
    correct: bool = True,
    **options: Any,
) -> TypicalMode:
    """Two-step mode regression from a formula.

    Parameters
    ----------
    {formula}
    data : DataFrame or dict
        A pandas, polars or Dask frame. It is not modified. Any option that takes one value per
        observation can be given as the name of a column.
    {by, coverage, correct, family, link, precision, subset, weights, shape}

    Returns
    -------
    TypicalMode

    {Notes}

    {References}

    Examples
    --------
    >>> from modereg import datasets, typicalmode
    >>> typicalmode("bmi ~ age", datasets.load_bmi(), by="sex").fit().windows.index.tolist()
    ['female', 'male']
    """
    return from_caller(
        TypicalMode, formula, data, by=by, coverage=coverage, correct=correct, **options
    )
