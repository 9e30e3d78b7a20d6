"""Coverage of Wald and rank-score intervals where few observations lie beyond a quantile.

The first table chose the threshold for the default: it varies the number of observations beyond the
quantile, with t(3) disturbances. The second has other designs, with the default.
"""

import numpy as np
from scipy import stats

import modereg as mr

from ._tools import best_times, replications, report, show, simulate

TABLE = [(250, 0.01), (500, 0.01), (1000, 0.01), (2000, 0.005), (250, 0.05), (2000, 0.01)]
DISTURBANCES = {"t(3)": stats.t(3), "t(4)": stats.t(4), "lognormal": stats.lognorm(0.7)}


def trial(rng, n, k, tau, name, inferences, spread=0.0):
    """With a `spread`, the scale of the disturbances is linear in the first regressor."""
    x = np.column_stack([np.ones(n), rng.normal(size=(n, k - 1))])
    if spread:
        x[:, 1] = rng.gamma(4, 0.5, n) - 2
    distribution = DISTURBANCES[name]
    y = (1 + spread * x[:, 1]) * (distribution.rvs(n, rng) - distribution.ppf(tau))
    found = {}
    for inference in inferences:
        low, high = mr.ZQR(y, x).fit(tau, inference=inference).conf_int()[:k].T
        covers = (low <= 0) & (high >= 0)
        label = inference or "default"
        found |= {f"{label}: intercept": covers[0], f"{label}: first slope": covers[1]}
        found |= {f"{label}: all slopes": covers[1:].mean(), f"{label}: width": (high - low)[1]}
    return found


def summarised(trials):
    return {name: own.median() if "width" in name else own.mean() for name, own in trials.items()}


if __name__ == "__main__":
    reps = replications(500)
    both = ("wald", "inversion")
    cells = [(k, tau, beyond) for k in (2, 8) for tau in (0.02, 0.1) for beyond in (10, 20, 40)]
    trials = (simulate(trial, reps, round(m / tau), k, tau, "t(3)", both) for k, tau, m in cells)
    show(dict(zip(cells, map(summarised, trials))))
    designs = [(n, 4, tau, "t(4)", (None,)) for n, tau in TABLE]
    designs += [(n, 4, 1 - tau, "lognormal", (None,), 0.4) for n, tau in TABLE]
    designs += [(n, 4, tau, "t(4)", (None,)) for n, tau in ((40, 0.25), (80, 0.15), (30, 0.5))]
    show({own[:4]: summarised(simulate(trial, reps, *own)) for own in designs})
    for n, tau in TABLE[:4]:
        rng = np.random.default_rng(0)
        model = mr.ZQR(rng.standard_t(4, n), np.c_[np.ones(n), rng.normal(size=(n, 3))])
        tasks = {
            own: lambda o=own, m=model, t=tau: m.fit(t, inference=o).conf_int() for own in both
        }
        times = best_times(tasks, 20)
        report(f"Time over Wald's at n = {n}", times["inversion"] / times["wald"], at_most=10)
