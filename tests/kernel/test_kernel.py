import numpy as np
import pytest
from scipy import optimize, stats

import modereg as mr


def contaminated(n, seed=0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=n)])
    return x @ [1, 2] + rng.normal(2.5 * (rng.uniform(size=n) < 0.2), 0.5), x


def test_reference_values(bmi):
    result = mr.kernelmode("bmi ~ age + sex", bmi).fit(inference="conventional")
    assert result.bandwidth == pytest.approx(2.01709, abs=1e-5)
    np.testing.assert_allclose(result.params, [24.7243, 0.4246, 0.03707], rtol=2e-4)
    np.testing.assert_allclose(result.bse, [1.269, 0.501, 0.01954], rtol=1e-3)
    assert "smoothing biases the intercept" in str(result.summary())


@pytest.mark.parametrize(("kernel", "h"), [("gaussian", 0.15), ("quadratic", 0.5)])
@pytest.mark.filterwarnings("ignore:The bandwidth is so narrow", "ignore:.*another local maximum")
def test_no_point_of_a_grid_is_higher(kernel, h):
    for seed in range(5):
        y, x = contaminated(150, seed)
        result = mr.KernelMode(y, x).fit(h, kernel)
        grid = np.mgrid[-1:4:0.025, 0.5:3.5:0.025].reshape(2, -1)
        z = (y[:, None] - x @ grid) / h
        values = stats.norm.pdf(z) if kernel == "gaussian" else 0.75 * np.maximum(1 - z * z, 0)
        assert result.objective >= values.mean(axis=0).max() / h


@pytest.mark.parametrize("options", [{}, {"bandwidth": "plugin"}, {"kernel": "quadratic"}])
@pytest.mark.parametrize("n", [2000, 30_000])
def test_outliers_do_not_move_it_and_units_do_not_matter(options, n):
    y, x = contaminated(n)
    result = mr.KernelMode(y, x).fit(**options)
    assert (np.abs(result.params - [1, 2]) < 4 * result.bse).all() and (result.bse < 0.06).all()
    moved = mr.KernelMode(1e6 * (y + x @ [3, -1]), x).fit(**options)
    np.testing.assert_allclose(moved.params / 1e6 - [3, -1], result.params, atol=1e-6)


def test_ties_and_tiny_bandwidths_get_no_table():
    y, x = contaminated(200)
    with pytest.raises(mr.FitError, match="bandwidth of zero"):
        mr.KernelMode(y > 4, x[:, 0]).fit()
    with pytest.warns(mr.ConvergenceWarning, match="too small"):
        assert np.isnan(mr.KernelMode(y, x).fit(1e-6).bse).all()


def test_the_correction_is_one_fourth_order_step():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(1000), rng.uniform(size=1000)])  # No row is remote.
    y = x[:, 1] + rng.chisquare(6, 1000)
    result = mr.KernelMode(y, x).fit(1.0)  # So narrow that the skew does not narrow it further.

    def score(b):
        z = y - x @ b
        return x.T @ (z * stats.norm.pdf(z))

    pilot = optimize.fsolve(score, result.params, xtol=1e-12)
    z = y - x @ pilot
    curvature = (1 - z**2) * stats.norm.pdf(z)
    bread = np.linalg.inv(x.T * curvature @ x)
    parts = (x.T * (5 * z - z**3) / 2 * stats.norm.pdf(z)).T @ bread
    np.testing.assert_allclose(result.params_corrected, pilot + parts.sum(axis=0), rtol=1e-7)
    leverage = (np.diag(x @ bread @ x.T) * curvature).clip(0)
    np.testing.assert_allclose(result.bse, np.linalg.norm(parts.T / (1 - leverage), axis=1))
    np.testing.assert_allclose(result.conf_int().mean(axis=1), result.params_corrected)
    assert result.summary().tables[1].data[0][1:3] == ["coef", "corrected"]


def test_a_few_gross_outliers_do_not_move_the_bandwidth():
    y, x = contaminated(2000)
    clean = mr.KernelMode(y, x).fit()
    y[:3] = 999_999
    assert mr.KernelMode(y, x).fit().bandwidth == pytest.approx(clean.bandwidth, rel=0.05)


