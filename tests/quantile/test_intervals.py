"""Quantile intervals where one density for all rows fails."""

import numpy as np
import pytest
from scipy import special

import modereg as mr
from modereg.quantile import _density
from tests.contract.cases import make_data


def test_tau_and_sigma_stay_in_their_ranges():
    fit = mr.zqr("y ~ x", make_data(60)).fit()
    ends, z = fit.conf_int(1e-12), -special.ndtri(5e-13)
    assert fit.tau - z * fit.bse["tau"] < 0 < ends.loc["tau", 0] < ends.loc["tau", 1] < 1
    reach = np.array([-z, z]) * fit.bse["tau"] / (fit.tau * (1 - fit.tau))
    np.testing.assert_allclose(special.logit(ends.loc["tau"]), special.logit(fit.tau) + reach)
    reach = np.array([-z, z]) * fit.bse["sigma"] / fit.sigma
    np.testing.assert_allclose(np.log(ends.loc["sigma"]), np.log(fit.sigma) + reach)


def test_a_heaped_response_warns():
    rng = np.random.default_rng(0)
    x, e, rounds = rng.normal(size=(3, 3000))
    y = 40 + 0.05 * x + 3 * e
    with pytest.warns(mr.InferenceWarning, match="heaped"):
        mr.zqr("y ~ x", {"y": np.where(rounds < 0.25, y.round(), y), "x": x}).fit(0.44)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_tau_on_its_bound_has_a_one_sided_interval(sign):
    y = sign * np.random.default_rng(0).exponential(size=300)
    with pytest.warns(mr.ConvergenceWarning, match="one-sided"):
        fit = mr.zqr("y ~ 1", {"y": y}).fit(tau_bounds=(0.05, 0.95))
    outer, inner = np.sort(abs(fit.conf_int().loc["tau"] - (sign < 0)))
    assert outer == 0 and 0.05 < inner < 0.3
    assert f"{fit.conf_int().loc['tau', int(sign > 0)]:.4f}" in str(fit.summary())


def test_the_tail_density_is_not_overstated():
    """At the 0.9 quantile of exponential errors the density is 0.1."""
    y = -np.log1p(-(np.arange(305) + 0.5) / 305)
    error = mr.ZQR(y, None).fit(0.9).bse[0]
    assert 1 < error / (np.sqrt(0.09 / 305) / 0.1) < 1.3


def _tail_sample(seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(200), rng.normal(size=200), np.arange(200) % 8 == 0])
    return mr.ZQR(rng.standard_t(4, 200), x, weights=1 + np.arange(200) % (1 + seed % 2))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:.*observations lie beyond the quantile")
def test_the_kernels_in_a_tail_settle_before_the_last_round(seed, monkeypatch):
    errors = _tail_sample(seed).fit(0.05).bse
    monkeypatch.setattr(_density, "_MOST_ROUNDS", _density._MOST_ROUNDS + 1)
    np.testing.assert_array_equal(_tail_sample(seed).fit(0.05).bse, errors)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.filterwarnings("ignore:.*observations lie beyond the quantile")
def test_densities_found_together_are_those_of_each_fit_alone(seed):
    model = _tail_sample(seed)
    for tau, fit in model.fit_process().results.items():
        alone = model.fit(tau)
        np.testing.assert_allclose(fit.cov_params(), alone.cov_params(), rtol=1e-9)
        assert fit.bandwidth == pytest.approx(alone.bandwidth)
