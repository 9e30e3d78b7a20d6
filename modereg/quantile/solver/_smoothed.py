"""A quantile with penalised smooth terms, by a smoothed check loss.

With the standardised residual ``z = (y - x'b) / sigma(x)``, an observation's loss is::

    level z + h log(1 + exp(-z / h)),

which is the check loss convolved with a logistic kernel (Fasiolo et al. 2021; Fernandes, Guerre and
Horta 2021). Smoothing would move the quantile. So `level` is not tau, but the smoothed rank of the
residuals' tau quantile, which removes that bias in a location-scale model.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._errors import FitError
from ..._typing import Array
from ...numerics._linalg import cross, quadratic_forms
from ...numerics._statistics import effective_rows, mean, quantile, typical_deviation
from ...optimize._newton import Optimum, maximize
from ...optimize._penalties import (
    ROUGHLY,
    Dependence,
    Expansion,
    Penalised,
    Shrinkage,
    SmoothLeastSquares,
    choose_penalties,
    penalised,
)

_LOGISTIC = np.sqrt(3) / np.pi  # The scale of a logistic kernel with unit standard deviation.
_WINSOR = 5.0  # As in `numerics._scale`.
_ROUGH = 3000.0  # The slack of a maximum while the penalties are being chosen.
_LEAST_KERNEL = 1e-6  # It keeps the Hessian regular if a rare category is far from the fit.
_MOST_ROUNDS = 6
_SETTLED = 0.7  # The loss is final once its width exceeds this share of the previous one.


class SmoothedLoss(NamedTuple):
    y: Array
    x: Array
    weights: Array
    scale: Array  # sigma(x).
    bandwidth: float  # h.
    level: Any  # One number, or one for each observation.

    def take(self, rows: Array, weights: Array) -> "SmoothedLoss":
        return self._replace(
            y=self.y[rows], x=self.x[rows], weights=weights, scale=self.scale[rows]
        )

    def standardised(self, b: Array) -> Array:
        return (self.y - self.x @ b) / self.scale

    def derivatives(self, z: Array) -> tuple[Array, Array]:
        """Each observation's weighted score and curvature in its fitted value."""
        below = special.expit(-z / self.bandwidth)
        scores = self.weights * (self.level - below) / self.scale
        kernel = np.maximum(below * (1 - below), _LEAST_KERNEL) / self.bandwidth
        return scores, self.weights * kernel / self.scale**2

    def objective(self, b: Array) -> tuple[float, Array, Array]:
        """Minus the summed loss, with its gradient and Hessian."""
        z = self.standardised(b)
        losses = self.level * z + self.bandwidth * np.logaddexp(0, -z / self.bandwidth)
        scores, curvatures = self.derivatives(z)
        return -float(self.weights @ losses), scores @ self.x, -cross(self.x, curvatures)

    def expansion(self, b: Array, dependence: Dependence, z: Array | None = None) -> Expansion:
        """The expansion at `b`, from its standardised residuals or from others, `z`."""
        x = self.x
        scores, curvatures = self.derivatives(self.standardised(b) if z is None else z)
        local = Expansion(b, scores @ x, cross(x, curvatures), cross(x, scores**2))
        return dependence(local, lambda rows: x[rows] * scores[rows, None])

    def unsmoothed_share(self, z: Array) -> float:
        """The density of z at zero over its kernel estimate, if that is too high, as in a tail.

        The bias of the estimate's log is proportional to the squared bandwidth (Terrell and Scott
        1980).
        """
        wider = self._replace(bandwidth=np.sqrt(2) * self.bandwidth)
        own, of_wider = (loss.derivatives(z)[1] @ self.scale**2 for loss in (self, wider))
        return min(own / of_wider, 1.0)

    def maximum(self, penalty: Array, start: Array, slack: float = 1.0) -> Optimum:
        unit = float(np.median(self.scale))  # Newton's tolerances need unit-free parameters.
        n = len(self.y)

        def objective(t: Array) -> tuple[float, Array, Array]:
            value, gradient, hessian = penalised(t * unit, *self.objective(t * unit), penalty)
            return value / n, gradient * unit / n, hessian * unit**2 / n

        optimum = maximize(objective, start / unit, max_step=10.0, slack=slack)
        return optimum._replace(params=optimum.params * unit)

    def left_out(self, b: Array, inverse: Array) -> Array:
        """Each standardised residual from a fit without its observation, by one Newton step.

        The fit is drawn towards the observations, so its own residuals overstate their density.
        """
        z = self.standardised(b)
        scores, curvatures = self.derivatives(z)
        variances = quadratic_forms(self.x, inverse)
        return z + variances * scores / self.scale / np.maximum(1 - variances * curvatures, 0.1)


