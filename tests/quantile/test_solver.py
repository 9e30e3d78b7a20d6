"""The exact solver and the search over tau, against linear programming."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import modereg as mr
from modereg.numerics._designs import GroupedDesign
from modereg.numerics._effects import Effects
from modereg.quantile.solver import _dense, _grouped, _start
from modereg.quantile.solver._interior import InteriorPath

KINDS = ("heavy tails", "mostly exact", "dummies", "grid", "perfect", "rare dummies")


def problem(seed):
    rng = np.random.default_rng(seed)
    n, k, kind = rng.integers(12, 200), rng.integers(1, 6), KINDS[seed % 6]
    while True:
        x = rng.normal(size=(n, k))
        x = {
            "dummies": x > 0,
            "grid": x.round(),
            "perfect": x.round(),
            "rare dummies": x > 1.7,
        }.get(kind, x) * 1.0
        x[:, 0] = 1 if seed % 7 else x[:, 0]
        noise = {
            "heavy tails": rng.standard_cauchy(n),
            "mostly exact": rng.normal(size=n) * (np.arange(n) % 5 == 0),
            "perfect": 0,
        }.get(kind, rng.integers(0, 3, n))
        y = x @ rng.integers(-2, 3, k) + noise
        if np.linalg.matrix_rank(x) == k and np.ptp(y):
            break
        k += kind == "perfect" and k == 1
    weights = rng.integers(1, 4, n) if seed % 4 == 0 else np.ones(n)
    return y, x, weights / weights.mean(), rng


def least_loss(y, x, weights, tau):
    scale = min(tau, 1 - tau)
    bounds = np.column_stack([weights * (tau - 1), weights * tau]) / scale
    return -linprog(-y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=bounds).fun * scale


@pytest.fixture(autouse=True)
def ties_are_expected():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mr.ModeregWarning)
        yield


@pytest.mark.parametrize("preprocess", [False, True])
def test_check_loss_equals_linprogs(preprocess, monkeypatch):
    monkeypatch.setattr(_dense, "_SMALL", 10 if preprocess else 1500)
    for seed in range(300 * preprocess, 300 * preprocess + 300):
        y, x, weights, rng = problem(seed)
        tau = rng.choice([0.5, 0.25, 0.001, 0.999, 1e-6, rng.uniform()])
        units = 10.0 ** rng.integers(-9, 10, x.shape[1])
        resid = mr.ZQR(y, x * units, weights=weights).fit(tau).resid
        loss = weights @ (resid * (tau - (resid < 0)))
        assert loss == pytest.approx(least_loss(y, x, weights, tau), rel=1e-9, abs=1e-11), seed


def test_the_interior_point_reaches_the_least_loss_by_itself():
    """In a fit the simplex finishes its work, and would hide a fault."""
    for seed in (s for s in range(70) if s % 7 and KINDS[s % 6] != "perfect"):
        y, x, weights, rng = problem(seed)
        tau = rng.choice([0.02, 0.25, 0.9])
        design = GroupedDesign(x.T[1:], Effects([np.zeros(len(y), int)]))  # The intercept's place.
        path = InteriorPath(design, y, weights, tau)
        path.follow(1.0)
        coef = path.follow(1e-6)
        resid = y - design.times(coef)
        excess = weights @ (resid * (tau - (resid < 0))) - least_loss(y, x, weights, tau)
        assert path.gap <= 1e-6 and excess < 1e-6 * np.abs(y).max(), seed


@pytest.mark.long
def test_no_tau_on_a_grid_beats_the_estimate():
    taus = np.linspace(0.01, 0.99, 50)
    for seed in (s for s in range(240) if KINDS[s % 6] != "perfect"):
        y, x, weights, _ = problem(seed)
        result = mr.ZQR(y, x, weights=weights).fit()
        loss = least_loss(y, x, weights, result.tau)
        assert result.sigma * len(y) == pytest.approx(loss, rel=1e-9), seed
        assert result.profile(taus)["llf"].max() <= result.llf + 1e-9, seed
        assert 0 <= result.optimality_gap < 1e-9


@pytest.mark.parametrize("tau", [0.02, 0.5])
@pytest.mark.parametrize("rounded", [False, True])
def test_large_problems_with_rare_dummies_are_exact(tau, rounded):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(6000), rng.exponential(size=6000), np.eye(6000, 3)[::-1]])
    x[:3, 2:] = np.eye(3)
    y = x[:, 1] * rng.normal(1, 1, 6000)
    y, x = (y.round(), x.round()) if rounded else (y, x)
    model = mr.ZQR(y, x)
    expected = least_loss(y, x, np.ones(6000), tau) / 6000
    assert model.fit(tau).sigma == pytest.approx(expected, rel=1e-9)
    assert model.fit_process([tau - 0.01, tau]).results[tau].sigma == pytest.approx(
        expected, rel=1e-9
    )


def test_a_huge_outlier_or_level_costs_no_digits():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(101), rng.normal(size=101)])
    y = x[:, 1] + rng.normal(size=101)
    y[0] = 100
    expected = mr.ZQR(y, x).fit(0.5).params[:2]
    np.testing.assert_allclose(
        mr.ZQR(np.r_[1e15, y[1:]], x).fit(0.5).params[:2], expected, rtol=1e-12
    )
    np.testing.assert_allclose(
        mr.ZQR(y + 1e9, x).fit(0.5).params[:2] - [1e9, 0], expected, atol=1e-6
    )


def test_a_tie_between_solutions_is_broken_alike_in_any_row_order():
    y, x = np.arange(12.0), np.column_stack([np.ones(12), np.arange(12) % 2])
    for seed in range(5):
        order = np.random.default_rng(seed).permutation(12)
        result = mr.ZQR(y[order], x[order]).fit(0.5)
        assert result.params[:2].tolist() == [6, 1] and not result.unique


@pytest.mark.parametrize("preprocess", [False, True])
@pytest.mark.long
def test_the_start_does_not_change_the_vertex(preprocess, monkeypatch):
    """On ties, rare dummies, weights and extreme taus, with the same choice among equal fits."""
    monkeypatch.setattr(_dense, "_SMALL", 10 if preprocess else 1500)
    for seed in range(1000 + 150 * preprocess, 1150 + 150 * preprocess):
        y, x, weights, rng = problem(seed)
        tau = rng.choice([0.5, 0.25, 0.001, 0.999, 1e-6, rng.uniform()])
        fits = [mr.ZQR(y, x, weights=weights).fit(tau)]
        with monkeypatch.context() as patch:  # Pivots alone, from no basis.
            patch.setattr(_dense, "subgradient_steps", lambda xt, *_: np.zeros(len(xt)))
            patch.setattr(_start, "nearest_basis", lambda *_: None)
            fits.append(mr.ZQR(y, x, weights=weights).fit(tau))
        np.testing.assert_allclose(fits[0].params, fits[1].params, atol=1e-9)
        assert fits[0].unique == fits[1].unique or (fits[0].resid == 0).sum() > x.shape[1]


@pytest.mark.parametrize("tau", [0.002, 0.5, 0.9])
@pytest.mark.parametrize("kind", ["continuous", "ties", "rare dummies"])
@pytest.mark.long
def test_a_wide_design_equals_linprog(kind, tau):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 24))
    x = {"ties": x > 0, "rare dummies": x > 2.7}.get(kind, x) * 1.0
    x[:, 0] = 1
    y = x[:, 1] + (rng.integers(0, 4, 3000) if kind == "ties" else rng.standard_t(2, 3000))
    weights = rng.integers(1, 4, 3000) / 2
    fit = mr.ZQR(y, x, weights=weights).fit(tau)
    assert fit.sigma * weights.sum() == pytest.approx(least_loss(y, x, weights, tau), rel=1e-9)


@pytest.mark.parametrize("factors", ["a", "a + b", "a + b + c"])
@pytest.mark.long
def test_the_loss_with_absorbed_effects_equals_linprogs(factors):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        n = 240
        x = rng.normal(size=(2, n))
        x = [x, x.round(), (x > 1) * 1.0][seed % 3]
        noise = rng.integers(0, 3, n) if seed % 4 == 0 else rng.standard_t(2, n)
        levels = {"a": np.arange(n) % 40, "b": rng.integers(0, 9, n), "c": rng.integers(0, 3, n)}
        data = {"y": x[0] + noise + levels["a"] % 3, "u": x[0], "v": x[1]} | levels
        weights = rng.integers(1, 4, n) if seed % 5 == 0 else np.ones(n)
        tau = rng.choice([0.5, 0.25, 0.001, 0.999, rng.uniform()])
        fit = mr.zqr(f"y ~ u + v | {factors}", data, weights=weights).fit(tau)
        dummies = [np.eye(40)[levels[name]] for name in factors.split(" + ")]
        least = least_loss(data["y"], np.column_stack([*x, *dummies]), weights, tau)
        resid = fit.resid.to_numpy()
        assert weights @ (resid * (tau - (resid < 0))) == pytest.approx(least, rel=1e-8)


@pytest.mark.parametrize("factors", ["g", "g + t"])
@pytest.mark.parametrize("kind", ["continuous", "rounded", "all discrete"])
def test_pivots_that_are_tried_early_reach_the_same_fit(kind, factors, monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(6000, 2)), columns=["a", "b"])
    data = data.assign(g=np.arange(6000) // 6, t=np.arange(6000) % 6)
    data["y"] = data["a"] + np.sin(data["g"]) + rng.standard_t(2, 6000)
    data = data.round({"rounded": {"y": 1}, "all discrete": 0}.get(kind, {}))
    model = mr.zqr(f"y ~ a + b | {factors}", data)
    early = model.fit(0.5)
    monkeypatch.setattr(_grouped, "_MANY_ROWS", np.inf)
    np.testing.assert_allclose(early.resid, model.fit(0.5).resid, atol=1e-9)


def test_subgradient_steps_close_most_of_the_gap():
    """In a fit the simplex finishes their work, and would hide a fault."""
    rng = np.random.default_rng(0)
    x = np.linalg.qr(rng.normal(size=(2000, 10)))[0] * np.sqrt(2000)
    y = 0.3 * x.sum(axis=1) + rng.standard_t(3, 2000)
    weights = rng.uniform(0.5, 1.5, 2000)
    step = _start.subgradient_steps(x.T, y, weights, 0.3, np.zeros(10))
    before, after = (weights @ (resid * (0.3 - (resid < 0))) for resid in (y, y - x @ step))
    least = least_loss(y, x, weights, 0.3)
    assert after - least < 0.01 * (before - least)
