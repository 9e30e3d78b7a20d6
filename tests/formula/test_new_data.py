"""A row's prediction does not depend on the other new rows, or it warns."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats  # noqa: F401 (a formula names it)

import modereg as mr
from tests.contract.cases import complete_data

DATA = complete_data().assign(grade=lambda d: pd.Categorical(d["g"], ["c", "a", "b"], ordered=True))
TOP = DATA.nlargest(3, "x")


def demeaned(values):
    return values - values.mean()


def capped(values):
    return values.clip(upper=values.quantile(0.99))


def within(values, groups):
    return values.groupby(groups).transform("mean")


@pytest.mark.parametrize(
    "term",
    [
        "I((x - x.mean()) / x.std())",
        "I(x > np.median(x))",
        "I(x - np.min(x) + x.sum() / len(x))",
        "I(x - stats.trim_mean(x, 0.1))",
        "I(x - v[k > 0].mean())",
        "I(x - DATA.x.mean())",
        "x.clip(*x.quantile([0.1, 0.9]))",
        "pd.cut(x, np.quantile(x, [0, 0.5, 1]), include_lowest=True)",
        "center(x / x.max())",
        "I(x + np.ones(len(x)))",
        "np.column_stack([x, v]).max(axis=1)",
        "x.apply(lambda k: k ** 2)",
        "grade.cat.codes",
        "I(grade > 'c')",
    ],
)
def test_summaries_are_learned_in_the_fit(term):
    fit = mr.gammamode(f"y ~ {term}", DATA).fit()
    expected = fit.fittedvalues[TOP.index]
    loaded = pickle.loads(pickle.dumps(fit))
    np.testing.assert_allclose(loaded.predict(TOP), expected, rtol=1e-12)
    row = {name: [TOP[name].iloc[0]] for name in ("x", "v", "grade")}
    np.testing.assert_allclose(loaded.predict(row), expected[:1], rtol=1e-12)


@pytest.mark.parametrize(
    "term",
    [
        "x.rank()",
        "x.shift(1, fill_value=0)",
        "x.cumsum()",
        "x.groupby(g).transform('mean')",
        "I(x / len(x))",
        "demeaned(x)",
        "capped(x)",
        "within(x, school)",
        "g.astype('category').cat.codes",
    ],
)
def test_a_term_across_rows_is_named_in_predict(term):
    fit = pickle.loads(pickle.dumps(mr.gammamode(f"y ~ v + {term}", DATA).fit()))
    assert len(fit.fittedvalues) == 400
    for predict in (fit.predict, fit.get_prediction):
        with pytest.warns(mr.DataWarning, match="depends on the other rows") as caught:
            predict(TOP[:1])
        assert term in str(caught[0].message)


@pytest.mark.filterwarnings("ignore:.*depends on the other rows")
def test_new_data_that_give_other_columns_are_refused():
    fit = mr.gammamode("y ~ 0 + pd.get_dummies(g, dtype=float)", DATA).fit()
    np.testing.assert_allclose(fit.predict(DATA[:30]), fit.fittedvalues[:30])
    for new in (DATA[DATA["g"] == "c"], DATA.replace({"g": {"a": "d"}})):
        with pytest.raises(mr.DataError, match="get_dummies.* gives the columns"):
            fit.predict(new)


def test_a_variable_from_outside_the_data_is_not_reused_for_new_rows():
    fit = mr.gammamode("y ~ I(x * DATA.z)", DATA).fit()
    with pytest.raises(mr.DataError, match="no column 'DATA.z'.*outside the data"):
        fit.predict(DATA)


def test_a_value_outside_a_spline_names_the_variable_and_its_range():
    fit = mr.gammamode("y ~ bs(school, df=4)", DATA).fit()
    with pytest.raises(mr.DataError, match="'school' is outside .* 0 to 39, in 1 rows .such as 45"):
        fit.predict({"school": [3, 45]})


def test_a_labelled_row_is_read_by_its_labels():
    fit = mr.GammaMode(DATA["y"], DATA[["x", "v"]].assign(const=1.0)).fit()
    expected = fit.predict([[0.5, 2.0, 1.0]])
    for labels in (["const", "v", "x"], ["Const", "V", "X"]):
        row = pd.Series([1.0, 2.0, 0.5], labels)
        np.testing.assert_array_equal(fit.predict(row), expected)
        np.testing.assert_array_equal(fit.predict(row.to_frame().T), expected)
    np.testing.assert_array_equal(fit.predict(pd.Series([0.5, 2.0, 1.0])), expected)
    with pytest.warns(mr.DataWarning, match="read by position"):
        np.testing.assert_array_equal(fit.predict(pd.Series([0.5, 2, 1], list("abc"))), expected)
    for labels in (["v", "x", "one"], ["const", "a", "b"]):
        with pytest.raises(mr.DataError, match="must have the columns"):
            fit.predict(pd.Series([1.0, 2.0, 0.5], labels))


def test_a_labelled_precision_is_read_by_its_labels():
    fit = mr.GammaMode(DATA["y"], np.ones(400), precision=DATA[["x", "v"]]).fit()
    law = fit.get_distribution(np.ones((3, 1)), precision=DATA[["v", "x"]][:3])
    np.testing.assert_allclose(law.std(), fit.get_distribution().std()[:3])
