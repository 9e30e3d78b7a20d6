"""The table of priors in the summary of a Bayesian model."""

import numpy as np

from .._typing import Array
from ..base._summary import Cells
from ._estimation import likelihood_of
from ._specification import BayesSpecification


def _normal(mean: float, deviation: float) -> str:
    mean = mean if abs(mean) > 1e-9 * deviation else 0.0  # Treat rounding error as zero.
    return f"Normal(mean {mean:.3g}, sd {deviation:.3g})"


def prior_table(spec: BayesSpecification, label: str, moments: Array) -> Cells:
    """Tabulate each parameter's marginal prior, and the scale on which the parameter acts."""
    other = "flat, within wide bounds" if label == "flat" else "user-specified"
    priors = [_normal(*row) if np.isfinite(row).all() else other for row in moments]
    described = likelihood_of(spec).described_priors(priors, moments)
    rows = [[spec.names[j], *described[j]] for j in spec.ordinary]
    return [["Priors", "marginal distribution", "on the scale of"], *rows]
