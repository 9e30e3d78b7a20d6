"""Each `cov_type` is a sampling structure, and a rule for estimating the covariance under it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._errors import DataError, FitError, Kind, Remark, listing
from .._limits import REPLICATIONS
from .._options import check_choice, check_count, generator
from .._typing import Array, Seed
from ..data._sample import Sample
from ..data._source import Source
from ..numerics._linalg import row_blocks
from ..numerics._statistics import effective_rows
from ._bootstrap import NEGLIGIBLE, EffectLoss, bootstrap, bootstrap_remarks
from ._covariance import Covariance
from ._equations import Equations
from ._refits import BootstrapDraws, Refits, ReplicateEstimates
from ._replicates import jackknife_remarks, negative_weight_remarks, replicate_estimates
from ._support import support_remarks
from .sampling._clustered import Clustered
from .sampling._replicated import Replicated
from .sampling._serial import MovingBlocks, Serial, SerialPanel
from .sampling._structure import Independent, Sampling
from .sampling._survey import Survey

_DEFAULT_NREP = 200  # The simulation error of a standard error is then 1 / sqrt(2 nrep), or 5%.
# Far below any real ratio to the variance under independence, and above the solvers' tolerance.
_NEGLIGIBLE_DESIGN_EFFECT = 1e-8


@dataclass(frozen=True, eq=False)
class CovarianceRule:
    """A covariance estimator, validated before the fit. The base class is the sandwich."""

    name: str  # The covariance type.
    sampling: Sampling
    source: Source
    options: dict[str, Any] = field(default_factory=dict)
    doubts: Sequence[Remark] = ()  # Warnings that depend only on the design matrix.

    # In addition to those of the sampling structure.
    own_options: ClassVar[frozenset[str]] = frozenset()
    label: ClassVar[str] = "sandwich"
    design_label: ClassVar[str] = "linearised"  # The label for a survey design.
    resamples: ClassVar[bool] = False
    model_based: ClassVar[bool] = False  # Whether the scores' variance comes from the model.
    textbook: ClassVar[bool] = False  # Whether it is one of quantreg's rules for a quantile.
    nonrobust: ClassVar[bool] = False

    def checked(self, seed: Seed, progress: bool) -> Self:
        """Return the rule with its default options; raise an error if it does not suit the data."""
        return self

    def for_process(self) -> Self:
        """A version of the rule under which several fits draw the same bootstrap samples."""
        seed = self.options.get("seed")
        if not isinstance(seed, np.random.Generator):
            return self
        return replace(self, options=self.options | {"seed": int(seed.integers(2**63))})

    def apply(self, equations: Equations) -> Covariance:
        """The covariance of the estimator that `equations` describes."""
        matrix = self.sampling.sandwich(equations, equations.parameters)
        covariance = self.describe(matrix, equations.parameters, equations.method)
        return self._with_negligible(covariance, equations)

    def _with_negligible(self, covariance: Covariance, equations: Equations) -> Covariance:
        """Record what counts as a zero variance, if a small domain or a census could cause one."""
        unsampled = self.sampling.unsampled_shares
        has_census = unsampled is not None and not unsampled.all()
        if self.sampling.independent or not (self.doubts or has_census):
            return covariance
        independent = Independent(self.sampling.nobs, False).sandwich(equations, 0)
        matrix = covariance.matrix.copy()
        np.fill_diagonal(matrix, np.abs(matrix.diagonal()))  # Rounding gives a zero either sign.
        return replace(
            covariance, matrix=matrix, negligible=_NEGLIGIBLE_DESIGN_EFFECT * independent
        )

    def describe(
        self, matrix: Array, parameters: int, method: str = "", remarks: Sequence[Remark] = ()
    ) -> Covariance:
        """Label a covariance matrix, and attach any warnings about its reliability."""
        sampling = self.sampling
        detail = sampling.label or (self.design_label if sampling.design_df else self.label)
        clusters = None if sampling.design_df or sampling.df is None else int(sampling.df) + 1
        own = sampling.remarks(parameters)
        # A singular covariance has its own warning.
        is_singular = sampling.unit == Sampling.unit and (clusters or np.inf) <= parameters
        return Covariance(
            matrix=(matrix + matrix.T) / 2,
            kind=self.name,
            description=f"{self.name} ({detail})" if detail else self.name,
            # An array of groups is data, and must not outlive remove_data.
            options={
                k: v for k, v in self.options.items() if isinstance(v, str | int | np.integer)
            },
            sampling=sampling,
            clusters=clusters,
            independent=sampling.independent,
            remarks=[*own, *remarks, *(() if is_singular else self.doubts)],
            method=method,
            design_df=sampling.design_df,
            design_facts=list(sampling.facts.items()),
            unit=sampling.unit,
        )


class _ModelBased(CovarianceRule):
    label = ""
    model_based = True

    def apply(self, equations: Equations) -> Covariance:
        assert equations.model_based is not None
        return self.describe(equations.model_based(), equations.parameters, equations.method)


class _Nonrobust(_ModelBased):
    """The inverse information of a likelihood; for a quantile, one density for all observations."""

    nonrobust = True

    def checked(self, seed: Seed, progress: bool) -> Self:
        weights = self.source.pilot.weights
        if weights is None:
            return self
        text = (
            "Nonrobust standard errors treat the weights as precisions (inverse variances). If "
            "they are sampling weights, use cov_type='HC0'."
        )
        # With unequal sampling weights, the standard errors are too small by the square root of
        # Kish's design effect. The threshold corresponds to 5%.
        matters = len(weights) / effective_rows(len(weights), weights) > 1.1
        return replace(self, doubts=[Remark(Kind.DOUBT if matters else Kind.NOTE, text)])


class _Textbook(_ModelBased):
    """The covariances of R's quantreg; see `quantile._textbook`."""

    textbook = True

    def checked(self, seed: Seed, progress: bool) -> Self:
        if not self.source.in_memory:
            raise ValueError(
                f"cov_type={self.name!r} reproduces R's quantreg and needs the data in memory. "
                "With a Dask frame, use the default cov_type."
            )
        return self


