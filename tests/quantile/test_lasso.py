"""The adaptive lasso for a quantile, against linear programs."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import modereg as mr
from modereg.sklearn import QuantileRegressor


def simulate(n, k, seed=0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, k - 1))])
    return x[:, :4] @ [1, 2, -2, 1.5] + rng.standard_t(4, n), x, rng


def least(y, x, weights, tau, penalty):
    """The minimum of the penalised mean check loss, over the parts of b and of the residuals."""
    n = len(y)
    costs = np.concatenate([penalty, penalty, tau * weights / n, (1 - tau) * weights / n])
    return optimize.linprog(costs, A_eq=np.hstack([x, -x, np.eye(n), -np.eye(n)]), b_eq=y).fun


@pytest.mark.parametrize("tau", [0.5, 0.2])
@pytest.mark.parametrize("design", ["tall", "wide", "ties", "no intercept", "units"])
def test_the_path_has_the_least_objective(design, tau):
    y, x, rng = simulate(*((50, 120) if design == "wide" else (120, 9)))
    x, y = (np.round(x), np.round(y)) if design == "ties" else (x, y)
    x = x[:, 1:] if design == "no intercept" else x
    units = np.geomspace(1, 1e6, x.shape[1]) if design == "units" else 1
    weights = rng.uniform(1, 3, len(y))
    weights /= weights.mean()
    with warnings.catch_warnings(action="ignore", category=mr.InferenceWarning):  # Of the ties.
        fit = mr.ZQR(y, x * units, weights=weights).fit_regularized(0.03, tau=tau)
    for alpha in [0.03, *fit.path.index[::12]]:
        *beta, sigma = fit.path.loc[alpha]
        resid = y - (x * units) @ beta
        assert sigma == pytest.approx(np.mean(weights * resid * (tau - (resid < 0))))
        penalty = np.minimum(alpha * fit.penalty_weights / units, 100)
        value = sigma + penalty @ np.abs(np.array(beta) * units)
        assert value == pytest.approx(least(y, x, weights, tau, penalty), rel=1e-7)
    assert not fit.path.iloc[0, int(design != "no intercept") : -1].any()


def test_the_weights_are_those_of_the_unpenalised_fit():
    y, x, _ = simulate(200, 6)
    model = mr.ZQR(y, x)
    fit = model.fit_regularized(0, tau=0.3)
    np.testing.assert_allclose(fit.params, model.fit(0.3).params)
    np.testing.assert_allclose(fit.penalty_weights, [0, *(1 / np.abs(fit.params[1:-1]))])


@pytest.mark.parametrize("factors", ["firm", "firm + year"])
def test_absorbed_effects_are_not_penalised(factors):
    y, x, _ = simulate(120, 7)
    data = pd.DataFrame(x[:, 1:], columns=list("abcdef"))
    data = data.assign(firm=np.arange(120) // 40, year=np.arange(120) % 2)
    data["y"] = y + data["firm"]
    fit = mr.zqr(f"y ~ a + b + c + d + e + f | {factors}", data).fit_regularized(0.02, tau=0.45)
    dummies = pd.get_dummies(data[factors.split(" + ")].astype(str), dtype=float)
    penalty = np.append(0.02 * fit.penalty_weights, np.zeros(dummies.shape[1]))
    expected = least(data["y"], np.hstack([x[:, 1:], dummies]), np.ones(120), 0.45, penalty)
    assert fit.sigma + penalty[:6] @ fit.params[:6].abs() == pytest.approx(expected, rel=1e-7)
    assert fit.selected == ["a", "b", "c"] and not fit.path.iloc[0, :6].any()


@pytest.mark.parametrize("options", [{"alpha": "bic"}, {"rule": "1se"}])
@pytest.mark.parametrize("shape", [(400, 12), (100, 250)])
def test_the_true_columns_are_selected(shape, options):
    y, x, _ = simulate(*shape)
    frame = pd.DataFrame(x[:, 1:]).add_prefix("x").assign(y=y)
    model = mr.zqr("y ~ " + " + ".join(frame.columns[:-1]), frame)
    fit = model.fit_regularized(**options)
    assert fit.selected == ["Intercept", "x0", "x1", "x2"]
    refit = mr.zqr("y ~ x0 + x1 + x2", frame).fit(0.5)
    pd.testing.assert_series_equal(fit.bse[refit.bse.index], refit.bse)
    assert "(dropped)" in str(fit.summary())


def test_more_columns_than_rows_are_only_for_the_lasso():
    y, x, _ = simulate(40, 60)
    model = mr.ZQR(y, x)
    for fit in (model.fit, model.fit_process):
        with pytest.raises(mr.DataError, match="Too few observations"):
            fit()
    with pytest.raises(mr.FitError, match="Increase alpha"):
        model.fit_regularized(1e-9)
    with pytest.raises(ValueError, match="given tau"):
        model.fit_regularized(tau=None)


@pytest.mark.parametrize("shape", [(200, 8), (60, 90)])
def test_the_estimators_alpha_is_the_models(shape):
    y, x, _ = simulate(*shape)
    estimator = QuantileRegressor(0.4, alpha=0.05).fit(x[:, 1:], y)
    expected = mr.ZQR(y, x).fit_regularized(0.05, tau=0.4).params[:-1]
    np.testing.assert_allclose([estimator.intercept_, *estimator.coef_], expected)
    assert not estimator.coef_[3:].any()


def test_the_held_out_loss_is_the_check_loss_of_that_quantile():
    """A group dummy moves the lower tail alone, so only that tail's loss falls with it."""
    rng = np.random.default_rng(0)
    group, u = np.arange(2000) % 2, rng.uniform(-1, 1, 2000)
    data = {"y": u * (1 + 2 * group * (u < 0)), "group": group}
    fit = mr.zqr("y ~ group", data).fit_regularized(tau=0.15)
    assert fit.selected == ["Intercept", "group"]
    # At the least penalty, the held-out loss of two coefficients is their in-sample one.
    assert fit.criteria["cv_error"].iloc[-1] == pytest.approx(fit.path["sigma"].iloc[-1], rel=0.01)


@pytest.mark.parametrize("alpha", ["bic", "aic", "cv", 0.01])
@pytest.mark.parametrize("effects", ["", " | firm"])
@pytest.mark.long
def test_the_size_of_an_outlier_changes_nothing(alpha, effects):
    y, x, _ = simulate(300, 6)
    data = pd.DataFrame(x[:, 1:], columns=list("abcde")).assign(firm=np.arange(300) % 3)
    moderate, huge = (
        mr.zqr(
            f"y ~ a + b + c + d + e{effects}", data.assign(y=np.append(outlier, y[1:]))
        ).fit_regularized(alpha, tau=0.3)
        for outlier in (100, 1e13)
    )
    assert huge.selected == moderate.selected and {"a", "b", "c"} <= set(huge.selected)
    np.testing.assert_allclose(huge.params[:-1], moderate.params[:-1], atol=1e-5)
