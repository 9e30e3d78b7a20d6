"""Covariances for dependent rows, against arithmetic on the rows' own scores."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import modereg as mr
from tests.contract.cases import complete_data

DATA = complete_data()
MODEL = mr.gammamode("y ~ x", DATA, weights="w")


def influence(result):
    """Each row's contribution to the estimate's error."""
    model, params = result.model, result.params
    return model.score_obs(params) @ np.linalg.inv(-model.hessian(params))


def clustered(rows, labels):
    sums = np.array([rows[labels == label].sum(axis=0) for label in np.unique(labels)])
    (n, k), count = rows.shape, len(sums)
    return sums.T @ sums * count / (count - 1) * (n - 1) / (n - k)


def test_weighted_clusters_equal_statsmodels_least_squares():
    # The lognormal's slopes and their sandwich are those of least squares on the logs.
    options = {"groups": DATA["school"], "use_correction": False}
    ours = mr.parametricmode("y ~ x + v", DATA, weights="w")
    theirs = smf.wls("np.log(y) ~ x + v", DATA, weights=DATA["w"])
    errors = [m.fit(cov_type="cluster", cov_kwds=options).bse[["x", "v"]] for m in (ours, theirs)]
    np.testing.assert_allclose(*errors, rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "df"),
    [
        ({"groups": "school"}, 39),
        ({"groups": ["school", np.arange(400) % 33]}, 32),
        ({"groups": "school", "df_correction": False}, 397),
    ],
)
def test_clustered_t_tests_have_one_degree_fewer_than_the_clusters(options, df):
    fit = mr.gammamode("y ~ z", DATA).fit(cov_type="cluster", cov_kwds=options, use_t=True)
    estimate, error = fit.params["z"], fit.bse["z"]
    pvalue = pytest.approx(2 * stats.t.sf(abs(estimate / error), df), rel=1e-9, abs=0)
    assert fit.pvalues["z"] == pvalue
    assert fit.t_test("z = 0").pvalue.item() == pvalue
    assert float(fit.wald_test("z = 0").pvalue) == pvalue
    np.testing.assert_allclose(fit.conf_int().loc["z"], stats.t.interval(0.95, df, estimate, error))
    margins = fit.get_margeff()
    expected = stats.t.interval(0.95, df, margins.margeff[0], margins.margeff_se[0])
    np.testing.assert_allclose(margins.conf_int()[0], expected)


@pytest.mark.filterwarnings("ignore:.*effective sample size is as low")
def test_a_two_way_covariance_with_a_negative_variance_is_repaired():
    first, second = np.arange(400) % 8, np.arange(400) // 8 % 8
    fit = mr.gammamode("y ~ g + v + x + z", DATA).fit(
        cov_type="cluster", cov_kwds={"groups": [first, second]}
    )
    parts = influence(fit)
    one_way = [clustered(parts, labels) for labels in (first, second)]
    raw = sum(one_way) - clustered(parts, first * 8 + second)
    assert np.linalg.eigvalsh(raw)[0] < 0
    variances = np.max([np.diag(matrix) for matrix in (raw, *one_way)], axis=0)
    np.testing.assert_allclose(fit.bse**2, variances, rtol=1e-6)
    correlations = fit.cov_params() / np.outer(fit.bse, fit.bse)
    assert np.linalg.eigvalsh(correlations)[0] > -1e-12
    expected = raw / np.outer(fit.bse, fit.bse)
    assert np.abs(correlations - expected).to_numpy()[np.triu_indices(len(raw), 1)].max() < 0.1


@pytest.mark.parametrize(("rows", "lags"), [(99, 3), (100, 4), (400, 5), (3000, 8)])
def test_hac_takes_newey_and_wests_lags_by_default(rows, lags):
    fit = mr.gammamode("y ~ x", complete_data(rows), weights="w").fit(cov_type="HAC")
    parts = influence(fit)
    expected = parts.T @ parts
    for lag in range(1, lags + 1):
        product = parts[lag:].T @ parts[:-lag]
        expected += (1 - lag / (lags + 1)) * (product + product.T)
    np.testing.assert_allclose(fit.cov_params(), expected, rtol=1e-6)
    assert f"HAC ({lags} lags)" in str(fit.summary())


def test_uniform_lag_weights_never_give_a_negative_variance():
    with pytest.warns(mr.InferenceWarning, match="few blocks of consecutive periods"):
        fit = MODEL.fit(cov_type="HAC", cov_kwds={"maxlags": 150, "kernel": "uniform"})
    parts = influence(fit)
    near = np.abs(np.subtract.outer(np.arange(400), np.arange(400))) <= 150
    assert np.linalg.eigvalsh(parts.T @ near @ parts)[0] < 0
    values = np.linalg.eigvalsh(fit.cov_params())
    assert values[0] > -1e-12 * values[-1]


def test_sums_run_over_every_block_of_a_long_sample():
    data = complete_data(20_000)
    model = mr.gammamode("y ~ x", data)
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": "school"})
    parts = influence(fit)
    np.testing.assert_allclose(fit.cov_params(), clustered(parts, data["school"]), rtol=1e-6)
    np.testing.assert_allclose(model.fit().cov_params(), parts.T @ parts, rtol=1e-6)


def test_lag_weights_of_the_users_own():
    fit = MODEL.fit(cov_type="HAC", cov_kwds={"maxlags": 1, "weights_func": lambda _: [1, 0.3]})
    parts = influence(fit)
    product = parts[1:].T @ parts[:-1]
    expected = parts.T @ parts + 0.3 * (product + product.T)
    np.testing.assert_allclose(fit.cov_params(), expected, rtol=1e-6)
