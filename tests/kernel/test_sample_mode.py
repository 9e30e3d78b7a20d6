import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from modereg import mode, modes

# From R's modeest 2.4.0: hsm(x), shorth(x), and parzen(x, n = 2^16, tolerance = 1e-9) at the
# default bandwidth and at bw = sd(x).
STORED = json.loads(Path(__file__).with_name("modeest.json").read_text())


@pytest.mark.parametrize("name", STORED)
def test_agrees_with_modeest(name):
    case = STORED[name]
    x, scale = case["x"], np.std(case["x"], ddof=1)
    assert mode(x, "hsm") == pytest.approx(case["hsm"], abs=1e-9)
    assert mode(x, "shorth") == pytest.approx(case["shorth"], abs=1e-9)
    assert mode(x) == pytest.approx(case["parzen"], abs=1e-3 * scale)
    assert mode(x, bandwidth=scale) == pytest.approx(case["parzen_bw1"], abs=1e-3 * scale)


def test_modes_are_the_peaks_of_scipys_estimate():
    x = np.random.default_rng(0).normal(np.repeat([0, 5, 9], [300, 500, 100]))
    grid = np.linspace(-3, 12, 15001)
    density = stats.gaussian_kde(x, 0.6 / x.std(ddof=1))(grid)
    peaks = np.flatnonzero((density[1:-1] > density[:-2]) & (density[1:-1] > density[2:])) + 1
    found = modes(x, bandwidth=0.6)
    np.testing.assert_allclose(found, grid[peaks[np.argsort(-density[peaks])]], atol=1e-3)
    assert found[0] == mode(x, bandwidth=0.6) and len(modes(x, prominence=0.3)) == 2


def test_weights_act_like_repeats_and_outliers_cost_nothing():
    rng = np.random.default_rng(0)
    x, counts = rng.gamma(3, size=200), rng.integers(0, 4, 200)
    expected = mode(np.repeat(x, counts), bandwidth=0.4)
    assert mode(x, bandwidth=0.4, weights=counts) == pytest.approx(expected)
    assert mode(np.r_[x, 1e15, -1e15], bandwidth=0.4) == pytest.approx(mode(x, bandwidth=0.4))


@pytest.mark.parametrize("method", ["parzen", "hsm", "shorth"])
def test_is_equivariant_and_drops_missing_values(method):
    x = np.random.default_rng(0).gamma(3, size=200)
    moved = pd.Series([*(1e9 * x + 5), None], dtype="Float64")
    assert mode(moved, method) == pytest.approx(1e9 * mode(x, method) + 5)
    assert type(mode([4], method)) is float and mode([4, 4], method) == 4


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([], {}, "no non-missing values"),
        ([1, np.inf], {}, "infinite"),
        (["1,5", "2,5"], {}, "holds numbers"),
        ([1, 2], {"weights": [1, -1]}, "negative"),
        ([1, 2], {"method": "hsm", "weights": [1, 1]}, "no weights"),
        ([1, 2], {"bandwidth": 0}, "bandwidth"),
    ],
)
def test_bad_input_is_named(x, options, message):
    with pytest.raises(ValueError, match=message):
        mode(x, **options)
