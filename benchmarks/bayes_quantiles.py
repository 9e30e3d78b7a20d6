"""Bayesian quantile regression. Name the parts to run: ``coverage``, ``boundary`` and ``speed``."""

import sys
import warnings

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy import special, stats

import modereg as mr

from ._tools import best_times, replications, report, show, simulate

CONTINUOUS = {"normal": stats.norm(), "skewed": stats.chi2(3, scale=0.4), "t(3)": stats.t(3)}


def covers(rng, errors, spread, tau, calibrate):
    """The scale is 1 + spread x, and the response's unit is anywhere from 1e-6 to 1e6."""
    law, unit = CONTINUOUS[errors], 10 ** rng.uniform(-6, 6)
    x, d = rng.uniform(0, 2, 500), rng.integers(0, 2, 500)
    y = unit * (1 + x + d + (1 + spread * x) * law.rvs(500, random_state=rng))
    fit = mr.BayesQR(y, np.column_stack([x**0, x, d]), calibrate=calibrate).fit(tau, 500, seed=rng)
    truth = unit * (1 + np.array([1, spread, 0]) * law.ppf(tau))
    low, high = fit.conf_int()[:3].T
    return dict(zip(["Intercept", "x", "d"], (low < truth) & (truth < high)))


def coverage():
    cases = [(e, s, tau) for e in CONTINUOUS for s in (0, 2) for tau in (0.1, 0.5, 0.9)]
    for calibrate in (True, False):
        print(f"calibrate={calibrate}")
        show({c: simulate(covers, replications(300), *c, calibrate).mean() for c in cases})


def choices(rng, errors, tau, n):
    x, v = rng.uniform(0, 2, n), rng.normal(0, 2, n)
    u = {
        "asymmetric Laplace": rng.exponential(size=n) / tau - rng.exponential(size=n) / (1 - tau),
        "logistic": rng.logistic(size=n),
        "chi2(3)": rng.chisquare(3, n) - stats.chi2.median(3),
        "heteroskedastic logistic": (0.3 + 0.7 * x) * rng.logistic(size=n),
    }[errors]
    return pd.DataFrame({"y": -1 + x + v + u > 0, "x": x, "v": v})


def rejects(rng, errors, tau, n):
    fit = mr.bayesqr("y ~ x + v", choices(rng, errors, tau, n), binary=True).fit(tau, 100, 100)
    ratios = fit.params / fit.params["v"]
    return {"rejects": fit.test_boundary().pvalue < 0.05, **ratios[:2]}


def boundary():
    cases = [("asymmetric Laplace", tau) for tau in (0.1, 0.25, 0.5)]
    cases += [("logistic", 0.25), ("chi2(3)", 0.5)]
    cases += [("heteroskedastic logistic", tau) for tau in (0.25, 0.75)]
    cells = [(*case, n) for case in cases for n in (500, 2000, 10_000)]
    show({cell: simulate(rejects, replications(400), *cell).mean() for cell in cells})


def gibbs(y, x, tau, is_binary, draws=4000):
    """Kozumi and Kobayashi's (2011) sampler, with a flat prior and a latent binary response."""
    rng, (n, k) = np.random.default_rng(0), x.shape
    shift, spread = (1 - 2 * tau) / (tau * (1 - tau)), 2 / (tau * (1 - tau))
    latent, mixing, sigma, beta = y, np.ones(n), 1.0, np.zeros(k)
    kept = np.empty((draws, k))
    for step in range(draws):
        if is_binary:
            mean, sd, sign = x @ beta + shift * mixing, np.sqrt(spread * mixing), 2 * y - 1
            inside = special.ndtr(sign * mean / sd)
            latent = mean - sign * sd * special.ndtri(rng.random(n) * inside)
        weights = 1 / (spread * sigma * mixing)
        cov = np.linalg.inv(x.T * weights @ x)
        beta = cov @ (x.T @ (weights * (latent - shift * mixing)))
        kept[step] = beta = beta + np.linalg.cholesky(cov) @ rng.normal(size=k)
        resid = latent - x @ beta
        if not is_binary:
            sigma = resid @ (tau - (resid < 0)) / rng.gamma(n)
        rate = shift**2 + 2 * spread
        mixing = 1 / rng.wald(np.sqrt(rate) / np.abs(resid), rate / (spread * sigma))
    return kept[None, draws // 10 :]


def speed():
    warnings.simplefilter("ignore", mr.InferenceWarning)
    trips = mr.datasets.load_mode_choice(standardize=True)
    models = {
        "mode choice": mr.bayesqr("auto ~ cars + dovtt + divtt + dcost", trips, binary=True),
        "BMI": mr.bayesqr("bmi ~ age + sex", mr.datasets.load_bmi()),
    }
    for name, model in models.items():
        for tau in (0.1, 0.5):
            tasks = {
                "ours": lambda m=model, t=tau: m.fit(t, progress=False),
                "Gibbs": lambda m=model, t=tau, b=name != "BMI": gibbs(m.endog, m.exog, t, b),
            }
            seconds = best_times(tasks, 3)
            ours = tasks["ours"]().ess.min() / seconds["ours"]
            theirs = array_stats.ess(tasks["Gibbs"](), 0, 1).min() / seconds["Gibbs"]
            report(f"{name}, tau = {tau}: effective draws a second", ours, at_least=2000)
            report("  over those of the Gibbs sampler", ours / theirs, at_least=10)
    rng = np.random.default_rng(0)
    for formula, binary in (("y ~ x + v", True), ("v ~ x", False)):
        sized = {
            n: mr.bayesqr(formula, choices(rng, "asymmetric Laplace", 0.5, n), binary=binary)
            for n in (10_000, 100_000)
        }
        small, large = best_times({n: m.fit for n, m in sized.items()}, 1).values()
        report(f"Time for ten times the data, binary={binary}", large / small, at_most=12)


if __name__ == "__main__":
    for part in (coverage, boundary, speed):
        if part.__name__ in sys.argv:
            part()
