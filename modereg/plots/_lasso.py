"""The plot of a lasso path."""

from typing import Any

import numpy as np
import pandas as pd

from ._figure import GREY, MAIN, panels, text


def path(
    coefficients: pd.DataFrame, criteria: pd.DataFrame, criterion: str, alpha: float, ax: Any
) -> Any:
    """Plot the coefficient path and the cross-validated loss or `criterion`, marking `alpha`."""
    figure, axes = panels(2 if ax is None else min(np.size(ax), 2), ax, height=3.6)
    coefficients, criteria = (table[table.index > 0] for table in (coefficients, criteria))
    for name, values in coefficients.items():
        axes[0].plot(values.index, values, label=text(name))
    axes[0].axhline(0, color=GREY, lw=0.6)
    axes[0].set_ylabel("coefficient")
    if ax is None:
        figure.set_figwidth(10)
        figure.legend(loc="outside right upper", fontsize="small")
    else:
        axes[0].legend(fontsize="x-small")
    for axis in axes[1:]:
        if "cv_error" in criteria:
            mean = criteria["cv_error"]
            error = criteria["cv_se"]
            axis.fill_between(mean.index, mean - error, mean + error, color=MAIN, alpha=0.2, lw=0)
        name, label = (
            ("cv_error", "cross-validated loss")
            if "cv_error" in criteria
            else (criterion.lower(), criterion)
        )
        axis.plot(criteria.index, criteria[name], color=MAIN)
        axis.set_ylabel(label)
    for axis in axes:
        axis.set(xscale="log", xlabel="alpha")
        if alpha > 0:
            axis.axvline(alpha, color=GREY, ls="--")
    return figure
