"""The first stage against statsmodels."""

import contextlib

import numpy as np
import pytest
import statsmodels.formula.api as smf

import modereg as mr
from modereg.instrumental._inverse import accepted_set
from tests.contract.cases import complete_data

DATA = complete_data()
SCHOOLS = {"groups": DATA["school"]}


@pytest.mark.parametrize(
    ("ours", "options", "theirs"),
    [
        ("HC1", {}, "HC1"),
        ("cluster", SCHOOLS | {"use_correction": False}, "cluster"),
        ("bootstrap", SCHOOLS, "cluster"),
    ],
)
def test_f_has_the_fits_weights_and_dependence(ours, options, theirs):
    kwds = options | ({"nrep": 3} if ours == "bootstrap" else {})
    fit = mr.ivzqr("y ~ x + [d ~ z]", DATA, weights="w").fit(0.5, cov_type=ours, cov_kwds=kwds)
    linear = smf.wls("d ~ x + z", DATA, weights=DATA["w"]).fit(cov_type=theirs, cov_kwds=options)
    assert fit.first_stage.f_statistic == pytest.approx(linear.tvalues["z"] ** 2)


@pytest.mark.filterwarnings("ignore:.*more than twice as wide")
@pytest.mark.parametrize("strength", [9.5, 10.5])
def test_an_f_below_ten_warns(strength):
    noise = smf.ols("v ~ z", DATA).fit()
    data = DATA.assign(d=noise.resid + np.sqrt(strength) * noise.HC0_se["z"] * DATA["z"])
    weak = pytest.warns(mr.InferenceWarning, match="F = 9.5")
    with weak if strength < 10 else contextlib.nullcontext():
        fit = mr.ivzqr("y ~ [d ~ z]", data.assign(y=data["d"] + data["x"])).fit(0.5)
    assert fit.first_stage.f_statistic == pytest.approx(strength)


def test_the_set_is_found_where_a_tie_makes_the_test_depend_on_the_order_of_the_search():
    seen = set()

    def excess(effect):
        again = effect in seen
        seen.add(effect)
        return 0.5 if again and effect == 1 else float(abs(effect)) - 1

    assert accepted_set(excess, 0.0, 1.0) == [(-1, 1)]


@pytest.mark.parametrize("controls", ["", "c + "])
def test_dummies_that_are_clustered_on_themselves_get_no_f(controls):
    rng = np.random.default_rng(5)
    u, v, c = rng.normal(size=(3, 2000))
    data = {"judge": rng.integers(0, 25, 2000), "x": u + v, "c": c, "y": 2 * u + v + c}
    with pytest.warns(mr.InferenceWarning) as caught:
        fit = mr.ivzqr(f"y ~ {controls}[x ~ C(judge)]", data).fit(
            0.3, cov_type="cluster", cov_kwds={"groups": "judge"}
        )
    classical = smf.ols(f"x ~ {controls}C(judge)", data).fit().wald_test_terms(scalar=True).table
    expected = f"too high, is {classical.loc['C(judge)', 'statistic']:.1f}"
    assert any(expected in str(own.message) for own in caught)
    assert np.isnan(fit.first_stage.f_statistic) and "not available" in str(fit.summary())
    with pytest.raises(NotImplementedError, match="clusters are too few"):
        fit.weak_iv_conf_set()


@pytest.mark.filterwarnings("ignore:.*more than twice as wide")
def test_an_arm_in_which_no_one_is_treated_leaves_the_f_statistic():
    rng = np.random.default_rng(0)
    arm, u = np.arange(900) % 3, rng.normal(size=900)
    d = 1.0 * ((arm == 2) & (u + rng.normal(size=900) > 0))
    fit = mr.ivzqr("y ~ [d ~ C(arm)]", {"arm": arm, "d": d, "y": d + u}).fit(0.3)
    treated = d[arm == 2]
    assert fit.first_stage.f_statistic == pytest.approx(
        300 * treated.mean() ** 2 / treated.var() / 2
    )
