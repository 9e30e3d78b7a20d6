"""Unconditional quantile regression (Firpo, Fortin and Lemieux 2009).

The recentred influence function of the tau quantile q, at which the density is f, is::

    RIF(y) = q + (tau - [y <= q]) / f.

It is regressed on x by least squares. The estimates of q and f enter every observation's RIF, so
their estimating equations are stacked with those of least squares (Newey and McFadden 1994).
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._errors import FitError, Remark
from .._typing import Array
from ..base._fit import Fit
from ..data._sample import Sample, Within, check_varies, whitener
from ..inference._cov_types import CovarianceRule
from ..inference._covariance import Covariance
from ..inference._equations import EffectEquations, Equations
from ..numerics._linalg import rotate
from ..numerics._statistics import (
    MassPoint,
    effective_rows,
    mass_points,
    mean,
    quantile,
    silverman,
    spread,
)
from ..quantile import _rules
from ..quantile._density import kernel_share
from ..quantile._specification import AtQuantile
from ..quantile._tied import heap_near_fit

# Beyond the first or last decile, simulated 95% intervals covered 0.80 to 0.89 with 10 to 30
# observations beyond the quantile, and 0.92 with this many.
_ENOUGH_IN_FAR_TAIL = 40


@dataclass(frozen=True, eq=False, repr=False)
class RIFSpecification(AtQuantile, tag="rif specification"):
    """The regressors of the recentred influence function. Its only parameters are theirs."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RIFFit(Fit[RIFSpecification], tag="rif fit"):
    tau: float
    quantile: float
    density: float
    bandwidth: float


def default_bandwidth(y: Array, weights: Array | None, tau: float) -> float:
    """The smaller of Silverman's (1986) bandwidth and the half-width of Hall and Sheather's window.

    Silverman's is the usual choice, but it has one value for the whole distribution. It is too wide
    on the steep side of a skewed one, where it biases the density and so every coefficient.
    """
    rows = effective_rows(len(y), weights)
    share = kernel_share(rows, tau) / 2
    half_width = np.ptp(quantile(y, [tau - share, tau + share], weights)) / 2
    return float(min(silverman(spread(y, weights), rows), half_width or np.inf))


def _boundary_correction(low: float, high: float) -> Array:
    """The inverse moments of a Gaussian kernel that is cut off at these distances.

    They give the local linear estimates of a density and of its slope (Jones 1993).
    """
    ends = np.array([low, high])
    heights = np.exp(-(ends**2) / 2) / np.sqrt(2 * np.pi)
    mass, first = np.diff(special.ndtr(ends)).item(), -np.diff(heights).item()
    return np.linalg.inv([[mass, first], [first, mass - np.diff(ends * heights).item()]])


class Influence(NamedTuple):
    """The estimates of the quantile and the density, and each observation's part in them."""

    quantile: float
    density: float
    signs: Array  # tau - [y <= q]
    kernel: Array
    density_slope: float

    @classmethod
    def of(
        cls, y: Array, weights: Array, tau: float, bandwidth: float, heaps: Sequence[MassPoint] = ()
    ) -> "Influence":
        """The density is that of the continuous part of the distribution, without the `heaps`."""
        q = float(quantile(y, tau, weights))
        distances = np.clip((y - q) / bandwidth, -30, 30)
        kernel = np.exp(-(distances**2) / 2) / (bandwidth * np.sqrt(2 * np.pi))
        slopes = kernel * distances / bandwidth
        if heaps := [own for own in heaps if own.value != q]:
            kernel *= ~np.isin(y, [own.value for own in heaps])
            low = max([-30, *((own.value - q) / bandwidth for own in heaps if own.is_floor)])
            high = min([30, *((own.value - q) / bandwidth for own in heaps if own.is_top_code)])
            level, rise = _boundary_correction(low, high) @ [kernel, kernel * distances]
            kernel, slopes = level, rise / bandwidth
        return cls(q, float(mean(kernel, weights)), tau - (y <= q), kernel, mean(slopes, weights))

    @property
    def values(self) -> Array:
        return self.quantile + self.signs / self.density

    @property
    def derivatives(self) -> Array:
        """The derivatives of the RIF in q and in f. The kernel smooths the jump of the sign."""
        in_density = -self.signs / self.density**2
        in_quantile = 1 - self.kernel / self.density + in_density * self.density_slope
        return np.array([in_quantile, in_density])


