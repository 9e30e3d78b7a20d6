"""The settings of the mode as a quantile, and the checks of its data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import DataError, listing
from .._typing import Array
from ..base._specification import LONG_PANEL, Specification, rows_for_each_effect
from ..data._sample import Within, whitener
from ..data._table import combined_offset
from ..effects._prediction import InverseLink
from ..formula._further import check_intercepts, coefficient_names, lead_with_intercept, varying
from ..formula._input import FormulaInput, read_input
from ..numerics._linalg import cross, rotate
from ..parametric.likelihood._likelihood import link_key, link_of
from ._problem import AbsorbedProblem, Problem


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

    @property
    def rank_design(self) -> tuple[Array, Array]:
        """The whitened regressors of the mode's rank, and their whitening matrix."""
        if "shape" not in self.layout.names:
            return np.ones((self.nobs, 1)), np.eye(1)
        transform = self.sample.whiteners["shape"]
        return rotate(self.sample.arrays["shape"], transform), transform

    def parameter_designs(self) -> list[tuple[Array, Array]]:
        return [super().parameter_designs()[0], self.rank_design]

    def problem(self, rows: Any = slice(None), weights: Array | None = None) -> Problem:
        """The whitened data of the sample, or of some observations with other weights.

        Smooth terms are represented by their `leading` columns.
        """
        sample, names = self.sample, self.coefficient_names
        y, x, z = self.outcome[rows], sample.exog[rows], self.rank_design[0][rows]
        is_whole = weights is None
        if weights is None:
            weights = np.ones(self.nobs) if sample.weights is None else sample.weights
        is_log = self.link == "log"
        if effects := sample.effects(rows):
            within = Within.of(x, effects, weights, names)
            return AbsorbedProblem(
                y, within.design.xt.T, z, weights, is_log, within.whitener, within
            )
        if self.curves:
            kept = [j for j in self.leading() if j < self.k_exog]
            x, names, is_whole = x[:, kept], [names[j] for j in kept], False
        transform = sample.whiteners["exog"] if is_whole else whitener(x, weights, names)
        return Problem(y, rotate(x, transform), z, weights, is_log, transform)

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
        if (length := rows_for_each_effect(self)) < LONG_PANEL:
            raise DataError(
                f"quantilemode needs at least {LONG_PANEL} observations for each fixed "
                f"effect, and there are {length:.1f}. In so short a panel, the residuals do not "
                "show the shape of the disturbances. Use gammamode or parametricmode."
            )
        if "shape" in self.layout.names:
            self._check_shape()

    def _check_shape(self) -> None:
        """A rank that varies along a term moves the quantile along it, so the model needs it."""
        for curve in self.layout.curves("shape"):
            raise DataError(
                f"In quantilemode, shape= cannot have the smooth term {curve.name!r}. Write it as "
                "cr(x, df=3, constraints='center')."
            )
        problem, z = self.problem(), self.sample.arrays["shape"]
        x, weights = problem.x, problem.weights
        centred = z - np.average(z, axis=0, weights=weights)
        rest = problem.partial(centred, weights)[0] - x @ (cross(x, weights, centred) / self.nobs)
        tolerance = 1e-6  # As for collinearity, seven digits, less one for the rounding of `x`.
        if self.curves:  # They span any smooth function of their variables, approximately.
            every = self.sample.exog
            rest, tolerance = rest - every @ np.linalg.lstsq(every, rest, rcond=None)[0], 0.05
        is_outside = np.linalg.norm(rest, axis=0) > tolerance * np.linalg.norm(centred, axis=0)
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
    layout, sample = read_input(endog, exog, missing, options, matrices, absorb=True, smooths=True)
    if matrices and not isinstance(endog, FormulaInput):
        lead_with_intercept(layout, sample, "shape")
    check_intercepts(layout, matrices)
    return QuantileModeSpecification.of(layout, sample, link=name)
