"""The specification of an instrumental-variable quantile model: its data and instruments."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._errors import DataError, listing
from .._options import check_number
from .._typing import Array
from ..data._sample import Within, check_rows, whitener
from ..formula._input import FormulaInput, check_sample
from ..inference._equations import Equations
from ..numerics._effects import Effects
from ..numerics._linalg import cross, rotate
from ..quantile._equations import mean_regression
from ..quantile._specification import QuantileSpecification, check_offset
from ._formula import check_order, from_arrays, from_formula


def whitened_within(
    x: Array, effects: Effects | None, weights: Array | None, names: list[str]
) -> tuple[Array, Array]:
    """Partial out any fixed effects and orthonormalise the columns; also return the transform."""
    if effects is None:
        transform = whitener(x, weights, names)
        return rotate(x, transform), transform
    within = Within.of(x, effects, weights, names)
    return within.design.xt.T, within.whitener


class Instruments(NamedTuple):
    """Orthonormalised instruments, with any fixed effects partialled out."""

    used: Array  # The exogenous regressors, then the first-stage fitted values.
    spare: Array  # The remaining (overidentifying) combinations of the excluded instruments.
    exogenous_transform: Array  # The whitening matrix of the exogenous regressors alone.

    @property
    def every(self) -> Array:
        return np.hstack([self.used, self.spare])


@dataclass(frozen=True, eq=False, repr=False)
class IVSpecification(QuantileSpecification, tag="iv specification"):
    """An IV model. Its "first stage" matrix has the exogenous regressors, then the instruments."""

    position: int  # The column of the first endogenous regressor in the design matrix.
    further: tuple[int, ...] = field(default=(), kw_only=True)  # The columns of the other ones.
    bandwidth: float | None = field(default=None, kw_only=True)

    @property
    def positions(self) -> list[int]:
        return [self.position, *self.further]

    @property
    def is_smoothed(self) -> bool:
        return bool(self.further) or self.bandwidth is not None

    @property
    def k_exogenous(self) -> int:
        return self.k_exog - len(self.positions)

    @property
    def endogenous_names(self) -> list[str]:
        return [self.coefficient_names[j] for j in self.positions]

    @property
    def instrument_names(self) -> list[str]:
        return self.layout.names["first stage"][self.k_exogenous :]

    def check(self) -> None:
        """Check the data, and the rank condition for identification."""
        super().check()
        self.instruments(slice(None), self.sample.weights)

    def instruments(self, rows: Any, weights: Array | None) -> Instruments:
        first = self.k_exogenous  # The position of the first excluded instrument.
        names = self.layout.names["first stage"]
        d = self.sample.exog[rows][:, self.positions]
        check_rows(len(d), len(names))
        every = self.sample.arrays["first stage"][rows]
        whitened, transform = whitened_within(every, self.sample.effects(rows), weights, names)
        # On orthogonal columns, least squares is a cross product.
        loadings = cross(whitened, weights, d)[first:] / len(d)
        axes, sizes = np.linalg.qr(loadings, mode="complete")
        for j in np.flatnonzero(np.abs(np.diag(sizes)) <= 1e-10 * np.abs(d).max(axis=0)):
            raise DataError(  # The first-stage coefficient is zero, up to rounding.
                f"The instruments {listing(self.instrument_names)} are unrelated to "
                f"{self.endogenous_names[j]!r} given the other regressors, so its coefficient is "
                "not identified. Use instruments that are correlated with it."
            )
        axes[:, : d.shape[1]] *= np.sign(np.diag(sizes))
        combine = np.eye(len(names))
        combine[first:, first:] = axes
        used, spare = np.hsplit(rotate(whitened, combine), [self.k_exog])
        return Instruments(used, spare, transform[:first, :first])

    def parameter_designs(self) -> list[tuple[Array, Array]]:
        """The design matrices, with endogenous regressors replaced by first-stage fitted values."""
        (regressors, transform), *others = super().parameter_designs()
        weights = self.sample.weights
        used = self.instruments(slice(None), weights).used
        loadings = cross(used, weights, regressors) / self.nobs
        return [(used, transform @ np.linalg.inv(loadings)), *others]

    def least_squares(self) -> tuple[Array, Equations]:
        sample = self.sample
        instruments = self.instruments(slice(None), sample.weights).used
        beta, equations = mean_regression(
            self.within_outcome(), sample.within(), instruments, sample.weights
        )
        return beta, equations._replace(absorbed=self.k_absorbed)


def specify_iv(
    endog: Any,
    exog: Any,
    endogenous: Any,
    instruments: Any,
    missing: str,
    options: dict[str, Any],
    bandwidth: Any,
) -> IVSpecification:
    """Read and check the arguments of `IVZQR`. `options` holds those given per observation."""
    bandwidth = None if bandwidth is None else check_number("bandwidth", bandwidth)
    if isinstance(endog, FormulaInput):
        if endogenous is not None or instruments is not None:
            raise DataError(
                "With a formula, write the instruments as in 'y ~ x + [d ~ z]', and omit "
                "endogenous= and instruments=."
            )
        layout, sample, positions = from_formula(endog, missing, options)
    elif endogenous is None or instruments is None:
        raise DataError(
            "IVZQR needs the endogenous regressors and their instruments. Pass both endogenous= "
            "and instruments=."
        )
    else:
        layout, sample, positions = from_arrays(
            endog, exog, endogenous, instruments, missing, options
        )
    check_order(layout, positions)
    check_offset(layout, int(np.isinf(sample.arrays.get("offset", 0)).sum()))
    exogenous_names = [name for j, name in enumerate(layout.names["exog"]) if j not in positions]
    exogenous = np.delete(sample.exog, positions, axis=1)
    layout.names["first stage"] = exogenous_names + layout.names.pop("instruments")
    sample.arrays["first stage"] = np.column_stack([exogenous, sample.arrays.pop("instruments")])
    check_sample(layout, sample)
    position, *further = positions
    return IVSpecification.of(
        layout, sample, tau=None, position=position, further=tuple(further), bandwidth=bandwidth
    )
