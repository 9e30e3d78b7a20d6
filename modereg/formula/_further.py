"""The designs of parameters other than the coefficients, such as ``precision=`` and ``shape=``."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from ..data._sample import Sample, constant_column, whitener
from ._input import Layout


def varying(designs: Mapping[str, Any]) -> dict[str, Any]:
    """The designs that are more than an intercept."""

    def is_constant(design: Any) -> bool:
        return design is None or (
            isinstance(design, str) and design.replace(" ", "") in ("1", "~1")
        )

    return {name: design for name, design in designs.items() if not is_constant(design)}


def lead_with_intercept(layout: Layout, sample: Sample, name: str) -> None:
    """Put an intercept first in a design matrix, replacing any constant column."""
    frame = pd.DataFrame(sample.arrays[name], columns=layout.names[name])
    constant = constant_column(frame.to_numpy())
    if constant is not None:
        frame = frame.drop(columns=frame.columns[constant])
    matrix = np.column_stack([np.ones(len(frame)), frame])
    sample.arrays[name] = matrix
    layout.names[name] = ["Intercept", *frame.columns]
    sample.whiteners[name] = whitener(matrix, sample.weights, layout.names[name])


def check_intercepts(layout: Layout, names: Iterable[str]) -> None:
    for name in names:
        if layout.names[name][:1] != ["Intercept"]:
            raise DataError(f"The {name} model always has an intercept; remove '0 +' or '- 1'.")


def coefficient_names(layout: Layout, label: str, design: str) -> list[str]:
    """The names of a parameter's intercept and slopes, as in ``log_phi`` and ``log_phi:age``."""
    return [label, *(f"{label}:{name}" for name in layout.names.get(design, [])[1:])]
