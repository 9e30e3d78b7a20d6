"""From an estimator's per-row scores and Jacobian to every `cov_type`."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.stats import sandwich_covariance

from .._errors import DataError, Kind, Remark
from .._limits import REPLICATIONS
from .._options import check_choice, check_count
from .._typing import Array, Seed
from ..data._sample import Sample
from ..data._table import check_levels, warn_if_rounded
from ..numerics._effects import indicators
from ..numerics._linalg import cross, row_blocks
from ..numerics._statistics import effective_rows
from ..storage._tagged import Tagged
from ._bootstrap import Refit, RefitBatch, bootstrap, bootstrap_remarks
from ._support import support_remarks

Scores = Callable[[slice], Array]  # The weighted estimating functions of some rows.


def cluster_factor(clusters: int, rows: int, parameters: int, options: Mapping[str, Any]) -> float:
    """The small-sample factor of Stata and statsmodels."""
    if not options.get("use_correction", True):
        return 1.0
    return clusters / (clusters - 1) * (rows - 1) / (rows - parameters)


def row_factor(kind: str, options: Mapping[str, Any], rows: int, parameters: int) -> float:
    """The same without clusters."""
    corrects = kind == "HC1" or (kind == "HAC" and options.get("use_correction"))
    return rows / (rows - parameters) if corrects else 1.0


def independent_meat(scores: Scores, rows: int) -> Any:
    """The sum of the scores' outer products (White 1980)."""
    return sum(cross(scores(block)) for block in row_blocks(rows))


def _one_way_meat(
    scores: Scores, codes: Array, parameters: int, options: Mapping[str, Any]
) -> Array:
    """The sum of the outer products of each cluster's summed scores (Liang and Zeger 1986)."""
    rows = len(codes)
    clusters = int(codes.max()) + 1
    equations = scores(slice(0, 1)).shape[1]
    sums = np.zeros((equations, clusters))
    for block in row_blocks(rows):
        for total, column in zip(sums, scores(block).T):
            np.add.at(total, codes[block], column)
    return sums @ sums.T * cluster_factor(clusters, rows, parameters, options)


def cluster_sandwich(
    scores: Scores, bread: Array, ways: list[Array], parameters: int, options: Mapping[str, Any]
) -> Array:
    """The covariance for one way of clustering, or for two (Cameron, Gelbach and Miller 2011)."""

    def one_way(codes: Array) -> Array:
        return bread @ _one_way_meat(scores, codes, parameters, options) @ bread.T

    if len(ways) == 1:
        return one_way(ways[0])
    first, second = map(one_way, ways)
    return two_way(first, second, one_way(cells(ways)))


def cells(ways: list[Array]) -> Array:
    """A code for each pair of clusters."""
    return pd.factorize(ways[0] * len(ways[0]) + ways[1])[0]


def two_way(first: Array, second: Array, both: Array) -> Array:
    """From the one-way covariances. Rows that share `both` clusters have been counted twice."""
    return _repair_two_way(first + second - both, np.maximum(np.diag(first), np.diag(second)))


def _repair_two_way(cov: Array, one_way_variances: Array) -> Array:
    """Make a two-way covariance positive semi-definite, if it is not.

    Zeroing negative eigenvalues alone would pour the faults of dummies into every variance. So
    each variance is set on its own, to the largest of the two-way and one-way ones, and only the
    correlations are repaired.
    """
    free = np.flatnonzero(one_way_variances > 0)  # A fixed parameter has no variance.
    block = np.ix_(free, free)
    deviations = np.sqrt(np.maximum(np.diag(cov), one_way_variances)[free])
    scale = np.outer(deviations, deviations)
    correlations = cov[block] / scale
    if np.linalg.eigvalsh(correlations)[0] > -1e-10:  # Negative by rounding at most.
        return cov
    np.fill_diagonal(correlations, 1)
    correlations = nearest_valid(correlations)
    lengths = np.sqrt(np.diag(correlations))
    repaired = np.zeros_like(cov)
    repaired[block] = correlations / np.outer(lengths, lengths) * scale
    return repaired


def default_lags(rows: int) -> int:
    """The rule of Newey and West (1994) for the Bartlett kernel."""
    return int(4 * (rows / 100) ** (2 / 9))


