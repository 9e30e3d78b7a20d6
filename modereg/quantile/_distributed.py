"""One exact quantile of a Dask frame, by the preprocessing of Portnoy and Koenker (1997).

1. A pass draws a sample, whose fit is the pilot.
2. A pass keeps the rows near the pilot, and merges those on each side of it into one. The fit to
   what is kept is exact, if no merged row has changed sides.
3. A pass checks that, and adds up the sandwich's meat. If it fails, step 2 keeps more rows.

The kept rows also hold all that the density estimate needs: those within its kernel, and those of
high leverage, whose kernels can be wider.
"""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from .._errors import FitError
from .._typing import Array
from ..dask._checks import joined
from ..dask._partitions import Partitions
from ..data._sample import Sample
from ..data._table import combined_offset
from ..inference._covariance import Covariance, weight_remarks
from ..inference._partitioned import CovarianceRequest, check_covariance, meat_pass
from ..numerics._designs import DENSITIES, DenseDesign
from ..numerics._linalg import cross, fitted_errors, invert, rotate, solve
from ..numerics._statistics import effective_rows, heap_share, quantile
from ..process._joint import JointCovariance, ProcessInfluence, with_blocks
from ._density import density_at_zero, kernel_share
from ._equations import Moments, mean_loss, profile_loglike, residuals
from ._estimation import QuantileFit, fit_quantile, quantile_remarks
from ._linearisation import method_name
from ._specification import Estimate, QuantileSpecification, dense_estimator

_IN_MEMORY = 100_000  # So few rows are simply gathered.
_MOST_CELLS = 60_000_000  # Of the kept rows: about 0.5 GB.
_MOST_ROUNDS = 4

_RADIUS = 3.5  # Standard errors. A fitted value is further off in one sample of 2,000.


def _chained(parts: Iterable[list[Any]]) -> list[Any]:
    return [item for part in parts for item in part]


class _Kept(NamedTuple):
    """Some rows, and sums over the others."""

    samples: list[Sample]
    sides: Array  # Below and above the pilot: the weight, and the weighted response and columns.
    squares: Array  # X'W^2 X of all rows, whitened.
    weight_squares: float

    @classmethod
    def add(cls, parts: list["_Kept"]) -> "_Kept":
        samples, *sums = zip(*parts)
        return cls._make([_chained(samples), *map(sum, sums)])


def _bare(sample: Sample, rows: Array) -> Sample:
    """Some rows, with the offset taken from the response, and no labels."""
    part = sample.take(rows)
    arrays = {
        "exog": part.exog,
        "weights": np.ones(len(part.endog)) if part.weights is None else part.weights,
    }
    return Sample(part.endog - combined_offset(part.arrays), arrays, rows[:0], None)


def _stacked(samples: list[Sample]) -> tuple[Array, Array, Array]:
    y, x, weights = zip(
        *((sample.endog, sample.exog, sample.arrays["weights"]) for sample in samples)
    )
    return np.concatenate(y), np.concatenate(x), np.concatenate(weights)


@dataclass(frozen=True)
class _Band:
    """The rows within `width` and `radius` standard errors of a fit, and those that are remote."""

    whitener: Array
    beta: Array
    cov: Array  # Of the pilot, in whitened coordinates.
    width: float
    radius: float
    high_leverage: float  # The length of a whitened row beyond which it is always kept.

    def split(self, sample: Sample) -> tuple[Array, Array, Array]:
        """The whitened design, the residuals, and which rows are inside."""
        whitened = rotate(sample.exog, self.whitener)
        resid = sample.endog - combined_offset(sample.arrays) - sample.exog @ self.beta
        reach = np.sqrt(np.einsum("ij,ij->i", whitened, whitened))
        near = np.abs(resid) <= self.width + self.radius * fitted_errors(whitened, self.cov)
        return whitened, resid, near | (reach > self.high_leverage)

    def keep(self, sample: Sample) -> _Kept:
        whitened, resid, inside = self.split(sample)
        weights = np.ones(len(resid)) if sample.weights is None else sample.weights
        sides = np.array([resid < 0, resid >= 0]) * (weights * ~inside)
        y = sample.endog - combined_offset(sample.arrays)
        sums = np.column_stack([sides.sum(axis=1), sides @ y, sides @ sample.exog])
        return _Kept(
            [_bare(sample, inside)], sums, cross(whitened, weights**2), float(weights @ weights)
        )


