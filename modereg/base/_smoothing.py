"""What a fit with smooth terms needs besides its objective: their covariance and their checks."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse, special

from .._errors import Remark
from .._typing import Array
from ..inference._covariance import Covariance
from ..inference._equations import Equations, Scores
from ..inference.sampling._sparse import SparseSums
from ..inference.sampling._structure import Sampling
from ..numerics._linalg import row_blocks
from ..optimize._penalties import Expansion
from ._solution import Spec
from ._specification import Smoothness, Specification

_FIRST_FUNCTIONS = 10  # Of each curve, in the fit that starts the search: half of the default.
_UNITS_PER_FUNCTION = 4  # With fewer clusters for each, that fit would hide their correlation.
# A curve that uses this share of its degrees of freedom leaves its roughest function mostly
# unshrunk, so the next ones are needed too.
_FULL_BASIS = 0.9
_BINS_PER_FUNCTION = 2  # The residuals are then checked at twice the resolution of the basis.
_ROWS_PER_BIN = 10
_LEVEL = 0.001
_LEAST_SHRINKAGE = 0.25  # An approximate leverage can exceed one.


def first_functions(sampling: Sampling) -> int:
    """The number of each curve's functions in the fit that starts the search for the penalties."""
    return int(np.clip((sampling.df or np.inf) / _UNITS_PER_FUNCTION, 2, _FIRST_FUNCTIONS))


def with_dependence(sampling: Sampling, local: Expansion, scores: Scores) -> Expansion:
    """Add the variance of the gradient under any dependence between the observations."""
    if sampling.independent:
        return local
    dependent = sampling.sandwich(Equations(scores, np.eye(len(local.params))), 1)
    return local._replace(dependent=dependent, units=(sampling.df or np.inf) + 1)


def with_smoothness(spec: Spec, hat: Array) -> Spec:
    """Record the effective degrees of freedom, and Wood's (2013) rank for each curve's test."""
    edf = np.ones(len(spec.names))
    ranks = []
    debiased = 2 * hat.diagonal() - np.einsum("ij,ji->i", hat, hat)
    for curve in spec.curves:
        edf[curve.columns] = hat.diagonal()[curve.columns]
        rank = np.ceil(debiased[curve.columns].sum() - 0.05)
        ranks.append(int(np.clip(rank, 1, len(curve.columns))))
    return replace(spec, smoothness=Smoothness(edf, ranks))


def residual_shrinkage(x: Array, weights: Array | None, edf: Array) -> Array:
    """One minus each observation's leverage, as if the columns of `x` were orthogonal.

    A curve follows the observations where they are sparse, and their residuals are too small.
    """
    weights = np.ones(len(x)) if weights is None else weights
    shares = edf[: x.shape[1]] / np.einsum("i,ij,ij->j", weights, x, x)
    return np.maximum(1 - weights * np.einsum("j,ij,ij->i", shares, x, x), _LEAST_SHRINKAGE)


def with_bias(covariance: Covariance, transform: Array, bias: Array) -> Covariance:
    """Add the smoothing bias, so that bands cover on average across a curve (Nychka 1988)."""
    transform = np.pad(transform, ((0, len(covariance.matrix) - len(transform)), (0, 0)))
    bias = transform @ bias @ transform.T
    return replace(covariance, matrix=covariance.matrix + (bias + bias.T) / 2)


def _has_pattern(line: Array, scores: Array, functions: int, sampling: Sampling) -> bool:
    """Whether the scores of a curve's straight line differ from zero in narrow bins along it."""
    rows = np.flatnonzero(line)  # Other groups have zeros.
    count = min(_BINS_PER_FUNCTION * functions, len(rows) // _ROWS_PER_BIN)
    if count <= functions:
        return False
    bins = np.quantile(line[rows], np.arange(1, count) / count).searchsorted(line[rows])
    residuals = scores[rows] / line[rows]
    sizes = np.bincount(bins)
    squares = np.bincount(bins, residuals) ** 2

    def rejects(variances: Array) -> bool:
        statistic = np.sum(squares[sizes > 0] / variances[sizes > 0])
        return bool(special.chdtrc(np.count_nonzero(sizes), statistic) < _LEVEL)

    # In a small bin of skewed scores, the bin's own variance is often far too low.
    pooled = sizes * np.mean(residuals**2)
    if not rejects(pooled):
        return False
    members = sparse.csr_array((residuals, (rows, bins)), (len(line), len(sizes)))
    return rejects(np.maximum(SparseSums(sampling, members).variances(np.eye(len(sizes))), pooled))


def basis_remarks(
    spec: Specification, lines: list[Array], scores: Scores, sampling: Sampling
) -> Iterator[Remark]:
    """Warn of a basis that is too small. `lines` holds each curve's first column."""
    assert spec.smoothness is not None
    starts = [curve.start for curve in spec.curves]
    of_lines = np.vstack([scores(rows)[:, starts] for rows in row_blocks(spec.nobs)])
    for curve, line, own in zip(spec.curves, lines, of_lines.T):
        functions = len(curve.columns)
        edf = spec.smoothness.edf[curve.columns].sum()
        # The data could not support a larger basis.
        if curve.is_saturated or np.count_nonzero(line) < _ROWS_PER_BIN * functions / 2:
            continue
        if edf > _FULL_BASIS * functions:
            finding = f"it uses {edf:.1f} of its {functions} degrees of freedom"
        elif _has_pattern(line, own, functions, sampling):
            finding = f"the residuals still vary along its variable (p < {_LEVEL})"
        else:
            continue
        yield Remark.doubt(
            f"The basis of {curve.name!r} may be too small: {finding}. The curve may miss detail, "
            f"and its confidence band may be too narrow. Fit again with k={2 * (functions + 1)} "
            "inside s(). If the curve jumps at a known value, add a dummy variable for the jump."
        )
