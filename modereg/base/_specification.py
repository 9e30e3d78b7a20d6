"""What a model is: its variables, its settings and the source of its data. Nothing is fitted."""

from collections import Counter
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .._errors import DataError, FitError, listing
from .._typing import Array
from ..data._sample import Sample, check_rows, whitener
from ..data._source import InMemory, Source
from ..effects._prediction import InverseLink
from ..formula._input import Layout
from ..numerics._linalg import rotate
from ..storage._tagged import Tagged


@dataclass(frozen=True, eq=False, repr=False)
class Specification(Tagged, tag="specification"):
    """What is to be fitted. An estimator with settings of its own adds them in a subclass.

    It never changes, and its arrays are never written to, so copies of it share them.
    """

    layout: Layout
    source: Source

    has_likelihood: ClassVar[bool] = False
    has_textbook_errors: ClassVar[bool] = False

    @classmethod
    def of(cls, layout: Layout, sample: Sample, **settings: Any) -> Self:
        """The specification for observations in memory."""
        return cls(layout, InMemory.of(sample), **settings)

    def _saved_attributes(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def nobs(self) -> int:
        return self.source.nobs

    @property
    def sample(self) -> Sample:
        return self.source.sample

    @property
    def coefficient_names(self) -> list[str]:
        return self.layout.names["exog"]

    @property
    def extra_names(self) -> list[str]:
        """The parameters that follow the regression coefficients."""
        return []

    @property
    def names(self) -> list[str]:
        return self.coefficient_names + self.extra_names

    @property
    def heading(self) -> str:
        """That of a fit's column in a table of several."""
        tau = getattr(self, "tau", None)
        return self.layout.response + ("" if tau is None else f" (tau={tau:g})")

    @property
    def k_exog(self) -> int:
        return len(self.coefficient_names)

    @property
    def k_absorbed(self) -> int:
        """The number of free effects that are not among the parameters."""
        return self.layout.absorbed.count if self.layout.absorbed else 0

    @property
    def slopes(self) -> list[int]:
        """The positions of the coefficients, but for the intercept."""
        return [j for j in range(self.k_exog) if j != self.layout.constant]

    @property
    def normalized(self) -> int | None:
        """The position of a coefficient that sets the scale and is never estimated, if any."""
        return None

    @property
    def fewest_parameters(self) -> int:
        """How many parameters a fit has at least, whatever its options."""
        return len(self.names)

    def on(self, sample: Sample) -> Self:
        """The same model of other observations, such as those of one partition."""
        return replace(self, source=InMemory.of(sample))

    def pilot(self) -> Self:
        """The model of all its observations if they are in memory, and else of a random sample."""
        return self if self.source.in_memory else self.on(self.source.pilot)

    def without_data(self) -> Self:
        return replace(self, source=Source(self.nobs))

    @property
    def is_wide(self) -> bool:
        """Whether it has too many columns for any fit but a lasso."""
        return self.source.in_memory and "exog" not in self.sample.whiteners

    def check(self) -> None:
        """Raise unless the parameters have distinct names and are fewer than the rows."""
        repeated = sorted(name for name, count in Counter(self.names).items() if count > 1)
        if repeated:
            raise DataError(f"Two parameters would be named {listing(repeated)}; rename a column.")
        if not self.is_wide:
            check_rows(self.nobs, self.fewest_parameters + self.k_absorbed)

    def restricted(self, columns: list[int]) -> Self:
        """The same with only some columns of the design. It cannot apply the formula."""
        layout = self.layout
        sample = self.sample
        names = [self.coefficient_names[j] for j in columns]
        if not names and not layout.absorbed:
            raise FitError("The penalty drops every coefficient; add an intercept or lower alpha.")
        exog = sample.exog[:, columns]
        constant = columns.index(layout.constant) if layout.constant in columns else None
        transform = whitener(sample.within()[:, columns], sample.weights, names)
        whiteners = sample.whiteners | {"exog": transform}
        layout = replace(layout, names=layout.names | {"exog": names}, constant=constant)
        sample = replace(sample, arrays=sample.arrays | {"exog": exog}, whiteners=whiteners)
        return replace(self.on(sample), layout=layout)

    def least_squares_like(self) -> dict[int, str]:
        """The coefficients that rest on the same rows as they would in least squares."""
        return dict(enumerate(self.coefficient_names))

    def parameter_designs(self) -> list[tuple[Array, Array]]:
        """The whitened regressors behind each block of parameters, and the map to those."""
        sample = self.sample
        transform = sample.whiteners["exog"]
        constant = (np.ones((len(sample.endog), 1)), np.eye(1))
        return [
            (rotate(sample.within(), transform), transform),
            *[constant] * len(self.extra_names),
        ]

    def vector(self, params: Any, what: str = "params") -> Array:
        """`params` as a float vector in the model's order."""
        names = self.names
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        vector = np.asarray(params, dtype=float)
        if vector.shape != (len(names),):
            raise ValueError(
                f"{what} must have {len(names)} values, for {listing(names, 20)}; "
                f"got shape {vector.shape}."
            )
        return vector

    @property
    def inverse_link(self) -> InverseLink:
        return InverseLink()

    def best_effects(self, params: Array) -> list[Array]:
        """The fixed effects that are optimal for these parameters."""
        raise NotImplementedError


def check_jackknife(spec: Specification, jackknife: Any) -> bool:
    if jackknife not in (True, False):
        raise ValueError(f"jackknife must be True or False; got {jackknife!r}.")
    if jackknife and not spec.layout.absorbed:
        raise ValueError("jackknife=True needs absorbed effects, as in 'y ~ x | firm'.")
    return bool(jackknife)


def is_short_panel(groups: int, nobs: int) -> bool:
    """Whether there are more groups than observations in each, so that their bias can show."""
    return groups * groups > nobs


def rows_for_each_effect(spec: Specification) -> float:
    """The length of the panel, on average; infinite without absorbed effects."""
    return spec.nobs / spec.k_absorbed if spec.k_absorbed else np.inf
