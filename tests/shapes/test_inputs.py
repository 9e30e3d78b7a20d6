"""Ordinary inputs that are easy to get wrong in silence."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import modereg as mr
from tests.contract.cases import complete_data

DATA = complete_data(1200)


@pytest.mark.parametrize("law", [stats.lognorm(1.4, scale=np.exp(4)), stats.gamma(1.3, scale=25)])
def test_a_mode_near_zero_is_that_of_the_variable_itself(law):
    truth = max(np.arange(1, 200) / 10, key=law.pdf)
    samples = law.rvs((15, 4000), random_state=0)
    assert np.median([mr.mode(own) for own in samples]) == pytest.approx(truth, rel=0.25)
    assert mr.modes(samples[0])[0] == mr.mode(samples[0])
    doubled = np.append(samples[0], samples[0][samples[0] > 9])
    weighted = mr.mode(samples[0], weights=1 + (samples[0] > 9))
    assert weighted == pytest.approx(mr.mode(doubled), rel=0.05)


@pytest.mark.parametrize("shift", [0, -9])
def test_only_a_positive_response_is_pointed_to_a_log_link(shift):
    y = np.random.default_rng(0).exponential(size=2000) + shift
    with pytest.warns(mr.InferenceWarning, match="very skewed") as caught:
        mr.kernelmode("y ~ 1", {"y": y}).fit()
    assert ("change the estimand" in str(caught[0].message)) == (shift == 0)


def test_singletons_belong_to_the_population_of_rifreg():
    data = DATA[:400].assign(person=lambda d: np.where(d.index < 300, d.index // 10, d.index))
    data["y"] += 3 * (data.index >= 300)
    absorbed = mr.rifreg("y ~ x | person", data).fit(0.25)
    with pytest.warns(mr.InferenceWarning, match="leverage one"):
        dummies = mr.rifreg("y ~ x + C(person)", data).fit(0.25)
    for name in ("params", "bse"):
        assert getattr(absorbed, name)["x"] == pytest.approx(getattr(dummies, name)["x"])


def test_nlcom_does_not_depend_on_the_origin_of_a_squared_year():
    def level(origin):
        data = DATA.assign(t=2018 + DATA["k"] - origin)
        x = np.array([1, 2019 - origin, (2019 - origin) ** 2, 0])
        return mr.zqr("y ~ t + I(t**2)", data).fit(0.5).nlcom(lambda b: np.exp(b @ x - 14))

    np.testing.assert_allclose(level(0), level(2019), rtol=0.01, atol=1e-6)


def test_nlcom_of_a_rounded_function_warns():
    fit = mr.gammamode("y ~ x", DATA).fit()
    with pytest.warns(mr.InferenceWarning, match="not smooth"):
        table = fit.nlcom(lambda b: round(1000 * b["x"], 1))
    assert table["se"].item() == pytest.approx(1000 * fit.bse["x"], rel=0.05)


def test_a_tau_is_found_by_its_printed_value_and_by_the_one_given():
    taus = np.arange(0.15, 0.9, 0.1)
    assert taus[6] != 0.75
    process = mr.zqr("y ~ x", DATA).fit_process(taus)
    gap = mr.decompose("y ~ x", DATA.assign(half=DATA.index % 2), "half", taus, grid=9)
    tables = process.params, process.conf_int(), process.average_effects(), process.cov_params()
    for table in (*tables, gap.total):
        assert table.loc[0.75].equals(table.loc[taus[6]])
    assert process.results[0.75] is process.results[taus[6]]
    assert process.params.loc[taus].equals(process.params)
    assert process.predict()[taus[6]].equals(process.predict()[0.75])


def test_a_remote_regressor_value_far_from_the_boundary_changes_little():
    row = DATA.query("choice == 1")["x"].idxmax()
    usual = mr.binaryqr("choice ~ v + x", DATA).fit(bandwidth=0.4).conf_int().loc["v"]
    coded = DATA.assign(v=DATA["v"].mask(DATA.index == row, 9999))
    with pytest.warns(mr.InferenceWarning, match="leverage one"):
        remote = mr.binaryqr("choice ~ v + x", coded).fit(bandwidth=0.4).conf_int().loc["v"]
    np.testing.assert_allclose(remote, usual, rtol=0.1)


def test_a_partly_labelled_variable_warns():
    ages = pd.Categorical(DATA["school"].astype(object).mask(DATA.index < 40, "Refused"))
    with pytest.warns(mr.DataWarning, match="40 of them are numbers and only 'Refused' is text"):
        mr.gammamode("y ~ age", DATA.assign(age=ages))


def test_pooling_fits_to_different_samples_warns():
    with pytest.warns(mr.InferenceWarning, match=r"from 1100 in fits\[0\] to 1200"):
        mr.pool([mr.gammamode("y ~ x", own).fit() for own in (DATA[100:], DATA, DATA)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mr.decompose("y ~ x", DATA, "choice", np.arange(1, 10_000) / 10_000), "1,000"),
        (lambda: mr.zqr("y ~ x", DATA).fit(0.5).average_effects(at={"x": range(10**9)}), "10,000"),
        (lambda: mr.localmode("y ~ C(i)", {"y": range(30_000), "i": [*range(15_000)] * 2}), "by="),
    ],
)
def test_a_huge_request_is_refused_before_it_allocates(call, message):
    with pytest.raises(mr.DataError, match=f"above the limit of.*{message}|limit of {message}"):
        call()


def test_a_few_zeros_do_not_move_a_mode_near_zero_and_many_are_the_mode():
    costs = np.random.default_rng(0).lognormal(5, 1.4, 2000)
    assert mr.mode(np.append(costs, 0)) == mr.mode(costs)
    with pytest.warns(mr.DataWarning, match=f"20% of the values .* is {mr.mode(costs):.3g};"):
        assert mr.mode(np.append(costs, np.zeros(500))) == 0


def test_a_wrong_family_with_a_mode_near_the_edge_warns():
    data = {"y": np.random.default_rng(0).lognormal(0, 1.4, 3000)}
    fit = mr.parametricmode("y ~ 1", data, "birnbaum_saunders").fit()
    fit.remove_data()
    with pytest.warns(mr.InferenceWarning, match="near the edge of the data.*Anderson-Darling"):
        fit.summary()
    assert not mr.parametricmode("y ~ 1", data, "lognormal").fit().notes
