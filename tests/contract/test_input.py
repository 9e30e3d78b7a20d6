"""Ordinary forms of the data give the clean result, and bad ones a message."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import modereg as mr

from .cases import assert_same, cases

READERS = {"gamma", "ivzqr", "binaryqr"}  # The other models read their data as one of these does.


def with_empty_rows(data):
    return data.reindex(np.insert(data.index.to_numpy(), [0, 50, 50, len(data)], -1))


def with_na(data, backend):
    return with_empty_rows(data).convert_dtypes(dtype_backend=backend)


def to_polars(data):
    rows = pl.DataFrame({name: column.tolist() for name, column in data.items()})
    return pl.concat([rows, rows.clear(2)])


FORMS = {
    "nullable": lambda d: with_na(d, "numpy_nullable"),
    "arrow": lambda d: with_na(d, "pyarrow"),
    "objects": lambda d: with_empty_rows(d).astype(object),
    "unused levels": lambda d: d.assign(g=pd.Categorical(d["g"], ["0", "a", "b", "c", "z"])),
    "repeated index": lambda d: d.set_axis(np.arange(len(d)) % 7),
    "shuffled index": lambda d: d.set_axis(np.random.default_rng(0).permutation(len(d))),
    "empty rows": with_empty_rows,
    "polars": to_polars,
    "polars enum": lambda d: to_polars(d).with_columns(pl.col("g").cast(pl.Enum(list("azbc")))),
    "dict": lambda d: d.to_dict("list"),
}


@cases(READERS)
@pytest.mark.parametrize("form", FORMS)
def test_other_forms_give_the_same_result(case, data, fitted, form):
    result = case.fit(FORMS[form](data))
    assert_same(result, fitted)
    assert list(result.params.index) == list(fitted.params.index)


@cases()
def test_float32_is_computed_in_double_precision(case, data):
    single = data.astype(dict.fromkeys("vxyzd", "float32"))
    assert_same(case.fit(single), case.fit(single.astype(dict.fromkeys("vxyzd", float))))


@cases()
@pytest.mark.long
def test_booleans_are_dummies_even_with_missing_values(case, data):
    data["flag"] = data["k"] > 1
    expected = case.fit(data.astype({"flag": int}), "flag + x")
    for form in (data, with_empty_rows(data), with_na(data, "numpy_nullable")):
        assert_same(case.fit(form, "flag + x"), expected)


@cases()
def test_names_need_not_be_ascii(case, data, fitted):
    renamed = data.rename(columns={"g": "größe", "v": "dose_\u00b5g", "x": "年龄 (y)"})
    assert_same(case.fit(renamed, "größe + dose_\u00b5g + Q('年龄 (y)')"), fitted)


@cases(frequentist=True)
def test_row_order_does_not_matter(case, data, fitted):
    result = case.fit(data.sample(frac=1, random_state=0))
    assert_same(result, fitted)
    np.testing.assert_allclose(result.resid.sort_index(), fitted.resid, atol=1e-5)


@cases(READERS)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_of_a_regressor_only_rescale_its_coefficient(case, data, fitted, unit):
    result = case.fit(data.assign(v=data["v"] * unit))
    factor = np.where(fitted.params.index == "v", unit, 1)
    # A sampler's path can part from its twin's through rounding.
    tolerance = 1e-4 if case.frequentist else 0.5
    assert (np.abs(result.params * factor - fitted.params) <= tolerance * fitted.bse).all()
    np.testing.assert_allclose(result.bse * factor, fitted.bse, rtol=tolerance)
    tests = [r.wald_test("v = 0, g[T.b] = 0") for r in (result, fitted)]
    assert tests[0].df_denom == 2
    assert tests[0].statistic == pytest.approx(tests[1].statistic, rel=2 * tolerance)


@cases()
def test_the_callers_frame_is_unchanged(case, data):
    frame = with_na(data, "numpy_nullable")
    before = frame.copy(deep=True)
    result = case.fit(frame, "g + center(v) + x")
    result.predict(frame)
    result.remove_data()
    pd.testing.assert_frame_equal(frame, before)


def change(column, value, rows=3):
    return lambda d: d.assign(**{column: d[column].astype(type(value)).mask(d.index < rows, value)})


BAD = {
    "infinity": (change("v", np.inf), "'v' is infinite in 3"),
    "collinear": (lambda d: d.assign(v=2 * d["x"] + 1), "'x' is collinear with 'Intercept', 'v'"),
    "constant column": (lambda d: d.assign(v=3.0), "'v' is collinear with 'Intercept'"),
    "one level": (lambda d: d.assign(g="a"), "'g' has the single level"),
    "few rows": (lambda d: d.groupby("g").head(1), "Too few observations|2 observations, too many"),
    "no rows": (lambda d: d.iloc[:0], "No usable rows"),
    "all missing": (lambda d: d.assign(v=np.nan), "'v' is missing in every row"),
    "constant response": (lambda d: d.assign(y=2.0, choice=1), "response .* is constant"),
    "text response": (lambda d: d.assign(y=d["g"], choice=d["g"]), "response .* (text|binary)"),
    "decimal comma": (
        lambda d: d.assign(v=[f"{v:.2f}".replace(".", ",") for v in d["v"]]),
        "'v' is text.*decimal=','",
    ),
    "thousands": (lambda d: d.assign(v=[f"{v * 1e4:,.0f}" for v in d["v"]]), "thousands=','"),
    "dot": (change("v", "."), r"'v' is text.*na_values=\['\.'\]"),
    "dot level": (change("g", "."), r"'g' has the level '\.'"),
    "dates": (lambda d: d.assign(v=pd.to_datetime(d.index, unit="D")), "'v' has type datetime"),
    "absent": (lambda d: d.rename(columns={"v": "V "}), "no column 'v'.*Did you mean 'V '"),
    "twice": (lambda d: pd.concat([d, d[["v"]]], axis=1), "more than one column named 'v'"),
}


@cases(READERS)
@pytest.mark.parametrize("fault", BAD)
def test_bad_input_is_named_before_any_fit(case, data, fault):
    spoil, message = BAD[fault]
    with pytest.raises(ValueError, match=message):
        case.model(spoil(data))


@cases()
def test_c_opts_in_to_numbers_as_levels(case, data):
    result = case.fit(data.assign(k=data["k"].astype(str)), "C(k) + x")
    assert_same(result, case.fit(with_empty_rows(data), "C(k) + x"))


@cases()
def test_levels_that_differ_in_case_or_spaces_warn(case, data):
    data.loc[:40, "g"] = "A "
    with pytest.warns(mr.DataWarning, match="differ only in case or spaces"):
        case.model(data)


@cases()
def test_unknown_options_raise(case, data):
    with pytest.raises(TypeError, match="wieghts"):
        case.model(data, wieghts="w")
    with pytest.raises(TypeError, match="covtype"):
        case.fit(data, covtype="HC1")


SAVES = {
    "blank rows": (lambda d: with_empty_rows(d).to_csv(index=False), None),
    "byte-order mark": (lambda d: "\ufeff" + d.to_csv(index=False), None),
    "semicolons": (lambda d: d.to_csv(index=False, sep=";"), "sep=';'"),
    "semicolons and commas": (
        lambda d: d.dropna().to_csv(index=False, sep=";", decimal=","),  # Else pandas refuses it.
        "sep=';'",
    ),
    "decimal commas": (lambda d: d.to_csv(index=False, decimal=","), "decimal=','"),
    "dots": (lambda d: with_empty_rows(d).to_csv(index=False, na_rep="."), "na_values"),
    "header twice": (lambda d: d.to_csv(index=False) * 2, "is text"),
}


@cases(READERS)
@pytest.mark.parametrize("save", SAVES)
def test_messy_saves_give_the_same_result_or_their_cause(case, data, fitted, save):
    write, message = SAVES[save]
    frame = pd.read_csv(io.BytesIO(write(data).encode()))
    if message is None:
        assert_same(case.fit(frame), fitted)
    else:
        with pytest.raises(ValueError, match=message):
            case.model(frame)


@cases(likelihood=False)
def test_a_dask_frame_is_refused_with_advice(case, data):
    import dask.dataframe as dd

    with pytest.raises(ValueError, match=r"Dask.*compute\(\)"):
        case.model(dd.from_pandas(data, npartitions=3))
