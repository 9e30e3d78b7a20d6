import pickle

import numpy as np
import pandas as pd
import pytest

import modereg as mr


def simulate(n=30_000, seed=0):
    rng = np.random.default_rng(seed)
    x, year = rng.normal(size=n), rng.integers(2000, 2003, n)
    return pd.DataFrame({"y": rng.gamma(21, np.exp(3 + 0.1 * x) / 20), "x": x, "year": year})


def test_truncation_recovers_the_slope_that_the_plain_fit_shrinks():
    data = simulate()
    result = mr.typicalmode("y ~ x", data, by="year", coverage=0.71).fit()
    assert abs(result.params["x"] - 0.1) < 4 * result.bse["x"] < 0.025
    with pytest.warns(mr.InferenceWarning, match="biases every slope towards zero"):
        plain = mr.typicalmode("y ~ x", data, by="year", coverage=0.71, correct=False).fit()
    assert plain.params["x"] < 0.04 and "towards zero" in " ".join(plain.notes)
    table = result.compare_with_full(simulate(seed=1))
    assert table["rows"].tolist() == [result.nobs, len(data)]
    assert table["log_density"].diff().abs().max() < 0.01


def test_it_is_the_truncated_fit_on_the_windows_that_it_reports():
    data = simulate(6000)
    data.loc[:9, "year"] = np.nan
    result = pickle.loads(pickle.dumps(mr.typicalmode("y ~ x", data, by="year").fit()))
    windows = result.windows
    assert windows.index.tolist() == [2000, 2001, 2002]
    np.testing.assert_allclose(windows["share"], 0.5, atol=0.005)
    assert windows.loc[2000, "mode"] == pytest.approx(
        mr.mode(data["y"][data["year"] == 2000]), abs=0.05
    )
    rows = data.join(windows[["lower", "upper"]], on="year").query("lower <= y < upper")
    expected = mr.gammamode("y ~ x", rows, truncation=("lower", "upper")).fit()
    np.testing.assert_allclose(result.params, expected.params, rtol=1e-7)
    assert result.resid.index.equals(rows.index) and windows["kept"].sum() == len(rows)
    assert f"{len(rows)} of 5990" in str(result.summary())
    assert len(result.plot_windows().axes) == 3


def test_two_modes_get_two_intervals():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 20_000)
    data = pd.DataFrame({"y": rng.gamma(61, np.exp(2 + 0.8 * x) / 60), "x": x})
    result = mr.typicalmode("y ~ x", data, coverage=0.8).fit()
    assert len(result.windows.loc["all", "intervals"]) == 2
    assert (np.abs(result.params - [2, 0.8, np.log(60)]) < 4 * result.bse).all()


def test_windows_resist_outliers_and_end_between_rounded_values():
    data = simulate(5000).round({"y": 0})
    data.loc[0, "y"] = 1e9
    windows = (
        mr.typicalmode("y ~ x", data.assign(half=data.index % 2), by=["year", "half"]).fit().windows
    )
    assert windows.index.names == ["year", "half"] and len(windows) == 6
    np.testing.assert_allclose(windows[["lower", "upper"]] % 1, 0.5, atol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"coverage": 50}, "coverage"), ({"by": "x"}, "too few to estimate a mode")],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        mr.typicalmode("y ~ x", simulate(300), **options)
