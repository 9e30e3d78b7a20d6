"""A binary median when a share of the rows have the normalised regressor at zero."""

import itertools
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import modereg as mr

ROWS = 4000
SLOPE = 0.5
ERRORS = {
    "t(3)": lambda rng, x: rng.standard_t(3, ROWS),
    "chi2(4)": lambda rng, x: (rng.chisquare(4, ROWS) - 3.3567) / 2,  # Less its median.
    "spread": lambda rng, x: rng.normal(size=ROWS) * np.exp(0.4 * x),
}


def trial(share, errors, intercept, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, ROWS)
    price = rng.standard_t(8, ROWS) * (rng.random(ROWS) >= share)
    y = intercept + SLOPE * x + price + ERRORS[errors](rng, x) > 0
    model = mr.binaryqr("y ~ x + price", {"y": y, "x": x, "price": price})
    with warnings.catch_warnings(action="ignore", category=mr.ModeregWarning):
        fit = model.fit()
        narrow = model.fit(bandwidth=price.std() * ROWS**-0.2)
    low, high = fit.conf_int().loc["x"]
    return {
        "narrow": narrow.params["x"] / SLOPE,
        "default": fit.params["x"] / SLOPE,
        "covers": low <= SLOPE <= high,
        "warns": any("share one value" in note for note in fit.notes),
    }


def cell(*design):
    return pd.DataFrame([trial(*design, seed) for seed in range(50)]).mean()


if __name__ == "__main__":
    designs = list(itertools.product([0, 0.04, 0.1, 0.25, 0.5], ERRORS, [0, -1]))
    index = pd.MultiIndex.from_tuples(designs, names=["share", "errors", "intercept"])
    table = pd.DataFrame(Parallel(-1)(delayed(cell)(*design) for design in designs), index)
    print(table.groupby("share").agg(["min", "max"]).round(2).to_string())
