"""Coverage, precision and speed of `quantilemode`, and the size and power of its test.

Coverage is that of the least covered coefficient, over all fits and over those without a warning.
The designs named "check" played no part in choosing any constant.
"""

import argparse
import contextlib
import functools
import re
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import modereg as mr

from ._tools import best_times, large_design, peak_memory, replications, report, simulate
from .coverage.designs import Sample, centred, linear


def two_regressors(rng, n):
    return np.column_stack([np.ones(n), rng.uniform(0, 2, n), rng.integers(0, 2, n)])


def linear_scale(rng, n, errors, slope):
    x = two_regressors(rng, n)
    scale = 0.5 + slope * (x[:, 1] + x[:, 2])
    return Sample(x.sum(axis=1) + scale * centred(errors, rng.random(n), "mode"), x, np.ones(3))


def costs(rng, n, distribution):
    """The distribution has its mode at one."""
    x = two_regressors(rng, n)
    y = np.exp(x.sum(axis=1)) * distribution.rvs(n, rng)
    return Sample(y, x, np.ones(3), options={"link": "log"})


def two_shapes(rng, n, is_modelled):
    """The mode's rank is 0.26 in one half of the sample and 0.5 in the other."""
    x = two_regressors(rng, n)
    errors = np.where(x[:, 2], rng.normal(0, 1.2, n), (rng.chisquare(4, n) - 2) / 2)
    options = {"shape": x[:, 2:]} if is_modelled else {}
    return Sample(x.sum(axis=1) + errors, x, np.ones(3), options=options)


def left_skewed(rng, n):
    """Beta(6, 3) disturbances, whose scale is linear in a lognormal regressor."""
    x = np.column_stack([np.ones(n), rng.lognormal(0, 0.7, n), rng.normal(size=n)])
    return Sample(x.sum(axis=1) + (2 + 2 * x[:, 1]) * (rng.beta(6, 3, n) - 5 / 7), x, np.ones(3))


def oversampled(rng, n):
    """Gumbel disturbances, of which the positive are sampled at twice the rate."""
    errors = rng.gumbel(size=3 * n)
    errors = errors[rng.random(3 * n) < np.where(errors > 0, 1, 0.5)][:n]
    x = two_regressors(rng, n)
    options = {"weights": np.where(errors > 0, 1, 2)}
    return Sample(x.sum(axis=1) + errors, x, np.ones(3), options=options)


def durations(rng, n):
    """Weibull responses, with an exposure and a factor of five unequal levels."""
    levels = rng.choice(5, n, p=[0.4, 0.25, 0.2, 0.1, 0.05])
    x = np.column_stack([np.ones(n), rng.normal(size=n), np.eye(5)[levels, 1:]])
    exposure = rng.uniform(0.5, 2, n)
    y = exposure * np.exp(0.3 * x.sum(axis=1)) * rng.weibull(2.5, n) / 0.6**0.4
    return Sample(y, x, np.full(6, 0.3), options={"link": "log", "exposure": exposure})


def drifting_rank(rng, n):
    """Two-piece normal disturbances, in which the logit of the mode's rank is linear."""
    x = two_regressors(rng, n)
    rank = special.expit(-0.8 + 0.6 * x[:, 1])
    errors = np.abs(rng.normal(size=n)) * np.where(rng.random(n) < rank, -rank, 1 - rank)
    return Sample(x.sum(axis=1) + 2 * errors, x, np.ones(3), options={"shape": x[:, 1:2]})


def panel(rng, n, length):
    """A heteroskedastic panel with fixed effects, whose groups also differ in dispersion."""
    groups = np.arange(n) // length
    effects, scales = rng.normal(size=n)[groups], rng.uniform(0.7, 1.4, n)[groups]
    x = rng.uniform(0, 1.5, n) + special.ndtr(effects)
    errors = scales * (0.5 + 0.5 * x) * centred("chi2(4)", rng.random(n), "mode")
    data = {"y": x + effects + errors, "x": x, "g": groups}
    return Sample(None, None, np.ones(1), options={"data": data})


def on_grid(rng, n, **options):
    return linear(rng, "mode", n, **options)


