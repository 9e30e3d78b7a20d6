"""One mode at one point, by local linear modal regression (Yao, Lindsay and Li 2012).

Regressors are measured from the point, and both they and the response are in bandwidths.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from ._grid import bell

_STEPS = 100
_TOLERANCE = 1e-4  # The error after a Newton step of this size is about its square.


def climb(design: Array, y: Array, weights: Array) -> Array:
    """Maximise ``sum_i w_i K(y_i - design_i' theta)`` locally, from zero.

    Newton's step is taken if it raises the objective. Otherwise the step is that of the mean shift,
    a weighted least-squares fit, which always does.
    """
    theta = np.zeros(design.shape[1])
    resid, masses = y, weights * bell(y**2)
    ridge = 1e-9 * masses.sum() * np.eye(len(theta))  # For a window with one value of a regressor.
    for _ in range(_STEPS):
        gradient = (masses * resid) @ design
        curvature = (design.T * (masses * (1 - resid**2))) @ design
        is_concave = np.linalg.eigvalsh(curvature + ridge)[0] > 0
        for matrix in [curvature] * bool(is_concave) + [None]:
            moments = (design.T * masses) @ design if matrix is None else matrix
            step = np.linalg.solve(moments + ridge, gradient)
            moved = resid - design @ step
            heights = weights * bell(moved**2)
            if heights.sum() >= masses.sum() and np.abs(step).max() < 1:
                break
        theta, resid, masses = theta + step, moved, heights
        if np.abs(step).max() < _TOLERANCE:
            break
    return theta


class ModeShift(NamedTuple):
    shift: float  # What the bias correction adds to the mode.
    influence: Array  # On the corrected mode, for each unit of sampling weight.


def correction(offsets: Array, resid: Array, kernel: Array, weights: Array) -> ModeShift:
    """One Newton step towards the local quadratic fit with a fourth-order kernel.

    The quadratic terms remove the bias from a branch's curvature, and the kernel that from the
    skewness of the density. The influence includes the correction's own, as in Calonico, Cattaneo
    and Farrell (2018).
    """
    first, second = np.triu_indices(offsets.shape[1])
    design = np.column_stack([np.ones(len(resid)), offsets, offsets[:, first] * offsets[:, second]])
    heights = kernel * bell(resid**2)
    masses = weights * heights
    moments = (design.T * masses) @ design
    equivalent = design @ np.linalg.pinv(moments, 1e-10, hermitian=True)[0]
    curvature = max(masses @ (1 - resid**2) / masses.sum(), 1e-9)
    # The derivative of the fourth-order kernel (3 - u^2) K(u) / 2 is -u (5 - u^2) K(u) / 2.
    influence = equivalent * heights * resid * (5 - resid**2) / 2 / curvature
    return ModeShift(float(weights @ influence), influence)
