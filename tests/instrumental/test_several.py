"""Several endogenous regressors, absorbed effects, and the test of the spare instruments."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import modereg as mr

FORMULA = "y ~ x + [d1 + d2 ~ z1 + z2 + z3]"


def simulate(n=1500, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 7)), columns=["z1", "z2", "z3", "x", "u", "v1", "v2"])
    data = data.assign(firm=np.arange(n) % 12, g=rng.choice(list("ab"), n), w=rng.uniform(1, 3, n))
    data = data.eval("d1 = z1 + z3 / 2 + u + v1").eval("d2 = z1 / 2 + z2 - u + v2")
    return data.eval("y = 1 + x + d1 + 2 * d2 + u")


DATA = simulate()


@pytest.mark.parametrize("tau", [0.15, 0.5])
def test_the_estimate_solves_the_smoothed_equations_at_the_plugin_bandwidth(tau):
    fit = mr.ivzqr(FORMULA, DATA, weights="w").fit(tau)
    stages = (smf.wls(f"{d} ~ x + z1 + z2 + z3", DATA, weights=DATA["w"]) for d in ("d1", "d2"))
    z = np.column_stack([np.ones(1500), DATA["x"], *(s.fit().fittedvalues for s in stages)])
    below = np.clip((1 - fit.resid / fit.bandwidth) / 2, 0, 1)
    np.testing.assert_allclose((DATA["w"] * (tau - below)) @ z, 0, atol=1e-5)
    assert fit.bandwidth == pytest.approx(1.06 * 1400**-0.2, rel=0.08)
    truth = [1 + stats.norm.ppf(tau), 1, 1, 2]
    assert (np.abs(fit.params[:4] - truth) < 3.5 * fit.bse[:4]).all()

    weighted = z * DATA[["w"]].to_numpy()
    inside = (fit.resid.abs() < fit.bandwidth).to_numpy() / (2 * fit.bandwidth)
    bread = np.linalg.inv(weighted.T * inside @ fit.model.exog)
    scores = weighted * (tau - (fit.resid < 0)).to_numpy()[:, None] @ bread.T
    np.testing.assert_allclose(fit.cov_params().iloc[:4, :4], scores.T @ scores, rtol=1e-5)


def test_a_wide_bandwidth_gives_two_stage_least_squares():
    stages = {d: smf.ols(f"{d} ~ x + z1 + z2 + z3", DATA).fit().fittedvalues for d in ("d1", "d2")}
    expected = smf.ols("y ~ x + d1 + d2", DATA.assign(**stages)).fit().params
    with pytest.warns(mr.InferenceWarning, match="towards two-stage least squares"):
        fit = mr.ivzqr(FORMULA, DATA, bandwidth=50).fit(0.5)
    np.testing.assert_allclose(fit.params[:4], expected)


@pytest.mark.parametrize("tau", [0.04, 0.3])
def test_the_default_bandwidth_is_the_lesser_of_two_published_rules(tau):
    data = simulate(20_000)
    fit = mr.ivzqr(FORMULA, data).fit(tau)
    z = stats.norm.ppf(tau)
    kaplan_and_sun = (3 * 4 / (20_000 * z**2 * stats.norm.pdf(z))) ** (1 / 3)
    silverman = 1.06 * 20_000**-0.2
    assert (kaplan_and_sun < silverman) == (tau < 0.1)
    scale = min(fit.resid.std(), stats.iqr(fit.resid) / 1.349)
    assert fit.bandwidth == pytest.approx(scale * min(kaplan_and_sun, silverman), rel=0.005)


def test_the_standard_errors_do_not_follow_a_narrow_bandwidth():
    data = simulate(3000)
    default, narrow = (mr.ivzqr(FORMULA, data, bandwidth=h).fit(0.3) for h in (None, 0.005))
    np.testing.assert_allclose(narrow.bse[:4], default.bse[:4], rtol=0.2)


def test_the_overidentification_test_is_the_minimum_of_the_gmm_criterion():
    """That of the moments' linear approximation, which needs each observation's density."""
    data = simulate(4000)
    data = data.assign(y=data["y"] + data["u"] * (np.exp(data["z3"]) - 1))
    tau = 0.5  # The spread varies with an instrument, so no other quantile is linear.
    fit = mr.ivzqr(FORMULA, data).fit(tau)
    z = np.column_stack([np.ones(4000), data[["x", "z1", "z2", "z3"]]])
    moments = z.T @ (tau - (fit.resid < 0))
    jacobian = z.T * (fit.resid.abs() < fit.bandwidth).to_numpy() @ fit.model.exog
    root = np.linalg.cholesky(tau * (1 - tau) * z.T @ z)
    least = np.linalg.lstsq(np.linalg.solve(root, jacobian), np.linalg.solve(root, moments))[1]
    assert fit.test_overidentification().statistic == pytest.approx(least.item(), rel=1e-4)


def test_a_rare_instrument_is_not_tested_in_a_tail():
    data = DATA.assign(z3=1 * (DATA.index < 10))
    model = mr.ivzqr(FORMULA, data)
    with pytest.raises(NotImplementedError, match="about 1. observations.* the quantile 0.05"):
        model.fit(0.05).test_overidentification()
    assert model.fit(0.5).test_overidentification().df == 1


def test_a_narrow_bandwidth_gives_inverse_quantile_regression():
    formula = "y ~ x + v2 + z2 + [d1 ~ z3]"
    exact, smoothed = (mr.ivzqr(formula, DATA, bandwidth=h).fit(0.4) for h in (None, 0.03))
    assert (np.abs(exact.params - smoothed.params) < 0.2 * exact.bse).all()


def test_the_conditional_f_is_sanderson_and_windmeijers():
    fit = mr.ivzqr(FORMULA, DATA).fit(0.5)
    predicted = smf.ols("d2 ~ x + z1 + z2 + z3", DATA).fit().fittedvalues
    share = smf.ols("d1 ~ x + d2", DATA.assign(d2=predicted)).fit().params["d2"]
    data = DATA.assign(d1=DATA["d1"] - share * DATA["d2"])
    rest = smf.ols("d1 ~ x + z1 + z2 + z3", data).fit(cov_type="HC0")
    wald = rest.wald_test("z1 = 0, z2 = 0, z3 = 0", use_f=False, scalar=True).statistic
    assert fit.first_stages.loc["d1", "f_statistic"] == pytest.approx(wald / 2)
    assert "Conditional F, d2" in str(fit.summary())


def test_instruments_that_move_two_regressors_alike_are_weak():
    data = DATA.eval("d2 = z1 + z3 / 2 + v2 + 0.03 * z2").eval("y = x + d1 + d2 + u")
    with pytest.warns(mr.ModeregWarning) as caught:
        mr.ivzqr(FORMULA, data).fit(0.5)
    assert any("conditional first-stage F" in str(own.message) for own in caught)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x + [d1 ~ z3 + v1]"])
@pytest.mark.parametrize("tau", [0.43, None])
def test_absorbed_effects_equal_dummies(formula, tau):
    data = DATA[:500].eval("y = x + d1 + u + firm")
    absorbed, dummies = (
        mr.ivzqr(formula + effects, data).fit(tau) for effects in (" | firm", " + C(firm)")
    )
    names = absorbed.params.index
    np.testing.assert_allclose(absorbed.params, dummies.params[names], rtol=1e-5)
    np.testing.assert_allclose(absorbed.bse, dummies.bse[names], rtol=1e-4)
    np.testing.assert_allclose(absorbed.first_stages, dummies.first_stages)
    tests = (fit.test_overidentification().statistic for fit in (absorbed, dummies))
    assert next(tests) == pytest.approx(next(tests), rel=1e-4)


def test_an_interaction_and_a_category_can_be_endogenous():
    data = DATA.assign(y=DATA["d1"] * (1 + (DATA["g"] == "b")) + DATA["u"], high=DATA["z1"] > 0)
    fit = mr.ivzqr("y ~ g + [d1 + d1:g ~ high + high:g]", data).fit(0.5)
    assert (np.abs(fit.params[["d1", "d1:g[T.b]"]] - 1) < 3 * fit.bse[2:4]).all()
    assert fit.average_effects("d1")["effect"].item() == pytest.approx(1.5, abs=0.1)
    data["level"] = pd.cut(data["d1"], [-np.inf, -1, 1, np.inf], labels=list("lmh"))
    assert len(mr.ivzqr("u ~ [level ~ z1 + I(z1**2)]", data).fit(0.5).first_stages) == 2


def test_instruments_that_contradict_each_other_warn():
    with pytest.warns(mr.InferenceWarning, match="contradict each other"):
        fit = mr.ivzqr(FORMULA, DATA.eval("y = y + z3 / 2")).fit(0.5)
    assert "Overidentification:" in str(fit.summary()) and fit.test_overidentification().df == 1
    exact = mr.ivzqr("y ~ x + [d1 + d2 ~ z1 + z2]", DATA).fit(0.5)
    for method in (exact.test_overidentification, exact.weak_iv_conf_set):
        with pytest.raises(NotImplementedError, match="more instruments|one endogenous"):
            method()
