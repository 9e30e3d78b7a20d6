"""The table of priors in the summary of a Bayesian model."""

import numpy as np

from .._typing import Array
from ..base._summary import Cells
from ..parametric._specification import ParametricSpecification
from ..parametric.likelihood._likelihood import link_label
from ._specification import BayesSpecification


def _scales(spec: BayesSpecification) -> list[str]:
    """The quantity that each parameter is a coefficient of."""
    mode = f"mode of {spec.layout.response}"
    if not isinstance(spec, ParametricSpecification):
        return [mode] * spec.k_exog
    of_mode = mode if spec.link == "identity" else f"{link_label(spec.link)} of the {mode}"
    labels = (of_mode, "log of the precision", "index of the shape", "shape parameter")
    blocks = spec.split(np.arange(len(spec.names)))
    return [label for label, block in zip(labels, blocks) for _ in block]


def _normal(mean: float, deviation: float) -> str:
    mean = mean if abs(mean) > 1e-9 * deviation else 0.0  # Treat rounding error as zero.
    return f"Normal(mean {mean:.3g}, sd {deviation:.3g})"


def prior_table(spec: BayesSpecification, label: str, moments: Array) -> Cells:
    """Tabulate each parameter's marginal prior, and the scale on which the parameter acts."""
    other = "flat, within wide bounds" if label == "flat" else "user-specified"
    priors = [_normal(*row) if np.isfinite(row).all() else other for row in moments]
    shapes = spec.likelihood.constant_shapes if isinstance(spec, ParametricSpecification) else ()
    for shape in shapes:
        j = spec.names.index(shape.name)
        bounds = f"[{shape.low:g}, {shape.high:g}]"
        # The default prior of a shape parameter is a normal so wide that it is flat within bounds.
        flat = moments[j, 1] > 10 * (shape.high - shape.low)
        priors[j] = f"Uniform{bounds}" if flat else f"{priors[j]} on {bounds}"
    rows = list(zip(spec.names, priors, _scales(spec)))
    return [
        ["Priors", "marginal distribution", "on the scale of"],
        *(list(rows[j]) for j in spec.ordinary),
    ]
