"""Names from the data stay text in CSV."""

import csv
import io

import pytest

import modereg as mr
from tests.contract.cases import complete_data


@pytest.mark.parametrize("name", ["=1+1", "+cmd", "-x", "@SUM(A1)", " =A1", 'a,"b"\nc'])
def test_each_name_is_one_cell_of_text_and_numbers_stay_numbers(name):
    data = complete_data().assign(const=1.0, x=lambda d: -d["x"])
    regressors = data[["const", "x"]].rename(columns={"x": name})
    fit = mr.GammaMode(data["y"].rename(name), regressors).fit()
    expected = name if name.startswith("a") else f"'{name}"
    rows = list(csv.reader(io.StringIO(fit.summary().as_csv())))
    assert rows[1][:2] == ["Dep. Variable:", expected]
    (row,) = (row for row in rows if row[0] == expected)
    assert len(row) == 7 and row[1] == f"{fit.params[name]:.5f}" and float(row[1]) < 0
    assert row in list(csv.reader(io.StringIO(fit.summary().tables[1].as_csv())))
