"""Convert a statsmodels formula fit, so that the same code computes its marginal effects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import RegressionModel

from .._errors import DataError
from .._typing import Array
from ..base._results import Results
from ..formula._input import FormulaInput, read_input
from ..inference._covariance import Covariance
from ._linked import linked_results


def _rows_used(model: Any, label: str) -> pd.DataFrame:
    frame = getattr(model.data, "frame", None)
    if frame is None or not isinstance(getattr(model, "formula", None), str):
        raise DataError(
            f"The fit {label!r} must come from a formula, as in smf.ols('y ~ x', data).fit(), and "
            "still have its data."
        )
    frame = frame if isinstance(frame, pd.DataFrame) else pd.DataFrame(frame)
    labels = model.data.row_labels
    if frame.index.is_unique and labels is not None and labels.isin(frame.index).all():
        return frame.loc[labels]
    return frame.iloc[np.delete(np.arange(len(frame)), getattr(model.data, "missing_row_idx", []))]


def _row_options(model: Any) -> dict[str, Any]:
    """Return the averaging weights, and the sum of any offset and log exposure."""
    weights = np.ones(len(model.endog))
    for name in ("freq_weights", "var_weights") if isinstance(model, GLM) else ("weights",):
        weights = weights * getattr(model, name, 1.0)
    shifts = [getattr(model, name, None) for name in ("offset", "exposure")]
    given = [np.broadcast_to(shift, len(weights)) for shift in shifts if shift is not None]
    return {"weights": weights, "offset": sum(given) if given else None}


def _recoding(ours: Array, theirs: Array, label: str) -> Array:
    """Return the matrix that maps statsmodels' coefficients to those of the rebuilt design.

    The two designs can differ because a term may be centred at a different value.
    """
    if ours.shape == theirs.shape:
        if np.array_equal(ours, theirs):
            return np.eye(ours.shape[1])
        lengths = np.linalg.norm(ours, axis=0)
        matrix = np.linalg.lstsq(ours / lengths, theirs, rcond=None)[0] / lengths[:, None]
        left = np.linalg.norm(ours @ matrix - theirs, axis=0)
        # The same tolerance as for collinearity.
        if (left <= 1e-7 * np.linalg.norm(theirs, axis=0)).all():
            return matrix
    raise DataError(
        f"The formula of {label!r} no longer gives its design matrix, so its marginal effects "
        "cannot be computed. The data may have changed since the fit, or the knots of a spline "
        "were chosen using rows that were then dropped. Drop the incomplete rows first, and fit "
        "again."
    )


def as_results(fit: Any, label: str, namespace: Mapping[str, Any]) -> Results:
    """Convert a statsmodels linear or GLM fit to `Results`, keeping its covariance matrix.

    A modereg result is returned unchanged.
    """
    if isinstance(fit, Results):
        return fit
    model = getattr(fit, "model", None)
    if not isinstance(model, RegressionModel | GLM):
        raise TypeError(
            f"The fit {label!r} is a {type(fit).__name__}. Pass results of modereg at one "
            "quantile, or of statsmodels' OLS, WLS, QuantReg or GLM."
        )
    rows = _rows_used(model, label)
    options = _row_options(model)
    layout, sample = read_input(FormulaInput(model.formula, rows, namespace), None, "drop", options)
    matrix = _recoding(sample.exog, np.asarray(model.exog)[options["weights"] > 0], label)
    link = model.family.link if isinstance(model, GLM) else links.Identity()
    cov = matrix @ np.asarray(fit.cov_params()) @ matrix.T
    results = linked_results(
        layout,
        sample,
        None if isinstance(link, links.Identity) else link,
        params=matrix @ np.asarray(fit.params),
        covariance=Covariance(cov, fit.cov_type, fit.cov_type),
        use_t=fit.use_t,
    )
    results.df_resid_inference = getattr(fit, "df_resid_inference", fit.df_resid)
    return results
