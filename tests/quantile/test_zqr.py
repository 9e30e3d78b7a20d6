import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import modereg as mr
from tests.contract.cases import make_data

CONTROLS = "male + hsorged + black + hispanic + married + wkless13 + "
CONTROLS += "age2225 + age2629 + age3035 + age3644 + age4554"
# Bera et al. (2010), Table 3.
TABLE_3 = {
    0.84: [
        9.894,
        0.045,
        0.301,
        0.201,
        -0.102,
        -0.032,
        0.129,
        -0.255,
        0.229,
        0.285,
        0.298,
        0.320,
        0.267,
        0.249,
    ],
    0.5: [
        9.188,
        0.100,
        0.260,
        0.297,
        -0.175,
        -0.025,
        0.265,
        -0.556,
        0.125,
        0.131,
        0.176,
        0.173,
        0.080,
        0.538,
    ],
}


@pytest.mark.parametrize("tau", TABLE_3)
def test_table_3(jtpa, tau):
    result = mr.zqr(f"np.log(earnings) ~ offer + {CONTROLS}", jtpa).fit(tau)
    np.testing.assert_allclose(result.params, TABLE_3[tau], atol=5e-4)


def test_jtpa_maximum(jtpa):
    result = mr.zqr(f"np.log(earnings) ~ offer + {CONTROLS}", jtpa).fit()
    assert (result.tau, result.sigma) == pytest.approx((0.845261, 0.241862), abs=1e-6)
    assert result.llf == pytest.approx(-15940.70094, abs=1e-5)
    assert result.params["offer"] == pytest.approx(0.0433, abs=5e-5)
    assert result.bse["offer"] == pytest.approx(0.022, abs=1e-3)
    # Between the bootstrap's and the plain sandwich's values, give or take their own noise.
    assert 0.006 < result.bse["tau"] < 0.009 and 0.0075 < result.bse["sigma"] < 0.011
    targeted = mr.zqr(f"np.log(earnings) ~ {CONTROLS}", jtpa, offset=0.1 * jtpa["offer"]).fit()
    assert targeted.tau == pytest.approx(0.8453, abs=5e-5)


def test_errors_match_the_closed_form_for_alpd_data():
    n, tau = 200_000, 0.3
    x = np.column_stack([np.ones(n), np.random.default_rng(1).normal(size=n)])
    result = mr.ZQR(mr.alpd(tau).rvs(n, random_state=0), x).fit()
    both = tau * (1 - tau)
    skew = -(1 - 2 * tau) / both
    information = [
        [both, 0, -1, 0],
        [0, both, 0, 0],
        [-1, 0, (1 - 2 * both) / both**2, skew],
        [0, 0, skew, 1],
    ]
    expected = np.sqrt(np.diag(np.linalg.inv(information)) / n)
    np.testing.assert_allclose(result.bse[1], expected[1], rtol=0.05)
    np.testing.assert_allclose(result.bse, expected, rtol=0.25)  # These rest on a few probes.
    assert abs(result.tau - tau) < 4 * expected[2]


@pytest.mark.parametrize("cov_type", ["HC0", "nonrobust"])
def test_fixed_tau_errors_match_the_closed_form(cov_type):
    n, rng = 100_000, np.random.default_rng(0)
    x = np.column_stack([np.ones(n), rng.normal(size=n)])
    result = mr.ZQR(rng.normal(size=n), x).fit(0.25, cov_type=cov_type)
    expected = np.sqrt(0.25 * 0.75 / n) / stats.norm.pdf(stats.norm.ppf(0.25))
    np.testing.assert_allclose(result.bse[:2], expected, rtol=0.06)


def test_reflecting_the_response_reflects_tau():
    data = make_data()
    result, mirrored = (mr.zqr(f"I({factor} * y) ~ v + x", data).fit() for factor in (1, -3))
    assert mirrored.tau == pytest.approx(1 - result.tau)
    np.testing.assert_allclose(mirrored.params[:3], -3 * result.params[:3])
    np.testing.assert_allclose(mirrored.bse, result.bse * [3, 3, 3, 1, 3], rtol=1e-6)