def _pilot(partitions: Partitions, tau: float) -> _Band:
    """The band round the fit to a sample, of the size that its error and the kernel call for."""
    n = partitions.rows
    whitener = partitions.pilot.whiteners["exog"]
    k = len(whitener)
    share = min(np.sqrt(k) * n ** (-1 / 3), _MOST_CELLS / 4 / (n * k))

    def draw(sample: Sample) -> list[Sample]:
        """Rows of high leverage are drawn more often, so rare levels and long tails are in it."""
        whitened = rotate(sample.exog, whitener)
        chances = np.minimum(share * (1 + np.einsum("ij,ij->i", whitened, whitened) / k) / 2, 1)
        drawn = np.random.default_rng(len(chances)).random(len(chances)) < chances
        part = _bare(sample, drawn)
        part.arrays["weights"] = part.arrays["weights"] / chances[drawn]
        return [part]

    # The first pilot holds a row of every level, so that no column is empty.
    first = partitions.pilot
    rare = _bare(first, np.isin(np.arange(len(first.endog)), first.exog.argmax(axis=0)))
    y, x, weights = _stacked([rare, *partitions.total(draw, _chained)])
    weights /= weights.mean()
    estimate = dense_estimator(y, x, whitener, weights)(tau)
    sigma = mean_loss(estimate.resid, tau, weights)
    cov = np.zeros((k, k))
    if sigma:
        whitened = estimate.regressors
        moments = Moments(whitened, whitened, estimate.resid / sigma, weights, tau, False)
        bread = moments.bread()[:k] * sigma
        cov = bread @ moments.meat @ bread.T

    effective = effective_rows(len(first.endog), first.weights) * n / len(first.endog)
    in_kernel = kernel_share(effective, tau)
    width = quantile(np.abs(estimate.resid), min(1.5 * in_kernel, 1), weights)
    # A row's kernel widens at a squared reach of a tenth of the rows in the kernel, if the density
    # is the same everywhere. This allows for one that is fifty times lower.
    high_leverage = max(float(np.sqrt(in_kernel * effective / 500)), 2 * np.sqrt(k))
    return _Band(whitener, estimate.beta, cov, float(width), _RADIUS, high_leverage)


def _solve_kept(kept: _Kept, band: _Band, tau: float) -> tuple[Estimate, Array, Array]:
    """The fit to the kept rows and the two merged ones, their weights, and their responses."""
    sides = kept.sides[kept.sides[:, 0] > 0]
    means = sides[:, 1:] / sides[:, :1]
    merged = Sample(means[:, 0], {"exog": means[:, 1:], "weights": sides[:, 0]}, sides[:0, 0], None)
    y, x, weights = _stacked([*kept.samples, merged])
    kept.samples.clear()
    # Measured from the pilot, the near rows are centred, whatever the merged ones do.
    step = dense_estimator(y - x @ band.beta, x, band.whitener, weights)(tau)
    basis = np.flatnonzero(step.resid == 0)
    beta = (
        solve(x[basis], y[basis]) + 0.0 if len(basis) == len(band.beta) else band.beta + step.beta
    )
    resid = residuals(y, x, beta)
    resid[basis] = 0
    return step._replace(beta=beta, resid=resid), weights, y


