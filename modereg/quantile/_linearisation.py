"""The influence function of a quantile's parameters, from its estimating equations."""

from dataclasses import replace

import numpy as np

from .._typing import Array
from ._equations import Moments, Pooled
from ._estimator import Estimate, Target
from ._profile import FitAtTau, tau_influence


class Linearisation:
    """The linearisation of an inexact fit, in the user's units. A tau on a bound stays there."""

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
        """`transform` maps whitened coefficients to the user's. `with_tau` is as in `params`."""
        self.estimate = estimate
        self.sigma = sigma
        self.moments = moments
        self.with_tau = with_tau
        self.target = target
        self._fit_at = fit_at

        k = len(transform)
        # The derivative of the reported parameters in those of `moments`.
        self.units = np.zeros((k + with_tau + 1, k + moments.free_tau + 1))
        self.units[:k, :k] = transform * sigma
        self.units[k, k] = moments.free_tau
        self.units[-1, -1] = sigma

        fixed = moments.bread()
        self.from_tau: Array | float = 0.0  # What estimating tau adds to the bread.
        self.excess: Array | float = 0.0  # A covariance that the linearisation misses.
        if moments.free_tau:
            assert isinstance(target, tuple)
            part = tau_influence(moments, fixed, fit_at, target)
            self.from_tau = part.bread
            self.excess = self.units[:, :k] @ part.excess @ self.units[:, :k].T
            if part.fitted_rates is not None:
                self.moments = replace(moments, fitted_rates=part.fitted_rates)
        self.bread = self.units @ (fixed + self.from_tau)

    def bound_error(self) -> float | None:
        """For a tau on its bound: its logit's standard error if it were free, signed inwards."""
        bounds = self.target
        if self.moments.free_tau or not isinstance(bounds, tuple):
            return None
        free = replace(self.moments, free_tau=True)
        error = tau_influence(free, free.bread(), self._fit_at, bounds).logit_error
        return error if self.estimate.tau == bounds[0] else -error

    def textbook(self) -> Pooled:
        """The linearisation of quantreg's covariances, in which the weights multiply the rows."""
        moments = self.moments
        squares = None if moments.weights is None else moments.weights**2
        return moments.pooled(self.bread)._replace(weights=squares, tau=moments.tau)

    def pooled(self, regressors: Array) -> Pooled:
        """The linearisation under one density for all observations.

        Any fixed effects are partialled out of `regressors` by least squares, without a density.
        """
        alike = replace(self.moments, instruments=regressors, density=self.moments.kernel)
        return alike.pooled(self.units @ (alike.bread(pooled=True) + self.from_tau))
