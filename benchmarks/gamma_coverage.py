"""Bias and coverage in the Gamma design of Aristodemou (2014, section 3.2.4)."""

import numpy as np
from scipy import stats

from modereg import GammaMode

from ._tools import judge, replications, show, simulate

NAMES = ("b0", "b1", "log_phi")


def trial(rng, n, slope, clusters):
    x, z, options = rng.uniform(0, 2, n), rng.standard_normal(n), {}
    if clusters:
        # A Gaussian copula correlates rows within a cluster and leaves the margins Gamma.
        groups = np.arange(n) % clusters
        x = (x + rng.uniform(0, 2, clusters)[groups]) / 2
        z = (z + rng.standard_normal(clusters)[groups]) / np.sqrt(2)
        options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    y = stats.gamma.ppf(stats.norm.cdf(z), 9) * np.exp(3 + slope * x) / 8
    fit = GammaMode(y, np.column_stack([np.ones(n), x])).fit(**options)
    return judge(fit, (3, slope, np.log(8)), NAMES)


if __name__ == "__main__":
    reps, rows = replications(2000), {}
    for case in [(100, 1, 0), (500, 1, 0), (500, -1, 0), (1000, 1, 100)]:
        draws = simulate(trial, reps, *case)
        row = rows["n={} slope={} clusters={}".format(*case)] = {}
        for name in NAMES[:2]:
            row[f"bias {name}"] = draws[f"error {name}"].mean()
            row[f"bias/se {name}"] = draws[f"error {name}"].mean() / draws[f"error {name}"].sem()
        row.update(draws.filter(like="cover").mean())
    show(rows)
