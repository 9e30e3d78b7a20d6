"""The accuracy, coverage and speed of localmode, beside R's hdrcde::modalreg.

Set RSCRIPT to an Rscript that has hdrcde (conda-forge's r-hdrcde); without it, R is skipped.
"""

import io
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import modereg as mr

from ._tools import best_times, replications, report, show, simulate

POINTS = np.linspace(-1.5, 1.5, 13)
R_SAMPLES = 30


def two_curves(rng, n):
    x = rng.uniform(-2, 2, n)
    y = np.sin(x) + 5 * rng.integers(0, 2, n) + rng.normal(size=n)
    return {"x": x, "y": y}, lambda t: np.sin(t) + np.array([0, 5])


def fan(rng, n):
    x = rng.uniform(-2, 2, n)
    y = rng.choice([-1, 1], n) * (x + 4) + rng.normal(size=n)
    return {"x": x, "y": y}, lambda t: (t + 4) * np.array([-1, 1])


def skewed_curve(rng, n):
    x = rng.uniform(-2, 2, n)
    y = np.sin(2 * x) + rng.gamma(4, 0.5, n)
    return {"x": x, "y": y}, lambda t: np.sin(2 * t) + np.array([1.5])


def three_lines(rng, n):
    """Parallel lines on a steep slope, with heavy tails."""
    x = rng.uniform(-2, 2, n)
    y = 4 * x + 7 * rng.integers(0, 3, n) + rng.standard_t(3, n)
    return {"x": x, "y": y}, lambda t: 4 * t + np.array([0, 7, 14])


def unequal_branches(rng, n):
    """A parabola with 65% of the observations, and a line whose spread grows with x."""
    x = 5 * rng.beta(2, 2, n) - 2.5
    noise = rng.normal(size=n)
    y = np.where(rng.random(n) < 0.65, 7 - x**2 / 2 + noise, x / 2 + noise * np.exp(0.2 * x) * 0.8)
    return {"x": x, "y": y}, lambda t: np.array([t / 2, 7 - t**2 / 2])


def rounded_with_outliers(rng, n):
    """One mode, recorded to half a unit, and 3% of responses replaced by wild values."""
    x = rng.uniform(-2, 2, n)
    y = np.round(2 * (2 * np.tanh(x) + rng.gumbel(size=n))) / 2
    y = np.where(rng.random(n) < 0.03, rng.uniform(-100, 100, n), y)
    return {"x": x, "y": y}, lambda t: np.array([2 * np.tanh(t)])


def clustered(count):
    def design(rng, n):
        x, g = rng.uniform(-2, 2, n), rng.integers(0, count, n)
        noise = np.sqrt(0.2) * rng.normal(size=count)[g] + np.sqrt(0.8) * rng.normal(size=n)
        y = np.cos(x) + 6 * rng.integers(0, 2, n) + noise
        return {"x": x, "y": y, "g": g}, lambda t: np.cos(t) + np.array([0, 6])

    return design


def two_regressors(rng, n):
    x, z = rng.uniform(-2, 2, (2, n))
    y = np.sin(x) + z + (6 + x * z / 2) * rng.integers(0, 2, n) + rng.normal(size=n)
    return {"x": x, "z": z, "y": y}, lambda t: np.sin(t) + 0.5 + np.array([0, 6 + t / 4])


# The first three chose the method's constants. The others did not.
COMPARED = [two_curves, fan, skewed_curve, three_lines, unequal_branches, rounded_with_outliers]
DESIGNS = [(design.__name__, design, n) for design in COMPARED for n in (500, 5000)]
DESIGNS += [(f"{count} clusters", clustered(count), 2000) for count in (15, 50)]
DESIGNS += [("two_regressors", two_regressors, 2000)]


def hausdorff(found, truth):
    gaps = np.abs(np.subtract.outer(np.asarray(found), truth))
    return max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) if len(found) else np.inf


