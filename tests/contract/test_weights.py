"""Rows of negligible weight change nothing, so every sum over rows must use the weights."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import modereg as mr

from .cases import assert_same, cases, complete_data

DATA = complete_data()
OTHER = complete_data(seed=1).assign(
    y=lambda d: (d["y"] + d["v"] ** 2).clip(*DATA["y"].quantile([0.01, 0.99])),
    x=lambda d: 1 + 2 * d["x"],
    w=1e-13,
    school=DATA["school"],
)
PADDED = pd.concat([DATA, OTHER], ignore_index=True)


def both(function, formula, **options):
    return [function(formula, data, weights="w", **options) for data in (PADDED, DATA)]


@cases(frequentist=True)
def test_estimates_and_errors(case):
    result, expected = (case.fit(d, model={"weights": "w"}, **case.fixed) for d in (PADDED, DATA))
    result.nobs = expected.nobs
    assert_same(result, expected, rtol=1e-5)


def test_nonrobust_quantile_errors():
    with pytest.warns(mr.InferenceWarning, match="weights as precisions"):
        padded, plain = (model.fit(0.3, cov_type="nonrobust") for model in both(mr.zqr, "y ~ x"))
    # As precisions, weights of mean one count all 800 rows.
    np.testing.assert_allclose(padded.bse * np.sqrt(2), plain.bse, rtol=1e-6)


def test_default_bandwidths_and_the_binary_loss():
    padded, plain = (model.fit().bandwidth for model in both(mr.kernelmode, "y ~ x"))
    assert padded * 2**0.143 == pytest.approx(plain)
    models = both(mr.binaryqr, "choice ~ v + x")
    logit = sm.GLM(models[1].endog, models[1].exog, sm.families.Binomial(), var_weights=DATA["w"])
    assert models[0].fit().bandwidth == pytest.approx(2 / logit.fit().params[-1] * 800**-0.2)
    noisy = mr.binaryqr("choice ~ x + v", DATA, weights="w").fit().bandwidth
    variance = np.cov(DATA["v"], aweights=DATA["w"], ddof=0) * 400 / 399
    assert noisy == pytest.approx(np.sqrt(variance) * 400**-0.2)
    padded, plain = (model.objective([0, 0.5, 1], bandwidth=0.5) for model in models)
    assert padded / 800 == pytest.approx(plain / 400)


def test_cross_validation():
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}
    padded, plain = (m.fit_regularized(**clusters) for m in both(mr.gammamode, "y ~ x + v + z"))
    columns = ["cv_error", "cv_se"]
    np.testing.assert_allclose(padded.criteria[columns], plain.criteria[columns], rtol=1e-5)


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
def test_marginal_effects(at):
    padded, plain = (model.fit().get_margeff(at) for model in both(mr.gammamode, "y ~ x + v"))
    pd.testing.assert_frame_equal(padded.summary_frame(), plain.summary_frame(), rtol=1e-6)


def test_the_mean_mode_of_compared_families():
    padded, plain = both(mr.compare_families, "y ~ x", families=["gamma"], bandwidth=0.6)
    pd.testing.assert_series_equal(padded["mode"], plain["mode"], rtol=1e-6)


def test_windows_hold_their_share_by_weight():
    fit = mr.typicalmode("y ~ x", PADDED, coverage=0.8, weights="w").fit()
    inside = DATA["y"].between(*fit.windows.loc["all", ["lower", "upper"]])
    assert np.average(inside, weights=DATA["w"]) == pytest.approx(fit.windows["share"].item())
    assert 0.8 <= fit.windows["share"].item() < 0.81


def test_leverage():
    data = DATA.assign(pair=DATA.index < 2, w=np.where(DATA.index == 0, 1e-13, 1))
    with pytest.warns(mr.InferenceWarning, match="1 of the observations have leverage one"):
        mr.gammamode("y ~ pair", data, weights="w").fit()
    data = DATA.assign(far=DATA["x"].mask(DATA.index == 0, 1e3), w=data["w"])
    assert not mr.zqr("y ~ far", data, weights="w").fit(0.5).notes
