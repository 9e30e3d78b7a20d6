"""The kernel mode criterion, its bandwidth and its global maximum.

The estimate maximises ``mean(K((y - x'b) / h))`` (Kemp and Santos Silva 2012; Yao and Li 2014).
Each kernel K below gives its value and two derivatives.
"""

import functools
from dataclasses import dataclass

import numpy as np

from .._errors import FitError
from .._typing import Array
from ..numerics._linalg import cross
from ..numerics._statistics import QUADRATIC_WIDTH, effective_rows, mad, quantile, spread
from ..optimize._peaks import IndexProblem, LocalMaxima, search, thinned
from ..optimize._steps import search_steps


def _gaussian(z: Array, _: Array) -> tuple[Array, Array, Array]:
    square = z * z
    # The cap at 24 bandwidths avoids underflow.
    value = np.exp(np.maximum(-0.5 * square, -300)) * (2 * np.pi) ** -0.5
    return value, -z * value, (np.minimum(square, 600) - 1) * value


def _quadratic(z: Array, _: Array) -> tuple[Array, Array, Array]:
    bend = -1.5 * (np.abs(z) < 1)
    return 0.75 * np.maximum(1 - z * z, 0), z * bend, bend


KERNELS = {"gaussian": _gaussian, "quadratic": _quadratic}
# Bandwidths that give equivalent smoothing. For the last two kernels they are half-widths.
EQUIVALENT = {
    "gaussian": 1.0,
    "quadratic": QUADRATIC_WIDTH,
    "rectangular": (9 * np.sqrt(np.pi)) ** 0.2,
}


def default_rule(deviation: float, rows: float) -> float:
    """Kemp and Santos Silva's (2012) bandwidth, given the median absolute deviation."""
    return 1.6 * deviation * rows**-0.143


