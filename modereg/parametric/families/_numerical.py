"""Numerical quantiles and a SciPy distribution, from a positive family's density and tails."""

from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from ..._typing import Array
from ...numerics._special import LOG_ROOT_2PI
from ._family import Family

_MOST_STEPS = 100  # Newton's method takes about six, and bisection alone would take sixty.
_SETTLED = 1e-10  # In normal scores.


def normal_scores(family: Family, y: Array, params: list[Any]) -> Array:
    """``ndtri(F(y))``, computed for accuracy from the tail on each value's side of the mode."""
    above = family.location(y)[0] > params[0]
    scores = np.empty(len(y))
    for upper, rows in ((True, above), (False, ~above)):
        own = [value[rows] if np.ndim(value) else value for value in params]
        scores[rows] = special.ndtri(np.clip(family.tail(y[rows], upper, *own), 0, 1))
    return np.where(above, -scores, scores)


@np.errstate(all="ignore")
def _log_quantiles(family: Family, scores: Array, params: list[Any]) -> Array:
    """The logs of the values with these normal scores, for a mode of one.

    The normal scores are nearly linear in those logs, so Newton's method converges quickly. A step
    that leaves the bracket is replaced by bisection.
    """
    logs = np.zeros(len(scores))
    low = np.full(len(scores), -np.inf)
    high = np.full(len(scores), np.inf)
    rows = np.arange(len(scores))
    for _ in range(_MOST_STEPS):
        own = [0.0, *(value[rows] if np.ndim(value) else value for value in params)]
        u = logs[rows]
        found = normal_scores(family, np.exp(u), own)
        gap = scores[rows] - found
        low[rows] = np.where(gap > 0, u, low[rows])
        high[rows] = np.where(gap > 0, high[rows], u)
        slope = np.exp(family.logpdf_value(np.exp(u), *own) + u + found**2 / 2 + LOG_ROOT_2PI)
        # Limits the step where the distribution function is flat.
        reach = 2 * np.abs(u) + 3 * family.width(own[1])
        moved = u + np.clip(gap / slope, -reach, reach)
        inside = (low[rows] <= moved) & (moved <= high[rows])
        logs[rows] = np.where(inside, moved, (low[rows] + high[rows]) / 2)
        rows = rows[np.abs(gap) > _SETTLED]
        if not len(rows):
            break
    return logs


class NumericalDistribution(stats.rv_continuous):
    """The SciPy distribution of `family` with mode one, in terms of log phi and the shapes."""

    family: ClassVar[Family]

    def _argcheck(self, *params: Array) -> Array:
        return np.isfinite(sum(params))

    def _by_rows(self, task: Any, x: Array, params: tuple[Array, ...]) -> Array:
        """Apply `task` to flat arrays. For speed, a constant parameter becomes a scalar."""
        x, *spread = np.broadcast_arrays(x, *params)
        flat = [p.flat[0] if p.size and np.ptp(p) == 0 else p.ravel() for p in spread]
        with np.errstate(all="ignore"):
            return np.reshape(task(x.ravel(), flat), x.shape)

    def _logpdf(self, x: Array, *params: Array) -> Array:
        values = self._by_rows(lambda y, own: self.family.logpdf_value(y, 0.0, *own), x, params)
        return np.where(np.isnan(values), -np.inf, values)

    def _pdf(self, x: Array, *params: Array) -> Array:
        return np.exp(self._logpdf(x, *params))

    def _cdf(self, x: Array, *params: Array) -> Array:
        return self._by_rows(lambda y, own: self.family.tail(y, False, 0.0, *own), x, params)

    def _sf(self, x: Array, *params: Array) -> Array:
        return self._by_rows(lambda y, own: self.family.tail(y, True, 0.0, *own), x, params)

    def _quantiles(self, scores: Array, params: tuple[Array, ...]) -> Array:
        return np.exp(
            self._by_rows(lambda z, own: _log_quantiles(self.family, z, own), scores, params)
        )

    def _ppf(self, q: Array, *params: Array) -> Array:
        return self._quantiles(special.ndtri(q), params)

    def _isf(self, q: Array, *params: Array) -> Array:
        return self._quantiles(-special.ndtri(q), params)
