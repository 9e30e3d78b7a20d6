"""Driscoll and Kraay's covariance, the moving-block bootstrap, and panels taken for one series."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import signal, stats

import modereg as mr


def make_panel(periods=60, units=8, seed=0):
    """The regressor and the disturbance each have a persistent part that the units share."""
    rng = np.random.default_rng(seed)
    t, unit = np.divmod(np.arange(periods * units), units)
    common = signal.lfilter([1], [1, -0.5], rng.normal(size=(2, periods)))[:, t]
    x, u = common + rng.normal(size=(2, len(t)))
    data = pd.DataFrame({"t": t, "unit": unit, "x": x, "y": np.exp(0.3 * x + 0.2 * u)})
    return data.assign(w=rng.uniform(0.5, 2, len(t)))


PANEL = make_panel()
UNBALANCED = PANEL.sample(400, random_state=0)


def groupsum(data=UNBALANCED, use_t=None, **options):
    model = mr.parametricmode("y ~ x", data, "lognormal", weights="w")
    return model.fit(cov_type="hac-groupsum", cov_kwds={"time": "t"} | options, use_t=use_t)


@pytest.mark.parametrize("correction", [False, "hac", "cluster"])
def test_driscoll_and_kraays_covariance_equals_statsmodels(correction):
    options = {"maxlags": 4, "use_correction": correction}
    theirs = smf.wls("np.log(y) ~ x", UNBALANCED, weights=UNBALANCED["w"]).fit(
        cov_type="hac-groupsum", cov_kwds=options | {"time": UNBALANCED["t"].to_numpy()}
    )
    counted = np.sqrt(398 / 397) if correction else 1  # The precision is a third parameter.
    assert groupsum(**options).bse["x"] == pytest.approx(theirs.bse["x"] * counted)


def test_its_tests_count_blocks_of_periods():
    fit = groupsum(maxlags=4)
    assert fit.df_resid_inference == 60 / 5 - 1 and 4 < fit.df_effective["x"] < 11
    assert "hac-groupsum (60 periods, 4 lags)" in str(fit.summary())
    normal = groupsum(maxlags=4, use_t=False)
    assert normal.pvalues["x"] == pytest.approx(2 * stats.norm.sf(normal.tvalues["x"]), abs=0)


def test_without_lags_it_clusters_by_period_and_dates_are_periods():
    model = mr.zqr("y ~ x | unit", PANEL)
    dates = pd.to_datetime("2001-01-31") + pd.to_timedelta(31 * PANEL["t"], "D")
    summed = model.fit(0.5, cov_type="hac-groupsum", cov_kwds={"time": dates, "maxlags": 0})
    clustered = model.fit(0.5, cov_type="cluster", cov_kwds={"groups": "t"})
    np.testing.assert_allclose(summed.conf_int(), clustered.conf_int())


@pytest.mark.parametrize("time", [{}, {"time": "t"}])
@pytest.mark.long
def test_the_block_bootstrap_of_a_mean_has_the_variance_of_circular_blocks(time):
    data = PANEL if time else PANEL[PANEL["unit"] == 0]
    options = {"block": 5, "nrep": 1500} | time
    means = np.log(data["y"]).groupby(data["t"]).mean().to_numpy()
    blocks = np.mean([np.roll(means, lag) for lag in range(5)], axis=0)
    model = mr.parametricmode("y ~ 1", data, "lognormal")
    draws = model.fit(cov_type="bootstrap", cov_kwds=options)._fit.covariance.bootstrap_draws
    of_mean = draws[:, 0] + np.exp(-draws[:, 1])  # The log mode plus the variance.
    assert of_mean.var() == pytest.approx(blocks.var() / 12, rel=3 * np.sqrt(2 / 1500))
    assert abs(of_mean.mean() - means.mean()) < 3 * of_mean.std() / np.sqrt(1500)


def test_a_censored_quantile_resamples_periods():
    plain, censored = (
        mr.zqr("y ~ x", PANEL, **own).fit(0.5, cov_type="hac-groupsum", cov_kwds={"time": "t"})
        for own in ({}, {"censored": PANEL["y"] > PANEL["y"].quantile(0.99)})
    )
    assert censored.bse["Intercept"] == pytest.approx(plain.bse["Intercept"], rel=0.25)


@pytest.mark.parametrize(
    ("formula", "data", "evidence"),
    [
        ("y ~ x", PANEL, "each value of 't' occurs for several values of 'unit'"),
        ("y ~ x", PANEL.sort_values("unit").set_index(["unit", "t"]), "values of 'unit'"),
        ("y ~ x | unit", PANEL.drop(columns="t"), "fixed effects for 8 groups"),
    ],
)
@pytest.mark.parametrize("options", [("HAC", {}), ("bootstrap", {"block": 4, "nrep": 5})])
def test_a_panel_is_not_taken_for_one_series(formula, data, evidence, options):
    with pytest.warns(mr.InferenceWarning, match=f"look like a panel: .*{evidence}"):
        mr.gammamode(formula, data).fit(cov_type=options[0], cov_kwds=options[1])


@pytest.mark.parametrize("names", [("year", "month"), ("stretch", "season")])
def test_a_series_with_seasonal_effects_is_not_a_panel(names):
    data = make_panel(40, 12).rename(columns=dict(zip(("t", "unit"), names)))
    assert not mr.gammamode(f"y ~ x | {names[1]}", data).fit(cov_type="HAC").notes


def test_a_short_panel_warns():
    with pytest.warns(mr.InferenceWarning, match="only 12 periods"):
        groupsum(make_panel(12, 30), maxlags=0)


@pytest.mark.parametrize(
    ("cov_type", "options", "message"),
    [
        ("hac-groupsum", {}, "needs cov_kwds={'time'"),
        ("hac-groupsum", {"time": PANEL["t"].astype(str)}, "is text"),
        ("hac-groupsum", {"time": PANEL["t"].mask(PANEL.index < 2)}, "missing in 2 rows"),
        ("hac-groupsum", {"time": "t", "maxlags": 60}, "number of periods, 60"),
        ("bootstrap", {"time": "t", "block": 31}, "at most half"),
        ("bootstrap", {"block": 4, "groups": "unit"}, "cannot take 'groups'"),
    ],
)
def test_bad_options_are_named(cov_type, options, message):
    with pytest.raises(ValueError, match=message):
        mr.gammamode("y ~ x", PANEL).fit(cov_type=cov_type, cov_kwds=options)


def test_the_band_of_a_plotted_mean_has_the_fits_clusters():
    data = PANEL.assign(y=np.log(PANEL["y"]))
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "t"}, "use_t": True}
    figure = mr.zqr("y ~ x", data).fit(0.5, **options).plot_effect("x", mean=True, rows=None)
    x, y = figure.axes[0].collections[1].get_paths()[0].vertices.T
    expected = smf.ols("y ~ x", data).fit(**options | {"cov_kwds": {"groups": data["t"]}})
    ends = expected.get_prediction({"x": [x.min()]}).conf_int()[0]
    np.testing.assert_allclose(np.ptp(y[x == x.min()]), np.ptp(ends), rtol=0.03)


def test_period_dummies_are_named_however_many_parameters_there_are():
    model = mr.gammamode("y ~ x + C(t)", make_panel(24, 20))
    with pytest.warns(mr.InferenceWarning, match=r"'C\(t\)\[T.1\]'.* likely to be too small"):
        model.fit(cov_type="hac-groupsum", cov_kwds={"time": "t"})