def serial_meat(scores: Scores, rows: int, lags: int, lag_weights: Array) -> Array:
    """The weighted sum of the scores' autocovariances (Newey and West 1987)."""
    every = np.concatenate([scores(block) for block in row_blocks(rows)])
    meat = sandwich_covariance.S_hac_simple(every, lags, lambda _: lag_weights)
    # Bartlett's weights keep it positive semi-definite, but uniform ones need not.
    return nearest_valid(meat)


def nearest_valid(meat: Array) -> Array:
    """Set negative eigenvalues to zero (Cameron, Gelbach and Miller 2011, section 2.3).

    It works on the scale of correlations, so that the repair does not depend on units.
    """
    deviations = np.sqrt(np.abs(np.diag(meat)))
    scale = np.outer(deviations, deviations) + 1e-300  # A score can be zero in every row.
    values, vectors = np.linalg.eigh(meat / scale)
    if values[0] >= 0:
        return meat
    return (vectors * np.maximum(values, 0)) @ vectors.T * scale


# A rule of thumb: below a few dozen clusters, clustered errors are known to be too small.
_FEW_CLUSTERS = 30


class EffectEquations(NamedTuple):
    """The linearisation of absorbed effects; see `EffectCovariance`."""

    scores: Array  # Each row's weighted score in its linear predictor.
    curvature: Array  # Minus the derivative of that.
    influence: Array  # Each row's on the parameters.
    rates: Array  # At which the free effects move with each parameter.
    # For "nonrobust": the variance of each row's score, and its covariance with the parameters.
    model_based: tuple[Array, Array] | None = None


class Equations(NamedTuple):
    """An estimator's linearisation: its error is about ``bread @ scores.sum(axis=0)``."""

    scores: Scores
    bread: Array  # Minus the inverse Jacobian, a row for each reported parameter.
    refit: Refit | None = None
    refit_batch: RefitBatch | None = None
    model_based: Callable[[], Array] | None = None  # The "nonrobust" covariance.
    meat: Array | None = None  # The sum of the scores' outer products, if already known.
    excess: Array | float = 0.0  # A covariance that the linearisation misses, to be added.
    absorbed: int = 0  # Free effects beside the parameters. They count in small-sample factors.
    pooled: Callable[[], Any] | None = None  # For a quantile, its `Pooled` linearisation.
    # For a quantile with absorbed effects: their linearisation.
    of_effects: Callable[[], EffectEquations] | None = None
    method: str = ""  # The name of the errors, unless they are a plain sandwich.

    def influence(self) -> Array:
        """Each row's part in the error."""
        return self.scores(slice(None)) @ self.bread.T


@dataclass
class Covariance:
    """A covariance matrix, with what the summary should say of it."""

    matrix: Array
    kind: str
    description: str
    options: dict[str, Any] = field(default_factory=dict)
    # For each way of clustering: the observations' codes or a column's name, and the count.
    ways: list[tuple[Any, int]] = field(default_factory=list)
    remarks: list[Remark] = field(default_factory=list)
    method: str = ""  # See `Equations`.
    refused: bool = False  # The estimate is not identified, so no errors are given.
    draws: Array | None = None  # The bootstrap's estimates, a row for each sample.
    effect_draws: Array | None = None  # Those of every level of any absorbed effects.
    drawn: list[int] = field(default_factory=list)  # The numbers of those samples.

    @classmethod
    def withheld(cls, parameters: int, kind: str, reason: str) -> "Covariance":
        matrix = np.full((parameters, parameters), np.nan)
        remark = Remark.failure(f"{reason} No standard errors are given.")
        return cls(matrix, kind, "none", remarks=[remark], refused=True)

    @classmethod
    def none(cls, parameters: int, reason: str) -> "Covariance":
        """That of an estimator which has no standard errors, through no fault of the data."""
        matrix = np.full((parameters, parameters), np.nan)
        return cls(matrix, "none", "none", remarks=[Remark.note(reason)], refused=True)

    @property
    def clusters(self) -> int | None:
        """The number of clusters. With two ways of clustering, it is the smaller number."""
        return min((count for _, count in self.ways), default=None)

    def degrees_of_freedom(self, df_resid: int) -> int:
        """Those of t tests. With G clusters they are G - 1, as in Stata and statsmodels."""
        if self.clusters and self.options.get("df_correction", True):
            return self.clusters - 1
        return df_resid


