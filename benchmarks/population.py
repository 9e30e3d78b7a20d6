"""The coverage of rifreg and decompose, on designs whose population effects are known."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize, stats

import modereg as mr

from ._tools import replications, report, show, simulate

TAUS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
POPULATION = 4_000_000


def latent(rng, n, clusters, shift=0.0):
    """A normal regressor and disturbance, of which a fifth is shared within any clusters."""
    g = rng.integers(0, clusters or 1, n)
    shared = rng.normal(size=(2, clusters))[:, g] if clusters else rng.normal(size=(2, n))
    x, e = np.sqrt(0.2) * shared + np.sqrt(0.8) * rng.normal(size=(2, n))
    return g, x + shift, e


# Each gives y from x and a standard normal e, and P(y <= q | x).
RESPONSES = {
    "normal": (lambda x, e: x + e, lambda q, x: stats.norm.cdf(q - x)),
    "heteroskedastic": (
        lambda x, e: x + np.exp(0.3 * x) * e,
        lambda q, x: stats.norm.cdf((q - x) / np.exp(0.3 * x)),
    ),
    "lognormal": (
        lambda x, e: np.exp(0.5 * x + 0.6 * e),
        lambda q, x: stats.norm.cdf((np.log(np.maximum(q, 1e-300)) - 0.5 * x) / 0.6),
    ),
    "Student's t(3)": (
        lambda x, e: x + stats.t.ppf(stats.norm.cdf(e), 3),
        lambda q, x: stats.t.cdf(q - x, 3),
    ),
}


def true_effects(name):
    """The derivative of each population quantile as everyone's x rises, by quadrature."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(120)
    below = RESPONSES[name][1]

    def quantile(tau, shift):
        return optimize.brentq(
            lambda q: masses @ below(q, nodes + shift) / masses.sum() - tau, -50, 50
        )

    return np.array([(quantile(tau, 1e-3) - quantile(tau, -1e-3)) / 2e-3 for tau in TAUS])


def errors(clusters):
    return {"cov_type": "cluster", "cov_kwds": {"groups": "g"}} if clusters else {}


def rif_trial(rng, name, clusters, truth):
    g, x, e = latent(rng, 2000, clusters)
    data = pd.DataFrame({"g": g, "x": x, "y": RESPONSES[name][0](x, e)})
    process = mr.rifreg("y ~ x", data).fit_process(TAUS, **errors(clusters))
    pointwise, band = (process.conf_int(uniform=u)["x"].to_numpy().T for u in (False, True))
    row = dict(zip(TAUS, (pointwise[0] <= truth) & (truth <= pointwise[1])))
    row["uniform"] = ((band[0] <= truth) & (truth <= band[1])).all()
    median = process.results[0.5]
    naive = sm.OLS(median.resid + median.fittedvalues, median.model.exog)
    options = (
        {"cov_type": "cluster", "cov_kwds": {"groups": g}} if clusters else {"cov_type": "HC1"}
    )
    low, high = np.asarray(naive.fit(**options).conf_int())[1]
    return row | {"least squares, 0.5": low <= truth[2] <= high}


def wages(rng, n, other, clusters=0, errors_of="normal", structure=None):
    """Linear conditional quantiles. The other group has other regressors and coefficients."""
    other = np.broadcast_to(other, n)
    g, x, e = latent(rng, n, clusters, 0.4 * other)
    x, d = 4 * stats.norm.cdf(x), rng.random(n) < 0.3 + 0.2 * other
    e = e if errors_of == "normal" else stats.gamma.ppf(stats.norm.cdf(e), 3) / np.sqrt(3)
    s = other if structure is None else structure
    y = 0.3 * s + (0.5 + 0.1 * s) * x + 0.4 * d + (0.5 + 0.1 * x + 0.2 * s) * e
    return pd.DataFrame({"y": y, "x": x, "d": d, "other": other, "g": g})


def true_parts(errors_of):
    rng = np.random.default_rng(0)
    own, counterfactual, theirs = (
        np.quantile(wages(rng, POPULATION, k, 0, errors_of, j)["y"], TAUS)
        for j, k in ((0, 0), (0, 1), (1, 1))
    )
    parts = [theirs - own, counterfactual - own, theirs - counterfactual]
    return dict(zip(("total", "composition", "structure"), parts))


