"""The bootstrap against one that copies the drawn rows and fits them afresh."""

import numpy as np
import pandas as pd
import pytest

import modereg as mr
from tests.contract.cases import cases, make_data

DATA = make_data()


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


@cases(frequentist=True)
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


def test_a_few_lost_samples_are_a_note_and_most_are_an_error():
    model = mr.gammamode("y ~ rare", DATA.assign(rare=DATA.index < 4))
    rng = np.random.default_rng(0)
    lost = sum(rng.integers(400, size=400).min() >= 4 for _ in range(200))
    note = f"{lost} of 200 bootstrap samples could not be fitted and are left out."
    assert 0 < lost <= 10 and note in model.fit(cov_type="bootstrap").notes
    levels = np.where(DATA.index < 32, DATA.index // 2, -1)
    with pytest.raises(mr.FitError, match="Only . of 40 bootstrap samples"):
        mr.gammamode("y ~ C(levels)", DATA.assign(levels=levels)).fit(
            cov_type="bootstrap", cov_kwds={"nrep": 40}
        )


def test_two_ways_are_refused():
    with pytest.raises(ValueError, match="one column of groups"):
        mr.gammamode("y ~ x", DATA).fit(cov_type="bootstrap", cov_kwds={"groups": ["school", "k"]})
