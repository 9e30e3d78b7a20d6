"""The warnings of an estimator that locates the mode with a kernel."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from .._errors import Remark
from .._typing import Array
from ..base._specification import Specification
from ..inference._covariance import Covariance
from ..inference._equations import Equations
from ..inference.sampling._structure import Sampling
from ..numerics._statistics import QUADRATIC_WIDTH, MassPoint, heap_share, quantile
from ..optimize._peaks import LocalMaxima
from . import _rules
from ._criterion import EQUIVALENT

_MOST_RIVALS = 5  # Only the highest local maxima are tested, as each needs a pass over the data.


def rows_near(resid: Array, kernel: str, h: float) -> Array:
    """Flag the observations that inform the Hessian. Those with zero residuals do not."""
    sizes = np.abs(resid)
    return (sizes < QUADRATIC_WIDTH * h / EQUIVALENT[kernel]) & (sizes > 1e-6 * h)


def heap_remarks(spec: Specification, near: Array) -> Iterator[Remark]:
    """A warning if the response is heavily tied among the observations `near` the mode."""
    sample = spec.sample
    share = heap_share(sample.endog[near], None if sample.weights is None else sample.weights[near])
    if share > _rules.HEAP:
        yield Remark.doubt(
            f"One value of {spec.layout.response!r} accounts for {share:.0%} of the observations "
            "near the fitted mode. A count or heavily tied response has no density, so the "
            "estimates are drawn to the tied values and the standard errors are unreliable. For a "
            "count, use a model for discrete outcomes. For a rounded or top-coded response, use "
            "parametricmode with rounding= or censored=. Model a heap of zeros separately."
        )


def reach_remarks(
    y: Array, heaps: list[MassPoint], equations: Equations, errors: Array
) -> Iterator[Remark]:
    """Warn if the kernel reaches a floor or a top code, so far as to bias the coefficients.

    The true values there lie further out, where their scores would be near zero. So the heap's
    scores add up to the bias, to first order. `errors` are the coefficients' standard errors.
    """
    for own in heaps:
        if not (own.is_floor or own.is_top_code):
            continue
        bias = equations.bread @ ((y == own.value) @ equations.scores(slice(None)))
        if (np.abs(bias) > _rules.MOST_BIAS * errors).any():
            yield Remark.doubt(
                f"The response has a {'floor' if own.is_floor else 'top code'}: {own.share:.0%} of "
                f"the observations equal {own.value:g}. That is within the kernel's reach of the "
                "fitted mode, and biases it. To allow for it, use parametricmode with upper=."
            )


def narrow_remarks(bandwidth: float, suited: float) -> Iterator[Remark]:
    """A warning if a given bandwidth is far below the one that is `suited` to the correction."""
    if bandwidth < _rules.NARROW * suited:
        yield Remark.doubt(
            "The bandwidth is so narrow that the fit follows spurious peaks in the density, and "
            "the confidence intervals are too narrow. For inference, use a bandwidth of "
            f"{suited:.2g} or more."
        )


def remaining_bias(
    correction: float, resid: Array, weights: Array | None, advice: str, allowance: float = 0.0
) -> list[Remark]:
    """A warning if bias may remain after the `correction`, which is in standard errors.

    The `allowance` for sampling error lowers the threshold for an abrupt end.
    """
    ranges = np.diff(quantile(resid, [0.01, 0.1, 0.5, 0.9, 0.99], weights))
    outer, inner = ranges[[0, 1] if ranges[1] < ranges[2] else [3, 2]]
    if correction > _rules.LARGE_CORRECTION:
        finding = f"The bias correction moves the fitted mode by {correction:.1f} standard errors."
    elif outer < (_rules.EDGE - allowance) * inner:
        finding = "The residuals end abruptly on one side."
    else:
        return []
    text = (
        f"{finding} The disturbances are very skewed, or their mode is near the edge of their "
        "support, so the remaining bias may reduce the coverage of the confidence intervals. "
        f"Compare a fit with a smaller bandwidth.{advice}"
    )
    return [Remark.doubt(text)]


def rival_remarks(
    spec: Specification,
    heights: Callable[[Array], Array],
    peaks: LocalMaxima,
    coefficients: Array,
    covariance: Covariance,
    sampling: Sampling,
    advice: str,
) -> Iterator[Remark]:
    """A warning of a local maximum outside the intervals that is not significantly lower.

    The confidence intervals describe only the highest maximum, and in another sample the second
    could be higher. The test is Vuong's (1989), one-sided at 5%, applied to the observations'
    weighted kernel values, `heights`. `coefficients` has the parameters at each of the `peaks`.
    """
    errors = np.sqrt(np.diag(covariance.matrix))
    distances = np.abs(coefficients - coefficients[0]) / np.where(errors > 0, errors, np.inf)
    # The Bonferroni critical value makes the intervals hold jointly for all coefficients.
    outside = distances.max(axis=1) > -special.ndtri(0.025 / len(errors))
    rivals = np.flatnonzero(outside & peaks.converged)
    weights = np.ones(spec.nobs) if spec.sample.weights is None else spec.sample.weights
    for rival in rivals[:_MOST_RIVALS]:
        gains = heights(peaks.points[0]) - heights(peaks.points[rival])
        centred = (gains - weights * gains.mean())[:, None]
        variance = sampling.sandwich(Equations(centred.__getitem__, np.eye(1)), 0).item()
        if gains.sum() < -special.ndtri(0.05) * np.sqrt(variance):
            j = int(distances[rival].argmax())
            yield Remark.doubt(
                "A second solution, another local maximum, fits almost as well: its density is "
                f"{1 - peaks.values[rival] / peaks.values[0]:.1%} lower, which is not "
                f"statistically significant. There, the coefficient of {spec.names[j]!r} is "
                f"{coefficients[rival, j]:.3g}, outside its confidence interval, so the "
                f"intervals understate the uncertainty. {advice} If the response has several "
                "modes, localmode estimates each of them."
            )
            return