def _label(kind: str, options: Mapping[str, Any], clusters: list[int]) -> str:
    if clusters:
        return f"{kind} ({' x '.join(map(str, clusters))} clusters)"
    if kind == "HAC":
        return f"HAC ({options['maxlags']} lags)"
    return f"{kind} (sandwich)" if kind in ("HC0", "HC1") else kind


def _cluster_remarks(clusters: int, parameters: int) -> list[Remark]:
    if clusters <= parameters:
        text = (
            f"There are {clusters} clusters for {parameters} parameters, so the covariance is "
            "singular and the standard errors are unreliable."
        )
        return [Remark.doubt(text)]
    if clusters < _FEW_CLUSTERS:
        text = f"With only {clusters} clusters, the standard errors tend to be too small."
        return [Remark.note(text)]
    return []


def describe(
    matrix: Array,
    kind: str,
    options: Mapping[str, Any],
    ways: list[tuple[Any, int]],
    parameters: int,
) -> Covariance:
    """Label a covariance matrix, and record reasons to doubt it."""
    symmetric = (matrix + matrix.T) / 2
    clusters = [count for _, count in ways]
    # An array of groups is data, and must not outlive remove_data.
    scalars = {k: v for k, v in options.items() if isinstance(v, str | int | np.integer)}
    covariance = Covariance(symmetric, kind, _label(kind, options, clusters), scalars, ways)
    if clusters:
        covariance.remarks += _cluster_remarks(min(clusters), parameters)
    return covariance


def weight_remarks(kind: str, weights: Array) -> list[Remark]:
    """What the summary says of a covariance type when the rows have sampling weights."""
    if kind != "nonrobust":
        return []
    text = "Nonrobust errors treat the weights as precisions; for sampling weights use HC0."
    # Unequal weights make the errors too small by the root of Kish's design effect: here, 5%.
    matters = len(weights) / effective_rows(len(weights), weights) > 1.1
    return [Remark(Kind.DOUBT if matters else Kind.NOTE, text)]


def group_columns(groups: Any) -> list[Any]:
    """Split `groups` into one entry for each way of clustering."""
    if isinstance(groups, pd.DataFrame):
        ways = [column for _, column in groups.items()]
    elif isinstance(groups, list | tuple) and len(groups) <= 2:
        ways = list(groups)
    else:
        ways = list(np.asarray(groups).T) if np.ndim(groups) == 2 else [groups]
    if not 1 <= len(ways) <= 2:
        raise ValueError("groups must be one column, or two for two-way clustering.")
    return ways


def check_groups(missing: int, count: int, label: str) -> None:
    """Raise unless every row has a cluster and there are several clusters."""
    if missing:
        raise DataError(
            f"The cluster groups {label!r} are missing in {missing} rows that the model uses. "
            "Drop those rows from the data first, so that the change of sample is your choice."
        )
    if count < 2:
        raise DataError(f"The cluster groups {label!r} have one value; at least two are needed.")


def group_codes(groups: Any, sample: Sample) -> list[Array]:
    ways = []
    for way in group_columns(groups):
        label = way if isinstance(way, str) else "groups"
        column = sample.column(way, "groups")
        warn_if_rounded(label, column)
        codes, levels = pd.factorize(column)
        check_groups(int((codes < 0).sum()), len(levels), label)
        check_levels(label, levels.tolist(), declared=True)
        ways.append(codes)
    return ways


def lie_within(levels: Array, clusters: Array) -> bool:
    """Whether all the rows of each level are in one cluster."""
    cluster_of = np.empty(levels.max() + 1, dtype=np.intp)
    cluster_of[levels] = clusters
    return bool((cluster_of[levels] == clusters).all())


def has_cluster_effects(x: Array, codes: Array) -> bool:
    """Whether the design has an effect for each cluster: a column that is zero in all others."""
    members = (codes[column != 0] for column in x.T)
    with_effect = {
        int(clusters[0])
        for clusters in members
        if len(clusters) and clusters.min() == clusters.max()
    }
    return len(with_effect) >= codes.max()  # The intercept stands for one of them.


TEXTBOOK = ("nid", "ker", "iid")  # For a quantile, under the names that R's quantreg gives them.
MODEL_BASED = ("nonrobust", *TEXTBOOK)  # These take the scores' variance from the model.

