"""The kernel mode estimate, its covariance, and the reasons to doubt it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import FitError
from .._options import check_choice, check_number
from .._remarks import Remark
from .._typing import Array
from ..base._fit import Fit, optima_table
from ..base._specification import Specification
from ..data._checks import whitener
from ..inference._bootstrap import Refit
from ..inference._covariance import Covariance, Equations
from ..inference._rule import CovarianceRule
from ..numerics._linalg import invert, rotate
from ._criterion import EQUIVALENT, KernelProblem

# A row is near the fit within this many Gaussian bandwidths: the equivalent quadratic kernel's
# half-width.
_NEAR = 2.21
_ENOUGH_ROWS = 100  # Near the fit, for each coefficient. With fewer the summary has a note.


@dataclass(frozen=True, kw_only=True)
class KernelFit(Fit[Specification]):
    kernel: str
    bandwidth: float
    bandwidth_rule: str
    density: float  # Of the residuals at zero, which is the maximised criterion.
    local_maxima: pd.DataFrame


def _choose_bandwidth(problem: KernelProblem, kernel: str, bandwidth: Any) -> tuple[float, str]:
    if bandwidth is None:
        return problem.default_bandwidth() * EQUIVALENT[kernel], "default"
    if isinstance(bandwidth, str):
        check_choice("bandwidth", bandwidth, ["plugin"])
        return problem.plugin_bandwidth() * EQUIVALENT[kernel], "plugin"
    return check_number("bandwidth", bandwidth), "given"


def _refitter(spec: Specification, kernel: str, h: float) -> Refit:
    """The bootstrap's fit of a drawn sample: the same bandwidth, and a shorter search."""

    def refit(rows: Array, weights: Array) -> Array:
        x = spec.sample.exog[rows]
        transform = whitener(x, weights, spec.names)
        drawn = KernelProblem(spec.sample.endog[rows], rotate(x, transform), weights)
        peaks = drawn.maximize(kernel, h, effort=4)
        if not peaks.converged[0]:
            raise FitError("The fit did not converge.")
        return transform @ (drawn.origin + peaks.points[0])

    return refit


def _rows_near(resid: Array, kernel: str, h: float) -> int:
    """How many rows inform the curvature. Those exactly on the fit do not."""
    sizes = np.abs(resid)
    return int(((sizes < _NEAR * h / EQUIVALENT[kernel]) & (sizes > 1e-6 * h)).sum())


def _remarks(near: int, k: int, covariance: Covariance) -> list[Remark]:
    texts = [
        "With skewed errors, smoothing biases the intercept and its interval can miss the "
        "mode. Slopes are affected only if the errors' shape varies with the regressors."
    ]
    if near < _ENOUGH_ROWS * k and covariance.kind != "bootstrap" and not covariance.refused:
        texts.append(
            f"Only {near} rows lie near the fit. With so few, sandwich errors tend to be too "
            "small; prefer cov_type='bootstrap'."
        )
    return [Remark.note(text) for text in texts]


def fit_kernel(
    spec: Specification, kernel: str, bandwidth: Any, rule: CovarianceRule, use_t: bool | None
) -> KernelFit:
    """Search for the maximum. The arguments are those of `KernelMode.fit`."""
    sample = spec.sample
    k = spec.k_exog
    transform = sample.whiteners["exog"]
    problem = KernelProblem(sample.endog, rotate(sample.exog, transform), sample.weights)
    h, bandwidth_rule = _choose_bandwidth(problem, kernel, bandwidth)
    peaks = problem.maximize(kernel, h)
    best = peaks.points[0]

    near = _rows_near(problem.resid - problem.x @ best, kernel, h)
    if near <= k + 1:
        reason = (
            f"Only {near} rows lie near the fit and not exactly on it: the bandwidth "
            f"{h:.3g} is too small for these data, or the response has ties."
        )
        covariance = Covariance.withheld(k, rule.kind, reason)
    else:
        criterion = problem.criterion(kernel)
        bread = invert(problem.curvature(kernel, best, h), "The kernel criterion's Hessian")
        equations = Equations(
            scores=lambda rows: criterion.scores(best, h, rows),
            bread=transform @ bread,
            refit=_refitter(spec, kernel, h),
        )
        covariance = rule.apply(equations)

    coefficients = (problem.origin + peaks.points) @ transform.T
    densities = peaks.values / h
    return KernelFit(
        spec=spec,
        params=coefficients[0],
        covariance=covariance,
        converged=peaks.converged[0] and not covariance.refused,
        use_t=use_t,
        remarks=_remarks(near, k, covariance),
        kernel=kernel,
        bandwidth=float(h),
        bandwidth_rule=bandwidth_rule,
        density=float(densities[0]),
        local_maxima=optima_table(peaks, coefficients, densities, spec.names),
    )
