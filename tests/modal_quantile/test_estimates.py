"""The estimates and standard errors of `quantilemode`, against independent calculations."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, special, stats

import modereg as mr
from modereg.data._sample import Within
from modereg.modal_quantile import _problem, _solver
from modereg.numerics._designs import DenseDesign
from modereg.numerics._effects import Effects
from modereg.numerics._scale import fit_scale
from modereg.quantile.solver._dense import QuantileSolver
from modereg.quantile.solver._grouped import GroupedSolver

SKEWED = stats.gamma(5, loc=-2, scale=0.5)  # Its mode is zero.


def sample(n, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(0, 2, n), "d": rng.integers(0, 2, n)})
    data = data.assign(e=SKEWED.rvs(n, rng), g=rng.integers(0, 12, n))
    return data.assign(y=1 + data["x"] + data["d"] + (1 + data["x"] / 2) * data["e"])


def assert_near(fit, truth):
    """Within 3.5 standard errors, which chance exceeds once in 2,000 times."""
    assert (np.abs(fit.params - truth) < 3.5 * fit.bse).all()


def least_loss(y, x, taus, weights):
    n, k = x.shape
    costs = np.concatenate([np.zeros(k), weights * taus, weights * (1 - taus)])
    parts = sparse.hstack([x, sparse.eye(n), -sparse.eye(n)])
    bounds = [(None, None)] * k + [(0, None)] * (2 * n)
    return optimize.linprog(costs, A_eq=parts, b_eq=y, bounds=bounds).fun


@pytest.mark.parametrize("n", [150, 2500])
def test_both_solvers_take_a_tau_for_each_observation(n):
    data = sample(n)
    y, weights = data["y"].to_numpy(), np.random.default_rng(1).uniform(0.5, 1.5, n)
    x = np.column_stack([data["x"], np.eye(12)[data["g"]]])
    within = Within.of(x[:, :1], Effects([data["g"].to_numpy()]), weights, ["x"])
    whitened = np.linalg.qr(x)[0] * np.sqrt(n)
    solvers = [
        (QuantileSolver(whitened, weights), DenseDesign(whitened.T)),
        (GroupedSolver(within.design, weights), within.design),
    ]
    for slope in 1.5, -1.0:  # The second fit starts from the first.
        taus = special.expit(slope * (x[:, 0] - 1) + 0.1 * data["g"].to_numpy() - 1)
        best = least_loss(y, x, taus, weights)
        for solver, design in solvers:
            resid = y - design.times(solver.solve_varying(y, taus).coef)
            assert weights @ (resid * (taus - (resid < 0))) == pytest.approx(best, rel=1e-9)


def test_the_coefficients_are_the_regression_quantile_at_the_modes_rank():
    data = sample(1000)
    fit = mr.quantilemode("y ~ x + d", data).fit()
    np.testing.assert_allclose(fit.params[:3], mr.zqr("y ~ x + d", data).fit(fit.tau).params[:3])
    assert special.expit(fit.params["logit_tau"]) == pytest.approx(fit.tau)


def test_for_one_sample_it_is_the_corrected_kernel_mode():
    data = sample(5000)
    fit = mr.quantilemode("e ~ 1", data).fit(0.25)
    kernel = mr.kernelmode("e ~ 1", data).fit(0.25)
    error = kernel.bse.iloc[0]
    assert fit.params.iloc[0] == pytest.approx(kernel.params_corrected.iloc[0], abs=0.1 * error)
    assert fit.bse.iloc[0] == pytest.approx(error, rel=0.05)


def test_with_every_regressor_in_shape_it_is_the_kernel_estimator():
    data = sample(5000).eval("y = 1 + x + d + e")
    fit = mr.quantilemode("y ~ x + d", data, shape="x + d").fit()
    kernel = mr.kernelmode("y ~ x + d", data).fit()
    assert (np.abs(fit.params[:3] - kernel.params_corrected) < 0.5 * kernel.bse).all()
    np.testing.assert_allclose(fit.bse[:3], kernel.bse, rtol=0.15)


def test_a_large_sample_finds_the_mode_and_its_rank_from_a_pilot(monkeypatch):
    data = sample(30_000).eval("rare = index < 40")
    whole = mr.quantilemode("y ~ x + d + rare", data).fit()
    assert_near(whole, [1, 0, 1, 1, special.logit(SKEWED.cdf(0))])
    monkeypatch.setattr(_problem, "_PILOT_ROWS", 8000)
    piloted = mr.quantilemode("y ~ x + d + rare", data).fit()
    assert piloted.bandwidth == pytest.approx(whole.bandwidth, rel=0.05)
    assert (np.abs(piloted.params - whole.params) < 0.3 * whole.bse).all()
    np.testing.assert_allclose(
        piloted.bse.drop("rare[T.True]"), whole.bse.drop("rare[T.True]"), 0.1
    )


def test_the_log_link_gives_the_mode_of_the_response_and_not_of_its_log():
    rng = np.random.default_rng(0)
    x, days = rng.normal(size=8000), rng.uniform(1, 9, 8000)
    data = {"y": days * rng.lognormal(2 + x / 2, 1.2), "x": x, "days": days}
    fit = mr.quantilemode("y ~ x", data, "log", exposure="days").fit()
    assert_near(fit, [2 - 1.2**2, 0.5, special.logit(stats.norm.cdf(-1.2))])
    assert fit.bse["Intercept"] < 0.2
    expected = 3 * np.exp(fit.params["Intercept"] + fit.params["x"])
    assert fit.predict({"x": [1]}, exposure=[3]).item() == pytest.approx(expected)


def test_one_tiny_response_does_not_become_the_mode():
    data = sample(2000).assign(y=lambda data: np.exp(data["x"]) * (data["e"] + 2))
    usual = mr.quantilemode("y ~ x", data, "log").fit()
    data.loc[0, "y"] = 1e-12
    fit = mr.quantilemode("y ~ x", data, "log").fit()
    assert (np.abs(fit.params - usual.params) < 0.5 * usual.bse).all()


def test_shape_gives_the_rank_of_a_two_piece_normal():
    rng, data = np.random.default_rng(1), sample(20_000)
    rank = special.expit(-0.8 + 0.6 * data["x"])
    sides = np.where(rng.random(len(data)) < rank, -rank, 1 - rank)
    data["y"] = data["x"] + data["d"] + sides * np.abs(rng.normal(size=len(data)))
    fit = mr.quantilemode("y ~ x + d", data, shape="x").fit()
    assert fit.params.index[3:].tolist() == ["logit_tau", "logit_tau:x"]
    assert_near(fit, [0, 1, 1, -0.8, 0.6])
    assert fit.tau == pytest.approx(np.mean(fit.resid < 0), abs=3 / len(data))


def test_weights_undo_a_selection_on_the_response():
    data = sample(16_000)
    data = data[(data["e"] < 0) | (data.index % 2 == 0)]
    fit = mr.quantilemode("y ~ x + d", data, weights=1 + (data["e"] >= 0)).fit()
    assert_near(fit, [1, 1, 1, special.logit(SKEWED.cdf(0))])


def test_integer_weights_give_nearly_the_estimates_of_repeated_rows():
    data = sample(2000).assign(w=lambda data: 1 + data["g"] % 3)
    weighted = mr.quantilemode("y ~ x + d", data, weights="w").fit(0.7)
    repeated = mr.quantilemode("y ~ x + d", data.loc[data.index.repeat(data["w"])]).fit(0.7)
    assert (np.abs(weighted.params - repeated.params) < 0.2 * weighted.bse).all()


def test_the_standard_errors_are_those_of_the_asymptotic_formula():
    """With a constant scale, the slopes' are a quantile's, and the intercept's a kernel's."""
    n, h = 40_000, 0.3
    x, e = np.random.default_rng(0).normal(size=(2, n))
    fit = mr.quantilemode("y ~ x", {"y": x + e, "x": x}).fit(h)
    density = stats.norm.pdf(0)
    z = np.linspace(-9, 9, 2001)
    roughness = np.trapezoid((z * (z**2 - 5) * stats.norm.pdf(z) / 2) ** 2, z)
    intercept = np.sqrt(density * roughness / (n * h**3)) / (density / (1 + h**2) ** 1.5)
    rank = np.hypot(intercept * density, 0.5 / np.sqrt(n)) / 0.25
    np.testing.assert_allclose(fit.bse, [intercept, 0.5 / density / np.sqrt(n), rank], rtol=0.2)


@pytest.mark.parametrize("formula, shape", [("y ~ x + d", "d"), ("y ~ x + d | g", "1")])
@pytest.mark.long
@pytest.mark.filterwarnings("ignore::modereg.ModeregWarning")  # Some of 200 samples warn by chance.
def test_the_standard_errors_and_the_test_agree_with_repeated_samples(formula, shape):
    fits = [mr.quantilemode(formula, sample(1500, seed), shape=shape).fit() for seed in range(200)]
    errors = np.median([fit.bse for fit in fits], axis=0)
    np.testing.assert_allclose(errors, np.std([fit.params for fit in fits], axis=0), rtol=0.2)
    statistics = [fit.test_mode().statistic / fit.test_mode().df for fit in fits]
    assert 0.7 < np.mean(statistics) < 1.3


def test_the_bootstrap_refits_whole_clusters_with_their_weights():
    """A refit by hand would also estimate the scales again, so the two differ a little."""
    data = sample(6000).assign(w=lambda data: 1 + data["d"])

    def fit(data, **options):
        return mr.quantilemode("y ~ x + d", data, weights="w").fit(0.6, **options)

    drawn = fit(data, cov_type="bootstrap", cov_kwds={"groups": "g", "nrep": 4, "seed": 3})
    rng, members = np.random.default_rng(3), [own for _, own in data.groupby("g", sort=False)]
    samples = (pd.concat([members[j] for j in rng.integers(12, size=12)]) for _ in range(4))
    expected = np.std([fit(own).params for own in samples], axis=0, ddof=1)
    np.testing.assert_allclose(drawn.bse, expected, rtol=0.15)


def test_the_bootstrap_agrees_with_the_sandwich():
    model = mr.quantilemode("y ~ x + d", sample(3000))
    drawn = model.fit(cov_type="bootstrap", cov_kwds={"nrep": 60})
    np.testing.assert_allclose(drawn.bse, model.fit().bse, rtol=0.35)


def test_an_iteration_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr(_solver, "_MOST_STEPS", 1)
    data = sample(20_000)
    data["y"] = data["y"].mask(data["d"] == 1, 3 - data["e"])
    with pytest.warns(mr.ConvergenceWarning, match="rank did not converge"):
        assert not mr.quantilemode("y ~ x * d", data, shape="d").fit().converged


@pytest.mark.parametrize("scale", [lambda x: np.exp(0.4 * x), lambda x: 3 + x, np.ones_like])
def test_the_working_scale_follows_a_linear_and_a_multiplicative_one(scale):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 10_000)
    design = DenseDesign(np.array([np.ones(len(x)), x]))
    fitted = fit_scale(scale(x) * rng.standard_t(3, len(x)), design, np.ones(len(x)))(design)
    assert np.log(fitted / scale(x)).std() < 0.06


def test_the_jacobian_does_not_depend_on_the_working_scale():
    """It is exp(-r) for the residuals of log y, and not for the scaled residuals."""
    resid, ones = np.linspace(-1, 1, 50), np.ones((50, 1))
    problem = _problem.Problem(resid, ones, ones, ones[:, 0], True, np.eye(1))
    smoothing = _solver.Smoothing(np.tile([0.5, 2.0], 25), deviation=1.0, bandwidth=0.5)
    shares = _solver.Peak(problem, resid, smoothing).kernel.shares
    np.testing.assert_allclose(shares, np.exp(-resid) / np.exp(-resid).sum())


def test_the_working_scale_is_constant_if_chance_explains_its_variation():
    rng, n = np.random.default_rng(0), 300
    design = DenseDesign(np.linalg.qr(np.c_[np.ones(n), rng.normal(size=(n, 5))])[0].T * n**0.5)
    scales = [fit_scale(rng.normal(size=n), design, np.ones(n))(design) for _ in range(20)]
    assert np.mean([np.ptp(scale) == 0 for scale in scales]) > 0.3


@pytest.mark.parametrize("sign", [1, -1])
def test_few_observations_on_the_thinner_side_of_each_group_warn(sign):
    """There are too few groups for the other rule, on groups per observation in a group."""
    data = sample(480).assign(g=np.arange(480) // 12).eval(f"y = {sign} * (x + e)")
    with pytest.warns(mr.InferenceWarning, match="observations for each fixed effect"):
        mr.quantilemode("y ~ x | g", data).fit()


def test_each_group_has_the_standard_error_of_its_own_scale():
    """Ten times the dispersion gives ten times the error."""
    data = sample(4000).eval("y = (1 + 9 * d) * e")
    cov = np.asarray(mr.quantilemode("y ~ d", data).fit().cov_params())
    assert np.sqrt(cov[:2, :2].sum() / cov[0, 0]) == pytest.approx(10, rel=0.25)
