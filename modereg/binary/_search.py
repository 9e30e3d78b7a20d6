"""The smoothed losses of a binary quantile, a pilot logit, and the search that starts from it.

An observation's "label" is tau if its outcome is 1 and ``tau - 1`` if it is 0. The absolute value
of the label is the observation's weight in the loss. It does not depend on the coefficients, so no
iterative reweighting is needed.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from .._errors import DataError, FitError, listing
from .._typing import Array
from ..data._sample import whitener
from ..numerics._linalg import cross, fitted_errors, rotate
from ..numerics._statistics import effective_rows
from ..optimize._newton import maximize
from ..optimize._peaks import IndexProblem, LocalMaxima, search, thinned
from ..storage._tagged import tagged_tuple


def _density(z: Array) -> Array:
    """The normal density, bounded below beyond 24 bandwidths to avoid underflow."""
    return np.exp(np.maximum(-0.5 * z * z, -300)) * (2 * np.pi) ** -0.5


def slaws(z: Array, labels: Array) -> tuple[Array, Array, Array]:
    """Minus ``w (y - Phi(z))**2`` (Aristodemou and Yu, equation 11), and two derivatives."""
    density = _density(z)
    miss = (labels > 0) - special.ndtr(z)
    weighted = np.abs(labels) * miss
    rate = 2 * density
    first = weighted * rate
    return -weighted * miss, first, -z * first - np.abs(labels) * rate * density


def sms(z: Array, labels: Array) -> tuple[Array, Array, Array]:
    """Minus ``w |y - Phi(z)|``: the smoothed score of Kordas (2006) minus a constant."""
    first = labels * _density(z)
    return labels * special.ndtr(z) - np.maximum(labels, 0), first, -z * first


TERMS = {"slaws": slaws, "sms": sms}
METHODS = (*TERMS, "score")

# Multiples of the bandwidth, and the weights that cancel a bias of order h (slaws) or h^2 (sms).
JACKKNIFE = {"slaws": {1: 2.0, 2: -1.0}, "sms": {2: 9 / 5, 3: -4 / 5}}


class SeparationError(FitError):
    """A linear index predicts every outcome."""


def _logit(y: Array, x: Array, weights: Array) -> tuple[Array, bool]:
    """The logit coefficients, and whether they classify every observation correctly."""
    signs = 2 * y - 1
    separated = False

    def objective(params: Array) -> tuple[float, Array, Array]:
        nonlocal separated
        margin = signs * (x @ params)
        separated = separated or bool((margin > 0).all())
        miss = special.expit(-margin)
        gradient = (weights * signs * miss) @ x
        return weights @ special.log_expit(margin), gradient, -cross(x, weights * miss * (1 - miss))

    # The log-likelihood is concave, so steps need no cap. Starting values need not converge.
    params = maximize(objective, np.zeros(x.shape[1]), 40, lambda: separated, max_step=1e6).params
    return params, separated


def pilot_coefficients(y: Array, x: Array, last: Array, weights: Array, response: str) -> Array:
    """The logit coefficients on `x` and then `last`. The weights add up to one."""
    for rows in (thinned(len(y)), slice(None)):
        design = np.column_stack([x[rows], last[rows]])
        params, separated = _logit(y[rows], design, weights[rows] / weights[rows].sum())
        if not separated:
            return params
    raise SeparationError(
        "Perfect separation: a linear index of the regressors predicts every value of "
        f"{response!r}, so the coefficients are not identified at any quantile. Check for a "
        "regressor that is a function of the outcome."
    )


EVIDENT = 2.58  # The two-sided 1% point of the normal distribution.
# Minimum number of distinct values. It excludes dummies, small counts and 0-10 scales.
_CONTINUOUS = 12


def _distinct_values(column: Array) -> int:
    early = len(np.unique(column[:1000]))
    return early if early >= _CONTINUOUS else len(np.unique(column))


def is_continuous(column: Array) -> bool:
    return _distinct_values(column) >= _CONTINUOUS


def mass_point(column: Array, weights: Array | None) -> float:
    """The share of the most common value minus that of the next. Rounding leaves this small."""
    _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
    masses = np.bincount(codes, weights)
    *_, second, first = np.sort(np.append(masses[counts > 1], [0, 0]))
    return float((first - second) / masses.sum())


def choose_normalized(x: Array, names: list[str], normalize: Any) -> int:
    """The position of the regressor whose coefficient is fixed: by default the last continuous."""
    need = f"at least {_CONTINUOUS} distinct values"
    if normalize is None:
        for j in reversed(range(len(names))):
            if is_continuous(x[:, j]):
                return j
        raise DataError(
            f"Binary quantile regression needs a continuous regressor (with {need}) to fix its "
            f"scale, and none of {listing(names)} is one. Use a logit or probit model."
        )
    if isinstance(normalize, int | np.integer) and -len(names) <= normalize < len(names):
        normalize = names[normalize]
    if normalize not in names:
        raise DataError(
            f"normalize={normalize!r} is not one of the regressors {listing(names, 20)}."
        )
    count = _distinct_values(x[:, names.index(normalize)])
    if count < _CONTINUOUS:
        raise DataError(
            f"The normalised regressor {normalize!r} is discrete ({count} distinct values). The "
            f"coefficients are identified only if it is continuous, with {need}. Set normalize to "
            "a continuous regressor."
        )
    return names.index(normalize)


@dataclass
class WhitenedDesign:
    """The design matrix, reparametrised so that the index is ``sign * special + free @ theta``.

    `free` holds the other regressors, whitened, and `special` is the residual from regressing the
    normalised regressor on them. Theta is therefore invariant to the location and scale of the
    regressors.
    """

    free: Array
    special: Array
    transform: Array  # From theta to all the coefficients, apart from `origin`.
    origin: Array  # The coefficients that give the index `special`.
    weights: Array  # They add up to one.
    names: list[str]

    @classmethod
    def of(
        cls, x: Array, weights: Array | None, names: list[str], position: int
    ) -> "WhitenedDesign":
        order = [*(j for j in range(len(names)) if j != position), position]
        full = np.empty((len(names), len(names)))
        full[order] = whitener(x[:, order], weights, [names[j] for j in order])
        origin = full[:, -1] / full[position, -1]
        shares = np.full(len(x), 1 / len(x)) if weights is None else weights / weights.sum()
        return cls(rotate(x, full[:, :-1]), x @ origin, full[:, :-1], origin, shares, names)

    @property
    def scale(self) -> float:
        """The root mean square of `special`."""
        return float(np.sqrt(self.weights @ self.special**2))

    def whitened(self, rows: Array | slice) -> Array:
        """The regressors scaled to mean square one: those in `free`, and then `special`."""
        return np.column_stack([self.free[rows], self.special[rows] / self.scale])

    def times(self, basis: Array) -> Array:
        """The whitened design times a matrix, without a copy of the design."""
        product = rotate(self.free, basis[:-1])
        for column, loading in zip(product.T, basis[-1] / self.scale):
            column += loading * self.special
        return product

    def unwhitener(self) -> Array:
        """The map from coefficients of `whitened` to those of the original regressors."""
        return np.column_stack([self.transform, self.origin / self.scale])

    def problem(self, y: Array, tau: float, sign: int, method: str) -> IndexProblem:
        return IndexProblem(
            TERMS[method], self.free, sign * self.special, y - 1 + tau, self.weights
        )

    def coefficients(self, theta: Array, sign: int) -> Array:
        return theta @ self.transform.T + sign * self.origin

    def effect(self, y: Array) -> float:
        """The robust z statistic of the normalised regressor in a linear probability model."""
        weighted = self.weights * self.special
        slope = weighted @ y / self.scale**2
        resid = y - self.free @ ((self.weights * y) @ self.free) - slope * self.special
        return float(weighted @ y / max(np.linalg.norm(weighted * resid), 1e-300))

    def logit_z(self, y: Array, logit: Array) -> Array:
        """The z statistic of each regressor in the pilot logit, which skewness does not weaken."""
        rows = thinned(len(y))
        x = self.whitened(rows)
        probability = special.expit(x @ logit)
        weights = self.weights[rows] / self.weights[rows].sum()
        bread = np.linalg.pinv(cross(x, weights * probability * (1 - probability)), hermitian=True)
        meat = cross(x, (weights * (y[rows] - probability)) ** 2)
        to_user = self.unwhitener()
        return to_user @ logit / np.maximum(fitted_errors(to_user @ bread, meat), 1e-300)

    def counts_near(self, theta: Array, sign: int, h: float) -> Array:
        """Each observation's contribution to the effective sample size near the boundary."""
        index = self.free @ theta + sign * self.special
        return effective_rows(len(index), self.weights) * self.weights * nearness(index / h)

    def least_variation(self, counts: Array) -> float:
        """The smallest eigenvalue of the weighted X'X, as a number of typical observations."""
        return float(np.linalg.eigvalsh(cross(self.free, counts))[0])

    def why_not_identified(self, theta: Array, sign: int, h: float) -> str | None:
        """The reason that the coefficients are not identified at `theta`, or None if they are."""
        index = self.free @ theta + sign * self.special
        k = len(theta)
        n = effective_rows(len(index), self.weights)
        smaller = n * min(self.weights @ (index >= 0), self.weights @ (index < 0))
        # Require two observations per coefficient, on each side of the boundary and near it.
        if smaller < max(2 * (k + 1), 10):
            return (
                f"only {smaller:.0f} of {len(index)} observations lie on one side of the fitted "
                "decision boundary. Use a tau nearer the share of zeros in the outcome"
            )
        near = self.weights * nearness(index / h)
        if n * near.sum() < 2 * (k + 1):
            return (
                f"only about {n * near.sum():.0f} observations lie within one bandwidth of the "
                "fitted decision boundary. Use a tau nearer the share of zeros in the outcome, a "
                "wider bandwidth or fewer regressors"
            )
        # The comparison is with the full sample, less any observations of high leverage. One remote
        # value would make all the others of its regressor look constant.
        leverages = self.weights * np.einsum("ij,ij->i", self.free, self.free)
        usual = cross(self.free, self.weights * (leverages < 0.5)) + 1e-12 * np.eye(k)
        values, vectors = linalg.eigh(cross(self.free, near) / near.sum(), usual)
        # A tiny eigenvalue indicates a direction in which the regressors hardly vary near the
        # boundary.
        if values[0] > 1e-3:
            return None
        direction = np.linalg.lstsq(self.transform.T, np.eye(k), rcond=None)[0]
        shares = np.abs(self.transform @ vectors[:, 0]) * np.linalg.norm(direction, axis=1)
        loose = [name for name, share in zip(self.names, shares) if share > 0.2 * shares.max()]
        return (
            f"the observations that would identify the coefficients of {listing(loose)} all lie "
            "far to one side of the fitted decision boundary (quasi-separation). Use another tau "
            "or fewer regressors"
        )


