"""The tables of a nonparametric modal regression's summary."""

import numpy as np
import pandas as pd

from ..base._summary import Cells, column_format
from ._grid import grid_points
from ._surface import Surface

EXPLANATION = [
    "A branch is a curve that one mode follows as the regressors change. Its share is the "
    "fraction of the observations at whose regressor values it exists. The probability "
    "of a mode is the conditional probability that the response lies between the valleys of the "
    "density on either side of it.",
    "A further mode is significant where the valley before it is significant at the 5% level. "
    "Other distinct peaks are listed without an interval, and a small or close mode can be missed. "
    "The confidence intervals are pointwise, and corrected for smoothing bias.",
]


def branch_frame(surface: Surface, regressors: list[str]) -> pd.DataFrame:
    """Where each branch exists, and its mean probability there."""
    points = grid_points(surface.axes)
    rows = []
    significant = surface.is_significant[: surface.branch_count]
    for exists, probabilities in zip(significant, surface.probabilities):
        shares = surface.shares[exists]
        ends = np.column_stack([points[exists].min(axis=0), points[exists].max(axis=0)])
        mean = np.average(probabilities[exists], weights=shares if shares.any() else None)
        rows.append([*ends.ravel(), shares.sum(), mean])
    ranges = [f"{name} {end}" for name in regressors for end in ("from", "to")]
    index = pd.RangeIndex(1, len(rows) + 1, name="branch")
    return pd.DataFrame(rows, index, [*ranges, "share", "probability"])


def branch_cells(surface: Surface, regressors: list[str], label: str) -> Cells:
    frame = branch_frame(surface, regressors)
    body = [
        [f"branch {branch}", *(f"{end:.5g}" for end in ends), f"{share:.3f}", f"{mean:.3f}"]
        for branch, *ends, share, mean in frame.itertuples()
    ]
    return [[label, *frame.columns], *body]


def mode_cells(surface: Surface, regressors: list[str], label: str, alpha: float) -> Cells:
    """The modes at some percentiles of the regressors."""
    x = surface.typical[surface.covers(surface.typical)]
    modes = surface.modes(x, alpha)
    shown = column_format(modes["mode"], (modes["upper"] - modes["lower"]) / 4)
    header = [label, "branch", "mode", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "probability"]
    body = []
    for row, mode, lower, upper, branch, probability, _, is_significant, _ in modes.itertuples():
        where = ", ".join(f"{name} = {value:.5g}" for name, value in zip(regressors, x[row]))
        ends = ["(none)" if is_significant else "(not significant)", ""]
        ends = [shown(lower), shown(upper)] if lower <= upper else ends
        body.append([where, str(branch or ""), shown(mode), *ends, f"{probability:.3f}"])
    return [header, *body]
