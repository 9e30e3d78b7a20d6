"""Warnings for coefficients with a small effective sample size."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import modereg as mr


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    row = np.arange(2000)
    return {"y": rng.gamma(9, size=2000), "x": rng.normal(size=2000), "row": row, "g": row // 40}


@pytest.mark.parametrize("model", [mr.gammamode, mr.zqr])
def test_a_rare_level_is_named(data, model):
    with pytest.warns(
        mr.InferenceWarning, match=r"errors of 'I\(row < 4\).* as low as \S+ observations"
    ):
        model("y ~ x + I(row < 4)", data).fit()
    assert not model("y ~ x + I(row < 12)", data).fit().notes[1:]


def test_few_treated_clusters_are_counted(data):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
    # A treated cluster's part in the variance is 1 / 3^2, and each other's 1 / 47^2.
    count = (1 / 3 + 1 / 47) ** 2 / (1 / 3**3 + 1 / 47**3)
    with pytest.warns(mr.InferenceWarning, match=f"as low as {count:.1f} clusters"):
        mr.gammamode("y ~ I(g < 3)", data).fit(**options)
    assert not mr.gammamode("y ~ I(g < 20)", data).fit(**options).notes


@pytest.mark.parametrize("model", [mr.gammamode, mr.zqr])
@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}])
def test_a_dask_frame_gets_the_same_warning(data, model, options):
    options = options if model is mr.gammamode else options | {"tau": 0.3}
    frame, said = pd.DataFrame(data).eval("rare = 1 * (row < 4)"), []
    for rows in (frame, dd.from_pandas(frame, 3)):
        with pytest.warns(mr.InferenceWarning, match="'rare' are likely to be too small") as caught:
            model("y ~ x + rare", rows).fit(**options)
        said.append([str(own.message) for own in caught])
    assert said[0] == said[1]
