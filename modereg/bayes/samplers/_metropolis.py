"""Adaptive Metropolis-Hastings, with all chains advanced together."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._errors import FitError
from ..._typing import Array

LogDensity = Callable[[Array], Array]  # A value for each row of its argument.


class Density(NamedTuple):
    """A log density, and optionally a much cheaper approximation whose support is no smaller."""

    exact: LogDensity
    cheap: LogDensity | None = None

    def map(self, change: Callable[[LogDensity], LogDensity]) -> "Density":
        return Density(change(self.exact), self.cheap and change(self.cheap))


_DEGREES = 5  # Degrees of freedom of the Student's t distribution for independence proposals.


def adaptation_ends(burn: int) -> set[int]:
    """The draws of the burn-in after which a sampler retunes itself.

    The adaptation windows double in length, and the last eighth runs with the final tuning.
    """
    return {burn * share // 16 for share in (1, 2, 4, 8, 14)} - {0}


class Metropolis:
    """A sampler that mixes random-walk steps of varied length with independence proposals.

    The proposals use a mean and a square root of a covariance matrix, `root`, which `adapt`
    estimates. Step lengths are random and are not tuned to an acceptance rate, because on a rough
    posterior such tuning would shrink them indefinitely.
    """

    def __init__(
        self, target: Density, starts: Array, root: Array, rng: np.random.Generator
    ) -> None:
        self.points = starts.copy()
        self.rng = rng
        self.mean = starts.mean(axis=0)
        self.root = root
        self.retarget(target)

    def retarget(self, target: Density) -> None:
        self.exact = target.exact
        self.density = target.cheap or target.exact  # The density used in individual steps.
        self.values = self.density(self.points)
        self.excess = None if target.cheap is None else self.exact(self.points) - self.values

    def advance(self, steps: int) -> Array:
        """Take `steps` steps in each chain, and return the new states.

        Steps taken on an approximate density are accepted or rejected together, using the ratio of
        the exact density to the approximation. The sampler remains exact: this is Liu's (2001)
        surrogate transition method.
        """
        points = self.points.copy()
        values = self.values.copy()
        self._walk(steps)
        if self.excess is not None:
            excess = self.exact(self.points) - self.values
            undone = excess <= self.excess - self.rng.standard_exponential(len(points))
            self.points[undone] = points[undone]
            self.values[undone] = values[undone]
            self.excess = np.where(undone, self.excess, excess)
        return self.points.copy()

    def _walk(self, steps: int) -> None:
        chains, k = self.points.shape
        rng = self.rng
        inverse = np.linalg.inv(self.root).T

        def log_proposal(points: Array) -> Array:
            z = (points - self.mean) @ inverse
            return -(_DEGREES + k) / 2 * np.log1p(np.vecdot(z, z) / _DEGREES)

        noise = rng.standard_normal((steps, chains, k)) @ self.root.T
        # 2.4 / sqrt(k) is the best length for a normal posterior. Rougher ones need shorter steps.
        lengths = 2.4 / np.sqrt(k) * np.exp(rng.uniform(-1.5, 0.2, (steps, chains, 1)))
        fresh = self.mean + noise / np.sqrt(rng.chisquare(_DEGREES, (steps, chains, 1)) / _DEGREES)
        thresholds = -rng.standard_exponential((steps, chains))  # Logs of uniform draws.
        walks = noise * lengths
        fresh_density = log_proposal(fresh)
        for step, independent in enumerate(rng.random(steps) < 0.5):
            trials = fresh[step] if independent else self.points + walks[step]
            values = self.density(trials)
            bar = self.values + thresholds[step]
            if independent:
                bar += fresh_density[step] - log_proposal(self.points)
            accepted = values > bar
            np.copyto(self.points, trials, where=accepted[:, None])
            np.copyto(self.values, values, where=accepted)

    def adapt(self, history: Array) -> None:
        """Update the proposals from recent draws, with a small weight on the old covariance."""
        draws = history.reshape(-1, history.shape[-1])
        self.mean = draws.mean(axis=0)
        deviations = draws - self.mean
        prior = 5 * draws.shape[1]  # The old covariance counts as this many draws.
        total = deviations.T @ deviations + prior * self.root @ self.root.T
        self.root = np.linalg.cholesky(total / (len(draws) + prior))

    def burn(self, draws: int, thin: int) -> Iterator[None]:
        """Run the burn-in, which is the only time that the proposals change."""
        history = []
        ends = adaptation_ends(draws)
        for draw in range(1, draws + 1):
            history.append(self.advance(thin))
            if draw in ends:
                self.adapt(np.array(history))
                history.clear()
            yield None


def scattered(
    chains: int, center: Array, root: Array, density: LogDensity, rng: np.random.Generator
) -> Array:
    """Starting values in the posterior's support, dispersed around `center` with scale `root`."""
    points = center + rng.standard_normal((chains, len(center))) @ root.T
    for attempt in range(200):
        outside = ~np.isfinite(density(points))
        if not outside.any():
            return points
        # Retry mostly nearer the centre, but increasingly far in case the prior excludes it.
        reach = 1.3 ** rng.uniform(-10, attempt / 10)
        points[outside] = (
            center + reach * rng.standard_normal((outside.sum(), len(center))) @ root.T
        )
    raise FitError(
        "No starting point has positive posterior density: the prior excludes the coefficients "
        "that the data support. Use a wider prior. With bayesmode's window or empirical method, "
        "the window may instead hold too few observations."
    )
