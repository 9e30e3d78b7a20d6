"""The test, the plot, the warnings and the errors of `quantilemode`."""

import numpy as np
import pytest
from scipy import stats

import modereg as mr
from modereg.modal_quantile import _remarks, _solver
from modereg.sklearn import ModeRegressor

from .test_estimates import sample

BMI = mr.datasets.load_bmi()
FORMULA = "bmi ~ sex + age + I(age**2)"
DATA = sample(3000)


def test_a_rejection_names_the_terms_whose_addition_ends_it():
    fit = mr.quantilemode(FORMULA, BMI).fit()
    assert fit.test_mode().pvalue < 0.001 and fit.test_mode().df == 3
    with pytest.warns(mr.InferenceWarning, match=r"Fit again with shape='age \+ I\(age \*\* 2\)'"):
        assert "chi2(3)" in str(fit.summary())
    test = mr.quantilemode(FORMULA, BMI, shape=" + ".join(fit.test_mode().terms)).fit().test_mode()
    assert (test.df, test.terms) == (1, ()) and test.pvalue > 0.05


def test_a_variable_that_a_later_one_makes_needless_is_not_named():
    """With the log link, sex alone is the most significant, but age alone is enough."""
    assert mr.quantilemode(FORMULA, BMI, "log").fit().test_mode().terms == ("age", "I(age ** 2)")


def test_the_advice_keeps_the_present_shape_and_leaves_out_a_correlated_regressor():
    data = sample(12_000).assign(v=lambda data: data["d"] + data["g"] / 12)
    data["y"] = data["x"] + data["e"] * (1 - 2 * data["d"])
    fit = mr.quantilemode("y ~ x + v + d", data, shape="x").fit()
    assert fit.test_mode().terms == ("d",)
    assert any("shape='x + d'" in note for note in fit.notes)


def test_copies_of_the_sample_in_clusters_do_not_inflate_the_test():
    data = DATA[:1000].assign(y=lambda data: data["x"] + data["e"])
    copies = data.loc[data.index.repeat(4)].reset_index(names="person")
    model = mr.quantilemode("y ~ x + d", copies)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "person"}).test_mode()
    assert model.fit().test_mode().statistic / clustered.statistic == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize(
    "formula, shape, n, cause",
    [("y ~ x", "x", 1000, "Every regressor is in shape"), ("y ~ x | g", "1", 160, "the square")],
)
@pytest.mark.filterwarnings("ignore:There are only")
def test_the_test_says_why_it_is_not_available(formula, shape, n, cause):
    fit = mr.quantilemode(formula, DATA[:n], shape=shape).fit()
    with pytest.raises(mr.FitError, match=cause):
        fit.test_mode()
    assert "H0" not in str(fit.summary())


def test_a_small_sample_gets_a_note_on_power():
    assert "power" in str(mr.quantilemode("y ~ x + d", DATA[:400]).fit().summary())
    assert "power" not in str(mr.quantilemode("y ~ x + d", DATA).fit().summary())


def test_the_plot_shows_the_density_along_the_quantiles():
    distribution = stats.lognorm(0.7)
    data = sample(20_000)
    data["y"] = np.exp(data["x"]) * distribution.rvs(len(data), np.random.default_rng(1))
    fit = mr.quantilemode("y ~ x", data, "log").fit()
    curve, rank, laplace = fit.plot_density().axes[0].lines
    levels, heights = curve.get_data()
    expected = distribution.pdf(distribution.ppf(levels)) / distribution.pdf(np.exp(-0.49))
    np.testing.assert_allclose(heights, expected, atol=0.08)
    assert rank.get_xdata()[0] == fit.tau
    assert laplace.get_xdata()[0] == pytest.approx(mr.zqr("np.log(y) ~ x", data).fit().tau)


RNG = np.random.default_rng(2)
AWKWARD = {
    "more than one mode|second solution": DATA["x"] + DATA["e"] / 3 + 4 * (DATA["g"] < 6),
    "near the edge of their support": DATA["x"] + RNG.exponential(size=len(DATA)),
    "accounts for .* near the fitted mode": RNG.poisson(3, len(DATA)),
    "has a floor": (3 * DATA["x"] + DATA["e"] - 0.6).clip(lower=0),
}


