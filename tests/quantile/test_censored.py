"""Quantiles of a right-censored response."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import modereg as mr
from modereg.inference.sampling._serial import Serial
from modereg.quantile.solver._batched import BatchSolver
from modereg.quantile.solver._dense import QuantileSolver

QUICK = {"cov_type": "bootstrap", "cov_kwds": {"nrep": 20}}


def simulate(n=300, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(0, 2, n), "g": rng.choice(list("abc"), n)})
    time = 1 + data["x"] + (1 + 0.3 * data["x"]) * rng.normal(size=n)
    end = rng.uniform(0, 7, n)
    return data.assign(y=np.minimum(time, end), seen=time <= end, w=rng.integers(1, 4, n))


def by_linear_programs(data, steps):
    """Peng and Huang's steps, each solved by SciPy, with its dual for the shares still at risk."""
    x = np.column_stack([np.ones(len(data)), data["x"]])
    y, w, seen = (data[name].to_numpy() for name in ("y", "w", "seen"))
    at_risk = np.ones(len(y))
    hazard = np.zeros(2)
    for step in range(steps):
        hazard += (w * at_risk) @ x * 0.01 / (1 - 0.01 * step)
        # The dual: shares below the fit that meet the hazard, and have the least responses.
        found = optimize.linprog((w * y)[seen], A_eq=(x.T * w)[:, seen], b_eq=hazard, bounds=(0, 1))
        beta = found.eqlin.marginals
        at_risk = 1.0 * (y >= x @ beta)
        at_risk[seen] = 1 - found.x
    return beta


def test_each_step_is_the_optimum_of_its_linear_program():
    data = simulate()
    fit = mr.zqr("y ~ x", data, event="seen", weights="w").fit(0.4, **QUICK)
    np.testing.assert_allclose(fit.params, by_linear_programs(data, 40), rtol=1e-7)


@pytest.mark.parametrize("tau", [0.004, 0.25, 0.537])
@pytest.mark.filterwarnings("ignore:.*observations lie beyond the quantile")
def test_without_censoring_it_is_the_ordinary_quantile(tau):
    data = simulate().assign(seen=1)
    fit = mr.zqr("y ~ x + g", data, event="seen").fit(tau, **QUICK)
    np.testing.assert_allclose(fit.params, mr.zqr("y ~ x + g", data).fit(tau).params[:-1])


def test_one_sample_gives_kaplan_and_meiers_quantiles():
    data = simulate(2000)
    curve = stats.ecdf(stats.CensoredData.right_censored(data["y"], ~data["seen"])).cdf
    process = mr.zqr("y ~ 1", data, censored=~data["seen"]).fit_process([0.2, 0.5, 0.8], **QUICK)
    np.testing.assert_allclose(
        curve.evaluate(process.params["Intercept"]), process.taus, atol=0.004
    )
    observed, fitted = process.plot_survival().axes[0].lines
    np.testing.assert_allclose(observed.get_ydata()[1:], 1 - curve.evaluate(np.sort(data["y"])))
    np.testing.assert_allclose(
        fitted.get_ydata(), 1 - curve.evaluate(fitted.get_xdata()), atol=0.012
    )


@pytest.mark.parametrize("formula", ["y ~ g", "y ~ 0 + g", "y ~ g * late"])
@pytest.mark.parametrize("tau", [0.03, 0.4])
def test_with_only_dummies_it_is_kaplan_and_meiers_in_each_group(formula, tau):
    data = simulate(900).assign(late=lambda d: (d["x"] > 1) & ("late" in formula))
    early = data[:600].query("g == 'b'").assign(y=-9.0, seen=False)  # Before the first event.
    data = pd.concat([data, early, early.assign(y=np.linspace(-8, 1, len(early)))])
    fit = mr.zqr(formula, data, event="seen").fit(tau, **QUICK)
    for _, group in data.groupby(["g", "late"]):
        curve = stats.ecdf(stats.CensoredData.right_censored(group["y"], ~group["seen"])).cdf
        expected = curve.quantiles[np.searchsorted(curve.probabilities, tau + 1e-12)]
        assert fit.predict(group[:1]).item() == pytest.approx(expected)


def test_censoring_before_the_first_event_changes_nothing():
    data = simulate()
    early = simulate(3000, seed=1).assign(y=lambda d: d["x"] - 20, seen=False)
    fits = [
        mr.zqr("y ~ x", rows, event="seen").fit(0.1, **QUICK)
        for rows in (data, pd.concat([data, early]))
    ]
    np.testing.assert_allclose(fits[1].params, fits[0].params)


