"""Confidence intervals and tests, computed from estimates and their covariance.

Each result holds an instance of one of these classes. Its coefficient table, `t_test`, predictions
and marginal effects all use that instance, so they agree on statistical significance.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import special

from .._errors import InferenceWarning, listing, warn
from .._options import check_number
from .._typing import Array
from ..numerics._linalg import fitted_errors, row_blocks


class ContrastDegrees(Protocol):
    def of_each(self, contrasts: Array) -> Array:
        """The degrees of freedom of a t test of each row of `contrasts`."""


class Reference(NamedTuple):
    """Reference distribution: Student's t with `df` degrees of freedom if `use_t`, else normal."""

    use_t: bool
    df: Any  # A number, or one for each statistic.
    degrees: ContrastDegrees | None = None  # Set if each contrast has its own degrees of freedom.
    negligible: Array | None = None  # See `Covariance.negligible`.

    def usable(self, errors: Array, gradient: Array) -> Array:
        """The standard errors, with NaN for those that are zero apart from rounding error."""
        if self.negligible is None:
            return errors
        k = gradient.shape[1]
        return np.where(errors < fitted_errors(gradient, self.negligible[:k, :k]), np.nan, errors)

    def of(self, contrasts: Array | None) -> "Reference":
        """The distribution of the t ratio of each row of `contrasts`, if they are given."""
        if contrasts is None or self.degrees is None or not self.use_t:
            return self
        return Reference(True, self.degrees.of_each(contrasts))

    def pvalues(self, tvalues: Array) -> Array:
        """The two-sided p-values."""
        sizes = np.abs(tvalues)
        return 2 * (special.stdtr(self.df, -sizes) if self.use_t else special.ndtr(-sizes))

    def critical(self, alpha: Any) -> Any:
        """Two-sided critical value at the significance level `alpha`, which may be an array."""
        tail = (alpha if np.ndim(alpha) else check_number("alpha", alpha, 0, 1)) / 2
        return -(special.stdtrit(self.df, tail) if self.use_t else special.ndtri(tail))

    def intervals(self, center: Array, errors: Array, alpha: float) -> Array:
        """The symmetric ``1 - alpha`` intervals, as two columns."""
        critical = self.critical(alpha)
        return np.column_stack([center - critical * errors, center + critical * errors])


def t_ratios(center: Array, errors: Array) -> Array:
    """Estimates divided by their standard errors; NaN for a parameter that is held fixed."""
    return center / np.where(errors > 0, errors, np.nan)


def equal_tails(alpha: float) -> list[float]:
    """The probabilities at the two ends of an equal-tailed ``1 - alpha`` interval."""
    tail = check_number("alpha", alpha, 0, 1) / 2
    return [tail, 1 - tail]


class Estimands(NamedTuple):
    """Linearised functions of the parameters, with one row per function."""

    estimates: Array
    gradient: Array  # With respect to the leading parameters; the others do not enter.
    errors: Array
    contrasts: Array | None = None  # Linear contrasts that determine the degrees of freedom.
    draws: Array | None = None  # The exact value at each posterior draw, with a row per draw.
    df: Array | None = None  # The degrees of freedom, if the `contrasts` do not determine them.

    def with_draws(self, draws: Array) -> "Estimands":
        """The estimands with their exact posterior, in place of the linear approximation."""
        varies = np.ptp(draws, axis=0) > 0
        return self._replace(draws=draws, errors=draws.std(axis=0, ddof=1) * varies)


