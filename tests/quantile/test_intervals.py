"""Quantile intervals where one density for all rows fails."""

import numpy as np
import pytest
from scipy import special

import modereg as mr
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
