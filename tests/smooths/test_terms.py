"""The basis of ``s()``, and where the term may stand in a formula."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest

import modereg as mr
from modereg.formula.smooths._basis import SplineBasis
from tests.contract.cases import make_data

DATA = make_data(300)


def basis_of(x, size):
    return SplineBasis.of(x, np.unique(x), size)


@pytest.mark.parametrize("size", [3, 8, 20])
def test_the_basis_is_orthonormal_and_its_penalty_is_the_integrated_squared_curvature(size):
    x = np.random.default_rng(size).lognormal(size=500)
    basis = basis_of(x, size)
    columns = np.column_stack([np.ones(len(x)), basis(x)])
    np.testing.assert_allclose(columns.T @ columns / len(x), np.eye(size), atol=1e-9)
    np.testing.assert_allclose(columns[:, 1], (x - x.mean()) / x.std(), atol=1e-9)
    bends = np.diff(basis(np.linspace(x.min(), x.max(), 40_000)), 2, axis=0)[:, 1:]
    products = bends.T @ bends / (bends[:, 0] @ bends[:, 0])
    scale = np.sqrt(basis.roughness[1:])
    np.testing.assert_allclose(products / np.outer(scale, scale), np.eye(size - 2), atol=1e-3)


def test_the_basis_spans_patsys_natural_spline_also_beyond_the_data():
    x = np.random.default_rng(0).normal(size=200)
    basis, new = basis_of(x, 7), np.linspace(-6, 6, 50)
    theirs = patsy.cr(new, knots=basis.knots[1:-1], lower_bound=x.min(), upper_bound=x.max())
    ours = np.column_stack([np.ones(50), basis(new)])
    np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, theirs)[0], theirs, atol=1e-9)


def test_a_callers_own_function_is_used_and_another_variable_s_is_not():
    def own():
        def s(values):
            return values**2

        return mr.kernelmode("y ~ s(x)", DATA).exog_names

    s = DATA["x"]  # noqa: F841
    assert own() == ["Intercept", "s(x)"]
    assert len(mr.gammamode("y ~ s(x, k=6)", DATA).exog_names) == 7
    assert len(mr.gammamode("y ~ s(s, k=6)", DATA.assign(s=DATA["v"])).exog_names) == 7


def test_the_default_basis_is_limited_by_the_values_and_the_observations():
    def functions(data):
        return len(mr.zqr("y ~ s(x)", data).exog_names) - 3

    few = DATA.assign(x=DATA["school"] // 5)
    assert [functions(own) for own in (DATA, few, DATA.dropna()[:40])] == [19, 7, 9]


@pytest.mark.parametrize(
    ("right", "curves"),
    [
        ("s(x, by=g)", ["s(x, by=g)[a]", "s(x, by=g)[b]", "s(x, by=g)[c]"]),
        ("s(x, by=g) + s(x)", ["s(x, by=g)[T.b]", "s(x, by=g)[T.c]", "s(x)"]),
        ("k + s(x, by=C(k))", [f"s(x, by=C(k))[{level}]" for level in range(4)]),
        ("s(x, by=choice)", ["s(x, by=choice)[0]", "s(x, by=choice)[1]"]),
    ],
)
@pytest.mark.filterwarnings("ignore::modereg.ModeregWarning")
def test_each_group_has_its_own_level_and_curve(right, curves):
    group = right.split("by=")[1].removeprefix("C(").split(")")[0]
    codes = pd.factorize(DATA[group], sort=True)[0]
    truth = codes**2 + np.sin(DATA["x"] + codes)
    data = DATA.assign(y=truth + 0.05 * np.random.default_rng(0).normal(size=len(DATA)))
    fit = mr.zqr(f"y ~ {right}", data).fit(0.5)
    assert fit.smooths.index.tolist() == curves
    assert (fit.predict(data) - truth).abs().median() < 0.02
    one = data[codes == 1].dropna()[:3]
    np.testing.assert_allclose(fit.predict(one), fit.fittedvalues[one.index])
    ends = (fit.predict(data.assign(**{group: level})) for level in np.unique(data[group])[:2])
    assert fit.average_effects(group)["effect"].iloc[0] == pytest.approx(-np.subtract(*ends).mean())


def test_a_prediction_beyond_the_data_is_a_straight_line_and_warns():
    fit = mr.zqr("y ~ s(x)", DATA.assign(y=DATA["y"] + DATA["x"] ** 2)).fit(0.5)
    end = DATA["x"].max()
    with pytest.warns(mr.DataWarning, match="'x' are outside the range .* straight line"):
        slopes = np.diff(fit.predict({"x": end + np.array([-1e-4, 0, 0.01, 5])}))
    np.testing.assert_allclose(slopes / [1e-4, 0.01, 4.99], slopes[0] / 1e-4, rtol=1e-5)
    with pytest.warns(mr.DataWarning, match="outside the range"):
        fit.predict({"x": [DATA["x"].min() - 0.01]})


@pytest.mark.parametrize("common", ["", "s(x) + "])
def test_a_group_warns_far_beyond_its_own_range(common):
    data = DATA.assign(x=DATA["w"] + (DATA["g"] == "b"))
    fit = mr.gammamode(f"y ~ {common}s(x, by=g)", data).fit()
    fit.predict({"x": [2.05], "g": ["a"]})
    with pytest.warns(mr.DataWarning, match="in the group 'a'") as caught:
        fit.get_prediction({"x": [2.5], "g": ["a"]})
    assert len(caught) == 1
    with pytest.raises(mr.DataError, match="'d'"):
        fit.predict({"x": [2.0], "g": ["d"]})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(k)", "'k' has only 4 distinct values"),
        ("y ~ s(g)", "one numeric variable, and 'g' is not"),
        ("y ~ s(C(school))", r"one numeric variable, and 'C\(school\)' is not"),
        ("y ~ s(labelled)", "one numeric variable, and 'labelled' is not"),
        ("y ~ s(school, k=50)", "only 40 distinct values, so k=50"),
        ("y ~ s(x, k=2)", "k must be"),
        ("y ~ s(x, k=250)", "largest basis"),
        ("y ~ s(x, by=w)", "by= must be a categorical or 0/1"),
        ("y ~ s(x, by=k)", r"write by=C\(g\)"),
        ("y ~ s(x, by=v > 0)", "a column of groups"),
        ("y ~ s(x, bs='tp')", "takes only by="),
        ("y ~ s(x, v)", "has one variable"),
        ("y ~ s(x):g", "must stand by itself"),
        ("y ~ I(2 * s(x))", "must stand by itself"),
        ("y ~ x + s(x)", r"'s\(x\)' includes a straight line, which is collinear with 'x'"),
        ("y ~ 0 + s(x)", "needs an intercept"),
        ("y ~ s(np.log(school))", "is infinite in"),
        ("y ~ s(x) | g", r"must be written as C\(g\)"),
        ("s(y) ~ x", "only be a regressor"),
    ],
)
def test_a_wrong_term_is_named(formula, message):
    with pytest.raises(ValueError, match=message):
        mr.gammamode(formula, DATA.assign(labelled=DATA["school"].astype("category")))


@pytest.mark.parametrize(
    "call",
    [
        mr.kernelmode,
        mr.localmode,
        mr.typicalmode,
        mr.rifreg,
        lambda formula, data: mr.binaryqr(formula.replace("y", "choice") + " + v", data),
        lambda formula, data: mr.ivzqr(formula + " + [d ~ z]", data),
        lambda formula, data: mr.decompose(formula, data, "choice"),
        lambda formula, data: mr.zqr(formula, data, event="choice"),
        lambda formula, data: mr.gammamode(formula, dd.from_pandas(data, 2)),
        lambda formula, data: mr.quantilemode(formula, data, shape="s(x)"),
    ],
)
def test_other_models_refuse_a_smooth_term_and_suggest_a_fixed_spline(call):
    with pytest.raises(mr.DataError, match=r"smooth term 's\(x\)'.* cr\(x, df="):
        call("y ~ s(x)", DATA)
