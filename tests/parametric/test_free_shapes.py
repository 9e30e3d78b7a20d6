"""The flexible family, the Gamma mixture, and shapes that follow regressors."""

import itertools
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from statsmodels.tools.numdiff import approx_fprime

import modereg as mr
from modereg.parametric.families._catalogue import FAMILIES

FLEXIBLE = FAMILIES["flexible"]
SHAPED = {
    "flexible": (0.4, -0.3, 0.5, -0.6),
    "gamma_mixture": (0.2, 2.5),
    "gengamma": (0.5,),
    "logt": (0.1,),
    "twopiece_t": (0.4, 0.2),
    "gumbel_mixture": (0.3, 0.7),
}


def test_the_flexible_density_solves_its_differential_equation():
    skew, shoulders, left_tail, right_tail = shape = SHAPED["flexible"]
    inner = np.array([skew, -skew]) - shoulders
    levels = np.exp([inner[0] - left_tail, inner[0], 0, inner[1], inner[1] - right_tail])

    def w(z):
        steps = stats.norm.cdf(z, [-3.5, -1, 1, 3.5], 1.2)
        return levels[0] + np.diff(levels) @ steps

    law = FLEXIBLE.distribution(2.0, 9.0, *shape)
    for z in (-6, -1.5, 0.3, 4):
        fall = integrate.quad(lambda t: t * w(t), 0, z)[0]
        assert law.logpdf(2) - law.logpdf(2 * np.exp(z / 3)) == pytest.approx(fall, rel=1e-9)


@pytest.mark.parametrize(
    "shape", [SHAPED["flexible"], *itertools.product((-2, 2), (-2, 1.5), [-3], [-3, 2])]
)
def test_flexible_probabilities_and_moments_are_integrals_of_the_density(shape):
    law = FLEXIBLE.distribution(1.0, 400.0, *shape)
    logs = np.sinh(np.linspace(-7, 7, 4001)) / 100
    density = law.pdf(np.exp(logs)) * np.exp(logs)
    below = integrate.cumulative_simpson(density, x=logs, initial=0)
    assert below[-1] == pytest.approx(1, abs=1e-7)
    np.testing.assert_allclose(law.cdf(np.exp(logs[::200])), below[::200], atol=1e-7)
    assert law.mean() == pytest.approx(integrate.simpson(density * np.exp(logs), x=logs))
    assert law.pdf(np.exp(logs)).argmax() == len(logs) // 2


def test_flexible_zeros_are_the_lognormal_at_any_precisions():
    phi = np.geomspace(0.5, 200, 300)  # So many are interpolated, and so wide a range is not.
    for own in (phi, phi**0.2, phi[:5]):
        expected = stats.lognorm(own**-0.5, scale=np.exp(1 / own))
        law = FLEXIBLE.distribution(1.0, own, 0, 0, 0, 0)
        np.testing.assert_allclose(law.logpdf(1.3), expected.logpdf(1.3), atol=1e-8)
        np.testing.assert_allclose(law.ppf(0.9), expected.ppf(0.9), rtol=1e-8)


def test_the_mixture_is_two_of_scipys_gammas_with_one_mode():
    law = FAMILIES["gamma_mixture"].distribution(2.0, 30.0, 0.2, np.log(10))
    narrow, wide = (stats.gamma(1 + phi, scale=2 / phi) for phi in (30, 3))
    y = np.array([0.2, 1.99, 2, 2.01, 9])
    np.testing.assert_allclose(law.pdf(y), 0.8 * narrow.pdf(y) + 0.2 * wide.pdf(y))
    np.testing.assert_allclose(law.sf(y), 0.8 * narrow.sf(y) + 0.2 * wide.sf(y))
    assert law.pdf(y).argmax() == 2
    assert law.mean() == pytest.approx(0.8 * narrow.mean() + 0.2 * wide.mean())


def simulate(family, n, slope=0.0):
    rng = np.random.default_rng(0)
    own = FAMILIES[family]
    x = rng.uniform(-1, 1, n)
    first, *rest = SHAPED[family]
    index = own.shapes[0].to_index(first)
    shapes = [own.shapes[0].from_index(index + slope * x)[0] if slope else first, *rest]
    law = own.distribution(own.value_at(0.2 + 0.4 * x), 20.0, *shapes)
    truth = [0.2, 0.4, np.log(20), *([index, slope] if slope else [first]), *rest]
    return pd.DataFrame({"x": x, "y": law.rvs(random_state=rng)}), np.array(truth)


