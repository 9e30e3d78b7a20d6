"""The record of a Bayesian fit: the draws, their summary and their diagnostics."""

import contextlib
from dataclasses import dataclass

import numpy as np

from .._errors import FitError, NotAvailableError, Remark
from .._typing import Array
from ..base._fit import Fit
from ..base._solution import Solution
from ..inference._covariance import Covariance
from ..inference.sampling._structure import Independent
from ..parametric._mode_test import ModeTest, mode_remarks, mode_test
from ..parametric._specification import ParametricSpecification
from ._estimation import Posterior
from ._specification import BayesSpecification

# Beyond these limits the fit warns. At an effective size of 100, the Monte Carlo error of a mean
# is a tenth of the posterior's standard deviation.
_MOST_RHAT = 1.05
_LEAST_ESS = 100


def _diagnostics(chains: Array) -> tuple[Array, Array]:
    """The rank-normalised split R-hat and the bulk effective sample size of each coefficient."""
    from arviz_stats.base import array_stats

    if len(chains) == 1:  # R-hat compares chains, so a single one is cut in two.
        chains = chains[0, : chains.shape[1] // 2 * 2].reshape(2, -1, chains.shape[2])
    ordered = np.moveaxis(chains, 2, 0)
    with np.errstate(all="ignore"):
        return array_stats.rhat(ordered), array_stats.ess(ordered)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BayesFit(Fit[BayesSpecification], tag="bayes fit"):
    table: Array  # See `Posterior` for the first five.
    burn: int
    prior_label: str
    learning_rate: float | None
    inclusion: dict[str, float] | None
    rhat: Array
    ess: Array
    mode_test: ModeTest | None
    prior_moments: Array | None = None  # Formats 1 to 3 did not keep them.

    @property
    def bandwidth(self) -> float | None:
        return float(self.table[..., -1].mean()) if "window" in self.spec.options else None


def summarised(posterior: Posterior) -> BayesFit:
    """The fit whose estimates and covariance are the posterior's mean and covariance."""
    spec = posterior.spec
    count = len(spec.names)
    sampled = posterior.sampled[..., :count]
    if not np.ptp(sampled, axis=(0, 1)).all():
        raise FitError("The chains never moved. Use a wider window or prior, or more draws.")
    rhat, ess = _diagnostics(sampled)
    rhat = np.nan_to_num(rhat, nan=1e6, posinf=1e6)  # A chain that is stuck has none.
    draws = posterior.table[..., :count].reshape(-1, count)
    means = draws.mean(axis=0)
    remarks = list(posterior.remarks)
    if posterior.prior_label == "classical":
        text = "The prior comes from the same data, so the intervals are too narrow."
        remarks.append(Remark.note(text))
    test = None
    if isinstance(spec, ParametricSpecification):  # Beside the sampler, it costs nothing.
        with contextlib.suppress(NotAvailableError):
            test = mode_test(Solution(spec, means), Independent(spec.nobs, corrects=False))
            remarks += mode_remarks(spec, test)
    return BayesFit(
        spec=spec,
        params=means,
        covariance=Covariance(np.atleast_2d(np.cov(draws, rowvar=False)), "posterior", "posterior"),
        converged=rhat.max() <= _MOST_RHAT and ess.min() >= _LEAST_ESS,
        fixed={int(j): "excluded" for j in np.flatnonzero(~draws.any(axis=0))},
        remarks=remarks,
        table=posterior.table,
        burn=posterior.burn,
        prior_label=posterior.prior_label,
        learning_rate=posterior.learning_rate,
        inclusion=posterior.inclusion,
        rhat=rhat,
        ess=ess,
        mode_test=test,
        prior_moments=posterior.prior_moments,
    )
