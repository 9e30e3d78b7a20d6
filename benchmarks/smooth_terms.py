"""Coverage, tests, error, speed and memory of smooth terms.

Name the parts to run: ``coverage``, ``clusters``, ``peers`` and ``large``. The peers are R's mgcv
and qgam (conda-forge's r-qgam), with cubic regression splines of the same size. Every design has a
last variable with no effect, whose test gives the size.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, stats

import modereg as mr

from ._tools import peak_memory, replications, report, show, simulate

TARGETS = ("mode", 0.1, 0.5, 0.9)


def gu_wahba(rng, n):
    """The frame, the curve, the scale of the disturbances, and their distribution."""
    a, b, c, null = rng.uniform(size=(4, n))
    curve = 2 * np.sin(np.pi * a) + np.exp(2 * b)
    curve += 0.2 * c**11 * (10 * (1 - c)) ** 6 + 10 * (10 * c) ** 3 * (1 - c) ** 10
    return {"a": a, "b": b, "c": c, "null": null}, curve, 1.0, stats.gamma(3)


def heteroskedastic(rng, n):
    """The scale varies sixfold."""
    a, null = rng.uniform(size=(2, n))
    scale = np.exp(0.9 * np.sin(5 * a))
    return {"a": a, "null": null}, 4 * np.sin(8 * a), scale, stats.gamma(4, -2, 0.5)


def skewed_regressor(rng, n):
    """Diminishing returns to a variable such as income, with heavy-tailed disturbances."""
    a, null = rng.lognormal(0, 0.7, size=(2, n))
    return {"a": a, "null": null}, 3 * np.log(1 + a), 1.0, stats.t(3)


def growth(rng, n):
    """A spurt at whole years of age, and a slight bend in a correlated variable."""
    a = rng.integers(2, 60, n).astype(float)
    b = (a - 30) / 30 + rng.normal(0, 0.6, n)
    curve = 6 / (1 + np.exp((13 - a) / 2)) + b + 0.15 * b**2
    return {"a": a, "b": b, "null": rng.normal(size=n)}, curve, 1.0, stats.norm()


DESIGNS = (gu_wahba, heteroskedastic, skewed_regressor, growth)


def draw(rng, design, n, target):
    """A sample with its true curve, which for the mode is on the log scale."""
    columns, curve, scale, errors = design(rng, n)
    data = pd.DataFrame(columns)
    if target == "quantilemode":
        mode = optimize.minimize_scalar(lambda u: -errors.pdf(u), bounds=(-3, 3)).x
        return data.assign(y=curve + scale * errors.rvs(n, rng), truth=curve + scale * mode)
    if target == "mode":
        phi = 4 / scale**2 * (1 + 2 * (design is heteroskedastic))
        return data.assign(y=np.exp(curve / 5) * rng.gamma(1 + phi, 1 / phi, n), truth=curve / 5)
    return data.assign(
        y=curve + scale * errors.rvs(n, rng), truth=curve + scale * errors.ppf(target)
    )


def fitted(data, design, target, **options):
    formula = "y ~ " + " + ".join(
        f"s({name})" for name in data.columns[: data.columns.get_loc("y")]
    )
    if target == "quantilemode":
        return mr.quantilemode(formula, data).fit(**options)
    if target != "mode":
        return mr.zqr(formula, data).fit(target, **options)
    precision = "s(a)" if design is heteroskedastic else "1"
    return mr.gammamode(formula, data, precision=precision).fit(**options)


def scored(fit, data, target):
    frame = fit.get_prediction().summary_frame()[["predicted", "ci_lower", "ci_upper"]]
    frame = np.log(frame) if target == "mode" else frame
    return {
        "error": np.sqrt(np.mean((frame["predicted"] - data["truth"]) ** 2)),
        "coverage": data["truth"].between(frame["ci_lower"], frame["ci_upper"]).mean(),
        "size": fit.smooths.loc["s(null)", "pvalue"] < 0.05,
        "edf": fit.df_model,
        "warns": any(note.startswith("Warning") for note in fit._fit.remarks),
    }


def trial(rng, design, n, target):
    data = draw(rng, design, n, target)
    return scored(fitted(data, design, target), data, target)


def coverage():
    rows = {}
    for design in DESIGNS:
        for n in (400, 4000):
            for target in (*TARGETS, "quantilemode"):
                found = simulate(trial, replications(300), design, n, target)
                rows[design.__name__, n, target] = found.astype(float).mean()
    show(rows)
    table = pd.DataFrame(rows).T
    report("Lowest coverage", table["coverage"].min(), at_least=0.92)
    report("Largest size", table["size"].max(), at_most=0.08)


def clustered(rng, groups, within, target, cov_type):
    """A third of the variance is shared in a cluster. `within` is the regressors' share inside."""
    cluster = np.arange(1200) % groups

    def normal(inside):
        shared = rng.normal(size=groups)[cluster]
        return np.sqrt(1 - inside) * shared + np.sqrt(inside) * rng.normal(size=len(cluster))

    data = pd.DataFrame({"a": normal(within), "null": normal(within)})
    curve, ranks = 1.5 * np.sin(data["a"]), stats.norm.cdf(normal(2 / 3))
    data["y"], data["truth"] = curve + stats.norm.ppf(ranks), curve
    if target == "mode":
        data["y"], data["truth"] = (
            np.exp(curve / 3) * stats.gamma.ppf(ranks, 9, 0, 1 / 8),
            curve / 3,
        )
    options = (
        {"cov_type": "cluster", "cov_kwds": {"groups": cluster}} if cov_type == "cluster" else {}
    )
    return scored(fitted(data, None, target, **options), data, target)


