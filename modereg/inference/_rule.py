"""Turn an estimator's per-row scores and Jacobian into every `cov_type`."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from statsmodels.stats import sandwich_covariance

from .._options import check_choice, check_count
from .._remarks import Remark
from .._typing import Array, Seed
from ..data._sample import Sample
from ..numerics._effects import indicators
from ..storage._tagged import Tagged
from ._bootstrap import bootstrap, bootstrap_remarks
from ._clusters import group_codes, has_cluster_effects
from ._covariance import Covariance, Equations, describe, weight_remarks
from ._meat import (
    cells,
    cluster_factor,
    cluster_sandwich,
    default_lags,
    independent_meat,
    row_factor,
    serial_meat,
)
from ._support import support_remarks

_OPTIONS = {
    "HC0": set(),
    "HC1": set(),
    "cluster": {"groups", "use_correction", "df_correction"},
    "HAC": {"maxlags", "kernel", "weights_func", "use_correction"},
    "bootstrap": {"groups", "nrep", "seed", "progress"},
    "nonrobust": set(),
}
_DEFAULT_NREP = 200  # The noise in a standard error is then 1 / sqrt(2 nrep), or 5% of it.


def check_options(cov_type: str, cov_kwds: Mapping[str, Any] | None) -> tuple[str, dict[str, Any]]:
    """The name of the covariance type, and its options."""
    kind = check_choice("cov_type", cov_type, _OPTIONS)
    options = dict(cov_kwds or {})
    unknown = sorted(options.keys() - _OPTIONS[kind])
    if unknown:
        raise ValueError(
            f"Unknown cov_kwds {unknown} for cov_type={kind!r}, which takes "
            f"{sorted(_OPTIONS[kind]) or 'none'}."
        )
    if kind == "cluster" and options.get("groups") is None:
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': <column name or array>}.")
    return kind, options


def lag_weights(options: dict[str, Any], rows: int) -> Array:
    """The weight of each lag from zero for HAC. It puts the default of maxlags in `options`."""
    if options.get("maxlags") is None:
        options["maxlags"] = default_lags(rows)
    if check_count("maxlags", options["maxlags"], 0) >= rows:
        raise ValueError(f"maxlags must be below the number of rows, {rows}.")
    kernel = options.get("weights_func", options.get("kernel", "bartlett"))
    if not callable(kernel):
        name = check_choice("kernel", kernel, ("bartlett", "uniform"))
        kernel = getattr(sandwich_covariance, f"weights_{name}")
    return np.asarray(kernel(options["maxlags"]))


def _effect_loss(sample: Sample, ways: list[Array]) -> Callable[[Array], bool]:
    """A test of whether the rows of a bootstrap sample leave a group's effect without data."""
    effects = sample.effects()
    if effects is not None:
        return lambda rows: getattr(sample.effects(rows), "count", 0) < effects.count
    always = bool(ways) and has_cluster_effects(sample.exog, ways[0])
    return lambda rows: always


