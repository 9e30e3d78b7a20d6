"""Joint estimation of binary quantiles, so that they do not cross at any observation.

The summed loss is minimised subject to ``x' (b[j + 1] - b[j]) >= 0``. The normalised coefficient is
the same at every tau, so only the other regressors enter the constraints. Few constraints bind, so
they are added iteratively. Bondell, Reich and Wang (2010) constrain quantile regressions in the
same way.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from .._errors import FitError, Remark
from .._typing import Array
from ..optimize._peaks import IndexProblem
from ._estimation import BinaryFit
from ._search import PilotLogit
from ._specification import BinarySpecification

_MARGIN = 1e-8  # In bandwidths. It prevents crossing due to rounding error.
_MOST_ROUNDS = 50


def _gaps(x: Array, points: Array) -> Array:
    return np.diff(points, axis=0) @ x.T


def _constrained(problems: list[IndexProblem], h: float, start: Array) -> tuple[float, Array]:
    """Minimise the loss without crossing, from `start` (one row per tau, in bandwidths)."""
    from scipy.optimize import minimize

    x = problems[0].x
    count, k = start.shape
    scale = np.sqrt(len(x))  # The optimiser starts as if the curvature were one.

    def loss(flat: Array) -> tuple[float, Array]:
        terms = [part.at(point * h, h) for part, point in zip(problems, flat.reshape(count, k))]
        weights = problems[0].weights
        return -scale * sum(part[0] @ weights for part in terms), -scale * np.ravel(
            [part[1] * weights @ x for part in terms]
        )

    differences = np.diff(np.eye(count), axis=0)
    matrix = np.zeros((0, count * k))
    points = start
    for turn in range(_MOST_ROUNDS):
        gaps = _gaps(x, points)
        if turn and gaps.min() > -1e-7:
            return loss(points.ravel())[0], points
        worst = np.argsort(gaps, axis=1)[:, : 2 * k]
        matrix = np.vstack(
            [matrix, *(np.kron(part, x[rows]) for part, rows in zip(differences, worst))]
        )
        order = {"type": "ineq", "fun": matrix.dot, "jac": lambda _, matrix=matrix: matrix}
        found = minimize(
            loss,
            points.ravel(),
            jac=True,
            method="SLSQP",
            constraints=order,
            options={"maxiter": 300, "ftol": 1e-12},
        )
        points = found.x.reshape(count, k)
    return np.inf, points


def in_order(
    spec: BinarySpecification, pilot: PilotLogit, fits: list[BinaryFit]
) -> list[BinaryFit]:
    """Replace the estimates of the separate fits with the best noncrossing estimates."""
    design = pilot.design
    x = design.free
    h = fits[0].options.bandwidth
    free = np.array([fit.params for fit in fits]) - pilot.sign * design.origin
    separate = np.linalg.lstsq(design.transform, free.T, rcond=None)[0].T / h
    if _gaps(x, separate).min(initial=0) >= 0:
        return fits
    options = [fit.options for fit in fits]
    problems = [design.problem(pilot.y, one.tau, pilot.sign, one.method) for one in options]
    # The loss is not convex. The second start is the logit's quantiles, which are parallel.
    level = design.weights @ x
    logits = special.logit([one.tau for one in options])
    parallel = pilot.logit_scale * (pilot.logit[:-1] + np.outer(logits, level)) / h
    loss, points = min(
        (_constrained(problems, h, start) for start in (separate, parallel)),
        key=lambda found: found[0],
    )
    if not np.isfinite(loss):
        raise FitError(
            "No noncrossing solution was found. Use fewer taus, or fit with noncrossing=False and "
            "sort each observation's predicted quantiles."
        )
    if spec.layout.has_constant:
        lifts = np.maximum(_MARGIN - _gaps(x, points).min(axis=1), 0)
        points[1:] += np.outer(np.cumsum(lifts), level)
    note = Remark.note(
        "The quantiles are estimated jointly so that they do not cross. The bias-corrected "
        "estimates are computed separately at each tau, without this constraint."
    )
    ordered = []
    for fit, params in zip(fits, design.coefficients(points * h, pilot.sign)):
        one = spec.loss(params, fit.options.tau, h, fit.options.method)
        minimum = pd.DataFrame([[*params, one]], columns=fit.local_minima.columns)
        ordered.append(
            replace(fit, params=params, local_minima=minimum, remarks=[*fit.remarks, note])
        )
    return ordered
