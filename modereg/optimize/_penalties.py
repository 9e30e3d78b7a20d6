"""Choose the penalties of smooth terms from the data, for any smooth objective.

The estimate maximises ``objective(b) - sum_j lambda_j b' S_j b / 2``. Write H for minus the Hessian
of the objective, M for the variance of its gradient, and ``A = H + sum_j lambda_j S_j``. Each
lambda solves the equation of Fellner and Schall (Wood and Fasiolo 2017)::

    lambda_j b' S_j b = c_j edf_j,

where edf counts the effective degrees of freedom of the curve's penalised coefficients. With c = 1,
this is restricted maximum likelihood (REML) for a quadratic log-likelihood. The dispersion::

    c_j = trace(S_j A^-1 M A^-1) / trace(S_j A^-1 H A^-1)

keeps the equation unbiased if M differs from H. It does with sampling weights, with dependent
observations, with a misspecified family, and for a loss that is no log-likelihood.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._typing import Array
from ..numerics._linalg import cross, invert

# The largest change in a log lambda, and in a curve's effective degrees of freedom, at convergence.
# The sampling error of either is about one. A pilot fit has the second tolerance.
_SETTLED = 0.03
ROUGHLY = 0.5
_MOST_ROUNDS = 40
_UNDAMPED = 8  # Rounds. A cycle that lasts longer is ended by ever shorter steps.
_MOST_UPDATES = 60
_LARGEST_STEP = 2.0  # In log lambda.
_FLATTEST = 0.1  # Where the equation is flat, Newton's step is at most ten Fellner-Schall steps.
# The limits of a penalty, relative to the information: the smoothest curved function is then shrunk
# to nothing, and the roughest is left as it is.
_HEAVIEST = 1e4
_LIGHTEST = 1e-3


class Penalised(Protocol):
    """A curve: the positions of its coefficients, and the diagonal of its S, led by a zero."""

    @property
    def columns(self) -> Array: ...

    @property
    def roughness(self) -> Array: ...


class Expansion(NamedTuple):
    """The objective, without its penalty, to second order around `params`."""

    params: Array
    gradient: Array
    information: Array  # H.
    meat: Array  # M for independent observations.
    dependent: Array | None = None  # M under any dependence between them.
    units: float = np.inf  # The number of clusters that `dependent` is estimated from.


# Adds `dependent` to an expansion, given the scores of any slice of the observations.
Dependence = Callable[[Expansion, Callable[[slice], Array]], Expansion]


class Shrinkage(NamedTuple):
    """The penalised maximum of an `Expansion`."""

    params: Array
    penalty: Array  # The diagonal of ``sum_j lambda_j S_j``.
    inverse: Array  # Of A.
    hat: Array  # A^-1 H. Its diagonal holds each coefficient's effective degrees of freedom.
    dispersion: Array  # The c of each coefficient's curve.


def smoothing_bias(curves: Sequence[Penalised], local: Expansion, fit: Shrinkage) -> Array:
    """The mean squared smoothing bias, under the prior that the penalty implies (Wahba 1983).

    The penalty is an estimate. The data cannot tell a straight line from a bend of one standard
    error, so a bend of that size is added to the prior. It matters only for a nearly straight fit.
    The prior is the same all along a curve, so it misses the bias at a sharp peak. The square of
    the estimated bias is added for that.
    """
    widened = fit.dispersion * fit.penalty
    for curve in curves:
        bend = curve.columns[1]
        widened[curve.columns] *= 1 + fit.penalty[bend] / abs(local.information[bend, bend])
    estimated = fit.inverse @ (fit.penalty * fit.params)
    return fit.inverse * widened @ fit.inverse + np.outer(estimated, estimated)


def penalised(
    params: Array, value: float, gradient: Array, hessian: Array, penalty: Array
) -> tuple[float, Array, Array]:
    """Subtract the penalty from an objective's value, gradient and Hessian."""
    return value - penalty @ params**2 / 2, gradient - penalty * params, hessian - np.diag(penalty)


def _concave(local: Expansion) -> Expansion:
    """The expansion with the signs of any negative eigenvalues of H reversed."""
    try:
        np.linalg.cholesky(local.information)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(local.information)
        values = np.maximum(np.abs(values), 1e-10 * values[-1])  # The floor keeps A invertible.
        return local._replace(information=vectors * values @ vectors.T)
    return local


