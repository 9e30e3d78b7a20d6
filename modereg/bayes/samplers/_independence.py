"""An independence sampler, for a posterior that is close to normal (Tierney 1994).

Its proposals do not depend on the chain, so thousands are evaluated at once. They come from a t
distribution, which importance sampling fits to the posterior during the burn-in. If they then fit
badly, as under separation or with many rare categories, Hamiltonian Monte Carlo takes over.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._typing import Array
from ._hamiltonian import Smooth, sample_smooth
from ._metropolis import scattered
from ._plan import Draws, Plan

# The tuning affects the mixing, and never the posterior.
_DEGREES = 5  # Of the t distribution, beyond one for each parameter.
_ROUNDS = 3
# Efficiencies, as the effective share of an importance sample. Above the first, the proposal is
# kept. Below the second, it is given up.
_GOOD = 0.7
_POOR = 0.2
_LEAPFROGS = 6
_CHUNK = 250  # Draws between updates of the progress bar.


class Proposal(NamedTuple):
    mean: Array
    root: Array

    def weighted(
        self, posterior: Smooth, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Proposed states, and their log importance weights."""
        k = len(self.mean)
        degrees = _DEGREES + k
        z = rng.standard_normal((count, k)) / np.sqrt(rng.chisquare(degrees, (count, 1)) / degrees)
        states = self.mean + z @ self.root.T
        with np.errstate(all="ignore"):
            logs = posterior(states) + (degrees + k) / 2 * np.log1p(np.vecdot(z, z) / degrees)
        return states, np.where(np.isnan(logs), -np.inf, logs)

    def updated(self, states: Array, weights: Array) -> "Proposal":
        """Move to the weighted moments. The old ones count as five draws for each parameter."""
        trust = 1 / (1 + 5 * len(self.mean) * weights @ weights)
        mean = weights @ states
        cov = (states - mean).T * weights @ (states - mean)
        blend = trust * cov + (1 - trust) * self.root @ self.root.T
        return Proposal(trust * mean + (1 - trust) * self.mean, np.linalg.cholesky(blend))


def sample_near_normal(
    posterior: Smooth, proposal: Proposal, plan: Plan, rng: np.random.Generator
) -> Draws:
    """Draws from a posterior that has about the moments of `proposal`."""
    efficiency = 0.0
    size = max(plan.burn * plan.chains // _ROUNDS, 50 * len(proposal.mean))
    for number in range(_ROUNDS):
        states, logs = proposal.weighted(posterior, size, rng)
        if np.isinf(logs).all():
            efficiency = 0.0
            break
        weights = special.softmax(logs)
        efficiency = 1 / (size * weights @ weights)
        if efficiency > _GOOD or number == _ROUNDS - 1:
            break
        proposal = proposal.updated(states, weights)
    if efficiency < _POOR:
        with np.errstate(all="ignore"):
            starts = scattered(plan.chains, *proposal, posterior, rng)
        yield from sample_smooth(posterior, starts, replace(plan, thin=_LEAPFROGS * plan.thin), rng)
        return

    yield from itertools.repeat(None, plan.burn)
    # The chains start from an importance resample, so they need no further burn-in.
    chosen = rng.choice(size, plan.chains, p=weights)
    current, current_logs = states[chosen], logs[chosen]
    thin = plan.thin * int(np.ceil(_GOOD**2 / efficiency))
    for done in range(0, plan.draws, _CHUNK):
        steps = min(_CHUNK, plan.draws - done) * thin
        states, logs = proposal.weighted(posterior, steps * plan.chains, rng)
        states, logs = np.vstack([current, states]), np.append(current_logs, logs)
        # A proposal is accepted if its log weight, plus an exponential draw, exceeds the chain's.
        bids, values = (logs + rng.standard_exponential(len(logs))).tolist(), logs.tolist()
        held = list(range(len(logs)))
        for j in range(plan.chains, len(logs)):
            if not bids[j] > values[held[j - plan.chains]]:
                held[j] = held[j - plan.chains]
        kept = np.reshape(held, (-1, plan.chains))[thin::thin]
        current, current_logs = states[kept[-1]], logs[kept[-1]]
        yield from posterior.reported(states[kept.ravel()]).reshape(*kept.shape, -1)
