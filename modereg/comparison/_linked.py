"""Wrap external estimates as `Results`, so that their marginal effects can be computed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base._covariances import covariance_rule
from ..base._fit import Fit
from ..base._model import Model, from_specification
from ..base._results import Results
from ..base._specification import Specification
from ..data._sample import Sample
from ..effects._prediction import InverseLink
from ..formula._input import Layout, check_sample
from ..inference._cov_types import Request
from ..kernel._estimation import fit_kernel
from ..numerics._linalg import cross
from ..numerics._statistics import quantile


@dataclass(frozen=True, eq=False, repr=False)
class _LinkedSpecification(Specification):
    link: Any  # A statsmodels link, or None for the identity.

    @property
    def inverse_link(self) -> InverseLink:
        return InverseLink(self.link)


def linked_results(layout: Layout, sample: Sample, link: Any, **found: Any) -> Results:
    """Build results for a linear predictor with `link`. `found` holds the fields of `Fit`."""
    spec = _LinkedSpecification.of(layout, sample, link=link)
    return Results(from_specification(Model, spec), Fit(spec=spec, **found))


def linked_kernel(
    layout: Layout, sample: Sample, link: Any, bandwidth: Any, cov_type: str, cov_kwds: Any
) -> Results:
    """Estimate a kernel mode regression in which the `link` of the mode is linear.

    The mode of ``link(y)`` is not the link of the mode of y. However, the density of y is the
    density of ``link(y)`` times the derivative of the link, so weighting the observations by that
    derivative recovers the mode of y.
    """
    linked = link(sample.endog)
    weights = np.ones(len(linked)) if sample.weights is None else sample.weights
    whitener = sample.whiteners["exog"]
    pilot = (
        sample.exog @ (whitener @ whitener.T @ cross(sample.exog, weights, linked)) / len(linked)
    )
    # Without clipping, an extreme observation would get an unbounded weight and form its own mode.
    resid = np.clip(linked - pilot, *quantile(linked - pilot, [0.01, 0.99], sample.weights))
    # The weights may be multiplied by any function of the regressors. This one makes them more
    # even.
    slopes = link.inverse_deriv(pilot) / link.inverse_deriv(pilot + resid)
    arrays = sample.arrays | {"weights": weights * slopes}
    tilted = replace(sample, endog=linked, arrays=arrays, whiteners={})
    check_sample(layout, tilted)
    # Convert it from the units of the response.
    if bandwidth is not None and not isinstance(bandwidth, str):
        bandwidth = bandwidth / abs(
            float(link.inverse_deriv(quantile(linked, 0.5, sample.weights)))
        )
    spec = Specification.of(layout, tilted)
    rule = covariance_rule(spec, Request(cov_type, cov_kwds, progress=True))
    fit = fit_kernel(spec, "gaussian", bandwidth, "robust", rule, None)
    found = ("params", "center", "covariance", "converged", "remarks")
    return linked_results(layout, sample, link, **{name: getattr(fit, name) for name in found})
