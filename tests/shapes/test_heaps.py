"""Floors, top codes and rounding, beyond the grid of models and shapes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import modereg as mr
from modereg.numerics._statistics import MassPoint, mass_points
from modereg.population._rif import Influence


def draw(n=3000, seed=0):
    """The groups' latent responses differ by 0.8, of which 0.5 is due to x."""
    rng = np.random.default_rng(seed)
    g = rng.integers(0, 2, n)
    x = rng.normal(g / 2)
    return pd.DataFrame({"g": g, "x": x, "y": x + 0.3 * g + rng.normal(size=n)})


DATA = draw()
FLOORED = DATA.assign(y=DATA["y"].clip(lower=0))


def test_mass_points_are_limits_and_single_heaps_but_not_rounding():
    y = np.random.default_rng(0).normal(size=5000)
    heaped = np.where(np.arange(5000) < 300, 0.5, y).clip(-1, 2)
    floor, inner, top = mass_points(heaped)
    assert (floor.is_floor, inner.value, top.is_top_code) == (True, 0.5, True)
    assert (inner.below, inner.share) == pytest.approx((np.mean(heaped < 0.5), 0.06))
    for values in y, y.round(1), y.round(), np.where(np.arange(5000) % 3, y, (2 * y).round() / 2):
        assert not mass_points(values)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.long
def test_a_decomposition_clear_of_a_limit_equals_that_of_the_latent_response(sign):
    taus = 0.5 + sign * np.array([0.1, 0.35])

    def parts(data, floor):
        y = sign * data["y"].clip(lower=floor)
        gap = mr.decompose("y ~ x", data.assign(y=y), "g", taus, grid=39)
        return pd.concat([gap.composition, gap.structure])

    latent, limited = (sum(parts(draw(seed=s), low) for s in range(5)) / 5 for low in (-99, 0))
    assert ((limited - latent)["estimate"].abs() < 0.5 * latent["se"]).all()
    assert (limited["se"] / latent["se"]).between(0.9, 1.3).all()  # The limit costs information.


def test_a_quantile_inside_a_floor_gets_no_test():
    with pytest.warns(mr.InferenceWarning, match="At tau = 0.1, 0.4, a quantile lies in"):
        gap = mr.decompose("y ~ x", FLOORED, "g", [0.1, 0.4, 0.7, 0.9], grid=19)
    upper = mr.decompose("y ~ x", FLOORED, "g", [0.7, 0.9], grid=19)
    assert gap.total["pvalue"].isna().tolist() == [True, True, False, False]
    # The critical value is simulated, from draws that depend on the number of quantiles.
    bands = gap.conf_int(uniform=True)["total"].iloc[2:], upper.conf_int(uniform=True)["total"]
    np.testing.assert_allclose(*bands, rtol=1e-3)
    assert gap.test_constant("total").pvalue == pytest.approx(upper.test_constant("total").pvalue)
    assert "except 0.1, 0.4" in gap.test_zero("total").hypothesis
    assert "(in a heap)" in str(gap.summary()) and "nan" not in str(gap.summary())
    with pytest.warns(mr.InferenceWarning, match="heaped"):
        assert np.isnan(mr.decompose("y ~ x", FLOORED, "g", [0.1], grid=9).test_zero().pvalue)


def test_a_rounded_response_keeps_its_gap():
    exact, rounded = (
        mr.decompose("y ~ 1", DATA.assign(y=y), "g").total for y in (DATA["y"], DATA["y"].round(1))
    )
    assert np.mean(rounded["se"] / exact["se"]) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_density_next_to_a_limit_is_that_of_the_latent_response(sign):
    y = sign * stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000).clip(max=1)
    heap = MassPoint(sign, 0.84 * (sign > 0), 0.16)
    found = Influence.of(y, np.ones(len(y)), 0.5 + sign * 0.32, 0.15, [heap])
    density = stats.norm.pdf(found.quantile)
    assert found.density == pytest.approx(density, rel=0.01)
    assert found.density_slope == pytest.approx(-found.quantile * density, rel=0.05)


def test_rifreg_gives_no_test_inside_a_floor():
    with pytest.warns(mr.InferenceWarning, match="heaped"):
        process = mr.rifreg("y ~ x", FLOORED).fit_process([0.2, 0.7])
    assert process.pvalues["x"].isna().tolist() == [True, False]


