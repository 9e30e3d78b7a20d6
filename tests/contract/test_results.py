"""What every result must do."""

import pickle
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import modereg as mr

from .cases import CASES, cases, centers


@cases()
def test_estimates_are_labelled_and_consistent(case, complete, fitted):
    names, free = fitted.params.index, fitted.bse > 0
    assert list(names[:5]) == ["Intercept", "g[T.b]", "g[T.c]", "v", "x"]
    for table in (fitted.tvalues, fitted.pvalues, fitted.conf_int(), fitted.cov_params()):
        assert table.index.equals(names)
    np.testing.assert_allclose(np.diag(fitted.cov_params()), fitted.bse**2)
    if case.ratios:  # An interval at the level of its p-value ends at zero.
        ends = fitted.conf_int(fitted.pvalues["g[T.c]"]).loc["g[T.c]"]
        assert ends.abs().min() == pytest.approx(0, abs=1e-9)
    else:
        np.testing.assert_allclose(fitted.tvalues[free], (centers(fitted) / fitted.bse)[free])
    wide, narrow = fitted.conf_int()[free], fitted.conf_int(alpha=0.2)[free]
    assert ((wide[0] < narrow[0]) & (narrow[0] < narrow[1]) & (narrow[1] < wide[1])).all()
    no_null = fitted.params.index.isin(["tau", "sigma", "log_phi", "tail"])
    assert fitted.pvalues[free & ~no_null].between(0, 1).all()
    assert fitted.pvalues[no_null].isna().all()
    assert fitted.converged is True
    assert (fitted.nobs, fitted.df_resid) == (len(complete), len(complete) - free.sum())
    assert fitted.resid.index.equals(complete.index)


@cases()
def test_hypothesis_tests_use_the_fits_covariance(case, fitted):
    z = (centers(fitted)["v"] - 0.3) / fitted.bse["v"]
    if case.ratios:  # The z at which Fieller's interval reaches 0.3.
        z = optimize.brentq(
            lambda z: fitted.conf_int(2 * stats.norm.sf(z)).loc["v", 0] - 0.3, 0.3, 7
        )
    assert fitted.t_test("v = 0.3").tvalue.item() == pytest.approx(z)
    assert fitted.wald_test("v = 0.3").statistic == pytest.approx(z**2)
    assert fitted.f_test("v = 0.3").fvalue == pytest.approx(z**2)
    joint = fitted.wald_test("g[T.b] = 0, g[T.c] = 0").statistic
    assert fitted.wald_test_terms().table.loc["g", "statistic"] == pytest.approx(joint)
    difference = centers(fitted)["g[T.c]"] - centers(fitted)["g[T.b]"]
    assert fitted.t_test_pairwise("g").result_frame.loc["c-b", "coef"] == pytest.approx(difference)


@cases()
def test_predict_applies_the_formula(case, data, fitted):
    new = data[data["g"] == "c"].iloc[::-1].drop(columns=["y", "choice", "z"]).head(4).copy()
    expected = fitted.fittedvalues[new.index].copy()
    new.iloc[1, new.columns.get_loc("v")] = expected.iloc[1] = np.nan
    pd.testing.assert_series_equal(fitted.predict(new), expected)
    frame = fitted.get_prediction(new).summary_frame()
    np.testing.assert_allclose(frame["predicted"], fitted.corrected.predict(new))
    frame = frame.dropna()
    assert len(frame) == 3 and (frame["se"] > 0).all()
    assert frame["predicted"].between(frame["ci_lower"], frame["ci_upper"]).all()
    with pytest.raises(ValueError, match="'g' has the level 'q'"):
        fitted.predict(new.assign(g="q"))


@cases()
def test_summary_is_complete_in_every_format(case, fitted):
    summary = fitted.summary()
    assert isinstance(summary, Summary)
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert not re.search(r"\b(nan|inf|None)\b", text)
        assert all(word in text for word in (case.cls.__name__, "Converged", "400", "Intercept"))
    assert ("Log-Likelihood" in summary.as_text()) == case.likelihood


@cases()
def test_names_stay_text_in_html_and_latex(case, data):
    data["g"] = data["g"].replace({"b": "b<b>&", "c": r"c\x{5%_$^~}"})
    summary = case.fit(data).summary()
    assert "<b>" not in summary.as_html() and "&lt;b&gt;&amp;" in summary.as_html()
    escaped = r"\textbackslash{}x\{5\%\_\$\textasciicircum{}\textasciitilde{}\}"
    assert escaped in summary.as_latex() and r"$<$b$>$\&" in summary.as_latex()


@cases()
def test_summary_col_puts_it_beside_ols(case, data, fitted):
    ols = smf.ols("y ~ g + v + x", data).fit()
    table = summary_col([ols, fitted], stars=True).tables[0]
    assert table.loc["v"].iloc[1].startswith(f"{fitted.params['v']:.4f}")
    assert "nan" not in table.to_string()


@cases()
def test_pickles_round_trip(case, fitted):
    loaded = pickle.loads(pickle.dumps(fitted))
    assert str(loaded.summary()) == str(fitted.summary())
    pd.testing.assert_series_equal(loaded.resid, fitted.resid)
    assert loaded.format_version == 5


@cases()
def test_remove_data_spares_the_model(case, data):
    model = case.model(data)
    result = model.fit(**case.fit_options)
    text, size = str(result.summary()), len(pickle.dumps(result))
    result.remove_data()
    assert str(result.summary()) == text
    assert len(pickle.dumps(result)) < size - model.exog.nbytes
    assert result.model.endog is None and result.resid is None
    assert model.endog.shape == (len(data.dropna()),)
    with pytest.raises(ValueError, match="remove_data"):
        result.predict()


@pytest.mark.long
def test_saved_results_predict_in_a_new_process(data, tmp_path):
    def bend(values):
        return np.tanh(values)

    expected = {}
    for name, case in CASES.items():
        formula = case.formula("C(g, Treatment('b')) + center(bend(v)) + x")
        result = case.function(formula, data, **case.options).fit(**case.fit_options)
        result.save(tmp_path / name, remove_data=True)
        expected[name] = result.fittedvalues[:5]
    data.dropna().head().to_pickle(tmp_path / "new")
    script = (
        "import sys, modereg, pandas as pd; new = pd.read_pickle('new')\n"
        "pd.DataFrame({n: modereg.load(n).predict(new) for n in sys.argv[1:]}).to_pickle('out')"
    )
    subprocess.run([sys.executable, "-c", script, *CASES], cwd=tmp_path, check=True)
    pd.testing.assert_frame_equal(pd.read_pickle(tmp_path / "out"), pd.DataFrame(expected))
    assert isinstance(mr.Results.load(tmp_path / "gamma"), mr.ParametricModeResults)