class _Solution(NamedTuple):
    """The fit at one tau. It is small, and goes to the workers."""

    tau: float
    beta: Array
    sigma: float

    def scores(self, whitened: Array, sample: Sample, nonrobust: bool) -> Array:
        """The rows' scores, or if `nonrobust` their factors: the columns, 1 and the parts."""
        resid = residuals(sample.endog - combined_offset(sample.arrays), sample.exog, self.beta)
        moments = Moments(whitened, whitened, resid / self.sigma, sample.weights, self.tau, False)
        if not nonrobust:
            return moments.scores(slice(None))
        pooled = moments.pooled(np.zeros(0))
        roots = 1.0 if sample.weights is None else np.sqrt(sample.weights)[:, None]
        return np.hstack([pooled.design, pooled.parts]) * roots


def _check(
    band: _Band, solution: _Solution, nonrobust: bool, sample: Sample
) -> tuple[float, Array]:
    """How many merged rows have changed sides, and the rows' scores."""
    whitened, before, inside = band.split(sample)
    resid = residuals(sample.endog - combined_offset(sample.arrays), sample.exog, solution.beta)
    crossed = int((((resid < 0) != (before < 0)) & ~inside).sum())
    return crossed, solution.scores(whitened, sample, nonrobust)


def _covariance(
    sandwich: Callable[[Array], Covariance], breads: list[Array], nonrobust: bool, n: int
) -> Covariance:
    """The joint one of the fits whose scores are side by side in the meat of `sandwich`."""
    bread = linalg.block_diag(*breads)
    if not nonrobust:
        return sandwich(bread)
    k = len(breads[0]) - 1
    starts = (k + 3) * np.arange(len(breads))[:, None]
    columns = np.ravel(starts + np.arange(k + 1))
    parts = np.ravel(starts + k + 1 + (np.arange(k + 1) == k))
    products = sandwich(np.eye((k + 3) * len(breads)))
    meat = products.matrix[np.ix_(columns, columns)] * products.matrix[np.ix_(parts, parts)] / n
    return replace(products, matrix=bread @ meat @ bread.T)


def _gathered(partitions: Partitions, groups: list[str]) -> tuple[Sample, list[pd.Series]]:
    """All the rows, and their clusters."""

    def piece(sample: Sample) -> list[tuple[Any, ...]]:
        labels = (sample.column(name, "groups") for name in groups)
        return [(replace(sample, index=None, table=None), *labels)]

    samples, *ways = zip(*partitions.total(piece, _chained, groups))
    sample = joined(list(samples))
    sample.whiteners = partitions.pilot.whiteners
    return sample, [pd.concat(labels, ignore_index=True) for labels in ways]


def _fit_one(
    spec: QuantileSpecification,
    partitions: Partitions,
    tau: float,
    request: CovarianceRequest,
    use_t: bool | None,
) -> tuple[QuantileFit, Array]:
    """The fit at one tau, and its bread."""
    kind = request.kind
    nonrobust = kind == "nonrobust"
    n = spec.nobs
    k = spec.k_exog
    band = _pilot(partitions, tau)
    for _ in range(_MOST_ROUNDS):
        _check_room(partitions, band)
        kept = partitions.total(band.keep, _Kept.add)
        merged = int((kept.sides[:, 0] > 0).sum())
        estimate, weights, y = _solve_kept(kept, band, tau)
        sigma = mean_loss(estimate.resid, tau, weights)
        if not sigma:
            raise FitError(f"The regressors fit {spec.layout.response!r} exactly (a perfect fit).")
        task = functools.partial(_check, band, _Solution(tau, estimate.beta, sigma), nonrobust)
        crossed, sandwich = meat_pass(
            partitions, task, math.fsum, request, k + 1, spec.coefficient_names
        )
        x = estimate.regressors
        x[len(x) - merged :] = 0  # The merged rows only count in the quantiles of the residuals.
        rest = (n * np.eye(k) - cross(x, weights), kept.squares - cross(x, weights**2))
        effective = n * n / kept.weight_squares
        kernel, width = density_at_zero(
            estimate.resid / sigma, tau, weights, DenseDesign(x.T, rest), True, effective
        )
        if not crossed and width * sigma <= band.width:
            break
        band = replace(
            band,
            radius=band.radius * (3 if crossed else 1),
            width=max(band.width, 2 * width * sigma),
        )
    else:
        raise FitError("The sample's fit is too far from that of all rows. Merge rare levels.")

    densities = np.eye(k) * (kernel @ weights) if nonrobust else cross(x, kernel * weights)
    inverse = invert(densities, DENSITIES)
    bread = sigma * linalg.block_diag(band.whitener @ inverse, 1 / n)
    near = np.abs(estimate.resid) <= width * sigma
    covariance = _covariance(sandwich, [bread], nonrobust, n)
    covariance.method = method_name(kind)
    if partitions.pilot.weights is not None:
        covariance.remarks += weight_remarks(kind, partitions.pilot.weights)
    fit = QuantileFit(
        spec=replace(spec, tau=tau),
        params=np.append(estimate.beta, sigma),
        covariance=covariance,
        llf=profile_loglike(n, tau, sigma),
        use_t=use_t,
        remarks=list(
            quantile_remarks(estimate, n, sigma, heap_share(y[near], weights[near]), kind, False)
        ),
        tau=tau,
        sigma=sigma,
        bandwidth=width * sigma,
        unique=estimate.unique,
        optimality_gap=None,
        bound_error=None,
    )
    return fit, bread


