"""The fast paths of the flexible family give the numbers of the direct ones."""

import numpy as np
import pandas as pd
import pytest

import modereg as mr
from modereg.numerics._chebyshev import interpolated
from modereg.parametric.families._catalogue import FAMILIES


def draw(n, outliers=0.0):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, n))
    errors = np.where(rng.random(n) < outliers, rng.lognormal(1, 1, n), rng.gamma(20, 0.05, n))
    return pd.DataFrame({"x": x, "z": z, "y": np.exp(0.2 * x) * errors})


@pytest.mark.filterwarnings("ignore::modereg.InferenceWarning")
@pytest.mark.parametrize("outliers", [0, 0.15])
def test_screening_the_starts_finds_the_same_maximum(outliers, monkeypatch):
    model = mr.parametricmode("y ~ x", draw(10_000, outliers), "flexible")
    screened = model.fit()
    monkeypatch.setattr(type(FAMILIES["flexible"]), "screening_rows", 0)
    np.testing.assert_allclose(screened.params, model.fit().params, atol=1e-6)


def test_the_density_alone_equals_the_one_with_derivatives():
    rng = np.random.default_rng(0)
    y, (m, s, skew) = rng.lognormal(size=50), rng.normal(0, 0.7, (3, 50))
    for parameters in ((m, s, skew, 0.3, -1.0, 1.0), (m, 2.0, -0.5, 0.3, -1.0, 1.0)):
        family = FAMILIES["flexible"]
        expected = family.logpdf(y, *parameters).value
        np.testing.assert_allclose(family.logpdf_value(y, *parameters), expected, rtol=1e-11)


def test_intervals_of_many_observations_equal_those_of_a_few():
    data = draw(1200)
    fit = mr.parametricmode("y ~ x", data, "flexible", shape="x", precision="z").fit()
    many = fit.prediction_interval(data)
    np.testing.assert_allclose(many[:5], fit.prediction_interval(data[:5]), rtol=1e-5)


def test_interpolation_is_used_only_for_smooth_functions():
    points = np.random.default_rng(0).uniform(-1, 2, (5000, 3)) * [1, 0, 1]
    for function, is_smooth in ((np.sin, True), (np.abs, False)):
        sizes = []

        def counted(x, function=function, sizes=sizes):
            sizes.append(len(x))
            return function(x * x[:, :1])

        found = interpolated(counted, points, 1e-9)
        np.testing.assert_allclose(found, function(points * points[:, :1]), atol=1e-8)
        assert (max(sizes) < len(points)) == is_smooth
