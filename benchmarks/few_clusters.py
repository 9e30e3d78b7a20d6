"""How often each test rejects a true hypothesis at the 5% level, with 10 to 50 clusters."""

import itertools

import numpy as np
import pandas as pd
from scipy import stats

import modereg as mr

from ._tools import replications, show, simulate

CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
# The sd of the clusters' log sizes, and the share of each regressor's variance between clusters.
DESIGNS = {"equal": (0, 0), "unequal": (0.7, 0.4), "cluster-level": (0.3, 1)}
TAU = 0.3


def sample(rng, clusters, design):
    """The errors of a cluster share a fifth of their variance, and y has a Gamma distribution."""
    inequality, between = DESIGNS[design]
    sizes = np.ceil(60 * rng.lognormal(0, inequality, clusters)).astype(int)
    g = np.repeat(np.arange(clusters), sizes)

    def normal(share):
        return share**0.5 * rng.normal(size=clusters)[g] + (1 - share) ** 0.5 * rng.normal(
            size=len(g)
        )

    data = pd.DataFrame({name: normal(between) for name in ("a", "b", "c")}).assign(g=g)
    u = normal(0.2)
    data["y"] = stats.gamma.ppf(stats.norm.cdf(u), 6)
    data["idle"] = u + normal(0.2)
    data["d"] = data["a"] + data["b"] + data["c"] + data["idle"]
    return data.assign(outcome=data["d"] + u)


def _rejects(test):
    """One, zero, or NaN if the package declines to test."""
    try:
        pvalue = float(test())
    except NotImplementedError:
        return np.nan
    return np.nan if np.isnan(pvalue) else pvalue < 0.05


def trial(rng, clusters, design):
    data = sample(rng, clusters, design)
    gamma = mr.gammamode("y ~ a + b + c", data).fit(**CLUSTERED)
    process = mr.zqr("y ~ a + b + c", data).fit_process([TAU, 0.5, 0.7], **CLUSTERED)
    iv = mr.ivzqr("outcome ~ [d ~ a + b + c]", data).fit(TAU, **CLUSTERED)
    useless = mr.ivzqr("outcome ~ [idle ~ a + b + c]", data).fit(TAU, **CLUSTERED)
    tests = {
        "t test, Gamma": lambda: gamma.pvalues["a"],
        "t test, quantile": lambda: process.results[TAU].pvalues["a"],
        "wald_test, Gamma": lambda: gamma.wald_test("a = b = c = 0").pvalue,
        "wald_test, quantile": lambda: process.results[TAU].wald_test("a = b = c = 0").pvalue,
        "test_equal, one slope": lambda: process.test_equal("a").pvalue,
        "test_equal, three slopes": lambda: process.test_equal().pvalue,
        "test_mode": lambda: gamma.test_mode().pvalue,
        "first stage": lambda: useless.first_stage.pvalue,
        "overidentification": lambda: iv.test_overidentification().pvalue,
        "weak_iv_conf_set": lambda: any(a < 1 < b for a, b in iv.weak_iv_conf_set()),
    }
    return {name: _rejects(test) for name, test in tests.items()}


def main(reps):
    trials = {
        cell: simulate(trial, reps, *cell).astype(float)
        for cell in itertools.product((10, 20, 50), DESIGNS)
    }
    for title, share in (
        ("Rejections, as a share of all samples", lambda found: found.fillna(0).mean()),
        ("Tests declined", lambda found: found.isna().mean()),
    ):
        print(title)
        show(pd.DataFrame({cell: share(found) for cell, found in trials.items()}).T.to_dict())


if __name__ == "__main__":
    main(replications(400))