class CovarianceRule(Tagged, tag="covariance rule"):
    """A checked request for a covariance type, made before the fit starts."""

    doubts: Sequence[Remark] = ()  # Those that the design alone gives.

    def __init__(
        self,
        cov_type: str,
        cov_kwds: Mapping[str, Any] | None,
        sample: Sample,
        likelihood: bool,
        seed: Seed = None,
        progress: bool = True,
        names: Mapping[int, str] | None = None,
    ) -> None:
        self.kind, self.options = check_options(cov_type, cov_kwds)
        if self.kind == "nonrobust" and not likelihood:
            raise ValueError(
                "cov_type='nonrobust' needs a likelihood, which this estimator does not have. "
                "Use 'HC0', 'HC1', 'cluster', 'HAC' or 'bootstrap'."
            )
        self.rows = len(sample.endog)
        self.weights = sample.weights
        groups = self.options.get("groups")
        self.ways = [] if groups is None else group_codes(groups, sample)
        if self.kind != "nonrobust":
            self.doubts = support_remarks(sample, self.ways, names or {})
        if self.kind == "HAC":
            self.lag_weights = lag_weights(self.options, self.rows)
        if self.kind == "bootstrap":
            self.options = {
                "nrep": _DEFAULT_NREP,
                "seed": seed,
                "progress": progress,
            } | self.options
            check_count("nrep", self.options["nrep"], 2)
            if len(self.ways) > 1:
                raise ValueError("The bootstrap resamples by one column of groups, not two.")
            self.loses_effect = _effect_loss(sample, self.ways)

    @property
    def units(self) -> int | None:
        """The fewest clusters or bootstrap samples that a covariance rests on, if it has any."""
        counts = [int(codes.max()) + 1 for codes in self.ways]
        if self.kind == "bootstrap":
            counts.append(self.options["nrep"])
        return min(counts, default=None)

    def share_draws(self) -> None:
        """Make every fit under this rule draw the same bootstrap samples."""
        if isinstance(self.options.get("seed"), np.random.Generator):
            self.options["seed"] = int(self.options["seed"].integers(2**63))

    def analytic(self) -> "CovarianceRule":
        """A rule that can be saved, with the same dependence between rows and no resampling."""
        rule = copy.copy(self)
        vars(rule).pop("loses_effect", None)
        rule.options = {k: v for k, v in self.options.items() if k in ("maxlags", "use_correction")}
        if self.kind in ("bootstrap", "nonrobust"):
            rule.kind = "cluster" if self.ways else "HC0"
        return rule

    def apply(self, equations: Equations) -> Covariance:
        """The covariance of the estimator that `equations` describes."""
        parameters = int(equations.bread.any(axis=1).sum())  # A fixed one has a row of zeros.
        clusters = [int(codes.max()) + 1 for codes in self.ways]
        if self.kind == "bootstrap":
            covariance = self._bootstrap(equations, clusters, parameters)
        else:
            model_based = equations.model_based if self.kind == "nonrobust" else None
            matrix = model_based() if model_based else self.sandwich(equations, parameters)
            matrix = matrix + equations.excess
            covariance = describe(matrix, self.kind, self.options, clusters, parameters)
        if min(clusters, default=np.inf) > parameters:  # Else there is a graver warning already.
            covariance.remarks += self.doubts
        if self.weights is not None:
            covariance.remarks += weight_remarks(self.kind, self.weights)
        return covariance

    def sandwich(self, equations: Equations, parameters: int) -> Array:
        """The sandwich that matches the requested dependence between rows."""
        scores = equations.scores
        parameters += equations.absorbed
        if self.ways:
            return cluster_sandwich(scores, equations.bread, self.ways, parameters, self.options)
        if self.kind == "HAC":
            meat = serial_meat(scores, self.rows, self.options["maxlags"], self.lag_weights)
        elif equations.meat is not None:
            meat = equations.meat
        else:
            meat = independent_meat(scores, self.rows)
        meat = meat * row_factor(self.kind, self.options, self.rows, parameters)
        return equations.bread @ meat @ equations.bread.T

    def dependence(self, parameters: int) -> list[tuple[Any, Any, Array | None]]:
        """Sparse matrices L and R for which the meat of the scores s is ``(L s)' (R s)``.

        Each pair comes with its clusters, if any. With two ways of clustering there is a pair for
        each, and a third for both at once.
        """
        rows = self.rows
        if self.ways:
            ways = self.ways if len(self.ways) == 1 else [*self.ways, cells(self.ways)]
            sums = [indicators(codes, codes.max() + 1).T for codes in ways]
            return [
                (own * cluster_factor(own.shape[0], rows, parameters, self.options), own, codes)
                for own, codes in zip(sums, ways)
            ]
        weights = self.lag_weights if self.kind == "HAC" else np.ones(1)
        lags = np.arange(1 - len(weights), len(weights))
        band = sparse.diags_array(weights[np.abs(lags)], offsets=lags, shape=(rows, rows))
        factor = row_factor(self.kind, self.options, rows, parameters)
        return [(band * factor, sparse.eye_array(rows), None)]

    def _bootstrap(self, equations: Equations, clusters: list[int], parameters: int) -> Covariance:
        assert equations.refit is not None
        options = self.options
        nrep = options["nrep"]
        units = self.ways[0] if self.ways else np.arange(self.rows)
        fitted = bootstrap(
            equations.refit,
            units,
            self.weights,
            nrep,
            options["seed"],
            options["progress"],
            self.loses_effect,
        )
        draws, effect_draws = np.hsplit(np.array(list(fitted.values())), [len(equations.bread)])
        # Measured from the first draw, a fixed parameter has a variance of exactly zero.
        matrix = np.atleast_2d(np.cov(draws - draws[0], rowvar=False))
        covariance = describe(matrix, self.kind, options, clusters, parameters)
        covariance.draws = draws.copy()
        covariance.effect_draws = effect_draws if effect_draws.size else None
        covariance.drawn = list(fitted)
        covariance.remarks += bootstrap_remarks(len(draws), nrep)
        return covariance
