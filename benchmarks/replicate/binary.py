"""Aristodemou and Yu; also chapter 4 of Aristodemou (2014)."""

import contextlib

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from modereg import BinaryQR, FitError, bayesqr, binaryqr, datasets

from ..binary_selection import ERRORS, sample, truth

TAUS = (0.1, 0.25, 0.5, 0.75, 0.9)
BETA = np.array([0.5, 1.5, 0, 0, 2, 0, -1, 1])
SELECTION_ERRORS = ("normal", "Laplace", "mixture", "heteroscedastic")
# Table 3's other rows, for which all four regressors are standardised.
PUBLISHED = {
    "Horowitz's smoothed maximum score": [-0.276, 0.052, 0.011, 0.005, 1],
    "Florios and Skouras's exact maximum score": [5.122, 3.916, 0.962, 0.401, 1],
    "Bayesian binary quantile regression": [4.825, 3.375, 1.018, 0.282, 1],
}


def bandwidth(x):
    """The rule that reproduces Table 3, without the limits that the default puts on it."""
    return np.std(np.asarray(x)[:, -1], ddof=1) * len(x) ** -0.2


def trial(rng, name):
    y, x = sample(rng, 500, name)
    process = BinaryQR(y, x).fit_process(
        TAUS, bandwidth(x), progress=False, inference="conventional"
    )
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
    y = x @ BETA + errors >= 0
    estimates = {"local": local_search(y, x, tau, true[:-1])}
    with contextlib.suppress(FitError):
        fit = BinaryQR(y, x).fit_regularized(
            tau=tau, bandwidth=bandwidth(x), progress=False, inference="conventional"
        )
        estimates["lasso"] = fit.params[:-1]
    return {
        (method, f"b{j}"): error
        for method, estimate in estimates.items()
        for j, error in enumerate(estimate - true[:-1])
    }


def local_search(y, x, tau, start):
    """A short Nelder-Mead search of the unpenalised loss. It stays near a start at the truth."""
    weights, h = np.where(y, tau, 1 - tau), bandwidth(x)

    def loss(b):
        return weights @ (y - special.ndtr((x[:, :-1] @ b + x[:, -1]) / h)) ** 2

    return optimize.minimize(loss, start, method="Nelder-Mead", options={"maxfev": 500}).x


def binary_selection(run):
    rows = {}
    for name in SELECTION_ERRORS:
        for tau in TAUS[2:3] if run.quick else TAUS:
            draws = run.simulate(selection_trial, 20, name, tau)
            for method in ("lasso", "local"):
                errors = draws[[column for column in draws if column[0] == method]].dropna()
                medians = {b: error for (_, b), error in errors.median().items()}
                rows[name, tau, method] = {"share fitted": len(errors) / len(draws), **medians}
    title = "Median error at n = 200 of the adaptive lasso, and of a local search from the truth"
    run.table("binary-table-2", f"{title}; 20 replications.", rows)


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


def mode_choice_scores():
    """Table 3's estimates with all four regressors standardised, and the trips each classifies."""
    trips = datasets.load_mode_choice(standardize=True)
    formula = "auto ~ standardize(cars, ddof=1) + dovtt + divtt + dcost"
    model = binaryqr(formula, trips)
    rows = PUBLISHED | {
        f"ours, method={method!r}": model.fit(method=method).params.to_numpy()
        for method in ("slaws", "score")
    }
    draws = bayesqr(formula, trips, (0, 10), binary=True).fit(draws=5000).draws
    rows["ours, bayesqr"] = draws.div(draws["dcost"], axis=0).mean().to_numpy()
    table = pd.DataFrame.from_dict(
        rows, orient="index", columns=["Intercept", "cars", "dovtt", "divtt", "dcost"]
    )
    right = (model.exog @ table.to_numpy().T >= 0) == model.endog[:, None]
    return table.assign(classified=right.sum(axis=0))


def other_estimators(run):
    run.table("binary-table-3-scores", "Trips classified, of 842.", mode_choice_scores())


STEPS = [binary_simulation, binary_selection, mode_choice, other_estimators]
