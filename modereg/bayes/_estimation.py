"""Run a Bayesian model's sampler, and bring its draws back to the user's units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import FitError, Remark
from .._options import track
from .._typing import Array
from ..data._sample import Sample
from ..kernel._estimation import heap_remarks
from ..kernel._model import KernelMode
from ..numerics._linalg import rotate
from ._calibration import adjustment, kernel_estimate
from ._components import tilts
from ._dirichlet import Mixture
from ._empirical import empirical_likelihood
from ._parametric import FamilyPosterior
from ._prior import Prior, resolve, weak_normal
from ._specification import METHOD_OPTIONS, BayesSpecification, ParametricBayesSpecification
from ._standardized import StandardizedData, sample_with_window
from ._window import learning_rate, window_likelihood
from .samplers._hamiltonian import sample_smooth
from .samplers._metropolis import Density, LogDensity, scattered
from .samplers._plan import Draws, Plan

# The residuals' shorter reach over their longer. It is above this in over 90% of samples with
# chi2(4) errors, whose intervals cover, and below it in all with Gamma(1.2).
_EDGE = 0.17
_RAW = {
    "window": "The posterior is not calibrated: it is too narrow, and skewed errors bias it.",
    "empirical": "The posterior is not calibrated: skewed errors bias it towards the mean.",
}
_CALIBRATED = (
    "The likelihood is calibrated to the centre and covariance of the bias-corrected kernel fit."
)


class Posterior(NamedTuple):
    """What a sampler hands to the results."""

    spec: BayesSpecification
    table: Array  # By chain, draw and quantity: the coefficients, then the method's own one.
    burn: int
    prior_label: str
    learning_rate: float | None
    remarks: Sequence[Remark]


def default_thin(spec: BayesSpecification) -> int:
    """Steps in each draw. Metropolis slows with the columns, and the mixture with the rows."""
    k = spec.k_exog
    if spec.method == "parametric":
        return 3  # A nearly normal posterior is crossed in a few leapfrog steps.
    if spec.method == "window":
        return 2 + k * k
    if spec.method == "empirical":
        return max(k, k * k // 3)
    return round(1.2 * spec.nobs**0.3)


def _classical(sample: Sample) -> tuple[Array, Array]:
    """Lee's (1993) estimate and its standard errors."""
    lee = KernelMode(sample.endog, sample.exog).fit(kernel="quadratic", inference="conventional")
    if not lee.converged:
        raise FitError("prior='classical' needs Lee's estimate, which these data do not give.")
    return lee.params, lee.bse


class _Run(NamedTuple):
    stream: Draws
    learning_rate: float | None = None
    remarks: Sequence[Remark] = ()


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
        # A window that the user widens or narrows does the same to the correction's bandwidth.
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
    return _Run(stream, rate, remarks)


def _mixture_run(
    spec: BayesSpecification,
    data: StandardizedData,
    prior: Prior,
    plan: Plan,
    rng: np.random.Generator,
) -> _Run:
    options = spec.options
    factors = tilts(data.resid, options["symmetric"])
    mixture = Mixture(data, prior, factors, options["heteroscedastic"])
    spread = (
        "a scale that is log-linear in" if options["heteroscedastic"] else "a law independent of"
    )
    note = Remark.note(f"The errors are taken to be unimodal, with {spread} the regressors.")
    near = np.abs(data.resid) < 2 * data.window("silverman")
    doubts = [*heap_remarks(spec, near), *spec.covariance_rule("HC0", None, None, False).doubts]
    short, long = np.sort(np.abs(np.quantile(data.resid, [0.01, 0.99])))
    if short < _EDGE * long:
        text = (
            f"The residuals reach {long / short:.0f} times as far on one side of the mode as on "
            "the other. So near the edge of their range, the prior can pull the mode inwards."
        )
        doubts.append(Remark.doubt(text))
    points = scattered(plan.chains, np.zeros(mixture.k), data.rough_root(), prior, rng)
    return _Run(sample_smooth(mixture, mixture.start(points), plan, rng), None, [note, *doubts])


def _table(stream: Draws, plan: Plan, progress: bool) -> Array:
    steps = track(stream, "Sampling", progress, total=plan.burn + plan.draws)
    return np.stack([draw for draw in steps if draw is not None], axis=1)


def _sample_family(
    spec: ParametricBayesSpecification, plan: Plan, rng: np.random.Generator, progress: bool
) -> Posterior:
    posterior = FamilyPosterior(spec)
    with np.errstate(all="ignore"):
        starts = scattered(
            plan.chains, np.zeros(posterior.k), 2 * np.eye(posterior.k), posterior, rng
        )
    table = _table(sample_smooth(posterior, starts, plan, rng), plan, progress)
    note = Remark.note(
        "The intervals hold only if the family and the model of the precision are right."
    )
    return Posterior(
        spec, table, plan.burn, posterior.prior.label, None, [note, *spec.heap_remarks()]
    )


def sample_posterior(
    spec: BayesSpecification, plan: Plan, rng: np.random.Generator, progress: bool
) -> Posterior:
    """Draw from the posterior of `spec`."""
    if isinstance(spec, ParametricBayesSpecification):
        return _sample_family(spec, plan, rng, progress)
    sample = spec.sample
    k = spec.k_exog
    transform = sample.whiteners["exog"]
    whitened = rotate(sample.exog, transform)
    data = StandardizedData.of(sample.endog, whitened)
    default = weak_normal(sample.endog, whitened, transform)
    label, matrix, shift, others = resolve(
        spec.prior, spec.names, default, lambda: _classical(sample)
    )
    origin = transform @ data.origin
    prior = Prior(label, origin, transform * data.scale, matrix, shift, others)

    sampler = _mixture_run if spec.method == "dirichlet" else _window_run
    run = sampler(spec, data, prior, plan, rng)
    table = _table(run.stream, plan, progress)
    table[..., :k] = prior.origin + table[..., :k] @ prior.transform.T
    if spec.method != "dirichlet":
        table[..., k] *= data.scale
    return Posterior(spec, table, plan.burn, label, run.learning_rate, run.remarks)
