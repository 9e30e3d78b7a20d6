"""A Dirichlet-process mixture of uniforms with one end at the mode (the thesis's NPBMR).

Each error is a scale times a uniform between 0 and an end point. The scale's log is linear in
the regressors. On each side of the mode the end points have their own distribution G, and the two
sides' probabilities are those that make the density continuous at the mode.

The base measure spreads the mass M over a grid of end points, which is stretched by a factor with
its own prior. The weights of G are then normalised squares of chi variables, here called roots,
times a tilt. The end points are summed out of the likelihood. That leaves a smooth posterior for
Hamiltonian Monte Carlo, whereas a Gibbs sampler given the end points can move the coefficients only
by about 1/n a step.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array
from ..numerics._linalg import BLOCK_ROWS, row_blocks
from ._components import COMPONENTS, FINE, MASS, MIDDLES, NODES, STEP, cell_lookup, densities
from ._prior import Prior
from ._standardized import StandardizedData

# The prior sd of the log of a factor on each side's grid. On a fixed grid, the prior's taste for
# using every end point would move the mode.
STRETCH = 0.25
_SCALE_EFFECT = 0.25  # The prior sd of the log scale's slope, in each whitened direction.
# Aristodemou (2014, equation 2.3.12) puts a prior on M, of no stated form. Ours is a Gamma, as in
# Escobar and West (1995), with the mean `MASS` and this shape: 95% of it lies from 4.6 to 16.
# A wider one lets M fall below 2, where most weights are nearly zero and the chains do not mix.
_MASS_SHAPE = 10.0
_TANH = np.tanh(MIDDLES)[:, None]
_TOWARDS_MODE = np.array([[-1], [1]]) / np.cosh(MIDDLES)


def _scale_design(xt: Array) -> Array:
    """The directions in which a transposed whitened design varies, centred."""
    centered = xt - xt.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(centered @ centered.T / xt.shape[1])
    zt = axes[:, variances > 1e-6].T @ centered
    # Rows beyond what normal regressors give are drawn in, or their scale could be anything.
    limit = 3 + np.sqrt(len(zt))
    zt *= limit / np.maximum(np.linalg.norm(zt, axis=0), limit)
    return _SCALE_EFFECT * (zt - zt.mean(axis=1, keepdims=True))


class _Shape(NamedTuple):
    """The errors' law, by chain and side."""

    latent: Array  # A root is the softplus of one. Unlike a signed root, it suits a dense metric.
    roots: Array
    log_stretches: Array  # In prior standard deviations.
    stretches: Array
    peaks: Array  # The density at the mode, before the weights are normalised.
    weights: Array  # Those that give a density of one at the mode.
    areas: Array  # Under that density.


