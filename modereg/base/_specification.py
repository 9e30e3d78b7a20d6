"""The record that a model and its results share: the checked data and the model's settings."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
from scipy import linalg

from .._errors import DataError, FitError, listing
from .._typing import Array, Seed
from ..dask._partitions import Partitions, add_frames, lazy_series
from ..dask._row_wise import check_prediction
from ..data._sample import Sample, check_rows, whitener
from ..data._table import by_row, is_dask
from ..effects._average import Population, new_sample
from ..effects._prediction import (
    InverseLink,
    Predictor,
    Rows,
    needs_levels,
    new_rows,
    sample_rows,
)
from ..formula._input import Layout
from ..inference._covariance import TEXTBOOK, CovarianceRule
from ..inference._degrees import MOST_CELLS, ClusterShares, cluster_products
from ..numerics._effects import Effects
from ..numerics._linalg import rotate
from ..storage._tagged import Tagged

T = TypeVar("T")

NO_ROWS = (
    "This needs the rows of the fit, which remove_data() has removed. A fit to a Dask frame is "
    "saved without them too."
)


@dataclass(frozen=True, eq=False, repr=False)
class Specification(Tagged, tag="specification"):
    """What is to be fitted. An estimator with settings of its own adds them in a subclass.

    It never changes, and its arrays are never written to, so copies of it share them.
    """

    layout: Layout
    stored: Sample | None  # None once the rows are removed, or if they are in a Dask frame.
    nobs: int
    # A fit's absorbed effects: for each term, that of every level.
    fixef: list[Array] | None = field(default=None, kw_only=True)
    partitions: Partitions | None = field(default=None, kw_only=True)  # The rows of a Dask frame.

    has_likelihood: ClassVar[bool] = False
    has_textbook_errors: ClassVar[bool] = False

    @classmethod
    def of(cls, layout: Layout, sample: Sample, **settings: Any) -> Self:
        """The specification for rows in memory."""
        return cls(layout, sample, len(sample.endog), **settings)

    def _saved_attributes(self) -> dict[str, Any]:
        # A Dask frame is a recipe that points at files, not data that a result could hold.
        return vars(self) | {"partitions": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        absorbed = self.layout.absorbed
        if state["format"] < 3 and absorbed and self.stored and len(absorbed.terms) > 1:
            codes = list(self.stored.arrays["effects"].T)
            absorbed.null_direction = Effects(codes).null_direction(codes)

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

    @property
    def sample(self) -> Sample:
        """The rows, or an error that says why they are not at hand."""
        if self.partitions is not None:
            raise DataError(
                "This needs rows in memory, and the fit is to a Dask frame. Use a sample of it."
            )
        if self.stored is None:
            raise DataError(NO_ROWS)
        return self.stored

    @property
    def has_rows(self) -> bool:
        return self.stored is not None or self.partitions is not None

    @property
    def has_frame(self) -> bool:
        """Whether the variables behind the design are at hand."""
        if self.stored is None:
            return self.partitions is not None
        return self.stored.table is not None or not self.layout.designs

    def total(
        self,
        task: Callable[[Sample], T],
        combine: Callable[[list[T]], T],
        columns: Sequence[str] = (),
    ) -> T:
        """What `task` gives for the rows; see `Partitions.total` if they are in pieces."""
        if self.partitions is None:
            return task(self.sample)
        return self.partitions.total(task, combine, columns)

    def for_each_row(self, task: Callable[[Self], Any]) -> Any:
        """What `task` gives for the rows of the fit. For a Dask frame that is a lazy Series."""
        if self.partitions is None:
            return task(self)
        light = self.without_data()  # This is what goes to the workers.
        return self.partitions.lazy(lambda sample: task(light.on(sample)))

    def on(self, sample: Sample) -> Self:
        """The same model of other rows, such as those of one partition."""
        return replace(self, stored=sample, partitions=None)

    def in_memory(self) -> Self:
        """The model of all its rows, or of a random sample of a Dask frame's."""
        return self if self.partitions is None else self.on(self.partitions.pilot)

    @property
    def is_wide(self) -> bool:
        """Whether it has too many columns for any fit but a lasso."""
        return self.stored is not None and "exog" not in self.stored.whiteners

    def check(self) -> None:
        """Raise unless the parameters have distinct names and are fewer than the rows."""
        repeated = sorted(name for name, count in Counter(self.names).items() if count > 1)
        if repeated:
            raise DataError(f"Two parameters would be named {listing(repeated)}; rename a column.")
        if not self.is_wide:
            check_rows(self.nobs, self.fewest_parameters + self.k_absorbed)

    def without_data(self) -> Self:
        return replace(self, stored=None, partitions=None)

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
        return replace(
            self,
            layout=replace(layout, names=layout.names | {"exog": names}, constant=constant),
            stored=replace(sample, arrays=sample.arrays | {"exog": exog}, whiteners=whiteners),
        )

    def covariance_rule(
        self, cov_type: str, cov_kwds: Mapping[str, Any] | None, seed: Seed, progress: bool
    ) -> CovarianceRule:
        if str(cov_type).lower() in TEXTBOOK and not self.has_textbook_errors:
            raise ValueError(f"cov_type={cov_type!r} is only for zqr, at a given tau.")
        names = self._least_squares_like()
        sample = self.sample
        return CovarianceRule(
            cov_type, cov_kwds, sample, self.has_likelihood, seed, progress, names
        )

    def _least_squares_like(self) -> dict[int, str]:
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

    def cluster_shares(self, groups: Any, count: int, kept: list[int]) -> ClusterShares:
        """The shares of the `count` clusters in `groups`, for a fit of the parameters `kept`."""
        if count * len(kept) ** 2 > MOST_CELLS or not self.has_rows:
            return ClusterShares(count)
        columns = [j for j in kept if j < self.k_exog]
        spec = self if len(columns) == self.k_exog else self.restricted(columns)
        light = spec.without_data()  # This is what goes to Dask's workers.
        whiteners = spec.in_memory().sample.whiteners

        def products(sample: Sample) -> tuple[pd.DataFrame, Array]:
            designs, maps = zip(*light.on(replace(sample, whiteners=whiteners)).parameter_designs())
            labels = sample.column(groups, "groups").to_numpy()
            return cluster_products(designs, sample.weights, labels), linalg.block_diag(*maps)

        def add(parts: list[tuple[pd.DataFrame, Array]]) -> tuple[pd.DataFrame, Array]:
            return add_frames([table for table, _ in parts]), parts[0][1]

        table, coordinates = spec.total(products, add, [groups])
        return ClusterShares.of(table, np.eye(len(self.names))[:, kept] @ coordinates, self.nobs)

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

    def rows(self, data: Any = None, transform: bool = True, **shifts: Any) -> Rows:
        """Those of new data or of the fit, with the offset or exposure in `shifts` if given."""
        if data is None:
            return sample_rows(self.sample, **shifts)
        return new_rows(self.layout, data, transform, **shifts)

    @property
    def inverse_link(self) -> InverseLink:
        return InverseLink()

    def predictor(self, params: Array) -> Predictor:
        """The predictions at `params`, with the absorbed effects of the fit."""
        if self.layout.absorbed and self.fixef is None:
            raise needs_levels(self.layout)
        return Predictor(params[None, : self.k_exog], self.inverse_link, self.fixef or ())

    def at(self, params: Array) -> Self:
        """The same, with any absorbed effects at their best for these parameters."""
        return replace(self, fixef=self.best_effects(params)) if self.layout.absorbed else self

    def best_effects(self, params: Array) -> list[Array]:
        raise NotImplementedError

    def predict(
        self, params: Array, data: Any = None, transform: bool = True, **shifts: Any
    ) -> Any:
        """The mode or quantile of each row: labelled if the data are, and lazy for a Dask frame."""
        if data is None and self.partitions is not None:
            return self.for_each_row(lambda part: part.predict(params, **shifts))
        if is_dask(data):
            if transform and self.layout.designs:
                check_prediction(self.layout.designs["exog"])
            light = self.without_data()
            return lazy_series(
                data, lambda frame: light.predict(params, frame, transform, **shifts)
            )
        rows = self.rows(data, transform, **shifts)
        return by_row(self.predictor(params)(rows), rows.labels)

    def population(self, data: Any, by: Any, weights: Any, **shifts: Any) -> Population:
        """The rows of `data` to average over, or else those of the fit."""
        if data is not None:
            sample = new_sample(self.layout, data, weights, shifts, self.nobs)
            return Population(self.layout, lambda task, *_: task(sample), by)
        if any(value is not None for value in shifts.values()):
            raise ValueError("offset= and exposure= go with data=. The fit's rows have their own.")
        if not self.has_frame:
            raise DataError(
                "This result holds no frame, as after saving or remove_data(). Pass the rows to "
                "average over as data=."
            )
        return Population(self.layout, self.total, by, weights)


def check_jackknife(spec: Specification, jackknife: Any) -> bool:
    if jackknife not in (True, False):
        raise ValueError(f"jackknife must be True or False; got {jackknife!r}.")
    if jackknife and not spec.layout.absorbed:
        raise ValueError("jackknife=True needs absorbed effects, as in 'y ~ x | firm'.")
    return bool(jackknife)


def rows_for_each_effect(spec: Specification) -> float:
    """The length of the panel, on average; infinite without absorbed effects."""
    return spec.nobs / spec.k_absorbed if spec.k_absorbed else np.inf
