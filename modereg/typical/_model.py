"""The two-step method: regression on the rows near each group's mode."""

from typing import Any

from .._docs import documented
from .._errors import NotAvailableError
from .._options import check_number
from ..base._model import from_caller
from ..data._table import Labels
from ..parametric._input import specify
from ..parametric._model import ParametricMode
from ..parametric._results import ParametricModeResults
from ._results import TypicalModeResults
from ._specification import TypicalSpecification, narrow


def _ways(by: Any) -> list[Any]:
    """Each column that `by` gives. A long list of strings is each row's label, not names."""
    if by is None:
        return []
    short_list = isinstance(by, list | tuple) and len(by) < 10
    return list(by) if short_list and all(isinstance(way, str) for way in by) else [by]


@documented()
class TypicalMode(ParametricMode, tag="TypicalMode"):
    """Mode regression on the rows whose response lies near their group's mode.

    Parameters
    ----------
    {endog, exog}
    by : array_like, optional
        Each row's group; with a formula, also a column name or a list of them.
    coverage : float
        The share of each group's rows to keep, above 0 and at most 1.
    correct : bool
        Whether to truncate each row's likelihood to its window. False is the method of
        Aristodemou (2014, section 3.3), which shrinks every slope, and warns.
    {family, link, precision, weights, missing, shape}

    Notes
    -----
    The first step finds each group's modes with a kernel estimate, and the window W of equal
    reach round them that holds the share `coverage` of its rows. The second maximises::

        sum over the rows inside of w_i log(f(y_i) / P(W_i)),

    by default in the Gamma family. It is slower and less precise than the full fit. Use it to
    fit the family to the middle of the distribution alone, when the tails are in doubt.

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
        ways = _ways(by)
        labels = {f"by{j or ''}": Labels(way) for j, way in enumerate(ways)}
        options = {"weights": weights} | labels
        whole = specify(endog, exog, family, link, precision, missing, options, shape)
        whole.check()
        names = [way if isinstance(way, str) else "by" for way in ways]
        self._adopt(narrow(whole, names, coverage, bool(correct)))

    @property
    def coverage(self) -> float:
        """The share of each group's rows that its window holds."""
        return self._spec.coverage

    @property
    def correct(self) -> bool:
        """Whether the likelihood is truncated to the windows."""
        return self._spec.correct

    def fit_regularized(self, *args: Any, **options: Any) -> Any:
        """Not available: select the variables on all rows, with `parametricmode`."""
        raise NotAvailableError("Select the variables on all rows, with parametricmode.")


@documented(TypicalMode)
def typicalmode(
    formula: str,
    data: Any,
    by: Any = None,
    coverage: float = 0.5,
    correct: bool = True,
    **options: Any,
) -> TypicalMode:
    """The two-step method, from a formula.

    Parameters
    ----------
    {formula}
    data : DataFrame or dict
        A pandas, polars or Dask frame. It is never changed. An option with a value for each row can
        be the name of one of its columns.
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
