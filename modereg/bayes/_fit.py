"""The record of a Bayesian fit: the draws, their summary and their diagnostics."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import FitError, Remark
from .._typing import Array
from ..base._fit import Fit
from ..inference._covariance import Covariance
from ..parametric._mode_test import ModeTest
from ._estimation import Posterior, likelihood_of
from ._specification import BayesSpecification

# The fit warns beyond these limits. At an effective sample size of 100, the Monte Carlo standard
# error of a mean is a tenth of the posterior standard deviation.
_MOST_RHAT = 1.05
_LEAST_ESS = 100


def _diagnostics(chains: Array) -> tuple[Array, Array]:
    """The rank-normalised split R-hat and the bulk effective sample size of each coefficient."""
    from arviz_stats.base import array_stats

    if len(chains) == 1:  # R-hat compares chains, so a single one is split in two.
        chains = chains[0, : chains.shape[1] // 2 * 2].reshape(2, -1, chains.shape[2])
    ordered = np.moveaxis(chains, 2, 0)
    with np.errstate(all="ignore"):
        return array_stats.rhat(ordered), array_stats.ess(ordered)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BayesFit(Fit[BayesSpecification], tag="bayes fit"):
    table: Array  # The first five fields are described in `Posterior`.
    burn: int
    prior_label: str
    learning_rate: float | None
    inclusion: dict[str, float] | None
    rhat: Array
    ess: Array
    mode_test: ModeTest | None
    prior_moments: Array | None = None  # Not stored in file formats 1 to 3.
    boundary_test: Any = None  # Of a binary quantile: the test, or why it is not available.

    @property
    def bandwidth(self) -> float | None:
        return float(self.table[..., -1].mean()) if "window" in self.spec.options else None


def summarised(posterior: Posterior) -> BayesFit:
    """Build the fit, with the posterior mean and covariance as its estimates."""
    spec = posterior.spec
    count = len(spec.names)
    sampled = posterior.sampled[..., :count]
    if not np.ptp(sampled, axis=(0, 1)).all():
        raise FitError(
            "The chains never moved from their starting values, so the posterior cannot be "
            "estimated. Use a wider window or prior, or more draws."
        )
    rhat, ess = _diagnostics(sampled)
    rhat = np.nan_to_num(rhat, nan=1e6, posinf=1e6)  # R-hat is undefined for a stuck chain.
    draws = posterior.table[..., :count].reshape(-1, count)
    means = draws.mean(axis=0)
    remarks = list(posterior.remarks)
    if posterior.prior_label == "classical":
        text = (
            "The prior is estimated from the same data, so the credible intervals are too narrow. "
            "For inference, use the default prior."
        )
        remarks.append(Remark.note(text))
    test, of_fit = likelihood_of(spec).checked(means)
    return BayesFit(
        spec=spec,
        params=means,
        covariance=Covariance(np.atleast_2d(np.cov(draws, rowvar=False)), "posterior", "posterior"),
        converged=rhat.max() <= _MOST_RHAT and ess.min() >= _LEAST_ESS,
        fixed={int(j): "excluded" for j in np.flatnonzero(~draws.any(axis=0))},
        remarks=[*remarks, *of_fit],
        table=posterior.table,
        burn=posterior.burn,
        prior_label=posterior.prior_label,
        learning_rate=posterior.learning_rate,
        inclusion=posterior.inclusion,
        rhat=rhat,
        ess=ess,
        mode_test=test,
        boundary_test=posterior.test,
        prior_moments=posterior.prior_moments,
    )
