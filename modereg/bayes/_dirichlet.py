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

    def __call__(self, states: Array, value: bool = True) -> tuple[Array, Array]:
        """The log posterior (if `value`; else zeros) and its gradient."""
        chains, n, points = len(states), len(self.setting.resid), states[:, : self.k]
        roots, stretches, peaks, areas = self._parts(states)
        shapes = (roots * roots / peaks) @ self.components  # Over the density at the mode.
        total = areas.sum(axis=1, keepdims=True)

        resid = self.setting.resid - points @ self.setting.xt
        sides = self.sides * np.arange(chains)[:, None] + (resid < 0) * (self.sides - 1)
        units = (_UNIT * stretches).take(sides)
        places = np.fmin(np.arcsinh(np.abs(resid) / units) * (1 / _STEP), _NODES - 1e-9)
        cells = places.astype(np.intp)
        shares = places - cells
        cells += (_NODES + 1) * sides
        table = shapes.ravel()
        changes = np.diff(table).take(cells)
        inverse = 1 / (table.take(cells) + shares * changes)

        by_node = np.bincount(cells.ravel(), inverse.ravel(), table.size)
        upper = np.bincount(cells.ravel(), (inverse * shares).ravel(), table.size)
        by_node -= upper
        by_node[1:] += upper[:-1]
        by_node = by_node.reshape(shapes.shape)
        counts = (by_node * shapes).sum(axis=2, keepdims=True)
        by_square = (
            by_node @ self.components.T
            - counts * self.peaks
            - n * (stretches - areas * self.peaks) / total
        )
        pulls = np.copysign(changes * inverse / np.sqrt(units * units + resid * resid), resid)
        by_stretch = (
            np.bincount(sides.ravel(), (pulls * resid).ravel(), areas.size).reshape(areas.shape)
            / _STEP
            - n * areas / total
        )
        latent = np.concatenate([2 * roots * by_square / peaks, STRETCH * by_stretch], axis=2)
        gradient = -states
        gradient[:, : self.k] = pulls @ self.setting.xt.T / _STEP + self.prior.gradient(points)
        gradient[:, self.k :] += latent.reshape(chains, -1)
        if not value:
            return np.zeros(chains), gradient
        values = self.prior(points) - np.log(inverse).sum(axis=1) - n * np.log(total.ravel())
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
