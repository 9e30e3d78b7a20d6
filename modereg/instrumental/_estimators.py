"""IV quantile estimators: inverse quantile regression and smoothed estimating equations."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import Remark
from .._typing import Array
from ..data._sample import check_varies
from ..inference._cov_types import CovarianceRule
from ..quantile._equations import Moments, check_loss, residuals, with_floor
from ..quantile._estimator import Estimate, QuantileFit, Target
from ..quantile._exact import ExactEstimator
from ..quantile._linearisation import Linearisation
from ._first_stage import FirstStage, instrument_strength
from ._inverse import Inversion, Sides, most_probable
from ._moments import InstrumentedMoments
from ._overidentification import UNTESTED, OveridentificationTest, instrument_validity
from ._smoothed import SmoothedEquations
from ._specification import IVSpecification, whitened_within


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class IVFit(QuantileFit, tag="iv fit"):
    first_stages: list[FirstStage]
    overidentification: OveridentificationTest | str = UNTESTED  # Or the reason for no test.


class InstrumentalEstimator(ExactEstimator):
    """Base class of the IV estimators: the search for tau, the influence function and the tests."""

    spec: IVSpecification

    def __init__(self, spec: IVSpecification, rows: Any, weights: Array | None) -> None:
        sample = spec.sample
        self.spec = spec
        self.y = spec.outcome[rows]
        self.x = sample.exog[rows]
        check_varies(self.y.min(), self.y.max(), spec.layout.response)
        self.weights = sample.weights if weights is None else weights
        self.effects = sample.effects(rows)
        self.regressors, self.transform = whitened_within(
            self.x, self.effects, self.weights, spec.coefficient_names
        )
        self.instruments = spec.instruments(rows, self.weights)

    @classmethod
    def of(cls, spec: Any, rows: Any = slice(None), weights: Array | None = None) -> ExactEstimator:
        return (SmoothedEstimator if spec.is_smoothed else InverseEstimator)(spec, rows, weights)

    def _solve_at(self, tau: float) -> Estimate:
        raise NotImplementedError

    def _fixef(self, beta: Array, resid: Array) -> list[Array] | None:
        if self.effects is None:
            return None
        return self.effects.split(
            self.effects.partial(self.y - self.x @ beta - resid, self._sizes)[1]
        )

    def _sides(self, tau: float) -> Sides | None:
        estimate = self._solve_at(tau)
        above, below = (float(self._sizes @ check_loss(estimate.resid, end)) for end in (1.0, 0.0))
        return Sides(above, below) if estimate.converged else None

    def solve(self, target: Target) -> Estimate:
        if not isinstance(target, tuple):
            return self._solve_at(target)
        tau, roots = most_probable(self._sides, *target)
        estimate = self._solve_at(tau)
        note = Remark.note(
            f"The estimating equation for tau has {roots} roots, and the one with the smallest "
            "scaled check loss is reported. No action is needed; plot_tau_score() plots the "
            "equation."
        )
        return replace(estimate, remarks=estimate.remarks + (note,) * (roots > 1))

    def _smoothing(self, estimate: Any, sigma: float) -> dict[str, Any]:
        """The arguments of `InstrumentedMoments` that depend on smoothing."""
        return {}

    def _moments(
        self, estimate: Estimate, sigma: float, free_tau: bool, rule: CovarianceRule
    ) -> Moments:
        moments = InstrumentedMoments(
            self.instruments.used,
            estimate.resid / sigma,
            self.weights,
            estimate.tau,
            free_tau,
            regressors=self.regressors,
            **self._smoothing(estimate, sigma),
        )
        effects = self.effects
        if effects is None:
            return moments
        curvature = with_floor(moments.kernel[0]) * self._sizes
        solver = effects.solver(curvature)
        moments.instruments, moments.regressors = (
            effects.partial(columns.T, curvature, solver)[0].T
            for columns in (moments.instruments, moments.regressors)
        )
        # The equations of the fixed effects enter those of sigma and tau, as they would with dummy
        # variables.
        slopes = self._sizes * (moments.tau - (moments.resid < 0))
        moments.sigma_rates = -effects.times(solver(effects.sums(slopes)))
        if free_tau:
            moments.fitted_rates = effects.times(solver(effects.sums(self._sizes)))
        return moments

    def _method(self, moments: Moments) -> str:
        return "Powell sandwich"

    def _diagnosed(self, fit: QuantileFit, linear: Linearisation | None) -> IVFit:
        sampling = fit.covariance.sampling
        assert sampling is not None
        stages, remarks = instrument_strength(self.spec, sampling)
        test: OveridentificationTest | str = UNTESTED
        if linear and fit.converged and self.instruments.spare.size:
            density = with_floor(linear.moments.kernel[0])
            estimate = linear.estimate
            test, doubts = instrument_validity(
                self.spec, sampling, estimate.tau, estimate.resid, density
            )
            remarks += doubts
        fields: dict[str, Any] = vars(fit) | {"remarks": [*fit.remarks, *remarks]}
        return IVFit(**fields, first_stages=stages, overidentification=test)


class InverseEstimator(InstrumentalEstimator):
    """Chernozhukov and Hansen's (2006) estimator, for one endogenous regressor."""

    def __init__(self, spec: IVSpecification, rows: Any, weights: Array | None) -> None:
        super().__init__(spec, rows, weights)
        d = self.x[:, spec.position]
        self._inversion = Inversion(self.y, d, self.instruments.used, self.weights, self.effects)

    def _solve_at(self, tau: float) -> Estimate:
        inversion = self._inversion
        first = self.spec.k_exogenous
        effect, exists = inversion.effect(tau)
        vertex = inversion.solve(effect, tau)
        exogenous = self.instruments.exogenous_transform @ vertex.coef[:first]
        beta = np.insert(exogenous, self.spec.position, effect)
        if self.effects is None:
            resid = residuals(self.y, self.x, beta)
        else:
            resid = inversion.resid(effect, vertex)
            resid += vertex.coef[first] * self.instruments.used[:, -1]
        # At the root one more residual is zero, up to the tolerance of the root finder.
        resid[np.abs(resid) < 1e-8 * inversion.unit * np.abs(inversion.d).mean()] = 0
        if exists:
            resid[vertex.basis] = 0
        return Estimate(tau, beta, resid, converged=exists, fixef=self._fixef(beta, resid))


