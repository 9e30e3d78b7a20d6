"""A saved result holds no rows but the model's own, and with remove_data none."""

import copy
import io
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import modereg as mr
from tests.contract.cases import complete_data

PEOPLE = complete_data().assign(secret=lambda d: "private-" + d["school"].astype(str))
PART = PEOPLE[PEOPLE["k"] > 0]


def saved(result, remove_data):
    file = io.BytesIO()
    result.save(file, remove_data=remove_data)
    content = file.getvalue()
    assert b"private-" not in content and b"secret" not in content and b"pandas" not in content
    assert not any(value.tobytes() in content for value in PEOPLE["z"].to_numpy())
    return pickle.loads(content)


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize("data", [PEOPLE, PART], ids=["whole", "part"])
@pytest.mark.parametrize(
    "term",
    [
        "I(x - PEOPLE.z.mean())",
        "I(x - z.mean())",
        "g.map(PEOPLE.groupby('g').z.mean())",
        "bs(x, knots=PEOPLE['x'].quantile([0.3, 0.6]))",
    ],
)
@pytest.mark.filterwarnings("ignore:.*effective sample size is as low")
def test_only_what_was_learned_from_a_frame_is_saved(term, data, remove_data):
    fit = mr.gammamode(f"y ~ {term}", data).fit()
    np.testing.assert_allclose(saved(fit, remove_data).predict(data[["x", "g"]]), fit.fittedvalues)


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize("rows", [PEOPLE, PEOPLE[:20], PEOPLE["z"], PEOPLE["z"].tolist()])
def test_a_helper_that_holds_rows_is_left_out(rows, remove_data, monkeypatch):
    def shrink(values):
        return values / len(rows)

    fit = mr.gammamode("y ~ shrink(x)", PART).fit()
    with pytest.warns(mr.DataWarning, match="'shrink' holds rows of data"):
        loaded = saved(fit, remove_data)
    assert str(loaded.summary()) == str(fit.summary())
    with pytest.raises(mr.DataError, match="Define 'shrink' again"):
        loaded.predict(PART)
    monkeypatch.setattr(sys.modules["__main__"], "shrink", shrink, raising=False)
    for each in (loaded, copy.deepcopy(fit)):
        np.testing.assert_allclose(each.predict(PART), fit.fittedvalues)


def test_a_helper_keeps_its_lookup_table_and_distribution():
    table, law = pd.DataFrame({"g": list("abc"), "w": [1.0, 2.0, 4.0]}), stats.t(5)

    def score(labels, values):
        return labels.map(table.set_index("g")["w"]) * law.cdf(values)

    fit = mr.gammamode("y ~ score(g, x)", PART).fit()
    np.testing.assert_allclose(saved(fit, True).predict(PART), fit.fittedvalues)


def test_a_function_from_another_python_is_not_run(monkeypatch):
    double = lambda values: 2 * values  # noqa: E731, F841
    loaded = saved(mr.gammamode("y ~ double(x)", PART).fit(), True)
    with monkeypatch.context() as patch, pytest.raises(mr.DataError, match="saved under Python"):
        patch.setattr(sys, "version_info", (3, 99, 0))
        loaded.predict(PART)


@pytest.mark.parametrize("function", [mr.typicalmode, mr.zqr])
def test_without_data_nothing_grows_with_the_rows(function):
    def size(rows):
        file, clusters = io.BytesIO(), {"groups": "school"}
        model = function("y ~ x", complete_data(rows), weights="w")
        model.fit(cov_type="cluster", cov_kwds=clusters).save(file, remove_data=True)
        return len(file.getvalue())

    assert size(8000) < size(4000) + 500