class WithinLeastSquares:
    """Weighted least squares on some rows of a sample, with its fixed effects absorbed."""

    def __init__(self, sample: Sample, names: list[str], rows: Any, weights: Array) -> None:
        self.y, self.weights = sample.endog[rows], weights
        self.effects = sample.effects(rows)
        x = sample.exog[rows]
        if self.effects:
            within = Within.of(x, self.effects, weights, names)
            self.transform, self.loadings = within.whitener, within.loadings
            self.regressors = within.design.xt.T
        else:
            self.transform = whitener(x, weights, names)
            self.regressors = rotate(x, self.transform)
        # The whitened regressors' cross product is the total weight times the identity.
        self.bread = self.transform / weights.sum()

    def fit(self, response: Array) -> tuple[Array, Array, Array]:
        """The coefficients, the residuals and any free fixed effects."""
        levels = np.zeros(0)
        if self.effects:
            response, levels = self.effects.partial(response, self.weights)
        whitened = (self.weights * response) @ self.regressors / self.weights.sum()
        beta = self.transform @ whitened
        fixef = levels - beta @ self.loadings if self.effects else levels
        return beta, response - self.regressors @ whitened, fixef


class RIFEstimate(NamedTuple):
    beta: Array
    fixef: Array
    rif: Influence
    bandwidth: float
    equations: Equations
    # At a mass point there is no density, so the coefficients have no meaningful scale.
    is_heaped: bool


