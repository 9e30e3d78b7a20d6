"""Decompose the gap between two groups' quantiles into composition and structure."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from patsy import EvalEnvironment

from .._docs import documented
from .._limits import DECOMPOSED, QUANTILES
from .._options import check_choice, check_count
from .._typing import Array, Seed
from ..base._covariances import covariance_rule
from ..base._specification import Specification
from ..data._table import Labels
from ..formula._input import FormulaInput, read_input
from ..inference._cov_types import Request
from ..inference._equations import Equations
from ..inference.sampling._structure import Sampling
from ..numerics._statistics import MassPoint, effective_rows, mass_points, quantile
from ..process._levels import are_inexact, check_taus
from ..quantile._density import kernel_share
from ._counterfactual import QuantileFunction, Regressors
from ._decomposition_results import PARTS, Curves, DecompositionResults, Detail
from ._detailed import DetailedEstimator
from ._groups import ComparedGroup, cluster_remarks, drawn_weights, group_remarks, two_groups
from ._structure import Limits, Structure

# The group that gives the coefficients and the one that gives the regressors, for the reference
# group's distribution, the counterfactual one, and the other group's.
_DISTRIBUTIONS = ((0, 0), (0, 1), (1, 1))


class _Estimator:
    """The quantiles of the three distributions, stacked in one vector."""

    def __init__(self, groups: list[ComparedGroup], taus: Array, grid: int, progress: bool) -> None:
        self._groups, self._taus = groups, taus
        self._nobs = sum(len(group.y) for group in groups)
        self._heaps = [mass_points(own.y, own.weights) for own in groups]
        self._limits = [Limits.of(own) for own in self._heaps]
        self._structures = [
            Structure(own.y, own.x, own.weights, own.transform, limits, grid, progress)
            for own, limits in zip(groups, self._limits)
        ]
        self._regressors = [Regressors.of(own.x, own.weights) for own in groups]
        coefficients = [own.coefficients for own in self._structures]
        self.estimates = self._quantiles(coefficients, self._regressors)
        windows = [self._windows(own, heaps, grid) for own, heaps in zip(groups, self._heaps)]
        self._functions = [
            QuantileFunction(self._regressors[k], coefficients[j], taus, windows[j])
            for j, k in _DISTRIBUTIONS
        ]

    def _quantiles(self, coefficients: list[Array], regressors: list[Regressors]) -> Array:
        parts = [
            np.clip(regressors[k].quantiles(coefficients[j], self._taus), *self._limits[j])
            for j, k in _DISTRIBUTIONS
        ]
        return np.concatenate(parts)

    def _windows(self, fitted: ComparedGroup, heaps: list[MassPoint], grid: int) -> Array:
        """Hall and Sheather's half-widths in probability, for the density at each quantile.

        They stop short of any mass point, but span at least one step of the grid.
        """
        rows = effective_rows(len(fitted.y), fitted.weights)
        windows = np.array([kernel_share(rows, tau) / 2 for tau in self._taus])
        for _, below, share in heaps:
            distances = np.maximum(below - self._taus, self._taus - below - share)
            windows = np.minimum(windows, np.maximum(distances, 1 / grid))
        return windows

    def in_heaps(self) -> Array:
        """Flag the quantiles of each distribution that lie in a mass point, and have no density."""
        flags = []
        parts = zip(_DISTRIBUTIONS, self.estimates.reshape(3, -1), self._functions)
        for (j, k), quantiles, function in parts:
            scale = self._groups[j].y.std()
            is_heaped = function.is_flat | ~self._limits[j].contain(quantiles, scale)
            for own in self._heaps[j]:
                is_heaped |= np.abs(quantiles - own.value) < 1e-9 * scale
                is_heaped |= own.contains(self._taus) & (j == k)
            flags.append(is_heaped)
        return np.array(flags)

    def _influence(self) -> Array:
        """Each observation's influence, through the coefficients and through its regressors."""
        influence = np.zeros((self._nobs, len(_DISTRIBUTIONS), len(self._taus)))
        for own, function, (j, k) in zip(influence.swapaxes(0, 1), self._functions, _DISTRIBUTIONS):
            structure, regressors = self._structures[j], self._regressors[k]
            fitted, described = self._groups[j], self._groups[k]
            gradients = regressors.gradients(structure.coefficients, self._taus)
            own[fitted.rows] += structure.influence(gradients) * fitted.weights[:, None]
            shares = described.weights[:, None] / described.weights.sum()
            own[described.rows] += shares * function.influence()
        return influence.reshape(self._nobs, -1)

    def _refit(self, rows: Array, drawn: Array) -> Array:
        """The one-step bootstrap of Chernozhukov, Fernandez-Val and Melly (2022)."""
        every = drawn_weights(self._groups, rows, drawn)
        coefficients, regressors = [], []
        parts = zip(self._groups, self._structures, self._regressors, every)
        for group, structure, own, relative in parts:
            coefficients.append(structure.one_step(relative - group.weights))
            regressors.append(own.reweighted(relative))
        return self._quantiles(coefficients, regressors)

    def equations(self) -> Equations:
        influence = self._influence()
        bread = np.eye(len(self.estimates))
        # Each estimate is a contrast of two groups, whatever the number of quantiles.
        return Equations(influence.__getitem__, bread, self._refit, is_smooth=False, counted=2)

    def with_roughness(self, cov: Array) -> Array:
        """Add to the covariance matrix what a smooth approximation of the quantiles omits.

        Discrete regressors or a rounded response make the fitted quantile functions jagged. The
        reference and counterfactual quantiles share nearly all their other sampling error, so this
        term can dominate the differences between the composition parts at two quantiles.
        """

        def errors(contrast: tuple[int, ...]) -> Array:
            matrix = np.kron(contrast, np.eye(len(self._taus)))
            return np.sqrt(np.maximum(np.diag(matrix @ cov @ matrix.T), 0))

        reference, counterfactual, other = self._functions
        composition = PARTS["composition"]
        shifts = composition @ self.estimates.reshape(len(_DISTRIBUTIONS), -1)
        # Three independent errors, each with the distributions whose quantiles it moves.
        terms = [
            ((1, 1, 0), reference.roughness(errors((1, 0, 0)))),
            ((0, 1, 0), counterfactual.roughness(errors(composition), shifts)),
            ((0, 0, 1), other.roughness(errors((0, 0, 1)))),
        ]
        return cov + sum(np.kron(np.outer(moved, moved), np.diag(own)) for moved, own in terms)


