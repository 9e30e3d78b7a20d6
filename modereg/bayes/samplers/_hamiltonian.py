"""Hamiltonian Monte Carlo, for the Dirichlet-process mixture and the parametric families.

A leapfrog trajectory from a normal momentum is accepted with the probability
``min(1, exp(-change in energy))``. The tuning constants affect mixing, and never the posterior.
"""

from typing import Protocol

import numpy as np

from ..._typing import Array
from ._metropolis import adaptation_ends
from ._plan import Draws, Plan

_ACCEPTANCE = 0.8  # The target acceptance rate for tuning the step size, as in Stan.
# Trajectories are lengthened, by a factor of at most _LONGEST, until no coefficient's draws
# are more autocorrelated than this.
_AUTOCORRELATION = 0.6
_LONGEST = 4


class Smooth(Protocol):
    """A log posterior of several states at once. Their first `k` values are the coefficients."""

    k: int

    def __call__(self, states: Array) -> Array: ...

    def gradient(self, states: Array) -> Array: ...

    def rough_scales(self) -> Array:
        """Initial guesses of the posterior standard deviations, which the burn-in replaces."""

    def reported(self, states: Array) -> Array:
        """The quantities to store as a draw, for each state."""


class Hamiltonian:
    """Leapfrog trajectories of random length, in a metric given by a square root of its inverse."""

    def __init__(self, posterior: Smooth, states: Array, rng: np.random.Generator) -> None:
        self.posterior = posterior
        self.states = states
        self.rng = rng
        self.values = posterior(states)
        self.gradients = posterior.gradient(states)
        self._curvature = np.zeros((states.shape[1],) * 2)
        self._visits = 0
        self.root = np.diag(posterior.rough_scales())
        self.step = 0.2

    def advance(self, length: int, learn: bool = False) -> Array:
        """One trajectory in each chain; returns the probabilities of acceptance."""
        rng = self.rng
        chains = len(self.states)
        # Random sizes and lengths keep trajectories from returning to where they began.
        steps = self.step * rng.uniform(0.4, 1.3, (chains, 1))
        momenta = rng.standard_normal(self.states.shape)
        before = self.values - (momenta**2).sum(axis=1) / 2
        states = self.states.copy()
        momenta += steps / 2 * (self.gradients @ self.root)
        path = []
        for left in reversed(range(rng.integers((length + 1) // 2, length + length // 2 + 1))):
            states += steps * (momenta @ self.root.T)
            gradients = self.posterior.gradient(states)
            path.append(gradients)
            momenta += (steps if left else steps / 2) * (gradients @ self.root)
        values = self.posterior(states)
        change = np.nan_to_num(values - (momenta**2).sum(axis=1) / 2 - before, nan=-np.inf)
        acceptance = np.exp(np.minimum(change, 0))
        accepted = rng.random(chains) < acceptance
        for held, new in (
            (self.states, states),
            (self.values, values),
            (self.gradients, gradients),
        ):
            held[accepted] = new[accepted]
        # An accepted trajectory lies in the bulk of the posterior, so use all of it for the metric.
        if learn:
            visited = np.array(path)[:, accepted].reshape(-1, states.shape[1])
            self._curvature += visited.T @ visited
            self._visits += len(visited)
        return acceptance

    def adapt(self) -> None:
        """Match the metric to the posterior's mean curvature: the gradients' covariance."""
        old = np.linalg.inv(self.root @ self.root.T)
        # The old metric counts as this many points, to stabilise a short adaptation window.
        prior = 0.5 * len(old)
        curvature = (self._curvature + prior * old) / (self._visits + prior)
        self.root = np.linalg.cholesky(np.linalg.inv(curvature))
        self._curvature[:] = 0
        self._visits = 0


def _lengthening(points: Array) -> float:
    """The factor by which to lengthen trajectories, given the autocorrelation of the draws.

    With skewed disturbances, the intercept and the mixture weights form a long ridge in the
    posterior. Along it, the squared jump distance grows as the square of the trajectory length.
    """
    if len(points) < 20:
        return 1.0
    jumps = (np.diff(points, axis=0) ** 2).mean(axis=(0, 1))
    wanted = 2 * (1 - _AUTOCORRELATION) * points.var(axis=(0, 1))
    return float(np.sqrt(wanted / np.maximum(jumps, 1e-300)).max())


def sample_smooth(posterior: Smooth, starts: Array, plan: Plan, rng: np.random.Generator) -> Draws:
    """Draws from chains that begin at `starts`."""
    with np.errstate(all="ignore"):
        sampler = Hamiltonian(posterior, starts, rng)
    history = []
    ends = adaptation_ends(plan.burn)
    since = 0
    length = plan.thin
    for draw in range(1, plan.burn + plan.draws + 1):
        with np.errstate(all="ignore"):  # A trajectory that leaves the support is rejected.
            acceptance = sampler.advance(length, learn=draw <= plan.burn)
        if draw > plan.burn:
            yield posterior.reported(sampler.states)
            continue
        since += 1
        # Adjust the log step size towards the target acceptance rate, by decreasing amounts.
        factor = np.exp((acceptance.mean() - _ACCEPTANCE) / np.sqrt(since + 1))
        sampler.step = float(np.clip(sampler.step * factor, 0.02, 1.5))
        history.append(sampler.states[:, : posterior.k].copy())
        if draw in ends:
            sampler.adapt()
            if draw == max(ends):
                length = round(length * min(max(_lengthening(np.array(history)), 1), _LONGEST))
            history = []
            since = since // 2
        yield None
