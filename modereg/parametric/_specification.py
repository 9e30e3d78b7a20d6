"""The settings of a parametric model: its family and its link."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import FitError
from .._typing import Array
from ..base._solution import Solution, rows_of
from ..base._specification import LONG_PANEL, Specification, rows_for_each_effect
from ..effects._prediction import InverseLink
from ..formula._further import coefficient_names
from ..formula.smooths._terms import Curve
from ..numerics._linalg import rotate
from .families._catalogue import FAMILIES
from .likelihood._likelihood import Block, Likelihood, link_of
from .likelihood._maximum import coordinates, link_unit
from .likelihood._profile import ProfileLikelihood

# Parameters that are not tested against zero, which is a boundary value or has no meaning.
UNTESTED = {"log_phi", "tail", "weight", "logit_tail", "logit_weight", "log_narrowing"}


@dataclass(frozen=True, eq=False, repr=False)
class ParametricSpecification(Specification, tag="parametric specification"):
    """A family, a link and the estimation sample."""

    family: str
    link: Any  # The name of the link if it has one; see `link_key`.
    censored: int  # The number of censored observations.
    # With upper=, the numbers of left-censored and of interval-censored observations.
    bounded: tuple[int, int] = field(default=(0, 0), kw_only=True)

    has_likelihood = True

    @property
    def extra_names(self) -> list[str]:
        likelihood = self.likelihood
        names = coefficient_names(self.layout, "log_phi", "precision")
        if likelihood.shape_varies:
            names += coefficient_names(self.layout, likelihood.family.shapes[0].index_name, "shape")
        return names + [shape.name for shape in likelihood.constant_shapes]

    @property
    def curves(self) -> list[Curve]:
        curves = super().curves
        start = self.k_exog
        for name in ("precision", "shape"):
            for curve in self.layout.curves(name):
                label = f"{self.names[start]}:{curve.name}"
                curves.append(curve._replace(name=label, start=start + curve.start))
            start += len(self.layout.names.get(name, ["Intercept"]))
        return curves

    @property
    def constant_precision(self) -> bool:
        return "precision" not in self.layout.names

    @property
    def constant_shape(self) -> bool:
        """Whether the conditional distributions differ only in their modes."""
        return not self.layout.names.keys() & {"precision", "shape"}

    @property
    def is_location_model(self) -> bool:
        """Whether the regressors only shift or rescale one distribution, and so every quantile."""
        family = self.likelihood.family
        return self.constant_shape and self.link == family.link and family.name != "beta"

    @property
    def rounding(self) -> float | None:
        """The unit to which the response is rounded. All observations then count as censored."""
        return self.layout.sources.get("rounding")

    @property
    def truncated(self) -> bool:
        return bool(self.layout.sources.keys() & {"lower", "upper"})

    @property
    def allows_quantile_mode(self) -> bool:
        """Whether `quantilemode` can fit the same data."""
        is_complete = self.layout.sources.keys() <= {"weights", "offset", "exposure"}
        is_long = rows_for_each_effect(self) >= LONG_PANEL
        return self.source.in_memory and is_complete and is_long

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(FAMILIES[self.family], self.link, len(self.layout.names.get("shape", ())))

    @property
    def block(self) -> Block:
        """All observations, in the form that the likelihood takes."""
        return Block.of(self.sample.endog, self.sample.arrays, FAMILIES[self.family])

    @property
    def unselected(self) -> "ParametricSpecification":
        """The specification for the full sample, before any selection on the response."""
        return self

    def profile(self, params: Array) -> ProfileLikelihood:
        """The profile likelihood at `params`, with the fixed effects concentrated out."""
        effects = self.sample.effects()
        assert effects is not None
        rows = self.block
        profile = ProfileLikelihood(
            self.likelihood, rows, effects, link_unit(self.likelihood, rows.y)
        )
        if not np.isfinite(profile.restart(params).value):
            raise FitError("At these parameter values, a fixed effect has no finite estimate.")
        return profile

    def best_effects(self, params: Array) -> list[Array]:
        profile = self.profile(params)
        return profile.effects.split(profile.values)

    def whitened(self) -> tuple[Array, Block]:
        """The map from whitened coordinates to the parameters, and the whitened data."""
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
        """Split `params` into mode, log phi and shape= coefficients, and constant shapes."""
        likelihood = self.likelihood
        end = len(params) - len(likelihood.constant_shapes)
        return np.split(params, [self.k_exog, end - likelihood.shape_columns, end])

    @property
    def inverse_link(self) -> InverseLink:
        return InverseLink(None if self.link == "identity" else link_of(self.link))

    def check_draw(self, drawn: Array, estimates: Array) -> None:
        """Raise FitError if a bootstrap fit is a degenerate spike and `estimates` are not.

        Repeated observations make such spurious maxima more likely, and they are not valid
        estimates (McLachlan and Peel 2000).
        """
        if not self.likelihood.family.spikes:
            return
        rows = self.block
        degenerate = self.likelihood.degenerate
        if degenerate(drawn, rows) and not degenerate(estimates, rows):
            raise FitError("The fitted density collapsed to a spike on a few observations.")


Fitted = Solution[ParametricSpecification]


def fitted_block(solution: Fitted) -> Block:
    """All observations in the likelihood's form, with any fixed effects added to the offset."""
    spec = solution.spec
    if solution.fixef is None:
        return spec.block
    without_slopes = solution._replace(params=np.zeros(spec.k_exog))
    return spec.block._replace(offset=without_slopes.predictor.linear(rows_of(spec))[0])
