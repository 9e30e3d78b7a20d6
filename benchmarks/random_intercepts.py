"""Coverage, tests and speed of the random intercept. Name the parts: ``coverage`` and ``speed``.

The peer is R's glmmTMB, from Debian's r-cran-glmmtmb.
"""

import sys

import numpy as np
import pandas as pd

import modereg as mr
from modereg.parametric.families._catalogue import FAMILIES

from ._r import r_time
from ._tools import best_times, peak_memory, replications, report, show, simulate

FORMULA = "y ~ x + t + (1 | id)"
TRUTH = pd.Series({"Intercept": 1.0, "x": 0.3, "t": 0.2})


def draw(rng, family, groups, size, sd, correlation=0.0):
    """x varies within and between the groups, and t only between them."""
    ids = np.repeat(np.arange(groups), size)
    u, level = rng.normal(size=(2, groups))
    x = rng.normal(size=len(ids)) + (level + correlation * u)[ids]
    t = (ids % 2).astype(float)
    modes = np.exp(TRUTH @ np.array([x**0, x, t]) + sd * u[ids])
    law = FAMILIES[family].distribution(modes, {"gamma": 4.0, "weibull": 1.5}[family])
    return pd.DataFrame(
        {"y": law.rvs(random_state=rng), "x": x, "t": t, "id": ids, "u": sd * u[ids]}
    )


def trial(rng, family, groups, size, sd, correlation):
    data = draw(rng, family, groups, size, sd, correlation)
    fit = mr.parametricmode(FORMULA, data, family).fit()
    effects = fit.get_random_effects()
    ends = fit.conf_int().loc[TRUTH.index]
    low, high = fit._sd_interval(0.05)
    return TRUTH.between(ends[0], ends[1]).to_dict() | {
        "sd": low <= sd <= high,
        "groups": data.groupby("id")["u"].first().between(effects.lower, effects.upper).mean(),
        "rejects a zero variance": fit.test_variance().pvalue < 0.05,
        "Mundlak rejects": fit.test_mundlak().pvalue < 0.05,
        "mode test rejects": fit.test_mode().pvalue < 0.05,
    }


def coverage():
    cases = [
        (family, *shape, *intercepts)
        for family in ("gamma", "weibull")
        for shape in ((200, 3), (30, 20))
        for intercepts in ((0.5, 0.0), (0.15, 0.0), (0.0, 0.0), (0.5, 0.5))
    ]
    show({case: simulate(trial, replications(500), *case).astype(float).mean() for case in cases})


def speed():
    seconds, memory = {}, {}
    for groups in (100_000, 10_000):
        data = draw(np.random.default_rng(0), "gamma", groups, 10, 0.5)

        def fit(data=data):
            return mr.gammamode(FORMULA, data).fit()

        seconds |= best_times({groups: fit}, 2)
        memory[groups] = peak_memory(fit)
    report("Time for ten times the data", seconds[100_000] / seconds[10_000], at_most=12)
    report("Memory for ten times the data", memory[100_000] / memory[10_000], at_most=12)
    setup = "library(glmmTMB); d <- data.frame(y, x = x[, 1], t = x[, 2], id = factor(x[, 3]))"
    call = f'glmmTMB({FORMULA}, d, family = Gamma("log"))'
    theirs = r_time(call, data["y"], data[["x", "t", "id"]], 1, setup)
    report("glmmTMB's time over ours", (theirs or np.nan) / seconds[10_000], at_least=3)


if __name__ == "__main__":
    for part in (coverage, speed):
        if part.__name__ in sys.argv:
            part()
