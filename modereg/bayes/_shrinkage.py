"""Variable selection and smoothness priors, applied to the draws of the full model.

Either prior says that some combinations ``A b`` of the coefficients are zero, up to a normal noise
with the variances D: exactly zero for an excluded term, and nearly so for a spline's curvature.
With the full posterior taken as normal, with the mean m and the covariance C, such a model has the
Bayes factor of Savage and Dickey::

    N(0; A m, A C A' + D) / N(0; A m0, A C0 A' + D),

where m0 and C0 are those of the prior. A Gibbs sampler draws the model by these factors. Each draw
b is then conditioned on its model by ``b - C A' (A C A' + D)^-1 (A b + noise)``.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array

# The prior of a spline's roughness is flat in its log, on this many points. They run from where the
# data cannot tell the curve from a line, to where the prior of the coefficients takes over.
_ROUGHNESSES = 40
_BURN = 50  # Sweeps. The sampler starts from the full model, and needs a handful.
_BLOCKS = 8  # Of the jackknife. With four chains, each block is half a chain.
_JACKKNIFE_MODELS = 500  # They give a probability to 0.02, which is enough to find its error.


class Normal(NamedTuple):
    mean: Array
    cov: Array

    @classmethod
    def of(cls, draws: Array) -> "Normal":
        return cls(draws.mean(axis=0), np.atleast_2d(np.cov(draws, rowvar=False)))


class Term(NamedTuple):
    """The positions of some coefficients, and for a spline the root of its roughness penalty."""

    name: str
    columns: list[int]
    curvature: Array | None = None


class _State(NamedTuple):
    """One prior for a term."""

    rows: Array  # Of A.
    variance: float
    log_prior: float


def _states(term: Term, inclusion: float, posterior: Normal, prior: Normal) -> list[_State]:
    """The least restrictive comes first, and any that excludes the term last."""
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
                # With Gumbel noise, the largest log weight is a draw in proportion to the weights.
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
) -> tuple[Array, Array]:
    """The draws when each term is in with the prior chance `inclusion`, and which terms are.

    A Bayes factor lies far in the posterior's tail, where it magnifies the noise of the draws'
    moments. So pass those moments if they are `known`.
    """
    models = _Models(known or Normal.of(draws), prior, terms, inclusion)
    shrunk = draws.copy()
    included = []
    for draw, model in zip(shrunk, models.draw(rng)):
        rows, variances = models.restrictions(model)
        gap = rows @ draw + np.sqrt(variances) * rng.standard_normal(len(rows))
        towards = models.posterior.cov @ rows.T
        draw -= towards @ np.linalg.solve(rows @ towards + np.diag(variances), gap)
        included.append(models.included(model))
        for term, is_included in zip(terms, included[-1]):
            if not is_included:
                draw[term.columns] = 0  # And not a rounding error.
    return shrunk, np.array(included)


def inclusion_errors(
    draws: Array, prior: Normal, terms: list[Term], inclusion: float, rng: np.random.Generator
) -> Array:
    """The Monte Carlo standard errors that the draws' moments give the inclusion probabilities.

    They come from the jackknife over blocks of successive draws (Kunsch 1989). One sample of models
    serves for all the blocks, by importance weighting, so that only the moments differ.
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
