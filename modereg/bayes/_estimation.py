"""Draw from the posterior of any Bayesian likelihood, and apply selection and smoothing."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import FitError, Remark, listing
from .._limits import CHAINS, DRAWS
from .._options import check_count
from .._typing import Array
from ..base._smoothing import with_smoothness
from ._likelihood import BayesLikelihood, drawn
from ._mode_likelihoods import MODE_LIKELIHOODS
from ._shrinkage import Normal, Term, inclusion_errors, shrink
from ._specification import BayesSpecification, ParametricBayesSpecification
from ._terms import terms_of
from .quantile._choice import Choice
from .quantile._laplace import Laplace
from .samplers._plan import Plan

LIKELIHOODS = MODE_LIKELIHOODS | {
    "asymmetric Laplace": Laplace,
    "binary asymmetric Laplace": Choice,
}

# Two Monte Carlo standard errors of this size change the first decimal of a probability.
_INCLUSION_ERROR = 0.05


class Posterior(NamedTuple):
    """The output of a sampler, from which the results are built."""

    spec: BayesSpecification
    table: Array  # Indexed by chain, draw and parameter. The coefficients come first.
    burn: int
    prior_label: str
    prior_moments: Array  # See `Prior.marginals`.
    learning_rate: float | None
    remarks: Sequence[Remark]
    sampled: Array  # The original chains, before any selection or smoothing.
    inclusion: dict[str, float] | None = None  # The posterior inclusion probability of each term.
    test: Any = None  # See `Run`.


def likelihood_of(spec: BayesSpecification) -> BayesLikelihood:
    return LIKELIHOODS[spec.method](spec)


def checked_plan(spec: BayesSpecification, draws: Any, burn: Any, chains: Any, thin: Any) -> Plan:
    return Plan(
        draws=check_count("draws", draws, 8, DRAWS),
        burn=check_count("burn", burn, 0, DRAWS),
        chains=check_count("chains", chains, 1, CHAINS),
        thin=likelihood_of(spec).default_thin()
        if thin is None
        else check_count("thin", thin, 1, DRAWS),
    )


def _inclusion_remarks(
    draws: Array, prior: Normal, terms: list[Term], inclusion: float, rng: np.random.Generator
) -> list[Remark]:
    """A warning if another seed would give noticeably different inclusion probabilities."""
    errors = inclusion_errors(draws, prior, terms, inclusion, rng)
    worst = int(np.argmax(errors))
    if errors[worst] <= _INCLUSION_ERROR:
        return []
    # Twice the factor that would just suffice.
    factor = 2 * (errors[worst] / _INCLUSION_ERROR) ** 2
    text = (
        f"The inclusion probability of {terms[worst].name} has a Monte Carlo standard error of "
        f"{errors[worst]:.2f}, so it depends on the seed. Refit with about {factor:.0f} times as "
        "many draws before you report it."
    )
    return [Remark.doubt(text)]


def _shrunk(
    posterior: Posterior,
    prior: Normal,
    moments: Callable[[Array], Normal] | None,
    terms: list[Term],
    rng: np.random.Generator,
) -> Posterior:
    """The posterior under the priors of ``select`` and ``smooth``.

    `moments` gives the posterior mean and covariance of the full model more precisely than the
    sample moments of its draws.
    """
    spec = posterior.spec
    count = len(spec.names)
    select = spec.options["select"]
    table = posterior.table.copy()
    draws = table[..., :count].reshape(-1, count)
    if np.linalg.matrix_rank((draws - draws[0]) / (np.ptp(draws, axis=0) + 1e-300)) < count:
        raise FitError(
            "The chains moved too little to estimate the posterior covariance, which select=, "
            "smooth= and smooth terms need. Use more draws."
        )
    inclusion = 0.5 if select is True else select or 1.0
    full = draws
    draws, included, hat = shrink(full, prior, terms, inclusion, rng, moments and moments(full))
    doubts = (
        _inclusion_remarks(full, prior, terms, inclusion, rng) if select and not moments else []
    )
    if isinstance(spec, ParametricBayesSpecification) and (limits := spec.likelihood.limits(count)):
        draws = np.clip(draws, *limits)
    table[..., :count] = draws.reshape(*table.shape[:2], count)
    smoothed = [term.name for term in terms if term.curvature is not None]
    parts = ["The draws average over the models with and without each term."] * bool(select)
    parts += [f"A smoothness prior shrinks the curvature of {listing(smoothed)}."] * bool(smoothed)
    note = Remark.note(
        " ".join([*parts, "This uses a normal approximation to the posterior of the full model."])
    )
    chances = dict(zip((term.name for term in terms), included.mean(axis=0).tolist()))
    return posterior._replace(
        spec=with_smoothness(spec, hat) if spec.curves else spec,
        table=table,
        remarks=[*posterior.remarks, note, *doubts],
        inclusion=chances if select else None,
    )


def sample_posterior(
    spec: BayesSpecification, plan: Plan, rng: np.random.Generator, progress: bool
) -> Posterior:
    """Draw from the posterior of `spec`."""
    terms = terms_of(spec)
    run = likelihood_of(spec).run(plan, rng)
    normal = run.normal_prior() if terms else None
    table = drawn(run.stream, plan, progress)
    priors = run.prior_label, run.prior_moments
    posterior = Posterior(
        spec, table, plan.burn, *priors, run.learning_rate, run.remarks, table, test=run.test
    )
    return _shrunk(posterior, normal, run.moments, terms, rng) if normal else posterior
