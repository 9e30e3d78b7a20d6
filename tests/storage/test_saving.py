"""What a pickle holds."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod.families import links

import modereg as mr
from modereg import _saving
from tests.contract.cases import make_data

DATA = make_data()
DAYS = pd.to_datetime("2020-03-28") + pd.to_timedelta(DATA["k"], unit="D")
LABELS = {
    "text": DATA["g"],
    "dates": DAYS,
    "zoned": DAYS.dt.tz_localize("Europe/Paris"),
    "durations": DAYS - DAYS.min(),
    "periods": DAYS.dt.to_period("D"),
    "intervals": pd.qcut(DATA["v"], 3),
    "nullable": DATA["k"].astype("Int64"),
}


class Subclass(mr.GammaMode):
    pass


def round_trip(value):
    content = pickle.dumps(value)
    assert b"pandas" not in content and b"statsmodels" not in content
    return pickle.loads(content)


@pytest.mark.parametrize("kind", LABELS)
def test_labels_of_rows_levels_and_groups_survive_without_pandas(kind):
    data = DATA.assign(label=LABELS[kind])
    for index in (pd.Index(data["label"], name="id"), [DATA.index, data["label"].rename("id")]):
        result = mr.typicalmode("y ~ C(label)", data.set_index(index), "label", 1).fit()
        loaded = round_trip(result)
        pd.testing.assert_series_equal(loaded.resid, result.resid)
        pd.testing.assert_series_equal(loaded.predict(data), result.predict(data))
        pd.testing.assert_frame_equal(loaded.windows, result.windows)


def test_a_date_in_the_formula_survives_without_pandas():
    start, data = pd.Timestamp("2020-03-29"), DATA.assign(day=DAYS)
    result = round_trip(mr.gammamode("y ~ I(day > start)", data).fit())
    expected = np.exp(result.params.iloc[0] + result.params.iloc[1] * (start < DAYS))
    np.testing.assert_allclose(result.predict(data), expected)


def test_a_link_object_survives_without_statsmodels():
    result = mr.gammamode("y ~ x", DATA, link=links.Power(0.3)).fit()
    expected = (result.params["Intercept"] + result.params["x"] * DATA["x"]) ** (1 / 0.3)
    np.testing.assert_allclose(round_trip(result).predict(DATA), expected)


def test_what_results_give_can_be_saved_too():
    full, small = (mr.gammamode(formula, DATA) for formula in ("y ~ x + v + z", "y ~ x"))
    test = full.fit().compare_lr_test(small.fit())
    assert round_trip(test).pvalue == test.pvalue
    margins = full.fit_regularized("bic").get_margeff()
    assert str(round_trip(margins).summary()) == str(margins.summary())


def test_a_users_subclass_and_attributes_come_back():
    result = Subclass.from_formula("y ~ x", DATA).fit()
    result.source = {"table": DATA.head(2), "result": result}
    for loaded in (round_trip(result), copy.deepcopy(result)):
        assert type(loaded.model) is Subclass and loaded.source["result"] is loaded
        pd.testing.assert_frame_equal(loaded.source["table"], DATA.head(2))


def test_unused_columns_and_cluster_labels_are_not_saved():
    data = DATA.assign(secret="private-" + DATA["school"].astype(str))
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data["secret"]}}
    assert b"private-" not in pickle.dumps(mr.zqr("y ~ x", data).fit(**options))


def test_saving_without_data_leaves_the_result_whole():
    process, file = mr.zqr("y ~ x", DATA).fit_process([0.3, 0.7]), io.BytesIO()
    process.save(file, remove_data=True)
    assert DATA["y"].to_numpy()[:4].tobytes() not in file.getvalue()
    assert len(process.results[0.3].resid) == 400


def test_a_newer_format_is_refused(monkeypatch):
    result = mr.gammamode("y ~ x", DATA).fit()
    with monkeypatch.context() as patch:
        patch.setattr(_saving, "FORMAT", _saving.FORMAT + 1)
        content = pickle.dumps(result)
    for load in (pickle.load, mr.load):
        with pytest.raises(ValueError, match="^This result was saved in format 6.*Upgrade"):
            load(io.BytesIO(content))
