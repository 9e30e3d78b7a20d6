"""The joint covariance across quantiles, with uniform confidence bands and Wald tests."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special

from .._errors import FitError, UntestableError, listing
from .._typing import Array
from ..base._fit import Fit
from ..inference._diagnostic import ChiSquaredTest
from ..inference._equations import Equations
from ..inference._hypotheses import wald_statistic
from ..inference._refits import Refits
from ..numerics._linalg import common_axes, invert, symmetric_power

_DRAWS = 20_000  # The simulation error of a band's critical value is then about 0.01.


def _matched(raw: Array, target: Array) -> Array:
    """The map ``A = (target raw^-1)^(1/2)``, for which ``A raw A' = target`` in any coordinates.

    With few bootstrap samples or clusters, `raw` is singular and A matches only part of `target`.
    """
    if np.allclose(raw, target, rtol=1e-9, atol=0):
        return np.eye(len(target))
    axes, shares, inverse = common_axes(raw, target)
    seen = shares > 1e-9  # The other shares are zero up to rounding error.
    return axes[:, seen] * np.sqrt(1 / shares[seen] - 1) @ inverse[seen]


# Computes a joint covariance on demand. It holds the data, and is never saved.
JointCovariance = Callable[[], Array]


def with_blocks(raw: Array, blocks: list[Array]) -> Array:
    """Rescale the joint covariance `raw` so that its diagonal blocks are the fits' covariances.

    The blocks differ after the jackknife, after a covariance is adjusted to be positive
    semi-definite, and if some bootstrap replications failed.
    """
    k = len(blocks[0])
    found = (raw[i : i + k, i : i + k] for i in range(0, len(raw), k))
    match = linalg.block_diag(*map(_matched, found, blocks))
    joint = match @ raw @ match.T
    # Any variance that could not be matched is treated as independent across quantiles.
    for i, block in zip(range(0, len(raw), k), blocks):
        joint[i : i + k, i : i + k] = block
    return joint


def with_common_shape(cov: Array, count: int) -> Array:
    """Restrict the joint covariance of `count` quantiles to have proportional blocks.

    The blocks are proportional under equal slopes, and in any location-scale model. Each
    unrestricted block is estimated from the few observations within one kernel window or between
    two quantiles, and that sampling error accumulates over the restrictions of a test.
    """
    k = len(cov) // count
    blocks = cov.reshape(count, k, count, k)
    own = np.einsum("titj->tij", blocks)
    sizes = np.linalg.slogdet(own)[1] / k
    shape = np.average(own, axis=0, weights=np.exp(sizes[0] - sizes))
    factors = np.einsum("ij,sjti->st", invert(shape, "The covariance"), blocks) / k
    return np.kron(factors, shape)


def _of_shared_refits(every: list[Refits]) -> Array:
    """Compute the covariance from the samples that were fitted at every quantile."""
    shared = sorted(set.intersection(*(set(own.numbers) for own in every)))
    if len(shared) < 3:
        raise FitError(
            "Too few bootstrap samples could be fitted at every quantile, so the joint covariance "
            "cannot be estimated. Increase nrep, or use fewer quantiles."
        )
    stacked = np.hstack([own.params[np.isin(own.numbers, shared)] for own in every])
    return every[0].covariance(stacked)


def _of_influences(fits: list[Any]) -> Array:
    """Compute the sandwich covariance from the stacked influence functions of the fits."""
    every = [fit.equations for fit in fits]

    def influence(rows: slice) -> Array:
        return np.vstack([equations.bread @ equations.scores(rows).T for equations in every]).T

    first = every[0]
    stacked = Equations(influence, np.eye(len(first.bread) * len(every)), absorbed=first.absorbed)
    return fits[0].covariance.sampling.sandwich(stacked, first.parameters)


def joint_covariance(
    fits: Sequence[Fit[Any]], model_based: Callable[[], Array] | None = None
) -> Array:
    """Compute the covariance of the stacked estimates, with the fits' own diagonal blocks.

    The entries of a fit without standard errors are NaN. For the other fits, `model_based` replaces
    the sandwich estimator if it is given.
    """
    k = len(fits[0].params)
    has_errors = [bool(fit.equations or fit.covariance.refits) for fit in fits]
    live = list(itertools.compress(fits, has_errors))
    joint = np.zeros((len(fits) * k,) * 2)
    if live:
        covariances = [fit.covariance for fit in live]
        refits = [own.refits for own in covariances if own.refits]
        if len(refits) == len(live):
            raw = _of_shared_refits(refits)
        else:
            raw = model_based() if model_based else _of_influences(live)
        places = np.flatnonzero(np.repeat(has_errors, k))
        joint[np.ix_(places, places)] = with_blocks(raw, [own.matrix for own in covariances])
    refused = np.repeat([fit.covariance.refused for fit in fits], k)
    joint[refused] = joint[:, refused] = np.nan
    return (joint + joint.T) / 2


def largest_ratios(cov: Array, noise: Array) -> Array:
    """Simulate the largest absolute t statistic of estimates with this covariance.

    Conditional on the data, a Gaussian multiplier bootstrap of the influence functions is normal
    with their covariance, so the draws come from that distribution without a pass over the data.
    Each standard error has relative sampling error `noise`. The draws include it, because the
    largest t statistic is often one whose standard error is underestimated.
    """
    free = np.flatnonzero(np.diag(cov) > 0)
    errors = np.sqrt(np.diag(cov)[free])
    root = symmetric_power(cov[np.ix_(free, free)] / np.outer(errors, errors), 0.5)
    estimates, se_shocks = _normals(len(free))
    return np.abs(root @ estimates * (1 + noise[free, None] * se_shocks)).max(axis=0)


def pointwise_alpha(cov: Array, alpha: float, noise: Array) -> float:
    """Return the pointwise alpha that gives simultaneous coverage of ``1 - alpha``."""
    if np.sum(np.diag(cov) > 0) < 2:
        return alpha
    critical = np.quantile(largest_ratios(cov, noise), 1 - alpha)
    return min(float(2 * special.ndtr(-critical)), alpha)


@functools.lru_cache(maxsize=1)
def _normals(count: int) -> Array:
    return np.random.default_rng(0).standard_normal((2, count, _DRAWS))


@dataclass(frozen=True, repr=False)
class ProcessTest(ChiSquaredTest):
    """A Wald test across quantiles, from `Process.test_equal` or `Process.test_symmetry`.

    Attributes
    ----------
    hypothesis : str
        A description of the null hypothesis.
    statistic, pvalue : float
        The Wald statistic and its p-value. The statistic is chi-squared under the null hypothesis,
        unless the covariance is clustered or bootstrapped. In that case it is scaled so that
        `fvalue` has an F distribution.
    df : int
        The number of restrictions.
    fvalue, df_denom : float
        The F statistic, ``statistic / df``, and its denominator degrees of freedom, which are
        infinite for a chi-squared test.
    method : str
        The name of the test.

    Examples
    --------
    >>> from modereg import datasets, zqr
    >>> process = zqr("bmi ~ sex", datasets.load_bmi()).fit_process([0.25, 0.5, 0.75])
    >>> process.test_equal().df
    2
    """


def equality_contrasts(taus: Array) -> Array:
    """Return the contrasts between adjacent quantiles."""
    if len(taus) < 2:
        raise ValueError("A test of equal coefficients needs at least two taus.")
    return np.diff(np.eye(len(taus)), axis=0)


def symmetry_contrasts(taus: Array) -> Array:
    """Return contrasts between the midpoints of pairs ``tau, 1 - tau``; 0.5 pairs with itself."""
    partners = np.abs(taus[:, None] + taus - 1) < 1e-9
    midpoints = ((np.eye(len(taus)) + partners) / 2)[partners.any(axis=1) & (taus < 0.5 + 1e-9)]
    if len(midpoints) < 2:
        raise ValueError(
            "A test of symmetry needs taus in pairs that add up to one: two pairs, or one pair and "
            f"0.5, such as 0.25, 0.5 and 0.75. The taus are {listing(taus.round(4).tolist(), 20)}."
        )
    return np.diff(midpoints, axis=0)


def wald(contrasts: Array, estimates: Array, cov: Array) -> float:
    """The Wald statistic for `contrasts` of the rows of `estimates`, whose covariance is `cov`."""
    matrix = np.kron(contrasts, np.eye(estimates.shape[1]))
    try:
        return wald_statistic(matrix @ estimates.ravel(), matrix @ cov @ matrix.T)
    except UntestableError as error:
        raise UntestableError(
            f"{error} A common cause is that two quantiles have identical estimates; if so, use "
            "quantiles that are further apart."
        ) from None
