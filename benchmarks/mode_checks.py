"""``test_mode`` and the families with a free shape: size, power, coverage and cost."""

import sys
import time

import numpy as np
import pandas as pd
from scipy import stats

import modereg as mr

from ._tools import best_times, replications, report, show, simulate


def _extreme_value(rng, x):
    """Its shape runs from -0.55 to 0.05 with x, so its skew changes sign."""
    xi = 0.3 * x - 0.25
    return 1 + 0.1 * (stats.genextreme.rvs(-xi, random_state=rng) - ((1 + xi) ** -xi - 1) / xi)


def _contaminated(rng, x):
    return np.where(
        rng.random(len(x)) < 0.15, rng.uniform(3, 6, len(x)), rng.gamma(21, 0.05, len(x))
    )


def _from(law, mode):
    return lambda rng, x: law.rvs(len(x), random_state=rng) / mode


# Multiplicative errors with a mode of one.
ERRORS = {
    "Gamma": _from(stats.gamma(6), 5),
    "lognormal": _from(stats.lognorm(0.5), np.exp(-0.25)),
    "Weibull": _from(stats.weibull_min(3), (2 / 3) ** (1 / 3)),
    "spread": lambda rng, x: rng.gamma(1 + np.exp(1.6 - 0.8 * x), np.exp(0.8 * x - 1.6)),
    "shifted lognormal": _from(stats.lognorm(0.5, 0.6, 0.4 * np.exp(0.25)), 1),
    "skew that flips": _extreme_value,
    "outliers": _contaminated,
    # These had no part in the choice of the flexible family's constants.
    "inverse Gamma": _from(stats.invgamma(5), 1 / 6),
    "shifted chi2(6)": _from(stats.chi2(6, 10), 14),
    "Rayleigh": _from(stats.rayleigh(), 1),
    "Beta(5, 3)": _from(stats.beta(5, 3), 2 / 3),
    "logistic": _from(stats.logistic(1, 0.04), 1),
}
ERRORS["spread, one shape"] = ERRORS["spread"]
TRUTH = np.array([0, 0.5])


def sample(rng, errors, n):
    x = rng.integers(-10, 11, n) / 10 if errors == "skew that flips" else rng.uniform(-1, 1, n)
    return pd.DataFrame({"x": x, "y": np.exp(0.5 * x) * ERRORS[errors](rng, x)})


def _under_null(rng, kind, n):
    """A fit whose family is right."""
    data = sample(rng, "Gamma", n)
    formula, family, model, fit = "y ~ x", "gamma", {}, {}
    if kind == "weights":
        model["weights"] = rng.lognormal(0, 0.7, n)
    elif kind == "clusters":  # The rows of a cluster share a quarter of their scores' variance.
        groups = np.arange(n) % 50
        scores = 0.5 * rng.normal(size=50)[groups] + 0.75**0.5 * rng.normal(size=n)
        data["y"] = np.exp(0.5 * data["x"]) * stats.gamma.ppf(stats.norm.cdf(scores), 6) / 5
        fit = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    elif kind == "offset":
        model["exposure"] = rng.uniform(1, 5, n)
        data["y"] *= model["exposure"]
    elif kind == "censoring":
        end = rng.uniform(0.3, 4, n)
        model["event"] = data["y"] < end
        data["y"] = np.minimum(data["y"], end)
    elif kind == "intervals":
        data["y"] = np.floor(3 * data["y"]) / 3
        model["upper"] = data["y"] + 1 / 3
    elif kind == "truncation":
        data = data.query("0.6 < y < 3")
        model["truncation"] = (0.6, 3)
    elif kind in ("absorbed", "dummies"):  # As many levels as the test allows.
        data["level"] = np.arange(n) % (int(n**0.5) - 1)
        formula = "y ~ x | level" if kind == "absorbed" else "y ~ x + C(level)"
    elif kind == "six columns":
        data[list("abcd")] = rng.normal(size=(n, 4))
        formula = "y ~ x + a + b + c + d"
    elif kind != "plain":
        family = kind
        data = sample(rng, "Gamma" if kind == "gamma_mixture" else "lognormal", n)
    test = mr.parametricmode(formula, data, family, **model).fit(**fit).test_mode()
    return {"rejected": test.pvalue < 0.05}


def size(reps):
    kinds = ["plain", "six columns", "weights", "clusters", "offset", "censoring", "intervals"]
    kinds += ["truncation", "absorbed", "dummies", "lognormal", "gengamma", "flexible"]
    show(
        {
            kind: {n: simulate(_under_null, reps, kind, n)["rejected"].mean() for n in (300, 3000)}
            for kind in [*kinds, "gamma_mixture"]
        }
    )


def _fitted(rng, errors, n, family):
    options = {}
    if family != "gamma" and errors.startswith(("skew that flips", "spread")):
        options = {"precision": "x", "shape": "1" if errors.endswith("one shape") else "x"}
    try:
        fit = mr.parametricmode("y ~ x", sample(rng, errors, n), family, **options).fit()
    except mr.FitError:
        return {"failed": True}
    low, high = fit.conf_int().to_numpy()[:2].T
    intercept, slope = (low < TRUTH) & (high > TRUTH)
    rejected = fit.test_mode().pvalue < 0.05
    row = {"intercept": intercept, "slope": slope, "se": fit.bse.iloc[0], "rejected": rejected}
    return row | {"failed": not fit.converged}


def coverage(reps):
    for n in (300, 3000):
        print(f"n = {n}: coverage, the intercept's error, and the power of test_mode")
        show(
            {
                (family, errors): simulate(_fitted, reps, errors, n, family).astype(float).mean()
                for family in ("gamma", "flexible", "gamma_mixture")
                for errors in ERRORS
                if family != "gamma_mixture" or errors in ("Gamma", "outliers")
            }
        )


def _share_of_the_test(formula, data, **options):
    """What the test adds to the time of a fit with its summary."""
    times = {True: [], False: []}
    for tested in (True, False) * 20:
        start = time.perf_counter()
        fit = mr.parametricmode(formula, data, **options).fit()
        if not tested:
            fit._printed_test = "not tested"
        fit.summary().as_text()
        times[tested].append(time.perf_counter() - start)
    return min(times[True]) / min(times[False]) - 1


def cost(_):
    rng = np.random.default_rng(0)
    large = sample(rng, "Gamma", 100_000)
    frames = {"300": large[:300], "5,000": large[:5000], "100,000": large}
    for family, precision in (
        ("gamma", "1"),
        ("gamma", "x"),
        ("lognormal", "1"),
        ("flexible", "1"),
    ):
        for rows, data in frames.items():
            share = _share_of_the_test("y ~ x", data, family=family, precision=precision)
            report(
                f"test_mode over {family} with precision {precision}, {rows} rows",
                share,
                at_most=0.3,
            )
    for precision in ("1", "x"):
        times = best_times(
            {
                family: lambda f=family, p=precision: mr.parametricmode(
                    "y ~ x", large, f, precision=p
                ).fit()
                for family in ("gamma", "flexible")
            }
        )
        report(
            f"flexible over Gamma, precision {precision}",
            times["flexible"] / times["gamma"],
            at_most=20,
        )


if __name__ == "__main__":
    parts = [size, coverage, cost]
    for part in [own for own in parts if own.__name__ in sys.argv] or parts:
        part(replications(400))
