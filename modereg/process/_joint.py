"""The joint covariance of several quantiles, and the bands and Wald tests that it gives."""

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
from ..inference._covariance import Covariance
from ..inference._diagnostic import ChiSquaredTest
from ..inference._equations import Equations
from ..inference._hypotheses import wald_statistic
from ..numerics._linalg import common_axes, invert, symmetric_power

_DRAWS = 20_000  # A band's critical value then has an error of about 0.01.


def _matched(raw: Array, target: Array) -> Array:
    """The map ``A = (target raw^-1)^(1/2)``, for which ``A raw A' = target`` in any coordinates.

    With few samples or clusters `raw` is singular, and A reaches only a part of the target.
    """
    if np.allclose(raw, target, rtol=1e-9, atol=0):
        return np.eye(len(target))
    axes, shares, inverse = common_axes(raw, target)
    seen = shares > 1e-9  # The others are zero but for rounding.
    return axes[:, seen] * np.sqrt(1 / shares[seen] - 1) @ inverse[seen]


# Computes a joint covariance when it is asked for. It holds the data, and is never saved.
JointCovariance = Callable[[], Array]


def with_blocks(raw: Array, blocks: list[Array]) -> Array:
    """A joint covariance like `raw`, whose diagonal blocks are the fits' own.

    They differ after a jackknife or a repair, and if bootstrap samples failed.
    """
    k = len(blocks[0])
    found = (raw[i : i + k, i : i + k] for i in range(0, len(raw), k))
    match = linalg.block_diag(*map(_matched, found, blocks))
    joint = match @ raw @ match.T
    for i, block in zip(range(0, len(raw), k), blocks):  # What was out of reach is independent.
        joint[i : i + k, i : i + k] = block
    return joint


def with_common_shape(cov: Array, count: int) -> Array:
    """A joint covariance of `count` quantiles, whose blocks differ only by a factor.

    They do under equal slopes, and in any location-scale model. Each block's own shape rests on the
    few rows in one kernel or between two quantiles, and that noise adds up over the restrictions.
    """
    k = len(cov) // count
    blocks = cov.reshape(count, k, count, k)
    own = np.einsum("titj->tij", blocks)
    sizes = np.linalg.slogdet(own)[1] / k
    shape = np.average(own, axis=0, weights=np.exp(sizes[0] - sizes))
    factors = np.einsum("ij,sjti->st", invert(shape, "The covariance"), blocks) / k
    return np.kron(factors, shape)


def _of_shared_draws(covariances: list[Covariance]) -> Array:
    """The covariance over the bootstrap samples that every fit has."""
    shared = sorted(set.intersection(*(set(own.drawn) for own in covariances)))
    if len(shared) < 3:
        raise FitError("Too few bootstrap samples could be fitted at every quantile.")
    draws = np.hstack([np.asarray(own.draws)[np.isin(own.drawn, shared)] for own in covariances])
    return np.cov(draws - draws[0], rowvar=False)


def _of_influences(fits: list[Any]) -> Array:
    """The sandwich of the fits' stacked influence functions."""
    every = [fit.equations for fit in fits]

    def influence(rows: slice) -> Array:
        return np.vstack([equations.bread @ equations.scores(rows).T for equations in every]).T

    first = every[0]
    stacked = Equations(influence, np.eye(len(first.bread) * len(every)), absorbed=first.absorbed)
    return fits[0].covariance.sampling.sandwich(stacked, first.parameters)


def joint_covariance(
    fits: Sequence[Fit[Any]], model_based: Callable[[], Array] | None = None
) -> Array:
    """The covariance of the stacked estimates. Its diagonal blocks are the fits' own.

    A fit without standard errors has NaN. `model_based` replaces the sandwich of the others.
    """
    k = len(fits[0].params)
    has_errors = [bool(fit.equations or fit.covariance.drawn) for fit in fits]
    live = list(itertools.compress(fits, has_errors))
    joint = np.zeros((len(fits) * k,) * 2)
    if live:
        covariances = [fit.covariance for fit in live]
        if all(own.drawn for own in covariances):
            raw = _of_shared_draws(covariances)
        else:
            raw = model_based() if model_based else _of_influences(live)
        places = np.flatnonzero(np.repeat(has_errors, k))
        joint[np.ix_(places, places)] = with_blocks(raw, [own.matrix for own in covariances])
    refused = np.repeat([fit.covariance.refused for fit in fits], k)
    joint[refused] = joint[:, refused] = np.nan
    return (joint + joint.T) / 2


def pointwise_alpha(cov: Array, alpha: float, noise: Array) -> float:
    """The level at which pointwise intervals all hold at once with the probability ``1 - alpha``.

    Given the data, a bootstrap that multiplies the influence functions by normal variables is
    normal with their covariance. So its draws are made from that, without a pass over the rows.
    Each standard error has the relative error `noise`, and the largest t is often one whose
    standard error came out too small, so the draws include that.
    """
    free = np.flatnonzero(np.diag(cov) > 0)
    if len(free) < 2:
        return alpha
    errors = np.sqrt(np.diag(cov)[free])
    root = symmetric_power(cov[np.ix_(free, free)] / np.outer(errors, errors), 0.5)
    estimates, slips = _normals(len(free))
    largest = np.abs(root @ estimates * (1 + noise[free, None] * slips)).max(axis=0)
    return min(float(2 * special.ndtr(-np.quantile(largest, 1 - alpha))), alpha)


@functools.lru_cache(maxsize=1)
def _normals(count: int) -> Array:
    return np.random.default_rng(0).standard_normal((2, count, _DRAWS))


@dataclass(frozen=True, repr=False)
class ProcessTest(ChiSquaredTest):
    """A Wald test across quantiles, from `Process.test_equal` or `Process.test_symmetry`.

    Attributes
    ----------
    hypothesis : str
        The null, in words.
    statistic, pvalue : float
        The Wald statistic and its p-value. The statistic is chi-squared, unless the covariance is
        clustered or bootstrapped. It is then scaled so that `fvalue` has the F distribution.
    df : int
        The number of restrictions.
    fvalue, df_denom : float
        ``statistic / df``, and its denominator degrees of freedom, which are infinite for a
        chi-squared test.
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
    """The differences between neighbouring quantiles."""
    if len(taus) < 2:
        raise ValueError("A test of equal coefficients needs at least two taus.")
    return np.diff(np.eye(len(taus)), axis=0)


def symmetry_contrasts(taus: Array) -> Array:
    """The differences between the midpoints of pairs ``tau, 1 - tau``. The median is its own."""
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
            f"{error} Quantiles whose fits coincide are a common cause."
        ) from None