def gap_trial(rng, n, share, clusters, errors_of, options, truth):
    data = wages(rng, n, (rng.random(n) < share) * 1, clusters, errors_of)
    gap = mr.decompose("y ~ x + d", data, "other", TAUS, **errors(clusters) | options)
    bands = gap.conf_int(uniform=True)
    row = {}
    for part, true in truth.items():
        table = getattr(gap, part)
        row[f"{part}, pointwise"] = ((table["lower"] <= true) & (true <= table["upper"])).mean()
        row[f"{part}, uniform"] = (
            (bands[part, "lower"] <= true) & (true <= bands[part, "upper"])
        ).all()
    return row


BOOTSTRAP = {"cov_type": "bootstrap", "cov_kwds": {"nrep": 100}}
GAPS = {
    "normal, n = 2,000": (2000, 0.5, 0, "normal", {}),
    "skewed, n = 2,000, groups of 80% and 20%": (2000, 0.2, 0, "skewed", {}),
    "normal, n = 500": (500, 0.5, 0, "normal", {}),
    "normal, n = 2,000, 50 clusters": (2000, 0.5, 50, "normal", {}),
    "normal, n = 2,000, 15 clusters": (2000, 0.5, 15, "normal", {}),
    "skewed, n = 1,000, one-step bootstrap": (1000, 0.5, 0, "skewed", BOOTSTRAP),
}


def rif_coverage():
    rows = {}
    for name in RESPONSES:
        truth = true_effects(name)
        for clusters in (0, 50, 15):
            trials = simulate(rif_trial, replications(1000), name, clusters, truth)
            rows[f"{name}, {clusters} clusters"] = trials.mean()
    show(rows)


def gap_coverage():
    truths = {name: true_parts(name) for name in ("normal", "skewed")}
    reps = replications(300)
    show(
        {name: simulate(gap_trial, reps, *own, truths[own[3]]).mean() for name, own in GAPS.items()}
    )


def equal_groups_trial(rng, n, formula, unit):
    """Whether each test rejects when both groups come from one distribution of log wages."""
    data = pd.DataFrame(
        {
            "school": rng.choice([10, 12, 14, 16], n, p=[0.15, 0.4, 0.2, 0.25]),
            "female": rng.integers(0, 2, n),
            "age": rng.uniform(25, 60, n),
            "other": rng.random(n) < 0.3,
        }
    )
    location = 2 + 0.09 * data["school"] - 0.2 * data["female"] + 0.005 * data["age"]
    wage = np.exp(location + (0.1 + 0.025 * data["school"]) * rng.standard_t(8, n))
    data["y"] = np.log(unit * np.ceil(wage / unit) if unit else wage)
    gap = mr.decompose(formula, data, "other", progress=False)
    return {
        f"{part} is {null}": test(part).pvalue < 0.05
        for part in ("total", "composition", "structure")
        for null, test in (("zero", gap.test_zero), ("constant", gap.test_constant))
    }


EQUAL_GROUPS = {
    "discrete regressors, n = 1,000": (1000, "y ~ C(school) + female", 0),
    "discrete regressors, n = 8,000": (8000, "y ~ C(school) + female", 0),
    "discrete regressors, whole dollars, n = 8,000": (8000, "y ~ C(school) + female", 1),
    "a continuous regressor, whole dollars, n = 8,000": (8000, "y ~ school + female + age", 1),
}


def gap_test_sizes():
    reps = replications(300)
    trials = {name: simulate(equal_groups_trial, reps, *own) for name, own in EQUAL_GROUPS.items()}
    show({name: own.mean() for name, own in trials.items()})


def beside_pyrifreg():
    """Another package's coefficients, at its bandwidth.

    It interpolates the sample quantile differently, which moves the density slightly. A coefficient
    times the density should be the same.
    """
    from pyrifreg import RIFRegression

    _, x, e = latent(np.random.default_rng(0), 2000, 0)
    y = RESPONSES["lognormal"][0](x, e)
    kde = stats.gaussian_kde(y)
    for tau in (0.1, 0.5, 0.9):
        theirs = RIFRegression("quantile", q=tau).fit(x[:, None], y).results.params[1]
        fit = mr.rifreg("y ~ x", {"x": x, "y": y}).fit(tau, np.sqrt(kde.covariance[0, 0]))
        ratio = fit.params["x"] / theirs
        print(f"tau = {tau}: our slope over pyrifreg's is {ratio:.4f}")
        difference = abs(ratio * fit.density / kde(np.quantile(y, tau))[0] - 1)
        report("  the difference at an equal density", difference, at_most=1e-9)


if __name__ == "__main__":
    beside_pyrifreg()
    rif_coverage()
    gap_coverage()
    gap_test_sizes()
