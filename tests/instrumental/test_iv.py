import numpy as np
import pandas as pd
import pytest

import modereg as mr
from tests.quantile.test_zqr import CONTROLS


def simulate(n=2000, strength=1.0, seed=0):
    z, z2, x, v, e = np.random.default_rng(seed).normal(size=(5, n))
    d = strength * (z + z2) + v
    return pd.DataFrame({"y": 1 + d + x + 0.6 * v + 0.8 * e, "d": d, "x": x, "z": z, "z2": z2})


def test_jtpa(jtpa):
    model = mr.ivzqr(f"np.log(earnings) ~ {CONTROLS} + [training ~ offer]", jtpa)
    assert model.fit(0.84).params["training"] == pytest.approx(0.072, abs=5e-4)
    assert model.fit(0.5).params["training"] == pytest.approx(0.148, abs=1e-3)
    result = model.fit()
    assert 0.84 < result.tau < 0.85
    assert abs(result.profile([result.tau])["tau_score"].item()) < 1e-3


def test_the_effect_leaves_the_instrument_no_coefficient():
    data = simulate()
    result = mr.ivzqr("y ~ x + [d ~ z]", data).fit(0.3)
    check = mr.zqr("y ~ x + z", data, offset=result.params["d"] * data["d"]).fit(0.3)
    np.testing.assert_allclose(check.params[:3], [*result.params[:2], 0], atol=1e-8)


def test_errors_match_the_closed_form():
    n = 40_000
    result = mr.ivzqr("y ~ x + [d ~ z + z2]", simulate(n)).fit(0.5)
    expected = np.sqrt(0.25 * 2 * np.pi / (2 * n))  # The predicted regressor has variance 2.
    assert result.bse["d"] == pytest.approx(expected, rel=0.08)
    assert abs(result.params["d"] - 1) < 4 * expected
    ((low, high),) = result.weak_iv_conf_set()
    assert low < result.params["d"] < high < low + 6 * expected


def test_first_stage_equals_statsmodels():
    import statsmodels.formula.api as smf

    data = simulate()
    result = mr.ivzqr("y ~ x + [d ~ z + z2]", data).fit(0.5)
    expected = smf.ols("d ~ x + z + z2", data).fit(cov_type="HC0").f_test("z = 0, z2 = 0")
    assert result.first_stage.f_statistic == pytest.approx(float(expected.fvalue))


def test_the_joint_fit_is_equivariant():
    data = simulate(500)
    result = mr.ivzqr("y ~ x + [d ~ z]", data).fit()
    other = data.assign(d=data["d"] * 1e6, z=data["z"] * -1e-6).sample(frac=1, random_state=0)
    again = mr.ivzqr("y ~ x + [d ~ z]", other).fit()
    np.testing.assert_allclose(again.params * [1, 1, 1e6, 1, 1], result.params, rtol=1e-6)
    np.testing.assert_allclose(again.bse * [1, 1, 1e6, 1, 1], result.bse, rtol=1e-5)


def test_an_irrelevant_instrument_warns_and_gives_an_unbounded_set():
    with pytest.warns(mr.ModeregWarning) as caught:
        result = mr.ivzqr("y ~ x + [d ~ z]", simulate(strength=0)).fit(0.5)
    assert any("instruments are weak" in str(warning.message) for warning in caught)
    assert np.isinf(result.weak_iv_conf_set()).any()
    assert "unbounded" in str(result.summary())


def test_missing_instruments_drop_rows_and_a_boolean_keeps_its_name():
    data = simulate().assign(d=lambda frame: frame["d"] > 0)
    data.loc[:9, "z"] = np.nan
    result = mr.ivzqr("y ~ [d ~ z] + x", data).fit(0.5)
    assert result.nobs == 1990 and "d" in result.params
    assert len(result.model.fit_process([0.4, 0.6]).plot().axes) == 3


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + d", "brackets"),
        ("y ~ [d + x ~ z]", "Too few instruments: the 2 endogenous"),
        ("y ~ [d ~ z] + [x ~ z]", "Too few instruments"),
        ("y ~ [d ~ z] * x", "inside the brackets"),
        ("y ~ [d ~ z] + d:x", "inside the brackets"),
        ("y ~ d + [d ~ z]", "both endogenous and exogenous"),
        ("y ~ x + [d ~ x]", "collinear"),
        ("y ~ x + [d ~ 1]", "no instrument"),
    ],
)
def test_bad_specifications_are_named(formula, message):
    with pytest.raises(ValueError, match=message):
        mr.ivzqr(formula, simulate(100))


def test_sigmas_error_counts_that_of_the_effect():
    """The endogenous regressor is correlated with the residuals' signs, so sigma moves with it."""
    fits = []
    for seed in range(100):
        z, u, v = np.random.default_rng(seed).normal(size=(3, 600))
        d = 0.7 * z + u + 0.3 * v
        fits.append(mr.IVZQR(d + u, np.ones(600), d, z).fit(0.5))
    expected = np.corrcoef([fit.params for fit in fits], rowvar=False)[1, 2]
    cov = np.mean([fit.cov_params() for fit in fits], axis=0)
    assert cov[1, 2] / np.sqrt(cov[1, 1] * cov[2, 2]) == pytest.approx(expected, abs=0.1)
    assert expected < -0.5
