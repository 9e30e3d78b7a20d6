"""A survey design that is published as replicate weights."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import DataError, Remark, listing
from ..._limits import REPLICATIONS
from ..._options import check_number
from ..._typing import Array
from ...data._sample import Sample
from ...data._source import Source
from ...data._table import as_numbers
from ...numerics._linalg import row_blocks
from .._equations import Equations
from ._clustered import Clustered
from ._replicate_patterns import has_jackknife_pattern, odd_columns, recovered_units
from ._structure import MeatFactors, Sampling
from ._survey import design_sample

_SCALES = (
    "With R replicates, scale is 4 / R for successive differences (ACS, CPS), 1 / R for balanced "
    "repeated replication, 1 / (R * (1 - rho)**2) for Fay's method (PISA), 1 for the paired "
    "jackknife, and (R - 1) / R for the unstratified jackknife. The survey's documentation gives "
    "it."
)


def _read_weights(given: Any, sample: Sample) -> tuple[Array, list[Any]]:
    """The replicate weights of the estimation sample, a row for each replicate, and their names."""
    if given is None or isinstance(given, str) or not np.ndim(given) or len(given) < 2:
        raise ValueError(
            "cov_type='replicate' needs two or more replicate weights in cov_kwds, as in "
            "{'weights': ['repwt1', 'repwt2', ...], 'scale': 4 / 80}."
        )
    if isinstance(given, pd.DataFrame):
        names, columns = given.columns.tolist(), [column for _, column in given.items()]
    elif np.ndim(given) == 2:
        table = np.asarray(given)  # Transposing it in blocks is faster than reading each column.
        columns = list(np.hstack([table[rows].T.copy() for rows in row_blocks(len(table), 512)]))
        names = list(range(len(columns)))
    else:
        names = columns = list(given)
    REPLICATIONS.check(len(columns), "The number of replicate weights is")
    weights = np.empty((len(columns), len(sample.endog)))
    for row, name, column in zip(weights, names, columns):
        row[:] = as_numbers(sample.column(column, "weights"), str(name), "replicate weight")
    problems = {
        "is missing or infinite for some observations": ~np.isfinite(weights).all(axis=1),
        "gives the estimation sample no positive total weight": ~(weights.sum(axis=1) > 0),
    }
    for problem, found in problems.items():
        if found.any():
            raise DataError(
                f"The replicate weight {listing(names[r] for r in np.flatnonzero(found))} "
                f"{problem}, so the model cannot be refitted with it. Check the weights and "
                "subset=."
            )
    return weights, names


def _read_scales(given: Any, count: int) -> Array:
    if given is None or np.shape(given) not in ((), (count,)):
        raise ValueError(
            f"cov_type='replicate' needs scale in cov_kwds: a number, or one for each of the "
            f"{count} replicates. {_SCALES}"
        )
    # A replicate from a take-all stratum has a scale of zero.
    scales = [check_number("scale", c) if c != 0 else 0.0 for c in np.ravel(given).tolist()]
    if not any(scales):
        raise ValueError(f"scale is zero for every replicate, so there is no variance. {_SCALES}")
    return np.broadcast_to(scales, count)


def _rank(weights: Array) -> int:
    """The rank of the replicate weights, with the tolerance of ``degf`` in R's survey package."""
    squares = np.linalg.eigvalsh(weights @ weights.T)
    return int(np.sum(squares > 1e-10 * squares[-1]))