@dataclass(frozen=True)
class Wald:
    """Wald inference for asymptotically normal estimates with covariance `cov`."""

    center: Array
    cov: Array
    reference: Reference

    def parameters(self) -> Estimands:
        identity = np.eye(len(self.center))
        errors = self.reference.usable(np.sqrt(np.diag(self.cov)), identity)
        return Estimands(self.center, identity, errors, identity)

    def delta_method(self, estimates: Array, gradient: Array) -> Estimands:
        k = gradient.shape[1]
        errors = self.reference.usable(fitted_errors(gradient, self.cov[:k, :k]), gradient)
        return Estimands(estimates, gradient, errors, gradient)

    def reference_of(self, estimands: Estimands) -> Reference:
        """The distribution of each estimand's t ratio."""
        if estimands.df is not None:
            return Reference(True, estimands.df)
        return self.reference.of(estimands.contrasts)

    def statistics(self, estimands: Estimands, nulls: Any = 0.0) -> Array:
        return t_ratios(estimands.estimates - nulls, estimands.errors)

    def pvalues(self, estimands: Estimands, nulls: Any = 0.0) -> Array:
        return self.reference_of(estimands).pvalues(self.statistics(estimands, nulls))

    def intervals(self, estimands: Estimands, alpha: Any) -> Array:
        """Confidence intervals, as two columns. Each estimand can have its own `alpha`."""
        return self.reference_of(estimands).intervals(estimands.estimates, estimands.errors, alpha)

    def null_covariance(self, matrix: Array, nulls: Array) -> Array:
        """The covariance for a joint test that `matrix` times the parameters is `nulls`."""
        return self.cov

    def check_joint(self) -> None:
        """Warn if a Wald test of several restrictions, or across several fits, is unreliable."""


@dataclass(frozen=True)
class OnScales(Wald):
    """Wald inference in which some parameters are normal on another scale, such as the log."""

    scales: Mapping[int, Any]  # By position, a link to that scale with statsmodels' interface.

    def _alone(self, estimands: Estimands) -> Iterator[tuple[int, float, Any]]:
        """Yield the position, multiple and link of each estimand proportional to one of them."""
        gradient = estimands.gradient
        if gradient.shape[1] < len(self.center):
            return
        alone = (np.count_nonzero(gradient, axis=1) == 1) & (estimands.errors > 0)
        for j, link in self.scales.items():
            for row in np.flatnonzero(alone & (gradient[:, j] != 0)):
                yield int(row), gradient[row, j], link

    def statistics(self, estimands: Estimands, nulls: Any = 0.0) -> Array:
        statistics = super().statistics(estimands, nulls)
        nulls = np.broadcast_to(nulls, statistics.shape)
        for row, multiple, link in self._alone(estimands):
            value = estimands.estimates[row] / multiple
            null = nulls[row] / multiple
            low, high = link.inverse(np.array([-np.inf, np.inf]))
            distance = link(value) - link(null) if low < null < high else np.inf * (value - null)
            statistics[row] = distance * multiple / (estimands.errors[row] * link.deriv(value))
        return statistics

    def intervals(self, estimands: Estimands, alpha: Any) -> Array:
        ends = super().intervals(estimands, alpha)
        for row, multiple, link in self._alone(estimands):
            value = estimands.estimates[row] / multiple
            reach = (ends[row] / multiple - value) * link.deriv(value)
            ends[row] = link.inverse(link(value) + reach) * multiple
        return ends


@dataclass(frozen=True)
class Fieller(Wald):
    """Inference for estimates that are normalised by an estimated scale (Fieller 1954).

    If an estimate differs from the true value by t, then undoing the normalisation gives t the
    variance ``error**2 + 2 t covariance + t**2 scale_variance``. Here ``error`` is the standard
    error, ``scale_variance`` is the variance of the scale's relative estimation error, and
    ``covariance`` is the covariance of that relative error with the estimate.
    """

    scale_gradient: Array  # Maps the estimation errors to the relative error of the scale.

    def _with_scale(self, estimands: Estimands) -> tuple[Array, float]:
        covariances = self.cov @ self.scale_gradient
        return estimands.gradient @ covariances, float(covariances @ self.scale_gradient)

    def statistics(self, estimands: Estimands, nulls: Any = 0.0) -> Array:
        """Signed critical value at which each confidence interval first contains its null value."""
        covariances, scale_variance = self._with_scale(estimands)
        errors = estimands.errors
        t = estimands.estimates - nulls
        variances = errors**2 + 2 * t * covariances + t**2 * scale_variance
        statistics = t / np.sqrt(np.where(errors > 0, np.maximum(variances, 1e-300), np.nan))
        most = 1 / np.sqrt(max(scale_variance, 1e-300))  # Above this, intervals are unbounded.
        return np.clip(statistics, -most, most)

    def intervals(self, estimands: Estimands, alpha: Any) -> Array:
        """Fieller intervals, which are unbounded if the scale is not significantly nonzero."""
        covariances, scale_variance = self._with_scale(estimands)
        errors = estimands.errors
        critical = self.reference_of(estimands).critical(alpha)
        room = 1 - critical**2 * scale_variance
        bounded = room > 0
        room = np.where(bounded, room, 1.0)
        middle = estimands.estimates - critical**2 * covariances / room
        half_width = critical * np.sqrt((critical * covariances) ** 2 + room * errors**2) / room
        half_width = np.where(bounded | (errors == 0), half_width, np.inf)
        return np.column_stack([middle - half_width, middle + half_width])

    def null_covariance(self, matrix: Array, nulls: Array) -> Array:
        """Covariance under the null. The scale's error enters in proportion to the discrepancy."""
        off = np.linalg.lstsq(matrix, matrix @ self.center - nulls, rcond=None)[0]
        undone = np.eye(len(off)) + np.outer(off, self.scale_gradient)
        return undone @ self.cov @ undone.T


