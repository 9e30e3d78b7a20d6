"""Quantile regression with many fixed effects, absorbed after a bar or written as dummies."""

from typing import Any

import numpy as np

from .._typing import Array
from ..data._sample import Within
from ..inference._cov_types import CovarianceRule
from ..numerics._effects import Dummies, Effects, find_dummies
from ..numerics._linalg import rotate
from . import _rules
from ._concentrated import LevelRule, concentrated
from ._dense import DenseEstimator
from ._density import density_at_zero
from ._equations import Moments
from ._estimator import Estimate, Target
from ._exact import ExactEstimator
from ._specification import QuantileSpecification
from .solver._grouped import GroupedSolver
from .solver._search import solve_for


def _short_panel_levels(rows: int) -> float:
    """The minimum number of groups for which the short-panel standard errors are used."""
    return max(np.sqrt(rows + 1), _rules.FEWEST_LEVELS)


class PanelEstimator(ExactEstimator):
    """An estimator that eliminates the largest set of fixed effects from the linear program."""

    effects: Effects
    slopes: Any = slice(None)  # The positions of the coefficients that are not fixed effects.

    def __init__(
        self, spec: QuantileSpecification, y: Array, within: Within, weights: Array | None
    ) -> None:
        self.spec = spec
        self.y = y
        self.within = within
        self.weights = weights
        self.design = within.design
        self.effects = within.design.effects
        self.regressors = within.design.xt.T
        self.transform = within.whitener
        self._solver = GroupedSolver(self.design, weights)
        short = len(self.design.xt) and self.effects.groups >= _short_panel_levels(len(y))
        # In a short panel, the slopes use the concentrated estimating equations.
        self._short_panel = self.effects if short else None

    def _reported(self, slopes: Array, effects: Array) -> tuple[Array, list[Array] | None]:
        """The coefficients, and the fixed effects that are not among them."""
        raise NotImplementedError

    def solve(self, target: Target) -> Estimate:
        y = self.y
        vertex, gap = solve_for(self._solver, y, target)
        resid = y - self.design.times(vertex.coef)
        # Rounding error depends on the largest responses in a group, which are approximated by the
        # median absolute response.
        resid[np.abs(resid) <= 1e-13 * (np.abs(y) + np.median(np.abs(y[:1000])))] = 0
        resid[vertex.basis] = 0
        whitened = np.split(vertex.coef, [len(self.design.xt)])
        beta, fixef = self._reported(*self.within.unwhitened(*whitened))
        return Estimate(vertex.tau, beta, resid, vertex.unique, gap, fixef=fixef)

    def _moments(
        self, estimate: Estimate, sigma: float, free_tau: bool, rule: CovarianceRule
    ) -> Moments:
        tau = estimate.tau
        resid = estimate.resid / sigma
        moments = Moments(self.regressors, resid, self.weights, tau, free_tau)
        if rule.textbook:
            moments.density = self._textbook_density(estimate, sigma, rule.name)
            return moments
        density, width = density_at_zero(resid, tau, self.weights, self.design, True)
        moments.density = density, width
        if self._short_panel:
            columns = np.arange(self.spec.k_exog)[self.slopes]
            levels = LevelRule.of(rule.sampling, self._short_panel)
            slopes = concentrated(
                self.design, columns, resid, tau, self._sizes, density, width, levels
            )
            if rule.nonrobust:
                moments.density = np.full(len(resid), slopes.pooled_density), width
            else:
                moments.slopes = slopes
        return moments

    def _method(self, moments: Moments) -> str:
        return "concentrated rank scores" if moments.slopes else super()._method(moments)


class AbsorbedEstimator(PanelEstimator):
    """An estimator whose fixed effects are partialled out, and not reported as parameters."""

    @classmethod
    def of(
        cls, spec: QuantileSpecification, rows: Any = slice(None), weights: Array | None = None
    ) -> ExactEstimator:
        sample = spec.sample
        weights = sample.weights if weights is None else weights
        effects = sample.effects(rows)
        assert effects is not None
        within = Within.of(sample.exog[rows], effects, weights, spec.coefficient_names)
        return cls(spec, spec.outcome[rows], within, weights)

    def _reported(self, slopes: Array, effects: Array) -> tuple[Array, list[Array]]:
        return slopes, self.effects.split(effects)

    def _moments(
        self, estimate: Estimate, sigma: float, free_tau: bool, rule: CovarianceRule
    ) -> Moments:
        moments = super()._moments(estimate, sigma, free_tau, rule)
        curvature = moments.kernel[0] * self._sizes
        moments.instruments = self.effects.partial(self.design.xt, curvature)[0].T
        return moments

    def _follows_fitted_values(self, moments: Moments) -> bool:
        return True

    def _of_half(self, half: QuantileSpecification) -> ExactEstimator:
        """The estimator for a half-panel, with the same kind of equations as the full panel."""
        estimator: Any = self.of(half)
        estimator._short_panel = self._short_panel
        return estimator


class DummyEstimator(PanelEstimator):
    """An estimator that absorbs a large set of dummies, but still reports their coefficients."""

    def __init__(
        self,
        spec: QuantileSpecification,
        y: Array,
        x: Array,
        dummies: Dummies,
        weights: Array | None,
    ) -> None:
        names = [spec.coefficient_names[j] for j in dummies.rest]
        within = Within.of(x[:, dummies.rest], Effects([dummies.codes]), weights, names)
        super().__init__(spec, y, within, weights)
        self.x = x
        self.dummies = dummies
        self.slopes = dummies.rest
        self.transform = dummies.scaling(x, within.whitener)
        self.regressors = rotate(x, self.transform)

    @classmethod
    def of(
        cls, spec: QuantileSpecification, rows: Any = slice(None), weights: Array | None = None
    ) -> ExactEstimator:
        """This estimator if the observations have a large set of dummies, or else the dense one."""
        x = spec.sample.exog[rows]
        dummies = find_dummies(x, spec.layout.constant, _short_panel_levels(len(x)))
        if not dummies:
            return DenseEstimator.of(spec, rows, weights)
        sizes = spec.sample.weights if weights is None else weights
        return cls(spec, spec.outcome[rows], x, dummies, sizes)

    def _reported(self, slopes: Array, effects: Array) -> tuple[Array, None]:
        return self.dummies.coefficients(self.x, slopes, effects), None

    def _follows_fitted_values(self, moments: Moments) -> bool:
        return moments.slopes is not None
