"""Exponentiated coefficients, against hand calculations."""

import numpy as np
import pandas as pd
import pytest

import modereg as mr
from tests.contract.cases import make_data

DATA = make_data()
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": DATA["school"] % 15}}
FITS = {
    "log link": lambda: mr.gammamode("y ~ x + g", DATA, precision="v").fit(**CLUSTERED),
    "quantile": lambda: mr.zqr("np.log(y) ~ x + g", DATA).fit(0.25),
    "fixed effects": lambda: mr.zqr("np.log(y) ~ x | g", DATA).fit(0.7),
    "kernel": lambda: mr.kernelmode("np.log(y) ~ x + g", DATA).fit(),
}


@pytest.mark.parametrize("name", FITS)
def test_ratios_are_the_exponentiated_coefficients_and_limits(name):
    fit = FITS[name]()
    table = fit.ratios(alpha=0.1)
    names = [n for n in fit.params.index if not n.startswith(("log_phi", "sigma"))]
    ratio = np.exp(fit.params_corrected)
    expected = pd.concat([ratio, ratio * fit.bse, fit.pvalues, np.exp(fit.conf_int(0.1))], axis=1)
    assert table.columns.tolist() == ["ratio", "se", "pvalue", "lower", "upper"]
    np.testing.assert_allclose(table, expected.loc[names], rtol=1e-12)


def test_the_base_of_the_logarithm_does_not_matter():
    natural, decimal = (mr.zqr(f"np.{f}(y) ~ x", DATA).fit(0.3) for f in ("log", "log10"))
    pd.testing.assert_frame_equal(decimal.ratios(), natural.ratios(), rtol=1e-6)


def test_a_posterior_gives_the_spread_of_the_exponentiated_draws():
    fit = mr.bayesmode("y ~ x", DATA, "parametric").fit(100, 30)
    draws = np.exp(fit.draws["x"])
    expected = [draws.std(), *draws.quantile([0.025, 0.975])]
    np.testing.assert_allclose(fit.ratios().loc["x", ["se", "lower", "upper"]], expected)
    assert f"{draws.quantile(0.975):.4f}"[:-1] in str(fit.summary(eform=True))


def test_the_summary_exponentiates_the_coefficients_and_nothing_else():
    fit = FITS["log link"]()
    _, ratios, others, *_ = (table.data for table in fit.summary(eform=True).tables)
    assert (ratios[0][1], others[0][1]) == ("ratio", "coef")
    row = next(row for row in ratios if row[0] == "x")
    shown = [float(row[j]) for j in (1, 2, -2, -1)]
    np.testing.assert_allclose(shown, fit.ratios().loc["x"].drop("pvalue"), atol=1e-4)
    assert float(others[1][1]) == pytest.approx(fit.params["log_phi"], abs=1e-4)


@pytest.mark.parametrize(
    ("fit", "cause"),
    [
        (lambda: mr.zqr("y ~ x", DATA).fit(0.5), "need the log link"),
        (lambda: mr.gammamode("y ~ x", DATA, link="identity").fit(), "need the log link"),
        (lambda: mr.zqr("np.log1p(y) ~ x", DATA).fit(0.5), "need the log link"),
        (lambda: mr.zqr("I(np.log(y) ** 2) ~ x", DATA).fit(0.5), "need the log link"),
        (lambda: mr.gammamode("np.log(y) ~ x", DATA).fit(), "a link to it as well"),
        (lambda: mr.binaryqr("choice ~ v + x", DATA).fit(), "latent variable"),
    ],
)
def test_what_is_no_ratio_is_refused(fit, cause):
    fit = fit()
    for call in (fit.ratios, lambda: fit.summary(eform=True)):
        with pytest.raises(NotImplementedError, match=cause):
            call()
