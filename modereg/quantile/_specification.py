"""The settings of a quantile model."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._errors import DataError
from .._typing import Array
from ..base._specification import Specification
from ..data._sample import check_rows
from ..formula._input import Layout
from ..inference._equations import Equations
from ..numerics._designs import GroupedDesign
from ..numerics._linalg import rotate
from ._equations import mean_regression
from .solver._grouped import GroupedSolver


def check_offset(layout: Layout, infinite: int) -> None:
    """Raise DataError if the offset is infinite in some rows."""
    if infinite:
        name = layout.sources["offset"] or "offset"
        raise DataError(
            f"The offset {name!r} is infinite in {infinite} rows. Correct or drop those rows."
        )


@dataclass(frozen=True, eq=False, repr=False)
class AtQuantile(Specification):
    """The part of the specification that every linear model of a quantile has."""

    tau: float | None  # The given quantile, or None if it is estimated or not yet chosen.

    @property
    def outcome(self) -> Array:
        """The response minus any offset."""
        sample = self.sample
        return sample.endog - sample.arrays["offset"] if "offset" in sample.arrays else sample.endog

    def at_quantile(self, tau: float | None) -> Self:
        """The specification at a given quantile, or with tau estimated if `tau` is None."""
        return replace(self, tau=tau)

    def within_outcome(self) -> Array:
        """The outcome, with any fixed effects partialled out by least squares."""
        sample = self.sample
        effects = sample.effects()
        weights = np.ones(self.nobs) if sample.weights is None else sample.weights
        return self.outcome if effects is None else effects.partial(self.outcome, weights)[0]

    def least_squares(self) -> tuple[Array, Equations]:
        """The least-squares coefficients and their estimating equations, for the plots."""
        sample = self.sample
        x = sample.within()
        whitened = rotate(x, sample.whiteners["exog"])
        beta, equations = mean_regression(self.within_outcome(), x, whitened, sample.weights)
        return beta, equations._replace(absorbed=self.k_absorbed)


@dataclass(frozen=True, eq=False, repr=False)
class QuantileSpecification(AtQuantile):
    """A model of a conditional quantile, which minimises the check loss: ZQR or IV-ZQR."""

    @property
    def extra_names(self) -> list[str]:
        return ["tau", "sigma"] if self.tau is None else ["sigma"]

    @property
    def fewest_parameters(self) -> int:
        return self.k_exog + 1

    def check_unpenalized(self, with_tau: bool) -> None:
        """Raise an error unless there are more observations than parameters."""
        check_rows(self.nobs, self.fewest_parameters + with_tau + self.k_absorbed)

    def best_effects(self, params: Array) -> list[Array]:
        sample = self.sample
        effects = sample.effects()
        assert effects is not None
        k = self.k_exog
        solver = GroupedSolver(GroupedDesign(np.zeros((0, self.nobs)), effects), sample.weights)
        tau = params[k] if self.tau is None else self.tau
        return effects.split(solver.solve(self.outcome - sample.exog @ params[:k], tau).coef)


@dataclass(frozen=True, eq=False, repr=False)
class ZQRSpecification(QuantileSpecification, tag="zqr specification"):
    has_likelihood = True
    has_textbook_errors = True
