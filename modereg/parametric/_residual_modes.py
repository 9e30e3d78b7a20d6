"""Check that the residuals of a parametric fit are unimodal, as every family assumes."""

import numpy as np

from .._errors import Remark
from .._typing import Array
from ..base._unimodality import unimodality_remarks
from ..numerics._dip import unrounded
from ..numerics._statistics import kaplan_meier
from .likelihood._likelihood import Block, Likelihood


@np.errstate(all="ignore")
def residual_mode_remarks(
    likelihood: Likelihood, params: Array, rows: Block, response: str
) -> list[Remark]:
    """A warning if the residuals are multimodal.

    The residuals are linear in the response, which preserves its modes. The weight of a
    right-censored observation is redistributed to the right, as in the Kaplan-Meier estimate.
    Truncation and left censoring would create jumps in the density, so only the range that they do
    not affect is tested.
    """
    family = likelihood.family
    modes = family.value_at(likelihood.row_parameters(params, rows)[0])
    if not np.isfinite(modes).all():  # An extreme regressor can make a mode overflow.
        return []
    weights = rows.weigh(np.ones(len(modes)))
    typical = np.average(modes, weights=weights)
    scales = modes / typical if (family.lower_end, family.upper_end) == (0, np.inf) else 1.0

    def moved(y: Array) -> Array:
        """The response that an average observation would have with the same disturbance."""
        return typical + (y - modes) / scales

    censored = np.zeros(len(modes), dtype=bool) if rows.censored is None else rows.censored
    until = np.where(censored, np.inf, rows.y) if rows.until is None else rows.until
    right = censored & (until >= family.upper_end)
    left = censored & (rows.since <= family.lower_end) if rows.since is not None else right & False
    y = rows.y.copy()
    y[~right] = unrounded(y[~right], np.lexsort((modes[~right], y[~right])))
    values = moved(y)
    masses = kaplan_meier(values, ~right, weights) if right.any() else weights
    lower, upper = rows.bounds(family)
    if lower.shape[1] > 1:  # Several windows leave gaps between them.
        return []
    low = np.max(
        moved(np.where(left, until, lower[:, 0]))[left | (lower[:, 0] > family.lower_end)],
        initial=-np.inf,
    )
    high = np.min(moved(upper[:, 0])[upper[:, 0] < family.upper_end], initial=np.inf)
    tested = ~right & ~left & (low < values) & (values < high)
    # With delayed entry, only a sliver of the tail is left. Its density is nearly flat, so the test
    # would reject 5% of correct models and say nothing about the mode.
    if tested.sum() < 0.1 * (~right & ~left).sum():
        return []
    advice = "Add a regressor that separates the two groups"
    if not censored.any() and rows.lower is None:
        advice += ", or use localmode, which estimates every mode along one or two regressors"
    return unimodality_remarks(response, values[tested], masses[tested], f"{advice}.")