class Mixture:
    """The log posterior, for several chains at once.

    A state holds the coefficients, those of the log scale, and then for each side the latent
    values of its roots and its log stretch. A mass that is not given comes last, as its log.
    """

    def __init__(
        self,
        data: StandardizedData,
        prior: Prior,
        tilts: Array,
        varying: bool,
        mass: float | None = MASS,
    ) -> None:
        self.mass = mass
        self.data = data
        self.prior = prior
        self.tilts = tilts
        self.sides = len(tilts)
        self.zt = _scale_design(data.xt) if varying else data.xt[:0]
        self.k = len(data.xt)
        self.linear = self.k + len(self.zt)
        self.latent = self.sides * (COMPONENTS + 1)
        self.components = densities()
        self.peaks = self.components[:, 0].copy()
        self._middles = (self.components[:, 1:] + self.components[:, :-1]) / 2
        self._rises = np.diff(self.components) / STEP
        self._rises[:, -1] = 0  # The last cell also holds the errors past the table.
        # Only the gradient uses these, so single precision is enough.
        self._resid = data.resid.clip(-1e3, 1e3).astype(np.float32)
        self._xt = data.xt.astype(np.float32)
        self._zt = self.zt.astype(np.float32)

    def _shape(self, states: Array) -> _Shape:
        by_side = states[:, self.linear : self.linear + self.latent].reshape(
            len(states), self.sides, -1
        )
        latent = by_side[..., :-1]
        log_stretches = by_side[..., -1:]
        stretches = np.exp(STRETCH * log_stretches)
        roots = np.log1p(np.exp(latent))
        masses = roots * roots * self.tilts
        peaks = masses @ self.peaks[:, None]
        weights = masses / peaks
        areas = stretches * weights.sum(axis=2, keepdims=True)
        return _Shape(latent, roots, log_stretches, stretches, peaks, weights, areas)

    def _masses(self, states: Array) -> Array:
        return np.exp(states[:, -1]) if self.mass is None else np.full(len(states), self.mass)

    def _mass_terms(self, states: Array, roots: Array) -> tuple[Array, Array]:
        """The part of the log prior that depends on the mass, and its slope in the log of that."""
        masses = self._masses(states)
        a = masses / COMPONENTS  # A root is chi with 2a degrees of freedom.
        logs = np.log(roots).sum(axis=(1, 2))
        count = self.sides * COMPONENTS
        values = (2 * a - 1) * logs - count * (special.gammaln(a) + a * np.log(2))
        values += _MASS_SHAPE * (np.log(masses) - masses / MASS)
        slopes = a * (2 * logs - count * (special.digamma(a) + np.log(2)))
        return values, slopes + _MASS_SHAPE * (1 - masses / MASS)

    def rough_scales(self) -> Array:
        n = len(self.data.resid)
        latent = 2 * np.sqrt(self.latent / (n + self.latent))
        return np.repeat(
            [1 / np.sqrt(n), latent, 0.2], [self.linear, self.latent, self.mass is None]
        )

    def reported(self, states: Array) -> Array:
        """The coefficients, the probability of a negative error, and any mass that is drawn."""
        areas = self._shape(states).areas[..., 0]
        below = areas[:, -1] / (areas[:, 0] + areas[:, -1])
        return np.column_stack(
            [states[:, : self.k], below, *[self._masses(states)] * (self.mass is None)]
        )

    def _blocks(self, chains: int) -> Iterator[slice]:
        return row_blocks(len(self.data.resid), max(3 * BLOCK_ROWS // chains, 256))

    def __call__(self, states: Array) -> Array:
        """The log posterior. The log scales add up to zero, so they need no Jacobian."""
        chains = len(states)
        data = self.data
        points = states[:, : self.k]
        scale_effects = states[:, self.k : self.linear]
        shape = self._shape(states)
        values = self.prior(points) - (scale_effects**2).sum(axis=1) / 2
        values -= (shape.log_stretches**2).sum(axis=(1, 2)) / 2
        values += (special.log_expit(shape.latent) - shape.roots**2 / 2).sum(axis=(1, 2))
        if self.mass != MASS:  # There, the roots are half-normal and these terms are constant.
            values += self._mass_terms(states, shape.roots)[0]
        values -= len(data.resid) * np.log(shape.areas.sum(axis=(1, 2)))
        table = (shape.weights @ self.components).ravel()
        for rows in self._blocks(chains):
            resid = data.resid[rows] - points @ data.xt[:, rows]
            sides = self.sides * np.arange(chains)[:, None] + (resid < 0) * (self.sides - 1)
            scales = np.exp(np.dot(scale_effects, self.zt[:, rows])) * shape.stretches.take(sides)
            places = np.fmin(np.arcsinh(np.abs(resid) / scales) / STEP, NODES - 1e-9)
            cells = places.astype(np.intp)
            shares = places - cells
            cells += (NODES + 1) * sides
            values += np.log(table[cells] * (1 - shares) + table[cells + 1] * shares).sum(axis=1)
        return np.where(np.isfinite(values), values, -np.inf)

    def _tally(self, linear: Array, stretches: Array, pulls: Array) -> tuple[Array, Array]:
        """The rows in each cell, by chain and sign, and the gradient in the `linear` parameters."""
        chains = len(linear)
        k = self.k
        lookup = cell_lookup()
        right = FINE / 2 / stretches[:, 0]
        left = FINE / 2 / stretches[:, -1]
        # errors * even + |errors| * odd scales each side by its own stretch, with no branch.
        even = (right + left).astype(np.float32)
        odd = (right - left).astype(np.float32)
        offsets = 2 * NODES * np.arange(chains)[:, None]
        counts = np.zeros(pulls.size)
        total = np.zeros_like(linear)
        negated = -linear.astype(np.float32)
        for rows in self._blocks(chains):
            inverse_scales = np.exp(np.dot(negated[:, k:], self._zt[:, rows]))
            errors = negated[:, :k] @ self._xt[:, rows]
            errors += self._resid[rows]
            errors *= inverse_scales
            places = np.abs(errors)
            places *= odd
            places += errors * even
            places += len(lookup) / 2
            cells = lookup.take(places.astype(np.intp), mode="clip")
            cells += offsets
            counts += np.bincount(cells.ravel(), minlength=pulls.size)
            pull = pulls.take(cells, mode="clip")
            inverse_scales *= pull
            errors *= pull
            total[:, :k] += inverse_scales @ self._xt[:, rows].T
            total[:, k:] += errors @ self._zt[:, rows].T
        return counts.reshape(pulls.shape), total

    def gradient(self, states: Array) -> Array:
        """The gradient of the log posterior with each residual moved to the middle of its cell.

        That is several times cheaper than the exact gradient. The draws stay exact, since it
        only steers the trajectories, which are accepted on the posterior itself.
        """
        shape = self._shape(states)
        middles = shape.weights @ self._middles
        slopes = shape.weights @ self._rises / middles
        pulls = (slopes * _TOWARDS_MODE / shape.stretches).astype(np.float32)
        counts, by_linear = self._tally(states[:, : self.linear], shape.stretches, pulls)
        if self.sides == 1:
            counts = counts.sum(axis=1, keepdims=True)
        by_linear[:, : self.k] += self.prior.gradient(states[:, : self.k])
        by_linear[:, self.k :] -= states[:, self.k : self.linear]

        share = len(self.data.resid) / shape.areas.sum(axis=1, keepdims=True)
        expected = share * shape.areas  # Rows on each side.
        by_weight = (counts / middles) @ self._middles.T - share * shape.stretches
        by_weight += (expected - counts.sum(axis=2, keepdims=True)) * self.peaks
        by_root = shape.roots * (by_weight * 2 * self.tilts / shape.peaks - 1)
        if self.mass != MASS:
            by_root += (2 * self._masses(states) / COMPONENTS - 1)[:, None, None] / shape.roots
        # The softplus has the slope expit, whose log has the slope 1 - expit.
        by_latent = 1 + (by_root - 1) * special.expit(shape.latent)
        by_stretch = -STRETCH * ((counts * slopes) @ _TANH + expected) - shape.log_stretches
        by_shape = np.concatenate([by_latent, by_stretch], axis=2)
        by_mass = [self._mass_terms(states, shape.roots)[1]] if self.mass is None else []
        return np.column_stack([by_linear, by_shape.reshape(len(states), -1), *by_mass])

    def start(self, points: Array) -> Array:
        """States whose roots roughly fit the residuals at `points`, by EM steps on each side."""
        nodes = np.sinh(STEP * np.arange(NODES + 1))
        a = (self.mass or MASS) / COMPONENTS
        shapes = []
        for resid in self.data.resid - points @ self.data.xt:
            sides = [resid] if self.sides == 1 else [resid[resid >= 0], resid[resid < 0]]
            for errors, tilt in zip(sides, self.tilts):
                counts = np.bincount(nodes[:-1].searchsorted(np.abs(errors)), minlength=len(nodes))
                weights = np.ones(COMPONENTS)
                for _ in range(20):
                    # The expected rows of each component, plus the prior's mass.
                    density = weights @ self.components
                    weights = a * tilt + weights * (self.components @ (counts / density))
                roots = np.sqrt(2 * a * weights / tilt / np.mean(weights / tilt))
                shapes.append([*np.log(np.expm1(roots)), 0.0])
        scale_effects = np.zeros((len(points), len(self.zt)))
        log_mass = np.full((len(points), int(self.mass is None)), np.log(MASS))
        return np.hstack([points, scale_effects, np.reshape(shapes, (len(points), -1)), log_mass])
