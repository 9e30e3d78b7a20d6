"""Intervals for a new response."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import modereg as mr
from modereg.parametric.families._catalogue import FAMILIES


def simulate(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, n)
    return pd.DataFrame({"x": x, "y": 0.1 * np.exp(0.3 * x + 0.4 * rng.normal(size=n))})


@pytest.mark.parametrize("family", FAMILIES)
def test_the_shortest_interval_has_equal_densities_at_its_ends(family):
    fit = mr.parametricmode("y ~ x", simulate(400), family, precision="x").fit()
    new = pd.DataFrame({"x": [-1, np.nan, 0.5]}, index=list("abc"))
    frame = fit.prediction_interval(new, 0.7)
    assert frame.index.equals(new.index) and frame.loc["b"].isna().all()
    law = fit.get_distribution(new.dropna())
    low, high = frame.dropna().to_numpy().T
    np.testing.assert_allclose(law.cdf(high) - law.cdf(low), 0.7)
    np.testing.assert_allclose(law.pdf(high), law.pdf(low), rtol=1e-5)
    equal = fit.prediction_interval(new.dropna(), 0.7, shortest=False)
    np.testing.assert_allclose(equal.T, law.interval(0.7))


@pytest.mark.long
def test_a_posterior_gives_students_t_for_the_log():
    """With nearly flat priors, that is the predictive distribution of the normal linear model."""
    y = simulate(12)["y"].to_numpy()
    fit = mr.BayesMode(y, np.ones(12), "parametric", "flat", family="lognormal").fit(1000, 300)
    logs = np.log(y)
    law = stats.t(11, logs.mean(), logs.std(ddof=1) * np.sqrt(1 + 1 / 12))
    tails = np.log(fit.prediction_interval(np.ones((1, 1)), shortest=False).iloc[0])
    np.testing.assert_allclose(law.cdf(tails), [0.05, 0.95], atol=0.012)
    best = optimize.minimize_scalar(
        lambda p: np.diff(np.exp(law.ppf([p, p + 0.9]))).item(), bounds=(0, 0.1)
    )
    width = np.diff(fit.prediction_interval(np.ones((1, 1)))).item()
    assert width == pytest.approx(best.fun, rel=0.05)


@pytest.mark.parametrize("shortest", [True, False])
def test_a_range_of_few_residuals_still_covers_new_responses(shortest):
    errors = stats.gamma(3)
    covered = []
    for seed in range(60):
        y = errors.rvs(150, random_state=seed)
        with warnings.catch_warnings(action="ignore", category=mr.InferenceWarning):
            fit = mr.KernelMode(y, np.ones(150)).fit(inference="conventional")
        ends = fit.prediction_interval(np.ones((1, 1)), shortest=shortest).iloc[0]
        covered.append(np.diff(errors.cdf(ends)).item())
    assert 0.89 < np.mean(covered) < 0.92


def test_a_kernel_interval_is_the_shortest_range_of_the_weighted_residuals():
    data = simulate(300).assign(w=np.resize([1, 4], 300))
    fit = mr.kernelmode("np.log(y) ~ x", data, weights="w").fit()
    low, high = fit.prediction_interval(coverage=0.5).iloc[0] - fit.fittedvalues.iloc[0]
    share = np.average(fit.resid.between(low - 1e-12, high + 1e-12), weights=data["w"])
    ordered = np.sort(np.repeat(fit.resid, data["w"]))
    count = round(share * len(ordered))
    assert high - low == pytest.approx((ordered[count - 1 :] - ordered[: 1 - count]).min())


@pytest.mark.parametrize("options", [{"coverage": 90}, {"shortest": "yes"}, {"coverage": 0.9999}])
def test_bad_options_are_named(options):
    fit = mr.kernelmode("np.log(y) ~ x", simulate(300)).fit()
    with pytest.raises(ValueError, match=f"{next(iter(options))}|too few"):
        fit.prediction_interval(**options)
