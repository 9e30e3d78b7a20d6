"""Convert a statsmodels formula fit, so that the same code computes its marginal effects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete import discrete_model as discrete
from statsmodels.genmod.families import links
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import RegressionModel

from .._errors import DataError
from .._typing import Array
from ..base._results import Results
from ..data._sample import Sample, constant_column
from ..data._table import Table
from ..formula._design import Design
from ..formula._input import Layout, indicator_columns, variable_labels
from ..inference._covariance import Covariance
from ._fitted_design import fitted_design
from ._linked import linked_results

_DISCRETE_LINKS = {
    discrete.Logit: links.Logit,
    discrete.Probit: links.Probit,
    discrete.Poisson: links.Log,
    discrete.NegativeBinomial: links.Log,
    discrete.NegativeBinomialP: links.Log,
}


def _link(fit: Any, label: str) -> Any:
    """The link of the fit's conditional mean or quantile; None for the identity."""
    model = getattr(fit, "model", None)
    if type(model) in _DISCRETE_LINKS:
        return _DISCRETE_LINKS[type(model)]()
    if isinstance(model, GLM):
        return None if isinstance(model.family.link, links.Identity) else model.family.link
    if isinstance(model, RegressionModel):
        return None
    raise TypeError(
        f"The fit {label!r} is a {type(fit).__name__}. Pass results of modereg that have "
        "coefficients, or of statsmodels' OLS, WLS, QuantReg, GLM, GEE, Logit, Probit, Poisson or "
        "NegativeBinomial."
    )


def _rows_used(model: Any, frame: pd.DataFrame) -> Array:
    """The positions of the estimation sample in the frame."""
    labels = model.data.row_labels
    if frame.index.is_unique and labels is not None and labels.isin(frame.index).all():
        return frame.index.get_indexer(labels)
    dropped = getattr(model.data, "missing_row_idx", [])
    return np.flatnonzero(~np.isin(np.arange(len(frame)), dropped))


def _design_and_rows(
    model: Any, label: str, namespace: Mapping[str, Any]
) -> tuple[Design, pd.DataFrame]:
    """The model's design and its estimation sample, checked against its design matrix."""
    frame = getattr(model.data, "frame", None)
    # Statsmodels 0.15 renamed design_info.
    info = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    if frame is None or info is None:
        raise DataError(
            f"The fit {label!r} must come from a formula, as in smf.ols('y ~ x', data).fit(), and "
            "still have its data."
        )
    frame = frame if isinstance(frame, pd.DataFrame) else pd.DataFrame(frame)
    rows = _rows_used(model, frame)
    changed = DataError(
        f"The data frame of {label!r} no longer gives its design matrix, so its marginal effects "
        "cannot be computed. Statsmodels keeps your frame and not a copy, and the frame has "
        "changed since the fit. Fit the model again."
    )
    try:
        design, matrix = fitted_design(info, frame, rows, namespace)
    except DataError as error:
        raise changed from error
    fitted = np.asarray(model.exog, dtype=float)
    # Single precision, because the engine may have computed a term from float32 columns.
    tolerance = 1e-6 * np.abs(fitted).max(axis=0)
    if matrix.shape != fitted.shape or not (np.abs(matrix - fitted) <= tolerance).all():
        raise changed
    return design, frame.iloc[rows]


def _row_options(model: Any) -> dict[str, Array]:
    """Return any weights, and the sum of any offset and log exposure."""
    ones = np.ones(len(model.endog))
    weights = ones
    for name in ("freq_weights", "var_weights", "weights"):
        # A GLM's fit stores the working weights of its last iteration as `weights`.
        is_working = name == "weights" and isinstance(model, GLM) and not hasattr(model, "groups")
        if not is_working and getattr(model, name, None) is not None:
            weights = weights * np.asarray(getattr(model, name))
    shifts = [getattr(model, name, None) for name in ("offset", "exposure")]
    offset = sum((np.asarray(shift) for shift in shifts if shift is not None), 0 * ones)
    options = {"weights": weights} if np.ptp(weights) else {}
    return options | ({"offset": offset} if offset.any() else {})


def _layout_and_sample(
    model: Any, label: str, namespace: Mapping[str, Any], needs_formula: bool
) -> tuple[Layout, Sample]:
    options = _row_options(model)
    # A categorical response has its level in its name, as in y[yes].
    response = str(np.ravel(model.endog_names)[0]).partition("[")[0]
    x = np.asarray(model.exog, dtype=float)
    every = np.ones(len(x), dtype=bool)
    sample = Sample(np.asarray(model.endog, dtype=float), {"exog": x, **options}, every, None)
    if needs_formula or hasattr(model, "formula"):
        design, rows = _design_and_rows(model, label, namespace)
        layout = Layout(
            response, {"exog": design.names}, True, str(model.formula), {"exog": design}
        )
        layout.labels = variable_labels(layout, model.data.frame)
        sample.index, sample.table = rows.index, Table(rows)
    else:
        sample.index = model.data.row_labels
        layout = Layout(
            response, {"exog": model.exog_names[: x.shape[1]]}, sample.index is not None
        )
        layout.discrete = indicator_columns(x, layout.names["exog"])
    layout.sources = dict.fromkeys(options)
    layout.constant = constant_column(x)
    layout.has_constant = bool(model.k_constant)
    return layout, sample


def _described(fit: Any) -> tuple[str, str]:
    """The names of the estimator and of the quantity that it estimates."""
    family = getattr(fit.model, "family", None)
    name = type(fit.model).__name__ + (f" ({type(family).__name__})" if family else "")
    return name, f"quantile {fit.q:g}" if hasattr(fit, "q") else "mean"


def as_results(
    fit: Any, label: str, namespace: Mapping[str, Any], needs_formula: bool = True
) -> Results:
    """Convert a statsmodels fit to `Results`, with its own design and covariance matrix."""
    link = _link(fit, label)
    layout, sample = _layout_and_sample(fit.model, label, namespace, needs_formula)
    k = sample.exog.shape[1]  # A count model's dispersion follows the coefficients.
    cov = np.asarray(fit.cov_params())[:k, :k]
    results = linked_results(
        layout,
        sample,
        link,
        _described(fit),
        params=np.asarray(fit.params)[:k],
        covariance=Covariance(cov, fit.cov_type, fit.cov_type),
        use_t=fit.use_t,
        converged=getattr(fit, "converged", True),
        fixed={int(j): "unused" for j in np.flatnonzero(~sample.exog.any(axis=0))},
    )
    results.df_resid_inference = getattr(fit, "df_resid_inference", fit.df_resid)
    return results