@dataclass(frozen=True, eq=False)
class Replicated(Sampling, tag="replicated sampling"):
    """Replicate weights, each of which perturbs the sample as the design would (Wolter 2007).

    The covariance of the estimates comes from refits. Diagnostic tests use the linearised version,
    whose meat is ``sum_r c_r t_r t_r'``, where ``t_r = sum_i (factor_ri - 1) s_i``.
    """

    factors: Array  # Each replicate weight over the full-sample weight; a row for each replicate.
    scales: Array  # The constants c.
    given_df: float  # Or else the rank of the replicate weights, minus one.
    names: list[Any]
    is_centred: bool  # Whether the replicate weights average to the model's weights.
    odd: Sequence[Any] = ()  # The names of columns that do not resemble replicate weights.

    options = frozenset({"weights", "scale", "df"})
    unit = "sampling units"

    @classmethod
    def of(cls, options: dict[str, Any], source: Source) -> "Replicated":
        sample = design_sample(source, "cov_type='replicate'")
        weights, names = _read_weights(options.get("weights"), sample)
        scales = _read_scales(options.get("scale"), len(names))
        weights /= weights.mean()  # The model's weights have mean one too.
        full = np.ones(source.nobs) if sample.weights is None else sample.weights
        mean = weights.mean(axis=0)
        # Three standard errors of a mean of random replicates, and 5% for calibration.
        variance = np.einsum("ri,ri", weights, weights) / weights.size - np.mean(mean**2)
        allowed = 3 * np.sqrt(max(variance, 0) / len(names)) + 0.05
        is_centred = bool(np.sqrt(np.mean((mean - full) ** 2)) < allowed)
        if not scales.all():
            used = np.flatnonzero(scales)
            weights, scales, names = weights[used], scales[used], [names[r] for r in used]
        df = options.get("df")
        df = _rank(weights) - 1 if df is None else check_number("df", df)
        if not df:
            raise DataError(
                "The replicate weights are all proportional in the estimation sample, so they give "
                "no variance. Check the columns."
            )
        odd = [names[r] for r in odd_columns(weights, full, sample.keep.mean() < 0.5)]
        weights /= full
        return cls(source.nobs, False, weights, scales, df, names, is_centred, odd)

    @property
    def design_df(self) -> float:
        return self.given_df

    @functools.cached_property
    def _units(self) -> Array | None:
        return recovered_units(self.factors)

    @property
    def unsampled_shares(self) -> Array | None:
        """The weights include any finite population correction. Only take-all units are marked."""
        return None if self._units is None or self._units.all() else (self._units > 0) * 1.0

    @functools.cached_property
    def clusterings(self) -> Sequence[Clustered]:
        return () if self._units is None else (Clustered.of_labels(self._units),)

    @property
    def facts(self) -> dict[str, int]:
        return {"Replicate Weights": len(self.factors)}

    @property
    def is_jackknife(self) -> bool:
        """With ten replicates or fewer, each deletes enough observations for any estimator."""
        return len(self.scales) > 10 and has_jackknife_pattern(self.factors)

    def remarks(self, parameters: int) -> list[Remark]:
        if self.odd:
            text = (
                f"The column {listing(self.odd)} does not look like a replicate weight: its total "
                "is far from those of the other columns, or it is unrelated to the model's "
                "weights. It can make the standard errors far too large. Check that cov_kwds lists "
                "only the replicate weights."
            )
        elif not self.is_centred:
            text = (
                "The replicate weights do not average to the model's weights, as each "
                "observation's should, so the standard errors are unreliable. Pass the full-sample "
                "weight as weights=, and if the replicate columns are multipliers, multiply them "
                "by that weight."
            )
        else:
            return []
        return [Remark.doubt(text)]

    def meats(self, equations: Equations) -> list[Array]:
        totals: Any = sum(
            (self.factors[:, block] - 1) @ equations.scores(block)
            for block in row_blocks(self.nobs)
        )
        return [totals.T * self.scales @ totals]

    def meat_factors(self, parameters: int) -> list[MeatFactors]:
        root = sparse.csr_array(np.sqrt(self.scales)[:, None] * (self.factors - 1))
        units = next((way.codes for way in self.clusterings), None)
        return [MeatFactors(root, root, units)]

    def on_rows(self, rows: Array) -> Self:
        return replace(self, nobs=len(rows), factors=self.factors[:, rows])