@dataclass(frozen=True)
class Credible(Wald):
    """Posterior inference. An estimand without draws is linearised at the mean, `center`."""

    draws: Array  # One row per posterior draw.

    def _summarised(self, estimands: Estimands, summary: Any) -> Array:
        """Apply ``summary(draws, positions)`` to the estimands, one block at a time."""
        deviations = (self.draws - self.center)[:, : estimands.gradient.shape[1]]
        parts = []
        for rows in row_blocks(len(estimands.estimates), 128):
            if estimands.draws is None:
                draws = deviations @ estimands.gradient[rows].T + estimands.estimates[rows]
            else:
                draws = estimands.draws[:, rows].copy()
            # Variable selection gives draws of exactly zero, which rounding must not give a sign.
            draws[np.abs(draws) < 1e-10 * estimands.errors[rows]] = 0
            parts.append(summary(draws, rows))
        return np.concatenate(parts)

    def pvalues(self, estimands: Estimands, nulls: Any = 0.0) -> Array:
        """Twice the smaller posterior tail probability, where both tails include the null value."""
        nulls = np.broadcast_to(nulls, estimands.estimates.shape)

        def smaller_side(draws: Array, rows: slice) -> Array:
            sides = (draws >= nulls[rows], draws <= nulls[rows])
            return np.mean(sides, axis=1).min(axis=0)

        pvalues = np.minimum(2 * self._summarised(estimands, smaller_side), 1)
        return np.where(estimands.errors > 0, pvalues, np.nan)

    def intervals(self, estimands: Estimands, alpha: Any) -> Array:
        tails = equal_tails(alpha)
        return self._summarised(estimands, lambda draws, _: np.quantile(draws, tails, axis=0).T)

    def spreads(self, estimands: Estimands, function: Any) -> Array:
        """The posterior standard deviation of a function of each estimand."""
        return self._summarised(estimands, lambda draws, _: function(draws).std(axis=0, ddof=1))


def zero_variance(labels: list[Any]) -> str:
    """The warning about estimates whose variance cannot be estimated."""
    return (
        f"No standard error is given for {listing(labels)}, because the sample shows no variation "
        "from which to estimate it. That happens for a group that lies in one or very few clusters "
        "or sampling units, and for a stratum whose whole population was observed. Merge such a "
        "group with another, or report its estimate without a test."
    )


def estimate_table(
    name: str, labels: pd.Index, estimands: Estimands, inference: Wald, alpha: float
) -> pd.DataFrame:
    """Tabulate the estimates under `name`, with standard errors, p-values and intervals."""
    absent = np.isnan(estimands.errors) & np.isfinite(estimands.estimates)
    if absent.any() and np.isfinite(inference.cov).all():
        warn(zero_variance(labels[absent].tolist()), InferenceWarning)
    lower, upper = inference.intervals(estimands, alpha).T
    columns = {name: estimands.estimates, "se": estimands.errors}
    tests = {"pvalue": inference.pvalues(estimands), "lower": lower, "upper": upper}
    return pd.DataFrame(columns | tests, labels)
