"""The influence of each observation on a maximum likelihood fit, in statsmodels' class."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.outliers_influence import MLEInfluence

from .._errors import NotAvailableError
from .._typing import Array
from ..base._solution import rows_of
from ..numerics._linalg import cross, invert, quadratic_forms, rotate
from ._specification import Fitted
from ._statistics import check_maximum, free_inverse
from .likelihood._maximum import link_unit


def _leverages(solution: Fitted) -> Array:
    """The hat values of the regression whose weights are the curvatures in the linear predictor."""
    spec, params, _ = solution
    linear = solution.predictor.linear(rows_of(spec))[0]
    rows = spec.block._replace(x=np.ones((spec.nobs, 1)), offset=linear)
    step = 1e-5 * link_unit(spec.likelihood, rows.y)  # The cube root of the machine's precision.
    below, above = (
        spec.likelihood.scores(np.append(shift, params[spec.k_exog :]), rows)[:, 0]
        for shift in (-step, step)
    )
    curvatures = np.maximum(below - above, 0)  # A heavy tail is convex, and has no leverage.
    x = rotate(spec.sample.exog, spec.sample.whiteners["exog"])
    return curvatures * quadratic_forms(x, invert(cross(x, curvatures), "The Hessian"))


class _Influence(MLEInfluence):
    """Its residuals are the quantile residuals, and its fitted values the modes."""

    def __init__(self, result: Any) -> None:
        solution = result._fit.solution
        leverages = _leverages(solution)
        super().__init__(result, np.asarray(result.resid_quantile), hat_matrix_diag=leverages)
        self._solution = solution

    @property
    def d_params(self) -> Array:
        """The estimates minus those without each observation, after one Newton step."""
        changes = self.score_obs @ free_inverse(self.results, -self.hessian)
        return changes / np.maximum(1 - self.hat_matrix_diag, 1e-12)[:, None]

    @property
    def cooks_distance(self) -> tuple[Array, Array]:
        """Cook's distances in the metric of the information matrix, and their F tail areas."""
        distances = quadratic_forms(self.d_params, -self.hessian) / self.k_params
        return distances, stats.f.sf(distances, self.k_params, self.results.df_resid)

    @property
    def dfbetas(self) -> Array:
        """`d_params` in standard errors."""
        return self.d_params / np.where(self.results.bse > 0, self.results.bse, np.nan)

    @property
    def d_fittedvalues(self) -> Array:
        """The change in each observation's own fitted mode that is due to it."""
        predictor, rows = self._solution.predictor, rows_of(self._solution.spec)
        (slopes,) = predictor.response(predictor.linear(rows))[1]
        return slopes * np.vecdot(rows.x, self.d_params[:, : self.k_vars])

    @property
    def d_fittedvalues_scaled(self) -> Array:
        """`d_fittedvalues` in standard errors of the fitted modes."""
        return self.d_fittedvalues / np.asarray(self.results.get_prediction().summary_frame()["se"])

    def summary_frame(self) -> pd.DataFrame:
        """The main measures, with a row for each observation."""
        labels = self._solution.spec.sample.row_labels
        return super().summary_frame().set_axis(range(self.nobs) if labels is None else labels)

    def resid_score_factor(self) -> Array:
        """Not available: the score is not one factor times the regressors."""
        raise NotAvailableError("The model has no single score factor; use resid_score().")


def influence(result: Any) -> MLEInfluence:
    if check_maximum(result, "get_influence").layout.absorbed:
        raise NotAvailableError(
            "get_influence is not available with absorbed fixed effects. Write them as C(g)."
        )
    return _Influence(result)
