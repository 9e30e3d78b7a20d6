"""The option ``at=``, which sets variables to given values for all observations."""

import itertools
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._errors import DataError, listing
from .._limits import SETTINGS
from ..formula._input import Layout
from ._changes import Change
from ._variables import Variable


class Settings(NamedTuple):
    """Every combination of the values in ``at=``."""

    names: list[str]  # The variables given a list of values, which become levels of the index.
    labels: list[tuple[Any, ...]]  # Their values in each combination.
    changes: list[tuple[Change, ...]]  # The changes that make each combination.


def set_variables(layout: Layout, at: Any) -> list[str]:
    """The names of the variables in `at`, which must be variables of the model."""
    if at is None:
        return []
    if not isinstance(at, Mapping):
        raise TypeError(
            f"at must be a dict from variables to values, such as {{'age': [30, 70]}}; got {at!r}."
        )
    if unknown := [name for name in at if name not in layout.variables()]:
        raise DataError(
            f"at names {listing(unknown)}, which is not a variable of the model. The model's "
            f"variables are {listing(layout.variables(), 20) or 'none'}."
        )
    return list(at)


def _values(variable: Variable, given: Any) -> list[Any]:
    if isinstance(given, range):  # Its values take no memory until they are listed.
        SETTINGS.check(len(given), "The number of combinations of values in at is")
    values = list(dict.fromkeys(given)) if np.ndim(given) else [given]
    if not values:
        raise DataError(f"at gives no value for {variable.name!r}.")
    for value in values:
        if variable.levels and value not in variable.levels:
            raise DataError(
                f"at sets {variable.name!r} to {value!r}, which is not among its levels "
                f"({listing(variable.levels)})."
            )
        if not variable.levels and not (isinstance(value, Real) and math.isfinite(value)):
            raise DataError(f"at must set {variable.name!r} to finite numbers; got {value!r}.")
    return values


def settings(variables: list[Variable], at: Mapping[str, Any]) -> Settings:
    """Combine the values of `at`. Without variables, the one combination changes nothing."""
    values = [_values(variable, at[variable.name]) for variable in variables]
    SETTINGS.check(math.prod(map(len, values)), "The number of combinations of values in at is")
    listed = [j for j, variable in enumerate(variables) if np.ndim(at[variable.name])]
    combinations = list(itertools.product(*values))
    return Settings(
        [variables[j].name for j in listed],
        [tuple(combination[j] for j in listed) for combination in combinations],
        [tuple(map(Variable.at, variables, combination)) for combination in combinations],
    )
