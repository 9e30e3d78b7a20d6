"""The Dirichlet mixture's components: uniforms from the mode to a grid of smoothed end points.

"Sizes" are absolute residuals, in units of the residual scale. Densities are tabulated at the sizes
``sinh(STEP * j)``, and interpolated in j. A residual beyond the table gets its last value.
"""

import functools

import numpy as np
from scipy import special

from .._typing import Array

# End points are evenly spaced in asinh(size / _EVEN), out to about four times the residual scale.
# Near the mode the spacing is thus even in the size itself. A grid that became coarser with
# distance there would bias the mode towards one side.
_EVEN = 1.2
_ENDS = np.append(0.13 * np.arange(1, 15), [1.97, 2.17, 2.45, 2.85, 3.42])
COMPONENTS = len(_ENDS)
MASS = COMPONENTS / 2  # The default mass, which gives the weights Jeffreys's prior.
# Each end point is smoothed with a standard deviation of about the gap to its neighbours. A sharper
# end point could align with an edge of the data, and the mode would then depend on the grid.
_BLURS = 0.5 * np.gradient(_ENDS)

_FLAT_TOP = 0.7  # See `tilts`.
# A threshold for the distance from the 1% to the 15% quantile, which is 1.29 for normal
# disturbances and 0.41 for chi2(4).
_STEEP = 0.36

STEP = 0.025
NODES = 260
MIDDLES = STEP * (np.arange(NODES) + 0.5)
FINE = 400  # Steps per unit of residual scale in the table that maps residuals to cells.


def tilts(resid: Array, symmetric: bool) -> Array:
    """Factors on the prior weights of the end points, with a row for each side.

    A smooth density is flat at its mode, so few of its end points lie close to the mode. Without
    these factors the prior favours a cusp, and puts the mode at the top of the steeper side. The
    factors approach one on a side where the residuals do end abruptly.
    """
    lowest, low, high, highest = np.quantile(resid, [0.01, 0.15, 0.85, 0.99])
    flanks = np.array([np.inf] if symmetric else [highest - high, low - lowest])
    tops = _FLAT_TOP * np.clip(flanks / _STEEP, 0.1, 1) ** 3
    return -np.expm1(-((_ENDS / tops[:, None]) ** 2))


def heights(sizes: Array) -> Array:
    """The probability that each smoothed end point exceeds `sizes`."""
    return special.expit((_ENDS[:, None] - np.arcsinh(sizes / _EVEN)) / _BLURS[:, None])


@functools.cache
def densities() -> Array:
    """The one-sided density of each mixture component at the nodes."""
    nodes = np.arange(NODES + 1.0)
    fine = np.linspace(0, NODES, 50 * NODES + 1)
    table = heights(np.sinh(STEP * nodes))
    areas = [np.trapezoid(np.interp(fine, nodes, row), np.sinh(STEP * fine)) for row in table]
    return table / np.array(areas)[:, None]


@functools.cache
def cell_lookup() -> Array:
    """A table from rounded residuals, in increasing order, to cells. Negative cells come last."""
    sizes = np.arange(0.5, FINE * np.sinh(STEP * NODES) - 1) / FINE
    cells = (np.arcsinh(sizes) / STEP).astype(np.intp)
    return np.concatenate([NODES + cells[::-1], cells])
