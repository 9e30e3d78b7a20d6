"""The estimating equations of ZQR and their Jacobian (Bera et al. 2010, section 3).

Residuals are in units of sigma here, and the parameters are ``(beta / sigma, tau, log sigma)``
with beta in whitened coordinates, so the Jacobian does not depend on any units.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._typing import Array
from ..inference._equations import Equations, outer_products
from ..numerics._designs import DENSITIES, DenseDesign
from ..numerics._linalg import cross, invert
from ..numerics._statistics import mean
from ._concentrated import Concentrated
from ._density import density_at_zero


def residuals(y: Array, x: Array, beta: Array) -> Array:
    """Residuals, with those that are within rounding error of zero set exactly to zero."""
    resid = y - x @ beta
    sizes = np.abs(x[:: 1 + len(x) // 1000]).max(axis=0) @ np.abs(beta)
    # Screen with a loose bound first, so that the exact bound is needed for few observations.
    close = (np.abs(resid) < 1e-10 * sizes).nonzero()[0]
    rounding = 2e-14 * (np.abs(y[close]) + np.abs(x[close]) @ np.abs(beta))
    resid[close[np.abs(resid[close]) <= rounding]] = 0
    return resid


def check_loss(resid: Array, tau: float) -> Array:
    """Koenker and Bassett's check loss of each residual."""
    return resid * (tau - (resid < 0))


def with_floor(density: Array) -> Array:
    """Bound densities away from zero, so that no fixed-effect group causes a division by zero."""
    return np.maximum(density, 1e-9 * density.mean())


def quantile_scores(resid: Array, tau: float) -> Array:
    """The subgradient of the check loss.

    A zero residual counts as in the tail nearer to the quantile, which widens the intervals.
    """
    return tau - (resid <= 0 if tau <= 0.5 else resid < 0)


def mean_loss(resid: Array, tau: float, weights: Array | None) -> float:
    """The mean check loss, which is the maximum-likelihood sigma for these residuals."""
    return float(mean(check_loss(resid, tau), weights))


def profile_loglike(rows: int, tau: float, sigma: Any) -> Any:
    """The asymmetric Laplace log-likelihood where sigma is the mean check loss."""
    return rows * (np.log(tau * (1 - tau) / sigma) - 1)


def tau_score(resid: Array, tau: float, weights: Array | None) -> float:
    """The mean score of tau, with sigma concentrated out."""
    resid = resid if weights is None else resid * weights
    return float((1 - 2 * tau) / (tau * (1 - tau)) - resid.sum() / check_loss(resid, tau).sum())


def mean_regression(
    y: Array, x: Array, instruments: Array, weights: Array | None
) -> tuple[Array, Equations]:
    """The coefficients and equations of least squares, or of its just-identified IV form."""
    weighted = instruments if weights is None else instruments * weights[:, None]
    bread = np.linalg.inv(weighted.T @ x)
    beta = bread @ (y @ weighted)
    resid = y - x @ beta
    return beta, Equations(lambda rows: weighted[rows] * resid[rows, None], bread)


class Pooled(NamedTuple):
    """Influence functions ``bread @ (design * parts[which])``, whose factors are independent."""

    bread: Array
    design: Array
    parts: Array  # Functions of the residuals. The first is the subgradient of the check loss.
    which: list[int]
    weights: Array | None
    tau: float | None = None  # If given, the score's theoretical variance replaces its sample one.

    def _part_moments(self, other: "Pooled") -> Array:
        total = len(self.parts) if self.weights is None else self.weights.sum()
        moments = cross(self.parts, self.weights, other.parts) / total
        if self.tau is not None and other.tau is not None:
            moments[0, 0] = min(self.tau, other.tau) - self.tau * other.tau
        return moments

    def covariance(self, other: "Pooled") -> Array:
        """The covariance of these estimates with those of `other`, which can be the same fit."""
        moments = self._part_moments(other)[np.ix_(self.which, other.which)]
        return (
            self.bread @ (moments * cross(self.design, self.weights, other.design)) @ other.bread.T
        )

    def with_scores(self) -> tuple[Array, Array]:
        """The variance of each observation's score, and its covariance with the estimates."""
        weights = np.ones(len(self.parts)) if self.weights is None else self.weights
        moments = self._part_moments(self)[0]
        paired = (self.design * moments[self.which]) @ self.bread.T
        return weights * moments[0], weights[:, None] * paired


