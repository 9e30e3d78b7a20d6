"""The two kinds of bias-corrected interval for a binary quantile, on the same samples.

Coverage is that of the worst coefficient, over all fits that give intervals. The width ratio is the
median width by inversion over that by Fieller's method, for the coefficient with the largest ratio.
The last designs are beyond the size at which the default changes to Fieller's method, so inversion
is forced there.
"""

from unittest import mock

import numpy as np

from modereg.binary import _rules

from ._tools import replications, show, simulate
from .coverage.designs import choices, real_choices
from .coverage.grid import Cell

CELLS = [
    *(
        Cell("slaws", 0.5, real_choices, {"name": name})
        for name in ("mode choice", "ANES", "Mroz", "Wells")
    ),
    *(
        Cell("slaws", tau, choices, {"n": n, "k": k, "errors": errors, "spread": spread})
        for n, k in ((800, 3), (800, 6), (5000, 3), (15_000, 3))
        for tau, errors, spread in (
            (0.5, "normal", 0),
            (0.25, "chi2(4)", 0.4),
            (0.75, "outliers", 0),
        )
    ),
]


def trial(rng, cell):
    sample = cell.draw(rng)
    found = {}
    for inference in ("inversion", "robust"):
        with mock.patch.object(_rules, "WALD_ROWS", np.inf):
            fit = cell.fit(sample, inference=inference)
        found[inference] = tuple(fit.conf_int()[:-1].T)
        found[f"{inference} warns"] = any(note.startswith("Warning") for note in fit.notes)
    return found | {"truth": sample.truth}


def summarise(trials):
    truth = np.array(trials["truth"].tolist())
    row, widths = {}, {}
    for inference in ("inversion", "robust"):
        low, high = np.array(trials[inference].tolist()).swapaxes(0, 1)
        given = ~np.isnan(low).any(axis=1)
        row[inference] = ((low <= truth) & (truth <= high))[given].mean(axis=0).min()
        row[f"no {inference} interval"] = 1 - given.mean()
        widths[inference] = np.median((high - low)[given], axis=0)
    with np.errstate(invalid="ignore"):  # Most intervals can be unbounded by both methods.
        ratios = widths["inversion"] / widths["robust"]
    return row | {
        "width ratio": ratios.max(),
        "inversion warns": trials["inversion warns"].mean(),
        "robust warns": trials["robust warns"].mean(),
    }


if __name__ == "__main__":
    reps = replications(200)
    show({cell.name: summarise(simulate(trial, reps, cell)) for cell in CELLS})
