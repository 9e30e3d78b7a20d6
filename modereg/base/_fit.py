"""The record that an estimator hands to its results."""

from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from .._errors import Remark
from .._options import check_choice
from .._typing import Array
from ..inference._covariance import Covariance, CovarianceRule, Equations
from ..inference._partitioned import CovarianceRequest
from ..optimize._peaks import LocalMaxima
from ._specification import Specification

Spec = TypeVar("Spec", bound=Specification)


@dataclass(frozen=True, kw_only=True)
class Fit(Generic[Spec]):
    """What was fitted, and what was found. An estimator adds its own findings in a subclass."""

    spec: Spec
    params: Array
    covariance: Covariance
    converged: bool = True
    llf: float | None = None
    use_t: bool | None = None
    # The label of each parameter that is not estimated, by its position.
    fixed: dict[int, str] = field(default_factory=dict)
    # What tests and intervals are centred on, where that is not `params`.
    center: Array | None = None
    center_fixef: list[Array] | None = None  # The absorbed effects that go with it.
    center_llf: float | None = None
    uncorrected: Array | None = None  # The plain estimate, if `params` is a corrected one.
    rule: CovarianceRule | None = None  # For later work with the same dependence between rows.
    request: CovarianceRequest | None = None  # The same for a Dask frame.
    equations: Equations | None = None  # For a process, which joins those of its quantiles.
    remarks: list[Remark] = field(default_factory=list)


AnyFit = TypeVar("AnyFit", bound=Fit[Any])


def optima_table(
    peaks: LocalMaxima, coefficients: Array, objectives: Array, names: list[str]
) -> Any:
    """A frame of the estimate and of the other end points that are true local optima."""
    shown = peaks.converged | (np.arange(len(objectives)) == 0)
    return pd.DataFrame(
        np.column_stack([coefficients, objectives])[shown], columns=[*names, "objective"]
    )


def check_inference(inference: Any) -> str:
    return check_choice("inference", inference, ("robust", "conventional"))


CORRECTION_NOTE = Remark.note(
    "Standard errors, tests and intervals belong to the corrected estimates, from "
    "which the smoothing bias is removed."
)