def _of_partitions(
    fit: QuantileFit, spec: QuantileSpecification, request: CovarianceRequest
) -> QuantileFit:
    """A fit to the gathered rows, made to refer to the Dask frame and to its cluster columns."""
    ways = [(name, count) for name, (_, count) in zip(request.groups, fit.covariance.ways)]
    covariance = replace(fit.covariance, ways=ways)
    return replace(fit, spec=replace(spec, tau=fit.tau), covariance=covariance, rule=None)


def fit_partitioned(
    spec: QuantileSpecification,
    taus: Iterable[float],
    cov_type: str,
    cov_kwds: Any,
    use_t: bool | None,
) -> tuple[list[QuantileFit], JointCovariance]:
    """The fits at given taus, and their joint covariance. The options are those of `ZQR.fit`."""
    partitions = spec.partitions
    assert partitions is not None
    request = check_covariance(partitions, cov_type, cov_kwds)
    if spec.nobs <= _IN_MEMORY:
        sample, labels = _gathered(partitions, request.groups)
        whole = spec.on(sample)
        options = request.options | ({"groups": labels} if labels else {})
        joint = ProcessInfluence(whole.covariance_rule(request.kind, options, None, False))
        estimator = whole.estimator()
        fits = [joint.add(fit_quantile(whole, estimator, tau, joint.rule, use_t)) for tau in taus]
        return [_of_partitions(fit, spec, request) for fit in fits], joint.covariance

    found = [_fit_one(spec, partitions, tau, request, use_t) for tau in taus]
    fits = [fit for fit, _ in found]
    solutions = [_Solution(fit.tau, fit.params[:-1], fit.sigma) for fit in fits]
    whitener = partitions.pilot.whiteners["exog"]
    nonrobust = request.kind == "nonrobust"

    def stacked(sample: Sample) -> tuple[float, Array]:
        whitened = rotate(sample.exog, whitener)
        return 0, np.hstack(
            [solution.scores(whitened, sample, nonrobust) for solution in solutions]
        )

    def covariance() -> Array:
        sandwich = meat_pass(partitions, stacked, math.fsum, request, spec.k_exog + 1)[1]
        raw = _covariance(sandwich, [bread for _, bread in found], nonrobust, spec.nobs).matrix
        return with_blocks(raw, [fit.covariance.matrix for fit in fits])

    return fits, covariance


def _check_room(partitions: Partitions, band: _Band) -> None:
    """Raise if the band would hold more rows than fit in memory, judging by the first pilot."""
    rows = band.split(partitions.pilot)[2].mean() * partitions.rows
    if rows * len(band.beta) > _MOST_CELLS:
        raise FitError(
            f"About {rows:,.0f} rows lie near the fit, too many to hold. The response has heavy "
            "ties, or the design many columns or rare levels. Fit a sample in memory."
        )
