"""Tests with few clusters: their degrees of freedom, their size, and when they are declined."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import modereg as mr

CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
JOINT = "a = 0, b = 0, c = 0"
pytestmark = pytest.mark.filterwarnings("ignore:.*effective sample size is as low")


def simulate(sizes, seed=0, between=0.5):
    """The log of y is normal, so a lognormal fit's slopes are those of least squares."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(len(sizes)), sizes)

    def normal(share):
        shared = rng.normal(size=len(sizes))[g]
        return share**0.5 * shared + (1 - share) ** 0.5 * rng.normal(size=len(g))

    columns = {name: normal(between) for name in "abc"}
    return pd.DataFrame({"g": g, "y": np.exp(0.3 * normal(0.2)), **columns})


UNEQUAL = simulate(np.geomspace(10, 120, 15).astype(int))


def test_with_identical_clusters_the_joint_test_is_hotellings():
    block = simulate([30])
    data = pd.concat([block.assign(g=g, y=simulate([30], g + 1)["y"]) for g in range(12)])
    fit = mr.parametricmode("y ~ a + b + c", data).fit(cov_type="cluster", cov_kwds={"groups": "g"})
    x = np.column_stack([np.ones(30), block[list("abc")]])
    slopes = np.linalg.lstsq(x, np.log(data["y"]).to_numpy().reshape(12, 30).T)[0][1:]
    mean = slopes.mean(axis=1)
    hotelling = 12 * mean @ np.linalg.solve(np.cov(slopes), mean) * (360 - 5) / (360 - 1)
    test = fit.wald_test(JOINT)
    assert test.fvalue == pytest.approx(hotelling * (12 - 3) / (3 * 11))
    assert test.pvalue == pytest.approx(stats.f.sf(test.fvalue, 3, 9))
    np.testing.assert_allclose(fit.df_effective, 11)


def test_the_degrees_of_freedom_are_those_of_the_manual():
    fit = mr.parametricmode("y ~ a + b + c", UNEQUAL).fit(**CLUSTERED)
    x, n = fit.model.exog, len(UNEQUAL)
    weights = np.linalg.pinv(x)[1]  # Each observation's, in the coefficient of a.
    by_cluster = pd.get_dummies(UNEQUAL["g"]).to_numpy() * weights[:, None]
    shares = np.sum(by_cluster**2, axis=0) / (weights @ weights)
    unexplained = by_cluster - x @ np.linalg.pinv(x) @ by_cluster
    bias = np.sum(unexplained**2) / (weights @ weights) * 15 / 14 * (n - 1) / (n - 5)
    critical = stats.t.ppf(0.975, 1 / np.sum(shares**2) - 1) / np.sqrt(bias)
    df = fit.df_effective["a"]
    assert df < 10 and stats.t.ppf(0.975, df) == pytest.approx(critical)

    pvalue = pytest.approx(2 * stats.t.sf(abs(fit.tvalues["a"]), df))
    assert fit.pvalues["a"] == fit.t_test("a = 0").pvalue.item() == pvalue
    assert float(fit.wald_test("a = 0").pvalue) == pvalue
    assert np.ptp(fit.conf_int().loc["a"]) == pytest.approx(2 * critical * fit.bse["a"])
    assert f" {df:.1f} " in str(fit.summary())


def test_use_t_gives_the_tests_of_other_programs():
    model = mr.gammamode("y ~ a + b + c", UNEQUAL)
    stata, statsmodels = (model.fit(**CLUSTERED, use_t=use_t) for use_t in (True, False))
    assert (stata.df_effective == 14).all() and np.isinf(statsmodels.df_effective).all()
    assert statsmodels.pvalues["a"] == pytest.approx(2 * stats.norm.sf(abs(stata.tvalues["a"])))
    with pytest.warns(mr.InferenceWarning, match="rejects a true hypothesis about"):
        statsmodels.wald_test(JOINT)


@pytest.mark.long
def test_ten_unequal_clusters_keep_the_size_that_a_chi_squared_test_loses():
    ours, usual = [], []
    for seed in range(200):
        data = simulate(np.geomspace(20, 50, 10).astype(int), seed, between=0.2)
        fit = mr.parametricmode("y ~ a + b + c", data).fit(**CLUSTERED)
        slopes, cov = fit.params[1:4], fit.cov_params().iloc[1:4, 1:4]
        usual.append(stats.chi2.sf(slopes @ np.linalg.solve(cov, slopes), 3) < 0.05)
        ours.append(fit.wald_test(JOINT).pvalue < 0.05)
    assert np.mean(ours) <= 0.08 and np.mean(usual) > 0.15


@pytest.mark.parametrize("model", [mr.gammamode, mr.zqr, mr.kernelmode])
def test_a_test_that_the_clusters_cannot_support_is_declined(model):
    fit = model("y ~ a + C(k)", UNEQUAL.assign(k=UNEQUAL.index % 14)).fit
    with pytest.warns(mr.ModeregWarning):
        result = fit(**CLUSTERED)
    with pytest.raises(mr.FitError, match="13 restrictions needs at least 16 clusters"):
        result.wald_test(np.eye(len(result.params))[1:14])
    with pytest.warns(mr.InferenceWarning, match=r"The term 'C\(k\)' is not tested"):
        table = result.wald_test_terms().table
    assert np.isnan(table.loc["C(k)", "pvalue"]) and 0 < table.loc["a", "pvalue"] < 1


def test_too_few_bootstrap_replications_and_a_singular_covariance_are_named():
    fit = mr.gammamode("y ~ a + b + c", UNEQUAL).fit(cov_type="bootstrap", cov_kwds={"nrep": 4})
    with pytest.raises(mr.FitError, match="more than the 4 bootstrap replications"):
        fit.wald_test(JOINT)
    with pytest.raises(mr.FitError, match="3 restrictions is singular"):
        fit.wald_test(JOINT, cov_p=np.ones((5, 5)) / 100)


def test_a_redundant_restriction_is_dropped_and_a_contradictory_one_is_an_error():
    fit = mr.gammamode("y ~ a + b + c", UNEQUAL).fit()
    twice, once = fit.wald_test("a = 0, b = 0, a = b"), fit.wald_test("a = 0, b = 0")
    assert (twice.statistic, twice.pvalue) == pytest.approx((once.statistic, once.pvalue))
    with pytest.raises(ValueError, match="contradict"):
        fit.wald_test("a = 0, b = 0, a - b = 1")


def test_the_degrees_of_freedom_outlive_the_data():
    fit = mr.zqr("y ~ a + b + c", UNEQUAL).fit(0.3, **CLUSTERED)
    expected = mr.zqr("y ~ a + b + c", UNEQUAL).fit(0.3, **CLUSTERED).wald_test(JOINT).pvalue
    fit.remove_data()
    assert pickle.loads(pickle.dumps(fit)).wald_test(JOINT).pvalue == pytest.approx(expected)
