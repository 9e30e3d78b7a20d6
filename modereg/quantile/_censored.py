"""Quantile regression of a right-censored response: specification, estimator and inference."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import DataError, FitError, NotAvailableError, Remark
from .._options import track
from .._typing import Array
from ..base._fit import Fit
from ..base._specification import is_short_panel, rows_for_each_effect
from ..data._sample import Sample, whitener
from ..data._table import combined_offset
from ..formula._events import check_events, left_censoring_remarks, observed_rows
from ..formula._input import Layout
from ..inference._bootstrap import CELLS
from ..inference._cov_types import COV_TYPES, Multipliers
from ..inference._covariance import Covariance
from ..numerics._linalg import rotate
from ..numerics._statistics import effective_rows, mass_points, quantile
from ..process._joint import JointCovariance, joint_covariance
from . import _rules
from ._density import kernel_share
from ._equations import residuals
from ._estimator import FitOptions, QuantileEstimator, Target
from ._specification import QuantileSpecification
from ._tails import refuse_inversion, wald_remarks
from ._tied import heap_near_fit, limit_remark, tie_remarks
from .solver._kaplan_meier import GroupedKaplanMeier, saturated_groups
from .solver._peng_huang import PengHuang, grid_step

# Fixed effects are estimated as dummies, in every resample and at every grid point.
_MOST_EFFECTS = 200

_OBSTACLE = "event= or censored="  # What rules out the rank-score test.


@dataclass(frozen=True, eq=False, repr=False)
class CensoredSpecification(QuantileSpecification, tag="censored quantile specification"):
    events: int  # The number of uncensored observations.

    @property
    def extra_names(self) -> list[str]:
        return []

    @property
    def fewest_parameters(self) -> int:
        return self.k_exog

    def best_effects(self, params: Array) -> list[Array]:
        raise NotAvailableError(
            "With censoring, the fixed effects are available only from a fitted model. Use "
            "result.predict."
        )

    @classmethod
    def checked(cls, layout: Layout, sample: Sample) -> "CensoredSpecification":
        event = observed_rows(layout, sample)
        check_events(layout, sample, event)
        if layout.absorbed and layout.absorbed.count > _MOST_EFFECTS:
            raise DataError(
                f"With event= or censored=, zqr can absorb at most {_MOST_EFFECTS} fixed effects, "
                f"and this model has {layout.absorbed.count}. For more, use parametricmode."
            )
        return cls.of(layout, sample, tau=None, events=int(event.sum()))

    @property
    def event(self) -> Array:
        return observed_rows(self.layout, self.sample)


class CensoredEstimator(QuantileEstimator):
    """Peng and Huang's estimator, with standard errors from refits under random weights."""

    def __init__(self, spec: CensoredSpecification) -> None:
        sample = spec.sample
        self.spec = spec
        self.weights = np.ones(spec.nobs) if sample.weights is None else sample.weights
        self.effects = sample.effects()
        self.x = sample.exog
        names = spec.coefficient_names
        if self.effects is not None:
            self.x = np.column_stack([self.x, self.effects.dummies().toarray()])
            names = names + ["a fixed effect"] * self.effects.count
        event = spec.event
        try:
            self.transform = whitener(self.x[event], self.weights[event], names)
        except (DataError, IndexError, np.linalg.LinAlgError):
            raise DataError(
                f"The {spec.events} uncensored observations are too few, or their regressors too "
                f"collinear, to identify the {len(names)} coefficients. Drop some regressors."
            ) from None
        self.y = y = spec.outcome
        self.solver: PengHuang | GroupedKaplanMeier
        if groups := saturated_groups(self.x):
            self.transform = np.eye(len(names))
            self.solver = GroupedKaplanMeier(self.x, y, event, groups)
        else:
            self.solver = PengHuang(rotate(self.x, self.transform), y, event, self.weights)

    def solve(self, factors: Array, taus: Sequence[float]) -> tuple[Array, Array]:
        """Call `PengHuang.solve` with the weights times `factors`. Fixed effects come last."""
        table, highest = self.solver.solve(factors * self.weights, taus)
        return table @ self.transform.T, highest

    def path(self) -> tuple[Array, Array]:
        """The whole grid of taus that the data identify, and the coefficients at each."""
        step = grid_step(self.spec.events)
        grid = step * np.arange(1, round(1 / step))
        table = self.solve(np.ones((1, self.spec.nobs)), grid.tolist())[0][0]
        known = ~np.isnan(table).any(axis=1)
        return grid[known], table[known]

    def with_every_level(self, coefficients: Array) -> Array:
        """The slopes, followed by the fixed effects of all groups, including redundant ones."""
        if self.effects is None:
            return coefficients
        k = self.spec.k_exog
        return np.concatenate([coefficients[:k], *self.effects.split(coefficients[k:])])

    def default_taus(self) -> Array:
        """The identified default quantiles, except the last, which many resamples cannot fit."""
        taus = super().default_taus()
        known = taus[taus <= self.path()[0].max(initial=0)]
        return known[:-1] if 1 < len(known) < len(taus) else known if len(known) else taus

    def _rule(self, options: FitOptions) -> Multipliers:
        errors = options.errors
        if options.jackknife:
            raise ValueError(
                "jackknife=True cannot be combined with event= or censored=, because half of a "
                "group's observations seldom identify its quantile. Omit jackknife=True."
            )
        if options.inference == "inversion":
            raise refuse_inversion(_OBSTACLE)
        kind = COV_TYPES[errors.name].multipliers
        rule = errors.rule(self.spec.source, self.spec.least_squares_like(), kind)
        if errors.usual_rule.model_based or not rule.sampling.has_multipliers:
            raise ValueError(
                "With event= or censored=, the standard errors come from resampling, which does "
                f"not support cov_type={rule.name!r} as specified. Use the default, 'bootstrap', "
                "'survey', 'replicate', 'cluster' with one cluster variable, or 'HAC' or "
                "'hac-groupsum' with the Bartlett kernel."
            )
        return rule

    def fit(self, target: Target, options: FitOptions) -> Fit[Any]:
        if isinstance(target, tuple):
            raise ValueError(
                "With event= or censored=, pass a tau, as in fit(tau=0.5). Estimating the most "
                "probable quantile needs the check loss of every observation, which is unknown "
                "for censored ones."
            )
        return self.fit_process([target], options)[0][0]

    def fit_process(
        self, taus: list[float], options: FitOptions
    ) -> tuple[list[Any], JointCovariance]:
        """Fit several quantiles, with standard errors from a common set of resamples."""
        spec = self.spec
        rule = self._rule(options)
        (estimates,), (highest,) = self.solve(np.ones((1, spec.nobs)), taus)
        if np.isnan(estimates).any():
            raise FitError(
                f"The data do not identify the quantile tau = {max(taus):g}: for some values of "
                "the regressors, too many of the observations above it are censored. Choose a "
                "lower tau. The highest that they identify is "
                f"{max(np.ceil(highest * 1e4 - 1.001), 0) / 1e4:g}."
            )
        batch = max(CELLS // max(spec.nobs, estimates.shape[1] ** 2), 1)
        batches = track(rule.factors(batch), "Resampling", options.errors.progress)
        draws = np.concatenate([self.solve(factors, taus)[0] for factors in batches])
        k = spec.k_exog
        fits = []
        for j, (tau, estimate) in enumerate(zip(taus, estimates)):
            every = np.array([self.with_every_level(draw) for draw in draws[:, j]])
            try:
                covariance = rule.covariance(
                    self.with_every_level(estimate), every, k, spec.k_absorbed
                )
            except FitError as error:
                raise FitError(
                    f"{error} The data barely identify tau = {tau:g}; choose a lower quantile."
                ) from None
            if tied := _tie_remarks(self, tau, estimate):
                fitted = ~np.isnan(draws[:, j]).any(axis=1)
                covariance = _unless_constant(covariance, draws[fitted, j], self)
            fixef = None if self.effects is None else self.effects.split(estimate[k:])
            fits.append(
                Fit(
                    spec=spec.at_quantile(tau),
                    fixef=fixef,
                    params=estimate[:k],
                    covariance=covariance,
                    use_t=options.use_t,
                    remarks=[
                        *tied,
                        *_limit_remarks(self, tau, estimate),
                        *_remarks(self, tau, estimate),
                        *wald_remarks(spec, tau, _OBSTACLE),
                    ],
                )
            )
        return fits, lambda: joint_covariance(fits)


def _tie_remarks(estimator: CensoredEstimator, tau: float, estimate: Array) -> list[Remark]:
    """The warnings about ties of the uncensored model, applied to the uncensored observations."""
    spec = estimator.spec
    event = spec.event
    y, weights = estimator.y[event], estimator.weights[event]
    resid = residuals(y, estimator.x[event], estimate)
    share = kernel_share(effective_rows(len(y), weights), tau)
    nonzero_resid = np.abs(resid[resid != 0])
    bandwidth = quantile(nonzero_resid, share) if len(nonzero_resid) else 0.0
    heap = heap_near_fit(y, resid, weights, bandwidth)
    return tie_remarks(resid, len(y), len(estimate), heap, tau, y)


def _limit_remarks(estimator: CensoredEstimator, tau: float, estimate: Array) -> list[Remark]:
    """Warn if the fit reaches past a floor, or past a top code that is not marked as censored."""
    sample, event = estimator.spec.sample, estimator.spec.event
    fitted = sample.endog - estimator.y + estimator.x @ estimate
    remarks = []
    for own in mass_points(sample.endog[event], estimator.weights[event]):
        outwards = int(own.is_top_code and own.value == sample.endog.max()) - int(own.is_floor)
        beyond = np.mean(outwards * (fitted - own.value) > 1e-9 * np.abs(fitted).max())
        if beyond > 0.005:  # Fewer barely move the fit.
            kind, advice = "top code", "Mark the top-coded observations as censored."
            if own.is_floor:
                kind, advice = "floor", "Use a higher tau, or parametricmode with upper=."
            remarks.append(limit_remark(kind, own, tau, float(beyond), advice))
    return remarks


def _unless_constant(
    covariance: Covariance, draws: Array, estimator: CensoredEstimator
) -> Covariance:
    """The covariance, unless ties make some fitted value identical in all the `draws`."""
    # The largest change in a fitted value per unit of each coefficient.
    sizes = np.abs(estimator.x).max(axis=0)
    steps = (draws - draws[0]) * sizes
    # The number of directions in which the draws differ by more than rounding error.
    rank = np.linalg.matrix_rank(steps, tol=1e-9 * np.abs(draws * sizes).max())
    if rank >= min(len(sizes), len(draws) // 2):
        return covariance
    text = (
        "No standard errors are given, because tied durations make the fitted quantile the same in "
        "every bootstrap sample. If the durations are rounded, add uniform noise within the "
        "rounding unit to them (Machado and Santos Silva 2005), and fit again."
    )
    return Covariance.none(estimator.spec.k_exog, Remark.doubt(text))


def _remarks(estimator: CensoredEstimator, tau: float, estimate: Array) -> Iterator[Remark]:
    spec = estimator.spec
    negated = (
        "For left censoring, multiply the response by -1, fit it with the same censoring indicator "
        f"at tau = {1 - tau:g} (1 minus your tau), and reverse the signs of the coefficients."
    )
    yield from left_censoring_remarks(spec.layout, spec.sample, ~spec.event, negated)
    fitted = estimator.x @ estimate + combined_offset(spec.sample.arrays)
    beyond = np.average(fitted > spec.sample.endog.max(), weights=estimator.weights)
    if beyond > 0.5:
        yield Remark.doubt(
            f"For {beyond:.0%} of the observations, the fitted quantile is beyond the longest "
            "duration in the data. The results for those observations are a linear "
            "extrapolation. Choose a lower tau."
        )
    length = rows_for_each_effect(spec) * spec.events / spec.nobs
    if length * min(tau, 1 - tau) < _rules.ENOUGH_IN_TAIL and is_short_panel(
        spec.k_absorbed, spec.events
    ):
        yield Remark.doubt(
            f"There are only {length:.1f} uncensored observations for each fixed effect. This "
            "biases the slopes (the incidental parameters problem), and the confidence intervals "
            "do not allow for the bias. Use fewer fixed effects if possible."
        )
    yield Remark.note(
        "Censoring is assumed to be independent of the response, conditional on the regressors."
    )


def survival_curve(
    spec: CensoredSpecification, groups: Sequence[Array]
) -> list[tuple[Array, Array]]:
    """For each subsample in `groups`, the times and the mean fitted survival probabilities."""
    estimator = CensoredEstimator(spec)
    taus, table = estimator.path()
    offset = np.broadcast_to(combined_offset(spec.sample.arrays), spec.nobs)
    curves = []
    for mask in groups:
        rows = np.flatnonzero(mask)[:: 1 + mask.sum() // 2000]  # A plot cannot show more.
        shares = estimator.weights[rows] / estimator.weights[rows].sum()
        quantiles = np.sort(estimator.x[rows] @ table.T + offset[rows, None], axis=1)
        order = np.argsort(quantiles, axis=None)
        masses = np.outer(shares, np.diff(taus, prepend=0))
        # An observation's survival curve is unknown beyond its last identified quantile. The mean
        # curve stops before the unknown part exceeds 0.02.
        unknown = np.zeros_like(masses)
        unknown[:, -1] = shares * (1 - taus[-1])
        shown = np.cumsum(unknown.ravel()[order]) <= 0.02
        survival = 1 - np.cumsum(masses.ravel()[order])
        times = quantiles.ravel()[order][shown]
        some = np.unique(times[np.linspace(0, len(times) - 1, 400).astype(int)])
        curves.append((some, survival[times.searchsorted(some, side="right") - 1]))
    return curves
