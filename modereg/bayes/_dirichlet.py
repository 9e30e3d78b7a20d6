"""A Dirichlet-process mixture of uniforms with one end at the mode (the thesis's NPBMR).

Each error is uniform between 0 and an end point. On each side of the mode the end points have
their own distribution G, with a Dirichlet-process prior, and the two sides' probabilities are
those that make the density continuous at the mode.

The base measure gives a mass of 1/2 to each of a grid of end points, which is stretched by a
factor with its own prior. The weights of G are then Dirichlet(1/2, ..., 1/2): normalised
squares of standard normal variables, here called roots. Each end point is blurred over its
neighbourhood of the grid, and summed out of the likelihood. That leaves a smooth posterior for
Hamiltonian Monte Carlo, whereas a Gibbs sampler given the end points can move the coefficients
only by about 1/n a step.
"""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import special

from .._typing import Array
from ..numerics._linalg import BLOCK_ROWS, row_blocks
from ._prior import Prior
from ._setting import Setting

# End points are evenly spaced, and equally blurred, in asinh(size / _EVEN). Near the mode that
# is the size itself: a resolution that fell with distance would pull the mode to a steep flank.
_EVEN = 1.2
_BLUR = 0.055
_ENDS = np.append(0.13 * np.arange(1, 16), [2.35, 2.95, 3.95])
COMPONENTS = len(_ENDS)
# The prior sd of the log of a factor on each side's grid. On a fixed grid, lining one end point
# up with a steep flank would pin the mode.
STRETCH = 0.2
# Densities are tabulated at the sizes sinh(_STEP * j), and interpolated in j. Past the
# table all components fall at the same rate, so an error there counts as at its end.
_STEP = 0.025
_NODES = 260
_FINE = 400  # Steps in one error scale at which a residual's cell is looked up.
_MIDDLES = _STEP * (np.arange(_NODES) + 0.5)
_TANH = np.tanh(_MIDDLES)[:, None]
_TOWARDS_MODE = np.array([[-1], [1]]) / np.cosh(_MIDDLES)


def heights(sizes: Array) -> Array:
    """The probability that each blurred end point exceeds `sizes`, which are in error scales."""
    return special.expit((_ENDS[:, None] - np.arcsinh(sizes / _EVEN)) / _BLUR)


@functools.cache
def _components() -> Array:
    """The one-sided density of each end point's errors at the nodes."""
    nodes = np.arange(_NODES + 1.0)
    fine = np.linspace(0, _NODES, 50 * _NODES + 1)
    table = heights(np.sinh(_STEP * nodes))
    areas = [np.trapezoid(np.interp(fine, nodes, row), np.sinh(_STEP * fine)) for row in table]
    return table / np.array(areas)[:, None]


@functools.cache
def _cells() -> Array:
    """The cell of each finely rounded residual, from the most negative, whose cells come last."""
    sizes = np.arange(0.5, _FINE * np.sinh(_STEP * _NODES) - 1) / _FINE
    cells = (np.arcsinh(sizes) / _STEP).astype(np.intp)
    return np.concatenate([_NODES + cells[::-1], cells])