@pytest.mark.parametrize("family", SHAPED)
@pytest.mark.parametrize("restricted", [False, True])
def test_derivatives_with_a_shape_formula_match_numerical_ones(family, restricted):
    data, truth = simulate(family, 60, slope=0.5)
    options = {"shape": "x", "precision": "x", "weights": 2 + data["x"]}
    if restricted:
        ends = data["y"] + np.resize([0, 0.3, np.inf], 60)
        options |= {"truncation": (data["y"] - 0.3, None), "upper": ends}
    model = mr.parametricmode("y ~ x", data, family, **options)
    params = np.insert(truth, 3, 0.3)
    scores = approx_fprime(params, model.loglikeobs, 1e-6, centered=True)
    np.testing.assert_allclose(model.score_obs(params), scores, rtol=1e-4, atol=1e-5)
    hessian = approx_fprime(params, model.score, 1e-5, centered=True)
    np.testing.assert_allclose(model.hessian(params), hessian, rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("family", SHAPED)
@pytest.mark.long
def test_a_shape_that_follows_a_regressor_is_recovered(family):
    data, truth = simulate(family, 4000, slope=0.6)
    fit = mr.parametricmode("y ~ x", data, family, shape="x").fit()
    estimated = fit.bse > 0  # Few rows reach a flexible tail, which can then end at its limit.
    assert estimated[:5].all() and (np.abs(fit.params - truth) < 4 * fit.bse)[estimated].all()
    assert fit.get_distribution(data).logpdf(data["y"]).sum() == pytest.approx(fit.llf)
    constant = mr.parametricmode("y ~ x", data, family).fit()
    assert fit.compare_lr_test(constant).df == 1


def test_the_names_and_the_link_of_a_shape():
    data, _ = simulate("logt", 2000, slope=0.6)
    x = np.column_stack([np.ones(2000), data["x"]])
    fit = mr.ParametricMode(data["y"], x, "logt", shape=data[["x"]]).fit()
    assert fit.params.index[-2:].tolist() == ["logit_tail", "logit_tail:x"]
    law = fit.get_distribution(x[:3], shape=data[["x"]][:3])
    np.testing.assert_allclose(1 / law.args[1], 2 * special.expit(x[:3] @ fit.params[-2:]))
    with pytest.raises(mr.DataError, match="pass their new values as shape="):
        fit.get_distribution(x[:3])


def test_shapes_that_cannot_follow_regressors_are_refused():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(2000) % 2, "y": np.exp(rng.uniform(0, 1, 2000))})
    with pytest.raises(ValueError, match="gamma family has no shape.*'flexible'"):
        mr.parametricmode("y ~ g", data, "gamma", shape="g")
    with pytest.raises(mr.DataError, match="shape model always has an intercept"):
        mr.parametricmode("y ~ g", data, "flexible", shape="0 + g")
    with pytest.raises(mr.FitError, match="tail tends to a limit"):  # These tails are too short.
        mr.parametricmode("y ~ g", data, "logt", shape="g").fit()


@pytest.mark.parametrize("family", ["flexible", "gamma_mixture"])
@pytest.mark.filterwarnings("ignore:The residuals have more than one mode")  # The outliers' own.
def test_the_mode_is_found_where_the_gamma_misses_it(family):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 6000)
    errors = 0.6 + 0.4 * rng.lognormal(0.25, 0.5, 6000)
    if family == "gamma_mixture":
        errors = np.where(
            rng.random(6000) < 0.15, rng.uniform(3, 6, 6000), rng.gamma(21, 0.05, 6000)
        )
    data = pd.DataFrame({"x": x, "y": np.exp(0.5 * x) * errors})
    free, gamma = (mr.parametricmode("y ~ x", data, name).fit() for name in (family, "gamma"))
    assert (np.abs(free.params[:2] - [0, 0.5]) < 3 * free.bse[:2]).all()
    assert abs(gamma.params["Intercept"]) > 4 * free.bse["Intercept"]


