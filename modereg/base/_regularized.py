"""What the results of the adaptive lasso add."""

from typing import Any, Self

import numpy as np

from ._covariance import Covariance
from ._lasso import Selection
from ._model import Model
from ._results import Results
from ._summary import Facts, Rows, number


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

    alpha: float
    selected: list[str]
    path: Any
    criteria: Any
    _how: str

    @classmethod
    def _from_refit(
        cls, model: Model, selection: Selection, refit: Results, llf: float | None = None
    ) -> Self:
        count, k = model.nparams, model._k_exog
        places = [*selection.kept, *range(k, count)]
        cov = np.zeros((count, count))
        cov[np.ix_(places, places)] = refit._cov
        fixed = {j: "dropped" for j in range(k) if j not in places}
        fixed |= {places[j]: label for j, label in refit._fixed.items()}
        covariance = Covariance(cov, refit.cov_type, refit._cov_description, refit.cov_kwds)
        covariance.refused = bool(np.isnan(cov).any())
        converged = selection.converged and refit.converged
        results = cls(
            model,
            selection.params,
            covariance,
            converged=converged,
            llf=llf,
            use_t=refit.use_t,
            fixed=fixed,
        )
        results._center = np.zeros(count)
        results._center[places] = refit._params
        results.df_resid_inference = refit.df_resid_inference
        results.alpha, results._how = selection.alpha, selection.how
        results.selected = [model._param_names[j] for j in selection.kept]
        results.path, results.criteria = selection.path, selection.criteria
        results.notes += [note for note in refit._inference_notes() if note not in results.notes]
        results.notes.append(
            "The lasso column holds the penalised estimates. The other columns are from an "
            "unpenalised refit on the selected variables, and are conditional on the selection."
        )
        return results

    @property
    def refit_params(self) -> Any:
        """The unpenalised estimates on the selected variables, on which intervals are centred."""
        return self._by_name(self._center)

    def _fit_facts(self) -> Facts:
        penalty = [("Adaptive Lasso alpha", number(self.alpha)), ("Penalty Chosen By", self._how)]
        return [*penalty, *super()._fit_facts()]

    def _coefficient_rows(self, alpha: float) -> Rows:
        header, *rows = super()._coefficient_rows(alpha)
        rows = [[row[0], number(value), *row[1:]] for row, value in zip(rows, self._params)]
        return [["", "lasso", "refit", *header[2:]], *rows]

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

        shown = [j for j in range(self.model._k_exog) if j != self.model._layout.constant]
        shown = [j for j in shown if self._fixed.get(j) != "fixed"]
        return _lasso.path(self.path.iloc[:, shown], self.criteria, self.alpha, ax)