class _Equations:
    """The Fellner-Schall equations of some curves, in the logs of their lambdas."""

    def __init__(self, curves: Sequence[Penalised], first: Expansion) -> None:
        self.roughness = np.zeros((len(curves), len(first.params)))
        for row, curve in zip(self.roughness, curves):
            row[curve.columns] = curve.roughness
        self.members = (self.roughness > 0) * 1.0
        information = self.members @ first.information.diagonal() / self.members.sum(axis=1)
        self.lowest = np.log(_LIGHTEST * information / self.roughness.max(axis=1))
        self.highest = np.log(_HEAVIEST * information)
        # A search from a rough curve finds fine detail, at which one from a line can stop short.
        self.start = np.log(
            information / [own.roughness[len(own.columns) * 3 // 4] for own in curves]
        )

    def shrinkage(self, local: Expansion, logs: Array) -> Shrinkage:
        penalty = np.exp(logs) @ self.roughness
        inverse = invert(local.information + np.diag(penalty), "The information matrix")
        params = local.params + inverse @ (local.gradient - penalty * local.params)
        hat = inverse @ local.information

        def trace(product: Array) -> Array:
            return self.members @ (penalty * np.einsum("ij,ij->i", product, inverse))

        independent = trace(inverse @ local.meat)
        variance = independent
        if local.dependent is not None:
            # A curve through the clusters' means leaves no trace of their correlation. So the
            # excess is scaled up, for the degrees of freedom that the curve takes from them.
            excess = np.maximum(trace(inverse @ local.dependent) - independent, 0)
            left = 1 - (1 + self.members @ hat.diagonal()) / local.units
            variance = independent + excess / np.maximum(left, 1 / 3)
        return Shrinkage(params, penalty, inverse, hat, (variance / trace(hat)) @ self.members)

    def edf(self, fit: Shrinkage) -> Array:
        return self.members @ fit.hat.diagonal()

    def _step(self, fit: Shrinkage) -> Array:
        """Newton's step for each equation by itself, with both of its sides in logs."""
        edf = self.edf(fit)
        pulls = self.members * fit.penalty * fit.params
        roughness = np.maximum(pulls @ fit.params, 1e-300)
        dispersion = self.members @ fit.dispersion / self.members.sum(axis=1)
        excess = np.log(np.maximum(dispersion * edf, 1e-300) / roughness)

        weights = self.members * fit.penalty
        edf_rate = np.vecdot(weights @ fit.inverse**2, weights) - weights @ fit.inverse.diagonal()
        roughness_rate = roughness - 2 * np.vecdot(pulls @ fit.inverse, pulls)
        return excess / np.maximum(roughness_rate / roughness - edf_rate / edf, _FLATTEST)

    def solve(self, local: Expansion, logs: Array, tolerance: float) -> Array:
        """Solve the equations for one expansion. A step that reverses is halved from then on."""
        reach = np.full(len(logs), _LARGEST_STEP)
        last = np.zeros(len(logs))
        for _ in range(_MOST_UPDATES):
            step = self._step(self.shrinkage(local, logs))
            reach = np.where(
                step * last < 0, np.abs(last) / 2, np.minimum(2 * reach, _LARGEST_STEP)
            )
            moved = np.clip(logs + np.clip(step, -reach, reach), self.lowest, self.highest)
            last, logs = moved - logs, moved
            if np.abs(last).max() < tolerance:
                break
        return logs


def choose_penalties(
    curves: Sequence[Penalised],
    first: Expansion,
    maximum: Callable[[Array, Array], Expansion],
    tolerance: float = _SETTLED,
) -> Shrinkage:
    """Alternate between the penalties and the estimate, as in Gu's (1992) performance iteration.

    `first` is the expansion at a fit with a few degrees of freedom for each curve.
    ``maximum(penalty, start)`` gives the expansion at or near the penalised maximum.
    """
    local = _concave(first)
    equations = _Equations(curves, local)
    # The first expansion can be far from the maximum, so it is not trusted with a rougher curve.
    logs = np.maximum(equations.solve(local, equations.start, ROUGHLY), equations.start)
    fit = equations.shrinkage(local, logs)
    for number in range(_MOST_ROUNDS):
        local = _concave(maximum(fit.penalty, fit.params))
        before = equations.edf(fit)
        logs = logs + (equations.solve(local, logs, tolerance) - logs) / max(number - _UNDAMPED, 1)
        fit = equations.shrinkage(local, logs)
        if np.abs(equations.edf(fit) - before).max() < tolerance:
            break
    return fit


def shrinkage_at(curves: Sequence[Penalised], local: Expansion, penalty: Array) -> Shrinkage:
    """The `Shrinkage` of another expansion, under a penalty that has been chosen."""
    local = _concave(local)
    logs = np.log([penalty[curve.columns[1]] for curve in curves])
    return _Equations(curves, local).shrinkage(local, logs)._replace(params=local.params)


class SmoothLeastSquares:
    """Pilot fits by penalised least squares, for responses that are taken to be homoskedastic."""

    def __init__(
        self, curves: Sequence[Penalised], x: Array, weights: Array, dependence: Dependence
    ) -> None:
        self.curves, self.x, self.weights, self.dependence = curves, x, weights, dependence
        self.information = cross(x, weights)
        self.squares = cross(x, weights**2) if np.ptp(weights) else self.information
        # The coefficients of a constant. The other regressors are whitened, and span it.
        self.constant = weights @ x / len(x)
        self.constant[np.concatenate([curve.columns for curve in curves])] = 0

    def __call__(self, y: Array) -> Shrinkage:
        total = (self.weights * y) @ self.x

        def at(params: Array) -> Expansion:
            resid = y - self.x @ params
            scores = self.weights * resid
            meat = self.squares * (scores @ resid / len(y))
            local = Expansion(params, total - self.information @ params, self.information, meat)
            return self.dependence(local, lambda rows: self.x[rows] * scores[rows, None])

        first = at(self.constant * (self.weights @ y / len(y)))
        return choose_penalties(self.curves, first, lambda _, params: at(params), ROUGHLY)