class _Resampling(CovarianceRule):
    """A rule that refits the model on random samples, or with random weights."""

    own_options = frozenset({"nrep", "seed", "progress"})
    design_label = "Rao-Wu"
    resamples = True

    def checked(self, seed: Seed, progress: bool) -> Self:
        options = {"nrep": _DEFAULT_NREP, "seed": seed, "progress": progress} | self.options
        check_count("nrep", options["nrep"], 2, REPLICATIONS)
        return replace(self, options=options)

    @property
    def _weights(self) -> Array:
        weights = self.source.sample.weights
        return np.ones(self.source.nobs) if weights is None else weights

    def _of_refits(self, refits: Refits, parameters: int, method: str = "") -> Covariance:
        matrix = refits.covariance(refits.params)
        return replace(self.describe(matrix, parameters, method), refits=refits)

    def _of_draws(
        self, every: Array, drawn: list[int], columns: int, parameters: int, method: str = ""
    ) -> Covariance:
        draws = BootstrapDraws(*_parameters_and_effects(every, columns), drawn)
        remarks = bootstrap_remarks(len(drawn), self.options["nrep"])
        return self._of_refits(draws, parameters, method).with_remarks(*remarks)


def _parameters_and_effects(estimates: Array, columns: int) -> tuple[Array, Array | None]:
    """The first `columns` of the refits' estimates, and the rest, which are fixed effects."""
    params, effects = np.hsplit(estimates, [columns])
    return params.copy(), effects if effects.size else None


def _effect_loss(sample: Sample, sampling: Sampling) -> EffectLoss:
    """A function that tells whether a bootstrap sample (a mask) leaves a fixed effect empty."""
    effects = sample.effects()
    if effects is not None:
        return lambda rows: getattr(sample.effects(rows), "count", 0) < effects.count
    always = any(_has_cluster_effects(sample.exog, way.codes) for way in sampling.ways)
    return lambda rows: always


