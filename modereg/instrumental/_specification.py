"""The data of an instrumented model, and how it is solved at one quantile."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._errors import DataError, Remark, listing
from .._options import check_number
from .._typing import Array
from ..data._sample import Within, check_rows, check_varies, whitener
from ..formula._input import FormulaInput, check_sample
from ..inference._covariance import Equations
from ..numerics._designs import GroupedDesign
from ..numerics._effects import Effects
from ..numerics._linalg import cross, rotate
from ..quantile._equations import check_loss, mean_regression, residuals
from ..quantile._specification import Estimate, Estimator, QuantileSpecification, Smoothing, Target
from ._formula import check_order, from_arrays, from_formula
from ._inverse import Inversion, Sides, most_probable
from ._smoothed import SmoothedEquations


def _whitened(
    x: Array, effects: Effects | None, weights: Array | None, names: list[str]
) -> tuple[Array, Array]:
    """The columns less any effects, made orthonormal in their order, and the map for that."""
    if effects is None:
        transform = whitener(x, weights, names)
        return rotate(x, transform), transform
    within = Within.of(x, effects, weights, names)
    return within.design.xt.T, within.whitener


def _oversmoothing(bandwidth: float, plugin: float) -> Iterator[Remark]:
    """A warning if the smoothing bias, of order h squared, is about ten times the default's."""
    if bandwidth > 3 * plugin:
        yield Remark.doubt(
            f"The bandwidth {bandwidth:g} is more than three times the default. So much smoothing "
            "moves the estimates from the quantile towards two-stage least squares, and the "
            "confidence intervals do not allow for that bias. Leave out bandwidth= for the default."
        )


class Instruments(NamedTuple):
    """Orthonormal columns, from which any absorbed effects are partialled out."""

    used: Array  # The exogenous columns, and then those that predict the endogenous ones.
    spare: Array  # What is left of the excluded instruments.
    exogenous_transform: Array  # The whitener of the exogenous columns alone.

    @property
    def every(self) -> Array:
        return np.hstack([self.used, self.spare])


