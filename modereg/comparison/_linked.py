"""Wrap external estimates as `Results`, so that their marginal effects can be computed."""

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from .._errors import NotAvailableError
from ..base._covariances import covariance_rule
from ..base._fit import Fit
from ..base._model import Model, from_specification
from ..base._results import Results
from ..base._specification import Specification
from ..data._sample import Sample
from ..data._source import InMemory
from ..effects._prediction import InverseLink
from ..formula._input import Layout, check_sample
from ..inference._cov_types import Request
from ..kernel._estimation import fit_kernel
from ..numerics._linalg import cross
from ..numerics._statistics import quantile


@dataclass(frozen=True, eq=False, repr=False)
class _LinkedSpecification(Specification, tag="linked specification"):
    link: Any  # A statsmodels link, or None for the identity.
    estimator: str = "KernelMode"
    quantity: str = "mode"

    @property
    def inverse_link(self) -> InverseLink:
        return InverseLink(self.link)


class _LinkedModel(Model, tag="linked model"):
    def fit(self) -> NoReturn:
        raise NotAvailableError("This model only describes estimates that were computed elsewhere.")


class _LinkedResults(Results, tag="linked results"):
    _spec: _LinkedSpecification

    @property
    def _estimator_name(self) -> str:
        return self._spec.estimator

    def _quantity(self) -> str:
        return self._spec.quantity

    def _meaning(self) -> str:
        subject = f"the conditional {self._quantity()} of {self._layout.response}"
        if self._spec.link is not None:
            subject = f"the {type(self._spec.link).__name__.lower()} of {subject}"
        return f"A coefficient is the change in {subject} for a one-unit increase in its regressor."


def linked_results(
    layout: Layout, sample: Sample, link: Any, described: tuple[str, ...] = (), **found: Any
) -> Results:
    """Build results for a linear predictor with `link`. `found` holds the fields of `Fit`.

    `described` names the estimator and the quantity that it estimates.
    """
    spec = _LinkedSpecification(layout, InMemory.of(sample), link, *described)
    return _LinkedResults(from_specification(_LinkedModel, spec), Fit(spec=spec, **found))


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
