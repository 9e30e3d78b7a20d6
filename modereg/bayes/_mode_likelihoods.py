"""The four likelihoods of Bayesian mode regression."""

import contextlib
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._errors import FitError, NotAvailableError, Remark
from .._typing import Array
from ..base._covariances import covariance_rule
from ..base._solution import Solution
from ..base._summary import Facts, number
from ..base._unimodality import MOST_TESTED, unimodality_remarks
from ..data._sample import Sample
from ..inference._cov_types import Request
from ..inference.sampling._structure import Independent
from ..kernel._model import KernelMode
from ..kernel._remarks import heap_remarks
from ..numerics._dip import unrounded
from ..numerics._linalg import rotate
from ..numerics._statistics import spread_rows
from ..parametric._description import family_facts, limit_facts
from ..parametric._mode_test import mode_remarks, mode_test
from ..parametric._remarks import response_remarks
from ..parametric._specification import ParametricSpecification
from ..parametric.likelihood._likelihood import link_label
from ._calibration import Estimate, adjustment, kernel_estimate
from ._components import MASS, tilts
from ._dirichlet import Mixture
from ._empirical import empirical_likelihood
from ._likelihood import SHRINKAGE, BayesLikelihood, Run
from ._parametric import FamilyPosterior
from ._prior import Prior, resolve, weak_normal
from ._specification import BayesSpecification, ParametricBayesSpecification
from ._standardized import StandardizedData, sample_with_window
from ._window import learning_rate, window_likelihood
from .samplers._hamiltonian import sample_smooth
from .samplers._metropolis import Density, LogDensity, scattered
from .samplers._plan import Draws, Plan

# Warning threshold for the ratio of the shorter tail of the residuals to the longer. The ratio is
# above it in over 90% of samples with chi2(4) disturbances, where coverage is adequate, and below
# it in all samples with Gamma(1.2) disturbances.
_EDGE = 0.17
_CALIBRATED = (
    "The likelihood is calibrated to match the bias-corrected kernel estimate and its covariance "
    "matrix."
)


def _classical(sample: Sample) -> tuple[Array, Array]:
    """Lee's (1993) estimate and its standard errors."""
    lee = KernelMode(sample.endog, sample.exog).fit(kernel="quadratic", inference="conventional")
    if not lee.converged:
        raise FitError(
            "prior='classical' needs Lee's estimate, which did not converge on these data. Use "
            "another prior."
        )
    return lee.params, lee.bse


class _Standardized(NamedTuple):
    """The draws of a likelihood without a family, for `StandardizedData`."""

    stream: Draws
    remarks: list[Remark]
    learning_rate: float | None = None
    calibrated: Estimate | None = None  # The moments of the likelihood, if they are known.


class _WithoutFamily(BayesLikelihood):
    """A likelihood of the standardised residuals of a linear mode."""

    further_is_length: ClassVar[bool] = False  # Whether `further` is in the response's units.

    def _sample(
        self, data: StandardizedData, prior: Prior, plan: Plan, rng: np.random.Generator
    ) -> _Standardized:
        raise NotImplementedError

    def run(self, plan: Plan, rng: np.random.Generator) -> Run:
        spec, sample, k = self.spec, self.spec.sample, self.spec.k_exog
        transform = sample.whiteners["exog"]
        whitened = rotate(sample.exog, transform)
        data = StandardizedData.of(sample.endog, whitened)
        default = weak_normal(sample.endog, whitened, transform)
        label, *parts = resolve(spec.prior, spec.names, default, lambda: _classical(sample))
        prior = Prior(label, transform @ data.origin, transform * data.scale, *parts)  # type: ignore[arg-type]
        stream, remarks, rate, calibrated = self._sample(data, prior, plan, rng)

        def in_units(draw: Array) -> Array:
            coefficients = prior.origin + draw[:, :k] @ prior.transform.T
            return np.hstack([coefficients, draw[:, k:] * data.scale**self.further_is_length])

        draws = (None if draw is None else in_units(draw) for draw in stream)
        moments = None if calibrated is None else lambda _: prior.posterior(*calibrated)
        return Run(draws, label, prior.marginals(), prior.normal, remarks, moments, rate)


class _Windowed(_WithoutFamily):
    """A likelihood that depends on the residuals within a window around zero."""

    further = ("window",)
    further_is_length = True
    raw_note: ClassVar[str]

    def facts(self, table: Array) -> Facts:
        kind = self.spec.options["window_prior"]
        width = number(table[..., -1].mean()) + (f" ({kind} prior)" if kind else "")
        return [*super().facts(table), ("Window Half-Width", width)]

    def _rate(self, data: StandardizedData, window: float) -> float | None:
        return None

    def _likelihood(self, data: StandardizedData, windows: Array, rate: Any) -> Density:
        raise NotImplementedError

    def _sample(
        self, data: StandardizedData, prior: Prior, plan: Plan, rng: np.random.Generator
    ) -> _Standardized:
        spec, options = self.spec, self.spec.options
        window = data.window(options["window"])
        rate = self._rate(data, window)
        target = None
        remarks = [Remark.note(self.raw_note)]
        if options["calibrate"]:
            # If the user changes the window, scale the bandwidth of the correction in proportion.
            target, remarks = kernel_estimate(
                spec, data, window / data.window(self.options["window"])
            )
        adjusted = target and adjustment(
            self._likelihood(data, np.array([window]), rate), target, plan, rng
        )

        def with_prior(log_likelihood: LogDensity) -> LogDensity:
            log_likelihood = adjusted.apply(log_likelihood) if adjusted else log_likelihood
            return lambda points: log_likelihood(points) + prior(points)

        def posterior(windows: Array) -> Density:
            return self._likelihood(data, windows, rate).map(with_prior)

        if target:
            remarks.append(Remark.note(_CALIBRATED))
        guess = target or (np.zeros(spec.k_exog), data.rough_root())
        stream = sample_with_window(
            posterior, data, window, options["window_prior"], guess, plan, rng
        )
        return _Standardized(stream, remarks, rate, None if options["window_prior"] else target)


