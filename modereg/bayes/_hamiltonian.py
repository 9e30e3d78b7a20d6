"""Hamiltonian Monte Carlo for the Dirichlet-process mixture."""

import numpy as np

from ..base._typing import Array
from ._dirichlet import Mixture
from ._metropolis import adaptation_ends
from ._setting import Draws, Plan

_ACCEPTANCE = 0.8


class Hamiltonian:
    """Leapfrog trajectories of random length, in a metric given by a square root of its inverse."""

    def __init__(self, mixture: Mixture, states: Array, rng: np.random.Generator) -> None:
        self.mixture, self.states, self.rng = mixture, states, rng
        self.values, self.gradients = mixture(states)
        n, k = len(mixture.setting.resid), mixture.k
        scales = [1 / np.sqrt(n)] * k + [
            np.sqrt(mixture.latent / (n + mixture.latent))
        ] * mixture.latent
        self.root, self.step = np.diag(scales), 0.2

    def advance(self, length: int) -> Array:
        """One trajectory in each chain; returns the probabilities of acceptance."""
        rng, chains = self.rng, len(self.states)
        steps = self.step * rng.uniform(0.4, 1.3, (chains, 1))
        momenta = rng.standard_normal(self.states.shape)
        before = self.values - (momenta**2).sum(axis=1) / 2
        states = self.states.copy()
        momenta += steps / 2 * (self.gradients @ self.root)
        for left in reversed(range(rng.integers((length + 1) // 2, length + length // 2 + 1))):
            states += steps * (momenta @ self.root.T)
            values, gradients = self.mixture(states, value=not left)
            momenta += (steps if left else steps / 2) * (gradients @ self.root)
        change = np.nan_to_num(values - (momenta**2).sum(axis=1) / 2 - before, nan=-np.inf)
        chances = np.exp(np.minimum(change, 0))
        accepted = rng.random(chains) < chances
        for own, new in ((self.states, states), (self.values, values), (self.gradients, gradients)):
            own[accepted] = new[accepted]
        return chances

    def adapt(self, gradients: Array) -> None:
        """Match the metric to the posterior's mean curvature, which is the gradients' covariance.

        The roots' signs are arbitrary, so only the coefficients' block has correlations.
        """
        k, rows = self.mixture.k, gradients.reshape(-1, gradients.shape[-1])
        old = np.linalg.inv(self.root @ self.root.T)
        curvature = (rows.T @ rows + 10 * k * old) / (len(rows) + 10 * k)
        self.root = np.diag(np.diag(curvature) ** -0.5)
        self.root[:k, :k] = np.linalg.cholesky(np.linalg.inv(curvature[:k, :k]))


def sample_mixture(mixture: Mixture, plan: Plan, rng: np.random.Generator) -> Draws:
    """Draws of the coefficients, and of the probability that an error is negative."""
    setting = mixture.setting
    with np.errstate(all="ignore"):
        starts = setting.starts(plan.chains, 0.5 * len(setting.resid) ** -0.2, mixture.prior, rng)
        sampler = Hamiltonian(mixture, mixture.start(starts), rng)
    history, ends, since = [], adaptation_ends(plan.burn), 0
    for draw in range(1, plan.burn + plan.draws + 1):
        with np.errstate(all="ignore"):  # A trajectory that leaves the support is rejected.
            chances = sampler.advance(plan.thin)
        if draw > plan.burn:
            left = mixture.below_mode(sampler.states)
            yield np.column_stack([sampler.states[:, : mixture.k], left])
            continue
        since += 1
        sampler.step = float(
            np.clip(
                sampler.step * np.exp((chances.mean() - _ACCEPTANCE) / np.sqrt(since + 1)),
                0.02,
                1.5,
            )
        )
        history.append(sampler.gradients.copy())
        if draw in ends:
            sampler.adapt(np.array(history))
            history, since = [], since // 2
        yield None