def test_derivatives_match_numerical_ones_off_the_kinks():
    model = mr.zqr("y ~ x", make_data(), weights="w")
    params = np.array([14.0, 0.9, 0.4, 0.5])
    numerical = approx_fprime(params, model.loglike, 1e-6, centered=True)
    np.testing.assert_allclose(model.score(params), numerical, rtol=1e-6)
    numerical = approx_fprime(params, model.score, 1e-6, centered=True)
    np.testing.assert_allclose(model.hessian(params)[2:], numerical[2:], rtol=1e-6)


def test_tau_on_its_bound_warns_and_conditions_on_it():
    model = mr.ZQR(np.random.default_rng(0).exponential(size=500) ** 2)
    with pytest.warns(mr.ConvergenceWarning, match="bound"):
        result = model.fit(tau_bounds=(0.1, 0.9))
    assert result.tau == 0.1 and "conditional on that tau" in " ".join(
        str(result.summary()).split()
    )
    np.testing.assert_allclose(result.bse[[0, 2]], model.fit(0.1).bse)


def test_ties_and_perfect_fits_are_flagged():
    data = make_data()
    with pytest.warns(mr.InferenceWarning, match="ties"):
        mr.zqr("k ~ g", data).fit(0.4)
    with pytest.warns(mr.InferenceWarning, match="exactly"):
        assert mr.zqr("I(2 * k) ~ k", data).fit(0.4).params.tolist() == [0, 2, 0]
    with pytest.raises(mr.FitError, match="exactly"):
        mr.zqr("I(2 * k) ~ k", data).fit()


@pytest.mark.parametrize(
    "options",
    [{"tau": 0}, {"tau": 50}, {"tau": np.nan}, {"tau": [0.5]}, {"tau_bounds": (0.6, 0.4)}],
)
def test_bad_quantiles_are_named(options):
    with pytest.raises(ValueError, match="tau"):
        mr.zqr("y ~ x", make_data()).fit(**options)


def test_offsets_stay_aligned_and_enter_predictions():
    data = make_data()
    data.loc[:4, "x"] = data.loc[9, "v"] = np.nan
    result, shifted = mr.zqr("y ~ x", data, offset="v").fit(), mr.zqr("I(y - v) ~ x", data).fit()
    pd.testing.assert_series_equal(result.params, shifted.params)
    pd.testing.assert_series_equal(result.resid, shifted.resid)
    np.testing.assert_allclose(result.predict(data), shifted.predict(data) + data["v"])
    from_array = mr.zqr("y ~ x", data, offset=data["v"].to_numpy()).fit()
    with pytest.raises(ValueError, match="offset"):
        from_array.predict(data)
    np.testing.assert_allclose(
        from_array.get_prediction(data, offset=data["v"]).predicted, result.predict(data)
    )


def test_process_holds_the_single_fits():
    model = mr.zqr("y ~ g + x", make_data())
    process = pickle.loads(pickle.dumps(model.fit_process([0.75, 0.25, 0.5], cov_type="HC1")))
    single = model.fit(0.75, cov_type="HC1")
    assert process.params.index.tolist() == [0.25, 0.5, 0.75]
    np.testing.assert_allclose(process.params.loc[0.75], single.params)
    np.testing.assert_allclose(process.bse.loc[0.75], single.bse)
    np.testing.assert_allclose(process.conf_int().loc[0.75, "x"], single.conf_int().loc["x"])
    assert "tau = 0.25" in process.summary().as_text()


def test_plots_show_the_fit():
    data = make_data()
    result = mr.zqr("y ~ x", data).fit()
    process = result.model.fit_process([0.3, 0.6])
    lines = {line.get_label(): line for line in process.plot("x").axes[0].lines}
    np.testing.assert_allclose(lines["quantile"].get_ydata(), process.params["x"])
    assert lines["least squares"].get_ydata()[0] == pytest.approx(
        smf.ols("y ~ x", data).fit().params["x"]
    )
    assert lines["most probable tau"].get_xdata()[0] == pytest.approx(result.tau)
    score = result.plot_tau_score([0.05, result.tau, 0.95]).axes[0].lines[1].get_ydata()
    assert score[0] > 0 > score[2] and abs(score[1]) < 1e-9
