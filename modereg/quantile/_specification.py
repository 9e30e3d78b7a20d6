"""What a quantile model is fitted on, and how it is solved at one quantile."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._remarks import Remark
from .._typing import Array
from ..base._specification import Specification
from ..inference._covariance import Equations
from ..numerics._designs import GroupedDesign


class Estimate(NamedTuple):
    """Coefficients at one quantile, and what their covariance needs."""

    tau: float
    beta: Array
    resid: Array
    instruments: Array  # Whitened.
    regressors: Array  # Whitened: the design times `transform`.
    transform: Array
    unique: bool = True
    converged: bool = True
    gap: float | None = None
    remarks: tuple[Remark, ...] = ()
    grouped: GroupedDesign | None = None  # The same design, if it has a large factor.
    fixef: list[Array] | None = None  # The effects, if that factor is absorbed.


# A tau, or two bounds between which to find the most probable one.
Target = float | tuple[float, float]
Estimator = Callable[[Target], Estimate]


@dataclass(frozen=True, eq=False, repr=False)
class QuantileSpecification(Specification):
    """What ZQR and IV-ZQR share."""

    tau: float | None  # That of a fit at a given quantile; None where it is a parameter.

    @property
    def extra_names(self) -> list[str]:
        return ["tau", "sigma"] if self.tau is None else ["sigma"]

    @property
    def fewest_parameters(self) -> int:
        return self.k_exog + 1

    @property
    def outcome(self) -> Array:
        """The response less any offset."""
        sample = self.sample
        return sample.endog - sample.arrays["offset"] if "offset" in sample.arrays else sample.endog

    def estimator(self, rows: Any = slice(None), weights: Array | None = None) -> Estimator:
        """An estimator for all rows, or for some rows with their own weights."""
        raise NotImplementedError

    def least_squares(self) -> tuple[Array, Equations]:
        """The coefficients of the mean, for the plots."""
        raise NotImplementedError
