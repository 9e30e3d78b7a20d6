"""Unconditional quantile regression, against hand calculations and numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats

import modereg as mr
from modereg.base._covariances import covariance_rule
from modereg.base._results import fit_of
from modereg.inference._cov_types import Request
from modereg.population._rif import RIFEstimator
from tests.contract.cases import complete_data

DATA = complete_data(1000)


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_least_squares_on_the_influence_function_by_hand(tau):
    """As in pyrifreg, whose density is SciPy's."""
    y = DATA["y"]
    kde = stats.gaussian_kde(y)
    q = np.quantile(y, tau, method="averaged_inverted_cdf")
    rif = q + (tau - (y <= q)) / kde(q)[0]
    expected = smf.ols("rif ~ g + v + x", DATA.assign(rif=rif)).fit()
    fit = mr.rifreg("y ~ g + v + x", DATA).fit(tau, np.sqrt(kde.covariance[0, 0]))
    pd.testing.assert_series_equal(fit.params, expected.params, rtol=1e-9)
    np.testing.assert_allclose(fit.resid, expected.resid, atol=1e-9)
    assert (fit.quantile, fit.density) == pytest.approx((q, kde(q)[0]))


def test_the_intercept_alone_is_the_quantile_with_its_standard_error():
    y = np.random.default_rng(0).normal(size=20_000)
    fit = mr.RIFRegression(y, np.ones(len(y))).fit(0.25)
    assert fit.params[0] == pytest.approx(np.quantile(y, 0.25), abs=1e-3)
    assert fit.bse[0] == pytest.approx(np.sqrt(0.25 * 0.75 / len(y)) / fit.density, rel=1e-6)


def test_the_influence_is_the_derivative_of_a_smoothed_estimator_in_the_weights():
    data, h = complete_data(20_000), 0.15
    y, x = data["y"].to_numpy(), np.column_stack([np.ones(len(data)), data["x"]])

    def smoothed(w):
        q = optimize.brentq(lambda q: w @ (stats.norm.cdf(q, y, h) - 0.8), 0, 30, xtol=1e-13)
        rif = q + (0.8 - stats.norm.cdf(q, y, h)) / np.average(stats.norm.pdf(q, y, h), weights=w)
        return np.linalg.solve((x.T * w) @ x, (x.T * w) @ rif)

    model = mr.RIFRegression(y, x)
    spec = fit_of(model.fit()).spec
    rule = covariance_rule(spec, Request())
    influence = RIFEstimator(spec).fit(0.8, h, rule, None).equations.influence()
    # These directions move the quantile, the density at it, and the regression.
    for direction in (np.tanh(y - 14), np.exp(-((y - np.quantile(y, 0.8)) ** 2)), np.sin(x[:, 1])):
        derivative = (smoothed(1 + 1e-5 * direction) - smoothed(1 - 1e-5 * direction)) / 2e-5
        np.testing.assert_allclose(direction @ influence, derivative, atol=0.02)


def test_the_standard_error_matches_repeated_samples_where_least_squares_does_not():
    rng = np.random.default_rng(0)
    fits = []
    for _ in range(300):
        x, e = rng.normal(size=(2, 1000))
        fit = mr.RIFRegression(2 * x + e, np.column_stack([x**0, x])).fit()
        fits.append([fit.params[1], fit.bse[1], np.std(fit.resid) / np.sqrt(1000)])
    estimates, ours, naive = np.transpose(fits)
    assert estimates.mean() == pytest.approx(2, rel=0.04)
    assert ours.mean() == pytest.approx(estimates.std(), rel=0.12)
    assert naive.mean() < 0.6 * estimates.std()


def test_the_default_bandwidth_narrows_on_the_steep_side():
    y = np.random.default_rng(0).lognormal(size=20_000)
    low, high = mr.RIFRegression(y, np.ones(len(y))).fit_process([0.05, 0.9]).results.values()
    silverman = 0.9 * stats.iqr(y) / 1.349 * len(y) ** -0.2
    assert high.bandwidth == pytest.approx(silverman, rel=1e-3) and low.bandwidth < silverman / 4
    assert low.density == pytest.approx(stats.lognorm.pdf(low.quantile, 1), rel=0.1)


def test_a_minimum_wage_warns_only_at_its_quantile():
    data = DATA.assign(y=DATA["y"].clip(lower=DATA["y"].quantile(0.15)))
    with pytest.warns(mr.InferenceWarning, match="heaped.*tau = 0.1,") as caught:
        mr.rifreg("y ~ x", data).fit_process([0.1, 0.5])
    assert len(caught) == 1


def test_the_summary_and_tables_say_that_the_effects_are_unconditional():
    process = mr.rifreg("np.log(y) ~ x", DATA).fit_process([0.25, 0.75])
    fit = process.results[0.25]
    assert "whole population" in " ".join(str(fit.summary()).split())
    assert "conditional quantile of" not in " ".join(str(fit.summary(eform=True)).split())
    assert fit.ratios().loc["x", "ratio"] == pytest.approx(np.exp(fit.params["x"]))
    assert "least squares" in process.plot("x").axes[0].get_legend_handles_labels()[1]
    with pytest.raises(NotImplementedError, match="conditional distribution"):
        process.test_symmetry()


def test_errors_name_their_cause():
    with pytest.raises(mr.DataError, match="needs an intercept"):
        mr.rifreg("y ~ x - 1", DATA)
    with pytest.raises(mr.FitError, match="is its largest value"):
        mr.rifreg("np.minimum(y, 15) ~ x", DATA).fit(0.95)
    with pytest.raises(ValueError, match="bandwidth must lie"):
        mr.rifreg("y ~ x", DATA).fit(0.5, 0)


def test_absorbed_effects_count_in_the_small_sample_factor():
    model = mr.rifreg("y ~ x | firm", DATA.assign(firm=DATA.index // 4))
    ratio = model.fit(cov_type="HC1").bse["x"] / model.fit().bse["x"]
    assert ratio == pytest.approx(np.sqrt(1000 / (1000 - 250 - 1)))


def test_a_far_tail_needs_forty_observations_beyond_it():
    model = mr.rifreg("y ~ x", DATA)
    with pytest.warns(mr.InferenceWarning, match="about 30 observations lie beyond"):
        model.fit(0.97)
    model.fit(0.95)