def two_widths(wide):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 400)
    phi = np.where(rng.random(400) < wide, 5.0, 1e6)
    y = rng.gamma(1 + phi, np.exp(0.5 * x) / phi)
    return pd.DataFrame({"x": x, "y": y, "firm": np.arange(400) % 2})


@pytest.mark.parametrize("form", ["frame", "absorbed", "Dask"])
@pytest.mark.parametrize(("wide", "doubted"), [(0.15, False), (0.65, True)])
def test_a_spike_is_told_from_outliers_when_the_weight_follows_a_regressor(wide, doubted, form):
    data = two_widths(wide)
    data = dd.from_pandas(data, 2) if form == "Dask" else data
    formula = "y ~ x | firm" if form == "absorbed" else "y ~ x"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = mr.parametricmode(formula, data, "gamma_mixture", shape="x").fit()
    assert fit.params["log_narrowing"] == 8
    assert any("a spike on a wide Gamma" in str(one.message) for one in caught) == doubted


@pytest.mark.parametrize(("wide", "doubted"), [(0.15, False), (0.65, True)])
def test_a_narrow_minority_is_a_spike_and_a_wide_one_is_outliers(wide, doubted):
    data = two_widths(wide)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = mr.parametricmode("y ~ x", data, "gamma_mixture").fit()
    assert fit.params["log_narrowing"] == 8
    assert fit.params["weight"] == pytest.approx(wide, abs=0.06)
    assert any("a spike on a wide Gamma" in str(one.message) for one in caught) == doubted


@pytest.mark.filterwarnings("ignore::modereg.ModeregWarning")
def test_no_random_start_finds_a_higher_flexible_maximum():
    rng = np.random.default_rng(0)
    for _ in range(6):
        y = np.where(rng.random(120) < 0.15, rng.uniform(3, 6, 120), rng.gamma(21, 0.05, 120))
        model = mr.ParametricMode(y, np.ones((120, 1)), family="flexible")
        starts = np.column_stack([np.zeros(4), rng.uniform(1, 4, 4), rng.uniform(-1, 1, (4, 4))])
        assert model.fit().llf > max(model.fit(start_params=start).llf for start in starts) - 1e-6


def test_a_mixture_holds_the_gamma_and_absorbs_effects_from_every_start():
    data, _ = simulate("gamma_mixture", 600)
    data["g"] = np.arange(600) % 4
    absorbed, dummies = (
        mr.parametricmode(formula, data, "gamma_mixture").fit()
        for formula in ("y ~ x | g", "y ~ x + C(g)")
    )
    assert absorbed.llf == pytest.approx(dummies.llf)
    with pytest.raises(ValueError, match="on the boundary"):
        dummies.compare_lr_test(mr.gammamode("y ~ x + C(g)", data).fit())


@pytest.mark.parametrize("options", [{}, {"family": "flexible", "shape": "x"}])
def test_aic_chooses_the_penalty_that_its_formula_does(options):
    data, _ = simulate("flexible", 500)
    data[["a", "b"]] = np.random.default_rng(1).normal(size=(500, 2))
    model = mr.parametricmode("y ~ x + a + b", data, **options)
    fit = model.fit_regularized("aic")
    aic = [2 * (row[:4] != 0).sum() - 2 * model.loglike(row) for _, row in fit.path.iterrows()]
    assert fit.alpha == fit.path.index[np.argmin(aic)]
    assert "x" in fit.selected and "AIC" in fit.plot_path().axes[1].get_ylabel()


@pytest.mark.parametrize("formula", ["y ~ x + C(firm)", "y ~ x | firm"])
def test_a_bootstrap_leaves_out_the_samples_that_end_in_a_spike(formula):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=80), "firm": np.arange(80) % 8})
    phi = np.where(rng.random(80) < 0.4, 4, 60)
    data["y"] = np.exp(0.2 * data["x"]) * rng.gamma(1 + phi, 1 / phi)
    model = mr.parametricmode(formula, data, "gamma_mixture")
    with pytest.warns(mr.ModeregWarning, match="samples could not be fitted and are left out"):
        fit = model.fit(cov_type="bootstrap", cov_kwds={"nrep": 20})
    weight, narrowing = fit._fit.covariance.bootstrap_draws[:, -2:].T
    assert not np.any((np.isclose(narrowing, 8) & (weight > 0.5)) | np.isclose(weight, 0.75))
