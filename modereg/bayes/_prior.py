"""Priors on the coefficients, in the samplers' coordinates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import listing
from .._options import check_choice, check_number
from .._typing import Array
from ._shrinkage import Normal

# The prior standard deviation of each whitened coefficient, in standard deviations of the response.
WEAK = 2.5


@dataclass
class Prior:
    """A normal part ``-|matrix @ b - shift|^2 / 2`` plus any other terms in the coefficients b.

    The coefficients are ``origin + transform @ point``.
    """

    label: str
    origin: Array
    transform: Array
    matrix: Array
    shift: Array
    others: list[Callable[[Array], Array]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._slope = self.matrix @ self.transform
        self._offset = self.matrix @ self.origin - self.shift

    def _rest(self, points: Array) -> Any:
        coefficients = self.origin + points @ self.transform.T
        return sum(term(coefficients) for term in self.others)

    def __call__(self, points: Array) -> Array:
        z = points @ self._slope.T + self._offset
        values = -0.5 * np.vecdot(z, z)
        return values + self._rest(points) if self.others else values

    def normal(self) -> Normal:
        """The prior of the coefficients, for the Bayes factors of ``select`` and ``smooth``."""
        if self.others:
            raise ValueError(
                "select=, smooth= and smooth terms need a normal prior. Use the default prior, or "
                "give means and standard deviations."
            )
        root = np.linalg.inv(self.matrix)
        return Normal(root @ self.shift, root @ root.T)

    def marginals(self) -> Array:
        """Each parameter's prior mean and standard deviation; NaN unless its prior is normal."""
        table = np.full((self.matrix.shape[1], 2), np.nan)
        is_normal = self.matrix.any(axis=0)
        root = np.linalg.inv(self.matrix[:, is_normal])
        table[is_normal] = np.column_stack([root @ self.shift, np.linalg.norm(root, axis=1)])
        return table

    def posterior(self, center: Array, root: Array) -> Normal:
        """The posterior of the coefficients, when the likelihood and the prior are both normal."""
        information = np.linalg.inv(root @ root.T)
        cov = np.linalg.inv(information + self.curvature())
        mean = cov @ (information @ center - self._offset @ self._slope)
        return Normal(self.origin + self.transform @ mean, self.transform @ cov @ self.transform.T)

    def curvature(self) -> Array:
        """Minus the Hessian of the normal part."""
        return self._slope.T @ self._slope

    def gradient(self, points: Array) -> Array:
        """The gradient of the log prior.

        It only generates proposals, so finite differences suffice for the non-normal terms.
        """
        gradient = -(points @ self._slope.T + self._offset) @ self._slope
        if self.others:
            steps = 1e-6 * np.eye(points.shape[1])
            ahead = self._rest((points[:, None] + steps).reshape(-1, len(steps)))
            behind = self._rest((points[:, None] - steps).reshape(-1, len(steps)))
            change = np.nan_to_num(ahead - behind, posinf=0, neginf=0)  # Zero beyond a bound.
            gradient += change.reshape(points.shape) / 2e-6
        return gradient


def weak_normal(y: Array, whitened: Array, whitener: Array) -> tuple[Array, Array]:
    """The default prior's mean and a square root of its covariance.

    The prior is centred on a constant fit at the median. No plausible whitened coefficient is much
    larger than the dispersion of the response around that fit, so the prior is weakly informative
    in any units.
    """
    center = whitened.mean(axis=0) * np.median(y)
    return whitener @ center, WEAK * np.sqrt(np.mean((y - whitened @ center) ** 2)) * whitener


def _normal(mean: Any, spread: Any, k: int) -> tuple[Array, Array]:
    try:
        mean = np.broadcast_to(np.asarray(mean, float), k)
        spread = np.asarray(spread, float)
        root = (
            np.linalg.cholesky(spread) if spread.ndim == 2 else np.diag(np.broadcast_to(spread, k))
        )
        if root.shape == (k, k) and np.isfinite(root + mean).all() and (np.diag(root) > 0).all():
            return mean, root
    except (ValueError, TypeError, np.linalg.LinAlgError):
        pass
    raise ValueError(
        f"A normal prior needs {k} finite means, and positive standard deviations or a positive "
        "definite covariance matrix."
    )


def _by_name(
    given: Mapping[str, Any], names: list[str], mean: Array, root: Array
) -> tuple[Array, Array, list[Any]]:
    """Independent priors for the named coefficients; the rest keep their default marginal prior."""
    unknown = [name for name in given if name not in names]
    if unknown:
        raise ValueError(
            f"The prior names {listing(unknown)}, which the model does not have; the coefficients "
            f"are {listing(names, 20)}."
        )
    rest = [j for j, name in enumerate(names) if name not in given]
    factor = np.transpose(np.linalg.qr(root[rest].T, mode="r"))
    rows = list(np.linalg.solve(factor, np.eye(len(names))[rest]))
    shifts = [row @ mean for row in rows]
    others = []
    for name, marginal in given.items():
        j = names.index(name)
        if hasattr(marginal, "logpdf"):
            others.append(lambda b, marginal=marginal, j=j: marginal.logpdf(b[:, j]))
        elif np.shape(marginal) == (2,):
            deviation = check_number(f"The prior's standard deviation of {name!r}", marginal[1])
            rows.append(np.eye(len(names))[j] / deviation)
            center = check_number(f"The prior's mean of {name!r}", marginal[0], -np.inf)
            shifts.append(center / deviation)
        else:
            raise ValueError(f"The prior of {name!r} must be (mean, sd) or a SciPy distribution.")
    return np.reshape(rows, (-1, len(names))), np.array(shifts), others


def resolve(
    prior: Any,
    names: list[str],
    default: tuple[Array, Array],
    classical: Callable[[], tuple[Array, Array]],
) -> tuple[str, Array, Array, list[Any]]:
    """The label, normal part and other terms of the prior that the user asked for."""
    k = len(names)
    mean, root = default
    empty = np.zeros((0, k)), np.zeros(0)
    if isinstance(prior, Mapping):
        return "given", *_by_name(prior, names, mean, root)
    if hasattr(prior, "logpdf"):
        return "given", *empty, [lambda b: np.reshape(prior.logpdf(b), (len(b), -1)).sum(axis=1)]
    if callable(prior):
        return "given", *empty, [lambda b: np.array([float(prior(row)) for row in b])]
    if isinstance(prior, tuple) and len(prior) == 2:
        label = "normal, given"
        mean, root = _normal(*prior, k)
    else:
        label = check_choice(
            "prior", "weak" if prior is None else prior, ("weak", "flat", "classical")
        )
    if label == "classical":
        mean, root = _normal(*classical(), k)
    matrix = np.linalg.inv(root)
    if label != "flat":
        return label, matrix, matrix @ mean, []

    def box(b: Array) -> Array:
        """A flat prior within 4 default standard deviations, as the likelihoods have flat tails."""
        return np.where(np.abs((b - mean) @ matrix.T).max(axis=1) < 4, 0, -np.inf)

    return label, *empty, [box]


def check_prior(prior: Any, names: list[str]) -> None:
    """Raise an error for a malformed prior before fitting, by resolving it with dummy values."""
    k = len(names)
    resolve(prior, names, (np.zeros(k), np.eye(k)), lambda: (np.zeros(k), np.ones(k)))
