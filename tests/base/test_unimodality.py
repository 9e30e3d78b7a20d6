"""Warnings of a single mode where the data have two."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import modereg as mr
from modereg.numerics._dip import dip

SECOND_MODE = "more than one mode"


def by_linear_programs(x):
    """The dip's definition: for each mode, the nearest function that is convex, then concave."""
    n = len(x)
    slopes = np.diff(np.eye(n), axis=0) / np.diff(x)[:, None]
    bends = np.diff(slopes, axis=0)
    steps, ones = np.arange(n) / n, np.ones((n, 1))
    least = []
    for mode in range(n - 1):
        shape = np.vstack([-bends[:mode], bends[mode:], -slopes])
        matrix = np.block([[np.eye(n), -ones], [-np.eye(n), -ones], [shape, 0 * shape[:, :1]]])
        limits = np.concatenate([steps, -steps - 1 / n, np.zeros(len(shape))])
        least.append(optimize.linprog(np.eye(n + 1)[-1], matrix, limits, bounds=(0, 1)).fun)
    return min(least)


@pytest.mark.parametrize("separation", [4, 8])
def test_the_dip_is_just_below_that_of_its_definition(separation):
    x = np.sort(np.random.default_rng(0).normal(size=60) + separation * (np.arange(60) < 25))
    assert 0.97 < dip(x, np.ones(60)) / by_linear_programs(x) <= 1 + 1e-9


def two_peaks(n=400):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "g": rng.random(n) < 0.6})
    return data.assign(y=np.exp(0.2 * data["x"]) * rng.normal(2 + 2.4 * data["g"], 0.3))


@pytest.mark.parametrize(
    "fit",
    [
        lambda data: mr.parametricmode("y ~ x", data).fit(),
        lambda data: mr.gammamode("np.round(y, 1) ~ x", data, weights=1 + data.index % 3).fit(),
        lambda data: mr.gammamode("y ~ x", data, censored=data.index % 7 == 0).fit(),
        lambda data: mr.bayesmode("y ~ x", data, "parametric").fit(200, 100),
    ],
)
@pytest.mark.filterwarnings("ignore:The mode specification test")
def test_two_peaks_in_the_residuals_warn_and_are_located(fit):
    with pytest.warns(
        mr.InferenceWarning, match=rf"{SECOND_MODE}.* near (1\.9|2\.[01])\d* and 4\."
    ):
        fit(two_peaks())


@pytest.mark.parametrize("formula", ["y ~ x + g", "y ~ x | g"])
def test_peaks_that_a_regressor_or_a_fixed_effect_explains_do_not_warn(formula):
    assert not mr.gammamode(formula, two_peaks()).fit().notes


@pytest.mark.filterwarnings("ignore::modereg.InferenceWarning")
@pytest.mark.parametrize("unit", [1e-9, 1, 6])
@pytest.mark.long
def test_false_alarms_are_rare_in_the_least_favourable_case_even_if_it_is_rounded(unit):
    alarms = 0
    for seed in range(60):
        y = unit * np.ceil(np.random.default_rng(seed).uniform(30, 90, 1000) / unit)
        alarms += SECOND_MODE in " ".join(mr.gammamode("y ~ 1", {"y": y}).fit().notes)
    assert stats.binomtest(alarms, 60, 0.05, "greater").pvalue > 0.05


@pytest.mark.filterwarnings("ignore:The bandwidth is so narrow")
def test_a_kernel_fit_warns_of_a_rival_maximum_unless_that_is_clearly_lower():
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(-1, 1, 1000), rng.normal(0, 0.3, 1000)
    crossing = {share: np.where(np.arange(1000) < share, 3 * x, -3 * x) for share in (510, 750)}
    with pytest.warns(mr.InferenceWarning, match="another local maximum.*of 'x' is -?[23]"):
        mr.kernelmode("y ~ x", {"x": x, "y": crossing[510] + noise}).fit(0.3)
    clear = mr.kernelmode("y ~ x", {"x": x, "y": crossing[750] + noise}).fit(0.3)
    assert "another local" not in " ".join(clear.notes)
