"""Average effects against differences of predictions."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import modereg as mr
from tests.contract.cases import cases, centers, complete_data

DATA = complete_data().assign(on=lambda d: (d["k"] > 1) * 1, yes=lambda d: d["z"] > 0)
FORMULA = "y ~ x * g + I(x**2) + bs(np.tanh(v), df=4) + np.log(w):on + C(k, Treatment(2)) + yes"
CHANGES = {
    "g[T.c]": ({"g": "a"}, {"g": "c"}, 1),
    "k[T.0]": ({"k": 2}, {"k": 0}, 1),
    "on": ({"on": 0}, {"on": 1}, 1),
    "yes[T.True]": ({"yes": False}, {"yes": True}, 1),
    "x": ({"x": lambda d: d["x"] - 1e-5}, {"x": lambda d: d["x"] + 1e-5}, 2e-5),
    "w": ({"w": lambda d: d["w"] - 1e-5}, {"w": lambda d: d["w"] + 1e-5}, 2e-5),
}


@pytest.fixture(scope="module")
def fit():
    return mr.gammamode(FORMULA, DATA, weights="w").fit()


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.parametrize("rows", [None, "b"])
def test_effects_and_errors_are_those_of_differences_of_predictions(fit, name, rows):
    low, high, step = CHANGES[name]
    data = DATA if rows is None else DATA[DATA["g"] == rows]
    info = patsy.dmatrix(FORMULA.partition("~")[2], DATA).design_info
    designs = [np.asarray(patsy.dmatrix(info, data.assign(**change))) for change in (low, high)]

    def effect(params):
        before, after = (np.exp(x @ params[:-1]) for x in designs)
        return np.average(after - before, weights=data["w"]) / step

    gradient = approx_fprime(fit.params.to_numpy(), effect, 1e-4, centered=True)
    row = (
        fit.average_effects().loc[name]
        if rows is None
        else fit.average_effects(by="g").loc[rows, name]
    )
    assert row["effect"] == pytest.approx(effect(fit.params.to_numpy()), rel=1e-6)
    assert row["se"] == pytest.approx(np.sqrt(gradient @ fit.cov_params() @ gradient), rel=1e-5)
    assert row["upper"] - row["effect"] == pytest.approx(stats.norm.isf(0.025) * row["se"])


@cases()
def test_every_model_has_them(case):
    fit = case.fit(DATA)
    table = fit.average_effects()
    assert table.index[:4].tolist() == ["g[T.b]", "g[T.c]", "v", "x"]
    if isinstance(fit, mr.ParametricModeResults):
        np.testing.assert_allclose(table["se"], fit.get_margeff(dummy=True).margeff_se, rtol=1e-6)
    elif "log_phi" in fit.params or case.options.get("link") == "log":
        slopes = fit.params[["v", "x"]] * fit.fittedvalues.mean()
        np.testing.assert_allclose(table["effect"][2:], slopes)
    elif case.options.get("binary"):  # At the median, the latent density is min(p, 1 - p) / 2.
        densities = np.minimum(fit.predict(), 1 - fit.predict()) / 2
        np.testing.assert_allclose(table["effect"][2:], fit.params[["v", "x"]] * densities.mean())
    else:
        np.testing.assert_allclose(table["effect"], centers(fit)[table.index], atol=1e-8)
        np.testing.assert_allclose(
            table[["lower", "upper"]], fit.conf_int().loc[table.index], atol=1e-7
        )
        np.testing.assert_allclose(table["pvalue"][:3], fit.pvalues[table.index[:3]], atol=1e-8)
    assert len(fit.plot_effect("v", by="g").axes[0].get_legend().texts) == 3
    assert "A coefficient is" in str(fit.summary()) or "multiplies the mode" in str(fit.summary())
    assert fit._repr_html_() == fit.summary().as_html()


def test_a_result_without_a_frame_takes_the_rows(fit):
    loaded = pickle.loads(pickle.dumps(fit))
    with pytest.raises(ValueError, match="data="):
        loaded.average_effects()
    gaps = pd.concat([DATA, DATA[:3].assign(x=np.nan)])
    pd.testing.assert_frame_equal(loaded.average_effects(data=gaps), fit.average_effects())
    x = DATA[["x", "on"]].assign(const=1.0)
    arrays = mr.GammaMode(DATA["y"], x).fit()
    expected = mr.gammamode("y ~ x + on", DATA).fit().average_effects()
    pd.testing.assert_frame_equal(arrays.average_effects(), expected)
    arrays.remove_data()
    pd.testing.assert_frame_equal(arrays.average_effects(data=x), expected)


def test_a_category_cut_from_a_number_has_its_own_row():
    fit = mr.zqr("y ~ x + I(x > 0)", DATA).fit(0.5)
    pd.testing.assert_series_equal(
        fit.average_effects()["effect"], fit.params[["x", "I(x > 0)[T.True]"]], check_names=False
    )
    stepped = mr.zqr("y ~ k + I((k > 1) * 1.0)", DATA).fit(0.4)
    with pytest.warns(mr.DataWarning, match="jumps"):
        assert stepped.average_effects().loc["k", "effect"] == pytest.approx(stepped.params["k"])


def test_what_has_no_effect_is_named(fit):
    with pytest.raises(
        ValueError, match="'height' is not a variable of the model. The model's variables"
    ):
        fit.average_effects("height")
    ranked = mr.gammamode("y ~ x + v.rank()", DATA).fit()
    with pytest.warns(mr.DataWarning, match="depends on the other rows"):
        assert ranked.average_effects().index.tolist() == ["x"]


def test_the_families_are_compared_through_all_terms():
    table = mr.compare_families("y ~ x + I(x**2) + C(k)", DATA, ["gamma"])
    expected = mr.gammamode("y ~ x + I(x**2) + C(k)", DATA).fit().average_effects()
    assert table.loc["gamma", "x"] == expected.loc["x", "effect"]
    assert table.loc["gamma", "se(C(k)[T.1])"] == expected.loc["k[T.1]", "se"]


def test_margins_without_an_intercept_start_from_the_first_level():
    cells, plain = (
        mr.gammamode(f, DATA).fit().get_margeff(dummy=True) for f in ("y ~ 0 + g + x", "y ~ g + x")
    )
    np.testing.assert_allclose(cells.margeff, [0, *plain.margeff], atol=1e-7)
    np.testing.assert_allclose(cells.margeff_se, [0, *plain.margeff_se], atol=1e-7)


def test_a_binary_process_gives_the_effects_on_the_probability():
    rng = np.random.default_rng(0)
    x, z, e = rng.normal(size=(3, 20_000))
    data = {"y": 0.5 * x + z + e > 0, "x": x, "z": z}
    table = mr.binaryqr("y ~ x + z", data).fit_process().average_effects()
    truth = np.array([0.5, 1]) * stats.norm.pdf(0.5 * x + z).mean()
    assert (abs(table["effect"] - truth) < 3 * table["se"]).all() and table["se"].max() < 0.02


def test_the_plot_is_the_average_prediction_beside_the_mean_on_its_link():
    import statsmodels.formula.api as smf

    fit = mr.gammamode("y ~ x * g", DATA).fit()
    axis = fit.plot_effect("x", mean=True, rows="points").axes[0]
    mr.zqr("y ~ x * g", DATA).fit(0.5).plot_effect("x", ax=axis)
    assert [text.get_text() for text in axis.get_legend().texts] == [
        "mode (gamma)",
        "mean",
        "median",
    ]
    for line, model in zip(axis.lines, (fit, smf.poisson("y ~ x * g", DATA).fit(disp=0))):
        value, height = line.get_xydata()[7]
        assert height == pytest.approx(model.predict(DATA.assign(x=value)).mean())
    assert len({line.get_color() for line in axis.lines}) == len(axis.lines) == 4


def test_the_plot_follows_the_curve_where_a_long_tailed_regressor_has_its_rows():
    size = np.exp(2 * DATA["z"])
    data = DATA.assign(size=size, y=DATA["y"] + np.log(size))
    fit = mr.zqr("y ~ np.log(size)", data).fit(0.5)
    drawn = np.interp(size, *fit.plot_effect("size").axes[0].lines[0].get_xydata().T)
    misses = np.abs(drawn - fit.predict(data)) / np.ptp(drawn)
    assert np.quantile(misses, 0.9) < 0.01  # That is about the width of the line.


RNG = np.random.default_rng(1)
VALUES = {
    "zeros and a long tail": np.where(RNG.random(400) < 0.3, 0, RNG.lognormal(9, 3, 400)),
    "tiny and huge": RNG.lognormal(0, 6, 400),
    "seconds": 1.7e9 + RNG.uniform(0, 1e4, 400),
    "ages": RNG.integers(20, 61, 400),
}


@pytest.mark.parametrize(
    ("values", "term", "slope"),
    [
        ("zeros and a long tail", "np.log1p(u)", lambda u: 1 / (1 + u)),
        ("zeros and a long tail", "np.log(u + 0.01)", lambda u: 1 / (0.01 + u)),
        ("zeros and a long tail", "np.arcsinh(u)", lambda u: 1 / np.hypot(1, u)),
        ("tiny and huge", "np.log(u)", lambda u: 1 / u),
        ("seconds", "np.sin(u / 500)", lambda u: np.cos(u / 500) / 500),
        ("seconds", "I((u - 1.7e9) ** 2)", lambda u: 2 * (u - 1.7e9)),
        ("ages", "I((u - 41) ** 2)", lambda u: 2 * (u - 41)),
        ("ages", "I((u - 41) ** 3)", lambda u: 3 * (u - 41) ** 2),
        ("ages", "np.maximum(u - 40.5, 0)", lambda u: u > 40.5),
    ],
)
@pytest.mark.filterwarnings("ignore::modereg.InferenceWarning")
def test_derivatives_are_right_whatever_the_scale(values, term, slope):
    data = DATA.assign(u=VALUES[values])
    fit = mr.gammamode(f"y ~ x + {term}", data).fit()
    exact = fit.params.iloc[2] * np.mean(fit.fittedvalues * slope(data["u"]))
    assert fit.average_effects("u")["effect"].item() == pytest.approx(exact, rel=1e-5, abs=0)


def test_an_infinite_slope_has_no_average():
    fit = mr.gammamode("y ~ x + np.sqrt(k)", DATA).fit()
    with pytest.raises(ValueError, match="'k' has no marginal effect.*no finite derivative"):
        fit.average_effects("k")
    positive = DATA[DATA["k"] > 0]
    exact = fit.params.iloc[2] * np.mean(fit.predict(positive) / np.sqrt(4 * positive["k"]))
    assert fit.average_effects("k", data=positive)["effect"].item() == pytest.approx(exact)


@pytest.mark.parametrize("dask", [False, True])
def test_the_fit_and_not_other_rows_decides_what_an_effect_compares(dask):
    given = dd.from_pandas(DATA, 3) if dask else DATA
    fit = mr.gammamode("y ~ k + on:x + on + I((g == 'c') * 1)", given).fit()
    rows = DATA[(DATA["k"] < 2) & (DATA["g"] == "c")]  # Here k is 0 or 1, and on is always 0.
    table = pickle.loads(pickle.dumps(fit)).average_effects(data=rows)["effect"]
    assert table["k"] == pytest.approx(fit.params["k"] * fit.predict(rows).mean())
    for name, change in (("on", {"on": 1}), ("g[T.c]", {"g": "a"})):
        difference = (fit.predict(rows.assign(**change)) - fit.predict(rows)).mean()
        assert table[name] == pytest.approx(difference if name == "on" else -difference)


def test_a_variable_outside_the_terms_has_an_effect_when_it_is_named():
    fit = mr.gammamode("y ~ x", DATA, precision="v", exposure="w").fit()
    assert fit.average_effects().index.tolist() == ["x"]
    expected = [np.mean(fit.fittedvalues / DATA["w"]), 0]
    np.testing.assert_allclose(fit.average_effects(["w", "v"])["effect"], expected)
    by_array = mr.gammamode("y ~ x", DATA, precision="v", exposure=DATA["w"]).fit()
    found = by_array.average_effects(data=DATA, exposure=DATA["w"])
    pd.testing.assert_frame_equal(found, fit.average_effects())


def test_other_weights_for_the_rows_of_the_fit(fit):
    expected = fit.average_effects(data=DATA[DATA["on"] == 1], weights=1)
    pd.testing.assert_frame_equal(fit.average_effects(weights="on"), expected)


def test_tiny_units_of_the_response_only_rescale_an_effect():
    usual, tiny = (mr.gammamode(f"I(y * {unit}) ~ x", complete_data()).fit() for unit in (1, 1e-20))
    np.testing.assert_allclose(tiny.average_effects()["se"] * 1e20, usual.average_effects()["se"])
