"""The fitted distribution of each observation, in the estimation sample or in new data."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from .._options import track
from .._typing import Array
from ..base._solution import Solution, rows_of
from ..data._matrix import read_new_matrix
from ..data._table import by_row
from ..effects._prediction import check_interval, interval_frame, new_matrix
from ._diagnostics import ended
from ._new_responses import response_intervals
from ._specification import Fitted, ParametricSpecification
from .families._catalogue import FAMILIES


def _design(
    spec: ParametricSpecification, name: str, data: Any, transform: bool, given: Any
) -> Array | None:
    """The design matrix of the precision or shape model; None if that parameter is constant."""
    names = spec.layout.names.get(name)
    if names is None:
        return None
    if data is None:
        return spec.sample.arrays[name]
    if transform and spec.layout.formula:
        return new_matrix(spec.layout, data, True, name)[0]
    if given is None:
        raise DataError(f"The {name} model has regressors; pass their new values as {name}=.")
    if hasattr(given, "columns"):
        slopes_only = given.shape[1] < len(names) or set(names[1:]) <= set(given.columns)
        given = read_new_matrix(given, name, names[slopes_only:])[0]
    matrix = np.asarray(given, dtype=float)
    matrix = matrix.reshape(len(new_matrix(spec.layout, data, transform)[0]), -1)
    if matrix.shape[1] == len(names) - 1:
        return np.column_stack([np.ones(len(matrix)), matrix])
    return matrix


def conditional_distributions(
    solution: Fitted, data: Any, transform: bool, precision: Any, shape: Any, **shifts: Any
) -> tuple[Callable[[Array], list[Any]], pd.Index | None]:
    """A function from the parameters to each row's mode, phi and shapes, and the row labels."""
    spec = solution.spec
    rows = rows_of(spec, data, transform, **shifts)
    z = _design(spec, "precision", data, transform, precision)
    v = _design(spec, "shape", data, transform, shape)

    def at(params: Array) -> list[Any]:
        _, gamma, delta, shapes = spec.split(params)
        phi = np.exp(gamma[0] if z is None else z @ gamma)
        first = [] if v is None else [FAMILIES[spec.family].shapes[0].from_index(v @ delta)[0]]
        return [solution._replace(params=params).predictor(rows), phi, *first, *shapes]

    return at, rows.labels


def prediction_intervals(
    solution: Fitted,
    draws: Array | None,
    new: Any,
    coverage: float,
    shortest: bool,
    transform: bool,
    **options: Any,
) -> pd.DataFrame:
    """See ``prediction_interval``. The `options` go to `conditional_distributions`."""
    check_interval(coverage, shortest)
    at, labels = conditional_distributions(solution, new, transform, **options)
    family = solution.spec.likelihood.family
    ends = response_intervals(family, at, solution.params, coverage, shortest, draws)
    return interval_frame(ends, labels)


def simulated_responses(
    spec: ParametricSpecification, draws: Array, rng: np.random.Generator
) -> Array:
    """A response for each draw of the parameters and each observation, as it would be recorded."""
    family = spec.likelihood.family
    at, _ = conditional_distributions(Solution(spec, draws[0]), None, True, None, None)
    lower, upper = (np.ravel(limits) for limits in spec.block.bounds(family))
    responses = np.empty((len(draws), spec.nobs))
    for response, draw in zip(responses, track(draws, "Simulating responses", True)):
        distribution = family.distribution(*at(draw))
        if spec.truncated:
            response[:] = distribution.ppf(
                rng.uniform(distribution.cdf(lower), distribution.cdf(upper))
            )
        else:
            response[:] = distribution.rvs(spec.nobs, rng)
    if spec.rounding:
        origin = spec.sample.endog[ended(spec.block)][0]
        return origin + spec.rounding * np.round((responses - origin) / spec.rounding)
    return responses


def precisions(solution: Fitted) -> Any:
    """The precision of each observation in the sample."""
    sample = solution.spec.sample
    coefficients = solution.spec.split(solution.params)[1]
    z = sample.arrays.get("precision", np.ones((len(sample.endog), 1)))
    return by_row(np.exp(z @ coefficients), sample.row_labels)
