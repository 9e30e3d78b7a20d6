"""A binary model's data and normalisation, and the settings of one fit."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._options import check_choice, check_number, check_tau
from .._typing import Array
from ..base._specification import Specification
from ..numerics._statistics import spread, std
from ..optimize._peaks import thinned
from ._search import (
    EVIDENT,
    METHODS,
    TERMS,
    BinaryOptions,
    PilotLogit,
    WhitenedDesign,
    is_continuous,
    mass_point,
    pilot_coefficients,
)

# The scale in the default bandwidth is limited to this range, in log-odds. The standard deviation
# of the normalised regressor is far above the range if it is skewed, and below it if its effect is
# weak.
_LOGITS = (0.3, 2.0)

# Observations at a mass point of the normalised regressor are uninformative about the scale, and
# the loss fits their choice probabilities by shrinking the other coefficients. With a bandwidth of
# `_PROBIT_LOGITS` in log-odds, Phi(x'b / h) matches the logit probability, so there is no
# shrinkage. That bandwidth is used when their share exceeds `_MASS_POINT`; see
# benchmarks/mass_points.py.
_PROBIT_LOGITS = 1.6
_MASS_POINT = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class BinarySpecification(Specification, tag="binary specification"):
    normalize: str  # The regressor whose coefficient is fixed.
    sign: int | None  # The value of the fixed coefficient, or None to estimate its sign.
    tau: float | None = None  # The quantile, once the model is fitted.
    unit_length: bool = False  # Whether the coefficients are divided by their length at the end.
    is_default: bool = False  # Whether the user left the choice of `normalize` to the package.

    @property
    def fixed_position(self) -> int:
        """The position of the coefficient that is fixed during the search."""
        return self.names.index(self.normalize)

    @property
    def normalized(self) -> int | None:
        return None if self.unit_length else self.fixed_position

    def least_squares_like(self) -> dict[int, str]:
        """The discrete regressors. Extreme values of continuous ones lie far from the boundary."""
        columns = enumerate(self.sample.exog.T)
        return {j: self.names[j] for j, column in columns if not is_continuous(column)}

    def default_bandwidth(self, pilot: PilotLogit) -> float:
        """The default bandwidth.

        The papers give no rule. This one reproduces Table 3 of Aristodemou and Yu.
        """
        x = self.sample.exog[:, self.fixed_position]
        weights = self.sample.weights
        deviation = std(x, weights)
        rate = self.nobs**-0.2
        z = pilot.design.logit_z(pilot.y, pilot.logit)[self.fixed_position]
        if abs(z) < EVIDENT:  # The pilot logit is then uninformative about this regressor's scale.
            return deviation * rate
        low, high = (logits * pilot.logit_scale for logits in _LOGITS)
        some = thinned(self.nobs)
        if mass_point(x[some], None if weights is None else weights[some]) > _MASS_POINT:
            return _PROBIT_LOGITS * pilot.logit_scale
        # Correct for skewness but not for collinearity, which makes one unit of log-odds tiny.
        return min(max(deviation, low), max(high, 0.05 * spread(x[some]))) * rate

    def options(
        self, taus: Iterable[Any], bandwidth: Any, method: Any, debias: Any, inference: Any
    ) -> tuple[PilotLogit, list[BinaryOptions]]:
        """The pilot logit, and the validated options of `BinaryQR.fit` at each tau."""
        taus = [check_tau(tau) for tau in taus]
        method = check_choice("method", method, METHODS)
        inference = check_choice("inference", inference, ("inversion", "robust", "conventional"))
        if debias not in (True, False):
            raise ValueError(f"debias must be True or False; got {debias!r}.")
        if method == "score" and (debias or bandwidth is not None):
            raise ValueError(
                "method='score' does not smooth, so bandwidth and debias do not apply. Omit them."
            )
        given = None if bandwidth is None else check_number("bandwidth", bandwidth)
        pilot = self.pilot_logit()
        h = given or self.default_bandwidth(pilot)
        return pilot, [BinaryOptions(tau, h, method, bool(debias), inference) for tau in taus]

    def pilot_logit(
        self, rows: Any = slice(None), weights: Array | None = None, sign: int | None = None
    ) -> PilotLogit:
        """Fit the pilot logit to all observations, or to `rows` with their own weights."""
        y = self.sample.endog[rows]
        weights = self.sample.weights if weights is None else weights
        design = WhitenedDesign.of(self.sample.exog[rows], weights, self.names, self.fixed_position)
        standardized = design.special / design.scale
        logit = pilot_coefficients(
            y, design.free, standardized, design.weights, self.layout.response
        )
        sign = sign or self.sign or (1 if design.effect(y) >= 0 else -1)
        return PilotLogit(design, y, logit, int(sign))

    def loss(self, params: Array, tau: float, bandwidth: float, method: str) -> float:
        """The summed loss; see `BinaryQR.objective`."""
        sample = self.sample
        index = sample.exog @ params / (abs(params[self.fixed_position]) if self.unit_length else 1)
        labels = sample.endog - 1 + tau
        if method == "score":
            losses = np.abs(labels) * ((index >= 0) != (labels > 0))
        else:
            losses = -TERMS[method](index / bandwidth, labels)[0]
        return float(np.average(losses, weights=sample.weights)) * self.nobs
