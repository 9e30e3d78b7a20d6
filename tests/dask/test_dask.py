import os
import pickle
import signal
import warnings
from dataclasses import replace

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster

import modereg as mr
from tests.contract.cases import complete_data


@pytest.fixture(scope="module")
def data():
    data = complete_data(3000)
    data.loc[2950:, "g"] = "A only in the last"
    data.loc[::50, "v"] = data.loc[700:999, "x"] = data.loc[3, "g"] = np.nan
    return data.assign(late=data["y"] > 16, low=5.0)


def split(data):
    """Partitions of which one is empty and one has no complete row."""
    cuts = [0, 700, 700, 1000, 2500, 3000]
    parts = [dask.delayed(data.iloc[a:b]) for a, b in zip(cuts, cuts[1:])]
    return dd.from_delayed(parts, meta=data.iloc[:0], verify_meta=False)


def assert_agree(result, expected):
    pd.testing.assert_series_equal(result.params, expected.params, rtol=1e-7, atol=0)
    pd.testing.assert_series_equal(result.bse, expected.bse, rtol=1e-7, atol=0)
    assert (result.nobs, result.llf) == (expected.nobs, pytest.approx(expected.llf, rel=1e-10))
    assert type(result) is type(expected)


CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}

TWO_WAY = {"cov_type": "cluster", "cov_kwds": {"groups": ["school", "k"]}}


@pytest.mark.parametrize(
    ("function", "right", "options", "errors"),
    [
        (mr.gammamode, "g + v + x", {}, {}),
        (mr.gammamode, "C(k, Treatment(2)) * center(x) + standardize(v)", {}, {"cov_type": "HC1"}),
        (mr.gammamode, "0 + g + x", {"weights": "k", "precision": "g + center(v)"}, CLUSTER),
        (mr.gammamode, "I(x + 1e5)", {"link": "identity"}, {"cov_type": "nonrobust"}),
        (mr.gammamode, "x", {}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 600}}),
        (mr.gammamode, "x", {}, TWO_WAY),
        (mr.parametricmode, "x", {"family": "gengamma"}, {}),
        (mr.parametricmode, "x", {"censored": "late", "truncation": ("low", 40)}, {}),
        (mr.typicalmode, "v + x", {"by": "k", "coverage": 0.7, "weights": "w"}, CLUSTER),
    ],
)
@pytest.mark.filterwarnings("ignore:.* (clusters|blocks of consecutive periods)")
def test_equals_the_fit_in_memory(data, function, right, options, errors):
    result, expected = (
        function(f"y ~ {right}", d, **options).fit(**errors) for d in (split(data), data)
    )
    assert_agree(result, expected)
    assert result.summary().tables[0].data == expected.summary().tables[0].data


def test_per_row_results_are_lazy_and_right(data):
    frame = split(data)
    result, expected = (
        mr.gammamode("y ~ g + x", d, precision="v", weights="w").fit() for d in (frame, data)
    )
    for name in ("fittedvalues", "resid", "resid_quantile", "phi"):
        lazy = getattr(result, name)
        assert isinstance(lazy, dd.Series)
        pd.testing.assert_series_equal(lazy.compute(), getattr(expected, name), atol=1e-7)
    pd.testing.assert_series_equal(result.predict(frame).compute(), expected.predict(data))
    assert result.model.loglikeobs(result.params).sum().compute() == pytest.approx(expected.llf)
    pd.testing.assert_frame_equal(
        result.get_margeff().summary_frame(), expected.get_margeff().summary_frame()
    )
    assert len(result.plot_qq().axes) == 1
    loaded = pickle.loads(pickle.dumps(result))
    pd.testing.assert_series_equal(loaded.predict(data), expected.predict(data))
    with pytest.raises(ValueError, match="Dask"):
        result.model.fit_regularized()


def test_few_passes_are_made():
    passes = []

    def part(seed):
        passes.append(seed)
        return complete_data(40_000, seed)

    frame = dd.from_map(part, range(4), meta=complete_data(1), enforce_metadata=False)
    mr.gammamode("y ~ C(k) + center(x)", frame).fit(**CLUSTER)
    assert passes.count(3) <= 8


