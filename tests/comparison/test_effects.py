"""Effects of several fits side by side, and the rows and curves that stand beside a family."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import modereg as mr


def simulate(n=600):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(0, 3, n), "g_1": rng.choice(["a", "b", "c"], n)})
    data["y"] = np.exp(data["x"] + 0.3 * (data["g_1"] == "b")) * rng.gamma(21, 0.05, n)
    return data.assign(w=rng.uniform(1, 3, n), firm=np.arange(n) % 10)


DATA = simulate()


def test_least_squares_has_its_own_coefficients_errors_and_tests():
    gaps = DATA.assign(x=DATA["x"].mask(DATA.index < 5), y=DATA["y"].mask(DATA.index > 590))
    ols = smf.ols("y ~ center(w) + x + g_1", gaps.set_index("firm")).fit()
    table = mr.compare_effects({"mean": ols}, ["x", "g_1"], alpha=0.2).droplevel("fit")
    assert table.index.tolist() == ["x", "g_1[T.b]", "g_1[T.c]"]
    expected = pd.concat([ols.params, ols.bse, ols.pvalues, ols.conf_int(0.2)], axis=1)
    np.testing.assert_allclose(table, expected.loc[table.index], rtol=1e-8)


def test_a_glm_has_the_effects_that_statsmodels_gives_it():
    options = {"exposure": DATA["w"], "family": sm.families.Poisson()}
    glm = smf.glm("y ~ x", DATA, **options).fit(cov_type="HC0")
    row = mr.compare_effects({"mean": glm}).loc["x", "mean"]
    mean = glm.fittedvalues
    gradient = glm.params["x"] * mean @ glm.model.exog / len(DATA) + [0, mean.mean()]
    assert row["effect"] == pytest.approx(glm.params["x"] * mean.mean())
    assert row["se"] == pytest.approx(np.sqrt(gradient @ glm.cov_params() @ gradient))


def test_weights_and_the_callers_functions_reach_the_average():
    def squared(x):
        return x**2

    wls = smf.wls("y ~ squared(x)", DATA, weights=DATA["w"]).fit()
    effect = mr.compare_effects({"mean": wls})["effect"].item()
    assert effect == pytest.approx(
        2 * wls.params.iloc[1] * np.average(DATA["x"], weights=DATA["w"])
    )


def test_the_table_has_a_column_for_each_fit_and_exports():
    fits = {"mean": smf.ols("y ~ x", DATA).fit(), "mode": mr.gammamode("y ~ x + g_1", DATA).fit()}
    table = mr.compare_effects(fits)
    assert table.index.tolist()[:3] == [("x", "mean"), ("x", "mode"), ("g_1[T.b]", "mode")]
    own = fits["mode"].average_effects()
    np.testing.assert_array_equal(table.xs("mode", level="fit"), own)
    effect, error = own.loc["g_1[T.b]", ["effect", "se"]]
    latex = table.summary().as_latex()
    assert rf"g\_1{{[}}T.b{{]}} &  & {effect:.4f}{{*}}{{*}}{{*}} \\" in latex
    assert rf" &  & ({error:.4f}) \\" in latex
    axes = mr.plot_effects(table).axes
    assert [axis.get_title() for axis in axes] == own.index.tolist()
    np.testing.assert_allclose(axes[0].lines[1].get_xdata(), table.loc["x", "effect"])
    ends = [segment[:, 0] for segment in mr.plot_effects(own).axes[0].collections[0].get_segments()]
    np.testing.assert_allclose(ends, own[["lower", "upper"]])


def test_fits_that_do_not_compare_say_so():
    mode = mr.gammamode("y ~ x", DATA).fit()
    with pytest.warns(mr.DataWarning, match="different units"):
        mr.compare_effects({"mean": smf.ols("np.log(y) ~ x", DATA).fit(), "mode": mode})
    with pytest.warns(mr.DataWarning, match="different numbers of observations"):
        mr.compare_effects({"mean": smf.ols("y ~ x", DATA[1:]).fit(), "mode": mode})
    with pytest.raises(mr.DataError, match="must come from a formula"):
        mr.compare_effects({"mean": sm.OLS(DATA["y"], DATA["x"]).fit()})
    with pytest.raises(TypeError, match="'model' is a ZQR"):
        mr.compare_effects({"model": mr.zqr("y ~ x", DATA)})
    with pytest.raises(ValueError, match="none has 'age'"):
        mr.compare_effects({"mode": mode}, "age")
    changed = DATA.copy()
    ols = smf.ols("y ~ x", changed).fit()
    changed["x"] = changed["x"] ** 2
    with pytest.raises(mr.DataError, match="no longer gives its design"):
        mr.compare_effects({"mean": ols})


def test_the_kernel_row_estimates_the_mode_of_the_response_and_not_of_its_log():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, 20_000)
    data = pd.DataFrame(
        {"x": x, "y": np.exp(x) * stats.lognorm.rvs(0.6, size=20_000, random_state=rng)}
    )
    table = mr.compare_families("y ~ x", data, ["lognormal"])
    truth = np.exp(x - 0.36).mean()  # The mode of the log would give 43% more.
    assert table.loc["kernel", "mode"] == pytest.approx(truth, rel=0.08)
    assert abs(table.loc["kernel", "x"] - truth) < 3 * table.loc["kernel", "se(x)"]
    test = mr.parametricmode("y ~ x", data).fit().test_mode()
    assert table.loc["lognormal", ["mode_pvalue", "mode_distance"]].tolist() == [
        test.pvalue,
        test.distance,
    ]


@pytest.mark.parametrize("formula", ["y ~ x + C(firm)", "y ~ x | firm"])
def test_the_mean_beside_a_log_link_is_poissons_with_its_band(formula):
    fit = mr.gammamode(formula, DATA, exposure="w", weights="w").fit()
    axis = fit.plot_effect("x", mean=True, rows=None).axes[0]
    options = {"exposure": DATA["w"], "var_weights": DATA["w"], "family": sm.families.Poisson()}
    glm = smf.glm("y ~ x + C(firm)", DATA, **options).fit(cov_type="HC0")
    value, height = axis.lines[1].get_xydata()[0]
    design = np.column_stack([glm.model.exog[:, :-1], np.full(len(DATA), value)])
    parts = DATA["w"] ** 2 * np.exp(design @ glm.params) / DATA["w"].sum()
    error = np.sqrt(parts @ design @ glm.cov_params() @ (parts @ design))
    assert height == pytest.approx(parts.sum())
    band = axis.collections[1].get_paths()[0].vertices
    assert band[band[:, 0] == value, 1].max() == pytest.approx(height + 1.959964 * error)


def test_a_very_skewed_density_gets_a_log_axis_with_its_own_heights():
    y = stats.lognorm.rvs(1.4, size=3000, random_state=0)
    fit = mr.ParametricMode(y, np.ones(3000)).fit()
    axis = fit.plot_density().axes[0]
    values, heights = axis.lines[0].get_data()
    assert axis.get_xscale() == "log"
    np.testing.assert_allclose(heights, fit.get_distribution(np.ones((1, 1))).pdf(values))
    assert mr.gammamode("y ~ 1", DATA).fit().plot_density().axes[0].get_xscale() == "linear"
