"""The profile likelihood, with the fixed effects concentrated out.

With H the Hessian, a the fixed effects and t the other parameters, the profile likelihood has the
Hessian ``H_tt - H_ta H_aa^-1 H_at``, and the derivative of the fixed effects with respect to t is
``-H_aa^-1 H_at``. Its scores and Hessian give the same sandwich covariance for t as the model with
dummy variables.
"""

import numpy as np

from ..._typing import Array
from ...numerics._effects import Effects
from ...numerics._linalg import row_blocks
from ...optimize._newton import MOST_SHRINKS, ROUNDING, SHRINK, Optimum
from ._likelihood import Block, Likelihood, Totals
from ._maximum import best_start, first_valid_start, fit_totals, least_squares, linked_response

_MOST_STEPS = 50  # A fixed effect that has not converged by then has no finite estimate.
_SETTLED = 1e-5  # In units of the link. One more Newton step then leaves an error near 1e-10.


class ProfileLikelihood:
    """The profile likelihood. Each evaluation starts from the previous fixed effects."""

    def __init__(self, likelihood: Likelihood, rows: Block, effects: Effects, unit: float) -> None:
        self.likelihood = likelihood
        self.rows = rows
        self.effects = effects
        self.unit = unit
        self.values = np.zeros(effects.count)
        self._params = np.zeros(0)
        # The derivatives of the fixed effects with respect to the parameters.
        self.rates = np.zeros((0, effects.count))

    def _with(self, values: Array) -> Block:
        offset = self.effects.times(values)
        return self.rows._replace(
            offset=offset if self.rows.offset is None else offset + self.rows.offset
        )

    def start(self, response: str, shapes: tuple[float, ...] | None = None) -> Array:
        """Starting values: least squares on the link scale, or the largest factor's group means."""
        rows = self.rows
        effects = self.effects
        weights = rows.weigh(np.ones(len(rows.y)))
        target = linked_response(self.likelihood, rows)
        # The fixed effects are already partialled out of x.
        beta = least_squares(rows.x, target, rows.weights)
        means = np.zeros(effects.count)
        means[: effects.groups] = effects.group_sums(weights * target) / effects.group_sums(weights)
        guesses = [(beta, effects.partial(target, weights)[1]), (0 * beta, means)]
        blocks = ((slopes, self._with(values)) for slopes, values in guesses)
        self._params, position = first_valid_start(self.likelihood, blocks, response, shapes)
        self.values = guesses[position][1]
        self.rates = np.zeros((len(self._params), effects.count))
        return self._params

    def restart(self, params: Array) -> Totals:
        """Evaluate `totals` at any parameters, starting the fixed effects from least squares."""
        rows = self.rows
        rest = linked_response(self.likelihood, rows) - rows.x @ params[: rows.x.shape[1]]
        self.values = self.effects.partial(rest, rows.weigh(np.ones(len(rest))))[1]
        self._params = params
        self.rates = np.zeros((len(params), self.effects.count))
        return self.totals(params)

    def _best_effects(self, params: Array, values: Array) -> Array | None:
        """Newton's method for the fixed effects alone; None if it finds no maximum."""
        effects = self.effects
        table = self.likelihood.along_mode(params, self._with(values))
        for _ in range(_MOST_STEPS):
            total = table[0].sum()
            slope = table[1]
            curvature = -table[2]
            if not np.isfinite(total + curvature.sum()):
                return None
            gradient = effects.sums(slope)
            step = effects.solver(curvature)(gradient)
            # The log-likelihood is not concave here.
            if (effects.sums(curvature) <= 0).any() or gradient @ step < 0:
                step = effects.solver(np.abs(curvature))(gradient)
            longest = np.abs(step).max() / self.unit
            if longest < _SETTLED:
                return values + step
            step /= max(longest / 2, 1)
            for _ in range(MOST_SHRINKS):
                table = self.likelihood.along_mode(params, self._with(values + step))
                if table[0].sum() >= total - ROUNDING * (len(slope) + abs(total)):
                    break
                step *= SHRINK
            values = values + step
        return None

    @np.errstate(all="ignore")
    def totals(self, params: Array) -> Totals:
        """The value, gradient and Hessian of the profile log-likelihood."""
        guess = self.values + (params - self._params) @ self.rates
        values = self._best_effects(params, guess)
        rows = self._with(guess if values is None else values)
        totals = self.likelihood.totals(params, rows)
        if values is None or not np.isfinite(totals.value):
            return totals._replace(value=-np.inf)
        table = self.likelihood.along_mode(params, rows)
        mixed = self.effects.sums(self.likelihood.by_parameter(table[2:], rows))
        self.rates = self.effects.solver(-table[2])(mixed)
        self._params = params.copy()
        self.values = values
        return totals._replace(hessian=totals.hessian + self.rates @ mixed.T)

    def along_mode(self) -> Array:
        """`Likelihood.along_mode`, at the parameters of the last `totals`."""
        return self.likelihood.along_mode(self._params, self._with(self.values))

    def scores(self) -> Array:
        """Each observation's weighted score, at the parameters of the last call to `totals`."""
        rows = self._with(self.values)
        scores = self.effects.times(self.rates) * self.along_mode()[1]
        for span in row_blocks(len(rows.y)):
            scores[:, span] += self.likelihood.scores(self._params, rows.take(span)).T
        return scores.T


def maximize_profile(
    profile: ProfileLikelihood, response: str, start: Array | None, maxiter: int
) -> Optimum:
    """Maximise from `start` or the family's starting values, leaving `profile` near the result."""
    likelihood = profile.likelihood
    ends = {}  # The state of `profile` at the end of each run.

    def run(shapes: tuple[float, ...] | None) -> Optimum:
        rough = profile.start(response, shapes)
        first = rough if start is None else start
        optimum = fit_totals(likelihood, profile.totals, response, first, maxiter)
        ends[optimum.params.tobytes()] = dict(vars(profile))
        return optimum

    best = best_start(likelihood, profile.rows, run) if start is None else run(None)
    vars(profile).update(ends[best.params.tobytes()])
    return best
