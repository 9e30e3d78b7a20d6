"""A binary model's data and normalisation, and the settings of one fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._options import check_choice, check_number
from .._typing import Array
from ..base._corrected import check_inference
from ..base._specification import Specification
from ..numerics._statistics import std
from ._geometry import Geometry
from ._objectives import TERMS
from ._pilot import pilot
from ._search import Prepared, Settings


@dataclass(frozen=True, eq=False, repr=False)
class BinarySpecification(Specification, tag="binary specification"):
    normalize: str  # The column whose coefficient is fixed.
    sign: int | None  # That coefficient, or None to take its sign from the data.

    @property
    def normalized(self) -> int:
        return self.names.index(self.normalize)

    def settings(
        self, tau: Any, bandwidth: Any, method: Any, debias: Any, inference: Any = "robust"
    ) -> Settings:
        """The checked options of `BinaryQR.fit`."""
        if bandwidth is None:
            # The papers give no rule. This one reproduces Table 3 of Aristodemou and Yu.
            deviation = std(self.sample.exog[:, self.normalized], self.sample.weights)
            bandwidth = deviation * self.nobs**-0.2
        if debias not in (True, False):
            raise ValueError(f"debias must be True or False; got {debias!r}.")
        return Settings(
            tau=check_number("tau", tau, 0, 1),
            bandwidth=check_number("bandwidth", bandwidth),
            method=check_choice("method", method, TERMS),
            debias=bool(debias),
            inference=check_inference(inference),
        )

    def prepare(
        self, rows: Any = slice(None), weights: Array | None = None, sign: int | None = None
    ) -> Prepared:
        """The start of a search on all rows, or on some rows with their own weights."""
        y = self.sample.endog[rows]
        weights = self.sample.weights if weights is None else weights
        geometry = Geometry.of(self.sample.exog[rows], weights, self.names, self.normalized)
        standardized = geometry.special / geometry.scale
        logit = pilot(y, geometry.free, standardized, geometry.weights, self.layout.response)
        sign = sign or self.sign or (1 if geometry.effect(y) >= 0 else -1)
        return Prepared(geometry, y, logit, int(sign))

    def loss(self, params: Array, settings: Settings) -> float:
        """The summed loss; see `BinaryQR.objective`."""
        sample = self.sample
        labels = sample.endog - 1 + settings.tau
        values = TERMS[settings.method](sample.exog @ params / settings.bandwidth, labels)[0]
        return -float(np.average(values, weights=sample.weights)) * self.nobs
