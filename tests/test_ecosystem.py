"""Our results in other packages. The contract suite covers summary_col and polars."""

import joblib
import pandas as pd
import statsmodels.formula.api as smf
from maketables import ETable

import modereg as mr
from tests.contract.cases import CASES, make_data


def test_maketables_puts_every_result_beside_ols():
    data = make_data()
    results = [smf.ols("y ~ g + v + x", data).fit(), *(case.fit(data) for case in CASES.values())]
    table = ETable(results)
    latex, html = table.make(type="tex"), table.make(type="gt").as_raw_html()
    for result in results:
        assert f"{result.params['v']:.3f}" in latex and f"{result.bse['v']:.3f}" in html


def test_models_go_to_joblib_workers_and_results_come_back():
    data = make_data()
    jobs = (joblib.delayed(case.model(data).fit)(**case.fit_options) for case in CASES.values())
    for case, result in zip(CASES.values(), joblib.Parallel(2)(jobs)):
        pd.testing.assert_series_equal(result.params, case.fit(data).params)
        assert isinstance(result, mr.Results) and len(result.predict(data)) == len(data)