def _scale(resid: Array, previous: Array, least_squares: SmoothLeastSquares) -> Array:
    """A smooth regression of the log absolute residuals, as in Harvey (1976)."""
    sizes = np.abs(resid) / previous
    usual = quantile(sizes, 0.5, least_squares.weights) or sizes.mean()
    logs = np.log(previous * np.clip(sizes, usual / _WINSOR, usual * _WINSOR))
    fitted = least_squares.x @ least_squares(logs).params
    return np.exp(np.clip(fitted, logs.min(), logs.max()))


def _bandwidth(z: Array, weights: Array, tau: float, edf: float) -> float:
    """The rate of He, Pan, Tan and Zhou (2023), times the dispersion of z near its quantile.

    That dispersion is the standard deviation of a normal distribution with the same density there.
    """
    n = effective_rows(len(z), weights)
    rate = ((edf + np.log(n)) / n) ** 0.4
    for reach in (2 * rate, 4 * rate, 8 * rate, 10.0):  # Ties can fill a narrow range.
        low, high = quantile(
            z, special.ndtr(special.ndtri(tau) + np.array([-reach, reach])), weights
        )
        if high > low:
            break
    return _LOGISTIC * rate * (high - low) / (2 * reach)


def smoothed_rank(z: Array, weights: Array, tau: float, bandwidth: float) -> float:
    """The level at which the smoothed loss of z is least at its tau quantile."""
    return float(mean(special.expit((quantile(z, tau, weights) - z) / bandwidth), weights))


class Pilot(NamedTuple):
    """A fit whose residuals give the scale, the bandwidth and the level of the next loss."""

    params: Array
    resid: Array
    scale: Array
    edf: float


class SmoothQuantiles:
    """The smooth quantiles of one response."""

    def __init__(
        self,
        y: Array,
        x: Array,
        weights: Array,
        curves: Sequence[Penalised],
        dependence: Dependence,
    ) -> None:
        self.y, self.x, self.weights, self.curves = y, x, weights, curves
        self.dependence = dependence
        self.least_squares = SmoothLeastSquares(curves, x, weights, dependence)
        # Winsorising keeps an outlier from bending the first curve.
        first = self.least_squares(np.clip(y, *quantile(y, [0.01, 0.99], weights)))
        resid = y - x @ first.params
        if typical_deviation(resid) < 1e-9 * typical_deviation(y):
            raise FitError("The regressors fit the response exactly (a perfect fit).")
        self.inverse = first.inverse
        scale = _scale(resid, np.ones(len(y)), self.least_squares)
        self.first = Pilot(first.params, resid, scale, first.hat.trace())

    def _loss(self, pilot: Pilot, tau: float) -> tuple[SmoothedLoss, Array]:
        """The loss that suits the pilot's residuals, and the pilot shifted to its quantile."""
        scale = _scale(pilot.resid, pilot.scale, self.least_squares)
        z = pilot.resid / scale
        bandwidth = _bandwidth(z, self.weights, tau, pilot.edf)
        level = smoothed_rank(z, self.weights, tau, bandwidth)
        loss = SmoothedLoss(self.y, self.x, self.weights, scale, bandwidth, level)
        shift = quantile(z, tau, self.weights)
        return loss, pilot.params + shift * self.inverse @ ((self.weights * scale) @ self.x)

    def _choose(self, loss: SmoothedLoss, start: Array, is_pilot: bool) -> Shrinkage:
        def maximum(penalty: Array, guess: Array) -> Expansion:
            return loss.expansion(loss.maximum(penalty, guess, _ROUGH).params, self.dependence)

        first = loss.expansion(start, self.dependence)
        return choose_penalties(self.curves, first, maximum, *[ROUGHLY] * is_pilot)

    def fit(self, tau: float) -> tuple[SmoothedLoss, Shrinkage]:
        """Alternate between the fit and its loss, until the residuals no longer shrink."""
        pilot, previous = self.first, np.inf
        for number in range(_MOST_ROUNDS):
            loss, start = self._loss(pilot, tau)
            width = loss.bandwidth * np.median(loss.scale)
            if width > _SETTLED * previous or number == _MOST_ROUNDS - 1:
                break
            fit = self._choose(loss, start, is_pilot=True)
            resid = loss.left_out(fit.params, fit.inverse) * loss.scale
            pilot, previous = Pilot(fit.params, resid, loss.scale, fit.hat.trace()), width
        return loss, self._choose(loss, start, is_pilot=False)
