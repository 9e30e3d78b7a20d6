"""The Gompertz distribution, parametrised by its mode."""

from typing import Any

import numpy as np
from scipy import stats

from ..._typing import Array
from ._family import Derivatives, Family


def _cumulative_hazard(z: Array, phi: Any) -> Array:
    """``exp(-phi) (exp(phi z) - 1)``, in a form that does not overflow for a large phi."""
    return -np.exp(phi * (z - 1)) * np.expm1(-phi * z)


class _Distribution(stats.rv_continuous):
    """The family with mode one. The shape of SciPy's `gompertz` underflows for a large phi."""

    def _logpdf(self, z: Array, phi: Array) -> Array:
        return np.log(phi) + phi * (z - 1) - _cumulative_hazard(z, phi)

    def _pdf(self, z: Array, phi: Array) -> Array:
        return np.exp(self._logpdf(z, phi))

    def _logsf(self, z: Array, phi: Array) -> Array:
        return -_cumulative_hazard(z, phi)

    def _sf(self, z: Array, phi: Array) -> Array:
        return np.exp(self._logsf(z, phi))

    def _cdf(self, z: Array, phi: Array) -> Array:
        return -np.expm1(self._logsf(z, phi))

    def _ppf(self, share: Array, phi: Array) -> Array:
        return np.logaddexp(0, phi + np.log(-np.log1p(-share))) / phi

    def _isf(self, share: Array, phi: Array) -> Array:
        return np.logaddexp(0, phi + np.log(-np.log(share))) / phi


class Gompertz(Family):
    """The Gompertz distribution, whose hazard rises exponentially, as adult mortality does.

    Notes
    -----
    With the mode mu and the rate of ageing ``b = phi / mu``, the hazard is::

        h(y) = b exp(b (y - mu)).

    A Gompertz distribution whose hazard starts above b has its mode at zero, and is excluded.

    References
    ----------
    Missov, T. I., Lenart, A., Nemeth, L., Canudas-Romo, V. and Vaupel, J. W. (2015). The Gompertz
    force of mortality in terms of the modal age at death. Demographic Research 32, 1031-1048.
    """

    name = "gompertz"

    def logpdf(self, y: Array, m: Any, s: Any, *shape: Any) -> Derivatives:
        phi = np.exp(s)
        z = y * np.exp(-m)
        scaled, rise = phi * z, phi * (z - 1)
        hazard, start = np.exp(rise), np.exp(-phi)  # At y and at zero, each divided by b.
        return Derivatives(
            s - m + rise - _cumulative_hazard(z, phi),
            [scaled * (hazard - 1) - 1, 1 + rise * (1 - hazard) - phi * start],
            [
                scaled * (1 - hazard - scaled * hazard),
                scaled * (hazard - 1 + rise * hazard),
                rise * (1 - hazard - rise * hazard) + phi * (phi - 1) * start,
            ],
        )

    def tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Array:
        hazard = _cumulative_hazard(y * np.exp(-m), np.exp(s))
        return np.exp(-hazard) if upper else -np.expm1(-hazard)

    def distribution(self, mode: Any, phi: Any, *shape: Any) -> Any:
        return _Distribution(a=0.0, name="gompertz")(phi, scale=mode)

    def start_precision(self, variance: float, m: float) -> float:
        # For a large phi, y / mu has Gumbel's variance pi^2 / (6 phi^2).
        return np.pi / np.sqrt(6 * variance)

    def width(self, s: Any) -> Any:
        return 1 / (1 + np.exp(s))
