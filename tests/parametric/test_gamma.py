import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import modereg as mr

links = sm.families.links


def simulate(n=300, seed=0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.uniform(0, 2, (n, 2))])
    return rng.gamma(9, np.exp(x @ [1, 0.5, -0.3]) / 8), x


def test_reference_values(bmi):
    model = mr.gammamode("bmi ~ age + sex", bmi)
    result = model.fit()
    assert result.llf == pytest.approx(-17325.295959, abs=1e-6)
    np.testing.assert_allclose(result.params, [3.3585842, -0.0303184, -9.009e-5, 2.8403], atol=1e-7)
    np.testing.assert_allclose(result.bse, [0.011624, 0.006814, 0.0001972, 0.023838], rtol=3e-4)
    errors = model.fit(cov_type="nonrobust").bse
    np.testing.assert_allclose(errors, [0.010654, 0.006537, 0.0001881, 0.020619], rtol=3e-4)


def test_precision_model_and_likelihood_ratio(bmi):
    small = mr.gammamode("bmi ~ age + sex", bmi).fit()
    large = mr.gammamode("bmi ~ age + sex", bmi, precision="age + sex").fit()
    assert list(large.params.index[3:]) == ["log_phi", "log_phi:sex[T.male]", "log_phi:age"]
    assert large.llf == pytest.approx(-17248.1016, abs=1e-4)
    assert large.params["sex[T.male]"] == pytest.approx(-0.0123, abs=5e-5)
    statistic, pvalue, df = large.compare_lr_test(small)
    assert (statistic, df) == (pytest.approx(154.3887, abs=1e-3), 2)
    assert pvalue == pytest.approx(np.exp(-statistic / 2))
    for formula, message in [
        ("bmi ~ waist", "different observations"),
        ("bmi ~ smoking", "not nested"),
    ]:
        with pytest.raises(ValueError, match=message):
            large.compare_lr_test(mr.gammamode(formula, bmi).fit())


def test_precision_columns_drop_rows_and_may_be_arrays(bmi):
    result = mr.gammamode("bmi ~ age", bmi, precision="waist").fit()
    exog = sm.add_constant(bmi["age"])
    again = mr.GammaMode(bmi["bmi"], exog, precision=bmi["waist"], missing="drop").fit()
    assert result.nobs == bmi["waist"].count() == len(result.phi)
    np.testing.assert_allclose(again.params, result.params)
    law = again.get_distribution(exog[:2], precision=bmi["waist"][:2])
    np.testing.assert_allclose(law.mean(), result.get_distribution(bmi[:2]).mean())


@pytest.mark.parametrize("n", [30, 1000, 120_000])
def test_slopes_equal_the_gamma_glms(n):
    y, x = simulate(n)
    result = mr.GammaMode(y, x).fit()
    glm = sm.GLM(y, x, sm.families.Gamma(links.Log())).fit(tol=1e-13, tol_criterion="params")
    shift = [np.log1p(1 / result.phi), 0, 0]
    np.testing.assert_allclose(result.params[:3] + shift, glm.params, atol=1e-9)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    "link", [links.Identity(), links.Sqrt(), links.InversePower(), links.Power(0.3)]
)
def test_other_links_give_the_glms_mean(link):
    y, x = simulate()
    result = mr.GammaMode(y, x, link=link).fit()
    glm = sm.GLM(y, x, sm.families.Gamma(link, check_link=False)).fit(
        tol=1e-12, tol_criterion="params"
    )
    np.testing.assert_allclose(result.get_distribution().mean(), glm.fittedvalues, rtol=1e-7)


@pytest.mark.parametrize("link", ["log", "identity"])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_of_the_response_rescale_the_mode(link, unit):
    y, x = simulate()
    scaled, plain = (mr.GammaMode(y * u, x, link=link).fit() for u in (unit, 1))
    np.testing.assert_allclose(scaled.fittedvalues / unit, plain.fittedvalues, rtol=1e-8)


