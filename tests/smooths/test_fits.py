"""Fits with smooth terms, against REML, mgcv, qgam, their equations and repeated samples."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import modereg as mr
from modereg.formula.smooths._basis import SplineBasis
from modereg.formula.smooths._terms import Curve
from modereg.optimize._penalties import Expansion, choose_penalties, smoothing_bias

WOMEN = {"age": [25, 40, 60, 78], "sex": ["female"] * 4}


def draw(n=600, seed=0):
    """The modes of y and of u are exp(f) and f, and the scale of u varies fivefold."""
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(size=(2, n))
    f, scale = np.sin(6 * x), 0.1 + 0.4 * x
    y, u = np.exp(f) * rng.gamma(9, 1 / 8, n), f + scale * (rng.gamma(4, 0.5, n) - 1.5)
    return pd.DataFrame({"x": x, "z": z, "f": f, "scale": scale, "y": y, "u": u})


DATA = draw()


@pytest.mark.parametrize("variance", [0.1, 4.0])
def test_the_penalties_of_a_normal_model_are_those_of_reml(variance):
    x = DATA[["x", "z"]].to_numpy().T
    bases = [SplineBasis.of(own, np.unique(own), 10) for own in x]
    curves = [Curve("", 1 + 9 * j, basis.roughness, False) for j, basis in enumerate(bases)]
    design = np.column_stack([np.ones(600), *(basis(own) for basis, own in zip(bases, x))])
    noise = np.random.default_rng(0).normal(0, variance**0.5, 600)
    y = 2 * np.sin(6 * x[0]) + 8 * x[1] ** 3 + noise
    gram, total = design.T @ design, y @ design

    def penalty(logs):
        return np.concatenate([[0], *(np.exp(a) * b.roughness for a, b in zip(logs, bases))])

    def minus_reml(logs):
        matrix = gram + np.diag(penalty(logs))
        explained = total @ np.linalg.solve(matrix, total) / variance
        return np.linalg.slogdet(matrix)[1] - 8 * logs.sum() - explained

    local = Expansion(np.zeros(19), total, gram, variance * gram)
    fit = choose_penalties(curves, local, lambda *_: local)
    best = optimize.minimize(minus_reml, np.zeros(2), method="Nelder-Mead").x
    np.testing.assert_allclose(fit.penalty, penalty(best), rtol=0.02)

    # The sampling variance and the bias add up to Wahba's posterior covariance, and a little more.
    posterior = variance * fit.inverse
    total = fit.inverse @ local.meat @ fit.inverse + smoothing_bias(curves, local, fit)
    assert np.linalg.eigvalsh(total - posterior)[0] > -1e-12
    assert total.trace() < 1.3 * posterior.trace()


def test_the_gamma_agrees_with_mgcv(bmi):
    """gam(bmi ~ s(age, bs="cr", k=20) + sex, Gamma("log"), method="REML") in mgcv 1.9.4."""
    fit = mr.gammamode("bmi ~ s(age) + sex", bmi).fit(cov_type="nonrobust")
    found = fit.get_prediction(WOMEN)
    assert fit.smooths["edf"].item() == pytest.approx(5.45, abs=0.3)
    assert fit.params["sex[T.male]"] == pytest.approx(-0.02944, abs=1e-4)
    rises = np.log(found.predicted[1:] / found.predicted[0])
    np.testing.assert_allclose(rises, [0.07357, 0.05558, -0.00853], atol=1e-3)
    errors = [0.009216, 0.008740, 0.007984, 0.009690]
    np.testing.assert_allclose(found.se / found.predicted, errors, rtol=0.06)


def test_a_quantile_agrees_with_qgam(bmi):
    """qgam(bmi ~ s(age, bs="cr", k=20) + sex, qu=0.75) in qgam 2.0.0."""
    fit = mr.zqr("bmi ~ s(age) + sex", bmi).fit(0.75)
    found = fit.get_prediction(WOMEN)
    assert (np.abs(found.predicted - [34.005, 35.578, 34.971, 32.567]) < found.se / 2).all()
    assert (fit.resid < 0).mean() == pytest.approx(0.75, abs=0.003)
    assert fit.sigma == pytest.approx(np.mean(fit.resid * (0.75 - (fit.resid < 0))))


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "scale", "precision": "s(z)", "offset": "z"},
        {"family": "gengamma", "shape": "s(z, k=5)"},
        {"family": "weibull", "censored": DATA["z"] > 0.8, "truncation": (0.01, None)},
    ],
)
@pytest.mark.filterwarnings("ignore::modereg.InferenceWarning")
def test_the_score_equals_the_gradient_of_the_penalty(options):
    fit = mr.parametricmode("y ~ s(x)", DATA, **{"family": "gamma"} | options).fit()
    params = fit.params.to_numpy()
    score, spec = fit.model.score(params), fit._spec
    np.testing.assert_allclose(score[spec.leading(1)], 0, atol=1e-5)
    curve = spec.curves[0]
    lambdas = (score / params)[curve.columns[1:]] / curve.roughness[1:]
    np.testing.assert_allclose(lambdas, lambdas[0], rtol=1e-3)
    assert fit.llf == pytest.approx(fit.model.loglike(params))
    free = len(spec.ordinary) + fit.smooths["edf"].sum()
    assert fit.aic == pytest.approx(-2 * fit.llf + 2 * free)
    assert fit.df_resid == pytest.approx(600 - free)
    assert fit.df_model == pytest.approx(fit.smooths["edf"].iloc[0])


def test_a_smooth_precision_is_recovered():
    phi = np.exp(3 + np.cos(6 * DATA["z"]))
    y = np.exp(DATA["f"]) * np.random.default_rng(0).gamma(1 + phi, 1 / phi)
    fit = mr.gammamode("y ~ s(x)", DATA.assign(y=y), precision="s(z)").fit()
    assert fit.smooths.index.tolist() == ["s(x)", "log_phi:s(z)"]
    assert np.sqrt(np.mean(np.log(fit.phi / phi) ** 2)) < 0.25  # A constant misses by 0.7.


FITS = {
    "gamma": (lambda d, **o: mr.gammamode("y ~ s(x) + s(z)", d).fit(**o), lambda d: np.exp(d["f"])),
    "quantile": (
        lambda d, **o: mr.zqr("u ~ s(x) + s(z)", d).fit(0.8, **o),
        lambda d: d["f"] + d["scale"] * stats.gamma.ppf(0.8, 4, -1.5, 0.5),
    ),
    "quantilemode": (
        lambda d, **o: mr.quantilemode("u ~ s(x) + s(z)", d).fit(**o),
        lambda d: d["f"],
    ),
}


@pytest.mark.parametrize("model", FITS)
@pytest.mark.filterwarnings("ignore::modereg.ModeregWarning")
@pytest.mark.long
def test_standard_errors_match_the_error_in_repeated_samples_where_the_scale_is_low_and_high(model):
    fitted, truth = FITS[model]
    ratios, pvalues = [], []
    for data in (draw(seed=seed) for seed in range(20)):
        fit = fitted(data)
        found = fit.get_prediction()
        squares = ((found.predicted - truth(data)) / found.se) ** 2
        ratios.append(squares.groupby(data["x"] > 0.5).mean())
        pvalues.append(fit.smooths["pvalue"])
    # The bands allow for the smoothing bias, so they are somewhat wider than the error.
    assert pd.DataFrame(ratios).mean().between(0.45, 1.25).all()
    rejections = (pd.DataFrame(pvalues) < 0.05).sum()
    assert rejections["s(x)"] == 20 and rejections["s(z)"] <= 3


@pytest.mark.parametrize(
    ("model", "cov_type"),
    [*((model, "bootstrap") for model in FITS), ("gamma", "nonrobust"), ("quantile", "nonrobust")],
)
@pytest.mark.long
def test_other_covariance_types_give_the_same_estimate_and_similar_bands(model, cov_type):
    options = {"cov_kwds": {"nrep": 60}} if cov_type == "bootstrap" else {}
    usual, other = FITS[model][0](DATA), FITS[model][0](DATA, cov_type=cov_type, **options)
    np.testing.assert_allclose(other.params, usual.params)
    assert np.mean(other.get_prediction().se / usual.get_prediction().se) == pytest.approx(1, 0.2)


@pytest.mark.parametrize("model", ["gamma", "quantile"])
def test_copies_in_a_cluster_are_not_mistaken_for_signal(model):
    fitted, small = FITS[model][0], DATA[:200]
    copies = small.loc[small.index.repeat(8)].reset_index()
    single = fitted(small)
    clustered = fitted(copies, cov_type="cluster", cov_kwds={"groups": "index"})
    with pytest.warns(mr.InferenceWarning, match="may be too small"):
        assert fitted(copies).df_model > 2 * single.df_model
    assert clustered.df_model == pytest.approx(single.df_model, rel=0.25)
    ratios = clustered.get_prediction(small).se / single.get_prediction(small).se
    assert ratios.mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("call", [mr.gammamode, mr.zqr])
def test_observations_with_negligible_weights_do_not_count(call):
    def fitted(data, **options):
        model = call("y ~ s(x, k=8)", data, **options)
        return model.fit(0.5) if call is mr.zqr else model.fit()

    half = DATA[:300]
    padded = pd.concat([half.assign(w=1), *[half.assign(w=1e-9, y=half["y"].median())] * 3])
    weighted, plain = (
        own.get_prediction(half) for own in (fitted(padded, weights="w"), fitted(half))
    )
    assert np.abs((weighted.predicted - plain.predicted) / plain.se).max() < 0.1
    np.testing.assert_allclose(weighted.se, plain.se, rtol=0.05)


def test_a_quantile_follows_the_units_and_the_offset_and_ignores_an_outlier():
    fit = mr.zqr("u ~ s(x)", DATA).fit(0.3)
    moved = DATA.assign(u=1e6 * (DATA["u"] + DATA["z"]) + 1e9, z=1e6 * DATA["z"])
    other = mr.zqr("u ~ s(x)", moved, offset="z").fit(0.3)
    np.testing.assert_allclose(other.resid / 1e6, fit.resid, atol=1e-4)
    wild = mr.zqr("u ~ s(x)", DATA.assign(u=DATA["u"].mask(fit.resid == fit.resid.max(), 1e7)))
    shifts = (wild.fit(0.3).predict() - fit.predict()) / fit.get_prediction().se
    assert shifts.abs().max() < 0.5


def test_a_process_equals_its_single_fits_and_tests_the_curves_across_quantiles():
    model = mr.zqr("u ~ s(x) + z", DATA)
    process, single = model.fit_process([0.2, 0.8]), model.fit(0.8)
    np.testing.assert_allclose(process.params.loc[0.8], single.params)
    np.testing.assert_allclose(process.cov_params().loc[0.8, 0.8], single.cov_params(), atol=1e-12)
    assert process.test_equal().pvalue < 0.001 and process.test_equal().df < 19
    assert "Smooth terms at tau = 0.2" in str(process.summary())
    assert len(process.plot().axes) == 2
    shifted = mr.zqr("u ~ s(x)", DATA.eval("u = f + (u - f) / scale")).fit_process([0.2, 0.8])
    assert shifted.test_equal().pvalue > 0.05


def test_a_posterior_agrees_with_the_penalised_likelihood():
    posterior = mr.bayesmode("y ~ s(x, k=10) + z", DATA, "parametric").fit(400, 100)
    fit = mr.gammamode("y ~ s(x, k=10) + z", DATA).fit(cov_type="nonrobust")
    found, expected = posterior.get_prediction(), fit.get_prediction()
    assert np.abs((found.predicted - expected.predicted) / expected.se).max() < 0.6
    assert np.mean(found.se / expected.se) == pytest.approx(1, abs=0.1)
    assert posterior.smooths["edf"].item() == pytest.approx(fit.smooths["edf"].item(), abs=0.5)
    assert "s(x, k=10)[3]" not in str(posterior.summary())


def test_every_table_shows_the_smooth_in_place_of_its_coefficients():
    from maketables import ETable

    fit = mr.gammamode("y ~ s(x) + z", DATA, precision="s(z)").fit()
    texts = fit.summary(), fit.summary(eform=True), fit.summary2(), ETable([fit]).df.to_string()
    for text in map(str, texts):
        assert "s(x)" in text and ")[0]" not in text
    assert f"{np.exp(fit.params['z']):.4f}" in str(texts[1])
    assert fit.ratios().index.tolist() == ["Intercept", "z"]
    row, terms = fit.smooths.loc["s(x)"], fit.wald_test_terms().table.loc["s(x)"]
    assert row["edf"] < row["df"] == terms["df_constraint"] < 19
    assert row["statistic"] == pytest.approx(terms["statistic"])
    assert fit.test_mode().df == 2 + row["df"]
    assert mr.gammamode("y ~ x", DATA).fit().smooths.empty


def test_the_plot_has_the_curve_and_a_smooth_mean():
    figure = mr.gammamode("y ~ s(x)", DATA).fit().plot_effect("x", mean=True, rows=None)
    for line, factor in zip(figure.axes[0].lines, (1, 9 / 8), strict=True):
        x, y = line.get_data()
        assert np.median(np.abs(np.log(y / factor) - np.sin(6 * x))) < 0.04


@pytest.mark.parametrize(("waves", "finding"), [(40, "it uses 1.* of its 19"), (110, "residuals")])
@pytest.mark.parametrize("call", [mr.gammamode, mr.zqr])
def test_too_small_a_basis_warns_and_the_advice_works(call, waves, finding):
    data = draw(2000).eval(f"y = y * exp(sin({waves} * x) / 2 - f)")
    options = {"tau": 0.5} if call is mr.zqr else {}
    with pytest.warns(mr.InferenceWarning, match=f"too small: .*{finding}.* k=40"):
        call("y ~ s(x)", data).fit(**options)
    assert call("y ~ s(x, k=90)", data).fit(**options).smooths["edf"].item() > 19


def test_a_small_group_and_a_curve_at_a_limit_warn():
    for small in (True, False):
        data = DATA.assign(g=(DATA.index % 40 == 0) == small)
        with pytest.warns(mr.DataWarning, match=f"in the group {small} is .* only 15 obs"):
            mr.gammamode("y ~ s(x) + s(x, by=g)", data)
    for limits, kind in ((-0.7, None), "floor"), ((None, 0.9), "top code"):
        with pytest.warns(mr.InferenceWarning, match=f"has a {kind}.* reaches it"):
            mr.zqr("u ~ s(x)", DATA.assign(u=DATA["u"].clip(*limits))).fit(0.5)


@pytest.mark.parametrize(("sign", "tau", "kind"), [(1, 0.75, "floor"), (-1, 0.25, "top code")])
def test_a_quantile_inside_a_limit_warns_though_the_curve_stays_clear_of_it(sign, tau, kind):
    x, noise = np.random.default_rng(0).normal(size=(2, 4000))
    latent = x + 1.5 * (noise - stats.norm.ppf(0.75))  # Its upper quartile is x.
    floor = stats.norm.ppf(0.03)
    with pytest.warns(mr.InferenceWarning, match=f"has a {kind}.* reaches it") as caught:
        mr.zqr("y ~ s(x)", {"x": x, "y": sign * np.maximum(latent, floor)}).fit(tau)
    percent = re.search(r"about ([\d.]+)%", str(caught[0].message))[1]
    assert float(percent) == pytest.approx(3, abs=2)
    # A twentieth of the sample is at this limit, but the quartile is not.
    mr.zqr("y ~ s(x)", {"x": x, "y": sign * np.maximum(latent, -4)}).fit(tau)


@pytest.mark.parametrize("name", ["llr_pvalue", "get_influence", "get_margeff", "covjac"])
def test_statistics_of_an_unpenalised_likelihood_are_refused(name):
    fit = mr.gammamode("y ~ s(x)", DATA).fit()
    with pytest.raises(NotImplementedError, match="smooth term"):
        getattr(fit, name)()
    with pytest.raises(NotImplementedError, match="smooth term"):
        fit.compare_lr_test(mr.gammamode("y ~ x", DATA).fit())


def test_quantilemode_suggests_a_shape_that_it_accepts(bmi):
    formula = "bmi ~ s(age) + sex"
    (term,) = mr.quantilemode(formula, bmi).fit().test_mode().terms
    assert term == "cr(age, df=3, constraints='center')"
    assert mr.quantilemode(formula, bmi, shape=term).fit().test_mode().pvalue > 0.05
    with pytest.raises(mr.DataError, match="'waist' is not"):
        mr.quantilemode(formula, bmi, shape="waist")


def test_a_misspecified_quantile_has_the_coefficients_of_the_exact_one():
    """The effect of g is largest where the scale is, so weighting by the scale would shrink it."""
    data = draw(4000).eval("g = z > 0.5").eval("u = u + 6 * g * scale**2")
    smooth = mr.zqr("u ~ s(x) + g", data).fit(0.5)
    exact = mr.zqr("u ~ cr(x, df=8, constraints='center') + g", data).fit(0.5)
    assert abs(smooth.params - exact.params)["g[T.True]"] < exact.bse["g[T.True]"]
    np.testing.assert_allclose((smooth.resid < 0).groupby(data["g"]).mean(), 0.5, atol=0.01)


def test_a_quantiles_standard_error_in_a_small_group_is_stable():
    ratios = []
    for data in (draw(300, seed).eval("e = (u - f) / scale") for seed in range(15)):
        fit = mr.zqr("e ~ s(x) + g", data.assign(g=data.index < 12)).fit(0.75)
        density = stats.gamma.pdf(stats.gamma.ppf(0.75, 4), 4) / 0.5
        ratios.append(fit.bse["g[T.True]"] / (np.sqrt(0.75 * 0.25 / 12) / density))
    assert min(ratios) > 0.5 and max(ratios) < 2


def test_a_clustered_statistic_is_on_the_scale_of_a_chi_squared_one():
    fit = mr.gammamode("y ~ s(x)", DATA).fit(
        cov_type="cluster", cov_kwds={"groups": DATA.index % 40}
    )
    row = fit.smooths.loc["s(x)"]
    test = fit.wald_test(np.eye(len(fit.params))[1 : 1 + int(row["df"])])
    assert row["df"] > 1 and row["statistic"] == pytest.approx(row["df"] * test.fvalue)


@pytest.mark.parametrize("call", [mr.gammamode, mr.zqr])
def test_the_bootstrap_reproduces_the_standard_error_of_an_ordinary_coefficient(call):
    model, options = call("y ~ s(x) + z", DATA), {"tau": 0.5} if call is mr.zqr else {}
    drawn = model.fit(cov_type="bootstrap", cov_kwds={"nrep": 300}, **options)
    assert drawn.bse["z"] / model.fit(**options).bse["z"] == pytest.approx(1, abs=0.13)


@pytest.mark.parametrize("model", FITS)
def test_the_band_of_a_straight_fit_allows_for_a_bend(model):
    """The penalty leaves the curved functions no sampling variance, so theirs is the bias."""
    fits = (FITS[model][0](draw(seed=seed)) for seed in range(20))
    fit = next(own for own in fits if own.smooths.loc["s(z)", "edf"] < 1.01)
    assert fit.bse["s(z)[1]"] / fit.bse["s(z)[0]"] == pytest.approx(1, abs=0.3)
