"""Responses in whole units: their likelihood, their plots and their posterior predictions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import modereg as mr


def simulate(n=3000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "ward": rng.choice(["a", "b"], n)})
    data["true"] = rng.gamma(3, np.exp(0.6 + 0.3 * data["x"]) / 2)
    return data.assign(days=data["true"].round())


DATA = simulate()


def test_the_likelihood_is_that_of_the_intervals_and_recovers_the_truth():
    fit = mr.gammamode("days ~ x", DATA, rounding=1).fit()
    intercept, slope, log_phi = fit.params
    phi = np.exp(log_phi)
    gamma = stats.gamma(1 + phi, scale=np.exp(intercept + slope * DATA["x"]) / phi)
    assert (DATA["days"] == 0).any()
    assert fit.llf == pytest.approx(
        np.log(gamma.cdf(DATA["days"] + 0.5) - gamma.cdf(DATA["days"] - 0.5)).sum()
    )
    assert (abs(fit.params - [0.6, 0.3, np.log(2)]) < 3 * fit.bse).all()
    np.testing.assert_allclose(fit.resid, DATA["days"] - fit.fittedvalues)
    text = " ".join(str(fit.summary()).split())
    assert "Rounded To: 1" in text and "ensored" not in text and "Warning" not in text


def test_censoring_and_truncation_combine_with_it():
    data = DATA.query("days > 0").eval("seen = days < 7").eval("days = days.clip(0, 7)")
    limits = {"truncation": (0.5, None)}
    fit = mr.gammamode("days ~ x", data, rounding=1, event="seen", **limits).fit()
    upper = np.where(data["seen"], data["days"] + 0.5, np.inf)
    by_hand = mr.gammamode("I(days - seen / 2) ~ x", data, upper=upper, **limits).fit()
    pd.testing.assert_series_equal(fit.params, by_hand.params)
    pd.testing.assert_series_equal(fit.bse, by_hand.bse)
    assert f"Events: {data['seen'].sum()}" in " ".join(str(fit.summary()).split())


def test_families_are_compared_on_rounded_data_with_zeros():
    table = mr.compare_families("days ~ x", DATA[:500], ["gamma", "lognormal"], rounding=1)
    assert table.index.tolist() == ["gamma", "lognormal"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rounding": 2}, "must differ by multiples"),
        ({"rounding": 0}, "rounding"),
        ({"rounding": "days"}, "rounding"),
        ({"rounding": 1, "upper": "days"}, "only one of rounding= and upper="),
        ({"rounding": 1, "truncation": (1, None)}, "inside the rounding interval"),
        ({"rounding": 1, "truncation": (1.25, None)}, "inside the rounding interval"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mr.gammamode("days ~ x", DATA.query("days > 0"), **options)


@pytest.mark.parametrize("unit", [1, 0.1])
@pytest.mark.parametrize("declared", [True, False])
def test_each_bin_holds_the_same_number_of_possible_values(unit, declared):
    data = DATA.assign(y=((DATA["true"] + 9) * 3 / unit).round() * unit)
    fit = mr.gammamode("y ~ x", data, rounding=unit if declared else None).fit()
    axes = fit.plot_density(by="ward").axes
    assert [axis.get_title() for axis in axes] == ["ward = a", "ward = b"]
    heights, edges, _ = axes[1].patches[0].get_data()
    np.testing.assert_allclose(edges / unit % 1, 0.5)
    np.testing.assert_allclose(np.diff(edges), edges[1] - edges[0])
    own = data.query("ward == 'b'")["y"]
    np.testing.assert_allclose(heights * np.diff(edges), np.histogram(own, edges)[0] / len(own))


@pytest.mark.long
def test_a_posterior_has_the_plots_and_predicts_the_recorded_values():
    data = DATA.query("days > 0")[:300]
    options = {"rounding": 1, "truncation": (0.5, None)}
    fit = mr.bayesmode("days ~ x", data, "parametric", **options).fit(250, 100)
    likelihood = mr.gammamode("days ~ x", data, **options).fit()
    curves = (own.plot_density().axes[0].lines[0].get_ydata() for own in (fit, likelihood))
    np.testing.assert_allclose(*curves, atol=0.01)
    assert abs(fit.plot_qq().axes[0].lines[1].get_ydata().std() - 1) < 0.1
    export = fit.to_arviz()
    simulated = export.posterior_predictive["days"].to_numpy()
    assert simulated.shape == (4, 250, 300) and simulated.min() == 1 and not (simulated % 1).any()
    np.testing.assert_array_equal(export.observed_data["days"], data["days"])
    assert simulated.mean() == pytest.approx(data["days"].mean(), rel=0.03)
    assert np.corrcoef(simulated.mean(axis=(0, 1)), fit.fittedvalues)[0, 1] > 0.95
    with pytest.raises(NotImplementedError, match="method='parametric'"):
        mr.bayesmode("true ~ x", data).fit(150, 50, thin=12).plot_qq()
