"""A term means what it says: labels, integers, levels and the caller's own variables."""

import math

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest

import modereg as mr
from tests.contract.cases import complete_data

DATA = complete_data()
SORTED = DATA.sort_values("v")


def column(term, data, **options):
    return mr.zqr(f"y ~ {term}", data, eval_env=1, **options).exog[:, -1]


@pytest.mark.parametrize("data", [SORTED, SORTED[SORTED["k"] > 0]], ids=["sorted", "filtered"])
@pytest.mark.parametrize(
    "term", ["I(x * DATA.z)", "I(DATA['z'] * x)", "x:DATA.z", "I(x * z_series)", "times_z(x)"]
)
def test_the_callers_series_are_matched_by_label(data, term):
    z_series = DATA["z"]  # noqa: F841

    def times_z(values):
        return values * DATA["z"]

    np.testing.assert_allclose(column(term, data), data["x"] * data["z"])


def test_a_series_is_matched_by_label_inside_numpy_and_lags_in_its_own_order():
    expected = np.where(SORTED["x"] > 0, SORTED["z"], 0)
    np.testing.assert_array_equal(column("np.where(x > 0, DATA.z, 0)", SORTED), expected)
    lag = DATA["z"].shift(1, fill_value=0)
    np.testing.assert_array_equal(
        column("DATA.z.shift(1, fill_value=0)", SORTED), lag[SORTED.index]
    )


def test_a_result_is_read_by_its_labels_unless_it_made_them_up():
    def fresh(values):
        return pd.Series(np.tanh(values.to_numpy()))

    np.testing.assert_array_equal(column("fresh(x)", SORTED), np.tanh(SORTED["x"]))
    np.testing.assert_array_equal(column("x.sort_index()", SORTED), SORTED["x"])
    with pytest.raises(mr.DataError, match="row labels that 'x.sort_values..' gives"):
        column("x.sort_values()", DATA.set_axis(np.arange(400) % 7))


@pytest.mark.parametrize("term", ["k.map(table)", "I(table.loc[k].to_numpy())", "I(array[k])"])
def test_a_lookup_table_is_no_variable_even_if_as_long_as_the_data(term):
    array = np.sqrt(np.arange(400))
    table = pd.Series(array)  # noqa: F841
    np.testing.assert_array_equal(column(term, SORTED), np.sqrt(SORTED["k"]))


def test_a_group_mean_by_a_level_of_the_index():
    panel = DATA.set_index(["school", "k"])
    expected = panel["x"].groupby(level="school").transform("mean")
    np.testing.assert_allclose(
        column("x.groupby(level='school').transform('mean')", panel), expected
    )


@pytest.mark.parametrize("dtype", ["int16", "int64", "Int64"])
@pytest.mark.parametrize(
    "term", ["I(n ** 5)", "I(n * n * n * n * n)", "np.power(n, 5)", "fifth(n)", "I(1 / n ** -5)"]
)
def test_integer_arithmetic_does_not_overflow(term, dtype):
    def fifth(values):
        return values**5

    data = DATA.assign(n=(1 + DATA["k"] * 10_000).astype(dtype))
    np.testing.assert_allclose(column(term, data), data["n"].astype(float) ** 5, rtol=1e-14)


def test_a_term_can_read_a_column_of_lists():
    data = DATA.assign(tags=[["a"] * count for count in DATA["k"]])
    np.testing.assert_array_equal(column("tags.str.len()", data), DATA["k"])


def test_integers_as_text_keep_their_digits():
    data = DATA.assign(code=DATA["school"].astype("Int64").mask(DATA.index == 0))
    np.testing.assert_array_equal(
        column("code.astype(str).str.len()", data), 1 + (DATA["school"][1:] > 9)
    )


LONG = [None, *(10**17 + DATA["school"][1:]).tolist()]
NUMBERS = {"y": [None, *DATA["y"][1:]], "x": DATA["x"].tolist()}


