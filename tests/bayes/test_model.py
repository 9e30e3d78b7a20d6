import numpy as np
import pandas as pd
import pytest
from scipy import stats

import modereg as mr

QUICK = {"draws": 200, "burn": 100}

SECOND_MODE = "ignore:The residuals have more than one mode"  # The outliers form one.


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    return pd.DataFrame(
        {"y": 1 + 2 * x + rng.normal(2.5 * (rng.uniform(size=400) < 0.2), 0.5), "x": x}
    )


@pytest.fixture(scope="module")
def result(data):
    return mr.bayesmode("y ~ x", data).fit(seed=1)


@pytest.mark.parametrize("method", ["window", "empirical", "dirichlet"])
@pytest.mark.filterwarnings("ignore::modereg.ConvergenceWarning", SECOND_MODE)
@pytest.mark.long
def test_each_method_finds_the_mode_and_not_the_mean(data, method):
    fit = mr.bayesmode("y ~ x", data, method).fit(400, 200)
    # Only the mixture assumes that the errors have one mode.
    assert any("more than one mode" in note for note in fit.notes) == (method == "dirichlet")
    # The mixture's chains can line different end points up with the outliers' edge.
    assert fit.converged or method == "dirichlet"
    assert (np.abs(fit.params - [1, 2]) < 4 * fit.bse).all()
    assert fit.conf_int().loc["Intercept", 1] < 1.5


def test_results_are_those_of_the_draws(data, result):
    import arviz

    draws = result.draws[["Intercept", "x"]]
    assert result.draws.shape == (4000, 3) and result.draws["window"].nunique() == 1
    np.testing.assert_allclose(result.params, draws.mean())
    np.testing.assert_allclose(result.cov_params(), draws.cov())
    np.testing.assert_allclose(result.conf_int(), draws.quantile([0.025, 0.975]).T)
    np.testing.assert_allclose(
        result.get_prediction({"x": [3]}).conf_int()[0], (draws @ [1, 3]).quantile([0.025, 0.975])
    )
    posterior = result.to_arviz()
    assert result.rhat["x"] == pytest.approx(float(arviz.rhat(posterior)["x"]))
    assert result.ess["x"] == pytest.approx(float(arviz.ess(posterior)["x"]), rel=1e-3)
    assert [
        len(f.axes) for f in (result.plot_trace(), result.plot_posterior("x"), result.plot_pairs())
    ] == [2, 1, 1]


def test_seeds_repeat_and_differ(data):
    model = mr.bayesmode("y ~ x", data)
    first, again, other = (
        model.fit(seed=s, **QUICK).draws for s in (1, np.random.default_rng(1), 2)
    )
    assert first.equals(again) and not first.equals(other)


def test_the_raw_posterior_is_narrower_and_says_so(data, result):
    raw = mr.bayesmode("y ~ x", data).fit(calibrate=False)
    assert raw.learning_rate == 1 > result.learning_rate and (raw.bse < result.bse).all()
    assert "not calibrated" in str(raw.summary())


def test_window_rules_follow_the_thesis(data, result):
    resid = data["y"] - 1 - 2 * data["x"]
    assert result.bandwidth == pytest.approx(
        1.3643 * 1.351 * 400**-0.2 * stats.iqr(resid) / 1.349, rel=0.05
    )
    assert mr.bayesmode("y ~ x", data, window="3sd").fit(**QUICK).bandwidth == pytest.approx(
        3 * resid.std(), rel=0.02
    )


@pytest.mark.parametrize("method", ["window", "dirichlet"])
@pytest.mark.parametrize(
    "prior",
    [
        {"x": (2.05, 0.005)},
        {"x": stats.norm(2.05, 0.005)},
        ([1, 2.05], np.diag([1, 0.005**2])),
        lambda b: -0.5 * ((b[1] - 2.05) / 0.005) ** 2 - b[0] ** 2 / 200,
    ],
)
@pytest.mark.filterwarnings("ignore::modereg.ConvergenceWarning", SECOND_MODE)
@pytest.mark.long
def test_a_tight_prior_in_any_form_dominates(data, method, prior):
    fit = mr.bayesmode("y ~ x", data, method, prior).fit(100, 150, 2)
    assert fit.params["x"] == pytest.approx(2.05, abs=0.005) and 0.003 < fit.bse["x"] < 0.008


def test_the_thesiss_priors(data, result):
    flat, classical = (mr.bayesmode("y ~ x", data, prior=p).fit(500) for p in ("flat", "classical"))
    np.testing.assert_allclose(flat.params, result.params, atol=0.02)
    assert (classical.bse < result.bse).all() and "same data" in str(classical.summary())


def test_short_chains_warn(data):
    with pytest.warns(mr.ConvergenceWarning, match="R-hat"):
        assert not mr.bayesmode("y ~ x", data).fit(draws=20, burn=0, chains=1).converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gibbs"}, "method must be"),
        ({"weights": "x"}, "no weights"),
        ({"symmetric": True}, "does not apply"),
        ({"prior": {"z": (0, 1)}}, "names 'z'"),
        ({"prior": (0, -1)}, "positive"),
        ({"prior": {"x": stats.uniform(1e9, 1)}}, "positive posterior density"),
        ({"window": "narrow"}, "window must be"),
    ],
)
def test_bad_options_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        mr.bayesmode("y ~ x", data, **options).fit()


def test_a_small_group_cannot_drift_out_of_the_empirical_window(data):
    fit = mr.bayesmode("y ~ x + small", data.assign(small=data.index < 40), "empirical").fit(
        400, 200
    )
    assert fit.draws["small[T.True]"].abs().max() < 1.5  # The outliers are at 2.5.
