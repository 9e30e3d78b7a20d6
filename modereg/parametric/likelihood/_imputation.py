"""Conditional means for censored observations, under a flexible estimate of the density.

Imputing from the fitted family would hide its misspecification. The density of d, the normal score
minus that of the mode, is therefore estimated as the fitted density times the exponential of a sum
of Gaussian basis functions (Efron and Tibshirani 1996). Their coefficients, the `heights`, maximise
the likelihood of the uncensored and censored observations, with a weak normal prior for ranges that
have no observations.

Truncation enters as in Turnbull (1976): the likelihood is divided by the probability of the range
in which an observation was sampled. That is the term of a censored observation of negative weight.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ...numerics._linalg import cross
from ...optimize._newton import maximize
from ._mode_moments import FAR, WIDTH, ModeDistances

_CELLS = 1600  # The number of cells in the integration grid.
_STEP = 2 * FAR / _CELLS
_MIDDLES = -FAR + _STEP * (np.arange(_CELLS) + 0.5)
_CENTRES = np.arange(-3, 3.1, WIDTH)  # The basis functions have the test's bandwidth.
_PRIOR_SD = 2.0  # Of each coefficient. Two standard deviations multiply the density by 50.
_EVERYWHERE = np.array([[-FAR], [FAR]])

Functions = Callable[[Array], Array]  # Maps values of d to a column for each function.


def _bumps(d: Array) -> Array:
    return np.exp(-(((d[:, None] - _CENTRES) / WIDTH) ** 2) / 2)


def _cells(d: Array) -> tuple[Array, Array]:
    """The cell of the grid that holds each value, and the share of that cell below the value."""
    places = np.clip((d + FAR) / _STEP, 0, _CELLS - 1e-9)
    cells = places.astype(np.intp)
    return cells, places - cells


def _conditional_means(
    masses: Array, values: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """The probability of each interval, and the conditional means of the gridded `values`."""
    table = masses[:, None] * np.column_stack([np.ones(_CELLS), values])
    above = np.cumsum(table[::-1], axis=0)[::-1]  # This order keeps the right tail accurate.
    beyond_low, beyond_high = (
        above[cells] - shares[:, None] * table[cells] for cells, shares in map(_cells, (low, high))
    )
    sums = beyond_low - beyond_high
    probabilities = np.maximum(sums[:, 0], 1e-12)
    return probabilities, sums[:, 1:] / probabilities[:, None]


def _missing_information(
    masses: Array, values: Array, low: Array, high: Array, weights: Array
) -> Array:
    """The weighted sum of the conditional covariances of `values` in the censoring intervals."""
    probabilities, means = _conditional_means(masses, values, low, high)
    cells, shares = _cells(np.append(low, high))
    steps = np.append(weights / probabilities, -weights / probabilities)
    cover = np.bincount(cells, steps, _CELLS).cumsum() - np.bincount(cells, steps * shares, _CELLS)
    return cross(values, masses * cover, values) - cross(means, weights)


class Imputation(NamedTuple):
    """The estimated density, and the quantities needed for the variance of the imputed means."""

    masses: Array  # The probabilities of the grid cells.
    heights: Array
    information: Array  # The information matrix of `heights`, including the prior.
    ranges: tuple[Array, Array, Array]  # The bounds and weights of the censored observations.

    @classmethod
    def fitted(cls, distances: ModeDistances, weights: Array) -> "Imputation":
        a, exact, ranged, low, high, sampled = distances
        mode_score = np.average(np.broadcast_to(a, exact.shape), weights=weights)
        total = weights.sum()
        of_ranges = weights[ranged]
        if sampled is not None:
            low, high = (np.concatenate(ends) for ends in zip((low, high), sampled, _EVERYWHERE))
            of_ranges = np.concatenate([of_ranges, -weights, [total]])
        of_exact = np.delete(weights, ranged) @ _bumps(np.delete(exact, ranged))
        bumps = _bumps(_MIDDLES)
        prior = np.eye(len(_CENTRES)) / _PRIOR_SD**2

        def density(heights: Array) -> tuple[Array, float]:
            masses = np.exp(bumps @ heights - (_MIDDLES + mode_score) ** 2 / 2)
            return masses / masses.sum(), float(np.log(masses.sum()))

        def objective(heights: Array) -> tuple[float, Array, Array]:
            masses, log_constant = density(heights)
            probabilities, means = _conditional_means(masses, bumps, low, high)
            mean = masses @ bumps
            value = of_exact @ heights - (total - of_ranges.sum()) * log_constant
            value += of_ranges @ np.log(probabilities) - heights @ prior @ heights / 2
            gradient = of_exact + of_ranges @ means - total * mean - prior @ heights
            # Observed information is complete information minus missing information (Louis 1982).
            complete = total * cross(bumps - mean, masses) + prior
            hessian = _missing_information(masses, bumps, low, high, of_ranges) - complete
            return value / total, gradient / total, hessian / total

        heights = maximize(objective, np.zeros(len(_CENTRES))).params
        information = -total * objective(heights)[2]
        return cls(density(heights)[0], heights, information, (low, high, of_ranges))

    def means(self, functions: Functions) -> "ImputedMeans":
        """The estimator of the sums of `functions` over all observations."""
        k = len(_CENTRES)
        values = np.column_stack([_bumps(_MIDDLES), functions(_MIDDLES)])
        rates = _missing_information(self.masses, values, *self.ranges)[:k, k:]
        sensitivity = np.linalg.solve(self.information, rates)
        return ImputedMeans(functions, self.masses, self.heights, sensitivity)


class ImputedMeans(NamedTuple):
    """Imputed functions of d, whose sum depends on the summed scores of `heights`."""

    functions: Functions
    masses: Array
    heights: Array
    sensitivity: Array

    def terms(self, distances: ModeDistances) -> Array:
        """Each observation's values or imputed means, plus its influence on the other means."""
        k = len(_CENTRES)
        _, exact, ranged, low, high, sampled = distances
        on_grid, values = (
            np.column_stack([_bumps(d), self.functions(d)]) for d in (_MIDDLES, exact)
        )
        values[ranged] = _conditional_means(self.masses, on_grid, low, high)[1]
        if sampled is not None:
            values += self.masses @ on_grid - _conditional_means(self.masses, on_grid, *sampled)[1]
        scores = values[:, :k] - self.masses @ on_grid[:, :k]
        return values[:, k:] + scores @ self.sensitivity

    @property
    def prior_term(self) -> Array:
        """The contribution of the prior to the sums."""
        return -self.heights @ self.sensitivity / _PRIOR_SD**2

    @property
    def prior_covariance(self) -> Array:
        """The covariance of the sums due to coefficients that the data do not identify."""
        return self.sensitivity.T @ self.sensitivity / _PRIOR_SD**2
