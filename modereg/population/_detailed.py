"""The detailed decomposition of Firpo, Fortin and Lemieux (2018), without reweighting.

Each group's recentred influence function is regressed on x, and has the mean ``m'b``, where m holds
the means of the regressors. Oaxaca and Blinder's decomposition then splits the gap term by term::

    m1'b1 - m0'b0 = (m1 - m0)'b0 + m1'(b1 - b0).
"""

from dataclasses import replace

import numpy as np

from .._limits import DETAILED
from .._typing import Array
from ..base._specification import Specification
from ..inference._equations import Equations
from ..numerics._statistics import mean
from ._groups import ComparedGroup, drawn_weights
from ._rif import RIFEstimator, RIFSpecification


def _group_estimator(spec: Specification, group: ComparedGroup) -> RIFEstimator:
    sample = replace(spec.sample, endog=group.y, arrays={"exog": group.x, "weights": group.weights})
    return RIFEstimator(RIFSpecification.of(spec.layout, sample, tau=None))


class DetailedEstimator:
    """The quantiles of the three distributions, and then each term's share in the two parts.

    The quantiles are ordered by distribution and tau, and the shares by part, tau and term.
    """

    def __init__(self, spec: Specification, groups: list[ComparedGroup], taus: Array) -> None:
        slices = spec.layout.designs["exog"].slices
        DETAILED.check(len(taus) * len(slices), "The number of taus times the number of terms is")
        self.terms = list(slices)
        identity = np.eye(spec.k_exog)
        self._by_term = np.column_stack([identity[span].sum(axis=0) for span in slices.values()])
        self._groups, self._nobs = groups, spec.nobs
        estimators = [_group_estimator(spec, group) for group in groups]
        self._fits = [[own.solve(float(tau)) for tau in taus] for own in estimators]
        self._means = [mean(group.x.T, group.weights) for group in groups]
        self._betas = [np.array([fit.beta for fit in fits]) for fits in self._fits]
        self.estimates = self._of(self._means, self._betas)

    def _stacked(self, reference: Array, counterfactual: Array, other: Array) -> Array:
        """Arrange the products of means and coefficients, whose last axes are tau and column."""
        quantiles = [own.sum(axis=-1) for own in (reference, counterfactual, other)]
        parts = counterfactual - reference, other - counterfactual
        shares = [(own @ self._by_term).reshape(*own.shape[:-2], -1) for own in parts]
        return np.concatenate([*quantiles, *shares], axis=-1)

    def _of(self, means: list[Array], betas: list[Array]) -> Array:
        return self._stacked(means[0] * betas[0], means[1] * betas[0], means[1] * betas[1])

    def _influence(self, rows: slice) -> Array:
        """Each observation's influence, through its group's coefficients and means."""
        start, stop, _ = rows.indices(self._nobs)
        influence = np.empty((stop - start, len(self.estimates)))
        (m0, m1), (b0, b1) = self._means, self._betas
        for j, (group, fits) in enumerate(zip(self._groups, self._fits)):
            own = slice(*group.rows.searchsorted([start, stop]))
            if own.start == own.stop:
                continue
            parts = [fit.equations.scores(own) @ fit.equations.bread.T for fit in fits]
            on_b = np.stack(parts, axis=1)
            shares = group.weights[own, None] / group.weights.sum()
            on_m = (shares * (group.x[own] - self._means[j]))[:, None]
            zero = np.zeros_like(on_b)
            products = (m0 * on_b + on_m * b0, m1 * on_b, zero)
            if j == 1:
                products = (zero, on_m * b0, m1 * on_b + on_m * b1)
            influence[group.rows[own] - start] = self._stacked(*products)
        return influence

    def _refit(self, rows: Array, drawn: Array) -> Array:
        means, betas = [], []
        every = drawn_weights(self._groups, rows, drawn)
        for group, fits, weights in zip(self._groups, self._fits, every):
            kept = np.flatnonzero(weights)
            means.append(mean(group.x.T, weights))
            refits = (fit.equations.refit for fit in fits)
            betas.append(np.array([refit(kept, weights[kept]) for refit in refits if refit]))
        return self._of(means, betas)

    def equations(self) -> Equations:
        bread = np.eye(len(self.estimates))
        return Equations(self._influence, bread, self._refit, is_smooth=False, counted=2)

    def in_heaps(self) -> Array:
        """Flag the quantiles of each distribution whose regression is at a mass point."""
        reference, other = ([fit.is_heaped for fit in fits] for fits in self._fits)
        return np.array([reference, reference, other])
