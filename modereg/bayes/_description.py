"""The summary's table of a Bayesian model's priors."""

from typing import Any

import numpy as np

from .._typing import Array
from ..base._summary import Cells
from ..parametric._specification import ParametricSpecification
from ..parametric.likelihood._likelihood import link_label


def _scales(spec: Any) -> list[str]:
    """The quantity that each parameter is a coefficient of."""
    mode = f"mode of {spec.layout.response}"
    if not isinstance(spec, ParametricSpecification):
        return [mode] * spec.k_exog
    of_mode = mode if spec.link == "identity" else f"{link_label(spec.link)} of the {mode}"
    labels = (of_mode, "log of the precision", "index of the shape", "shape parameter")
    blocks = spec.split(np.arange(len(spec.names)))
    return [label for label, block in zip(labels, blocks) for _ in block]


def _normal(mean: float, deviation: float) -> str:
    mean = mean if abs(mean) > 1e-9 * deviation else 0.0  # It is zero but for rounding.
    return f"Normal(mean {mean:.3g}, sd {deviation:.3g})"


def prior_table(spec: Any, label: str, moments: Array) -> Cells:
    """Each parameter's marginal prior, from its mean and standard deviation, and its scale."""
    other = "flat, within wide bounds" if label == "flat" else "as given"
    priors = [_normal(*row) if np.isfinite(row).all() else other for row in moments]
    shapes = spec.likelihood.constant_shapes if isinstance(spec, ParametricSpecification) else ()
    for shape in shapes:
        j = spec.names.index(shape.name)
        bounds = f"[{shape.low:g}, {shape.high:g}]"
        # By default, a shape's prior is so wide a normal that it is flat between the limits.
        flat = moments[j, 1] > 10 * (shape.high - shape.low)
        priors[j] = f"Uniform{bounds}" if flat else f"{priors[j]} on {bounds}"
    return [
        ["Priors", "marginal distribution", "scale"],
        *map(list, zip(spec.names, priors, _scales(spec))),
    ]
