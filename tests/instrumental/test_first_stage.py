"""The first stage against statsmodels."""

import contextlib

import numpy as np
import pytest
import statsmodels.formula.api as smf

import modereg as mr
from modereg.instrumental._inverse import accepted_set
from tests.contract.cases import make_data

DATA = make_data()
SCHOOLS = {"groups": DATA["school"]}


@pytest.mark.parametrize(
    ("ours", "options", "theirs"),
    [
        ("HC1", {}, "HC1"),
        ("cluster", SCHOOLS | {"use_correction": False}, "cluster"),
        ("bootstrap", SCHOOLS, "cluster"),
    ],
)
def test_f_has_the_fits_weights_and_dependence(ours, options, theirs):
    kwds = options | ({"nrep": 3} if ours == "bootstrap" else {})
    fit = mr.ivzqr("y ~ x + [d ~ z]", DATA, weights="w").fit(0.5, cov_type=ours, cov_kwds=kwds)
    linear = smf.wls("d ~ x + z", DATA, weights=DATA["w"]).fit(cov_type=theirs, cov_kwds=options)
    assert fit.first_stage.f_statistic == pytest.approx(linear.tvalues["z"] ** 2)


@pytest.mark.parametrize("strength", [9.5, 10.5])
def test_an_f_below_ten_warns(strength):
    noise = smf.ols("v ~ z", DATA).fit()
    data = DATA.assign(d=noise.resid + np.sqrt(strength) * noise.HC0_se["z"] * DATA["z"])
    weak = pytest.warns(mr.InferenceWarning, match="F = 9.5")
    with weak if strength < 10 else contextlib.nullcontext():
        fit = mr.ivzqr("y ~ [d ~ z]", data.assign(y=data["d"] + data["x"])).fit(0.5)
    assert fit.first_stage.f_statistic == pytest.approx(strength)


def test_the_set_is_found_where_a_tie_makes_the_test_depend_on_the_order_of_the_search():
    seen = set()

    def excess(effect):
        again = effect in seen
        seen.add(effect)
        return 0.5 if again and effect == 1 else float(abs(effect)) - 1

    assert accepted_set(excess, 0.0, 1.0) == [(-1, 1)]
