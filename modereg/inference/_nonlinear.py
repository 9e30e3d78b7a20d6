"""Inference for a nonlinear function of the parameters, as Stata's ``nlcom`` gives."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError, InferenceWarning, listing, warn
from .._typing import Array
from ..numerics._differences import jacobian
from ._intervals import Credible, Estimands, Wald, estimate_table

# In standard errors. The change of the gradient over this step measures the curvature.
_CURVATURE_STEP = 0.01


def _labelled(output: Any) -> pd.Series:
    """The value or values that the user's function returned."""
    if isinstance(output, pd.DataFrame):
        output = output.stack(future_stack=True)
    try:
        values = pd.Series(output if isinstance(output, Mapping | pd.Series) else np.ravel(output))
        return values.astype(float)
    except (TypeError, ValueError):
        raise TypeError(
            "The function must return a number, or a list, dict or Series of numbers; it returned "
            f"{output!r}."
        ) from None


class DeltaMethod(NamedTuple):
    """One value of a function, to first order in the parameters."""

    estimate: float
    gradient: Array
    error: float
    # For a ratio, the absolute t statistic of its denominator. For any other function, that of the
    # ratio which has the same gradient and curvature.
    denominator_t: float


class Nonlinear:
    """A user's function of the parameters. `label` turns a vector into the form of ``params``."""

    def __init__(
        self, function: Callable[[Any], Any], label: Callable[[Array], Any], center: Array
    ) -> None:
        if not callable(function):
            raise TypeError(
                "nlcom takes a function of the parameters, such as lambda b: b['x'] / b['z']; "
                f"got {function!r}."
            )
        self._function = function
        self._label = label
        self._center = center
        try:
            self.estimates = self._series(center)
        except KeyError as error:
            axes = getattr(label(center), "axes", [])
            known = " and ".join(listing(axis.tolist(), 20) for axis in axes)
            raise KeyError(f"The function uses {error}, but the labels are {known}.") from error
        if not (len(self.estimates) and np.isfinite(self.estimates).all()):
            raise DataError(
                "The function has no finite value at the estimates. Check for a division by zero, "
                "or the log of a negative number."
            )

    @np.errstate(all="ignore")
    def _series(self, params: Array) -> pd.Series:
        return _labelled(self._function(self._label(params)))

    @np.errstate(all="ignore")
    def __call__(self, params: Array) -> Array:
        output = self._function(self._label(params))
        return np.array([output]) if isinstance(output, float) else _labelled(output).to_numpy()

    def linearised(self, cov: Array) -> list[DeltaMethod]:
        """Apply the delta method to each value, for estimates with covariance `cov`."""
        errors = np.sqrt(np.diag(cov))
        # The steps follow each parameter's own size, so its units do not matter.
        sizes = np.where(errors == 0, 0, np.fmax(np.abs(self._center), errors))
        gradients = jacobian(self, self._center, sizes)
        if not np.isfinite(gradients).all():
            raise DataError(
                "The function has no finite derivative at the estimates, so the delta method does "
                "not apply."
            )
        self._fill_steps(gradients, errors)
        return [self._one(j, gradient, cov) for j, gradient in enumerate(gradients)]

    def _fill_steps(self, gradients: Array, errors: Array) -> None:
        """Replace a zero derivative by a secant, if the function moves within a standard error."""
        is_stepped = False
        for j in np.flatnonzero((errors > 0) & (gradients == 0).any(axis=0)):
            step = errors[j] * (np.arange(len(errors)) == j)
            secants = (self(self._center + step) - self(self._center - step)) / (2 * errors[j])
            steps = (gradients[:, j] == 0) & (np.abs(secants) > 0) & np.isfinite(secants)
            gradients[steps, j] = secants[steps]
            is_stepped |= bool(steps.any())
        if is_stepped:
            warn(
                "The function is not smooth near the estimates, as happens with round(), max() or "
                "a comparison, so its standard error is only approximate. Pass the smooth "
                "function, and round the table afterwards.",
                InferenceWarning,
            )

    def _one(self, j: int, gradient: Array, cov: Array) -> DeltaMethod:
        """Find the standard error of value `j`, and how near its denominator is to zero.

        The function is differentiated again in coordinates whose covariance is the identity. In the
        original ones, nearly collinear regressors would magnify the errors of the derivatives.

        A ratio N / D of linear functions has the Hessian ``-(g u' + u g')``, where g is its
        gradient and u is that of log D. Solving for u gives ``1 / t**2 = u'u``.
        """
        used = np.flatnonzero(gradient)
        cov = cov[np.ix_(used, used)]
        estimate = self.estimates.iloc[j]
        error = np.sqrt(np.maximum(gradient[used] @ cov @ gradient[used], 0))
        if not error > 0:
            return DeltaMethod(estimate, gradient, error, np.inf)
        deviations = np.sqrt(np.diag(cov))
        variances, axes = np.linalg.eigh(cov / np.outer(deviations, deviations))
        root = np.zeros((len(gradient), len(used)))
        root[used] = deviations[:, None] * axes * np.sqrt(np.maximum(variances, 0))
        sizes = np.full(len(used), 10.0)  # The first step is then 0.001 standard errors.

        def slopes_at(z: Array) -> Array:
            return jacobian(lambda own: self(self._center + root @ own)[[j]], z, sizes)[0]

        slopes = slopes_at(np.zeros(len(used)))
        if not np.linalg.norm(slopes) > 0:  # The function moves in steps.
            return DeltaMethod(estimate, gradient, error, np.inf)
        error = float(np.linalg.norm(slopes))
        direction = slopes / error  # The shortest step that adds one standard error.
        above, below = (slopes_at(sign * _CURVATURE_STEP * direction) for sign in (1, -1))
        bend = (above - below) / (2 * _CURVATURE_STEP * error)
        variance = bend @ bend - 0.75 * (bend @ direction) ** 2
        return DeltaMethod(estimate, gradient, error, np.maximum(variance, 1e-300) ** -0.5)

    def over_draws(self, draws: Array) -> Array:
        values = np.array([self(draw) for draw in draws])
        if undefined := int((~np.isfinite(values).all(axis=1)).sum()):
            raise DataError(
                f"The function has no finite value at {undefined} of the {len(draws)} posterior "
                "draws. Check for a division by zero, or the log of a negative number."
            )
        return values

    def table(self, parts: list[DeltaMethod], inferences: list[Wald], alpha: float) -> pd.DataFrame:
        """Tabulate each value with its own inference, and warn of insignificant denominators."""
        posterior = inferences[0] if isinstance(inferences[0], Credible) else None
        draws = self.over_draws(posterior.draws) if posterior else None
        labels = self.estimates.index
        rows = []
        unreliable = []
        for j, (part, inference) in enumerate(zip(parts, inferences)):
            gradient = part.gradient[None]
            error = inference.reference.usable(np.array([part.error]), gradient)
            estimand = Estimands(np.array([part.estimate]), gradient, error, gradient)
            if draws is not None:
                estimand = estimand.with_draws(draws[:, [j]])
            rows.append(estimate_table("estimate", labels[[j]], estimand, inference, alpha))
            if not part.denominator_t >= inference.reference.of(gradient).critical(alpha):
                unreliable.append(labels.tolist()[j])
        if unreliable:
            subject = (
                f"the result in row {listing(unreliable)}" if len(parts) > 1 else "this function"
            )
            warn(
                f"The standard error and interval of {subject} are unreliable: it is a ratio whose "
                "denominator is not significantly different from zero, or is as strongly nonlinear "
                "as one. Report the numerator and denominator separately, or test a value c of "
                "the ratio with t_test('numerator = c * denominator').",
                InferenceWarning,
            )
        return pd.concat(rows)


def nonlinear_table(
    function: Callable[[Any], Any], label: Callable[[Array], Any], inference: Wald, alpha: float
) -> pd.DataFrame:
    """The table that ``nlcom`` returns, for estimates that share one `inference`."""
    nonlinear = Nonlinear(function, label, inference.center)
    parts = nonlinear.linearised(inference.cov)
    return nonlinear.table(parts, [inference] * len(parts), alpha)
