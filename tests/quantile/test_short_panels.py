"""The errors of slopes when each absorbed effect has few rows."""

import numpy as np
import pandas as pd
import pytest

import modereg as mr

pytestmark = pytest.mark.filterwarnings("ignore:There are only")


def panel(lengths, rng):
    firm = np.repeat(np.arange(len(lengths)), lengths)
    x, noise = rng.normal(size=(2, len(firm)))
    return pd.DataFrame({"firm": firm, "x": x, "y": x + np.sin(firm) + noise})


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "cluster", "nonrobust"])
def test_two_rows_for_each_give_the_median_regression_of_their_differences(cov_type):
    """The differences are normal with the variance 2, so the slope's variance is pi / (2 N)."""
    data = panel(np.full(8000, 2), np.random.default_rng(0))
    options = {"groups": "firm"} if cov_type == "cluster" else None
    fit = mr.zqr("y ~ x | firm", data).fit(0.5, cov_type=cov_type, cov_kwds=options)
    assert fit.bse["x"] == pytest.approx(np.sqrt(np.pi / 2 / 8000), rel=0.1)


def test_a_rounded_response_has_finite_errors():
    data = panel(np.full(60, 4), np.random.default_rng(0)).round()
    with pytest.warns(mr.InferenceWarning, match="have zero residuals"):
        fit = mr.zqr("y ~ x | firm", data).fit(0.5)
    assert 0 < fit.bse["x"] < 1


def test_tau_is_not_estimated_where_each_fixed_effect_would_fit_an_extreme_observation():
    rng = np.random.default_rng(0)
    person, x = np.arange(1200) // 4, rng.normal(size=1200)
    data = {"person": person, "x": x, "y": x + np.sin(person) + rng.normal(size=1200)}
    with pytest.raises(mr.FitError, match="tau cannot be estimated with 4.0 observations"):
        mr.zqr("y ~ x | person", data).fit()