def trial(rng, design, n):
    data, truth = design(rng, n)
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}} if "g" in data else {}
    fit = mr.localmode("y ~ x + z" if "z" in data else "y ~ x", data).fit(**errors)
    table = fit.modes({"x": POINTS, "z": np.full(len(POINTS), 0.5)})
    rows = [(table.loc[[j]], truth(t)) for j, t in enumerate(POINTS)]
    covered = [
        ((own["lower"] <= m) & (m <= own["upper"])).any() for own, true in rows for m in true
    ]
    return {
        "right number": np.mean([len(own) == len(true) for own, true in rows]),
        "error": [hausdorff(own["mode"], true) for own, true in rows],
        "coverage": np.mean(covered),
        "width": (table["upper"] - table["lower"]).median(),
        "warns": any("Warning" in note for note in fit.notes),
    }


def hdrcde(data):
    """The modes of modalreg with its defaults at each of `POINTS`, and its time; None without R."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "data.csv")
        pd.DataFrame(data).to_csv(file, index=False)
        script = (
            f'd <- read.csv("{file.as_posix()}"); library(hdrcde); pdf(NULL); '
            "time <- system.time(capture.output(fit <- modalreg(d$x, d$y)))[[3]]; "
            "modes <- ifelse(fit$density > fit$threshold, fit$fitted.values, NA); "
            'write.table(rbind(time, fit$xfix, modes), sep = ",", row.names = F, col.names = F)'
        )
        try:
            command = [os.environ.get("RSCRIPT", "Rscript"), "-e", script]
            text = subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL)
        except (OSError, subprocess.CalledProcessError):
            return None
    times, grid, *modes = pd.read_csv(io.StringIO(text), header=None).to_numpy()
    nearest = np.abs(np.subtract.outer(POINTS, grid)).argmin(axis=1)
    found = [np.unique(own[~np.isnan(own)].round(2)) for own in np.array(modes).T[nearest]]
    return dict(zip(grid[nearest], found)), times[0]


def hdrcde_error(rng, design, n):
    data, truth = design(rng, n)
    modes, _ = hdrcde(data) or ({0: []}, None)
    return {"error": [hausdorff(own, truth(t)) for t, own in modes.items()]}


def accuracy():
    rows = {}
    for name, design, n in DESIGNS:
        trials = simulate(trial, replications(100), design, n)
        row = trials.drop(columns="error").mean().to_dict()
        row["median error"] = np.median(trials["error"].sum())
        if n == 500:
            row["hdrcde's"] = np.median(simulate(hdrcde_error, R_SAMPLES, design, n)["error"].sum())
        rows[f"{name}, n = {n}"] = row
    show(rows)


def speed():
    samples = {n: two_curves(np.random.default_rng(0), n)[0] for n in (2000, 10_000, 1_000_000)}
    tasks = {n: lambda d=data: mr.localmode("y ~ x", d).fit() for n, data in samples.items()}
    times = best_times(tasks, 3)
    _, theirs = hdrcde(samples[2000]) or (None, np.nan)
    report("hdrcde's time over ours, n = 2,000", theirs / times[2000], at_least=20)
    report("Time for 1,000,000 over that for 10,000", times[1_000_000] / times[10_000], at_most=10)


def prediction():
    """The held-out coverage and mean size of 90% sets, beside two quantile regressions."""

    def held_out(rng, design):
        data, new = (pd.DataFrame(design(rng, 1000)[0]) for _ in range(2))
        new = new[new["x"].between(data["x"].min(), data["x"].max())]
        process = mr.zqr("y ~ bs(x, df=5)", data).fit_process([0.05, 0.95])
        intervals = process.predict(new).set_axis(["lower", "upper"], axis=1)
        sets = mr.localmode("y ~ x", data).fit().prediction_set(new)
        row = {}
        for name, ends in {"set": sets, "quantiles": intervals}.items():
            inside = new["y"][ends.index].between(ends["lower"], ends["upper"])
            row[f"{name}: coverage"] = inside.sum() / len(new)
            row[f"{name}: size"] = (ends["upper"] - ends["lower"]).sum() / len(new)
        return row

    show({design.__name__: simulate(held_out, 20, design).mean() for design in COMPARED})


if __name__ == "__main__":
    accuracy()
    prediction()
    speed()
