"""Run a Bayesian model's sampler, and bring its draws back to the user's units."""

from typing import NamedTuple

import numpy as np

from .._errors import FitError
from .._progress import track
from .._typing import Array
from ..data._sample import Sample
from ..kernel._model import KernelMode
from ..numerics._linalg import rotate
from ._dirichlet import Mixture
from ._empirical import empirical_density
from ._hamiltonian import sample_mixture
from ._metropolis import LogDensity
from ._prior import Prior, resolve, weak_normal
from ._setting import Draws, Plan, Setting, sample_with_window
from ._specification import BayesSpecification
from ._window import learning_rate, window_density


class Posterior(NamedTuple):
    """What a sampler hands to the results."""

    spec: BayesSpecification
    table: Array  # By chain, draw and quantity: the coefficients, then the method's own one.
    burn: int
    prior_label: str
    learning_rate: float | None


def default_thin(spec: BayesSpecification) -> int:
    """Steps in each draw. Metropolis slows with the columns, and the mixture with the rows."""
    k = spec.k_exog
    if spec.method == "window":
        return 2 + k * k
    if spec.method == "empirical":
        return max(k, k * k // 3)
    return round(2.5 * spec.nobs**0.3)


def _classical(sample: Sample) -> tuple[Array, Array]:
    """Lee's (1993) estimate and its standard errors."""
    lee = KernelMode(sample.endog, sample.exog).fit(kernel="quadratic", inference="conventional")
    if not lee.converged:
        raise FitError("prior='classical' needs Lee's estimate, which these data do not give.")
    return lee.params, lee.bse


def _sampler(
    spec: BayesSpecification, setting: Setting, prior: Prior, plan: Plan, rng: np.random.Generator
) -> tuple[Draws, float | None]:
    """The stream of draws, and the learning rate if the method has one."""
    options = spec.options
    if spec.method == "dirichlet":
        return sample_mixture(Mixture(setting, prior, options["symmetric"]), plan, rng), None
    window = setting.window(options["window"])
    rate = None
    if spec.method == "window":
        rate = learning_rate(setting, window) if options["calibrate"] else 1.0

    def target(windows: Array) -> LogDensity:
        if rate is None:
            return empirical_density(setting, windows, prior)
        return window_density(setting, windows, rate, prior)

    return sample_with_window(target, setting, window, options["window_prior"], plan, rng), rate


def sample_posterior(
    spec: BayesSpecification, plan: Plan, rng: np.random.Generator, progress: bool
) -> Posterior:
    """Draw from the posterior of `spec`."""
    sample = spec.sample
    k = spec.k_exog
    transform = sample.whiteners["exog"]
    whitened = rotate(sample.exog, transform)
    setting = Setting.of(sample.endog, whitened)
    default = weak_normal(sample.endog, whitened, transform)
    label, matrix, shift, others = resolve(
        spec.prior, spec.names, default, lambda: _classical(sample)
    )
    origin = transform @ setting.origin
    prior = Prior(label, origin, transform * setting.scale, matrix, shift, others)

    stream, rate = _sampler(spec, setting, prior, plan, rng)
    steps = track(stream, "Sampling", progress, total=plan.burn + plan.draws)
    table = np.stack([draw for draw in steps if draw is not None], axis=1)
    table[..., :k] = prior.origin + table[..., :k] @ prior.transform.T
    if spec.method != "dirichlet":
        table[..., k] *= setting.scale
    return Posterior(spec, table, plan.burn, label, rate)