@dataclass(frozen=True, eq=False, repr=False)
class IVSpecification(QuantileSpecification, tag="iv specification"):
    """The matrix "first stage" holds the exogenous columns and then the excluded instruments."""

    position: int  # Of the first endogenous column in the design.
    further: tuple[int, ...] = field(default=(), kw_only=True)  # Those of the others.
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
        """Raise also if the instruments do not move each endogenous regressor apart."""
        super().check()
        self.instruments(slice(None), self.sample.weights)

    def instruments(self, rows: Any, weights: Array | None) -> Instruments:
        first = self.k_exogenous  # The position of the first excluded instrument.
        names = self.layout.names["first stage"]
        d = self.sample.exog[rows][:, self.positions]
        check_rows(len(d), len(names))
        every = self.sample.arrays["first stage"][rows]
        whitened, transform = _whitened(every, self.sample.effects(rows), weights, names)
        # On orthogonal columns, least squares is a cross product.
        loadings = cross(whitened, weights, d)[first:] / len(d)
        axes, sizes = np.linalg.qr(loadings, mode="complete")
        for j in np.flatnonzero(np.abs(np.diag(sizes)) <= 1e-10 * np.abs(d).max(axis=0)):
            raise DataError(  # That is zero, up to rounding.
                f"The instruments {listing(self.instrument_names)} are unrelated to "
                f"{self.endogenous_names[j]!r} given the other regressors, so they identify "
                "nothing."
            )
        axes[:, : d.shape[1]] *= np.sign(np.diag(sizes))
        combine = np.eye(len(names))
        combine[first:, first:] = axes
        used, spare = np.hsplit(rotate(whitened, combine), [self.k_exog])
        return Instruments(used, spare, transform[:first, :first])

    def parameter_designs(self) -> list[tuple[Array, Array]]:
        """The coefficients rest on the instruments' predictions of their regressors."""
        (regressors, transform), *others = super().parameter_designs()
        weights = self.sample.weights
        used = self.instruments(slice(None), weights).used
        loadings = cross(used, weights, regressors) / self.nobs
        return [(used, transform @ np.linalg.inv(loadings)), *others]

    def estimator(self, rows: Any = slice(None), weights: Array | None = None) -> Estimator:
        weights = self.sample.weights if weights is None else weights
        y = self.sample.endog[rows]
        x = self.sample.exog[rows]
        check_varies(y.min(), y.max(), self.layout.response)
        effects = self.sample.effects(rows)
        regressors, transform = _whitened(x, effects, weights, self.coefficient_names)
        instruments = self.instruments(rows, weights)
        grouped = None if effects is None else GroupedDesign(regressors.T, effects)
        sizes = np.ones(len(y)) if weights is None else weights

        def found(tau: float, beta: Array, resid: Array, converged: bool) -> Estimate:
            fixef = None
            if effects is not None:
                fixef = effects.split(effects.partial(y - x @ beta - resid, sizes)[1])
            designs = (instruments.used, regressors, transform)
            estimate = Estimate(tau, beta, resid, *designs, converged=converged)
            return estimate._replace(grouped=grouped, fixef=fixef)

        if self.is_smoothed:
            equations = SmoothedEquations(
                y, regressors, instruments.used, weights, effects, self.bandwidth
            )
        else:
            inversion = Inversion(y, x[:, self.position], instruments.used, weights, effects)

        def smoothed(tau: float) -> Estimate:
            root = equations.solve(tau)
            estimate = found(tau, transform @ root.coef, root.resid, root.converged)
            h = root.bandwidth
            if self.bandwidth is None or not h:  # Unsmoothed scores, as in Kaplan (2022).
                return estimate._replace(smoothing=Smoothing(h, h, 0.0))
            # A narrow window holds too few residuals to estimate their density.
            plugin = equations.plugin(root.resid, tau)
            remarks = tuple(_oversmoothing(h, plugin))
            return estimate._replace(smoothing=Smoothing(h, max(h, plugin), h), remarks=remarks)

        def inverted(tau: float) -> Estimate:
            effect, exists = inversion.effect(tau)
            vertex = inversion.solve(effect, tau)
            exogenous = instruments.exogenous_transform @ vertex.coef[: self.k_exogenous]
            beta = np.insert(exogenous, self.position, effect)
            if effects is None:
                resid = residuals(y, x, beta)
            else:
                resid = inversion.resid(effect, vertex)
                resid += vertex.coef[self.k_exogenous] * instruments.used[:, -1]
            # At the root one more row is on the fit, up to the root's own tolerance.
            resid[np.abs(resid) < 1e-8 * inversion.unit * np.abs(inversion.d).mean()] = 0
            if exists:
                resid[vertex.basis] = 0
            return found(tau, beta, resid, exists)

        at = smoothed if self.is_smoothed else inverted

        def sides(tau: float) -> Sides | None:
            fitted = at(tau)
            above, below = (float(sizes @ check_loss(fitted.resid, end)) for end in (1.0, 0.0))
            return Sides(above, below) if fitted.converged else None

        def estimate(target: Target) -> Estimate:
            if not isinstance(target, tuple):
                return at(target)
            tau, roots = most_probable(sides, *target)
            text = f"The tau score has {roots} roots; this one has the least scaled loss."
            fitted = at(tau)
            return fitted._replace(remarks=fitted.remarks + (Remark.note(text),) * (roots > 1))

        return estimate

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
    """Read and check the arguments of `IVZQR`. `options` holds the per-row ones."""
    bandwidth = None if bandwidth is None else check_number("bandwidth", bandwidth)
    if isinstance(endog, FormulaInput):
        if endogenous is not None or instruments is not None:
            raise DataError("With a formula, write the instruments as in 'y ~ x + [d ~ z]'.")
        layout, sample, positions = from_formula(endog, missing, options)
    elif endogenous is None or instruments is None:
        raise DataError("IVZQR needs the endogenous regressors and their instruments.")
    else:
        layout, sample, positions = from_arrays(
            endog, exog, endogenous, instruments, missing, options
        )
    check_order(layout, positions)
    exogenous_names = [name for j, name in enumerate(layout.names["exog"]) if j not in positions]
    exogenous = np.delete(sample.exog, positions, axis=1)
    layout.names["first stage"] = exogenous_names + layout.names.pop("instruments")
    sample.arrays["first stage"] = np.column_stack([exogenous, sample.arrays.pop("instruments")])
    check_sample(layout, sample)
    position, *further = positions
    return IVSpecification.of(
        layout, sample, tau=None, position=position, further=tuple(further), bandwidth=bandwidth
    )
