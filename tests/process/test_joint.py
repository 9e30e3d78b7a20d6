"""Several quantiles as one estimate."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import modereg as mr
from modereg.binary._probability import ChoiceProbability
from modereg.process._joint import pointwise_alpha, with_common_shape
from tests.contract.cases import CASES, make_data

DATA = make_data(800)
TAUS = [0.3, 0.5, 0.7]


@pytest.mark.parametrize("name", ["quantile", "ivzqr", "binaryqr"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_type": "HC1"},
        {"cov_type": "HAC"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "school"}},
        {"cov_type": "bootstrap", "cov_kwds": {"nrep": 12}, "seed": np.random.default_rng(0)},
    ],
)
def test_its_blocks_are_the_fits_covariances_and_it_is_saved(name, options):
    process = CASES[name].model(DATA, "v + x").fit_process([0.45, 0.5], **options)
    loaded = pickle.loads(pickle.dumps(process))
    process.remove_data()
    cov = process.cov_params()
    pd.testing.assert_frame_equal(loaded.cov_params(), cov)
    for tau, result in process.results.items():
        np.testing.assert_allclose(cov.loc[tau, tau], result.cov_params(), atol=1e-12)
    assert cov.loc[(0.45, "v"), (0.5, "v")] / process.bse["v"].prod() > 0.3
    assert np.linalg.eigvalsh(cov)[0] > -1e-12


@pytest.mark.parametrize("cov_type", ["HC0", "nonrobust"])
def test_sample_quantiles_correlate_as_a_brownian_bridge(cov_type):
    y = np.random.default_rng(0).normal(size=5001)
    process = mr.ZQR(y, None).fit_process([0.2, 0.6], cov_type=cov_type)
    correlation = (
        process.cov_params().loc[(0.2, "const"), (0.6, "const")] / process.bse["const"].prod()
    )
    assert correlation == pytest.approx(0.2 * 0.4 / np.sqrt(0.16 * 0.24), abs=0.002)
    # The band's critical value leaves 5% outside the square, for that correlation.
    critical = np.ptp(process.conf_int(uniform=True)["const"].iloc[0]) / 2 / process.bse.iloc[0, 0]
    law = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]])
    assert law.cdf([critical] * 2, lower_limit=[-critical] * 2) == pytest.approx(0.95, abs=0.005)


def test_the_tests_are_walds():
    process = mr.zqr("y ~ v + x", DATA).fit_process(TAUS)
    labels = [(tau, "x") for tau in TAUS]
    cov, slopes = process.cov_params().loc[labels, labels].to_numpy(), process.params["x"]
    for test, matrix in [
        (process.test_equal, [[1, -1, 0], [1, 0, -1]]),
        (process.test_symmetry, [[1, -2, 1]]),
    ]:
        distance = np.dot(matrix, slopes)
        statistic = distance @ np.linalg.solve(matrix @ cov @ np.transpose(matrix), distance)
        found = test("x")
        assert (found.statistic, found.df) == (pytest.approx(statistic), len(matrix))
        assert found.pvalue == pytest.approx(stats.chi2.sf(statistic, len(matrix)))
        assert f"{statistic:.3f}" in repr(found) and f"{statistic:.3f}" in found._repr_html_()
    assert (process.test_equal().df, process.test_symmetry().df) == (4, 3)


def test_engels_slopes_differ_as_in_r():
    """quantreg 5.94's anova.rq gives F = 15.557 on 2 degrees, with another density estimate."""
    engel = sm.datasets.engel.load_pandas().data
    process = mr.zqr("foodexp ~ income", engel).fit_process([0.25, 0.5, 0.75])
    test = process.test_equal()
    assert test.df == 2 and 0.5 < test.statistic / 2 / 15.557 < 2
    median = sm.QuantReg(engel["foodexp"], sm.add_constant(engel["income"])).fit(0.5)
    assert process.results[0.5].prsquared == pytest.approx(median.prsquared, abs=1e-6)


