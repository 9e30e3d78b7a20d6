"""Common mistakes get the advice that mends them, and common habits work."""

import copy

import numpy as np
import pandas as pd
import polars as pl
import pytest

import modereg as mr
from tests.contract.cases import make_data

DATA = make_data()


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: mr.zqr("y ~ x + [d ~ z]", DATA), "Only ivzqr takes instruments"),
        (lambda: mr.zqr("y ~ x", DATA).fit([0.25, 0.5]), "use fit_process"),
        (lambda: mr.binaryqr("choice ~ v + x", DATA).fit([0.25, 0.5]), "use fit_process"),
        (lambda: mr.zqr("y ~ x + (1 | g)", DATA), "Only gammamode and parametricmode"),
        (lambda: mr.gammamode("y ~ cr(x, df=4)", DATA), "constraints='center'"),
        (lambda: mr.zqr("y ~ x | g", DATA.set_index(["g", "k"])), "reset_index"),
        (lambda: mr.zqr("y ~ x", DATA, subset="height > 0"), "Cannot evaluate.*height"),
        (lambda: mr.zqr("y ~ x", DATA, subset="k + 1"), "true or false for each"),
    ],
)
def test_a_common_mistake_gets_the_right_advice(call, advice):
    with pytest.raises(ValueError, match=advice):
        call()


def test_a_subset_can_be_a_query_with_the_callers_variables():
    least = 1
    fit = mr.gammamode("y ~ x", DATA, subset="k > @least and g != 'a'").fit()
    expected = mr.gammamode("y ~ x", DATA[(DATA["k"] > least) & (DATA["g"] != "a")]).fit()
    pd.testing.assert_series_equal(fit.params, expected.params)


def test_a_polars_column_keeps_its_time_zone():
    data = DATA.assign(t=pd.date_range("2020-01-01", periods=len(DATA), freq="h", tz="Asia/Tokyo"))
    designs = [mr.gammamode("y ~ I(t.dt.hour)", d).exog for d in (data, pl.from_pandas(data))]
    np.testing.assert_array_equal(*designs)


def test_a_copied_model_still_sees_its_frame():
    model = copy.deepcopy(mr.gammamode("y ~ x", DATA))
    assert model.fit(cov_type="cluster", cov_kwds={"groups": "school"}).df_resid_inference == 39
