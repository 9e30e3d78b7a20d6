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

import numpy as np
from scipy import special

from ..base._linalg import BLOCK_ROWS, row_blocks
from ..base._typing import Array
from ._prior import Prior
from ._setting import Setting

# End points are evenly spaced, and equally blurred, in asinh(size / _EVEN). Near the mode that
# is the size itself: a resolution that fell with distance would pull the mode to a steep flank.
_EVEN, _BLUR = 1.2, 0.055
_ENDS = np.append(0.13 * np.arange(1, 16), [2.35, 2.95, 3.95])
COMPONENTS = len(_ENDS)
# The prior sd of the log of a factor on each side's grid. On a fixed grid, lining one end point
# up with a steep flank would pin the mode.
STRETCH = 0.2
# Densities are tabulated at the sizes _UNIT * sinh(_STEP * j), and interpolated in j. Past the
# table all components fall at the same rate, so an error there counts as at its end.
_UNIT, _STEP, _NODES = 1.0, 0.025, 260


def heights(sizes: Array) -> Array:
    """The probability that each blurred end point exceeds `sizes`, which are in error scales."""
    return special.expit((_ENDS[:, None] - np.arcsinh(sizes / _EVEN)) / _BLUR)


@functools.cache
def _components() -> Array:
    """The one-sided density of each end point's errors at the nodes."""
    nodes, fine = np.arange(_NODES + 1.0), np.linspace(0, _NODES, 50 * _NODES + 1)
    table = heights(_UNIT * np.sinh(_STEP * nodes))
    areas = [
        np.trapezoid(np.interp(fine, nodes, row), _UNIT * np.sinh(_STEP * fine)) for row in table
    ]
    return table / np.array(areas)[:, None]


class Mixture:
    """The log posterior, for several chains at once.

    A state holds the coefficients and then, for each side, its roots and its log stretch in
    prior standard deviations. So all but the coefficients are standard normal a priori.
    """

    def __init__(self, setting: Setting, prior: Prior, symmetric: bool) -> None:
        self.setting, self.prior, self.sides = setting, prior, 1 if symmetric else 2
        self.k, self.latent = len(setting.xt), self.sides * (COMPONENTS + 1)
        self.components = _components()
        self.peaks = self.components[:, 0]

    def _parts(self, states: Array) -> tuple[Array, Array, Array, Array]:
        """By chain and side: the roots, stretch, sum of peaks, and area under a peak of one."""
        latent = states[:, self.k :].reshape(len(states), self.sides, -1)
        roots, stretches = latent[..., :-1], np.exp(STRETCH * latent[..., -1:])
        peaks = (roots * roots) @ self.peaks[:, None]
        return (
            roots,
            stretches,
            peaks,
            stretches * (roots * roots).sum(axis=2, keepdims=True) / peaks,
        )

    def below_mode(self, states: Array) -> Array:
        """Each chain's probability of a negative error."""
        areas = self._parts(states)[3][..., 0]
        return areas[:, -1] / (areas[:, 0] + areas[:, -1])

    def _sums(
        self, points: Array, units: Array, table: Array, value: bool
    ) -> tuple[Array, Array, Array, Array]:
        """The sum of log densities, and its derivatives in the table, `points` and log `units`."""
        chains, setting, rises = len(points), self.setting, np.diff(table)
        first_side = self.sides * np.arange(chains)[:, None]
        logs, by_point = np.zeros(chains), np.zeros_like(points)
        lower, upper, by_unit = np.zeros(table.size), np.zeros(table.size), np.zeros(table.size)
        # Small blocks and work in place keep the temporaries in the processor's cache.
        for rows in row_blocks(len(setting.resid), max(BLOCK_ROWS // chains, 256)):
            scaled = setting.resid[rows] - points @ setting.xt[:, rows]
            sides = first_side + (scaled < 0) * (self.sides - 1)
            factors = (1 / units).take(sides)
            scaled *= factors
            shares = np.fmin(np.arcsinh(np.abs(scaled)) * (1 / _STEP), _NODES - 1e-9)
            cells = shares.astype(np.intp)
            shares -= cells
            cells += (_NODES + 1) * sides
            pulls = rises.take(cells)
            inverse = 1 / (table.take(cells) + shares * pulls)
            shares *= inverse
            pulls *= inverse / np.sqrt(1 + scaled * scaled)
            np.copysign(pulls, scaled, out=pulls)
            for total, part in ((lower, inverse), (upper, shares), (by_unit, pulls * scaled)):
                total += np.bincount(cells.ravel(), part.ravel(), table.size)
            by_point += (pulls * factors) @ setting.xt[:, rows].T
            if value:
                logs -= np.log(inverse).sum(axis=1)
        lower -= upper
        lower[1:] += upper[:-1]
        return (
            logs,
            lower,
            by_point / _STEP,
            by_unit.reshape(chains, self.sides, -1).sum(axis=2, keepdims=True) / _STEP,
        )

    def __call__(self, states: Array, value: bool = True) -> tuple[Array, Array]:
        """The log posterior (if `value`; else zeros) and its gradient."""
        chains, n, points = len(states), len(self.setting.resid), states[:, : self.k]
        roots, stretches, peaks, areas = self._parts(states)
        shapes = (roots * roots / peaks) @ self.components  # Over the density at the mode.
        total = areas.sum(axis=1, keepdims=True)
        logs, by_node, by_point, by_unit = self._sums(
            points, _UNIT * stretches, shapes.ravel(), value
        )
        by_node = by_node.reshape(shapes.shape)
        counts = (by_node * shapes).sum(axis=2, keepdims=True)
        by_square = by_node @ self.components.T - counts * self.peaks
        by_square -= n * (stretches - areas * self.peaks) / total
        latent = [2 * roots * by_square / peaks, STRETCH * (by_unit - n * areas / total)]
        gradient = -states
        gradient[:, : self.k] = by_point + self.prior.gradient(points)
        gradient[:, self.k :] += np.concatenate(latent, axis=2).reshape(chains, -1)
        if not value:
            return logs, gradient
        values = self.prior(points) + logs - n * np.log(total.ravel())
        values -= (states[:, self.k :] ** 2).sum(axis=1) / 2
        return np.where(np.isfinite(values), values, -np.inf), gradient

    def start(self, points: Array) -> Array:
        """States whose roots roughly fit the residuals at `points`, by EM steps on each side."""
        nodes = _UNIT * np.sinh(_STEP * np.arange(_NODES + 1))
        roots = []
        for resid in self.setting.resid - points @ self.setting.xt:
            for errors in [resid] if self.sides == 1 else [resid[resid >= 0], resid[resid < 0]]:
                counts = np.bincount(nodes[:-1].searchsorted(np.abs(errors)), minlength=len(nodes))
                weights = np.ones(COMPONENTS)
                for _ in range(20):
                    weights = 0.5 + weights * (
                        self.components @ (counts / (weights @ self.components))
                    )
                roots.append([*np.sqrt(COMPONENTS * weights / weights.sum()), 0.0])
        return np.column_stack([points, np.reshape(roots, (len(points), -1))])
