"""The probability of a choice, as a smooth function of its latent quantiles."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array

# In log-odds. A step this large smooths the kinks in the probability at the fitted taus.
_STEP = 0.1


class ChoiceProbability(NamedTuple):
    """The probability of a 1, as a `Response` to the latent quantiles.

    `logits` holds the logits of the fitted taus.

    The logit of tau is interpolated between the two sorted quantiles on either side of zero. If all
    have the same sign, it is extrapolated along the line through the lowest and highest, which is
    exact for logistic disturbances.
    """

    logits: Array

    def __call__(self, latent: Array) -> tuple[Array, Array]:
        logits = self.logits
        rows = np.arange(latent.shape[1])
        order = np.argsort(latent, axis=0)
        negative = (latent < 0).sum(axis=0)
        inside = (negative > 0) & (negative < len(latent))
        left = np.where(inside, negative - 1, 0)
        right = np.where(inside, negative, len(latent) - 1)
        low = latent[order[left, rows], rows]
        high = latent[order[right, rows], rows]
        gap = np.maximum(high - low, 1e-100)
        rate = (logits[right] - logits[left]) / gap
        probability = special.expit(rate * low - logits[left])
        common = probability * (1 - probability) * rate / gap
        slopes = np.zeros_like(latent)
        slopes[order[left, rows], rows] = common * high
        slopes[order[right, rows], rows] = -common * low
        return probability, slopes

    def rate(self, latent: Array, direction: Array) -> tuple[Array, Array, Array]:
        """The derivative along `direction`, by a central difference that accounts for kinks."""
        one_logit = np.maximum(np.ptp(latent, axis=0), 1e-100) / np.ptp(self.logits)
        step = _STEP * one_logit / np.maximum(np.abs(direction).max(axis=0), 1e-100)
        high, high_slopes = self(latent + step * direction)
        low, low_slopes = self(latent - step * direction)
        slopes = (high_slopes - low_slopes) / (2 * step)
        return (high - low) / (2 * step), slopes, (high_slopes + low_slopes) / 2