@dataclass
class Moments:
    """The moment conditions at an estimate. Exogenous regressors are their own `instruments`."""

    instruments: Array
    resid: Array
    weights: Array | None
    tau: float
    free_tau: bool
    density: tuple[Array, float] | None = None  # The output of `density_at_zero`, if known.
    # With fixed effects: the derivative of each fitted value with respect to tau. It accounts for
    # the estimation of the fixed effects in the equation for tau.
    fitted_rates: Array | None = None
    slopes: Concentrated | None = None  # In a short panel, these replace the slopes' equations.

    exogenous: ClassVar[bool] = True

    @cached_property
    def kernel(self) -> tuple[Array, float]:
        if self.density is not None:
            return self.density
        # Induced smoothing is not used with instruments: the standard error of a fitted value then
        # reflects their weakness and not the dispersion of the disturbances.
        design = DenseDesign(self.instruments.T)
        return density_at_zero(self.resid, self.tau, self.weights, design, self.exogenous)

    @property
    def bandwidth(self) -> float:
        return self.kernel[1]

    def _weighted(self, values: Array, rows: slice = slice(None)) -> Array:
        return values if self.weights is None else values * self.weights[rows]

    def quantile_scores(self, rows: slice) -> Array:
        """The factor of the instruments in the coefficients' equations."""
        return quantile_scores(self.resid[rows], self.tau)

    def _parts(self, rows: slice) -> list[Array]:
        """The scalar factor of each equation."""
        resid = self.resid[rows]
        tau = self.tau
        parts = [self.quantile_scores(rows)]
        if self.free_tau:
            parts.append((1 - 2 * tau) / (tau * (1 - tau)) - resid)
        return [*parts, check_loss(resid, tau) - 1]

    def scores(self, rows: slice) -> Array:
        """The weighted estimating functions of the observations in `rows`."""
        first, *rest = (self._weighted(part, rows) for part in self._parts(rows))
        if self.fitted_rates is not None:
            rest[0] = rest[0] + first * self.fitted_rates[rows]
        k = self.instruments.shape[1]
        scores = np.empty((k + len(rest), len(first)))
        np.multiply(self.instruments[rows].T, first, out=scores[:k])
        scores[k:] = rest
        if self.slopes is not None:
            scores[self.slopes.columns] = self.slopes.scores[:, rows]
        return scores.T

    @cached_property
    def meat(self) -> Array:
        """The sum of the scores' outer products."""
        return outer_products(self.scores, len(self.resid))

    def pooled(self, bread: Array) -> Pooled:
        """The linearisation with this `bread`, for disturbances independent of the regressors."""
        n, k = self.instruments.shape
        parts = np.column_stack(self._parts(slice(None)))
        which = [0] * k + list(range(1, parts.shape[1]))
        design = np.column_stack([self.instruments, np.ones((n, parts.shape[1] - 1))])
        if self.fitted_rates is not None:
            which.append(0)
            design = np.column_stack([design, self.fitted_rates])
            bread = np.column_stack([bread, bread[:, k]])
        return Pooled(bread, design, parts, which, self.weights)

    def jacobian(self, pooled: bool = False) -> Array:
        """The Jacobian of the summed equations. `pooled` assumes a common density."""
        n, k = self.instruments.shape
        tau = self.tau
        density = self._weighted(self.kernel[0])
        near = np.flatnonzero(density != 0)
        jacobian = np.zeros((k + 1 + self.free_tau,) * 2)
        if pooled:
            jacobian[:k, :k] = -cross(self.instruments, self.weights) * density.mean()
        else:
            jacobian[:k, :k] = -cross(self.instruments[near], density[near])
        if self.slopes is not None:
            columns = self.slopes.columns
            jacobian[columns] = 0
            jacobian[np.ix_(columns, columns)] = -self.slopes.hessian
        jacobian[-1, -1] = -n
        if not self.free_tau:
            return jacobian
        jacobian[:k, k] = jacobian[k, :k] = self._weighted(np.ones(n)) @ self.instruments
        jacobian[k, k] = -n * (1 - 2 * tau * (1 - tau)) / (tau * (1 - tau)) ** 2
        jacobian[k, k + 1] = jacobian[k + 1, k] = self._weighted(self.resid).sum()
        return jacobian

    def bread(self, pooled: bool = False) -> Array:
        """Minus the inverse Jacobian with tau held fixed; a free tau gets zeros."""
        jacobian = -self.jacobian(pooled)
        if not self.free_tau:
            return invert(jacobian, DENSITIES)
        k = self.instruments.shape[1]
        rest = np.ix_(*[[*range(k), k + 1]] * 2)
        bread = np.zeros_like(jacobian)
        bread[rest] = invert(jacobian[rest], DENSITIES)
        return bread
