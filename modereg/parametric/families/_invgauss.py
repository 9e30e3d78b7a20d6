"""The inverse Gaussian distribution, parametrised by its mode."""

from typing import Any

import numpy as np
from scipy import special, stats

from ..._typing import Array
from ...numerics._jets import Jet, arcsinh, cosh_less_one, exp
from ...numerics._special import LOG_ROOT_2PI
from ._family import Family


class InverseGaussian(Family):
    """The inverse Gaussian distribution with mean m and shape ``phi m``.

    Notes
    -----
    With the mode mu, the density is::

        f(y) = sqrt(phi m / (2 pi y^3)) exp(-phi (y - m)^2 / (2 m y)).

    The mode is ``mu = m exp(-arcsinh(1.5 / phi))``.

    References
    ----------
    `scipy.stats.invgauss`.
    """

    name = "invgauss"

    def log_density(self, y: Array, m: Jet, s: Jet, *shape: Jet) -> Jet:
        logs = np.log(y)
        v = logs - (m + arcsinh(1.5 * exp(-s)))  # The log of y over the mean.
        return (s / 2 - LOG_ROOT_2PI) - (0.5 * v + exp(s) * cosh_less_one(v) + logs)

    def tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Array:
        half = (np.log(y) - m - np.arcsinh(1.5 * np.exp(-s))) / 2
        a = 2 * np.exp(s / 2) * np.sinh(half)
        b = 2 * np.exp(s / 2) * np.cosh(half)
        # This is exp(2 phi) Phi(-b), in a form that cannot overflow.
        reflected = special.erfcx(b / np.sqrt(2)) * np.exp(-a * a / 2) / 2
        return np.maximum(special.ndtr(-a) - reflected, 0) if upper else special.ndtr(a) + reflected

    def distribution(self, mode: Any, phi: Any, *shape: Any) -> Any:
        return stats.invgauss(1 / phi, scale=mode * (np.hypot(phi, 1.5) + 1.5))

    def clearance(self, m: Any, s: Any, *shape: Any) -> Any:
        return 0.0  # As phi tends to zero, the mean diverges but the mode does not move.
