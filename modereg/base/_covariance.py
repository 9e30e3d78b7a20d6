"""Turn an estimator's per-row scores and Jacobian into every `cov_type`."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.stats import sandwich_covariance

from ._errors import DataError, check_choice, check_count
from ._linalg import cross, rotate, row_blocks
from ._resample import Refit, bootstrap
from ._sample import Sample
from ._saving import Saveable
from ._text import check_levels
from ._typing import Array, Seed

_OPTIONS = {
    "HC0": set(),
    "HC1": set(),
    "cluster": {"groups", "use_correction", "df_correction"},
    "HAC": {"maxlags", "kernel", "weights_func", "use_correction"},
    "bootstrap": {"groups", "nrep", "seed", "progress"},
    "nonrobust": set(),
}
_FEW_CLUSTERS = 30
_LEVERAGE_ROWS = 200_000  # For larger arrays the check would cost a good part of the fit.


class Equations(NamedTuple):
    """An estimator's linearisation: its error is about ``bread @ scores.sum(axis=0)``."""

    scores: Callable[[slice], Array]  # The weighted estimating functions of some rows.
    bread: Array  # Minus the inverse Jacobian, a row for each reported parameter.
    refit: Refit | None = None
    model_based: Callable[[], Array] | None = None  # The "nonrobust" covariance.
    meat: Array | None = None  # The sum of the scores' outer products, if already known.


@dataclass
class Covariance:
    """A covariance matrix, with what the summary should say of it."""

    matrix: Array
    kind: str
    description: str
    options: dict[str, Any] = field(default_factory=dict)
    clusters: int | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    refused: bool = False  # The estimate is not identified, so no errors are given.

    @classmethod
    def withheld(cls, parameters: int, kind: str, reason: str) -> "Covariance":
        matrix = np.full((parameters, parameters), np.nan)
        doubt = f"{reason} No standard errors are given."
        return cls(matrix, kind, "none", doubts=[doubt], refused=True)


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


def _group_codes(groups: Any, sample: Sample) -> list[Array]:
    ways = []
    for way in group_columns(groups):
        codes, levels = pd.factorize(sample.column(way, "groups"))
        label = way if isinstance(way, str) else "groups"
        check_groups(int((codes < 0).sum()), len(levels), label)
        check_levels(label, levels.tolist(), declared=True)
        ways.append(codes)
    return ways


def cluster_factor(clusters: int, rows: int, parameters: int, options: Mapping[str, Any]) -> float:
    """The small-sample factor of Stata and statsmodels."""
    if not options.get("use_correction", True):
        return 1.0
    return clusters / (clusters - 1) * (rows - 1) / (rows - parameters)


def describe(
    matrix: Array, kind: str, options: Mapping[str, Any], clusters: list[int], parameters: int
) -> Covariance:
    """Label a covariance matrix, and record reasons to doubt it."""
    label = {"HC0": "HC0 (sandwich)", "HC1": "HC1 (sandwich)"}.get(kind, kind)
    if kind == "HAC":
        label = f"HAC ({options['maxlags']} lags)"
    kept = {k: v for k, v in options.items() if isinstance(v, str | int | np.integer)}
    covariance = Covariance((matrix + matrix.T) / 2, kind, label, kept)
    if clusters:
        fewest = covariance.clusters = min(clusters)
        counts = " x ".join(map(str, clusters))
        covariance.description = f"{kind} ({counts} clusters)"
        if fewest <= parameters:
            covariance.doubts.append(
                f"There are {fewest} clusters for {parameters} parameters, so the covariance is "
                "singular and the standard errors are unreliable."
            )
        elif fewest < _FEW_CLUSTERS:
            covariance.notes.append(
                f"With only {fewest} clusters the intervals tend to be too narrow."
            )
    return covariance


def _isolated_rows(sample: Sample) -> int:
    """How many rows have a leverage of one."""
    x, transform, count = sample.exog, sample.whiteners["exog"], 0
    if len(x) > _LEVERAGE_ROWS and sample.table is None:
        return 0
    for rows in row_blocks(len(x)):
        squares = np.square(rotate(x[rows], transform)).sum(axis=1)
        count += int(
            np.sum(
                squares * (1 if sample.weights is None else sample.weights[rows]) > 0.999 * len(x)
            )
        )
    return count


