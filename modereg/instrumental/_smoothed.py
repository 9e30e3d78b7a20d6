"""Smoothed estimating equations (Kaplan and Sun 2017), for any number of endogenous regressors.

With residuals r, as many instruments z as regressors, and bandwidth h, the equations are::

    sum_i w_i z_i (tau - clip((1 - r_i / h) / 2, 0, 1)) = 0.

A bandwidth larger than every residual gives two-stage least squares, apart from the intercept. The
bandwidth is then reduced in steps, and each step is solved by Newton's method from the previous
solution.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array
from ..numerics._effects import Effects
from ..numerics._linalg import cross
from ..numerics._statistics import effective_rows, spread
from ._moments import smoothed_scores

_MOST_STEPS = 100  # The equations are piecewise linear, so a few Newton steps usually suffice.
_MOST_STAGES = 200


def plugin_bandwidth(scale: float, rows: float, parameters: int, tau: float) -> float:
    """The smaller of Silverman's rule and Kaplan and Sun's normal rule, as in Kaplan (2022)."""
    z = special.ndtri(tau)
    curvature = z * z * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)  # It is zero at the median.
    normal = (3 * parameters / (rows * curvature)) ** (1 / 3) if curvature else np.inf
    return scale * min(1.06 * rows**-0.2, normal)


class Root(NamedTuple):
    coef: Array
    effects: Array  # The fixed effects; empty if there are none.
    resid: Array
    bandwidth: float
    converged: bool


class SmoothedEquations:
    """A solver for whitened regressors and instruments. Fixed effects instrument themselves."""

    def __init__(
        self,
        y: Array,
        x: Array,
        z: Array,
        weights: Array | None,
        effects: Effects | None,
        bandwidth: float | None,
    ) -> None:
        self.x = x
        self.z = z
        self.effects = effects
        self.bandwidth = bandwidth
        self.sampling_weights = weights
        self.weights = np.ones(len(y)) if weights is None else weights
        self.parameters = x.shape[1] + (effects.count if effects else 0)
        coef, levels, fitted = self._regression(self.weights, self.weights * y)
        self.two_stage = Root(coef, levels, y - fitted, np.inf, True)

    def _regression(self, q: Array, pulls: Array) -> tuple[Array, Array, Array]:
        """Solve ``z' (pulls - q f) = 0`` for the coefficients, fixed effects and fit f."""
        if self.effects is None:
            coef = np.linalg.solve(cross(self.z, q, self.x), pulls @ self.z)
            return coef, np.zeros(0), self.x @ coef
        solve = self.effects.solver(q)
        z = self.effects.partial(self.z.T, q, solve)[0].T
        coef = np.linalg.solve(cross(z, q, self.x), pulls @ z)
        levels = solve(self.effects.sums(pulls - q * (self.x @ coef)))
        return coef, levels, self.x @ coef + self.effects.times(levels)

    def _scores(self, resid: Array, tau: float, h: float) -> Array:
        return self.weights * smoothed_scores(resid, tau, h)

    def _imbalance(self, scores: Array) -> float:
        """The norm of the scores' projection on the instruments, which is zero at the root."""
        total = np.sum((scores @ self.z) ** 2) / len(scores)
        if self.effects is not None:
            sums = self.effects.sums(scores)
            total += sums @ (sums / self.effects.sums(self.weights))
        return float(np.sqrt(total))

    def _newton(self, start: Root, tau: float, h: float) -> Root:
        coef, levels, resid, *_ = start
        scores = self._scores(resid, tau, h)
        imbalance = self._imbalance(scores)
        for _ in range(_MOST_STEPS):
            if imbalance < 1e-10 * np.sqrt(len(resid)):
                return Root(coef, levels, resid, h, True)
            # Observations outside the smoothing window have a zero derivative. A small positive
            # one, which vanishes at the root, keeps the step finite for a group with no observation
            # inside the window (Levenberg-Marquardt damping).
            outside = min(imbalance / np.sqrt(len(resid)), 0.01) * np.minimum(
                h / np.abs(resid).clip(h), 1
            )
            q = self.weights * np.where(np.abs(resid) < h, 1, outside) / (2 * h)
            try:
                step, shifts, moved = self._regression(q, scores)
            except np.linalg.LinAlgError:
                break
            for share in 0.5 ** np.arange(20):
                scores = self._scores(resid - share * moved, tau, h)
                if self._imbalance(scores) <= imbalance * (1 + 1e-12):
                    break
            else:
                break
            coef, levels, resid = (
                coef + share * step,
                levels + share * shifts,
                resid - share * moved,
            )
            imbalance = self._imbalance(scores)
        return Root(coef, levels, resid, h, False)

    def plugin(self, resid: Array, tau: float) -> float:
        """The default bandwidth for these residuals."""
        rows = effective_rows(len(resid), self.sampling_weights)
        return plugin_bandwidth(spread(resid, self.sampling_weights), rows, self.parameters, tau)

    def solve(self, tau: float) -> Root:
        """Solve at the target bandwidth, or else at the smallest one tried that has a root."""
        root = self.two_stage
        initial_bandwidth = float(np.abs(root.resid).max()) / min(tau, 1 - tau)
        if initial_bandwidth <= 1e-11 * np.abs(self.x @ root.coef).max():  # A perfect fit.
            return root._replace(resid=0 * root.resid, bandwidth=0.0)
        root = self._newton(root, tau, initial_bandwidth)
        factor = 0.5
        for _ in range(_MOST_STAGES):
            wanted = self.bandwidth or self.plugin(root.resid, tau)
            h = max(factor * root.bandwidth, wanted)
            narrower = self._newton(root, tau, h)
            if narrower.converged and h == wanted:
                return narrower
            if narrower.converged:
                root = narrower
            elif (factor := np.sqrt(factor)) > 0.95:
                break
        # Accept a root whose bandwidth is less than three times the target.
        return root._replace(converged=root.converged and root.bandwidth < 3 * wanted)
