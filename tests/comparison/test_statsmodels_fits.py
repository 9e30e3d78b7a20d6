"""Marginal effects of statsmodels' fits, against statsmodels' own predictions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf

import modereg as mr
from tests.contract.cases import complete_data, make_data

DATA = make_data().assign(count=lambda d: d["k"] * (d["x"] > 0) + d["k"], old=lambda d: d["z"] > 0)


def effects(fit, *arguments, **options):
    return mr.compare_effects({"fit": fit}, *arguments, **options).droplevel("fit")


def slope(fit, rows, weights=None):
    high, low = (fit.predict(rows.assign(x=rows["x"] + step)) for step in (1e-5, -1e-5))
    return np.average(high - low, weights=weights) / 2e-5


@pytest.mark.parametrize(
    "formula", ["logit choice", "probit choice", "poisson count", "negativebinomial count"]
)
def test_discrete_models_equal_get_margeff(formula):
    function, response = formula.split()
    fit = getattr(smf, function)(f"{response} ~ x + v", DATA).fit(disp=0)
    margins = fit.get_margeff()
    expected = np.column_stack([margins.margeff, margins.margeff_se])
    np.testing.assert_allclose(effects(fit)[["effect", "se"]], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "right",
    [
        "cr(x, df=3) * C(g, Treatment('b')) - 1",
        "standardize(x) + I(center(x) ** 2):old",
        "x * C(k, Sum) + Q('v')",
    ],
)
def test_terms_keep_the_state_of_the_fit(right):
    """Statsmodels computes knots and means from rows that it then drops."""
    data = DATA.dropna(subset="x").assign(y=lambda d: d["y"].mask(d["x"] > 1))
    fit = smf.glm(f"y ~ {right}", data, family=sm.families.Gamma(sm.families.links.Log())).fit()
    used = data.dropna()
    assert effects(fit, "x")["effect"].item() == pytest.approx(slope(fit, used))
    assert effects(fit, "x", data=used[:50])["effect"].item() == pytest.approx(
        slope(fit, used[:50])
    )


def test_a_mean_inside_a_term_is_held_fixed():
    fit = smf.ols("y ~ I(x - x.mean()) + I((x - x.mean()) ** 2)", DATA).fit()
    _, linear, square = fit.params
    expected = linear + 2 * square * (2 - DATA["x"].mean())
    assert effects(fit, at={"x": 2})["effect"].item() == pytest.approx(expected)


def test_an_unused_level_has_no_row():
    data = DATA.assign(g=pd.Categorical(DATA["g"], list("abcd")))
    fit = smf.ols("y ~ x + g", data).fit()
    table = effects(fit)
    assert table.index.tolist() == ["g[T.b]", "g[T.c]", "x"]
    np.testing.assert_allclose(table["se"], fit.bse[table.index])


def test_a_gee_is_averaged_with_its_weights():
    data = complete_data()
    family = sm.families.Poisson()
    fit = smf.gee("y ~ x", "school", data, family=family, weights=data["w"].to_numpy()).fit()
    assert effects(fit)["effect"].item() == pytest.approx(slope(fit, data, data["w"]))


def test_a_frame_edited_after_the_fit_is_refused():
    data = DATA.copy()
    fit = smf.ols("y ~ v + x", data).fit()
    data["x"] *= 10
    with pytest.raises(mr.DataError, match="has changed since the fit"):
        effects(fit)


def test_formulaic_designs(monkeypatch):
    options = getattr(statsmodels.formula, "options", None)
    if options is None:
        pytest.skip("This statsmodels has only patsy.")
    monkeypatch.setattr(options, "formula_engine", "formulaic")
    data = complete_data().rename(columns={"v": "the v"})
    fit = smf.ols("y ~ poly(x, 2) * C(g, contr.treatment('b')) + bs(`the v`, df=4)", data).fit()
    table = effects(fit)["effect"]
    assert table["x"] == pytest.approx(slope(fit, data))
    gap = fit.predict(data.assign(g="a")) - fit.predict(data.assign(g="b"))
    assert table["g[T.a]"] == pytest.approx(gap.mean())


def test_a_logged_response_and_a_log_link_share_the_log_scale():
    fits = {"mean": smf.ols("np.log(y) ~ x", DATA).fit(), "mode": mr.gammamode("y ~ x", DATA).fit()}
    table = mr.compare_effects(fits, scale="log")
    np.testing.assert_allclose(table["effect"], [fit.params["x"] for fit in fits.values()])
    assert "natural log" in str(table.summary())


def test_a_latent_scale_warns_beside_probabilities_and_a_process_does_not():
    data = complete_data(3000)
    logit = smf.logit("choice ~ v + x", data).fit(disp=0)
    model = mr.binaryqr("choice ~ v + x", data)
    with pytest.warns(mr.DataWarning, match="different scales.*fit_process"):
        mr.compare_effects({"logit": logit, "median": model.fit()})
    table = mr.compare_effects({"logit": logit, "bqr": model.fit_process([0.25, 0.5, 0.75])}, "x")
    assert abs(table["effect"].diff().iloc[1]) < 3 * table["se"].iloc[1]


def test_a_process_has_a_column_for_each_quantile_and_the_summary_takes_labels():
    process = mr.zqr("y ~ g * x", DATA).fit_process([0.25, 0.75])
    fits = {"mean": smf.ols("y ~ g * x", DATA).fit(), "q": process}
    table = mr.compare_effects(fits, "g", at={"x": [0, 1]})
    assert table.index.names == ["x", "variable", "fit"]
    b = process.params.loc[0.75]
    effect = b["g[T.b]"] + b["g[T.b]:x"]
    assert table.loc[(1, "g[T.b]", "q 0.75"), "effect"] == pytest.approx(effect)
    summary = table.loc[[1]].summary(digits=2, labels={"g[T.b]": "Group B", "mean": "OLS"})
    header, first, *_ = summary.tables[1].data
    assert header[1:] == ["OLS", "q 0.25", "q 0.75"]
    assert (first[0], first[3].rstrip("*")) == ("Group B at x = 1", f"{effect:.2f}")
    assert [axis.get_title() for axis in mr.plot_effects(table).axes] == ["g[T.b]", "g[T.c]"]
