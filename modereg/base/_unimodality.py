"""The warning that a unimodal model gives when its residuals are multimodal."""

from .._errors import Remark
from .._typing import Array
from ..numerics._dip import several_modes

MOST_TESTED = 5000  # With this many observations, the test detects a trough that lacks 2% of them.


def unimodality_remarks(
    response: str,
    values: Array,
    weights: Array,
    advice: str,
    consequence: str = "so its fitted mode may lie between them",
) -> list[Remark]:
    """Warn if the dip test rejects unimodality. `values` are the residuals plus an average mode."""
    found = several_modes(values, weights)
    if found is None:
        return []
    low, high = found.modes
    text = (
        f"The residuals have more than one mode (Hartigan's dip test: dip = {found.dip:.3f}, "
        f"above the 5% critical value of {found.critical:.3f}). At average regressor values, "
        f"{response!r} has modes near {low:.3g} and {high:.3g}. This model assumes a single mode, "
        f"{consequence}. {advice}"
    )
    return [Remark.doubt(text)]
