"""Credible intervals under skew, a varying spread and small groups."""

import numpy as np
import pytest
from scipy import stats

import modereg as mr

QUICK = {"draws": 300, "burn": 150}
METHODS = ["window", "empirical"]


def skewed_sample():
    x = np.random.default_rng(0).normal(size=1500)
    errors = np.random.default_rng(1).permutation(stats.chi2(4).ppf((np.arange(1500) + 0.5) / 1500))
    return {"x": x, "y": x + errors - 2, "wide": (errors - 2) * np.exp(0.4 * x)}


skewed = pytest.fixture(skewed_sample, scope="module", name="skewed")


@pytest.mark.parametrize("method", METHODS)
def test_the_posterior_has_the_moments_of_the_corrected_kernel_fit(skewed, method):
    kernel = mr.kernelmode("y ~ x", skewed).fit()
    fit = mr.bayesmode("y ~ x", skewed, method).fit(**QUICK)
    assert (abs(fit.params - kernel.params_corrected) < 0.25 * kernel.bse).all()
    np.testing.assert_allclose(fit.bse, kernel.bse, rtol=0.15)
    assert fit.conf_int().loc["Intercept"].prod() < 0


def test_the_raw_empirical_posterior_misses_under_skew(skewed):
    raw = mr.bayesmode("y ~ x", skewed, "empirical", calibrate=False).fit(**QUICK)
    assert raw.conf_int().loc["Intercept", 0] > 0 and "not calibrated" in str(raw.summary())


def test_a_prior_combines_with_the_calibrated_likelihood(skewed):
    weak = mr.bayesmode("y ~ x", skewed).fit(**QUICK)
    mean, sd = weak.params["x"], weak.bse["x"]
    fit = mr.bayesmode("y ~ x", skewed, prior={"x": (mean + 2 * sd, sd)}).fit(**QUICK)
    assert fit.params["x"] == pytest.approx(mean + sd, abs=0.3 * sd)
    assert fit.bse["x"] == pytest.approx(sd / np.sqrt(2), rel=0.2)


@pytest.mark.parametrize("method", METHODS)
def test_a_small_group_has_an_interval_on_the_scale_of_the_response(method):
    y = np.random.default_rng(0).normal(size=189)
    fit = mr.bayesmode("y ~ rare", {"y": y, "rare": np.arange(189) < 12}, method).fit(**QUICK)
    assert np.ptp(fit.conf_int().iloc[1]) < 1.5 * np.ptp(y)


@pytest.mark.filterwarnings("ignore::modereg.ConvergenceWarning")
@pytest.mark.parametrize("method", [*METHODS, "dirichlet"])
def test_a_mode_at_the_edge_warns(method):
    y = stats.expon.ppf((np.arange(300) + 0.5) / 300)
    with pytest.warns(mr.InferenceWarning, match="edge"):
        mr.BayesMode(y, None, method).fit(50, 50)


def test_any_name_reaches_arviz(skewed):
    rng = np.random.default_rng(2)
    data = skewed | dict(zip(["chain", "chain_"], rng.normal(size=(2, 1500))))
    fit = mr.bayesmode("y ~ I(x / 2) + chain + chain_", data).fit(**QUICK)
    posterior = fit.to_arviz().posterior
    for ours, theirs in {"I(x / 2)": "I(x \N{DIVISION SLASH} 2)", "chain": "chain__"}.items():
        np.testing.assert_array_equal(posterior[theirs].values.ravel(), fit.draws[ours])
    np.testing.assert_array_equal(posterior["chain_"].values.ravel(), fit.draws["chain_"])
