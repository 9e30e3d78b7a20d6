"""The decomposition by RIF regressions, and functions and tables of a decomposition."""

import numpy as np
import pandas as pd
import pytest

import modereg as mr

FORMULA = "y ~ x + C(k)"
TAUS = [0.2, 0.8]


def sample(n, seed=0):
    rng = np.random.default_rng(seed)
    g = rng.integers(0, 2, n)
    data = pd.DataFrame({"g": g, "x": rng.normal(1 + g / 2), "k": rng.binomial(2, 0.4 + g / 5)})
    noise = rng.normal(size=n) * (1 + g / 2)
    y = (1.5 + g / 2) * data["x"] + data["k"] / 2 + noise
    return data.assign(y=y, w=rng.uniform(0.5, 2, n), school=rng.integers(0, 15, n))


DATA = sample(2000)
GAP = mr.decompose(FORMULA, DATA, "g", TAUS, method="rif", weights="w")


def test_the_contributions_are_oaxaca_and_blinders_for_the_rif_regressions():
    fits = [mr.rifreg(FORMULA, own, weights="w").fit(0.8) for _, own in DATA.groupby("g")]
    b0, b1 = (fit.params for fit in fits)
    m0, m1 = (np.average(fit.model.exog, axis=0, weights=fit.model.weights) for fit in fits)
    terms = ["Intercept", "C(k)", "C(k)", "x"]
    for part, expected in {"composition": (m1 - m0) * b0, "structure": m1 * (b1 - b0)}.items():
        found = GAP.detail.loc[part, 0.8]["estimate"]
        np.testing.assert_allclose(found, expected.groupby(terms).sum()[found.index])
        assert found.sum() == pytest.approx(getattr(GAP, part).loc[0.8, "estimate"])
    total = GAP.total.loc[0.8, "estimate"]
    assert total == pytest.approx(fits[1].quantile - fits[0].quantile, abs=0.02)


def test_the_reference_category_changes_only_the_structures_detail():
    other = mr.decompose("y ~ x + C(2 - k)", DATA, "g", TAUS, method="rif", weights="w")
    np.testing.assert_allclose(other.detail.loc["composition"], GAP.detail.loc["composition"])
    np.testing.assert_allclose(other.structure, GAP.structure)


@pytest.mark.long
def test_the_standard_errors_agree_with_repeated_samples():
    gaps = [mr.decompose(FORMULA, sample(1000, s), "g", [0.3], method="rif") for s in range(150)]
    tables = [pd.concat([gap.detail, gap.total, gap.composition]) for gap in gaps]
    spread = np.std([table["estimate"] for table in tables], axis=0)
    np.testing.assert_allclose(np.mean([table["se"] for table in tables], axis=0), spread, rtol=0.2)


@pytest.mark.parametrize("groups", [None, "school"])
def test_the_bootstrap_agrees_with_the_influence_function(groups):
    def errors(cov_type, **cov_kwds):
        options = {"cov_type": cov_type, "cov_kwds": cov_kwds, "method": "rif", "weights": "w"}
        return mr.decompose(FORMULA, DATA, "g", [0.5], **options).detail["se"]

    usual = errors("cluster", groups=groups) if groups else errors("HC0")
    np.testing.assert_allclose(errors("bootstrap", groups=groups), usual, rtol=0.2)


def test_the_order_of_the_rows_and_their_blocks_changes_nothing():
    data = sample(20_000)
    gaps = (
        mr.decompose(FORMULA, own, "g", [0.5], method="rif")
        for own in (data, data.sort_values("g"))
    )
    pd.testing.assert_frame_equal(*(gap.detail for gap in gaps))


@pytest.mark.parametrize("method", ["rif", "quantile"])
def test_nlcom_and_the_covariance_agree_with_the_tables(method):
    gap = mr.decompose(FORMULA, DATA, "g", TAUS, method=method, grid=19)
    np.testing.assert_allclose(gap.nlcom(lambda b: b["structure"]), gap.structure, rtol=1e-5)
    used = [(0.8, "composition"), (0.8, "total")]
    part, total = gap.composition.loc[0.8, "estimate"], gap.total.loc[0.8, "estimate"]
    gradient = np.array([1 / total, -part / total**2])
    share = gap.nlcom(lambda b: b.loc[0.8, "composition"] / b.loc[0.8, "total"])
    variance = gradient @ gap.cov_params().loc[used, used] @ gradient
    assert share["se"].item() == pytest.approx(np.sqrt(variance), rel=1e-4)


def test_a_quantile_in_a_heap_has_no_standard_error_anywhere():
    data = DATA.assign(y=DATA["y"].clip(lower=1.5))
    with pytest.warns(mr.InferenceWarning, match="heaped"):
        gap = mr.decompose(FORMULA, data, "g", [0.2, 0.8], method="rif")
    assert gap.detail["se"].isna().groupby("tau").mean().tolist() == [1, 0]
    assert gap.nlcom(lambda b: b["total"])["se"].isna().tolist() == [True, False]
    assert gap.cov_params().loc[0.2].isna().all(axis=None) and "in a heap" in str(gap.summary())


def test_a_table_has_a_column_for_each_tau():
    table = pytest.importorskip("maketables").ETable([GAP], coef_fmt="b:.3f").df.loc["coef"]
    assert table.shape == (8, 2)
    assert (
        table.iloc[:, 1]["composition (x)"]
        == f"{GAP.detail.loc[('composition', 0.8, 'x'), 'estimate']:.3f}"
    )


def test_the_default_method_says_how_to_get_the_detail():
    with pytest.raises(NotImplementedError, match="method='rif'"):
        mr.decompose(FORMULA, DATA, "g", [0.5], grid=9).detail  # noqa: B018


def test_rows_of_negligible_weight_do_not_enter_the_details_standard_errors():
    data = sample(1000).assign(w=np.where(np.arange(1000) < 500, 1, 1e-9))
    gaps = (
        mr.decompose("y ~ x", own, "g", [0.5], method="rif", weights="w")
        for own in (data, data.assign(x=data["x"].where(data["w"] == 1, 5 * data["x"])))
    )
    np.testing.assert_allclose(*(gap.detail["se"] for gap in gaps), rtol=1e-4)


def test_a_heap_in_the_other_group_withholds_only_the_structures_errors():
    data = sample(1000)
    data["y"] = data["y"].mask(data["g"] == 1, data["y"].clip(lower=4))
    with pytest.warns(mr.InferenceWarning, match="heaped"):
        errors = mr.decompose("y ~ x", data, "g", [0.2], method="rif").detail["se"]
    assert errors["structure"].isna().all() and errors["composition"].notna().all()
