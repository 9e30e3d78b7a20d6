"""The Gompertz family, and the diagnostics of a cohort that is recruited at different ages."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.tools.numdiff import approx_fprime

import modereg as mr

WEIBULL = stats.weibull_min(9, scale=88)
MODE = 88 * (8 / 9) ** (1 / 9)


def cohort(n=10_000, seed=0):
    """Those who enter late are mostly in the group `late`."""
    rng = np.random.default_rng(seed)
    entry = rng.uniform(50, 90, n)
    late = rng.random(n) < (entry - 50) / 40
    return pd.DataFrame({"entry": entry, "late": late * 1, "death": WEIBULL.rvs(n, rng)})


def followed(data):
    """Five years of follow-up of those who live to enter."""
    end = data["entry"] + 5
    data = data.assign(exit=np.minimum(data["death"], end), died=data["death"] <= end)
    return data[data["death"] > data["entry"]]


def fit(data, family, right="1"):
    options = {"event": "died", "truncation": ("entry", None)}
    return mr.parametricmode(f"exit ~ {right}", followed(data), family, **options).fit()


def test_the_gompertz_likelihood_is_scipys():
    y = stats.gompertz.rvs(np.exp(-3), scale=20, size=300, random_state=0)
    model, params = mr.parametricmode("y ~ 1", {"y": y}, "gompertz"), np.log([55, 2.5])
    expected = stats.gompertz(np.exp(-2.5), scale=55 / 2.5)
    np.testing.assert_allclose(model.loglikeobs(params), expected.logpdf(y))
    assert expected.pdf(55) > expected.pdf([54.9, 55.1]).max()
    np.testing.assert_allclose(
        model.score(params), approx_fprime(params, model.loglike, centered=True)
    )
    np.testing.assert_allclose(
        model.hessian(params), approx_fprime(params, model.score, centered=True), 1e-6
    )
    result = model.fit()
    own = result.get_distribution({"y": [1]})
    scipys = stats.gompertz(np.exp(-result.phi), scale=result.predict()[0] / result.phi)
    for name, value in {"sf": 70, "cdf": 9, "pdf": 40, "ppf": 0.2, "isf": 0.01}.items():
        assert getattr(own, name)(value) == pytest.approx(getattr(scipys, name)(value))


@pytest.mark.parametrize("family", ["lognormal", "weibull"])
def test_the_bias_of_the_mode_is_that_in_the_population(family):
    result = fit(cohort(30_000), family)
    low, high = result.test_mode().distance_interval
    assert low < MODE - np.exp(result.params["Intercept"]) < high
    assert (low > 0) == (family == "lognormal")  # Only the wrong family has a significant bias.


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The residuals have more than one mode")  # A 5% test, repeated.
def test_the_interval_of_the_bias_has_the_width_of_its_sampling_distribution():
    tests = [fit(cohort(seed=seed), "weibull").test_mode() for seed in range(200)]
    error = np.median([np.ptp(test.distance_interval) for test in tests]) / 2 / 1.96
    assert error == pytest.approx(np.std([test.distance for test in tests]), rel=0.3)
    assert 0.91 < np.mean([np.prod(test.distance_interval) < 0 for test in tests]) < 0.99


def test_the_survival_curves_allow_for_entry_and_for_who_is_at_risk():
    data = cohort(30_000)
    data["death"] *= 1 + 0.1 * data["late"]
    observed, fitted = fit(data, "weibull", "late").plot_survival().axes[0].lines
    rows, ages = followed(data), [65, 80, 90]
    theirs = SurvfuncRight(rows["exit"], rows["died"], entry=rows["entry"])
    expected = np.interp(ages, theirs.surv_times, theirs.surv_prob)
    np.testing.assert_allclose(np.interp(ages, *observed.get_data()), expected, atol=0.002)
    np.testing.assert_allclose(np.interp(ages, *fitted.get_data()), expected, atol=0.02)


def test_the_density_plot_is_conditional_on_the_first_entries():
    axis = fit(cohort(30_000), "weibull").plot_density().axes[0]
    ages, density = axis.lines[0].get_data()
    np.testing.assert_allclose(density, WEIBULL.pdf(ages) / WEIBULL.sf(50), atol=0.002)
    heights, edges, _ = axis.patches[0].get_data()
    masses = np.diff(WEIBULL.cdf(edges)) / WEIBULL.sf(50)
    np.testing.assert_allclose(heights * np.diff(edges), masses, atol=0.015)


def test_the_fitted_survival_is_weighted():
    data = cohort(30_000)
    data = followed(data.assign(death=data["death"] * (1 + 0.1 * data["late"])))
    options = {"event": "died", "truncation": ("entry", None), "weights": 1 + 9 * data["late"]}
    lines = mr.parametricmode("exit ~ late", data, "weibull", **options).fit().plot_survival()
    observed, fitted = (np.interp([80, 90], *own.get_data()) for own in lines.axes[0].lines)
    np.testing.assert_allclose(fitted, observed, atol=0.03)


def test_a_gompertz_hazard_that_barely_rises_warns():
    """About 70 deaths within a few years of age give the rate of ageing a t statistic near two."""
    data = cohort(500).assign(entry=lambda data: 66 + data["entry"] / 10)
    data["death"] = stats.gompertz.rvs(np.exp(-8), scale=10.5, size=500, random_state=0)
    with pytest.warns(mr.InferenceWarning, match="hazard is not clearly rising"):
        fit(data, "gompertz")
    assert not fit(cohort(3000), "gompertz").notes
