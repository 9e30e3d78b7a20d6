"""Replicate weights, against R's survey 4.1.1 and against refits by hand."""

import numpy as np
import pandas as pd
import pytest

import modereg as mr

from .surveys import half_samples, jackknife, make_survey

DATA = make_survey()
FAY = half_samples(DATA, 0.5)


def fit(model, design, **options):
    return model.fit(cov_type="replicate", cov_kwds=design, **options)


def lognormal(data=DATA, **options):
    return mr.parametricmode("y ~ x + v", data, "lognormal", **{"weights": "w"} | options)


def test_fays_method_and_the_stratified_jackknife_equal_rs():
    fay = fit(lognormal(), FAY)
    np.testing.assert_allclose(fay.bse[["x", "v"]], [0.0135825047, 0.0144733855], rtol=1e-6)
    quartile = fit(mr.zqr("y ~ x + v", DATA, weights="w"), FAY, tau=0.25)
    np.testing.assert_allclose(quartile.bse[["x", "v"]], [0.0645787783, 0.0552072568], rtol=1e-6)
    unequal = make_survey((2, 3, 4, 2, 5, 2, 3, 2))
    deleted = fit(lognormal(unequal), jackknife(unequal))
    np.testing.assert_allclose(deleted.bse[["x", "v"]], [0.0151145866, 0.0171002925], rtol=1e-6)
    assert fay.df_resid_inference == deleted.df_resid_inference == 15
    assert fit(lognormal(), FAY | {"df": 9}).df_resid_inference == 9


MODELS = {
    "gamma": (lambda w: mr.gammamode("y ~ x + v", DATA, weights=w), {}),
    "fixed effects": (lambda w: mr.gammamode("y ~ x | h", DATA, weights=w), {}),
    "instruments": (lambda w: mr.ivzqr("y ~ x + [d ~ z]", DATA, weights=w), {"tau": 0.4}),
    "censored": (lambda w: mr.zqr("y ~ x", DATA, weights=w, event=DATA["z"] < 1), {"tau": 0.3}),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_covariance_is_the_scaled_sum_of_squares_about_the_estimate(name):
    model, options = MODELS[name]
    design = FAY | {"weights": FAY["weights"].iloc[:, :6]}
    result = fit(model("w"), design, **options)
    refits = np.array([model(w).fit(**options).params for _, w in design["weights"].items()])
    deviations = refits - result.params.to_numpy()
    errors = np.sqrt(FAY["scale"] * np.sum(deviations**2, axis=0))
    np.testing.assert_allclose(result.bse, errors, rtol=1e-5)


def test_a_process_and_fixed_effects_share_the_replicates():
    def process(weights, **options):
        return mr.zqr("y ~ x | h", DATA, weights=weights).fit_process([0.3, 0.7], **options)

    def figures(own):
        return [np.ptp(own.params["x"]), own.predict(DATA[:1]).iloc[0, 0]]

    design = FAY | {"weights": FAY["weights"].iloc[:, :6]}
    whole = process("w", cov_type="replicate", cov_kwds=design)
    deviations = np.array([figures(process(w)) for _, w in design["weights"].items()])
    expected = np.sqrt(FAY["scale"] * np.sum((deviations - figures(whole)) ** 2, axis=0))
    gap = whole.nlcom(lambda b: b.loc[0.7, "x"] - b.loc[0.3, "x"])["se"].item()
    np.testing.assert_allclose([gap, *whole.results[0.3].get_prediction(DATA[:1]).se], expected)


def with_negative_weights():
    weights = FAY["weights"].copy()
    weights.iloc[::37, ::3] *= -0.5
    return FAY | {"weights": weights}


def test_a_likelihood_takes_negative_weights_exactly():
    design = with_negative_weights()
    result = fit(lognormal(), design)
    rows = DATA.dropna()
    x = rows[["x", "v"]].assign(constant=1).to_numpy()
    weights = design["weights"].loc[rows.index].to_numpy().T
    refits = np.array([np.linalg.solve(x.T * w @ x, x.T * w @ np.log(rows["y"])) for w in weights])
    squares = (refits[:, :2] - result.params[["x", "v"]].to_numpy()) ** 2
    np.testing.assert_allclose(result.bse[["x", "v"]], np.sqrt(FAY["scale"] * squares.sum(0)), 1e-6)


def test_other_estimators_take_negative_weights_to_first_order():
    """With fixed effects the refits cannot take them, and with dummies they are exact."""
    design = with_negative_weights()
    absorbed, dummies, dropped = (
        fit(mr.gammamode(f"y ~ x {effects}", DATA, weights="w"), own)
        for effects, own in (
            ("| psu", design),
            ("+ psu", design),
            ("+ psu", design | {"weights": design["weights"].clip(0)}),
        )
    )
    error, exact, ignored = (own.bse["x"] for own in (absorbed, dummies, dropped))
    assert abs(error - exact) < abs(ignored - exact) / 2  # It recovers most of their effect.
    median = fit(mr.zqr("y ~ x", DATA, weights="w"), design, tau=0.5)
    assert any("are negative" in note for note in median.notes)
    with pytest.raises(mr.DataError, match="negative.*censored quantile"):
        fit(MODELS["censored"][0]("w"), design, tau=0.3)


@pytest.mark.filterwarnings("ignore:.*effective sample size is as low")
def test_a_category_that_a_replicate_deletes_does_not_stop_the_others():
    data = DATA.assign(rare=DATA.eval("h == 0 and psu == 0"))
    design = half_samples(data)
    with_rare, without = (
        fit(mr.gammamode(f, data, weights="w"), design) for f in ("y ~ x + rare", "y ~ x")
    )
    assert with_rare.bse["x"] == pytest.approx(without.bse["x"], rel=0.2)


def test_doubtful_weights_warn():
    with pytest.warns(mr.InferenceWarning, match="do not average to the model's weights"):
        fit(lognormal(weights=None), FAY)
    with pytest.warns(mr.InferenceWarning, match="look like jackknife weights"):
        fit(mr.zqr("y ~ x", DATA, weights="w"), jackknife(DATA), tau=0.5)
    with pytest.raises(ValueError, match="Percentile intervals need"):
        fit(lognormal(), FAY).conf_int(percentile=True)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"weights": FAY["weights"]}, "needs scale.*4 / R"),
        (FAY | {"scale": [1, 2]}, "one for each of the 16"),
        (FAY | {"scale": -1}, "scale"),
        ({"weights": "w", "scale": 1}, "two or more replicate weights"),
        ({"weights": ["w", "rw"], "scale": 1}, "no column 'rw'"),
        ({"weights": ["w", "w"], "scale": 1}, "all proportional"),
        (FAY | {"weights": pd.DataFrame({"a": DATA["w"], "b": np.nan})}, "'b' is missing"),
        (FAY | {"weights": pd.DataFrame({"a": DATA["w"], "b": 0})}, "'b' gives .* no positive"),
    ],
)
def test_bad_weights_are_named(design, message):
    with pytest.raises(ValueError, match=message):
        fit(lognormal(), design)


