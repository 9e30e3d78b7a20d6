"""A vertex close to the optimum, from which few pivots remain. Nothing here changes a result."""

import numpy as np
from scipy import linalg

from ..._typing import Array
from ...numerics._linalg import solve
from ._simplex import Tableau


@np.errstate(over="ignore")  # An outlier may round to infinity, and still has its sign.
def subgradient_steps(xt: Array, resid: Array, weights: Array, tau: float, pull: Array) -> Array:
    """The change in the coefficients after some steps down the loss that `pivot` minimises.

    On whitened columns the loss's Hessian is about the identity, times the residuals' density at
    zero. So these are nearly Newton's steps, and each costs a fraction of a pivot. The loss has
    kinks, so they shorten geometrically (Goffin 1977). The counts were the fastest from 3 to 500
    columns, and single precision doubles the speed.
    """
    k = len(xt)
    sizes = np.abs(resid)
    rank = min(len(resid) // 3, 8 * k)
    width = np.partition(sizes, rank)[rank]
    sparsity = 2 * width / weights.dot(sizes <= width) or 1.0
    # In units of the sparsity, Newton's step is the gradient.
    parts = (xt, resid / sparsity, weights, pull + tau * xt.dot(weights))
    xt, resid, weights, pull = (part.astype(np.float32) for part in parts)
    step = np.zeros(k, np.float32)
    count = 10 + int(0.7 * k)
    for turn in range(count):
        gradient = pull - xt.dot(weights * (resid < step.dot(xt)))
        step += (0.3 / k) ** (turn / count) * gradient
    return sparsity * step.astype(float)


def nearest_basis(x: Array, resid: Array) -> Array | None:
    """As many independent rows as columns, with small residuals; None if there are too few.

    Gaussian elimination takes the largest entry of each column in turn, so it prefers rows that
    have been divided by the size of their residuals.
    """
    count, k = x.shape
    if count < k:
        return None
    sizes = np.abs(resid)
    # The floor limits the preference to eight digits, so that rounding is never taken for a pivot.
    sizes = np.maximum(sizes, 1e-8 * sizes.max() + 1e-300)
    factors, swaps, _ = linalg.lapack.dgetrf(x / sizes[:, None], overwrite_a=True)
    order = list(range(count))
    for i, j in enumerate(swaps):
        order[i], order[j] = order[j], order[i]
    basis = np.array(order[:k])
    pivots = np.abs(np.diag(factors)) * sizes[basis]
    return basis if pivots.min() > 1e-7 * np.abs(x[basis]).max() else None


def vertex_near(xt: Array, resid: Array) -> tuple[Array, Tableau]:
    """The step to a vertex near this fit, and that vertex; with no basis if the rows lack one."""
    k = len(xt)
    order = np.abs(resid)
    # A rare dummy with many best values has no row near the fit.
    for size in (3 * k, 12 * k, len(resid)):
        near = order.argpartition(min(size, len(resid) - 1))[:size]
        basis = nearest_basis(xt.T[near], resid[near])
        if basis is not None:
            basis = near[basis]
            step = solve(xt.T[basis], resid[basis])
            return step, Tableau(resid - step.dot(xt), basis)
    return np.zeros(k), Tableau(resid, np.full(k, -1))
