"""The posterior of a parametric family.

The sampler works with parameters standardised by the maximum likelihood estimates and their
covariance, so the target is nearly standard normal from the start. A logit maps each bounded shape
parameter to the real line.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import linalg, special

from .._typing import Array
from ..numerics._linalg import rotate
from ..parametric.likelihood._likelihood import Block
from ..parametric.likelihood._maximum import fit_rows, information_inverse, linked_response
from ._prior import Prior, resolve, weak_normal
from ._shrinkage import Normal
from ._specification import ParametricBayesSpecification

# The prior standard deviation of log phi around its value in a constant-only model, and of its
# whitened slopes.
_LOG_PHI = 5.0
# The prior standard deviation of the logit of a shape parameter that has regressors. It matches the
# standard logistic distribution, so the prior of the shape is roughly uniform.
_LOGIT = np.pi / np.sqrt(3)
_INSIDE = 0.02  # A shape parameter starts at least this fraction of its range from a bound.


def _prior(spec: ParametricBayesSpecification, rows: Block) -> Prior:
    """The user's prior, with weak priors for other parameters and uniform ones for shapes."""
    likelihood = spec.likelihood
    sample = spec.sample
    k = spec.k_exog
    count = len(spec.names)
    smooth = count - len(likelihood.constant_shapes)
    whitener = sample.whiteners["exog"]
    mean, root = weak_normal(linked_response(likelihood, rows), rotate(rows.x, whitener), whitener)
    logs = likelihood.family.location(rows.y)[0]
    level = np.log(likelihood.family.start_precision(float(np.var(logs)), float(np.mean(logs))))
    precision_mean = level * np.eye(smooth - k)[0]
    precision_root = _LOG_PHI * sample.whiteners.get("precision", np.eye(1))
    if likelihood.shape_varies:
        deviation = _LOGIT / likelihood.family.shapes[0].rate
        precision_root = linalg.block_diag(precision_root, deviation * sample.whiteners["shape"])

    def refuse() -> tuple[Array, Array]:
        raise ValueError("prior='classical' does not apply to method='parametric'.")

    # A normal prior this wide is effectively flat between the bounds of a shape parameter.
    rest_mean = np.append(precision_mean, np.zeros(count - smooth))
    rest_root = linalg.block_diag(precision_root, 1e4 * np.eye(count - smooth))
    if isinstance(spec.prior, Mapping):
        default = np.append(mean, rest_mean), linalg.block_diag(root, rest_root)
        label, matrix, shift, others = resolve(spec.prior, spec.names, default, refuse)
    else:
        label, matrix, shift, terms = resolve(spec.prior, spec.names[:k], (mean, root), refuse)
        inverse = np.linalg.inv(rest_root)
        matrix = linalg.block_diag(matrix, inverse)
        shift = np.append(shift, inverse @ rest_mean)
        others = [lambda params: sum(term(params[:, :k]) for term in terms)] if terms else []
    return Prior(label, np.zeros(count), np.eye(count), matrix, shift, others)


class FamilyPosterior:
    """The log posterior of states, which are ``(unbounded parameters - origin) / root``."""

    def __init__(self, spec: ParametricBayesSpecification) -> None:
        likelihood = spec.likelihood
        self.likelihood = likelihood
        self.transform, self.rows = spec.whitened()
        self.k = len(spec.names)
        shapes = likelihood.constant_shapes
        self.shapes = slice(self.k - len(shapes), self.k)
        self.low = np.array([shape.low for shape in shapes])
        self.span = np.array([shape.high - shape.low for shape in shapes])
        # In the solver's coordinates, finite differences of the prior are well scaled in any units.
        self.prior = replace(_prior(spec, spec.block), transform=self.transform)

        best = fit_rows(likelihood, self.rows, spec.layout.response).params
        shares = np.clip((best[self.shapes] - self.low) / self.span, _INSIDE, 1 - _INSIDE)
        self.origin = best.copy()
        self.origin[self.shapes] = special.logit(shares)
        slopes = np.ones(self.k)
        slopes[self.shapes] = self.span * shares * (1 - shares)
        information = np.linalg.inv(
            information_inverse(likelihood.totals(best, self.rows).hessian, False)
        )
        information = (information + self.prior.curvature()) * np.outer(slopes, slopes)
        information[self.shapes, self.shapes] += 0.5 * np.eye(len(shapes))  # The logit's Jacobian.
        self.root = np.linalg.cholesky(np.linalg.inv((information + information.T) / 2))
        self._last: tuple[Array, Array, Array] | None = None

    def _points(self, states: Array) -> tuple[Array, Array]:
        """Map states to the solver's coordinates, and to each shape as a fraction of its range."""
        points = self.origin + states @ self.root.T
        shares = special.expit(points[:, self.shapes])
        points[:, self.shapes] = self.low + self.span * shares
        return points, shares

    def _evaluate(self, states: Array) -> tuple[Array, Array]:
        """The log posterior and its gradient, cached because a trajectory needs both at its end."""
        if self._last is None or not np.array_equal(states, self._last[0]):
            points, shares = self._points(states)
            values, gradients = map(
                np.array, zip(*(self.likelihood.slope(point, self.rows) for point in points))
            )
            values += self.prior(points) + np.log(shares * (1 - shares)).sum(axis=1)
            gradients += self.prior.gradient(points)
            gradients[:, self.shapes] *= self.span * shares * (1 - shares)
            gradients[:, self.shapes] += 1 - 2 * shares
            self._last = (
                states.copy(),
                np.where(np.isfinite(values), values, -np.inf),
                gradients @ self.root,
            )
        return self._last[1].copy(), self._last[2].copy()

    def __call__(self, states: Array) -> Array:
        return self._evaluate(states)[0]

    def gradient(self, states: Array) -> Array:
        return self._evaluate(states)[1]

    def rough_scales(self) -> Array:
        return np.ones(self.k)

    def reported(self, states: Array) -> Array:
        return self._points(states)[0] @ self.transform.T

    def _states(self, draws: Array) -> Array:
        """The inverse of `reported`."""
        points = np.linalg.solve(self.transform, draws.T).T
        shares = (points[:, self.shapes] - self.low) / self.span
        points[:, self.shapes] = special.logit(np.clip(shares, 1e-12, 1 - 1e-12))
        return np.linalg.solve(self.root, (points - self.origin).T).T

    def moments(self, draws: Array) -> Normal:
        """The posterior mean and covariance, with far less Monte Carlo error than sample moments.

        By Stein's identity, the regression of the log posterior's gradient on the states has the
        slopes ``-inv(cov)``, and is zero at the mean. For a normal posterior that regression has no
        residuals, and so no error (zero-variance MCMC: Mira, Solgi and Imparato 2013).
        """
        states = self._states(draws)
        with np.errstate(all="ignore"):
            gradients = self.gradient(states)
        centred = states - states.mean(axis=0)
        slopes = np.linalg.lstsq(centred, gradients)[0]
        information = -(slopes + slopes.T) / 2
        if not np.isfinite(information).all() or np.linalg.eigvalsh(information)[0] <= 0:
            return Normal.of(draws)
        cov = np.linalg.inv(information)
        # The draws are linear in the states, apart from the residuals of a bounded shape.
        loadings = np.linalg.lstsq(centred, draws - draws.mean(axis=0))[0]
        residuals = Normal.of(draws - centred @ loadings)
        mean = residuals.mean + gradients.mean(axis=0) @ cov @ loadings
        return Normal(mean, loadings.T @ cov @ loadings + residuals.cov)
