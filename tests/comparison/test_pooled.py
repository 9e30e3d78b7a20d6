"""Rubin's rules, against a hand calculation and statsmodels' MICE."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.imputation import mice

import modereg as mr
from tests.contract.cases import cases, complete_data

DATA = complete_data()
MISSING = DATA["z"] > 0.8
NOISE = np.random.default_rng(1).normal(size=(4, len(DATA)))
IMPUTED = [DATA.assign(v=DATA["v"] + MISSING * noise) for noise in NOISE]


def rubin(estimates, errors, complete_df):
    """The columns of a pooled table, by the formulas of Barnard and Rubin (1999)."""
    m = len(estimates)
    between = (1 + 1 / m) * np.var(estimates, ddof=1)
    total = np.mean(np.square(errors)) + between
    old = (m - 1) / (between / total) ** 2
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - between / total)
    t = stats.t(old * observed / (old + observed), np.mean(estimates), np.sqrt(total))
    return [np.mean(estimates), np.sqrt(total), 2 * min(t.cdf(0), t.sf(0)), *t.interval(0.95)]


@cases()
def test_coefficients_follow_rubins_rules(case):
    fits = [case.fit(data) for data in IMPUTED]
    pooled = mr.pool(fits)
    name = "g[T.b]"
    estimates = [fit.params_corrected[name] for fit in fits]
    df = np.mean([fit.df_resid for fit in fits])
    expected = rubin(estimates, [fit.bse[name] for fit in fits], df)
    found = [pooled.params[name], pooled.bse[name], pooled.pvalues[name]]
    np.testing.assert_allclose([*found, *pooled.conf_int().loc[name]], expected)
    np.testing.assert_allclose(pooled.nlcom(lambda b: b[name]).iloc[0], expected)
    assert pooled.t_test(f"{name} = 0").pvalue == pytest.approx(expected[2])
    text = str(pooled.summary())
    assert "Imputations" in text and "nan" not in text


def test_few_clusters_limit_the_degrees_of_freedom():
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": DATA["school"] % 15}}
    fits = [mr.gammamode("y ~ v + x", data).fit(**clustered) for data in IMPUTED]
    df = np.mean([fit.df_effective["v"] for fit in fits])
    expected = rubin([fit.params["v"] for fit in fits], [fit.bse["v"] for fit in fits], df)
    row = mr.pool(fits).ratios().loc["v"]
    np.testing.assert_allclose(np.log(row[["lower", "upper"]]), expected[3:])


@pytest.mark.parametrize("formula", ["y ~ v + I(v**2) + x", "y ~ v | g"])
def test_averages_are_computed_in_each_data_set_and_then_pooled(formula):
    fits = [mr.gammamode(formula, data).fit() for data in IMPUTED]
    pooled = mr.pool(fits)
    for method in (lambda f: f.average_effects("v"), lambda f: f.average_predictions("k")):
        rows = np.array([method(fit).iloc[-1] for fit in fits])
        np.testing.assert_allclose(method(pooled).iloc[-1], rubin(*rows.T[:2], fits[0].df_resid))
    saved = pickle.loads(pickle.dumps(pooled))
    assert str(saved.summary()) == str(pooled.summary())
    pd.testing.assert_frame_equal(*(own.average_effects(data=DATA) for own in (saved, pooled)))


@cases()
def test_statsmodels_mice_pools_the_same_estimates(case):
    columns = [case.response, "v", "x", *case.arrays]
    imputer = mice.MICEData(DATA[columns].astype(float).assign(v=DATA["v"].mask(MISSING)))
    noise = iter([0, *NOISE])
    imputer.update_all = lambda _: imputer.data.update(
        DATA["v"] + MISSING * next(noise)
    )  # In place, as statsmodels does, but without its global random state.
    options = {"init_kwds": dict(case.options), "fit_kwds": dict(case.fit_options)}
    analysis = mice.MICE(case.formula("v + x"), case.cls, imputer, 0, **options)
    with np.errstate(invalid="ignore"):  # It divides by the zero variance of a fixed coefficient.
        theirs = analysis.fit(1, 2)
    ours = mr.pool(analysis.results_list)
    np.testing.assert_allclose(ours.params, theirs.params)
    np.testing.assert_allclose(ours.bse, theirs.bse, atol=1e-12)


def test_a_warning_of_the_fits_is_repeated_once():
    with pytest.warns(mr.InferenceWarning, match="fixed effect"):
        fits = [mr.zqr("y ~ v | school", data).fit(0.5) for data in IMPUTED]
    assert sum("In 4 of 4 fits: There are only" in note for note in mr.pool(fits).notes) == 1
    with pytest.warns(mr.InferenceWarning, match="knots of 'center.v.' differ"):
        mr.pool(mr.zqr("y ~ center(v)", data).fit(0.5) for data in IMPUTED)


def test_fits_that_cannot_be_pooled_are_named():
    median = mr.zqr("y ~ v", DATA).fit(0.5)
    others = {
        "different terms. Only one of them has 'x'": mr.zqr("y ~ v + x", DATA).fit(0.5),
        r"different quantiles \(0.5 and 0.3\)": mr.zqr("y ~ v", DATA).fit(0.3),
        "different responses": mr.zqr("np.log(y) ~ v", DATA).fit(0.5),
        "different covariance types": mr.zqr("y ~ v", DATA).fit(0.5, cov_type="HC1"),
    }
    for message, other in others.items():
        with pytest.raises(mr.DataError, match=message):
            mr.pool([median, other])
    with pytest.raises(mr.DataError, match="at least two"):
        mr.pool([median])
    with pytest.raises(TypeError, match="one quantile at a time"):
        mr.pool([mr.zqr("y ~ v", DATA).fit_process([0.4, 0.6])] * 2)
    with pytest.raises(NotImplementedError, match="is an F test"):
        mr.pool([median, median]).wald_test("v = 0, Intercept = 0", use_f=False)


@pytest.mark.filterwarnings("default::modereg.ModeregWarning")
def test_pooling_warns_if_the_fits_own_intervals_are_far_from_symmetric():
    fit = mr.binaryqr("auto ~ cars + dovtt + divtt + dcost", mr.datasets.load_mode_choice()).fit()
    with pytest.warns(mr.InferenceWarning, match="'divtt' are more than twice as wide"):
        mr.pool([fit, fit])
