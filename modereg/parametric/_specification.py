"""A parametric model's data, family and link, and what follows from them at given parameters."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._errors import DataError, FitError
from .._remarks import Remark
from .._typing import Array
from ..base._specification import Specification
from ..base._summary import Facts
from ..data._matrix import read_new_matrix
from ..data._sample import Sample
from ..data._table import by_row
from ..effects._prediction import InverseLink, new_matrix
from .families._catalogue import FAMILIES
from .likelihood._block import Block
from .likelihood._likelihood import Likelihood
from .likelihood._links import link_label, link_of
from .likelihood._maximum import coordinates, link_unit
from .likelihood._profile import ProfileLikelihood

UNTESTED = {"log_phi", "tail", "weight"}  # Zero means nothing for the first, and bounds the others.
# The tails show the skew. Without a tenth at each end, simulations needed this many times the rows.
_TRUNCATION_COST = 10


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
        slopes = self.layout.names.get("precision", ["Intercept"])[1:]
        shapes = FAMILIES[self.family].shape_names
        return ["log_phi", *(f"log_phi:{name}" for name in slopes), *shapes]

    @property
    def constant_precision(self) -> bool:
        return "precision" not in self.layout.names

    @property
    def truncated(self) -> bool:
        return bool(self.layout.sources.keys() & {"lower", "upper"})

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(FAMILIES[self.family], self.link)

    @property
    def block(self) -> Block:
        """All the rows, as the likelihood takes them. A fit's absorbed effects join the offset."""
        rows = Block.of(self.sample.endog, self.sample.arrays, FAMILIES[self.family])
        if self.fixef is None:
            return rows
        return rows._replace(offset=self.predictor(np.zeros(self.k_exog)).linear(self.rows())[0])

    def profile(self, params: Array) -> ProfileLikelihood:
        """The likelihood with the absorbed effects at their best for `params`."""
        effects = self.sample.effects()
        assert effects is not None
        rows = replace(self, fixef=None).block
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

    def default_start(self) -> Array | None:
        """Starting values, or None to leave them to the solver."""
        return None

    def split(self, params: Array) -> list[Array]:
        """The coefficients of the mode, those of log phi, and the shapes."""
        shapes = len(FAMILIES[self.family].shape_names)
        return np.split(params, [self.k_exog, len(params) - shapes])

    @property
    def inverse_link(self) -> InverseLink:
        return InverseLink(None if self.link == "identity" else link_of(self.link))

    def meaning(self) -> str:
        """What a coefficient means, in a line."""
        mode = f"the mode of {self.layout.response}"
        if self.link not in ("log", "identity"):
            return (
                f"A coefficient is the change in the {link_label(self.link)} of {mode} for a unit "
                "more of its column; average_effects() gives the response's units."
            )
        text = f"A unit more of a column multiplies {mode} by exp(coef)."
        if self.link == "identity":
            text = f"A coefficient is the change in {mode} for a unit more of its column."
        if self.constant_precision and self.link == self.likelihood.family.link:
            text += (
                " With one precision for all rows, the slopes are also those of the mean; "
                "precision= lets them differ."
            )
        return text

    def family_facts(self) -> Facts:
        return [("Family", self.family), ("Link", link_label(self.link))]

    def limit_facts(self, observed: bool) -> Facts:
        """What a summary says of truncation, censoring and offsets."""
        sources = self.layout.sources
        facts = []
        if self.truncated:
            ends = (sources.get(end, "none") for end in ("lower", "upper"))
            limits = " to ".join("by row" if end is None else str(end) for end in ends)
            facts.append(("Truncation", limits))
        if sources.keys() & {"censored", "event", "until"}:
            label = "Events" if "event" in sources else "Observed Rows"
            facts += [(label, str(self.nobs - self.censored))] * observed
            facts.append(("Censored Rows", str(self.censored)))
        if "until" in sources:
            counts = (*self.bounded, self.censored - sum(self.bounded))
            facts.append(("Left, Interval, Right", ", ".join(map(str, counts))))
        for name in ("offset", "exposure"):
            if name in sources:
                facts.append((name.title(), str(sources[name] or "yes")))
        return facts

    def _few_rows(self) -> list[Remark]:
        truncated = self.truncated
        fewest = FAMILIES[self.family].fewest_rows * (_TRUNCATION_COST if truncated else 1)
        if self.nobs >= fewest:
            return []
        text = (
            f"The {self.family} family needs about {fewest} {'truncated ' * truncated}rows to tell "
            f"its mode from its skew. With {self.nobs}, the intervals can be too narrow, above all "
            "the intercept's."
        )
        return [Remark.doubt(text)]

    def shape_remarks(self, params: Array) -> list[Remark]:
        """What the summary says of shapes that rest on few rows, or ended at their limits."""
        remarks = self._few_rows()
        for shape, value in zip(FAMILIES[self.family].shapes, self.split(params)[2]):
            if value not in (shape.low, shape.high):
                continue
            law = shape.at_low if value == shape.low else shape.at_high
            text = f"{shape.name} is at its limit of {value:g}: the fit has {law}."
            if value in shape.smooth:
                remarks.append(Remark.note(f"{text} The errors take that as known."))
            else:
                remarks.append(
                    Remark.doubt(
                        f"{text} The mode then rests on few rows, and its errors are unreliable."
                    )
                )
        return remarks

    def mean_mode(self, params: Array) -> float:
        """The weighted mean of the fitted modes."""
        light = self.without_data()

        def weighted_sum(sample: Sample) -> float:
            modes = np.asarray(light.on(sample).predict(params))
            return float(modes.sum() if sample.weights is None else modes @ sample.weights)

        return self.total(weighted_sum, math.fsum) / self.nobs

    def phi(self, params: Array) -> Any:
        """The precision of each row of the fit, where it has regressors."""
        sample = self.sample
        return by_row(np.exp(sample.arrays["precision"] @ self.split(params)[1]), sample.row_labels)

    def distribution(
        self, params: Array, data: Any, transform: bool, precision: Any, **shifts: Any
    ) -> Any:
        """The frozen SciPy distribution of each row; see ``get_distribution``."""
        _, gamma, shapes = self.split(params)
        modes = np.asarray(self.predict(params, data, transform, **shifts))
        if self.constant_precision:
            matrix = np.ones((1, 1))
        elif data is None:
            matrix = self.sample.arrays["precision"]
        elif transform and self.layout.formula:
            matrix = new_matrix(self.layout, data, True, "precision")[0]
        elif precision is None:
            raise DataError("The precision has regressors; pass their new rows as precision=.")
        else:
            if hasattr(precision, "columns"):
                names = self.layout.names["precision"]
                if precision.shape[1] < len(names) or set(names[1:]) <= set(precision.columns):
                    names = names[1:]  # The intercept is added below.
                precision = read_new_matrix(precision, "precision", names)[0]
            matrix = np.asarray(precision, dtype=float).reshape(len(modes), -1)
            if matrix.shape[1] == len(gamma) - 1:
                matrix = np.column_stack([np.ones(len(modes)), matrix])
        return FAMILIES[self.family].distribution(modes, np.exp(matrix @ gamma), *shapes)
