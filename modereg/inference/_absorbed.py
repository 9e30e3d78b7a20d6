"""Standard errors of functions of the fixed effects, such as predictions.

They are computed without forming the covariance matrix of the fixed effects.

Write D for the dummies of the fixed effects, s for the observations' scores with respect to their
linear predictors, and Q for the diagonal matrix of their curvatures. By the partitioned inverse,
the estimation error of the fixed effects is::

    u + rates' e,    u = (D'QD)^-1 D's,

where e is the estimation error of the parameters. A function with gradient g in the parameters and
gradient a in the fixed effects then has variance ``h'Vh + 2 h' Cov(e, u) a + a' Var(u) a``, with
``h = g + rates a``. This equals the variance from the dummy variable regression.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._typing import Array
from ..numerics._effects import Effects, indicators
from ..numerics._linalg import quadratic_forms, row_blocks
from ._equations import EffectEquations, Equations
from ._refits import Refits
from .sampling._clustered import lie_within
from .sampling._structure import Sampling

_BLOCK_CELLS = 4_000_000  # Size limit of a work array with a column per fixed effect: 32 MB.


class _Noise(NamedTuple):
    """The term u in the fixed effects' estimation error, for score covariance ``left' right``."""

    effects: Effects
    curvature: Array
    left: Any
    right: Any

    def variances(self, gradient: Any) -> Array:
        """Variance of ``a'u`` for each row a of `gradient` (one column per free fixed effect)."""
        effects = self.effects
        solve = effects.solver(self.curvature)
        dummies = effects.dummies()
        left = self.left @ dummies
        right = self.right @ dummies
        width = max(_BLOCK_CELLS // max(left.shape[0], effects.count), 1)

        def moved(columns: Array) -> Array:
            """The covariance of ``D's`` with ``a'u``, for each row a of `columns`."""
            return (left.T @ (right @ solve(columns).T)).T

        if not sparse.issparse(gradient):
            blocks = (gradient[rows] for rows in row_blocks(len(gradient), width))
            return np.concatenate([(solve(moved(part)) * part).sum(axis=1) for part in blocks])

        # Solving a system for each prediction would be too slow. Let m be the weighted mean score
        # in each group of the factor with the most groups. Then a'u = a_m'm + c'u_others, and only
        # the second term requires solving a system.
        groups = effects.groups
        totals, means = effects.group_means(self.curvature)
        on_groups = gradient[:, :groups] @ sparse.diags_array(1 / totals)
        on_others = (gradient[:, groups:] - gradient[:, :groups] @ means).tocsc()
        of_sums = np.ravel(left[:, :groups].multiply(right[:, :groups]).sum(axis=0))
        variances = on_groups.power(2) @ of_sums  # Each row is in one group of that factor.
        width = max(min(width, _BLOCK_CELLS // gradient.shape[0]), 1)
        for span in row_blocks(effects.count - groups, width):
            loadings = on_others[:, span].toarray()
            with_sums = moved(np.eye(loadings.shape[1], effects.count, groups + span.start))
            covariances = on_groups @ with_sums[:, :groups].T + gradient @ solve(with_sums).T
            variances += (loadings * covariances).sum(axis=1)
        return variances


class EffectCovariance:
    """Joint sampling covariance of a fit's parameters and fixed effects."""

    def __init__(
        self, equations: EffectEquations, codes: Array, sampling: Sampling, cov: Array
    ) -> None:
        """`codes` holds each observation's groups, and `cov` the covariance of the parameters."""
        self.equations = equations
        self.effects = Effects(list(codes.T))
        self.codes = codes
        self.sampling = sampling
        self.cov = cov
        # The fixed effects count as parameters in the small-sample factors.
        self.parameters = int((np.diag(cov) > 0).sum()) + self.effects.count
        influence = equations.influence
        if influence.shape[1] > len(cov):  # The fixed effects also depend on a first step.
            stacked = Equations(influence.__getitem__, np.eye(influence.shape[1]))
            self.cov = sampling.sandwich(stacked, self.parameters)
        self._reported = cov

    def _through_parameters(self, gradient: Array, by_level: Any) -> Array:
        """Total gradient h in the parameters, including their influence on the fixed effects."""
        total = self.effects.free(by_level) @ self.equations.rates.T
        total[:, : gradient.shape[1]] += gradient
        return total

    def _effects_part(self, h: Array, by_level: Any, paired: Array, left: Any, right: Any) -> Array:
        """``2 h' Cov(e, u) a + a' Var(u) a``, where `paired` is Cov(s, e)."""
        effects = self.effects
        curvature = self.equations.curvature
        a = effects.free(by_level)
        with_parameters = effects.solver(curvature)(effects.sums(paired.T))
        of_effects = _Noise(effects, curvature, left, right).variances(a)
        return 2 * np.einsum("ij,ij->i", h, a @ with_parameters.T) + of_effects

    def _within_clusters(self, by_level: Any, clusters: Array | None) -> Any:
        """Variance that clustering misses when fixed-effect groups are nested in the clusters.

        The scores of such a group sum to zero. Its fixed effect absorbs any component that its
        observations share, so they are treated as independent.
        """
        if clusters is None:
            return 0.0
        nested = [j for j, levels in enumerate(self.codes.T) if lie_within(levels, clusters)]
        if not nested:
            return 0.0
        effects = Effects(list(self.codes[:, nested].T))
        terms = np.repeat(np.arange(self.codes.shape[1]), self.effects.sizes)
        a = effects.free(by_level[:, np.flatnonzero(np.isin(terms, nested))])
        scores = sparse.diags_array(self.equations.scores)
        rows = len(self.codes)
        variances = _Noise(effects, self.equations.curvature, scores, scores).variances(a)
        return variances * rows / (rows - self.parameters)

    def _sandwiches(self, h: Array, by_level: Any) -> Iterator[tuple[Array, Array]]:
        """For each meat matrix, yield the variances due to the parameters and to the effects."""
        influence = self.equations.influence
        scores = sparse.diags_array(self.equations.scores)
        for left, right, clusters in self.sampling.meat_factors(self.parameters):
            weighted = left.T @ (right @ influence)
            of_effects = self._effects_part(
                h, by_level, scores @ weighted, left @ scores, right @ scores
            )
            of_parameters = quadratic_forms(h, influence.T @ weighted)
            yield of_parameters, of_effects + self._within_clusters(by_level, clusters)

    def errors(self, gradient: Array, by_level: Any) -> Array:
        """Standard errors, from gradients in the leading parameters and in every fixed effect."""
        h = self._through_parameters(gradient, by_level)
        variances = quadratic_forms(h, self.cov)
        if self.equations.model_based is not None:
            score_variances, paired = self.equations.model_based
            left = sparse.diags_array(score_variances)
            variances += self._effects_part(
                h, by_level, paired, left, sparse.eye_array(len(paired))
            )
            return np.sqrt(np.maximum(variances, 0))
        of_parameters, of_effects = zip(*self._sandwiches(h, by_level))
        return np.sqrt(self.sampling.combined(of_effects, [*of_parameters, variances]))

    def refit_errors(self, gradient: Array, by_level: Any, refits: Refits) -> Array:
        """The `errors` under a resampling method, from its refits."""
        h = self._through_parameters(gradient, by_level)[:, : len(self._reported)]
        from_jackknife = quadratic_forms(h, self._reported - refits.covariance(refits.params))
        variances = refits.variances(gradient, by_level) + from_jackknife
        clusterings = self.sampling.clusterings
        unseen = sum(self._within_clusters(by_level, way.codes) for way in clusterings)
        return np.sqrt(np.maximum(variances, 0) + unseen)


def level_indicators(levels: Array, sizes: list[int]) -> Any:
    """Gradient of each linear predictor in the fixed effects. A missing group is coded as 0."""
    blocks = [indicators(np.maximum(codes, 0), size) for codes, size in zip(levels.T, sizes)]
    return sparse.hstack(blocks, format="csr")
