"""A stratified sample of primary sampling units, as in R's ``svydesign`` and Stata's ``svyset``."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import DataError, Remark, listing
from ..._options import check_choice, check_number
from ..._typing import Array
from ...data._sample import Sample
from ...data._source import Source
from ...data._table import as_numbers, check_levels, read_option, warn_if_rounded
from ...numerics._effects import indicators
from .._bootstrap import NEGLIGIBLE
from .._equations import Equations
from ._clustered import Clustered, cluster_totals
from ._structure import MeatFactors, Sampling

_LONELY = ("fail", "adjust", "average", "certainty", "remove")  # As R's survey.lonely.psu.


def design_sample(source: Source, request: str) -> Sample:
    """The estimation sample of a survey, which must be in memory."""
    if not source.in_memory and source.has_rows:
        raise ValueError(
            f"{request} is not available with a Dask frame, because the design needs the "
            "observations that the model leaves out. Load the data into memory."
        )
    return source.sample


def _whole_column(sample: Sample, value: Any, what: str) -> pd.Series:
    """A design variable in every row of the data, including those outside the sample."""
    column = read_option(value, what, sample.table, sample.index, len(sample.keep))
    if missing := int(column.isna().to_numpy()[sample.keep].sum()):
        label = value if isinstance(value, str) else what
        raise DataError(
            f"The design variable {label!r} is missing in {missing} rows that the model uses. "
            "Correct those rows, or leave them out with subset=."
        )
    return column


def _codes(sample: Sample, value: Any, what: str) -> tuple[Array, list[Any]]:
    """The codes of a design variable in every row, with -1 for a missing value, and its labels."""
    column = _whole_column(sample, value, what)
    label = value if isinstance(value, str) else what
    warn_if_rounded(label, column)
    codes, levels = pd.factorize(column)
    check_levels(label, levels.tolist(), declared=True)
    return codes, levels.tolist()


def _sampling_fractions(fpc: Array, strata: Array, sizes: Array, labels: list[Any]) -> Array:
    """The share of each stratum's units that was sampled. As in R, `fpc` gives shares or counts."""
    by_stratum = pd.Series(fpc).groupby(strata).agg(["min", "max"]).to_numpy()
    values = by_stratum[:, 0]
    are_counts = values.max() > 1
    problems = {
        "varies within": values != by_stratum[:, 1],
        "is negative in": values < 0,
        "is below the number of sampled units in": are_counts & (values < sizes),
    }
    for problem, found in problems.items():
        if found.any():
            raise DataError(
                f"fpc {problem} the stratum {listing(labels[h] for h in np.flatnonzero(found))}. "
                "For every stratum, give the number of primary sampling units in its population, "
                "or for every stratum the fraction of them that was sampled."
            )
    return sizes / values if are_counts else values


