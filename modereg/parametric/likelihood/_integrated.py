"""The likelihood with a normal random intercept, by adaptive Gauss-Hermite quadrature.

A group's likelihood is the integral over a standard normal z of ``prod_i f(y_i | eta_i + sd z)``.
The nodes are centred on the posterior mode of z, and scaled by its curvature (Liu and Pierce 1994).
At fixed nodes the integral is a finite mixture, in which z is a regressor with the coefficient sd.
So the score is the posterior mean of the conditional score, and the Hessian is the posterior mean
of the conditional Hessian plus the posterior variance of that score (Louis 1982).

Where a group's data say more about its intercept than the prior does, those two terms nearly
cancel, which magnifies the quadrature's error. Such a group is *centred* (Papaspiliopoulos, Roberts
and Skold 2007): its nodes are held fixed in the group's mean linear predictor, and not in z. The
group's means of the regressors, and sd, then enter through the normal density alone.

The parameters are sd and then those of the `Likelihood`. The sign of sd has no effect, so zero is
an interior point for the solver.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from ..._typing import Array
from ...numerics._linalg import BLOCK_ROWS
from ...numerics._special import LOG_ROOT_2PI
from ...optimize._newton import SHRINK
from ._likelihood import Block, Likelihood, Totals

_MOST_STEPS = 60
_CENTRED = 1e-3  # In posterior standard deviations. The quadrature hardly depends on its centre.
# The nodes stay where they are while the parameters move less than this, in the sampling errors of
# one group's intercept. Near the maximum, the value and its derivatives then agree exactly.
_NEARBY = 0.02


class Posterior(NamedTuple):
    """The log-likelihood of each group, and the posterior distribution of its z."""

    values: Array  # Unweighted, as are the scores.
    scores: Array  # A row for each group.
    nodes: Array  # A row for each group.
    probabilities: Array
    rates: Array  # The derivatives of the posterior mean in the parameters.

    @property
    def mean(self) -> Array:
        return np.vecdot(self.probabilities, self.nodes)

    @property
    def variance(self) -> Array:
        return np.vecdot(self.probabilities, (self.nodes - self.mean[:, None]) ** 2)


class IntegratedLikelihood:
    """The likelihood of `rows`, whose groups have the consecutive `codes`. sd is in `unit`s."""

    def __init__(
        self, likelihood: Likelihood, rows: Block, codes: Array, unit: float, nodes: int
    ) -> None:
        order = np.argsort(codes, kind="stable")
        self.likelihood, self.unit, self.nodes = likelihood, unit, nodes
        self.rows = rows.take(order)._replace(weights=None)
        self.sizes = np.bincount(codes)
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.weights = rows.weigh(np.ones(len(codes)))[order[self.starts]]
        self.means = np.add.reduceat(self.rows.x, self.starts) / self.sizes[:, None]
        self.centres = np.zeros(len(self.sizes))
        self.spreads = np.ones(len(self.sizes))
        self.information = np.zeros(len(self.sizes))  # On each group's intercept.
        self.nearby = _NEARBY
        self._adapted_at: Array | None = None

    def reset(self) -> None:
        """Place the nodes afresh at the next evaluation, as after a change in the sign of sd."""
        self.centres, self._adapted_at = np.zeros(len(self.sizes)), None

    @contextmanager
    def fixed_nodes(self) -> Iterator[None]:
        """Keep the nodes in place, so that the value is a smooth function of the parameters."""
        self.nearby = np.inf
        try:
            yield
        finally:
            self.nearby = _NEARBY

    def _known(self, params: Array, rows: Block) -> tuple[Array, Block]:
        """The further parameters, and the rows with the mode's linear predictor as their offset."""
        k = rows.x.shape[1]
        linear = rows.x @ params[1 : 1 + k] + (0 if rows.offset is None else rows.offset)
        return params[1 + k :], rows._replace(x=rows.x[:, :0], offset=linear)

    @np.errstate(all="ignore")
    def _adapt(self, params: Array) -> None:
        """Find each posterior mode by Newton's method, shortening the steps that overshoot."""
        sd = params[0] * self.unit
        rest, known = self._known(params, self.rows)

        def at(z: Array) -> Array:
            rows = known._replace(offset=known.offset + sd * np.repeat(z, self.sizes))
            table = np.add.reduceat(self.likelihood.along_mode(rest, rows)[:3], self.starts, axis=1)
            table[0] = np.where(np.isfinite(table.sum(axis=0)), table[0] - z**2 / 2, -np.inf)
            return table

        z, table = self.centres, at(self.centres)
        if np.isinf(table[0]).any():
            z = np.where(np.isinf(table[0]), 0, z)
            table = at(z)
        lengths = np.ones(len(z))
        for _ in range(_MOST_STEPS):
            # Where the density is not log-concave, the prior's curvature stands in.
            curvature = 1 + sd**2 * np.maximum(np.nan_to_num(-table[2]), 0)
            step = lengths * np.clip(np.nan_to_num(sd * table[1] - z) / curvature, -3, 3)
            if np.abs(step * np.sqrt(curvature)).max() < _CENTRED:
                break
            trial = at(z + step)
            is_better = trial[0] >= table[0] - 1e-9
            z, table = np.where(is_better, z + step, z), np.where(is_better, trial, table)
            lengths = np.where(is_better, 1, lengths * SHRINK)
        self.centres, self.spreads = z + step, curvature**-0.5
        self.information = np.maximum(np.nan_to_num(-table[2]), 0)
        self._adapted_at = params.copy()

    @np.errstate(all="ignore")
    def _of_groups(self, params: Array, groups: slice) -> tuple[Totals, Posterior]:
        likelihood, sizes, weights = self.likelihood, self.sizes[groups], self.weights[groups]
        first_row = self.starts[groups][0]
        starts = self.starts[groups] - first_row
        rows = self.rows.take(slice(first_row, first_row + sizes.sum()))
        rest, known = self._known(params, rows)
        points, masses = hermegauss(self.nodes)
        z = self.centres[groups] + points[:, None] * self.spreads[groups]

        assert self._adapted_at is not None
        k, sd, sd_before = rows.x.shape[1], params[0] * self.unit, self._adapted_at[0] * self.unit
        is_centred = sd_before**2 * self.information[groups] > 1
        means = self.means[groups] * is_centred[:, None]
        inverse_sd = np.where(is_centred, 1 / sd, 0)
        stretch = np.where(is_centred, sd_before / sd, 1)
        z = z * stretch - means @ (params - self._adapted_at)[1 : 1 + k] * inverse_sd
        spreads = self.spreads[groups] * np.abs(stretch)
        rows = rows._replace(x=rows.x - np.repeat(means, sizes, axis=0))
        # The random intercept per unit of the parameter sd, for each node and observation.
        regressor = self.unit * np.repeat(z, sizes, axis=1)

        tables = []
        for shift in params[0] * regressor:
            terms, _ = likelihood.terms(rest, known._replace(offset=known.offset + shift))
            tables.append(np.broadcast_arrays(terms.value, *terms.first, *terms.second))
        table = np.array(tables)
        is_invalid = ~np.isfinite(table.sum(axis=1))  # Such as a negative mode.
        table.transpose(0, 2, 1)[is_invalid] = 0
        table[:, 0][is_invalid] = -np.inf
        count = len(terms.first)
        firsts, seconds = table[:, 1 : 1 + count], table[:, 1 + count :]

        logs = np.add.reduceat(table[:, 0], starts, axis=1) - z**2 / 2 - LOG_ROOT_2PI
        logs += (np.log(masses) + points**2 / 2)[:, None] + np.log(spreads)
        values = special.logsumexp(logs, axis=0)
        probabilities = np.exp(logs - values)

        central = known._replace(offset=known.offset + params[0] * regressor[self.nodes // 2])
        regressor *= np.repeat(~is_centred, sizes)

        def summed(factor: Array, first: Array) -> Array:
            parts = np.vstack([factor * first[0], likelihood.by_parameter(first, rows)])
            return np.add.reduceat(parts, starts, axis=1)

        at_nodes = np.array(list(map(summed, regressor, firsts)))
        at_nodes[:, 0] += self.unit * (z**2 - 1) * inverse_sd
        at_nodes[:, 1 : 1 + k] += (z * inverse_sd)[:, None] * means.T
        scores = np.einsum("kg,kpg->pg", probabilities, at_nodes)
        deviations = at_nodes - scores
        hessian = np.sum([(d * p * weights) @ d.T for d, p in zip(deviations, probabilities)], 0)

        shares = np.repeat(probabilities * weights, sizes, axis=1)
        hessian[1:, 1:] += likelihood.hessian(np.einsum("kn,kqn->qn", shares, seconds), rows)
        with_sd = np.einsum("kn,kqn->qn", shares * regressor, seconds[:, :count])
        mixed = likelihood.by_parameter(with_sd, rows).sum(axis=1)
        # The normal density's part, for the centred groups.
        mean, mean_square = (probabilities * z).sum(axis=0), (probabilities * z**2).sum(axis=0)
        precisions = weights * inverse_sd**2
        mixed[:k] -= 2 * self.unit * (precisions * mean) @ means
        hessian[1 : 1 + k, 1 : 1 + k] -= (precisions * means.T) @ means
        hessian[0, 0] += self.unit**2 * precisions @ (1 - 3 * mean_square)
        hessian[0, 1:] += mixed
        hessian[1:, 0] += mixed
        hessian[0, 0] += np.sum(shares * regressor**2 * seconds[:, 0])

        value = weights @ values if np.isfinite(values.sum() + hessian.sum()) else -np.inf
        extremes = likelihood.extremes(rest, central, likelihood.row_parameters(rest, central))
        totals = Totals(weights @ sizes, float(value), scores @ weights, hessian, 0.0, *extremes)
        rates = np.einsum("kg,kpg->gp", probabilities * z, deviations)
        rates[:, : 1 + k] -= np.column_stack([self.unit * mean, means]) * inverse_sd[:, None]
        return totals, Posterior(values, scores.T, z.T, probabilities.T, rates)

    def evaluate(self, params: Array) -> tuple[Totals, Posterior]:
        """The sums over the groups, and each group's part in them."""
        reach = max(self.unit * np.sqrt(self.information.max()), 1)
        before = self._adapted_at
        if before is None or np.abs(params - before).max() * reach > self.nearby:
            self._adapt(params)
        # Blocks of whole groups keep the arrays small.
        edges = np.unique(self.starts * self.nodes // (4 * BLOCK_ROWS), return_index=True)[1]
        spans = map(slice, edges, [*edges[1:], len(self.sizes)])
        totals, posteriors = zip(*(self._of_groups(params, span) for span in spans))
        return Totals.add(totals), Posterior(*map(np.concatenate, zip(*posteriors)))

    def totals(self, params: Array) -> Totals:
        return self.evaluate(params)[0]