class Window(_Windowed):
    options = {"window": "silverman", "window_prior": None, "calibrate": True, **SHRINKAGE}
    raw_note = (
        "The posterior is not calibrated: it is too narrow, and is biased if the disturbances are "
        "skewed. For inference, use calibrate=True."
    )

    def default_thin(self) -> int:
        return 2 + self.spec.k_exog**2  # Metropolis mixes more slowly with more regressors.

    def _rate(self, data: StandardizedData, window: float) -> float:
        return learning_rate(data, window) if self.spec.options["calibrate"] else 1.0

    def _likelihood(self, data: StandardizedData, windows: Array, rate: float) -> Density:
        return window_likelihood(data, windows, rate)


class Empirical(_Windowed):
    options = {"window": "wide", "window_prior": None, "calibrate": True, **SHRINKAGE}
    raw_note = (
        "The posterior is not calibrated: skewed disturbances bias it towards the mean. For "
        "inference, use calibrate=True."
    )

    def default_thin(self) -> int:
        return max(self.spec.k_exog, self.spec.k_exog**2 // 3)

    def _likelihood(self, data: StandardizedData, windows: Array, rate: None) -> Density:
        return empirical_likelihood(data, windows)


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


class Dirichlet(_WithoutFamily):
    options = {"symmetric": False, "heteroscedastic": True, "mass": MASS, **SHRINKAGE}
    further = ("below_mode", "mass")

    def default_thin(self) -> int:
        """The mixture mixes more slowly with more observations."""
        mass = self.spec.options["mass"]
        sparse = mass == "gamma" or mass < MASS  # Weights near zero make a long, narrow ridge.
        return round(1.2 * self.spec.nobs**0.3) * (3 if sparse else 1)

    def facts(self, table: Array) -> Facts:
        options = self.spec.options
        mass = options["mass"]
        shown = f"{table[..., -1].mean():.1f} (gamma prior)" if mass == "gamma" else f"{mass:g}"
        return [("Method", "dirichlet" + ", symmetric" * options["symmetric"]), ("Mass", shown)]

    def _sample(
        self, data: StandardizedData, prior: Prior, plan: Plan, rng: np.random.Generator
    ) -> _Standardized:
        spec = self.spec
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
                f"The residuals extend {long / short:.0f} times as far on one side of the mode as "
                "on the other. When the mode is this close to the edge of the support, the prior "
                "can bias it towards the centre. Compare the estimates with those of another "
                "method."
            )
            doubts.append(Remark.doubt(text))
        points = scattered(plan.chains, np.zeros(mixture.k), data.rough_root(), prior, rng)
        stream = sample_smooth(mixture, mixture.start(points), plan, rng)
        return _Standardized(stream, [note, *doubts])


class Parametric(BayesLikelihood):
    spec: ParametricBayesSpecification

    def default_thin(self) -> int:
        return 3  # A nearly normal posterior is crossed in a few leapfrog steps.

    def run(self, plan: Plan, rng: np.random.Generator) -> Run:
        posterior = FamilyPosterior(self.spec)
        prior, count = posterior.prior, posterior.k
        with np.errstate(all="ignore"):
            starts = scattered(plan.chains, np.zeros(count), 2 * np.eye(count), posterior, rng)
        note = Remark.note(
            "The credible intervals are valid only if the family and the model of the precision "
            "are correctly specified."
        )
        stream = sample_smooth(posterior, starts, plan, rng)
        return Run(stream, prior.label, prior.marginals(), prior.normal, [note], posterior.moments)

    def checked(self, means: Array) -> tuple[Any, list[Remark]]:
        spec: ParametricSpecification = self.spec
        remarks = response_remarks(Solution(spec, means))
        with contextlib.suppress(NotAvailableError):  # The test is cheap relative to sampling.
            test = mode_test(Solution(spec, means), Independent(spec.nobs, corrects=False))
            return test, remarks + mode_remarks(spec, test)
        return None, remarks

    def facts(self, table: Array) -> Facts:
        return [*super().facts(table), *family_facts(self.spec), *limit_facts(self.spec)]

    def described_priors(self, priors: list[str], moments: Array) -> list[tuple[str, str]]:
        spec, priors = self.spec, list(priors)
        for shape in spec.likelihood.constant_shapes:
            j = spec.names.index(shape.name)
            bounds = f"[{shape.low:g}, {shape.high:g}]"
            # The default prior of a shape is a normal so wide that it is flat within the bounds.
            flat = moments[j, 1] > 10 * (shape.high - shape.low)
            priors[j] = f"Uniform{bounds}" if flat else f"{priors[j]} on {bounds}"
        mode = f"mode of {spec.layout.response}"
        of_mode = mode if spec.link == "identity" else f"{link_label(spec.link)} of the {mode}"
        labels = (of_mode, "log of the precision", "index of the shape", "shape parameter")
        blocks = spec.split(np.arange(len(spec.names)))
        return list(zip(priors, [label for label, block in zip(labels, blocks) for _ in block]))


MODE_LIKELIHOODS: dict[str, type[BayesLikelihood]] = {
    "window": Window,
    "empirical": Empirical,
    "dirichlet": Dirichlet,
    "parametric": Parametric,
}
