"""Absorbed effects against the same model with dummies."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest

import modereg as mr
from modereg.numerics import _effects
from modereg.quantile.solver import _grouped

pytestmark = pytest.mark.filterwarnings("ignore::modereg.InferenceWarning")


def panel(firms=30, years=10, seed=0):
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    n = len(firm)
    data = pd.DataFrame({"firm": firm, "year": year, "region": rng.integers(0, 90, n)})
    data["x"] = rng.normal(size=n) + np.sin(firm)
    data["g"] = rng.choice(list("abc"), n)
    data["w"] = rng.uniform(0.5, 2, n)
    data["y"] = np.exp(0.2 * data["x"] + 0.3 * np.cos(firm) + 0.02 * year) * rng.gamma(20, 0.05, n)
    data["cut"] = rng.random(n) < 0.15
    return data


DATA = panel()
MODELS = {
    "gamma": (mr.gammamode, {}, {}),
    "identity": (mr.gammamode, {"link": "identity"}, {}),
    "censored": (mr.parametricmode, {"family": "weibull", "censored": "cut", "precision": "x"}, {}),
    "gengamma": (mr.parametricmode, {"family": "gengamma"}, {}),
    "median": (mr.zqr, {}, {"tau": 0.5}),
    "quantile": (mr.zqr, {"offset": "w"}, {"tau": 0.27}),
    "zqr": (mr.zqr, {}, {"tau_bounds": (0.2, 0.8)}),
}
COVARIANCES = {
    "HC1": {"cov_type": "HC1"},
    "nonrobust": {"cov_type": "nonrobust"},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "region"}},
}


def both(name, effects="firm + year", data=DATA, weights=None, **options):
    function, of_model, of_fit = MODELS[name]
    dummies = " + ".join(f"C({term})" for term in effects.split(" + "))
    formulas = f"y ~ x + g | {effects}", f"y ~ x + g + {dummies}"
    return [
        function(f, data, weights=weights, **of_model).fit(**of_fit, **options) for f in formulas
    ]


def assert_equal(absorbed, dummies):
    names = absorbed.params.index
    np.testing.assert_allclose(absorbed.params, dummies.params[names], rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(absorbed.bse, dummies.bse[names], rtol=1e-5)
    np.testing.assert_allclose(absorbed.fittedvalues, dummies.fittedvalues, rtol=1e-6)
    assert (absorbed.df_resid, absorbed.df_model) == (dummies.df_resid, dummies.df_model)
    assert absorbed.aic == pytest.approx(dummies.aic)


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("name", MODELS)
def test_estimates_and_errors_equal_those_with_dummies(name, covariance):
    assert_equal(*both(name, "firm", **COVARIANCES[covariance]))
    assert_equal(*both(name, weights="w", **COVARIANCES[covariance]))


@pytest.mark.parametrize("name", MODELS)
def test_many_dummies_take_the_same_route_and_keep_their_errors(name, monkeypatch):
    slow = both(name, "firm")[1]
    monkeypatch.setattr(_effects, "_MANY", 10)
    assert _effects.find_dummies(slow.model.exog, 0).rest.tolist() == [1, 2, 32]
    assert_equal(both(name, "firm")[1], slow)


@pytest.mark.parametrize("name", ["gamma", "quantile"])
def test_large_second_factors_give_the_same_fit(name, monkeypatch):
    expected = both(name, weights="w")[1]
    monkeypatch.setattr(_effects, "_DENSE", 2)
    monkeypatch.setattr(_effects, "_FEW_CELLS", 0)
    monkeypatch.setattr(_grouped, "_MOST_COLUMNS", 2)
    assert_equal(both(name, weights="w")[0], expected)


def test_the_process_and_the_cluster_bootstrap():
    models = [mr.zqr(f, DATA) for f in ("y ~ x | firm", "y ~ x + C(firm)")]
    absorbed, dummies = (model.fit_process([0.25, 0.5, 0.75]) for model in models)
    np.testing.assert_allclose(absorbed.bse["x"], dummies.bse["x"], rtol=1e-6)
    assert len(absorbed.plot().axes) == 1
    options = {"cov_type": "bootstrap", "cov_kwds": {"groups": "firm", "nrep": 8}}
    for name in ("gamma", "quantile"):
        absorbed, dummies = both(name, "firm", **options)
        assert absorbed.bse["x"] == pytest.approx(dummies.bse["x"], rel=1e-3)


@pytest.mark.parametrize("name", ["gamma", "median"])
def test_effects_and_predictions_survive_saving(name):
    absorbed, dummies = both(name, weights="w")
    absorbed.remove_data()
    absorbed = pickle.loads(pickle.dumps(absorbed))
    effects = absorbed.fixef()
    assert effects["year"][0] == 0
    assert effects["year"][3] == pytest.approx(dummies.params["C(year)[T.3]"], rel=1e-6)
    assert effects["firm"][0] == pytest.approx(dummies.params["Intercept"], rel=1e-6)
    new = DATA.sample(9, random_state=0).astype({"firm": float})
    new.loc[new.index[0], "firm"] = np.nan
    pd.testing.assert_series_equal(absorbed.predict(new), dummies.predict(new))
    with pytest.raises(
        ValueError, match="'firm' has the level 77, which has no estimated fixed effect"
    ):
        absorbed.predict(new.assign(firm=77))
    with pytest.raises(NotImplementedError, match="fixed effects.*remove_data"):
        absorbed.get_prediction(new)
    assert "firm (30 groups)" in str(absorbed.summary())


@pytest.mark.parametrize("effects", ["firm + part:year", "firm + year + age", "firm + half"])
def test_only_free_effects_count(effects):
    """Separate sets of firms and years, age with year and cohort, and a nested factor."""
    data = DATA.assign(part=DATA["firm"] // 10, age=DATA["year"] - DATA["firm"] % 3)
    data["half"] = data["firm"] // 15
    fit = mr.parametricmode(f"y ~ x | {effects}", data).fit()
    keys = [data.groupby(term.split(":")).ngroup() for term in effects.split(" + ")]
    x = np.column_stack([data["x"], *map(pd.get_dummies, keys)]).astype(float)
    assert fit.df_resid == len(data) - np.linalg.matrix_rank(x) - 1
    assert fit.params["x"] == pytest.approx(np.linalg.lstsq(x, np.log(data["y"]), rcond=None)[0][0])
    np.testing.assert_allclose(fit.predict(data), fit.fittedvalues)


def test_singletons_are_dropped_in_turn():
    # The year 99 has two rows until the firm 51 is dropped.
    extra = DATA[:2].assign(firm=[51, 0], year=99)
    fit = mr.gammamode("y ~ x | firm + year", pd.concat([DATA, extra], ignore_index=True)).fit()
    pd.testing.assert_series_equal(fit.bse, mr.gammamode("y ~ x | firm + year", DATA).fit().bse)
    assert "2 of the dropped observations are singletons" in str(fit.summary())


@pytest.mark.parametrize(
    ("function", "formula", "message"),
    [
        (mr.zqr, "y ~ x + np.sin(firm) | firm", r"absorb 'np.sin\(firm\)'"),
        (mr.zqr, "y ~ x + I(year - firm) | firm + year", r"absorb 'I\(year - firm\)'"),
        (mr.zqr, "y ~ x + I(x + firm) | firm", "After absorbing the fixed effects: Regressor"),
        (mr.zqr, "y ~ x | firm | year", "more than one bar"),
        (mr.zqr, "y ~ x |", "Name the fixed effects"),
        (mr.zqr, "y ~ x | w", "Every observation is alone"),
        (mr.kernelmode, "y ~ x | firm", "cannot absorb"),
        (mr.bayesmode, "y ~ x | firm", "cannot absorb"),
        (mr.binaryqr, "cut ~ x | firm", "cannot absorb"),
        (mr.typicalmode, "y ~ x | firm", "cannot absorb"),
        (mr.ivzqr, "y ~ [x ~ I(firm**2)] | firm", "absorb"),
    ],
)
def test_what_cannot_be_absorbed_is_named(function, formula, message):
    with pytest.raises(ValueError, match=message):
        function(formula, DATA)


def test_a_level_with_no_event_is_named():
    with pytest.raises(ValueError, match="level 4 of 'firm' is censored"):
        mr.gammamode("y ~ x | firm", DATA, censored=DATA["firm"] == 4)


def test_a_bar_between_booleans_is_still_a_logical_or_and_says_so():
    data = DATA.assign(a=DATA["x"] > 1)
    with pytest.warns(mr.DataWarning, match=r"logical or.* write \| C\(cut\)"):
        ours = mr.gammamode("y ~ x + a | cut", data).exog
    np.testing.assert_array_equal(ours, mr.gammamode("y ~ x + I(a | cut)", data).exog)
    assert list(mr.gammamode("y ~ x + x:a | a", data).fit().fixef()) == ["a"]


def test_the_jackknife_removes_the_bias_that_a_short_panel_warns_of():
    data = panel(2000, 6)
    model = mr.gammamode("y ~ x | firm", data)
    with pytest.warns(
        mr.InferenceWarning, match="6.0 observations for each .* overestimated by about 20%"
    ):
        assert model.fit().phi > 1.15 * 19
    fit = model.fit(jackknife=True)
    halves = [
        mr.gammamode("y ~ x | firm", part).fit().params
        for _, part in data.groupby(data["year"] < 3)
    ]
    np.testing.assert_allclose(fit.params, 2 * fit.params_uncorrected - sum(halves) / 2, rtol=1e-7)
    assert fit.phi == pytest.approx(19, rel=0.08)
    assert fit.summary().tables[1].data[0][1:3] == ["uncorrected", "coef"]


def test_the_jackknife_of_a_quantile():
    model = mr.zqr("y ~ x | firm", DATA)
    with pytest.warns(mr.InferenceWarning, match="10.0 observations for each fixed effect"):
        model.fit(0.3)
    fit = model.fit(0.3, jackknife=True)
    halves = [mr.zqr("y ~ x | firm", part).fit(0.3) for _, part in DATA.groupby(DATA["year"] < 5)]
    slope = 2 * fit.params_uncorrected["x"] - np.mean([half.params["x"] for half in halves])
    assert fit.conf_int().loc["x"].mean() == pytest.approx(slope)
    with pytest.raises(ValueError, match="needs fixed effects"):
        mr.zqr("y ~ x", DATA).fit(0.3, jackknife=True)


@pytest.mark.parametrize("cov_type", ["HC0", "nonrobust", "bootstrap"])
@pytest.mark.filterwarnings("ignore::modereg.InferenceWarning")
def test_the_jackknife_never_narrows_an_interval(cov_type):
    options = {"cov_type": cov_type, "cov_kwds": {"nrep": 5} if cov_type == "bootstrap" else None}
    median = functools.partial(mr.zqr("y ~ x | firm", DATA).fit, 0.5)
    for fit in (median, mr.gammamode("y ~ x | firm", DATA).fit):
        ratios = fit(jackknife=True, **options).bse / fit(**options).bse
        assert ratios.between(1, 5).all()


def test_a_longer_panel_warns_while_the_bias_of_phi_rivals_its_error():
    with pytest.warns(mr.InferenceWarning, match="only 26.0 observations .* about 4%"):
        mr.gammamode("y ~ x | firm", panel(100, 26)).fit()
    assert not mr.gammamode("y ~ x | firm", panel(20, 26)).fit().notes


@pytest.mark.parametrize("name", ["gamma", "quantile"])
def test_the_effects_are_solved_again_at_the_jackknifes_estimate(name):
    function, _, options = MODELS[name]
    fit = function("y ~ x + year | firm", DATA.assign(year=DATA["year"] + 2000)).fit(
        **options, jackknife=True
    )
    if name == "gamma":  # Each firm's score is zero.
        ratios = (DATA["y"] / fit.fittedvalues).groupby(DATA["firm"]).mean()
        np.testing.assert_allclose(ratios, 1 + 1 / fit.phi)
    else:
        quantiles = fit.resid.groupby(DATA["firm"]).apply(np.quantile, 0.27, method="inverted_cdf")
        np.testing.assert_allclose(quantiles, 0, atol=1e-9)


def test_a_level_of_odd_length_is_cut_on_both_sides_of_its_middle():
    data = DATA[DATA["year"] < 9]
    fit = mr.gammamode("y ~ x | firm", data).fit(jackknife=True)
    parts = [part for cut in (4, 5) for _, part in data.groupby(data["year"] < cut)]
    halves = sum(mr.gammamode("y ~ x | firm", part).fit().params for part in parts) / 4
    np.testing.assert_allclose(fit.params, 2 * fit.params_uncorrected - halves, rtol=1e-6)


def test_the_jackknife_refuses_a_half_whose_mode_lies_at_the_edge():
    errors = np.random.default_rng(0).normal(size=240)
    data = panel(8, 30)
    data["y"] = data["x"] + np.where(data["year"] < 15, np.abs(errors), errors)
    model = mr.parametricmode("y ~ x | firm", data, "twopiece_t")
    assert abs(model.fit().params["skew"]) < 1
    with pytest.raises(mr.FitError, match=r"in that half was: .*skew is at its limit of 2\.5"):
        model.fit(jackknife=True)


def test_the_jackknifes_percentile_intervals_are_round_its_estimate():
    options = {"cov_type": "bootstrap", "cov_kwds": {"groups": "firm", "nrep": 60}}
    fit = mr.gammamode("y ~ x | firm", panel(60, 4)).fit(jackknife=True, **options)
    distances = (fit.conf_int(percentile=True) - fit.conf_int()).abs().max(axis=1)
    assert (distances < fit.bse).all()
    assert abs(fit.params - fit.params_uncorrected)["log_phi"] > 3 * fit.bse["log_phi"]


@pytest.mark.parametrize("name", ["gamma", "quantile", "zqr"])
@pytest.mark.parametrize("effects", ["firm", "firm + year"])
@pytest.mark.filterwarnings("ignore:The estimate of tau ended on its bound")
def test_effects_alone(name, effects):
    function, _, options = MODELS[name]
    dummies = " + ".join(f"C({term})" for term in effects.split(" + "))
    fits = [
        function(f"y ~ {right}", DATA[:160], weights="w").fit(**options)
        for right in (f"1 | {effects}", dummies)
    ]
    pd.testing.assert_frame_equal(*(fit.get_prediction().summary_frame() for fit in fits))
    pd.testing.assert_frame_equal(*(fit.average_effects("firm") for fit in fits))
    assert "Fixed Effects" in str(fits[0].summary())


def test_a_variable_that_is_also_absorbed_has_its_whole_effect():
    fits = (mr.gammamode(f, DATA).fit() for f in ("y ~ x + x:g | g + firm", "y ~ x * g + C(firm)"))
    pd.testing.assert_frame_equal(*(fit.average_effects(["x", "g"]) for fit in fits))
    nested = mr.gammamode("y ~ x + x:g | firm:g", DATA).fit()
    with pytest.raises(ValueError, match="also absorbed"):
        nested.average_effects("g")
    with pytest.warns(mr.DataWarning, match="also absorbed"):
        assert nested.average_effects().index.tolist() == ["x"]


@pytest.mark.parametrize("name", ["gamma", "censored", "quantile"])
def test_plots_margins_and_likelihoods_are_those_with_dummies(name):
    # In a short panel, a quantile's dummies for the year would get the errors of slopes.
    data = panel(firms=15, years=16) if name == "quantile" else DATA
    absorbed, dummies = both(name, data=data, weights="w")
    axes = [fit.plot_effect("x", mean=name != "censored").axes[0] for fit in (absorbed, dummies)]
    for bands in zip(*(axis.collections for axis in axes)):
        np.testing.assert_allclose(*(band.get_paths()[0].vertices for band in bands), rtol=1e-6)
    assert absorbed.model.loglike(absorbed.params) == pytest.approx(dummies.llf)
    if name == "quantile":
        return
    inverse = np.linalg.inv(dummies.model.hessian(dummies.params))
    places = dummies.params.index.get_indexer(absorbed.params.index)
    profile = np.linalg.inv(absorbed.model.hessian(absorbed.params))
    np.testing.assert_allclose(profile, inverse[np.ix_(places, places)], rtol=1e-5, atol=1e-14)
    for at in ("overall", "mean"):
        ours, theirs = (fit.get_margeff(at) for fit in (absorbed, dummies))
        places = [theirs.names.index(own) for own in ours.names]
        np.testing.assert_allclose(ours.margeff, theirs.margeff[places], rtol=1e-6)
        np.testing.assert_allclose(
            ours.margeff_cov, theirs.margeff_cov[np.ix_(places, places)], rtol=1e-5
        )


def test_a_short_panels_predictions_have_the_errors_of_those_with_dummies():
    errors = (fit.get_prediction(DATA).summary_frame()["se"] for fit in both("quantile", "firm"))
    np.testing.assert_allclose(*errors, rtol=1e-6)


@pytest.mark.parametrize("effects", ["firm", "firm + year"])
@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
        {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "year"]}},
        {"cov_type": "bootstrap", "cov_kwds": {"groups": "firm", "nrep": 20}},
    ],
)
def test_clustering_on_the_levels_does_not_hide_their_noise(effects, options):
    """The rows are independent, so the default errors are right."""
    model = mr.gammamode(f"y ~ x | {effects}", DATA)
    ratios = model.fit(**options).get_prediction().se / model.fit().get_prediction().se
    assert 0.95 < np.median(ratios) < 1.3 and ratios.min() > 0.7


def test_no_prediction_for_levels_that_no_rows_connect():
    data = DATA.assign(year=DATA["year"] + 10 * (DATA["firm"] >= 15))
    data["age"] = data["year"] - data["firm"] % 3
    two, three = (mr.gammamode(f"y ~ x | firm + year{more}", data).fit() for more in ("", " + age"))
    two.remove_data()
    row = {"x": 0, "firm": 0, "year": 3, "age": 3}
    assert np.isfinite([two.predict(row), three.predict(row)]).all()
    for fit, other in ((two, {"year": 13}), (three, {"age": 4})):
        with pytest.raises(ValueError, match="firm = 0 with year = .* is not identified"):
            fit.predict(row | other)


def test_rows_without_an_effect_are_left_out_of_an_average():
    data = pd.concat([DATA, DATA[:1].assign(firm=99)], ignore_index=True)
    fit = mr.gammamode("y ~ x | firm", data).fit()
    pd.testing.assert_frame_equal(fit.average_effects(data=data), fit.average_effects())
    with pytest.warns(mr.DataWarning, match="1 rows of data are in groups with no estimated"):
        fit.average_effects(data=data[100:])


def test_the_callers_names_do_not_reach_the_effects():
    C = 1.0  # noqa: F841
    fit = mr.zqr("y ~ x | C", DATA.rename(columns={"firm": "C"})).fit(0.3)
    pd.testing.assert_series_equal(fit.params, mr.zqr("y ~ x | firm", DATA).fit(0.3).params)


def test_symmetry_is_tested_only_for_slopes_that_are_named():
    process = mr.zqr("y ~ x | firm", DATA).fit_process([0.25, 0.5, 0.75])
    with pytest.raises(NotImplementedError, match="fixed effects.*names="):
        process.test_symmetry()
    assert process.test_symmetry("x").df == 1


@pytest.mark.parametrize("firms", [4, 100])
def test_cross_validation_with_long_and_short_levels(firms):
    data = panel(firms, 800 // firms)
    fit = mr.parametricmode("y ~ x + year + g + w | firm", data).fit_regularized(
        rule="1se", folds=4
    )
    assert fit.selected == ["x", "year"]


def test_the_jackknifes_variance_is_that_of_its_combined_influence():
    """For the lognormal's slope, each fit's influence is that of least squares."""

    def influence(data):
        columns = data.assign(y=np.log(data["y"]))[["x", "y"]]
        x, y = (columns - columns.groupby(data["firm"]).transform("mean")).T.to_numpy()
        return pd.Series(x * (y - x * (x @ y) / (x @ x)) / (x @ x), data.index)

    data = panel(200, 4)
    halves = pd.concat(influence(part) for _, part in data.groupby(data["year"] < 2))
    expected = np.linalg.norm(2 * influence(data) - halves / 2)
    fit = mr.parametricmode("y ~ x | firm", data).fit(jackknife=True)
    assert fit.bse["x"] == pytest.approx(expected, rel=1e-3)
