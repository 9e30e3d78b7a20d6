"""Aristodemou and Yu; also chapter 4 of Aristodemou (2014)."""

import numpy as np
import pandas as pd
from scipy import optimize, stats

from modereg import BinaryQR, FitError, binaryqr, datasets

from ..binary_selection import ERRORS, sample, truth

TAUS = (0.1, 0.25, 0.5, 0.75, 0.9)
BETA = np.array([0.5, 1.5, 0, 0, 2, 0, -1, 1])
SELECTION_ERRORS = ("normal", "Laplace", "mixture", "heteroscedastic")


def trial(rng, name):
    process = BinaryQR(*sample(rng, 500, name)).fit_process(TAUS, progress=False)
    return process.params.iloc[:, :2].set_axis(["b0", "b1"], axis=1).stack().to_dict()


def binary_simulation(run):
    rows = {}
    for name in ERRORS:
        draws = run.simulate(trial, 150, name)
        for tau in TAUS:
            row = rows[name, tau] = {}
            for b, true in zip(("b0", "b1"), truth(name, tau)):
                values = draws[tau, b]
                row |= {
                    f"true {b}": true,
                    f"mean {b}": values.mean(),
                    f"median {b}": values.median(),
                }
                row[f"IQR/1.349 {b}"] = stats.iqr(values) / 1.349
    run.table("binary-table-1", "Smoothed LAWS at n = 500; 150 replications.", rows)


def selection_trial(rng, name, tau):
    x = np.column_stack([np.ones(200), rng.standard_normal((200, 7))])
    errors, q, true = rng.standard_normal(200), stats.norm.ppf(tau), BETA.copy()
    if name == "Laplace":
        errors, q = rng.laplace(size=200), stats.laplace.ppf(tau)
    elif name == "mixture":
        errors *= np.where(rng.uniform(size=200) < 0.1, 1, 3)
        q = optimize.brentq(lambda u: stats.norm.cdf([u, u / 3]) @ [0.1, 0.9] - tau, -20, 20)
    elif name == "heteroscedastic":
        errors *= 2 + x[:, 1]
        true[:2] += q
    true[0] += q
    try:
        fit = BinaryQR(x @ BETA + errors >= 0, x).fit_regularized(tau=tau, progress=False)
    except FitError:
        return {"fitted": False}
    return {"fitted": True} | {f"b{j}": error for j, error in enumerate((fit.params - true)[:-1])}


def binary_selection(run):
    rows = {}
    for name in SELECTION_ERRORS:
        for tau in TAUS[2:3] if run.quick else TAUS:
            draws = run.simulate(selection_trial, 20, name, tau)
            rows[name, tau] = {"share fitted": draws.pop("fitted").mean(), **draws.median()}
    run.table(
        "binary-table-2", "Median error of the adaptive lasso at n = 200; 20 replications.", rows
    )


def mode_choice(run):
    model = binaryqr(
        "auto ~ cars + dovtt + divtt + dcost", datasets.load_mode_choice(standardize=True)
    )
    fit = model.fit(inference="conventional")
    run.table(
        "binary-table-3",
        "Mode choice at the median.",
        pd.DataFrame({"coef": fit.params, "se": fit.bse}),
    )
    run.figure("binary-figure-1", model.fit_process(TAUS).plot())


STEPS = [binary_simulation, binary_selection, mode_choice]