def _degrees(sampling: Sampling, groups: list[ComparedGroup]) -> float:
    """The degrees of freedom of every part: those of the difference between the groups' means."""
    is_other, weights = np.zeros((2, sampling.nobs))
    is_other[groups[1].rows] = 1
    for group in groups:
        weights[group.rows] = group.weights
    reference = sampling.reference(np.column_stack([1 - is_other, is_other]), weights)
    return float(np.ravel(reference.of(np.array([[-1.0, 1.0]])).df)[0])


@documented()
def decompose(
    formula: str,
    data: Any,
    group: Any,
    taus: Any = None,
    reference: Any = None,
    *,
    weights: Any = None,
    subset: Any = None,
    cov_type: str = "HC0",
    cov_kwds: Mapping[str, Any] | None = None,
    seed: Seed = None,
    progress: bool = True,
    grid: int = 99,
    method: str = "quantile",
) -> DecompositionResults:
    """Split the gap between two groups' quantiles into parts due to regressors and coefficients.

    Parameters
    ----------
    formula : str
        The model of the response within each group, such as ``"wage ~ education + age"``. It must
        not contain `group`. Rows with a missing value are dropped.
    {data}
    group : str or array_like
        The variable that defines the groups. It must have two values.
    taus : array_like, optional
        The quantiles at which to report the gap. The default is 0.10, 0.15, ..., 0.90.
    reference : optional
        The value of `group` whose coefficients define the counterfactual distribution; by default,
        the first in sorted order. Every gap is the other group minus the reference group.
    {weights, subset}
    cov_type : str
        The covariance estimator, as in the regression models, except "nonrobust". "bootstrap" and
        "replicate" update each quantile regression by one Newton step. The others use the influence
        function.
    {cov_kwds, seed, progress}
    grid : int
        The number of evenly spaced quantile regressions that are fitted in each group.
    method : {"quantile", "rif"}
        "quantile" builds the counterfactual distribution from the `grid` of quantile regressions.
        "rif" approximates it by unconditional quantile regressions (Firpo, Fortin and Lemieux
        2018). That splits each part further, by term, in the results' ``detail``.

    Returns
    -------
    DecompositionResults

    Notes
    -----
    Let Q(j, k) be the quantile of the response with the coefficients of group j and the regressors
    of group k. With the reference group 0::

        Q(1, 1) - Q(0, 0) = [Q(0, 1) - Q(0, 0)] + [Q(1, 1) - Q(0, 1)].

    The total gap is the sum of the composition part and the structure part. If group 1 is treated,
    and treatment is as good as random given the regressors, the structure part is the quantile
    treatment effect on the treated.

    References
    ----------
    {counterfactual_paper}

    Examples
    --------
    >>> from modereg import datasets, decompose
    >>> gap = decompose("bmi ~ age", datasets.load_bmi(), "sex", taus=[0.1, 0.9])
    >>> gap.structure["estimate"].round(1).tolist()
    [0.8, -3.3]
    >>> gap = decompose("waist ~ bmi + age", datasets.load_bmi(), "sex", [0.5], method="rif")
    >>> gap.detail.loc["composition", 0.5].index.tolist()
    ['bmi', 'age']
    """
    given = np.arange(2, 19) / 20 if taus is None else taus
    taus = np.array(check_taus(given, DECOMPOSED))
    grid = check_count("grid", grid, 2, QUANTILES)
    is_detailed = check_choice("method", method, ("quantile", "rif")) == "rif"
    if not is_detailed and min(taus[0], 1 - taus[-1]) < 0.5 / grid:
        raise ValueError(
            f"A grid of {grid} quantile regressions reaches from tau = {0.5 / grid:.3g} to "
            f"{1 - 0.5 / grid:.3g}. Choose taus inside that range, or pass a larger grid."
        )
    if group is None:
        raise ValueError("group must be a column name, or have a label for each observation.")
    source = FormulaInput(formula, data, EvalEnvironment.capture(1).namespace, subset)
    options = {"weights": weights, "group": Labels(group)}
    spec = Specification.of(*read_input(source, None, "drop", options))
    name = group if isinstance(group, str) else "group"
    groups = two_groups(spec, group, name, reference)
    # The rule's own warnings concern coefficients, which are not reported.
    rule = replace(covariance_rule(spec, Request(cov_type, cov_kwds, seed, progress)), doubts=())
    few_clusters = cluster_remarks(groups, name, rule.sampling)
    estimator: Any = (
        DetailedEstimator(spec, groups, taus)
        if is_detailed
        else _Estimator(groups, taus, grid, progress)
    )
    covariance = rule.apply(estimator.equations())
    count = len(_DISTRIBUTIONS) * len(taus)
    matrix, detail = covariance.matrix[:count, :count], None
    if is_detailed:
        variances = covariance.matrix.diagonal()[count:].copy()
        detail = Detail(estimator.terms, estimator.estimates[count:], variances)
    else:
        matrix = estimator.with_roughness(matrix)
    curves = Curves(
        taus=taus,
        quantiles=estimator.estimates[:count].reshape(len(_DISTRIBUTIONS), -1),
        observed=np.array([quantile(own.y, taus, own.weights) for own in groups]),
        covariance=replace(covariance.without_data(), matrix=matrix, refits=None, negligible=None),
        df=_degrees(rule.sampling, groups),
        grid=grid,
        in_heaps=estimator.in_heaps(),
        was_rounded=are_inexact(given),
        detail=detail,
    )
    sizes = {own.label: len(own.y) for own in groups}
    remarks = [
        *group_remarks(groups, name, taus, curves.in_heaps),
        *few_clusters,
        *covariance.remarks,
    ]
    remarks += spec.layout.remarks()
    return DecompositionResults(spec.layout, name, sizes, curves, remarks)
