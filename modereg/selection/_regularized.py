"""What the results of the adaptive lasso add."""

from typing import Any

from .._remarks import Remark
from .._typing import Array
from ..base._fit import Fit
from ..base._model import Model
from ..base._results import Results
from ..base._summary import Facts, number
from ._selection import Selection


class Regularized(Results):
    """What every result of ``fit_regularized`` has; see also `Results`.

    ``params`` holds the penalised estimates, with exact zeros, and predictions use them. They
    are shrunk, so standard errors, tests and intervals are those of an unpenalised refit on the
    selected variables. They are conditional on the selection, and ignore its uncertainty.

    Attributes
    ----------
    alpha : float
        The penalty.
    selected : list of str
        The columns of the design that stay, with those that are never penalised.
    path : DataFrame
        The parameters, with a row for each penalty.
    criteria : DataFrame
        For each penalty: ``df``, ``bic`` and, after cross-validation, ``cv_error`` and ``cv_se``.

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> fit = gammamode("bmi ~ age + sex", datasets.load_bmi()).fit_regularized("bic")
    >>> fit.selected
    ['Intercept', 'sex[T.male]']
    >>> print(fit.params["age"])
    0.0
    """

    def __init__(self, model: Model, fit: Fit[Any], selection: Selection) -> None:
        super().__init__(model, fit)
        self.alpha = selection.alpha
        self.selected = [self._names[j] for j in selection.kept]
        self.path = selection.path
        self.criteria = selection.criteria
        self._how = selection.how

    @property
    def refit_params(self) -> Any:
        """The unpenalised estimates on the selected variables, on which intervals are centred.

        With robust inference in a binary model, they are bias-corrected.
        """
        return self._by_name(self._center)

    def _fit_facts(self) -> Facts:
        penalty = [("Adaptive Lasso alpha", number(self.alpha)), ("Penalty Chosen By", self._how)]
        return [*penalty, *super()._fit_facts()]

    def _estimate_columns(self) -> dict[str, Array]:
        return {"lasso": self._plain_params, "refit": self._center}

    def _bias_remarks(self) -> list[Remark]:
        return []  # The penalty shrinks on purpose, and the summary says so.

    def plot_path(self, ax: Any = None) -> Any:
        """Plot the coefficients, and the criterion that chose the penalty, against the penalty.

        Parameters
        ----------
        ax : matplotlib Axes or a pair of them, optional
            With one, only the coefficients are drawn.

        Returns
        -------
        matplotlib Figure
        """
        from ..plots import _lasso

        shown = [j for j in self._spec.slopes if j != self._spec.normalized]
        return _lasso.path(self.path.iloc[:, shown], self.criteria, self.alpha, ax)
