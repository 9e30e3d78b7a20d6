"""What an instrumented model is fitted on, and how it is solved at one quantile."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import DataError, listing
from .._remarks import Remark
from .._typing import Array
from ..data._checks import check_rows, check_varies, whitener
from ..inference._covariance import Equations
from ..numerics._linalg import cross, rotate
from ..quantile._equations import mean_regression, residuals
from ..quantile._specification import Estimate, Estimator, QuantileSpecification, Target
from ._inverse import Inversion


@dataclass(frozen=True, eq=False, repr=False)
class IVSpecification(QuantileSpecification, tag="iv specification"):
    """The matrix "first stage" holds the exogenous columns and then the excluded instruments."""

    position: int  # Of the endogenous column in the design.

    @property
    def k_exogenous(self) -> int:
        return self.k_exog - 1

    @property
    def endogenous_name(self) -> str:
        return self.coefficient_names[self.position]

    @property
    def instrument_names(self) -> list[str]:
        return self.layout.names["first stage"][self.k_exogenous :]

    @property
    def endogenous(self) -> Array:
        return self.sample.exog[:, self.position]

    def check(self) -> None:
        """Raise also if the instruments are unrelated to the endogenous regressor."""
        super().check()
        self._instrumented(slice(None), self.sample.weights)

    def every_instrument(self) -> Array:
        """The whitened first stage."""
        return rotate(self.sample.arrays["first stage"], self.sample.whiteners["first stage"])

    def _instrumented(self, rows: Any, weights: Array | None) -> tuple[Array, Array]:
        """The exogenous columns and the predicted endogenous one, whitened.

        The second value is the whitener of the exogenous columns alone.
        """
        first = self.k_exogenous  # The position of the first excluded instrument.
        names = self.layout.names["first stage"]
        d = self.endogenous[rows]
        every = self.sample.arrays["first stage"][rows]
        check_rows(len(d), len(names))
        transform = whitener(every, weights, names)
        whitened = rotate(every, transform)
        # On orthogonal columns, least squares is a cross product.
        loadings = cross(whitened, weights, d)[first:] / len(d)
        size = np.linalg.norm(loadings)
        if size <= 1e-10 * np.abs(d).max():  # Zero, up to rounding.
            raise DataError(
                f"The instruments {listing(self.instrument_names)} are unrelated to "
                f"{self.endogenous_name!r} given the other regressors, so they identify nothing."
            )
        combine = np.eye(len(names), self.k_exog)
        combine[first:, -1] = loadings / size
        return rotate(whitened, combine), transform[:first, :first]

    def estimator(self, rows: Any = slice(None), weights: Array | None = None) -> Estimator:
        weights = self.sample.weights if weights is None else weights
        y = self.sample.endog[rows]
        x = self.sample.exog[rows]
        d = x[:, self.position]
        check_varies(y.min(), y.max(), self.layout.response)
        transform = whitener(x, weights, self.coefficient_names)
        regressors = rotate(x, transform)
        instruments, exogenous_transform = self._instrumented(rows, weights)
        inversion = Inversion(y, d, instruments, weights)

        def estimate(target: Target) -> Estimate:
            remarks: tuple[Remark, ...] = ()
            if isinstance(target, tuple):
                tau, roots = inversion.most_probable(*target)
                if roots > 1:
                    text = f"The tau score has {roots} roots; this one has the least scaled loss."
                    remarks = (Remark.note(text),)
            else:
                tau = target
            effect, exists = inversion.effect(tau)
            vertex = inversion.solve(effect, tau)
            beta = np.insert(exogenous_transform @ vertex.coef[:-1], self.position, effect)
            resid = residuals(y, x, beta)
            # At the root one more row is on the fit, up to the root's own tolerance.
            resid[np.abs(resid) < 1e-8 * inversion.unit * np.abs(d).mean()] = 0
            if exists:
                resid[vertex.basis] = 0
            return Estimate(
                tau,
                beta,
                resid,
                instruments,
                regressors,
                transform,
                converged=exists,
                remarks=remarks,
            )

        return estimate

    def least_squares(self) -> tuple[Array, Equations]:
        sample = self.sample
        instruments, _ = self._instrumented(slice(None), sample.weights)
        return mean_regression(sample.endog, sample.exog, instruments, sample.weights)
