"""Starting values for the simplex pivots. They affect only the speed, not the solution."""

import numpy as np
from scipy import linalg

from ..._typing import Array
from ...numerics._linalg import solve
from ._simplex import Tableau

_MOST_RUNS = 8  # Each run but the last gains about one digit of accuracy.


def _sparsity(resid: Array, weights: Array, columns: int) -> float:
    """The reciprocal of n times the residuals' density at zero, from the smallest residuals."""
    sizes = np.abs(resid)
    rank = min(len(resid) // 3, 8 * columns)
    width = np.partition(sizes, rank)[rank]
    return float(2 * width / weights.dot(sizes <= width)) or 1.0


@np.errstate(over="ignore")  # An outlier may round to infinity, and still has its sign.
def subgradient_steps(xt: Array, resid: Array, weights: Array, tau: float, pull: Array) -> Array:
    """The change in the coefficients after some steps down the loss that `pivot` minimises.

    With whitened regressors, the Hessian of the loss is about the identity divided by the sparsity.
    These are therefore nearly Newton steps, and each costs a fraction of a pivot. Because the loss
    has kinks, the step lengths decrease geometrically (Goffin 1977). The numbers of steps were the
    fastest in tests with 3 to 500 regressors, and single precision doubles the speed.
    """
    k = len(xt)
    count = 10 + int(0.7 * k)
    parts = (xt, weights, pull + tau * xt.dot(weights))
    single_xt, single_weights, pull = (part.astype(np.float32) for part in parts)
    total = np.zeros(k)
    sparsity = _sparsity(resid, weights, k)
    for _ in range(_MOST_RUNS):
        scaled = (resid / sparsity).astype(np.float32)  # Newton's step is now the gradient.
        step = np.zeros(k, np.float32)
        for turn in range(count):
            gradient = pull - single_xt.dot(single_weights * (scaled < step.dot(single_xt)))
            step += (0.3 / k) ** (turn / count) * gradient
        change = sparsity * step.astype(float)
        total += change
        resid = resid - change.dot(xt)
        # Repeat if the start was far off: the residuals were then so dispersed that the steps were
        # coarse.
        before, sparsity = sparsity, _sparsity(resid, weights, k)
        if sparsity > before / 3:
            break
    return total


def nearest_basis(x: Array, resid: Array) -> Array | None:
    """A basis of linearly independent rows with small residuals, or None if there is none.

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
    """The step to a nearby vertex, and that vertex, whose basis is empty if none exists."""
    k = len(xt)
    order = np.abs(resid)
    # A rare dummy whose coefficient is not unique may have no observation near the fit.
    for size in (3 * k, 12 * k, len(resid)):
        near = order.argpartition(min(size, len(resid) - 1))[:size]
        basis = nearest_basis(xt.T[near], resid[near])
        if basis is not None:
            basis = near[basis]
            step = solve(xt.T[basis], resid[basis])
            return step, Tableau(resid - step.dot(xt), basis)
    return np.zeros(k), Tableau(resid, np.full(k, -1))