def test_what_cannot_be_tested_is_named():
    model = mr.zqr("y ~ x", DATA)
    with pytest.raises(ValueError, match="at least two taus"):
        model.fit_process([0.5]).test_equal()
    with pytest.raises(ValueError, match="taus in pairs"):
        model.fit_process([0.25, 0.5, 0.8]).test_symmetry()
    with pytest.raises(ValueError, match="names must be"):
        model.fit_process(TAUS).test_equal("height")
    clustered = model.fit_process(cov_type="cluster", cov_kwds={"groups": "school"})
    assert clustered.test_equal().df == 18 and clustered.test_equal().df_denom < 40 - 18
    few = model.fit_process(cov_type="cluster", cov_kwds={"groups": DATA["school"] // 2})
    with pytest.raises(mr.FitError, match="18 restrictions needs at least 21 clusters.* are 20"):
        few.test_equal()


def test_rearranged_quantiles_do_not_cross():
    process = mr.zqr("y ~ x", DATA).fit_process(special.expit(np.linspace(-1, 1, 9)))
    new = {"x": [-300, 0, 300]}
    plain = process.predict(new)
    assert (np.diff(plain) < 0).any()
    np.testing.assert_array_equal(process.predict(new, rearrange=True), np.sort(plain))


def test_an_equality_test_of_many_restrictions_keeps_its_size():
    """The plain Wald test, from `cov_params`, is the one that rejects too often."""
    taus = np.arange(1, 10) / 10
    contrasts = np.kron(np.diff(np.eye(9), axis=0), np.eye(9)[1:8])
    statistics = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = sm.add_constant(rng.normal(size=(500, 7)))
        process = mr.ZQR(rng.normal(size=500), x).fit_process(taus)
        test = process.test_equal()
        distance = contrasts @ np.ravel(process.params)
        cov = contrasts @ process.cov_params().to_numpy() @ contrasts.T
        statistics.append([test.statistic, distance @ np.linalg.solve(cov, distance)])
    assert test.df == 56 and "densities pooled" in repr(test)
    pooled, plain = np.mean(statistics, axis=0)
    assert pooled < plain
    assert pooled == pytest.approx(56, abs=2.5 * np.sqrt(2 * 56 / 12))


def test_pooling_keeps_blocks_that_differ_only_by_a_factor():
    bridge = np.minimum.outer(TAUS, TAUS) - np.outer(TAUS, TAUS)
    cov = np.kron(bridge, [[2.0, 30.0], [30.0, 900.0]])
    np.testing.assert_allclose(with_common_shape(cov, 3), cov)
    unlike = cov * np.outer(*[[1, 1, 1, 2, 3, 1]] * 2)
    pooled = with_common_shape(unlike, 3)
    np.testing.assert_allclose(pooled[:2, :2] / pooled[0, 0], pooled[4:, 4:] / pooled[4, 4])


def test_a_binary_process_tests_its_corrected_estimates():
    process = mr.binaryqr("choice ~ v + x", DATA).fit_process([0.4, 0.6])
    cov = process.cov_params().xs("v", level=1).xs("v", level=1, axis=1).to_numpy()
    statistics = [
        np.ptp(table["v"]) ** 2 / ([1, -1] @ cov @ [1, -1])
        for table in (process.params_corrected, process.params)
    ]
    assert process.test_equal().statistic == pytest.approx(statistics[0]) != statistics[1]


def test_a_band_allows_for_the_noise_of_the_standard_errors():
    """For independent estimates, each t is a normal times one plus that noise."""
    alpha = pointwise_alpha(np.eye(9), 0.05, np.full(9, 0.2))
    critical = stats.norm.isf(alpha / 2)
    inside = stats.norm(1, 0.2).expect(lambda ratio: 2 * stats.norm.cdf(critical / abs(ratio)) - 1)
    assert inside**9 == pytest.approx(0.95, abs=0.005)


def test_the_slopes_of_a_choice_probability_are_its_derivatives():
    response = ChoiceProbability(special.logit([0.2, 0.5, 0.7]))
    latent = np.array([[-2.0, -0.3, 0.5, 1.0], [0.4, -0.1, 0.9, 0.2], [0.6, 0.8, 2.0, 1.5]])
    steps = 1e-6 * np.eye(3)[:, :, None]
    numerical = [(response(latent + s)[0] - response(latent - s)[0]) / 2e-6 for s in steps]
    np.testing.assert_allclose(response(latent)[1], numerical, atol=1e-8)


def test_the_legend_names_the_band_and_the_most_probable_tau_is_optional():
    process = mr.zqr("bmi ~ sex", mr.datasets.load_bmi()[:500]).fit_process([0.25, 0.5, 0.75])

    def legend(**options):
        return {text.get_text() for text in process.plot(**options).axes[0].get_legend().texts}

    assert {"95% pointwise band", "most probable tau"} <= legend()
    expected = {"quantile", "90% uniform band", "least squares"}
    assert legend(alpha=0.1, uniform=True, most_probable=False) == expected
