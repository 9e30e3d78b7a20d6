"""Let the bandwidths vary with the regressors.

One bandwidth would suit only the region where the response varies least, since that region
dominates cross-validation. Elsewhere, the estimate would be mostly noise.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from ._grid import CellTable, Nodes, bell, gaussian

# Where observations are sparse, the regressors' bandwidths grow until the kernel weights, one at
# the centre, add up to this many observations. It is locfit's nearest-neighbour bandwidth
# (Loader 1999).
FEWEST_NEAR = 20
# For a normal density, 1 / integral(f^2) is 2 sqrt(pi) standard deviations, or this many IQRs.
_IQRS = 2 * np.sqrt(np.pi) / 1.349


class Factors(NamedTuple):
    """The factors by which the bandwidths are multiplied at each node."""

    regressors: Array
    response: Array

    @classmethod
    def none(cls, nodes: Nodes) -> "Factors":
        return cls(np.ones(len(nodes.points)), np.ones(len(nodes.points)))


def widened(nodes: Nodes, distances: Array, factors: Array) -> Array:
    """Raise the regressors' factors until each window has enough observations."""
    counts = nodes.weights * nodes.weights.sum() / nodes.squared_weights.sum()  # As in Kish's.
    needed = min(FEWEST_NEAR, counts.sum() / 2)
    factors = factors.copy()
    sparse = np.arange(len(distances))
    while len(sparse):
        sparse = sparse[bell(distances[sparse] / factors[sparse, None] ** 2) @ counts < needed]
        factors[sparse] *= 1.1
    return factors


def _dispersions(kernel: Array, table: CellTable, bandwidth: float) -> Array:
    """``1 / integral(f^2)`` at each node: the total width of the modes, however far apart."""
    smoothed, squares = kernel @ table.weights, kernel**2 @ table.squared_weights
    pairs = gaussian(np.subtract.outer(table.locations, table.locations), table.spreads(bandwidth))
    products = ((smoothed @ pairs) * smoothed).sum(axis=1) - squares @ np.diag(pairs)
    totals = smoothed.sum(axis=1)
    integral = products / np.maximum(totals**2 - squares.sum(axis=1), 1e-300)
    # If few pairs are within a bandwidth, that is too noisy, and the quartiles bound it.
    running = np.cumsum(smoothed, axis=1)
    low, high = (table.locations[(running < q * totals[:, None]).sum(axis=1)] for q in (0.25, 0.75))
    return 1 / np.maximum(integral, 1 / (_IQRS * np.hypot(high - low, bandwidth)))


def adapted(nodes: Nodes, table: CellTable, regressors: Array, response: float) -> Factors:
    """The factors from a pilot estimate with these bandwidths. Their geometric mean is one.

    The response's is proportional to its local dispersion. That of d regressors is proportional to
    their density to the power ``-1 / (d + 4)`` (Fan and Gijbels 1992).
    """
    distances = nodes.distances(nodes.points, regressors)
    factors = widened(nodes, distances, np.ones(len(distances)))
    kernel = bell(distances / factors[:, None] ** 2)
    d = len(regressors)
    density = kernel @ nodes.weights / factors**d
    logs = np.log([density ** (-1 / (d + 4)), _dispersions(kernel, table, response)])
    return Factors(*np.exp(logs - np.average(logs, 1, nodes.weights)[:, None]))