@dataclass(frozen=True, eq=False)
class Survey(Sampling, tag="survey sampling"):
    """Primary sampling units that are drawn independently within strata (Binder 1983).

    If stratum h has n_h sampled units, a share f_h of its population, and t is the sum of a unit's
    scores, the meat is::

        sum_h (1 - f_h) n_h / (n_h - 1) sum_g (t_hg - mean_h(t)) (t_hg - mean_h(t))'.

    A unit with no observation in the estimation sample counts, with t = 0. As in Stata, a stratum
    with no such observation is left out, since it adds neither variance nor information.
    """

    codes: Array  # The unit of each observation.
    strata: Array  # The stratum of each unit.
    unsampled: Array  # For each stratum, 1 - f_h.
    has_units: bool  # If not, each row of the data is its own unit.
    lonely: str
    given_df: float | None = None
    is_weighted: bool = True

    options = frozenset({"strata", "groups", "fpc", "lonely", "df"})
    unit = "sampling units"

    @classmethod
    def of(cls, options: dict[str, Any], source: Source) -> "Survey":
        sample = design_sample(source, "cov_type='survey', or the bootstrap with strata,")
        lonely = check_choice("lonely", options.get("lonely") or "fail", _LONELY)
        rows = len(sample.keep)
        strata, labels = np.zeros(rows, dtype=np.intp), ["all"]
        if options.get("strata") is not None:
            strata, labels = _codes(sample, options["strata"], "strata")
        has_units = options.get("groups") is not None
        units = _codes(sample, options["groups"], "groups")[0] if has_units else np.arange(rows)

        used = np.unique(strata[sample.keep])
        labels = [labels[h] for h in used]
        in_design = np.isin(strata, used) & (units >= 0)
        strata = used.searchsorted(strata[in_design])
        # Units are numbered within strata, so the same number can occur in several.
        keys, codes = np.unique(strata * rows + units[in_design], return_inverse=True)
        sizes = np.bincount(keys // rows)
        kept = sample.keep[in_design]
        unsampled = np.ones(len(used))
        if options.get("fpc") is not None:
            fpc = as_numbers(_whole_column(sample, options["fpc"], "fpc"), "fpc", "fpc")
            unsampled -= _sampling_fractions(fpc[in_design], strata, sizes, labels)
        design = cls(source.nobs, False, codes[kept], keys // rows, unsampled, has_units, lonely)
        design._check(labels)
        df = None if options.get("df") is None else check_number("df", options["df"])
        is_weighted = sample.weights is not None and bool(np.ptp(sample.weights))
        return replace(design, given_df=df, is_weighted=is_weighted)

    def _check(self, labels: list[Any]) -> None:
        if self.lonely == "fail" and self._is_lonely.any():
            raise DataError(
                f"The stratum {listing(labels[h] for h in np.flatnonzero(self._is_lonely))} has "
                "only one primary sampling unit, so its variance cannot be estimated. If you "
                "filtered the data, pass the whole data set and use subset= instead. Otherwise "
                "merge the stratum with a similar one, or set lonely in cov_kwds to 'adjust' "
                "(conservative), 'average' or 'certainty'."
            )
        if self.design_df < 1 or not self._multipliers.any():
            raise DataError(
                "The design has no degrees of freedom: no stratum has two primary sampling units "
                "that were sampled from a larger population. Check strata, groups and fpc."
            )

    @property
    def _sizes(self) -> Array:
        return np.bincount(self.strata)

    @property
    def _is_lonely(self) -> Array:
        """Flag the strata with one unit, unless it is the stratum's whole population."""
        return (self._sizes == 1) & (self.unsampled > 0)

    @property
    def _multipliers(self) -> Array:
        """The factor of each stratum's sum of squares in the meat."""
        sizes, lonely = self._sizes, self._is_lonely
        factors = self.unsampled * sizes / np.maximum(sizes - 1, 1)
        if self.lonely == "adjust":  # The unit deviates from the overall mean score, which is zero.
            return factors
        return factors * ~lonely / (np.mean(~lonely) if self.lonely == "average" else 1)

    @property
    def _centring(self) -> Array:
        """The weight of each unit in its stratum's mean; zero if the stratum is not centred."""
        return (self._sizes > 1) / self._sizes

    @property
    def design_df(self) -> float:
        """The number of units minus the number of strata, among the strata that were sampled."""
        return self.given_df or int(np.sum(self._sizes[self.unsampled > 0] - 1))

    @property
    def unsampled_shares(self) -> Array | None:
        return None if self.unsampled.min() == 1 else self.unsampled[self.strata[self.codes]]

    @property
    def facts(self) -> dict[str, int]:
        return {"Strata": len(self.unsampled), "Sampling Units": len(self.strata)}

    @functools.cached_property
    def ways(self) -> Sequence[Clustered]:
        return (Clustered.of_labels(self.codes),) if self.has_units else ()

    def remarks(self, parameters: int) -> list[Remark]:
        notes = [
            "The design is read from every row of the data. To analyse a subpopulation, use "
            "subset= and do not filter the data first."
        ]
        if count := int(self._is_lonely.sum()):
            notes.append(
                f"{count} of the strata have one sampling unit, and are treated by the rule "
                f"lonely={self.lonely!r}."
            )
        remarks = [Remark.note(text) for text in notes]
        fractions = 1 - self.unsampled
        # Whole numbers of units make the fractions of a proportional allocation differ a little.
        if not self.is_weighted and fractions.max() > 1.1 * fractions.min():
            text = (
                f"According to fpc, the strata were sampled at rates from {fractions.min():.2g} to "
                f"{fractions.max():.2g}, but the model has no sampling weights. The estimates then "
                "describe the sample and not the population. Unless later stages of sampling gave "
                "everyone the same probability, pass the inverse probabilities as weights=."
            )
            remarks.append(Remark.doubt(text))
        return remarks

    def meats(self, equations: Equations) -> list[Array]:
        totals = cluster_totals(equations, self.codes, len(self.strata)).T
        means = (indicators(self.strata, len(self._sizes)).T @ totals) * self._centring[:, None]
        deviations = totals - means[self.strata]
        return [deviations.T * self._multipliers[self.strata] @ deviations]

    def meat_factors(self, parameters: int) -> list[MeatFactors]:
        """The sum of squares about a mean is the sum of squares minus the squared sum over n."""
        by_unit = indicators(self.codes, len(self.strata)).T
        by_stratum = indicators(self.strata[self.codes], len(self._sizes)).T
        sums = sparse.vstack([by_unit, by_stratum], format="csr")
        multipliers = self._multipliers
        factors = np.append(multipliers[self.strata], -multipliers * self._centring)
        clusters = self.codes if self.has_units else None
        return [MeatFactors(sparse.diags_array(factors) @ sums, sums, clusters)]

    def units(self) -> Array:
        if self.lonely == "average" and self._is_lonely.any():
            raise ValueError(
                "lonely='average' is not available with the bootstrap or a censored quantile, "
                "which resample the design. Use lonely='adjust', or merge the strata."
            )
        return self.codes

    def resampled(self, rng: np.random.Generator, samples: int) -> Array:
        """The rescaled bootstrap of Rao and Wu (1988), as weights (Rao, Wu and Yue 1992).

        It draws ``n_h - 1`` of a stratum's units with replacement. A unit that is drawn m times
        gets the factor ``1 + sqrt(1 - f_h) (m n_h / (n_h - 1) - 1)``.
        """
        sizes = self._sizes[self.strata]
        first = self.strata.searchsorted(self.strata)  # The units are sorted by stratum.
        draws = first != np.arange(len(first))  # One draw for each unit but a stratum's first.
        deviations = np.empty((samples, len(first)))
        for row in deviations:
            picks = first[draws] + rng.integers(sizes[draws])
            row[:] = np.bincount(picks, minlength=len(first)) * sizes / np.maximum(sizes - 1, 1) - 1
            # A lonely unit is dropped or doubled, which gives the variance of lonely="adjust".
            row[sizes == 1] = rng.choice([-1, 1], np.sum(sizes == 1))
        shrinkage = np.sqrt(self.unsampled * (self._multipliers > 0))[self.strata]
        return (1 + shrinkage * deviations)[:, self.units()]

    def multipliers(self, rng: np.random.Generator, samples: int) -> Array:
        return np.maximum(self.resampled(rng, samples), NEGLIGIBLE)

    def on_rows(self, rows: Array) -> Self:
        return replace(self, nobs=len(rows), codes=self.codes[rows])
