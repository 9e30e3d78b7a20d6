"""The results without coefficients share the printing and saving of all the others."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

import modereg as mr

from .cases import complete_data, make_data

SURVEY = {"cov_type": "survey", "cov_kwds": {"strata": "k", "groups": "school"}}
NEW = {"x": [-0.5, 0.5]}
CURVES = {
    "localmode": (
        lambda data: mr.localmode("y ~ x", data, weights="w").fit([0.8, 0.7], **SURVEY),
        lambda fit: fit.modes(NEW),
    ),
    "decompose": (
        lambda data: mr.decompose("y ~ z", data, "choice", [0.5], weights="w", grid=9, **SURVEY),
        lambda gap: gap.conf_int(),
    ),
}
pytestmark = pytest.mark.parametrize(("fit", "table"), CURVES.values(), ids=list(CURVES))


def test_the_header_is_that_of_a_regression(fit, table):
    data = make_data()
    result, usual = fit(data), mr.kernelmode("y ~ x", data, weights="w").fit(**SURVEY)
    own, expected = (
        dict(np.reshape(one.summary().tables[0].data, (-1, 2))) for one in (result, usual)
    )
    for label in "Weights:", "No. Observations:", "Observations Dropped:", "Strata:", "Design Df:":
        assert own[label] == expected[label]
    assert repr(result).partition(" ")[2] == repr(usual).partition(" ")[2]
    summary = result.summary()
    assert result._repr_html_() == summary.as_html() and "nan" not in summary.as_text()
    assert r"\toprule" in summary.as_latex() and "Design Df:" in summary.as_csv()


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_result_equals_the_live_one(fit, table, remove_data):
    result, file = fit(make_data()), io.BytesIO()
    result.save(file, remove_data)
    file.seek(0)
    for loaded in type(result).load(file), pickle.loads(pickle.dumps(result)):
        assert loaded.format_version == mr.Results.format_version
        assert str(loaded.summary()) == str(result.summary())
        pd.testing.assert_frame_equal(table(loaded), table(result))


def test_other_forms_of_the_data_give_the_same_result(fit, table):
    data = complete_data()
    forms = data.convert_dtypes(), data.to_dict("list"), data.assign(w=1e6 * data["w"])
    for form in forms:
        pd.testing.assert_frame_equal(table(fit(form)), table(fit(data)))
    pd.testing.assert_frame_equal(data, complete_data())