def test_counts_and_a_mode_at_the_edge_warn():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(5000), rng.normal(size=5000)])
    with pytest.warns(mr.InferenceWarning) as caught:
        mr.KernelMode(rng.poisson(2.5, 5000), x).fit()
    assert any("count or heavily tied response" in str(warning.message) for warning in caught)
    with pytest.warns(mr.InferenceWarning, match="near the edge"):
        mr.KernelMode(rng.exponential(size=5000), x).fit()


def test_a_mode_close_to_the_edge_always_warns():
    """The interval misses the mode of Gamma(1.2) errors in nearly every sample."""
    for y in np.random.default_rng(0).gamma(1.2, size=(60, 2000)):
        with pytest.warns(mr.InferenceWarning, match="near the edge"):
            mr.KernelMode(y, None).fit()


@pytest.mark.filterwarnings("ignore::modereg.InferenceWarning")
def test_the_interval_holds_a_lognormal_mode():
    """With the pilot at the default bandwidth it does so in about one sample of twenty."""
    samples = np.random.default_rng(0).lognormal(size=(60, 1500))
    low, high = np.transpose([mr.KernelMode(y, None).fit().conf_int()[0] for y in samples])
    assert np.mean((low < np.exp(-1)) & (np.exp(-1) < high)) > 0.8


@pytest.mark.parametrize("kernel", ["gaussian", "quadratic"])
def test_a_very_narrow_bandwidth_warns_and_names_one_that_does_not(kernel):
    model = mr.KernelMode(np.random.default_rng(0).chisquare(9, 2000), None)
    default = model.fit(kernel=kernel)
    with pytest.warns(mr.InferenceWarning, match="The bandwidth is so narrow") as caught:
        model.fit(default.bandwidth / 3, kernel)
    model.fit(float(str(caught[0].message).split()[-3]), kernel)
    np.testing.assert_array_equal(model.fit(default.bandwidth, kernel).bse, default.bse)


@pytest.mark.filterwarnings("ignore:The bandwidth is so narrow")
def test_the_rectangular_kernel_finds_the_fullest_window():
    y = np.random.default_rng(0).chisquare(5, 500)
    fit = mr.KernelMode(y, None).fit(1.0, "rectangular")
    fullest = (np.sort(y).searchsorted(y + 2) - np.sort(y).searchsorted(y)).max()
    assert (np.abs(fit.resid) <= 1).sum() == fullest == round(fit.objective * 2 * 500)
    gaussian = mr.KernelMode(y, None).fit(1 / (9 * np.sqrt(np.pi)) ** 0.2)
    np.testing.assert_allclose(fit.conf_int(), gaussian.conf_int(), rtol=1e-6)
    plain = fit.model.fit(1.0, "rectangular", inference="conventional")
    assert (
        plain.converged and np.isnan(plain.bse).all() and "no conventional" in str(plain.summary())
    )


def test_the_lasso_meets_its_optimality_conditions():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(2000), rng.normal(size=(2000, 4))])
    y = x @ [5, 1, 0, -1, 0] + rng.gamma(9, 1 / 3, 2000)
    model = mr.KernelMode(y, x)
    fit = model.fit_regularized(rule="1se")
    kept = np.flatnonzero(fit.params)
    assert {0, 1, 3} <= set(kept) and len(kept) < 5
    z = fit.resid / fit.bandwidth
    pull = (
        (z * stats.norm.pdf(z)) @ x / 2000 / fit.bandwidth * np.abs(model.fit().params) / fit.alpha
    )
    np.testing.assert_allclose(pull[kept], np.sign(fit.params[kept]) * (kept > 0), atol=1e-3)
    assert (np.abs(np.delete(pull, kept)) <= 1).all()
    np.testing.assert_allclose(fit.bse[kept], mr.KernelMode(y, x[:, kept]).fit(fit.bandwidth).bse)


@pytest.mark.filterwarnings("ignore:.*another local maximum")
def test_a_group_with_a_far_wider_spread_is_named():
    wide = np.arange(1000) < 40
    y = np.random.default_rng(0).normal(size=1000) * np.where(wide, 30, 1)
    with pytest.warns(mr.InferenceWarning, match="times as large in .* coefficient of 'wide'"):
        mr.kernelmode("y ~ wide", {"y": y, "wide": wide * 1.0}).fit()