bind = functools.partial
ERRORS = ["normal", "t(3)", "chi2(4)", "lognormal", "outliers"]
DESIGNS = {
    **{f"constant scale, {e}": bind(linear_scale, errors=e, slope=0) for e in ERRORS},
    **{f"linear scale, {e}": bind(linear_scale, errors=e, slope=0.4) for e in ERRORS},
    **{f"multiplicative scale, {e}": bind(on_grid, errors=e, spread=0.4) for e in ERRORS},
    **{f"six coefficients, {e}": bind(on_grid, errors=e, k=6) for e in ERRORS},
    **{f"50 clusters, {e}": bind(on_grid, errors=e, twist="clusters") for e in ERRORS[:3:2]},
    "skewed regressor, chi2(4)": bind(on_grid, errors="chi2(4)", twist="skewed regressor"),
    "log link, lognormal(1)": bind(costs, distribution=stats.lognorm(1, scale=np.e)),
    "log link, Gamma(2)": bind(costs, distribution=stats.gamma(2)),
    "two shapes, in shape=": bind(two_shapes, is_modelled=True),
    "check, left-skewed": left_skewed,
    "check, sampling weights": oversampled,
    "check, durations": durations,
    "check, drifting rank": drifting_rank,
    **{f"edge, {e}": bind(on_grid, errors=e) for e in ("chi2(3)", "gamma(1.2)", "lognormal(1)")},
    "violated, two shapes": bind(two_shapes, is_modelled=False),
    "violated, mode at zero": bind(costs, distribution=stats.expon()),
    **{f"panel, groups of {length}": bind(panel, length=length) for length in (10, 20, 50, 100)},
}


def trial(rng, name, n):
    y, x, truth, groups, _, options = DESIGNS[name](rng, n)
    errors = {} if groups is None else {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mr.ModeregWarning)
        try:
            build = bind(mr.quantilemode, "y ~ x | g") if y is None else bind(mr.QuantileMode, y, x)
            fit = build(**options).fit(**errors)
        except mr.FitError:
            return {"failed": True}
    low, high = np.asarray(fit.conf_int())[: len(truth)].T
    found = {f"covers {j}": own for j, own in enumerate((low <= truth) & (truth <= high))}
    found |= {"failed": False, "warns": bool(caught), "rejects": np.nan}
    with contextlib.suppress(mr.FitError):
        found["rejects"] = fit.test_mode().pvalue < 0.05
    if not options and len(truth) > 1 and rng.random() < 0.2:  # A subsample gives the median.
        kernel = mr.KernelMode(y, x).fit(**errors)
        found["precision"] = np.median((kernel.bse / fit.bse[: len(truth)])[1:])
    return found


def measured(name, n, reps):
    table = simulate(trial, reps, name, n).astype(float)
    covers = table.filter(like="covers")
    return {
        "design": name,
        "n": n,
        "coverage": covers.mean().min(),
        "coverage without a warning": covers[table["warns"] == 0].mean().min(),
        **table[["warns", "failed", "rejects"]].mean(),
        "kernel's error over ours": table["precision"].median() if "precision" in table else np.nan,
    }


def speed():
    x, rng = large_design()
    y = x.sum(axis=1) + np.exp(0.2 * x[:, 1]) * rng.chisquare(4, len(x))
    tasks = {
        "quantilemode": lambda: mr.QuantileMode(y, x).fit(),
        "zqr": lambda: mr.ZQR(y, x).fit(0.3),
    }
    times = best_times(tasks, 3)
    report("Time over one quantile regression", times["quantilemode"] / times["zqr"], at_most=6)
    report("Memory beyond the data, GB", peak_memory(tasks["quantilemode"]) / 1e9, at_most=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--filter", default="", help="a pattern for 'design: n', or 'speed'")
    parser.add_argument("--output")
    chosen, reps = parser.parse_known_args()[0], replications(400)
    rows = []
    for n in 400, 2000:
        for name in DESIGNS:
            if re.search(chosen.filter, f"{name}: {n}"):
                rows.append(measured(name, n, reps))
                print(*pd.DataFrame(rows[-1:]).round(3).iloc[0], sep="\t", flush=True)
    if chosen.output:
        pd.DataFrame(rows).round(3).to_csv(chosen.output, index=False)
    if re.search(chosen.filter, "speed"):
        speed()
