"""The specification of a model before estimation: its variables, settings and data source."""

from collections import Counter
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from .._errors import DataError, FitError, listing
from .._typing import Array
from ..data._sample import Sample, check_rows, whitener
from ..data._source import InMemory, Source
from ..effects._prediction import InverseLink
from ..formula._input import Layout
from ..formula.smooths._terms import Curve
from ..numerics._linalg import rotate
from ..storage._tagged import Tagged, tagged_tuple

# With fewer observations for each fixed effect, residuals do not show the shape of the
# disturbances; see ``benchmarks/modal_quantile.py``.
LONG_PANEL = 10


@tagged_tuple("smoothness")
class Smoothness(NamedTuple):
    """How flexible a fit has made its smooth terms."""

    edf: Array  # The effective degrees of freedom of each parameter.
    ranks: list[int]  # For each curve, the number of leading coefficients that stand for it.


@dataclass(frozen=True, eq=False, repr=False)
class Specification(Tagged, tag="specification"):
    """The model to be estimated. An estimator adds its own settings in a subclass.

    A specification and its arrays are never modified, so copies share the arrays.
    """

    layout: Layout
    source: Source
    smoothness: Smoothness | None = field(default=None, kw_only=True)  # Set by a fit.

    has_likelihood: ClassVar[bool] = False
    has_textbook_errors: ClassVar[bool] = False

    @classmethod
    def of(cls, layout: Layout, sample: Sample, **settings: Any) -> Self:
        """The specification for observations in memory."""
        return cls(layout, InMemory.of(sample), **settings)

    def _saved_attributes(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self)}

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
        """The names of the parameters that follow the regression coefficients."""
        return []

    @property
    def names(self) -> list[str]:
        return self.coefficient_names + self.extra_names

    @property
    def curves(self) -> list[Curve]:
        """The curves of the smooth terms, with the positions of their parameters."""
        return self.layout.curves("exog")

    @property
    def ordinary(self) -> list[int]:
        """The positions of the parameters that belong to no smooth term."""
        in_curves = {j for curve in self.curves for j in curve.columns}
        return [j for j in range(len(self.names)) if j not in in_curves]

    def leading(self, most: int | None = None) -> list[int]:
        """The positions of the `ordinary` parameters and of each curve's smoothest functions.

        A curve has its `most`, or by default as many as its fit uses. Unpenalised, they make a
        model that is about as flexible as the fit, and stand for it in tests and diagnostics.
        """
        curves = self.curves
        ranks = [most or 1] * len(curves) if most or not self.smoothness else self.smoothness.ranks
        return sorted([*self.ordinary, *(j for c, r in zip(curves, ranks) for j in c.columns[:r])])

    def shrunk(self, stop: int | None = None) -> float:
        """The degrees of freedom that smoothing takes from the parameters before `stop`."""
        return float(np.sum(1 - self.smoothness.edf[:stop])) if self.smoothness else 0

    def refuse_smooths(self, option: str, advice: str, kind: type[Exception] = ValueError) -> None:
        """Raise an error that names an `option`, if the model has a smooth term."""
        for curve in self.curves:
            raise kind(f"{option} is not available with the smooth term {curve.name!r}. {advice}")

    @property
    def heading(self) -> str:
        """The column heading of this model in a table of several fits."""
        tau = getattr(self, "tau", None)
        return self.layout.response + ("" if tau is None else f" (tau={tau:g})")

    @property
    def k_exog(self) -> int:
        return len(self.coefficient_names)

    @property
    def k_absorbed(self) -> int:
        """The number of free fixed effects, which are not counted among the parameters."""
        return self.layout.absorbed.count if self.layout.absorbed else 0

    @property
    def slopes(self) -> list[int]:
        """The positions of the regression coefficients other than the intercept."""
        return [j for j in range(self.k_exog) if j != self.layout.constant]

    @property
    def normalized(self) -> int | None:
        """The position of the coefficient that is fixed to normalise the scale, if any."""
        return None

    @property
    def fewest_parameters(self) -> int:
        """The minimum number of parameters of a fit, whatever its options."""
        return len(self.names)

    def on(self, sample: Sample) -> Self:
        """Return this specification for another sample, such as one partition of the data."""
        return replace(self, source=InMemory.of(sample))

    def pilot(self) -> Self:
        """Return this specification if its data are in memory, or else on a random subsample."""
        return self if self.source.in_memory else self.on(self.source.pilot)

    def without_data(self) -> Self:
        return replace(self, source=Source(self.nobs))

    @property
    def is_wide(self) -> bool:
        """Whether the model has so many regressors that only the lasso can estimate it."""
        return self.source.in_memory and "exog" not in self.sample.whiteners

    def check(self) -> None:
        """Check that the parameters have distinct names and are fewer than the observations."""
        repeated = sorted(name for name, count in Counter(self.names).items() if count > 1)
        if repeated:
            raise DataError(f"Two parameters would be named {listing(repeated)}; rename a column.")
        if not self.is_wide:
            check_rows(self.nobs, self.fewest_parameters + self.k_absorbed)

    def restricted(self, columns: list[int], transform: Array | None = None) -> Self:
        """Return a copy with a subset of the regressors. The copy cannot apply the formula.

        `transform` replaces their whitener, for regressors that may be collinear.
        """
        layout = self.layout
        sample = self.sample
        names = [self.coefficient_names[j] for j in columns]
        if not names and not layout.absorbed:
            raise FitError("The penalty drops every coefficient; add an intercept or lower alpha.")
        exog = sample.exog[:, columns]
        constant = columns.index(layout.constant) if layout.constant in columns else None
        if transform is None:
            transform = whitener(sample.within()[:, columns], sample.weights, names)
        whiteners = sample.whiteners | {"exog": transform}
        layout = replace(layout, names=layout.names | {"exog": names}, constant=constant)
        sample = replace(sample, arrays=sample.arrays | {"exog": exog}, whiteners=whiteners)
        return replace(self.on(sample), layout=layout, smoothness=None)

    def least_squares_like(self) -> dict[int, str]:
        """The coefficients to which observations contribute as they would in least squares."""
        return dict(enumerate(self.coefficient_names))

    def parameter_designs(self) -> list[tuple[Array, Array]]:
        """Return the whitened regressors of each parameter block, and the whitening matrix."""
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
        raise NotImplementedError(
            "These parameters do not determine the fixed effects. Use the results' predict()."
        )


def check_jackknife(spec: Specification, jackknife: Any) -> bool:
    if jackknife not in (True, False):
        raise ValueError(f"jackknife must be True or False; got {jackknife!r}.")
    if jackknife and not spec.layout.absorbed:
        raise ValueError("jackknife=True needs fixed effects, as in 'y ~ x | firm'.")
    return bool(jackknife)


def is_short_panel(groups: int, nobs: int) -> bool:
    """Whether groups outnumber the observations per group, so incidental parameter bias matters."""
    return groups * groups > nobs


def rows_for_each_effect(spec: Specification) -> float:
    """The average number of observations per fixed effect; infinite without fixed effects."""
    return spec.nobs / spec.k_absorbed if spec.k_absorbed else np.inf