def test_a_fit_that_crosses_a_top_code_warns_and_its_advice_works():
    top = DATA["y"].quantile(0.85)
    coded = DATA.assign(y=DATA["y"].clip(upper=top), is_top=DATA["y"] >= top)
    with pytest.warns(mr.InferenceWarning, match="has a top code: 15% .* censored="):
        mr.zqr("y ~ x + g", coded).fit(0.5)
    exact = mr.zqr("y ~ x + g", DATA).fit(0.5)
    censored = mr.zqr("y ~ x + g", coded, censored="is_top").fit(0.5)
    assert abs(censored.params["x"] - exact.params["x"]) < exact.bse["x"]
    assert "top code" not in str(mr.zqr("y ~ x + g", coded.query("x < 2")).fit(0.1).summary())


def test_a_rounded_median_has_linearised_replicate_errors():
    rng = np.random.default_rng(0)
    y = rng.lognormal(10.5, 0.7, 20_000).round(-3)
    design = {"weights": rng.choice([0.5, 1.5], (20_000, 80)), "scale": 4 / 80}
    model = mr.zqr("y ~ 1", {"y": y})
    with pytest.warns(mr.InferenceWarning, match="zero residuals"):
        fits = model.fit(0.5), model.fit(0.5, cov_type="replicate", cov_kwds=design)
    linearised, replicated = (fit.bse["Intercept"] for fit in fits)
    asymptotic = 0.5 / stats.lognorm(0.7, scale=np.exp(10.5)).pdf(np.exp(10.5)) / np.sqrt(20_000)
    assert linearised == pytest.approx(asymptotic, rel=0.25)
    assert replicated == pytest.approx(linearised, rel=3 / np.sqrt(2 * 80))  # Three of its own.


def test_a_small_top_code_warns_in_a_parametric_model():
    y = np.exp(DATA["y"] / 4)
    with pytest.warns(mr.InferenceWarning, match="about 5% of the observations are exactly"):
        mr.gammamode("y ~ x", DATA.assign(y=y.clip(upper=y.quantile(0.95)))).fit()


def test_a_fit_that_crosses_a_floor_warns():
    data = DATA.assign(y=DATA["y"].clip(lower=DATA["y"].quantile(0.15)))
    with pytest.warns(mr.InferenceWarning, match=r"has a floor: 15% .* beyond it for \d\.\d% "):
        mr.zqr("y ~ x + g", data).fit(0.5)


def test_a_quantile_on_the_floor_names_it():
    with pytest.warns(mr.InferenceWarning, match="floor of 0, so use a higher tau"):
        mr.zqr("y ~ g", FLOORED).fit(0.05)


def test_the_counterfactual_has_the_reference_groups_floor():
    def composition(shift):
        data = FLOORED.assign(y=FLOORED["y"] + shift * FLOORED["g"])
        return mr.decompose("y ~ x", data, "g", [0.7], grid=19).composition["estimate"]

    np.testing.assert_allclose(composition(5), composition(0))


def test_a_quantile_within_one_step_of_a_rounded_response_has_no_standard_error():
    rng = np.random.default_rng(0)
    x, g = rng.integers(25, 65, 3000), rng.integers(0, 2, 3000)
    y = 5 * np.round(2 + rng.lognormal(1.2 + 0.3 * g + 0.002 * x, 0.8))
    with pytest.warns(mr.InferenceWarning, match="heaped.*left out of the tests"):
        gap = mr.decompose("y ~ x", {"y": y, "x": x, "g": g}, "g", grid=49)
    assert gap.total["se"].isna().any() and gap.total["se"].max() < y.std()


@pytest.mark.parametrize("function", [mr.kernelmode, mr.quantilemode])
def test_a_top_code_within_the_kernels_reach_warns(function):
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    y = x / 4 + rng.gamma(9, 0.125, 4000)
    with pytest.warns(mr.InferenceWarning, match="has a top code: 15%"):
        function("y ~ x", {"x": x, "y": y.clip(max=np.quantile(y, 0.85))}).fit()


@pytest.mark.parametrize("sign, kind", [(1, "floor"), (-1, "top code")])
def test_a_censored_quantile_that_crosses_an_unmarked_limit_warns(sign, kind):
    data = DATA.assign(y=sign * DATA["y"].clip(lower=DATA["y"].quantile(0.15)))
    model = mr.zqr("y ~ x + g", data, censored=data.index % 100 == 0)
    with pytest.warns(mr.InferenceWarning, match=f"has a {kind}: 15%"):
        model.fit(0.5, cov_type="bootstrap", cov_kwds={"nrep": 10})
