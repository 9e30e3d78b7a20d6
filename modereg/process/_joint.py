"""The joint covariance of the fits at several quantiles, and bands that hold over all of them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from .._errors import FitError
from .._typing import Array
from ..base._fit import AnyFit
from ..inference._covariance import Covariance, Equations
from ..inference._rule import CovarianceRule
from ..numerics._linalg import symmetric_power

_DRAWS = 20_000  # A band's critical value then has an error of about 0.01.


def _matched(raw: Array, own: Array) -> Array:
    """The map ``A = (own raw^-1)^(1/2)``, for which ``A raw A' = own`` in any coordinates."""
    if np.allclose(raw, own, rtol=1e-9, atol=0):
        return np.eye(len(own))
    scale = np.sqrt(np.diag(own))
    scale = np.where(scale > 0, scale, 1.0)
    outer = np.outer(scale, scale)
    root = symmetric_power(raw / outer, 0.5)
    inverse_root = symmetric_power(raw / outer, -0.5)
    ratio = symmetric_power(inverse_root @ (own / outer) @ inverse_root, 0.5)
    return root @ ratio @ inverse_root * np.outer(scale, 1 / scale)


class JointCovariance(NamedTuple):
    """A joint covariance that is computed when it is asked for. It is never saved."""

    covariance: Callable[[], Array]
    units: int | None  # The clusters or bootstrap samples that it rests on.


def with_blocks(raw: Array, blocks: list[Array]) -> Array:
    """A joint covariance like `raw`, whose diagonal blocks are the fits' own.

    They differ after a jackknife or a repair, and if bootstrap samples failed.
    """
    k = len(blocks[0])
    found = (raw[i : i + k, i : i + k] for i in range(0, len(raw), k))
    match = linalg.block_diag(*map(_matched, found, blocks))
    return match @ raw @ match.T


class Linearisation:
    """What the joint covariance needs of each fit. It holds rows, and is never saved."""

    def __init__(self, rule: CovarianceRule) -> None:
        rule.share_draws()
        self.rule = rule
        self._equations: list[Equations | None] = []
        self._covariances: list[Covariance] = []

    def add(self, fit: AnyFit) -> AnyFit:
        self._equations.append(fit.equations)
        self._covariances.append(fit.covariance)
        return fit

    def joint(self) -> JointCovariance:
        return JointCovariance(self.covariance, self.rule.units)

    def _raw(self, live: list[int]) -> Array:
        """The covariance of the stacked influence functions, or of the shared bootstrap samples."""
        if self.rule.kind == "bootstrap":
            parts = [self._covariances[j] for j in live]
            shared = sorted(set.intersection(*(set(part.drawn) for part in parts)))
            if len(shared) < 3:
                raise FitError("Too few bootstrap samples could be fitted at every quantile.")
            draws = np.hstack(
                [np.asarray(part.draws)[np.isin(part.drawn, shared)] for part in parts]
            )
            return np.cov(draws - draws[0], rowvar=False)
        every = [own for own in self._equations if own is not None]

        if self.rule.kind == "nonrobust" and all(own.pooled for own in every):
            pooled: list[Any] = [own.pooled() for own in every if own.pooled]
            return np.block([[one.covariance(other) for other in pooled] for one in pooled])

        def influence(rows: slice) -> Array:
            return np.vstack([own.bread @ own.scores(rows).T for own in every]).T

        first = every[0]
        stacked = Equations(
            influence, np.eye(len(first.bread) * len(every)), absorbed=first.absorbed
        )
        return self.rule.analytic().sandwich(stacked, int(first.bread.any(axis=1).sum()))

    def covariance(self) -> Array:
        """Its diagonal blocks are the fits' own. A fit without errors has NaN."""
        k = len(self._covariances[0].matrix)
        count = len(self._covariances)
        live = [j for j, own in enumerate(self._equations) if own is not None]
        joint = np.zeros((count * k, count * k))
        if live:
            blocks = [self._covariances[j].matrix for j in live]
            places = np.flatnonzero(np.isin(np.arange(count * k) // k, live))
            joint[np.ix_(places, places)] = with_blocks(self._raw(live), blocks)
        refused = np.repeat([own.refused for own in self._covariances], k)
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