@dataclass
class KernelProblem:
    """A response and a whitened design, with coefficients measured from the median regression."""

    y: Array
    x: Array
    weights: Array | None

    def __post_init__(self) -> None:
        self.shares = (
            np.full(len(self.y), 1 / len(self.y))
            if self.weights is None
            else self.weights / self.weights.sum()
        )
        self.level = self.shares @ self.x  # The coefficients that raise every fitted value by one.
        self.least_squares = (self.shares * self.y) @ self.x
        self.origin = self._median_fit()
        self.resid = self.y - self.x @ self.origin

    def _median_fit(self) -> Array:
        """An approximate median regression by reweighted least squares, robust to outliers in y."""
        rows = thinned(len(self.y))
        x = self.x[rows]
        y = self.y[rows]
        shares = self.shares[rows]
        point = self.least_squares
        # Weights of 1 / |residual| turn least squares into least absolute deviations. It is only a
        # start, so residuals are resolved to a tenth of their median size.
        for _ in range(60):
            resid = y - x @ point
            floor = 0.1 * quantile(np.abs(resid), 0.5, shares)
            if not floor > 0:
                break
            pull = shares / np.maximum(np.abs(resid), floor)
            step = np.linalg.lstsq(cross(x, pull), (pull * resid) @ x, rcond=1e-12)[0]
            point = point + step
            if np.linalg.norm(step) < 0.2 * floor:
                break
        return point

    def _checked(self, scale: float) -> float:
        if not scale > 1e-12 * np.median(np.abs(self.y)):
            raise FitError(
                "Half or more of the residuals are equal (ties or an exact fit), so the rule "
                "gives a bandwidth of zero. Kernel mode regression needs a continuous response. "
                "To fit the model anyway, pass a bandwidth."
            )
        return scale

    @functools.cached_property
    def _default_scale(self) -> float:
        scale = mad(self.y - self.x @ self.least_squares, self.weights)
        resistant = mad(self.resid, self.weights)
        # The two scales are close, unless gross outliers distort the least-squares fit.
        tilted = scale > 1.5 * resistant > 1e-12 * np.median(np.abs(self.y))
        return resistant if tilted else scale

    def default_bandwidth(self, checked: bool = True) -> float:
        """The bandwidth by `default_rule`. Unless it is `checked`, ties can make it 0."""
        scale = self._checked(self._default_scale) if checked else self._default_scale
        return default_rule(scale, len(self.y))

    def plugin_bandwidth(self) -> float:
        """The bandwidth that minimises the asymptotic mean squared error (Yao and Li 2014).

        The rule assumes that the disturbances are independent of the regressors. It divides by the
        squared third derivative of their density at the mode, which is zero under symmetry. The
        variance of the estimated derivative is therefore added to its square, and the bandwidth is
        capped at the scale of the disturbances.
        """
        n = effective_rows(len(self.y), self.weights)
        # 1.4826 mad is the standard deviation of normal disturbances.
        scale = self._checked(1.4826 * mad(self.resid, self.weights))
        # 1.08 = 1.6 / 1.4826: the default rule, on residuals that outliers cannot move.
        pilot = self.maximize("gaussian", 1.08 * scale * n**-0.143, effort=8).points[0]
        resid = (self.resid - self.x @ pilot) / scale
        # The best rate for estimating a density's third derivative.
        width = n ** (-1 / 11)
        z = np.clip(resid / width, -30, 30)
        kernel = _gaussian(z, z)[0]
        density = self.shares @ kernel / width
        terms = (z**3 - 3 * z) * kernel / width**4
        third = self.shares @ terms
        square = third**2 + self.shares @ (terms - third) ** 2 / n
        # h^7 = 3 k f R / (n f'''^2), where R = 1 / (4 sqrt(pi)) is the integral of K'^2.
        best = (3 * self.x.shape[1] * density / (4 * np.sqrt(np.pi) * square * n)) ** (1 / 7)
        return scale * min(float(best), 1.0)

    def criterion(self, kernel: str) -> IndexProblem:
        return IndexProblem(KERNELS[kernel], self.x, -self.resid, self.resid, self.shares)

    def starts(self) -> Array:
        """Starting values: the median regression with several intercepts, and least squares."""
        shifts = quantile(self.resid, [0.1, 0.3, 0.7, 0.9], self.weights)
        return np.vstack([np.outer([0, *shifts], self.level), self.least_squares - self.origin])

    def _fullest_window(self, h: float, effort: int) -> LocalMaxima:
        """Maximise Lee's (1989) criterion, the share of observations in the window.

        Each observation contributes a step up where it enters the window, and a step down where it
        leaves.
        """
        start = self.maximize("gaussian", h / EQUIVALENT["rectangular"], effort).points[0]
        offset = np.concatenate([h - self.resid, -h - self.resid])
        gains = np.concatenate([self.shares, -self.shares])
        point, share = search_steps(np.vstack([self.x, self.x]), offset, gains, start, h / 4, 2 * h)
        return LocalMaxima(point[None], np.array([share / 2]), np.array([True]))

    def maximize(self, kernel: str, h: float, effort: int = 16) -> LocalMaxima:
        if kernel == "rectangular":
            return self._fullest_window(h, effort)
        wide = max(spread(self.resid, self.weights) * EQUIVALENT[kernel], h)
        # The quadratic kernel has many small local maxima, so it needs more starting values.
        effort *= 1 if kernel == "gaussian" else 4
        return search(self.criterion(kernel), self.starts(), h, wide, effort)

    def curvature(self, kernel: str, point: Array, h: float) -> Array:
        """Minus the Jacobian of the estimating equations."""
        if kernel == "gaussian":
            return -self.criterion(kernel).hessian(point, h)
        # The quadratic kernel's score jumps at the window's edges. A wide central difference
        # takes in the density there, which Lee's (1993) covariance needs.
        z = (self.x @ point - self.resid) / h
        step = 0.5
        slopes = (_quadratic(z - step, z)[1] - _quadratic(z + step, z)[1]) / (2 * step)
        return cross(self.x, self.shares * slopes) / h**2
