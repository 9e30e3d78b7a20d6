"""Derivatives along the profile in tau, for the standard errors of a joint fit.

The curvature in tau is a small difference between a density and a constant, so a kernel
estimate of it is mostly noise, and it is too high at a sample maximum. It is measured here
over the range of tau that the tau score does not reject, where the true tau lies.
"""

from collections.abc import Callable

import numpy as np

from .._typing import Array
from ..numerics._statistics import effective_rows
from ._equations import Moments

_CRITICAL = 1.96  # The range is that of a 95% interval.

# The scaled coefficients and the mean tau score at a tau, or None where there is no estimate.
Probe = Callable[[float], tuple[Array, float] | None]


def tau_part(moments: Moments, fixed: Array, probe: Probe, bounds: tuple[float, float]) -> Array:
    """What estimating tau adds to `fixed`, the bread with tau held fixed.

    By the partitioned inverse it is the derivative of all parameters along the profile, times
    the influence of the profile's tau score, over the curvature.
    """
    n, k = moments.instruments.shape
    tau = moments.tau
    sides = np.array([-1.0, 1.0])
    jacobian = moments.jacobian()
    along = fixed @ jacobian[:, k]
    influence = jacobian[k] @ fixed
    along[k] = influence[k] = 1
    room = np.abs(np.array(bounds) - tau)
    # A first guess: tau is far less certain than a sample proportion.
    proportion_error = np.sqrt(tau * (1 - tau) / effective_rows(n, moments.weights))
    reach = np.minimum(5 * _CRITICAL * proportion_error, room)
    # The kernel's value stands if no probe succeeds.
    curvature = abs(jacobian[k] @ along)
    # Each round moves the probes towards the ends of the range; the farther end sets the error.
    for _ in range(2):
        left, right = (probe(tau + step) for step in sides * reach)
        if left is None or right is None:
            break
        along[:k] = (right[0] - left[0]) / reach.sum()
        if moments.regressors is moments.instruments:  # The Jacobian is then symmetric.
            influence[:k] = along[:k]
        critical = _CRITICAL * np.sqrt(influence @ moments.meat @ influence)
        ratios = -sides * np.array([left[1], right[1]]) * n / critical
        reach = np.minimum(reach / np.clip(ratios, 0.5, 2), room)
        curvature = critical / reach.max()
    return np.outer(along, influence) / curvature
