"""`modereg.compat` against statsmodels' own quantile regression."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import modereg as mr
from modereg import compat

from .contract.cases import make_data

DATA = make_data(2001)
KERNELS, RULES = ["epa", "biw", "cos", "gau", "par"], ["hsheather", "bofinger", "chamberlain"]


@pytest.mark.parametrize(
    "kernel, bandwidth, vcov", list(zip(KERNELS, itertools.cycle(RULES), ["iid", "robust"] * 3))
)
def test_the_results_are_statsmodels_with_the_exact_solution(kernel, bandwidth, vcov):
    options = {"q": 0.3, "kernel": kernel, "bandwidth": bandwidth, "vcov": vcov}
    ours = compat.quantreg("y ~ g + x", DATA).fit(**options)
    theirs = smf.quantreg("y ~ g + x", DATA).fit(**options, p_tol=1e-9, max_iter=5000)
    assert type(ours) is type(theirs) and type(ours._results) is type(theirs._results)
    np.testing.assert_allclose(ours.params, mr.zqr("y ~ g + x", DATA).fit(0.3).params[:-1], 1e-10)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=1e-5)
    for name in "sparsity", "bandwidth", "prsquared", "df_resid", "df_model", "q":
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-5)
    assert "QuantReg Regression Results" in str(ours.summary())


def test_a_singular_design_gets_the_shortest_coefficients():
    data = DATA.dropna()
    x = np.column_stack([np.ones(len(data)), data["x"], 2 * data["x"]])
    ours, theirs = (kind(data["y"], x).fit(0.7) for kind in (compat.QuantReg, sm.QuantReg))
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-4)
    assert (ours.df_model, ours.df_resid) == (1, len(x) - 2)


def test_a_formula_finds_the_callers_names():
    def double(x):
        return 2 * x

    fits = compat.quantreg("y ~ x", DATA).fit(), compat.quantreg("y ~ double(x)", DATA).fit()
    assert fits[0].params.iloc[1] == pytest.approx(double(fits[1].params.iloc[1]))


@pytest.mark.parametrize("q", [0.1, 0.9])
def test_a_small_samples_tail_has_statsmodels_standard_errors(q):
    """The zero residuals are then a large part of the observations beyond the quantile."""
    models = (kind("y ~ x + v + z", DATA[:104]) for kind in (compat.quantreg, smf.quantreg))
    ours, theirs = (model.fit(q, p_tol=1e-10, max_iter=9000) for model in models)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=1e-4)
