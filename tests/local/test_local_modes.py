"""Nonparametric modal regression, against known modes and a direct maximisation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import modereg as mr
from modereg.local._bandwidth import recording_unit, tie_widths

AT = pd.DataFrame({"x": np.linspace(-1.5, 1.5, 7)})


def two_curves(n=1500, seed=0):
    rng = np.random.default_rng(seed)
    x, upper = rng.uniform(-2, 2, n), rng.random(n) < 0.7
    data = pd.DataFrame({"x": x, "y": np.sin(x) + 6 * upper + rng.normal(size=n)})
    return data.assign(upper=upper, g=rng.integers(0, 15, n), w=rng.uniform(0.5, 2, n))


@pytest.fixture(scope="module")
def fit():
    return mr.localmode("y ~ x", two_curves()).fit()


def test_two_branches_with_their_intervals_and_probabilities(fit):
    modes = fit.modes(AT)
    truth = np.sin(AT["x"][modes.index]) + 6 * (modes["branch"] - 1)
    assert modes["branch"].tolist() == [1, 2] * len(AT) and len(fit.branches) == 2
    assert ((modes["lower"] < truth) & (truth < modes["upper"])).mean() > 0.85
    np.testing.assert_allclose(modes["mode"], truth, atol=0.45)
    np.testing.assert_allclose(fit.branches["probability"], [0.3, 0.7], atol=0.03)
    np.testing.assert_allclose(modes["probability"].groupby(level=0).sum(), 1)
    np.testing.assert_array_equal(fit.predict(AT), modes["mode"][modes["branch"] == 2])
    assert (fit.modes(AT, 0.3)["lower"] >= modes["lower"]).all()


def test_a_mode_maximises_the_weighted_local_linear_objective():
    data = two_curves()
    modes = mr.localmode("y ~ x", data, weights="w").fit({"x": 0.4, "y": 0.7}).modes(AT)
    for row, mode in modes["mode"].items():
        u = data["x"].to_numpy() - AT["x"][row]
        near = data["w"].to_numpy() * np.exp(-((u / 0.4) ** 2) / 2)

        def height(line, u=u, near=near):
            return -near @ np.exp(
                -(((data["y"].to_numpy() - line[0] - line[1] * u) / 0.7) ** 2) / 2
            )

        assert optimize.minimize(height, [mode, 0]).x[0] == pytest.approx(mode, abs=0.01)


def test_steep_branches_are_unbiased_at_the_ends():
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 1, 20_000)
    y = rng.choice([-1, 1], len(x)) * (4 + 8 * x) + rng.normal(size=len(x))
    modes = mr.LocalMode(y, x).fit([0.15, 0.8]).modes([[x.min()], [x.max()]])
    # A local constant fit would be off by the slope times 0.8 bandwidths, or about 1.
    np.testing.assert_allclose(modes["mode"], [-4, 4, -12, 12], atol=0.2)


def test_branches_begin_and_merge():
    rng = np.random.default_rng(2)
    x = rng.uniform(0, 4, 4000)
    fork = rng.choice([-1, 1], len(x)) * 3 * np.maximum(x - 2, 0)
    early = (x < 1) & (rng.random(len(x)) < 0.4)
    fit = mr.LocalMode(np.where(early, 12, fork) + rng.normal(size=len(x)), x).fit()
    assert fit.modes([[0.4], [1.8], [3.5]]).groupby(level=0).size().tolist() == [2, 1, 2]
    spans = fit.branches.iloc[:, :2].to_numpy()
    assert len(spans) == 3 and np.ptp(spans, axis=1).max() > 3.9 and spans[2, 1] < 1.6


@pytest.mark.parametrize("kind", ["Cauchy", "outliers", "rounded", "heaped", "logged"])
@pytest.mark.long
def test_awkward_responses_create_no_modes(kind):
    rng = np.random.default_rng(3)
    x = rng.uniform(-2, 2, 8000)
    y = 50 + 8 * np.sin(x) + 6 * rng.normal(size=len(x))
    mode = 50 + 8 * np.sin(AT["x"])
    y = {
        "Cauchy": 50 + 8 * np.sin(x) + 5 * rng.standard_cauchy(len(x)),
        "outliers": np.where(rng.random(len(x)) < 0.02, rng.uniform(0, 1e9, len(x)), y),
        "rounded": 4 * np.round(y / 4),
        "heaped": np.where(rng.random(len(x)) < 0.6, 5 * np.round(y / 5), np.round(y)),
        "logged": 50 + 50 * np.log(2 * np.round(y / 2) / 50),
    }[kind]
    modes = mr.localmode("y ~ x", {"x": x, "y": y}).fit().modes(AT)
    assert len(modes) == len(AT)
    np.testing.assert_allclose(modes["mode"], mode, atol=2)


@pytest.mark.parametrize("nobs", [8000, 100_000])
def test_heaps_at_multiples_of_ten_are_not_modes_in_a_large_sample(nobs):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, nobs)
    y = 70 + 3 * x + 12 * rng.normal(size=nobs)
    reported = np.where(rng.random(nobs) < 0.2, 10 * np.round(y / 10), np.round(y))
    modes = mr.localmode("y ~ x", {"x": x, "y": reported}).fit().modes(AT)
    assert len(modes) == len(AT)
    np.testing.assert_allclose(modes["mode"], 70 + 3 * AT["x"], atol=3)  # A quarter of the spread.


def test_the_recording_unit_is_that_of_the_rounding():
    y = np.random.default_rng(0).normal(0, 10, 5000)
    ones = np.ones(len(y))
    samples = y, np.round(y), 5 * np.round(y / 5)
    units = [recording_unit(own, ones, tie_widths(own, ones)) for own in samples]
    assert units[0] == 0 and 1 <= units[1] < 1.4 and units[2] == 5


def test_a_small_heap_does_not_shrink_the_bandwidth():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    y = 0.3 * x + rng.normal(size=1000)
    heaped = np.where((np.abs(y) < 0.5) & (rng.random(1000) < 0.12), 0, y)
    plain, tied = (mr.LocalMode(own, x).fit().bandwidth["y"] for own in (y, heaped))
    assert tied > 0.6 * plain


def test_an_outlying_regressor_leaves_the_rest_alone(fit):
    data = two_curves()
    data.loc[0, "x"] = 1e6
    modes = mr.localmode("y ~ x", data).fit().modes(AT)
    np.testing.assert_allclose(modes["mode"], fit.modes(AT)["mode"], atol=0.2)


def test_units_row_order_and_the_scale_of_weights_change_nothing(fit):
    data = two_curves()[::-1].assign(x=lambda d: 2000 + d["x"] / 1e3, y=lambda d: 1e9 * d["y"], w=7)
    modes = mr.localmode("y ~ x", data, weights="w").fit().modes(2000 + AT / 1e3)
    np.testing.assert_allclose(modes.iloc[:, :3] / 1e9, fit.modes(AT).iloc[:, :3], atol=1e-4)


def test_weights_restore_the_populations_probabilities():
    data = two_curves().assign(w=lambda d: np.where(d["upper"], 1, 7))
    weighted = mr.localmode("y ~ x", data, weights="w").fit()
    np.testing.assert_allclose(weighted.branches["probability"], [0.75, 0.25], atol=0.03)


@pytest.mark.parametrize("cov_type", ["cluster", "survey"])
def test_clustered_copies_have_the_intervals_of_the_originals(cov_type):
    data = two_curves().assign(g=range(1500))
    plain = mr.localmode("y ~ x", data).fit([0.5, 0.7]).modes(AT)
    model = mr.localmode("y ~ x", pd.concat([data] * 4))
    copies = model.fit([0.5, 0.7], cov_type=cov_type, cov_kwds={"groups": "g"}).modes(AT)
    np.testing.assert_allclose(copies.astype(float), plain.astype(float), atol=0.02)


def test_one_clusters_shift_is_not_a_mode():
    data = two_curves().assign(y=lambda d: d["y"] - 6 * d["upper"] + 8 * (d["g"] < 2))
    model = mr.localmode("y ~ x", data)
    assert len(model.fit().modes(AT)) == 2 * len(AT)
    assert len(model.fit(cov_type="cluster", cov_kwds={"groups": "g"}).modes(AT)) == len(AT)


@pytest.mark.long
def test_groups_equal_separate_fits_and_survive_saving():
    data = two_curves().assign(side=lambda d: np.where(d["g"] < 8, "a", "b"))
    data.loc[:5, "side"] = None
    fit = mr.localmode("y ~ x", data, by="side").fit()
    alone = mr.localmode("y ~ x", data, subset="side == 'b'").fit()
    new = AT.assign(side="b").set_axis(list("abcdefg"))
    pd.testing.assert_frame_equal(fit.modes(new), alone.modes(new))
    assert fit.bandwidth.loc["b"].tolist() == alone.bandwidth.tolist()
    assert fit.model.fit(fit.bandwidth).bandwidth.equals(fit.bandwidth)
    assert fit.resid.index.equals(data.index[6:]) and fit.resid.notna().all()
    text = str(fit.summary())
    fit.remove_data()
    loaded = pickle.loads(pickle.dumps(fit))
    assert str(loaded.summary()) == text and "side = b" in text and "nan" not in text
    pd.testing.assert_frame_equal(loaded.prediction_set(new), alone.prediction_set(new))
    assert [len(axis.lines) for axis in loaded.plot().axes] == [4, 4] and loaded.resid is None
    with pytest.raises(mr.DataError, match="no group with 'side = c'"):
        fit.modes(AT.assign(side="c"))


@pytest.mark.long
def test_two_regressors():
    data = two_curves(3000).assign(z=lambda d: np.random.default_rng(1).uniform(0, 1, len(d)))
    model = mr.localmode("y ~ x + z", data.assign(y=data["y"] + 3 * data["z"] ** 2))
    new = AT.assign(z=0.8)
    fit = model.fit()
    assert fit.modes(new)["branch"].tolist() == [1, 2] * len(AT) and len(fit.plot().axes) == 3
    for row, mode in model.fit([0.6, 0.2, 1]).modes(new)["mode"].items():
        u = (data[["x", "z"]] - new.loc[row]).to_numpy() / [0.6, 0.2]

        def height(plane, u=u):
            resid = model.endog - plane[0] - u @ plane[1:]
            return -np.exp(-((u**2).sum(axis=1) + resid**2) / 2).sum()

        assert optimize.minimize(height, [mode, 0, 0]).x[0] == pytest.approx(mode, abs=0.03)


@pytest.mark.parametrize("coverage", [0.5, 0.9])
def test_prediction_sets_cover_new_responses_and_are_nearly_the_smallest(fit, coverage):
    new = two_curves(8000, seed=1).query("abs(x) < 1.99")
    sets = fit.prediction_set(new, coverage)
    inside = new["y"][sets.index].between(sets["lower"], sets["upper"])
    assert inside.sum() / len(new) == pytest.approx(coverage, abs=0.03)
    grid = np.arange(-6, 12, 0.001)
    heights = np.sort(0.3 * stats.norm.pdf(grid) + 0.7 * stats.norm.pdf(grid, 6))[::-1]
    smallest = 0.001 * np.searchsorted(0.001 * heights.cumsum(), coverage)
    assert (sets["upper"] - sets["lower"]).sum() / len(new) == pytest.approx(smallest, rel=0.1)


def test_the_plot_has_the_mean_between_the_branches(fit):
    *_, mean = fit.plot().axes[0].lines
    np.testing.assert_allclose(mean.get_ydata(), np.sin(mean.get_xdata()) + 4.2, atol=0.7)


def test_points_without_data_give_nan(fit):
    new = {"x": [0, 2.5, np.nan]}
    for method in (fit.modes, fit.prediction_set, fit.predict):
        with pytest.warns(mr.DataWarning, match="1 of 3 new observations lie outside"):
            result = pd.DataFrame(method(new))
        assert result.loc[[0]].notna().all(axis=None) and result.loc[[1, 2]].isna().all(axis=None)
    apart = two_curves().assign(x=lambda d: d["x"] + 50 * (d["x"] > 0))
    with pytest.warns(mr.DataWarning, match="in a gap"):
        assert mr.localmode("y ~ x", apart).fit([0.5, 0.7]).predict({"x": [25]}).isna().all()


def test_a_peak_that_is_distinct_but_not_significant_warns():
    x = np.linspace(0, 1, 60)
    y = 8 * (np.arange(60) % 2) + np.random.default_rng(0).normal(size=60)
    with pytest.warns(mr.InferenceWarning, match="further distinct peak"):
        mr.LocalMode(y, x).fit([0.05, 0.5])


@pytest.mark.long
def test_a_mass_point_and_fragments_warn():
    data = two_curves()
    with pytest.warns(mr.InferenceWarning, match="equals 0 in 28%"):
        mr.localmode("I(y * upper) ~ x", data).fit()
    with pytest.warns(mr.InferenceWarning, match="branches|distinct peak") as caught:
        mr.localmode("y ~ x", data).fit([0.3, 0.03])
    assert "separate branches" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + w + g", {}, "one or two continuous regressors, but there are 3"),
        ("y ~ x + upper", {}, "'upper.T.True.' has fewer than 5.*by="),
        ("y ~ x + I(x**2)", {}, "give each variable once"),
        ("y ~ 1", {}, "needs a regressor"),
        ("I(1 * upper) ~ x", {}, "needs a continuous response"),
        ("y ~ x", {"by": "w"}, "only 1 observations in the group w ="),
        ("y ~ x | g", {}, "cannot absorb"),
    ],
)
def test_unsuitable_variables_are_named(formula, options, message):
    with pytest.raises(mr.DataError, match=message):
        mr.localmode(formula, two_curves(200), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidth": 0.5}, "a number for each of 'x', 'y'"),
        ({"bandwidth": {"x": 1}}, "a number for each"),
        ({"bandwidth": [1, -1]}, "bandwidth must lie"),
        ({"cov_type": "bootstrap"}, "'bootstrap' is not available for localmode"),
    ],
)
def test_unsuitable_options_are_named(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.model.fit(**options)


def test_a_mode_among_sparse_data_is_not_significant():
    rng = np.random.default_rng(0)
    x = np.append(rng.uniform(0, 1, 500), [2, 2.02, 2.04])
    fit = mr.localmode("y ~ x", {"x": x, "y": x + rng.normal(0, 0.3, 503)}).fit()
    modes = fit.modes({"x": [2.02]})
    assert len(modes) and not modes["significant"].any() and modes["lower"].isna().all()


@pytest.mark.filterwarnings("ignore:.*further distinct peak")
def test_a_doubtful_peak_has_the_probability_of_its_basin():
    rng = np.random.default_rng(0)
    y = rng.normal(size=300) + 3.2 * (np.arange(300) % 2)
    fit = mr.localmode("y ~ x", {"x": rng.random(300), "y": y}).fit()
    modes = fit.modes({"x": np.linspace(0.2, 0.8, 13)})
    doubtful = modes.loc[~modes["significant"], "probability"]
    assert len(doubtful) and doubtful.mean() == pytest.approx(0.5, abs=0.1)
