"""Joint tests and plots of pooled fits, and the pooling of statsmodels' fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import modereg as mr
from modereg.comparison._joint_test import _degrees

NAMES = ["y", "x", "v", "u", *(f"f{j}" for j in range(6))]
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 10)), columns=NAMES)
DATA["y"] += 0.4 * DATA["x"] + 0.2 * DATA["v"]
FILLED = [DATA.assign(x=DATA["x"].mask(DATA.index < 20, DATA[f"f{j}"])) for j in range(6)]
OLS = [smf.ols("y ~ x + v + u", data).fit() for data in FILLED]


def test_the_joint_test_is_that_of_mice():
    """The figures are from mice 3.15: D1(with y ~ x + v + u, with y ~ u)."""
    test = mr.pool(OLS).wald_test("x = 0, v = 0, x = v")
    expected = [1.68986586011, 2, 35.2706706761, 0.199143644017]
    np.testing.assert_allclose([test.fvalue, test.df_num, test.df_denom, test.pvalue], expected)


def test_with_too_few_imputations_for_reiters_formula_the_degrees_are_the_original_ones():
    test = mr.pool(OLS[:3]).wald_test("x = 0, v = 0")
    increase = 0.398601752621  # From mice, as is the statistic.
    assert test.fvalue == pytest.approx(1.65365539459)
    assert test.df_denom == pytest.approx(4 * 1.5 * (1 + 1 / increase) ** 2 / 2)


def test_identical_fits_keep_their_clustered_test():
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.index % 15}}
    fit = mr.gammamode("I(y + 9) ~ x + v", DATA).fit(**clustered)
    pooled, single = (own.wald_test("x = 0, v = 0") for own in (mr.pool([fit] * 5), fit))
    assert pooled.fvalue == pytest.approx(single.fvalue)
    assert single.df_denom - 2 < pooled.df_denom < single.df_denom


def test_a_single_term_gets_its_t_test():
    pooled = mr.pool(OLS)
    np.testing.assert_allclose(pooled.wald_test_terms().table["pvalue"], pooled.pvalues)


def test_statsmodels_fits_follow_rubins_rules_from_a_formula_or_arrays():
    params = pd.DataFrame([fit.params for fit in OLS])
    variances = np.mean([fit.bse**2 for fit in OLS], axis=0) + (1 + 1 / 6) * params.var()
    arrays = [sm.OLS(fit.model.endog, fit.model.exog).fit() for fit in OLS]
    for pooled in mr.pool(OLS), mr.pool(arrays), pickle.loads(pickle.dumps(mr.pool(OLS))):
        np.testing.assert_allclose([pooled.params, pooled.bse], [params.mean(), variances**0.5])
        assert "conditional mean" in str(pooled.summary()) and "OLS" in str(pooled.summary())
    assert pooled.predict({"x": [0], "v": [0], "u": [0]}).item() == pooled.params["Intercept"]


def test_statsmodels_fits_of_different_things_are_not_pooled():
    quantiles = [smf.quantreg("y ~ x + v + u", DATA).fit(q) for q in (0.3, 0.5)]
    for fits, cause in (quantiles, "quantiles"), ([OLS[0], quantiles[0]], "models"):
        with pytest.raises(mr.DataError, match=f"different {cause}"):
            mr.pool(fits)


def test_the_curve_is_the_pooled_average_prediction():
    pooled = mr.pool([mr.gammamode("I(y + 9) ~ x + v", data).fit() for data in FILLED])
    axis = pooled.plot_effect("v").axes[0]
    grid, curve = axis.lines[0].get_data()
    expected = pooled.average_predictions(at={"v": list(grid)})
    np.testing.assert_allclose(curve, expected["predicted"])
    band = axis.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(expected["upper"].max(), rel=1e-4)


@pytest.mark.parametrize(
    "call",
    [
        lambda pooled: pooled.llf,
        lambda pooled: pooled.predict(),
        lambda pooled: pooled.get_prediction(),
        lambda pooled: pooled.test_mode(),
        lambda pooled: pooled.fixef(),
        lambda pooled: pooled.plot_effect("x", mean=True),
    ],
)
def test_what_pooling_lacks_is_blamed_on_pooling(call):
    with pytest.raises(NotImplementedError, match="(?i)pool"):
        call(mr.pool([mr.gammamode("I(y + 9) ~ x", data).fit() for data in FILLED[:2]]))


def test_with_too_few_complete_degrees_for_reiters_formula_the_degrees_are_the_original_ones():
    # t = 6 and r = 4, so that 4 + (t - 4) (1 + (1 - 2 / t) / r)^2 = 4 + 2 (7 / 6)^2.
    assert _degrees(3, 2, 4.0, 20) == pytest.approx(4 + 2 * (7 / 6) ** 2)


def test_a_joint_test_of_other_values_is_that_of_the_shifted_response():
    shifted = mr.pool([smf.ols("I(y - x - 0.2 * v) ~ x + v + u", own).fit() for own in FILLED])
    test = mr.pool(OLS).wald_test("x = 1, v = 0.2")
    assert test.pvalue == pytest.approx(shifted.wald_test("x = 0, v = 0").pvalue)


def test_a_statsmodels_term_that_learns_from_imputed_values_warns():
    with pytest.warns(mr.InferenceWarning, match=r"center\(x\)"):
        mr.pool([smf.ols("y ~ center(x) + center(v)", data).fit() for data in FILLED])
    assert not mr.pool([smf.ols("y ~ x + center(v)", data).fit() for data in FILLED]).notes


def test_a_pooled_prediction_takes_an_exposure():
    fits = [mr.gammamode("I(y + 9) ~ x", data, exposure=np.full(60, 2)).fit() for data in FILLED]
    pooled = mr.pool(fits)
    expected = 5 * np.exp(pooled.params["Intercept"])
    assert pooled.predict({"x": [0]}, exposure=[5]).item() == pytest.approx(expected)
