import io
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest

import modereg as mr
from tests.contract.cases import complete_data


@pytest.mark.parametrize(
    "right",
    [
        "g * x + C(k):v",
        "0 + g:C(k) + x",
        "C(g, Sum) * C(k, Poly)",
        "C(g, levels=['c', 'a', 'b']) + I(x > 0) + I(x ** 2)",
        "bs(x, df=4):g + cr(v, df=3, constraints='center')",
        "standardize(x, ddof=1) + center(np.exp(center(v))) + scale(w)",
    ],
)
@pytest.mark.filterwarnings("ignore:.*effective sample size is as low")
def test_design_matrices_equal_patsys(right):
    data, new = complete_data(), complete_data(seed=0).iloc[::9]
    expected = patsy.dmatrix(right, data)
    result = pickle.loads(pickle.dumps(mr.gammamode(f"y ~ {right}", data).fit()))
    assert result.model.exog_names[:-1] == expected.design_info.column_names
    np.testing.assert_allclose(result.model.exog, expected, atol=1e-12)
    (matrix,) = patsy.build_design_matrices([expected.design_info], new)
    np.testing.assert_allclose(result.predict(new), np.exp(matrix @ result.params[:-1].to_numpy()))


def test_stateful_terms_learn_from_the_rows_used():
    data = complete_data()
    data.loc[:50, "y"] = data.loc[70, "x"] = np.nan
    assert mr.gammamode("y ~ center(x)", data).exog[:, 1].mean() == pytest.approx(0, abs=1e-12)


def test_a_lag_steps_over_a_dropped_row_and_reports_its_gap():
    data = complete_data()
    data.loc[5, "y"] = np.nan
    with pytest.warns(mr.DataWarning, match="undefined .* in 1 rows"):
        model = mr.gammamode("y ~ x.shift(1)", data)
    np.testing.assert_array_equal(model.exog[:, 1], data["x"].shift(1).drop([0, 5]))


def test_a_comparison_does_not_hide_a_missing_value():
    data = complete_data()
    data.loc[:9, "x"] = np.nan
    assert mr.gammamode("y ~ I(x > 0)", data).nobs == 390


def test_an_array_of_the_caller_is_data_and_is_not_saved():
    data = complete_data()
    outside = data["x"].to_numpy()
    result = mr.gammamode("y ~ outside", data).fit()
    assert result.predict({"outside": outside[:2]}).tolist() == result.fittedvalues[:2].tolist()
    with pytest.raises(ValueError, match="no column 'outside'"):
        result.predict(data)


def test_subset_keeps_options_aligned():
    data = complete_data()
    part = mr.gammamode("y ~ x", data, subset=data["k"] > 0, weights=data["w"].to_numpy())
    expected = mr.gammamode("y ~ x", data[data["k"] > 0], weights="w")
    pd.testing.assert_series_equal(part.fit().params, expected.fit().params)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + v", "exactly one response"),
        ("y + w ~ x", "exactly one response"),
        ("y ~ (x", "Cannot read the formula"),
        ("y ~ np.log(k)", r"'np.log\(k\)' is infinite in"),
        ("y ~ np.log(text)", "'text' is text, but it holds numbers"),
        ("y ~ sum", "no column 'sum'"),
        ("y ~ log_phi", "rename a column"),
    ],
)
def test_faults_in_a_formula_are_named(formula, message):
    data = complete_data().assign(text=lambda d: d["w"].astype(str), log_phi=lambda d: d["v"])
    with pytest.raises(ValueError, match=message):
        mr.gammamode(formula, data)


def test_columns_shifted_by_trailing_separators_warn():
    header, *rows = complete_data()[["w", "y", "k", "x"]].to_csv(index=False).splitlines()
    frame = pd.read_csv(io.StringIO("\n".join([header, *(row + "," for row in rows)])))
    with pytest.warns(mr.DataWarning, match="index_col=False"):
        mr.gammamode("w ~ y", frame)


def test_a_series_with_foreign_labels_is_refused():
    data = complete_data().rename(index=str)
    with pytest.raises(ValueError, match="index of weights does not match"):
        mr.gammamode("y ~ x", data, weights=data["w"].rename(index=lambda label: label + "!"))


@pytest.mark.parametrize("twin", ["e\u0301", "é.", "\uff45\u0301"])
def test_levels_that_only_look_different_warn(twin):
    data = complete_data().replace({"g": {"a": "é", "b": twin}})
    with pytest.warns(mr.DataWarning, match="differ only in"):
        mr.gammamode("y ~ g", data)


def test_powers_of_large_integers_do_not_overflow():
    data = complete_data().assign(k=lambda frame: frame["k"] * 10**10)
    assert mr.gammamode("y ~ I(k ** 2)", data).exog.max() == 9e20
