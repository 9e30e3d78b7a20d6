"""Hamiltonian Monte Carlo for the Dirichlet-process mixture."""

import numpy as np

from ..base._typing import Array
from ._dirichlet import Mixture
from ._metropolis import adaptation_ends
from ._setting import Draws, Plan

_ACCEPTANCE = 0.8
# Trajectories are lengthened, by a factor of at most _LONGEST, until no coefficient's draws
# are more autocorrelated than this.
_AUTOCORRELATION, _LONGEST = 0.6, 4


class Hamiltonian:
    """Leapfrog trajectories of random length, in a metric given by a square root of its inverse."""

    def __init__(self, mixture: Mixture, states: Array, rng: np.random.Generator) -> None:
        self.mixture, self.states, self.rng = mixture, states, rng
        self.values, self.gradients = mixture(states), mixture.gradient(states)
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
            gradients = self.mixture.gradient(states)
            momenta += (steps if left else steps / 2) * (gradients @ self.root)
        values = self.mixture(states)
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


def _lengthening(points: Array) -> float:
    """The factor on the trajectories' length that successive draws of the chains call for.

    With skewed errors the intercept lies on a long ridge with the mixture's weights. Along it,
    the squared jump grows as the square of the length.
    """
    if len(points) < 20:
        return 1.0
    jumps = (np.diff(points, axis=0) ** 2).mean(axis=(0, 1))
    wanted = 2 * (1 - _AUTOCORRELATION) * points.var(axis=(0, 1))
    return float(np.sqrt(wanted / np.maximum(jumps, 1e-300)).max())


def sample_mixture(mixture: Mixture, plan: Plan, rng: np.random.Generator) -> Draws:
    """Draws of the coefficients, and of the probability that an error is negative."""
    setting = mixture.setting
    with np.errstate(all="ignore"):
        starts = setting.starts(plan.chains, 0.5 * len(setting.resid) ** -0.2, mixture.prior, rng)
        sampler = Hamiltonian(mixture, mixture.start(starts), rng)
    history, ends, since, length = [], adaptation_ends(plan.burn), 0, plan.thin
    for draw in range(1, plan.burn + plan.draws + 1):
        with np.errstate(all="ignore"):  # A trajectory that leaves the support is rejected.
            chances = sampler.advance(length)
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
        history.append((sampler.gradients.copy(), sampler.states[:, : mixture.k].copy()))
        if draw in ends:
            gradients, points = map(np.array, zip(*history))
            sampler.adapt(gradients)
            if draw == max(ends):
                length = round(length * min(max(_lengthening(points), 1), _LONGEST))
            history, since = [], since // 2
        yield None
