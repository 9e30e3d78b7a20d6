"""Bayesian quantile regression, against quadrature, statsmodels and zqr."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime

import modereg as mr
from modereg._errors import NotAvailableError

from ..contract.cases import complete_data

DATA = complete_data(600)
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}
QUIET = pytest.mark.filterwarnings("ignore::modereg.ModeregWarning")
RAW = pytest.mark.filterwarnings("ignore:The posterior is not calibrated")


def laplace(tau):
    """SciPy's asymmetric Laplace distribution, with the density tau (1 - tau) exp(-rho(u))."""
    return stats.laplace_asymmetric(np.sqrt(tau / (1 - tau)), scale=(tau * (1 - tau)) ** -0.5)


def choices(n, tau, seed=0, spread=None):
    rng = np.random.default_rng(seed)
    x, v = rng.uniform(0, 2, n), rng.normal(0, 2, n)
    u = laplace(tau).rvs(n, rng) if spread is None else spread(x) * rng.logistic(size=n)
    return pd.DataFrame({"y": (x + v + u > 1) * 1, "x": x, "v": v, "g": np.arange(n) // 10})


def assert_matches_quadrature(fit, log_posterior, names):
    """The means agree within four Monte Carlo errors, and so do the standard deviations."""
    draws = fit.draws[names]
    axes = [np.linspace(-7, 7, 70) * draws[name].std() + draws[name].mean() for name in names]
    grid = np.array(np.meshgrid(*axes)).reshape(len(names), -1).T
    masses = special.softmax(log_posterior(grid))
    mean = masses @ grid
    sd = np.sqrt(masses @ (grid - mean) ** 2)
    error = 4 / np.sqrt(fit.ess[names].min())
    np.testing.assert_allclose((draws.mean() - mean) / sd, 0, atol=error)
    np.testing.assert_allclose(draws.std(), sd, rtol=error)


@RAW
@pytest.mark.parametrize("tau", [0.2, 0.5])
def test_the_raw_posterior_is_that_of_the_laplace_likelihood(tau):
    data = DATA[:80]
    fit = mr.bayesqr("y ~ x", data, {"x": (0, 0.2)}, calibrate=False).fit(tau, 4000)

    def log_posterior(b):
        """With a flat prior on its log, sigma integrates out."""
        resid = data["y"].to_numpy() - b[:, :1] - b[:, 1:] * data["x"].to_numpy()
        return -80 * np.log(np.vecdot(resid, tau - (resid < 0))) - (b[:, 1] / 0.2) ** 2 / 2

    assert_matches_quadrature(fit, log_posterior, ["Intercept", "x"])
    resid = data["y"].to_numpy() - fit.draws.to_numpy()[:, :2] @ fit.model.exog.T
    assert fit.sigma == pytest.approx(np.vecdot(resid, tau - (resid < 0)).mean() / 79, rel=0.005)


@RAW
@pytest.mark.filterwarnings("ignore:This warning, and any option")
def test_an_estimated_tau_has_a_uniform_prior():
    y = laplace(0.35).rvs(40, np.random.default_rng(0))
    fit = mr.bayesqr("y ~ 1", {"y": y}, "flat", calibrate=False).fit(draws=4000)

    def log_posterior(grid):
        resid, tau = y - grid[:, :1], grid[:, 1:].clip(1e-9, 1 - 1e-9)
        return 40 * np.log(tau[:, 0] * (1 - tau[:, 0]) / np.vecdot(resid, tau - (resid < 0)))

    assert_matches_quadrature(fit, log_posterior, ["Intercept", "tau"])
    assert fit.tau == fit.params["tau"]


@pytest.mark.parametrize("tau", [0.25, 0.7])
def test_the_binary_posterior_is_that_of_the_choice_probabilities(tau):
    data = choices(60, tau)
    fit = mr.bayesqr("y ~ v", data, (0, 2), binary=True).fit(tau, 4000)

    def log_posterior(b):
        zero = laplace(tau).cdf(-b @ fit.model.exog.T)
        return np.log(np.where(data["y"], 1 - zero, zero)).sum(axis=1) - np.vecdot(b, b) / 8

    assert_matches_quadrature(fit, log_posterior, ["Intercept", "v"])


@pytest.mark.parametrize(
    ("tau", "model", "options"),
    [(0.15, {}, {}), (None, {}, {}), (0.6, {"weights": "w", "offset": "z"}, CLUSTERED)],
)
def test_the_calibrated_posterior_has_the_intervals_of_zqr(tau, model, options):
    fit = mr.bayesqr("y ~ x + v", DATA, **model).fit(tau, 2000, **options)
    exact = mr.zqr("y ~ x + v", DATA, **model).fit(tau, **options)
    np.testing.assert_allclose((fit.params - exact.params) / exact.bse, 0, atol=0.15)
    widths = np.diff(fit.conf_int()) / np.diff(exact.conf_int())
    np.testing.assert_allclose(widths[:3], 1, atol=0.1)


def test_few_clusters_widen_the_posterior_as_a_t_distribution_would():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": DATA["school"] % 12}}
    fit, exact = (f("y ~ x", DATA).fit(0.5, **options) for f in (mr.bayesqr, mr.zqr))
    expected = exact.bse * stats.t.ppf(0.975, exact.df_effective) / 1.96
    np.testing.assert_allclose(fit.bse, expected, rtol=0.06)


def test_an_informative_prior_is_weighed_against_the_calibrated_likelihood():
    exact = mr.zqr("y ~ x", DATA).fit(0.5)
    estimate, error = exact.params["x"], exact.bse["x"]
    fit = mr.bayesqr("y ~ x", DATA, {"x": (estimate + 2 * error, error)}).fit(0.5)
    assert fit.params["x"] == pytest.approx(estimate + error, abs=0.15 * error)
    assert fit.bse["x"] == pytest.approx(error / np.sqrt(2), rel=0.12)


@pytest.mark.parametrize("unit", [2.0**-30, 2.0**30])
def test_the_posterior_follows_the_units_of_the_response(unit):
    fit, scaled = (mr.bayesqr("y ~ x", d).fit(0.3) for d in (DATA, DATA.eval("y = y * @unit")))
    np.testing.assert_allclose(scaled.conf_int() / unit, fit.conf_int(), rtol=1e-6)


def test_a_far_tail_and_a_raw_posterior_warn():
    with pytest.warns(mr.InferenceWarning, match="beyond the"):
        mr.bayesqr("y ~ x", DATA).fit(0.005)
    with pytest.warns(mr.InferenceWarning, match="not calibrated"):
        mr.bayesqr("y ~ x", DATA).fit(0.5, calibrate=False)
    with pytest.raises(ValueError, match="need a calibrated posterior"):
        mr.bayesqr("y ~ x", DATA, weights="w").fit(0.5, calibrate=False)


def test_a_weighted_binary_posterior_has_the_sandwich_covariance():
    data = choices(3000, 0.4).assign(w=lambda d: 1 + 4 * (d["g"] % 3 == 0))
    fit = mr.bayesqr("y ~ x + v", data, binary=True, weights="w").fit(0.4)

    def logs(b):
        zero = laplace(0.4).cdf(-fit.model.exog @ b)
        return data["w"].to_numpy() * np.log(np.where(data["y"], 1 - zero, zero))

    best = optimize.minimize(lambda b: -logs(b).sum(), fit.params, method="Nelder-Mead").x
    scores = approx_fprime(best, logs, centered=True)
    bread = np.linalg.inv(scores.T / data["w"].to_numpy() @ scores)
    errors = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    np.testing.assert_allclose((fit.params - best) / errors, 0, atol=0.15)
    np.testing.assert_allclose(fit.bse, errors, rtol=0.08)


def test_the_mode_choice_ratios_are_those_of_aristodemou_and_yus_table_3():
    trips = mr.datasets.load_mode_choice(standardize=True)
    formula = "auto ~ standardize(cars, ddof=1) + dovtt + divtt + dcost"
    draws = mr.bayesqr(formula, trips, (0, 10), binary=True).fit(draws=4000).draws
    ratios = draws.div(draws["dcost"], axis=0).mean()
    np.testing.assert_allclose(ratios, [4.825, 3.375, 1.018, 0.282, 1], rtol=0.01, atol=0.01)


def test_probabilities_and_their_effects_come_from_the_draws():
    data = choices(400, 0.3)
    fit = mr.bayesqr("y ~ x + v", data, binary=True).fit(0.3)
    latent = fit.model.exog @ fit.draws.to_numpy().T
    frame = fit.get_prediction(data[:3]).summary_frame()
    expected = np.quantile(laplace(0.3).sf(-latent[:3]), [0.025, 0.975], axis=1).T
    np.testing.assert_allclose(frame[["ci_lower", "ci_upper"]], expected, atol=0.002)
    slopes = laplace(0.3).pdf(-latent).mean(axis=0) * fit.draws["v"]
    ends = fit.average_effects("v")[["lower", "upper"]].iloc[0]
    np.testing.assert_allclose(ends, slopes.quantile([0.025, 0.975]), atol=0.15 * slopes.std())
    np.testing.assert_allclose(fit.predict(which="latent"), latent.mean(axis=1), atol=1e-9)
    np.testing.assert_array_equal(fit.predict(which="class"), fit.predict() > 0.7)


def test_under_separation_the_prior_decides_and_the_fit_says_so():
    data = choices(300, 0.5).assign(rare=lambda d: d["y"] * (d["g"] < 2))
    estimates = []
    for sd in (5, 50):
        with pytest.warns(mr.InferenceWarning, match="separated: a combination of 'rare' pred"):
            fit = mr.bayesqr("y ~ v + rare", data, {"rare": (0, sd)}, binary=True).fit()
        estimates.append(fit.params["rare"])
    # Far from zero the likelihood is flat, so the posterior is the prior's upper half.
    assert estimates[0] < 10
    assert estimates[1] == pytest.approx(50 * np.sqrt(2 / np.pi), rel=0.15)
    with pytest.raises(mr.FitError, match="separated"):
        mr.bayesqr("y ~ v + rare", data, "flat", binary=True).fit()


@pytest.mark.parametrize("labels", [(0, 1), (3.5, 7), ("no", "yes"), (False, True)])
def test_a_two_valued_response_needs_binary(labels):
    data = DATA.assign(choice=np.take(labels, DATA["choice"]))
    with pytest.raises(mr.DataError, match="pass binary=True"):
        mr.bayesqr("choice ~ x", data)


def test_the_boundary_test_warns_of_heteroskedasticity():
    data = choices(6000, 0.25, spread=lambda x: 0.3 + 0.7 * x)
    with pytest.warns(mr.InferenceWarning, match="boundary test rejects"):
        fit = mr.bayesqr("y ~ x + v", data, binary=True).fit(0.25, 200, 100)
    assert fit.test_boundary().pvalue < 0.01


@QUIET
@pytest.mark.long
def test_the_boundary_test_is_chi_squared_under_the_model():
    def statistic(seed):
        data = choices(800, 0.3, seed)
        fit = mr.BayesQR(data["y"], data[["x", "v"]].assign(one=1), binary=True).fit(0.3, 20, 20)
        return fit.test_boundary().pvalue

    assert stats.kstest([statistic(seed) for seed in range(100)], "uniform").pvalue > 0.01


def test_copies_within_clusters_leave_the_boundary_tests_scale():
    data = choices(1500, 0.3).assign(row=np.arange(1500))
    model = mr.bayesqr("y ~ x + v", pd.concat([data] * 3, ignore_index=True), binary=True)
    with warnings.catch_warnings(action="ignore", category=mr.InferenceWarning):
        naive = model.fit(0.3, 200).test_boundary()
    test = model.fit(0.3, 200, cov_type="cluster", cov_kwds={"groups": "row"}).test_boundary()
    assert test.pvalue == pytest.approx(stats.chi2.sf(naive.statistic / 3, 2), abs=0.05)


@pytest.mark.parametrize(("response", "binary"), [("y", False), ("choice", True)])
def test_selection_keeps_the_regressors_that_matter(response, binary):
    fit = mr.bayesqr(f"{response} ~ x + v + w", DATA, binary=binary, select=True).fit(0.5)
    assert fit.inclusion_probabilities["w"] < 0.3
    assert fit.inclusion_probabilities[["x", "v"]].min() > 0.99


@QUIET
@pytest.mark.parametrize("slope", [0.0, 0.3, 0.45])
def test_an_inclusion_probability_is_near_that_of_the_exact_bayes_factor(slope):
    rng, errors = np.random.default_rng(0), laplace(0.3)
    x = rng.normal(size=300)
    y = 0.3 + slope * x + errors.rvs(300, rng) > 0
    prior = {"Intercept": (0, 2), "x": (0, 1)}
    fit = mr.bayesqr("y ~ x", {"x": x, "y": y}, binary=True, select=True, prior=prior).fit(0.3)

    grid, step = np.linspace(-2, 2, 41, retstep=True)
    index = grid[:, None, None] + grid[:, None] * x
    log_likelihood = np.where(y, errors.logsf(-index), errors.logcdf(-index)).sum(axis=-1)
    by_slope = special.logsumexp(log_likelihood + stats.norm(0, 2).logpdf(grid)[:, None], axis=0)
    log_factor = special.logsumexp(by_slope + stats.norm.logpdf(grid), b=step) - by_slope[20]
    # Beyond this Monte Carlo error, a fit warns.
    assert fit.inclusion_probabilities["x"] == pytest.approx(special.expit(log_factor), abs=0.05)


def test_a_process_has_separate_posteriors():
    model = mr.bayesqr("y ~ x", DATA)
    process = model.fit_process([0.25, 0.75], 200)
    alone = model.fit(0.75, 200)
    np.testing.assert_allclose(process.conf_int(0.1).loc[0.75], np.ravel(alone.conf_int(0.1)))
    assert "0.25" in str(process.summary())
    assert process.plot().axes
    for refused in (
        process.test_equal,
        process.test_symmetry,
        process.cov_params,
        lambda: process.conf_int(uniform=True),
        lambda: process.nlcom(lambda b: b),
    ):
        with pytest.raises(NotAvailableError, match="zqr or binaryqr"):
            refused()


def test_arviz_gets_the_binary_log_likelihood():
    data = choices(50, 0.3)
    fit = mr.bayesqr("y ~ v", data, binary=True).fit(0.3, 200)
    zero = laplace(0.3).cdf(-fit.draws.to_numpy() @ fit.model.exog.T)
    found = fit.to_arviz().log_likelihood["y"].to_numpy().reshape(-1, 50)
    np.testing.assert_allclose(found, np.log(np.where(data["y"], 1 - zero, zero)))


def test_the_errors_and_bands_of_probabilities_are_those_of_the_draws():
    data = choices(80, 0.3)
    fit = mr.bayesqr("y ~ v", data, binary=True).fit(0.3)
    ends = data["v"].agg(["min", "max"]).to_numpy()
    draws = laplace(0.3).sf(-fit.draws.to_numpy() @ np.array([[1, 1], ends]))
    np.testing.assert_allclose(fit.get_prediction({"v": ends}).se, draws.std(axis=0, ddof=1))
    band = fit.plot_effect("v", rows=None).axes[0].collections[0].get_paths()[0].vertices
    found = [band[band[:, 0] == end, 1] for end in ends]
    expected = np.quantile(draws, [0.025, 0.975], axis=0).T
    np.testing.assert_allclose([(own.min(), own.max()) for own in found], expected, rtol=1e-6)


def test_a_binary_fit_warns_of_too_few_clusters():
    data = choices(600, 0.5).eval("g = g % 5")
    with pytest.warns(mr.InferenceWarning, match="few clusters"):
        mr.bayesqr("y ~ v", data, binary=True).fit(cov_type="cluster", cov_kwds={"groups": "g"})


@QUIET
def test_few_clusters_widen_a_binary_posterior():
    """With only an intercept, the fit is a function of the share of ones."""
    data = choices(3000, 0.5).eval("g = g % 4")
    model = mr.bayesqr("y ~ 1", data, "flat", binary=True)
    fit = model.fit(0.3, cov_type="cluster", cov_kwds={"groups": "g"})
    shares = data.groupby("g")["y"].mean()
    error = shares.sem() / laplace(0.3).pdf(laplace(0.3).isf(shares.mean()))
    assert fit.bse["Intercept"] == pytest.approx(error * stats.t.ppf(0.975, 3) / 1.96, rel=0.08)


@QUIET
def test_rows_of_negligible_weight_leave_the_boundary_test():
    good = choices(2000, 0.3).assign(w=1.0)
    bad = choices(2000, 0.3, seed=1).assign(y=lambda d: (d["x"] > 1) * 1, w=1e-9)
    alone, both = (
        mr.bayesqr("y ~ x + v", d, "flat", binary=True, weights="w").fit(0.3, 100).test_boundary()
        for d in (good, pd.concat([good, bad], ignore_index=True))
    )
    assert both.statistic == pytest.approx(alone.statistic, rel=1e-3)


def test_a_binary_cluster_bootstrap_agrees_with_the_share_of_ones():
    data = choices(2000, 0.5).assign(w=lambda d: 1 + 4 * (d["g"] % 3 == 0))
    options = {"cov_type": "bootstrap", "cov_kwds": {"groups": "g", "nrep": 400}}
    fit = mr.bayesqr("y ~ 1", data, binary=True, weights="w").fit(0.3, **options)
    share = np.average(data["y"], weights=data["w"])
    totals = (data["w"] * (data["y"] - share)).groupby(data["g"]).sum() / data["w"].sum()
    error = np.linalg.norm(totals) / laplace(0.3).pdf(laplace(0.3).isf(share))
    assert fit.bse["Intercept"] == pytest.approx(error, rel=0.12)


@RAW
def test_an_offset_is_subtracted_from_the_response():
    fit = mr.bayesqr("y ~ x", DATA, offset="z", calibrate=False).fit(0.3)
    moved = mr.bayesqr("y ~ x", DATA.eval("y = y - z"), calibrate=False).fit(0.3)
    np.testing.assert_allclose(fit.conf_int(), moved.conf_int(), rtol=1e-6)


def test_a_remote_value_of_a_regressor_warns_in_the_binary_model():
    """That one observation would decide the sign of the coefficient."""
    data = choices(500, 0.5)
    data["code"] = np.append(9999, np.random.default_rng(0).normal(size=499))
    with pytest.warns(mr.InferenceWarning, match="leverage one|extreme value"):
        mr.bayesqr("y ~ x + v + code", data, binary=True).fit(0.5, 300)
