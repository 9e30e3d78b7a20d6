"""The settings of a parametric model: its family and its link."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import FitError
from .._typing import Array
from ..base._solution import Solution, rows_of
from ..base._specification import Specification
from ..effects._prediction import InverseLink
from ..numerics._linalg import rotate
from .families._catalogue import FAMILIES
from .likelihood._likelihood import Block, Likelihood, link_of
from .likelihood._maximum import coordinates, link_unit
from .likelihood._profile import ProfileLikelihood

# Zero is a limit of these, or means nothing.
UNTESTED = {"log_phi", "tail", "weight", "logit_tail", "logit_weight", "log_narrowing"}


@dataclass(frozen=True, eq=False, repr=False)
class ParametricSpecification(Specification, tag="parametric specification"):
    """A family and a link, and the rows to fit them to."""

    family: str
    link: Any  # Its name if it has one; see `link_key`.
    censored: int  # How many rows are.
    # With upper=: how many of those are censored on the left, and how many on both sides.
    bounded: tuple[int, int] = field(default=(0, 0), kw_only=True)

    has_likelihood = True

    @property
    def extra_names(self) -> list[str]:
        def coefficients(label: str, design: str) -> list[str]:
            return [label, *(f"{label}:{name}" for name in self.layout.names.get(design, [])[1:])]

        likelihood = self.likelihood
        names = coefficients("log_phi", "precision")
        if likelihood.shape_varies:
            names += coefficients(likelihood.family.shapes[0].index_name, "shape")
        return names + [shape.name for shape in likelihood.constant_shapes]

    @property
    def constant_precision(self) -> bool:
        return "precision" not in self.layout.names

    @property
    def constant_law(self) -> bool:
        """Whether the rows' distributions differ only in their modes."""
        return not self.layout.names.keys() & {"precision", "shape"}

    @property
    def truncated(self) -> bool:
        return bool(self.layout.sources.keys() & {"lower", "upper"})

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(FAMILIES[self.family], self.link, len(self.layout.names.get("shape", ())))

    @property
    def block(self) -> Block:
        """All the observations, as the likelihood takes them."""
        return Block.of(self.sample.endog, self.sample.arrays, FAMILIES[self.family])

    @property
    def unselected(self) -> "ParametricSpecification":
        """The model of all the observations, before any were selected on their response."""
        return self

    def profile(self, params: Array) -> ProfileLikelihood:
        """The likelihood with the absorbed effects at their best for `params`."""
        effects = self.sample.effects()
        assert effects is not None
        rows = self.block
        profile = ProfileLikelihood(
            self.likelihood, rows, effects, link_unit(self.likelihood, rows.y)
        )
        if not np.isfinite(profile.restart(params).value):
            raise FitError("At these parameters, some absorbed effect has no finite estimate.")
        return profile

    def best_effects(self, params: Array) -> list[Array]:
        profile = self.profile(params)
        return profile.effects.split(profile.values)

    def whitened(self) -> tuple[Array, Block]:
        """The map from the solver's coordinates to the parameters, and the rows in the former."""
        transform = coordinates(self.likelihood, self.sample.endog, self.sample.whiteners)
        return transform, self.block.rotated(transform)

    def parameter_designs(self) -> list[tuple[Array, Array]]:
        coefficients, constant, *_ = super().parameter_designs()
        sample = self.sample

        def design(name: str) -> tuple[Array, Array]:
            return rotate(sample.arrays[name], sample.whiteners[name]), sample.whiteners[name]

        precision = constant if self.constant_precision else design("precision")
        shape = [design("shape")] if self.likelihood.shape_varies else []
        return [coefficients, precision, *shape, *[constant] * len(self.likelihood.constant_shapes)]

    def default_start(self) -> Array | None:
        """Starting values, or None to leave them to the solver."""
        return None

    def split(self, params: Array) -> list[Array]:
        """The coefficients of the mode, of log phi and of shape=, and the constant shapes."""
        likelihood = self.likelihood
        end = len(params) - len(likelihood.constant_shapes)
        return np.split(params, [self.k_exog, end - likelihood.shape_columns, end])

    @property
    def inverse_link(self) -> InverseLink:
        return InverseLink(None if self.link == "identity" else link_of(self.link))

    def check_draw(self, drawn: Array, estimates: Array) -> None:
        """Raise if a bootstrap sample's fit is a spike, unless the `estimates` are one too.

        Repeated rows invite such spurious maxima, which are no estimates (McLachlan and Peel 2000).
        """
        if not self.likelihood.family.spikes:
            return
        rows = self.block
        degenerate = self.likelihood.degenerate
        if degenerate(drawn, rows) and not degenerate(estimates, rows):
            raise FitError("The fit closed in on a few rows.")


Fitted = Solution[ParametricSpecification]


def fitted_block(solution: Fitted) -> Block:
    """All the observations as the likelihood takes them, with any fixed effects in the offset."""
    spec = solution.spec
    if solution.fixef is None:
        return spec.block
    without_slopes = solution._replace(params=np.zeros(spec.k_exog))
    return spec.block._replace(offset=without_slopes.predictor.linear(rows_of(spec))[0])