@pytest.mark.parametrize(
    "term",
    ["bs(x, df=4)", "center(np.exp(center(x)))", "I(x - x.mean())", "x.shift(1)", "pd.qcut(x, 3)"],
)
def test_terms_that_need_all_rows_are_refused(data, term):
    with pytest.raises(ValueError, match="cannot be computed over the partitions"):
        mr.gammamode(f"y ~ {term}", split(data))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("v ~ x", {}, r"must be positive.* 1\d+ of 2646"),
        ("y ~ x + I(2 * x)", {}, "collinear with 'x'"),
        ("y ~ np.log(k)", {}, "infinite"),
        ("low ~ x", {}, "constant"),
        ("y ~ absent", {}, "no column 'absent'"),
        ("y ~ x", {"weights": np.ones(3000)}, "cannot be an array"),
    ],
)
def test_bad_input_is_named(data, formula, options, message):
    with pytest.raises(ValueError, match=message):
        mr.gammamode(formula, split(data), **options)


@pytest.mark.long
def test_a_cluster_gives_the_same_fit_even_if_a_worker_dies(data, tmp_path):
    trigger, parent = tmp_path / "die", os.getpid()

    def fragile(frame):
        if len(frame) and os.getpid() != parent:
            try:
                trigger.unlink()
            except FileNotFoundError:
                return frame
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return frame

    def double(values):
        return 2 * values

    formula = "y ~ g + center(double(x))"
    expected = mr.gammamode(formula, data).fit(**CLUSTER)
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster, Client(cluster):
        model = mr.gammamode(formula, split(data).map_partitions(fragile, meta=data.iloc[:0]))
        assert_agree(model.fit(**CLUSTER), expected)
        trigger.touch()
        assert_agree(model.fit(**CLUSTER), expected)
    assert not trigger.exists()


@pytest.mark.parametrize("gathered", [True, False])
@pytest.mark.parametrize(
    ("right", "tau", "options", "errors"),
    [
        ("v + x", 0.5, {}, {}),
        ("g + center(x)", 0.1, {"weights": "w", "offset": "z"}, CLUSTER),
        ("I(x**3) + I(school == 7)", 0.8, {}, {"cov_type": "HC1"}),
        ("v + x", 0.3, {"weights": "w"}, {"cov_type": "nonrobust"}),
        ("v + x", 0.3, {}, {"cov_type": "HAC"}),
        ("v + x", 0.3, {}, TWO_WAY),
    ],
)
@pytest.mark.long
def test_a_quantile_equals_that_in_memory(gathered, right, tau, options, errors, monkeypatch):
    data = complete_data(30_000)
    data.loc[:24, "g"] = "rare"
    monkeypatch.setattr("modereg.quantile._distributed._IN_MEMORY", np.inf if gathered else 0)
    frame = dd.from_pandas(data, npartitions=3)
    with warnings.catch_warnings(action="ignore", category=mr.InferenceWarning):
        result, expected = (
            mr.zqr(f"y ~ {right}", d, **options).fit(tau, **errors) for d in (frame, data)
        )
    assert_agree(result, expected)
    pd.testing.assert_series_equal(result.resid.compute(), expected.resid)
    assert "Quantile (tau)" in str(result.summary())


def test_a_band_that_is_too_narrow_is_widened(monkeypatch):
    from modereg.quantile import _distributed

    pilot = _distributed._pilot
    monkeypatch.setattr(_distributed, "_IN_MEMORY", 0)
    monkeypatch.setattr(
        _distributed, "_pilot", lambda *a: replace(pilot(*a), radius=0.35, width=0.0)
    )
    data = complete_data(30_000)
    frames = dd.from_pandas(data, npartitions=3), data
    assert_agree(*(mr.zqr("y ~ v + x", frame).fit(0.3) for frame in frames))
    with pytest.raises(ValueError, match="pass a tau"):
        mr.zqr("y ~ x", frames[0]).fit()


@pytest.mark.parametrize("errors", [{}, CLUSTER, {"cov_type": "nonrobust"}])
def test_a_process_has_the_joint_covariance_of_that_in_memory(errors, monkeypatch):
    monkeypatch.setattr("modereg.quantile._distributed._IN_MEMORY", 0)
    data = complete_data(20_000)
    frames = dd.from_pandas(data, npartitions=3), data
    processes = (mr.zqr("y ~ x", frame).fit_process([0.3, 0.6], **errors) for frame in frames)
    pd.testing.assert_frame_equal(*(own.cov_params() for own in processes), atol=1e-14)


@pytest.mark.filterwarnings("ignore:.*effective sample size is as low")
def test_a_quantile_with_a_long_tail_in_a_regressor_and_in_the_spread():
    x, errors = np.random.default_rng(0).normal(size=(2, 150_000))
    data = pd.DataFrame({"x": np.exp(2 * x), "y": np.exp(2 * x) * (1 + errors)})
    assert_agree(*(mr.zqr("y ~ x", frame).fit(0.5) for frame in (dd.from_pandas(data, 4), data)))