def clusters():
    cases = [
        (groups, within, target, cov_type)
        for groups in (15, 60)
        for within in (0.0, 0.1, 1.0)
        for target in ("mode", 0.5)
        for cov_type in ("cluster", "HC0")[: 1 + (within == 0)]
    ]
    show({c: simulate(clustered, replications(300), *c).astype(float).mean() for c in cases})


PEER = """
suppressMessages({{library(mgcv); library(qgam)}})
for (file in Sys.glob("{folder}/*.csv")) {{
  d <- read.csv(file)
  seconds <- system.time(invisible(capture.output(suppressWarnings({{ {call} }}))))[["user.self"]]
  cat(sqrt(mean((curve - d$truth)^2)), seconds, "\\n")
}}
"""


def peer(samples, design, target):
    """The error and time of R on each sample. Its scale model has the true variable."""
    smooths = [f's({name}, bs="cr", k=20)' for name in samples[0].columns[:-2]]
    formula = "y ~ " + " + ".join(smooths)
    is_varying = design is heteroskedastic
    formula = f"list({formula}, ~ {smooths[0]})" if is_varying else formula
    call = f"curve <- fitted(qgam({formula}, d, qu={target}))"
    if target == "mode" and is_varying:
        call = (
            f"m <- fitted(gam({formula}, gammals(), d)); curve <- log(m[, 1] * (1 - exp(m[, 2])))"
        )
    elif target == "mode":
        call = f'm <- gam({formula}, Gamma("log"), d, method="REML")'
        call += "; curve <- log(fitted(m) * (1 - m$reml.scale))"
    with tempfile.TemporaryDirectory() as folder:
        for number, data in enumerate(samples):
            data.to_csv(Path(folder, f"{number:03}.csv"), index=False)
        script = PEER.format(folder=Path(folder).as_posix(), call=call)
        return np.loadtxt(
            subprocess.check_output(["Rscript", "-e", script], text=True).splitlines()
        )


def peer_samples(design, n, target):
    return [
        draw(np.random.default_rng(seed), design, n, target)
        for seed in range(12 if n < 1000 else 4)
    ]


def peers():
    rows = {}
    for design in DESIGNS:
        for n in (400, 4000):
            for target in TARGETS:
                samples, ours = peer_samples(design, n, target), []
                for data in samples:
                    start = time.process_time()
                    fit = fitted(data, design, target)
                    seconds = time.process_time() - start
                    ours.append([scored(fit, data, target)["error"], seconds])
                theirs = peer(samples, design, target)
                rows[design.__name__, n, target] = {
                    "our error over R's": np.mean(ours, axis=0)[0] / theirs[:, 0].mean(),
                    "R's time over ours": np.median(theirs[:, 1]) / np.median(ours, axis=0)[1],
                }
    show(rows)


def large():
    for target in ("mode", 0.5):
        seconds = {}
        for n in (100_000, 1_000_000):
            data = draw(np.random.default_rng(0), gu_wahba, n, target)
            start = time.process_time()
            memory = peak_memory(lambda data=data, target=target: fitted(data, gu_wahba, target))
            seconds[n] = time.process_time() - start
        print(f"  {target}: {seconds}")
        report("Time for ten times the observations", seconds[n] / seconds[n // 10], at_most=12)
        report("Memory at a million observations, in GB", memory / 1e9, at_most=2)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mr.ModeregWarning)
    for part in (coverage, clusters, peers, large):
        if part.__name__ in sys.argv:
            part()