class RIFEstimator:
    def __init__(self, spec: RIFSpecification) -> None:
        self.spec = spec
        sample = spec.sample
        weights = np.ones(spec.nobs) if sample.weights is None else sample.weights
        self._ols = WithinLeastSquares(sample, spec.coefficient_names, slice(None), weights)
        self._heaps = mass_points(sample.endog, sample.weights)

    def refit(self, tau: float, bandwidth: float, rows: Array, weights: Array) -> Array:
        """Estimate the quantile, the density and the coefficients again, at the same bandwidth."""
        ols = WithinLeastSquares(self.spec.sample, self.spec.coefficient_names, rows, weights)
        check_varies(ols.y.min(), ols.y.max(), self.spec.layout.response)
        beta, _, fixef = ols.fit(Influence.of(ols.y, weights, tau, bandwidth, self._heaps).values)
        return np.concatenate([beta, *(ols.effects.split(fixef) if ols.effects else ())])

    def _equations(self, rif: Influence, resid: Array) -> Equations:
        """The linearisation of the coefficients, then the quantile and the density."""
        ols = self._ols

        def scores(rows: slice) -> Array:
            first_step = [rif.signs[rows] / rif.density, rif.kernel[rows] - rif.density]
            own = np.column_stack([ols.regressors[rows] * resid[rows, None], *first_step])
            return own * ols.weights[rows, None]

        rates = np.column_stack([ols.fit(derivative)[0] for derivative in rif.derivatives])
        of_first_step = np.vstack([rates, np.eye(2)]) / ols.weights.sum()
        bread = np.hstack([np.pad(ols.bread, ((0, 2), (0, 0))), of_first_step])
        return Equations(scores, bread, absorbed=self.spec.k_absorbed, is_smooth=False)

    def effect_equations(self, tau: float, bandwidth: float) -> EffectEquations:
        """The linearisation of the fixed effects, which depend on the quantile and density too."""
        ols = self._ols
        assert ols.effects is not None
        rif = Influence.of(ols.y, ols.weights, tau, bandwidth, self._heaps)
        resid = ols.fit(rif.values)[1]
        rates = np.vstack([-ols.loadings, ols.effects.partial(rif.derivatives, ols.weights)[1]])
        influence = self._equations(rif, resid).influence()
        return EffectEquations(ols.weights * resid, ols.weights, influence, rates)

    def solve(self, tau: float, bandwidth: float | None = None) -> RIFEstimate:
        ols = self._ols
        bandwidth = bandwidth or default_bandwidth(ols.y, self.spec.sample.weights, tau)
        rif = Influence.of(ols.y, ols.weights, tau, bandwidth, self._heaps)
        self._check(rif, tau)
        beta, resid, fixef = ols.fit(rif.values)
        equations = self._equations(rif, resid)
        equations = equations._replace(
            bread=equations.bread[:-2], refit=functools.partial(self.refit, tau, bandwidth)
        )
        is_heaped = any(own.value == rif.quantile for own in self._heaps)
        return RIFEstimate(beta, fixef, rif, bandwidth, equations, is_heaped)

    def fit(
        self, tau: float, bandwidth: float | None, rule: CovarianceRule, use_t: bool | None
    ) -> RIFFit:
        ols = self._ols
        beta, fixef, rif, bandwidth, equations, is_heaped = self.solve(tau, bandwidth)
        equations = equations._replace(method="two-step sandwich" * (not rule.resamples))
        no_test = Remark.note(f"No standard errors are given at tau = {tau:g}, a mass point.")
        return RIFFit(
            spec=self.spec.at_quantile(tau),
            params=beta,
            fixef=ols.effects.split(fixef) if ols.effects else None,
            covariance=Covariance.none(len(beta), no_test) if is_heaped else rule.apply(equations),
            equations=None if is_heaped else equations,
            use_t=use_t,
            remarks=list(self._remarks(rif, tau, bandwidth)),
            tau=tau,
            quantile=rif.quantile,
            density=rif.density,
            bandwidth=bandwidth,
        )

    def _check(self, rif: Influence, tau: float) -> None:
        response = self.spec.layout.response
        if rif.signs.max() < 0:
            raise FitError(
                f"The {tau:g} quantile of {response!r} is its largest value, {rif.quantile:g}, so "
                "no observation lies above it and the effects cannot be estimated. Use a lower tau."
            )
        if rif.kernel.max() < 1e-100:
            raise FitError(
                f"No value of {response!r} is near its {tau:g} quantile, {rif.quantile:g}, so the "
                "density there is zero. Use a larger bandwidth or another tau."
            )

    def _remarks(self, rif: Influence, tau: float, bandwidth: float) -> Iterator[Remark]:
        y, weights = self._ols.y, self._ols.weights
        kept = ~np.isin(y, [own.value for own in self._heaps if own.value != rif.quantile])
        heap = heap_near_fit(y[kept], y[kept] - rif.quantile, weights[kept], bandwidth)
        if heap > _rules.HEAP or any(own.value == rif.quantile for own in self._heaps):
            yield Remark.doubt(
                f"The response is heaped: one value accounts for {heap:.0%} of the observations "
                f"near its quantile at tau = {tau:g}, which is {rif.quantile:.6g}. Every "
                "coefficient is divided by the density there, which a heap makes meaningless. If "
                "the heap is real, as at a minimum wage, use another tau. If it comes from "
                "rounding, pass a bandwidth as wide as the rounding unit."
            )
        beyond = effective_rows(len(y), weights) * min(tau, 1 - tau)
        in_far_tail = abs(tau - 0.5) > 0.4 + 1e-9
        if beyond < (_ENOUGH_IN_FAR_TAIL if in_far_tail else _rules.ENOUGH_IN_TAIL):
            yield Remark.doubt(
                f"Only about {beyond:.0f} observations lie beyond the quantile at tau = {tau:g}, "
                "too few to estimate its density or the standard errors. Use a more central tau."
            )
