"""A quantile with penalised smooth terms, by a smoothed check loss.

With the scale sigma(x) and the standardised residual ``z = (y - x'b) / sigma``, an observation's
loss is::

    sigma (level z + h log(1 + exp(-z / h))),

which is the check loss convolved with a logistic kernel (Fasiolo et al. 2021; Fernandes, Guerre and
Horta 2021). Smoothing would move the quantile. So `level` is not tau, but the smoothed rank of the
residuals' tau quantile, which removes that bias in a location-scale model.

The loss is not divided by sigma. That would be more efficient, but if the model is only
approximate, it would estimate other coefficients than an ordinary quantile regression does.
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
_MOST_LEVERAGE = 0.9
_ENOUGH_IN_KERNEL = 10  # As for the exact quantile, in `quantile._rules`.
_LEAST_KERNEL = 1e-4  # It keeps the Hessian regular if a rare category is far from the fit.
_MOST_ROUNDS = 6
_SETTLED = 0.7  # The loss is final once its width exceeds this share of the previous one.


class Linearisation(NamedTuple):
    """The loss around an estimate, for its covariance."""

    resid: Array  # Standardised, and each from a fit without its observation.
    scores: Array  # Of each observation, in its fitted value.
    curvatures: Array
    local: Expansion


class SmoothedLoss(NamedTuple):
    y: Array
    x: Array
    weights: Array
    scale: Array  # sigma(x).
    bandwidth: float  # h.
    level: Any  # One number, or one for each observation.
    # The means over all observations of the kernel, and of the squared unweighted score.
    density: float
    variance: float

    def take(self, rows: Array, weights: Array) -> "SmoothedLoss":
        return self._replace(
            y=self.y[rows], x=self.x[rows], weights=weights, scale=self.scale[rows]
        )

    def standardised(self, b: Array) -> Array:
        return (self.y - self.x @ b) / self.scale

    def scores(self, z: Array) -> Array:
        """Each observation's weighted score in its fitted value."""
        return self.weights * (self.level - special.expit(-z / self.bandwidth))

    def objective(self, b: Array) -> tuple[float, Array, Array]:
        """Minus the summed loss, with its gradient and Hessian."""
        z = self.standardised(b)
        losses = self.level * z + self.bandwidth * np.logaddexp(0, -z / self.bandwidth)
        kernel = np.maximum(_kernel(z, self.bandwidth), _LEAST_KERNEL * self.density)
        hessian = -cross(self.x, self.weights * kernel / self.scale)
        return -float((self.weights * self.scale) @ losses), self.scores(z) @ self.x, hessian

    def maximum(self, penalty: Array, start: Array, slack: float = 1.0) -> Optimum:
        unit = float(np.median(self.scale))  # Newton's tolerances need unit-free parameters.
        n = len(self.y)

        def objective(t: Array) -> tuple[float, Array, Array]:
            value, gradient, hessian = penalised(t * unit, *self.objective(t * unit), penalty)
            return value / (n * unit), gradient / n, hessian * unit / n

        optimum = maximize(objective, start / unit, max_step=10.0, slack=slack)
        return optimum._replace(params=optimum.params * unit)

    def left_out(self, b: Array, inverse: Array) -> tuple[Array, Array]:
        """Each standardised residual from a fit without its observation, and each leverage.

        The fit is drawn towards the observations, so its own residuals overstate their density.
        """
        z = self.standardised(b)
        pulls = quadratic_forms(self.x, inverse) / self.scale
        leverages = np.minimum(pulls * self.weights * self.density, _MOST_LEVERAGE)
        return z + pulls * self.scores(z) / (1 - leverages), leverages

    def linearised(self, b: Array, inverse: Array, dependence: Dependence) -> Linearisation:
        """Use each observation's own kernel and score where the data are dense.

        Where the fit depends on few observations, these are too noisy, and their means stand in.
        """
        x, h, weights = self.x, self.bandwidth, self.weights
        z, leverages = self.left_out(b, inverse)
        # The effective number of neighbours that lie within the kernel, whose width is 6 h.
        in_kernel = 6 * h * self.density / np.maximum(leverages, 1e-300)
        own = in_kernel / (in_kernel + _ENOUGH_IN_KERNEL)
        # In a tail, the kernel overstates the density. The bias of its log is proportional to the
        # squared bandwidth (Terrell and Scott 1980).
        kernel = _kernel(z, h)
        unsmoothed = min(weights @ kernel / (weights @ _kernel(z, np.sqrt(2) * h)), 1)
        densities = unsmoothed * (own * kernel + (1 - own) * self.density)
        curvatures = weights * densities / self.scale
        scores = self.scores(z)
        squares = own * scores**2 + (1 - own) * weights**2 * self.variance
        scores = np.copysign(np.sqrt(squares / (1 - leverages)), scores)
        local = Expansion(b, scores @ x, cross(x, curvatures), cross(x, scores**2))
        local = dependence(local, lambda rows: x[rows] * scores[rows, None])
        return Linearisation(z, scores, curvatures, local)


def _kernel(z: Array, bandwidth: float) -> Array:
    below = special.expit(-z / bandwidth)
    return below * (1 - below) / bandwidth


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
        shift = quantile(z, tau, self.weights)
        below = special.expit((shift - z) / bandwidth)
        level = mean(below, self.weights)
        density = mean(_kernel(z - shift, bandwidth), self.weights)
        variance = mean((below - level) ** 2, self.weights)
        loss = SmoothedLoss(
            self.y, self.x, self.weights, scale, bandwidth, level, density, variance
        )
        return loss, pilot.params + shift * self.inverse @ ((self.weights * scale) @ self.x)

    def _choose(self, loss: SmoothedLoss, start: Array, is_pilot: bool) -> Shrinkage:
        """Choose the penalties from the expected Hessian and meat, which have no kernel noise."""
        x, weights = self.x, self.weights
        information = cross(x, weights * loss.density / loss.scale)
        meat = loss.variance * self.least_squares.squares

        def at(b: Array) -> Expansion:
            scores = loss.scores(loss.standardised(b))
            local = Expansion(b, scores @ x, information, meat)
            return self.dependence(local, lambda rows: x[rows] * scores[rows, None])

        def maximum(penalty: Array, guess: Array) -> Expansion:
            return at(loss.maximum(penalty, guess, _ROUGH).params)

        return choose_penalties(self.curves, at(start), maximum, *[ROUGHLY] * is_pilot)

    def fit(self, tau: float) -> tuple[SmoothedLoss, Shrinkage]:
        """Alternate between the fit and its loss, until the residuals no longer shrink."""
        pilot, previous = self.first, np.inf
        for number in range(_MOST_ROUNDS):
            loss, start = self._loss(pilot, tau)
            width = loss.bandwidth * np.median(loss.scale)
            if width > _SETTLED * previous or number == _MOST_ROUNDS - 1:
                break
            fit = self._choose(loss, start, is_pilot=True)
            resid = loss.left_out(fit.params, fit.inverse)[0] * loss.scale
            pilot, previous = Pilot(fit.params, resid, loss.scale, fit.hat.trace()), width
        return loss, self._choose(loss, start, is_pilot=False)
