"""The influence function of the quantile regression estimates, from the estimating equations."""

from dataclasses import replace

import numpy as np

from .._typing import Array
from ._equations import Moments, Pooled
from ._estimator import Estimate, Target
from ._profile import FitAtTau, tau_influence


class Linearisation:
    """The linearisation of a fit with sigma > 0, in original units. A tau on a bound is fixed."""

    def __init__(
        self,
        estimate: Estimate,
        sigma: float,
        moments: Moments,
        transform: Array,
        with_tau: bool,
        target: Target,
        fit_at: FitAtTau,
    ) -> None:
        """`transform` undoes the whitening. `with_tau` is as in `Estimate.params`."""
        self.estimate = estimate
        self.sigma = sigma
        self.moments = moments
        self.with_tau = with_tau
        self.target = target
        self._fit_at = fit_at

        k = len(transform)
        # The Jacobian of the reported parameters with respect to those of `moments`.
        self.units = np.zeros((k + with_tau + 1, k + moments.free_tau + 1))
        self.units[:k, :k] = transform * sigma
        self.units[k, k] = moments.free_tau
        self.units[-1, -1] = sigma

        fixed = moments.bread()
        self.from_tau: Array | float = 0.0  # The term that estimating tau adds to the bread.
        self.excess: Array | float = 0.0  # The covariance from nonlinearity in tau.
        if moments.free_tau:
            assert isinstance(target, tuple)
            part = tau_influence(moments, fixed, fit_at, target)
            self.from_tau = part.bread
            self.excess = self.units[:, :k] @ part.excess @ self.units[:, :k].T
            if part.fitted_rates is not None:
                self.moments = replace(moments, fitted_rates=part.fitted_rates)
        self.bread = self.units @ (fixed + self.from_tau)

    def bound_error(self) -> float | None:
        """The standard error of logit(tau) if it were unconstrained; negative at an upper bound."""
        bounds = self.target
        if self.moments.free_tau or not isinstance(bounds, tuple):
            return None
        free = replace(self.moments, free_tau=True)
        error = tau_influence(free, free.bread(), self._fit_at, bounds).logit_error
        return error if self.estimate.tau == bounds[0] else -error

    def textbook(self) -> Pooled:
        """The linearisation for quantreg's covariances, which scale observations by weights."""
        moments = self.moments
        squares = None if moments.weights is None else moments.weights**2
        return moments.pooled(self.bread)._replace(weights=squares, tau=moments.tau)

    def pooled(self, regressors: Array) -> Pooled:
        """The linearisation when all observations have the same density at the quantile.

        Any fixed effects are partialled out of `regressors` by least squares, without density
        weights.
        """
        alike = replace(self.moments, instruments=regressors, density=self.moments.kernel)
        return alike.pooled(self.units @ (alike.bread(pooled=True) + self.from_tau))