def _has_cluster_effects(x: Array, codes: Array) -> bool:
    """Whether the design has cluster dummies: regressors that are nonzero in one cluster only."""
    members = (codes[column != 0] for column in x.T)
    with_effect = {
        int(clusters[0])
        for clusters in members
        if len(clusters) and clusters.min() == clusters.max()
    }
    return len(with_effect) >= codes.max()  # The intercept replaces one of the dummies.


class _Bootstrap(_Resampling):
    label = ""

    def checked(self, seed: Seed, progress: bool) -> Self:
        self.source.check_passes("cov_type='bootstrap'", "Use another cov_type")
        self.sampling.units()  # Raises if the structure has no units to resample.
        return super().checked(seed, progress)

    def apply(self, equations: Equations) -> Covariance:
        assert equations.refit is not None
        sample = self.source.sample
        fitted = bootstrap(
            equations.refit,
            equations.refit_batch,
            self.sampling.resampled,
            self._weights,
            self.options["nrep"],
            self.options["seed"],
            self.options["progress"],
            _effect_loss(sample, self.sampling),
        )
        every = np.array(list(fitted.values()))
        covariance = self._of_draws(every, list(fitted), len(equations.bread), equations.parameters)
        return self._with_negligible(covariance, equations)


class Multipliers(_Resampling):
    """Refits with random weights of mean and variance one (Jin, Ying and Wei 2001).

    An estimator without a usable Jacobian uses this rule for every covariance type. Unlike the
    counts of the pairs bootstrap, these weights are never zero, so no sample loses a rare category.
    """

    label = ""

    def factors(self, batch: int) -> Iterator[Array]:
        """The random weights, with a row for each sample, a `batch` of samples at a time."""
        rng = generator(self.options["seed"])
        nrep = self.options["nrep"]
        for start in range(0, nrep, batch):
            yield self.sampling.multipliers(rng, min(batch, nrep - start))

    def covariance(
        self, estimate: Array, draws: Array, parameters: int, absorbed: int
    ) -> Covariance:
        """Covariance of the `draws`: parameters, then fixed effects; NaN for a failed sample."""
        fitted = np.flatnonzero(~np.isnan(draws).any(axis=1))
        if len(fitted) < max(2, len(draws) // 4):
            raise FitError(
                f"Only {len(fitted)} of {len(draws)} resamples could be fitted, too few for "
                "standard errors."
            )
        # As everywhere, cov_type="bootstrap" has no small-sample factor.
        factor = 1.0 if self.name == "bootstrap" else self.sampling.factor(parameters + absorbed)
        mean = draws[fitted].mean(axis=0)
        every = mean + (draws[fitted] - mean) * np.sqrt(factor)
        return self._of_draws(
            every, fitted.tolist(), parameters, parameters, "multiplier bootstrap"
        )


class _Replicates(_Resampling):
    """Refits with a survey's replicate weights."""

    sampling: Replicated

    own_options = frozenset({"progress"})
    design_label = ""

    def checked(self, seed: Seed, progress: bool) -> Self:
        return replace(self, options={"progress": progress} | self.options)

    def _of_replicates(self, estimate: Array, others: Array, columns: int, free: int) -> Covariance:
        every = np.vstack([estimate, others])
        parts = _parameters_and_effects(every, columns)
        refits = ReplicateEstimates(*parts, list(range(len(every))), self.sampling.scales)
        return self._of_refits(refits, free)

    def apply(self, equations: Equations) -> Covariance:
        design = self.sampling
        loses_effect = _effect_loss(self.source.sample, design)
        estimates = replicate_estimates(
            equations, design, self._weights, loses_effect, self.options["progress"]
        )
        covariance = self._of_replicates(*estimates, len(equations.bread), equations.parameters)
        return self._with_negligible(covariance, equations).with_remarks(
            *negative_weight_remarks(design, equations.takes_negative_weights),
            *(() if equations.is_smooth else jackknife_remarks(design)),
        )


class _ReplicateMultipliers(_Replicates, Multipliers):
    """The replicate weights, in the place of the random weights of `Multipliers`."""

    def factors(self, batch: int) -> Iterator[Array]:
        factors = self.sampling.factors
        if factors.min() < 0:
            raise DataError(
                f"{np.sum(factors < 0)} values of the replicate weights are negative, which the "
                "estimator of a censored quantile does not allow. Set them to zero, which "
                "slightly understates the variance, or use parametricmode."
            )
        return (np.maximum(factors[rows], NEGLIGIBLE) for rows in row_blocks(len(factors), batch))

    def covariance(
        self, estimate: Array, draws: Array, parameters: int, absorbed: int
    ) -> Covariance:
        if failed := int(np.isnan(draws).any(axis=1).sum()):
            raise FitError(f"{failed} replicates could not be fitted, and the variance needs all.")
        covariance = self._of_replicates(estimate, draws, parameters, parameters)
        return covariance.with_remarks(*jackknife_remarks(self.sampling))


class _Resampled(Sampling):
    """The structure of a bootstrap: a survey design, blocks, clusters or single observations."""

    options = Survey.options | MovingBlocks.options

    @classmethod
    def of(cls, options: dict[str, Any], source: Source) -> Sampling:
        given = {name for name in cls.options if options.get(name) is not None}
        if given & MovingBlocks.options:
            if others := sorted(given - MovingBlocks.options):
                raise ValueError(
                    f"A bootstrap with block or time resamples periods, so it cannot take "
                    f"{listing(others)} too. For a panel, pass block and time alone."
                )
            return MovingBlocks.of(options, source)
        if given - {"groups"}:
            return Survey.of(options, source)
        return (Clustered if given else Independent).of(options, source)


class CovType(NamedTuple):
    sampling: type[Sampling]
    rule: type[CovarianceRule] = CovarianceRule
    implied: Mapping[str, Any] = {}  # Sampling options that the name implies.
    multipliers: type[Multipliers] = Multipliers  # The rule of an estimator without a Jacobian.


COV_TYPES = {
    "HC0": CovType(Independent),
    "HC1": CovType(Independent, implied={"use_correction": True}),
    "cluster": CovType(Clustered),
    "HAC": CovType(Serial),
    "hac-groupsum": CovType(SerialPanel),
    "bootstrap": CovType(_Resampled, _Bootstrap),
    "survey": CovType(Survey),
    "replicate": CovType(Replicated, _Replicates, multipliers=_ReplicateMultipliers),
    "nonrobust": CovType(Independent, _Nonrobust),
    **dict.fromkeys(("nid", "ker", "iid"), CovType(Independent, _Textbook)),
}


class Request(NamedTuple):
    """The arguments of ``fit`` that concern the covariance, as the user gave them."""

    cov_type: str = "HC0"
    cov_kwds: Mapping[str, Any] | None = None
    seed: Seed = None
    progress: bool = False

    @property
    def name(self) -> str:
        return check_choice("cov_type", self.cov_type, COV_TYPES)

    @property
    def usual_rule(self) -> type[CovarianceRule]:
        return COV_TYPES[self.name].rule

    def rule(
        self, source: Source, names: Mapping[int, str], kind: type[CovarianceRule] | None = None
    ) -> Any:
        """The validated rule, of class `kind` or else the default class for the covariance type.

        The rule carries a warning for any coefficients in `names` with a small effective sample
        size.
        """
        name = self.name
        structure, usual, implied, _ = COV_TYPES[name]
        kind = kind or usual
        options = dict(self.cov_kwds or {})
        known = structure.options | kind.own_options
        if unknown := sorted(options.keys() - known):
            raise ValueError(
                f"Unknown cov_kwds {unknown} for cov_type={name!r}, which takes "
                f"{sorted(known) or 'none'}."
            )
        options |= implied
        sampling = structure.of(options, source)
        rule = kind(name, sampling, source, options).checked(self.seed, self.progress)
        if rule.nonrobust or not source.in_memory:  # Dask data are checked in `meat_pass`.
            return rule
        return replace(rule, doubts=support_remarks(source.sample, sampling, names))