@pytest.mark.parametrize("finding", AWKWARD)
@pytest.mark.filterwarnings("ignore::modereg.ConvergenceWarning")
def test_awkward_responses_are_named(finding):
    with pytest.warns(mr.InferenceWarning, match=finding):
        mr.quantilemode("y ~ x", DATA.assign(y=AWKWARD[finding])).fit()


def test_a_cluster_of_outliers_is_no_second_mode():
    fit = mr.quantilemode("y ~ x", DATA.eval("y = x + e + 9 * (g < 2)")).fit()
    assert (np.abs(fit.params[:2] - [0, 1]) < 3.5 * fit.bse[:2]).all() and not fit.notes


@pytest.mark.filterwarnings("ignore::modereg.ConvergenceWarning")
def test_a_density_that_falls_from_zero_has_no_mode_for_the_log_link():
    data = DATA.assign(y=np.exp(DATA["x"]) * np.random.default_rng(0).exponential(size=len(DATA)))
    with pytest.warns(mr.InferenceWarning, match="does not rise significantly"):
        mr.quantilemode("y ~ x", data, "log").fit()


@pytest.mark.parametrize("terms", ["| g", "+ C(g)"])
def test_many_small_groups_warn(terms):
    with pytest.warns(mr.InferenceWarning, match="observations for each fixed effect"):
        mr.quantilemode(f"y ~ x + d {terms}", DATA[:600].assign(g=np.arange(600) // 12)).fit()


@pytest.mark.parametrize(
    "formula, options, cause",
    [
        ("y ~ x", {"link": "logit"}, "'identity' or 'log'"),
        ("e ~ x", {"link": "log"}, "must be positive for the log link"),
        ("y ~ x", {"exposure": "x"}, "exposure needs the log link"),
        ("y ~ x", {"shape": "x + d"}, "but 'd' is not"),
        ("y ~ 0 + x", {}, "needs an intercept"),
        ("y ~ x | pair", {}, "at least 10 observations for each fixed effect"),
        ("I(y * (g > 8)) ~ x", {}, r"heavily tied: 7\d% of its values equal -?0"),
    ],
)
def test_bad_input_is_named(formula, options, cause):
    with pytest.raises(ValueError, match=cause):
        mr.quantilemode(formula, DATA.assign(pair=DATA.index // 2), **options).fit()


def test_the_comparison_of_families_has_its_row():
    table = mr.compare_families("bmi ~ age", BMI, ["gamma"])
    fit = mr.quantilemode("bmi ~ age", BMI, "log").fit()
    assert table.index.tolist() == ["gamma", "quantile", "kernel"]
    assert table.loc["quantile", "age"] == pytest.approx(fit.average_effects()["effect"].item())
    assert table.loc["quantile", "mode_pvalue"] == pytest.approx(fit.test_mode().pvalue)


def test_scikit_learn_predicts_through_the_link():
    estimator = ModeRegressor("quantile", "log").fit(BMI[["age"]], BMI["bmi"])
    fit = mr.quantilemode("bmi ~ age", BMI, "log").fit()
    np.testing.assert_allclose(estimator.predict(BMI[["age"]]), fit.fittedvalues)


@pytest.mark.filterwarnings("ignore:The bias correction moves")  # The wrong formula causes it too.
def test_a_formula_with_the_wrong_curvature_warns():
    data = DATA.assign(y=np.exp(2 * DATA["x"]) + DATA["e"])
    with pytest.warns(mr.InferenceWarning, match="In one range of the fitted values"):
        mr.quantilemode("y ~ x", data).fit()
    assert not mr.quantilemode("y ~ np.exp(2 * x)", data).fit().notes


def test_a_fit_at_a_lower_peak_warns(monkeypatch):
    monkeypatch.setattr(_solver, "_to_highest_peak", lambda *_: np.array([1.5]))
    monkeypatch.setattr(_remarks, "_dip_remarks", lambda *_: [])
    data = DATA.eval("y = x + e + 9 * (g < 3)")
    with pytest.warns(mr.InferenceWarning, match=r"another peak that is (2\.[5-9]|3\.[0-5]) times"):
        mr.quantilemode("y ~ x", data).fit()


@pytest.mark.parametrize("factor, finding", [(0.6, "so narrow"), (1.6, "1.6 times its default")])
def test_a_bandwidth_far_from_the_default_warns(factor, finding):
    model = mr.quantilemode("y ~ x + d", DATA)
    bandwidth = factor * model.fit().bandwidth
    with pytest.warns(mr.InferenceWarning, match=finding):
        model.fit(bandwidth)
