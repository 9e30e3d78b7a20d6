"""Run the sampler of a Bayesian model, and convert its draws to the units of the data."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._errors import FitError, Remark, listing
from .._options import track
from .._typing import Array
from ..base._covariances import covariance_rule
from ..base._smoothing import with_smoothness
from ..base._solution import Solution
from ..base._unimodality import MOST_TESTED, unimodality_remarks
from ..data._sample import Sample
from ..inference._cov_types import Request
from ..kernel._model import KernelMode
from ..kernel._remarks import heap_remarks
from ..numerics._dip import unrounded
from ..numerics._linalg import rotate
from ..numerics._statistics import spread_rows
from ..parametric._remarks import response_remarks
from ._calibration import KernelEstimate, adjustment, kernel_estimate
from ._components import MASS, tilts
from ._dirichlet import Mixture
from ._empirical import empirical_likelihood
from ._parametric import FamilyPosterior
from ._prior import Prior, resolve, weak_normal
from ._shrinkage import Normal, Term, inclusion_errors, shrink
from ._specification import METHOD_OPTIONS, BayesSpecification, ParametricBayesSpecification
from ._standardized import StandardizedData, sample_with_window
from ._terms import terms_of
from ._window import learning_rate, window_likelihood
from .samplers._hamiltonian import sample_smooth
from .samplers._metropolis import Density, LogDensity, scattered
from .samplers._plan import Draws, Plan

# Warning threshold for the ratio of the shorter tail of the residuals to the longer. The ratio is
# above it in over 90% of samples with chi2(4) disturbances, where coverage is adequate, and below
# it in all samples with Gamma(1.2) disturbances.
_EDGE = 0.17
# Two Monte Carlo standard errors of this size change the first decimal of a probability.
_INCLUSION_ERROR = 0.05
_RAW = {
    "window": (
        "The posterior is not calibrated: it is too narrow, and is biased if the disturbances are "
        "skewed. For inference, use calibrate=True."
    ),
    "empirical": (
        "The posterior is not calibrated: skewed disturbances bias it towards the mean. For "
        "inference, use calibrate=True."
    ),
}
_FAMILY = (
    "The credible intervals are valid only if the family and the model of the precision are "
    "correctly specified."
)
_CALIBRATED = (
    "The likelihood is calibrated to match the bias-corrected kernel estimate and its covariance "
    "matrix."
)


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


def default_thin(spec: BayesSpecification) -> int:
    """The default number of steps per draw.

    Metropolis mixes more slowly with more regressors, and the Dirichlet mixture with more
    observations.
    """
    k = spec.k_exog
    if spec.method == "parametric":
        return 3  # A nearly normal posterior is crossed in a few leapfrog steps.
    if spec.method == "window":
        return 2 + k * k
    if spec.method == "empirical":
        return max(k, k * k // 3)
    mass = spec.options["mass"]
    sparse = mass == "gamma" or mass < MASS  # Weights near zero make a long, narrow ridge.
    return round(1.2 * spec.nobs**0.3) * (3 if sparse else 1)


def _classical(sample: Sample) -> tuple[Array, Array]:
    """Lee's (1993) estimate and its standard errors."""
    lee = KernelMode(sample.endog, sample.exog).fit(kernel="quadratic", inference="conventional")
    if not lee.converged:
        raise FitError(
            "prior='classical' needs Lee's estimate, which did not converge on these data. Use "
            "another prior."
        )
    return lee.params, lee.bse


class _Run(NamedTuple):
    stream: Draws
    learning_rate: float | None = None
    remarks: Sequence[Remark] = ()
    moments: KernelEstimate | None = None  # The moments of the likelihood, if it is calibrated.


def _window_run(
    spec: BayesSpecification,
    data: StandardizedData,
    prior: Prior,
    plan: Plan,
    rng: np.random.Generator,
) -> _Run:
    """The draws of the window method or of the empirical likelihood."""
    options = spec.options
    window = data.window(options["window"])
    rate = None
    if spec.method == "window":
        rate = learning_rate(data, window) if options["calibrate"] else 1.0

    def likelihood(windows: Array) -> Density:
        if rate is None:
            return empirical_likelihood(data, windows)
        return window_likelihood(data, windows, rate)

    target = None
    remarks = [Remark.note(_RAW[spec.method])]
    if options["calibrate"]:
        # If the user changes the window, scale the bandwidth of the correction in proportion.
        ratio = window / data.window(METHOD_OPTIONS[spec.method]["window"])
        target, remarks = kernel_estimate(spec, data, ratio)
    adjusted = target and adjustment(likelihood(np.array([window])), target, plan, rng)

    def with_prior(log_likelihood: LogDensity) -> LogDensity:
        log_likelihood = adjusted.apply(log_likelihood) if adjusted else log_likelihood
        return lambda points: log_likelihood(points) + prior(points)

    def posterior(windows: Array) -> Density:
        return likelihood(windows).map(with_prior)

    if target:
        remarks.append(Remark.note(_CALIBRATED))
    guess = target or (np.zeros(spec.k_exog), data.rough_root())
    stream = sample_with_window(posterior, data, window, options["window_prior"], guess, plan, rng)
    return _Run(stream, rate, remarks, None if options["window_prior"] else target)