class Mixture:
    """The log posterior, for several chains at once.

    A state holds the coefficients and then, for each side, its roots and its log stretch in
    prior standard deviations. So all but the coefficients are standard normal a priori.
    """

    def __init__(self, setting: Setting, prior: Prior, symmetric: bool) -> None:
        self.setting = setting
        self.prior = prior
        self.sides = 1 if symmetric else 2
        self.k = len(setting.xt)
        self.latent = self.sides * (COMPONENTS + 1)
        self.components = _components()
        self.peaks = self.components[:, 0]
        self._middles = (self.components[:, 1:] + self.components[:, :-1]) / 2
        self._rises = np.diff(self.components) / _STEP
        self._rises[:, -1] = 0  # The last cell also holds the errors past the table.
        # Only the gradient uses these, so single precision is enough.
        self._resid = setting.resid.clip(-1e6, 1e6).astype(np.float32)
        self._xt = setting.xt.astype(np.float32)

    def _parts(self, states: Array) -> tuple[Array, Array, Array, Array]:
        """By chain and side: the roots, stretch, sum of peaks, and area under a peak of one."""
        latent = states[:, self.k :].reshape(len(states), self.sides, -1)
        roots = latent[..., :-1]
        stretches = np.exp(STRETCH * latent[..., -1:])
        peaks = (roots * roots) @ self.peaks[:, None]
        areas = stretches * (roots * roots).sum(axis=2, keepdims=True) / peaks
        return roots, stretches, peaks, areas

    def below_mode(self, states: Array) -> Array:
        """Each chain's probability of a negative error."""
        areas = self._parts(states)[3][..., 0]
        return areas[:, -1] / (areas[:, 0] + areas[:, -1])

    def _blocks(self, chains: int) -> Iterator[slice]:
        return row_blocks(len(self.setting.resid), max(3 * BLOCK_ROWS // chains, 256))

    def __call__(self, states: Array) -> Array:
        """The log posterior."""
        chains = len(states)
        setting = self.setting
        points = states[:, : self.k]
        roots, stretches, peaks, areas = self._parts(states)
        table = ((roots * roots / peaks) @ self.components).ravel()  # Over the density at the mode.
        values = self.prior(points) - (states[:, self.k :] ** 2).sum(axis=1) / 2
        values -= len(setting.resid) * np.log(areas.sum(axis=(1, 2)))
        for rows in self._blocks(chains):
            resid = setting.resid[rows] - points @ setting.xt[:, rows]
            sides = self.sides * np.arange(chains)[:, None] + (resid < 0) * (self.sides - 1)
            sizes = np.abs(resid) / stretches.take(sides)
            places = np.fmin(np.arcsinh(sizes) / _STEP, _NODES - 1e-9)
            cells = places.astype(np.intp)
            shares = places - cells
            cells += (_NODES + 1) * sides
            values += np.log(table[cells] * (1 - shares) + table[cells + 1] * shares).sum(axis=1)
        return np.where(np.isfinite(values), values, -np.inf)

    def _tally(self, points: Array, stretches: Array, pulls: Array) -> tuple[Array, Array]:
        """The rows in each cell, by chain and sign, and their sum of regressors times `pulls`."""
        chains = len(points)
        lookup = _cells()
        right = _FINE / stretches[:, 0]
        left = _FINE / stretches[:, -1]
        # resid * even + |resid| * odd scales each side by its own stretch, with no branch.
        even, odd = (((right + sign * left) / 2).astype(np.float32) for sign in (1, -1))
        offsets = 2 * _NODES * np.arange(chains)[:, None]
        counts = np.zeros(pulls.size)
        total = np.zeros_like(points)
        for rows in self._blocks(chains):
            resid = self._resid[rows] - points.astype(np.float32) @ self._xt[:, rows]
            places = np.abs(resid) * odd
            resid *= even
            places += resid
            places += len(lookup) / 2
            cells = lookup.take(places.astype(np.intp), mode="clip")
            cells += offsets
            counts += np.bincount(cells.ravel(), minlength=pulls.size)
            total += pulls.take(cells) @ self._xt[:, rows].T
        return counts.reshape(pulls.shape), total

    def gradient(self, states: Array) -> Array:
        """The gradient of the log posterior with each residual moved to the middle of its cell.

        That is several times cheaper than the exact gradient. The draws stay exact, since it
        only steers the trajectories, which are accepted on the posterior itself.
        """
        chains = len(states)
        n = len(self.setting.resid)
        points = states[:, : self.k]
        roots, stretches, peaks, areas = self._parts(states)
        weights = roots * roots / peaks
        middles = weights @ self._middles
        slopes = weights @ self._rises / middles
        pulls = (slopes * _TOWARDS_MODE / stretches).astype(np.float32)
        counts, by_point = self._tally(points, stretches, pulls)
        if self.sides == 1:
            counts = counts.sum(axis=1, keepdims=True)
        share = n / areas.sum(axis=1, keepdims=True)
        by_square = (counts / middles) @ self._middles.T - share * stretches
        by_square += (share * areas - counts.sum(axis=2, keepdims=True)) * self.peaks
        by_stretch = -(counts * slopes) @ _TANH - share * areas
        latent = np.concatenate([2 * roots * by_square / peaks, STRETCH * by_stretch], axis=2)
        gradient = -states
        gradient[:, : self.k] = by_point + self.prior.gradient(points)
        gradient[:, self.k :] += latent.reshape(chains, -1)
        return gradient

    def start(self, points: Array) -> Array:
        """States whose roots roughly fit the residuals at `points`, by EM steps on each side."""
        nodes = np.sinh(_STEP * np.arange(_NODES + 1))
        roots = []
        for resid in self.setting.resid - points @ self.setting.xt:
            for errors in [resid] if self.sides == 1 else [resid[resid >= 0], resid[resid < 0]]:
                counts = np.bincount(nodes[:-1].searchsorted(np.abs(errors)), minlength=len(nodes))
                weights = np.ones(COMPONENTS)
                for _ in range(20):
                    # The expected rows of each component, plus the prior's mass of 1/2.
                    density = weights @ self.components
                    weights = 0.5 + weights * (self.components @ (counts / density))
                roots.append([*np.sqrt(COMPONENTS * weights / weights.sum()), 0.0])
        return np.column_stack([points, np.reshape(roots, (len(points), -1))])