def test_a_low_quantile_under_heavy_censoring_has_no_bias():
    """About 6% of the observations are events."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 20_000)
    life, age = 5 * np.exp(0.1 * x) * rng.weibull(6, 20_000), rng.exponential(1.5, 20_000)
    data = {"y": np.log(np.minimum(life, age)), "x": x}
    fit = mr.zqr("y ~ x", data, event=life <= age).fit(0.05, **QUICK)
    truth = [np.log(5 * stats.weibull_min(6).ppf(0.05)), 0.1]
    assert (np.abs(fit.params - truth) < 3 * fit.bse).all() and fit.bse.max() < 0.03


def test_tied_durations_warn_and_never_get_a_standard_error_of_zero():
    rng = np.random.default_rng(1)
    b = rng.integers(0, 2, 4000)
    life = np.ceil(rng.exponential(2.3, 4000) * (1 + 0.55 * b))
    end = np.ceil(rng.exponential(11.5, 4000))
    with pytest.warns(mr.InferenceWarning) as caught:
        fit = mr.zqr("y ~ b", {"y": np.minimum(life, end), "b": b}, event=life <= end).fit(0.5)
    assert "unreliable with such ties" in " ".join(str(own.message) for own in caught)
    assert fit.bse.isna().all() and "tied durations" in str(fit.summary())


@pytest.mark.parametrize(
    ("fit", "advice"),
    [
        (lambda *given, **flags: mr.zqr(*given, **flags).fit(0.3, **QUICK), "at tau = 0.7"),
        (lambda *given, **flags: mr.gammamode(*given, **flags).fit(), "pass upper="),
    ],
)
def test_flags_that_all_lie_at_the_minimum_suggest_left_censoring(fit, advice):
    data = simulate().assign(y=lambda d: d["y"].clip(lower=1))
    with pytest.warns(mr.InferenceWarning, match=f"suggests left censoring.*{advice}"):
        fit("y ~ x", data, censored=data["y"] == 1)


def test_a_family_has_its_survival_curve_beside_kaplan_and_meiers():
    data = simulate().assign(y=lambda d: np.exp(d["y"] / 3))
    fit = mr.gammamode("y ~ x", data, event="seen").fit()
    lines = fit.plot_survival(by="g").axes[0].lines
    assert lines[3].get_label() == "fitted, g = b"
    times, heights = lines[3].get_data()
    law = fit.get_distribution(data.query("g == 'b'"))
    np.testing.assert_allclose(heights, law.sf(times[:, None]).mean(axis=1))


def test_clusters_share_their_weights_and_lags_have_bartletts():
    data = simulate(100)
    copies = data.loc[data.index.repeat(3)].reset_index(names="row")
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "row", "use_correction": False}}
    clustered = mr.zqr("y ~ x", copies, event="seen").fit(0.3, **options)
    plain = mr.zqr("y ~ x", data, event="seen")
    np.testing.assert_allclose(clustered.bse, plain.fit(0.3).bse, rtol=1e-6)
    bartlett = Serial(100, corrects=False, lag_weights=np.array([1, 0.75, 0.5, 0.25]))
    factors = bartlett.multipliers(np.random.default_rng(0), 4000)
    covariances = [np.diag(np.cov(factors.T), lag).mean() for lag in range(5)]
    np.testing.assert_allclose(covariances, [1, 0.75, 0.5, 0.25, 0], atol=0.03)


def test_any_covariance_type_takes_a_number_of_resamples():
    options = {"groups": np.arange(300) % 40, "nrep": 30}
    fit = mr.zqr("y ~ x", simulate(), event="seen").fit(0.3, cov_type="cluster", cov_kwds=options)
    assert "Standard errors are from 30 bootstrap samples." in fit.notes


def test_a_tau_beyond_the_data_gives_the_highest_that_they_identify():
    data = simulate().assign(seen=lambda d: d["y"] < 2.5).assign(y=lambda d: d["y"].clip(upper=2.5))
    model = mr.zqr("y ~ 1", data, event="seen")
    highest = (np.ceil(100 * data["seen"].mean()) - 1) / 100  # The last point of the grid below.
    with pytest.raises(mr.FitError, match=f"highest that they identify is {highest}"):
        model.fit(0.9)
    assert highest - 0.1 < model.fit_process(**QUICK).taus.max() < highest


def test_a_quantile_that_most_rows_reach_only_after_the_study_ends_warns():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=3000)})
    time = data["x"] + 2 * rng.normal(size=3000)
    data = data.assign(y=time.clip(upper=-0.4), seen=time < -0.4)
    with pytest.warns(
        mr.InferenceWarning, match="For 6.% of the observations"
    ):  # P(x > -0.4) is 0.66.
        mr.zqr("y ~ x", data, event="seen").fit(0.5, **QUICK)


@pytest.mark.parametrize(
    ("options", "tau", "message"),
    [
        ({"event": "w"}, 0.5, "'w' must be 0/1"),
        ({"event": "seen", "censored": "seen"}, 0.5, "only one of"),
        ({"event": "seen"}, None, "pass a tau"),
        ({"event": "unless_a"}, 0.5, "level 'a' of 'g' is censored"),
        ({"event": "never"}, 0.5, "Every observation is censored"),
    ],
)
def test_bad_requests_are_named(options, tau, message):
    data = simulate().assign(unless_a=lambda d: d["g"] != "a", never=0)
    with pytest.raises(ValueError, match=message):
        mr.zqr("y ~ x + g", data, **options).fit(tau)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("size", [30, 10**6])  # Too few near rows, and all of them.
def test_a_batch_reaches_each_problems_least_loss(tied, size):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(600), rng.normal(size=(600, 3))])
    y = x.sum(axis=1) + rng.standard_t(3, 600)
    x, y = (np.round(x), np.round(y)) if tied else (x, y)
    weights = rng.poisson(1, (12, 600)).astype(float)
    taus = np.linspace(0.2, 0.8, 12)
    start = QuantileSolver(x, None).solve(y, 0.5)
    bases = np.tile(start.basis, (12, 1))
    solver = BatchSolver(x, y, start.coef)
    found = solver.solve(weights, taus, np.zeros((12, 4)), bases, start.coef, size)
    assert found.solved.all()
    for w, tau, coef in zip(weights, taus, found.coef):
        best = optimize.linprog(-y, A_eq=x.T, b_eq=np.zeros(4), bounds=np.outer(w, [tau - 1, tau]))
        resid = y - x @ coef
        assert w @ (resid * (tau - (resid < 0))) == pytest.approx(-best.fun, rel=1e-10)
