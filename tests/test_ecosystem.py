"""Our results in other packages. The contract suite covers summary_col and polars."""

import joblib
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from maketables import ETable
from statsmodels.iolib.summary2 import summary_col

import modereg as mr
from tests.contract.cases import CASES, centers, make_data


def test_maketables_puts_every_result_beside_ols():
    data = make_data()
    results = [smf.ols("y ~ g + v + x", data).fit(), *(case.fit(data) for case in CASES.values())]
    table = ETable(results)
    latex, html = table.make(type="tex"), table.make(type="gt").as_raw_html()
    for result in results:
        assert f"{centers(result)['v']:.3f}" in latex and f"{result.bse['v']:.3f}" in html


@pytest.mark.long
def test_models_go_to_joblib_workers_and_results_come_back():
    data = make_data()
    jobs = (joblib.delayed(case.model(data).fit)(**case.fit_options) for case in CASES.values())
    for case, result in zip(CASES.values(), joblib.Parallel(2)(jobs)):
        pd.testing.assert_series_equal(result.params, case.fit(data).params)
        assert isinstance(result, mr.Results) and len(result.predict(data)) == len(data)


def test_a_table_of_quantiles_has_their_taus_and_no_stars_on_sigma():
    model = mr.zqr("y ~ x", make_data())
    process = model.fit_process([0.25, 0.75])
    for columns in (list(process), [model.fit(0.25), model.fit(0.75)]):
        table = summary_col(columns, stars=True).tables[0]
        assert table.columns.tolist() == ["y (tau=0.25)", "y (tau=0.75)"]
        assert "*" in table.loc["x"].iloc[0] and "*" not in table.loc["sigma"].iloc[0]
        assert table.loc["N"].tolist() == ["400"] * 2
        assert table.loc["Pseudo R-squared"].iloc[0] == f"{columns[0].prsquared:.4f}"
    assert columns[0].model.endog_names == "y"
    latex = ETable([process], model_stats=["N", "pseudo_r2"]).make(type="tex")
    assert "tau=0.25" in latex and "tau=0.75" in latex and f"{columns[1].prsquared:.3f}" in latex


def test_a_summarys_column_has_one_format():
    data = make_data().assign(x=lambda frame: 100 * frame["x"])
    rows = mr.gammamode("y ~ x + v", data).fit().summary().tables[1].data[1:]
    assert {len(row[j].partition(".")[2]) for row in rows for j in (1, 2, 5, 6)} == {7}


def test_no_table_pairs_one_estimate_with_the_stars_of_another():
    data = make_data()
    kernel = mr.kernelmode("y ~ v + x", data).fit()
    binary = mr.binaryqr("choice ~ v + x", data).fit_process([0.4, 0.5])
    lasso = mr.gammamode("y ~ v + x + w", data).fit_regularized(0.01)
    for fit, label in [(kernel, "corrected"), (binary.results[0.5], "corrected"), (lasso, "refit")]:
        tested = f"{fit.params_corrected['v']:.4f}"
        assert tested != f"{fit.params['v']:.4f}"
        assert ETable([fit], coef_fmt="b:.4f").df.to_string().count(tested) == 1
        assert f"the {label} estimates" in str(summary_col([fit]))
        column = summary_col([fit.corrected], stars=True)
        assert column.tables[0].loc["v"].iloc[0].startswith(tested) and label not in str(column)
        pd.testing.assert_series_equal(fit.corrected.params_uncorrected, fit.params)
    assert (
        f"{binary.params_corrected['v'][0.4]:.4f}"
        in ETable([binary], coef_fmt="b:.4f").df.to_string()
    )
    assert lasso.corrected.llf == pytest.approx(lasso.model.loglike(lasso.refit_params))
    plain = mr.zqr("y ~ x", data).fit()
    assert plain.corrected is plain


def test_a_regression_table_has_the_rows_that_a_referee_expects():
    data = make_data()
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}
    quantile = mr.zqr("y ~ x | g", data).fit(0.25, **clustered)
    instrumented = mr.ivzqr("y ~ x + [d ~ z]", data).fit(0.5)
    mode = mr.gammamode("y ~ x", data).fit()
    table = ETable([smf.ols("y ~ x", data).fit(), quantile, instrumented, mode])
    rows = {label: list(cells) for (_, label), cells in table.df.iterrows()}
    assert rows["g"] == ["-", "x", "-", "-"]
    assert rows["Quantile (tau)"] == ["-", "0.25", "0.5", "-"]
    assert rows["Clusters"] == ["-", "40", "-", "-"]
    assert float(rows["Pseudo R²"][1]) == round(quantile.prsquared, 3)
    assert rows["First-stage F"][2] == f"{instrumented.first_stage.f_statistic:,.1f}"
    assert not rows.keys() & {"sigma", "log_phi"}
    assert "log_phi" in ETable(mode.to_list(nuisance=True)).df.to_string()
    assert "log_phi" not in ETable([mode]).df.to_string()
    word = table.make(type="docx").tables[0]
    assert any(f"{mode.params['x']:.3f}" in cell.text for cell in word.columns[4].cells)


def test_a_table_takes_fits_of_arrays_and_pooled_fits():
    data = make_data().dropna()
    arrays = mr.ZQR(data["y"].to_numpy(), data[["x"]].to_numpy()).fit(0.5)
    pooled = mr.pool(mr.zqr("y ~ x", data.assign(x=data["x"] * c)).fit(0.5) for c in (1, 1.1))
    text = ETable([arrays, pooled]).df.to_string()
    assert f"{arrays.params[0]:.3f}" in text and f"({pooled.bse['x']:.3f})" in text


def test_a_positive_family_tells_scikit_learn_so():
    from sklearn.utils import get_tags

    from modereg.sklearn import ModeRegressor

    for family, positive in (("gamma", True), ("twopiece_t", False), ("kernel", False)):
        assert get_tags(ModeRegressor(family)).target_tags.positive_only is positive
