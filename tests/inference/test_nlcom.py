"""Nonlinear combinations, against analytic gradients and posterior draws."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import modereg as mr
from modereg.inference._nonlinear import Nonlinear
from tests.contract.cases import cases, centers, make_data

DATA = make_data()


def ratio_error(params, cov, top, bottom):
    gradient = np.array([1 / params[bottom], -params[top] / params[bottom] ** 2])
    return np.sqrt(gradient @ cov.loc[[top, bottom], [top, bottom]] @ gradient)


@cases(frequentist=True)
def test_a_ratio_has_the_analytic_delta_method_error(case):
    fit = case.fit(DATA)
    b = centers(fit)
    row = fit.nlcom(lambda b: b["v"] / b["x"]).iloc[0]
    assert row["estimate"] == b["v"] / b["x"]
    assert row["se"] == pytest.approx(ratio_error(b, fit.cov_params(), "v", "x"), rel=1e-7)


@pytest.mark.parametrize(("top", "bottom"), [(1e9, 1e-9), (1e-9, 1e9), (1e-9, 1e-9)])
def test_the_units_of_the_coefficients_do_not_matter(top, bottom):
    def table(data):
        return mr.zqr("y ~ v + x", data).fit(0.3).nlcom(lambda b: [b["v"] / b["x"], b["x"] ** -3])

    rescaled = table(DATA.assign(v=DATA["v"] * top, x=DATA["x"] * bottom))
    factors = np.array([[bottom / top], [bottom**3]])
    columns = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(rescaled[columns], table(DATA)[columns] * factors, rtol=1e-6)


def test_the_peak_of_a_profile_in_calendar_years():
    """The coefficients of an uncentred quadratic are almost perfectly correlated."""
    data = DATA.assign(year=2000 + 5 * DATA["x"], y=DATA["y"] - 0.5 * DATA["x"] ** 2 + 10)

    def peak(name):
        fit = mr.gammamode(f"y ~ {name} + I({name}**2)", data).fit()
        return fit.nlcom(lambda b: -b[name] / (2 * b[f"I({name} ** 2)"])).iloc[0]

    assert peak("year")["estimate"] == pytest.approx(2000 + 5 * peak("x")["estimate"])
    assert peak("year")["se"] == pytest.approx(5 * peak("x")["se"], rel=1e-5)


def test_the_curvature_recovers_the_t_statistic_of_a_denominator():
    rng = np.random.default_rng(0)
    for _ in range(20):
        center, top, bottom = rng.normal(size=(3, 4))
        root = rng.normal(size=(4, 4))
        cov = root @ root.T / 9
        ratio = Nonlinear(lambda b, u=top, v=bottom: (1 + u @ b) / (v @ b), np.array, center)
        t = abs(bottom @ center) / np.sqrt(bottom @ cov @ bottom)
        assert ratio.linearised(cov)[0].denominator_t == pytest.approx(t, rel=0.01, abs=0.01)


def test_a_ratio_warns_exactly_if_its_denominator_is_not_significant():
    fit = mr.gammamode("y ~ x + w", DATA).fit()
    for factor, expected in ((0.9, 1), (1.1, 0)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit.nlcom(lambda b: {"over w": b["x"] / b["w"], "w": b["w"]}, factor * fit.pvalues["w"])
        assert sum("in row 'over w' are unreliable" in str(w.message) for w in caught) == expected


def test_few_clusters_keep_their_degrees_of_freedom():
    groups = {"groups": DATA["school"] % 15}
    fit = mr.zqr("y ~ v + x", DATA).fit(0.8, cov_type="cluster", cov_kwds=groups)
    test = fit.t_test("v - x = 0")
    row = fit.nlcom(lambda b: b["v"] - b["x"]).iloc[0]
    np.testing.assert_allclose(
        row[["pvalue", "lower", "upper"]], [test.pvalue, *test.conf_int()[0]]
    )


def test_a_posterior_is_transformed_draw_by_draw():
    fit = mr.bayesmode("y ~ v + x", DATA, "parametric").fit(100, 30)
    draws = fit.draws["v"] / fit.draws["x"]
    row = fit.nlcom(lambda b: b["v"] / b["x"], alpha=0.2).iloc[0]
    expected = [draws.std(), *draws.quantile([0.1, 0.9])]
    np.testing.assert_allclose(row[["se", "lower", "upper"]], expected)


def test_a_contrast_across_quantiles_uses_their_joint_covariance():
    process = mr.zqr("y ~ v + x", DATA).fit_process([0.1, 0.5, 0.9])
    cov = process.cov_params()
    high, low = (0.9, "v"), (0.1, "v")
    error = np.sqrt(cov.loc[high, high] + cov.loc[low, low] - 2 * cov.loc[high, low])
    gap = process.params.loc[high] - process.params.loc[low]
    row = process.nlcom(lambda b: b.loc[0.9, "v"] - b.loc[0.1, "v"]).iloc[0]
    np.testing.assert_allclose(row[:3], [gap, error, 2 * stats.norm.sf(abs(gap) / error)], 1e-6)
    by_tau = process.nlcom(lambda b: b["v"] / b["x"])
    single = process.results[0.5].nlcom(lambda b: b["v"] / b["x"])
    pd.testing.assert_series_equal(by_tau.loc[0.5], single.iloc[0], check_names=False)


def test_a_bad_function_is_named():
    fit = mr.zqr("y ~ x", DATA).fit(0.5)
    with pytest.raises(KeyError, match="uses 'age', but the labels are 'Intercept', 'x'"):
        fit.nlcom(lambda b: b["age"])
    with pytest.raises(TypeError, match="takes a function"):
        fit.nlcom("x / 2")
    with pytest.raises(TypeError, match="must return a number"):
        fit.nlcom(lambda b: "x")
    with pytest.raises(mr.DataError, match="no finite value"):
        fit.nlcom(lambda b: np.log(-b["x"]))
