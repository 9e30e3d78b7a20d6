"""Errors from refits with random weights of mean and variance one (Jin, Ying and Wei 2001).

Unlike a bootstrap's counts, these weights are never zero, so no sample loses a rare level.
"""

from collections.abc import Iterator

import numpy as np

from .._errors import FitError
from .._options import generator
from .._typing import Array, Seed
from ._bootstrap import bootstrap_remarks
from ._covariance import (
    DEFAULT_NREP,
    MODEL_BASED,
    Covariance,
    CovarianceRule,
    cluster_factor,
    describe,
    row_factor,
)


def check_multipliers(rule: CovarianceRule, what: str) -> None:
    """Raise for a covariance type that no random weights give. `what` is the model's option."""
    bartlett = rule.kind != "HAC" or np.allclose(
        np.diff(rule.lag_weights), -1 / len(rule.lag_weights)
    )
    if rule.kind in MODEL_BASED or len(rule.ways) > 1 or not bartlett:
        raise ValueError(
            f"With {what} the errors come from resampling, which cov_type={rule.kind!r} does not "
            "allow as given. Use the default, 'bootstrap', 'cluster' by one column, or 'HAC' with "
            "Bartlett's kernel."
        )


def replications(rule: CovarianceRule) -> int:
    return int(rule.options.get("nrep", DEFAULT_NREP))


def multipliers(rule: CovarianceRule, seed: Seed, batch: int) -> Iterator[Array]:
    """The rows' random factors, with a row for each sample, a `batch` of samples at a time."""
    rng = generator(rule.options.get("seed", seed))
    nrep = replications(rule)
    for start in range(0, nrep, batch):
        count = min(batch, nrep - start)
        if rule.kind == "HAC":  # Moving sums have Bartlett's weights as their autocorrelations.
            span = len(rule.lag_weights)
            sums = np.cumsum(rng.gamma(1 / span, size=(count, rule.rows + span)), axis=1)
            yield sums[:, span:] - sums[:, :-span]
        else:
            units = rule.ways[0] if rule.ways else np.arange(rule.rows)
            yield rng.standard_exponential((count, units.max() + 1))[:, units]


def multiplier_covariance(
    rule: CovarianceRule, draws: Array, parameters: int, absorbed: int
) -> Covariance:
    """From each sample's parameters and then absorbed levels, which are NaN if it has none."""
    fitted = np.flatnonzero(~np.isnan(draws).any(axis=1))
    if len(fitted) < max(2, len(draws) // 4):
        raise FitError(f"Only {len(fitted)} of {len(draws)} resamples could be fitted.")
    factor = row_factor(rule.kind, rule.options, rule.rows, parameters + absorbed)
    if rule.kind == "cluster" and rule.clusters:
        factor = cluster_factor(rule.clusters, rule.rows, parameters + absorbed, rule.options)
    mean = draws[fitted].mean(axis=0)
    own, levels = np.hsplit(mean + (draws[fitted] - mean) * np.sqrt(factor), [parameters])
    matrix = np.atleast_2d(np.cov(own, rowvar=False))
    covariance = describe(matrix, rule.kind, rule.options, rule.counted_ways, parameters)
    covariance.method = "multiplier bootstrap"
    covariance.draws = own
    covariance.effect_draws = levels if levels.size else None
    covariance.drawn = fitted.tolist()
    covariance.remarks += [*bootstrap_remarks(len(fitted), len(draws)), *rule.doubts]
    return covariance
