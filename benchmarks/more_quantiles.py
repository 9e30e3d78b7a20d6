"""Censored quantiles and the lasso against their rivals' speed, and the overidentification test."""

import sys

import numpy as np
import pandas as pd
from sklearn.linear_model import QuantileRegressor

import modereg as mr

from ._r import r_time
from ._tools import best_times, replications, report, show, simulate


def censored(_):
    for n, k in ((150, 3), (500, 4), (1500, 6)):
        rng = np.random.default_rng(0)
        data = pd.DataFrame(rng.normal(size=(n, k - 1))).add_prefix("x")
        formula = "y ~ " + " + ".join(data)
        time = data.sum(axis=1) + rng.normal(size=n)
        end = 1.2 + data["x0"] + rng.normal(size=n)
        data = data.assign(y=np.minimum(time, end), seen=(time <= end) * 1)
        task = {"modereg": lambda d=data, f=formula: mr.zqr(f, d, event="seen").fit(0.5).summary()}
        ours = best_times(task, 3)["modereg"]
        call = 'summary(crq(Surv(y, x[, 1]) ~ x[, -1], method = "PengHuang"), 0.5)'
        columns = data[["seen", *data.columns[: k - 1]]].to_numpy(float)
        if theirs := r_time(call, data["y"], columns, 1, "library(survival)"):
            report(f"{n} x {k}, times as fast as crq with its summary", theirs / ours, at_least=1)


def lasso(_):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 100))
    design = np.column_stack([np.ones(5000), x])
    for matter in (10, 100):
        y = x[:, :matter].sum(axis=1) + rng.standard_t(4, 5000)
        tasks = {
            "modereg": lambda y=y: mr.ZQR(y, design).fit_regularized(0.005),
            "scikit-learn": lambda y=y: QuantileRegressor(alpha=0.005).fit(x, y),
        }
        times = best_times(tasks, 1)
        ratio = times["scikit-learn"] / times["modereg"]
        report(f"{matter} of 100 columns matter, times as fast", ratio, at_least=10)


def _rejects(rng, design, n, tau):
    data = pd.DataFrame(rng.normal(size=(n, 7)), columns=["a", "b", "c", "x", "u", "v", "w"])
    data["firm"] = np.arange(n) // (20 if design == "absorbed" else n // 50)
    options = {}
    if design == "clusters":
        for name in "au":
            data[name] = (data[name] + rng.normal(size=50)[data["firm"]]) / np.sqrt(2)
        options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    data = data.eval("d = a + b / 2 + u + v").eval("e = c - b / 2 + u + w")
    data = data.eval(
        "y = x + d + u * (1 + 0.3 * (x > 0))" if design == "spread" else "y = x + d + u"
    )
    bracket = "[d + e ~ a + b + c]" if design == "two endogenous" else "[d ~ a + b + c]"
    formula = f"y ~ x + I(x > 0) + {bracket}" + " | firm" * (design == "absorbed")
    fit = mr.ivzqr(formula, data).fit(tau, **options)
    covers = abs(fit.params["d"] - 1) < 1.96 * fit.bse["d"]
    return {"size": fit.test_overidentification().pvalue < 0.05, "coverage": covers}


def overidentification(reps):
    show(
        {
            (design, n, tau): simulate(_rejects, reps, design, n, tau).mean()
            for design in ("one endogenous", "two endogenous", "spread", "clusters", "absorbed")
            for n, tau in ((500, 0.5), (2000, 0.2))
        }
    )


if __name__ == "__main__":
    parts = [censored, lasso, overidentification]
    for part in [own for own in parts if own.__name__ in sys.argv] or parts:
        part(replications(600))
