"""Rank-score inversion, against R's quantreg 5.94 and against linear programs."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import modereg as mr

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(1200, 3)), columns=["x", "v", "z"])
DATA = DATA.assign(y=DATA["x"] + RNG.standard_t(4, 1200), w=RNG.uniform(0.5, 2, 1200))
DATA["g"] = DATA.index % 30


def test_the_intervals_equal_rs():
    stack = sm.datasets.stackloss.load_pandas().data
    model = mr.zqr("STACKLOSS ~ AIRFLOW + WATERTEMP + ACIDCONC", stack)
    with pytest.warns(mr.InferenceWarning, match="8 of 21 observations have zero residuals"):
        fit = model.fit(0.25, inference="inversion")
    expected = [[-59.00676, -7.83778], [0.22877, 0.96990], [0.28633, 2.26430], [-0.64309, 0.08611]]
    np.testing.assert_allclose(fit.conf_int()[:4], expected, atol=1e-5)
    assert "rank inversion" in str(fit.summary())


def rank_statistic(data, weights, tau, contrast, value, columns=("x", "v")):
    """From the dual of the regression under the restriction, whose solution is the rank scores."""
    x, y = sm.add_constant(data[list(columns)]).to_numpy(), data["y"].to_numpy()
    free = x @ np.linalg.svd([contrast])[2][1:].T
    shifted = y - x @ contrast * value / (contrast @ contrast)
    program = optimize.linprog(
        -weights * shifted, A_eq=free.T * weights, b_eq=0 * free[0], bounds=(tau - 1, tau)
    )
    loadings = weights * (x @ np.linalg.solve(x.T * weights @ x, contrast))
    return program.x @ loadings / np.sqrt(tau * (1 - tau) * loadings @ loadings)


@pytest.mark.parametrize("contrast", [[0, 1, 0], [0, 0, -2], [1, 1.5, -0.5]])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_rank_score_is_critical_at_the_limits(contrast, weighted):
    data, contrast = DATA[:600], np.array(contrast, float)
    # Smaller weights in the tail need no allowance in the variance.
    weights = (data["w"] + (data["y"] > data["x"] - 0.5)).to_numpy() ** weighted
    fit = mr.zqr("y ~ x + v", data, weights=weights).fit(0.3, inference="inversion")
    ends = fit.t_test(np.append(contrast, 0)).conf_int(0.1)[0]
    found = [rank_statistic(data, weights, 0.3, contrast, end) for end in ends]
    np.testing.assert_allclose(found, stats.t.isf(0.05, 597) * np.array([1, -1]), atol=0.15)
    assert fit.t_test((np.append(contrast, 0), ends[1])).pvalue == pytest.approx(0.1)


def test_a_tail_with_larger_weights_has_a_larger_variance():
    in_tail = DATA["y"] - DATA["x"] < -0.5
    model = mr.zqr("y ~ x + v", DATA, weights=1 + 3 * in_tail * (DATA["y"] - DATA["x"] < -2))
    inverted, wald = (
        np.ptp(model.fit(0.1, inference=own).conf_int()[:3], axis=1)
        for own in ("inversion", "wald")
    )
    assert np.mean(inverted / wald) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("tau", "chosen"), [(0.01, "inversion"), (0.99, "inversion"), (0.05, "wald")]
)
def test_the_default_depends_on_the_observations_beyond_the_quantile(tau, chosen):
    assert mr.zqr("y ~ x + v", DATA).fit(tau).inference == chosen


def test_the_intercept_allows_for_overfitting_on_the_side_of_the_tail():
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(1200, 8))).add_prefix("u")
    data, columns = DATA.join(noise), ["x", *noise]
    fit = mr.zqr(f"y ~ {' + '.join(columns)}", data).fit(0.01)
    found = [
        rank_statistic(data, np.ones(1200), 0.01, np.eye(10)[0], end, columns)
        for end in fit.conf_int().iloc[0]
    ]
    step = 1 / np.sqrt(1200 * 0.01 * 0.99)  # One observation moves the statistic this much.
    assert found == pytest.approx([1.96 + 9 * (0.5 - 0.01) * step, -1.96], abs=step)


def test_an_intercept_that_the_data_do_not_bound_warns():
    with pytest.warns(mr.InferenceWarning, match="'Intercept' is unbounded at tau = 0.99"):
        fit = mr.zqr("y ~ x", DATA[:250]).fit(0.99)
    assert fit.conf_int().loc["Intercept", 1] == np.inf and "unbounded" in str(fit.summary())


def test_predictions_are_inverted_while_the_data_last():
    fit = mr.zqr("y ~ x + v", DATA).fit(0.01)
    expected = fit.t_test("Intercept + x - v").conf_int()
    np.testing.assert_allclose(fit.get_prediction({"x": [1], "v": [-1]}).conf_int(), expected)
    intervals = fit.conf_int()
    fit.remove_data()
    fit = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(fit.conf_int(), intervals)
    with pytest.warns(mr.InferenceWarning, match="These are Wald intervals.*were removed"):
        fit.get_prediction({"x": [1], "v": [-1]}).conf_int()


def test_joint_tests_in_a_far_tail_warn():
    process = mr.zqr("y ~ x + v", DATA).fit_process([0.01, 0.5])
    assert [own.inference for own in process] == ["inversion", "wald"]
    for test in process.test_equal, lambda: process.results[0.01].wald_test("x = 1, v = 0"):
        with pytest.warns(mr.InferenceWarning, match="Wald test, which rejects too often"):
            test()


CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
OBSTACLES = {
    "cov_type='cluster'": (lambda: mr.zqr("y ~ x", DATA), CLUSTERS),
    "cov_type='nid'": (lambda: mr.zqr("y ~ x", DATA), {"cov_type": "nid"}),
    "fixed effects": (lambda: mr.zqr("y ~ x | I(g < 9)", DATA), {}),
    "instruments": (lambda: mr.ivzqr("y ~ [x ~ I(x + z / 9)]", DATA), {}),
    "event= or censored=": (lambda: mr.zqr("y ~ x", DATA, censored=DATA["y"] > 3), {}),
    "a Dask frame": (lambda: mr.zqr("y ~ x", dd.from_pandas(DATA, 2)), {}),
}


@pytest.mark.parametrize("obstacle", OBSTACLES)
def test_where_it_does_not_apply_it_is_refused_and_a_far_tail_warns(obstacle):
    model, options = OBSTACLES[obstacle]
    with pytest.raises(ValueError, match=f"'inversion' is not available with {obstacle}"):
        model().fit(0.5, **options, inference="inversion")
    with pytest.warns(mr.InferenceWarning, match=f"Only about 12 .* not available with {obstacle}"):
        model().fit(0.01, **options)


def test_unequal_weights_make_a_tail_far():
    weights = np.where(DATA.index % 5, 1, 100)
    assert mr.zqr("y ~ x + v", DATA, weights=weights).fit(0.05).inference == "inversion"


@pytest.mark.long
def test_the_intervals_cover_when_the_smaller_group_is_less_dispersed():
    """With one scale for both groups, the statistic's standard deviation would be 1.28."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(1000), np.arange(1000) < 200])
    truth = -2 * stats.norm.ppf(0.025)
    fits = (mr.ZQR((3 - 2 * x[:, 1]) * rng.normal(size=1000), x).fit(0.025) for _ in range(250))
    ends = np.array([fit.conf_int()[1] for fit in fits])
    assert np.mean((ends[:, 0] < truth) & (truth < ends[:, 1])) >= 0.91
