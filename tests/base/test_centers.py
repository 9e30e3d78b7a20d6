"""Intervals surround the estimate that they belong to."""

import numpy as np
import pandas as pd

import modereg as mr
from tests.contract.cases import make_data

DATA = make_data()


def test_an_offset_moves_a_predictions_interval():
    with_offset = mr.zqr("y ~ x", DATA, offset="z").fit(0.5).get_prediction(DATA)
    without = mr.zqr("I(y - z) ~ x", DATA).fit(0.5).get_prediction(DATA)
    np.testing.assert_allclose(with_offset.conf_int(), without.conf_int() + DATA[["z"]].to_numpy())


def test_marginal_effects_after_the_lasso_are_the_refits():
    lasso = mr.gammamode("y ~ x + v", DATA).fit_regularized(0.02)
    refit = mr.gammamode("y ~ x + v", DATA).fit()
    assert 0 < lasso.params["v"] < 0.95 * refit.params["v"]
    tables = [fit.get_margeff().summary_frame() for fit in (lasso, refit)]
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)
