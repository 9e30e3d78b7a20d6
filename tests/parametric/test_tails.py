"""Censored and truncated rows whose probability underflows."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import modereg as mr
from modereg.parametric.families._catalogue import FAMILIES

PHI = 4000.0
LAWS = {
    "gamma": (stats.gamma(1 + PHI, scale=0.3 / PHI), np.log(0.3)),
    "lognormal": (stats.lognorm(PHI**-0.5, scale=0.3 * np.exp(1 / PHI)), np.log(0.3)),
    "beta": (stats.beta(1 + 0.3 * PHI, 1 + 0.7 * PHI), np.log(0.3 / 0.7)),
}


def log_mass(law, nearer, farther):
    top = law.logpdf(nearer)
    ratio = integrate.quad(lambda y: np.exp(law.logpdf(y) - top), nearer, farther, epsabs=0)[0]
    return top + np.log(abs(ratio))


@pytest.mark.parametrize("family", LAWS)
def test_far_tails_have_their_true_likelihood(family):
    law, location = LAWS[family]
    y = np.array([0.3, 0.31, 0.29, 0.8, 0.07])
    limits = (np.array([0, 0, 0, 0, 0.06999]), np.array([np.inf] * 4 + [0.07001]))
    model = mr.ParametricMode(y, np.ones(5), family, truncation=limits, censored=y > 0.5)
    params = np.array([location, np.log(PHI)])
    values = model.loglikeobs(params)
    assert law.sf(0.8) == law.cdf(0.07) == 0
    assert values[3] == pytest.approx(log_mass(law, 0.8, 0.82), abs=1e-7)
    assert values[4] == pytest.approx(law.logpdf(0.07) - log_mass(law, 0.07001, 0.06999), abs=1e-7)
    assert np.isfinite(model.hessian(params)).all()


@pytest.mark.parametrize(
    "limits", [{"censored": "cut"}, {"truncation": (0.05, 9)}, {"truncation": ("low", 9)}]
)
@pytest.mark.parametrize("family", ["gamma", "lognormal", "weibull", "gengamma"])
def test_tabulated_tails_equal_those_of_each_row(family, limits, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    y = np.clip(np.exp(0.3 * x) * rng.gamma(5, 0.2, 4000), 0.06, 8)
    data = {"y": y, "x": x, "cut": rng.random(4000) < 0.5, "low": y * rng.random(4000)}
    model = mr.parametricmode("y ~ x", data, family, **limits)
    params = [0.1, 0.9, 1.5, 0.4][: len(model.exog_names)]
    tabulated = model.loglikeobs(params), model.score_obs(params), model.hessian(params)
    monkeypatch.setattr("modereg.parametric.likelihood._probability._MANY_ROWS", np.inf)
    assert not np.array_equal(tabulated[0], model.loglikeobs(params))
    np.testing.assert_allclose(tabulated[0], model.loglikeobs(params), rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(tabulated[1], model.score_obs(params), rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(tabulated[2], model.hessian(params), rtol=1e-5)


SHAPES = {
    "gengamma": [(-1.0,), (1e-4,), (2.0,)],
    "logt": [(0.02,)],
    "twopiece_t": [(0.4, 0.2), (-0.4, 0.0)],
    "gumbel_mixture": [(0.4, 0.7)],
    "gamma_mixture": [(0.2, 3.0)],
    "flexible": [(0.5, -0.3, 1.0, -1.0), (-1.5, 1.5, -3.0, 2.0)],
}


@pytest.mark.parametrize(
    ("family", "shape"),
    [(name, shape) for name in FAMILIES if name != "beta" for shape in SHAPES.get(name, [()])],
)
def test_quantiles_invert_the_distribution_in_both_far_tails(family, shape):
    law = FAMILIES[family].distribution(2.0, 9.0, *shape)
    chances = np.array([1e-20, 1e-6, 0.1, 0.45, 0.8])
    np.testing.assert_allclose(law.cdf(law.ppf(chances)), chances, rtol=1e-6)
    np.testing.assert_allclose(law.sf(law.isf(chances)), chances, rtol=1e-6)


def test_the_log_survival_function_does_not_underflow():
    y = np.random.default_rng(0).gamma(9, size=300)
    law = mr.gammamode("y ~ 1", {"y": y}).fit().get_distribution({"y": [1.0]})
    shape = (law.mean() ** 2 / law.var()).item()
    x = 1e4 * shape / law.mean().item()
    # The first two terms of the asymptotic series (Abramowitz and Stegun, 6.5.32).
    expected = (shape - 1) * np.log(x) - x + np.log1p((shape - 1) / x) - math.lgamma(shape)
    assert law.logsf(1e4).item() == pytest.approx(expected, abs=1e-4)
