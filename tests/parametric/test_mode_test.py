"""The test of the mode, against its formula written out, and what a summary says of it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import modereg as mr


def simulate(n, errors=None, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, n)
    errors = (errors or stats.gamma(6, scale=0.2)).rvs(n, random_state=rng)
    columns = {"w": rng.uniform(1, 3, n), "school": rng.integers(40, size=n)}
    return pd.DataFrame({"x": x, "y": np.exp(0.5 * x) * errors, **columns})


def by_hand(fit, data, weights=1.0, groups=None, low=0.0, until=None):
    """The statistic and its p-value, with every mean over a range found by quadrature."""
    law = fit.get_distribution()

    def score(y):
        return stats.norm.ppf(np.clip((law.cdf(y) - law.cdf(low)) / law.sf(low), 1e-15, 1 - 1e-15))

    a = score(fit.fittedvalues)
    nodes, masses = np.polynomial.legendre.leggauss(120)

    def slope(z):
        return (z - a) * np.exp(-2 * (z - a) ** 2)

    def mean_slope(start, end):
        z = start + (end - start) * (nodes[:, None] + 1) / 2
        shares = masses[:, None] * stats.norm.pdf(z)
        return (shares * slope(z)).sum(axis=0) / shares.sum(axis=0)

    z = score(data["y"])
    seen = slope(z) if until is None else mean_slope(z, score(until))
    moments = fit.model.exog * (seen - mean_slope(-8, 8))[:, None]
    weights = np.broadcast_to(weights / np.mean(weights), len(data))[:, None]
    scores = fit.model.score_obs(fit.params) / weights
    root = np.sqrt(weights)
    free = weights * (moments - scores @ np.linalg.lstsq(root * scores, root * moments)[0])
    n = len(data)
    total = free.sum(axis=0)
    statistic = total @ np.linalg.solve(free.T @ free, total) * (1 - len(fit.params) / n)
    if groups is None:
        return statistic, stats.chi2.sf(statistic, len(total))
    # Rao and Scott's second-order correction, from the design effects of the centred moments.
    free = free - free.mean(axis=0)
    sums = pd.DataFrame(free).groupby(groups.to_numpy()).sum().to_numpy()
    clustered = sums.T @ sums * len(sums) / (len(sums) - 1) * (n - 1) / n
    effects = linalg.eigvalsh(clustered, free.T @ free)
    df = effects.sum() ** 2 / (effects @ effects)
    statistic /= effects.mean()
    return statistic, stats.f.sf(statistic / len(total), df, df * (len(sums) - 1))


@pytest.mark.parametrize("rows", [300, 2000])  # The second are read from a table.
@pytest.mark.parametrize("case", ["plain", "weights", "cluster", "truncated", "censored", "spread"])
def test_the_statistic_is_that_of_its_formula(case, rows):
    data = simulate(rows, stats.lognorm(0.5))
    model, fit, formula = {}, {}, {}
    if case == "weights":
        model, formula = {"weights": "w", "exposure": "w"}, {"weights": data["w"].to_numpy()}
    elif case == "cluster":
        fit = {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}
        formula = {"groups": data["school"]}
    elif case == "truncated":
        data = data.query("y > 0.4")
        model, formula = {"truncation": (0.4, None)}, {"low": 0.4}
    elif case == "censored":
        until = data["y"] * np.resize([1, 1, 1.5, np.inf], rows)
        model, formula = {"upper": until}, {"until": until}
    elif case == "spread":
        model = {"precision": "x"}
    result = mr.gammamode("y ~ x", data, **model).fit(**fit)
    test = result.test_mode()
    statistic, pvalue = by_hand(result, data, **formula)
    assert test.statistic == pytest.approx(statistic, rel=1e-3) and test.df == 2
    if case == "cluster":
        assert np.log(test.pvalue) == pytest.approx(np.log(pvalue), rel=1e-3)
    else:
        assert test.pvalue == stats.chi2.sf(test.statistic, 2)


@pytest.mark.long
def test_the_right_family_is_rejected_one_time_in_twenty():
    fits = (mr.gammamode("y ~ x", simulate(300, seed=seed)).fit() for seed in range(150))
    assert stats.kstest([fit.test_mode().pvalue for fit in fits], "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("errors", "mode"),
    [(stats.weibull_min(3), (2 / 3) ** (1 / 3)), (stats.lognorm(0.5, 1), 1.7788)],
)
def test_the_distance_is_most_of_the_way_to_the_true_mode(errors, mode):
    data = simulate(30_000, errors)
    fit = mr.gammamode("y ~ x", data).fit()
    true_distance = np.mean(mode * np.exp(0.5 * data["x"]) - fit.fittedvalues)
    assert 0.7 < fit.test_mode().distance / true_distance < 1.1
    assert fit.test_mode().pvalue < 1e-20


def test_arbitrary_clusters_do_not_take_away_the_power(bmi):
    model = mr.parametricmode("bmi ~ age + I(age**2) + sex + race + smoking", bmi, "weibull")
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(len(bmi)) % 15})
    assert fit.test_mode().pvalue < 1e-4


@pytest.mark.long
def test_the_interval_of_the_distance_covers_the_true_one():
    errors, covered = stats.lognorm(0.5), []
    for seed in range(60):
        data = simulate(2000, errors, seed)
        fit = mr.gammamode("y ~ x", data).fit()
        low, high = fit.test_mode().distance_interval
        covered.append(low < np.mean(np.exp(0.5 * data["x"] - 0.25) - fit.fittedvalues) < high)
    assert stats.binomtest(sum(covered), 60, 0.95, "less").pvalue > 0.01


def test_censoring_does_not_hide_the_distance():
    """The ages at death have a Gompertz distribution with its mode at 89."""
    rng = np.random.default_rng(0)
    life = 89 + np.log(rng.exponential(size=8000) + np.exp(0.115 * (50 - 89))) / 0.115
    end = rng.uniform(62, 100, 8000)
    fit = mr.gammamode("y ~ 1", {"y": np.minimum(life, end)}, event=life <= end).fit()
    low, high = fit.test_mode().distance_interval
    assert 2.5 < low < 89 - np.exp(fit.params["Intercept"]) < high < 10


def test_a_summary_does_not_depend_on_earlier_calls():
    first, second = (mr.gammamode("y ~ x", simulate(12_000)).fit() for _ in range(2))
    second.test_mode()
    assert str(first.summary()) == str(second.summary())


def test_wrong_slopes_show_in_the_spread_of_the_distance():
    data = simulate(30_000)
    assert mr.gammamode("y ~ x", data).fit().test_mode().distance_spread < 0.02
    phi = np.exp(2.5 - 1.2 * data["x"])
    data["y"] = np.random.default_rng(1).gamma(1 + phi, 1 / phi)  # The mode is one everywhere.
    fit = mr.gammamode("y ~ x", data).fit()
    assert 0.5 < fit.test_mode().distance_spread / fit.fittedvalues.std() < 2  # As documented.


def test_a_small_distance_is_a_line_of_advice_and_a_large_one_warns(bmi):
    text = " ".join(str(mr.gammamode("bmi ~ age + sex", bmi).fit().summary()).split())
    assert "Test statistic chi2(3) = 60.0" in text and "quantilemode with link='log'" in text
    assert "Warning" not in text
    censored = mr.gammamode("bmi ~ age + sex", bmi, censored=bmi["bmi"] > 60).fit()
    assert 'family="flexible"' in str(censored.summary())
    fit = mr.parametricmode("y ~ x", simulate(2000, stats.beta(4, 1.3))).fit()
    assert fit.notes[0].startswith("Warning: The mode specification test")
    for _ in range(2):  # No call changes what the next one does.
        with pytest.warns(mr.InferenceWarning, match="understates the mode"):
            assert "Warning: The mode specification test" in str(fit.summary())


def test_a_large_summary_tests_a_spread_of_the_rows():
    data = simulate(40_000, stats.lognorm(0.5)).sort_values("y")
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(40_000) % 4000}}
    fit = mr.gammamode("y ~ x", data, weights="w").fit(**clustered)
    assert "Observations tested 10000" in " ".join(str(fit.summary()).split())
    printed = fit._printed_test
    fit.remove_data()
    whole = pickle.loads(pickle.dumps(fit)).test_mode()
    assert whole.nobs == 40_000
    assert printed.distance == pytest.approx(whole.distance, rel=0.1)


def test_too_many_coefficients_or_too_few_clusters_are_refused():
    data = simulate(300).assign(school=np.arange(300) % 20)
    fits = {
        "300 observations are too few": mr.gammamode("y ~ x + C(school)", data).fit(),
        "at least 4 clusters": None,
    }
    with pytest.warns(mr.InferenceWarning, match="2 clusters"):
        fits["at least 4 clusters"] = mr.gammamode("y ~ x", data).fit(
            cov_type="cluster", cov_kwds={"groups": data["school"] % 2}
        )
    for message, fit in fits.items():
        with pytest.raises(NotImplementedError, match=message):
            fit.test_mode()
        text = " ".join(str(fit.summary()).split())
        assert "Test statistic" not in text and "is not reported" in text and message in text


def test_absorbed_effects_leave_the_moments_that_dummies_do():
    data = simulate(900, stats.lognorm(0.5)).assign(g=lambda d: d["school"] % 5)
    absorbed = mr.gammamode("y ~ x | g", data).fit().test_mode()
    dummies = mr.gammamode("y ~ x + C(g)", data).fit()
    within = data["x"] - data.groupby("g")["x"].transform("mean")
    dummies.model.exog = np.column_stack([np.ones(900), within])  # Only `by_hand` reads it.
    assert absorbed.statistic == pytest.approx(by_hand(dummies, data)[0], rel=1e-3)


def test_a_heap_warns_unless_it_is_censored():
    data = simulate(900).assign(y=lambda d: d["y"].clip(upper=1.5))
    top = (data["y"] == 1.5).mean()
    with pytest.warns(
        mr.InferenceWarning, match=f"about {top:.0%} of the observations are exactly 1.5"
    ):
        mr.gammamode("y ~ x", data).fit()
    assert not mr.gammamode("y ~ x", data, censored=data["y"] == 1.5).fit().notes
