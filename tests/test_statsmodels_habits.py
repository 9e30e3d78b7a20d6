"""What users of statsmodels expect of a model and its results."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.othermod.betareg import BetaModel

import modereg as mr

from .contract.cases import cases, complete_data

maketables = pytest.importorskip("maketables")

DATA = complete_data(600)
GAMMA = mr.gammamode("y ~ x + v", DATA)


@cases()
def test_every_model_takes_disp_and_hasconst_and_has_summary2(case, capsys):
    fit = case.fit(DATA, model={"hasconst": True}, disp=0)
    table = fit.summary2().tables[1]
    np.testing.assert_array_equal(table["Coef."], fit.params_corrected)
    np.testing.assert_array_equal(table.iloc[:, -2:], fit.conf_int())
    assert fit.mle_retvals["converged"] == fit.converged and not capsys.readouterr().out


def test_the_other_fits_take_disp():
    assert mr.localmode("y ~ x", DATA, hasconst=None).fit(disp=0).nobs == 600
    assert mr.quantreg("y ~ x", DATA).fit(q=0.3, disp=0).q == 0.3
    assert len(mr.zqr("y ~ x", DATA).fit_process([0.3, 0.6], disp=0).taus) == 2


def test_a_wrong_hasconst_or_optimiser_is_named():
    with pytest.warns(mr.DataWarning, match="hasconst=False is ignored"):
        mr.gammamode("y ~ x", DATA, hasconst=False)
    with pytest.raises(ValueError, match="method must be"):
        GAMMA.fit(method="bgfs")
    with pytest.raises(TypeError, match="method"):
        mr.kernelmode("y ~ x", DATA).fit(method="bfgs")


def test_a_likelihood_model_takes_an_optimiser():
    for model in GAMMA, mr.zqr("y ~ x", DATA):
        assert model.fit(method="bfgs").params.equals(model.fit().params)


def test_each_name_of_the_beta_model_works_or_gives_a_reason():
    theirs = BetaModel.from_formula("I(y / 30) ~ x", DATA).fit(disp=0)
    ours = GAMMA.fit()
    for own, other in (ours, theirs._results), (ours.model, theirs.model):
        for name in (name for name in dir(other) if name[0] != "_"):
            try:
                getattr(own, name)
            except NotImplementedError as error:
                assert len(str(error)) > 20, name


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize(
    "right, options, df",
    [
        ("x + v", {}, 2),
        ("x", {"precision": "v", "offset": DATA["z"] / 50, "event": DATA["d"] < 1}, 2),
        ("x | g", {"truncation": (9, None)}, 3),
        ("x", {"family": "gengamma", "shape": "v"}, 2),
    ],
)
def test_the_null_model_has_no_regressors_and_keeps_the_rest(right, options, df):
    fit = mr.parametricmode(f"y ~ {right}", DATA, **options).fit()
    kept = {name: value for name, value in options.items() if name not in ("precision", "shape")}
    null = mr.parametricmode("y ~ 1", DATA, **kept).fit()
    assert fit.llnull == pytest.approx(null.llf, abs=1e-6)
    assert np.log(fit.llr_pvalue) == pytest.approx(stats.chi2.logsf(2 * (fit.llf - null.llf), df))


def test_the_lognormals_pseudo_r_squared_is_that_of_least_squares_on_the_log():
    fit = mr.parametricmode("y ~ x + v", DATA).fit()
    assert fit.prsquared == pytest.approx(smf.ols("np.log(y) ~ x + v", DATA).fit().rsquared)
    with pytest.raises(NotImplementedError, match="depends on the units"):
        fit.pseudo_rsquared("mcf")


def test_a_likelihood_ratio_with_weights_or_after_the_lasso_is_not_trusted():
    with pytest.raises(NotImplementedError, match="not chi-squared"):
        mr.gammamode("y ~ x", DATA, weights="w").fit().llr_pvalue  # noqa: B018
    with pytest.raises(NotImplementedError, match="after the lasso"):
        GAMMA.fit_regularized("bic").llnull  # noqa: B018


@pytest.mark.parametrize("terms", ["x + v", "x + v | g"])
@pytest.mark.parametrize("groups", [None, "school"])
def test_the_lognormals_score_test_is_wooldridges_for_least_squares(terms, groups):
    """The two are equivalent under the null hypothesis, so the new regressors have no effect."""
    data = DATA.assign(u=DATA["w"] - 1, k=np.sin(DATA.index))
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}}
    fit = mr.parametricmode(f"y ~ {terms}", data).fit(**errors if groups else {})
    right = terms.replace("|", "+")
    resid, *extra = (smf.ols(f"{y} ~ {right}", data).fit().resid for y in ("np.log(y)", "u", "k"))
    moments = pd.concat(extra, axis=1).mul(resid, axis=0)
    sums = moments.groupby(data[groups] if groups else data.index).sum()
    statistic = sums.sum() @ np.linalg.solve(sums.T @ sums, sums.sum())
    test = fit.score_test(["u", "k"])
    # The observed information also links the new regressors to the precision, by a term of the
    # order of one over the square root of the sample size.
    assert test.statistic == pytest.approx(statistic, rel=len(data) ** -0.5) and test.df == 2
    assert (test.pvalue > 1.001 * stats.chi2.sf(test.statistic, 2)) == bool(groups)
    separate = fit.score_test(data[["u", "k"]], "separate")
    np.testing.assert_allclose(separate.statistic, sums.sum() / (sums**2).sum() ** 0.5, rtol=0.02)


def test_the_nonrobust_score_test_is_near_the_likelihood_ratio():
    fit = GAMMA.fit(cov_type="nonrobust")
    ratio = mr.gammamode("y ~ x + v + k", DATA).fit().compare_lr_test(fit)
    assert fit.score_test("k").statistic == pytest.approx(ratio.statistic, rel=0.05)


def test_influence_is_near_leaving_each_observation_out():
    data = (
        DATA[:150].assign(x=lambda data: data["x"].mask(data.index == 0, 6)).set_axis(range(7, 157))
    )
    fit = mr.gammamode("y ~ x", data).fit()
    influence = fit.get_influence()
    for row in range(3):
        without = mr.gammamode("y ~ x", data.drop(data.index[row])).fit()
        change = (fit.params - without.params)[:2]
        np.testing.assert_allclose(influence.d_params[row, :2], change, rtol=0.1)
        moved = (fit.fittedvalues - without.predict(data)).iloc[row]
        assert influence.d_fittedvalues[row] == pytest.approx(moved, rel=0.1)
    assert influence.summary_frame()["cooks_d"].idxmax() == 7


def test_the_lognormals_leverages_are_those_of_least_squares():
    expected = smf.ols("y ~ x + v", DATA).fit().get_influence().hat_matrix_diag
    influence = mr.parametricmode("y ~ x + v", DATA).fit().get_influence()
    np.testing.assert_allclose(influence.hat_matrix_diag, expected, rtol=1e-6)


def test_the_covariances_and_residuals_of_statsmodels_names():
    fit = GAMMA.fit()
    np.testing.assert_allclose(fit.bsejhj, fit.bse, rtol=1e-5)
    np.testing.assert_allclose(fit.bsejac, GAMMA.fit(cov_type="nonrobust").bse, rtol=0.25)
    mean = fit.fittedvalues * (1 + 1 / fit.phi)
    np.testing.assert_allclose(fit.resid_pearson, (DATA["y"] / mean - 1) * np.sqrt(1 + fit.phi))


def test_a_partial_residual_is_on_the_scale_of_the_link():
    fit = GAMMA.fit()
    points = sm.graphics.plot_ccpr(fit, "v").axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(points, fit.params["v"] * DATA["v"] + fit.resid / fit.fittedvalues)
    assert len(sm.graphics.plot_ccpr_grid(mr.zqr("y ~ x + v", DATA).fit(0.5)).axes) == 2


def test_the_usual_test_of_all_slopes_warns_that_it_includes_the_scale():
    with pytest.warns(mr.InferenceWarning, match="'sigma' to zero, which lies outside"):
        mr.quantreg("y ~ w", DATA).fit().f_test(np.eye(3)[1:])
    with pytest.warns(mr.InferenceWarning, match="'log_phi' to zero, though"):
        GAMMA.fit().f_test(np.eye(4)[1:])
    assert GAMMA.fit().t_test("log_phi = 0").pvalue < 0.01
    assert mr.quantreg("y ~ w", DATA).fit().t_test("sigma = 0.01").pvalue < 0.01


def test_a_table_uses_the_labels_of_the_frame_and_keeps_no_others():
    data = DATA.copy()
    maketables.set_var_labels(data, {"y": "Cost", "x": "Dose", "k": "Confidential"})
    fit = mr.gammamode("y ~ x", data).fit()
    text = maketables.ETable([fit]).df.to_string()
    assert "Cost" in text and "Dose" in text and "k" not in fit._layout.labels


@pytest.mark.parametrize(
    "coef_fmt, legend", [(None, ["In parentheses"]), ("b [se]", ["In brackets"]), ("b (t)", [])]
)
def test_the_legend_of_a_binary_column_follows_the_format(coef_fmt, legend):
    fit = mr.binaryqr("choice ~ v + x", DATA).fit()
    rows = maketables.ETable([fit], coef_fmt=coef_fmt).df.iloc[:, 0]
    assert rows[rows == "95% CI"].index.get_level_values(-1).tolist() == legend


def test_a_quantile_plot_has_a_panel_for_each_group():
    fit = GAMMA.fit()
    axes = fit.plot_qq(by="g").axes
    assert [axis.get_title() for axis in axes] == ["g = a", "g = b", "g = c"]
    expected = np.sort(fit.resid_quantile[DATA["g"] == "b"])
    np.testing.assert_allclose(axes[1].lines[-1].get_ydata(), expected)


@pytest.mark.parametrize(
    "function, kind", [(mr.zqr, "(conditional"), (mr.rifreg, "(unconditional")]
)
def test_a_process_plot_says_which_quantiles_it_shows(function, kind):
    assert kind in function("y ~ x", DATA).fit_process([0.3, 0.7]).plot().axes[0].get_xlabel()


@pytest.mark.filterwarnings("ignore::modereg.ModeregWarning")  # Most families fit these data badly.
def test_a_left_skewed_response_is_compared_with_the_real_valued_families():
    scores = {"y": 100 - np.random.default_rng(0).gamma(4, 4, 500)}
    assert {"gamma", "twopiece_t", "gumbel_mixture"} <= set(
        mr.compare_families("y ~ 1", scores).index
    )


def test_cooks_distance_is_the_likelihood_displacement_per_parameter():
    fit = mr.gammamode("y ~ x", DATA).fit()
    influence, params = fit.get_influence(), fit.params.to_numpy()
    drops = [fit.llf - fit.model.loglike(params - own) for own in influence.d_params[:5]]
    distances, pvalues = influence.cooks_distance
    np.testing.assert_allclose(distances[:5], 2 * np.array(drops) / 3, rtol=0.02)
    np.testing.assert_allclose(pvalues, stats.f.sf(distances, 3, fit.df_resid))


def test_a_shape_at_its_limit_does_not_change_the_likelihood_ratios_degrees_of_freedom():
    data = DATA.assign(y=np.random.default_rng(0).beta(3, 3, 600))
    fit = mr.parametricmode("y ~ x + v", data, "twopiece_t").fit()
    assert fit.bse["tail"] == 0 and fit.llr_pvalue == pytest.approx(stats.chi2.sf(fit.llr, 2))


@pytest.mark.filterwarnings("ignore:There are only")
def test_a_short_panel_has_no_likelihood_ratio_test():
    with pytest.raises(NotImplementedError, match="rejects far too often"):
        mr.gammamode("y ~ x | pair", DATA.assign(pair=DATA.index // 4)).fit().llr_pvalue  # noqa: B018


def test_the_score_test_ignores_a_regressors_origin_and_refuses_categories():
    fit = GAMMA.fit()
    assert fit.score_test(DATA["k"] + 3e6).statistic == pytest.approx(fit.score_test("k").statistic)
    with pytest.raises(mr.DataError, match="must be numeric"):
        fit.score_test(DATA["k"].astype("category"))
    with pytest.raises(mr.DataError, match="fixed effects absorb"):
        mr.gammamode("y ~ x | k", DATA).fit().score_test("k")


def test_partial_residuals_of_a_censored_response_warn():
    with pytest.warns(mr.InferenceWarning, match="treat censored responses as observed"):
        sm.graphics.plot_ccpr(mr.gammamode("y ~ x", DATA, event=DATA["d"] < 1).fit(), "x")