def _oversmoothing(bandwidth: float, plugin: float) -> Iterator[Remark]:
    """A warning if the smoothing bias, of order h squared, is about ten times the default's."""
    if bandwidth > 3 * plugin:
        yield Remark.doubt(
            f"The bandwidth {bandwidth:g} is more than three times the default. So much smoothing "
            "moves the estimates from the quantile towards two-stage least squares, and the "
            "confidence intervals do not allow for that bias. Leave out bandwidth= for the default."
        )


@dataclass(kw_only=True)
class _SmoothedEstimate(Estimate):
    bandwidth: float  # The bandwidth of the smoothed estimating equations.
    window: float  # The half-width over which the density of the residuals is estimated.


class SmoothedEstimator(InstrumentalEstimator):
    """Kaplan and Sun's (2017) estimator, for several endogenous regressors or a given bandwidth."""

    def __init__(self, spec: IVSpecification, rows: Any, weights: Array | None) -> None:
        super().__init__(spec, rows, weights)
        self._system = SmoothedEquations(
            self.y,
            self.regressors,
            self.instruments.used,
            self.weights,
            self.effects,
            spec.bandwidth,
        )

    def _solve_at(self, tau: float) -> Estimate:
        root = self._system.solve(tau)
        beta = self.transform @ root.coef
        h = root.bandwidth
        # A narrow window that the user gave holds too few residuals to estimate their density.
        plugin = self._system.plugin(root.resid, tau) if self.spec.bandwidth and h else h
        return _SmoothedEstimate(
            tau,
            beta,
            root.resid,
            converged=root.converged,
            fixef=self._fixef(beta, root.resid),
            remarks=tuple(_oversmoothing(h, plugin)),
            bandwidth=h,
            window=max(h, plugin),
        )

    def _smoothing(self, estimate: _SmoothedEstimate, sigma: float) -> dict[str, Any]:
        """Estimate the density by the derivative of the smoothed equations.

        At the default bandwidth the scores are not smoothed, as in Kaplan (2022).
        """
        h, window = estimate.bandwidth / sigma, estimate.window / sigma
        density = with_floor((np.abs(estimate.resid / sigma) < window) / (2 * window))
        return {"density": (density, h), "smoothing": h if self.spec.bandwidth else 0.0}
