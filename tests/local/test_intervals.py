"""The intervals of a local mode, against the formulas applied to the unbinned observations."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import modereg as mr

RNG = np.random.default_rng(0)
N = 6000
DATA = pd.DataFrame({"x": RNG.uniform(-2, 2, N), "w": RNG.choice([1, 8], N, p=[0.8, 0.2])})
DATA["a"], DATA["b"] = RNG.integers(40, size=(2, N))
SHOCKS = RNG.normal(0, 0.3, (2, 40))
DATA["y"] = RNG.gamma(4, size=N) + SHOCKS[0, DATA["a"]] + SHOCKS[1, DATA["b"]]
H, B = 0.8, 1.2


def by_hand():
    """The mode at x = 0, and each observation's part in its correction."""
    u, y, w = (DATA["x"] / H).to_numpy(), DATA["y"].to_numpy(), DATA["w"].to_numpy()

    def masses(line):
        return w * np.exp(-(u**2 + ((y - line[0] - line[1] * u) / B) ** 2) / 2)

    line = optimize.minimize(lambda own: -masses(own).mean(), [3, 0]).x
    r, m = (y - line[0] - line[1] * u) / B, masses(line)
    design = np.vander(u, 3, increasing=True)
    equivalent = np.linalg.solve(design.T * m @ design, design.T)[0]
    return line[0], B * equivalent * m * r * (5 - r**2) / 2 / np.average(1 - r**2, weights=m)


def clustered(parts, *columns):
    totals = pd.Series(parts).groupby([DATA[name] for name in columns]).sum()
    return totals @ totals * len(totals) / (len(totals) - 1)


@pytest.mark.parametrize("groups", [[], ["a"], ["a", "b"]])
def test_the_interval_is_centred_on_the_corrected_mode_with_its_sandwich_variance(groups):
    mode, parts = by_hand()
    variance, options = parts @ parts, {}
    if groups:
        one_way = [clustered(parts, name) for name in groups]
        variance = max(sum(one_way) - clustered(parts, *groups), *one_way)
        options = {"cov_type": "cluster", "cov_kwds": {"groups": groups, "df_correction": False}}
    fit = mr.localmode("y ~ x", DATA, weights="w").fit([H, B], **options)
    found = fit.modes({"x": [0]}, alpha=1e-6).iloc[0]
    assert parts.sum() < -0.02  # Smoothing moves this mode up, by more than the tolerance below.
    assert (found["lower"] + found["upper"]) / 2 == pytest.approx(mode + parts.sum(), abs=0.02)
    error = (found["upper"] - found["lower"]) / 2 / stats.norm.isf(5e-7)
    assert error == pytest.approx(np.sqrt(variance), rel=0.03)


def test_the_degrees_of_freedom_count_the_clusters_within_the_kernel():
    bands = (DATA["x"] * 5 // 1).to_numpy()
    shares = np.exp(-((DATA["x"] / 0.4) ** 2)).groupby(bands).sum()
    count = shares.sum() ** 2 / (shares @ shares)
    critical = stats.t.isf(0.025, count - 1) / np.sqrt((1 - 1 / count) * 20 / 19)
    model, ends = mr.localmode("y ~ x", DATA), ["lower", "upper"]
    t, normal = (
        model.fit([0.4, B], cov_type="cluster", cov_kwds={"groups": bands, "df_correction": own})
        .modes({"x": [0]})[ends]
        .to_numpy()
        for own in (True, False)
    )
    assert np.ptp(t) / np.ptp(normal) == pytest.approx(critical / 1.96, rel=0.03)
