"""Quantiles with few observations beyond them, for which Wald intervals are too narrow."""

from collections.abc import Iterator

import numpy as np

from .._errors import Remark, listing
from ..base._specification import Specification
from ..numerics._statistics import effective_rows
from . import _rules
from ._rank_inversion import RankProfile


def observations_beyond(spec: Specification, tau: float) -> float:
    """The effective number of observations expected in the nearer tail, n min(tau, 1 - tau)."""
    weights = spec.source.pilot.weights
    share = 1.0 if weights is None else effective_rows(len(weights), weights) / len(weights)
    return spec.nobs * share * min(tau, 1 - tau)


def is_far_tail(spec: Specification, tau: float) -> bool:
    """Whether so few observations lie beyond the quantile that its density cannot be estimated."""
    for distance, (base, each) in _rules.FAR_TAIL.items():
        if min(tau, 1 - tau) <= distance + 1e-9:
            return observations_beyond(spec, tau) < base + each * (spec.k_exog - spec.shrunk())
    return False


def refuse_inversion(reason: str) -> ValueError:
    return ValueError(
        f"inference='inversion' is not available with {reason}. The rank-score test needs a given "
        "tau and independent, uncensored observations in memory, without instruments or fixed "
        "effects. Leave out inference=."
    )


def wald_remarks(spec: Specification, tau: float, reason: str) -> Iterator[Remark]:
    """Warn of Wald intervals in a far tail. `reason` is what rules out the rank-score test."""
    if is_far_tail(spec, tau):
        instead = f"The rank-score test, which allows for that, is not available with {reason}. "
        yield Remark.doubt(
            f"Only about {observations_beyond(spec, tau):.2g} observations lie beyond the quantile "
            f"at tau = {tau:.4g}, so the confidence intervals are too narrow. "
            + (f"{instead}Use a more central tau." if reason else "Pass inference='inversion'.")
        )


def inversion_remarks(
    spec: Specification, tau: float, profiles: list[RankProfile], critical: float
) -> Iterator[Remark]:
    """Say what the intervals are, and warn if the data do not bound some of them."""
    beyond = f"{observations_beyond(spec, tau):.2g} observations"
    why = f", because only about {beyond} lie beyond the quantile" * is_far_tail(spec, tau)
    yield Remark.note(
        f"Tests and confidence intervals invert the rank-score test{why}. They need not be "
        "symmetric, and do not use the standard errors, which tend to be too small in a far tail."
    )
    ends = (own.reach(critical) for own in profiles)
    if names := [name for name, own in zip(spec.names, ends) if np.isinf(own).any()]:
        yield Remark.doubt(
            f"The 95% confidence interval of {listing(names)} is unbounded at tau = {tau:.4g}: "
            "too few observations lie beyond the quantile to limit it on that side. Report the "
            "one-sided interval, or use a more central tau."
        )
