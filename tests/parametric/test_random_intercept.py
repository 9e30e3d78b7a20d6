"""Random intercepts, against MixedLM, numerical integration and repeated samples."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import integrate, stats
from statsmodels.tools.numdiff import approx_fprime

import modereg as mr
from modereg.parametric.families._catalogue import FAMILIES

FORMULA = "y ~ x + t + (1 | id)"


def draw(groups=60, size=5, sd=0.4, seed=0, correlation=0.0, phi=8):
    """Unbalanced groups in a shuffled order. The treatment t is constant within a group."""
    rng = np.random.default_rng(seed)
    ids = rng.permutation(
        np.append(np.arange(groups), rng.integers(0, groups, groups * (size - 1)))
    )
    u, level = rng.normal(size=(2, groups))
    x = rng.normal(size=len(ids)) + (level + correlation * u)[ids]
    data = pd.DataFrame({"id": ids, "x": x, "t": ids % 2, "u": sd * u[ids], "w": 1 + ids % 3})
    mode = np.exp(1 + 0.3 * x + 0.2 * data["t"] + data["u"])
    return data.assign(y=mode * rng.gamma(1 + phi, 1 / phi, len(ids)))


DATA = draw()


@pytest.fixture(scope="module")
def fit():
    return mr.gammamode(FORMULA, DATA).fit()


def test_the_lognormal_equals_mixedlm_on_the_log():
    ours = mr.parametricmode(FORMULA, DATA).fit(cov_type="nonrobust")
    model = smf.mixedlm("np.log(y) ~ x + t", DATA, groups="id")
    theirs = model.fit(reml=False, method="bfgs", gtol=1e-10)
    expected = theirs.fe_params - [theirs.scale, 0, 0]
    np.testing.assert_allclose(ours.params[:3], expected, rtol=1e-6)
    variances = [1 / ours.phi, ours.random_sd**2]
    np.testing.assert_allclose(variances, [theirs.scale, theirs.cov_re.iloc[0, 0]], rtol=1e-6)
    assert ours.llf == pytest.approx(theirs.llf - np.log(DATA["y"]).sum(), rel=1e-9)
    np.testing.assert_allclose(ours.bse[1:3], theirs.bse_fe[1:], rtol=1e-5)
    intercepts = [theirs.random_effects[group].item() for group in ours.random_effects.index]
    np.testing.assert_allclose(ours.random_effects, intercepts, atol=1e-6)
    pooled = mr.parametricmode("y ~ x + t", DATA).fit()
    assert ours.test_variance().statistic == pytest.approx(2 * (ours.llf - pooled.llf))


def test_the_errors_of_intercepts_and_predictions_are_hendersons():
    fit = mr.parametricmode(FORMULA, DATA).fit(cov_type="nonrobust")
    design = np.column_stack([fit.model.exog, pd.get_dummies(DATA["id"])])
    prior = np.diag(np.append(np.zeros(3), np.full(60, fit.random_sd**-2)))
    cov = np.linalg.inv(fit.phi * design.T @ design + prior)
    # Ours also allow for the error of the two variances.
    ratios = fit.get_random_effects()["se"] / np.sqrt(np.diag(cov)[3:])
    assert ratios.between(0.999, 1.06).all()
    found = fit.get_prediction()
    ratios = found.se / found.predicted / np.sqrt(np.vecdot(design @ cov, design))
    assert ratios.min() > 0.999 and ratios.max() < 1.06


@pytest.mark.parametrize(
    "options",
    [
        {"family": "weibull", "censored": "lost", "weights": "w"},
        {"family": "gamma", "precision": "t", "exposure": "w"},
        pytest.param({"family": "gengamma", "rounding": 0.5}, marks=pytest.mark.long),
        {"family": "logt"},
    ],
)
@pytest.mark.filterwarnings("ignore::modereg.ModeregWarning")
def test_the_likelihood_is_the_integral_and_has_these_derivatives(options):
    data = draw(12, 4, 0.8).assign(lost=lambda d: d["x"] > 1, y=lambda d: np.ceil(2 * d["y"]) / 2)
    model = mr.parametricmode(FORMULA, data, **options)
    params = model.fit().params.to_numpy().copy()
    params[:-1] += 0.02
    plain, grid = mr.parametricmode("y ~ x + t", data, **options), np.linspace(-7, 7, 351)
    shifts = np.exp(params[-1]) * np.outer(grid, np.eye(len(params) - 1)[0])
    weights = np.ones(len(data)) if model.weights is None else model.weights
    values = pd.DataFrame([plain.loglikeobs(params[:-1] + shift) / weights for shift in shifts]).T
    densities = np.exp(values.groupby(data["id"]).sum()) * stats.norm.pdf(grid)
    logs = np.log(integrate.trapezoid(densities, grid))
    expected = pd.Series(weights).groupby(data["id"]).first() @ logs
    assert model.loglike(params) == pytest.approx(expected, abs=1e-3)
    assert model.loglikeobs(params).sum() == pytest.approx(model.loglike(params))
    np.testing.assert_allclose(model.score_obs(params).sum(axis=0), model.score(params), atol=1e-8)
    for function, derivative in (model.loglike, model.score), (model.score, model.hessian):
        numerical = approx_fprime(params, function, 1e-4, centered=True)
        tolerance = 3e-3 * np.abs(numerical).max()
        np.testing.assert_allclose(derivative(params), numerical, atol=tolerance)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.filterwarnings("ignore::modereg.ModeregWarning")
def test_every_family_finds_the_slope_and_the_standard_deviation(family):
    data, link = draw(phi=30), FAMILIES[family].link
    y = {"log": data["y"], "identity": np.log(data["y"]), "logit": data["y"] / (1 + data["y"])}
    fit = mr.parametricmode(FORMULA, data.assign(y=y[link]), family).fit()
    assert fit.converged and "nan" not in str(fit.summary())
    assert fit.params["x"] == pytest.approx(0.3, abs=0.06)
    assert fit.random_sd == pytest.approx(data.groupby("id")["u"].first().std(), rel=0.2)


def test_the_default_covariance_is_the_sandwich_of_the_groups_scores(fit):
    scores = pd.DataFrame(fit.model.score_obs(fit.params)).groupby(DATA["id"]).sum().to_numpy()
    bread = np.linalg.inv(fit.model.hessian(fit.params))
    factor = 60 / 59 * 299 / 295
    np.testing.assert_allclose(scores.sum(axis=0), 0, atol=1e-5)
    expected = factor * bread @ scores.T @ scores @ bread
    np.testing.assert_allclose(fit.cov_params(), expected, rtol=1e-3, atol=1e-7)
    assert fit.df_resid_inference == 59 and fit.params.index[-1] == "log_sd:id"
    drawn = fit.model.fit(cov_type="bootstrap", cov_kwds={"nrep": 100})
    np.testing.assert_allclose(drawn.bse, fit.bse, rtol=0.25)


def test_a_groups_weight_counts_as_copies_of_the_group():
    copies = pd.concat([DATA[DATA["w"] > j].eval(f"id = id + 100 * {j}") for j in range(3)])
    weighted, repeated = (
        mr.gammamode(FORMULA, DATA, weights="w").fit(),
        mr.gammamode(FORMULA, copies).fit(),
    )
    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-5)
    plain = mr.gammamode(FORMULA, DATA).fit()
    assert weighted.test_variance().statistic < plain.test_variance().statistic


def test_a_known_group_has_its_intercept_and_a_new_one_has_zero(fit):
    new = pd.DataFrame({"x": 1.0, "t": 0, "id": [7, 999, np.nan]})
    typical = np.exp(fit.params["Intercept"] + fit.params["x"])
    np.testing.assert_allclose(fit.predict(new), typical * np.exp([fit.random_effects[7], 0, 0]))
    np.testing.assert_allclose(fit.predict(new.drop(columns="id")), typical)
    np.testing.assert_allclose(fit.predict(DATA), fit.fittedvalues)
    np.testing.assert_allclose(fit.model.predict(fit.params), fit.fittedvalues)
    assert fit.get_prediction(new).se[1] / typical == pytest.approx(
        fit.t_test("Intercept + x").sd.item()
    )
    effects = fit.average_effects("x")
    assert effects["effect"].item() == pytest.approx(fit.params["x"] * fit.fittedvalues.mean())
    assert effects.columns.name == "within id" and "fixed at its estimate" in " ".join(
        str(fit.summary()).split()
    )
    with pytest.warns(mr.DataWarning, match="text in one data set and numbers in the other"):
        fit.predict(DATA.astype({"id": str}))


@pytest.mark.parametrize("sd", [0.4, 3.0])
def test_a_lognormal_prediction_interval_adds_the_variance_of_the_intercept(sd):
    fit = mr.parametricmode(FORMULA, draw(sd=sd)).fit()
    new = pd.DataFrame({"x": [1.0, 1.0, np.nan], "t": 0, "id": [7, 999, 7]})
    size = np.sum(DATA["id"] == 7)
    variances = 1 / fit.phi + 1 / (fit.random_sd**-2 + fit.phi * np.array([size, 0]))
    law = stats.lognorm(variances**0.5, scale=fit.predict(new)[:2] * np.exp(1 / fit.phi))
    equal = fit.prediction_interval(new, 0.95, shortest=False)
    np.testing.assert_allclose(equal[:2].T, law.interval(0.95), rtol=1e-4)
    frame = fit.get_prediction(new).summary_frame()
    np.testing.assert_allclose(frame[["obs_ci_lower", "obs_ci_upper"]], equal)
    assert equal.loc[2].isna().all()
    low, high = fit.prediction_interval(new[:2], 0.8).to_numpy().T
    np.testing.assert_allclose(law.cdf(high) - law.cdf(low), 0.8, atol=1e-3)
    np.testing.assert_allclose(law.pdf(high)[0], law.pdf(low)[0], rtol=0.01)


@pytest.mark.parametrize("link", ["log", "identity"])
def test_a_new_groups_interval_covers_simulated_responses(link):
    fit = mr.gammamode("y ~ t + (1 | id)", DATA.eval("y = y / exp(0.3 * x + u / 2)"), link).fit()
    rng = np.random.default_rng(0)
    modes = fit.model.link.inverse(rng.normal(fit.params["Intercept"], fit.random_sd, 100_000))
    responses = modes * rng.gamma(1 + fit.phi, 1 / fit.phi, len(modes))
    ends = fit.prediction_interval({"t": [0]}, shortest=False).iloc[0]
    np.testing.assert_allclose([np.mean(responses < end) for end in ends], [0.05, 0.95], atol=0.003)


@pytest.mark.filterwarnings("ignore::modereg.ModeregWarning")
@pytest.mark.long
def test_without_differences_between_groups_the_variance_is_often_zero():
    fits = [mr.gammamode(FORMULA, draw(sd=0, seed=seed)).fit() for seed in range(40)]
    pvalues = np.array([fit.test_variance().pvalue for fit in fits])
    assert 12 <= np.sum(pvalues == 1) <= 32 and np.sum(pvalues < 0.05) <= 5
    positive = fits[pvalues.argmin()].test_variance()
    assert positive.pvalue == pytest.approx(stats.norm.sf(positive.statistic**0.5))
    seed = int(pvalues.argmax())
    zero, data = fits[seed], draw(sd=0, seed=seed)
    pooled = mr.gammamode("y ~ x + t", data).fit(cov_type="cluster", cov_kwds={"groups": "id"})
    np.testing.assert_allclose(zero.params[:-1], pooled.params, atol=1e-7)
    np.testing.assert_allclose(zero.bse[:-1], pooled.bse, rtol=1e-5)
    assert zero.random_sd == 0 and not zero.random_effects.any() and zero.converged
    assert "This is a valid result" in zero.notes[0] and "nan" not in str(zero.summary())
    np.testing.assert_allclose(
        zero.prediction_interval()[:3], pooled.prediction_interval()[:3], rtol=0.02
    )
    # The intervals join up with those of a variance that is just positive.
    uppers = [fit._sd_interval(0.05)[1] for fit in fits]
    assert min(uppers) > 0.07 and max(uppers) < 0.22


@pytest.mark.filterwarnings("ignore::modereg.ModeregWarning")
@pytest.mark.long
def test_intervals_and_tests_hold_in_repeated_samples():
    fits = [mr.gammamode(FORMULA, draw(100, 3, seed=seed)).fit() for seed in range(40)]
    truth = [1, 0.3, 0.2, np.log(8), np.log(0.4)]
    ratios = pd.DataFrame([(fit.params - truth) / fit.bse for fit in fits])
    assert (ratios**2).mean().between(0.5, 1.7).all()
    assert sum(fit.test_mundlak().pvalue < 0.05 for fit in fits) <= 5
    assert sum(fit.test_mode().pvalue < 0.05 for fit in fits) <= 5
    # Residuals from the estimated intercepts would have a standard deviation of 0.85.
    assert np.mean([fit.resid_quantile.std() for fit in fits]) == pytest.approx(1, abs=0.02)


def test_intercepts_that_depend_on_a_regressor_are_detected_and_the_advice_works():
    data = draw(150, correlation=1.5)
    fit = mr.gammamode(FORMULA, data).fit()
    assert fit.test_mundlak().df == 1
    with pytest.warns(mr.InferenceWarning, match=r"Mundlak's test .* 'y ~ x \| id'"):
        fit.summary()
    data["average"] = data.groupby("id")["x"].transform("mean")
    within = mr.gammamode(f"{FORMULA} + average", data).fit()
    assert fit.test_mundlak().statistic == pytest.approx(within.tvalues["average"] ** 2, rel=0.4)
    assert abs(within.params["x"] - 0.3) < 2.5 * within.bse["x"]
    with pytest.raises(mr.FitError, match="No regressor varies both"):
        within.test_mundlak()


def test_the_mode_test_rejects_a_wrong_family():
    data = draw(300, 10).eval("y = exp(u + 0.3 * x)")
    data["y"] *= np.random.default_rng(0).lognormal(0, 0.5, len(data))
    assert mr.parametricmode(FORMULA, data, "weibull").fit().test_mode().pvalue < 0.001


def test_intercepts_so_dispersed_that_the_pooled_mode_is_zero():
    data = draw(sd=2)
    with pytest.raises(mr.FitError, match="at zero"):
        mr.gammamode("y ~ x + t", data).fit()
    fit = mr.gammamode(FORMULA, data).fit()
    assert fit.phi == pytest.approx(8, rel=0.2) and fit.test_variance().pvalue < 1e-9


def test_a_smooth_term_is_found_within_groups():
    data = draw(150, sd=0.8).eval("y = y * exp(sin(2 * x) / 3)")
    fit = mr.gammamode("y ~ s(x) + t + (1 | id)", data, precision="s(x)").fit()
    grid = pd.DataFrame({"x": np.linspace(-2, 2, 9), "t": 0})
    errors = np.log(fit.predict(grid)) - 0.3 * grid["x"] - np.sin(2 * grid["x"]) / 3
    assert errors.std() < 0.04 and 6 < fit.smooths.loc["s(x)", "edf"] < 15
    assert fit.random_sd == pytest.approx(0.8, rel=0.15) and fit.test_mundlak().df > 1


def test_the_plots(fit):
    (axis,) = fit.plot_random_effects().axes
    np.testing.assert_allclose(axis.lines[1].get_xdata(), np.sort(fit.random_effects))
    table = fit.get_random_effects()
    assert DATA.groupby("id")["u"].first().between(table["lower"], table["upper"]).mean() > 0.85
    assert all(len(plot().axes) for plot in (fit.plot_qq, fit.plot_density, fit.plot_survival))


def test_a_likelihood_ratio_test_needs_the_same_intercept(fit):
    smaller = mr.gammamode("y ~ x + (1 | id)", DATA).fit()
    assert fit.compare_lr_test(smaller) == pytest.approx(
        (2 * (fit.llf - smaller.llf), fit.pvalues["t"], 1), abs=0.05
    )
    with pytest.raises(ValueError, match="test_variance"):
        fit.compare_lr_test(mr.gammamode("y ~ x + t", DATA).fit())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mr.gammamode("y ~ x + (x | id)", DATA), "Random slopes are not available"),
        (lambda: mr.gammamode("y ~ (1 + x | id)", DATA), "Random slopes are not available"),
        (lambda: mr.gammamode("y ~ x + (1 || id)", DATA), r"as \(1 \| g\)"),
        (lambda: mr.gammamode("y ~ (1 | id) + (1 | w)", DATA), "one random intercept"),
        (lambda: mr.gammamode("y ~ (1 | w/id)", DATA), "one random intercept"),
        (lambda: mr.gammamode("y ~ x + (1 | t)", DATA), "at least 3 groups"),
        (lambda: mr.gammamode("y ~ t + (1 | x)", DATA), "has one observation"),
        (lambda: mr.gammamode("y ~ x + (1 | id) | w", DATA), "absorbed fixed effects"),
        (lambda: mr.gammamode(FORMULA, DATA, weights="y"), "constant within each group"),
        (lambda: mr.gammamode(FORMULA, DATA, truncation=(0.01, None)), "truncation="),
        (lambda: mr.gammamode(FORMULA, dd.from_pandas(DATA, 2)), "Dask"),
        (lambda: mr.gammamode(FORMULA, DATA).fit(cov_type="HAC"), "whole groups"),
        (
            lambda: mr.gammamode(FORMULA, DATA).fit(
                cov_type="cluster", cov_kwds={"groups": DATA.index % 9}
            ),
            "some are split",
        ),
        *[
            (lambda model=model: model(FORMULA, DATA), "Only gammamode .* cov_type='cluster'")
            for model in (mr.zqr, mr.kernelmode, mr.quantilemode, mr.typicalmode, mr.bayesmode)
        ],
    ],
)
def test_what_is_not_available_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("labels", [["7", "new"], [7, "7"]])
def test_text_labels_warn_beside_other_labels(fit, labels):
    with pytest.warns(mr.DataWarning, match="text in one data set"):
        fit.predict(pd.DataFrame({"x": 0.0, "t": 0, "id": labels}))


def test_groups_in_the_index_or_under_another_spelling_warn(fit):
    for new, cause in (
        (DATA.set_index("id"), "It is in the index"),
        (DATA.rename(columns={"id": "ID "}), "If 'ID ' holds the groups"),
    ):
        with pytest.warns(mr.DataWarning, match=f"random intercept of zero.* {cause}"):
            predicted = fit.predict(new)
        np.testing.assert_allclose(predicted, fit.predict(DATA.rename(columns={"id": "mid"})))


def test_numbers_beside_a_missing_label_warn_if_the_fit_had_text():
    fit = mr.gammamode(FORMULA, DATA.astype({"id": str})).fit()
    with pytest.warns(mr.DataWarning, match="text in one data set"):
        fit.predict(pd.DataFrame({"x": 0.0, "t": 0, "id": [7, np.nan]}))


def test_every_replicate_must_keep_the_groups_whole(fit):
    weights = np.random.default_rng(0).uniform(0.5, 1.5, (60, 20))[DATA["id"]]
    weights[0, -1] *= 2
    with pytest.raises(mr.DataError, match="some are split"):
        fit.model.fit(cov_type="replicate", cov_kwds={"weights": weights, "scale": 0.05})


def test_a_response_that_is_constant_within_groups_is_refused():
    with pytest.raises(mr.DataError, match="constant within every group"):
        mr.gammamode(FORMULA, DATA.assign(y=DATA.groupby("id")["y"].transform("mean")))


def test_an_exposure_leaves_the_residuals_as_they_were(fit):
    scaled = DATA.eval("y = y * w**3").eval("e = w**3")
    exposed = mr.gammamode(FORMULA, scaled, exposure="e").fit()
    assert exposed.resid_quantile.std() == pytest.approx(fit.resid_quantile.std(), abs=0.05)


def test_mundlaks_statistic_uses_the_efficient_score(fit):
    data = DATA.assign(m=DATA.groupby("id")["x"].transform("mean"))
    model = mr.gammamode("y ~ x + t + m + (1 | id)", data)
    params = np.insert(fit.params.to_numpy(), 3, 0)
    efficient = np.asarray(model.score_obs(params)) @ np.linalg.inv(model.hessian(params))[3]
    sums = pd.Series(efficient - efficient.mean()).groupby(DATA["id"]).sum()
    expected = efficient.sum() ** 2 / (sums @ sums) * 59 / 60
    assert fit.test_mundlak().statistic == pytest.approx(expected, rel=0.02)


def test_intervals_do_not_collapse_at_a_variance_of_zero():
    """Every group has the same mean log. The variance's likelihood is then half-normal."""
    logs = np.random.default_rng(0).normal(size=(32, 4))
    logs -= logs.mean(axis=1, keepdims=True)
    data = pd.DataFrame({"y": np.exp(logs.ravel()), "id": np.arange(128) // 4})
    fit = mr.parametricmode("y ~ 1 + (1 | id)", data, "lognormal").fit()
    sampling = logs.var() / 4
    between = sampling * np.sqrt(2 / 32) * np.sqrt(2 / np.pi)
    errors = fit.get_random_effects()["se"]
    np.testing.assert_allclose(errors, (1 / sampling + 1 / between) ** -0.5, rtol=1e-4)
    low, high = np.exp(fit.conf_int().iloc[-1])
    assert low == 0
    assert f"[0.0000, {high:.4f}]" in str(fit.summary())
    assert high**2 > between


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_a_kinked_density_has_the_errors_of_the_groups_means_if_they_differ_widely(seed):
    """The intercepts are then all but observed, so the errors are those of a normal sample."""
    rng = np.random.default_rng(seed)
    ids, u = np.repeat(np.arange(100), 4), rng.normal(size=100)
    noise = rng.standard_t(5, 400)
    data = pd.DataFrame({"y": u[ids] + 0.02 * noise * np.where(noise > 0, 2, 1), "id": ids})
    fit = mr.parametricmode("y ~ 1 + (1 | id)", data, "twopiece_t").fit(cov_type="nonrobust")
    assert fit.converged
    np.testing.assert_allclose(fit.bse.iloc[[0, -1]], [u.std() / 10, 200**-0.5], rtol=0.01)