class CovarianceRule(Saveable):
    """A checked request for a covariance type, made before the fit starts."""

    def __init__(
        self,
        cov_type: str,
        cov_kwds: Mapping[str, Any] | None,
        sample: Sample,
        likelihood: bool,
        seed: Seed = None,
        progress: bool = True,
    ) -> None:
        self.kind, self.options = check_options(cov_type, cov_kwds)
        if self.kind == "nonrobust" and not likelihood:
            raise ValueError(
                "cov_type='nonrobust' needs a likelihood, which this estimator does not have. "
                "Use 'HC0', 'HC1', 'cluster', 'HAC' or 'bootstrap'."
            )
        self.rows, self.weights = len(sample.endog), sample.weights
        self.isolated = 0 if self.kind == "nonrobust" else _isolated_rows(sample)
        groups = self.options.get("groups")
        self.ways = [] if groups is None else _group_codes(groups, sample)
        if self.kind == "HAC":
            self._prepare_hac()
        if self.kind == "bootstrap":
            self.options = {"nrep": 200, "seed": seed, "progress": progress} | self.options
            check_count("nrep", self.options["nrep"], 2)
            if len(self.ways) > 1:
                raise ValueError("The bootstrap resamples by one column of groups, not two.")

    def _prepare_hac(self) -> None:
        if self.options.get("maxlags") is None:
            self.options["maxlags"] = int(4 * (self.rows / 100) ** (2 / 9))  # Newey, West (1994)
        if check_count("maxlags", self.options["maxlags"], 0) >= self.rows:
            raise ValueError(f"maxlags must be below the number of rows, {self.rows}.")
        kernel = self.options.get("weights_func", self.options.get("kernel", "bartlett"))
        if not callable(kernel):
            name = check_choice("kernel", kernel, ("bartlett", "uniform"))
            kernel = getattr(sandwich_covariance, f"weights_{name}")
        self.lag_weights = np.asarray(kernel(self.options["maxlags"]))

    def analytic(self) -> "CovarianceRule":
        """A rule that can be saved, with the same dependence between rows and no resampling."""
        rule = copy.copy(self)
        rule.options = {k: v for k, v in self.options.items() if k in ("maxlags", "use_correction")}
        if self.kind in ("bootstrap", "nonrobust"):
            rule.kind = "cluster" if self.ways else "HC0"
        return rule

    def apply(self, equations: Equations) -> Covariance:
        """The covariance of the estimator that `equations` describes."""
        parameters = int(equations.bread.any(axis=1).sum())
        clusters = [int(codes.max()) + 1 for codes in self.ways]
        if self.kind == "bootstrap":
            covariance = self._bootstrap(equations, clusters, parameters)
        else:
            model_based = equations.model_based if self.kind == "nonrobust" else None
            matrix = model_based() if model_based else self.sandwich(equations, parameters)
            covariance = describe(matrix, self.kind, self.options, clusters, parameters)
        if self.isolated:
            covariance.doubts.append(
                f"{self.isolated} of the rows each fix a coefficient alone (a level with one row, "
                "or an extreme regressor). Such a row has no residual, so the standard errors of "
                "the coefficients that it fixes are unreliable."
            )
        if self.kind == "nonrobust" and self.weights is not None:
            covariance.notes.append(
                "Nonrobust errors treat the weights as precisions; for sampling weights use HC0."
            )
        return covariance

    def sandwich(self, equations: Equations, parameters: int) -> Array:
        """The sandwich that matches the requested dependence between rows."""
        scores, rows = equations.scores, self.rows
        correction = rows / (rows - parameters)
        if self.ways:
            meat = sum(self._cluster_meat(scores, codes, parameters) for codes in self.ways)
            if len(self.ways) == 2:
                both = pd.factorize(self.ways[0] * rows + self.ways[1])[0]
                meat = _nearest_valid(meat - self._cluster_meat(scores, both, parameters))
        elif self.kind == "HAC":
            every = np.concatenate([scores(block) for block in row_blocks(rows)])
            meat = sandwich_covariance.S_hac_simple(
                every, self.options["maxlags"], lambda _: self.lag_weights
            )
            meat = _nearest_valid(meat) * (correction if self.options.get("use_correction") else 1)
        else:
            blocks = (cross(scores(block)) for block in row_blocks(rows))
            meat = sum(blocks) if equations.meat is None else equations.meat
            meat = meat * (correction if self.kind == "HC1" else 1)
        return equations.bread @ meat @ equations.bread.T

    def _cluster_meat(self, scores: Callable[[slice], Array], codes: Array, parameters: int) -> Any:
        count = int(codes.max()) + 1
        sums = np.zeros((scores(slice(0, 1)).shape[1], count))
        for rows in row_blocks(self.rows):
            for total, column in zip(sums, scores(rows).T):
                np.add.at(total, codes[rows], column)
        return sums @ sums.T * cluster_factor(count, self.rows, parameters, self.options)

    def _bootstrap(self, equations: Equations, clusters: list[int], parameters: int) -> Covariance:
        assert equations.refit is not None
        nrep, seed, progress = (self.options[name] for name in ("nrep", "seed", "progress"))
        units = self.ways[0] if self.ways else np.arange(self.rows)
        draws = bootstrap(equations.refit, units, self.weights, nrep, seed, progress)
        matrix = np.atleast_2d(np.cov(draws - draws[0], rowvar=False))
        covariance = describe(matrix, self.kind, self.options, clusters, parameters)
        covariance.notes.append(f"Standard errors are from {len(draws)} bootstrap samples.")
        if len(draws) < nrep:
            remarks = covariance.doubts if len(draws) < 0.95 * nrep else covariance.notes
            remarks.append(
                f"{nrep - len(draws)} of {nrep} bootstrap samples could not be fitted and are "
                "left out."
            )
        return covariance


def _nearest_valid(meat: Any) -> Array:
    """Set negative eigenvalues to zero (Cameron, Gelbach and Miller 2011, section 2.3)."""
    scale = np.sqrt(np.abs(np.diag(meat)))
    scale = np.outer(scale, scale) + 1e-300
    values, vectors = np.linalg.eigh(meat / scale)
    return meat if values[0] >= 0 else (vectors * np.maximum(values, 0)) @ vectors.T * scale
