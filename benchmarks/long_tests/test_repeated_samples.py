"""Coverage, errors and the size of tests, over many simulated samples."""

import numpy as np
import pytest
from scipy import stats

import modereg as mr
from benchmarks.coverage.grid import cells
from benchmarks.coverage.measure import measure
from tests.instrumental.test_several import FORMULA
from tests.instrumental.test_several import simulate as instrumented_sample
from tests.quantile.test_censored import QUICK
from tests.quantile.test_censored import simulate as censored_sample
from tests.quantile.test_short_panels import panel

CELLS = {cell.name: cell for cell in cells()}
REPS = 60


@pytest.mark.parametrize(
    "name",
    [
        "kernel linear n=2000 k=2 errors=chi2(4) spread=0",
        "kernel linear n=2000 k=2 errors=chi2(4) spread=0.4",
        "zqr tau=0.5 linear n=1000 twist=wide group",
        "slaws tau=0.25 choices n=800 k=3 twist=lognormal(1.5)",
    ],
)
def test_the_default_interval_covers(name):
    cell = CELLS[name]
    row = measure(cell, REPS)
    noise = np.sqrt(cell.least_coverage * (1 - cell.least_coverage) / REPS)
    assert row["coverage"] > cell.least_coverage - 2 * noise
    assert row["warn"] + row["unbounded"] < 0.25


@pytest.mark.filterwarnings("ignore::modereg.InferenceWarning")
def test_a_small_groups_kernel_interval_is_on_the_scale_of_the_data():
    rare = np.arange(189) < 12
    widths, covered = [], []
    for seed in range(200):
        y = np.random.default_rng(seed).standard_normal(189)
        low, high = mr.KernelMode(y, np.column_stack([np.ones(189), rare])).fit().conf_int()[1]
        widths.append((high - low) / np.ptp(y))
        covered.append(low < 0 < high)
    assert max(widths) < 1.5
    assert np.mean(covered) > 0.87


def test_a_censored_quantiles_errors_match_the_spread_of_its_estimates():
    fits = [
        mr.zqr("y ~ x", censored_sample(200, seed), event="seen").fit(0.25, **QUICK)
        for seed in range(60)
    ]
    estimates = np.array([fit.params for fit in fits])
    truth = 1 + np.array([1, 0.3]) * stats.norm.ppf(0.25)
    assert (np.abs(estimates.mean(axis=0) - truth) < 3 * estimates.std(axis=0) / 60**0.5).all()
    ratios = np.mean([fit.bse for fit in fits], axis=0) / estimates.std(axis=0)
    assert ((ratios > 0.8) & (ratios < 1.3)).all()


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize("tau", [0.25, 0.5])
def test_errors_match_the_spread_in_an_unbalanced_panel(tau):
    rng = np.random.default_rng(0)
    fits = [mr.zqr("y ~ x | firm", panel(rng.integers(3, 8, 80), rng)).fit(tau) for _ in range(80)]
    slopes, errors = np.transpose([(fit.params["x"], fit.bse["x"]) for fit in fits])
    assert 0.8 < np.median(errors) / slopes.std() < 1.25


def test_the_jackknifes_errors_count_the_noise_of_its_correction():
    firm = np.arange(600) // 10
    fits = []
    for seed in range(100):
        x, errors = np.random.default_rng(seed).standard_normal((2, 600))
        model = mr.zqr("y ~ x | firm", {"y": x + errors, "x": x, "firm": firm})
        fits.append(model.fit(0.1, jackknife=True))
    spread = np.std([fit.params_corrected["x"] for fit in fits])
    assert np.mean([fit.bse["x"] for fit in fits]) == pytest.approx(spread, rel=0.25)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x + v2 + z2 + [d1 ~ z3 + v1]"])
def test_valid_instruments_are_rejected_one_time_in_twenty(formula):
    samples = (instrumented_sample(400, seed).eval("y = x + d1 + u") for seed in range(70))
    pvalues = [
        mr.ivzqr(formula, data).fit(0.4).test_overidentification().pvalue for data in samples
    ]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
