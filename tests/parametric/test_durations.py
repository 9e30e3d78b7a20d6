"""Events, intervals, offsets and exposures."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import modereg as mr
from tests.contract.cases import complete_data

DATA = complete_data().assign(died=lambda d: d["z"] > -0.5)


def durations():
    """Rows without random numbers, so that R can make the same ones."""
    i = np.arange(1, 201)
    time = np.exp(1 + 0.5 * np.sin(i) + 0.6 * np.sin(7.3 * i) * np.cos(2.1 * i))
    data = pd.DataFrame({"x": np.sin(i), "time": time, "died": i % 4 > 0})
    data["low"] = np.where(i % 5 == 0, 0, np.where(i % 5 == 1, np.floor(time), time))
    data["high"] = np.where(i % 5 < 2, np.floor(time) + 1, np.where(i % 5 == 2, np.inf, time))
    return data


@pytest.mark.parametrize(
    ("family", "right", "interval"),
    [
        ("weibull", (0.5453295, -229.3187639), (0.5276221, -211.4759336)),
        ("lognormal", (0.5114986, -223.7801341), (0.5065686, -206.0750347)),
        ("loglogistic", (0.4784177, -227.1783626), (0.4744004, -208.4104639)),
    ],
)
def test_likelihoods_equal_survregs(family, right, interval):
    """The slope and log-likelihood from R's survival 3.5."""
    data = durations()
    fits = (
        mr.parametricmode("time ~ x", data, family, event="died").fit(),
        mr.parametricmode("low ~ x", data, family, upper="high").fit(),
    )
    for fit, expected in zip(fits, (right, interval)):
        assert (fit.params["x"], fit.llf) == pytest.approx(expected, abs=1e-6)
    with pytest.warns(
        mr.InferenceWarning, match="specification test rejects"
    ):  # These errors fit no family.
        assert "Events: 150" in " ".join(str(fits[0].summary()).split())
        left = (data["low"] == 0).sum()
        assert f"Left, Interval, Right: {left}, {80 - left}, 40" in " ".join(
            str(fits[1].summary()).split()
        )


def test_left_censoring_on_the_whole_line_mirrors_right_censoring():
    y, top = DATA["y"].clip(upper=16), DATA["y"] > 16
    right = mr.ParametricMode(y, DATA[["x"]].assign(c=1.0), "twopiece_t", censored=top).fit()
    left = mr.ParametricMode(
        (-y).mask(top, -np.inf), DATA[["x"]].assign(c=1.0), "twopiece_t", upper=-y
    ).fit()
    np.testing.assert_allclose(left.params * [-1, -1, 1, -1, 1], right.params, atol=1e-6)
    assert len(left.plot_qq().axes) == len(left.plot_density().axes) == 1


def test_an_exposure_is_that_of_a_gamma_glm():
    data = DATA.assign(y=DATA["y"] * DATA["w"] * np.exp(0.1 * DATA["v"]), known=0.1 * DATA["v"])
    fit = mr.gammamode("y ~ x", data, exposure="w", offset="known").fit()
    gamma = sm.families.Gamma(sm.families.links.Log())
    glm = smf.glm("y ~ x", data, family=gamma, exposure=data["w"], offset=data["known"]).fit(
        tol=1e-12
    )
    assert fit.params["x"] == pytest.approx(glm.params["x"])
    np.testing.assert_allclose(fit.fittedvalues * (1 + 1 / fit.phi), glm.fittedvalues)
    np.testing.assert_allclose(fit.predict(data), fit.fittedvalues)
    np.testing.assert_allclose(fit.predict(data, exposure=2), fit.fittedvalues * 2 / data["w"])
    np.testing.assert_allclose(fit.get_prediction(data).predicted, fit.fittedvalues)
    np.testing.assert_allclose(fit.get_distribution().mean(), glm.fittedvalues)
    assert fit.average_effects().loc["x", "effect"] == pytest.approx(
        fit.params["x"] * fit.fittedvalues.mean()
    )
    absorbed = mr.gammamode("y ~ x | g", data, exposure="w").fit()
    dummies = mr.gammamode("y ~ x + g", data, exposure="w").fit()
    np.testing.assert_allclose(absorbed.predict(data), dummies.fittedvalues)


@pytest.mark.parametrize("size", [1e-6, 1e-9])
def test_tiny_beta_responses_have_the_gammas_fit(size):
    data = DATA.assign(y=DATA["y"] * size / 15)
    beta, gamma = (mr.parametricmode("y ~ x", data, family).fit() for family in ("beta", "gamma"))
    assert beta.converged and beta.params["Intercept"] == pytest.approx(
        gamma.params["Intercept"], rel=1e-3
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"event": "died", "censored": "died"}, "only one of"),
        ("y ~ x", {"event": "k"}, r"'k' must be 0/1 or boolean \(1 means observed"),
        ("y ~ x", {"upper": "w"}, "'w' is below the response"),
        ("y ~ x", {"exposure": "x"}, "exposure must be positive"),
        ("y ~ x", {"exposure": "w", "link": "identity"}, "needs the log link"),
        ("y ~ g", {"event": DATA["g"] != "a"}, "level 'a' of 'g' is censored"),
        ("y ~ C(k, Sum)", {"event": DATA["k"] != 3}, "level 3 of .* is censored"),
        ("y ~ choice", {"event": "choice"}, "level 0 of 'choice' is censored"),
        ("k ~ x", {}, "twopiece_t.* are zeros.* upper="),
    ],
)
def test_bad_input_is_named(formula, options, message):
    with pytest.raises(ValueError, match=message):
        mr.gammamode(formula, DATA, **options)


def test_a_missing_end_of_a_class_never_drops_its_rows_in_silence():
    y = np.random.default_rng(0).gamma(9, size=300)
    low = np.floor(y)
    data = {"low": low, "high": np.where(y > 12, np.nan, low + 1)}
    with pytest.raises(
        ValueError, match=rf"'high' is missing in {sum(y > 12)} rows. Set it to inf"
    ):
        mr.gammamode("low ~ 1", data, upper="high")
    with pytest.raises(ValueError, match="Set it to inf"):
        mr.GammaMode(low, None, upper=data["high"], missing="drop")
    with pytest.warns(mr.DataWarning, match="an upper bound .upper=. but no response"):
        mr.gammamode(
            "low ~ 1", {"low": np.where(y < 5, np.nan, low), "high": low + 1}, upper="high"
        )
