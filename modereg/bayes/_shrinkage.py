"""Variable selection and smoothness priors, applied to the draws of the full model.

Either prior says that some combinations ``A b`` of the coefficients are zero, up to a normal noise
with the variances D: exactly zero for an excluded term, and nearly so for a spline's curvature.
If the posterior of the full model is normal, with mean m and covariance C, the Bayes factor of such
a model is the Savage-Dickey density ratio::

    N(0; A m, A C A' + D) / N(0; A m0, A C0 A' + D),

where m0 and C0 are the prior mean and covariance. A Gibbs sampler draws models using these Bayes
factors. Each draw b is then conditioned on its model by ``b - C A' (A C A' + D)^-1 (A b + noise)``.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array

# The prior of a spline's roughness is uniform on a logarithmic grid with this many points. The grid
# runs from where the data cannot distinguish the curve from a line to where the prior of the
# coefficients dominates.
_ROUGHNESSES = 40
_BURN = 50  # Gibbs sweeps. Starting from the full model, the sampler needs only a few.
_BLOCKS = 8  # Jackknife blocks. With four chains, each block is half a chain.
# This many models estimate a probability to within 0.02, enough for its standard error.
_JACKKNIFE_MODELS = 500


class Normal(NamedTuple):
    mean: Array
    cov: Array

    @classmethod
    def of(cls, draws: Array) -> "Normal":
        return cls(draws.mean(axis=0), np.atleast_2d(np.cov(draws, rowvar=False)))


class Term(NamedTuple):
    """A term's coefficient positions and, for a spline, the square root of its penalty matrix."""

    name: str
    columns: list[int]
    curvature: Array | None = None


class _State(NamedTuple):
    """One prior for a term."""

    rows: Array  # Rows of the restriction matrix A.
    variance: float
    log_prior: float


def _states(term: Term, inclusion: float, posterior: Normal, prior: Normal) -> list[_State]:
    """The possible priors of a term, from the least restrictive to any that excludes the term."""
    own = np.eye(len(prior.mean))[term.columns]
    states = [_State(own[:0], 0.0, np.log(inclusion))]
    if term.curvature is not None:
        rows = term.curvature @ own
        least = np.linalg.eigvalsh(rows @ posterior.cov @ rows.T)[0] / 100
        most = np.linalg.eigvalsh(rows @ prior.cov @ rows.T)[-1]
        log_prior = np.log(inclusion / _ROUGHNESSES)
        states = [_State(rows, v, log_prior) for v in np.geomspace(most, least, _ROUGHNESSES)]
    return states + [_State(own, 0.0, np.log1p(-inclusion))] if inclusion < 1 else states


def _log_density_at_zero(normal: Normal, rows: Array, variances: Array) -> float:
    root = np.linalg.cholesky(rows @ normal.cov @ rows.T + np.diag(variances))
    z = np.linalg.solve(root, rows @ normal.mean)
    return float(-z @ z / 2 - np.log(np.diag(root)).sum())


Model = tuple[int, ...]  # The position of each term's state.


class _Models:
    """The models that the terms' priors allow, and their posterior distribution."""

    def __init__(
        self, posterior: Normal, prior: Normal, terms: list[Term], inclusion: float
    ) -> None:
        self.posterior = posterior
        self.prior = prior
        self.selects = inclusion < 1
        self.options = [_states(term, inclusion, posterior, prior) for term in terms]

    def restrictions(self, model: Model) -> tuple[Array, Array]:
        """The matrix A and the diagonal of D."""
        states = [own[j] for own, j in zip(self.options, model)]
        variances = [state.variance for state in states for _ in state.rows]
        return np.vstack([state.rows for state in states]), np.array(variances)

    def included(self, model: Model) -> list[bool]:
        return [not self.selects or j < len(own) - 1 for own, j in zip(self.options, model)]

    def draw(self, rng: np.random.Generator) -> Iterator[Model]:
        """An endless chain of models, by Gibbs sampling."""

        @functools.lru_cache(maxsize=200_000)
        def log_posterior(model: Model) -> float:
            restrictions = self.restrictions(model)
            after = _log_density_at_zero(self.posterior, *restrictions)
            before = _log_density_at_zero(self.prior, *restrictions)
            return after - before + sum(own[j].log_prior for own, j in zip(self.options, model))

        model = (0,) * len(self.options)
        for sweep in itertools.count():
            for t, own in enumerate(self.options):
                others = [(*model[:t], j, *model[t + 1 :]) for j in range(len(own))]
                # Gumbel-max trick: this draws a model with probability proportional to its weight.
                noisy = list(map(log_posterior, others)) + rng.gumbel(size=len(own))
                model = others[np.argmax(noisy)]
            if sweep >= _BURN:
                yield model


def shrink(
    draws: Array,
    prior: Normal,
    terms: list[Term],
    inclusion: float,
    rng: np.random.Generator,
    known: Normal | None = None,
) -> tuple[Array, Array, Array]:
    """The model-averaged draws, which terms each draw includes, and the mean hat matrix.

    `inclusion` is each term's prior inclusion probability. A Bayes factor evaluates the posterior
    density far in its tail, which magnifies Monte Carlo error in the sample moments, so pass more
    precise moments as `known` if they are available.
    """
    models = _Models(known or Normal.of(draws), prior, terms, inclusion)
    shrunk = draws.copy()
    included = []
    hat = np.eye(draws.shape[1])
    for draw, model in zip(shrunk, models.draw(rng)):
        rows, variances = models.restrictions(model)
        gap = rows @ draw + np.sqrt(variances) * rng.standard_normal(len(rows))
        towards = models.posterior.cov @ rows.T
        gain = np.linalg.solve(rows @ towards + np.diag(variances), towards.T).T
        draw -= gain @ gap
        hat -= gain @ rows / len(draws)
        included.append(models.included(model))
        for term, is_included in zip(terms, included[-1]):
            if not is_included:
                draw[term.columns] = 0  # Exactly zero, without rounding error.
    return shrunk, np.array(included), hat


def inclusion_errors(
    draws: Array, prior: Normal, terms: list[Term], inclusion: float, rng: np.random.Generator
) -> Array:
    """Monte Carlo standard errors of the inclusion probabilities, due to the estimated moments.

    They use the block jackknife over successive draws (Kunsch 1989). One sample of models is reused
    for all blocks by importance weighting, so that only the moments differ.
    """
    models = _Models(Normal.of(draws), prior, terms, inclusion)
    counts = Counter(itertools.islice(models.draw(rng), _JACKKNIFE_MODELS))
    included = np.array([models.included(model) for model in counts])

    def log_densities(posterior: Normal) -> Array:
        return np.array([_log_density_at_zero(posterior, *models.restrictions(m)) for m in counts])

    log_weights = np.log(list(counts.values())) - log_densities(models.posterior)
    estimates = []
    for block in np.array_split(np.arange(len(draws)), _BLOCKS):
        others = Normal.of(np.delete(draws, block, axis=0))
        estimates.append(special.softmax(log_weights + log_densities(others)) @ included)
    return np.sqrt((_BLOCKS - 1) * np.var(estimates, axis=0))
