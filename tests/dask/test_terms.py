"""A term on a Dask frame gives what it gives in memory, or is refused."""

import pickle

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.callbacks import Callback

import modereg as mr
from tests.contract.cases import complete_data

# A panel with one wave in each of four partitions, each in an order of its own.
RNG = np.random.default_rng(0)
PANEL = complete_data().assign(person=np.concatenate([RNG.permutation(100) for _ in range(4)]))
FRAME = dd.from_pandas(PANEL, npartitions=4)
CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": "person"}}


def person_mean(values, people):
    return values.groupby(people).transform("mean")


def tiny_demeaned(values):
    return 1e-12 * (values - values.mean())


@pytest.mark.parametrize(
    "term",
    [
        "x.groupby(person).transform('mean')",
        "person_mean(x, person)",
        "tiny_demeaned(x)",
        "I(x - FRAME.x.mean())",
        "I(x * PANEL.z)",
        "I(x / len(x))",
    ],
)
def test_terms_across_rows_are_refused(term):
    with pytest.raises(mr.DataError, match="cannot be computed over the partitions"):
        mr.gammamode(f"y ~ {term}", FRAME)


def test_row_wise_helpers_and_learned_summaries_equal_memory():
    def bend(values, cap):
        return values.where(values < cap, np.sqrt(values.abs()))

    formula = "y ~ bend(x, 1) + I(v - PANEL.v.mean()) + I(k & 1) + C(k // 2, Treatment(1)):z"
    expected = mr.gammamode(formula, PANEL).fit()
    np.testing.assert_allclose(mr.gammamode(formula, FRAME).fit().params, expected.params)
    learned = mr.gammamode("y ~ I(x - x.mean()) + bend(v, 1)", PANEL).fit()
    np.testing.assert_allclose(learned.predict(FRAME).compute(), learned.fittedvalues)


def test_predict_refuses_a_term_across_rows():
    fit = mr.gammamode("y ~ person_mean(x, person)", PANEL).fit()
    with pytest.raises(mr.DataError, match="person_mean.* cannot be computed on the partitions"):
        fit.predict(FRAME)


def test_workers_get_a_helper_that_a_saved_result_leaves_out():
    incomes = np.sqrt(np.arange(1000))

    def income(people):
        return incomes[people]

    expected = mr.gammamode("y ~ income(person)", PANEL).fit()

    def through_pickles(graph, keys, **options):
        graph = graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph
        return dask.get(pickle.loads(cloudpickle.dumps(dict(graph))), keys)

    with dask.config.set(scheduler=through_pickles):
        fit = mr.gammamode("y ~ income(person)", FRAME).fit()
        np.testing.assert_allclose(fit.predict(FRAME).compute(), expected.fittedvalues)


@pytest.mark.parametrize("blocksize", [3_000, 20_000, None])
def test_the_base_level_does_not_depend_on_where_a_file_is_cut(tmp_path, blocksize):
    PANEL.sort_values("g", ascending=False).to_csv(tmp_path / "panel.csv", index=False)
    frame = dd.read_csv(tmp_path / "panel.csv", blocksize=blocksize, dtype={"g": "category"})
    assert mr.gammamode("y ~ g", frame).exog_names[1:3] == ["g[T.b]", "g[T.c]"]


def test_a_declared_order_of_levels_is_kept():
    frame = dd.from_pandas(PANEL.assign(g=pd.Categorical(PANEL["g"], list("cab"))), npartitions=4)
    assert mr.gammamode("y ~ g", frame).exog_names[1:3] == ["g[T.a]", "g[T.b]"]


@pytest.mark.parametrize(
    "labels",
    [lambda p: 10**17 + p, lambda p: "id " + p.astype(str), lambda p: p.astype("category")],
)
def test_clusters_that_span_partitions_are_summed_in_buckets(labels):
    data = PANEL.assign(person=labels(PANEL["person"]))
    model = mr.gammamode("y ~ x", dd.from_pandas(data, npartitions=8))
    sums = []

    def note(key, result, *_):
        if isinstance(result, pd.DataFrame) and "y" not in result:
            sums.append(len(result))

    with Callback(posttask=note):
        fit = model.fit(**CLUSTER)
    np.testing.assert_allclose(fit.bse, mr.gammamode("y ~ x", PANEL).fit(**CLUSTER).bse)
    assert "100 clusters" in str(fit.summary()) and 0 < max(sums) < 50


def test_a_missing_cluster_is_refused():
    frame = dd.from_pandas(
        PANEL.assign(person=PANEL["person"].mask(PANEL.index < 3)), npartitions=4
    )
    with pytest.raises(mr.DataError, match="missing in 3 rows"):
        mr.gammamode("y ~ x", frame).fit(**CLUSTER)


def test_a_saved_fit_holds_nothing_of_the_frame():
    assert b"dask" not in pickle.dumps(mr.gammamode("y ~ x", FRAME).fit())


def test_families_are_compared_as_in_memory():
    # In some partitions k is 0 or 1 throughout, but it is no dummy.
    data = PANEL.sort_values("k", ignore_index=True)
    tables = [
        mr.compare_families("y ~ g + k", each, ["gamma", "weibull"], weights="w")
        for each in (dd.from_pandas(data, npartitions=4), data)
    ]
    pd.testing.assert_frame_equal(tables[0], tables[1].drop(["quantile", "kernel"]), rtol=1e-6)
