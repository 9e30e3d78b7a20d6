"""A Dirichlet-process mixture of uniforms with one end at the mode (the thesis's NPBMR).

Each error is uniform between 0 and an end point. On each side of the mode the end points have
their own distribution G, with a Dirichlet-process prior, and the two sides' probabilities are
those that make the density continuous at the mode.

The base measure gives a mass of 1/2 to each of a geometric grid of end points. The weights of
G are then Dirichlet(1/2, ..., 1/2): normalised squares of standard normal variables, here
called roots. Each end point is blurred over its neighbourhood of the grid, and summed out of
the likelihood. That leaves a smooth posterior for Hamiltonian Monte Carlo, whereas a Gibbs
sampler given the end points can move the coefficients only by about 1/n a step.
"""

import functools

import numpy as np

from ..base._typing import Array
from ._metropolis import adaptation_ends
from ._prior import Prior
from ._setting import Draws, Plan, Setting

ENDS = np.append(0.35 * 1.35 ** np.arange(11), [14.0, 45.0])  # In error scales.
SHARPNESS = 8  # Of the log-logistic blur of an end point.
# Densities are tabulated at the sizes _UNIT * sinh(_STEP * j), and interpolated in j. Past the
# table all components fall at the same rate, so an error there counts as at its end.
_UNIT, _STEP, _NODES = 0.5, 0.04, 200
_ACCEPTANCE = 0.8


@functools.cache
def _components() -> Array:
    """The one-sided density of each end point's errors at the nodes."""

    def heights(nodes: Array) -> Array:
        return 1 / (1 + (_UNIT * np.sinh(_STEP * nodes) / ENDS[:, None]) ** SHARPNESS)

    nodes, fine = np.arange(_NODES + 1.0), np.linspace(0, _NODES, 50 * _NODES + 1)
    areas = [
        np.trapezoid(np.interp(fine, nodes, row), _UNIT * np.sinh(_STEP * fine))
        for row in heights(nodes)
    ]
    return heights(nodes) / np.array(areas)[:, None]


class Mixture:
    """The log posterior of ``(coefficients, roots)``, for several chains at once."""

    def __init__(self, setting: Setting, prior: Prior, symmetric: bool) -> None:
        self.setting, self.prior, self.sides = setting, prior, 1 if symmetric else 2
        self.k, self.roots = len(setting.xt), self.sides * len(ENDS)
        self.components = _components()
        self.peaks = self.components[:, 0]

    def side_masses(self, states: Array) -> Array:
        """The probabilities of a positive and of a negative error, for each chain."""
        squares = states[:, self.k :].reshape(len(states), self.sides, -1) ** 2
        widths = squares.sum(axis=2) / (squares @ self.peaks)
        return widths / widths.sum(axis=1, keepdims=True) * self.sides / 2

    def __call__(self, states: Array, value: bool = True) -> tuple[Array, Array]:
        """The log posterior (if `value`; else zeros) and its gradient."""
        chains, n = len(states), len(self.setting.resid)
        points, roots = states[:, : self.k], states[:, self.k :].reshape(chains, self.sides, -1)
        squares = roots * roots
        peaks = (squares @ self.peaks)[..., None]
        shapes = (squares / peaks) @ self.components  # Each side's density over that at the mode.
        widths = squares.sum(axis=2, keepdims=True) / peaks
        total = widths.sum(axis=1, keepdims=True)

        scaled = (self.setting.resid - points @ self.setting.xt) / _UNIT
        places = np.fmin(np.abs(np.arcsinh(scaled)) * (1 / _STEP), _NODES - 1e-9)
        cells = places.astype(np.intp)
        shares = places - cells
        cells += shapes[0].size * np.arange(chains)[:, None]
        if self.sides == 2:
            cells += (_NODES + 1) * (scaled < 0)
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
            - n * (1 - widths * self.peaks) / total
        )
        pulls = np.copysign(changes * inverse / np.sqrt(1 + scaled * scaled), scaled)
        gradient = np.empty_like(states)
        gradient[:, : self.k] = pulls @ self.setting.xt.T / (_UNIT * _STEP) + self.prior.gradient(
            points
        )
        gradient[:, self.k :] = (roots * (2 * by_square / peaks - 1)).reshape(chains, -1)
        if not value:
            return np.zeros(chains), gradient
        values = self.prior(points) - np.log(inverse).sum(axis=1) - n * np.log(total.ravel())
        values -= squares.sum(axis=(1, 2)) / 2
        return np.where(np.isfinite(values), values, -np.inf), gradient

    def start(self, points: Array) -> Array:
        """States whose roots roughly fit the residuals at `points`, by EM steps on each side."""
        nodes = _UNIT * np.sinh(_STEP * np.arange(_NODES + 1))
        roots = []
        for resid in self.setting.resid - points @ self.setting.xt:
            for errors in [resid] if self.sides == 1 else [resid[resid >= 0], resid[resid < 0]]:
                counts = np.bincount(nodes[:-1].searchsorted(np.abs(errors)), minlength=len(nodes))
                weights = np.ones(len(ENDS))
                for _ in range(20):
                    weights = 0.5 + weights * (
                        self.components @ (counts / (weights @ self.components))
                    )
                roots.append(np.sqrt(len(ENDS) * weights / weights.sum()))
        return np.column_stack([points, np.reshape(roots, (len(points), -1))])


