"""A Dirichlet process mixture of uniforms with one end at the mode (NPBMR in Aristodemou 2014).

Each disturbance is a scale times a uniform variable between 0 and an end point. The log of the
scale is linear in the regressors. The end points have a separate distribution G on each side of the
mode, and the probabilities of the two sides are set to make the density continuous at the mode.

The base measure distributes the mass M over a grid of end points, which is rescaled by a "stretch"
factor with its own prior. The weights of G are proportional to squared chi variables ("roots")
times fixed factors (see `tilts`). The end points are summed out of the likelihood. This leaves a
smooth posterior for Hamiltonian Monte Carlo, whereas a Gibbs sampler that conditions on the end
points can move the coefficients by only about 1/n per step.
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

# The prior standard deviation of the log stretch factor of each side's grid. With a fixed grid, the
# prior's preference for using every end point would bias the mode.
STRETCH = 0.25
_SCALE_EFFECT = 0.25  # The prior standard deviation of each whitened coefficient of the log scale.
# Aristodemou (2014, equation 2.3.12) puts a prior on M without stating its form. We use a Gamma
# prior, as in Escobar and West (1995), with mean `MASS` and this shape, so 95% of it lies between
# 4.6 and 16. A wider prior lets M fall below 2, where most weights are nearly zero and the chains
# do not mix.
_MASS_SHAPE = 10.0
_TANH = np.tanh(MIDDLES)[:, None]
_TOWARDS_MODE = np.array([[-1], [1]]) / np.cosh(MIDDLES)


def _scale_design(xt: Array) -> Array:
    """The centred regressors of the log scale, from the transposed whitened design matrix."""
    centered = xt - xt.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(centered @ centered.T / xt.shape[1])
    zt = axes[:, variances > 1e-6].T @ centered
    # Shrink observations that are more extreme than normal regressors would produce. Otherwise
    # their scale would be almost unrestricted.
    limit = 3 + np.sqrt(len(zt))
    zt *= limit / np.maximum(np.linalg.norm(zt, axis=0), limit)
    return _SCALE_EFFECT * (zt - zt.mean(axis=1, keepdims=True))


class _Shape(NamedTuple):
    """The distribution of the disturbances, for each chain and side of the mode."""

    # Each root is the softplus of a latent value, which, unlike a signed root, suits a dense
    # metric.
    latent: Array
    roots: Array
    log_stretches: Array  # In prior standard deviations.
    stretches: Array
    peaks: Array  # The density at the mode, before the weights are normalised.
    weights: Array  # Normalised so that the density is one at the mode.
    areas: Array  # The area under that normalised density.


class Mixture:
    """The log posterior, for several chains at once.

    A state vector holds the coefficients of the mode, the coefficients of the log scale and, for
    each side, the latent values of the roots and the log stretch. If the mass is estimated, its log
    comes last.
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
        self._rises[:, -1] = 0  # The last cell also holds residuals beyond the table.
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
        """The log prior terms that depend on the mass, and their derivative in the log mass."""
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
        """The coefficients, the probability of a negative disturbance, and any estimated mass."""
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
        # At the default mass, the roots are half-normal and these terms are constant.
        if self.mass != MASS:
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
        """Cell counts by chain and sign, and the gradient in the `linear` parameters."""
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

        This approximation is several times cheaper than the exact gradient. The sampler remains
        exact, because the gradient only generates proposals and acceptance uses the exact
        posterior.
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
        expected = share * shape.areas  # Expected number of observations on each side.
        by_weight = (counts / middles) @ self._middles.T - share * shape.stretches
        by_weight += (expected - counts.sum(axis=2, keepdims=True)) * self.peaks
        by_root = shape.roots * (by_weight * 2 * self.tilts / shape.peaks - 1)
        if self.mass != MASS:
            by_root += (2 * self._masses(states) / COMPONENTS - 1)[:, None, None] / shape.roots
        # The derivative of softplus is expit, and the derivative of log expit is 1 - expit.
        by_latent = 1 + (by_root - 1) * special.expit(shape.latent)
        by_stretch = -STRETCH * ((counts * slopes) @ _TANH + expected) - shape.log_stretches
        by_shape = np.concatenate([by_latent, by_stretch], axis=2)
        by_mass = [self._mass_terms(states, shape.roots)[1]] if self.mass is None else []
        return np.column_stack([by_linear, by_shape.reshape(len(states), -1), *by_mass])

    def start(self, points: Array) -> Array:
        """Starting states, with roots fitted to the residuals at `points` by a few EM steps."""
        nodes = np.sinh(STEP * np.arange(NODES + 1))
        a = (self.mass or MASS) / COMPONENTS
        shapes = []
        for resid in self.data.resid - points @ self.data.xt:
            sides = [resid] if self.sides == 1 else [resid[resid >= 0], resid[resid < 0]]
            for errors, tilt in zip(sides, self.tilts):
                counts = np.bincount(nodes[:-1].searchsorted(np.abs(errors)), minlength=len(nodes))
                weights = np.ones(COMPONENTS)
                for _ in range(20):
                    # Each component's expected number of observations, plus its prior mass.
                    density = weights @ self.components
                    weights = a * tilt + weights * (self.components @ (counts / density))
                roots = np.sqrt(2 * a * weights / tilt / np.mean(weights / tilt))
                shapes.append([*np.log(np.expm1(roots)), 0.0])
        scale_effects = np.zeros((len(points), len(self.zt)))
        log_mass = np.full((len(points), int(self.mass is None)), np.log(MASS))
        return np.hstack([points, scale_effects, np.reshape(shapes, (len(points), -1)), log_mass])