_OPTIONS = {
    "HC0": set(),
    "HC1": set(),
    "cluster": {"groups", "use_correction", "df_correction"},
    "HAC": {"maxlags", "kernel", "weights_func", "use_correction"},
    "bootstrap": {"groups", "nrep", "seed", "progress"},
    "nonrobust": set(),
    **{kind: set() for kind in TEXTBOOK},
}
DEFAULT_NREP = 200  # The noise in a standard error is then 1 / sqrt(2 nrep), or 5% of it.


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
    """A test of whether a bootstrap sample, a mask of rows, leaves some effect without data."""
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
                "nrep": DEFAULT_NREP,
                "seed": seed,
                "progress": progress,
            } | self.options
            check_count("nrep", self.options["nrep"], 2, REPLICATIONS)
            if len(self.ways) > 1:
                raise ValueError("The bootstrap resamples by one column of groups, not two.")
            self.loses_effect = _effect_loss(sample, self.ways)

    @property
    def counted_ways(self) -> list[tuple[Any, int]]:
        """The codes of each way of clustering, with its number of clusters."""
        return [(codes, int(codes.max()) + 1) for codes in self.ways]

    @property
    def clusters(self) -> int | None:
        """The number of clusters. With two ways of clustering, it is the smaller number."""
        return min((count for _, count in self.counted_ways), default=None)

    def nests(self, levels: Array) -> bool:
        """Whether each level lies within a cluster, in some way of clustering."""
        return any(lie_within(levels, clusters) for clusters in self.ways)

    def factor_for(self, parameters: int) -> float:
        """What these parameters add to the small-sample factor."""
        if self.ways and self.options.get("use_correction", True):
            return self.rows / (self.rows - parameters)
        return row_factor(self.kind, self.options, self.rows, parameters)

    def share_draws(self) -> None:
        """Make every fit under this rule draw the same bootstrap samples."""
        if isinstance(self.options.get("seed"), np.random.Generator):
            self.options["seed"] = int(self.options["seed"].integers(2**63))

    def analytic(self) -> "CovarianceRule":
        """A rule that can be saved, with the same dependence between rows and no resampling."""
        rule = copy.copy(self)
        vars(rule).pop("loses_effect", None)
        rule.options = {k: v for k, v in self.options.items() if k in ("maxlags", "use_correction")}
        if self.kind in ("bootstrap", *MODEL_BASED):
            rule.kind = "cluster" if self.ways else "HC0"
        return rule

    def on_rows(self, rows: Array) -> "CovarianceRule":
        """The same dependence, for the sandwich of some of the rows."""
        rule = self.analytic()
        rule.rows = len(rows)
        rule.weights = None if self.weights is None else self.weights[rows]
        rule.ways = [pd.factorize(codes[rows])[0] for codes in self.ways]
        return rule

    def apply(self, equations: Equations) -> Covariance:
        """The covariance of the estimator that `equations` describes."""
        parameters = int(equations.bread.any(axis=1).sum())  # A fixed one has a row of zeros.
        if self.kind == "bootstrap":
            covariance = self._bootstrap(equations, parameters)
        else:
            model_based = equations.model_based if self.kind in MODEL_BASED else None
            matrix = model_based() if model_based else self.sandwich(equations, parameters)
            matrix = matrix + equations.excess
            covariance = describe(matrix, self.kind, self.options, self.counted_ways, parameters)
            covariance.method = equations.method
        if (self.clusters or np.inf) > parameters:  # Else there is a graver warning already.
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
                (
                    summing * cluster_factor(summing.shape[0], rows, parameters, self.options),
                    summing,
                    codes,
                )
                for summing, codes in zip(sums, ways)
            ]
        weights = self.lag_weights if self.kind == "HAC" else np.ones(1)
        lags = np.arange(1 - len(weights), len(weights))
        band = sparse.diags_array(weights[np.abs(lags)], offsets=lags, shape=(rows, rows))
        factor = row_factor(self.kind, self.options, rows, parameters)
        return [(band * factor, sparse.eye_array(rows), None)]

    def _bootstrap(self, equations: Equations, parameters: int) -> Covariance:
        assert equations.refit is not None
        options = self.options
        nrep = options["nrep"]
        units = self.ways[0] if self.ways else np.arange(self.rows)
        fitted = bootstrap(
            equations.refit,
            equations.refit_batch,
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
        covariance = describe(matrix, self.kind, options, self.counted_ways, parameters)
        covariance.draws = draws.copy()
        covariance.effect_draws = effect_draws if effect_draws.size else None
        covariance.drawn = list(fitted)
        covariance.remarks += bootstrap_remarks(len(draws), nrep)
        return covariance
