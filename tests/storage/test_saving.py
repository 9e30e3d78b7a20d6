import pickle

import pandas as pd
import pytest

import modereg as mr
from modereg import _saving
from tests.contract.cases import make_data


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"row {i}" for i in range(400)], name="id"),
        pd.MultiIndex.from_product([range(200), ["a", "b"]], names=["unit", None]),
        pd.DatetimeIndex(pd.date_range("2020", periods=400), freq=None),
    ],
)
def test_row_labels_survive_without_pickling_pandas(index):
    result = mr.gammamode("y ~ g + x", make_data().set_axis(index)).fit()
    content = pickle.dumps(result)
    pd.testing.assert_series_equal(pickle.loads(content).resid, result.resid)
    assert b"pandas" not in content and b"statsmodels" not in content


def test_a_newer_format_is_refused(monkeypatch):
    result = mr.gammamode("y ~ x", make_data()).fit()
    with monkeypatch.context() as patch:
        patch.setattr(_saving, "FORMAT", 99)
        content = pickle.dumps(result)
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        pickle.loads(content)


def test_a_failed_save_leaves_the_old_file(tmp_path):
    result, file = mr.gammamode("y ~ x", make_data()).fit(), tmp_path / "fit"
    result.save(file)
    result.extra = (item for item in ())
    with pytest.raises(TypeError):
        result.save(file)
    assert mr.load(file).nobs == 400
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
