"""The decomposition of a gap, against direct calculations and a design with known parts."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import modereg as mr

TAUS = [0.2, 0.5, 0.8]


def draw(n=2000, seed=0, slope=0.5):
    """Group b has a higher x by 0.5, and a steeper slope. All distributions are normal."""
    rng = np.random.default_rng(seed)
    b = rng.random(n) < 0.4
    x = rng.normal(size=n) + 0.5 * b
    data = pd.DataFrame({"x": x, "y": (1 + slope * b) * x + rng.normal(size=n)})
    return data.assign(
        group=np.where(b, "b", "a"), w=rng.integers(1, 4, n), k=rng.integers(0, 3, n), id=range(n)
    )


def decompose(data, formula="y ~ x", **options):
    return mr.decompose(formula, data, "group", TAUS, **{"grid": 25} | options)


@pytest.fixture(scope="module")
def gap():
    return decompose(draw(), grid=99)


def test_the_parts_are_those_of_the_population_and_add_up(gap):
    z = stats.norm.ppf(TAUS)
    own, counterfactual, other = np.sqrt(2) * z, 0.5 + np.sqrt(2) * z, 0.75 + np.sqrt(3.25) * z
    truth = {"total": other - own, "composition": 0.5, "structure": other - counterfactual}
    for part, values in truth.items():
        table = getattr(gap, part)
        assert (np.abs(table["estimate"] - values) < 2.5 * table["se"]).all()
    parts = gap.composition["estimate"] + gap.structure["estimate"]
    np.testing.assert_allclose(parts, gap.total["estimate"])
    assert (gap.reference, gap.other, gap.total.index.name) == ("a", "b", "tau")


@pytest.mark.filterwarnings("ignore:.*observations lie beyond the quantile")
def test_the_counterfactual_is_a_quantile_of_all_predictions():
    data = draw(600)
    own, other = data.query("group == 'a'"), data.query("group == 'b'")
    process = mr.zqr("y ~ x + C(k)", own).fit_process((np.arange(25) + 0.5) / 25)
    expected = np.quantile(process.predict(other), TAUS, method="hazen")
    found = decompose(data, "y ~ x + C(k)").quantiles
    np.testing.assert_allclose(found["counterfactual"], expected, rtol=1e-9)
    observed = np.quantile(other["y"], TAUS, method="averaged_inverted_cdf")
    np.testing.assert_allclose(found["other observed"], observed)


def test_the_totals_standard_error_is_that_of_two_sample_quantiles():
    data = draw(20_000)
    found = decompose(data, grid=49).total["se"]
    sizes, taus = data["group"].value_counts(), np.array(TAUS)
    unit = taus * (1 - taus) / stats.norm.pdf(stats.norm.ppf(taus)) ** 2
    # The model adds a little efficiency to the sample quantiles.
    ratio = found / np.sqrt(unit * (2 / sizes["a"] + 3.25 / sizes["b"]))
    assert ratio.between(0.8, 1).all()


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"cov_type": "bootstrap", "cov_kwds": {"nrep": 50}}])
def test_standard_errors_match_repeated_samples(options):
    fits = [decompose(draw(600, seed), grid=15, weights="w", **options) for seed in range(120)]
    for part in ("total", "composition", "structure"):
        tables = np.array([getattr(fit, part)[["estimate", "se"]] for fit in fits])
        np.testing.assert_allclose(tables[..., 1].mean(0), tables[..., 0].std(0), rtol=0.2)


@pytest.mark.long
def test_the_bootstrap_is_seeded_and_near_the_influence_function():
    data = draw()
    options = {"cov_type": "bootstrap", "cov_kwds": {"nrep": 300}, "seed": 1}
    first, second, plain = (decompose(data, **own) for own in (options, options, {}))
    assert first.structure.equals(second.structure)
    for part in ("composition", "structure"):
        np.testing.assert_allclose(
            getattr(first, part)["se"], getattr(plain, part)["se"], rtol=0.15
        )


def test_weights_are_repeated_rows_and_units_do_not_matter():
    data = draw(600)
    weighted = decompose(data, weights="w")
    repeated = decompose(data.loc[data.index.repeat(data["w"])])
    np.testing.assert_allclose(weighted.quantiles, repeated.quantiles, rtol=1e-9)
    recoded = decompose(data[::-1].assign(x=2000 + data["x"] / 8, w=7 * data["w"]), weights="w")
    np.testing.assert_allclose(recoded.structure, weighted.structure, rtol=1e-5)


def test_the_other_reference_reverses_the_total(gap):
    reversed_gap = decompose(draw(), reference="b", grid=99)
    np.testing.assert_allclose(reversed_gap.total["estimate"], -gap.total["estimate"])
    np.testing.assert_allclose(reversed_gap.total["se"], gap.total["se"])
    np.testing.assert_allclose(reversed_gap.composition["estimate"], -0.75, atol=0.15)


def test_sampling_structures():
    data = draw(600).assign(g=lambda d: d["id"] % 15, h=lambda d: d["id"] % 2)
    plain = decompose(data)
    for cov_type in ("cluster", "survey"):
        alone = decompose(data, cov_type=cov_type, cov_kwds={"groups": "id"})
        np.testing.assert_allclose(alone.structure["se"], plain.structure["se"], rtol=0.01)
    design = decompose(data, cov_type="survey", cov_kwds={"strata": "h", "groups": "g"})
    margin = (design.total["upper"] - design.total["estimate"]) / design.total["se"]
    np.testing.assert_allclose(margin, stats.t.ppf(0.975, 28))
    # Deleting one of 15 clusters at a time is the jackknife, which is close to linearisation.
    weights = (data["g"].to_numpy()[:, None] != np.arange(15)) * 15 / 14
    replicates = decompose(
        data, cov_type="replicate", cov_kwds={"weights": weights, "scale": 14 / 15}
    )
    clustered = decompose(data, cov_type="cluster", cov_kwds={"groups": "g"})
    np.testing.assert_allclose(replicates.structure["se"], clustered.structure["se"], rtol=0.25)


def test_the_tests_agree_with_the_uniform_bands(gap):
    assert (
        gap.test_constant("structure").pvalue
        < 0.001
        < 0.05
        < gap.test_constant("composition").pvalue
    )
    same = decompose(draw(slope=0))
    pvalue = same.test_zero().pvalue
    assert pvalue > max(0.05, same.structure["pvalue"].min())
    for alpha, rejects in ((pvalue - 0.005, False), (pvalue + 0.005, True)):
        band = same.conf_int(alpha, uniform=True)["structure"]
        assert (band.prod(axis=1) > 0).any() == rejects


def schooled(seed, unit=0.0, shift=0.0, stretch=1.0):
    """Log wages, perhaps rounded, with three levels of a regressor that group 1 has transformed."""
    rng = np.random.default_rng(seed)
    group = rng.integers(0, 2, 8000)
    x = rng.integers(-1, 2, 8000) * stretch**group + shift * group
    wage = np.exp(2.5 + 0.3 * x + 0.45 * rng.normal(size=8000))
    data = {"y": np.log(unit * np.ceil(wage / unit) if unit else wage), "x": x, "group": group}
    return mr.decompose("y ~ x", data, "group", grid=49)


@pytest.mark.filterwarnings("ignore:The groups' regressors overlap poorly")
@pytest.mark.parametrize(("unit", "shift"), [(0, 0), (0.5, 0), (0.5, 0.05)])
@pytest.mark.long
def test_a_constant_composition_is_not_rejected_with_a_discrete_regressor(unit, shift):
    gaps = [schooled(seed, unit, shift) for seed in range(8)]
    rejections = sum(gap.test_constant("composition").pvalue < 0.05 for gap in gaps)
    assert rejections <= stats.binom.ppf(0.99, len(gaps), 0.05)


def test_a_composition_that_varies_is_found_with_a_discrete_regressor():
    # Halving the regressor's spread moves the outer deciles inwards by about 0.06.
    assert schooled(0, stretch=0.5).test_constant("composition").pvalue < 0.001


def test_without_regressors_all_of_the_gap_is_structure():
    gap = decompose(draw(), "y ~ 1")
    np.testing.assert_allclose(gap.composition[["estimate", "se"]], 0, atol=1e-12)
    assert gap.test_zero("composition").pvalue == 1 and "nan" not in str(gap.summary())


def test_a_saved_result_has_no_data_and_the_same_output(gap):
    saved = pickle.dumps(gap)
    loaded = pickle.loads(saved)
    assert len(saved) < 8 * gap.nobs and str(loaded.summary()) == str(gap.summary())
    assert [axis.get_title() for axis in loaded.plot().axes] == [
        "total",
        "composition",
        "structure",
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": lambda d: d["x"] + 2 * (d["group"] == "b")}, "overlap poorly"),
        ({"x": lambda d: d["x"] * np.where(d["group"] == "b", 5, 1)}, "overlap poorly"),
        ({"y": lambda d: d["y"].clip(lower=-0.5)}, "heaped.*'a' equal -0.5"),
    ],
)
def test_doubtful_data_warn(change, message):
    with pytest.warns(mr.InferenceWarning) as caught:
        decompose(draw().assign(**change))
    assert any(pd.Series([str(own.message) for own in caught]).str.contains(message))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"group": "k"}, "exactly two values, but it has 3"),
        ({"subset": "group == 'a'"}, "exactly two values, but it has 1"),
        ({"reference": "c"}, "reference must be one of 'a', 'b'"),
        ({"formula": "y ~ x + group"}, "contains the group variable"),
        ({"formula": "y ~ x - 1"}, "needs an intercept"),
        ({"formula": "y ~ C(k)", "subset": "k > 0 or group == 'a'"}, "'b' has k = 0"),
        ({"formula": "y ~ C(k)", "subset": "k < 2 or group == 'b'"}, "'a' has k = 2"),
        ({"formula": "y ~ x | k"}, "cannot absorb"),
        ({"taus": [0.001]}, "pass a larger grid"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "group"}}, "are in one cluster"),
        ({"cov_type": "nonrobust"}, "needs a likelihood"),
    ],
)
def test_errors_name_their_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        mr.decompose(**{"formula": "y ~ x", "data": draw(300), "group": "group"} | arguments)


def test_weights_have_the_variance_of_repeated_rows_that_are_clustered():
    data = draw(3000)
    data["w"] = np.where(data["x"] > 0.8, 6, 1)
    repeated = data.loc[data.index.repeat(data["w"])]
    weighted = decompose(data, weights="w")
    clustered = decompose(repeated, cov_type="cluster", cov_kwds={"groups": "id"})
    for part in ("composition", "structure"):  # The densities' bandwidths differ a little.
        ratios = getattr(weighted, part)["se"] / getattr(clustered, part)["se"]
        assert ratios.mean() == pytest.approx(1, abs=0.08)
