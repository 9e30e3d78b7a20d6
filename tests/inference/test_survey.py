"""Survey designs. The figures from R are those of survey 4.1.1 on the same simulated data.

A lognormal fit has the slopes of ``svyglm(log(y) ~ x + v)``.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import modereg as mr
from tests.contract.cases import assert_same

from .surveys import half_samples, make_survey

pytestmark = pytest.mark.filterwarnings("ignore:.*effective sample size is as low")
UNEQUAL = make_survey((2, 3, 4, 2, 5, 2, 3, 2))
LONELY = make_survey((2, 3, 1, 2, 5, 1, 3, 2))
PAIRS = make_survey()
DESIGN = {"strata": "h", "groups": "psu"}
SURVEY = {"cov_type": "survey", "cov_kwds": DESIGN}


def lognormal(data, cov_kwds=DESIGN, cov_type="survey", **options):
    model = mr.parametricmode("y ~ x + v", data, "lognormal", weights="w", **options)
    return model.fit(cov_type=cov_type, cov_kwds=cov_kwds)


@pytest.mark.parametrize(
    ("data", "design", "errors", "df"),
    [
        (UNEQUAL, DESIGN, [0.0147623311, 0.0169529024], 15),
        (UNEQUAL, DESIGN | {"fpc": "population"}, [0.0120490187, 0.0140532855], 15),
        (UNEQUAL, {"strata": "h"}, [0.0143198229, 0.0163471722], len(UNEQUAL) - 8),
        (UNEQUAL, {"groups": "psu"}, [0.0131662535, 0.0077137702], 4),
        (LONELY, DESIGN | {"lonely": "adjust"}, [0.0202917231, 0.0109333411], 11),
        (LONELY, DESIGN | {"lonely": "average"}, [0.0233124125, 0.0117078566], 11),
        (LONELY, DESIGN | {"lonely": "certainty"}, [0.0201891414, 0.0101393012], 11),
        (LONELY, DESIGN | {"lonely": "remove"}, [0.0201891414, 0.0101393012], 11),
    ],
)
def test_standard_errors_equal_rs(data, design, errors, df):
    fit = lognormal(data, design)
    np.testing.assert_allclose(fit.bse[["x", "v"]], errors, rtol=1e-6)
    half_width = np.ptp(fit.conf_int().loc["x"]) / 2
    assert half_width == pytest.approx(stats.t.isf(0.025, df) * fit.bse["x"])


def test_a_sampling_fraction_equals_a_population_count():
    sampled = UNEQUAL.groupby("h")["psu"].transform("nunique")
    fits = (
        lognormal(UNEQUAL, DESIGN | {"fpc": v})
        for v in ("population", sampled / UNEQUAL["population"])
    )
    assert_same(*fits)


def test_observations_outside_a_subpopulation_count_in_the_design():
    inside = UNEQUAL.eval("shock > -0.3 and h != 3")
    fit = lognormal(UNEQUAL, subset=inside)
    np.testing.assert_allclose(fit.bse[["x", "v"]], [0.0279822814, 0.0183932328], rtol=1e-6)
    # As in Stata, a stratum without a member adds no degrees of freedom.
    strata = UNEQUAL[UNEQUAL["h"].isin(UNEQUAL["h"][inside])]
    assert fit.df_resid_inference == strata.groupby(["h", "psu"]).ngroups - strata["h"].nunique()
    assert_same(lognormal(UNEQUAL.assign(w=UNEQUAL["w"] * inside)), fit)
    assert_same(lognormal(UNEQUAL.assign(v=UNEQUAL["v"].where(inside))), fit)
    with pytest.raises(mr.DataError, match="only one primary sampling unit.*use subset="):
        lognormal(UNEQUAL[inside])


def test_a_joint_test_is_the_adjusted_wald_test():
    fit = lognormal(UNEQUAL)
    gaps = fit.params[["x", "v"]] - [0.2, 0]
    wald = gaps @ np.linalg.solve(fit.cov_params().loc[gaps.index, gaps.index], gaps)
    test = fit.wald_test("x = 0.2, v = 0")
    assert (test.fvalue, test.df_denom) == pytest.approx((wald * 14 / (15 * 2), 14))
    assert test.pvalue == pytest.approx(stats.f.sf(test.fvalue, 2, 14))
    text = " ".join(str(fit.summary()).split())
    assert all(part in text for part in ("Strata: 8", "Sampling Units: 23", "Design Df: 15"))


@pytest.mark.parametrize(
    ("data", "design", "message"),
    [
        (LONELY, DESIGN, "The stratum 2, 5 has only one"),
        (UNEQUAL, DESIGN | {"lonely": "drop"}, "lonely"),
        (UNEQUAL, DESIGN | {"fpc": "w"}, "fpc varies within the stratum 0"),
        (UNEQUAL, DESIGN | {"fpc": 3}, "below the number of sampled units in the stratum 2, 4"),
        (UNEQUAL, DESIGN | {"fpc": 1}, "no degrees of freedom"),
        (UNEQUAL.assign(h=UNEQUAL["h"].mask(UNEQUAL.index < 3)), DESIGN, "'h' is missing in 3"),
        (UNEQUAL, {"strata": UNEQUAL["h"].to_numpy()[5:]}, "that of the original data"),
    ],
)
def test_a_bad_design_is_named(data, design, message):
    with pytest.raises(ValueError, match=message):
        lognormal(data, design)


@pytest.mark.parametrize(
    ("data", "more"),
    [
        (UNEQUAL, {"fpc": "population"}),
        (LONELY, {"lonely": "adjust"}),
        (LONELY, {"lonely": "remove"}),
    ],
)
def test_the_rescaled_bootstrap_has_the_designs_variance(data, more):
    """For a total, the variance of Rao and Wu's bootstrap is the design's exactly."""
    from modereg.base._results import fit_of
    from modereg.inference._equations import Equations

    design = fit_of(lognormal(data, DESIGN | more)).covariance.sampling
    values = data.dropna()[["y"]].to_numpy()
    totals = design.resampled(np.random.default_rng(0), 4000) @ values
    expected = design.sandwich(Equations(values.__getitem__, np.eye(1)), 1).item()
    assert totals.var() == pytest.approx(expected, rel=3 * np.sqrt(2 / 4000))
    assert abs(totals.mean() - values.sum()) < 3 * np.sqrt(expected / 4000)


def test_the_bootstrap_with_strata_agrees_with_linearisation():
    fit = lognormal(PAIRS, DESIGN | {"nrep": 300}, "bootstrap")
    np.testing.assert_allclose(fit.bse, lognormal(PAIRS).bse, rtol=0.15)
    assert fit.df_resid_inference == 15 and "Rao-Wu" in str(fit.summary())
    with pytest.raises(ValueError, match="lonely='average' is not available with the bootstrap"):
        lognormal(LONELY, DESIGN | {"lonely": "average"}, "bootstrap")


@pytest.mark.parametrize("cov_type", ["survey", "replicate"])
def test_the_first_stage_is_the_designs_t_test(cov_type):
    options = {
        "cov_type": cov_type,
        "cov_kwds": DESIGN if cov_type == "survey" else half_samples(PAIRS),
    }
    stage = mr.ivzqr("y ~ v + [d ~ z]", PAIRS, weights="w").fit(0.5, **options).first_stage
    linear = mr.parametricmode("np.exp(d) ~ v + z", PAIRS, weights="w").fit(**SURVEY)
    assert stage.f_statistic == pytest.approx(linear.tvalues["z"] ** 2)
    assert stage.pvalue == pytest.approx(linear.pvalues["z"], rel=1e-5, abs=0)


def test_what_follows_a_fit_has_the_designs_degrees_of_freedom():
    model = mr.zqr("y ~ x + v", PAIRS, weights="w")
    process = model.fit_process([0.25, 0.5, 0.75], **SURVEY)
    fit = pickle.loads(pickle.dumps(lognormal(PAIRS)))
    tables = [
        process.nlcom(lambda b: b.loc[0.75, "x"] - b.loc[0.25, "x"]),
        process.average_effects(),
        fit.average_effects(data=PAIRS),
        fit.average_predictions(data=PAIRS),
    ]
    for table in tables:
        critical = (table["upper"] - table["lower"]) / 2 / table["se"]
        np.testing.assert_allclose(critical, stats.t.isf(0.025, 15))
    assert process.test_equal().df_denom == 15 - 4 + 1
    band = process.conf_int(uniform=True)["x"].diff(axis=1)["upper"] / 2 / process.bse["x"]
    assert (band > stats.t.isf(0.025, 15)).all()
    test = fit.test_mode()
    assert test.df_denom == pytest.approx(15 * (test.df_num or test.df))
    pooled = mr.pool([fit, fit])
    assert pooled.df_effective["x"] == pytest.approx(15 * 16 / 18)
    assert "Sampling Units" in str(pooled.summary())


def test_cross_validation_keeps_each_sampling_unit_in_one_fold():
    model = mr.zqr("y ~ x + v + z", PAIRS, weights="w")
    units = {"groups": 2 * PAIRS["h"] + PAIRS["psu"]}
    clustered = model.fit_regularized(cov_type="cluster", cov_kwds=units)
    pd.testing.assert_frame_equal(model.fit_regularized(**SURVEY).criteria, clustered.criteria)


def test_a_posterior_refuses_a_design():
    with pytest.raises(TypeError, match="cov_type"):
        mr.bayesmode("y ~ x", PAIRS).fit(**SURVEY)


def test_unequal_sampling_fractions_without_weights_warn():
    model = mr.gammamode("y ~ x", PAIRS)
    with pytest.warns(mr.InferenceWarning, match="rates from 0.02 to 0.3, but .* no sampling weig"):
        model.fit(cov_type="survey", cov_kwds=DESIGN | {"fpc": (1 + PAIRS["h"]) / 50})
    assert not model.fit(cov_type="survey", cov_kwds=DESIGN | {"fpc": 0.1}).notes[1:]


@pytest.mark.parametrize(("cov_type", "option"), [("survey", "strata"), ("cluster", "groups")])
def test_a_label_that_is_both_a_number_and_text_warns(cov_type, option):
    labels = PAIRS["h"].astype(object).mask(PAIRS.index % 2 == 0, PAIRS["h"].astype(str))
    with pytest.warns(mr.DataWarning, match="both the number 0 and the text '0'"):
        lognormal(PAIRS.assign(h=labels), {option: "h"}, cov_type)
