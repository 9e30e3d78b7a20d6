"""Coverage of a decomposition by RIF regressions.

The true values are the estimates from 4,000,000 observations.
"""

import numpy as np
import pandas as pd

import modereg as mr

from ._tools import replications, show, simulate

TAUS = [0.1, 0.5, 0.9]
DESIGNS = ["normal", "skewed", "weights", "50 clusters"]


def draw(rng, n, design):
    g = rng.integers(0, 2, n)
    data = pd.DataFrame({"g": g, "x": rng.normal(1 + g / 2), "k": rng.binomial(2, 0.4 + g / 5)})
    school = np.arange(n) % (50 if n < 1e6 else n)
    noise = rng.normal(size=n)
    if design == "50 clusters":
        noise = 0.9 * noise + 0.45 * rng.normal(size=n)[school]
    if design == "skewed":
        noise = rng.gamma(3, 0.6, n) * np.exp(0.2 * data["x"])
    y = (1 + g / 2) * data["x"] + data["k"] / 2 + noise * (1 + g / 2)
    return data.assign(y=y, school=school, w=rng.lognormal(0, 0.5, n) ** (design == "weights"))


def estimates(data, design):
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}
    errors = errors if design == "50 clusters" and len(data) < 1e6 else {}
    gap = mr.decompose("y ~ x + C(k)", data, "g", TAUS, method="rif", weights="w", **errors)
    spread = gap.nlcom(lambda b: b.loc[0.9] - b.loc[0.1])
    share = gap.nlcom(lambda b: b.loc[0.5, "composition"] / b.loc[0.5, "total"])
    parts = pd.concat([gap.total, gap.composition, gap.structure])
    tables = {"parts": parts, "detail": gap.detail, "nlcom": pd.concat([spread, share])}
    return pd.concat({name: table.reset_index(drop=True) for name, table in tables.items()})


def trial(rng, n, design, truth):
    table = estimates(draw(rng, n, design), design)
    return ((table["lower"] < truth) & (truth < table["upper"])).to_dict()


if __name__ == "__main__":
    rows = {}
    for design in DESIGNS:
        truth = estimates(draw(np.random.default_rng(10**6), 4_000_000, design), design)["estimate"]
        for n in 1000, 4000:
            covered = simulate(trial, replications(1000), n, design, truth).mean()
            rows[design, n] = covered.groupby(lambda label: label[0]).min()
    show(rows)
