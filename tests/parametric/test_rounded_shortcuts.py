"""The shortcuts for rounded responses find the maximum of the actual likelihood."""

import numpy as np
import pandas as pd
import pytest

import modereg as mr
from modereg.optimize._newton import maximize

pytestmark = pytest.mark.filterwarnings("ignore::modereg.ModeregWarning")


def assert_is_maximum(fit):
    free = fit.bse > 0
    scores = np.asarray(fit.model.score(fit.params))[free]
    np.testing.assert_allclose(scores * fit.bse[free], 0, atol=1e-4)


def test_merged_rows_keep_their_weights_censoring_and_regressors():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 2, (3000, 3)), columns=["x", "z", "lost"])
    data["y"] = rng.gamma(4 + 4 * data["z"], np.exp(data["x"] / 3) / (1 + data["z"])).round()
    data["y"] = data["y"].clip(lower=1)
    data["w"] = rng.uniform(0.2, 1, 3000) * (1 + data["y"])
    options = {"precision": "z", "rounding": 1, "censored": "lost", "weights": "w"}
    # The covariance's pass takes a last Newton step, which hides an error in the estimates only.
    fit = mr.gammamode("y ~ x", data, **options).fit()
    assert_is_maximum(fit)
    assert fit.llf == pytest.approx(fit.model.loglike(fit.params), abs=1e-6)


@pytest.mark.parametrize("option", [{"offset": "g"}, {"truncation": ("limit", None)}])
def test_rows_that_differ_only_in_an_offset_or_a_limit_are_not_merged(option):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 2, (1000, 2)), columns=["x", "g"])
    data["y"] = rng.gamma(8, np.exp(data["x"] / 3)).round()
    data["limit"] = 0.5 + 6 * data["g"]
    assert_is_maximum(mr.gammamode("y ~ x", data.query("y > limit"), rounding=1, **option).fit())


def test_a_search_from_the_midpoints_ends_at_the_maximum_for_the_intervals():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2200)
    data = pd.DataFrame({"x": x, "y": np.exp(3 + x / 5 + rng.logistic(0, 0.15, 2200)).round()})
    model = mr.parametricmode("y ~ x", data, "flexible", rounding=1)
    fit = model.fit()
    assert_is_maximum(fit)
    assert fit.llf >= model.fit(start_params=[3, 0.2, 2.6, 0, 0, 0, 0]).llf - 1e-6


def test_newtons_method_stops_if_the_gradient_promises_a_gain_that_the_value_lacks():
    points = []

    def objective(point):
        points.append(point)
        return -point @ point / 2, 1e-3 - point, -np.eye(1)

    assert not maximize(objective, np.zeros(1)).converged
    assert len(points) < 40