@pytest.mark.parametrize("column", [1.0, 1000 + DATA.index, DATA["w"].mean() * np.exp(DATA["z"])])
@pytest.mark.filterwarnings("ignore:.*effective sample size is as low")
def test_a_column_that_is_not_a_replicate_weight_is_named(column):
    with pytest.warns(mr.InferenceWarning, match="'other' does not look like a replicate"):
        fit(lognormal(), FAY | {"weights": FAY["weights"].assign(other=column)})


def test_a_replicate_with_a_scale_of_zero_is_left_out():
    design = jackknife(DATA)
    zeros = fit(lognormal(), design | {"scale": design["scale"] * (np.arange(30) > 1)})
    without = fit(lognormal(), {"weights": design["weights"].iloc[:, 2:], "scale": 0.5})
    np.testing.assert_allclose(zeros.conf_int(), without.conf_int())
    assert zeros.df_resid_inference == 14
    with pytest.raises(ValueError, match="zero for every replicate"):
        fit(lognormal(), FAY | {"scale": 0})


def test_jackknives_are_recognised_whatever_their_scales():
    model, design = mr.zqr("y ~ x", DATA, weights="w"), jackknife(DATA)
    with pytest.warns(mr.InferenceWarning, match="look like jackknife weights"):
        fit(model, design | {"scale": 0.2 * design["scale"]}, tau=0.5)
    paired = {"weights": design["weights"].iloc[:, ::2], "scale": 1}
    assert "look like jackknife" in " ".join(fit(model, paired, tau=0.5).notes)
    assert not fit(model, FAY | {"scale": 1}, tau=0.5).notes


def test_the_paired_jackknife_has_a_scale_of_one():
    paired = fit(lognormal(), {"weights": jackknife(DATA)["weights"].iloc[:, ::2], "scale": 1})
    linearised = lognormal().fit(cov_type="survey", cov_kwds={"strata": "h", "groups": "psu"})
    np.testing.assert_allclose(paired.bse, linearised.bse, rtol=0.1)


@pytest.mark.filterwarnings("ignore:There are only 25.0 observations for each fixed effect")
def test_a_fixed_effect_within_one_unit_keeps_its_own_sampling_error():
    model = mr.gammamode("y ~ v | h:psu", DATA, weights="w")
    linearised = model.fit(cov_type="survey", cov_kwds={"strata": "h", "groups": "psu"})
    errors = (own.get_prediction(DATA[:5]).se for own in (fit(model, FAY), linearised))
    np.testing.assert_allclose(*errors, rtol=0.05)


@pytest.mark.filterwarnings("ignore:.*effective sample size is as low")
def test_a_replicate_that_deletes_most_of_a_subpopulation_is_genuine():
    model = lognormal(subset=(DATA.index < 25) | (DATA.index % 100 == 0))
    assert not any("does not look" in note for note in fit(model, jackknife(DATA)).notes)