class Hamiltonian:
    """Leapfrog trajectories of random length, in a metric given by a square root of its inverse."""

    def __init__(self, mixture: Mixture, states: Array, rng: np.random.Generator) -> None:
        self.mixture, self.states, self.rng = mixture, states, rng
        self.values, self.gradients = mixture(states)
        n, k = len(mixture.setting.resid), mixture.k
        scales = [1 / np.sqrt(n)] * k + [
            np.sqrt(mixture.roots / (n + mixture.roots))
        ] * mixture.roots
        self.root, self.step = np.diag(scales), 0.2

    def advance(self, length: int) -> Array:
        """One trajectory in each chain; returns the probabilities of acceptance."""
        rng, chains = self.rng, len(self.states)
        steps = self.step * rng.uniform(0.4, 1.3, (chains, 1))
        momenta = rng.standard_normal(self.states.shape)
        before = self.values - (momenta**2).sum(axis=1) / 2
        states = self.states.copy()
        momenta += steps / 2 * (self.gradients @ self.root)
        for left in reversed(range(rng.integers((length + 1) // 2, length + length // 2 + 1))):
            states += steps * (momenta @ self.root.T)
            values, gradients = self.mixture(states, value=not left)
            momenta += (steps if left else steps / 2) * (gradients @ self.root)
        change = np.nan_to_num(values - (momenta**2).sum(axis=1) / 2 - before, nan=-np.inf)
        chances = np.exp(np.minimum(change, 0))
        accepted = rng.random(chains) < chances
        for own, new in ((self.states, states), (self.values, values), (self.gradients, gradients)):
            own[accepted] = new[accepted]
        return chances

    def adapt(self, gradients: Array) -> None:
        """Match the metric to the posterior's mean curvature, which is the gradients' covariance.

        The roots' signs are arbitrary, so only the coefficients' block has correlations.
        """
        k, rows = self.mixture.k, gradients.reshape(-1, gradients.shape[-1])
        old = np.linalg.inv(self.root @ self.root.T)
        curvature = (rows.T @ rows + 10 * k * old) / (len(rows) + 10 * k)
        self.root = np.diag(np.diag(curvature) ** -0.5)
        self.root[:k, :k] = np.linalg.cholesky(np.linalg.inv(curvature[:k, :k]))


def sample_mixture(mixture: Mixture, plan: Plan, rng: np.random.Generator) -> Draws:
    """Draws of the coefficients, and of the probability that an error is negative."""
    setting = mixture.setting
    with np.errstate(all="ignore"):
        starts = setting.starts(plan.chains, 0.5 * len(setting.resid) ** -0.2, mixture.prior, rng)
        sampler = Hamiltonian(mixture, mixture.start(starts), rng)
    history, ends, since = [], adaptation_ends(plan.burn), 0
    for draw in range(1, plan.burn + plan.draws + 1):
        with np.errstate(all="ignore"):  # A trajectory that leaves the support is rejected.
            chances = sampler.advance(plan.thin)
        if draw > plan.burn:
            left = mixture.side_masses(sampler.states)[:, -1]
            yield np.column_stack([sampler.states[:, : mixture.k], left])
            continue
        since += 1
        sampler.step = float(
            np.clip(
                sampler.step * np.exp((chances.mean() - _ACCEPTANCE) / np.sqrt(since + 1)),
                0.02,
                1.5,
            )
        )
        history.append(sampler.gradients.copy())
        if draw in ends:
            sampler.adapt(np.array(history))
            history, since = [], since // 2
        yield None
