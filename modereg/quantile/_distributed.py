"""Exact quantile regression on a Dask frame, by Portnoy and Koenker's (1997) preprocessing.

1. One pass over the data draws a subsample, which gives a pilot estimate.
2. A second pass keeps the observations near the pilot fit, and merges those on each side of it into
   one pseudo-observation. The resulting fit is exact if no merged residual has changed sign.
3. A third pass checks the signs and accumulates the meat of the sandwich. If the check fails, step
   2 is repeated with more observations.

The kept observations also suffice for the density estimate. They include all those within the
kernel, and the high-leverage observations, whose bandwidths can be wider.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import linalg

from .._errors import FitError
from .._options import track
from .._typing import Array
from ..base._covariances import covariance_rule
from ..dask._checks import joined
from ..dask._partitions import Partitions
from ..data._sample import Sample
from ..data._table import Table, combined_offset
from ..inference._cov_types import CovarianceRule
from ..inference._partitioned import Meats, meat_pass, with_meats
from ..numerics._designs import DENSITIES, DenseDesign
from ..numerics._linalg import cross, fitted_errors, invert, rotate, solve
from ..numerics._statistics import effective_rows, heap_share, quantile
from ..process._joint import JointCovariance, with_blocks
from ._choice import exact_estimator
from ._dense import DenseEstimator
from ._density import density_at_zero, kernel_share
from ._equations import Moments, mean_loss, profile_loglike, residuals
from ._estimator import (
    Estimate,
    FitOptions,
    QuantileEstimator,
    QuantileFit,
    Target,
    quantile_remarks,
)
from ._specification import QuantileSpecification
from ._tails import refuse_inversion, wald_remarks
from ._textbook import method_name

_OBSTACLE = "a Dask frame"  # What rules out the rank-score test.
_IN_MEMORY = 100_000  # Up to this many observations are simply collected in memory.
_MOST_CELLS = 60_000_000  # The largest design matrix of kept observations: about 0.5 GB.
_MOST_ROUNDS = 4

_RADIUS = 3.5  # In standard errors. A fitted value is further off in one sample in 2,000.


def _chained(parts: Iterable[list[Any]]) -> list[Any]:
    return [item for part in parts for item in part]


class _Kept(NamedTuple):
    """The observations that are kept, and sums over those that are merged."""

    samples: list[Sample]
    # Below and above the pilot fit: the sums of the weights, and of the weighted response and
    # regressors.
    sides: Array
    squares: Array  # X'W^2 X of all observations, whitened.
    weight_squares: float

    @classmethod
    def add(cls, parts: list["_Kept"]) -> "_Kept":
        samples, *sums = zip(*parts)
        return cls._make([_chained(samples), *map(sum, sums)])


def _bare(sample: Sample, rows: Array) -> Sample:
    """The given rows without their labels, and with the offset subtracted from the response."""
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
    """Observations within `width` plus `radius` standard errors of a fit, or of high leverage."""

    whitener: Array
    beta: Array
    cov: Array  # The covariance of the pilot estimate, in whitened coordinates.
    width: float
    radius: float
    high_leverage: float  # An observation is always kept if its whitened norm exceeds this.

    def split(self, sample: Sample) -> tuple[Array, Array, Array]:
        """The whitened design, the residuals, and which observations are inside the band."""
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
    """The band around a subsample fit, wide enough for its sampling error and for the kernel."""
    n = partitions.nobs
    whitener = partitions.pilot.whiteners["exog"]
    k = len(whitener)
    share = min(np.sqrt(k) * n ** (-1 / 3), _MOST_CELLS / 4 / (n * k))

    def draw(sample: Sample) -> list[Sample]:
        """Oversample high-leverage observations, to include rare categories and long tails."""
        whitened = rotate(sample.exog, whitener)
        chances = np.minimum(share * (1 + np.einsum("ij,ij->i", whitened, whitened) / k) / 2, 1)
        drawn = np.random.default_rng(len(chances)).random(len(chances)) < chances
        part = _bare(sample, drawn)
        part.arrays["weights"] = part.arrays["weights"] / chances[drawn]
        return [part]

    # The initial pilot sample has an observation of every category, so no dummy is all zero.
    first = partitions.pilot
    rare = _bare(first, np.isin(np.arange(len(first.endog)), first.exog.argmax(axis=0)))
    y, x, weights = _stacked([rare, *partitions.total(draw, _chained)])
    weights /= weights.mean()
    estimator = DenseEstimator.of_arrays(y, x, whitener, weights)
    estimate = estimator.solve(tau)
    sigma = mean_loss(estimate.resid, tau, weights)
    cov = np.zeros((k, k))
    if sigma:
        moments = Moments(estimator.regressors, estimate.resid / sigma, weights, tau, False)
        bread = moments.bread()[:k] * sigma
        cov = bread @ moments.meat @ bread.T

    effective = effective_rows(len(first.endog), first.weights) * n / len(first.endog)
    in_kernel = kernel_share(effective, tau)
    width = quantile(np.abs(estimate.resid), min(1.5 * in_kernel, 1), weights)
    # With a constant density, an observation's bandwidth is widened once its squared whitened norm
    # reaches a tenth of the number of observations in the kernel. This threshold allows for a
    # density that is fifty times lower.
    high_leverage = max(float(np.sqrt(in_kernel * effective / 500)), 2 * np.sqrt(k))
    return _Band(whitener, estimate.beta, cov, float(width), _RADIUS, high_leverage)


def _solve_kept(kept: _Kept, band: _Band, tau: float) -> tuple[Estimate, Array, Array, Array]:
    """The fit to the kept and merged observations, with their weights, y and whitened x."""
    sides = kept.sides[kept.sides[:, 0] > 0]
    means = sides[:, 1:] / sides[:, :1]
    merged = Sample(means[:, 0], {"exog": means[:, 1:], "weights": sides[:, 0]}, sides[:0, 0], None)
    y, x, weights = _stacked([*kept.samples, merged])
    kept.samples.clear()
    # Subtracting the pilot fit centres the nearby observations, however extreme the merged ones
    # are.
    estimator = DenseEstimator.of_arrays(y - x @ band.beta, x, band.whitener, weights)
    step = estimator.solve(tau)
    basis = np.flatnonzero(step.resid == 0)
    beta = (
        solve(x[basis], y[basis]) + 0.0 if len(basis) == len(band.beta) else band.beta + step.beta
    )
    resid = residuals(y, x, beta)
    resid[basis] = 0
    return replace(step, beta=beta, resid=resid), weights, y, estimator.regressors


class _Solution(NamedTuple):
    """The estimates at one tau, in a record small enough to send to the workers."""

    tau: float
    beta: Array
    sigma: float

    def scores(self, whitened: Array, sample: Sample, nonrobust: bool) -> Array:
        """The scores, or if `nonrobust` their factors: regressors, 1 and `Pooled.parts`."""
        resid = residuals(sample.endog - combined_offset(sample.arrays), sample.exog, self.beta)
        moments = Moments(whitened, resid / self.sigma, sample.weights, self.tau, False)
        if not nonrobust:
            return moments.scores(slice(None))
        pooled = moments.pooled(np.zeros(0))
        roots = 1.0 if sample.weights is None else np.sqrt(sample.weights)[:, None]
        return np.hstack([pooled.design, pooled.parts]) * roots


def _check(
    band: _Band, solution: _Solution, nonrobust: bool, sample: Sample
) -> tuple[float, Array]:
    """The number of merged observations whose residuals changed sign, and all the scores."""
    whitened, before, inside = band.split(sample)
    resid = residuals(sample.endog - combined_offset(sample.arrays), sample.exog, solution.beta)
    crossed = int((((resid < 0) != (before < 0)) & ~inside).sum())
    return crossed, solution.scores(whitened, sample, nonrobust)


def _covariance(meats: Meats, breads: list[Array], nonrobust: bool) -> Array:
    """The joint covariance of the fits whose scores are side by side in the `meats`."""
    bread = linalg.block_diag(*breads)
    k = len(breads[0]) - 1
    if not nonrobust:
        return meats.sandwich(bread, k + 1)
    starts = (k + 3) * np.arange(len(breads))[:, None]
    columns = np.ravel(starts + np.arange(k + 1))
    parts = np.ravel(starts + k + 1 + (np.arange(k + 1) == k))
    (products,) = meats.matrices
    meat = products[np.ix_(columns, columns)] * products[np.ix_(parts, parts)] / meats.sampling.nobs
    return bread @ meat @ bread.T


def _gathered(partitions: Partitions, columns: list[str]) -> Sample:
    """All the observations, with the further `columns` in their table."""

    def piece(sample: Sample) -> list[tuple[Sample, pd.DataFrame]]:
        labels = pd.DataFrame({name: sample.column(name, "groups") for name in columns})
        return [(replace(sample, index=None, table=None), labels)]

    samples, frames = zip(*partitions.total(piece, _chained, columns))
    table = Table(pd.concat(frames, ignore_index=True))
    return replace(joined(list(samples)), table=table, whiteners=partitions.pilot.whiteners)


def _fit_one(
    spec: QuantileSpecification, tau: float, rule: CovarianceRule, use_t: bool | None
) -> tuple[QuantileFit, Array]:
    """The fit at one tau, and its bread."""
    partitions = cast(Partitions, spec.source)
    nonrobust = rule.nonrobust
    n = spec.nobs
    k = spec.k_exog
    band = _pilot(partitions, tau)
    for _ in range(_MOST_ROUNDS):
        _check_room(partitions, band)
        kept = partitions.total(band.keep, _Kept.add)
        merged = int((kept.sides[:, 0] > 0).sum())
        estimate, weights, y, x = _solve_kept(kept, band, tau)
        sigma = mean_loss(estimate.resid, tau, weights)
        if not sigma:
            raise FitError(
                f"The regressors fit {spec.layout.response!r} exactly (a perfect fit), so there "
                "are no standard errors. Check whether a regressor is derived from the response."
            )
        task = functools.partial(_check, band, _Solution(tau, estimate.beta, sigma), nonrobust)
        crossed, meats = meat_pass(
            partitions, rule.sampling, task, math.fsum, spec.coefficient_names
        )
        # The merged observations enter only the quantiles of the residuals.
        x[len(x) - merged :] = 0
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
        raise FitError(
            "The pilot fit to a subsample is too far from the fit to all observations, so the "
            "exact solution was not found. Merge rare levels of the categorical regressors."
        )

    densities = np.eye(k) * (kernel @ weights) if nonrobust else cross(x, kernel * weights)
    inverse = invert(densities, DENSITIES)
    bread = sigma * linalg.block_diag(band.whitener @ inverse, 1 / n)
    near = np.abs(estimate.resid) <= width * sigma
    method = method_name(rule.name, "adaptive Powell sandwich")
    matrix = _covariance(meats, [bread], nonrobust)
    heap = heap_share(y[near], weights[near])
    fit = QuantileFit(
        spec=spec.at_quantile(tau),
        params=np.append(estimate.beta, sigma),
        covariance=with_meats(rule, meats).describe(matrix, k + 1, method),
        llf=profile_loglike(n, tau, sigma),
        use_t=use_t,
        remarks=[
            *quantile_remarks(spec, y, estimate, sigma, heap, rule),
            *wald_remarks(spec, tau, _OBSTACLE),
        ],
        tau=tau,
        sigma=sigma,
        bandwidth=width * sigma,
        unique=estimate.unique,
    )
    return fit, bread


class PartitionedEstimator(QuantileEstimator):
    """The estimator for a Dask frame."""

    def __init__(self, spec: QuantileSpecification) -> None:
        self.spec = spec

    def fit(self, target: Target, options: FitOptions) -> QuantileFit:
        if isinstance(target, tuple):
            raise ValueError(
                "With a Dask frame, pass a tau, as in fit(tau=0.5). Estimating the most probable "
                "quantile would take too many passes over the data."
            )
        return self.fit_process([target], options)[0][0]

    def fit_process(
        self, taus: list[float], options: FitOptions
    ) -> tuple[list[QuantileFit], JointCovariance]:
        spec = self.spec
        partitions = cast(Partitions, spec.source)
        rule = covariance_rule(spec, options.errors)
        options = options._replace(obstacle=_OBSTACLE)
        if options.inference == "inversion":
            raise refuse_inversion(options.obstacle)
        if spec.nobs <= _IN_MEMORY:
            columns = [name for way in rule.sampling.ways for name in way.columns]
            estimator = exact_estimator(spec.on(_gathered(partitions, columns)))
            fits, joint = estimator.fit_process(taus, options)
            return [replace(fit, spec=spec.at_quantile(fit.tau)) for fit in fits], joint

        steps = track(taus, "Quantiles", options.errors.progress and len(taus) > 1)
        found = [_fit_one(spec, tau, rule, options.use_t) for tau in steps]
        fits = [fit for fit, _ in found]
        solutions = [_Solution(fit.tau, fit.params[:-1], fit.sigma) for fit in fits]
        whitener = partitions.pilot.whiteners["exog"]
        nonrobust = rule.nonrobust

        def stacked(sample: Sample) -> tuple[float, Array]:
            whitened = rotate(sample.exog, whitener)
            return 0, np.hstack([own.scores(whitened, sample, nonrobust) for own in solutions])

        def covariance() -> Array:
            meats = meat_pass(partitions, rule.sampling, stacked, math.fsum)[1]
            raw = _covariance(meats, [bread for _, bread in found], nonrobust)
            return with_blocks(raw, [fit.covariance.matrix for fit in fits])

        return fits, covariance


def _check_room(partitions: Partitions, band: _Band) -> None:
    """Raise FitError if the initial pilot sample suggests that the band will not fit in memory."""
    rows = band.split(partitions.pilot)[2].mean() * partitions.nobs
    if rows * len(band.beta) > _MOST_CELLS:
        raise FitError(
            f"About {rows:,.0f} observations lie near the fitted quantile, too many to hold in "
            "memory. The response has many ties, or the model has many regressors or rare "
            "categories. Fit a subsample in memory instead."
        )
