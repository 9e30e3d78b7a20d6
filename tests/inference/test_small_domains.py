"""Groups that lie in few sampling units, under every structure."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import modereg as mr
from modereg.inference.sampling._replicate_patterns import recovered_units

from .surveys import half_samples, jackknife, make_survey

pytestmark = pytest.mark.filterwarnings("ignore:.*effective (sample size is as low|number is)")
DATA = make_survey(size=40).assign(w=1.0).dropna()
DATA = DATA.assign(unit=2 * DATA["h"] + DATA["psu"], small=DATA["h"] < 2, island=DATA["h"] == 0)
DESIGN = {"strata": "h", "groups": "psu"}
SURVEY = {"cov_type": "survey", "cov_kwds": DESIGN}
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
DESIGNS = {
    "linearised": SURVEY,
    "Fay": {"cov_type": "replicate", "cov_kwds": half_samples(DATA, 0.5)},
    "jackknife": {"cov_type": "replicate", "cov_kwds": jackknife(DATA)},
    "bootstrap": {"cov_type": "bootstrap", "cov_kwds": DESIGN | {"nrep": 20}},
}
every_design = pytest.mark.parametrize("design", DESIGNS.values(), ids=list(DESIGNS))


def critical(table):
    return (table["upper"] - table["lower"]) / 2 / table["se"]


def lognormal(formula, data=DATA, **options):
    return mr.parametricmode(formula, data, "lognormal", **options)


@every_design
def test_a_dummy_of_two_strata_has_about_two_degrees_of_freedom(design):
    # The 4 units have the parts 1 / 4^2 in the variance, and the other 26 the parts 1 / 26^2.
    with pytest.warns(mr.InferenceWarning, match="'small.T.True.' .* 5.3 sampling units"):
        fit = lognormal("y ~ v + small").fit(**design)
    assert fit.df_effective["small[T.True]"] == pytest.approx(2.5, abs=0.7)
    assert fit.df_effective["v"] == 15
    assert "depends on few sampling units" in " ".join(str(fit.summary()).split())
    assert (lognormal("y ~ v + small").fit(**design, use_t=True).df_effective == 15).all()
    with pytest.warns(mr.InferenceWarning, match="joint test uses the design's degrees"):
        fit.wald_test("v = 0, small[T.True] = 0")


@every_design
@pytest.mark.parametrize("formula", ["y ~ v * island", "y ~ v:island | island"])
def test_the_averages_of_one_stratum_have_one_degree_of_freedom(design, formula):
    fit = lognormal(formula).fit(**design)
    for table in fit.average_predictions(by="island"), fit.average_effects("v", by="island"):
        np.testing.assert_allclose(critical(table), stats.t.isf(0.025, [15, 1]), rtol=0.1)
    frame = fit.get_prediction(DATA.iloc[[-1, 0]]).summary_frame()
    reach = np.log(frame["ci_upper"] / frame["predicted"]) * frame["predicted"] / frame["se"]
    np.testing.assert_allclose(reach, stats.t.isf(0.025, [15, 1]), rtol=0.1)


def test_many_predictions_have_the_degrees_of_freedom_of_a_few_or_else_of_their_groups():
    def widths(fit, data):
        return np.ptp(fit.get_prediction(data).conf_int()[:9], axis=1)

    many = pd.concat([DATA] * 16)
    dummies, absorbed = (lognormal(f).fit(**SURVEY) for f in ("y ~ v + small", "y ~ v | small"))
    np.testing.assert_allclose(widths(dummies, many), widths(dummies, DATA[:9]), rtol=0.005)
    ratios = widths(absorbed, many) / widths(absorbed, DATA[:9])
    assert ratios.min() == pytest.approx(1, abs=0.02) and ratios.max() < 1.5


def test_an_adjusted_prediction_has_the_clustered_test_of_its_contrast():
    fit = mr.zqr("y ~ small", DATA).fit(0.5, **CLUSTERS)
    found = fit.average_predictions(by="small").loc[True, ["lower", "upper"]]
    np.testing.assert_allclose(found, fit.t_test("Intercept + small[T.True]").conf_int()[0])


def test_a_small_domain_keeps_its_degrees_of_freedom_without_the_data():
    fit = lognormal("y ~ v + small").fit(**DESIGNS["Fay"])
    bare = copy.copy(fit)
    bare.remove_data()
    bare = pickle.loads(pickle.dumps(bare))
    found, expected = (own.average_predictions(by="small", data=DATA) for own in (bare, fit))
    pd.testing.assert_frame_equal(found, expected)


def test_averages_of_tiny_absorbed_groups_warn_without_clusters():
    data = DATA.assign(g=np.minimum(np.arange(len(DATA)) // 3, 1))
    fit = mr.gammamode("y ~ v | g", data).fit()
    with pytest.warns(mr.InferenceWarning, match="intervals of 0 are too narrow"):
        fit.average_predictions(by="g")


def test_a_short_episode_of_a_time_series_warns():
    data = DATA.assign(crisis=np.arange(len(DATA)) < 12)
    with pytest.warns(mr.InferenceWarning, match="'crisis.* blocks of consecutive periods"):
        mr.gammamode("y ~ crisis", data).fit(cov_type="HAC")


@pytest.mark.parametrize("design", [SURVEY, CLUSTERS, DESIGNS["Fay"]])
def test_a_zero_standard_error_is_withheld(design):
    data = DATA.assign(rest=DATA["unit"] > 0)
    with pytest.warns(mr.InferenceWarning, match="No standard error is given for 'Intercept'"):
        fit = lognormal("y ~ rest", data, precision="rest").fit(**design)
    assert np.isnan([fit.bse["Intercept"], fit.pvalues["Intercept"]]).all()
    assert np.isnan(fit.t_test("Intercept = 0").pvalue) and "(none)" in str(fit.summary())
    with pytest.warns(mr.InferenceWarning, match="No standard error is given for False"):
        table = fit.average_predictions(by="rest")
    assert table["se"].isna().tolist() == table["lower"].isna().tolist() == [True, False]
    with pytest.warns(mr.InferenceWarning, match="No standard error"):
        assert fit.nlcom(lambda b: np.exp(b["Intercept"]))["se"].isna().all()


def test_a_take_all_stratum_adds_no_degrees_of_freedom():
    data = make_survey((2, 3, 30, 4)).assign(f=lambda d: np.where(d["h"] == 2, 1, 0.1))
    model = lognormal("y ~ v", data, weights="w")
    assert model.fit(cov_type="survey", cov_kwds=DESIGN | {"fpc": "f"}).df_resid_inference == 6
    assert model.fit(cov_type="survey", cov_kwds=DESIGN | {"df": 9}).df_resid_inference == 9
    with pytest.warns(mr.InferenceWarning, match="No standard error is given for 'Intercept'"):
        lognormal("y ~ I(h != 2)", data, weights="w", precision="I(h != 2)").fit(
            cov_type="survey", cov_kwds=DESIGN | {"fpc": "f"}
        )


@pytest.mark.parametrize("design", [SURVEY, DESIGNS["Fay"]])
def test_a_decomposition_has_the_degrees_of_freedom_of_its_smaller_group(design):
    with pytest.warns(mr.InferenceWarning, match="with island = True lie in so few sampling units"):
        gap = mr.decompose("y ~ v", DATA, "island", [0.5], grid=9, **design)
    assert critical(gap.total).item() == pytest.approx(stats.t.isf(0.025, 1), rel=0.2)
    even = mr.decompose("y ~ v", DATA, "choice", [0.5], grid=9, **design)
    assert critical(even.total).item() == pytest.approx(stats.t.isf(0.025, 15))


def test_df_correction_reaches_the_results_without_coefficients():
    plain = {"cov_type": "cluster", "cov_kwds": {"groups": "h", "df_correction": False}}
    gap = mr.decompose("y ~ v", DATA, "choice", [0.5], grid=9, **plain)
    assert critical(gap.total).item() == pytest.approx(stats.norm.isf(0.025))
    model, corrected = mr.localmode("y ~ v", DATA), plain | {"cov_kwds": {"groups": "h"}}
    normal, t = (model.fit([1, 0.5], **own).modes({"v": [0]}) for own in (plain, corrected))
    ratio = np.ptp(normal[["lower", "upper"]]) / np.ptp(t[["lower", "upper"]])
    assert ratio == pytest.approx(stats.norm.isf(0.025) / stats.t.isf(0.025, 14), rel=0.02)


def test_a_group_of_localmode_equals_that_subpopulation():
    new = {"v": [0], "island": [True]}
    grouped, alone = (
        mr.localmode("y ~ v", DATA, **{how: "island"}).fit([1, 0.5], **SURVEY).modes(new)
        for how in ("by", "subset")
    )
    pd.testing.assert_frame_equal(grouped, alone)


@pytest.mark.parametrize("design", ["Fay", "jackknife"])
def test_the_units_are_recovered_from_calibrated_weights(design):
    rng = np.random.default_rng(0)
    factors = DESIGNS[design]["cov_kwds"]["weights"].to_numpy().T
    codes = recovered_units(factors * rng.lognormal(0, 0.04, factors.shape))
    assert pd.crosstab(codes, DATA["unit"].to_numpy()).gt(0).to_numpy().sum() == 30
    assert len(set(codes)) == 30
    assert recovered_units(rng.choice([0.5, 1.5], (80, 3000))) is None


def test_a_marginal_effect_within_one_unit_has_no_standard_error():
    data = DATA.assign(rest=DATA["unit"] > 0)
    fit = mr.zqr("y ~ v * rest", data).fit(0.5, **SURVEY)
    with pytest.warns(mr.InferenceWarning, match="No standard error is given for .False, 'v'"):
        assert fit.average_effects("v", by="rest")["se"].isna().tolist() == [True, False]
    modes = mr.localmode("y ~ v", data, by="rest").fit([1, 0.5], **SURVEY)
    assert modes.modes({"v": [0, 0], "rest": [False, True]})["lower"].isna().tolist() == [
        True,
        False,
    ]


def test_a_subpopulation_in_one_unit_has_a_summary():
    with pytest.warns(mr.InferenceWarning, match="No standard error is given"):
        fit = mr.gammamode("y ~ v", DATA, subset="unit == 0").fit(**SURVEY)
    assert fit.pvalues.isna().all() and "(none)" in str(fit.summary())


def test_a_decomposition_has_the_degrees_of_freedom_of_a_weighted_dummy():
    data = DATA.assign(w=np.where(DATA["unit"] < 4, 10, 1))
    gap = mr.decompose("y ~ v", data, "choice", [0.5], weights="w", grid=9, **CLUSTERS)
    df = lognormal("y ~ choice", data, weights="w").fit(**CLUSTERS).df_effective["choice"]
    assert df < 6 and critical(gap.total).item() == pytest.approx(stats.t.isf(0.025, df), rel=0.01)


def test_fixed_effects_have_the_degrees_of_freedom_of_dummies_along_an_uncentred_regressor():
    data = DATA.assign(v=3 + DATA["v"] * np.where(DATA["unit"] < 2, 9, 1))
    absorbed, dummies = (
        critical(lognormal(formula, data).fit(**SURVEY).average_predictions(at={"v": [0, 3]}))
        for formula in ("y ~ v | choice", "y ~ v + choice")
    )
    np.testing.assert_allclose(absorbed, dummies)
    assert absorbed[0] > absorbed[3] == pytest.approx(stats.t.isf(0.025, 15))
