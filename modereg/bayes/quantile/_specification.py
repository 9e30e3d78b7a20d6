"""The settings of a Bayesian quantile regression."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._typing import Array
from ...effects._prediction import InverseLink
from ...inference._cov_types import CovarianceRule
from ...quantile._specification import AtQuantile
from .._specification import BayesSpecification


class LaplaceLink(NamedTuple):
    """The probability that a latent variable with this tau quantile is positive, as a link.

    Its disturbance is asymmetric Laplace with a scale of one.
    """

    tau: float

    def __call__(self, probability: Array) -> Array:
        tau, p = self.tau, np.clip(probability, 1e-300, 1 - 1e-16)
        return np.where(
            p >= 1 - tau, np.log(tau / (1 - p)) / (1 - tau), np.log(p / (1 - tau)) / tau
        )

    def _tail(self, latent: Array) -> Array:
        """The probability of the outcome that the sign of the latent quantile does not predict."""
        slope = self.tau - (latent >= 0)
        return (1 - np.abs(slope)) * np.exp(slope * latent)

    def inverse(self, latent: Array) -> Array:
        return np.abs((latent >= 0) - self._tail(latent))

    def inverse_deriv(self, latent: Array) -> Array:
        return self.tau * (1 - self.tau) * np.exp((self.tau - (latent >= 0)) * latent)

    def inverse_deriv2(self, latent: Array) -> Array:
        return (self.tau - (latent >= 0)) * self.inverse_deriv(latent)


@dataclass(frozen=True, eq=False, repr=False)
class BayesQRSpecification(BayesSpecification, AtQuantile, tag="bayes quantile specification"):
    """Its `options` hold ``calibrate``, and the description of the covariance that it matches."""

    rule: CovarianceRule | None = None  # Only while a calibrated posterior is being drawn.

    @property
    def is_binary(self) -> bool:
        return self.layout.classes is not None

    @property
    def extra_names(self) -> list[str]:
        return [] if self.is_binary else ["tau"] * (self.tau is None) + ["sigma"]

    @property
    def inverse_link(self) -> InverseLink:
        return InverseLink(LaplaceLink(self.tau or 0.5) if self.is_binary else None)

    def _saved_attributes(self) -> dict[str, Any]:
        return super()._saved_attributes() | {"rule": None}
