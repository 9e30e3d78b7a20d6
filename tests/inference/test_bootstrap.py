"""The bootstrap against one that copies the drawn rows and fits them afresh."""

import numpy as np
import pandas as pd
import pytest

import modereg as mr
from tests.contract.cases import CASES, complete_data

DATA = complete_data()
# A bias correction's bandwidths follow the number of rows, which copies would change.
PLAIN = {
    name: case
    for name, case in CASES.items()
    if case.frequentist and name not in ("kernel", "binaryqr") and "quantilemode" not in name
}


def by_hand(fit, units, nrep, seed):
    """The covariance of `fit` over samples of whole units, which count from their first row."""
    rng, members = (
        np.random.default_rng(seed),
        [rows for _, rows in DATA.groupby(units, sort=False)],
    )
    draws = []
    for _ in range(nrep):
        drawn = [members[j] for j in rng.integers(len(members), size=len(members))]
        draws.append(fit(pd.concat(drawn, ignore_index=True)).params)
    return np.cov(draws, rowvar=False)


@pytest.mark.parametrize("case", PLAIN.values(), ids=PLAIN)
@pytest.mark.filterwarnings("ignore::modereg.InferenceWarning")  # Copied rows are ties.
@pytest.mark.parametrize("groups", [None, "school"])
def test_it_draws_whole_clusters_and_keeps_the_weights(case, groups):
    def fit(data, **options):
        return case.fit(data, "v + x", model={"weights": "w"}, **case.fixed | options)

    result = fit(DATA, cov_type="bootstrap", cov_kwds={"groups": groups, "nrep": 4, "seed": 3})
    expected = by_hand(fit, groups or DATA.index, nrep=4, seed=3)
    np.testing.assert_allclose(result.bse, np.sqrt(np.diag(expected)), rtol=1e-5, atol=1e-12)


def test_the_default_is_200_samples():
    fit = mr.zqr("y ~ 1", DATA).fit(0.5, cov_type="bootstrap")
    assert "Standard errors are from 200 bootstrap samples." in fit.notes


@pytest.mark.filterwarnings("ignore:.*effective sample size is as low")
def test_a_few_lost_samples_are_a_note_and_most_are_an_error():
    model = mr.gammamode("y ~ rare", DATA.assign(rare=DATA.index < 4))
    rng = np.random.default_rng(0)
    lost = sum(rng.integers(400, size=400).min() >= 4 for _ in range(200))
    note = f"{lost} of 200 bootstrap samples could not be fitted and are left out."
    assert 0 < lost <= 10 and note in " ".join(model.fit(cov_type="bootstrap").notes)
    levels = np.where(DATA.index < 32, DATA.index // 2, -1)
    with pytest.raises(mr.FitError, match="Only . of 40 bootstrap samples"):
        mr.gammamode("y ~ C(levels)", DATA.assign(levels=levels)).fit(
            cov_type="bootstrap", cov_kwds={"nrep": 40}
        )


def test_two_ways_are_refused():
    with pytest.raises(ValueError, match="one column of groups"):
        mr.gammamode("y ~ x", DATA).fit(cov_type="bootstrap", cov_kwds={"groups": ["school", "k"]})


@pytest.mark.parametrize("name", ["kernel", "binaryqr"])
def test_a_corrected_fit_resamples_its_correction(name):
    model = CASES[name].model(complete_data(3000), "v + x")
    resampled = model.fit(cov_type="bootstrap", cov_kwds={"nrep": 50})
    # The binary correction has its own bandwidth, so a wide one sets the plain errors apart.
    wide = {"kernel": None, "binaryqr": 1.0}[name]
    plain = model.fit(bandwidth=wide, inference="conventional").bse["v"]
    sandwich = model.fit().bse["v"]
    assert abs(np.log(resampled.bse["v"] / sandwich)) < np.log(sandwich / plain) / 2


def test_percentile_intervals_are_the_quantiles_of_the_draws():
    fit = mr.zqr("y ~ 1", DATA[:399]).fit(0.5, cov_type="bootstrap", cov_kwds={"nrep": 99})
    rng = np.random.default_rng(0)
    medians = [np.median(DATA["y"].to_numpy()[rng.integers(399, size=399)]) for _ in range(99)]
    ends = fit.conf_int(0.1, percentile=True).loc["Intercept"]
    np.testing.assert_allclose(ends, np.quantile(medians, [0.05, 0.95]))
    with pytest.raises(ValueError, match="need a fit with cov_type='bootstrap'"):
        mr.zqr("y ~ 1", DATA).fit(0.5).conf_int(percentile=True)


@pytest.mark.filterwarnings("ignore:There are 20 clusters")
@pytest.mark.filterwarnings("ignore:.*effective sample size is as low")
def test_an_effect_for_each_cluster():
    data = DATA.assign(site=DATA.index // 20)
    options = {"groups": "site", "nrep": 30}
    fit = mr.parametricmode("y ~ x + C(site)", data).fit(cov_type="bootstrap", cov_kwds=options)
    # The lognormal's slope is that of least squares on the logs, within the sites.
    within = data[["x"]].assign(y=np.log(data["y"]))
    within -= within.groupby(data["site"]).transform("mean")
    products = within.mul(within["x"], axis=0).groupby(data["site"]).sum().to_numpy()
    rng = np.random.default_rng(0)
    sums = np.array([products[rng.integers(20, size=20)].sum(axis=0) for _ in range(30)])
    assert fit.bse["x"] == pytest.approx(np.std(sums[:, 1] / sums[:, 0], ddof=1), rel=1e-4)
