"""The entry with the names of statsmodels."""

import pandas as pd
import pytest
import statsmodels.formula.api as smf

import modereg as mr
from tests.contract.cases import make_data

DATA = make_data()


@pytest.mark.parametrize("options", [{}, {"q": 0.2, "max_iter": 5000, "p_tol": 1e-9}])
def test_a_call_of_statsmodels_runs_unchanged(options):
    def square(x):
        return x**2

    arguments = ("y ~ v + square(x)", DATA, DATA["k"] > 0)
    ours = mr.quantreg(*arguments).fit(**options)
    theirs = smf.quantreg(*arguments).fit(**options)
    assert (ours.q, ours.nobs) == (theirs.q, theirs.nobs)
    pd.testing.assert_series_equal(ours.params.drop("sigma"), theirs.params, atol=1e-3)
    assert ours.prsquared == pytest.approx(theirs.prsquared, abs=1e-4)


def test_it_is_zqr():
    model = mr.zqr("y ~ x | g", DATA)
    same = mr.quantreg("y ~ x | g", DATA)
    pd.testing.assert_series_equal(
        same.fit(0.3, cov_type="HC1").bse, model.fit(0.3, cov_type="HC1").bse
    )
    pd.testing.assert_series_equal(
        same.fit(vcov="iid").bse, model.fit(0.5, cov_type="nonrobust").bse
    )


@pytest.mark.parametrize(
    "options", [{"kernel": "gau"}, {"tau": 0.3}, {"vcov": "iid", "cov_type": "HC1"}]
)
def test_what_it_cannot_honour_is_refused(options):
    with pytest.raises(ValueError, match="kernel|as q=|only one of vcov"):
        mr.quantreg("y ~ x", DATA).fit(**options)
