"""A mixture of a narrow and a wide Gamma distribution with a common mode."""

from typing import Any

import numpy as np
from scipy import special

from ..._typing import Array
from ...numerics._jets import Jet, exp, log
from ...numerics._special import LOG_ROOT_2PI, stirling
from ._family import Family, Shape
from ._gamma import Gamma
from ._numerical import NumericalDistribution


def _log_gamma(loss: Jet, s: Jet) -> Jet:
    """The `Gamma` log density without its ``-log(mode)`` term. `loss` is ``exp(u) - 1 - u``."""
    phi = exp(s)
    return s / 2 - LOG_ROOT_2PI - s.chain(*stirling(phi.value)) - phi * loss


class GammaMixture(Family):
    """A mixture of two Gamma distributions with a common mode, which is also the mixture's mode.

    Notes
    -----
    With the mode mu, and the density g of `Gamma`, the density is::

        f(y) = (1 - weight) g(y; mu, phi) + weight g(y; mu, phi exp(-log_narrowing)).

    The wide component accommodates outliers. As in any mixture, the likelihood is unbounded as the
    narrow component collapses onto a few observations, so that component has a weight of at least a
    quarter. The lower limit of log_narrowing keeps the components distinct, so that only
    ``weight = 0`` gives a single Gamma distribution.

    References
    ----------
    Aristodemou (2014), section 5.2, which proposes mixtures.
    """

    name = "gamma_mixture"
    shapes = (
        Shape(
            "weight", 0.0, 0.75, "one Gamma", "a spike on a wide Gamma distribution", smooth=(0.0,)
        ),
        Shape(
            "log_narrowing",
            1.0,
            8.0,
            "the most similar components allowed",
            "outliers far too extreme for one Gamma distribution",
            smooth=(1.0, 8.0),
        ),
    )
    starts = ((0.1, 3.0), (0.4, 1.5))
    special_cases = {"gamma": (0.0, 2.0)}
    spikes = True

    def log_density(self, y: Array, m: Jet, s: Jet, *shape: Jet) -> Jet:
        weight, narrowing = shape
        u = np.log(y) - m
        rise = np.expm1(u.value)
        loss = u.chain(rise - u.value, rise, rise + 1)
        narrow = _log_gamma(loss, s)
        wide = _log_gamma(loss, s - narrowing)
        top = np.maximum(narrow.value, wide.value)  # Factored out to prevent underflow.
        return log((1 - weight) * exp(narrow - top) + weight * exp(wide - top)) + top - m

    def tail(self, y: Array, upper: bool, m: Any, s: Any, *shape: Any) -> Array:
        weight, narrowing = shape
        narrow, wide = (Gamma().tail(y, upper, m, own) for own in (s, s - narrowing))
        # Finite differences step just past the weight's limit, where the tail must stay positive.
        return np.maximum((1 - weight) * narrow + weight * wide, np.minimum(narrow, wide) / 2)

    def distribution(self, mode: Any, phi: Any, *shape: Any) -> Any:
        distribution = _Distribution(a=0.0, name=self.name, shapes="s, weight, narrowing")
        return distribution(np.log(phi), *shape, scale=mode)

    def idle(self, shape: Array) -> dict[int, float]:
        return {1: 2.0} if shape[0] == 0 else {}

    def degenerate(self, values: dict[str, float]) -> dict[str, str]:
        found = super().degenerate(values)
        weight, narrowing = self.shapes
        # Outliers are a minority. If the wide component has most of the weight, the narrow one is a
        # spurious spike.
        if values[narrowing.name] == narrowing.high and values[weight.name] > 0.5:
            found[narrowing.name] = weight.at_high
        return found


class _Distribution(NumericalDistribution):
    family = GammaMixture()

    def _munp(self, n: int, s: Array, weight: Array, narrowing: Array) -> Array:
        narrow, wide = (special.poch(1 + phi, n) / phi**n for phi in np.exp([s, s - narrowing]))
        return (1 - weight) * narrow + weight * wide