@pytest.mark.parametrize(
    "form",
    [
        lambda: pd.DataFrame(NUMBERS).assign(id=pd.array(LONG, "Int64")),
        lambda: pd.DataFrame(NUMBERS).assign(id=pd.array(LONG, "int64[pyarrow]")),
        lambda: pd.DataFrame(NUMBERS).assign(id=np.array(LONG, dtype=object)),
        lambda: pl.DataFrame(NUMBERS | {"id": LONG}),
        lambda: pa.table(NUMBERS | {"id": LONG}),
        lambda: NUMBERS | {"id": LONG},
    ],
)
def test_long_identifiers_stay_distinct_beside_a_missing_value(form):
    assert mr.gammamode("y ~ C(id)", form()).exog_names[1] == "C(id)[T.100000000000000001]"
    expected = mr.gammamode("y ~ x", DATA[1:]).fit(
        cov_type="cluster", cov_kwds={"groups": "school"}
    )
    for groups in ("id", LONG):
        fit = mr.gammamode("y ~ x", form()).fit(cov_type="cluster", cov_kwds={"groups": groups})
        np.testing.assert_allclose(fit.bse, expected.bse)


def test_long_identifiers_that_are_already_floats_warn():
    data = DATA.assign(id=1e17 + 16 * DATA["school"])
    with pytest.warns(mr.DataWarning, match="'C.id.' holds numbers of 16 digits"):
        mr.gammamode("y ~ C(id)", data)
    with pytest.warns(mr.DataWarning, match="'id' holds numbers of 16 digits"):
        mr.gammamode("y ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": "id"})


@pytest.mark.parametrize("term", ["I(x - x.mean())", "x.rank()", "I(x * outside)", "I(x * DATA.z)"])
def test_subset_is_filtering_first(term):
    keep = DATA["v"] > 0
    outside = DATA["z"].to_numpy()
    by_mask = column(term, DATA, subset=keep)
    by_labels = column(term, DATA, subset=DATA.index[keep])
    outside = outside[keep]
    np.testing.assert_array_equal(by_mask, column(term, DATA[keep]))
    np.testing.assert_array_equal(by_labels, by_mask)


def test_a_term_that_fills_in_missing_values_keeps_their_rows():
    data = DATA.assign(x=DATA["x"].mask(DATA["k"] == 0))
    right = "x.fillna(0) + x.isna()"
    np.testing.assert_array_equal(mr.zqr(f"y ~ {right}", data).exog, patsy.dmatrix(right, data))


def test_the_summary_says_where_a_stateful_term_differs_from_patsy():
    data = DATA.assign(y=DATA["y"].mask(DATA.index < 4))
    assert "would also use the 4 dropped" in mr.gammamode("y ~ center(x)", data).fit().notes[0]
    assert not mr.gammamode("y ~ center(x)", DATA).fit().notes


def test_a_helper_that_writes_to_its_argument_changes_nothing_else():
    def shifted(values):
        values += 1
        return values**2

    data = DATA.copy()
    model = mr.zqr("y ~ shifted(x) + x", data)
    np.testing.assert_array_equal(model.exog[:, 1:].T, [(DATA["x"] + 1) ** 2, DATA["x"]])
    pd.testing.assert_frame_equal(data, DATA)


GRADES = DATA.assign(grade=pd.Categorical.from_codes(DATA["k"].replace(1, 0), list("pqrs")))
# The level 1 is only in rows that are dropped.
DOSES = DATA.assign(y=DATA["y"].mask(DATA["k"] == 1), grade=DATA["k"].map(dict(enumerate("pqrs"))))