@pytest.mark.parametrize("link", ["log", "identity"])
def test_a_mode_at_zero_is_said_plainly(link):
    _, x = simulate()
    with pytest.raises(mr.FitError, match="mode of 'y' is at zero"):
        mr.GammaMode(np.random.default_rng(0).gamma(0.7, size=300), x, link=link).fit()


def test_support_and_exact_fits_are_named():
    y, x = simulate()
    with pytest.raises(ValueError, match="must be positive.*2 of 300"):
        mr.GammaMode(np.r_[0, -1, y[2:]], x)
    with pytest.raises(mr.FitError, match="exactly"):
        mr.GammaMode(np.exp(x[:, 1]), x).fit()


def test_stopping_early_warns_and_shows_in_the_summary():
    with pytest.warns(mr.ConvergenceWarning):
        result = mr.GammaMode(*simulate()).fit(np.zeros(4), maxiter=1)
    assert not result.converged and "did not converge" in str(result.summary())


def test_prediction_intervals_follow_the_link():
    y, x = simulate()
    result = mr.GammaMode(y, x).fit()
    frame = result.get_prediction(x[:4]).summary_frame(alpha=0.1)
    test = result.t_test(np.column_stack([x[:4], np.zeros(4)]))
    np.testing.assert_allclose(frame[["ci_lower", "ci_upper"]], np.exp(test.conf_int(0.1)))
    np.testing.assert_allclose(frame["se"], frame["predicted"] * test.sd)
    law = stats.gamma(1 + result.phi, scale=frame["predicted"] / result.phi)
    np.testing.assert_allclose(law.cdf(frame["obs_ci_upper"]), 0.95)


def test_quantile_residuals_are_normal_scores():
    y, x = simulate()
    result = mr.GammaMode(y, x).fit()
    expected = stats.norm.ppf(result.get_distribution().cdf(y))
    np.testing.assert_allclose(result.resid_quantile, expected, atol=1e-9)


@pytest.mark.parametrize("method", ["dydx", "eyex", "dyex", "eydx"])
@pytest.mark.parametrize("at", ["overall", "mean"])
def test_marginal_effects_match_numerical_ones(method, at):
    y, x = simulate()
    result = mr.GammaMode(y, x, link="sqrt").fit()
    rows = x if at == "overall" else x.mean(axis=0, keepdims=True)

    def effects(params):
        step = np.eye(3)[1:, None] * 1e-4
        change = ((rows + step) @ params[:3]) ** 2 - ((rows - step) @ params[:3]) ** 2
        change = change / 2e-4 / ((rows @ params[:3]) ** 2 if method[0] == "e" else 1)
        return (change * (rows.T[1:] if method[2] == "e" else 1)).mean(axis=1)

    jacobian = approx_fprime(result.params, effects, 1e-4, centered=True)
    margins = result.get_margeff(at, method)
    np.testing.assert_allclose(margins.margeff, effects(result.params), rtol=1e-7)
    np.testing.assert_allclose(
        margins.margeff_cov, jacobian @ result.cov_params() @ jacobian.T, rtol=1e-4
    )


def test_discrete_effects_compare_each_level_with_the_base(bmi):
    result = mr.gammamode("bmi ~ smoking + age", bmi).fit()
    frame = result.get_margeff(dummy=True).summary_frame()
    means = pd.Series(
        {s: result.predict(bmi.assign(smoking=s)).mean() for s in ("never", "current")}
    )
    assert frame.loc["smoking[T.current]", "dy/dx"] == pytest.approx(means.diff().iloc[1])


@pytest.mark.parametrize("weighted", [False, True])
def test_the_fast_path_agrees_with_newtons_method(weighted):
    y, x = simulate(20_000)
    model = mr.GammaMode(y, x, weights=x[:, 1] if weighted else None)
    fast, general = model.fit(), model.fit(start_params=[1, 0, 0, 0])
    np.testing.assert_allclose(fast.params, general.params, rtol=1e-9)
    np.testing.assert_allclose(fast.cov_params(), general.cov_params(), rtol=1e-7)