def nearness(distance: Array) -> Array:
    """The Gaussian kernel weight of an observation `distance` bandwidths from the boundary."""
    return np.exp(-0.5 * np.minimum(distance**2, 600))  # The cap avoids underflow.


def strongest_continuous(x: Array, y: Array, whitener: Array, names: list[str]) -> int:
    """The continuous regressor with the largest absolute t in a linear probability model."""
    sizes = np.abs(whitener @ (whitener.T @ (y @ x))) / np.linalg.norm(whitener, axis=1)
    ranked = (j for j in np.argsort(-sizes) if is_continuous(x[:, j]))
    best = next(ranked, None)
    # Without a continuous regressor, `choose_normalized` raises DataError.
    return choose_normalized(x, names, None) if best is None else int(best)


@tagged_tuple("binary options")
class BinaryOptions(NamedTuple):
    tau: float
    bandwidth: float
    method: str
    debias: bool
    inference: str

    @property
    def mix(self) -> dict[float, float]:
        """The bandwidths to fit at, and each fit's weight in the estimate."""
        multiples = JACKKNIFE[self.method] if self.debias else {1: 1.0}
        return {self.bandwidth * multiple: weight for multiple, weight in multiples.items()}


class PilotLogit(NamedTuple):
    """The design matrix and pilot logit estimates that the fits at all quantiles share."""

    design: WhitenedDesign
    y: Array
    logit: Array
    sign: int

    @property
    def logit_scale(self) -> float:
        """One unit of log-odds in the pilot logit, in the units of the normalised regressor."""
        # The floor keeps it finite when that regressor has no effect.
        return self.design.scale / max(abs(self.logit[-1]), 0.05)

    def search(self, options: BinaryOptions, effort: int) -> tuple[IndexProblem, list[LocalMaxima]]:
        """The criterion, and its maxima at each bandwidth of the settings."""
        design = self.design
        tau = options.tau
        problem = design.problem(self.y, tau, self.sign, options.method)
        logit_scale = self.logit_scale
        level = design.weights @ design.free
        # Start from the tau quantile and the median implied by the logit.
        starts = logit_scale * (self.logit[:-1] + np.outer([1, 0], special.logit(tau) * level))
        found = {h: search(problem, starts, h, 2 * logit_scale, effort) for h in options.mix}
        if options.method == "sms":
            found = {h: self._interior_first(peaks, h) for h, peaks in found.items()}
        return problem, list(found.values())

    def _interior_first(self, peaks: LocalMaxima, h: float) -> LocalMaxima:
        """Prefer an identified maximum, if its summed score is within one of the best.

        Scaling the free coefficients up undoes the smoothing, which by itself raises the score.
        The theory rules that out by bounding the coefficients.
        """
        close = (peaks.values[0] - peaks.values) * len(self.y) <= 1
        for j in np.flatnonzero(peaks.converged & close):
            if self.design.why_not_identified(peaks.points[j], self.sign, h) is None:
                order = np.argsort(np.arange(len(close)) != j, kind="stable")
                return LocalMaxima(*(part[order] for part in peaks))
        return peaks

    def estimate(self, options: BinaryOptions, peaks: list[LocalMaxima]) -> Array:
        theta = sum(w * found.points[0] for w, found in zip(options.mix.values(), peaks))
        return self.design.coefficients(np.asarray(theta), self.sign)