@pytest.mark.parametrize("data", [GRADES, DOSES], ids=["declared", "dropped"])
@pytest.mark.parametrize(
    ("contrast", "meaning"),
    [
        ("Treatment(2)", "Treatment('r')"),
        ("Sum(2)", "Sum('r')"),
        ("Poly", "Poly([0, 2, 3])"),
        ("Poly([1, 2, 4, 8])", "Poly([1, 4, 8])"),
        ("[[1], [2], [4], [8]]", "[[1], [4], [8]]"),
    ],
)
def test_an_unused_level_does_not_change_a_contrast(data, contrast, meaning):
    used = data.dropna().astype({"grade": object})
    expected = patsy.dmatrix(f"C(grade, {meaning})", used)
    np.testing.assert_allclose(mr.zqr(f"y ~ C(grade, {contrast})", data).exog, expected, atol=1e-12)


def test_a_base_level_without_rows_is_refused():
    with pytest.raises(mr.DataError, match="takes 1 as its base level"):
        mr.zqr("y ~ C(k, Treatment(1))", DOSES)


def test_an_exact_name_wins_over_one_in_another_case():
    data = DATA.assign(X=DATA["v"])
    fit = mr.gammamode("y ~ x + X", data).fit()
    for name in "xX":
        effects = fit.get_margeff("zero", atexog={name: 1.0}).margeff
        mode = np.exp(fit.params["Intercept"] + fit.params[name])
        np.testing.assert_allclose(effects, mode * fit.params[["x", "X"]])
        assert mr.binaryqr("choice ~ x + X", data, name).fit().params[name] == 1


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("log(y) ~ x", r"Write np\.log\(\)"),
        ("y ~ ln(w)", r"np\.log\(x\)"),
        ("y ~ sqrt(w)", r"Write np\.sqrt\(\)"),
        ("y ~ k + k^2", r"I\(x\*\*2\)"),
        ("y ~ I(x^2)", r"I\(x\*\*2\)"),
        ("y ~ (x + v)^2", r"\(a \+ b \+ c\)\*\*2"),
        ("y ~ ph.ecog", r'Q\("ph.ecog"\)'),
        ("y ~ np.abs(x.lag)", r'Q\("x.lag"\)'),
        ("y ~ factor(g)", r"C\(g\)"),
        ("y ~ as.factor(g)", r"C\(g\)"),
        ("y ~ i.g", r"C\(g\)"),
        ("y ~ ib2.k", "Treatment"),
        ("y ~ c.x#c.x", "a#b as a:b"),
        ("y ~ x + g#v", "a#b as a:b"),
        ("y ~ L.x", r"x\.shift\(1\)"),
        ("y ~ .", "for all columns"),
        ("y ~ poly(x, 2)", r"x \+ I"),
        ("y ~ x + (k | school)", "Random slopes are not available"),
        ("y ~ unknown(x)", "Define or import unknown"),
    ],
)
def test_habits_from_r_and_stata_get_pythons_spelling(formula, advice):
    sqrt, i = math.sqrt, 0  # noqa: F841
    with pytest.raises(mr.DataError, match=advice) as caught:
        mr.zqr(formula, DATA.assign(**{"ph.ecog": 1.0, "x.lag": 1.0}))
    assert "skiprows" not in str(caught.value)


@pytest.mark.parametrize("formula", ["y ~ k | school", "y ~ x | school"])
def test_a_bar_is_refused_where_effects_cannot_be_absorbed(formula):
    with pytest.raises(mr.DataError, match="cannot absorb fixed effects"):
        mr.kernelmode(formula, DATA)


def test_a_power_outside_i_warns():
    with pytest.warns(mr.DataWarning, match=r"x\*\*2 is just x"):
        mr.zqr("y ~ x + x**2", DATA)
    assert mr.zqr("y ~ (x + v)**2", DATA).exog.shape[1] == 4


@pytest.mark.parametrize(
    ("term", "cause"),
    [("bs(spent, df=6)", "tied at 0"), ("cr(k, df=6, constraints='center')", "too few distinct")],
)
def test_a_spline_that_its_variable_cannot_carry_gets_its_cause(term, cause):
    with pytest.raises(mr.DataError, match=f"spline .* {cause}.*Lower df"):
        mr.zqr(f"y ~ {term}", DATA.assign(spent=(DATA["x"] - 0.5).clip(0)))