def _residual_mode_remarks(spec: BayesSpecification, data: StandardizedData) -> list[Remark]:
    """A warning if the pilot fit's residuals have several modes."""
    some = spread_rows(spec.nobs, MOST_TESTED)
    y = spec.sample.endog[some]
    modes = y - data.scale * data.resid[some]
    values = unrounded(y, np.lexsort((modes, y))) - modes + modes.mean()
    advice = (
        "Add a regressor that separates the two groups, or use localmode, which estimates every "
        "mode along one or two regressors."
    )
    return unimodality_remarks(spec.layout.response, values, np.ones(len(y)), advice)


def _mixture_run(
    spec: BayesSpecification,
    data: StandardizedData,
    prior: Prior,
    plan: Plan,
    rng: np.random.Generator,
) -> _Run:
    options = spec.options
    factors = tilts(data.resid, options["symmetric"])
    mass = None if options["mass"] == "gamma" else options["mass"]
    mixture = Mixture(data, prior, factors, options["heteroscedastic"], mass)
    assumption = (
        "a scale that is log-linear in"
        if options["heteroscedastic"]
        else "a distribution independent of"
    )
    note = Remark.note(
        f"The disturbances are assumed to be unimodal, with {assumption} the regressors."
    )
    near = np.abs(data.resid) < 2 * data.window("silverman")
    doubts = list(heap_remarks(spec, near)) or _residual_mode_remarks(spec, data)
    doubts += covariance_rule(spec, Request()).doubts
    short, long = np.sort(np.abs(np.quantile(data.resid, [0.01, 0.99])))
    if short < _EDGE * long:
        text = (
            f"The residuals extend {long / short:.0f} times as far on one side of the mode as on "
            "the other. When the mode is this close to the edge of the support, the prior can "
            "bias it towards the centre. Compare the estimates with those of another method."
        )
        doubts.append(Remark.doubt(text))
    points = scattered(plan.chains, np.zeros(mixture.k), data.rough_root(), prior, rng)
    return _Run(sample_smooth(mixture, mixture.start(points), plan, rng), None, [note, *doubts])


def _table(stream: Draws, plan: Plan, progress: bool) -> Array:
    steps = track(stream, "Sampling", progress, total=plan.burn + plan.draws)
    return np.stack([draw for draw in steps if draw is not None], axis=1)


def _family_run(posterior: FamilyPosterior, plan: Plan, rng: np.random.Generator) -> Draws:
    with np.errstate(all="ignore"):
        starts = scattered(
            plan.chains, np.zeros(posterior.k), 2 * np.eye(posterior.k), posterior, rng
        )
    return sample_smooth(posterior, starts, plan, rng)


def _standard_form(spec: BayesSpecification) -> tuple[StandardizedData, Prior]:
    sample = spec.sample
    transform = sample.whiteners["exog"]
    whitened = rotate(sample.exog, transform)
    data = StandardizedData.of(sample.endog, whitened)
    default = weak_normal(sample.endog, whitened, transform)
    label, *parts = resolve(spec.prior, spec.names, default, lambda: _classical(sample))
    return data, Prior(label, transform @ data.origin, transform * data.scale, *parts)  # type: ignore[arg-type]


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
    moments: Callable[[Array], Normal] | None = None
    if isinstance(spec, ParametricBayesSpecification):
        family = FamilyPosterior(spec)
        prior = family.prior
        normal = prior.normal() if terms else None
        table = _table(_family_run(family, plan, rng), plan, progress)
        moments = family.moments
        rate = None
        remarks = [Remark.note(_FAMILY), *response_remarks(Solution(spec, table.mean(axis=(0, 1))))]
    else:
        data, prior = _standard_form(spec)
        normal = prior.normal() if terms else None
        sampler = _mixture_run if spec.method == "dirichlet" else _window_run
        stream, rate, run_remarks, calibrated = sampler(spec, data, prior, plan, rng)
        if calibrated:
            moments = lambda _: prior.posterior(*calibrated)  # noqa: E731
        remarks = list(run_remarks)
        table = _table(stream, plan, progress)
        k = spec.k_exog
        table[..., :k] = prior.origin + table[..., :k] @ prior.transform.T
        if spec.method != "dirichlet":
            table[..., k] *= data.scale
    posterior = Posterior(
        spec, table, plan.burn, prior.label, prior.marginals(), rate, remarks, table
    )
    return _shrunk(posterior, normal, moments, terms, rng) if normal else posterior
