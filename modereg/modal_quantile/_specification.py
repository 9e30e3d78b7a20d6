"""The settings of the mode as a quantile, and the checks of its data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import DataError, listing
from .._typing import Array
from ..base._specification import Specification
from ..data._table import combined_offset
from ..effects._prediction import InverseLink
from ..formula._further import check_intercepts, coefficient_names, lead_with_intercept, varying
from ..formula._input import FormulaInput, read_input
from ..numerics._linalg import cross, rotate
from ..parametric.likelihood._likelihood import link_key, link_of
from ._solver import Problem


@dataclass(frozen=True, eq=False, repr=False)
class QuantileModeSpecification(Specification, tag="quantile mode specification"):
    link: str

    @property
    def extra_names(self) -> list[str]:
        return coefficient_names(self.layout, "logit_tau", "shape")

    @property
    def inverse_link(self) -> InverseLink:
        return InverseLink(None if self.link == "identity" else link_of(self.link))

    @property
    def outcome(self) -> Array:
        """The response on the scale of the link, minus any offset."""
        y = self.sample.endog
        return (np.log(y) if self.link == "log" else y) - combined_offset(self.sample.arrays)

    def parameter_designs(self) -> list[tuple[Array, Array]]:
        coefficients, constant, *_ = super().parameter_designs()
        if "shape" not in self.layout.names:
            return [coefficients, constant]
        transform = self.sample.whiteners["shape"]
        return [coefficients, (rotate(self.sample.arrays["shape"], transform), transform)]

    def problem(self) -> tuple[Problem, list[Array]]:
        """The whitened data, and the matrices that map its b and g to the parameters."""
        (x, to_coefficients), (z, to_rank) = self.parameter_designs()
        weights = np.ones(self.nobs) if self.sample.weights is None else self.sample.weights
        return Problem(self.outcome, x, z, weights, self.link == "log"), [to_coefficients, to_rank]

    def check(self) -> None:
        super().check()
        y = self.sample.endog
        if self.link == "log" and y.min() <= 0:
            raise DataError(
                f"The response {self.layout.response!r} must be positive for the log link, but "
                f"{np.sum(y <= 0)} of {len(y)} values are not. If they are true zeros, such as no "
                "spending, use a two-part model: fit the positive values (subset=), and model the "
                "probability of a zero separately."
            )
        if infinite := np.isinf(combined_offset(self.sample.arrays)).sum():
            raise DataError(f"The offset or exposure is infinite in {infinite} rows.")
        if not self.layout.has_constant:
            raise DataError(
                "The model needs an intercept, since the mode's rank is found by moving it. Remove "
                "'0 +' or '- 1' from the formula, or add a column of ones to exog."
            )
        if "shape" in self.layout.names:
            self._check_shape()

    def _check_shape(self) -> None:
        """A rank that varies along a term moves the quantile along it, so the model needs it."""
        x, z = super().parameter_designs()[0][0], self.sample.arrays["shape"]
        weights = self.sample.weights
        centred = z - np.average(z, axis=0, weights=weights)
        rest = centred - x @ (cross(x, weights, centred) / self.nobs)
        # As for collinearity, the limit is seven digits, less one for the rounding of `x`.
        is_outside = np.linalg.norm(rest, axis=0) > 1e-6 * np.linalg.norm(centred, axis=0)
        names = [name for name, flag in zip(self.layout.names["shape"][1:], is_outside[1:]) if flag]
        if names:
            raise DataError(
                f"Every term of shape= must also be a regressor of the mode, but {listing(names)} "
                "is not. Add it to the formula, or remove it from shape=."
            )


def read_specification(
    endog: Any, exog: Any, link: Any, shape: Any, missing: str, options: dict[str, Any]
) -> QuantileModeSpecification:
    """Read the arguments of `QuantileMode`; `options` are the per-observation ones."""
    link = "identity" if link is None else link
    name = link if isinstance(link, str) else link_key(link)
    if name not in ("identity", "log"):
        raise ValueError(f"link must be 'identity' or 'log'; got {link!r}.")
    if options["exposure"] is not None and name != "log":
        raise ValueError("exposure needs the log link. With the identity link, pass offset=.")
    matrices = varying({"shape": shape})
    layout, sample = read_input(endog, exog, missing, options, matrices)
    if matrices and not isinstance(endog, FormulaInput):
        lead_with_intercept(layout, sample, "shape")
    check_intercepts(layout, matrices)
    return QuantileModeSpecification.of(layout, sample, link=name)
