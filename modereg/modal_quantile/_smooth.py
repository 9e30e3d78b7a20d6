"""The quantile regression of the mode, when it has smooth terms.

Its loss is smoothed and penalised as in `quantile.solver._smoothed`. The density has no slope at
the mode, so there the smoothing does not move the quantile, and the loss takes the rank as it is.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import FitError
from .._typing import Array
from ..base._smoothing import with_dependence, with_smoothness
from ..formula.smooths._terms import Curve
from ..inference.sampling._structure import Sampling
from ..numerics._linalg import rotate
from ..optimize._penalties import Dependence, Shrinkage, shrinkage_at, smoothing_bias
from ..quantile.solver._smoothed import SmoothedLoss, SmoothQuantiles
from ._problem import Conditions, Problem
from ._specification import QuantileModeSpecification


@dataclass
class SmoothProblem(Problem):
    """A problem whose fit is that of `loss`. Its own x serves only the diagnostics."""

    loss: SmoothedLoss
    chosen: Shrinkage
    curves: list[Curve]
    dependence: Dependence

    def quantiles(self, taus: Array, shift: float) -> tuple[Array, Array]:
        optimum = self.loss._replace(level=taus).maximum(self.chosen.penalty, self.chosen.params)
        if not optimum.converged:
            raise FitError("The penalised quantile regression did not converge.")
        return optimum.params, self.y - self.loss.x @ optimum.params

    def conditions(self, b: Array, resid: Array, taus: Array, scale: Array) -> Conditions:
        linear = self.loss._replace(level=taus).linearised(b, self.chosen.inverse, self.dependence)
        fit = shrinkage_at(self.curves, linear.local, self.chosen.penalty)
        bias = smoothing_bias(self.curves, linear.local, fit)
        return Conditions(self.loss.x, linear.scores, linear.curvatures, fit.inverse, bias)

    def pilot(self) -> Problem:
        return self

    def take(self, rows: Array, weights: Array) -> "SmoothProblem":
        """Some observations with other weights, under the same loss and penalty."""
        chosen = self.chosen._replace(penalty=self.chosen.penalty * len(rows) / len(self.y))
        loss, x, z = self.loss.take(rows, weights), self.x[rows], self.z[rows]
        return replace(self, y=loss.y, x=x, z=z, weights=weights, loss=loss, chosen=chosen)


class SmoothProblems:
    """The problems of one specification, with the smoothness that suits each rank."""

    def __init__(self, spec: QuantileModeSpecification, sampling: Sampling) -> None:
        self.spec = spec
        sample = spec.sample
        x = rotate(sample.exog, sample.whiteners["exog"])
        weights = np.ones(spec.nobs) if sample.weights is None else sample.weights
        self.dependence = functools.partial(with_dependence, sampling)
        self.solver = SmoothQuantiles(spec.outcome, x, weights, spec.curves, self.dependence)

    def at(self, tau: float) -> tuple[QuantileModeSpecification, SmoothProblem]:
        curves = self.spec.curves
        loss, chosen = self.solver.fit(tau)
        spec = with_smoothness(self.spec, chosen.hat)
        shared: Any = vars(spec.problem()) | {"transform": spec.sample.whiteners["exog"]}
        return spec, SmoothProblem(
            **shared, loss=loss, chosen=chosen, curves=curves, dependence=self.dependence
        )
